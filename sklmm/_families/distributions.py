"""The families, one class for each. No other package asks which one it has.

Every method takes the rows' responses y, their numbers of trials, which only the binomial reads,
and their linear predictors eta, with any offset. The arrays broadcast.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from .._kernels import compiled
from .._storage import record
from .._typing import Array
from .links import BINARY_LINKS, LARGEST_LOG

_NODES = np.linspace(-6, 6, 49)  # the trapezoid rule on these is exact to 1e-7, up to an sd of 5
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
NORMAL_RULE = tuple(zip(_NODES.tolist(), _NODE_WEIGHTS.tolist(), strict=True))


class Terms(NamedTuple):
    """Each row's log-likelihood without its constant, and what Laplace's method needs of it."""

    loglik: Array
    score: Array  # the derivative in eta
    weight: Array  # minus the second derivative: the observed curvature
    weight_slope: Array  # the weight's derivative in eta


def _exp(eta: Array) -> Array:
    return np.exp(np.clip(eta, -LARGEST_LOG, LARGEST_LOG))


def _counts_fault(y: Array) -> tuple[Array, str]:
    if (y < 0).any():
        return y < 0, "negative, and a count cannot be. Correct or drop those rows."
    return y != np.rint(y), (
        "no whole number. For a rate, give the count and put the logarithm of the exposure in an "
        "offset. For a share, give the successes and the trials. For a positive amount, use "
        "family='gamma'."
    )


@dataclass(frozen=True)
class Family(ABC):
    """A family with a log link, unless a subclass has another."""

    name: ClassVar[str]
    ratio_name: ClassVar[str | None] = "rate_ratio"  # of the exponential of a coefficient
    has_trials: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True
    loss_name: ClassVar[str] = "poisson_deviance"

    @property
    def link_name(self) -> str:
        return "log"

    @property
    def estimated_shape(self) -> float | None:
        """The k of a family that has one."""
        return None

    @abstractmethod
    def terms(self, y: Array, trials: Array, eta: Array) -> Terms:
        """Return the log-likelihood's terms that depend on eta, and their derivatives."""

    @abstractmethod
    def constants(self, y: Array, trials: Array) -> Array:
        """Return the rest of each row's log-likelihood."""

    @abstractmethod
    def cdf(self, y: Array, trials: Array, eta: Array) -> Array:
        """Return the chance of a response of at most y, which must not be negative."""

    @abstractmethod
    def draw(self, rng: np.random.RandomState, trials: Array, eta: Array) -> Array:
        """Draw a response for each eta."""

    @abstractmethod
    def variance(self, trials: Array, eta: Array) -> Array:
        """Return the response's variance."""

    def mean(self, eta: Array) -> Array:
        """Return the mean of one trial."""
        return _exp(eta)

    def averaged_mean(self, eta: Array, variance: Array) -> Array:
        """Average the mean over a normal distribution of eta."""
        return _exp(eta + variance / 2)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def mean_slope(self, eta: Array) -> Array:
        """Return the derivative of :meth:`mean`."""
        return _exp(eta)

    def losses(self, y: Array, trials: Array, expected: Array) -> Array:
        """Score any model's expected responses. The loss is infinite where they rule y out."""
        return 2 * special.kl_div(y, expected)

    def contains(self, other: "Family") -> bool:
        """Tell whether another family is this one, or a special case of it."""
        return (self.name, self.link_name) == (other.name, other.link_name)

    def rough_predictors(self, y: Array, trials: Array) -> Array:
        """Return a finite eta that nearly fits each row."""
        return np.log(y + 0.5)

    def fault(self, y: Array, trials: Array) -> tuple[Array, str]:
        """Mark the responses that the family cannot have, and say what they are, with the cure."""
        return _counts_fault(y)

    def extremes(self, y: Array, trials: Array) -> Array:
        """Return -1 or 1 where the likelihood rises as eta runs that way for ever, and else 0."""
        return -1.0 * (y == 0)


@dataclass(frozen=True)
class ShapedFamily(Family):
    """A family whose variance has the term ``mean^2 / shape``."""

    shape: float = 1.0

    largest_shape: ClassVar[float]

    @property
    def estimated_shape(self) -> float:
        return self.shape

    def with_log_shape(self, log_shape: float) -> Self:
        return replace(
            self, shape=min(float(_exp(np.array(max(log_shape, -20)))), self.largest_shape)
        )

    @abstractmethod
    def shape_derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Return the derivatives in log shape of the log-likelihood, the score and the weight."""


@record("binomial")
@dataclass(frozen=True)
class Binomial(Family):
    """y successes in so many trials. A binary response has one trial."""

    binary_link: str = "logit"

    name = "binomial"
    has_trials = True
    loss_name = "log_loss"

    @property
    def ratio_name(self) -> str | None:  # type: ignore[override]
        return "odds_ratio" if self.binary_link == "logit" else None

    @property
    def link_name(self) -> str:
        return self.binary_link

    def terms(self, y: Array, trials: Array, eta: Array) -> Terms:
        link = BINARY_LINKS[self.binary_link]
        if self.binary_link == "logit":  # the two logarithms differ by eta, which halves the work
            are_vectors = np.shape(y) == np.shape(trials) == np.shape(eta) == (np.size(eta),)
            if are_vectors and (kernels := compiled()):
                return Terms(*kernels.logistic_terms(y, trials, eta))
            value, first, second, third = link.log_success(eta)
            failures = trials - y
            return Terms(
                trials * value - failures * eta,
                trials * first - failures,
                -trials * second,
                -trials * third,
            )
        pairs = zip(link.log_success(eta), link.log_failure(eta), strict=True)
        value, first, second, third = (y * one + (trials - y) * other for one, other in pairs)
        return Terms(value, first, -second, -third)

    def constants(self, y: Array, trials: Array) -> Array:
        if trials.max() <= 1:
            return np.zeros(len(y))
        return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)

    def cdf(self, y: Array, trials: Array, eta: Array) -> Array:
        return special.bdtr(np.minimum(y, trials), np.asarray(trials, dtype=int), self.mean(eta))

    def draw(self, rng: np.random.RandomState, trials: Array, eta: Array) -> Array:
        return np.asarray(rng.binomial(np.asarray(trials, dtype=int), self.mean(eta)), dtype=float)

    def variance(self, trials: Array, eta: Array) -> Array:
        return trials * self.mean(eta) * self.chance_of_failure(eta)

    def mean(self, eta: Array) -> Array:
        return np.exp(BINARY_LINKS[self.binary_link].log_success(eta)[0])

    def mean_slope(self, eta: Array) -> Array:
        return self.mean(eta) * BINARY_LINKS[self.binary_link].log_success(eta)[1]

    def losses(self, y: Array, trials: Array, expected: Array) -> Array:
        least = np.finfo(float).eps  # as in scikit-learn's log_loss
        chance = (expected / np.maximum(trials, 1)).clip(least, 1 - least)
        return -y * np.log(chance) - (trials - y) * np.log1p(-chance)

    def chance_of_failure(self, eta: Array) -> Array:
        """Return one less the mean, with all its digits."""
        return np.exp(BINARY_LINKS[self.binary_link].log_failure(eta)[0])

    def averaged_mean(self, eta: Array, variance: Array) -> Array:
        return averaged(self.mean, eta, variance)

    def link(self, mean: Array) -> Array:
        return BINARY_LINKS[self.binary_link].of_chance(mean)

    def rough_predictors(self, y: Array, trials: Array) -> Array:
        return self.link((y + 0.5) / (trials + 1))

    def fault(self, y: Array, trials: Array) -> tuple[Array, str]:
        if (is_wrong := _counts_fault(y)[0]).any():
            return is_wrong, (
                "negative or no whole number. Give the successes, not their share: as "
                "cbind(successes, failures) in a formula, or with trials=."
            )
        return y > trials, "above the number of trials. Give each row's trials with its successes."

    def extremes(self, y: Array, trials: Array) -> Array:
        return 1.0 * (y == trials) - (y == 0)


def averaged(function: Callable[[Array], Array], eta: Array, variance: Array) -> Array:
    """Average a function of eta over normal distributions with these means and variances."""
    result, at = function(eta), np.flatnonzero(variance)
    if len(at):
        centre, sd = eta[at], np.sqrt(variance[at])
        result[at] = sum(weight * function(centre + node * sd) for node, weight in NORMAL_RULE)
    return result


@record("poisson")
@dataclass(frozen=True)
class Poisson(Family):
    """A count whose variance is its mean."""

    name = "poisson"

    def terms(self, y: Array, trials: Array, eta: Array) -> Terms:
        mean = _exp(eta)
        return Terms(y * eta - mean, y - mean, mean, mean)

    def constants(self, y: Array, trials: Array) -> Array:
        return -special.gammaln(y + 1)

    def cdf(self, y: Array, trials: Array, eta: Array) -> Array:
        return special.pdtr(y, _exp(eta))

    def draw(self, rng: np.random.RandomState, trials: Array, eta: Array) -> Array:
        return np.asarray(rng.poisson(np.minimum(_exp(eta), 1e18)), dtype=float)

    def variance(self, trials: Array, eta: Array) -> Array:
        return _exp(eta)


@record("negative binomial")
@dataclass(frozen=True)
class NegativeBinomial(ShapedFamily):
    """A count whose variance is ``mean + mean^2 / shape``."""

    name = "negative_binomial"
    largest_shape = 1e7

    def contains(self, other: Family) -> bool:
        return isinstance(other, Poisson | NegativeBinomial)

    def terms(self, y: Array, trials: Array, eta: Array) -> Terms:
        k, mean = self.shape, _exp(eta)
        share = mean / (k + mean)
        weight = (y + k) * share * (k / (k + mean))
        loglik = y * eta - (y + k) * np.log1p(mean / k)
        return Terms(loglik, y - (y + k) * share, weight, weight * (1 - 2 * share))

    def constants(self, y: Array, trials: Array) -> Array:
        return -special.betaln(y + 1, self.shape) - np.log(y + self.shape) - y * np.log(self.shape)

    def shape_derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        k, mean = self.shape, _exp(eta)
        share, rest = mean / (k + mean), k / (k + mean)
        of_gammas = special.digamma(y + k) - special.digamma(k)
        return (
            k * (of_gammas - np.log1p(mean / k)) + rest * (mean - y),
            share * rest * (y - mean),
            share * rest * (2 * k * share + y * (share - rest)),
        )

    def cdf(self, y: Array, trials: Array, eta: Array) -> Array:
        return special.betainc(self.shape, y + 1, self.shape / (self.shape + _exp(eta)))

    def draw(self, rng: np.random.RandomState, trials: Array, eta: Array) -> Array:
        rates = rng.gamma(self.shape, _exp(eta) / self.shape)
        return np.asarray(rng.poisson(np.minimum(rates, 1e18)), dtype=float)

    def variance(self, trials: Array, eta: Array) -> Array:
        return _exp(eta) * (1 + _exp(eta) / self.shape)


@record("gamma")
@dataclass(frozen=True)
class Gamma(ShapedFamily):
    """A positive amount whose variance is ``mean^2 / shape``."""

    name = "gamma"
    ratio_name = "mean_ratio"
    is_discrete = False
    loss_name = "gamma_deviance"
    largest_shape = 1e10

    def losses(self, y: Array, trials: Array, expected: Array) -> Array:
        ratio = y / np.maximum(expected, np.finfo(float).eps * y)
        return np.where(expected > 0, 2 * (ratio - 1 - np.log(ratio)), np.inf)

    def terms(self, y: Array, trials: Array, eta: Array) -> Terms:
        k, excess = self.shape, np.expm1(np.minimum(np.log(y) - eta, LARGEST_LOG))
        weight = k * (1 + excess)
        return Terms(k * (np.log(y) - eta - excess), k * excess, weight, -weight)

    def constants(self, y: Array, trials: Array) -> Array:
        k = self.shape
        return k * (np.log(k) - 1) - special.gammaln(k) - np.log(y)

    def shape_derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        k, terms = self.shape, self.terms(y, y, eta)
        return terms.loglik + k * (np.log(k) - special.digamma(k)), terms.score, terms.weight

    def cdf(self, y: Array, trials: Array, eta: Array) -> Array:
        return special.gammainc(self.shape, self.shape * y / _exp(eta))

    def draw(self, rng: np.random.RandomState, trials: Array, eta: Array) -> Array:
        return np.asarray(rng.gamma(self.shape, _exp(eta) / self.shape))

    def variance(self, trials: Array, eta: Array) -> Array:
        return _exp(eta) ** 2 / self.shape

    def rough_predictors(self, y: Array, trials: Array) -> Array:
        return np.log(y)

    def fault(self, y: Array, trials: Array) -> tuple[Array, str]:
        return y <= 0, (
            "0 or less, and family='gamma' is for positive amounts. Model the zeros apart, as a "
            "binary response, or for counts use family='negative_binomial'."
        )


FAMILIES = {kind.name: kind for kind in (Poisson(), NegativeBinomial(), Gamma(), Binomial())}
