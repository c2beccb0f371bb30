"""Turning the sums of one grouping factor into reduced rows, by pivoted Cholesky factors."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels import compiled
from .._threads import in_threads
from .._typing import Array
from .linalg import cholesky_of_gram, cholesky_solve
from .reduced import Reduced, laid_out
from .stacks import (
    chunks,
    empty_like,
    gram,
    interleaved,
    is_interleaved,
    product,
    summed,
    transposed,
)
from .sums import GroupSums, ResponseSums

EXACT_FIT = 1e-12  # the smallest residual sum of squares, as a share of the total
_RANK_TOLERANCE = 1e-13  # a share of a sum of squares that rounding could have left


@dataclass(frozen=True)
class Reduction:
    """Reduced sums, with the pivots that are needed to reduce further columns in the same way."""

    data: Reduced
    pivots: Array
    scales: Array

    def reduce(self, cross: Array) -> Array:
        """Turn the sums ``Z_i' W c`` of some columns c into their reduced rows."""
        return solve_by_pivots(self.data.z, self.pivots, self.scales, cross)

    def with_response(self, sums: ResponseSums) -> Reduced:
        """Return the sums of the same X and Z with another response."""
        data = self.data
        y = self.reduce(sums.zy.in_label_order()[:, :, None])
        d = data.d.copy(order="K")
        d[:, :, -1:] = y
        within = data.within.copy()
        between = data.d_gram - data.within
        between[-1] = between[:, -1] = summed(y, d)[0]
        within[-1] = within[:, -1] = sums.dy - between[-1]
        totals = np.append(data.d_gram.diagonal()[:-1], sums.dy[-1])
        within = _without_rounding(within, totals)
        return replace(data, d=d, within=within, d_gram=within + between)


def solve_by_pivots(z: Array, pivots: Array, scales: Array, cross: Array) -> Array:
    """Solve ``z_i' d_i = cross_i`` for d, by substitution in the order of the pivots."""
    if kernels := compiled():
        return kernels.forward(z, pivots, scales, cross)
    d = empty_like(z, z.shape[1], cross.shape[2])

    def substitute(part: slice) -> None:
        groups, solved = np.arange(part.stop - part.start)[:, None], d[part]
        solved[:] = cross[part][groups, pivots[part]]
        upper = np.take_along_axis(z[part], pivots[part, None], axis=2)
        upper = (
            transposed(upper).copy() if not is_interleaved(z) else interleaved(transposed(upper))
        )
        for k in range(z.shape[1]):
            if k:
                solved[:, k] -= product(upper[:, k : k + 1, :k], solved[:, :k])[:, 0]
            solved[:, k] *= scales[part, k, None]

    in_threads(substitute, chunks(z, d))
    return d


def _without_rounding(within: Array, totals: Array) -> Array:
    """Clear the rounding error from ``within``, and keep an exact fit's likelihood finite."""
    absorbed = within.diagonal() <= _RANK_TOLERANCE * totals
    within[absorbed] = within[:, absorbed] = 0.0
    live, residual = (~absorbed[:-1]).nonzero()[0], within[-1, -1]
    if len(live):
        root = cholesky_of_gram(within[live][:, live] + np.diag(1e-14 * totals[live]))
        residual -= within[-1, live] @ cholesky_solve(root, within[-1, live])
    within[-1, -1] += max(EXACT_FIT * totals[-1] + 1e-200 - residual, 0.0)
    return within


def _pivoted_roots(zz: Array, most: int) -> tuple[Array, Array, Array]:
    """Factor every ``Z_i' W Z_i`` by pivoted Cholesky, stopping at its rank."""
    n_groups, n_random, _ = zz.shape
    groups = np.arange(n_groups)
    sizes = np.maximum(np.diagonal(zz, axis1=1, axis2=2), 1e-300)
    left = np.diagonal(zz, axis1=1, axis2=2).copy()
    z = np.zeros(zz.shape)
    pivots, scales = np.zeros((n_groups, n_random), dtype=int), np.zeros((n_groups, n_random))
    rank = 0
    while rank < most:
        pivot = np.where(left > _RANK_TOLERANCE * sizes, left, 0.0).argmax(axis=1)
        height = left[groups, pivot]
        alive = height > _RANK_TOLERANCE * sizes[groups, pivot]
        if not alive.any():
            break
        pivots[:, rank] = pivot
        scales[alive, rank] = height[alive] ** -0.5
        known = (z[groups, :rank, pivot][:, None] @ z[:, :rank])[:, 0]
        z[:, rank] = (zz[groups, pivot] - known) * scales[:, rank, None]
        left -= z[:, rank] ** 2
        rank += 1
    return z[:, :rank], pivots[:, :rank], scales[:, :rank]


def group_roots(zz: Array, most: int) -> tuple[Array, ...]:
    """Return z with ``z_i' z_i = zz_i``, its pivots, and one over each pivot's entry.

    z has as many rows as the highest rank of any group, which is at most ``most``.
    """
    if kernels := compiled():
        whole = kernels.pivoted_roots(zz, _RANK_TOLERANCE, most)
        if whole[2][:1].all():  # the first group has the highest possible
            return whole
        rank = np.count_nonzero(whole[2].any(axis=0))
        return tuple(np.ascontiguousarray(each[:, :rank]) for each in whole)
    parts = chunks(zz)
    roots = in_threads(lambda part: _pivoted_roots(zz[part], most), parts)
    shape = len(zz), max(each[0].shape[1] for each in roots)
    z, pivots, scales = np.zeros((*shape, zz.shape[1])), np.zeros(shape, int), np.zeros(shape)
    for part, factored in zip(parts, roots, strict=True):
        at = part, slice(factored[0].shape[1])
        z[at], pivots[at], scales[at] = factored
    return laid_out(z, z.shape[2]), pivots, scales


def reduction_of(
    groups: tuple[Array, Array, Array, Array], dd: Array, n: float, log_precision: float
) -> Reduction:
    """Complete ``(z, d, pivots, scales)`` with ``within = D' W D - sum(d_i' d_i)``."""
    z, d, pivots, scales = groups
    within = _without_rounding(dd - (between := gram(d)), dd.diagonal())
    ranks = np.count_nonzero(scales, axis=1)
    return Reduction(
        Reduced(z, d, within, within + between, gram(z), n, ranks, log_precision), pivots, scales
    )


def reduce_sums(sums: GroupSums) -> Reduction:
    """Reduce the sums of one grouping factor."""
    zz, zd = sums.zz.in_label_order(), sums.zd.in_label_order()
    z, pivots, scales = group_roots(zz, int(min(zz.shape[1], sums.largest_group)))
    groups = z, solve_by_pivots(z, pivots, scales, zd), pivots, scales
    return reduction_of(groups, sums.dd, sums.n, sums.log_precision)
