"""Which fits ``compare`` tests against each other, set beside the spans of their columns."""

import itertools

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sklmm
from sklmm._estimators.base import fitted_state
from sklmm._inference.comparison import _is_nested

from ..data import clinic, series

SIDES = [
    "week",
    "dose",
    "center(week)",
    "I(week**2)",
    "poly(week, 2)",
    "poly(week, 3)",
    "bs(week, df=4)",
    "C(week)",
    "week + dose",
    "week * dose",
    "week:dose",
    "center(week):dose",
    "arm * week",
    "arm * C(week)",
]
# A cubic spline holds every cubic, and a polynomial its powers, but the terms do not show it.
HIDDEN = {"bs(week, df=4)", "poly(week, 2)", "poly(week, 3)"}


def test_fixed_parts_are_nested_where_their_columns_are():
    data = clinic().eval("week = week // 1 % 6")
    fits = {side: fitted_state(sklmm.lmer(f"y ~ {side}", data)) for side in SIDES}
    columns = {side: formulaic.model_matrix(side, data).to_numpy() for side in SIDES}
    for smaller, larger in itertools.permutations(SIDES, 2):
        both = np.hstack([columns[smaller], columns[larger]])
        is_spanned = np.linalg.matrix_rank(both) == np.linalg.matrix_rank(columns[larger])
        may_be_missed = larger in HIDDEN and smaller in {"I(week**2)", *HIDDEN}
        is_nested = _is_nested(fits[smaller], fits[larger])
        assert is_nested == is_spanned or (may_be_missed and is_spanned), (smaller, larger)
    assert _is_nested(fits["poly(week, 2)"], fits["poly(week, 3)"])


def stated(random="intercept", **options):
    return sklmm.MixedLassoRegressor("g", fixed=["a"], random=random, lam=0, **options)


AR1, BY_STRATUM = {"time": "t", "correlation": "ar1"}, {"variance_by": "s"}


@pytest.mark.parametrize(
    ("smaller", "larger", "is_nested"),
    [
        ({}, AR1, True),
        ({}, BY_STRATUM, True),
        (BY_STRATUM, BY_STRATUM | AR1, True),
        (AR1, AR1 | {"correlation": "ar1+noise"}, True),
        (AR1, BY_STRATUM | {"random": ["a"]}, False),
        (BY_STRATUM, AR1 | {"random": ["a"]}, False),
        (AR1, AR1 | {"time": "shuffled", "random": ["a"]}, False),
        (BY_STRATUM, {"variance_by": "other", "random": ["a"]}, False),
    ],
)
def test_errors_are_nested_only_on_the_same_time_and_strata(smaller, larger, is_nested):
    X, y = series(ratio=2)
    X = X.assign(shuffled=X["t"] * 7 % 101, other=np.where(X["a"] > 0, "p", "q"))
    fits = (fitted_state(stated(**each).fit(X, y)) for each in (smaller, larger))
    assert _is_nested(*fits) == is_nested


def test_the_table_has_the_textbook_criteria_and_test():
    data = sklmm.datasets.load_sleepstudy().frame
    fits = [
        sklmm.lmer(f"reaction ~ days + ({z} | subject)", data, reml=False) for z in ("1", "days")
    ]
    table, loglik = sklmm.compare(*fits), pd.Series([each.loglik_ for each in fits])
    counts = np.array([3, 5])
    assert table["df"].tolist() == counts.tolist()
    assert table["aic"].tolist() == pytest.approx(2 * counts - 2 * loglik)
    assert table["bic"].tolist() == pytest.approx(np.log(180) * counts - 2 * loglik)
    assert table["p_value"].iloc[1] == pytest.approx(
        stats.chi2.sf(2 * loglik.diff()[1], 2), abs=0, rel=1e-6
    )
