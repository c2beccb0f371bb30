"""Each family beside SciPy's distribution, and its derivatives beside differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.metrics import log_loss, mean_gamma_deviance, mean_poisson_deviance

import sklmm
from sklmm._families.distributions import Binomial, Gamma, NegativeBinomial, Poisson

from .data import table

ETA = np.array([-2.0, -0.7, 0.1, 0.6, 1.3])
COUNTS, TRIALS = np.array([0.0, 1, 3, 2, 7]), np.array([3.0, 4, 9, 2, 8])
MEANS = {
    "logit": special.expit,
    "probit": stats.norm.cdf,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "log": np.exp,
}
SHAPED = [NegativeBinomial(2.5), Gamma(2.5)]
FAMILIES = [Poisson(), *SHAPED, *map(Binomial, ("logit", "probit", "cloglog"))]
every_family = pytest.mark.parametrize("family", FAMILIES, ids=repr)


def in_scipy(family, eta):
    mean, k = MEANS[family.link_name](eta), family.estimated_shape
    if family.name == "binomial":
        return stats.binom(TRIALS, mean)
    if family.name == "poisson":
        return stats.poisson(mean)
    return (
        stats.gamma(k, scale=mean / k)
        if family.name == "gamma"
        else stats.nbinom(k, k / (k + mean))
    )


def rows_of(family):
    return COUNTS + 0.4 * (not family.is_discrete), TRIALS if family.has_trials else np.ones(5)


def slope(function, step=1e-5):
    return (np.array(function(step)) - np.array(function(-step))) / (2 * step)


@every_family
def test_the_distribution_is_scipys(family):
    (y, trials), expected = rows_of(family), in_scipy(family, ETA)
    density = expected.logpmf(y) if family.is_discrete else expected.logpdf(y)
    assert_allclose(family.terms(y, trials, ETA).loglik + family.constants(y, trials), density)
    assert_allclose(family.cdf(y, trials, ETA), expected.cdf(y))
    assert_allclose(trials * family.mean(ETA), expected.mean())
    assert_allclose(family.variance(trials, ETA), expected.var())
    assert_allclose(family.link(family.mean(ETA)), ETA)


@every_family
def test_draws_have_the_mean_and_the_variance(family):
    trials, eta = (np.tile(each, (20_000, 1)) for each in (rows_of(family)[1], ETA))
    draws, expected = family.draw(np.random.RandomState(0), trials, eta), in_scipy(family, ETA)
    assert_allclose(draws.mean(axis=0), expected.mean(), rtol=0.06)
    assert_allclose(draws.var(axis=0), expected.var(), rtol=0.08)


@every_family
def test_derivatives_in_the_linear_predictor(family):
    y, trials = rows_of(family)
    terms, changes = family.terms(y, trials, ETA), slope(lambda h: family.terms(y, trials, ETA + h))
    assert_allclose([terms.score, -terms.weight, terms.weight_slope], changes[:3], atol=1e-6)
    assert_allclose(family.mean_slope(ETA), slope(lambda h: family.mean(ETA + h)), atol=1e-8)


@pytest.mark.parametrize("family", SHAPED, ids=repr)
def test_derivatives_in_the_shape(family):
    y, trials = rows_of(family)

    def at(step):
        near = family.with_log_shape(np.log(family.shape) + step)
        terms = near.terms(y, trials, ETA)
        return terms.loglik + near.constants(y, trials), terms.score, terms.weight

    assert_allclose(family.shape_derivatives(y, ETA), slope(at), atol=1e-6)
    assert family.with_log_shape(1e4).shape == family.largest_shape


@every_family
def test_a_mean_is_averaged_over_a_normal_predictor(family):
    mean = MEANS[family.link_name]
    expected = stats.norm(0.3, 1.2).expect(
        mean, lb=-12, ub=5.5 if family.link_name == "cloglog" else 14
    )
    found = family.averaged_mean(np.array([0.3, 0.3]), np.array([1.44, 0.0]))
    assert_allclose(found, [expected, mean(0.3)], rtol=1e-4)


@every_family
def test_extremes_are_the_rows_whose_likelihood_rises_for_ever(family):
    y, trials = rows_of(family)
    low, high = (family.terms(y, trials, np.full(5, eta)).score for eta in (-6.0, 3.0))
    assert_allclose(family.extremes(y, trials), 1.0 * (high >= 0) - (low <= 0))


@every_family
def test_a_rough_predictor_nearly_fits_its_row(family):
    y, trials = rows_of(family)
    assert np.abs(trials * family.mean(family.rough_predictors(y, trials)) - y).max() < 0.501


def test_losses_are_scikit_learns():
    ones, means, is_one = np.ones(5), np.exp(ETA), (COUNTS > 1) * 1.0
    for family, y, expected, loss in [
        (Poisson(), COUNTS, means, mean_poisson_deviance),
        (Gamma(), COUNTS + 1, means, mean_gamma_deviance),
        (Binomial(), is_one, special.expit(ETA), log_loss),
    ]:
        assert family.losses(y, ones, expected).mean() == pytest.approx(loss(y, expected))
    by_trials = Binomial().losses(COUNTS, TRIALS, TRIALS * special.expit(ETA))
    constant = np.log(special.comb(TRIALS, COUNTS))
    assert_allclose(by_trials, constant - in_scipy(Binomial(), ETA).logpmf(COUNTS))
    assert Gamma().losses(ones[:1], ones[:1], -ones[:1]) == np.inf


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "gamma"])
def test_a_prediction_interval_has_the_quantiles_of_the_mixture(name):
    data = table(name)
    model, new = sklmm.glmer("y ~ x + (1 | g)", data, name), data[:4].assign(g=-1)
    family = {"poisson": Poisson()}.get(name) or replace(
        SHAPED[name == "gamma"], shape=model.shape_
    )
    nodes, weights = special.roots_hermitenorm(60)
    for x, interval in zip(new["x"], model.predict_interval(new, 0.8), strict=True):
        variance = np.array([1, x]) @ model.fixed_cov_ @ [1, x] + model.random_cov_.iloc[0, 0]
        given = in_scipy(family, model.intercept_ + x * model.coef_[0] + nodes * variance**0.5)

        def excess(y, chance, given=given):
            return given.cdf(y) @ weights / weights.sum() - chance

        ends = np.array([optimize.bisect(excess, -1, 1e3, (each,)) for each in (0.1, 0.9)])
        assert_allclose(interval, ends.round() if family.is_discrete else ends, rtol=1e-4)


@pytest.mark.parametrize(
    ("left", "params"),
    [("cbind(`ill now`, size - `ill now`)", {}), ("`ill now`", {"trials": "size"})],
)
def test_the_selected_formula_of_successes_repeats_the_fit(left, params):
    data = sklmm.datasets.load_cbpp().frame.rename(columns={"incidence": "ill now"})
    model = sklmm.glmer(f"{left} ~ period + (1 | herd)", data, "binomial", **params)
    assert sklmm.glmer(model.selected_formula_, data, "binomial").loglik_ == model.loglik_


@pytest.mark.parametrize("left", ["`ill now`", "I(`ill now` + 1)"])
def test_the_selected_formula_of_counts_repeats_the_fit(left):
    data = sklmm.datasets.load_cbpp().frame.rename(columns={"incidence": "ill now"})
    model = sklmm.glmer(f"{left} ~ period + offset(log(size)) + (1 | herd)", data, "poisson")
    assert sklmm.glmer(model.selected_formula_, data, "poisson").loglik_ == model.loglik_
