"""The exact lasso on a small Gram matrix."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr_delete

from .._model.linalg import cholesky_of_gram, cholesky_solve
from .._typing import Array

_MANY_COLUMNS = 150  # from here on, shortening a factor is quicker than making a new one


class LassoSolution(NamedTuple):
    """The coefficients that solve a lasso problem."""

    coef: Array
    active: Array  # positions of the non-zero and the unpenalized coefficients
    root: Array  # the Cholesky factor of their Gram matrix


def _without(root: Array, column: int) -> Array:
    """Return the Cholesky factor of the same matrix without one of its rows and columns."""
    size = len(root) - column
    rest = qr_delete(np.eye(size), root[column:, column:].T, 0, which="col", check_finite=False)[1]
    shortened = np.zeros((len(root) - 1, len(root) - 1), order="F")
    shortened[:column, :column] = root[:column, :column]
    shortened[column:, :column] = root[column + 1 :, :column]
    shortened[column:, column:] = rest[:-1].T * np.copysign(1.0, rest.diagonal())
    return shortened


def solve_lasso(gram: Array, target: Array, penalty: Array, start: Array) -> LassoSolution:
    """Minimize ``b' gram b / 2 - target' b + penalty' |b|`` by an active-set method.

    A column that depends on the active ones sends the step far along the null direction,
    so the first sign change exchanges it for one of them.
    """
    coef = start.copy()
    sign = np.sign(coef)
    chosen = (coef != 0) | (penalty == 0)
    shortened = None
    for _ in range(20 * len(coef) + 20):
        active = chosen.nonzero()[0]
        everything = len(active) == len(coef)
        if shortened is None:
            root = cholesky_of_gram(gram if everything else gram.take(active, 0).take(active, 1))
        else:
            root, shortened = shortened, None
        pull = (penalty * sign)[active]
        goal = cholesky_solve(root, target[active] - pull)
        crossed = (goal * pull < 0).nonzero()[0]
        if len(crossed):
            now = coef[active]
            reach = now[crossed] / (now[crossed] - goal[crossed])
            coef[active] = now + reach.min() * (goal - now)
            first = crossed[reach.argmin()]
            coef[active[first]], chosen[active[first]] = 0.0, False
            shortened = _without(root, first) if len(active) > _MANY_COLUMNS else None
            continue
        coef[active] = goal
        if everything:
            break
        gradient = target - gram @ coef
        excess = np.abs(gradient) - penalty * (1 + 1e-9) - 1e-12 * np.abs(target)
        excess[active] = 0.0
        worst = excess.argmax()
        if excess[worst] <= 0:
            break
        chosen[worst], sign[worst] = True, np.sign(gradient[worst])
    return LassoSolution(coef, active, root)
