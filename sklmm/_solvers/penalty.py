"""The adaptive lasso's penalty on the fixed effects and on the random effects' spread."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._model.matrices import ModelMatrices
from .._typing import Array
from .group_lasso import solve_group_lasso
from .lasso import LassoSolution, solve_lasso
from .norms import Norm, TermNorm


@dataclass(frozen=True)
class Penalty:
    """``sum(fixed_j |beta_j|) + sum(random_k s_k)``, with ``s_k`` a random effect's standard
    deviation.

    The weights ``fixed`` and ``random`` include lam. A norm can give all the effects of a term one
    joint size, so that they leave together.
    """

    fixed: Array
    random: Array
    random_norm: Norm = Norm()
    fixed_norm: Norm = Norm()  # only a TermPenalty can obey another one

    is_plain_lasso = True

    @classmethod
    def none(cls, matrices: ModelMatrices, random_norm: Norm | None = None) -> "Penalty":
        """Return the penalty that is zero on every effect of a model."""
        return cls(np.zeros(matrices.n_fixed), np.zeros(matrices.n_random), random_norm or Norm())

    def on(self, fixed: Array, random: Array) -> "Penalty":
        """Return the penalty on only these effects."""
        norms = self.random_norm.on(random), self.fixed_norm.on(fixed)
        return penalty_of(self.fixed[fixed], self.random[random], *norms)

    @cached_property
    def penalized_random(self) -> Array:
        """A mask of the random effects that have a weight, and so can be held at exactly zero."""
        return self.random > 0

    @cached_property
    def is_on_random(self) -> bool:
        return any(self.random.tolist())

    @cached_property
    def is_on_fixed(self) -> bool:
        return any(self.fixed.tolist())

    def fixed_value(self, coef: Array) -> float:
        return float(self.fixed.dot(self.fixed_norm.sizes(coef))) if self.is_on_fixed else 0.0

    def random_value(self, standard_deviations: Array) -> float:
        return float(self.random.dot(standard_deviations)) if self.is_on_random else 0.0

    def fixed_gradient(self, coef: Array) -> Array:
        return self.fixed * np.sign(coef)

    def fixed_curvature(self, coef: Array) -> Array | None:
        """Return the Hessian in beta, or None if it is zero."""
        return None

    def solve(self, gram: Array, target: Array, strength: float, start: Array) -> LassoSolution:
        """Minimize ``b' gram b / 2 - target' b + strength * fixed_value(b)`` from a start."""
        return solve_lasso(gram, target, strength * self.fixed, start)


@dataclass(frozen=True)
class TermPenalty(Penalty):
    """The group lasso: each coefficient pays for the size of its term, so terms leave whole."""

    fixed_norm: TermNorm = field(kw_only=True)

    is_plain_lasso = False

    def fixed_gradient(self, coef: Array) -> Array:
        sizes = self.fixed_norm.sizes(coef)
        return self.fixed / np.where(sizes > 0, sizes, np.inf) * self.fixed_norm.weigh(coef)

    def fixed_curvature(self, coef: Array) -> Array:
        return self.fixed_norm.curvature(coef, self.fixed)

    def solve(self, gram: Array, target: Array, strength: float, start: Array) -> LassoSolution:
        return solve_group_lasso(gram, target, strength * self.fixed, self.fixed_norm, start)


def penalty_of(fixed: Array, random: Array, random_norm: Norm, fixed_norm: Norm) -> Penalty:
    """Return the group lasso if a term of several columns has a weight, or else the plain lasso."""
    if isinstance(fixed_norm, TermNorm) and fixed[fixed_norm.is_shared].any():
        return TermPenalty(fixed, random, random_norm, fixed_norm=fixed_norm)
    return Penalty(fixed, random, random_norm)


@dataclass(frozen=True)
class GuardRidge:
    """The term ``limit / 2 * log(1 + strength |L_j|^2 / limit)`` for each row j of L.

    L is relative to sigma, so where the effects can absorb every row, L runs to infinity as sigma
    runs to zero. This term stops that. It starts as a ridge, but its pull is bounded by ``limit``.
    """

    strength: float
    limit: float

    def value(self, norms: Array) -> float:
        return self.limit / 2 * float(np.log1p(self.strength / self.limit * norms**2).sum())

    def rates(self, norms: Array) -> Array:
        """Return the derivative in each row's norm, divided by that norm."""
        return self.strength / (1 + self.strength / self.limit * norms**2)

    def concavity(self, norms: Array) -> Array:
        """Return minus the derivative of each rate, divided by the row's norm."""
        return 2 * self.rates(norms) ** 2 / self.limit
