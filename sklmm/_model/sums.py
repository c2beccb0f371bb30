"""The per-group sums: one pass over the rows gives all that the likelihood needs."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows
from .._input.grouping import PerGroup
from .._kernels import compiled
from .._threads import in_threads, runs
from .._typing import Array
from .errors import errors_of
from .factor_sums import level_sums

_BLOCK = 16384  # rows of X that are weighted at once
_SHARES = 8  # partial sums of X'X, each for one thread


@dataclass(frozen=True)
class GroupSums:
    """With D = [X y]: ``A_i = Z_i' W Z_i``, ``C_i = Z_i' W D_i`` and ``D' W D``, where W = R^-1."""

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
    """The last column of ``C_i`` and of ``D' W D``."""

    zy: PerGroup
    dy: Array

    def __add__(self, other: "ResponseSums") -> "ResponseSums":
        return ResponseSums(self.zy + other.zy, self.dy + other.dy)


def z_sums(rows: Rows, values: Array) -> PerGroup:
    """``Z_i' values_i`` by group, or by the stacked levels of several factors."""
    if rows.levels is None:
        return PerGroup(rows.grouping.ids, rows.grouping.cross(rows.z, values))
    sums = np.zeros((sum(rows.levels.counts), rows.z.shape[1], values.shape[1]))
    for k, part in enumerate(level_sums(rows, rows.z, values)):
        sums[rows.levels.slices[k], rows.owners == k] = part
    return PerGroup(np.arange(len(sums)), sums)


def response_sums(rows: Rows, response: Array, solved: Array) -> ResponseSums:
    """``solved`` is ``R^-1 response``."""
    zy = z_sums(rows, solved[:, None])
    return ResponseSums(
        PerGroup(zy.ids, zy.values[:, :, 0]), np.append(solved @ rows.x, solved @ response)
    )


def group_sums(rows: Rows) -> GroupSums:
    """Read the rows once. Serial ones are replaced by their innovations, which are independent."""
    assert rows.levels is None
    errors, weight = errors_of(rows), rows.weight
    if rows.errors.correlation:
        x, z, y = map(errors.whiten, (rows.x, rows.z, rows.y))
        rows, weight = replace(rows, x=x, z=z, y=y), np.ones(len(y))
    zz, zd, dd = _cross_products(rows, weight)
    ids, n = rows.grouping.ids, float(rows.frequency.sum())
    largest = int(rows.grouping.sizes[-1]) if len(ids) else 0
    return GroupSums(PerGroup(ids, zz), PerGroup(ids, zd), dd, n, errors.log_precision, largest)


def _cross_products(rows: Rows, weight: Array) -> tuple[Array, Array, Array]:
    grouping, n_fixed = rows.grouping, rows.x.shape[1]
    if kernels := compiled(rows.z.shape[1], n_fixed + 1):
        return kernels.group_sums(rows.z, rows.x, rows.y, weight, grouping.ends, n_fixed + 1)
    unit = (weight == 1).all()
    zw = rows.z if unit else rows.z * weight[:, None]
    response = response_sums(rows, rows.y, weight * rows.y)
    dd = np.zeros((n_fixed + 1, n_fixed + 1))

    def squares(share: slice) -> Array:
        total = np.zeros((n_fixed, n_fixed))
        for start in range(share.start, share.stop, _BLOCK):
            x = rows.x[at := slice(start, min(start + _BLOCK, share.stop))]
            total += x.T @ (x if unit else x * weight[at, None])
        return total

    dd[:-1, :-1] = sum(in_threads(squares, runs(len(weight), max(_BLOCK, len(weight) // _SHARES))))
    dd[-1] = dd[:, -1] = response.dy
    zd = np.empty((len(grouping.ids), zw.shape[1], n_fixed + 1))
    zd[:, :, -1] = response.zy.values
    grouping.cross(zw, rows.x, out=zd[:, :, :-1])
    return grouping.cross(zw, rows.z), zd, dd
