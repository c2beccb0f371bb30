"""The square-root form of the sums of one grouping factor."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from .._kernels import compiled
from .._threads import in_threads
from .._typing import Array
from .data import ModelData
from .linalg import cholesky_of_gram, cholesky_solve, contrast
from .marginal import GroupModel, loadings, whiten
from .posterior import Posterior
from .stacks import (
    chunks,
    columns_of,
    empty_like,
    gram,
    interleaved,
    inverse_root,
    is_interleaved,
    is_worth_interleaving,
    product,
    summed,
    times,
    times_all,
    transposed,
    triangular,
)
from .sums import GroupSums, ResponseSums

T = TypeVar("T")

EXACT_FIT = 1e-12  # the smallest residual sum of squares, as a share of the total
_RANK_TOLERANCE = 1e-13  # a share of a sum of squares that rounding could have left


def _laid_out(stack: Array, n_random: int) -> Array:
    return interleaved(stack) if is_worth_interleaving(len(stack), n_random) else stack


def split_by(turn: Array, count: int, stack: Array) -> tuple[Array, Array]:
    """The first rows of the turned stack, and the others."""
    return product(turn[:, :count], stack), product(turn[:, count:], stack)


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

    @cached_property
    def own_information(self) -> Array:
        squares = np.einsum("gij,gij->gj", self.z, self.z)
        overlap = np.einsum("gij,gi->gj", self.z[:, :, 1:], self.z[:, :, 0])
        squares[:, 1:] -= overlap**2 / np.maximum(squares[:, :1], 1e-300)
        return squares

    @cached_property
    def _latest(self) -> dict[str, tuple]:
        """The last selection and evaluation, which the next step often asks for again."""
        return {}

    def _remembered(self, name: str, key: tuple, compute: Callable[[], T]) -> T:
        if (entry := self._latest.pop(name, None)) is None or entry[0] != key:
            del entry  # before its successor takes memory
            entry = key, compute()
        self._latest[name] = entry
        return entry[1]

    def select(self, fixed: Array, random: Array) -> Self:
        if len(fixed) == self.n_fixed and len(random) == self.n_random:
            return self
        key = fixed.tolist(), random.tolist()
        return self._remembered("select", key, lambda: self._select(fixed, random))

    def _select(self, fixed: Array, random: Array) -> Self:
        z, d, within = self.z, self.d, self.within
        if len(fixed) < self.n_fixed:
            columns = np.append(fixed, self.n_fixed)
            d, within = columns_of(d, columns), within[columns][:, columns]
        if len(random) < self.n_random:
            z = columns_of(z, random)
        selected = replace(self, z=z, d=d, within=within, ranks=np.minimum(self.ranks, len(random)))
        if len(random) < z.shape[1]:
            selected = selected.turned(*triangular(z))
        vars(selected)["z_gram"] = self.z_gram[random][:, random]  # spares a pass over the groups
        return selected

    def turned(self, turn: Array, z: Array) -> Self:
        """The same data on fewer reduced rows: ``turn`` makes the present z this one, and zeros."""
        inside, outside = split_by(turn, z.shape[1], self.d)
        z, inside = _laid_out(z, z.shape[2]), _laid_out(inside, z.shape[2])
        return replace(self, z=z, d=inside, within=self.within + gram(outside))

    def by_factor(self) -> "list[tuple[Array, Reduced]]":
        return [(np.arange(self.n_random), self)]

    def at(self, cov_factor: Array) -> GroupModel:
        # Only arrays are kept: a model refers to its data, and a cycle would hold both in memory.
        fields = self._remembered(
            "at",
            (cov_factor.shape, (cov_factor + 0.0).tobytes()),  # the sum makes -0 and 0 alike
            lambda: whiten(self.z, self.d, self.within, -self.log_precision, cov_factor),
        )
        return GroupModel(self, fields[0].copy(), *fields[1:])

    def posterior(self, cov_factor: Array, coef: Array) -> Posterior:
        spread = loadings(self.z, cov_factor)
        root = inverse_root(product(transposed(spread), spread))
        solved = product(product(transposed(root), product(root, transposed(spread))), self.d)
        solved = np.ascontiguousarray(solved)  # rows gather their groups' matrices
        return Posterior(
            times_all(solved, contrast(coef)[:, None])[:, :, 0],
            np.ascontiguousarray(root),
            solved[:, :, :-1],
        )

    def effects(self, cov_factor: Array, coef: Array) -> Posterior:
        residuals = times_all(self.d, contrast(coef)[:, None])
        return replace(self, d=residuals).posterior(cov_factor, coef[:0])

    def fitted_squares(self, coef: Array, effects: Array) -> float:
        between = times_all(self.d[:, :, :-1], coef[:, None])[:, :, 0] + times(self.z, effects)
        return float(max(coef @ self.within[:-1, :-1] @ coef, 0.0) + np.vdot(between, between))


@dataclass(frozen=True)
class Reduction:
    """Reduced data, with what is needed to put another response in its place."""

    data: Reduced
    pivots: Array
    scales: Array

    def reduce(self, cross: Array) -> Array:
        """Columns as reduced rows, from their ``Z_i' W`` sums."""
        return forward(self.data.z, self.pivots, self.scales, cross)

    def with_response(self, sums: ResponseSums) -> Reduced:
        """The same design with a new response."""
        data = self.data
        y = self.reduce(sums.zy.in_label_order()[:, :, None])
        d = data.d.copy(order="K")
        d[:, :, -1:] = y
        within = data.within.copy()
        between = data.d_gram - data.within
        between[-1] = between[:, -1] = summed(y, d)[0]
        within[-1] = within[:, -1] = sums.dy - between[-1]
        totals = np.append(data.d_gram.diagonal()[:-1], sums.dy[-1])
        result = replace(data, d=d, within=_settle(within, totals))
        vars(result).update(d_gram=result.within + between, z_gram=data.z_gram)  # spares two passes
        return result


def forward(z: Array, pivots: Array, scales: Array, cross: Array) -> Array:
    """Solve ``z_i' d_i = cross_i`` by substitution in the order of the pivots."""
    if kernels := compiled():
        return kernels.forward(z, pivots, scales, cross)
    d = empty_like(z, z.shape[1], cross.shape[2])

    def substitute(part: slice) -> None:
        groups, own = np.arange(part.stop - part.start)[:, None], d[part]
        own[:] = cross[part][groups, pivots[part]]
        upper = np.take_along_axis(z[part], pivots[part, None], axis=2)
        upper = (
            transposed(upper).copy() if not is_interleaved(z) else interleaved(transposed(upper))
        )
        for k in range(z.shape[1]):
            if k:
                own[:, k] -= product(upper[:, k : k + 1, :k], own[:, :k])[:, 0]
            own[:, k] *= scales[part, k, None]

    in_threads(substitute, chunks(z, d))
    return d


def _settle(within: Array, totals: Array) -> Array:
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
    """Factor every ``A_i`` by pivoted Cholesky, stopping at its rank."""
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
    """z, the pivots and their scales, with as many rows as the highest rank."""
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
    for part, own in zip(parts, roots, strict=True):
        at = part, slice(own[0].shape[1])
        z[at], pivots[at], scales[at] = own
    return _laid_out(z, z.shape[2]), pivots, scales


def reduction_of(
    groups: tuple[Array, Array, Array, Array], dd: Array, n: float, log_precision: float
) -> Reduction:
    z, d, pivots, scales = groups
    within = _settle(dd - (between := gram(d)), dd.diagonal())
    data = Reduced(z, d, within, n, (scales != 0).sum(axis=1), log_precision)
    vars(data)["d_gram"] = within + between  # spares a pass over the groups
    return Reduction(data, pivots, scales)


def reduce_sums(sums: GroupSums) -> Reduction:
    zz, zd = sums.zz.in_label_order(), sums.zd.in_label_order()
    z, pivots, scales = group_roots(zz, int(min(zz.shape[1], sums.largest_group)))
    groups = z, forward(z, pivots, scales, zd), pivots, scales
    return reduction_of(groups, sums.dd, sums.n, sums.log_precision)
