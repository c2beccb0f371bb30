"""The default search keeps real effects."""

import itertools

import numpy as np
import pandas as pd
import pytest

from sklmm import MixedLassoRegressor
from sklmm.datasets import load_munnell, load_wage_panel
from sklmm.exceptions import DataWarning

from ..data import read, trial


def test_a_huge_random_intercept_does_not_hide_effects_in_a_wide_table():
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(20), 6)
    X = pd.DataFrame(rng.normal(size=(120, 400))).add_prefix("x").assign(g=codes)
    y = X["x0"] - X["x1"] + 50 * rng.normal(size=20)[codes] + rng.normal(size=120) / 2
    model = MixedLassoRegressor("g", random="intercept", criterion="ebic").fit(X, y)
    assert model.selected_fixed_ == ["x0", "x1"]


@pytest.mark.parametrize("seed", range(3))
def test_many_small_slopes_do_not_cost_a_clear_fixed_effect(seed):
    rng, codes = np.random.default_rng(seed), np.repeat(np.arange(80), 100)
    x = rng.normal(size=(8000, 10))
    slopes = rng.normal(size=(80, 10)) * ([0.5] + [0.09] * 9) + 0.35 * np.eye(10)[0]
    y = (x * slopes[codes]).sum(axis=1) + rng.normal(size=80)[codes] + rng.normal(size=8000)
    assert MixedLassoRegressor().fit(x, y, groups=codes).selected_fixed_ == ["x0"]


@pytest.mark.parametrize(("load", "group"), [(load_munnell, "state"), (load_wage_panel, "nr")])
def test_the_default_selects_what_the_stepwise_search_does(load, group):
    X, y = load(return_X_y=True)
    default, stepwise = (MixedLassoRegressor(group, refit=r).fit(X, y) for r in (False, "stepwise"))
    assert default.selected_fixed_ == stepwise.selected_fixed_
    assert default.selected_random_ == stepwise.selected_random_
    assert 0 < default.bic_ - stepwise.bic_ < 1


def test_the_randomised_treatment_of_star_stays():
    frame = read("star_kindergarten.csv").drop(columns="tch").dropna()
    X = pd.get_dummies(frame.drop(columns="math"), drop_first=True)
    table = MixedLassoRegressor("sch").fit(X, frame["math"]).summary().fixed_effects
    assert table.loc["cltype_small", "lower"] > 0


def test_a_fixed_effect_returns_once_the_slope_that_stood_for_it_has_gone():
    """Calcium has t = -0.2 in the full model, and over 4 among the slopes that BIC keeps."""
    frame = read("castnet_annual.csv").dropna()
    X = frame.drop(columns=["dateon", "dateoff", "no3", "hno3", "tno3"])
    model = MixedLassoRegressor("site").fit(X, frame["tno3"])
    assert model.coef_path_["calcium"][0] == 0
    assert "calcium" in model.selected_fixed_


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_the_fit_does_not_jump_at_a_rung(Model, covariance):
    X, y = load_munnell(return_X_y=True)
    model = Model("state", random=["log_emp", "unemp", "yr"], covariance=covariance)
    for rung in (0, 9, 14, 17):
        fits = [
            model.set_params(lam=0.05 * 1.3**rung * (1 + shift)).fit(X, y).bic_
            for shift in (-1e-7, 0, 1e-7)
        ]
        assert np.ptp(fits) < 0.005


def test_stepwise_swaps_where_no_single_step_helps():
    rng = np.random.default_rng(73)
    x = rng.normal(size=(25, 6)) @ rng.normal(size=(6, 6))
    y = x[:, :3].sum(axis=1) + 3 * rng.normal(size=25)

    def bic(subset):
        design = np.c_[np.ones(25), x[:, list(subset)]]
        squares = np.linalg.lstsq(design, y, rcond=None)[1].item()
        return 25 * (np.log(2 * np.pi * squares / 25) + 1) + design.shape[1] * np.log(25)

    best = min(bic(some) for k in range(7) for some in itertools.combinations(range(6), k))
    model = MixedLassoRegressor(random=None, lam=1e4, refit="stepwise").fit(x, y)
    assert model.bic_ == pytest.approx(best)


@pytest.mark.parametrize("refit", [False, "stepwise"])
@pytest.mark.parametrize("kind", ["constant", "nearly constant", "cross-level", "wide"])
@pytest.mark.slow
def test_group_level_columns_do_not_replace_a_random_effect(Model, kind, refit):
    rng, codes = np.random.default_rng(1), np.repeat(np.arange(20), 30)
    x, count = rng.normal(size=600), 700 if kind == "wide" else 25
    columns = rng.normal(size=(20, count))[codes]
    columns += 0.05 * rng.normal(size=columns.shape) * (kind == "nearly constant")
    carrier = x if kind == "cross-level" else np.ones(600)
    X = pd.DataFrame(columns * carrier[:, None]).add_prefix("w").assign(x=x, g=codes)
    y = x + 6 * X["w3"] + 2 * rng.normal(size=20)[codes] * carrier + rng.normal(size=600)
    model = Model("g", random=["x"], refit=refit).fit(X, y)
    effect = "x" if kind == "cross-level" else "intercept"
    assert "w3" in model.selected_fixed_
    assert len(set(model.selected_fixed_) - {"x", "w3"}) <= 2
    assert 1 < model.random_cov_.loc[effect, effect] < 8  # the truth is 4


def test_as_many_group_level_columns_as_groups_draw_a_warning():
    X, y = trial(6)
    X = X.join(pd.get_dummies(X["g"], prefix="site", drop_first=True))
    with pytest.warns(DataWarning, match="fit every group's own 'intercept'"):
        MixedLassoRegressor("g", random="intercept", lam=0).fit(X, y)


def test_a_kept_random_effect_is_never_pruned(table):
    model = MixedLassoRegressor("g", keep_random=["c"], lam=3.0).fit(*table)
    assert model.selected_random_ == ["intercept", "a", "c"]
