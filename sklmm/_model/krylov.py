"""Conjugate gradients on several columns at once, and Lanczos quadrature from their steps.

M is positive definite, and given as a function that multiplies columns by it. SciPy's solvers take
one column, and do not return their steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..exceptions import InputError

_TOLERANCE = 1e-8  # of a residual, relative to its column
_MOST_STEPS = 2000
_NEGLIGIBLE = 1e-9  # an eigenvalue of a probe's derivative, whose natural size is 1


class Solution(NamedTuple):
    """``M^-1`` times some columns, and what led there. The lists have an entry for each step."""

    values: Array
    residuals: Array
    lengths: list[Array]  # of the steps; 0 once a column has converged
    squares: list[Array]  # of the residuals, before each step
    history: list[Array]  # the residuals themselves, if they were asked for


def _column_dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


def conjugate_gradients(
    multiply: Callable[[Array], Array], columns: Array, *, keeps_history: bool = False
) -> Solution:
    """Solve ``M x = columns``."""
    found, direction = Solution(np.zeros(columns.shape), columns.copy(), [], [], []), columns
    values, residuals, squares = found.values, found.residuals, _column_dots(columns, columns)
    goals = _TOLERANCE**2 * squares
    while (is_open := squares > goals).any():
        if len(found.lengths) == _MOST_STEPS:
            raise InputError(
                f"The crossed factors' effects were not solved in {_MOST_STEPS} iterations. That "
                "happens when they leave almost no noise, or when their levels barely connect. "
                "Leave out a factor, or fit the connected parts one at a time."
            )
        product = multiply(direction)
        length = is_open * squares / np.where(is_open, _column_dots(direction, product), 1.0)
        found.lengths.append(length)
        found.squares.append(squares)
        if keeps_history:
            found.history.append(residuals.copy())
        values += length * direction
        residuals -= length * product
        previous, squares = squares, _column_dots(residuals, residuals)
        direction = residuals + is_open * squares / np.where(is_open, previous, 1.0) * direction
    return found


class Quadrature(NamedTuple):
    """``z' (log M - M + I) z`` for one probe z, and its derivative in M.

    The derivative is ``vectors diag(weights) vectors'``.
    """

    value: float
    vectors: Array
    weights: Array


def lanczos_quadrature(solution: Solution, column: int) -> Quadrature:
    """Read a probe's quadrature from the steps that solved it (Ubaru, Chen and Saad, 2017).

    The scaled residuals are a basis in which M is tridiagonal. On that matrix's eigenvectors, the
    derivative of the logarithm is a matrix of its divided differences.
    """
    lengths = np.array([each[column] for each in solution.lengths if each[column]])
    squares = np.array([each[column] for each in solution.squares[: len(lengths)]])
    lower = np.diag(lengths**-0.5) - np.diag(np.sqrt(squares[1:] / squares[:-1] / lengths[:-1]), -1)
    nodes, axes = np.linalg.eigh(lower @ lower.T)
    excess = nodes[:, None] / nodes - 1
    slopes = np.divide(np.log1p(excess), excess, np.ones(excess.shape), where=excess != 0) / nodes
    weights, turn = np.linalg.eigh((axes * axes[0]) @ (slopes - 1) @ (axes * axes[0]).T)
    matters = np.abs(weights) > _NEGLIGIBLE
    basis = np.array([each[:, column] for each in solution.history[: len(lengths)]]).T
    vectors = basis @ (turn[:, matters] / np.sqrt(squares)[:, None])
    value = squares[0] * axes[0] ** 2 @ (np.log(nodes) - nodes + 1)
    return Quadrature(float(value), vectors, squares[0] * weights[matters])
