"""Fits beside glmmTMB's and lme4's, brute-force integration, and differences."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp

import sklmm
from sklmm._refitting.generalized import read_generalized_training

from .data import FAMILIES, log_density, table

R = json.loads((Path(__file__).parents[1] / "reference" / "families.json").read_text())
HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
ARM = "C(treatment)"
COUNTS = {
    "poisson": f"seizures ~ {ARM} + log(baseline) + period + (period | subject)",
    "crossed": f"seizures ~ {ARM} + offset(log(baseline)) + (1 | subject) + (1 | period)",
    "negative_binomial": f"seizures ~ {ARM} + log(baseline) + (1 | subject)",
    "gamma": f"I(seizures + 1) ~ {ARM} + log(baseline) + (1 | subject)",
}
pytestmark = pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")


def herds(**params):
    return sklmm.glmer(HERDS, sklmm.datasets.load_cbpp().frame, "binomial", **params)


def assert_is_the_fit(model, theirs):
    fixed = model.summary().fixed_effects
    assert model.loglik_ == pytest.approx(theirs["loglik"], abs=1e-4)
    assert_allclose((fixed["estimate"] - theirs["coef"]) / theirs["se"], 0, atol=3e-3)
    assert_allclose(fixed["std_error"], theirs["se"], rtol=3e-3)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_binomial_fits_are_glmmtmbs(link):
    assert_is_the_fit(herds(link=link), R[link])


@pytest.mark.parametrize("name", COUNTS)
def test_fits_with_a_log_link_are_glmmtmbs(name):
    family = name.replace("crossed", "poisson")
    model = sklmm.glmer(COUNTS[name], sklmm.datasets.load_epilepsy().frame, family)
    assert_is_the_fit(model, R[name])
    shape = {"gamma": R[name]["sigma"] ** -2, "negative_binomial": R[name]["sigma"]}.get(name)
    assert model.shape_ == (shape and pytest.approx(shape, rel=1e-3))


def test_quadrature_and_profiles_are_lme4s():
    model = herds(quadrature=25)
    assert_allclose([model.intercept_, *model.coef_], R["quadrature"]["coef"], atol=5e-4)
    assert_allclose(np.sqrt(model.random_cov_), R["quadrature"]["sd"], atol=5e-4)
    ends = sklmm.confint(herds(), sklmm.datasets.load_cbpp().frame)[["lower", "upper"]]
    assert_allclose(ends.iloc[0], R["profile"], atol=1e-3)


def test_means_and_odds_ratios_are_emmeans():
    means = herds().marginal_means("period").back_transformed()
    ours = means.table[["estimate", "std_error", "lower", "upper"]]
    assert_allclose(ours.T, list(R["means"].values()), rtol=2e-3)
    assert means.back_transformed().table.equals(means.table)
    pairs = means.pairs().loc[[each.replace("period", "") for each in R["odds_ratios"]["contrast"]]]
    assert_allclose(pairs["estimate"], R["odds_ratios"]["odds.ratio"], rtol=1e-3)
    assert_allclose(pairs["p_value"], R["odds_ratios"]["p.value"], rtol=1e-2)


@settings(max_examples=8)
@given(st.sampled_from(FAMILIES), st.integers(0, 1000), st.booleans())
@pytest.mark.slow
def test_quadrature_is_the_integral(family, seed, has_slope):
    data = table(family, seed, groups=8, size=12, slope_sd=0.6)
    model = sklmm.glmer(f"y ~ x + ({'x' if has_slope else 1} | g)", data, family, quadrature=13)
    nodes = np.linspace(-6, 6, 121)
    grid = np.reshape(np.meshgrid(*[nodes] * (1 + has_slope)), (1 + has_slope, -1))
    log_prior = -(grid**2).sum(axis=0) / 2
    sizes, axes = np.linalg.eigh(np.asarray(model.random_cov_))
    effects, total = axes * np.sqrt(sizes.clip(0)) @ grid, 0.0
    for _, rows in data.groupby("g"):
        x, y = rows[["x"]].to_numpy(), rows[["y"]].to_numpy()
        eta = model.intercept_ + x * model.coef_[0] + effects[0] + x * effects[-1] * has_slope
        logs = log_density(family, y, eta, shape=getattr(model, "shape_", None)).sum(axis=0)
        total += logsumexp(logs + log_prior) - logsumexp(log_prior)
    assert model.loglik_ == pytest.approx(total, abs=2e-3)


@settings(max_examples=20)
@given(
    st.sampled_from([*FAMILIES, "probit", "cloglog"]),
    st.sampled_from(["(x | g)", "(x || g)", "(1 | g/h)", "(x | g) + (1 | h)"]),
    st.integers(0, 1000),
)
@pytest.mark.slow
def test_the_gradient_is_that_of_differences(name, bars, seed):
    family, params = (name, {}) if name in FAMILIES else ("binomial", {"link": name})
    data, rng = table(family, seed, groups=8, size=15), np.random.default_rng(seed)
    weights = rng.integers(1, 3, len(data))
    model = sklmm.glmer(f"y ~ x + {bars}", data, family, sample_weight=weights, **params)
    fit = read_generalized_training("test", model, data, None, None, weights).unpenalized()
    objective, mode = fit.objective, fit.fit.mode
    place = objective.pack(mode.coef, mode.cov_factor, mode.family).clip(-3, 3)
    place += rng.normal(0, 0.2, len(place))
    steps = 1e-4 * np.eye(len(place))
    above, below = (
        np.array([objective.value(objective.mode(place + sign * step)) for step in steps])
        for sign in (1, -1)
    )
    gradient = objective.gradient(objective.mode(place), np.eye(len(place)))
    assert_allclose(gradient, (above - below) / 2e-4, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_are_repeated_rows(family):
    data = table(family)
    weights = np.arange(len(data)) % 3
    weighted = sklmm.glmer("y ~ x + (1 | g)", data, family, sample_weight=weights)
    repeated = sklmm.glmer("y ~ x + (1 | g)", data.loc[data.index.repeat(weights)], family)
    assert weighted.loglik_ == pytest.approx(repeated.loglik_, abs=1e-5)
    assert_allclose(weighted.coef_se_, repeated.coef_se_, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.slow
def test_groups_that_are_all_but_determined_keep_a_possible_likelihood(link):
    X, y = sklmm.datasets.load_dental(return_X_y=True)
    X["age_sex"] = X["age"] * X["sex"]
    X["noise"] = np.sin(np.arange(len(y)) ** 2) + 9 * (X.index == 7)
    model = sklmm.MixedLassoClassifier("subject", link=link).fit(X, y > 24)
    assert model.loglik_ < 0
    assert model.coef_[X.columns.get_loc("age")] > 0


@pytest.mark.parametrize("seed", [17, 41])
def test_amounts_over_many_powers_of_ten_are_fitted(seed):
    rng = np.random.default_rng(seed)
    data = table("gamma", seed, groups=8, size=6, extra=lambda data: rng.normal(0, 5, 8)[data["g"]])
    data["y"] *= np.exp(3 * data["x"])
    model = sklmm.GeneralizedMixedLassoRegressor("g", family="gamma")
    model.fit(data[["x", "idle", "g"]], data["y"])
    assert model.coef_[0] == pytest.approx(3.7, abs=0.4)


def test_cluster_robust_errors_without_random_effects_are_the_sandwich():
    data = table("poisson")
    model = sklmm.glmer("y ~ x", data, "poisson", group="g", inference="cluster")
    x, mean = np.column_stack([np.ones(len(data)), data["x"]]), model.predict(data)
    scores = np.add.reduceat(x * (data["y"].to_numpy() - mean)[:, None], np.arange(0, 300, 10))
    influence = np.linalg.solve(x.T * mean @ x, scores.T)
    assert_allclose(model.fixed_cov_, influence @ influence.T * 30 / 29, rtol=2e-3)


def test_standard_errors_hold_where_a_small_difference_barely_moves_the_mode():
    rng, g = np.random.default_rng(0), np.arange(500) // 10
    data = pd.DataFrame({"g": g, "arm": g % 2, "x": rng.normal(size=500)})
    data["y"] = rng.random(500) < expit(0.5 * data["arm"] + rng.normal(size=50)[g])
    copies = pd.concat([data.assign(g=g + 50 * k) for k in range(400)])
    one, many = (sklmm.glmer("y ~ x + arm + (1 | g)", each, "binomial") for each in (data, copies))
    assert_allclose(20 * many.coef_se_, one.coef_se_, rtol=3e-4)


@pytest.mark.parametrize(
    ("family", "shift", "bars", "seed", "groups", "loglik"),
    [
        ("poisson", 6, "(1 | g) + (1 | h)", 0, 80, -789.166893),
        ("poisson", 9, "(1 | g)", 1, 12, -161.541590),
        ("poisson", 9, "(1 | g) + (1 | h)", 2, 12, -179.166653),
        ("poisson", 6, "(x | g) + (1 | h)", 2, 12, -164.214390),
        ("gamma", 9, "(1 | g) + (1 | h)", 1, 12, -151.351325),
    ],
)
def test_a_group_with_a_huge_mean_does_not_throw_the_fit(family, shift, bars, seed, groups, loglik):
    """The log-likelihoods are those of glmmTMB 1.1.5."""
    data = table(family, seed, groups, size=6, extra=lambda data: shift * (data["g"] == 3))
    assert sklmm.glmer(f"y ~ x + {bars}", data, family).loglik_ == pytest.approx(loglik, abs=1e-4)


def test_a_step_to_the_mode_that_overflows_ends_in_an_infinite_deviance():
    data = table("poisson", groups=8)
    model = sklmm.glmer("y ~ x + (1 | g)", data, "poisson")
    mode = read_generalized_training("test", model, data, None, None, None).mode
    with np.errstate(all="ignore"):
        lost = mode.find(mode.data, mode.family, mode.coef, mode.cov_factor, np.nan * mode.effects)
    assert lost.conditional_deviance == np.inf
