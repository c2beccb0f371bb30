"""Covariances over visits, beside mmrm and nlme, and beside N x N transcriptions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.exceptions import DataWarning, InputError

from .. import dense
from ..data import VISIT_COV, no_warnings, read, reference, visits

IN_R = reference("visits")
KINDS = ["compound", "toeplitz", "unstructured"]
AS_IN_MMRM = {
    "us": {"correlation": "unstructured"},
    "cs": {"correlation": "compound"},
    "csh": {"correlation": "compound", "variance_by": "t"},
    "toep": {"correlation": "toeplitz"},
    "toeph": {"correlation": "toeplitz", "variance_by": "t"},
    "ar1": {"correlation": "ar1"},
    "ar1h": {"correlation": "ar1", "variance_by": "t"},
    "weighted": {"correlation": "unstructured", "weight_type": "precision"},
}
WAYS = {"ml": {"reml": False}, "reml": {}, "kenward_roger": {"inference": "kenward-roger"}}
LAGS = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))


def table(**design):
    X, y = visits(**design)
    return X.assign(y=y)


def fit(data, correlation="unstructured", formula="y ~ a + b", **params):
    group = {} if "| g" in formula else {"group": "g"}
    return sklmm.lmer(formula, data, time="t", correlation=correlation, **group, **params)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", AS_IN_MMRM)
def test_it_is_mmrms_fit(name, way):
    data, expected = read("visits.csv"), IN_R["mmrm"][name][way]
    weights = {"sample_weight": data["w"]} if name == "weighted" else {}
    model = fit(data, formula="y ~ a + arm * C(t)", **AS_IN_MMRM[name], **WAYS[way], **weights)
    assert -2 * model.loglik_ == pytest.approx(expected["deviance"], abs=1e-5)
    assert_allclose(model.error_cov_, expected["error_cov"], atol=2e-3)
    found = model.summary().fixed_effects[["estimate", "std_error", "df"]]
    assert_allclose(found, expected["fixed"], rtol=1e-3, atol=1e-4)
    assert_allclose(model.anova().iloc[-1, :3], expected["test"], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "correlation", "formula"),
    [("sites", "unstructured", "y ~ a + (1 | site)"), ("slope", "toeplitz", "y ~ a + (0 + a | g)")],
)
def test_beside_random_effects_it_is_nlmes_fit(name, correlation, formula):
    model = fit(read("visits.csv"), correlation, formula)
    assert -2 * model.loglik_ == pytest.approx(IN_R[name]["deviance"], abs=1e-4)
    found = model.summary().fixed_effects[["estimate", "std_error"]]
    assert_allclose(found, IN_R[name]["fixed"], rtol=1e-3)


def dense_deviance(X, y, cov, weight, slope_variance, reml):
    x, same = dense.columns(X, ["intercept", "a", "b"]), np.equal.outer(*[X["g"].to_numpy()] * 2)
    v = cov[np.ix_(X["t"], X["t"])] / np.sqrt(np.outer(weight, weight))
    v = same * (v + slope_variance * np.outer(X["a"], X["a"]))
    solved = np.linalg.solve(v, x)
    r = y.to_numpy() - x @ np.linalg.solve(x.T @ solved, solved.T @ y)
    of_beta = np.linalg.slogdet(x.T @ solved / (2 * np.pi))[1] if reml else 0.0
    return np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r) + of_beta


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.sampled_from(KINDS), *[st.booleans()] * 4)
@pytest.mark.slow
def test_it_maximizes_the_dense_likelihood(seed, kind, is_weighted, has_slope, reml, is_unequal):
    X, y = visits(seed, 50, VISIT_COV + np.eye(4), slope=1.0 * has_slope)
    weight = np.random.default_rng(seed).uniform(0.3, 3, len(y)) ** is_weighted
    params = {"variance_by": "t" if is_unequal else None, "reml": reml, "weight_type": "precision"}
    formula = "y ~ a + b" + " + (0 + a | g)" * has_slope
    model = fit(X.assign(y=y), kind, formula, sample_weight=weight, **params)
    cov, slope = model.error_cov_.to_numpy(), model.random_cov_.to_numpy().sum()
    sds = np.sqrt(cov.diagonal())

    def deviance(cov, slope=slope):
        return dense_deviance(X, y, cov, weight, slope, reml)

    assert -2 * model.loglik_ == pytest.approx(deviance(cov))
    pairs = np.minimum.outer(range(4), range(4)) + 4 * LAGS
    classes = {"compound": LAGS > 0, "toeplitz": LAGS, "unstructured": pairs * (LAGS > 0)}[kind]
    changes = [np.outer(sds, sds) * (classes == each) for each in np.unique(classes)[1:]]
    assert all(np.ptp((cov / np.outer(sds, sds))[each > 0]) < 1e-12 for each in changes)
    if is_unequal or kind == "unstructured":
        changes += [cov * np.add.outer(each, each) for each in np.eye(4)]
    else:
        changes.append(cov)
        assert_allclose(sds, sds[0])
    assert model.df_ == 3 + len(changes) - 1 + (slope > 0)
    slopes = [deviance(cov + 1e-5 * each) - deviance(cov - 1e-5 * each) for each in changes]
    slopes.append(deviance(cov, slope * (1 + 1e-5)) - deviance(cov, slope * (1 - 1e-5)))
    assert np.abs(slopes).max() / 2e-5 < 0.1


def test_complete_data_give_the_sample_covariance_and_hotellings_test():
    data = table(kept=1, n_groups=12)
    model = fit(data, formula="y ~ C(t)", inference="kenward-roger")
    wide = data.pivot(index="g", columns="t", values="y")
    assert_allclose(model.error_cov_, wide.cov(), rtol=1e-3)
    changes = wide.diff(axis=1).iloc[:, 1:]
    t2 = 12 * changes.mean() @ np.linalg.solve(changes.cov(), changes.mean())
    assert_allclose(model.anova().iloc[0, :3], [3, 9, t2 * 9 / (3 * 11)], rtol=1e-3)


def test_a_compound_correlation_may_be_negative_and_else_is_a_random_intercept():
    assert fit(table(cov=1.3 * np.eye(4) - 0.3), "compound").rho_ < -0.2
    data = table(cov=np.eye(4) + 1)
    ours, theirs = fit(data, "compound"), sklmm.lmer("y ~ a + b + (1 | g)", data)
    assert ours.loglik_ == pytest.approx(theirs.loglik_)
    assert_allclose(*(each.summary().fixed_effects for each in (ours, theirs)), rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_visits_may_be_any_labels_and_lags_count_in_visits(kind):
    data = table()
    expected = fit(data, kind)
    labels = {
        "uneven": [0, 1, 4, 12.5],
        "dates": pd.to_datetime(["2020-01-01", "2020-01-08", "2020-03-01", "2021-01-01"]),
        "ordered": pd.Categorical(
            ["one", "two", "six", "ten"], ["one", "two", "x", "six", "ten"], True
        ),
    } | ({} if kind == "toeplitz" else {"text": ["a", "b", "c", "d"]})
    for each in labels.values():
        model = fit(data.assign(t=pd.Series(each).iloc[data["t"]].array), kind)
        assert model.error_cov_.index.tolist() == list(each)
        assert_allclose(model.error_cov_, expected.error_cov_, rtol=1e-4)


def test_error_cov_is_given_for_any_time_of_up_to_a_hundred_values():
    data = table().assign(t=lambda each: 2 * each["t"])
    model = fit(data, "ar1", variance_by="t")
    sds = model.sigma2_**0.5 * model.sd_ratios_
    assert_allclose(model.error_cov_, np.outer(sds, sds) * model.rho_**LAGS)
    assert f"which is {model.rho_**0.5:.3f} per unit" in " ".join(model.summary().split())
    assert_allclose((plain := fit(data, None)).error_cov_, plain.sigma2_ * np.eye(4))
    assert fit(data.assign(t=data["t"] + data["c"]), "ar1").error_cov_ is None
    assert sklmm.lmer("y ~ a + (1 | g)", data).error_cov_ is None


@pytest.mark.parametrize(
    "formula", ["y ~ a + b", "y ~ a + b + (0 + a | g)", "y ~ a + b + (1 | site)"]
)
def test_a_prediction_is_conditional_on_the_other_visits(formula):
    X, y = visits(n_groups=120, slope=1, site=1, kept=0.95)
    new = ((X.index % 4 == 0) | (X["g"] == 3)).to_numpy()
    later = ~new & ((X.index % 4 == 1) | (X["g"] == 5)).to_numpy()
    data = X.assign(y=y)
    model = fit(data[~new & ~later], formula=formula)
    covs = dense.random_covs(model) if "site" in formula else {"g": model.random_cov_}
    Z, G = dense.random_design(X, covs)
    errors = model.error_cov_.loc[X["t"], X["t"]].to_numpy()
    cov = Z @ G @ Z.T + errors * np.equal.outer(*[X["g"].to_numpy()] * 2)
    mean = model.predict(X, level="population")
    for fitted, known in [(model, ~new & ~later), (model.condition_on(data[later]), ~new)]:
        fitted = pickle.loads(pickle.dumps(fitted))
        weights = np.linalg.solve(cov[known][:, known], cov[known][:, new]).T
        expected = mean[new] + weights @ (y - mean)[known]
        left = cov[new][:, new] - weights @ cov[known][:, new]
        predicted, sd = fitted.predict(X[new], return_std=True)
        assert_allclose(predicted, expected, atol=1e-7)
        assert_allclose(sd**2, left.diagonal(), rtol=0.2)  # the rest is the error in beta
        assert (sd**2 >= left.diagonal()).all()
        score = sklmm.metrics.get_scorer("log_likelihood")(fitted, X[new], y[new])
        assert score == pytest.approx(
            multivariate_normal(expected, left).logpdf(y[new]) / new.sum()
        )


def test_draws_have_the_fitted_covariance():
    data = table(kept=1).sort_values(["g", "t"])
    model = fit(data)
    draws = model.simulate(data[:8], 40_000, random_state=0)
    assert_allclose(np.cov(draws), np.kron(np.eye(2), model.error_cov_), atol=0.08)


def test_an_unseen_visit_is_refused_only_where_its_covariance_is_needed():
    data = table()
    model, future = fit(data), data[:3].assign(t=9)
    with pytest.raises(InputError, match="3 row.* of 't' that is none of the visits.*serial=False"):
        model.predict(future)
    assert_allclose(model.predict(future, serial=False), model.predict(future.assign(g=-1)))


@pytest.mark.parametrize(
    ("name", "cov"),
    [
        ("compound", np.eye(4) + 1),
        ("ar1", 0.7**LAGS),
        ("toeplitz", toeplitz([1, 0.1, 0.6, 0.1])),
        ("unstructured", VISIT_COV),
    ],
)
def test_the_criterion_chooses_the_structure_and_the_effects(name, cov):
    X, y = visits(n_groups=200, cov=cov)
    model = MixedLassoRegressor("g", time="t", correlation=[*KINDS, "ar1"], refit=True).fit(X, y)
    assert (model.correlation_, model.selected_fixed_) == (name, ["a", "b"])
    assert (model.sd_ratios_ is None) == (name != "unstructured")
    assert model.bic_ == pytest.approx(fit(X.assign(y=y), name, reml=False).bic_, abs=1e-3)
    assert "chosen by BIC" in model.summary()


def test_the_labels_of_visits_are_a_candidate():
    X, y = visits()
    y, X["t"] = y + 3 * (X["t"] == 2), X["t"].map("week {}".format)
    assert (
        "t" in MixedLassoRegressor("g", time="t", correlation="compound").fit(X, y).selected_fixed_
    )


def test_compare_knows_which_are_nested():
    data = table(n_groups=100)
    fits = {str(each): fit(data, each) for each in [None, "ar1", *KINDS]}
    fits["unequal"] = fit(data, "toeplitz", variance_by="t")
    fits["intercept"] = sklmm.lmer("y ~ a + b + (1 | g)", data)
    fits["line"] = sklmm.lmer("y ~ a + b + (t | g)", data)
    fits["slope"] = sklmm.lmer("y ~ a + b + (0 + c | g)", data)
    inside = {
        "compound": {"None"},
        "toeplitz": {"None", "ar1", "compound", "intercept"},
        "unequal": {"None", "ar1", "compound", "toeplitz", "intercept"},
        "unstructured": set(fits) - {"unstructured", "slope"},
    }
    for larger, expected in inside.items():
        others = set(fits) - {larger}
        against = {
            each: sklmm.compare(small=fits[each], large=fits[larger]).loc["large", "against"]
            for each in others
        }
        assert {each for each in others if against[each] == "small"} == expected, larger
    uneven = data.assign(t=data["t"] ** 2)
    assert sklmm.compare(fit(uneven, "ar1"), fit(uneven, "toeplitz"))["p_value"].isna().all()


@pytest.mark.slow
def test_random_effects_that_the_covariance_holds_are_dropped_with_a_word():
    data = table(slope=1)
    with pytest.warns(DataWarning, match="random 'intercept', 't' cannot be told from"):
        model = fit(data, formula="y ~ a + b + (t + a | g)")
    assert model.loglik_ == pytest.approx(fit(data, formula="y ~ a + b + (0 + a | g)").loglik_)
    with no_warnings():
        model = MixedLassoRegressor("g", time="t", correlation="unstructured")
        model.fit(*visits(n_groups=80, slope=1))
    assert model.selected_random_ == ["a"]
    assert "holds the random intercept" in model.summary()


@pytest.mark.slow
def test_the_robust_fit_withstands_outliers():
    X, y = visits(n_groups=300)
    y[::25] += 25
    params = {"random": None, "time": "t", "correlation": "unstructured", "refit": True}
    robust = RobustMixedLassoRegressor("g", **params).fit(X, y)
    assert robust.selected_fixed_ == ["a", "b"]
    assert_allclose(robust.error_cov_, VISIT_COV, atol=0.3, rtol=0.2)
    assert np.diag(MixedLassoRegressor("g", **params).fit(X, y).error_cov_).min() > 10


@pytest.mark.slow
def test_the_robust_fit_settles_where_a_group_has_several_outliers():
    X, y = visits(n_groups=60, cov=np.linalg.inv(0.15 * np.eye(6) + 0.85), kept=1)
    y += 40 * ((X["g"] < 3) & (X["t"] < 5))
    model = fit(X.assign(y=y), robust=True)
    assert_allclose(model.coef_, [2, -1], atol=0.2)


def test_a_list_goes_on_without_what_cannot_be_fitted():
    data = table(kept=1).query("t != 3 * (g % 2)")
    with pytest.warns(DataWarning, match="'unstructured' is left out.*No group has both"):
        assert fit(data, ["compound", "unstructured"]).loglik_ == fit(data, "compound").loglik_


def test_a_visit_that_the_model_fits_exactly_is_no_convergence():
    data = table().assign(y=lambda each: each["y"].where(each["t"] > 0, each["arm"]))
    with pytest.warns(ConvergenceWarning, match="all but 0 at 0, which distorts"):
        fit(data, formula="y ~ arm * C(t)")
    assert fit(data, ["compound", "unstructured"], "y ~ arm * C(t)").correlation_ == "compound"


def test_weeks_in_alphabetical_order_draw_a_warning():
    weeks = pd.Categorical((data := table())["t"].map(lambda t: f"week {4 * t}"), ordered=True)
    with pytest.warns(DataWarning, match="alphabetical order: 'week 0', 'week 12', 'week 4'"):
        fit(data.assign(t=weeks), "toeplitz")


def test_a_singular_covariance_is_no_convergence_and_loses_a_choice():
    data = table(kept=1).sort_values(["g", "t"])
    wide = data["y"].to_numpy().reshape(-1, 4).copy()
    wide[:, 3] = wide[:, :3].sum(axis=1)
    data["y"] = wide.ravel()
    with pytest.warns(ConvergenceWarning, match="determine.*'toeplitz' with variance_by='t'"):
        assert not fit(data, formula="y ~ C(t)").converged_
    with pytest.raises(InputError, match="singular matrix.*robust fit cannot go on"):
        fit(data, formula="y ~ C(t)", robust=True)
    assert fit(data, ["compound", "unstructured"], "y ~ C(t)").correlation_ == "compound"
    with pytest.warns(ConvergenceWarning, match="simpler correlation='ar1', or raise max_iter"):
        fit(table(), "toeplitz", max_iter=1)


@pytest.mark.parametrize(
    ("change", "params", "message"),
    [
        (
            lambda d: pd.concat([d, d[(d.g == 7) & (d.t == 2)]]),
            {},
            "group 7 have the time 2 in 't'",
        ),
        (lambda d: d[(d.t < 3) | (d.g < 2)], {}, "Fewer than 3 groups have a row where 't' is 3"),
        (lambda d: d[d.t != 3 * (d.g % 2)], {}, "No group has both of the visits 0, 3.*'toeplitz'"),
        (lambda d: d[d.t != 3 * (d.g % 2)], {"correlation": "toeplitz"}, "visits 0, 3.*'ar1'"),
        (lambda d: d.assign(t=d.t + d.c), {}, "160 different values.*at most 30 visits"),
        (lambda d: d.assign(y=d.y * d.t), {}, "same in all rows where 't' is 0.*Leave out"),
        (lambda d: d[d.g < 4], {}, "more groups than visits"),
        (lambda d: d[d.t == 0], {"correlation": "compound"}, "has one value"),
        (lambda d: d.astype({"t": str}), {"correlation": ["compound", "toeplitz"]}, "ordered Cat"),
        (lambda d: d, {"variance_by": "arm"}, "takes no other variance_by"),
        (lambda d: d, {"correlation": []}, "empty list"),
        (lambda d: d, {"correlation": ["auto"]}, "Each entry of correlation"),
        (lambda d: d, {"group": None}, "labels with group="),
        (lambda d: d, {"time": None}, "needs time="),
        (lambda d: d, {"method": "em"}, "method='em' cannot fit time="),
    ],
)
@pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
def test_what_cannot_be_fitted_is_named(change, params, message):
    params = {"group": "g", "time": "t", "correlation": "unstructured"} | params
    with pytest.raises(InputError, match=message):
        sklmm.lmer("y ~ a", change(table(kept=1)), **params)
