"""Finding a time that a fit was not told."""

import numpy as np
import pytest

from sklmm._inference.ordering import _is_a_time

CODES, Y = np.repeat([0, 1], 4), np.array([3.0, 1, 4, 1, 5, 9, 2, 6])


@pytest.mark.parametrize(
    ("values", "is_dates", "expected"),
    [
        ([0, 1, 2, 3, 0, 1, 2, 3], False, True),
        ([0, 2, 4, 6, 8, 10, 12, 14], False, True),
        ([0, 1, 2, 3, 4, 5, 6, 7], True, True),
        ([0, 1, 2, 3, 4, 5, 6, 7], False, False),  # a row number
        ([0, 0, 1, 1, 0, 0, 1, 1], False, False),  # ties within the groups
        ([0, 1, 2, np.nan, 0, 1, 2, 3], False, False),
        (Y + np.arange(8) / 100, False, False),  # the response itself
        (-Y + np.arange(8) / 100, False, False),
    ],
)
def test_a_time_orders_each_group_and_is_no_row_number(values, is_dates, expected):
    assert _is_a_time(np.array(values, dtype=float), Y, CODES, is_dates) == expected
