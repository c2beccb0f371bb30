"""The per-group sums, and their square-root form, which is all that the solvers see."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._design.grouping import PerGroup
from .._design.rows import Rows
from .._typing import Array
from .linalg import cholesky_of_gram, cholesky_solve, gram, row_dots, transposed

EXACT_FIT = 1e-12  # the smallest residual sum of squares, as a share of the total


@dataclass(frozen=True)
class GroupSums:
    """With D = [X y]: ``A_i = Z_i' W Z_i``, ``C_i = Z_i' W D_i`` and ``D' W D``."""

    zz: PerGroup
    zd: PerGroup
    dd: Array
    n: float
    log_precision: float  # summed over the rows

    def __add__(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(
            self.zz + other.zz,
            self.zd + other.zd,
            self.dd + other.dd,
            self.n + other.n,
            self.log_precision + other.log_precision,
        )


@dataclass(frozen=True)
class ResponseSums:
    """The last column of ``C_i`` and of ``D' W D``."""

    zy: PerGroup
    dy: Array

    def __add__(self, other: "ResponseSums") -> "ResponseSums":
        return ResponseSums(self.zy + other.zy, self.dy + other.dy)


def response_sums(rows: Rows, response: Array, weight: Array) -> ResponseSums:
    weighted = weight * response
    zy = rows.grouping.cross(rows.z, weighted[:, None])[:, :, 0]
    return ResponseSums(
        PerGroup(rows.grouping.ids, zy), np.append(weighted @ rows.x, weighted @ response)
    )


def group_sums(rows: Rows, weight: Array | None = None) -> GroupSums:
    """Read the rows once. ``weight`` replaces their own W."""
    weight = rows.weight if weight is None else weight
    grouping, n_fixed = rows.grouping, rows.x.shape[1]
    unit = (weight == 1).all()
    zw = rows.z if unit else rows.z * weight[:, None]
    response = response_sums(rows, rows.y, weight)
    dd = np.zeros((n_fixed + 1, n_fixed + 1))
    for start in range(0, len(weight), 16384):
        x = rows.x[start : start + 16384]
        dd[:-1, :-1] += x.T @ (x if unit else x * weight[start : start + 16384, None])
    dd[-1] = dd[:, -1] = response.dy
    zd = np.concatenate([grouping.cross(zw, rows.x), response.zy.values[:, :, None]], axis=2)
    return GroupSums(
        zz=PerGroup(grouping.ids, grouping.cross(zw, rows.z)),
        zd=PerGroup(grouping.ids, zd),
        dd=dd,
        n=float(rows.frequency.sum()),
        log_precision=float((rows.frequency * np.log(rows.precision)).sum()),
    )


SIGNS = np.array([1.0, -1.0])


@dataclass(frozen=True)
class Restored:
    """``a' V^-1 a - b' V^-1 b + constant``, a term that joins the residual sum of squares.

    It bears on the variances and not on beta. A robust fit uses it to put back the scatter that
    clipping and weights took from good rows.
    """

    pair: Array  # a and b as reduced rows: (groups, rows, 2)
    constant: float

    def squares(self, pair: Array) -> float:
        """The term's value, given the whitened pair."""
        return self.constant + float(gram(pair).diagonal() @ SIGNS)

    def within(self, basis: Array) -> "Restored":
        """The same term on fewer reduced rows."""
        inside = transposed(basis) @ self.pair
        return Restored(inside, self.squares(self.pair - basis @ inside))


@dataclass(frozen=True)
class Reduced:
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
    restored: Restored | None = None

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
    def chunks(self) -> list[slice]:
        """Runs of groups whose numbers fit in the processor's cache."""
        step = max(100_000 // (self.z[0].size + self.d[0].size + 1), 16)
        return [slice(start, start + step) for start in range(0, self.n_groups, step)]

    @cached_property
    def z_gram(self) -> Array:
        return gram(self.z)

    @cached_property
    def d_gram(self) -> Array:
        return self.within + gram(self.d)

    def select(self, fixed: Array, random: Array) -> "Reduced":
        """The same data with only these columns, given as increasing positions."""
        z, d, within, restored = self.z, self.d, self.within, self.restored
        if len(fixed) == self.n_fixed and len(random) == self.n_random:
            return self
        if len(fixed) < self.n_fixed:
            columns = np.append(fixed, self.n_fixed)
            d, within = d.take(columns, axis=2), within[columns][:, columns]
        if len(random) < self.n_random:
            z = z.take(random, axis=2)
        if len(random) < z.shape[1]:
            basis, z = np.linalg.qr(z)
            inside = transposed(basis) @ d
            d, within = inside, within + gram(d - basis @ inside)
            restored = restored and restored.within(basis)
        ranks = np.minimum(self.ranks, len(random))
        return replace(self, z=z, d=d, within=within, ranks=ranks, restored=restored)


@dataclass(frozen=True)
class Reduction:
    """Reduced data, with what is needed to put another response in its place."""

    data: Reduced
    pivots: Array
    scales: Array

    def reduce(self, cross: Array) -> Array:
        """Columns as reduced rows, from their ``Z_i' W`` sums."""
        return _forward(self.data.z, self.pivots, self.scales, cross)

    def with_response(self, sums: ResponseSums, restored: Restored) -> Reduced:
        """The same design with a new response."""
        data = self.data
        y = self.reduce(sums.zy.in_label_order()[:, :, None])
        d = np.concatenate([data.d[:, :, :-1], y], axis=2)
        within = data.within.copy()
        within[-1] = within[:, -1] = sums.dy - np.tensordot(y[:, :, 0], d, 2)
        totals = np.append(data.d_gram.diagonal()[:-1], sums.dy[-1])
        return replace(data, d=d, within=_settle(within, totals), restored=restored)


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
    absorbed = within.diagonal() <= 1e-13 * totals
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
        pivot = np.where(left > 1e-13 * sizes, left, 0.0).argmax(axis=1)
        height = left[groups, pivot]
        alive = height > 1e-13 * sizes[groups, pivot]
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
