"""The quadratic program of the EM algorithm, solved by quadprog."""

import numpy as np
from scipy.optimize import lsq_linear

from .._model.linalg import cholesky, cholesky_of_gram, cholesky_solve, lower_inverse
from .._typing import Array


def _solve_inside(
    matrix: Array, linear: Array, costs: Array, limit: float | None
) -> tuple[Array, float] | None:
    """Return the solution and the bound's multiplier if no sign constraint binds, as is usual."""
    if (root := cholesky(matrix)) is None:
        return None
    solution = cholesky_solve(root, linear)
    if limit is None or (excess := costs @ solution - limit) <= 0:
        return solution, 0.0
    direction = cholesky_solve(root, costs)
    multiplier = excess / (costs @ direction)
    return solution - multiplier * direction, multiplier


def _solve_by_bisection(
    matrix: Array, linear: Array, costs: Array, limit: float | None, free: Array
) -> tuple[Array, float]:
    """Solve the program as bounded least squares, at the multiplier that meets the limit."""
    root, bounds = cholesky_of_gram(matrix), (np.where(free, -np.inf, 0.0), np.inf)
    inverse, size = lower_inverse(root), np.abs(linear).max() + 1e-100

    def at(multiplier: float) -> Array:
        target = inverse @ (linear - multiplier * costs) / size
        return size * lsq_linear(root.T, target, bounds, method="bvls").x

    if limit is None or costs @ at(0.0) <= limit:
        return at(0.0), 0.0
    high = 1e3 * size / costs[costs > 0].min()
    low = 1e-40 * high
    for _ in range(45):
        middle = low * (high / low) ** 0.5
        low, high = (middle, high) if costs @ at(middle) > limit else (low, middle)
    return at(high), high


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

    def on(self, kept: Array, start: Array) -> "QuadraticStep":
        """Return the same program over only the values that are kept."""
        return QuadraticStep(self.weights[kept], self._signed.sum(), self._limit, start)

    def _solve_in_orthant(self, matrix: Array, target: Array, price: float) -> tuple[Array, float]:
        """Solve with the working values' signs held, and return the values and the price."""
        at = self._working.nonzero()[0]
        values = np.zeros(len(target))
        if not len(at):
            return values, price
        scale = self._signs[at] / np.sqrt(matrix.diagonal()[at] + 1e-100)
        unit = matrix.take(at, axis=0).take(at, axis=1) * (scale * scale[:, None])
        unit.flat[:: len(at) + 1] = 1 + 1e-8
        costs, free = self.weights[at] * np.abs(scale), self._free[at]
        linear = target[at] * scale - price * costs
        limit = self._limit if costs.any() else None
        solution = _solve_inside(unit, linear, costs, limit)
        if solution is None or ((solution[0] < 0) & ~free).any():
            try:
                solution = self._solve_by_quadprog(unit, linear, costs, limit, free)
            except ValueError:  # zero is always feasible, but rounding can hide that from quadprog
                solution = _solve_by_bisection(unit, linear, costs, limit, free)
        values[at] = solution[0] * scale
        return values, price + solution[1]

    def _solve_by_quadprog(
        self, matrix: Array, linear: Array, costs: Array, limit: float | None, free: Array
    ) -> tuple[Array, float]:
        size, length = np.abs(linear).max() + 1e-100, np.linalg.norm(costs) + 1e-100
        # The first constraint is the bound. One that is not wanted reads 0 >= -1.
        constraints = np.eye(len(costs), len(costs) + 1, 1) * ~free[:, None]
        # A hair of slack keeps rounding from closing a very small feasible set.
        floors = np.append(-1.0, -1.0 * free) - 1e-13
        if limit is not None:
            constraints[:, 0], floors[0] = -costs / length, -limit / length / size
        solution, *_, multipliers, tight = self._solve_qp(
            matrix, linear / size, constraints, floors
        )
        solution[tight[tight > 1] - 2] = 0.0
        return np.where(free, solution, np.maximum(solution, 0)) * size, multipliers[
            0
        ] * size / length

    def solve(self, matrix: Array, target: Array, price: float | None) -> tuple[Array, float]:
        """Return the solution and the penalty's price, which is a bound's multiplier."""
        for _ in range(len(target) + 2):
            values, paid = self._solve_in_orthant(matrix, target, price or 0.0)
            gradient = target - matrix @ values
            pull = np.where(self._signed, np.abs(gradient), gradient)
            self._working = (values != 0) | self._free
            wanted = (
                pull > paid * (1 + 1e-6) * self.weights + 1e-9 * np.abs(target)
            ) > self._working
            if not wanted.any():
                break
            self._working |= wanted
            self._signs[wanted] = np.sign(gradient[wanted])
        return values, paid
