"""``T = I + A' W A`` as one sparse matrix, which the kernels factor.

Laplace's method factors T anew at every step, with other weights and the same pattern. On a small
table the blocks of ``MarginalRows`` and ``JointRows`` then cost ten times their arithmetic. Those
classes define the results, and serve where the kernels are absent or the factor fills in.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._design.rows import Rows
from .._kernels import compiled
from .._typing import Array

if TYPE_CHECKING:
    from .._kernels._compiled import Kernels

_MOST_EFFECTS = 6  # of one row; with more, dense products of each group's rows are quicker
_STEPS_PER_ROW, _FREE_STEPS = 100, 1e6  # that a factorization may take before dense blocks win


class SparsePattern(NamedTuple):
    """Where T and its Cholesky factor have entries. An *unknown* is one effect of one level."""

    kernels: "Kernels"
    n_levels: int  # of all factors together
    places: Array  # each row's unknowns, in a flattened stack over all levels and effects
    order: Array  # the places of the unknowns in the order of elimination
    starts: Array  # of each unknown's column of the factor
    rows: Array  # of the factor's entries
    entries: Array  # for each row, the entry of every pair of its unknowns

    def collect(self, left: Array, values: Array) -> Array:
        """Return ``left_j' values_j`` for every level j, as ``MarginalRows`` does."""
        sums = self.kernels.scatter(self.n_levels * left.shape[1], self.places, left, values)
        return sums.reshape(self.n_levels, left.shape[1], values.shape[1])

    def apply(self, left: Array, effects: Array) -> Array:
        """Multiply each row of ``left`` by its levels' matrices in ``effects``."""
        return self.kernels.gather(effects.reshape(-1, effects.shape[2]), self.places, left)


def sparse_pattern(rows: Rows) -> SparsePattern | None:
    """Lay out the rows' T, eliminating the factors with the most levels first, if that is quick."""
    (n, q), kernels = rows.z.shape, compiled()
    if kernels is None or not 0 < q <= _MOST_EFFECTS:
        return None
    if rows.levels is None:
        counts, factors = [len(rows.grouping.ids)], np.zeros(q, dtype=int)
        codes = [rows.grouping.repeat(np.arange(counts[0]))]
    else:
        counts, factors, codes = rows.levels.counts, rows.effect_factors, rows.levels.codes
    firsts = np.cumsum([0, *counts])
    places = np.array([(firsts[k] + codes[k]) * q + j for j, k in enumerate(factors)]).T
    order = np.concatenate(
        [
            (q * np.arange(firsts[k], firsts[k + 1])[:, None] + (factors == k).nonzero()[0]).ravel()
            for k in np.argsort(counts)[::-1]
        ]
    )
    ranks, size = np.zeros(firsts[-1] * q, dtype=int), len(order)
    ranks[order] = np.arange(size)
    n_pairs = q * (q + 1) // 2
    most_entries, most_steps = size + (n + 20_000) * n_pairs, _FREE_STEPS + _STEPS_PER_ROW * n
    starts, below, count, entries = kernels.sparse_pattern(
        size, ranks[places], size + 1, most_entries, most_steps, n_pairs
    )
    found = int(firsts[-1]), places, order, starts, below[:count].copy(), entries
    return SparsePattern(kernels, *found) if count else None


@dataclass(frozen=True)
class SparseSystem:
    """T, factored for one A and one W. Its methods are those of ``MarginalRows``."""

    pattern: SparsePattern
    factor: Array
    t_logdet: float

    @classmethod
    def of(cls, pattern: SparsePattern, loadings: Array, weights: Array) -> "SparseSystem":
        layout = pattern.rows, pattern.starts, pattern.entries
        return cls(pattern, *pattern.kernels.sparse_factor(*layout, loadings, weights))

    def t_solve(self, effects: Array) -> Array:
        pattern, flat = self.pattern, effects.reshape(-1, effects.shape[2])
        factored = pattern.rows, pattern.starts, self.factor
        return pattern.kernels.sparse_solve(*factored, flat, pattern.order).reshape(effects.shape)

    def times_t_inverse(self, left: Array) -> Array:
        pattern = self.pattern
        factored = pattern.rows, pattern.starts, self.factor
        return pattern.kernels.sparse_row_products(*factored, pattern.entries, left)
