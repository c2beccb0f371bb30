"""The likelihood at a covariance factor L.

``Var(y_i) = sigma^2 V_i``, with ``V_i = W_i^-1 + Z_i L L' Z_i'``.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._kernels import LARGEST, compiled
from .._threads import in_threads
from .._typing import Array
from .data import ModelData
from .linalg import contrast, mirrored
from .stacks import (
    chunks,
    columns_of,
    empty_like,
    gram,
    inverse_root,
    lower_product,
    product,
    times,
    times_all,
    transposed,
)

_MANY_EFFECTS = 64  # from here on, a diagonal L is worth recognizing


class FurtherScatter(NamedTuple):
    """Stacks that add ``left_i' right_i / sigma^2`` to each group's outer product of scores."""

    left: Array
    right: Array
    total: Array  # of ``left_i' right_i``


@dataclass(frozen=True)
class MarginalModel(ABC):
    """All that the likelihood needs at one L: log det V and ``D' V^-1 D``, with D = [X y].

    Its derivatives come from the stacks z and d.
    """

    data: ModelData
    information: Array  # H = D' V^-1 D
    logdet: float  # log |V|; of the weights, only precisions enter

    @property
    @abstractmethod
    def z(self) -> Array:
        """``z_i' z_i = Z_i' V^-1 Z_i`` for each group."""

    @property
    @abstractmethod
    def d(self) -> Array:
        """``z_i' d_i = Z_i' V^-1 D``."""

    @property
    def has_exact_hessian(self) -> bool:
        return True

    def coupling(
        self, scores: Array, cov_factor: Array, rows: Array, columns: Array
    ) -> Array | float:
        """The Hessian's terms between different groups, for these entries of L."""
        return 0.0

    def narrowed(self, data: ModelData, fixed: Array) -> "MarginalModel | None":
        """The model on a selection that keeps all effects with a variance, if that saves work."""
        return None

    def residuals(self, coef: Array) -> Array:
        """``d`` times ``(-coef, 1)``, as a stack of columns."""
        return times_all(self.d, contrast(coef)[:, None])

    def scores(self, coef: Array) -> Array:
        """``Z_i' V_i^-1 (y_i - X_i coef)`` for every group."""
        if kernels := compiled(*self.z.shape[1:], len(coef) + 1):
            return kernels.scores(self.z, self.d, coef, 1.0)[0]
        return times(transposed(self.z), self.residuals(coef)[:, :, 0])

    def residual_squares(self, coef: Array) -> float:
        if kernels := compiled(len(coef)):
            squares = kernels.residual_squares(self.information, coef)
        else:
            squares = float(contrast(coef) @ self.information @ contrast(coef))
        return max(squares, 1e-14 * self.information.item(-1))

    @cached_property
    def further_scatter(self) -> FurtherScatter | None:
        """For a subclass that adds a quadratic form to the residual squares: its derivative."""
        return None

    def deviance(
        self, residual_squares: float, sigma2: float, reml_root: Array | None = None
    ) -> float:
        """Minus twice the log-likelihood; REML, given the Cholesky factor of ``X' V^-1 X``."""
        n = self.data.n if reml_root is None else self.data.n - len(reml_root)
        deviance = self.logdet + n * math.log(2 * math.pi * sigma2) + residual_squares / sigma2
        if reml_root is not None:
            deviance += 2 * sum(map(math.log, reml_root.diagonal().tolist()))
        return deviance


@dataclass(frozen=True)
class GroupModel(MarginalModel):
    """One factor: the reduced rows times ``whitener``, which is ``(I + z_i L L' z_i')^(-1/2)``."""

    reduced_z: Array
    whitener: Array
    whitened: Array | None  # d and z, where they came at little cost
    whitened_z: Array | None

    @cached_property
    def z(self) -> Array:
        if self.whitened_z is not None:
            return self.whitened_z
        return lower_product(self.whitener, self.reduced_z)

    @property
    def _reduced_d(self) -> Array:
        return self.data.by_factor()[0][1].d

    @cached_property
    def d(self) -> Array:
        if self.whitened is not None:
            return self.whitened
        return lower_product(self.whitener, self._reduced_d)

    def residuals(self, coef: Array) -> Array:
        if self.whitened is not None:
            return super().residuals(coef)
        return np.matmul(self.whitener, times_all(self._reduced_d, contrast(coef)[:, None]))

    def scores(self, coef: Array) -> Array:
        if self.whitened is not None:
            return super().scores(coef)
        solved = np.matmul(transposed(self.residuals(coef)), self.whitener)  # z may not be needed
        return np.matmul(solved, self.reduced_z)[:, 0]

    def narrowed(self, data: ModelData, fixed: Array) -> "GroupModel | None":
        z = data.by_factor()[0][1].z
        if z.shape[1] != self.reduced_z.shape[1]:  # the rows were turned
            return None
        columns = np.append(fixed, self.data.n_fixed)
        return replace(
            self,
            data=data,
            information=self.information[columns][:, columns],
            reduced_z=z,
            whitened=None if self.whitened is None else columns_of(self.whitened, columns),
            whitened_z=None,
        )


def whiten(
    z: Array, d: Array, within: Array, logdet: float, cov_factor: Array
) -> tuple[Array, float, Array, Array, Array | None, Array | None]:
    """The fields of a :class:`GroupModel` after its data."""
    if kernels := compiled(*z.shape[1:], d.shape[2]):
        whitener, white_z, whitened, squares, own = kernels.whiten(z, d, cov_factor)
        return within + squares, logdet + own, z, whitener, whitened, white_z
    if kernels := compiled():
        entries = _diagonal_entries(cov_factor)
        spread = z if entries else times_all(z, cov_factor)
        entries = entries or (np.arange(spread.shape[2]), np.ones(spread.shape[2]))
        whitener = inverse_root(kernels.outer_squares(spread, *entries))
        logdet -= 2 * float(np.log(whitener.diagonal(axis1=1, axis2=2)).sum())
        if z.shape[1] > LARGEST:
            squares = mirrored(kernels.whitened_gram(whitener, d))
            return within + squares, logdet, z, whitener, None, None
        whitened = lower_product(whitener, d)
        return within + gram(whitened), logdet, z, whitener, whitened, None
    n_rows = z.shape[1]
    whitener, whitened = empty_like(z, n_rows, n_rows), empty_like(z, n_rows, d.shape[2])

    def terms(part: slice) -> tuple[Array, float]:
        spread = loadings(z[part], cov_factor)
        root = whitener[part] = inverse_root(product(spread, transposed(spread)))
        squares = gram(lower_product(root, d[part], whitened[part]))
        return squares, float(np.log(root.diagonal(axis1=1, axis2=2)).sum())

    information = within
    for squares, log_root in in_threads(terms, chunks(z, d)):
        information, logdet = information + squares, logdet - 2 * log_root
    return information, logdet, z, whitener, whitened, None


def _diagonal_entries(cov_factor: Array) -> tuple[Array, Array] | None:
    """The row and the value in each column, if L is large and every column has one."""
    if len(cov_factor) > _MANY_EFFECTS and np.count_nonzero(cov_factor) == cov_factor.shape[1]:
        columns, rows = cov_factor.T.nonzero()
        if np.array_equal(columns, np.arange(len(columns))):
            return rows, cov_factor[rows, columns]
    return None


def loadings(z: Array, cov_factor: Array) -> Array:
    """``z_i L`` for every group."""
    if entries := _diagonal_entries(cov_factor):
        return z.take(entries[0], axis=2) * entries[1]
    return times_all(z, cov_factor)
