"""The penalty: its value, its derivatives, and its exact step in beta and sigma."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._kernels import compiled
from .._model.data import ModelData
from .._model.linalg import cholesky_solve
from .._model.marginal import MarginalModel
from .._typing import Array
from .group_lasso import solve_group_lasso
from .lasso import LassoSolution, solve_lasso
from .norms import Norm, TermNorm

_MOST_ALTERNATIONS = 200  # a handful are usual; this only stops a cycle that rounding causes
_SIGMA_TOLERANCE = 1e-11  # relative; the Newton steps on L assume an exact profile
_MOST_SHRINKAGE = 1e-3  # of the residual squares in one extrapolation, which keeps them positive


def _solve_sigma(n: float, slope: float, squares: float) -> float:
    """The positive root of ``n s^2 + slope s^3 = squares``."""
    n, sigma = float(n), math.sqrt(squares / n)
    for _ in range(_MOST_ALTERNATIONS if slope else 0):
        step = ((n + slope * sigma) - squares / sigma**2) / (2 * n / sigma + 3 * slope)
        sigma -= step
        if step < 1e-8 * sigma:  # the next one would be its square
            break
    return sigma


@dataclass(frozen=True)
class _SignedSegment:
    """While the signs hold, beta is linear in sigma^2, and its residual squares are quadratic."""

    sigma: float
    squares: float
    direction: Array  # the fall in the active coefficients when sigma^2 doubles
    growth: float
    rates: Array  # that fall, relative to each penalized coefficient

    def settle(self, n: float, slope: float, sigma: float) -> tuple[float, bool]:
        """Iterate to the best sigma on the segment; also, whether every sign still holds."""
        fastest, slowest = float(self.rates.max(initial=0.0)), float(self.rates.min(initial=0.0))
        for _ in range(_MOST_ALTERNATIONS):
            change = (sigma / self.sigma) ** 2 - 1
            if not (change * fastest < 1 and change * slowest < 1):
                return sigma, False
            squares = self.squares + self.growth * change * (change + 2)
            sigma, before = (
                _solve_sigma(n, slope, max(squares, _MOST_SHRINKAGE * self.squares)),
                sigma,
            )
            if abs(sigma - before) < _SIGMA_TOLERANCE * sigma:
                break
        return sigma, True


@dataclass(frozen=True)
class Penalty:
    """``fixed' |beta| + random' s``, where ``s_j = sigma |L_j|`` is a standard deviation.

    ``rows`` may give the rows of a term one joint size in place of each ``|L_j|``.
    The solvers know a penalty only by these methods, so another one is a subclass.
    """

    fixed: Array
    random: Array
    rows: Norm = Norm()
    columns: Norm = Norm()  # the same for beta, which only a TermPenalty can obey

    @classmethod
    def none(cls, data: ModelData, rows: Norm | None = None) -> "Penalty":
        return cls(np.zeros(data.n_fixed), np.zeros(data.n_random), rows or Norm())

    def on(self, fixed: Array, random: Array) -> "Penalty":
        """The penalty on some of the effects."""
        norms = self.rows.on(random), self.columns.on(fixed)
        return penalty_of(self.fixed[fixed], self.random[random], *norms)

    @cached_property
    def zeroes_rows(self) -> Array:
        """The rows of L that it can hold at exactly zero."""
        return self.random > 0

    @cached_property
    def is_on_rows(self) -> bool:
        return any(self.random.tolist())

    @cached_property
    def is_on_coef(self) -> bool:
        return any(self.fixed.tolist())

    def fixed_value(self, coef: Array) -> float:
        return float(self.fixed.dot(np.abs(coef))) if self.is_on_coef else 0.0

    def random_value(self, norms: Array) -> float:
        """The penalty on the random effects, over sigma."""
        return float(self.random.dot(norms)) if self.is_on_rows else 0.0

    def fixed_gradient(self, coef: Array) -> Array:
        return self.fixed * np.sign(coef)

    def fixed_curvature(self, coef: Array) -> Array | None:
        """The Hessian in beta, if it is not zero."""
        return None

    def random_gradient(self, sigma: float) -> Array:
        """The derivative of the penalty in the norm of each row of L."""
        return self.random * sigma

    def profile(
        self, marginal: MarginalModel, n: float, norms: Array, coef: Array, sigma: float
    ) -> tuple[LassoSolution, float]:
        """The best beta and sigma at this L, by alternating from the given ones."""
        slope = self.random_value(norms)
        if kernels := compiled(len(coef)):
            best, active, root, count, at = kernels.profile(
                marginal.information, self.fixed, coef, n, slope, sigma
            )
            if count >= 0:
                return LassoSolution(best, active[:count], root[:count, :count]), at
        gram, target = marginal.information[:-1, :-1], marginal.information[-1, :-1]
        for _ in range(_MOST_ALTERNATIONS):
            lasso = solve_lasso(gram, target, self.fixed * sigma**2, coef)
            coef, start, squares = lasso.coef, sigma, marginal.residual_squares(lasso.coef)
            sigma = _solve_sigma(n, slope, squares)
            if not self.is_on_coef:
                break
            segment = self._segment(lasso, start, squares)
            sigma, signs_hold = segment.settle(n, slope, sigma)
            if signs_hold:
                coef[lasso.active] -= segment.direction * ((sigma / start) ** 2 - 1)
                unmoved = abs(sigma - start) < 10 * _SIGMA_TOLERANCE * sigma
                if unmoved or self._zeros_hold(lasso, gram, target, sigma):
                    break
        return lasso, sigma

    def _segment(self, lasso: LassoSolution, sigma: float, squares: float) -> _SignedSegment:
        pull = self.fixed_gradient(lasso.coef)[lasso.active]
        direction = cholesky_solve(lasso.root, pull) * sigma**2
        signed = pull.nonzero()[0]
        rates = direction[signed] / lasso.coef[lasso.active[signed]]
        return _SignedSegment(sigma, squares, direction, float(pull @ direction) * sigma**2, rates)

    def _zeros_hold(self, lasso: LassoSolution, gram: Array, target: Array, sigma: float) -> bool:
        if len(lasso.active) == len(lasso.coef):
            return True
        excess = np.abs(target - gram @ lasso.coef) - self.fixed * sigma**2
        excess[lasso.active] = 0.0
        return bool(excess.max() <= 0)


@dataclass(frozen=True)
class TermPenalty(Penalty):
    """Each coefficient pays for the size of its term, so that terms leave whole."""

    columns: TermNorm = field(kw_only=True)

    def fixed_value(self, coef: Array) -> float:
        return float(self.fixed @ self.columns.sizes(coef))

    def fixed_gradient(self, coef: Array) -> Array:
        sizes = self.columns.sizes(coef)
        return self.fixed / np.where(sizes > 0, sizes, np.inf) * self.columns.weigh(coef)

    def fixed_curvature(self, coef: Array) -> Array:
        return self.columns.curvature(coef, self.fixed)

    def profile(
        self, marginal: MarginalModel, n: float, norms: Array, coef: Array, sigma: float
    ) -> tuple[LassoSolution, float]:
        """beta is not linear in sigma^2 here, so the two alternate to the end."""
        gram, target = marginal.information[:-1, :-1], marginal.information[-1, :-1]
        slope = self.random_value(norms)
        for _ in range(_MOST_ALTERNATIONS):
            lasso = solve_group_lasso(gram, target, self.fixed * sigma**2, self.columns, coef)
            coef, before = lasso.coef, sigma
            sigma = _solve_sigma(n, slope, marginal.residual_squares(coef))
            if abs(sigma - before) < 10 * _SIGMA_TOLERANCE * sigma:
                break
        return lasso, sigma


def penalty_of(fixed: Array, random: Array, rows: Norm, columns: Norm) -> Penalty:
    """The penalty with these weights. The exact lasso serves unless a whole term is penalized."""
    if isinstance(columns, TermNorm) and fixed[columns.is_shared].any():
        return TermPenalty(fixed, random, rows, columns=columns)
    return Penalty(fixed, random, rows)


@dataclass(frozen=True)
class GuardRidge:
    """``limit / 2 * log(1 + strength |L_j|^2 / limit)`` for each row of L.

    L is relative to sigma, so where the effects can absorb every row, L runs to infinity as sigma
    runs to zero. This stops that. It starts as a ridge, but its pull is bounded by ``limit``.
    """

    strength: float
    limit: float

    def value(self, norms: Array) -> float:
        return self.limit / 2 * float(np.log1p(self.strength / self.limit * norms**2).sum())

    def rates(self, norms: Array) -> Array:
        """The derivative in each row norm, over that norm."""
        return self.strength / (1 + self.strength / self.limit * norms**2)

    def concavity(self, norms: Array) -> Array:
        """Minus the derivative of each rate, over the norm."""
        return 2 * self.rates(norms) ** 2 / self.limit
