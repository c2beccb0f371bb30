"""The gradient and Hessian of the profiled objective in the free entries of L.

With ``M_i = Z_i' V_i^-1 Z_i``, ``u_i = Z_i' V_i^-1 (y_i - X_i beta) / sigma`` and
``P_i = u_i u_i'``, the gradient of ``-loglik`` is ``S L``, where ``S = sum(M_i - P_i)``.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._model.linalg import flat, gram, lower_inverse, transposed
from .._model.sums import SIGNS
from .._typing import Array
from .objective import Objective, Point

_CHUNK = 4_000_000  # numbers held at once in a stack of q x q matrices


@dataclass(frozen=True)
class Entries:
    """The free entries of L."""

    rows: Array
    columns: Array


@dataclass(frozen=True)
class Slope:
    """First derivatives at a point."""

    scores: Array  # u_i
    reml_scores: Array | None  # Z_i' V_i^-1 X_i H^(-1/2); REML adds its square to P_i
    restored_scores: Array | None  # u_i for the pair in the data's restored term
    scatter: Array  # the part of sum(P_i) that goes with 1 / sigma^2
    s_matrix: Array
    row_rates: Array  # the penalties' derivative in each row norm, over that norm
    gradient: Array  # the shape of L

    def further_terms(self) -> Iterator[tuple[Array, Array]]:
        """Stacks F and G such that ``P_i`` gains ``F_i' G_i``."""
        if self.reml_scores is not None:
            yield self.reml_scores, self.reml_scores
        if self.restored_scores is not None:
            yield self.restored_scores * SIGNS[:, None], self.restored_scores


def slope_at(objective: Objective, point: Point) -> Slope:
    whitened, factor, norms = point.whitened, point.cov_factor, point.norms
    scores = whitened.scores(point.coef) / point.sigma
    scatter, reml_scores, restored_scores = scores.T @ scores, None, None
    if restored := objective.data.restored:
        restored_scores = transposed(whitened.whitener @ restored.pair) @ whitened.z / point.sigma
        scatter += flat(restored_scores * SIGNS[:, None]).T @ flat(restored_scores)
    s_matrix = whitened.z_information - scatter
    if objective.reml:
        x = whitened.d[:, :, :-1]
        x = (flat(x) @ lower_inverse(point.lasso.root).T).reshape(x.shape)
        reml_scores = transposed(x) @ whitened.z
        s_matrix -= gram(reml_scores)
    rates = objective.random_penalty * point.sigma / np.where(norms > 0, norms, np.inf)
    if objective.ridge:
        rates += objective.ridge_rate(norms)
    return Slope(
        scores,
        reml_scores,
        restored_scores,
        scatter,
        s_matrix,
        rates,
        s_matrix @ factor + rates[:, None] * factor,
    )


def _full_curvature(point: Point, slope: Slope, free: Entries) -> tuple[Array, Array]:
    """``sum(tr(M D P D) - tr(M D M D) / 2)`` for ``D = E L' + L E'``, and its cross with beta."""
    whitened, factor, scores = point.whitened, point.cov_factor, slope.scores
    n_groups, (q, rank) = len(scores), factor.shape
    firsts, seconds, mixed, product = [], [], 0.0, 0.0
    many, further = n_groups > q * q, list(slope.further_terms())
    for part in whitened.data.chunks:
        z_t, u = transposed(whitened.z[part]).copy(), scores[part]
        first = z_t @ whitened.z[part]
        second = np.einsum("ga,gb->gab", u, u) - first / 2
        for left, right in further:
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
    half = half.reshape(2 * count, -1)
    straight = pair.reshape(2 * count, -1).T @ np.concatenate([whole[count:], whole[:count]])
    crossed = half.T @ np.concatenate([half[count:], half[:count]])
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
    z = whitened.z.take(free.rows, axis=2) * size
    scored = z * (slope.scores[:, free.rows] * size)[:, None, :]
    hessian = gram(scored)
    further = [
        [each.take(free.rows, axis=2) * size for each in pair] for pair in slope.further_terms()
    ]
    step = max(1, _CHUNK // len(size) ** 2)
    for start in range(0, len(z), step):
        part = slice(start, start + step)
        first = transposed(z[part]).copy() @ z[part]
        hessian -= np.einsum("gab,gab->ab", first, first) / 2
        for left, right in further:
            hessian += np.einsum("gab,gab->ab", first, transposed(left[part]).copy() @ right[part])
    return 4 * hessian / size / size[:, None], 2 * flat(scored).T @ flat(whitened.d) / size[:, None]


def _reml_curvature(point: Point, reml_scores: Array, free: Entries) -> Array | float:
    """``tr(H^-1 dH H^-1 dH) / 2``. It fades as groups are added, and is skipped when costly."""
    n_groups, p, q = reml_scores.shape
    rank = point.cov_factor.shape[1]
    if p * p * q * rank * max(n_groups, len(free.rows)) > 2e7:
        return 0.0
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
    if slope.reml_scores is not None:
        hessian -= _reml_curvature(point, slope.reml_scores, free)
    hessian += slope.s_matrix[rows][:, rows] * (columns == columns[:, None])

    entries, norms = factor[rows, columns], np.maximum(point.norms, 1e-100)
    lasso_rates = objective.random_penalty * sigma / norms
    if slope.row_rates.any():
        bend = lasso_rates / norms**2
        if objective.ridge:
            bend = bend + 2 * objective.ridge_rate(norms) ** 2 / objective.ridge_limit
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
