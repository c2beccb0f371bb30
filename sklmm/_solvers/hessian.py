"""The Hessian of the profiled objective in the free entries of L, and its damped factor."""

from dataclasses import replace

import numpy as np

from .._kernels import compiled
from .._model.derivatives import Entries, Score, reml_curvature
from .._model.linalg import cholesky, lower_inverse
from .._typing import Array
from .geometry import geometry_of
from .objective import Gradient, Objective, Point

_LEAST_SIGMA_CURVATURE = 0.01  # the share that profiling beta may leave; less is an active-set edge
_FIRST_DAMPING, _LEAST_DAMPING = 0.01, 1e-6  # in units of the expected information
_DAMPING_FALL, _DAMPING_RISE = 8, 3  # from one step to the next, and until the matrix is definite
_DAMPING_MARGIN = 1.5  # a barely definite matrix would give a huge step
_DIFFERENCE = 1e-5  # of a row of L; it balances truncation against rounding


def _coupling(
    objective: Objective, point: Point, score: Score, free: Entries, mixed: Array, rates: Array
) -> Array:
    """The C for which profiling out the active coefficients and log sigma subtracts ``C C'``."""
    penalty, sigma, active = objective.penalty, point.sigma, point.lasso.active
    root, factor, in_coef = point.lasso.root, point.cov_factor, penalty.fixed_gradient(point.coef)
    in_factor = rates[:, None] * penalty.rows.weigh(factor)
    alone = 2 * point.residual_squares / sigma**2 + sigma * penalty.random_value(point.norms)
    if kernels := compiled(len(active)):
        entries = score.scatter, factor, in_factor, free.rows, free.columns
        numbers = sigma, alone, _LEAST_SIGMA_CURVATURE, len(active) + 1
        return kernels.coupling(mixed, root, in_coef, active, *entries, *numbers)
    inverse = lower_inverse(root)
    with_coef = mixed[:, active] @ inverse.T
    coef_sigma = inverse @ (2 * sigma * in_coef)[active]
    with_sigma = (2 * score.scatter @ factor + in_factor)[free.rows, free.columns]
    with_sigma -= with_coef @ coef_sigma
    alone = max(alone - float(coef_sigma @ coef_sigma), _LEAST_SIGMA_CURVATURE * alone)
    return np.concatenate([with_coef, with_sigma[:, None] / np.sqrt(alone)], axis=1)


def hessian_at(objective: Objective, point: Point, gradient: Gradient, free: Entries) -> Array:
    geometry, score = geometry_of(objective.covariance), gradient.score
    kind = np.float32 if geometry.allows_single_precision(score, free) else float
    hessian, mixed = geometry.likelihood_curvature(point, score, free, kind)
    hessian += point.marginal.coupling(score.scores, point.cov_factor, free.rows, free.columns)
    if score.reml_inverse is not None:
        hessian -= reml_curvature(point.marginal, point.cov_factor, score.reml_inverse, free)
    rates = objective.penalty.random_gradient(point.sigma)
    if objective.penalty.is_on_rows:
        rates = rates / np.maximum(point.norms, 1e-30)
    concavity = objective.guard.concavity(point.norms) if objective.ridge else 0.0
    geometry.add_penalty_curvature(hessian, point, gradient, free, rates, concavity)
    coupling = _coupling(objective, point, score, free, mixed, rates).astype(
        hessian.dtype, copy=False
    )
    hessian -= coupling.dot(coupling.T)
    return hessian


def _by_differences(objective: Objective, point: Point, gradient: Gradient, free: Entries) -> Array:
    """The Hessian in the free entries with sigma held."""
    rows = np.empty((len(free.rows), len(free.rows)))
    counts = np.broadcast_to(objective.data.groups_by_effect, len(point.norms))
    for at in counts[free.rows].argsort():  # the largest factor last: until then its part is reused
        row, column = free.rows[at], free.columns[at]
        factor, step = point.cov_factor.copy(), _DIFFERENCE * point.norms[row]
        factor[row, column] += step
        near = objective.gradient(replace(objective.at(factor), sigma=point.sigma))
        rows[at] = (near.values - gradient.values)[free.rows, free.columns] / step
    return (rows + rows.T) / 2


def observed_information(
    objective: Objective, point: Point, free: Entries, changes: Array
) -> Array:
    """The Hessian of an unpenalized ``-loglik`` at its optimum, in the free entries and log sigma.

    beta is profiled out. ``changes`` are those of :func:`information_changes`.
    """
    information = np.zeros((len(free.rows) + 1, len(free.rows) + 1))
    information[-1, -1] = 2 * point.residual_squares / point.sigma**2
    if not len(free.rows):
        return information
    geometry, gradient = geometry_of(objective.covariance), objective.gradient(point)
    if point.marginal.has_exact_hessian:
        hessian, mixed = geometry.likelihood_curvature(point, gradient.score, free)
        geometry.add_penalty_curvature(
            hessian, point, gradient, free, np.zeros(len(point.norms)), 0.0
        )
        with_coef = mixed[:, :-1] @ lower_inverse(point.lasso.root).T
        information[:-1, :-1] = hessian - with_coef @ with_coef.T
        if objective.reml:
            entries = changes.reshape(len(changes), changes[0].size)
            information[:-1, :-1] -= entries @ entries.T / 2
    else:
        information[:-1, :-1] = _by_differences(objective, point, gradient, free)
    with_sigma = 2 * (gradient.score.scatter @ point.cov_factor)[free.rows, free.columns]
    information[-1, :-1] = information[:-1, -1] = with_sigma
    return information


def damped_root(
    objective: Objective, point: Point, gradient: Gradient, free: Entries, last_damping: float
) -> tuple[Array, float]:
    """The factor of the Hessian plus the least damping that makes it definite, and that damping."""
    hessian = hessian_at(objective, point, gradient, free)
    if (root := cholesky(hessian)) is not None:
        return root, 0.0
    expected = gradient.score.expected.astype(hessian.dtype).take(free.rows, 0).take(free.rows, 1)
    expected *= free.columns == free.columns[:, None]
    expected.flat[:: len(expected) + 1] += 1e-9 * expected.diagonal() + 1e-100
    metric = geometry_of(objective.covariance).damping_metric(expected, point, free)
    damping = max(last_damping / _DAMPING_FALL, _LEAST_DAMPING) if last_damping else _FIRST_DAMPING
    while cholesky(hessian + damping * metric) is None:
        damping *= _DAMPING_RISE
        if damping > 1e100:
            raise np.linalg.LinAlgError("The Hessian is not finite.")
    root = cholesky(hessian + _DAMPING_MARGIN * damping * metric)
    assert root is not None
    return root, damping
