"""The quick stand-ins against the routines that they stand for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.linalg import block_diag

from sklmm import _arrays
from sklmm._input.grouping import Grouping
from sklmm._input.labels import read_groups


@pytest.mark.parametrize("size", [0, 7, 300])
def test_sets(size):
    values, others = (np.random.default_rng(k).permutation(2 * size)[:size] for k in (0, 1))
    assert_array_equal(_arrays.among(values, others), np.isin(values, others))
    assert_array_equal(_arrays.without(values, others), np.setdiff1d(values, others))
    assert _arrays.distinct(values // 2) == np.unique(values // 2).tolist()


def test_blocks():
    blocks = [np.ones((2, 1)), np.zeros((1, 0)), np.arange(6.0).reshape(2, 3)]
    assert_array_equal(_arrays.block_diagonal(blocks), block_diag(*blocks))


def test_text_is_as_pandas_makes_it_and_is_not_shared():
    _arrays.text_array(["a", "b"])[0] = "changed"
    pd.testing.assert_index_equal(_arrays.text_index(["a", "b"]), pd.Index(["a", "b"]))


@pytest.mark.parametrize("labels", [[3, 1, 2, 1], [-5, 4, -5, 0], [2**62, -(2**62), 7]])
def test_integer_labels_are_numbered_as_by_sorting(labels):
    groups = read_groups(pd.Series(labels), "g")
    distinct, codes = np.unique(labels, return_inverse=True)
    assert_array_equal(groups.labels, distinct)
    assert_array_equal(groups.codes, codes)


def test_frames_are_as_pandas_makes_them_and_own_their_values():
    table = {"a": np.arange(2.0), "b": np.array([True, False]), "c": np.ones(2), "d": np.arange(2)}
    table["e"] = _arrays.text_array(["x", "y"])
    frame = _arrays.frame_of(table)
    pd.testing.assert_frame_equal(frame, pd.DataFrame(table), check_index_type=True)
    frame.iloc[0] = frame.iloc[1]
    assert (table["a"][0], table["e"][0]) == (0, "x")


def test_columns_by_position():
    frame = pd.DataFrame({"a": [1, 2], "b": ["x", "y"], "c": pd.array([1, None]), "d": [0.5, 1]})
    for table in (frame, frame.set_axis(["a", "a", 3, 0], axis=1)):
        for j in range(4):
            pd.testing.assert_series_equal(_arrays.column_at(table, j), table.iloc[:, j])
        plain = [_arrays.numbers_at(table, j) for j in range(4)]
        assert [each if each is None else list(each) for each in plain] == [
            [1, 2],
            None,
            None,
            [0.5, 1],
        ]


@pytest.mark.parametrize("order", "CF")
def test_long_tables_are_sorted_as_by_indexing(order):
    rng = np.random.default_rng(0)
    grouping = Grouping.from_codes(rng.integers(50, size=500_003))
    table = np.array(rng.integers(3, size=(500_003, 3)), dtype=float, order=order)
    table[:, 1] = table[[0, -1]] = 2  # one column is constant, and the others only begin and end so
    for values in (table, table[:, ::2], *table.T):
        assert_array_equal(grouping.sort(values), values[grouping.order])
