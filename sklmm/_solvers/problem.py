"""What a search is given, and what each of its fits returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._model.sums import Reduced
from .._typing import Array
from .newton import Control, Minimum


@dataclass(frozen=True)
class Model:
    """Estimates over all candidates, with zeros for the dropped ones."""

    coef: Array
    cov_factor: Array
    sigma2: float
    deviance: float
    fixed: Array  # positions of the selected fixed effects
    converged: bool
    n_iter: int
    lam: float = 0.0
    bound: float = math.nan
    reml: bool = False
    penalties: tuple[Array, Array] | None = None  # on the selected fixed and random effects

    @property
    def random(self) -> Array:
        """Positions of the selected random effects."""
        return np.flatnonzero(self.cov_factor.any(axis=1))

    @property
    def support(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return tuple(self.fixed.tolist()), tuple(self.random.tolist())


@dataclass(frozen=True)
class Criterion:
    """The deviance, plus a cost for each parameter and a further one for each effect."""

    cost: float
    fixed_cost: float
    random_cost: float
    diagonal: bool
    intercept: bool
    inflation: float = 1.0

    def df(self, model: Model) -> int:
        count = len(model.random)
        return len(model.fixed) + (count if self.diagonal else count * (count + 1) // 2)

    def n_fixed(self, model: Model) -> int:
        """The selected fixed candidates, of which the intercept is not one."""
        return len(model.fixed) - self.intercept

    def __call__(self, model: Model) -> float:
        extended = self.fixed_cost * self.n_fixed(model) + self.random_cost * len(model.random)
        return model.deviance + self.inflation * (self.cost * self.df(model) + extended)


@dataclass(frozen=True)
class Candidates:
    """One kind of effect: which are never penalized, and who stays when columns coincide."""

    keep: Array
    priority: Array  # positions, the preferred first


@dataclass(frozen=True)
class Problem:
    data: Reduced
    fixed: Candidates
    random: Candidates
    criterion: Criterion
    control: Control
    tick: Callable[[], object] = field(default=lambda: None)  # called after each fit

    @property
    def diagonal(self) -> bool:
        return self.criterion.diagonal

    def embed(
        self, minimum: Minimum, fixed: Array, random: Array, *, lam: float = 0.0, reml: bool = False
    ) -> Model:
        """A minimum found on some of the candidates, as a model over all of them."""
        point = minimum.point
        coef = np.zeros(self.data.n_fixed)
        coef[fixed] = point.coef
        cov_factor = np.zeros((self.data.n_random, point.cov_factor.shape[1]))
        cov_factor[random] = point.cov_factor
        return Model(
            coef=coef,
            cov_factor=cov_factor,
            sigma2=point.sigma**2,
            deviance=point.deviance,
            fixed=fixed[point.lasso.active],
            converged=minimum.converged,
            n_iter=minimum.n_iter,
            lam=lam,
            reml=reml,
        )
