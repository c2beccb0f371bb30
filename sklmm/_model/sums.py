"""The per-group sums: one pass over the rows gives all that the likelihood needs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._design.rows import Rows
from .._input.grouping import PerGroup
from .._kernels import compiled
from .._threads import in_threads, runs
from .._typing import Array
from .factor_sums import level_sums

_BLOCK = 16384  # rows of X that are weighted at once
_SHARES = 8  # partial sums of X'X, each for one thread
_MANY_COLUMNS, _SPARSE, _SAMPLED = 500, 0.01, 100  # where the dummies of a factor are worth finding


@dataclass(frozen=True)
class GroupSums:
    """The sums ``Z_i' W Z_i``, ``Z_i' W D_i`` and ``D' W D``, with ``W = R^-1``."""

    zz: PerGroup
    zd: PerGroup
    dd: Array
    n: float
    log_precision: float  # summed over the rows
    largest_group: float = np.inf  # its rows, or an upper bound

    def __add__(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(
            self.zz + other.zz,
            self.zd + other.zd,
            self.dd + other.dd,
            self.n + other.n,
            self.log_precision + other.log_precision,
            self.largest_group + other.largest_group,
        )


@dataclass(frozen=True)
class ResponseSums:
    """The sums ``Z_i' W y_i`` and ``D' W y``, which are all that depends on the response."""

    zy: PerGroup
    dy: Array

    def __add__(self, other: "ResponseSums") -> "ResponseSums":
        return ResponseSums(self.zy + other.zy, self.dy + other.dy)


def z_sums(rows: Rows, values: Array) -> PerGroup:
    """Return ``Z_i' values_i`` for each group, or for the stacked levels of several factors."""
    if rows.levels is None:
        return PerGroup(rows.grouping.ids, rows.grouping.cross(rows.z, values))
    sums = np.zeros((sum(rows.levels.counts), rows.z.shape[1], values.shape[1]))
    for k, part in enumerate(level_sums(rows, rows.z, values)):
        sums[rows.levels.slices[k], rows.effect_factors == k] = part
    return PerGroup(np.arange(len(sums)), sums)


def response_sums(rows: Rows, response: Array, solved: Array) -> ResponseSums:
    """Sum a response over the rows, given ``solved = R^-1 response``."""
    zy = z_sums(rows, solved[:, None])
    return ResponseSums(
        PerGroup(zy.ids, zy.values[:, :, 0]), np.append(solved @ rows.x, solved @ response)
    )


def with_independent_errors(rows: Rows) -> tuple[Rows, Array]:
    """Return rows whose errors are independent, and their weights. A series is whitened first."""
    if not rows.are_correlated:
        return rows, rows.weight
    x, z, y = map(rows.error_operator().whiten, (rows.x, rows.z, rows.y))
    return replace(rows, x=x, z=z, y=y), np.ones(len(y))


def _gram_of_dummies(x: Array, weight: Array) -> Array | None:
    """Return ``x' W x`` by sparse products, if nearly all of each column has one value."""
    usual = np.median(x[:: len(x) // _SAMPLED + 1], axis=0)
    differs = x != usual
    if np.count_nonzero(differs) > _SPARSE * x.size:
        return None
    columns, rows = differs.T.nonzero()
    rest = sparse.csc_array((x[rows, columns] - usual[columns], (rows, columns)), x.shape)
    half = np.outer(usual, weight @ rest + weight.sum() * usual / 2)
    return (rest.T @ rest.multiply(weight[:, None])).toarray() + half + half.T


def weighted_gram(x: Array, weight: Array) -> Array:
    """Return ``x' W x`` for a diagonal W."""
    if x.shape[1] and (kernels := compiled(x.shape[1])):
        ends = np.array([each.stop for each in runs(len(x), _BLOCK)])
        return kernels.group_sums(x[:, :0], x[:, :-1], x[:, -1], weight, ends, x.shape[1])[2]
    if x.shape[1] > _MANY_COLUMNS and (gram := _gram_of_dummies(x, weight)) is not None:
        return gram
    blocks = runs(len(x), max(_BLOCK // 2, len(x) // _SHARES))
    return np.sum(in_threads(lambda at: x[at].T @ (x[at] * weight[at, None]), blocks), axis=0)


def _cross_products(rows: Rows, weight: Array) -> tuple[Array, Array, Array]:
    """Return ``Z_i' W Z_i``, ``Z_i' W D_i`` and ``D' W D`` for a diagonal W."""
    grouping, n_fixed = rows.grouping, rows.x.shape[1]
    if kernels := compiled(rows.z.shape[1], n_fixed + 1):
        return kernels.group_sums(rows.z, rows.x, rows.y, weight, grouping.ends, n_fixed + 1)
    zw, d = rows.z * weight[:, None], np.column_stack([rows.x, rows.y])
    return grouping.cross(zw, rows.z), grouping.cross(zw, d), weighted_gram(d, weight)


def group_sums(rows: Rows) -> GroupSums:
    """Compute all the sums of one grouping factor in one pass over the rows."""
    assert rows.levels is None
    zz, zd, dd = _cross_products(*with_independent_errors(rows))
    ids, n = rows.grouping.ids, float(rows.frequency.sum())
    log_precision, largest = rows.error_operator().log_precision, rows.grouping.sizes.max(initial=0)
    return GroupSums(PerGroup(ids, zz), PerGroup(ids, zd), dd, n, log_precision, largest)
