"""The penalized likelihood, minimized over the fixed effects and sigma at a given L."""

import math
from dataclasses import dataclass

import numpy as np

from .._model.likelihood import Whitened
from .._model.linalg import cholesky_solve, contrast, row_dots
from .._model.sums import Reduced
from .._typing import Array
from .lasso import LassoSolution, solve_lasso


@dataclass(frozen=True)
class Objective:
    """``-loglik + fixed_penalty' |beta| + random_penalty' s``, with ``s_j = sigma |L_j|``.

    ``ridge`` adds ``k/2 log(1 + ridge |L_j|^2 / k)`` for each row, with k a quarter of the
    number of groups. It starts as a ridge, but its pull on a huge variance is bounded.
    """

    data: Reduced
    diagonal: bool
    fixed_penalty: Array
    random_penalty: Array
    reml: bool = False
    ridge: float = 0.0

    @classmethod
    def unpenalized(
        cls, data: Reduced, diagonal: bool, *, reml: bool = False, ridge: float = 0.0
    ) -> "Objective":
        return cls(data, diagonal, np.zeros(data.n_fixed), np.zeros(data.n_random), reml, ridge)

    @property
    def n(self) -> float:
        return self.data.n - self.reml * self.data.n_fixed

    @property
    def ridge_limit(self) -> float:
        return self.data.n_groups / 4

    def ridge_rate(self, norms: Array) -> Array:
        """The ridge's derivative in each row norm, over that norm."""
        return self.ridge / (1 + self.ridge / self.ridge_limit * norms**2)


@dataclass(frozen=True)
class Point:
    """A covariance factor with the best fixed effects and sigma for it."""

    cov_factor: Array
    norms: Array  # of its rows
    whitened: Whitened
    lasso: LassoSolution
    sigma: float
    residual_squares: float
    deviance: float
    value: float

    @property
    def coef(self) -> Array:
        return self.lasso.coef

    @property
    def noise(self) -> float:
        """How much of ``value`` may be rounding error."""
        total = self.whitened.information.diagonal() @ contrast(self.coef) ** 2 / self.sigma**2
        spread = self.whitened.data.n * self.norms.max(initial=0.0) ** 2
        return 2e-15 * (total + abs(self.value) + min(spread, 1e12)) + 1e-13


def _solve_sigma(n: float, slope: float, squares: float) -> float:
    """The positive root of ``n s^2 + slope s^3 = squares``."""
    n, sigma = float(n), math.sqrt(squares / n)
    for _ in range(100 if slope else 0):
        step = ((n + slope * sigma) - squares / sigma**2) / (2 * n / sigma + 3 * slope)
        sigma -= step
        if step < 1e-8 * sigma:  # the next one would be its square
            break
    return sigma


def _profile(
    objective: Objective, whitened: Whitened, slope: float, coef: Array, sigma: float
) -> tuple[LassoSolution, float]:
    """Alternate the lasso with sigma.

    While the signs hold, beta is linear in sigma^2, so the alternation runs on scalars.
    """
    gram, target = whitened.information[:-1, :-1], whitened.information[-1, :-1]
    penalty = objective.fixed_penalty
    for _ in range(200):
        lasso = solve_lasso(gram, target, penalty * sigma**2, coef)
        coef, active, start = lasso.coef, lasso.active, sigma
        squares = whitened.residual_squares(coef)
        sigma = _solve_sigma(objective.n, slope, squares)
        if not penalty.any():
            break
        pull = (penalty * np.sign(coef))[active]
        direction = cholesky_solve(lasso.root, pull) * start**2
        growth = float(pull @ direction) * start**2
        rates = direction[pull != 0] / coef[active][pull != 0]
        fastest, slowest = float(rates.max(initial=0.0)), float(rates.min(initial=0.0))
        for _ in range(200):
            change = (sigma / start) ** 2 - 1
            holds = change * fastest < 1 and change * slowest < 1
            if not holds:
                break
            moved = max(squares + growth * change * (change + 2), 1e-3 * squares)
            sigma, before = _solve_sigma(objective.n, slope, moved), sigma
            if abs(sigma - before) < 1e-11 * sigma:
                break
        if not holds:
            continue
        coef[active] -= direction * ((sigma / start) ** 2 - 1)
        if len(active) == len(coef) or abs(sigma - start) < 1e-10 * sigma:
            break
        excess = np.abs(target - gram @ coef) - penalty * sigma**2
        excess[active] = 0.0
        if excess.max() <= 0:
            break
    return lasso, sigma


def evaluate(
    objective: Objective, cov_factor: Array, whitened: Whitened, coef: Array, sigma: float
) -> Point:
    """The objective at L, starting the inner problem from ``coef`` and ``sigma``."""
    norms = np.sqrt(row_dots(cov_factor, cov_factor))
    slope = float(objective.random_penalty @ norms)
    lasso, sigma = _profile(objective, whitened, slope, coef, sigma)
    squares = whitened.residual_squares(lasso.coef)
    deviance = whitened.logdet + objective.n * math.log(2 * math.pi * sigma**2) + squares / sigma**2
    if objective.reml:
        deviance += 2 * float(np.log(lasso.root.diagonal()).sum())
    value = deviance / 2 + float(objective.fixed_penalty @ np.abs(lasso.coef)) + sigma * slope
    if objective.ridge:
        limit = objective.ridge_limit
        value += limit / 2 * float(np.log1p(objective.ridge / limit * norms**2).sum())
    return Point(cov_factor, norms, whitened, lasso, sigma, squares, deviance, value)
