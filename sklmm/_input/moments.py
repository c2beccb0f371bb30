"""The first pass over the rows: means, spreads, and what varies within groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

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

    @property
    def sd(self) -> Array:
        return np.sqrt(self.squares / self.weight)

    @property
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
    seen = set()
    for row in zip(
        rows.grouping.repeat(rows.grouping.ids), rows.response, rows.values, strict=True
    ):
        seen.add((row[0], row[1], row[2].tobytes()))
        if len(seen) >= enough:
            break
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
        step = max(1, 200_000 // len(weight))  # columns at a time, to stay in cache
        chunks = [rows.values[:, j : j + step] for j in range(0, n_columns - 1, step)]
        start = 0
        for chunk in [*chunks, rows.response[:, None]]:
            at = slice(start, start + chunk.shape[1])
            # Taken about a typical row, the mean of a constant column is exact.
            pivot = chunk[weight.argmax()]
            mean[at] = pivot + weight @ (chunk - pivot) / total
            centred = chunk - mean[at]
            weighted = centred * weight[:, None]
            squares[at] = np.einsum("ij,ij->j", weighted, centred)
            sums[:, 2:][:, at] = grouping.total(weighted)
            start = at.stop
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
