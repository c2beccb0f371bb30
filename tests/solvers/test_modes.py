"""Likelihoods with two optima."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from sklmm import MixedLassoRegressor, lmer, select
from sklmm._selection import unpenalized

from .. import dense
from ..data import read_xy


@pytest.mark.parametrize(
    "params", [{"lam": 0}, {"refit": True, "keep_random": "all", "keep_fixed": "all"}], ids=str
)
@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 11, 12, 13])
def test_an_unbalanced_random_intercept_has_two_optima_as_well(seed):
    """Large groups agree with each other, and single rows do not."""
    codes, ones = np.repeat(np.arange(10), [1] * 4 + [50] * 6), np.ones((304, 1))
    y = np.random.default_rng(seed).normal(size=304) * np.where(codes < 4, 4, 1)
    model = MixedLassoRegressor("g", lam=0).fit(pd.DataFrame({"g": codes}), y)

    def deviance(theta):
        return dense.deviance(y - theta[2], ones, codes, [[theta[0] ** 2]], theta[1] ** 2)

    optima = [minimize(deviance, [sd, 1, 0]).fun for sd in (0.01, 3)]
    assert -2 * model.loglik_ == pytest.approx(min(optima), abs=1e-3)


@pytest.mark.parametrize(("number", "expected"), [(1, 3712.008), (3, 3732.416), (8, 3774.566)])
def test_concentration_qt_sets_reach_lme4s_optimum(number, expected):
    # REMLcrit(lmer(dQTcF ~ C + TP + trt + (C | id)))
    X, y = read_xy("qt_sets.csv", "dQTcF")
    own = X.pop("set") == number
    X = pd.get_dummies(X[own], columns=["TP", "trt"], drop_first=True)
    model = MixedLassoRegressor("id", random=["C"], lam=0, reml=True).fit(X, y[own])
    assert -2 * model.loglik_ == pytest.approx(expected, abs=1e-3)


def test_reml_leaves_the_boundary_on_which_ml_ends():
    """The ML factor keeps a column of nearly zero, which is a saddle point under REML."""
    rng, codes = np.random.default_rng(1232), np.repeat(np.arange(30), 8)
    x = rng.normal(size=(240, 2))
    y = 0.3 * rng.normal(size=30)[codes] + (0.3 * rng.normal(size=(30, 2))[codes] * x).sum(axis=1)
    X, y = pd.DataFrame(x, columns=["a", "b"]).assign(g=codes), y + rng.normal(size=240)
    # REMLcrit(lmer(y ~ a + b + (a + b | g)))
    model = MixedLassoRegressor("g", lam=0, reml=True).fit(X, y)
    assert -2 * model.loglik_ == pytest.approx(713.14099, abs=1e-4)


def uneven_ranges(seed):
    """Simulated: steep slopes in some of the groups where x hardly varies."""
    rng, codes = np.random.default_rng(seed), np.repeat(np.arange(24), 9)
    top = rng.choice([3.0, 30, 60, 120], (24, 2))
    x = top[codes] * rng.uniform(size=(216, 2))
    slopes = rng.normal(size=(24, 2)) * (0.02 + 10 * (top == 3) * (rng.random((24, 2)) < 0.2))
    y = rng.normal(size=24)[codes] + (slopes[codes] * (x - top[codes] / 2)).sum(axis=1)
    return pd.DataFrame(x, columns=["a", "b"]).assign(g=codes), y + 3 * rng.normal(size=216)


def test_a_penalized_fit_has_the_standard_errors_of_the_best_optimum(monkeypatch):
    """Whether or not the pilot's starts agreed, and so spared the refit its own."""
    spared, best_mode = [], unpenalized.best_mode

    def watched(*args, start):
        spared.append(start is not None)
        return best_mode(*args, start=start)

    monkeypatch.setattr(unpenalized, "best_mode", watched)
    kinds = set()
    for seed in range(12):
        X, y = uneven_ranges(seed)
        model = MixedLassoRegressor("g", lam=0.01, keep_fixed="all", keep_random="all").fit(X, y)
        kinds.add(spared[-1])
        plain = MixedLassoRegressor("g", lam=0).fit(X, y)
        assert model.coef_se_ == pytest.approx(plain.coef_se_, rel=1e-4)
    assert kinds == {False, True}


def opposed(seed, n_groups, size, crossed=False):
    """Simulated: the slope is 1 within groups, and groups with a high x have a low level."""
    rng, (g, h) = np.random.default_rng(seed), np.indices((n_groups, size)).reshape(2, -1)
    level = rng.normal(size=n_groups)[g]
    x = 4 * level + rng.normal(size=len(g))
    shift = 0.7 * rng.normal(size=size)[h] if crossed else 0
    y = x - 9 * level + shift + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "h": h, "odd": g % 2, "x": x, "y": y})


def test_opposed_slopes_reach_lme4s_optimum():
    model = lmer("y ~ x + (1 | g)", opposed(8, 100, 5))
    assert (model.coef_[0], model.loglik_) == pytest.approx((0.9933, -1019.1839), abs=2e-3)
    model = lmer("y ~ x + (1 | g) + (1 | h)", opposed(3, 12, 6, crossed=True))
    assert model.loglik_ == pytest.approx(-148.7841, abs=2e-3)


@pytest.mark.parametrize(
    "params", [{}, {"time": "h"}, {"variance_by": "odd"}, {"refit": False, "reml": False}], ids=str
)
def test_a_selection_keeps_the_slope_within_groups(params):
    model = select("y ~ x + (1 | g)", opposed(8, 100, 5), **params)
    assert model.coef_[0] == pytest.approx(0.99, abs=0.1)


@pytest.mark.parametrize("fit", [lmer, select])
@pytest.mark.parametrize("share", [0, 0.04])
def test_the_robust_fit_cleans_about_each_of_the_opposed_slopes(fit, share):
    for seed in (3, 20, 68):
        data, rng = opposed(seed, 60, 4), np.random.default_rng(seed)
        expected = lmer("y ~ x + (1 | g)", data).coef_[0]
        data["y"] += 25 * (rng.random(240) < share) * rng.choice([-1, 1], 240)
        model = fit("y ~ x + (1 | g)", data, robust=True)
        assert model.coef_[0] == pytest.approx(expected, abs=0.3)
