"""The likelihood at a given covariance factor L, where ``Var(b_i) = sigma^2 L L'``."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array
from .linalg import flat, gram, inverse_root, transposed
from .sums import Reduced


@dataclass(frozen=True)
class Whitened:
    """Reduced rows times ``(I + z_i L L' z_i')^(-1/2)``."""

    data: Reduced
    whitener: Array
    d: Array
    information: Array  # H = D' V^-1 D
    logdet: float  # log |V|, without the weights

    @cached_property
    def z(self) -> Array:
        return self.whitener @ self.data.z

    @cached_property
    def z_information(self) -> Array:
        """The sum of ``M_i = Z_i' V_i^-1 Z_i``."""
        return gram(self.z)

    def scores(self, coef: Array) -> Array:
        """``Z_i' V_i^-1 (y_i - X_i coef)`` for every group."""
        residual = (flat(self.d) @ np.append(-coef, 1.0)).reshape(self.d.shape[:2])
        return np.einsum("gr,grj->gj", residual, self.z)

    def residual_squares(self, coef: Array) -> float:
        contrast = np.append(-coef, 1.0)
        return max(float(contrast @ self.information @ contrast), 1e-14 * self.information[-1, -1])

    def deviance(self, coef: Array, sigma2: float) -> float:
        """Minus twice the log-likelihood."""
        constant = self.data.n * math.log(2 * math.pi * sigma2)
        return self.logdet + constant + self.residual_squares(coef) / sigma2


def loadings(data: Reduced, cov_factor: Array) -> Array:
    """``z_i L`` for every group."""
    return (flat(data.z) @ cov_factor).reshape(*data.z.shape[:2], cov_factor.shape[1])


def whiten(data: Reduced, cov_factor: Array) -> Whitened:
    spread = loadings(data, cov_factor)
    # The copy keeps NumPy off a symmetric routine that is slow on small matrices.
    whitener = inverse_root(spread @ transposed(spread).copy())
    d = whitener @ data.d
    logdet = -2 * float(np.log(whitener.diagonal(axis1=1, axis2=2)).sum())
    return Whitened(data, whitener, d, data.within + gram(d), logdet)
