"""The sums of a model with several grouping factors: by level, and by cell of each pair."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._design.rows import Rows
from .._input.factors import Levels, level_slices
from .._storage import record
from .._typing import Array
from .crossing import Crossing, Layout
from .links import SparseLinks, links_of
from .stacks import sandwiched, transposed


def _by_level(rows: Rows, factor: int, left: Array, right: Array) -> Array:
    """Return ``left' right`` for each level of a factor.

    The rows are sorted by one factor, and any factor that it is nested in needs no further sorting.
    """
    assert rows.levels is not None
    grouping, codes = rows.grouping, rows.levels.codes[factor]
    sums = np.zeros((rows.levels.counts[factor], left.shape[1], right.shape[1]))
    if not sums.size:
        return sums
    level_of_group = codes[grouping.sizes.cumsum() - 1]
    if np.array_equal(grouping.repeat(level_of_group), codes):
        places = np.add.outer(level_of_group * sums[0].size, np.arange(sums[0].size))
        totals = np.bincount(places.ravel(), grouping.cross(left, right).ravel(), sums.size)
        return totals.reshape(sums.shape)
    grouping = rows.levels.groupings[factor]
    sums[grouping.ids] = grouping.cross(grouping.sort(left), grouping.sort(right))
    return sums


def _by_cell(rows: Rows, pair: tuple[int, int], left: Array, right: Array) -> Array:
    """Return ``left' right`` for each cell of a pair of factors."""
    assert rows.levels is not None
    grouping, cells = rows.levels.cells[pair]
    for side, factor in enumerate(pair):
        if grouping is rows.levels.groupings[factor]:
            return _by_level(rows, factor, left, right)[cells[side]]
    return grouping.cross(grouping.sort(left), grouping.sort(right))


def _columns_by_factor(rows: Rows, values: Array) -> list[Array]:
    assert rows.levels is not None
    widths = np.bincount(rows.effect_factors, minlength=len(rows.levels.counts)).tolist()
    return [values[:, part] for part in level_slices(widths)]


def factor_of_columns(effect_factors: Array, cov_factor: Array) -> Array:
    """Return the factor of each column of L. An empty column goes with the one before it."""
    return np.maximum.accumulate(
        (effect_factors[:, None] * (cov_factor != 0)).max(axis=0, initial=0)
    )


def level_sums(rows: Rows, left: Array, right: Array) -> list[Array]:
    """Return ``left_j' right_j`` for every level j of each factor.

    ``left`` has the columns of Z, and each factor takes its own among them.
    """
    return [
        _by_level(rows, k, columns, right)
        for k, columns in enumerate(_columns_by_factor(rows, left))
    ]


@record("factor sums", renamed={"owners": "effect_factors"})
@dataclass(frozen=True)
class FactorSums:
    """The cross-products ``Z' W Z`` of all the factors together."""

    crossing: Crossing
    effect_factors: Array  # the factor of each random effect, in increasing order
    zz: list[Array]  # by factor: a block for each level
    cross: dict[tuple[int, int], Array]  # by pair of factors: a block for each cell
    primary: int | None = None  # the factor to eliminate first, if that matters
    n_probes: int = 0  # of the iterative route, which every selection from these sums keeps

    @classmethod
    def of(cls, rows: Rows, weighted: Array, crossing: Crossing | None = None) -> "FactorSums":
        """Sum over the rows, given ``weighted = W Z``, and their crossing if it is known."""
        assert rows.levels is not None
        left, right = _columns_by_factor(rows, weighted), _columns_by_factor(rows, rows.z)
        zz = [_by_level(rows, k, left[k], right[k]) for k in range(len(left))]
        cross = {(a, b): _by_cell(rows, (a, b), left[a], right[b]) for a, b in rows.levels.cells}
        crossing = crossing or crossing_of(rows.levels)
        n_probes = crossing.n_probes([each.shape[1] for each in zz])
        return cls(crossing, rows.effect_factors, zz, cross, n_probes=n_probes)

    @cached_property
    def widths(self) -> list[int]:
        """The number of random effects of each factor."""
        return [each.shape[1] for each in self.zz]

    @cached_property
    def effects(self) -> list[slice]:
        """Each factor's place among the random effects."""
        return level_slices(self.widths)

    def within_factors(self, random: Array) -> list[Array]:
        """Split some random effects by factor, as positions among that factor's effects."""
        factors = self.effect_factors[random]
        return [random[factors == k] - part.start for k, part in enumerate(self.effects)]

    def select(self, random: Array) -> "FactorSums":
        """Keep only these random effects."""
        chosen = self.within_factors(random)
        zz = [each[:, kept][:, :, kept] for each, kept in zip(self.zz, chosen, strict=True)]
        cross = {(a, b): each[:, chosen[a]][:, :, chosen[b]] for (a, b), each in self.cross.items()}
        return replace(self, effect_factors=self.effect_factors[random], zz=zz, cross=cross)

    def spherical(self, cov_factor: Array) -> "FactorSums":
        """Return the sums of ``Z L`` in place of Z."""
        effect_factors = factor_of_columns(self.effect_factors, cov_factor)
        blocks = [cov_factor[part][:, effect_factors == k] for k, part in enumerate(self.effects)]
        zz = [sandwiched(each, factor) for each, factor in zip(self.zz, blocks, strict=True)]
        cross = {(a, b): blocks[a].T @ each @ blocks[b] for (a, b), each in self.cross.items()}
        return replace(self, effect_factors=effect_factors, zz=zz, cross=cross)

    def __add__(self, other: "FactorSums") -> "FactorSums":
        """Add the sums of further rows, whose levels are these and then any new ones."""
        zz = [each.copy() for each in other.zz]
        sizes = [each.copy() for each in other.crossing.sizes]
        for total, earlier in zip([*zz, *sizes], [*self.zz, *self.crossing.sizes], strict=True):
            total[: len(earlier)] += earlier
        cells, cross = {}, {}
        for pair, earlier in self.crossing.cells.items():
            cells[pair], at = np.unique(
                np.hstack([earlier, other.crossing.cells[pair]]), axis=1, return_inverse=True
            )
            cross[pair] = np.zeros((cells[pair].shape[1], *self.cross[pair].shape[1:]))
            np.add.at(
                cross[pair], at.ravel(), np.concatenate([self.cross[pair], other.cross[pair]])
            )
        return replace(self, crossing=Crossing(sizes, cells), zz=zz, cross=cross)

    def stacked(self, parts: list[Array]) -> Array:
        """Join stacks by factor into one over all levels and effects, filled with zeros."""
        result = np.zeros(
            (sum(self.crossing.counts), len(self.effect_factors), *parts[0].shape[2:])
        )
        for levels, effects, part in zip(
            level_slices(self.crossing.counts), self.effects, parts, strict=True
        ):
            result[levels, effects] = part
        return result

    def unstacked(self, values: Array) -> list[Array]:
        """Split a stack over all levels and effects into one for each factor."""
        return [
            values[at] for at in zip(level_slices(self.crossing.counts), self.effects, strict=True)
        ]

    @cached_property
    def layout(self) -> Layout:
        return self.crossing.layout(self.widths, self.primary, self.n_probes > 0)

    def cell_links(self, k: int) -> Array:
        """Return the block of ``E'`` for each cell of the primary factor and an outer one."""
        primary = self.layout.primary
        return transposed(self.cross[primary, k]) if primary < k else self.cross[k, primary]

    def links_between(self, groups: Array, k: int, levels: Array) -> Array:
        """Return that block for pairs of levels. It is zero where they share no row."""
        if k not in self.layout.links:
            return np.zeros((len(groups), self.widths[k], 0))
        count, (first, second) = self.crossing.counts[k], self.layout.links[k]
        at = pd.Index(first * count + second).get_indexer(groups * count + levels)
        return self.cell_links(k)[at] * (at >= 0)[:, None, None]

    @cached_property
    def links(self) -> SparseLinks:
        primary = self.layout.primary
        values = [self.cell_links(k).reshape(-1, self.widths[primary]) for k in self.layout.links]
        by_link = np.concatenate([np.zeros((0, self.widths[primary])), *values])
        return links_of(self.layout, by_link, self.crossing.counts[primary])

    def _outer_pieces(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows, the columns and the values of blocks of the outer ``Z' W Z``."""
        places = self.layout.places
        for k, positions in places.items():
            yield positions, positions, self.zz[k]
        for (a, b), cells in self.crossing.cells.items():
            if a in places and b in places:
                rows, columns = places[a][cells[0]], places[b][cells[1]]
                yield rows, columns, self.cross[a, b]
                yield columns, rows, transposed(self.cross[a, b])

    @cached_property
    def outer_blocks(self) -> Array:
        """The part of ``Z' W Z`` among the outer effects, as the flat array of blocks."""
        blocks = np.zeros(self.layout.n_entries)
        for rows, columns, values in self._outer_pieces():
            blocks[self.layout.entries(rows, columns)] = values
        return blocks

    @cached_property
    def outer_matrix(self) -> sparse.csr_array:
        """The same as a sparse matrix, for a layout with no blocks."""
        pieces = [
            np.broadcast_arrays(rows[:, :, None], columns[:, None], values)
            for rows, columns, values in self._outer_pieces()
        ]
        rows, columns, values = (
            np.concatenate(each, axis=None) for each in zip(*pieces, strict=True)
        )
        return sparse.csr_array((values, (rows, columns)), (self.layout.n_outer,) * 2)

    def outer(self, parts: list[Array]) -> Array:
        """Join the outer factors' stacks into one matrix over the outer effects."""
        result = np.empty((self.layout.n_outer, parts[0].shape[2]))
        for k, places in self.layout.places.items():
            result[places] = parts[k]
        return result

    def parts(self, primary: Array, outer: Array) -> list[Array]:
        """Split a matrix over the outer effects into stacks by factor, beside the primary one's."""
        parts = [np.zeros((count, 0, outer.shape[1])) for count in self.crossing.counts]
        parts[self.layout.primary] = primary
        for k, places in self.layout.places.items():
            parts[k] = outer[places]
        return parts

    def times_blocks(self, blocks: Array, values: Array) -> Array:
        """Multiply a matrix over the outer effects by a flat array of blocks."""
        result = np.empty(values.shape)
        for stack in self.layout.stacks:
            np.matmul(stack.blocks(blocks), stack.vectors(values), out=stack.vectors(result))
        return result

    def times(self, parts: list[Array]) -> list[Array]:
        """Multiply stacks by factor by ``Z' W Z``."""
        primary, outer = parts[self.layout.primary], self.outer(parts)
        if self.layout.is_iterative:
            among_outer = self.outer_matrix @ outer
        else:
            among_outer = self.times_blocks(self.outer_blocks, outer)
        return self.parts(
            self.zz[self.layout.primary] @ primary + self.links.to_primary(outer),
            among_outer + self.links.to_outer(primary),
        )


def crossing_of(levels: Levels) -> Crossing:
    """Count the rows of each level, and list the cells of each pair of factors."""
    pairs = zip(levels.codes, levels.counts, strict=True)
    sizes = [np.bincount(codes, minlength=count) for codes, count in pairs]
    return Crossing(sizes, {pair: cells for pair, (_, cells) in levels.cells.items()})
