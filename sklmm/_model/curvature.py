"""The second derivatives of the normal likelihood in the free entries of L.

An entry of L changes ``L L'`` in the direction ``D = E L' + L E'``, where E has a 1 at that entry.
``M_i`` and ``P_i`` are as in ``derivatives.py``.
"""

from functools import reduce

import numpy as np

from .._design.covariance import CovariancePattern
from .._kernels import compiled
from .._threads import in_threads, runs
from .._typing import Array
from .derivatives import FreeEntries, Score, is_slight_share
from .linalg import correlations, mirrored
from .marginal import MarginalModel
from .stacks import flat, outer_sum, product, summed, times_all, transposed

_FEW_CHANGES = 10_000  # numbers; a kernel's sums of so many stay in the cache
_FEW_ENTRIES = 100  # up to here, each thread of a kernel may sum a Hessian of its own
_CHUNK = 500_000  # numbers held at once in a stack of q x q matrices
_THREADED = 5e7  # operations that are worth sharing among threads
_REML_BUDGET = 2e7  # operations that the REML term of the Hessian is worth
_MANY_ENTRIES, _MANY_VARIANCES = 300, 100  # from here on, float32 saves a fifth of a search
_TAME = 300  # a condition number of Z' V^-1 Z; that of the Hessian is about its square
_GROUPS_AT_ONCE = 512  # which bounds the memory of a Hessian without the kernels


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


def _traces(first: Array, second: Array, factor: Array, free: FreeEntries) -> Array:
    """Return ``sum(tr(F D S D))`` over two symmetric stacks, with no array of q^4 numbers.

    The entry for ``L_ai`` and ``L_bj`` sums
    ``F_ab (L'SL)_ij + (FL)_aj (SL)_bi``, and the same with F and S exchanged. One row of L is done
    at a time, against the rows up to it.
    """
    rows, columns, (q, rank) = free.rows, free.columns, factor.shape
    n_groups = len(first)
    pair = np.concatenate([first, second], dtype=factor.dtype).transpose(1, 2, 0).copy()
    half = factor.T @ pair
    by_column = half.transpose(1, 0, 2)
    exchanged = np.ascontiguousarray(np.roll(by_column, n_groups, axis=2))
    whole = factor.T @ exchanged
    traces = np.empty((len(rows), len(rows)), factor.dtype)
    edges = rows.searchsorted(np.arange(q + 1)).tolist()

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
    """Compute the result of :func:`curvature_in_factor` for a covariance with correlations.

    Each factor's entries of L meet only in that factor's groups.
    """
    z, d = marginal.z, marginal.d
    if len(marginal.by_factor) == 1:
        return _one_factor(z, d, factor, score, free, dtype)
    traces: Array = np.zeros((len(free.rows), len(free.rows)), dtype)
    with_coef = np.zeros((len(free.rows), d.shape[2]))
    for groups, effects in marginal.by_factor:
        entries = slice(*free.rows.searchsorted([effects.start, effects.stop]))
        if entries.start == entries.stop:
            continue
        used = np.union1d(free.columns[entries], np.flatnonzero(factor[effects].any(axis=0)))
        its_free = FreeEntries(
            free.rows[entries] - effects.start, used.searchsorted(free.columns[entries])
        )
        extra = [
            (left[groups, :, effects], right[groups, :, effects]) for left, right in score.extra
        ]
        its_score = score._replace(scores=score.scores[groups, effects], extra=extra)
        traces[entries, entries], with_coef[entries] = _one_factor(
            z[groups, :, effects], d[groups], factor[effects][:, used], its_score, its_free, dtype
        )
    return traces, with_coef


def _one_factor(
    z: Array, d: Array, factor: Array, score: Score, free: FreeEntries, dtype: type
) -> tuple[Array, Array]:
    """Compute that result for the groups of one factor."""
    q = len(factor)
    if kernels := compiled(*z.shape[1:], d.shape[2]):
        kernel = kernels.curvature if len(free.rows) <= _FEW_ENTRIES else kernels.wide_curvature
        kernel = kernels.single_curvature if dtype is np.float32 else kernel
        return kernel(z, d, score.scores, *_two_pairs(score, z), factor, *free)
    z_t, u = transposed(z), score.scores
    m = product(z_t, z)
    p_less_half_m = u[:, :, None] * u[:, None] - m / 2
    for left, right in score.extra:
        p_less_half_m += product(transposed(left), right)
    cube = outer_sum(u, product(z_t, d)).reshape(q, q, -1)
    with_coef = (factor.T @ (cube + cube.transpose(1, 0, 2)))[free]
    batches, factor = runs(len(z), max(_GROUPS_AT_ONCE, q * q)), factor.astype(dtype)
    traces = (_traces(m[groups], p_less_half_m[groups], factor, free) for groups in batches)
    return reduce(np.add, traces), with_coef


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
        hessian, mixed[:, : d.shape[2]] = _diagonal_sums(z, d, score, free)
    return 4 * hessian * size * size[:, None], 2 * mixed * size[:, None]


def _diagonal_sums(z: Array, d: Array, score: Score, free: FreeEntries) -> tuple[Array, Array]:
    """Return ``sum(M_ab (P_ab - M_ab / 2))`` and ``sum(u_a z_a' d)``, a few groups at a time."""
    z, u = z.take(free.rows, axis=2), score.scores[:, None, free.rows]
    pairs = [
        (u, u),
        *((left[:, :, free.rows], right[:, :, free.rows]) for left, right in score.extra),
    ]
    hessian = np.zeros((len(free.rows), len(free.rows)))
    for part in runs(len(z), max(1, _CHUNK // hessian.size)):
        m = product(transposed(z[part]), z[part])
        p = sum(product(transposed(left[part]), right[part]) for left, right in pairs)
        hessian += (m * (p - m / 2)).sum(axis=0)
    return hessian, summed(z * u, d)


def information_changes(
    marginal: MarginalModel, factor: Array, inverse_root: Array, free: FreeEntries
) -> Array:
    """Return ``-H^(-1/2) dH H^(-1/2)`` for each free entry, with ``H = X' V^-1 X``.

    ``inverse_root`` is the inverse of the Cholesky factor of H.
    """
    z, x = marginal.z, times_all(marginal.d[:, :, :-1], inverse_root.T)
    p = len(inverse_root)
    if len(free.rows) * p**2 <= _FEW_CHANGES and (kernels := compiled(*z.shape[1:], p)):
        return kernels.information_changes(z, x, factor, *free)
    by_row = product(transposed(z), x).transpose(1, 0, 2).copy()
    by_column = np.tensordot(factor.T, by_row, 1)
    changes = np.empty((len(free.rows), p, p))
    for part in runs(len(changes), _CHUNK // (len(z) * p + 1) + 1):
        changes[part] = transposed(by_row[free.rows[part]]) @ by_column[free.columns[part]]
    return changes + transposed(changes)


def reml_curvature(
    marginal: MarginalModel, factor: Array, inverse: Array, free: FreeEntries
) -> Array | float:
    """Return ``tr(H^-1 dH H^-1 dH) / 2``. It fades as groups are added, so it is 0 when costly."""
    n_groups, p, (q, rank) = len(marginal.z), len(inverse), factor.shape
    if p * p * q * rank * max(n_groups, len(free.rows)) > _REML_BUDGET:
        return 0.0
    changes = information_changes(marginal, factor, inverse, free).reshape(len(free.rows), p * p)
    return changes @ changes.T / 2
