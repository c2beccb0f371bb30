"""The findings that offer a covariance over visits or a power, and the plot of the covariance."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.exceptions import InputError
from sklmm.plotting import VisitCovarianceDisplay

from ..data import no_warnings, series, visits

SEASONAL = toeplitz([1, 0.1, 0.1, 0.7])


def cured(finding, **names):
    names |= {"sklmm": sklmm, "np": np}
    with no_warnings():
        exec(finding.cure, names)
    return names["model"]


@pytest.mark.parametrize("way", ["formula", "estimator"])
def test_a_pattern_that_no_series_has_is_found_and_cured(way):
    X, y = visits(n_groups=150, cov=SEASONAL)
    if way == "formula":
        model, table = sklmm.lmer("y ~ a + b + (1 | g)", data := X.assign(y=y), time="t"), [data]
    else:
        model, table = MixedLassoRegressor("g", time="t").fit(X, y), [X, y]
    before, finding = model.criterion_, sklmm.diagnose(model, *table).verdict[0]
    assert finding.kind == "covariance"
    assert isinstance(finding.plot(), VisitCovarianceDisplay)
    model = cured(finding, model=model, X=X, y=y, data=table[0])
    assert model.correlation_ == "toeplitz"
    assert finding.gravity == pytest.approx(before - model.criterion_, abs=0.01)
    assert not sklmm.diagnose(model, *table).checks["failed"].any()


def test_unequal_visits_lead_to_a_covariance_without_a_time():
    X, y = visits(n_groups=400)
    data = X.assign(y=y, t=X["t"].map("week {}".format))
    report = sklmm.diagnose(sklmm.lmer("y ~ a + b + t + (1 | g)", data), data)
    assert (model := cured(report.verdict[0], data=data)).variance_by == "t"
    model = cured(sklmm.diagnose(model, data).verdict[0], data=data)
    assert model.correlation_ == "unstructured"
    cholesky = sklmm.diagnose(model, data).rows["cholesky"]
    wide = data.assign(white=cholesky).pivot(index="g", columns="t", values="white")
    assert_allclose(wide.cov(), np.eye(4), atol=0.1)


@pytest.mark.parametrize("follows", ["fitted", "dose"])
def test_a_spread_that_grows_as_a_power_is_offered_one(follows):
    X, _ = visits(n_groups=150)
    rng = np.random.default_rng(0)
    X["dose"] = np.exp(X["c"] / 2)
    mean = 50 + 10 * X["a"] + 8 * X["b"] + 3 * rng.normal(size=150)[X["g"]]
    sd = (mean / 50) ** 2 if follows == "fitted" else X["dose"]
    data = X.assign(y=mean + sd * rng.normal(size=len(X)))
    report = sklmm.diagnose(sklmm.lmer("y ~ a + b + dose + (1 | g)", data), data)
    model = cured(next(each for each in report.verdict if each.kind == "variance"), data=data)
    assert model.variance_power == follows


@pytest.mark.slow
def test_the_check_keeps_its_level_under_heavy_tails():
    failures = 0
    for seed in range(12):
        X, _ = visits(seed, 100)
        rng = np.random.default_rng(seed)
        y = X["a"] + rng.normal(size=100)[X["g"]] + rng.standard_t(4, len(X))
        model = MixedLassoRegressor("g", fixed=["a"], random="intercept", lam=0).fit(X, y)
        report = sklmm.diagnose(model, X, y, time="t")
        failures += report.checks.set_index("check").loc["covariance", "p_value"] < 0.05
    assert failures <= 2


def test_the_plot_has_the_models_covariance_and_the_residuals():
    X, y = visits(site=1)
    data = X.assign(y=y)
    model = sklmm.lmer("y ~ a + b + (1 | site)", data, group="g", time="t", correlation="toeplitz")
    display = VisitCovarianceDisplay.from_estimator(model, data)
    fitted = model.error_cov_ + model.variance_components_["variance"].iloc[0]
    assert_allclose(display.fitted, fitted)
    residuals = data.assign(r=y - model.predict(X, level="population"))
    wide = residuals.pivot(index="g", columns="t", values="r")
    both, sds = wide[[0, 3]].dropna(), (wide**2).mean() ** 0.5
    correlation = both[0] @ both[3] / np.prod(np.linalg.norm(both, axis=0))
    assert display.empirical.loc[0, 3] == pytest.approx(correlation * sds[0] * sds[3])
    assert_allclose(display.artists_["empirical sd"].get_ydata() ** 2, (wide**2).mean())
    assert_allclose(display.artists_["fitted"].get_array(), fitted / fitted.iloc[0, 0])
    with pytest.raises(InputError, match="Name it in time="):
        VisitCovarianceDisplay.from_estimator(sklmm.lmer("y ~ a + (1 | g)", data), data)


@pytest.mark.parametrize("way", ["formula", "estimator"])
def test_the_robust_cure_runs_after_kenward_roger(way):
    X, y = visits(cov=np.eye(4) + 1)
    y[0] += 15
    data, params = X.assign(y=y), {"inference": "kenward-roger", "reml": True}
    if way == "formula":
        model = sklmm.lmer("y ~ a + b + (1 | g)", data, **params)
    else:
        model = MixedLassoRegressor("g", random="intercept", lam=0, **params).fit(X, y)
    verdict = sklmm.diagnose(model, *([data] if way == "formula" else [X, y])).verdict
    finding = next(each for each in verdict if each.kind.startswith("outlying"))
    assert cured(finding, model=model, X=X, y=y, data=data).outliers_[0]


@pytest.mark.slow
def test_a_covariance_that_no_change_mends_is_offered_cluster_robust_tests():
    X, y = visits(n_groups=150, cov=SEASONAL)

    def finding_if_nothing_gains(model):
        report = sklmm.diagnose(model, X, y)
        report = replace(report, _trials={"gains": dict.fromkeys(report._trials["gains"], 0.0)})
        return next(each for each in report.verdict if each.kind == "covariance")

    model = MixedLassoRegressor("g", time="t").fit(X, y)
    model = cured(finding_if_nothing_gains(model), model=model, X=X, y=y)
    assert model.inference == "cluster"
    assert "tests in use hold" in finding_if_nothing_gains(model).text


def test_a_cure_says_if_it_leaves_the_covariance_singular():
    X, y = series(2, n_groups=60, length=10, kept=1)
    data = X.assign(y=y)
    model = sklmm.lmer("y ~ a + b + (a + t | g)", data)
    finding = sklmm.diagnose(model, data, time="t").verdict[0]
    assert not model.summary().singular
    assert cured(finding, model=model, data=data).summary().singular
    assert "singular" in finding.text
