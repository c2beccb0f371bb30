"""Simulated outliers that clipping alone does not withstand. The true residual variance is 1."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklmm
from sklmm import RobustMixedLassoRegressor
from sklmm.datasets import make_mixed_regression

from ..data import no_warnings

FORMULA = "y ~ a + b + c + (a | g)"


def shifted(counts, seed=0):
    """Groups of 8, in each of which so many rows are 15 too high."""
    rng, codes = np.random.default_rng(seed), np.repeat(np.arange(len(counts)), 8)
    data = pd.DataFrame(rng.normal(size=(len(codes), 3)), columns=["a", "b", "c"]).assign(g=codes)
    is_shifted = np.tile(np.arange(8), len(counts)) < np.array(counts)[codes]
    y = data["a"] + data["b"] + rng.normal(size=len(counts))[codes] + rng.normal(size=len(codes))
    return data.assign(y=y + 15 * is_shifted), is_shifted


@pytest.mark.filterwarnings("ignore:.*only 3 groups")
@pytest.mark.parametrize("counts", [[0, 0, 2, 2, 0, 1, 3, 4], [1, 2, 1], [4, 2, 0, 2] * 5], ids=str)
def test_the_fit_is_that_without_the_shifted_rows(counts):
    data, is_shifted = shifted(counts)
    model, expected = sklmm.lmer(FORMULA, data, robust=True), sklmm.lmer(FORMULA, data[~is_shifted])
    assert (np.abs(model.coef_ - expected.coef_) < expected.coef_se_).all()
    assert model.sigma2_ == pytest.approx(expected.sigma2_, rel=0.35)
    assert ((model.weights_ < 0.05) == is_shifted).all()


@pytest.mark.parametrize("seed", [1, 8, 12])
def test_outliers_do_not_hide_behind_ten_random_candidates(seed):
    simulated = make_mixed_regression(coef=(1, 0, 1), outliers=0.05, random_state=seed)
    model = RobustMixedLassoRegressor("group").fit(simulated.data, simulated.target)
    assert {"intercept", "x1"} <= set(model.selected_random_)
    assert "x3" in model.selected_fixed_
    assert model.sigma2_ < 2


def test_an_outlying_group_keeps_the_weight_of_its_rows():
    data, _ = shifted([8, 0, 2, 2, 0, 1, 3, 4, 0, 0])
    model = RobustMixedLassoRegressor(formula=FORMULA, lam=0, leverage=None).fit(data)
    assert (model.weights_[:8] == 1).all()
    assert model.random_effects_.loc[0, "intercept"] > 10


def test_one_outlier_is_clipped_and_keeps_its_weight():
    data, is_shifted = shifted([1] + [0] * 9)
    model = RobustMixedLassoRegressor(formula=FORMULA, lam=0, leverage=None).fit(data)
    assert (model.weights_ == 1).all()
    assert model.outliers_[is_shifted].all()


@pytest.mark.parametrize("leverage", ["mad", None])
def test_a_stored_fit_weighs_its_own_rows_and_new_ones_alike(leverage):
    data, is_shifted = shifted([0, 0, 2, 2, 0, 1, 3, 4])
    model = pickle.loads(pickle.dumps(sklmm.lmer(FORMULA, data, robust=True, leverage=leverage)))
    with no_warnings():
        report = sklmm.diagnose(model, data)
    assert_allclose(report.rows["weight"], model.weights_)
    assert set(np.flatnonzero(is_shifted)) <= set(report.flags["position"].dropna())
    renamed = data[data["g"] < 6].assign(g=data["g"] + 100)
    assert_allclose(model.predict_random_effects(renamed), model.random_effects_[:6], atol=0.05)


@pytest.mark.parametrize("seed", [3, 12, 22])
def test_renaming_a_level_of_variance_by_changes_nothing(seed):
    rng, codes = np.random.default_rng(seed), np.repeat(np.arange(15), 6)
    level, x = rng.integers(0, 2, 90), rng.normal(size=90)
    y = x + rng.normal(size=15)[codes] + rng.normal(size=90) * (1 + 3 * level)
    data = pd.DataFrame({"g": codes, "x": x, "y": y + 20 * (rng.random(90) < 0.06)})
    first, last = (
        sklmm.select("y ~ x + (1 | g)", data.assign(v=labels), robust=True, variance_by="v")
        for labels in (level, 1 - level)
    )
    assert_allclose(first.weights_, last.weights_, atol=1e-3)
    assert_allclose([first.coef_, first.coef_se_], [last.coef_, last.coef_se_], rtol=1e-3)
