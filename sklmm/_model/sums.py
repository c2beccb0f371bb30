"""The per-group sums: one pass over the rows gives all that the likelihood needs."""

from dataclasses import dataclass

import numpy as np

from .._design.rows import Rows
from .._input.grouping import PerGroup
from .._typing import Array

_BLOCK = 16384  # rows of X that are weighted at once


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
    for start in range(0, len(weight), _BLOCK):
        x = rows.x[start : start + _BLOCK]
        dd[:-1, :-1] += x.T @ (x if unit else x * weight[start : start + _BLOCK, None])
    dd[-1] = dd[:, -1] = response.dy
    zd = np.concatenate([grouping.cross(zw, rows.x), response.zy.values[:, :, None]], axis=2)
    return GroupSums(
        zz=PerGroup(grouping.ids, grouping.cross(zw, rows.z)),
        zd=PerGroup(grouping.ids, zd),
        dd=dd,
        n=float(rows.frequency.sum()),
        log_precision=float((rows.frequency * np.log(rows.precision)).sum()),
    )
