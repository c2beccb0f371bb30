"""Leverage weights: which rows lose weight, and which get it back."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, median_abs_deviation
from sklearn.frozen import FrozenEstimator

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.diagnostics import LeverageDiagnostics
from sklmm.exceptions import DataWarning

from ..data import no_warnings, trial


def test_the_weights_of_mistyped_rows_follow_their_formula():
    X, y = trial()
    X.loc[:47:8, "a"] += 9
    X.loc[1:47:8, "b"] -= 5
    steps = np.arange(len(X))
    X = X.assign(dummy=steps % 2, rare=steps < 3)
    model = RobustMixedLassoRegressor("g", random="intercept", delta=3).fit(X, y)
    values = X[["a", "b", "c"]]
    scores = ((values - values.median()) / median_abs_deviation(values, scale="normal")) ** 2
    ratios = [
        chi2.isf(0.05, 3) / scores.sum(axis=1),  # all columns
        chi2.isf(0.05, 2) / (scores["a"] + scores["b"]),  # those that matter
        chi2.isf(0.05 / 3, 1) / scores.max(axis=1),  # each alone
    ]
    expected, mistyped = (
        np.minimum(1, np.min(ratios, axis=0) ** 1.5),
        (steps < 48) & (steps % 8 < 2),
    )
    assert_allclose(model.weights_[mistyped], expected[mistyped])
    assert expected[~mistyped].mean() < 0.99
    assert model.weights_[~mistyped].mean() > 0.998


@pytest.mark.parametrize("top", [30, 100, 1000])
@pytest.mark.parametrize("params", [{}, {"lam": 0, "leverage": "mcd"}], ids=str)
def test_the_top_dose_of_a_clean_trial_counts(top, params):
    rng, codes = np.random.default_rng(2), np.repeat(np.arange(40), 6)
    X = pd.DataFrame({"g": codes, "dose": np.tile([0, 1, 2, 5, 10, top], 40)})
    y = 2 * X["dose"] / top + rng.normal(size=40)[codes] + rng.normal(size=240)
    model = RobustMixedLassoRegressor("g", **params).fit(X, y)
    ordinary = MixedLassoRegressor("g", lam=params.get("lam")).fit(X, y)
    assert model.coef_[1] == pytest.approx(ordinary.coef_[1], abs=ordinary.coef_se_[1])
    assert model.coef_se_[1] == pytest.approx(ordinary.coef_se_[1], rel=0.15)


@pytest.mark.parametrize("size", [1e3, 1e15])
def test_a_lone_far_value_gets_no_weight_back_even_in_an_idle_column(size):
    X, y = trial()
    X.loc[0, "c"] = size
    model = RobustMixedLassoRegressor("g", random="intercept", lam=0).fit(X, y)
    assert model.weights_[0] < 1e-9
    assert model.coef_se_[2] == pytest.approx(model.coef_se_[0], rel=0.2)


@pytest.mark.parametrize("tie", [0.0, 5.0])
def test_mistyped_values_in_a_column_that_is_mostly_tied(tie):
    X, y = trial(40, 10)
    rng = np.random.default_rng(0)
    X["rain"] = tie + np.where(rng.random(400) < 0.7, 0, rng.uniform(1, 3, 400))
    y, wrong = y + X["rain"], np.flatnonzero(X["rain"] != tie)[:8]
    clean = MixedLassoRegressor("g", random="intercept", lam=0).fit(X.drop(wrong), y.drop(wrong))
    X.loc[wrong, "rain"] *= 100
    model = RobustMixedLassoRegressor("g", random="intercept", lam=0).fit(X, y)
    assert model.coef_[4] == pytest.approx(clean.coef_[4], abs=clean.coef_se_[4] / 2)
    assert model.weights_[wrong].max() < 1e-4


def test_a_seasonal_sine_is_no_leverage():
    X, y = trial()
    X["season"] = np.sin(np.pi * X.index / 2) * (X.index % 3 > 0)
    assert (
        RobustMixedLassoRegressor("g", random="intercept").fit(X, y + X["season"]).weights_.mean()
        > 0.995
    )


@pytest.mark.parametrize(("moved", "value"), [(["x0"], 6.0), (["x0", "x1", "x2"], 2.8)])
def test_idle_candidates_do_not_hide_a_leverage_point(moved, value):
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(60), 10)
    X = pd.DataFrame(rng.normal(size=(600, 41))).add_prefix("x").assign(g=codes)
    y = X[moved].sum(axis=1) + rng.normal(size=60)[codes] + rng.normal(size=600) / 2
    X.loc[::20, moved] = value
    model = RobustMixedLassoRegressor("g", random="intercept", refit=True).fit(X, y)
    assert model.weights_[::20].max() < 0.3
    assert_allclose(model.coef_[: len(moved)], 1, atol=0.08)  # 3.5 standard errors


def test_mcd_sees_a_row_that_breaks_a_correlation():
    X, y = trial()
    X["c"] = X["b"] + 0.1 * X["c"]
    X.loc[0, ["a", "b", "c"]] = [0, 1, -1]
    y[0] += 5
    weights = {
        kind: RobustMixedLassoRegressor("g", leverage=kind).fit(X, y).weights_[0]
        for kind in ("mad", "mcd")
    }
    assert weights["mad"] == 1
    assert weights["mcd"] < 0.01


def test_a_warning_names_the_columns_that_cost_the_weight():
    X, y = trial()
    X["income"] = np.exp(4 * X.pop("c"))
    with pytest.warns(DataWarning, match=r"remove \d\d% .* because of 'income'\. "):
        RobustMixedLassoRegressor("g", random="intercept").fit(
            X, y + 2 * np.minimum(X["income"], 8)
        )


def test_the_diagnostics_find_the_training_weights_again():
    X, y = trial()
    X.loc[:5, "a"] += 9
    model = RobustMixedLassoRegressor("g").fit(X, y)
    order = np.random.default_rng(0).permutation(len(y))
    with no_warnings():
        report = sklmm.diagnose(model, X.iloc[order], y.iloc[order])
    assert_allclose(report.rows["weight"].sort_index(), model.weights_)
    leverage = LeverageDiagnostics(FrozenEstimator(model))
    assert_allclose(leverage.fit_transform(X, y), leverage.transform(X))
