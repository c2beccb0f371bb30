"""Looking for a better optimum, where the likelihood may have several."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._model.linalg import cholesky_of_gram, contrast, row_dots
from .._model.posterior import solve_groups
from .._model.reduced import Reduced
from .._model.stacks import inverse_root, product, times_all, transposed
from .._typing import Array
from .newton import Control, Minimum, minimize
from .objective import Objective, Point

_UNEVEN = 5  # in simulations, second optima appeared only above about twice this ratio
_DISAGREEMENT = 0.05  # per group; a second optimum must win back a cost in every group
_MOST_EFFECTS = 20  # with more, further fits cost too much
_MOST_ALONE = 5  # up to this many effects, each gets a start of its own
_LARGE, _SMALL = 10.0, 0.05  # starting standard deviations, in units of sigma
_NEARLY = 0.7  # a relative change in every group's V, within which simulations had no other optimum
_CLEARLY_LOWER = 0.01  # than the loose tolerance of a trial can account for


def _disagreement(squares: Array) -> float:
    """The largest likelihood ratio for more spread in the first scores, or less in the last."""
    count = np.arange(1, len(squares) + 1)
    first, last = squares.cumsum() / count, squares[::-1].cumsum() / count
    means = np.array([np.maximum(first, 1.0), np.clip(last, 1e-300, 1.0)])
    return float((count * (means - 1 - np.log(means))).max())


def may_have_other_modes(point: Point) -> bool:
    """Whether groups that say little about a random effect disagree with those that say much.

    The first then favour a large variance and the second a small one.
    """
    marginal = point.marginal
    if not isinstance(marginal.data, Reduced):  # the further starts rest on separate groups
        return False
    information = marginal.data.own_information
    if (information <= _UNEVEN * information.min(axis=0)).all():
        return False
    expected = point.sigma**2 * np.einsum("gij,gij->gj", marginal.z, marginal.z)
    squares = marginal.scores(point.coef) ** 2 / np.maximum(expected, 1e-300)
    for sizes, own in zip(information.T, squares.T, strict=True):
        order = sizes.argsort()[np.count_nonzero(sizes <= 1e-9 * sizes.max()) :]
        is_uneven = len(order) and sizes[order].mean() > _UNEVEN * sizes[order[len(order) // 20]]
        if is_uneven and _disagreement(own[order]) > _DISAGREEMENT * len(order):
            return True
    return False


def _scatter_of_group_fits(data: Reduced, point: Point, unit: Array) -> Array:
    """The mean square of each group's own least-squares effects, over the residual variance."""
    spread, combination = data.z * 1e3 * unit, contrast(point.coef)  # a nearly flat prior
    residual = data.d @ combination
    root = inverse_root(transposed(spread) @ spread)
    effects = solve_groups(root, row_dots(transposed(spread), residual[:, None])) * 1e3 * unit
    within = combination @ data.within @ combination / max(data.n - data.ranks.sum(), 1)
    return effects.T @ effects / data.n_groups / max(within, 1e-4 * point.sigma**2)


def _starts(objective: Objective, point: Point) -> Iterator[Array]:
    data = objective.data
    assert isinstance(data, Reduced)
    unit = np.sqrt(data.n / np.maximum(data.z_gram.diagonal(), 1e-300))
    scatter = _scatter_of_group_fits(data, point, unit)
    yield (
        cholesky_of_gram(objective.covariance.project(scatter))
        if objective.covariance.has_covariances
        else np.diag(scatter.diagonal() ** 0.5)
    )
    yield np.diag(_SMALL * unit)
    for large in np.eye(data.n_random, dtype=bool) if data.n_random <= _MOST_ALONE else ():
        yield np.diag(np.where(large, _LARGE, _SMALL) * unit)


def _basin_of(minimum: Point) -> Callable[[Point], bool]:
    """Whether a higher point gives every group nearly the minimum's covariance."""
    z, own = minimum.marginal.z, minimum.cov_factor @ minimum.cov_factor.T

    def holds(point: Point) -> bool:
        if point.value < minimum.value:
            return False
        change = product(times_all(z, point.cov_factor @ point.cov_factor.T - own), transposed(z))
        return bool(np.einsum("gij,gij->g", change, change).max() < _NEARLY**2)

    return holds


def best_mode(
    objective: Objective,
    first: Minimum,
    control: Control,
    *,
    start: Array | None = None,
    is_rough: bool = False,
) -> Minimum:
    """``first``, unless another start leads to a clearly better optimum.

    ``start`` takes the place of the usual ones. If ``first`` is rough, a start that leads back to
    it may still end lower.
    """
    if not 0 < objective.data.n_random <= _MOST_EFFECTS or not may_have_other_modes(first.point):
        return first
    leads_back = (lambda point: False) if is_rough else _basin_of(first.point)
    ends = [
        minimize(objective, objective.at(factor), control.in_passing(), is_known=leads_back).point
        for factor in (_starts(objective, first.point) if start is None else [start])
    ]
    best, margin = min(ends, key=lambda end: end.value), _CLEARLY_LOWER + first.point.noise
    if best.value > first.point.value - margin:
        agree = all(end.value < first.point.value + margin or leads_back(end) for end in ends)
        return replace(first, is_unanimous=agree)
    return minimize(objective, best, control)
