"""Cutting a wide table down to columns that a pilot can be fitted on."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._design.covariance import CovariancePattern
from .._design.rows import Rows
from .._design.terms import Terms
from .._model.joint_rows import marginal_rows
from .._model.linalg import cholesky_of_gram, cholesky_solve
from .._model.reduction import reduce_rows
from .._solvers.lasso import solve_lasso
from .._solvers.newton import Control, minimize
from .._solvers.normal import NormalLikelihood
from .._solvers.objective import Objective
from .._solvers.problem import Candidates
from .._solvers.starts import cold_start
from .._typing import Array
from .forward import forward_survivors
from .unpenalized import PILOT_RIDGE

_WIDE = 0.75  # candidates per row
_BATCH = 30  # columns that join the working set at once
_LEVELS, _LEVEL_RATIO = 120, 0.92  # the path ends at 5e-5 of the penalty that admits nothing
_MOST_ROUNDS = 4  # of estimating the covariance; the best model seldom changes after the second


def is_wide(n_fixed: int, n_effective: float) -> bool:
    """Tell whether generalized least squares would leave too few residuals to be a pilot."""
    return n_fixed > _WIDE * n_effective


def lasso_on_rows(x: Array, y: Array, penalty: Array, start: Array) -> Array:
    """Solve the lasso on a working set of columns, which grows until none outside should enter."""
    coef = start.copy()
    working = ((coef != 0) | (penalty == 0)).nonzero()[0]
    while True:
        columns = x[:, working]
        coef[working] = solve_lasso(
            columns.T @ columns, y @ columns, penalty[working], coef[working]
        ).coef
        excess = np.abs((y - columns @ coef[working]) @ x) - penalty * (1 + 1e-9)
        excess[working] = 0.0
        violators = (excess > 0).nonzero()[0]
        if not len(violators):
            return coef
        strongest = np.argsort(
            -(excess[violators] / excess.max()).astype(np.float32), kind="stable"
        )[:_BATCH]
        working = np.concatenate([working, violators[strongest]])


def lasso_survivors(
    values: Array, keep: Array, n: float, most: int, widen: Callable[[int], int]
) -> tuple[Array, Array]:
    """Walk down the lasso path of ``[x y]``; return the best model by EBIC and a superset of it.

    ``widen`` gives the size of the superset from that of the best model.
    """
    x, y = values[:, :-1], values[:, -1]
    weights = np.where(keep, 0.0, np.maximum(np.linalg.norm(x, axis=0), 1e-100))
    coef = lasso_on_rows(x, y, weights * 2 * np.linalg.norm(y), np.zeros(len(keep)))
    top = (np.abs((y - x @ coef) @ x)[~keep] / weights[~keep]).max(initial=0.0)
    supports: list[Array] = []
    scores = []
    for level in (
        top * 1.001 * _LEVEL_RATIO ** np.arange(_LEVELS if top > 1e-10 * np.linalg.norm(y) else 1)
    ):
        if supports:
            coef = lasso_on_rows(x, y, level * weights, coef)
        support = ((coef != 0) | keep).nonzero()[0]
        if len(support) > most and supports:
            break
        columns = x[:, support]
        fitted = columns @ cholesky_solve(cholesky_of_gram(columns.T @ columns), y @ columns)
        squares = max(float(((y - fitted) ** 2).sum()), 1e-12 * float(y @ y), 1e-200)
        supports.append(support)
        scores.append(n * math.log(squares) + len(support) * math.log(n * len(keep) ** 2))
    best = int(np.argmin(scores))
    generous = [later for later in supports[best:] if len(later) <= widen(len(supports[best]))]
    return supports[best], np.union1d(supports[best], generous[-1])


def survivors_of(
    values: Array,
    order: Array,
    fixed: Candidates,
    terms: Terms,
    n: float,
    most: int,
    widen: Callable[[int], int],
) -> tuple[Array, Array]:
    """Screen by :func:`lasso_survivors`, or by forward selection if terms must stay whole.

    ``values`` has the fixed candidates in ``order``, and then y.
    """
    numbers = terms.fixed[order].tolist()
    if len(set(numbers)) == len(numbers) and not terms.needs.keys() & set(numbers):
        return lasso_survivors(values, fixed.keep[order], n, most, widen)
    units = [
        terms.masks(terms.with_needs([term]))[0][order].nonzero()[0]
        for term in dict.fromkeys(numbers)
    ]
    return forward_survivors(values, fixed.keep[order], units, n, most, widen)


def screen(
    rows: Rows,
    fixed: Candidates,
    terms: Terms,
    n_effective: float,
    *,
    covariance: CovariancePattern,
    control: Control,
) -> Array:
    """Return the positions of the fixed candidates that go on, at most half as many as the rows.

    The lasso runs on rows decorrelated by the covariance of the best model so far.
    """
    order = fixed.priority
    rows, keep = replace(rows, x=np.asfortranarray(rows.x[:, order])), fixed.keep[order]
    best = survivors = keep.nonzero()[0]
    for _ in range(_MOST_ROUNDS):
        data = reduce_rows(replace(rows, x=rows.x[:, best])).data
        objective = Objective.unpenalized(NormalLikelihood(data), covariance, ridge=PILOT_RIDGE)
        cov_factor = minimize(objective, cold_start(objective), control).point.cov_factor
        before = best
        values = marginal_rows(rows, cov_factor).decorrelated()
        best, survivors = survivors_of(
            values, order, fixed, terms, data.n, int(n_effective // 2), lambda size: 2 * size + 10
        )
        if np.array_equal(best, before):
            break
    return np.sort(order[survivors])
