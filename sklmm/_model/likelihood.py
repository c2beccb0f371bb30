"""The likelihood at a given covariance factor L, where ``Var(b_i) = sigma^2 L L'``."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array
from .linalg import contrast, flat, gram, inverse_root, transposed
from .sums import Reduced


@dataclass(frozen=True)
class Whitened:
    """Reduced rows times ``(I + z_i L L' z_i')^(-1/2)``."""

    data: Reduced
    whitener: Array
    d: Array
    information: Array  # H = D' V^-1 D
    logdet: float  # log |V|; of the weights, only precisions enter

    @cached_property
    def z(self) -> Array:
        return self.whitener @ self.data.z

    def scores(self, coef: Array) -> Array:
        """``Z_i' V_i^-1 (y_i - X_i coef)`` for every group."""
        residual = (flat(self.d) @ contrast(coef)).reshape(self.d.shape[:2])
        return (residual[:, None, :] @ self.z)[:, 0]

    def residual_squares(self, coef: Array) -> float:
        combination = contrast(coef)
        return max(
            float(combination @ self.information @ combination), 1e-14 * self.information[-1, -1]
        )

    def deviance(self, coef: Array, sigma2: float) -> float:
        """Minus twice the log-likelihood."""
        constant = self.data.n * math.log(2 * math.pi * sigma2)
        return self.logdet + constant + self.residual_squares(coef) / sigma2


def loadings(z: Array, cov_factor: Array) -> Array:
    """``z_i L`` for every group."""
    if len(cov_factor) > 100 and np.count_nonzero(cov_factor) == cov_factor.shape[1]:
        columns, rows = cov_factor.T.nonzero()
        if np.array_equal(columns, np.arange(len(columns))):  # a diagonal covariance
            return z.take(rows, axis=2) * cov_factor[rows, columns]
    return (flat(z) @ cov_factor).reshape(*z.shape[:2], cov_factor.shape[1])


def whiten(data: Reduced, cov_factor: Array) -> Whitened:
    n_groups, n_rows, _ = data.z.shape
    whitener, d = np.empty((n_groups, n_rows, n_rows)), np.empty(data.d.shape)
    information, logdet = data.within.copy(), -data.log_precision
    for part in data.chunks:
        spread = loadings(data.z[part], cov_factor)
        # The copy keeps NumPy off a symmetric routine that is slow on small matrices.
        root = whitener[part] = inverse_root(spread @ transposed(spread).copy())
        information += gram(np.matmul(root, data.d[part], out=d[part]))
        logdet -= 2 * float(np.log(root.diagonal(axis1=1, axis2=2)).sum())
    if data.restored:
        information[-1, -1] += data.restored.squares(whitener @ data.restored.pair)
    return Whitened(data, whitener, d, information, logdet)
