"""The ridge approximation to the lasso, equations (3.4), (3.12) and (3.13) of Garcia (2021)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from .._model.linalg import cholesky_of_gram, lower_inverse, residual_combination
from .._typing import Array
from .fitted import Fitted


@dataclass(frozen=True)
class Ridge:
    """The ridge fit that stands in for a lasso fit."""

    phi: float
    matrix: Array  # phi K^-
    coef: Array


def approximate_by_ridge(fitted: Fitted) -> Ridge:
    """Fit ``(X' V^-1 X + phi K^-)^-1 X' V^-1 y``, with ``K = diag(|coef|)`` and phi by GCV.

    A term of several columns has its size in place of each ``|coef|``.
    """
    information, gram, n = fitted.sums.information, fitted.sums.gram, fitted.sums.n
    norm = fitted.fixed_norm
    weights = norm.matrix(
        fitted.penalty.penalized / np.maximum(norm.sizes(fitted.estimates.coef), 1e-100)
    )
    half = lower_inverse(cholesky_of_gram(information[:-1, :-1]))
    sizes, vectors = np.linalg.eigh(half @ weights @ half.T)
    sizes, basis = np.maximum(sizes, 0), half.T @ vectors
    target = information[-1, :-1] @ basis

    def solution(phi: float) -> Array:
        return basis @ (target / (1 + phi * sizes))

    def gcv(phi: float) -> float:
        combination = residual_combination(solution(phi))
        return float(
            combination @ gram @ combination / (1 - (1 / (1 + phi * sizes)).sum() / n) ** 2
        )

    phi = 0.0
    if weights.any():
        least = sizes[len(sizes) - np.count_nonzero(fitted.penalty.penalized)]
        grid = np.geomspace(1e-6 / sizes[-1], 1e3 / max(least, 1e-12 * sizes[-1]), 80)
        at = int(np.argmin([gcv(value) for value in grid]))
        low, high = np.log(grid[[max(at - 1, 0), min(at + 1, len(grid) - 1)]])
        optimum = minimize_scalar(lambda t: gcv(np.exp(t)), bounds=(low, high), method="bounded")
        phi = min(0.0, float(np.exp(optimum.x)), key=gcv)
    return Ridge(phi, phi * weights, solution(phi))
