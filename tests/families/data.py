"""Simulated tables of each family, and a dense transcription of their likelihoods."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

FAMILIES = ["binomial", "poisson", "negative_binomial", "gamma"]
MEANS = {"logit": expit, "probit": stats.norm.cdf, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}


def distribution(family, eta, shape=3.0, link="logit", trials=1):
    if family == "binomial":
        return stats.binom(trials, MEANS[link](eta))
    if family == "poisson":
        return stats.poisson(np.exp(eta))
    if family == "gamma":
        return stats.gamma(shape, scale=np.exp(eta) / shape)
    return stats.nbinom(shape, shape / (shape + np.exp(eta)))


def log_density(family, y, eta, **options):
    each = distribution(family, eta, **options)
    return each.logpdf(y) if family == "gamma" else each.logpmf(y)


def table(family, seed=0, groups=30, size=10, slope_sd=0.0, extra=lambda data: 0.0):
    """y follows x, with a random intercept by g. The columns h and idle have no effect."""
    rng, g = np.random.default_rng(seed), np.arange(groups * size) // size
    data = pd.DataFrame(rng.normal(size=(len(g), 2)), columns=["x", "idle"])
    data = data.assign(g=g, h=rng.integers(6, size=len(g)))
    effects = rng.normal(size=(groups, 2))[g]
    eta = 0.3 + 0.7 * effects[:, 0] + (0.7 + slope_sd * effects[:, 1]) * data["x"] + extra(data)
    return data.assign(y=distribution(family, eta).rvs(random_state=rng))
