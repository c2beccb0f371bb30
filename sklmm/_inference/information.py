"""The observed information of the variance parameters, at an unpenalized optimum."""

from dataclasses import replace

import numpy as np

from .._model.curvature import curvature_in_factor
from .._model.derivatives import FreeEntries
from .._model.linalg import lower_solve
from .._solvers.geometry import geometry_of
from .._solvers.likelihood import Point
from .._solvers.objective import Gradient, Objective
from .._typing import Array

_DIFFERENCE = 1e-5  # of a row of L; it balances truncation against rounding


def _by_differences(
    objective: Objective, point: Point, gradient: Gradient, free: FreeEntries
) -> Array:
    """Return the Hessian in the free entries with sigma held, from differences of the gradient."""
    rows = np.empty((len(free.rows), len(free.rows)))
    counts = np.broadcast_to(objective.matrices.groups_by_effect, len(point.row_norms))
    for at in counts[free.rows].argsort():  # the largest factor last: until then its part is reused
        row, column = free.rows[at], free.columns[at]
        factor, step = point.cov_factor.copy(), _DIFFERENCE * point.row_norms[row]
        factor[row, column] += step
        near = objective.gradient(replace(objective.at(factor), sigma=point.sigma))
        rows[at] = (near.values - gradient.values)[free.rows, free.columns] / step
    return (rows + rows.T) / 2


def observed_information(
    objective: Objective, point: Point, free: FreeEntries, changes: Array
) -> Array:
    """Return the Hessian of ``-loglik`` in the free entries and log sigma, with beta profiled.

    ``changes`` are those of ``information_changes``.
    """
    information = np.zeros((len(free.rows) + 1, len(free.rows) + 1))
    information[-1, -1] = 2 * point.residual_squares / point.sigma**2
    if not len(free.rows):
        return information
    geometry, gradient = geometry_of(objective.covariance), objective.gradient(point)
    if point.marginal.has_exact_hessian:
        hessian, mixed = curvature_in_factor(
            point.marginal, objective.covariance, point.cov_factor, gradient.score, free
        )
        geometry.add_remaining_curvature(hessian, objective, point, gradient, free)
        with_coef = lower_solve(point.lasso.root, mixed[:, :-1].T).T
        information[:-1, :-1] = hessian - with_coef @ with_coef.T
        if gradient.score.reml_inverse is not None:
            entries = changes.reshape(len(changes), changes[0].size)
            information[:-1, :-1] -= entries @ entries.T / 2
    else:
        information[:-1, :-1] = _by_differences(objective, point, gradient, free)
    with_sigma = 2 * (gradient.score.scatter @ point.cov_factor)[free.rows, free.columns]
    information[-1, :-1] = information[:-1, -1] = with_sigma
    return information
