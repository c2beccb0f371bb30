"""Finding where along a line a model is selected, and tests that are truncated to that set."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, log_ndtr, logsumexp

from .._typing import Array

# All lengths here are in standard errors.
_ABOUT_ESTIMATE = (-1.5, 1.5, -3.0, 3.0, -6.0, 6.0)
_ABOUT_ZERO = (0.0, -2.0, 2.0, -3.5, 3.5, -6.0, 6.0)  # a criterion's thresholds lie among these
_CLOSE = 0.8  # a point this near to an earlier one is not tried
_FAR = 12.0  # from zero: what lies near zero then has no bearing on the interval
_FINEST, _SHARE_OF_DISTANCE, _COARSEST = 1e-3, 0.1, 0.75  # how well an edge is located
_CLEAR = 5.5  # beyond this a p-value is tiny wherever the edges lie
_COARSEST_FOR_P_VALUE = 0.1
_UNBOUNDED = 1e4


def selected_set(
    is_selected: Callable[[float], bool], observed: float, *, is_signed: bool
) -> Array:
    """Return the pieces of a line on which a model is selected, as rows of their two ends.

    ``observed`` is not negative, and is among them. Edges are found on a grid and then bisected,
    the more finely the nearer they are to it. Far from zero, what is not tried on the way there
    counts as not selected, which errs towards a larger p-value.
    """
    found = {observed: True}
    about_zero = _ABOUT_ZERO if observed < _FAR else ()
    for place in [*(observed + each for each in _ABOUT_ESTIMATE), *about_zero]:
        if (is_signed or place >= 0) and min(abs(place - each) for each in found) > _CLOSE:
            found[place] = is_selected(place)
    places = sorted(found)
    edges = [-np.inf if about_zero else places[0]] * found[places[0]]
    for low, high in itertools.pairwise(places):
        if (selects_low := found[low]) == found[high]:
            continue
        while high - low > _tolerance(low, high, observed):
            middle = (low + high) / 2
            low, high = (middle, high) if is_selected(middle) == selects_low else (low, middle)
        edges.append((low + high) / 2)
    return np.reshape(edges + [np.inf] * found[places[-1]], (-1, 2))


def _tolerance(low: float, high: float, observed: float) -> float:
    """Return how narrowly an edge that lies between two points must be located."""
    # The mirror image of the estimate matters too, because a weak effect may have either sign.
    distance = min(abs(low - observed), abs(high - observed), 2 + (abs(low) - observed) ** 2)
    coarsest = _COARSEST if observed > _CLEAR else _COARSEST_FOR_P_VALUE
    return min(max(_SHARE_OF_DISTANCE * distance * max(distance / 2, 1), _FINEST), coarsest)


def _log_normal_mass(pieces: Array) -> float:
    """Return the logarithm of the standard normal's mass on some pieces, even far in its tails."""
    low, high = pieces[pieces[:, 0] < pieces[:, 1]].T
    near, far = np.where(low > 0, [-low, -high], [high, low])
    return float(
        logsumexp(
            log_ndtr(near) + np.log1p(-np.exp(np.minimum(log_ndtr(far) - log_ndtr(near), -1e-16)))
        )
    )


def _log_odds_above(pieces: Array, observed: float, mean: float) -> float:
    """Return the log odds that a normal of this mean, truncated to the pieces, exceeds a value."""
    above, below = np.maximum(pieces, observed), np.minimum(pieces, observed)
    return _log_normal_mass(above - mean) - _log_normal_mass(below - mean)


def normal_p_value(pieces: Array, observed: float) -> float:
    """Return the two-sided p-value of a mean of 0."""
    return float(2 * np.exp(-np.logaddexp(0, abs(_log_odds_above(pieces, observed, 0.0)))))


def normal_interval(pieces: Array, observed: float, alpha: float) -> list[float]:
    """Return the means that the truncated test does not reject. An end may be infinite."""
    ends = []
    for log_odds in np.log(alpha / (2 - alpha)) * np.array([1, -1]):

        def gap(mean: float, log_odds: float = log_odds) -> float:
            return _log_odds_above(pieces, observed, mean) - log_odds

        low, high = observed - _UNBOUNDED, observed + _UNBOUNDED
        ends.append(
            -np.inf if gap(low) > 0 else np.inf if gap(high) < 0 else brentq(gap, low, high)
        )
    return ends


def chi_p_value(pieces: Array, observed: float, df: int) -> float:
    """Return the chance that a chi of this df, truncated to the pieces, exceeds a value."""
    above, whole = (
        -np.diff(chdtrc(df, np.maximum(pieces, each) ** 2)).sum() for each in (observed, 0.0)
    )
    return float(above / whole) if whole else 0.0
