"""condition_on and the intervals for means, beside conditional normal distributions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.exceptions import DataWarning, InputError
from sklmm.metrics import get_scorer

from .. import dense
from ..data import multilevel, panel, series, trial

STATED = {"fixed": ["a", "b"], "random": ["a"], "lam": 0}
BOTH = ["outer", "inner"]
CASES = {
    "one factor": (lambda: panel(n_groups=20), "g", {}),
    "nested": (lambda: multilevel(n=240), BOTH, {}),
    "crossed": (lambda: multilevel(kind="crossed", n=240), BOTH, {}),
    "ar1": (lambda: series(n_groups=20), "g", {"time": "t", "correlation": "ar1"}),
    "noise, by stratum": (
        lambda: series(n_groups=20, rho=0.9, noise=0.3, ratio=2),
        "g",
        {"time": "t", "correlation": "ar1+noise", "variance_by": "s"},
    ),
    "nested series": (lambda: multilevel(n=240), BOTH, {"time": "t", "correlation": "ar1"}),
}


class Case:
    """Training rows, later rows and test rows, the last two with known and with new groups."""

    def __init__(self, name, in_order=True):
        make, group, params = CASES[name]
        self.X, self.y = X, y = make()
        if "t" in X and group == BOTH:
            y += 2 * np.sin(X["t"] / 2 + X["inner"])  # smooth errors
        is_new = X["g"].isin([2, 3]) if group == "g" else (X["outer"] == 2) | (X["inner"] == 3)
        self.test = (X.index % 5 == 0) | (X[np.ravel(group)[-1]] == 4).to_numpy()
        self.later = ~self.test & ((X.index % 5 == 1) | is_new).to_numpy()
        if "time" in params and in_order:
            share = X.groupby(np.ravel(group)[-1])["t"].rank(pct=True).to_numpy()
            self.test = (share > 0.85) | (X[np.ravel(group)[-1]] == 4).to_numpy()
            self.later = ~self.test & ((share > 0.65) | is_new.to_numpy())
        self.train = ~self.test & ~self.later
        self.model = model = MixedLassoRegressor(group, **STATED, **params)
        model.fit(X[self.train], y[self.train])
        self.x = dense.columns(X, ["intercept", "a", "b"])
        self.mean = self.x @ [model.intercept_, *model.coef_[:2]]
        Z, G = dense.random_design(X, dense.random_covs(model))
        self.of_effects, self.cov = Z @ G @ Z.T, dense.marginal_cov(model, X)

    def given(self, rows, cov):
        """The test rows' mean and standard deviation, for a target with this covariance."""
        cross = cov[self.test][:, rows]
        weights = np.linalg.solve(self.cov[rows][:, rows], cross.T).T
        slope = self.x[self.test] - weights @ self.x[rows]
        variance = cov[self.test][:, self.test] - weights @ cross.T
        variance += slope @ self.model.fixed_cov_.to_numpy() @ slope.T
        mean = self.mean[self.test] + weights @ (self.y - self.mean)[rows]
        return mean, np.sqrt(variance.diagonal())


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Case(request.param)


def centres_and_errors(ends, coverage=0.95):
    return ends.mean(axis=1), (ends[:, 1] - ends[:, 0]) / 2 / norm.isf((1 - coverage) / 2)


def test_the_interval_of_a_mean_is_that_of_the_conditional_distribution(case):
    ends = case.model.predict_interval(case.X[case.test], 0.9, "mean")
    assert_allclose(centres_and_errors(ends, 0.9), case.given(case.train, case.of_effects), 1e-7)


def test_the_population_mean_has_only_the_error_of_the_fixed_effects(case):
    ends = case.model.predict_interval(case.X, kind="mean", level="population")
    variances = np.diag(case.x @ case.model.fixed_cov_.to_numpy() @ case.x.T)
    assert_allclose(centres_and_errors(ends), [case.mean, np.sqrt(variances)])


def test_the_mean_of_an_outer_group_leaves_out_the_inner_effects():
    case = Case("nested")
    Z, G = dense.random_design(case.X, {"outer": case.model.random_cov_["outer"]})
    ends = case.model.predict_interval(case.X[case.test], kind="mean", level=["outer"])
    assert_allclose(centres_and_errors(ends), case.given(case.train, Z @ G @ Z.T), 1e-7)


def test_conditioning_gives_the_distribution_given_all_rows(case):
    X, y, model = case.X, case.y, case.model
    before = model.predict(X)
    informed = model.condition_on(X[case.later], y[case.later])
    mean, sd = case.given(~case.test, case.cov)
    found = informed.predict(X[case.test], return_std=True)
    assert_allclose(found[0], mean, atol=1e-8)
    assert_allclose(found[1], sd, 1e-7)
    mean, sd = case.given(~case.test, case.of_effects)
    found = centres_and_errors(informed.predict_interval(X[case.test], kind="mean"))
    assert_allclose(found[0], mean, atol=1e-8)
    assert_allclose(found[1], sd, 1e-7)
    assert_allclose(model.predict(X), before, rtol=0)
    assert_allclose(informed.coef_, model.coef_, rtol=0)


@pytest.mark.parametrize("name", [name for name, each in CASES.items() if "time" in each[2]])
def test_rows_that_fill_gaps_give_exact_means_and_approximate_only_the_error_in_beta(name):
    case = Case(name, in_order=False)
    informed = case.model.condition_on(case.X[case.later], case.y[case.later])
    found, (mean, sd) = (
        informed.predict(case.X[case.test], return_std=True),
        case.given(~case.test, case.cov),
    )
    assert_allclose(found[0], mean, atol=1e-8)
    assert_allclose(found[1], sd, 0.05)


def test_conditioning_in_two_steps_is_conditioning_once(case):
    X, y, first = case.X, case.y, case.later & (case.X.index % 2 == 0)
    once = case.model.condition_on(X[case.later], y[case.later])
    half = pickle.loads(pickle.dumps(case.model.condition_on(X[first], y[first])))
    twice = half.condition_on(X[case.later & ~first], y[case.later & ~first])
    assert_allclose(twice.predict(X[case.test]), once.predict(X[case.test]))
    assert f"and {case.later.sum()} later ones that changed no parameter" in twice.summary()


def test_the_density_of_rows_factors_through_conditioning(case):
    X, y, score = case.X, case.y, get_scorer("log_likelihood")
    informed = case.model.condition_on(X[case.later], y[case.later])
    parts = [(case.model, case.later), (informed, case.test), (case.model, ~case.train)]
    later, test, both = (score(model, X[rows], y[rows]) * rows.sum() for model, rows in parts)
    assert later + test == pytest.approx(both)


def test_new_groups_get_the_effects_that_their_rows_predict(Model, table):
    X, y = panel(seed=5)
    X, y[3] = X.assign(g=X["g"] + 100), 60
    model = Model("g").fit(*table)
    effects = model.condition_on(X, y).random_effects_
    expected = pd.concat([model.random_effects_, model.predict_random_effects(X, y)])
    pd.testing.assert_frame_equal(effects, expected)


@pytest.mark.parametrize("weight_type", ["frequency", "precision"])
def test_a_weight_of_two_is_the_row_twice(table, weight_type):
    X, y = table
    model = MixedLassoRegressor("g", weight_type=weight_type).fit(X[10:], y[10:])
    twice = model.condition_on(X[:5], y[:5]).condition_on(X[:5], y[:5])
    weighted = model.condition_on(X[:10], y[:10], [2] * 5 + [0] * 5)
    assert_allclose(weighted.predict(X, return_std=True), twice.predict(X, return_std=True))


def test_a_robust_model_withstands_a_wild_later_row_and_keeps_its_outlying_group():
    X, y = trial()
    y[X["g"] == 1] += 40
    model = RobustMixedLassoRegressor("g", c_group=3).fit(X[1:], y[1:])
    later = pd.concat([X[:1], X[X["g"] == 1].assign(g=99)])
    informed = model.condition_on(later, [1e4, *y[X["g"] == 1]])
    assert_allclose(informed.predict(X), model.predict(X), atol=0.3)
    assert_allclose(informed.predict(later[1:]), y[X["g"] == 1], atol=1.5)
    pd.testing.assert_series_equal(informed.group_weights_, model.group_weights_)
    with pytest.warns(DataWarning, match="came from condition_on"):
        sklmm.diagnose(informed, X[1:], y[1:])


def test_one_series_with_no_groups_is_forecast_from_its_later_rows():
    X, y = series(n_groups=1, length=80, rho=0.9, kept=1)
    X, early = X[["a", "b", "t"]], X["t"] < 70
    model = MixedLassoRegressor(fixed=["a", "b"], random=None, lam=0, time="t", correlation="ar1")
    informed = model.fit(X[early], y[early]).condition_on(X[~early], y[~early])
    last = X[X["t"] == 79]
    plain = model.predict(last, serial=False)
    assert_allclose(
        informed.predict(last.assign(t=80)), plain + model.rho_ * (y[last.index] - plain)
    )


def test_rows_that_cannot_join_are_refused(table):
    case = Case("nested series")
    X, y = case.X[case.train][:2], case.y[case.train][:2]
    with pytest.raises(InputError, match="2 row.s. repeat a value of 't'"):
        case.model.condition_on(X, y)
    with pytest.raises(InputError, match="put a group of 'inner' into two"):
        case.model.condition_on(X.assign(t=50, outer=77), y)
    X, y = table
    model = MixedLassoRegressor().fit(X.drop(columns="g"), y, groups=X["g"])
    with pytest.raises(InputError, match="Pass groups="):
        model.condition_on(X.drop(columns="g"), y)
