"""Weights as repeated rows and as precisions, in the fit, the diagnostics and the scorers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.diagnostics import InfluenceDiagnostics
from sklmm.exceptions import DataWarning
from sklmm.metrics import get_scorer, get_scorer_names

from ..data import no_warnings, panel, read, reference, trial
from ..dense import Dense


@pytest.fixture
def means():
    """Each row is the mean of n readings with variance 40."""
    X, _ = trial(40)
    rng = np.random.default_rng(1)
    n = rng.integers(4, 200, len(X))
    return X, X["a"] + rng.normal(size=40)[X["g"]] + rng.normal(size=len(X)) * np.sqrt(40 / n), n


@pytest.mark.parametrize("kind", ["ml", "reml"])
def test_precisions_give_lme4s_fit_in_any_unit(kind):
    case = next(case for case in reference("lme4")["cases"].values() if case["weights"])
    frame, expected = read(case["file"]), case[kind]
    weight = frame[case["weights"]]
    model = MixedLassoRegressor(
        case["group"],
        fixed=case["fixed"],
        random=case["random"],
        lam=0,
        reml=kind == "reml",
        weight_type="precision",
    ).fit(frame, frame[case["response"]], weight)
    assert -2 * model.loglik_ == pytest.approx(expected["deviance"], abs=1e-4)
    assert model.sigma2_ / weight.mean() == pytest.approx(expected["sigma2"], rel=5e-4)
    assert_allclose(model.summary().fixed_effects["std_error"], expected["se"], rtol=5e-4)
    assert_allclose(model.random_cov_, expected["random_cov"], rtol=5e-4)
    assert model.bic_ + 2 * model.loglik_ == pytest.approx(model.df_ * np.log(len(frame)))


@pytest.mark.parametrize("params", [{}, {"method": "em", "bound": 0.25}], ids=str)
def test_the_unit_of_precisions_changes_only_sigma2(Model, means, params):
    X, y, n = means
    base, *others = (
        Model("g", weight_type="precision", **params).fit(X, y, n * unit) for unit in (1, 1e-9, 1e9)
    )
    assert (base.selected_fixed_, base.selected_random_) == (["a"], ["intercept"])
    assert base.sigma2_ == pytest.approx(40, rel=0.2)
    for other, unit in zip(others, (1e-9, 1e9), strict=True):
        assert other.sigma2_ == pytest.approx(base.sigma2_ * unit, rel=1e-5)
        assert other.bic_ == pytest.approx(base.bic_)
        assert other.summary().icc == pytest.approx(base.summary().icc, rel=1e-5)
        assert_allclose(other.feature_importances_, base.feature_importances_, rtol=1e-5)
        assert_allclose(other.summary().fixed_effects, base.summary().fixed_effects, rtol=1e-5)
        assert_allclose(other.predict(X), base.predict(X), atol=1e-5)


def test_the_robust_fit_judges_a_row_by_its_own_precision(means):
    X, y, n = means
    y[n.argmax()] += 3  # 6.7 of its own standard deviations, and 1 of the roughest rows'
    model = RobustMixedLassoRegressor("g", weight_type="precision").fit(X, y, n)
    scores = sklmm.diagnose(model, X, y, sample_weight=n).rows["outlier_score"]
    assert scores.abs().idxmax() == n.argmax()
    assert model.outliers_[n.argmax()]
    assert model.outliers_[n < 30].mean() < 0.15
    assert model.scale_ == pytest.approx(40**0.5, rel=0.15)
    assert model.criterion_ - model.bic_ < 0.3


@pytest.mark.parametrize("mean", [0.4, 2.5, 40])
def test_weights_far_from_one_ask_what_they_mean(table, mean):
    weight = np.full(len(table[1]), mean)
    with pytest.warns(DataWarning, match="weight_type='frequency'.*weight_type='precision'"):
        unsure = MixedLassoRegressor("g", lam=0).fit(*table, weight)
    with no_warnings():
        sure = MixedLassoRegressor("g", lam=0, weight_type="frequency").fit(*table, weight)
        MixedLassoRegressor("g", lam=0).fit(*table, np.arange(len(weight)) % 3)
    assert unsure.loglik_ == sure.loglik_


def test_diagnostics_with_precisions_are_the_dense_ones(Model, table):
    weight = np.random.default_rng(0).uniform(3, 50, len(table[1]))
    model = Model("g", weight_type="precision").fit(*table, weight)
    report, expected = (
        sklmm.diagnose(model, *table, sample_weight=weight),
        Dense(model, *table, weight=weight),
    )
    for rows in (expected.residual_rows(), expected.leverage_rows()):
        assert_allclose(report.rows[rows.columns], rows, rtol=1e-6, atol=1e-8)
    cooks = [expected.delete(unit)[0]["cooks_distance"] for unit in expected.groups]
    assert_allclose(report.groups["cooks_distance"], cooks, rtol=1e-6)


def test_refits_with_precisions_measure_the_same_in_any_unit(table):
    weight = np.random.default_rng(0).uniform(0.5, 2, len(table[1]))
    model = MixedLassoRegressor("g", random=["a"], lam=0, weight_type="precision")
    small, large = (
        InfluenceDiagnostics(model, refit=True).fit(*table, weight * unit) for unit in (1, 1000)
    )
    pd.testing.assert_frame_equal(small.measures_, large.measures_, rtol=1e-4, atol=1e-6)


def test_diagnostics_with_frequencies_are_those_of_the_repeated_rows(Model):
    X, y = panel(seed=1, sizes=(8, 14))
    y[3] += 7
    counts = np.random.default_rng(0).integers(1, 5, len(y))
    rows, first = np.repeat(np.arange(len(y)), counts), counts.cumsum() - counts
    model = Model("g", random=["a"], weight_type="frequency")
    weighted = sklmm.diagnose(model.fit(X, y, counts), X, y, sample_weight=counts)
    repeated = sklmm.diagnose(model.fit(X.iloc[rows], y.iloc[rows]), X.iloc[rows], y.iloc[rows])
    residuals = list(weighted.residuals.rows_)
    assert_allclose(weighted.rows[residuals], repeated.rows[residuals].iloc[first], atol=1e-4)
    measures = weighted.groups.columns.drop(["box_pierce", "box_pierce_p"])
    assert_allclose(weighted.groups[measures], repeated.groups[measures], rtol=1e-3, atol=1e-5)
    assert_allclose(weighted.influence.dfbetas_, repeated.influence.dfbetas_, atol=1e-4)
    assert weighted.leverage.cutoffs_ == pytest.approx(repeated.leverage.cutoffs_)


@pytest.mark.parametrize("weight", [0.25, 4.0])
def test_even_frequencies_raise_no_alarm(Model, weight):
    X, y = trial(40, 20)
    weights = np.full(len(y), weight)
    model = Model("g", random="intercept", lam=0, weight_type="frequency").fit(X, y, weights)
    report = sklmm.diagnose(model, X, y, sample_weight=weights)
    # A quarter of a row each, 20 rows count as 5, and their mean costs a fifth of them.
    expected = 1 if weight > 1 else (4 / 5) / (1 + 0.5 / 5)
    assert report.rows["conditional_std"].var() == pytest.approx(expected, abs=0.02)
    assert "tails" not in repr(report)


def test_scorers_count_frequencies_as_repeated_rows(table):
    model, (X, y) = MixedLassoRegressor("g", random=["a"], lam=0).fit(*table), panel(seed=1)
    counts = np.random.default_rng(0).integers(0, 5, len(y))
    rows = np.repeat(np.arange(len(y)), counts)
    for scorer in map(get_scorer, get_scorer_names()):
        weighted = scorer(model, X, y, sample_weight=counts)
        assert weighted == pytest.approx(scorer(model, X.iloc[rows], y.iloc[rows]))
        assert weighted != pytest.approx(scorer(model, X, y))
    assert model.score(X, y, counts) == pytest.approx(model.score(X.iloc[rows], y.iloc[rows]))


def test_scorers_read_precisions(means):
    X, y, n = means
    model = MixedLassoRegressor("g", weight_type="precision", refit=True).fit(X, y, n)
    X, y, n = X[:40].assign(g=X["g"] + 100), y[:40].copy(), n[:40]
    y[n.argmax()] += 6
    mean, sd = model.predict(X, return_std=True)
    cov = np.diag(model.sigma2_ / n) + model.random_cov_.iloc[0, 0] * np.equal.outer(
        *[X["g"].to_numpy()] * 2
    )
    assert get_scorer("log_likelihood")(model, X, y, sample_weight=n) == pytest.approx(
        multivariate_normal(mean, cov).logpdf(y) / 40
    )
    far = (y - mean) ** 2 > 9 * (sd**2 - model.sigma2_ + model.sigma2_ / n)
    assert get_scorer("neg_outlier_fraction")(model, X, y, sample_weight=n) == -far.mean() < 0
