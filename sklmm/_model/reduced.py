"""The square-root form of the sums of one grouping factor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Array
from .data import ModelData
from .linalg import (
    cholesky_of_gram,
    cholesky_solve,
    contrast,
    gram,
    inverse_root,
    row_dots,
    times,
    transposed,
)
from .marginal import GroupModel, loadings
from .posterior import Posterior
from .sums import GroupSums, ResponseSums

EXACT_FIT = 1e-12  # the smallest residual sum of squares, as a share of the total
_RANK_TOLERANCE = 1e-13  # a share of a sum of squares that rounding could have left


@dataclass(frozen=True)
class Reduced(ModelData):
    """Each group reduced to at most q rows with the same likelihood.

    ``A_i = z_i' z_i``, ``C_i = z_i' d_i`` and ``D' W D = within + sum(d_i' d_i)``. In this
    form the likelihood is a sum of positive terms, so a huge group variance cancels nothing.
    """

    z: Array  # (groups, rows, q)
    d: Array  # (groups, rows, p + 1)
    within: Array
    n: float
    ranks: Array
    log_precision: float

    @property
    def n_groups(self) -> int:
        return self.z.shape[0]

    @property
    def n_fixed(self) -> int:
        return self.d.shape[2] - 1

    @property
    def n_random(self) -> int:
        return self.z.shape[2]

    @property
    def spare_rows(self) -> float:
        """A lower bound on the rows that neither kind of effect can absorb."""
        return self.n - self.ranks.sum() - np.count_nonzero(self.within.diagonal()[:-1])

    @cached_property
    def z_gram(self) -> Array:
        return gram(self.z)

    @cached_property
    def d_gram(self) -> Array:
        return self.within + gram(self.d)

    def select(self, fixed: Array, random: Array) -> Self:
        z, d, within = self.z, self.d, self.within
        if len(fixed) == self.n_fixed and len(random) == self.n_random:
            return self
        if len(fixed) < self.n_fixed:
            columns = np.append(fixed, self.n_fixed)
            d, within = d.take(columns, axis=2), within[columns][:, columns]
        if len(random) < self.n_random:
            z = z.take(random, axis=2)
        selected = replace(self, z=z, d=d, within=within, ranks=np.minimum(self.ranks, len(random)))
        return selected.in_basis(*np.linalg.qr(z)) if len(random) < z.shape[1] else selected

    def in_basis(self, basis: Array, z: Array) -> Self:
        """The same data on fewer reduced rows, where ``basis @ z`` is the present z."""
        inside = transposed(basis) @ self.d
        return replace(self, z=z, d=inside, within=self.within + gram(self.d - basis @ inside))

    def by_factor(self) -> "list[tuple[Array, Reduced]]":
        return [(np.arange(self.n_random), self)]

    def at(self, cov_factor: Array) -> GroupModel:
        return GroupModel.of(self, self.z, self.d, self.within, -self.log_precision, cov_factor)

    def posterior(self, cov_factor: Array, coef: Array) -> Posterior:
        spread = loadings(self.z, cov_factor)
        spread_t = transposed(spread).copy()
        root = inverse_root(spread_t @ spread)
        solved = transposed(root).copy() @ (root @ (spread_t @ self.d))
        return Posterior(solved @ contrast(coef), root, solved[:, :, :-1])

    def fitted_squares(self, coef: Array, effects: Array) -> float:
        between = self.d[:, :, :-1] @ coef + times(self.z, effects)
        return float(max(coef @ self.within[:-1, :-1] @ coef, 0.0) + np.vdot(between, between))


@dataclass(frozen=True)
class Reduction:
    """Reduced data, with what is needed to put another response in its place."""

    data: Reduced
    pivots: Array
    scales: Array

    def reduce(self, cross: Array) -> Array:
        """Columns as reduced rows, from their ``Z_i' W`` sums."""
        return _forward(self.data.z, self.pivots, self.scales, cross)

    def with_response(self, sums: ResponseSums) -> Reduced:
        """The same design with a new response."""
        data = self.data
        y = self.reduce(sums.zy.in_label_order()[:, :, None])
        d = np.concatenate([data.d[:, :, :-1], y], axis=2)
        within = data.within.copy()
        within[-1] = within[:, -1] = sums.dy - np.tensordot(y[:, :, 0], d, 2)
        totals = np.append(data.d_gram.diagonal()[:-1], sums.dy[-1])
        return replace(data, d=d, within=_settle(within, totals))


def _forward(z: Array, pivots: Array, scales: Array, cross: Array) -> Array:
    """Solve ``z_i' d_i = cross_i`` by substitution in the order of the pivots."""
    groups = np.arange(len(z))
    d = np.empty((*z.shape[:2], cross.shape[2]))
    for k, pivot in enumerate(pivots.T):
        known = np.einsum("gl,glj->gj", z[groups, :k, pivot], d[:, :k])
        d[:, k] = (cross[groups, pivot] - known) * scales[:, k, None]
    return d


def _settle(within: Array, totals: Array) -> Array:
    """Clear the rounding error from ``within``, and keep an exact fit's likelihood finite."""
    absorbed = within.diagonal() <= _RANK_TOLERANCE * totals
    within[absorbed] = within[:, absorbed] = 0.0
    live = np.flatnonzero(~absorbed[:-1])
    root = cholesky_of_gram(within[live][:, live] + np.diag(1e-14 * totals[live]))
    residual = within[-1, -1] - within[-1, live] @ cholesky_solve(root, within[-1, live])
    within[-1, -1] += max(EXACT_FIT * totals[-1] + 1e-200 - residual, 0.0)
    return within


def reduce_sums(sums: GroupSums) -> Reduction:
    """Factor every ``A_i`` by pivoted Cholesky, stopping at its rank."""
    zz = sums.zz.in_label_order()
    n_groups, n_random, _ = zz.shape
    groups = np.arange(n_groups)
    sizes = np.maximum(np.diagonal(zz, axis1=1, axis2=2), 1e-300)
    left = np.diagonal(zz, axis1=1, axis2=2).copy()
    z = np.zeros(zz.shape)
    pivots, scales = np.zeros((n_groups, n_random), dtype=int), np.zeros((n_groups, n_random))
    rank = 0
    while rank < n_random:
        pivot = np.where(left > _RANK_TOLERANCE * sizes, left, 0.0).argmax(axis=1)
        height = left[groups, pivot]
        alive = height > _RANK_TOLERANCE * sizes[groups, pivot]
        if not alive.any():
            break
        pivots[:, rank] = pivot
        scales[alive, rank] = height[alive] ** -0.5
        known = np.einsum("gl,glj->gj", z[groups, :rank, pivot], z[:, :rank])
        z[:, rank] = (zz[groups, pivot] - known) * scales[:, rank, None]
        left -= z[:, rank] ** 2
        rank += 1
    z, pivots, scales = np.ascontiguousarray(z[:, :rank]), pivots[:, :rank], scales[:, :rank]
    d = _forward(z, pivots, scales, sums.zd.in_label_order())
    within = _settle(sums.dd - gram(d), sums.dd.diagonal())
    ranks = np.count_nonzero(row_dots(z, z), axis=1)
    return Reduction(Reduced(z, d, within, sums.n, ranks, sums.log_precision), pivots, scales)
