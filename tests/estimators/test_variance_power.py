"""A standard deviation that is a power of a column, or of the fitted value."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.exceptions import DataWarning, InputError

from .. import dense
from ..data import multilevel, no_warnings, read, reference, visits

IN_R = reference("visits")
AS_IN_NLME = {
    "column": ("size ~ t + (1 | g)", {"variance_power": "index"}),
    "fitted": ("size ~ t + (1 | g)", {"variance_power": "fitted"}),
    "gls": (
        "size ~ t",
        {"variance_power": "fitted", "group": "g", "time": "t", "correlation": "compound"},
    ),
}


@pytest.fixture(scope="module")
def data():
    return read("visits.csv").assign(index=lambda each: each["t"] + 1)


def fit(name, data, **params):
    formula, stated = AS_IN_NLME[name]
    return sklmm.lmer(formula, data, **stated | params)


@pytest.mark.parametrize("name", AS_IN_NLME)
def test_it_is_nlmes_fit(name, data):
    model, expected = fit(name, data), IN_R[name]
    assert -2 * model.loglik_ == pytest.approx(expected["deviance"], abs=5e-3)
    assert model.power_ == pytest.approx(expected["power"], abs=1e-3)
    assert model.sigma2_ == pytest.approx(expected["sigma2"], rel=5e-3)
    found = model.summary().fixed_effects[["estimate", "std_error"]]
    assert_allclose(found, expected["fixed"], rtol=1e-3)
    assert f"to the power {model.power_:.3f}" in " ".join(model.summary().split())


@pytest.mark.parametrize("kind", ["nested", "crossed"])
def test_with_several_factors_it_maximizes_the_dense_likelihood(kind):
    X, y = multilevel(kind=kind)
    X["v"] = -np.exp(X["c"] + 8)
    y += np.exp(X["c"]) * np.random.default_rng(0).normal(size=len(y))
    params = {"fixed": ["a", "b"], "random": "intercept", "lam": 0, "variance_power": "v"}
    model = MixedLassoRegressor(["outer", "inner"], **params).fit(X, y)
    r, power, sigma2 = y - model.predict(X, level="population"), model.power_, model.sigma2_

    def deviance(change):
        model.power_, model.sigma2_ = power + change, sigma2 * np.exp(-16 * change)
        cov = dense.marginal_cov(model, X)
        return np.linalg.slogdet(2 * np.pi * cov)[1] + r @ np.linalg.solve(cov, r)

    assert deviance(0) == pytest.approx(-2 * model.loglik_)
    assert min(deviance(-1e-3), deviance(1e-3)) > deviance(0)


@pytest.mark.parametrize("name", ["column", "fitted"])
def test_predictions_draws_and_diagnostics_follow_the_power(name, data):
    model = pickle.loads(pickle.dumps(fit(name, data)))
    mean, sd = model.predict(data, return_std=True)
    noise = model.sigma2_**0.5 * (mean if name == "fitted" else data["index"]) ** model.power_
    of_mean = np.diff(model.predict_interval(data, kind="mean"))[:, 0] / (2 * 1.96)
    assert_allclose(sd, np.hypot(noise, of_mean), rtol=0.02)
    draws = model.simulate(data, 4000, groups="known", random_state=0)
    assert_allclose(draws.std(axis=1), noise, rtol=0.06)
    with no_warnings():  # it knows its training rows
        report = sklmm.diagnose(model, data)
    assert "variance" not in [each.kind for each in report.verdict]
    lower, upper = sklmm.confint(model, data).loc["sd(residual)", ["lower", "upper"]]
    assert lower < model.sigma2_**0.5 < upper


def test_new_groups_are_drawn_with_the_spread_of_their_own_level(data):
    model = fit("fitted", data)
    draws = model.simulate(data.query("t == 0").iloc[[0, 0]], 20_000, random_state=0)
    assert np.corrcoef(draws.mean(axis=0), np.abs(draws[0] - draws[1]))[0, 1] > 0.1


def test_the_robust_fit_keeps_the_power_beside_outliers():
    X, rng = visits(n_groups=150)[0], np.random.default_rng(0)
    size = 8 * X["t"] + 2 * rng.normal(size=150)[X["g"]] + (X["t"] + 1) * rng.normal(size=len(X))
    spoilt = X.assign(index=X["t"] + 1, size=size + 30 * (X.index % 25 == 0))
    assert fit("column", spoilt, robust=True).power_ == pytest.approx(1, abs=0.15)
    assert fit("column", spoilt).power_ < 0.3


def test_fitted_values_through_zero_draw_a_warning(data):
    with pytest.warns(DataWarning, match="pass through 0"):
        fit("fitted", data.assign(size=data["size"] - 14), max_iter=200)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda d: d["t"], "'v' is 0 in .* Add a constant"),
        (lambda d: 2 * d["arm"] - 1, "'v' has the same size in every row"),
        (lambda d: d["t"].astype(str), "needs numbers.*use variance_by"),
    ],
)
def test_a_column_that_cannot_serve_is_named(column, message, data):
    with pytest.raises(InputError, match=message):
        fit("column", data.assign(v=column), variance_power="v")
