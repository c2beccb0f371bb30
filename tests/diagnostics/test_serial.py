"""Finding a time that the model was not told, and checking a model that was."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklmm
from sklmm.exceptions import DataWarning
from sklmm.plotting import SemivariogramDisplay

from .. import dense
from ..data import no_warnings, series

FORMULA = "y ~ a + b + c + (a | g)"


def table(**design):
    X, y = series(**{"n_groups": 40, "length": 15} | design)
    return X.assign(y=y)


@pytest.mark.parametrize("kind", ["steps", "dates", "uneven"])
@pytest.mark.slow
def test_the_column_and_the_cure_are_named(kind):
    data = table(rho=0.6)
    uneven = data["t"] + np.sin(data.index) / 4
    data["t"] = {"dates": pd.to_datetime(data["t"], unit="D"), "uneven": uneven}.get(
        kind, data["t"]
    )
    with pytest.warns(DataWarning, match="correlated along 't'.*time='t'"):
        model = sklmm.select(FORMULA, data)
    assert any("time='t'" in each for each in sklmm.diagnose(model, data).findings)
    with no_warnings():
        cured = sklmm.select(FORMULA, data, time="t")
    assert "correlated" not in repr(sklmm.diagnose(cured, data))


@pytest.mark.parametrize(
    "accident",
    [
        lambda data: data.sort_values(["g", "t"]),
        lambda data: data.sort_values(["g", "y"]).assign(row=np.arange(len(data))),
        lambda data: data.assign(y=data["y"] + 2 * data["c"] ** 2).sort_values("c"),
        lambda data: data.assign(y=data["y"] + 2 * (d := np.sin(data.index**2)), d=d).sort_values(
            "d"
        ),
        lambda data: data.assign(y=data["y"] + np.sin(data["g"]) * 2 * data["c"]).sort_values("c"),
    ],
    ids=["in order", "row numbers", "curvature", "an omitted covariate", "an omitted slope"],
)
def test_an_accident_of_row_order_raises_no_alarm(accident):
    data = accident(table(rho=0))
    with no_warnings():
        model = sklmm.select(FORMULA, data)
    assert "correlated" not in repr(sklmm.diagnose(model, data))


def test_a_missing_random_intercept_is_no_series():
    with no_warnings():
        sklmm.select("y ~ a + b + (0 + a | g)", table(rho=0))


def test_a_season_that_ar1_misses_is_reported():
    data = table(length=40, kept=1, rho=0)
    data["y"] += 3 * np.sin(data["t"] + data["g"])
    report = sklmm.diagnose(sklmm.lmer(FORMULA, data, time="t", correlation="ar1"), data)
    assert "missing trend or season" in " ".join(report.findings)


def test_the_semivariogram_follows_the_fitted_curve():
    data = table(n_groups=1500, rho=0.7, noise=0.2, ratio=3)
    model = sklmm.lmer(FORMULA, data, time="t", correlation="ar1+noise", variance_by="s")
    display = SemivariogramDisplay.from_estimator(model, data)
    lags = np.arange(1, 15)
    curve = 1 - (1 - model.noise_share_) * model.rho_**lags
    assert_allclose(display.artists_["fitted"].get_xydata(), np.c_[lags, curve])
    assert_allclose(display.table["semivariance"][:8], curve[:8], rtol=0.06)
    assert_allclose(display.artists_["smoothed"].get_ydata()[:8], curve[:8], rtol=0.06)


def test_deletion_refits_estimate_the_errors_again():
    X, y = series(n_groups=8, ratio=2)
    params = {
        "fixed": ["a", "b"],
        "random": ["a"],
        "time": "t",
        "correlation": "ar1",
        "variance_by": "s",
    }
    model = sklmm.MixedLassoRegressor("g", lam=0, **params).fit(X, y)
    report, kept = sklmm.diagnose(model, X, y, refit=True), X["g"] != 2
    without = sklmm.MixedLassoRegressor("g", lam=0, **params).fit(X[kept], y[kept])
    assert_allclose(report.influence.coef_deleted_.loc[2, ["a", "b"]], without.coef_[:2], rtol=1e-4)
    z, labels = dense.columns(X, ["intercept", "a"]), X["g"].to_numpy()
    cov = (labels[:, None] == labels) * (z @ without.random_cov_.to_numpy() @ z.T)
    cov += without.sigma2_ * dense.error_cov(without, X)
    residual = y - without.predict(X, level="population")
    deviance = np.linalg.slogdet(2 * np.pi * cov)[1] + residual @ np.linalg.solve(cov, residual)
    assert report.groups.loc[2, "likelihood_distance"] == pytest.approx(
        deviance + 2 * model.loglik_, rel=1e-2
    )
