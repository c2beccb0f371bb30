"""The cross-products E between the primary factor's effects and the outer ones."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .._kernels import compiled
from .._typing import Array
from .crossing import Layout
from .stacks import flat, gram, product, transposed

if TYPE_CHECKING:
    from .._kernels._compiled import Kernels

_BLAS_SPEED = 100  # multiplications in a dense product that cost as much as one scattered sum
_LEAST_DENSE = 16  # outer effects; with fewer, scattering costs nothing either


class SparseLinks:
    """The links E where each primary level meets few outer effects, stacked by how many."""

    def __init__(self, layout: Layout, values: Array, n_groups: int) -> None:
        """``values`` has a row for each pair in ``layout.linked``, over the primary effects."""
        self._layout, self._values = layout, values
        self._shape = n_groups, values.shape[1]

    @cached_property
    def _matrix(self) -> "sparse.csr_array | Array":
        (groups, effects), (count, width) = self._layout.linked, self._shape
        rows = (width * groups[:, None] + np.arange(width)).ravel()
        at, shape = (rows, np.repeat(effects, width)), (count * width, self._layout.n_outer)
        return sparse.csr_array((self._values.ravel(), at), shape)

    @cached_property
    def _stacks(self) -> list[tuple[Array, Array, slice]]:
        """For each stack: its levels, their ``E_i'``, and their place among the linked entries."""
        grouping, stacks, start = self._layout.by_group, [], 0
        values = self._values[grouping.order]
        for batch in grouping:
            ids = grouping.ids[batch.groups]
            stacks.append(
                (ids, batch.stack(values), slice(start, start := start + len(ids) * batch.size**2))
            )
        return stacks

    def of_groups(self, groups: Array) -> tuple[Array, Array, Array]:
        """Return the level, the outer effect and the values of each link of some levels."""
        levels, effects = self._layout.linked
        counts = np.bincount(levels, minlength=self._shape[0])
        sizes = counts[groups]
        shift = (counts.cumsum() - counts)[groups] - (sizes.cumsum() - sizes)
        at = self._by_level[np.arange(sizes.sum()) + np.repeat(shift, sizes)]
        return np.repeat(np.arange(len(groups)), sizes), effects[at], self._values[at]

    @cached_property
    def _by_level(self) -> Array:
        return self._layout.linked[0].argsort(kind="stable")

    def to_outer(self, values: Array) -> Array:
        """Return ``E' values``, for a stack over the primary levels."""
        return self._matrix.T @ flat(values)

    def to_primary(self, values: Array) -> Array:
        """Return ``E values``, for a matrix over the outer effects."""
        return (self._matrix @ values).reshape(*self._shape, values.shape[1])

    def eliminate(self, primary_roots: Array, values: Array) -> tuple[Array, Array]:
        """Return ``sum(values_i' P_i' P_i values_i)`` and ``E' P' P values``."""
        half = product(primary_roots, values)
        return gram(half), self.to_outer(product(transposed(primary_roots), half))

    def substitute(self, matrices: Array, values: Array, outer: Array) -> Array:
        """Return ``matrices_i (values_i - E_i outer)`` for every primary level."""
        return product(matrices, values - self.to_primary(outer))

    def gram(self, primary_roots: Array) -> Array:
        """Return ``sum(E_i' P_i' P_i E_i)`` as the flat array of blocks."""
        entries = self._layout.linked_entries
        products = np.empty(len(entries))
        for ids, links, place in self._stacks:
            half = links @ transposed(primary_roots[ids])
            multiply = np.multiply if half.shape[2] == 1 else np.matmul
            target = products[place].reshape(len(ids), links.shape[1], -1)
            multiply(half, transposed(half).copy(), out=target)
        return np.bincount(entries, products, self._layout.n_entries)

    def forms(self, blocks: Array) -> Array:
        """Return ``E_i K E_i'`` for every primary level, where K is a flat array of blocks."""
        gathered = blocks.take(self._layout.linked_entries)
        result = np.zeros((*self._shape, self._shape[1]))
        for ids, links, place in self._stacks:
            result[ids] = transposed(links) @ (
                gathered[place].reshape(len(ids), links.shape[1], -1) @ links
            )
        return result


class ScalarLinks(SparseLinks):
    """The links E where each primary level has one effect, so their products are constants."""

    @cached_property
    def _products(self) -> sparse.csr_array:
        """Those products, with a row for each level and a column for each entry of the blocks."""
        layout = self._layout
        values = np.empty(len(layout.linked_entries))
        for ids, links, place in self._stacks:
            np.multiply(
                links, transposed(links), out=values[place].reshape(len(ids), links.shape[1], -1)
            )
        starts = np.append(0, (layout.by_group.sizes**2).cumsum())
        kind = np.min_scalar_type(-max(layout.n_entries, len(values), 2**30))  # less to read
        return sparse.csr_array(
            (values, layout.linked_entries.astype(kind), starts.astype(kind)),
            (len(starts) - 1, layout.n_entries),
        )

    def gram(self, primary_roots: Array) -> Array:
        return self._products.T @ primary_roots[self._layout.by_group.ids, 0, 0] ** 2

    def forms(self, blocks: Array) -> Array:
        result = np.zeros((self._shape[0], 1, 1))
        result[self._layout.by_group.ids, 0, 0] = self._products @ blocks
        return result


class DenseLinks(SparseLinks):
    """The links E where most levels meet most outer effects, which form one block."""

    @cached_property
    def _matrix(self) -> Array:
        matrix = np.zeros((*self._shape, self._layout.n_outer))
        matrix[self._layout.linked[0], :, self._layout.linked[1]] = self._values
        return flat(matrix)

    def gram(self, primary_roots: Array) -> Array:
        half = flat(primary_roots @ self._matrix.reshape(*self._shape, -1))
        return (half.T @ half).ravel()

    def forms(self, blocks: Array) -> Array:
        half = self.to_primary(blocks.reshape(self._matrix.shape[1], -1))
        return half @ transposed(self._matrix.reshape(*self._shape, -1))


class NestedLinks(SparseLinks):
    """The links E where each primary level lies within one level of each outer factor.

    They are then one stack, which the kernels pass over with no copy of the levels' sums.
    """

    def __init__(self, layout: Layout, values: Array, n_groups: int, kernels: "Kernels") -> None:
        super().__init__(layout, values, n_groups)
        self._kernels = kernels
        self._effects = layout.by_group.sort(layout.linked[1]).reshape(n_groups, -1)
        self._entries = layout.linked_entries.reshape(*self._effects.shape, -1)
        self._stack = values[layout.by_group.order].reshape(n_groups, -1, values.shape[1])

    def eliminate(self, primary_roots: Array, values: Array) -> tuple[Array, Array]:
        count = self._layout.n_outer
        return self._kernels.nested_elimination(
            count, self._effects, self._stack, primary_roots, values
        )

    def to_outer(self, values: Array) -> Array:
        unit = np.broadcast_to(np.eye(self._shape[1]), (*self._shape, self._shape[1]))
        return self.eliminate(unit, values)[1]

    def substitute(self, matrices: Array, values: Array, outer: Array) -> Array:
        return self._kernels.nested_substitution(
            outer, self._effects, self._stack, matrices, values
        )

    def gram(self, primary_roots: Array) -> Array:
        half = product(self._stack, transposed(primary_roots))
        products = product(half, transposed(half)).ravel()
        return np.bincount(self._entries.ravel(), products, self._layout.n_entries)

    def forms(self, blocks: Array) -> Array:
        return product(transposed(self._stack), product(blocks.take(self._entries), self._stack))


def links_of(layout: Layout, values: Array, n_groups: int) -> SparseLinks:
    """Return E in the form whose products are the cheapest for this layout."""
    size, counts = layout.n_outer, np.bincount(layout.linked[0])
    n_effects = sum(each.shape[1] for each in layout.places.values())
    is_nested = values.size and np.array_equal(counts, np.full(n_groups, n_effects))
    if is_nested and not layout.is_iterative and (kernels := compiled(n_effects, values.shape[1])):
        return NestedLinks(layout, values, n_groups, kernels)
    is_one_block = layout.n_entries == size**2 and size >= _LEAST_DENSE and values.size
    is_dense = is_one_block and n_groups * values.shape[1] * size**2 < _BLAS_SPEED * (
        counts @ counts
    )
    is_scalar = values.size and values.shape[1] == 1
    kind = DenseLinks if is_dense else ScalarLinks if is_scalar else SparseLinks
    return kind(layout, values, n_groups)
