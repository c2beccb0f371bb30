"""Looking for a better optimum, where the likelihood may have several.

Three things give it more than one, and each has a sign that is cheap to read at the first optimum:

- Slopes that differ within and between groups. A small variance then goes with the pooled slope,
  and a large one with the slope within groups, however balanced the design is.
- Groups that say little about a random effect, and disagree with those that say much.
- So few groups that the likelihood is far from its usual bell shape.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._model.linalg import (
    cholesky_of_gram,
    independent_columns,
    regressions,
    residual_combination,
    row_dots,
)
from .._model.marginal import MarginalModel
from .._model.matrices import ModelMatrices
from .._model.posterior import solve_groups
from .._model.reduced import Reduced
from .._model.stacks import gram, inverse_root, product, times_all, transposed
from .._typing import Array
from .likelihood import Point
from .newton import Control, Minimum, minimize
from .objective import Objective
from .starts import rescale, unit_sizes
from .steps import canonical_iterate

_UNEVEN = 5  # in simulations, second optima appeared only above about twice this ratio
_DISAGREEMENT = 0.05  # per group; a second optimum must win back a cost in every group
_BY_CHANCE = 4.0  # a smaller likelihood ratio is not worth further starts with several factors
_CONFLICT = 0.4  # of deviance per group; between two slopes, a second optimum needs about 0.7
_ROUGH = 0.1  # the share of that which is a suspicion, where the gain is known only roughly
_FEW_GROUPS = 25  # in every factor
_FEW_FOR_SLOPES = 12  # groups in a factor with several effects, whatever the other factors have
_ENOUGH_LARGE, _LARGE_GROUP = 10, 30  # so many groups of so many rows had no other optimum
_MOST_EFFECTS = 20  # with more, further fits cost too much, unless slopes are in conflict
_MOST_ALONE = 5  # up to this many effects, each gets a start of its own
_UNSHRUNK, _LARGE, _SMALL = 300.0, 10.0, 0.05  # standard deviations, in units of sigma
_NEARLY = 0.7  # a relative change in every group's V, within which simulations had no other optimum
_CLEARLY_LOWER = 0.01  # than the loose tolerance of a trial can account for


def _group_counts(matrices: ModelMatrices) -> Array:
    return np.full(matrices.n_random, matrices.groups_by_effect)


def _tested_effects(matrices: ModelMatrices) -> list[int]:
    """List every effect if they are few, or else each factor's first, which is its intercept.

    The largest factor comes last, because until then its part of an evaluation is reused.
    """
    is_first = np.diff(matrices.factor_of_effect, prepend=-1) > 0
    effects = np.flatnonzero(is_first | (matrices.n_random <= _MOST_ALONE))
    return sorted(effects.tolist(), key=_group_counts(matrices).__getitem__)


def is_in_conflict(point: Point, information: Array, count: float) -> bool:
    """Tell whether, under another ``D' V^-1 D``, the best beta gains much over the point's beta.

    The gain in the deviance is set against ``count`` groups, each of which has to pay for it.
    """
    held = residual_combination(point.coef) @ information @ residual_combination(point.coef)
    least = _unexplained(information)[0]
    return bool(point.marginal.data.n * np.log(max(held, least) / least) > _CONFLICT * count)


def _unexplained(squares: Array) -> tuple[float, int]:
    """Return the squares of the last column that the others leave, and the rank of those others."""
    used = independent_columns(squares, np.arange(len(squares) - 1)).nonzero()[0]
    explained = squares[-1, used] @ regressions(squares, used, np.array([-1]))[:, 0]
    return max(squares[-1, -1] - explained, 1e-12 * squares[-1, -1], 1e-300), len(used)


def _between_groups(marginal: MarginalModel, effect: int) -> Array:
    """Return the part of ``D' V^-1 D`` that comes from the groups' differences in one effect."""
    z = marginal.z[:, :, effect]
    direction = z / np.sqrt(np.maximum(row_dots(z, z), 1e-300))[:, None]
    return gram(product(direction[:, None], marginal.d))


def starts_for_opposed_slopes(objective: Objective, point: Point) -> Iterator[Point]:
    """Yield starts for effects whose groups favour other coefficients than their rows do.

    If the fixed columns explain much of an effect's predicted values, a small variance may fit
    better. If leaving the effect unshrunk gives a beta that gains much, a large one may. One
    factor's sums show that gain at once, and those of several only roughly, so an evaluation
    decides.
    """
    matrices, information = objective.matrices, point.marginal.information
    counts = _group_counts(matrices)
    tested, suspects = _tested_effects(matrices), []
    for j in tested:
        between = _between_groups(point.marginal, j)
        held = residual_combination(point.coef) @ between @ residual_combination(point.coef)
        (least, rank) = _unexplained(between)
        if held - least - rank * point.sigma**2 > _CONFLICT / 2 * held:
            factor = point.cov_factor * (np.arange(matrices.n_random) != j)[:, None]
            yield _with_variances(objective, point, factor, [j], _SMALL)
        within = information - (1 - _UNSHRUNK**-2) * between
        if is_in_conflict(
            point, within, counts[j] * (_ROUGH if matrices.has_several_factors else 1)
        ):
            suspects.append([j])
    for effects in suspects + [tested] * (len(tested) > 1 and len(suspects) > 0):
        far = _with_variances(objective, point, point.cov_factor, effects, _UNSHRUNK)
        if is_in_conflict(point, far.marginal.information, counts[effects].sum()):
            yield rescale(objective, far)


def _with_variances(
    objective: Objective, near: Point, factor: Array, effects: list[int], size: float
) -> Point:
    """Evaluate L with a further, independent component of this size for each of these effects."""
    further = np.diag(size * unit_sizes(objective.matrices))[:, effects]
    return canonical_iterate(objective, near, np.hstack([factor, further])).point


def _disagreement(squares: Array) -> float:
    """Return the largest likelihood ratio for more spread in the first scores, or less in the last.

    For k squared scores with mean m, the ratio is ``k (m - 1 - log m)``.
    """
    count = np.arange(1, len(squares) + 1)
    first, last = squares.cumsum() / count, squares[::-1].cumsum() / count
    means = np.array([np.maximum(first, 1.0), np.clip(last, 1e-300, 1.0)])
    return float((count * (means - 1 - np.log(means))).max())


def _groups_disagree(point: Point) -> bool:
    """Tell whether groups that say little about a random effect disagree with those that say much.

    The first then favour a large variance, and the second a small one.
    """
    marginal, information = point.marginal, point.marginal.data.group_information
    if (information <= _UNEVEN * information.min(axis=0)).all():
        return False
    expected = point.sigma**2 * np.einsum("gij,gij->gj", marginal.z, marginal.z)
    squares = marginal.scores(point.coef) ** 2 / np.maximum(expected, 1e-300)
    for sizes, effect_squares in zip(information.T, squares.T, strict=True):
        order = sizes.argsort()[np.count_nonzero(sizes <= 1e-9 * sizes.max()) :]
        is_uneven = len(order) and sizes[order].mean() > _UNEVEN * sizes[order[len(order) // 20]]
        limit = max(_DISAGREEMENT * len(order), _BY_CHANCE * marginal.data.has_several_factors)
        if is_uneven and _disagreement(effect_squares[order]) > limit:
            return True
    return False


def has_few_groups(matrices: ModelMatrices) -> bool:
    """Tell whether the groups are so few that further starts are always worth their time.

    One factor whose groups are all alike is exempt: it has a single optimum for given coefficients.
    """
    if not 0 < matrices.n_random <= _MOST_ALONE:
        return False
    if (
        not matrices.has_several_factors
        and _ENOUGH_LARGE <= matrices.n_groups <= matrices.n / _LARGE_GROUP
    ):
        return False
    factors, counts = matrices.factor_of_effect, _group_counts(matrices)
    has_slopes = np.bincount(factors)[factors] > 1
    if counts.max() > _FEW_GROUPS and not (has_slopes & (counts <= _FEW_FOR_SLOPES)).any():
        return False
    differences = np.abs(matrices.group_information - matrices.group_information[0])
    return bool((differences > 1e-9 * matrices.n).any())


def _scatter_of_group_fits(data: Reduced, point: Point) -> Array:
    """Return the mean square of the groups' separate least-squares effects, over sigma^2."""
    flat_prior = 1e3 * unit_sizes(data)
    spread, combination = data.z * flat_prior, residual_combination(point.coef)
    residual = data.d @ combination
    root = inverse_root(transposed(spread) @ spread)
    effects = solve_groups(root, row_dots(transposed(spread), residual[:, None])) * flat_prior
    within = combination @ data.within @ combination / max(data.n - data.ranks.sum(), 1)
    return effects.T @ effects / data.n_groups / max(within, 1e-4 * point.sigma**2)


def _scattered_starts(objective: Objective, point: Point) -> Iterator[Array]:
    """Yield L with all variances small, with all large, and with each of a few large by itself."""
    data, unit = point.marginal.data, unit_sizes(objective.matrices)
    yield np.diag(_SMALL * unit)
    if not isinstance(data, Reduced):
        yield np.diag(_LARGE * unit)
        return
    scatter = _scatter_of_group_fits(data, point)
    if objective.covariance.has_covariances:
        yield cholesky_of_gram(objective.covariance.project(scatter))
    else:
        yield np.diag(scatter.diagonal() ** 0.5)
    for large in np.eye(data.n_random, dtype=bool) if 1 < data.n_random <= _MOST_ALONE else ():
        yield np.diag(np.where(large, _LARGE, _SMALL) * unit)


def further_starts(objective: Objective, point: Point, second: Array | None = None) -> list[Point]:
    """List the starts that the signs at this optimum call for. Mostly there are none.

    ``second``, if given, takes the place of all but those that opposed slopes call for.
    """
    matrices = objective.matrices
    if not matrices.n_random:
        return []
    starts = list(starts_for_opposed_slopes(objective, point))
    if matrices.n_random <= _MOST_EFFECTS and (has_few_groups(matrices) or _groups_disagree(point)):
        starts += map(
            objective.at, _scattered_starts(objective, point) if second is None else [second]
        )
    return starts


def _basin_of(minimum: Point) -> Callable[[Point], bool]:
    """Return a test of whether a higher point gives every group nearly this minimum's V."""
    z, cov = minimum.marginal.z, minimum.cov_factor @ minimum.cov_factor.T

    def holds(point: Point) -> bool:
        if point.value < minimum.value:
            return False
        change = product(times_all(z, point.cov_factor @ point.cov_factor.T - cov), transposed(z))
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
    """Return the first minimum, unless another start leads to a clearly better one.

    The result lists the other optima that were found. ``start`` is the ``second`` of
    :func:`further_starts`. A rough first point is descended from too, and may end lower.
    """
    if not (starts := further_starts(objective, first.point, start)):
        return first
    loose = control.with_loose_tolerance()
    reached = minimize(objective, first.point, loose).point if is_rough else first.point
    leads_back = _basin_of(reached)
    optima, margin = [reached], _CLEARLY_LOWER + first.point.rounding_error
    for point in starts:
        end = minimize(objective, point, loose, is_known=leads_back).point
        if not leads_back(end) and all(abs(end.value - each.value) > margin for each in optima):
            optima.append(end)
    best, *others = sorted(optima, key=lambda each: each.value)
    is_lower = best.value < first.point.value - margin
    minimum = minimize(objective, best, control) if is_lower else first
    return replace(minimum, other_optima=tuple(others))
