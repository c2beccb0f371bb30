"""The marginal model of one grouping factor, from each group's reduced rows z and d.

``Reduced``, in ``reduced.py``, defines those rows, and its method ``at`` is the way in.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._kernels import LARGEST, compiled
from .._typing import Array
from .linalg import mirrored, residual_combination
from .marginal import MarginalModel
from .stacks import gram, inverse_root, lower_product, product, times_all, transposed

_MANY_EFFECTS = 64  # from here on, a diagonal L is worth recognizing


class Whitening(NamedTuple):
    """The inverse Cholesky factors of ``I + z_i L L' z_i'``, and the sums that they give."""

    whitener: Array
    logdet: float  # the sum of ``log |I + z_i L L' z_i'|``
    squares: Array  # the Gram matrix of the whitened d
    z: Array | None = None  # whitened, where that came at no further cost
    d: Array | None = None


def whiten(z: Array, d: Array, cov_factor: Array) -> Whitening:
    """Whiten each group by ``(I + z_i L L' z_i')^(-1/2)``, and sum the squares of its d."""
    if kernels := compiled(*z.shape[1:], d.shape[2]):
        whitener, white_z, white_d, squares, logdet = kernels.whiten(z, d, cov_factor)
        return Whitening(whitener, logdet, squares, white_z, white_d)
    whitener = inverse_root(_random_part(z, cov_factor))
    logdet = -2 * float(np.log(whitener.diagonal(axis1=1, axis2=2)).sum())
    if z.shape[1] > LARGEST and (kernels := compiled()):  # so large a d is not worth storing
        return Whitening(whitener, logdet, mirrored(kernels.whitened_gram(whitener, d)))
    white_d = lower_product(whitener, d)
    return Whitening(whitener, logdet, gram(white_d), d=white_d)


def _random_part(z: Array, cov_factor: Array) -> Array:
    """Return ``z_i L L' z_i'`` for every group."""
    if (entries := _diagonal_entries(cov_factor)) and (kernels := compiled()):
        return kernels.outer_squares(z, *entries)
    loadings = loadings_of(z, cov_factor)
    return product(loadings, transposed(loadings))


def _diagonal_entries(cov_factor: Array) -> tuple[Array, Array] | None:
    """Return the row and the value of each column's entry, if L is large and has one in each."""
    if len(cov_factor) > _MANY_EFFECTS and np.count_nonzero(cov_factor) == cov_factor.shape[1]:
        columns, rows = cov_factor.T.nonzero()
        if np.array_equal(columns, np.arange(len(columns))):
            return rows, cov_factor[rows, columns]
    return None


def loadings_of(z: Array, cov_factor: Array) -> Array:
    """Return ``z_i L`` for every group."""
    if entries := _diagonal_entries(cov_factor):
        return z.take(entries[0], axis=2) * entries[1]
    return times_all(z, cov_factor)


@dataclass(frozen=True)
class GroupModel(MarginalModel):
    """A marginal model whose z and d are the reduced rows times their group's whitener."""

    reduced_z: Array
    reduced_d: Array
    whitening: Whitening

    @cached_property
    def z(self) -> Array:
        whitener, known = self.whitening.whitener, self.whitening.z
        return lower_product(whitener, self.reduced_z) if known is None else known

    @cached_property
    def d(self) -> Array:
        whitener, known = self.whitening.whitener, self.whitening.d
        return lower_product(whitener, self.reduced_d) if known is None else known

    def residuals(self, coef: Array) -> Array:
        """Form the residuals before they are whitened, so that d itself is not needed."""
        residuals = times_all(self.reduced_d, residual_combination(coef)[:, None])
        return product(self.whitening.whitener, residuals)
