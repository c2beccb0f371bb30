"""The default search keeps real effects, and says when the data cannot answer."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sklmm import MixedLassoRegressor
from sklmm._design.grouping import Grouping
from sklmm._design.rows import Rows
from sklmm._model.sums import group_sums, reduce_sums
from sklmm._solvers.moves import removals
from sklmm._solvers.newton import start_at
from sklmm._solvers.objective import Objective
from sklmm._solvers.screening import _decorrelate
from sklmm.datasets import load_munnell, load_sleepstudy, load_wage_panel
from sklmm.exceptions import DataWarning

from .. import dense
from ..data import no_warnings, panel, read, read_xy, trial


def panel_rows():
    X, y = panel()
    grouping, ones = Grouping.from_codes(X["g"].to_numpy()), np.ones(len(y))
    x = grouping.sort(dense.columns(X, ["intercept", "a", "b"]))
    rows = Rows(x, x, grouping.sort(y.to_numpy()), ones, ones, grouping)
    return rows, grouping.repeat(grouping.ids), np.array([[2, 0, 0], [0.5, 1, 0], [0.1, -0.3, 0.4]])


def test_the_rise_from_removing_a_random_effect_is_the_dense_one():
    rows, labels, factor = panel_rows()
    point = start_at(Objective.unpenalized(reduce_sums(group_sums(rows)).data, False), factor)
    options, sigma2 = removals(point), point.sigma**2
    precision = np.linalg.inv(
        np.eye(len(labels)) + (labels[:, None] == labels) * (rows.z @ factor @ factor.T @ rows.z.T)
    )
    for effect in range(3):
        new = options.without(effect)
        residual = rows.y - rows.x @ point.coef
        after = dense.deviance(residual, rows.z, labels, sigma2 * new @ new.T, sigma2)
        assert options.rises[effect] == pytest.approx(after - point.deviance)
        # What is lost is orthogonal to the effects that stay.
        overlap = rows.z.T @ precision @ rows.z @ (factor - new)
        assert_allclose(np.delete(overlap, effect, axis=0), 0, atol=1e-9)


def test_screening_decorrelates_the_rows():
    rows, labels, factor = panel_rows()
    V = np.eye(len(labels)) + (labels[:, None] == labels) * (rows.z @ factor @ factor.T @ rows.z.T)
    values, white = np.c_[rows.x, rows.y], _decorrelate(rows, factor)
    assert_allclose(white.T @ white, values.T @ np.linalg.solve(V, values))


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


@pytest.mark.parametrize(
    "params", [{"lam": 0}, {"refit": True, "keep_random": "all", "keep_fixed": "all"}], ids=str
)
def test_the_better_of_two_optima_is_found(params):
    rng, codes = np.random.default_rng(13), np.repeat(np.arange(24), 8)
    top = np.repeat([3.0, 30, 60, 120], 6)[codes]
    x = top * rng.uniform(size=192)
    y = (
        6 * rng.normal(size=24)[codes]
        + 20 * (codes == 0) * (x - top / 2)
        + 3 * rng.normal(size=192)
    )
    Z = np.c_[np.ones(192), x]

    def deviance(theta):
        factor = np.array([[theta[0], 0], theta[1:3]])
        return dense.deviance(y - Z @ theta[4:], Z, codes, factor @ factor.T, theta[3] ** 2)

    optima = [minimize(deviance, [9, 0, slope, 4, 0, 0]).fun for slope in (0.01, 4)]
    assert optima[0] > optima[1] + 30
    model = MixedLassoRegressor("g", **params).fit(pd.DataFrame({"g": codes, "x": x}), y)
    assert -2 * model.loglik_ == pytest.approx(optima[1], abs=1e-3)


def test_an_unbalanced_random_intercept_has_two_optima_as_well():
    """Large groups agree with each other, and single rows do not."""
    codes = np.repeat(np.arange(10), [1] * 4 + [50] * 6)
    y = np.random.default_rng(0).normal(size=304)
    y -= pd.Series(y).groupby(codes).transform("mean").to_numpy()
    ones = np.ones((304, 1))
    for size in (3.0, 4.0, 5.0):
        y[:4] = size * np.array([1, -1, 1, -1])
        model = MixedLassoRegressor("g", lam=0).fit(pd.DataFrame({"g": codes}), y)
        optima = [
            minimize(
                lambda t: dense.deviance(y, ones, codes, [[t[0] ** 2]], t[1] ** 2), [sd, 1]
            ).fun
            for sd in (0.01, 3)
        ]
        assert -2 * model.loglik_ == pytest.approx(min(optima), abs=1e-3)


@pytest.mark.parametrize(("number", "expected"), [(1, 3712.008), (3, 3732.416), (8, 3774.566)])
def test_concentration_qt_sets_reach_lme4s_optimum(number, expected):
    # REMLcrit(lmer(dQTcF ~ C + TP + trt + (C | id)))
    X, y = read_xy("qt_sets.csv", "dQTcF")
    own = X.pop("set") == number
    X = pd.get_dummies(X[own], columns=["TP", "trt"], drop_first=True)
    model = MixedLassoRegressor("id", random=["C"], lam=0, reml=True).fit(X, y[own])
    assert -2 * model.loglik_ == pytest.approx(expected, abs=1e-3)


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
