"""The steps in which a time is counted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklmm._input.clock import learn_clock, warn_if_alphabetical
from sklmm.exceptions import DataWarning

from ..data import no_warnings


def dates(*each, **options):
    return pd.DatetimeIndex(each, **options)


@pytest.mark.parametrize(
    ("times", "step", "gaps", "typical_gap"),
    [
        ([0, 4, 10, 20], "step of 2", [2, 3, 5], 3),
        ([0.0, 0.5, 1.25, 2.5], "step of 0.25", [2, 3, 5], 3),
        (1e15 + np.array([0, 4, 10, 20]), "step of 2", [2, 3, 5], 3),
        ([0, 1, 1001, 2001], "step of 1000", [0.001, 1, 1], 1),
        (pd.to_timedelta([0, 30, 90], "min"), "30 minutes", [1, 2], 1.5),
        (dates("2020-01-31", "2020-02-29", "2020-04-30"), "month", [1, 2], 1.5),
        (dates("2020-10-15", "2021-01-15", "2021-07-15"), "3 months", [1, 2], 1.5),
        (dates("2021-02-01", "2021-03-01", "2021-03-29"), "28 days", [1, 1], 1),
        (dates("2021-03-27", "2021-03-28", "2021-03-30", tz="Europe/Paris"), "day", [1, 2], 1.5),
        (dates("2021-03-28 00:00", "2021-03-28 01:00", "2021-03-28 04:00", tz="Europe/Paris"),
         "hour", [1, 2], 1.5),
    ],
)  # fmt: skip
def test_the_step_is_the_longest_that_divides_every_gap(times, step, gaps, typical_gap):
    column = pd.Series(times, name="t")
    clock = learn_clock(column, None)
    assert clock.describe_step() == step
    assert_allclose(np.diff(clock.steps(column, None)), gaps)
    assert clock.typical_gap == typical_gap
    assert not clock.has_ties


def test_categories_in_the_order_of_their_letters_draw_a_warning():
    def clock(*labels):
        return learn_clock(pd.Series(pd.Categorical(labels, labels, ordered=True)), None)

    with pytest.warns(DataWarning, match="alphabetical order"):
        warn_if_alphabetical(clock("week 1", "week 12", "week 2"), "t")
    with no_warnings():
        warn_if_alphabetical(clock("week 1", "week 2", "week 12"), "t")
        warn_if_alphabetical(clock("week 1", "week 2"), "t")
        warn_if_alphabetical(clock("week 3", "week 2"), "t")
        warn_if_alphabetical(clock("day 12", "week 2"), "t")
        warn_if_alphabetical(clock("after", "before"), "t")
