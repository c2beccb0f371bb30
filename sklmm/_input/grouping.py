"""Per-group arithmetic on rows, batched over all groups of the same size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._kernels import compiled
from .._threads import by_columns, in_threads, runs
from .._typing import Array

_PIECE = 500_000  # numbers that are worth a turn of a thread


@dataclass(frozen=True)
class Batch:
    """Adjacent groups of one size, whose rows reshape to a stack without padding."""

    groups: slice
    rows: slice
    size: int

    def stack(self, values: Array) -> Array:
        """A view of shape (groups, size, ...)."""
        count = self.groups.stop - self.groups.start
        return values[self.rows].reshape(count, self.size, *values.shape[1:])

    def pieces(self, most_rows: int) -> "Iterator[Batch]":
        group, row, size = self.groups.start, self.rows.start, self.size
        for run in runs(self.groups.stop - group, max(most_rows // size, 1)):
            groups = slice(group + run.start, group + run.stop)
            yield Batch(groups, slice(row + run.start * size, row + run.stop * size), size)


def _row_order(codes: Array, keys: list[Array], counts: Array, ids: Array) -> Array:
    if not keys and (kernels := compiled()):
        starts = np.zeros(len(counts), dtype=int)
        starts[ids] = counts[ids].cumsum() - counts[ids]
        return kernels.order_by(starts, codes)
    rank = np.zeros(len(counts), dtype=np.min_scalar_type(len(counts)))  # small keys sort fast
    rank[ids] = np.arange(len(ids))
    return np.lexsort([*keys, rank[codes]]) if keys else rank[codes].argsort(kind="stable")


@dataclass(frozen=True)
class Grouping:
    """Rows sorted by group, and groups by size. A group's rows go by time, or keep their order."""

    order: Array  # the input position of each sorted row
    ids: Array  # each group's position among the labels
    sizes: Array
    batches: list[Batch]

    @classmethod
    def from_codes(cls, codes: Array, *within: Array | None) -> Self:
        """``within`` are keys that order a group's rows, the first one foremost."""
        counts = np.bincount(codes)
        ids = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
        batches, group, row = [], 0, 0
        tally = np.bincount(counts[ids])
        for size in tally.nonzero()[0].tolist():
            count = int(tally[size])
            batches.append(Batch(slice(group, group + count), slice(row, row + count * size), size))
            group, row = group + count, row + count * size
        keys = [key for key in within[::-1] if key is not None]
        return cls(_row_order(codes, keys, counts, ids), ids, counts[ids], batches)

    @cached_property
    def ends(self) -> Array:
        """Where each group's rows stop."""
        return self.sizes.cumsum()

    def of_rows(self, at: Array) -> "tuple[Grouping, Array]":
        """The grouping of some of the sorted rows, and their positions in its order."""
        grouping = Grouping.from_codes(self.ids[self.ends.searchsorted(at, side="right")])
        return grouping, at[grouping.order]

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)

    def sort(self, values: Array) -> Array:
        """Input rows in sorted order, each column contiguous."""
        if values.size < _PIECE:
            return values.T.take(self.order, axis=-1).T
        if values.ndim == 1:
            is_constant = values[0] == values[-1] and (values == values[0]).all()
            return values.copy() if is_constant else self.sort(values[:, None])[:, 0]
        result = np.empty(values.shape, values.dtype, order="F")

        def by_row(rows: slice) -> None:  # transposed while in cache
            result[rows] = values.take(self.order[rows], axis=0)

        def by_column(at: slice) -> None:  # "clip" spares a check, and with it a copy
            values.T[at].take(self.order, axis=1, out=result.T[at], mode="clip")

        if values.flags.c_contiguous and not values.flags.f_contiguous:
            in_threads(by_row, runs(len(values), 4096))
        else:
            by_columns(by_column, *values.shape)
        return result

    def gaps(self, times: Array) -> Array:
        """From the sorted row before; infinite at each group's first."""
        gaps = np.diff(times, prepend=0.0)
        gaps[self.ends - self.sizes] = np.inf
        return gaps

    def repeat(self, per_group: Array) -> Array:
        return np.repeat(per_group, self.sizes, axis=0)

    def total(self, values: Array) -> Array:
        """The sum over each group's rows."""
        if not len(values):
            return values
        return np.add.reduceat(values.T, self.ends - self.sizes, axis=-1).T

    def _each_batch(self, function: Callable[[Batch], object], width: int) -> None:
        if width * len(self.order) < 2 * _PIECE:
            for batch in self.batches:
                function(batch)
        else:
            in_threads(function, [each for batch in self for each in batch.pieces(_PIECE // width)])

    def cross(self, left: Array, right: Array) -> Array:
        """``left_i' right_i`` for every group i."""
        if kernels := compiled(left.shape[1], right.shape[1]):
            return kernels.cross(left, right, self.ends)
        result = np.empty((len(self.ids), left.shape[1], right.shape[1]))

        def fill(batch: Batch) -> None:
            left_t = batch.stack(left).transpose(0, 2, 1)
            np.matmul(left_t, batch.stack(right), out=result[batch.groups])

        self._each_batch(fill, left.shape[1] + right.shape[1])
        return result

    def apply(self, rows: Array, matrices: Array) -> Array:
        """Each row times its group's matrix."""
        if kernels := compiled(*matrices.shape[1:]):
            return kernels.apply(rows, matrices, self.ends)
        result = np.empty((len(rows), matrices.shape[2]))

        def fill(batch: Batch) -> None:
            np.matmul(batch.stack(rows), matrices[batch.groups], out=batch.stack(result))

        self._each_batch(fill, rows.shape[1] + result.shape[1])
        return result

    def dot(self, rows: Array, vectors: Array) -> Array:
        """Each row's inner product with its group's vector."""
        return self.apply(rows, vectors[:, :, None])[:, 0]


@dataclass(frozen=True)
class PerGroup:
    """Sums for some of the groups. Partitions of a table add up to the whole."""

    ids: Array
    values: Array

    def __add__(self, other: "PerGroup") -> "PerGroup":
        ids = np.union1d(self.ids, other.ids)
        values = np.zeros((len(ids), *self.values.shape[1:]))
        values[np.searchsorted(ids, self.ids)] = self.values
        values[np.searchsorted(ids, other.ids)] += other.values
        return PerGroup(ids, values)

    def in_label_order(self) -> Array:
        if (self.ids[1:] > self.ids[:-1]).all():
            return self.values
        places = np.full(self.ids.max() + 1, -1)
        places[self.ids] = np.arange(len(self.ids))
        return self.values.take(places[places >= 0], 0)
