"""The gradient and Hessian of the profiled objective in the free entries of L.

With ``M_i = Z_i' V_i^-1 Z_i``, ``u_i = Z_i' V_i^-1 (y_i - X_i beta) / sigma`` and
``P_i = u_i u_i'``, the gradient of ``-loglik`` is ``S L``, where ``S = sum(M_i - P_i)``.
"""

from dataclasses import dataclass

import numpy as np

from .._model.linalg import flat, lower_inverse, transposed
from .._model.sums import SIGNS
from .._typing import Array
from .objective import Objective, Point

_CHUNK = 500_000  # numbers held at once in a stack of q x q matrices


@dataclass(frozen=True)
class Entries:
    """The free entries of L."""

    rows: Array
    columns: Array


@dataclass(frozen=True)
class Slope:
    """First derivatives at a point. Under a diagonal covariance, matrices hold their diagonals."""

    scores: Array  # u_i
    further: list[tuple[Array, Array]]  # stacks F and G such that P_i gains F_i' G_i
    leverage_rows: Array | None  # under REML, the whitened X_i times H^(-1/2)
    expected: Array  # sum(M_i)
    scatter: Array  # the part of sum(P_i) that goes with 1 / sigma^2
    s_matrix: Array
    row_rates: Array  # the penalties' derivative in each row norm, over that norm
    gradient: Array  # the shape of L


def _summed(left: Array, right: Array, diagonal: bool) -> Array:
    left, right = flat(left), flat(right)
    return np.diag(np.einsum("ij,ij->j", left, right)) if diagonal else left.T @ right


def slope_at(objective: Objective, point: Point) -> Slope:
    whitened, factor, norms = point.whitened, point.cov_factor, point.norms
    scores = whitened.scores(point.coef) / point.sigma
    scatter, further, x = scores.T @ scores, [], None
    if restored := objective.data.restored:
        pair = transposed(whitened.whitener @ restored.pair) @ whitened.z / point.sigma
        further.append((pair * SIGNS[:, None], pair))
        scatter += _summed(*further[-1], objective.diagonal)
    expected = _summed(whitened.z, whitened.z, objective.diagonal)
    s_matrix = expected - scatter
    if objective.reml:
        x = whitened.d[:, :, :-1]
        x = (flat(whitened.d)[:, :-1] @ lower_inverse(point.lasso.root).T).reshape(x.shape)
        further.append((whitened.z, x @ transposed(x).copy() @ whitened.z))
        s_matrix -= _summed(*further[-1], objective.diagonal)
    if objective.diagonal:
        s_matrix = np.diag(s_matrix.diagonal())
    rates = objective.random_penalty * point.sigma / np.where(norms > 0, norms, np.inf)
    if objective.ridge:
        rates += objective.ridge_rate(norms)
    gradient = s_matrix @ factor + rates[:, None] * factor
    return Slope(scores, further, x, expected, scatter, s_matrix, rates, gradient)


def _full_curvature(point: Point, slope: Slope, free: Entries) -> tuple[Array, Array]:
    """``sum(tr(M D P D) - tr(M D M D) / 2)`` for ``D = E L' + L E'``, and its cross with beta."""
    whitened, factor, scores = point.whitened, point.cov_factor, slope.scores
    n_groups, (q, rank) = len(scores), factor.shape
    firsts, seconds, mixed, product = [], [], 0.0, 0.0
    many = n_groups > q * q
    for part in whitened.data.chunks:
        z_t, u = transposed(whitened.z[part]).copy(), scores[part]
        first = z_t @ whitened.z[part]
        second = np.einsum("ga,gb->gab", u, u) - first / 2
        for left, right in slope.further:
            second += transposed(left[part]).copy() @ right[part]
        mixed += u.T @ (z_t @ whitened.d[part]).reshape(len(u), -1)
        if many:
            product += first.reshape(len(u), -1).T @ second.reshape(len(u), -1)
        else:
            firsts.append(first)
            seconds.append(second)
    if many:  # the sum is bilinear, so q^2 stand-ins can replace the groups
        firsts, seconds = [np.eye(q * q).reshape(-1, q, q)], [np.reshape(product, (-1, q, q))]
    pair = np.concatenate(firsts + seconds)
    count = len(pair) // 2
    half = (flat(pair) @ factor).reshape(2 * count, q, rank)
    whole = (factor.T @ half).reshape(2 * count, -1)
    halves = half.reshape(2 * count, -1)
    straight = pair.reshape(2 * count, -1).T @ np.concatenate([whole[count:], whole[:count]])
    crossed = halves.T @ np.concatenate([halves[count:], halves[:count]])
    hessian = straight.reshape(q, q, rank, rank).transpose(0, 2, 1, 3) + crossed.reshape(
        q, rank, q, rank
    ).transpose(0, 3, 2, 1)
    at = free.rows * rank + free.columns
    hessian = hessian.reshape(q * rank, q * rank).take(at, axis=0).take(at, axis=1)

    cube = np.reshape(mixed, (q, q, -1))
    return hessian, (factor.T @ (cube + cube.transpose(1, 0, 2))).reshape(q * rank, -1)[at]


def _diagonal_curvature(point: Point, slope: Slope, free: Entries) -> tuple[Array, Array]:
    """The same as :func:`_full_curvature` when each row of L has one entry."""
    whitened = point.whitened
    size = point.cov_factor[free.rows, free.columns]
    hessian, mixed = np.zeros((len(size), len(size))), np.zeros((len(size), whitened.d.shape[2]))
    kind = np.float32 if len(size) > 100 else np.float64  # a Hessian needs few digits
    step = max(1, _CHUNK // len(size) ** 2)
    for start in range(0, len(whitened.z), step):
        part = slice(start, start + step)
        z, u = whitened.z[part].take(free.rows, axis=2), slope.scores[part][:, free.rows]
        # One product gives P_i - M_i / 2 with all its terms.
        lefts, rights = [z, u[:, None]], [z / -2, u[:, None]]
        for left, right in slope.further:
            if left is whitened.z:
                rights[0] += right[part].take(free.rows, axis=2)
            else:
                lefts.append(left[part].take(free.rows, axis=2))
                rights.append(right[part].take(free.rows, axis=2))
        second = transposed(np.concatenate(lefts, axis=1, dtype=kind)) @ np.concatenate(
            rights, axis=1, dtype=kind
        )
        second *= transposed(z).astype(kind) @ z.astype(kind)
        hessian += second.sum(axis=0)
        mixed += flat(z * u[:, None]).T @ flat(whitened.d[part])
    return 4 * hessian * size * size[:, None], 2 * mixed * size[:, None]


def _reml_curvature(point: Point, x: Array, free: Entries) -> Array | float:
    """``tr(H^-1 dH H^-1 dH) / 2``. It fades as groups are added, and is skipped when costly."""
    (n_groups, _, p), (q, rank) = x.shape, point.cov_factor.shape
    if p * p * q * rank * max(n_groups, len(free.rows)) > 2e7:
        return 0.0
    reml_scores = transposed(x) @ point.whitened.z
    left = transposed(reml_scores).reshape(n_groups, q * p)
    right = transposed(reml_scores @ point.cov_factor).reshape(n_groups, rank * p)
    change = (left.T @ right).reshape(q, p, rank, p)[free.rows, :, free.columns]
    change = (change + transposed(change)).reshape(len(free.rows), p * p)
    return change @ change.T / 2


def hessian_at(objective: Objective, point: Point, slope: Slope, free: Entries) -> Array:
    """The Hessian, after the Schur complement over the active fixed effects and log sigma."""
    curvature = _diagonal_curvature if objective.diagonal else _full_curvature
    hessian, mixed = curvature(point, slope, free)
    rows, columns = free.rows, free.columns
    factor, sigma, active = point.cov_factor, point.sigma, point.lasso.active
    if slope.leverage_rows is not None:
        hessian -= _reml_curvature(point, slope.leverage_rows, free)
    entries, norms = factor[rows, columns], np.maximum(point.norms, 1e-30)
    lasso_rates = objective.random_penalty * sigma / norms
    ridge_bend = (
        2 * objective.ridge_rate(norms) ** 2 / objective.ridge_limit if objective.ridge else 0.0
    )
    if objective.diagonal:
        # Newton in the variances, scaled to L. The penalty is concave in them; an effect on its
        # way out must not make the matrix indefinite and so hold back all the others.
        concave = (lasso_rates + ridge_bend * norms**2)[rows]
        own = np.maximum(hessian.diagonal(), 0.0)
        hessian.flat[:: len(rows) + 1] -= np.minimum(concave, 0.8 * own)
    else:
        hessian += slope.s_matrix[rows][:, rows] * (columns == columns[:, None])
        if slope.row_rates.any():
            bend = lasso_rates / norms**2 + ridge_bend
            hessian -= (bend[rows] * entries)[:, None] * entries * (rows == rows[:, None])
            hessian.flat[:: len(rows) + 1] += slope.row_rates[rows]

    inverse = lower_inverse(point.lasso.root)
    with_coef = mixed[:, active] @ inverse.T
    coef_sigma = inverse @ (2 * sigma * objective.fixed_penalty * np.sign(point.coef))[active]
    with_sigma = 2 * (slope.scatter @ factor)[rows, columns]
    with_sigma += lasso_rates[rows] * entries - with_coef @ coef_sigma
    alone = 2 * point.residual_squares / sigma**2 + sigma * objective.random_penalty @ point.norms
    alone = max(alone - coef_sigma @ coef_sigma, 0.01 * alone)
    coupling = np.concatenate([with_coef, with_sigma[:, None] / np.sqrt(alone)], axis=1)
    hessian -= coupling @ coupling.T
    return hessian
