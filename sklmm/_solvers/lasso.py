"""The exact lasso on a small Gram matrix."""

from typing import NamedTuple

import numpy as np

from .._model.linalg import cholesky_of_gram, cholesky_solve
from .._typing import Array


class LassoSolution(NamedTuple):
    """The coefficients that solve a lasso problem."""

    coef: Array
    active: Array  # positions of the non-zero and the unpenalized coefficients
    root: Array  # the Cholesky factor of their Gram matrix


def solve_lasso(gram: Array, target: Array, penalty: Array, start: Array) -> LassoSolution:
    """Minimize ``b' gram b / 2 - target' b + penalty' |b|`` by an active-set method.

    A column that depends on the active ones sends the step far along the null direction,
    so the first sign change exchanges it for one of them.
    """
    coef = start.copy()
    sign = np.sign(coef)
    chosen = (coef != 0) | (penalty == 0)
    for _ in range(20 * len(coef) + 20):
        active = chosen.nonzero()[0]
        root = cholesky_of_gram(gram.take(active, 0).take(active, 1))
        pull = (penalty * sign)[active]
        goal = cholesky_solve(root, target[active] - pull)
        crossed = (goal * pull < 0).nonzero()[0]
        if len(crossed):
            now = coef[active]
            reach = now[crossed] / (now[crossed] - goal[crossed])
            coef[active] = now + reach.min() * (goal - now)
            first = crossed[reach.argmin()]
            coef[active[first]], chosen[active[first]] = 0.0, False
            continue
        coef[active] = goal
        if len(active) == len(coef):
            break
        gradient = target - gram @ coef
        excess = np.abs(gradient) - penalty * (1 + 1e-9) - 1e-12 * np.abs(target)
        excess[active] = 0.0
        worst = excess.argmax()
        if excess[worst] <= 0:
            break
        chosen[worst], sign[worst] = True, np.sign(gradient[worst])
    return LassoSolution(coef, active, root)
