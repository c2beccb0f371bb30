"""The random effects given the data, in the spherical scale ``b_i = L a_i``.

With several factors the groups are the stacked levels of all, each with zeros for the effects of
the other factors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._design.rows import Rows
from .._input.factors import level_slices
from .._storage import record
from .._typing import Array
from .factor_sums import FactorSums
from .joint import Joint
from .linalg import block_diagonal, cholesky, row_dots
from .stacks import times, transposed

_CHUNK = 20_000  # rows whose groups' matrices are gathered at once
_CLEARLY_FULL = 1e-10  # a squared singular value that rounding cannot have made


def gathered(levels: list[Array], places: list[slice], loadings: Array, values: Array) -> Array:
    """Multiply each row's loadings by the matrices of its levels. A level of -1 has zeros."""
    result = np.zeros((len(loadings), values.shape[2]))
    for codes, place in zip(levels, places, strict=True):
        used = values[place].any(axis=(0, 2))
        matrices = values[place][:, used]
        for start in range(0, len(codes) if matrices.size else 0, _CHUNK):
            rows = slice(start, start + _CHUNK)
            left = loadings[rows][:, used] * (codes[rows, None] >= 0)
            result[rows] += np.einsum("nk,nkp->np", left, matrices[codes[rows]])
    return result


def on_rows(rows: Rows, loadings: Array, values: Array) -> Array:
    """Multiply each sorted row's loadings by its group's vector or matrix in ``values``."""
    if values.ndim == 2:
        return on_rows(rows, loadings, values[:, :, None])[:, 0]
    if rows.levels is None:
        return rows.grouping.apply(loadings, values[rows.grouping.ids])
    return gathered(rows.levels.codes, rows.levels.slices, loadings, values)


@record("posterior")
@dataclass(frozen=True)
class Posterior:
    """``a_i`` has mean ``mean_i`` and variance ``sigma^2 root_i' root_i``, given beta.

    The mean falls by ``slope_i`` for each unit added to beta.
    """

    mean: Array
    root: Array
    slope: Array
    sums: FactorSums | None = None  # of Z L, for the covariances between several factors' levels

    @cached_property
    def places(self) -> list[slice]:
        """Each factor's place among the stacked levels."""
        return level_slices([len(self.mean)] if self.sums is None else self.sums.crossing.counts)

    @property
    def effect_factors(self) -> Array:
        """The factor of each spherical effect."""
        return np.zeros(self.mean.shape[1], int) if self.sums is None else self.sums.effect_factors

    def mean_of(self, levels: list[Array], loadings: Array) -> Array:
        """Return the predicted random part of rows with these levels and loadings ``Z L``."""
        return gathered(levels, self.places, loadings, self.mean[:, :, None])[:, 0]

    def slope_of(self, levels: list[Array], loadings: Array) -> Array:
        """Return how far the predicted random part of such rows falls as beta rises."""
        return gathered(levels, self.places, loadings, self.slope)

    @cached_property
    def _joint(self) -> Joint:
        assert self.sums is not None
        return Joint.spherical(self.sums)

    @property
    def is_iterative(self) -> bool:
        """Whether the factors were solved by iteration, which only estimates the variances."""
        return self.sums is not None and self.sums.n_probes > 0 and self.sums.layout.is_iterative

    @property
    def logdet_error(self) -> float:
        """The standard error of the deviance, which is 0 unless it is estimated."""
        return self._joint.outer.logdet_error if self.is_iterative else 0.0

    def variance_of(self, levels: list[Array], loadings: Array) -> Array:
        """Return the variance of such rows' random part given the data, over sigma^2."""
        if self.sums is not None:
            return np.maximum(self._joint.row_forms(levels, loadings, loadings), 0.0)
        spread = gathered(levels, self.places, loadings, transposed(self.root))
        spread[levels[0] < 0] = loadings[levels[0] < 0]
        return row_dots(spread, spread)


def solve_groups(root: Array, vectors: Array) -> Array:
    """Return ``root_i' root_i vectors_i`` for every group."""
    return times(transposed(root), times(root, vectors))


def _full_rank(cov_factor: Array) -> Array:
    if not cov_factor.size:
        return cov_factor[:, :0]
    unit = cov_factor / np.maximum(np.sqrt(row_dots(cov_factor, cov_factor)), 1e-300)[:, None]
    if cholesky(unit.T @ unit - _CLEARLY_FULL * np.eye(unit.shape[1])) is not None:
        return cov_factor
    _, sizes, turn = np.linalg.svd(unit, full_matrices=False)
    rank = np.count_nonzero(sizes > 1e-7)
    return cov_factor if rank == cov_factor.shape[1] else cov_factor @ turn[:rank].T


def full_rank(cov_factor: Array, effect_factors: Array) -> Array:
    """Return a factor of the same covariance with independent columns, each within one factor."""
    if len(factors := np.unique(effect_factors)) <= 1:
        return _full_rank(cov_factor)
    return block_diagonal([_full_rank(cov_factor[effect_factors == k]) for k in factors])
