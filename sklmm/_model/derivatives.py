"""The gradient and the Hessian of the likelihood in the free entries of L.

With ``M_i = Z_i' V_i^-1 Z_i``, ``u_i = Z_i' V_i^-1 (y_i - X_i beta) / sigma`` and
``P_i = u_i u_i'``, the gradient of ``-loglik`` is ``S L``, where ``S = sum(M_i - P_i)``.
"""

from dataclasses import dataclass

import numpy as np

from .._design.covariance import CovariancePattern
from .._typing import Array
from .linalg import flat, lower_inverse, transposed
from .marginal import MarginalModel, chunks

_CHUNK = 500_000  # numbers held at once in a stack of q x q matrices
_SINGLE_PRECISION = 100  # variances from which on the Hessian, needing few digits, uses float32
_REML_BUDGET = 2e7  # operations that the REML term of the Hessian is worth


@dataclass(frozen=True)
class Entries:
    """The free entries of L."""

    rows: Array
    columns: Array


@dataclass(frozen=True)
class Score:
    """First derivatives at a point. Under a diagonal covariance, matrices hold their diagonals."""

    scores: Array  # u_i
    further: list[tuple[Array, Array]]  # stacks F and G such that P_i gains F_i' G_i
    leverage_rows: Array | None  # under REML, the whitened X_i times H^(-1/2)
    expected: Array  # sum(M_i)
    scatter: Array  # the part of sum(P_i) that goes with 1 / sigma^2
    s_matrix: Array


def score_at(
    marginal: MarginalModel,
    covariance: CovariancePattern,
    coef: Array,
    sigma: float,
    reml_root: Array | None,
) -> Score:
    """``reml_root`` is as in ``MarginalModel.deviance``."""

    def summed(left: Array, right: Array) -> Array:
        return covariance.cross(flat(left), flat(right))

    scores = marginal.scores(coef) / sigma
    scatter, further, x = scores.T @ scores, marginal.further_scatter(sigma), None
    for pair in further:
        scatter += summed(*pair)
    expected = summed(marginal.z, marginal.z)
    s_matrix = expected - scatter
    if reml_root is not None:
        shape = marginal.d[:, :, :-1].shape
        x = (flat(marginal.d)[:, :-1] @ lower_inverse(reml_root).T).reshape(shape)
        further.append((marginal.z, x @ transposed(x).copy() @ marginal.z))
        s_matrix -= summed(*further[-1])
    return Score(scores, further, x, expected, scatter, covariance.project(s_matrix))


def full_curvature(
    marginal: MarginalModel, factor: Array, score: Score, free: Entries
) -> tuple[Array, Array]:
    """``sum(tr(M D P D) - tr(M D M D) / 2)`` for ``D = E L' + L E'``, and its cross with beta."""
    scores = score.scores
    n_groups, (q, rank) = len(scores), factor.shape
    firsts, seconds, mixed, product = [], [], 0.0, 0.0
    many = n_groups > q * q
    for part in chunks(marginal.z, marginal.d):
        z_t, u = transposed(marginal.z[part]).copy(), scores[part]
        first = z_t @ marginal.z[part]
        second = np.einsum("ga,gb->gab", u, u) - first / 2
        for left, right in score.further:
            second += transposed(left[part]).copy() @ right[part]
        mixed += u.T @ (z_t @ marginal.d[part]).reshape(len(u), -1)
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
    # The entry for L_ai and L_bj is at [a, b, i, j] in one product and [a, j, b, i] in the other.
    # Each is gathered at once, since the products are four times the size of the result.
    rows, columns = free.rows, free.columns
    hessian = (pair.reshape(2 * count, -1).T @ np.concatenate([whole[count:], whole[:count]])).take(
        np.add.outer((rows * q * rank + columns) * rank, rows * rank**2 + columns)
    )
    hessian += (halves.T @ np.concatenate([halves[count:], halves[:count]])).take(
        np.add.outer(rows * q * rank**2 + columns, (columns * q + rows) * rank)
    )
    at = rows * rank + columns

    cube = np.reshape(mixed, (q, q, -1))
    return hessian, (factor.T @ (cube + cube.transpose(1, 0, 2))).reshape(q * rank, -1)[at]


def diagonal_curvature(
    marginal: MarginalModel, factor: Array, score: Score, free: Entries
) -> tuple[Array, Array]:
    """The same as :func:`full_curvature` when each row of L has one entry."""
    size = factor[free.rows, free.columns]
    hessian, mixed = np.zeros((len(size), len(size))), np.zeros((len(size), marginal.d.shape[2]))
    kind = np.float32 if len(size) > _SINGLE_PRECISION else np.float64
    step = max(1, _CHUNK // len(size) ** 2)
    for start in range(0, len(marginal.z), step):
        part = slice(start, start + step)
        z, u = marginal.z[part].take(free.rows, axis=2), score.scores[part][:, free.rows]
        # One product gives P_i - M_i / 2 with all its terms.
        lefts, rights = [z, u[:, None]], [z / -2, u[:, None]]
        for left, right in score.further:
            if left is marginal.z:
                rights[0] += right[part].take(free.rows, axis=2)
            else:
                lefts.append(left[part].take(free.rows, axis=2))
                rights.append(right[part].take(free.rows, axis=2))
        second = transposed(np.concatenate(lefts, axis=1, dtype=kind)) @ np.concatenate(
            rights, axis=1, dtype=kind
        )
        second *= transposed(z).astype(kind) @ z.astype(kind)
        hessian += second.sum(axis=0)
        mixed += flat(z * u[:, None]).T @ flat(marginal.d[part])
    return 4 * hessian * size * size[:, None], 2 * mixed * size[:, None]


def information_changes(
    marginal: MarginalModel, factor: Array, root: Array, free: Entries
) -> Array:
    """``-H^(-1/2) dH H^(-1/2)`` for each free entry, with ``H = X' V^-1 X = root root'``."""
    (n_groups, q), p = marginal.z.shape[::2], len(root)
    cross = flat(transposed(marginal.z) @ marginal.d)[:, :-1] @ lower_inverse(root).T
    by_row = cross.reshape(n_groups, q, p).transpose(1, 0, 2).copy()
    by_column = np.tensordot(factor, by_row, (0, 0))
    changes = np.empty((len(free.rows), p, p))
    for change, row, column in zip(changes, free.rows, free.columns, strict=True):
        np.matmul(by_row[row].T, by_column[column], out=change)
    return changes + transposed(changes)


def reml_curvature(
    marginal: MarginalModel, factor: Array, x: Array, free: Entries
) -> Array | float:
    """``tr(H^-1 dH H^-1 dH) / 2``. It fades as groups are added, and is skipped when costly."""
    (n_groups, _, p), (q, rank) = x.shape, factor.shape
    if p * p * q * rank * max(n_groups, len(free.rows)) > _REML_BUDGET:
        return 0.0
    reml_scores = transposed(x) @ marginal.z
    left = transposed(reml_scores).reshape(n_groups, q * p)
    right = transposed(reml_scores @ factor).reshape(n_groups, rank * p)
    change = (left.T @ right).reshape(q, p, rank, p)[free.rows, :, free.columns]
    change = (change + transposed(change)).reshape(len(free.rows), p * p)
    return change @ change.T / 2
