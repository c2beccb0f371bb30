"""Moving from one point to a lower one: along a Newton step, or out of a stationary point."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._model.derivatives import FreeEntries
from .._model.linalg import cholesky_solve, invert_gram, row_dots
from .._typing import Array
from .geometry import MANY_EFFECTS, geometry_of
from .likelihood import Point
from .objective import Gradient, Objective

_SUFFICIENT_DECREASE = 1e-4  # Armijo's customary constant
_MOST_BACKTRACKS, _BACKTRACK = 30, 2.5  # together they reach 1e-12 of the step
_NEAR_ZERO = 8  # backtrack straight to a row's zero, if that shortens the step by less than this
_PAST_ZERO = 1e-9  # so that rounding does not stop a variance just short of it
_TRUST_RADIUS = 2  # the longest step, in one group's standard errors for each component
_ESCAPE_LENGTHS = 0.4 ** np.arange(10)
_ESCAPE_MARGIN, _LEAST_ESCAPE = 10, 1e-4  # tolerances, and standard errors, that make one worth it


class Iterate(NamedTuple):
    """A point whose L is in standard form, with the entries that may move."""

    point: Point
    free: FreeEntries


class NewtonStep(NamedTuple):
    """The step ``-H^-1 g`` in the free entries of L."""

    values: Array  # for the free entries
    root: Array  # the factor of the Hessian behind it
    decrement: float  # g' H^-1 g, which is twice the fall that the step promises
    is_fresh: bool  # whether that Hessian is this point's own


def canonical_iterate(objective: Objective, near: Point, factor: Array) -> Iterate:
    """Put L into standard form and evaluate it, with profiling started from a nearby point."""
    factor, free = geometry_of(objective.covariance).canonical(objective, factor)
    return Iterate(objective.at(factor, near.coef, near.sigma), free)


def _as_matrix(at: Iterate, values: Array) -> Array:
    """Lay values for the free entries out in the shape of L."""
    matrix = np.zeros(at.point.cov_factor.shape)
    matrix[at.free.rows, at.free.columns] = values
    return matrix


def _lengths_to_zero(objective: Objective, point: Point, move: Array) -> Array:
    """Return the share of the step at which each row of L reaches zero, if it must stop there."""
    geometry = geometry_of(objective.covariance)
    if (stops := geometry.stops_at_zero(objective.penalty)) is False:
        return np.array([np.inf] * len(move))
    inward = -geometry.power * objective.penalty.random_norm.inner(move, point.cov_factor) * stops
    return np.where(inward > 1e-200, point.row_norms**2 / np.maximum(inward, 1e-200), np.inf)


def _step_with_zeros(objective: Objective, at: Iterate, step: NewtonStep, zeroed: Array) -> Iterate:
    """Take the Newton step under the constraint that these rows of L end at zero."""
    geometry, factor, free = geometry_of(objective.covariance), at.point.cov_factor, at.free
    held = zeroed[free.rows].nonzero()[0]
    columns = cholesky_solve(step.root, np.eye(len(step.values))[:, held])
    gap = -factor[free.rows, free.columns][held] / geometry.power - step.values[held]
    constrained = step.values + columns @ (invert_gram(columns[held]) @ gap)
    factor = geometry.moved(factor, _as_matrix(at, constrained))
    factor[zeroed] = 0.0
    return canonical_iterate(objective, at.point, factor)


def _within_bounds(objective: Objective, at: Iterate, step: NewtonStep) -> NewtonStep | None:
    """Return the best step that leaves no variance negative, or None if this step will serve.

    This is for many variances only. Holding at zero all that the step makes negative would stop
    many that only one wild variance has pushed there.
    """
    if objective.covariance.has_covariances or len(step.values) <= MANY_EFFECTS:
        return None
    room = at.point.cov_factor[at.free.rows, at.free.columns] / 2
    if (step.values > -room).all():
        return None
    upper = step.root.T.astype(float)
    try:
        values = nnls(upper, upper @ (step.values + room))[0] - room * (1 + _PAST_ZERO)
    except (RuntimeError, np.linalg.LinAlgError):  # it did not converge
        return None
    return step._replace(values=values, decrement=float((upper @ step.values) @ (upper @ values)))


def _trusted_length(objective: Objective, factor: Array, move: Array, expected: Array) -> float:
    """Return the share of the step, at most 1, that stays within the trust radius."""
    change = geometry_of(objective.covariance).moved(factor, move) - factor
    size = np.vdot(change.T / objective.matrices.groups_by_effect, change.T.dot(expected))
    return min(1.0, _TRUST_RADIUS * math.sqrt(factor.shape[1] / max(size, 1e-300)))


def line_search(
    objective: Objective, at: Iterate, gradient: Gradient, step: NewtonStep
) -> Iterate | None:
    """Backtrack along a Newton step until the objective falls enough, or return None.

    A penalized row of L that the step carries through zero becomes zero. That is how a random
    effect leaves the model.
    """
    bounded = _within_bounds(objective, at, step)
    step = bounded or step
    point, move = at.point, _as_matrix(at, step.values)
    to_zero = _lengths_to_zero(objective, point, move)
    nearest = min(to_zero.tolist(), default=np.inf)
    if not bounded and nearest <= 1:
        lower = _step_with_zeros(objective, at, step, to_zero <= 1)
        if lower.point.value < point.value:
            return lower
    length = _trusted_length(objective, point.cov_factor, move, gradient.score.expected)
    for _ in range(_MOST_BACKTRACKS):
        factor = geometry_of(objective.covariance).moved(point.cov_factor, length * move)
        if nearest <= length:
            factor[to_zero <= length] = 0.0
        lower = canonical_iterate(objective, point, factor)
        goal = point.value - _SUFFICIENT_DECREASE * length * step.decrement
        if lower.point.value <= goal or lower.point.value <= goal + point.rounding_error:
            return lower
        length = nearest if length / _NEAR_ZERO < nearest < length else length / _BACKTRACK
    return None


def _columns_worth_adding(directions: Array, point: Point, gradient: Gradient, tol: float) -> Array:
    """Keep the directions along which a new column of L gains enough, each at its best length."""
    descent = -row_dots(directions.T @ gradient.in_covariance, directions.T)
    curvature = (((point.marginal.z @ directions) ** 2).sum(axis=1) ** 2).sum(axis=0) + 1e-300
    worth = descent > max(_ESCAPE_MARGIN * tol, _LEAST_ESCAPE) * np.sqrt(curvature)
    return directions[:, worth] * np.sqrt(descent[worth] / curvature[worth])


def step_off_boundary(
    objective: Objective, point: Point, gradient: Gradient, tol: float
) -> Iterate | None:
    """Return a lower point at which some variance has grown from zero, or None if there is none.

    A column of zeros in L has a gradient of zero, so Newton's method alone would never find it.
    """
    change, directions = geometry_of(objective.covariance).descent_directions_at_boundary(
        objective, point, gradient, tol
    )
    if directions.size:
        directions = _columns_worth_adding(directions, point, gradient, tol)
    for length in _ESCAPE_LENGTHS if directions.size or np.count_nonzero(change) else ():
        lower = canonical_iterate(
            objective, point, np.hstack([point.cov_factor + length * change, length * directions])
        )
        if lower.point.value < point.value - point.rounding_error:
            return lower
    return None
