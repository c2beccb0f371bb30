"""The first pass over the rows: means, spreads, and what varies within groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels import compiled
from .._threads import by_columns
from .._typing import Array
from .grouping import PerGroup
from .rows import RawRows

_EPS = np.finfo(float).eps


@dataclass(frozen=True)
class Moments:
    """Weighted moments of the covariates, then of the response, which is the last column."""

    n_rows: int
    largest_group: int  # its rows, or an upper bound if the table has several parts
    n_distinct: int  # distinct rows, counted only as far as they could make the table wide
    frequency: float
    n_fractional: int  # rows whose frequency is no whole number
    given_weight: float  # before the leverage weights
    weight: float
    mean: Array
    squares: Array  # about the mean
    groups: PerGroup  # frequency, weight, then the weighted sums about the mean

    def __add__(self, other: "Moments") -> "Moments":
        weight = self.weight + other.weight
        gap = other.mean - self.mean
        share = other.weight / weight if weight else 0.0
        mean = self.mean + gap * share if self.weight else other.mean
        return Moments(
            n_rows=self.n_rows + other.n_rows,
            largest_group=self.largest_group + other.largest_group,
            n_distinct=self.n_distinct + other.n_distinct,
            frequency=self.frequency + other.frequency,
            n_fractional=self.n_fractional + other.n_fractional,
            given_weight=self.given_weight + other.given_weight,
            weight=weight,
            mean=mean,
            squares=self.squares + other.squares + gap**2 * self.weight * share,
            groups=self._groups_about(mean) + other._groups_about(mean),
        )

    def _groups_about(self, mean: Array) -> PerGroup:
        values = self.groups.values.copy()
        values[:, 2:] += values[:, 1:2] * (self.mean - mean)
        return PerGroup(self.groups.ids, values)

    @property
    def n_effective(self) -> float:
        """How many coefficients could interpolate the data, the same for weights as for repeats."""
        return min(self.n_distinct, self.frequency)

    @property
    def mean_precision(self) -> float:
        return self.given_weight / self.frequency

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(self.squares / self.weight)

    @cached_property
    def constant(self) -> Array:
        """Columns whose spread is rounding error."""
        return self.sd <= np.maximum(4 * _EPS * np.abs(self.mean), 1e-100)

    @cached_property
    def varies_within(self) -> Array:
        sums = self.groups.values
        between = (sums[:, 2:] ** 2 / np.maximum(sums[:, 1:2], 1e-300)).sum(axis=0)
        return (self.squares - between > 1e-11 * self.squares) & ~self.constant


def _count_distinct(rows: RawRows) -> int:
    enough = 10 * rows.values.shape[1] + 100
    grouping, seen = rows.grouping, set[bytes]()
    if len(first := rows.response[:enough]) == len(np.unique(first)):  # which tells the rows apart
        return len(first)
    for start in range(0, len(rows.response), enough):
        response = rows.response[at := slice(start, start + enough)]
        block = np.empty((len(response), rows.values.shape[1] + 2))
        block[:, 0] = grouping.ends.searchsorted(np.arange(start, start + len(block)), side="right")
        block[:, 1], block[:, 2:] = response + 0.0, rows.values[at]  # the sum makes -0 and 0 alike
        seen.update(block.view(f"V{block.strides[0]}").ravel().tolist())
        if len(seen) >= enough:
            return enough
    return len(seen)


def measure(rows: RawRows) -> Moments:
    """The moments of one part of a table."""
    given = rows.frequency * rows.precision
    weight = given * rows.working_weight
    total = float(weight.sum())
    grouping = rows.grouping
    n_columns = rows.values.shape[1] + 1
    mean, squares = np.zeros(n_columns), np.zeros(n_columns)
    sums = np.zeros((len(grouping.ids), n_columns + 2))
    if total:
        sums[:, 0], sums[:, 1] = grouping.total(rows.frequency), grouping.total(weight)
        heaviest, kernels = weight.argmax(), compiled()
        is_even = not kernels and weight.min() == 1 == weight.max()

        def fill(at: slice, chunk: Array) -> None:
            # Taken about a typical row, the mean of a constant column is exact.
            if kernels:
                mean[at], squares[at], sums[:, 2:][:, at] = kernels.moments(
                    chunk, weight, grouping.ends, chunk[heaviest], total
                )
                return
            centred = chunk - chunk[heaviest]
            mean[at] = chunk[heaviest] + weight @ centred / total
            np.subtract(chunk, mean[at], out=centred)
            weighted = centred if is_even else centred * weight[:, None]
            squares[at] = np.einsum("ij,ij->j", weighted, centred)
            sums[:, 2:][:, at] = grouping.total(weighted)

        by_columns(lambda at: fill(at, rows.values[:, at]), *rows.values.shape)
        fill(slice(-1, None), rows.response[:, None])
    return Moments(
        n_rows=len(weight),
        largest_group=int(grouping.sizes.max(initial=0)),
        n_distinct=_count_distinct(rows),
        frequency=float(rows.frequency.sum()),
        n_fractional=int(np.count_nonzero(rows.frequency != np.rint(rows.frequency))),
        given_weight=float(given.sum()),
        weight=total,
        mean=mean,
        squares=squares,
        groups=PerGroup(grouping.ids, sums),
    )
