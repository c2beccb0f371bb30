"""The second derivatives of the normal likelihood in the free entries of L.

An entry of L changes ``L L'`` in the direction ``D = E L' + L E'``, where E has a 1 at that entry.
``M_i`` and ``P_i`` are as in ``derivatives.py``.
"""

from collections.abc import Sequence

import numpy as np

from .._design.covariance import CovariancePattern
from .._kernels import compiled
from .._threads import in_threads, runs
from .._typing import Array
from .derivatives import FreeEntries, Score, is_slight_share
from .linalg import correlations, lower_inverse, mirrored
from .marginal import MarginalModel
from .stacks import chunks, flat, outer_sum, product, times_all, transposed

_FEW_EFFECTS = 8  # up to here, the Hessian in all entries of L L' is the cheaper way to that in L
_FEW_CHANGES = 10_000  # numbers; a kernel's sums of so many stay in the cache
_FEW_ENTRIES = 100  # up to here, each thread of a kernel may sum a Hessian of its own
_CHUNK = 500_000  # numbers held at once in a stack of q x q matrices
_THREADED = 5e7  # operations that are worth sharing among threads
_SHARES = 8  # partial sums of a diagonal Hessian, each for one thread
_REML_BUDGET = 2e7  # operations that the REML term of the Hessian is worth
_MANY_ENTRIES, _MANY_VARIANCES = 300, 100  # from here on, float32 saves a fifth of a search
_TAME = 300  # a condition number of Z' V^-1 Z; that of the Hessian is about its square


def curvature_in_factor(
    marginal: MarginalModel,
    covariance: CovariancePattern,
    factor: Array,
    score: Score,
    free: FreeEntries,
    *,
    rough: bool = False,
) -> tuple[Array, Array]:
    """Return ``sum(tr(M_i D P_i D) - tr(M_i D M_i D) / 2)``, and the cross of L with beta.

    With ``rough``, a large matrix that is well conditioned is computed in single precision.
    """
    if not covariance.has_covariances:
        dtype = np.float32 if rough and len(free.rows) > _MANY_VARIANCES else float
        return _diagonal_curvature(marginal, factor, score, free, dtype)
    is_single = rough and len(free.rows) > _MANY_ENTRIES and _is_well_conditioned(score.expected)
    return _full_curvature(marginal, factor, score, free, np.float32 if is_single else float)


def _is_well_conditioned(matrix: Array) -> bool:
    """Tell whether single precision keeps enough digits of the Hessian of these effects."""
    sizes, diagonal = np.linalg.eigvalsh(correlations(matrix)), matrix.diagonal()
    return bool(sizes[-1] < _TAME * sizes[0] and diagonal.max() < _TAME**2 * diagonal.min())


def _changes(factor: Array, free: FreeEntries) -> Array:
    """Return ``D = E L' + L E'`` for each free entry, flattened into a row."""
    half = np.zeros((len(free.rows), len(factor), len(factor)))
    half[np.arange(len(half)), free.rows] = factor.T[free.columns]
    return (half + transposed(half)).reshape(len(half), -1)


def _traces(
    firsts: Sequence[Array], seconds: Sequence[Array], factor: Array, free: FreeEntries
) -> Array:
    """Return ``sum(tr(F D S D))`` over two symmetric stacks, with no array of q^4 numbers.

    The stacks come in pieces. The entry for ``L_ai`` and ``L_bj`` sums
    ``F_ab (L'SL)_ij + (FL)_aj (SL)_bi``, and the same with F and S exchanged. One row of L is done
    at a time, against the rows up to it.
    """
    rows, columns, (q, rank) = free.rows, free.columns, factor.shape
    n_groups = sum(map(len, firsts))
    pair = np.concatenate([*firsts, *seconds], dtype=factor.dtype).transpose(1, 2, 0).copy()
    half = factor.T @ pair
    turned = half.transpose(1, 0, 2)
    exchanged = np.empty(turned.shape, factor.dtype)
    np.concatenate([turned[..., n_groups:], turned[..., :n_groups]], axis=2, out=exchanged)
    whole = factor.T @ exchanged
    traces, edges = (
        np.empty((len(rows), len(rows)), factor.dtype),
        rows.searchsorted(np.arange(q + 1)).tolist(),
    )

    def fill(a: int) -> None:
        start, stop = edges[a : a + 2]
        in_row, width = columns[start:stop], columns[:stop].max() + 1
        span = slice(in_row[0], in_row[-1] + 1)
        block = pair[a, : a + 1] @ transposed(whole[span, :width])
        block += exchanged[span, : a + 1] @ half[a, :width].T
        block = block.reshape(len(block), -1).take(rows[:stop] * width + columns[:stop], axis=1)
        traces[start:stop, :stop] = block = block[in_row - in_row[0]]
        traces[:start, start:stop] = block[:, :start].T

    used = [a for a in range(q)[::-1] if edges[a] < edges[a + 1]]
    in_threads(fill, used, is_worth_it=n_groups * (q * rank) ** 2 > _THREADED)
    return traces


def _two_pairs(score: Score, z: Array) -> tuple[Array, Array, Array, Array]:
    """Return the score's extra stacks as the kernels take them, with empty ones for any absent."""
    first, second = [*score.extra, *[(z[:, :0], z[:, :0])] * 2][:2]
    return *first, *second


def _full_curvature(
    marginal: MarginalModel, factor: Array, score: Score, free: FreeEntries, dtype: type
) -> tuple[Array, Array]:
    """Compute the result of :func:`curvature_in_factor` for a covariance with correlations."""
    z, d, q = marginal.z, marginal.d, len(factor)
    if kernels := compiled(*z.shape[1:], d.shape[2]):
        kernel = kernels.curvature if len(free.rows) <= _FEW_ENTRIES else kernels.wide_curvature
        kernel = kernels.single_curvature if dtype is np.float32 else kernel
        return kernel(z, d, score.scores, *_two_pairs(score, z), factor, *free)
    is_direct = q <= _FEW_EFFECTS or len(z) > q * q

    def terms(part: slice) -> tuple[Array, ...]:
        z_t, u = transposed(z[part]), score.scores[part]
        first = product(z_t, z[part])
        second = first * -0.5
        second += np.einsum("ga,gb->gab", u, u)
        for left, right in score.extra:
            second += product(transposed(left[part]), right[part])
        mixed = outer_sum(u, product(z_t, d[part]))
        return (mixed, outer_sum(first, second)) if is_direct else (mixed, first, second)

    mixed, *parts = zip(*in_threads(terms, chunks(z, d)), strict=True)
    cube = sum(mixed[1:], mixed[0]).reshape(q, q, -1)
    if is_direct:
        changes, products = _changes(factor, free), sum(parts[0][1:], parts[0][0])
        products = products.reshape(q, q, q, q).transpose(1, 2, 3, 0).reshape(q * q, q * q)
        return changes @ products @ changes.T, changes @ flat(cube)
    with_coef = (factor.T @ (cube + cube.transpose(1, 0, 2)))[free.rows, free.columns]
    return _traces(parts[0], parts[1], factor.astype(dtype), free), with_coef


def _diagonal_curvature(
    marginal: MarginalModel, factor: Array, score: Score, free: FreeEntries, dtype: type
) -> tuple[Array, Array]:
    """Compute that result when each row of L has one entry, ``l_a``.

    The Hessian is then ``4 l_a l_b sum(M_ab (P_ab - M_ab / 2))``. In single precision, which serves
    only for a step, a slight cross with beta is left at zero.
    """
    size, z, p = factor[free.rows, free.columns], marginal.z, marginal.data.n_fixed
    is_slight = dtype is np.float32 and is_slight_share(p, len(flat(z)))
    mixed, d = np.zeros((len(size), p + 1)), z[:, :, :0] if is_slight else marginal.d
    if kernels := compiled():
        is_single = dtype is np.float32
        kernel = kernels.single_diagonal_curvature if is_single else kernels.diagonal_curvature
        lower, mixed[:, : d.shape[2]] = kernel(z, d, score.scores, *_two_pairs(score, z), free.rows)
        hessian = mirrored(lower)
    else:
        hessian, mixed[:, : d.shape[2]] = _diagonal_sums(z, d, score, free, dtype)
    return 4 * hessian * size * size[:, None], 2 * mixed * size[:, None]


def _diagonal_sums(
    stack: Array, d: Array, score: Score, free: FreeEntries, dtype: type
) -> tuple[Array, Array]:
    """Return ``sum(M_ab (P_ab - M_ab / 2))`` and ``sum(u_a z_a' d)``, a few groups at a time."""
    count = len(free.rows)
    step = max(1, _CHUNK // count**2)

    def terms(part: slice) -> tuple[Array, Array]:
        z, u = stack[part].take(free.rows, axis=2), score.scores[part][:, free.rows]
        # One product gives P_i - M_i / 2 with all its terms.
        lefts, rights = [z, u[:, None]], [z / -2, u[:, None]]
        for left, right in score.extra:
            if left is stack:
                rights[0] += right[part].take(free.rows, axis=2)
            else:
                lefts.append(left[part].take(free.rows, axis=2))
                rights.append(right[part].take(free.rows, axis=2))
        second = transposed(np.concatenate(lefts, axis=1, dtype=dtype)) @ np.concatenate(
            rights, axis=1, dtype=dtype
        )
        z = z.astype(dtype, copy=False)
        second *= transposed(z).copy() @ z
        pulled = z * u[:, None].astype(dtype, copy=False)
        return second.sum(axis=0), flat(pulled).T @ flat(d[part]).astype(dtype, copy=False)

    def total(share: slice) -> tuple[Array, Array]:
        hessian, mixed = np.zeros((count, count)), np.zeros((count, d.shape[2]))
        for start in range(share.start, share.stop, step):
            more = terms(slice(start, min(start + step, share.stop)))
            hessian += more[0]
            mixed += more[1]
        return hessian, mixed

    shares = in_threads(total, runs(len(stack), max(step, len(stack) // _SHARES)))
    hessian, mixed = (sum(each[1:], each[0]) for each in zip(*shares, strict=True))
    return hessian, mixed


def _are_few_changes(free: FreeEntries, n_fixed: int) -> bool:
    return len(free.rows) * n_fixed**2 <= _FEW_CHANGES


def information_changes(
    marginal: MarginalModel, factor: Array, root: Array, free: FreeEntries
) -> Array:
    """Return ``-H^(-1/2) dH H^(-1/2)`` for each free entry, with ``H = X' V^-1 X = root root'``."""
    if _are_few_changes(free, len(root)) and (
        kernels := compiled(*marginal.z.shape[1:], len(root))
    ):
        x = times_all(marginal.d[:, :, :-1], lower_inverse(root).T)
        return kernels.information_changes(marginal.z, x, factor, free.rows, free.columns)
    p, cross = len(root), product(transposed(marginal.z), marginal.d)
    by_row = times_all(cross[:, :, :-1], lower_inverse(root).T).transpose(1, 0, 2).copy()
    by_column = (factor.T @ by_row.reshape(len(factor), len(cross) * p)).reshape(
        factor.shape[1], len(cross), p
    )
    changes = np.empty((len(free.rows), p, p))
    for change, row, column in zip(changes, free.rows, free.columns, strict=True):
        np.matmul(by_row[row].T, by_column[column], out=change)
    return changes + transposed(changes)


def reml_curvature(
    marginal: MarginalModel, factor: Array, inverse: Array, free: FreeEntries
) -> Array | float:
    """Return ``tr(H^-1 dH H^-1 dH) / 2``. It fades as groups are added, so it is 0 when costly."""
    n_groups, p, (q, rank) = len(marginal.z), len(inverse), factor.shape
    if p * p * q * rank * max(n_groups, len(free.rows)) > _REML_BUDGET:
        return 0.0
    x = times_all(marginal.d[:, :, :-1], inverse.T)
    if _are_few_changes(free, p) and (kernels := compiled(*marginal.z.shape[1:], p)):
        change = kernels.information_changes(marginal.z, x, factor, free.rows, free.columns)
        change = change.reshape(len(change), p * p)
        return change.dot(change.T) / 2
    reml_scores = product(transposed(marginal.z), x)
    by_column = transposed(times_all(transposed(reml_scores), factor))
    change = outer_sum(reml_scores, by_column).reshape(q, p, rank, p)[free.rows, :, free.columns]
    change = (change + transposed(change)).reshape(len(free.rows), p * p)
    return change @ change.T / 2
