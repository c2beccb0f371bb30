"""Warnings about what the data cannot tell apart."""

import numpy as np
import pandas as pd
import pytest

from sklmm import MixedLassoRegressor
from sklmm.datasets import load_sleepstudy
from sklmm.exceptions import DataWarning

from ..data import no_warnings, trial


def test_variances_that_the_visits_cannot_tell_apart(Model):
    X, y = load_sleepstudy(return_X_y=True)
    two, three = X["days"].isin([1, 9]), X["days"].isin([1, 5, 9])
    with pytest.warns(DataWarning, match="cannot tell the variances of 'intercept', 'days'"):
        Model("subject", lam=0).fit(X[two], y[two])
    with no_warnings():
        MixedLassoRegressor("subject", lam=0, covariance="diagonal").fit(X[two], y[two])
        Model("subject", lam=0).fit(X[three], y[three])
        staggered = (X["days"] - X["subject"] % 3).isin([1, 7])
        MixedLassoRegressor("subject", lam=0).fit(X[staggered], y[staggered])


def test_variances_that_a_crossover_cannot_tell_apart():
    """A slope for a column of -1 and 1 adds the same variance to every row as the noise does."""
    X, y = trial(40, 2)
    with pytest.warns(DataWarning, match="cannot tell the variances"):
        MixedLassoRegressor("g", random=["a"], covariance="diagonal", lam=0).fit(
            X.assign(a=np.tile([-1, 1], 40)), y
        )


@pytest.mark.parametrize("origin", [0, 200, 2015, 1e5, 1e6])
def test_powers_of_a_year_are_fitted_or_named(Model, origin):
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(40), 11)
    t = np.tile(np.arange(-5.0, 6), 40)
    y = 0.2 * t**2 + 0.05 * t**3 + rng.normal(size=40)[codes] + rng.normal(size=440)
    X = pd.DataFrame({f"year{k}": (t + origin) ** k for k in (1, 2, 3)}).assign(g=codes)
    model = Model("g", random="intercept")
    if origin < 1000:
        with no_warnings():
            assert model.fit(X, y).sigma2_ == pytest.approx(1.07, abs=0.05)
    else:
        with pytest.warns(DataWarning, match="'year.' can hardly be told from .*'year1'"):
            model.fit(X, y)


def test_columns_that_differ_by_rounding_alone_draw_no_warning():
    X, y = trial()
    X["a"] = X["a"].round() / 10
    with no_warnings():
        MixedLassoRegressor("g", random="intercept").fit(
            X.assign(triple=3 * X["a"], total=(X["b"] + X["c"]).round(6)), y + 300 * X["a"] ** 2
        )
