"""The quadratic program of the EM algorithm, solved by quadprog."""

import numpy as np

from .._typing import Array


class QuadraticStep:
    """Minimize ``x' A x / 2 - b' x`` with ``weights' |x|`` bounded or priced.

    The first ``n_signed`` values take either sign; the rest are non-negative. Splitting each
    into two non-negative parts would double the program. Instead it is solved in the orthant
    of the last solution, and a sign is flipped wherever the optimality conditions ask for it.
    """

    def __init__(self, weights: Array, n_signed: int, limit: float | None, start: Array) -> None:
        from quadprog import solve_qp  # GPL, so nothing else imports it

        self._solve_qp = solve_qp
        self.weights = weights
        self._limit = limit
        self._signed = np.arange(len(weights)) < n_signed
        self._free = self._signed & (weights == 0)
        self._signs = np.where(start < 0, -1.0, 1.0)
        self._working = np.ones(len(weights), dtype=bool)

    def _solve_in_orthant(self, matrix: Array, target: Array, price: float) -> tuple[Array, float]:
        at = self._working.nonzero()[0]
        values = np.zeros(len(target))
        if not len(at):
            return values, price
        scale = self._signs[at] / np.sqrt(matrix.diagonal()[at] + 1e-100)
        unit = matrix[at][:, at] * scale * scale[:, None]
        unit.flat[:: len(at) + 1] = 1 + 1e-8
        costs = self.weights[at] * np.abs(scale)
        linear = target[at] * scale - price * costs
        size = np.abs(target[at] * scale).max() + 1e-100
        # The first constraint is the bound; without one it is 0 >= -1.
        constraints = np.eye(len(at), len(at) + 1, 1) * ~self._free[at, None]
        floors = np.append(-1.0, -1.0 * self._free[at])
        length = float(np.linalg.norm(costs))
        bounded = self._limit is not None and length > 0
        if self._limit is not None and bounded:
            constraints[:, 0], floors[0] = -costs / length, -self._limit / length / size
        solution, _, _, _, multipliers, tight = self._solve_qp(
            unit, linear / size, constraints, floors
        )
        solution[tight[tight > 1] - 2] = 0.0
        values[at] = solution * scale * size
        return values, multipliers[0] * size / length if bounded else price

    def solve(self, matrix: Array, target: Array, price: float | None) -> tuple[Array, float]:
        """The solution, and the price of the penalty: under a bound, its Lagrange multiplier."""
        for _ in range(len(target) + 2):
            values, paid = self._solve_in_orthant(matrix, target, price or 0.0)
            gradient = target - matrix @ values
            pull = np.where(self._signed, np.abs(gradient), gradient)
            wanted = (values == 0) & (
                pull > paid * self.weights * (1 + 1e-6) + 1e-9 * np.abs(target)
            )
            wanted &= ~self._working | (gradient * self._signs < 0)
            self._working = (values != 0) | wanted | self._free
            if not wanted.any():
                break
            self._signs[wanted] = np.sign(gradient[wanted])
        return values, paid
