"""Numbering and sorting groups, against NumPy's plain routines."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklmm._input.grouping import Grouping
from sklmm._input.labels import read_groups


@pytest.mark.parametrize("labels", [[3, 1, 2, 1], [-5, 4, -5, 0], [2**62, -(2**62), 7]])
def test_integer_labels_are_numbered_as_by_sorting(labels):
    groups = read_groups(pd.Series(labels), "g")
    distinct, codes = np.unique(labels, return_inverse=True)
    assert_array_equal(groups.labels, distinct)
    assert_array_equal(groups.codes, codes)


@pytest.mark.parametrize("order", "CF")
def test_long_tables_are_sorted_as_by_indexing(order):
    rng = np.random.default_rng(0)
    grouping = Grouping.from_codes(rng.integers(50, size=500_003))
    table = np.array(rng.integers(3, size=(500_003, 3)), dtype=float, order=order)
    table[:, 1] = table[[0, -1]] = 2  # one column is constant, and the others only begin and end so
    for values in (table, table[:, ::2], *table.T):
        assert_array_equal(grouping.sort(values), values[grouping.order])
