"""The Hessian of the profiled objective in the free entries of L, and its damped factor."""

import numpy as np

from .._model.derivatives import FreeEntries
from .._model.linalg import cholesky
from .._typing import Array
from .geometry import geometry_of
from .likelihood import Point
from .objective import Gradient, Objective

_FIRST_DAMPING, _LEAST_DAMPING = 0.01, 1e-6  # in units of the expected information
_DAMPING_FALL, _DAMPING_RISE = 8, 3  # from one step to the next, and until the matrix is definite
_DAMPING_MARGIN = 1.5  # a barely definite matrix would give a huge step


def hessian_at(objective: Objective, point: Point, gradient: Gradient, free: FreeEntries) -> Array:
    """Return the objective's Hessian in the free entries of L, with beta and sigma profiled."""
    covariance, penalty = objective.covariance, objective.penalty
    hessian, profiled = objective.likelihood.hessian(
        point, gradient.score, free, covariance, penalty
    )
    geometry_of(covariance).add_remaining_curvature(hessian, objective, point, gradient, free)
    hessian -= profiled.dot(profiled.T)
    return hessian


def damped_root(
    objective: Objective, point: Point, gradient: Gradient, free: FreeEntries, last_damping: float
) -> tuple[Array, float]:
    """Factor the Hessian plus the least damping that makes it definite, and return both.

    The damping is a multiple of the expected information, as in Levenberg and Marquardt's method.
    """
    hessian = hessian_at(objective, point, gradient, free)
    if (root := cholesky(hessian)) is not None:
        return root, 0.0
    expected = gradient.score.expected.astype(hessian.dtype).take(free.rows, 0).take(free.rows, 1)
    expected *= free.columns == free.columns[:, None]
    expected.flat[:: len(expected) + 1] += 1e-9 * expected.diagonal() + 1e-100
    metric = geometry_of(objective.covariance).damping_metric(objective, expected, point, free)
    damping = max(last_damping / _DAMPING_FALL, _LEAST_DAMPING) if last_damping else _FIRST_DAMPING
    while cholesky(hessian + damping * metric) is None:
        damping *= _DAMPING_RISE
        if damping > 1e100:
            raise np.linalg.LinAlgError("The Hessian is not finite.")
    root = cholesky(hessian + _DAMPING_MARGIN * damping * metric)
    assert root is not None
    return root, damping
