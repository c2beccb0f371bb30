"""The links between a mean and its linear predictor eta."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logit, ndtri

from .._typing import Array

LARGEST_LOG = 300.0  # of a mean; a trial step may go further, and must not overflow
_CERTAIN = 6.0  # under cloglog, a success then has a chance within 1e-175 of 1

Expansion = tuple[Array, Array, Array, Array]  # a function of eta, and its first three derivatives


def _logistic(eta: Array) -> Expansion:
    odds = np.exp(-np.abs(eta))  # of the rarer outcome
    likelier = 1 / (1 + odds)
    rarer = odds * likelier
    rest, second = np.where(eta > 0, rarer, likelier), -rarer * likelier
    return np.minimum(eta, 0) - np.log1p(odds), rest, second, second * (2 * rest - 1)


def _normal(eta: Array) -> Expansion:
    value = log_ndtr(eta)
    first = np.exp(-(eta**2) / 2 - math.log(2 * math.pi) / 2 - value)
    second = -first * (first + eta)
    return value, first, second, -second * (first + eta) - first * (second + 1)


def _any_event(eta: Array) -> Expansion:
    rate = np.exp(eta.clip(-LARGEST_LOG, _CERTAIN))
    first = rate / np.expm1(rate)
    second = first * (1 - rate - first)
    third = second * (1 - rate - first) - first * (rate + second)
    return np.log(-np.expm1(-rate)), first, second, third


def _no_event(eta: Array) -> Expansion:
    return (-np.exp(np.minimum(eta, LARGEST_LOG)),) * 4


def _mirrored(expand: Callable[[Array], Expansion], eta: Array) -> Expansion:
    value, first, second, third = expand(-eta)
    return value, -first, second, -third


class BinaryLink(NamedTuple):
    """The logarithms of the chances of a success and of a failure, and the link itself."""

    log_success: Callable[[Array], Expansion]
    log_failure: Callable[[Array], Expansion]
    of_chance: Callable[[Array], Array]


BINARY_LINKS = {
    "logit": BinaryLink(_logistic, lambda eta: _mirrored(_logistic, eta), logit),
    "probit": BinaryLink(_normal, lambda eta: _mirrored(_normal, eta), ndtri),
    "cloglog": BinaryLink(_any_event, _no_event, lambda chance: np.log(-np.log1p(-chance))),
}
