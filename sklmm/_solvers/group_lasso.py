"""The lasso on whole terms, by Newton steps on an active set."""

from dataclasses import dataclass

import numpy as np

from .._model.linalg import cholesky_of_gram, cholesky_solve
from .._typing import Array
from .lasso import LassoSolution
from .norms import TermNorm

_SETTLED = 1e-6  # a step this small, relative to a term's size, leaves an error of its square
_LENGTHS = 0.5 ** np.arange(40)
_SHORT_OF_ZERO = 0.9  # of the way there, for a term that is better off staying


@dataclass(frozen=True)
class _Problem:
    """The function ``b' gram b / 2 - target' b + weights' norm.sizes(b)``."""

    gram: Array
    target: Array
    weights: Array
    norm: TermNorm

    def change(self, coef: Array, step: Array) -> float:
        """Return how much a step changes the function, computed so that its large parts cancel."""
        penalty = self.weights @ (self.norm.sizes(coef + step) - self.norm.sizes(coef))
        return float(step @ (self.gram @ (coef + step / 2) - self.target) + penalty)

    def newton_step(self, coef: Array, sizes: Array) -> tuple[Array, LassoSolution]:
        """Return the Newton step in the terms that are not zero, and the solution at its end."""
        active = ((sizes > 0) | (self.weights == 0)).nonzero()[0]
        hessian = self.gram + self.norm.curvature(coef, self.weights)
        root = cholesky_of_gram(hessian.take(active, 0).take(active, 1))
        pull = self.weights / np.where(sizes > 0, sizes, np.inf) * self.norm.weigh(coef)
        step = np.zeros(len(coef))
        step[active] = cholesky_solve(root, (self.target - self.gram @ coef - pull)[active])
        return step, LassoSolution(coef + step, active, root)

    def reaches(self, coef: Array, sizes: Array, step: Array) -> Array:
        """Return the share of the step at which each penalized term passes zero."""
        inward = -self.norm.pool(step * self.norm.weigh(coef)) * (self.weights > 0)
        return np.where(inward > 1e-200, sizes**2 / np.maximum(inward, 1e-200), np.inf)

    def entry(self, solution: LassoSolution) -> Array | None:
        """Return the best move of the zero term that is furthest from its optimality condition."""
        gradient = self.target - self.gram @ solution.coef
        pull = self.norm.dual_sizes(gradient)
        excess = pull - self.weights * (1 + 1e-9) - 1e-12 * self.norm.dual_sizes(self.target)
        excess[solution.active] = 0.0
        if excess[worst := excess.argmax()] <= 0:
            return None
        direction = self.norm.unweigh(gradient) * (self.norm.terms == self.norm.terms[worst])
        fall = direction @ gradient - self.weights @ self.norm.sizes(direction)
        return direction * fall / (direction @ self.gram @ direction)


def _descend(
    problem: _Problem, coef: Array, step: Array, reach: Array, entered: Array
) -> Array | None:
    """Return a lower point along the step, or the point where a term reaches zero and leaves.

    A term that has not entered yet always leaves there. If that was wrong, it enters later.
    """
    longest = 1.0
    if reach[first := reach.argmin()] <= 1:
        to_zero = np.where(
            problem.norm.terms == problem.norm.terms[first], -coef, reach[first] * step
        )
        if not entered[first] or problem.change(coef, to_zero) <= 0:
            return coef + to_zero
        longest = _SHORT_OF_ZERO * reach[first]
    steps = (longest * length * step for length in _LENGTHS)
    return next((coef + each for each in steps if problem.change(coef, each) < 0), None)


def solve_group_lasso(
    gram: Array, target: Array, weights: Array, norm: TermNorm, start: Array
) -> LassoSolution:
    """Minimize ``b' gram b / 2 - target' b + weights' norm.sizes(b)``.

    The solution's ``root`` includes the penalty's curvature.
    """
    problem, coef = _Problem(gram, target, weights, norm), start
    entered, is_curved = np.zeros(len(coef), dtype=bool), norm.is_shared & (weights > 0)
    for _ in range(20 * len(coef) + 100):
        sizes = norm.sizes(coef)
        step, solution = problem.newton_step(coef, sizes)
        reach = problem.reaches(coef, sizes, step)
        if reach.min() <= 1 or (norm.sizes(step) > _SETTLED * sizes)[is_curved].any():
            if (lower := _descend(problem, coef, step, reach, entered)) is not None:
                coef = lower
                continue
            solution = LassoSolution(coef, solution.active, solution.root)  # the rest is rounding
        if (entry := problem.entry(solution)) is None:
            break
        coef, entered = solution.coef + entry, entered | (norm.sizes(entry) > 0)
    return solution
