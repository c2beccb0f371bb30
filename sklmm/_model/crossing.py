"""How the levels of several factors meet, and where each effect stands in the joint system.

The factor with the most levels is eliminated group by group. The other, *outer* factors' effects
then fall into connected components, each a dense block: many small ones in nested data, and one
large one in crossed data. Blocks of one shape form a stack, and all lie in one flat array. Where a
block would be too large there are none, and the outer effects are solved by iteration.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._input.factors import level_slices
from .._input.grouping import Grouping
from .._storage import record
from .._typing import Array
from ..exceptions import InputError

MAX_BLOCK = 8000  # effects; one evaluation then takes about ten seconds
_PROBES_TIMES_ROWS, _FEWEST_PROBES, _MOST_PROBES = 8_000_000, 8, 32


def too_large_for(work: str, names: list[str], counts: list[int]) -> InputError:
    """Return the refusal of some work that the iterative route cannot do."""
    levels = ", ".join(f"{name!r} has {n} levels" for name, n in zip(names, counts, strict=True))
    return InputError(
        f"{work} needs a dense block of the effects of all factors but the largest, and here that "
        f"would exceed {MAX_BLOCK} effects: {levels}. Do without it, leave out a factor or its "
        "slopes, or use the rows of fewer levels."
    )


@dataclass(frozen=True)
class Stack:
    """Blocks of one shape. In each, effects go by factor, then by level."""

    count: int
    size: int
    effects: slice  # among all the outer effects
    entries: slice  # in the flat array
    parts: list[tuple[int, slice]]  # each factor, and its place in a block

    def blocks(self, flat: Array) -> Array:
        return flat[self.entries].reshape(self.count, self.size, self.size)

    def vectors(self, values: Array) -> Array:
        return values[self.effects].reshape(self.count, self.size, values.shape[1])


@dataclass(frozen=True)
class Layout:
    """Where each outer effect stands among the blocks, for given numbers of effects."""

    primary: int
    links: dict[int, Array]  # by outer factor: the primary and the outer level of each cell
    places: dict[int, Array]  # by outer factor: levels by effects, as positions among all
    stacks: list[Stack]
    row_starts: Array  # by effect: where its row of its block starts in the flat array
    offsets: Array  # and its column there

    @property
    def n_outer(self) -> int:
        return sum(each.size for each in self.places.values())

    @property
    def is_iterative(self) -> bool:
        """Whether there are outer effects, and no blocks for them."""
        return bool(self.places) and not self.stacks

    @property
    def n_entries(self) -> int:
        return self.stacks[-1].entries.stop if self.stacks else 0

    def entries(self, rows: Array, columns: Array) -> Array:
        """Return the flat positions of all pairs, for stacks of lists of effects that share a
        block.
        """
        return self.row_starts[rows][..., :, None] + self.offsets[columns][..., None, :]

    @cached_property
    def linked(self) -> tuple[Array, Array]:
        """Every pair of a primary level and an outer effect that share a row."""
        pairs = [
            (np.repeat(cells[0], self.places[k].shape[1]), self.places[k][cells[1]].ravel())
            for k, cells in self.links.items()
        ]
        empty = np.zeros(0, dtype=int)
        groups, effects = (
            np.concatenate(each) for each in zip((empty, empty), *pairs, strict=True)
        )
        return groups, effects

    @cached_property
    def by_group(self) -> Grouping:
        """The pairs of ``linked``, grouped by their primary level."""
        return Grouping.from_codes(self.linked[0])

    @cached_property
    def linked_entries(self) -> Array:
        """The flat positions of all pairs of outer effects that each primary level is linked to."""
        effects = self.by_group.sort(self.linked[1])
        stacks = [batch.stack(effects) for batch in self.by_group]
        return np.concatenate([effects[:0], *(self.entries(each, each).ravel() for each in stacks)])


@record("crossing")
@dataclass(frozen=True)
class Crossing:
    """Which levels of the factors occur together. A *cell* is a pair of levels that share a row."""

    sizes: list[Array]  # by factor: the rows of each level
    cells: dict[tuple[int, int], Array]  # for each pair of factors, the two levels of each cell

    @cached_property
    def counts(self) -> list[int]:
        return list(map(len, self.sizes))

    def between(self, a: int, b: int) -> Array:
        """Return the levels of factors a and b in each of their cells, as two rows."""
        return self.cells[a, b] if a < b else self.cells[b, a][::-1]

    def parents(self, inner: int, outer: int) -> Array:
        """Return the level of ``outer`` that each level of ``inner`` lies within."""
        parents = np.arange(self.counts[inner])
        if inner != outer:
            parents[self.between(inner, outer)[0]] = self.between(inner, outer)[1]
        return parents

    def is_nested(self, inner: int, outer: int) -> bool:
        return self.between(inner, outer).shape[1] == np.count_nonzero(self.sizes[inner])

    def components(self, active: list[int]) -> list[Array]:
        """Number the connected parts of the active factors' levels, and return each level's, by
        factor.
        """
        places, total = level_slices(self.counts), sum(self.counts)
        edges = [
            cells + [[places[a].start], [places[b].start]]
            for (a, b), cells in self.cells.items()
            if a in active and b in active
        ]
        ends = np.hstack([np.zeros((2, 0), dtype=int), *edges])
        graph = sparse.coo_array((np.ones(ends.shape[1], dtype=bool), tuple(ends)), (total, total))
        labels = connected_components(graph, directed=False)[1]
        return [
            labels[levels] if k in active else np.full(self.counts[k], -1)
            for k, levels in enumerate(places)
        ]

    @cached_property
    def _layouts(self) -> dict[tuple, Layout]:
        """The latest layout. Building it anew took a quarter of a generalized fit."""
        return {}

    def layout(self, widths: list[int], primary: int | None, is_iterative: bool) -> Layout:
        if (layout := self._layouts.get(key := (*widths, primary, is_iterative))) is None:
            self._layouts.clear()
            layout = self._layouts[key] = self._new_layout(widths, primary, is_iterative)
        return layout

    def _new_layout(self, widths: list[int], primary: int | None, is_iterative: bool) -> Layout:
        """Make a block of each connected part, and a stack of the blocks of each shape.

        ``widths`` counts each factor's effects. Unless one is given, the primary factor is the one
        with the most levels.
        """
        active = [k for k, width in enumerate(widths) if width]
        if primary is None:
            primary = max(active or [0], key=self.counts.__getitem__)
        outer = [k for k in active if k != primary]
        links = {k: self.between(primary, k) for k in outer if primary in active}
        if is_iterative:  # the effects go by factor, then by level
            spans = level_slices([self.counts[k] * widths[k] for k in outer])
            in_turn = {
                k: np.arange(span.start, span.stop).reshape(-1, widths[k])
                for k, span in zip(outer, spans, strict=True)
            }
            return Layout(primary, links, in_turn, [], np.zeros(0, int), np.zeros(0, int))
        components = self.components(active)
        total = max(each.max() for each in components) + 1
        members = np.array([np.bincount(components[k], minlength=total) for k in outer]).reshape(
            len(outer), total
        )
        used = np.flatnonzero(members.any(axis=0))
        shapes, kinds = np.zeros((0, len(outer)), dtype=int), used
        if len(used):
            shapes, kinds = np.unique(members[:, used].T, axis=0, return_inverse=True)
        starts, stacks, effect, entry = np.zeros(members.shape, dtype=int), [], 0, 0
        row_starts, offsets = [used[:0]], [used[:0]]
        for kind, shape in enumerate(shapes):
            blocks = used[kinds.ravel() == kind]
            parts = level_slices(
                [int(count) * widths[k] for count, k in zip(shape, outer, strict=True)]
            )
            count, size = len(blocks), parts[-1].stop
            starts[:, blocks] = effect + size * np.arange(count) + [[part.start] for part in parts]
            row_starts.append(entry + size * np.arange(count * size))
            offsets.append(np.tile(np.arange(size), count))
            ends = slice(effect, effect + count * size), slice(entry, entry + count * size**2)
            stacks.append(Stack(count, size, *ends, list(zip(outer, parts, strict=True))))
            effect, entry = (each.stop for each in ends)
        places = {}
        for k, start, counts in zip(outer, starts, members, strict=True):
            rank = (
                components[k].argsort(kind="stable").argsort()
                - (counts.cumsum() - counts)[components[k]]
            )
            places[k] = (start[components[k]] + rank * widths[k])[:, None] + np.arange(widths[k])
        positions = np.concatenate(row_starts), np.concatenate(offsets)
        return Layout(primary, links, places, stacks, *positions)

    def n_probes(self, widths: list[int]) -> int:
        """Return how many probes the iterative route takes, or 0 if dense blocks will do."""
        active = [k for k, width in enumerate(widths) if width]
        primary = max(active or [0], key=self.counts.__getitem__)
        if sum(self.counts[k] * widths[k] for k in active if k != primary) <= MAX_BLOCK:
            return 0
        if (key := tuple(widths)) not in self._too_large:
            self._too_large[key] = self.largest_block(widths)[0] > MAX_BLOCK
        affordable = _PROBES_TIMES_ROWS // int(self.sizes[0].sum())
        return self._too_large[key] * min(max(affordable, _FEWEST_PROBES), _MOST_PROBES)

    @cached_property
    def _too_large(self) -> dict[tuple, bool]:
        """The answers so far, since a generalized fit asks at every step."""
        return {}

    def largest_block(self, widths: list[int]) -> tuple[int, int]:
        """Return the largest block's size, and how many numbers all blocks and links would hold."""
        active = [k for k, width in enumerate(widths) if width]
        primary, components = max(active, key=self.counts.__getitem__), self.components(active)
        outer, total = [k for k in active if k != primary], sum(self.counts)
        sizes = sum(
            (widths[k] * np.bincount(components[k], minlength=total) for k in outer), np.zeros(1)
        )
        links = np.zeros(self.counts[primary])
        for k in outer:
            links += widths[k] * np.bincount(self.between(primary, k)[0], minlength=len(links))
        pairs = min(links @ links, self.counts[primary] * widths[primary] * sizes.sum())
        return int(sizes.max()), int(sizes @ sizes + pairs)
