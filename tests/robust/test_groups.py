"""Outlying groups: c_group."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm._estimators.base import fitted_state
from sklmm._robust.group_distances import EffectEstimates
from sklmm._robust.group_weights import GroupWeights, consistency, distance_limits
from sklmm.datasets import make_mixed_regression
from sklmm.exceptions import InputError
from sklmm.metrics import get_scorer

from ..data import multilevel, no_warnings, series, trial

STATED = {"fixed": ["a", "b"], "random": ["a"], "lam": 0, "reml": True}


def robust(group="g", **params):
    return RobustMixedLassoRegressor(group, **{"c_group": 3} | params)


def sites(fault=None, size=1.0, count=2):
    """Simulated, with the first of 40 groups spoiled."""
    cov = [[4, 0.5], [0.5, 1]]
    X, y = make_mixed_regression(40, 12, 3, random_cov=cov, random_state=1, return_X_y=True)
    X.columns = ["a", "b", "c", "g"]
    noise = 10 * np.random.default_rng(0).normal(size=len(y))
    change = {None: 0, "shift": 20, "slope": 15 * X["a"], "noise": noise}[fault]
    return X, y + size * change * (X["g"] < count)


def named(weights):
    return weights.index[weights < 1].tolist()


def sds(model):
    return model.variance_components_["std_dev"].to_numpy()


@pytest.mark.parametrize("fault", ["shift", "slope", "noise"])
def test_the_fit_is_near_that_of_the_other_groups(fault):
    X, y = sites(fault)
    model, kept = robust(**STATED).fit(X, y), X["g"] >= 2
    without = MixedLassoRegressor("g", **STATED).fit(X[kept], y[kept])
    assert named(model.group_weights_) == [0, 1]
    assert_allclose(sds(model), sds(without), rtol=0.06)
    assert_allclose(model.coef_, without.coef_, atol=0.25 * without.coef_se_[0])
    assert model.intercept_ == pytest.approx(without.intercept_, abs=0.25 * without.intercept_se_)
    assert model.intercept_se_ == pytest.approx(without.intercept_se_, rel=0.06)
    reason = "noise" if fault == "noise" else "random effects"
    assert f"Down-weighted groups of 'g', for their {reason}: " in model.summary()


@pytest.mark.parametrize(("size", "count"), [(1, 6), (50, 2)])
def test_neither_many_groups_nor_far_ones_break_it(size, count):
    model = robust(refit="stepwise").fit(*sites("shift", size, count))
    assert named(model.group_weights_) == list(range(count))
    assert (model.selected_fixed_, model.selected_random_) == (["a", "b"], ["intercept", "a"])
    assert_allclose(sds(model), sds(robust(refit="stepwise").fit(*sites())), rtol=0.15)


@pytest.mark.filterwarnings("ignore:The model reproduces y")
@pytest.mark.parametrize("size", [5e4, 1e9])
def test_a_shift_beyond_the_digits_of_v_does_no_harm(size):
    params = {"random": "intercept", "lam": 0, "max_iter": 20}
    X, y = trial()
    model = robust(**params).fit(X, y + 20 * size * (X["g"] == 0))
    assert_allclose(sds(model), sds(robust(**params).fit(X, y)), rtol=0.06)


def test_a_shifted_group_keeps_its_own_effect_where_groups_hardly_differ():
    X, y = trial(80, 6)
    y = (
        y
        - y.groupby(X["g"]).transform("mean")
        + (2 * X["a"] + X["b"]).groupby(X["g"]).transform("mean")
    )
    y += 0.25 * np.random.default_rng(0).normal(size=80)[X["g"]] + 20 * (X["g"] == 0)
    model = robust(random="intercept", lam=0).fit(X, y)
    assert model.random_effects_.loc[0, "intercept"] == pytest.approx(20, abs=0.8)
    assert sds(model)[0] < 0.3
    assert (y - model.predict(X))[X["g"] == 0].abs().max() < 1.5


def test_it_is_the_dense_model_with_wider_spreads():
    X, y = sites("shift")
    y += 10 * np.random.default_rng(0).normal(size=len(y)) * (X["g"] == 5)
    model = robust(c=np.inf, leverage=None, **STATED).fit(X, y)
    fitted, codes = fitted_state(model), X["g"].to_numpy()
    assert named(model.group_weights_) == [0, 1, 5]
    turn = np.array([[1, X["a"].mean()], [0, 1]])
    cov = turn @ model.random_cov_.to_numpy() @ turn.T
    z = np.c_[np.ones(len(y)), X["a"] - X["a"].mean()] * fitted.groups.scales.effects[0][codes]
    x, noise = np.c_[np.ones(len(y)), X[["a", "b"]]], fitted.groups.scales.errors[0][codes] ** 2
    shared = z @ cov @ z.T * (codes[:, None] == codes)
    inverse = np.linalg.inv(shared + np.diag(model.sigma2_ * noise))
    coef = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
    assert_allclose([model.intercept_, *model.coef_[:2]], coef, rtol=1e-6)
    mean, sd = model.predict(X, return_std=True)
    assert_allclose(mean, x @ coef + shared @ inverse @ (y - x @ coef), atol=1e-6)
    assert sd[codes == 5].min() > 5 * sd[codes == 6].max()


def test_the_distance_is_that_of_the_predicted_effects_whatever_the_scales():
    rng, cov = np.random.default_rng(0), np.array([[2.0, 0.5], [0.5, 1.0]])
    z, residuals = rng.normal(size=(3, 6, 2)), rng.normal(size=(3, 6))
    scales = np.array([[1, 1], [7, 1], [2, 30.0]])
    wide = z * scales[:, None]
    solved = np.linalg.solve(np.eye(6) + wide @ cov @ wide.swapaxes(1, 2), wide).swapaxes(1, 2)
    estimates = EffectEstimates.of(
        solved @ wide, (solved @ residuals[:, :, None])[..., 0], cov, scales
    )
    for own, r, distance in zip(z, residuals, estimates.distances(np.arange(2))[0], strict=True):
        smoother = cov @ own.T @ np.linalg.inv(np.eye(6) + own @ cov @ own.T)
        effects = smoother @ r
        assert distance == pytest.approx(effects @ np.linalg.solve(smoother @ own @ cov, effects))


def test_a_term_is_widened_until_its_mean_square_is_one():
    """A term of two columns, with effects that are known exactly and have unit variance."""
    values, eye = np.zeros((500, 3)), np.eye(3)
    values[0] = [0, 30, 0]
    weights = GroupWeights.even(3.0, np.arange(3), np.array([0, 1, 1]), [500])
    of_groups, widths, _ = weights._widened(
        0, EffectEstimates(values, np.tile(eye, (500, 1, 1)), eye)
    )
    expected = min(30**2 / 2, (30**2 / distance_limits(3.0, np.array([3]), 500)[0]) ** 2)
    assert_allclose(widths[0] ** 2, [1, expected, expected])
    assert_allclose(of_groups, [1 / expected, *np.ones(499)])


def test_the_limit_is_that_of_hotelling():
    quantile = stats.f.isf(2 * stats.norm.sf(3), 2, 15)
    limits = distance_limits(3, np.array([2, 17]), 18)
    assert_allclose(limits, [quantile * 2 * 18 / 15, np.inf])


def test_a_low_constant_leaves_the_variances_consistent():
    X, y = trial(1500, 5)
    params = {"random": "intercept", "lam": 0}
    model = robust(c_group=1.8, leverage=None, **params).fit(X, y)
    assert (model.group_weights_ < 1).mean() == pytest.approx(2 * stats.norm.sf(1.8), abs=0.03)
    assert consistency(1.8**2, 1) < 0.85
    assert_allclose(sds(model), sds(MixedLassoRegressor("g", **params).fit(X, y)), rtol=0.04)


def test_with_no_outlying_group_nothing_changes():
    X, y = sites()
    on, off = robust().fit(X, y), robust(c_group=np.inf).fit(X, y)
    for model in (on, off):
        pd.testing.assert_series_equal(
            model.group_weights_, pd.Series(1.0, pd.Index(range(40), name="g"), name="weight")
        )
    assert (on.predict(X) == off.predict(X)).all()
    assert (on.coef_se_ == off.coef_se_).all()
    assert "No group is down-weighted" in on.summary()


def test_the_chosen_lam_repeats_the_search():
    X, y = sites("slope")
    model = robust().fit(X, y)
    assert_allclose(robust(lam=model.lam_).fit(X, y).predict(X), model.predict(X), atol=1e-3)


@pytest.mark.parametrize("kind", ["nested", "crossed"])
@pytest.mark.slow
def test_each_factor_names_its_own_groups(kind):
    X, y = multilevel(0, kind, 1200, (20, 80))
    params = {"group": ["outer", "inner"], **STATED}
    spoiled = y + 25 * (X["outer"] == 3) + 15 * X["a"] * (X["inner"] == 7)
    spoiled += 10 * np.random.default_rng(0).normal(size=len(y)) * (X["outer"] == 9)
    model = robust(**params).fit(X, spoiled)
    assert named(model.group_weights_["outer"]) == [3, 9]
    assert named(model.group_weights_["inner"].where(lambda each: each < 0.2)) == [7]
    assert_allclose(sds(model), sds(MixedLassoRegressor(**params).fit(X, y)), rtol=0.12)
    assert (spoiled - model.predict(X))[X["outer"] == 3].std() < 1.2
    with no_warnings():
        report = sklmm.diagnose(model, X, spoiled)
    assert_allclose(report.rows["fitted_conditional"], model.predict(X), atol=1e-4)


def test_with_serial_errors():
    X, y = series(0, 40, 14)
    params = {"time": "t", "correlation": "ar1", **STATED}
    spoiled = (
        y + 25 * (X["g"] == 3) + 8 * np.random.default_rng(0).normal(size=len(y)) * (X["g"] == 9)
    )
    model, clean = robust(**params).fit(X, spoiled), MixedLassoRegressor("g", **params).fit(X, y)
    assert named(model.group_weights_) == [3, 9]
    assert model.rho_ == pytest.approx(clean.rho_, abs=0.07)
    assert_allclose(sds(model), sds(clean), rtol=0.12)
    ahead = X[(X["g"] == 3) & (X["t"] > 9)].assign(t=15)
    assert_allclose(model.predict(ahead), clean.predict(ahead) + 25, atol=0.7)


def test_every_view_of_the_effects_agrees():
    X, y = sites("slope")
    model = pickle.loads(pickle.dumps(robust().fit(X, y)))
    effects, own = model.random_effects_, model.random_effects_.loc[X["g"]].to_numpy()
    by_hand = model.predict(X, level="population") + own[:, 0] + own[:, 1] * X["a"]
    assert_allclose(model.predict(X), by_hand)
    renamed = model.predict_random_effects(X.assign(g=X["g"] + 100), y)
    assert_allclose(renamed, effects, atol=0.05)
    with no_warnings():
        report = sklmm.diagnose(model, X, y)
    assert_allclose(report.rows["fitted_conditional"], by_hand, atol=1e-4)
    assert {0, 1} <= set(report.flags.query("measure == 'blup_p'")["group"])
    assert "Down-weighted groups of 'g'" in str(report)
    plotting = pytest.importorskip("matplotlib") and sklmm.plotting
    assert_allclose(plotting.CaterpillarDisplay.from_estimator(model).effects["a"], effects["a"])
    marked = plotting.RobustWeightsDisplay.from_estimator(model).artists_["groups"][0]
    assert sorted(marked.get_xdata()) == [0, 1]


@pytest.mark.slow
def test_dask_gives_the_same_weights():
    dd = pytest.importorskip("dask.dataframe")
    X, y = sites("noise")
    frame = X.assign(y=y + 20 * (X["g"] == 7)).sample(frac=1, random_state=0).reset_index(drop=True)
    formula = "y ~ a + b + (a | g)"
    local, parts = (
        sklmm.lmer(formula, each, robust=True) for each in (frame, dd.from_pandas(frame, 2))
    )
    assert named(parts.group_weights_) == [0, 1, 7]
    assert_allclose(parts.group_weights_, local.group_weights_, rtol=0.02)


def test_a_grid_search_for_new_groups_turns_it_on():
    X, y = sites("shift", 5, 4)
    search = GridSearchCV(
        robust(**STATED),
        {"c_group": [np.inf, 3]},
        scoring=get_scorer("neg_trimmed_mspe"),
        cv=[(np.flatnonzero(X["g"] < 30), np.flatnonzero(X["g"] >= 30))],
    )
    assert search.fit(X, y).best_params_ == {"c_group": 3}


def test_bad_values_are_refused():
    with pytest.raises(InputError, match="c_group must be at least 1"):
        robust(c_group=0.5).fit(*sites())
    X, y = sites()
    with pytest.raises(TypeError, match="needs robust=True"):
        sklmm.lmer("y ~ a + (1 | g)", X.assign(y=y), c_group=3)


@pytest.mark.parametrize("width", [1.05, 30.0])
def test_weights_that_cycle_warn_if_they_swing_the_estimates(monkeypatch, width):
    widths = itertools.cycle([np.where(np.arange(30) < 20, width, 1.0), np.ones(30)])

    def with_effects(self, fit):
        return replace(self, scales=replace(self.scales, errors=[next(widths)]))

    monkeypatch.setattr(GroupWeights, "with_effects", with_effects)
    monkeypatch.setattr(GroupWeights, "with_noise", lambda self, fit: self)
    model = RobustMixedLassoRegressor("g", random=[], lam=0, c_group=3)
    with pytest.warns(ConvergenceWarning, match="did not settle") if width > 2 else no_warnings():
        model.fit(*trial())


def test_a_weight_that_jumps_with_itself_settles_at_the_jump(monkeypatch):
    def with_noise(self, fit):
        errors = np.ones(30)
        errors[0] = 4.0 if self.scales.errors[0][0] < 3 else 1.5
        return replace(self, scales=replace(self.scales, errors=[errors]))

    monkeypatch.setattr(GroupWeights, "with_noise", with_noise)
    model = RobustMixedLassoRegressor("g", random=[], lam=0, c_group=3).fit(*trial())
    assert model.group_weights_.iloc[0] == pytest.approx(3**-2, rel=0.15)
    assert (model.group_weights_.iloc[1:] == 1).all()
