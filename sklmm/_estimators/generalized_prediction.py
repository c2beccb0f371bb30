"""Applying a fitted generalized model to rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .._families.distributions import NORMAL_RULE, Family
from .._inference.fitted import Fitted
from .._input.sample import Sample
from .._memory import require_memory
from .._solvers.laplace import LEAST_WEIGHT
from .._typing import Array
from .conditioning import conditioned
from .prediction import Forecast, estimate_means, forecast
from .simulation import drawn_effects

_MOST_STEPS = 100
_SETTLED = 1e-8  # in the linear predictor
_BISECTIONS = 30  # for a quantile of a positive amount, within a factor of 2


def family_of(fitted: Fitted) -> Family:
    assert fitted.family is not None
    return fitted.family


def _is_unknown(fitted: Fitted, predicted: Forecast) -> Array:
    """Mark, for each row and spherical effect, whether the row's level of its factor is unknown."""
    return (np.array(predicted.levels) < 0)[fitted.estimates.effects.effect_factors].T


@dataclass(frozen=True)
class Predictors:
    """Rows' linear predictors with their offsets, and the variance that unknown groups add."""

    eta: Array
    variance: Array

    @classmethod
    def of(cls, fitted: Fitted, sample: Sample) -> "Predictors":
        predicted = forecast(fitted, sample)
        unknown = predicted.loadings * _is_unknown(fitted, predicted)
        return cls(predicted.mean + sample.offset, (unknown**2).sum(axis=1))


def mean_intervals(
    fitted: Fitted, sample: Sample, coverage: float, factors: list[int], *, averages: bool
) -> Array:
    """Return Wald's interval for the linear predictor given these factors, turned into means.

    ``averages`` asks for the average over the effects of the other factors.
    """
    eta, error = estimate_means(fitted, sample, factors)
    is_other = ~np.isin(fitted.estimates.effects.effect_factors, factors) & averages
    variance = (forecast(fitted, sample).loadings[:, is_other] ** 2).sum(axis=1)
    ends = (
        eta + sample.offset + ndtri(tail) * error
        for tail in ((1 - coverage) / 2, (1 + coverage) / 2)
    )
    return np.column_stack([family_of(fitted).averaged_mean(each, variance) for each in ends])


def _quantiles(family: Family, trials: Array, eta: Array, sd: Array, chance: float) -> Array:
    """Find the least response whose distribution function, averaged over eta, reaches a chance."""

    def reaches(y: Array) -> Array:
        parts = (weight * family.cdf(y, trials, eta + node * sd) for node, weight in NORMAL_RULE)
        return np.asarray(sum(parts)) >= chance

    upper = trials * family.mean(eta)
    upper = np.ceil(upper) + 1 if family.is_discrete else upper
    while not (is_high := reaches(upper) | ~(upper < 1e300)).all():
        upper = np.where(is_high, upper, 2 * upper)
    lower = np.full(len(eta), -1.0 * family.is_discrete)
    for _ in range(2 * _BISECTIONS):
        middle = np.ceil((lower + upper) / 2) if family.is_discrete else (lower + upper) / 2
        if (upper - middle <= 2.0**-_BISECTIONS * upper).all():
            break
        is_high = reaches(middle)
        lower, upper = np.where(is_high, lower, middle), np.where(is_high, middle, upper)
    return np.abs(upper)  # a ceiling can be -0


def prediction_intervals(
    fitted: Fitted, sample: Sample, trials: Array, coverage: float, factors: list[int]
) -> Array:
    """Return the quantiles of a new response, allowing for all the uncertainty in its predictor."""
    eta, error = estimate_means(fitted, sample, factors)
    family, tail = family_of(fitted), (1 - coverage) / 2
    return np.column_stack(
        [_quantiles(family, trials, eta + sample.offset, error, each) for each in (tail, 1 - tail)]
    )


def simulate(
    fitted: Fitted,
    sample: Sample,
    trials: Array,
    count: int,
    rng: np.random.RandomState,
    *,
    keeps_known: bool,
) -> Array:
    """Return columns of responses. With ``keeps_known``, known groups keep their effects."""
    require_memory(
        6 * len(trials) * count, f"{count} draws of {len(trials)} rows", "Lower n_draws."
    )
    predicted = forecast(
        fitted, sample if keeps_known else replace(sample, groups=None, factors=[])
    )
    eta = (predicted.mean + sample.offset)[:, None] + drawn_effects(
        fitted, sample, predicted, count, rng
    )
    return family_of(fitted).draw(rng, trials[:, None], eta)


def conditioned_on_counts(fitted: Fitted, sample: Sample, y: Array, trials: Array) -> Fitted:
    """Update the predicted effects by Newton's method, each step of which is a normal update.

    A known group's earlier rows enter through the normal approximation at their own mode.
    """
    family, eta, informed = family_of(fitted), Predictors.of(fitted, sample).eta, fitted
    for _ in range(_MOST_STEPS):
        terms = family.terms(y, trials, eta)
        weight = np.maximum(terms.weight, LEAST_WEIGHT)
        response = eta - sample.offset + terms.score / weight
        working = replace(
            sample, response=response, weight=sample.weight * weight, is_precision=True
        )
        informed = conditioned(fitted, working)
        change = Predictors.of(informed, sample).eta - eta
        if np.abs(change).max() < _SETTLED:
            break
        eta = eta + change.clip(-1, 1)
    return informed
