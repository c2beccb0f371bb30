"""What a fit over some candidates is given, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._design.covariance import CovariancePattern
from .._model.effect_tests import EffectTests
from .._model.linalg import RANK_TOLERANCE, correlations, independent_columns
from .._model.matrices import ModelMatrices
from .._typing import Array
from .likelihood import Likelihood
from .newton import Control, Minimum
from .norms import Norm, TermNorm
from .objective import Objective
from .penalty import Penalty


@dataclass(frozen=True)
class Model:
    """The estimates of one fit, laid out over all the candidates, with zeros for those dropped."""

    coef: Array
    cov_factor: Array
    sigma2: float
    deviance: float
    fixed: Array  # positions of the selected fixed effects
    converged: bool
    n_iter: int
    lam: float = 0.0
    bound: float = math.nan  # the EM algorithm's tuning value
    reml: bool = False
    penalty: Penalty | None = None  # on the selected effects
    other_optima: tuple["Model", ...] | None = None  # worse ones; None if none was sought

    @cached_property
    def random(self) -> Array:
        """Positions of the selected random effects."""
        return np.flatnonzero(self.cov_factor.any(axis=1))

    @property
    def support(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The positions of the selected fixed and random effects, in a form that compares."""
        return tuple(self.fixed.tolist()), tuple(self.random.tolist())


@dataclass(frozen=True)
class Pilot:
    """The unpenalized REML fit of every candidate, which gives the first adaptive weights."""

    model: Model
    coef_sizes: Array  # shared evenly among columns that depend on one another
    random: Array  # the candidates that were offered


@dataclass(frozen=True)
class Candidates:
    """The candidates of one kind, fixed or random."""

    keep: Array  # a mask of those that the user keeps, which are never penalized
    priority: Array  # all their positions; of columns that coincide, the earlier one here stays
    norm: Norm = Norm()

    def distinct(self, gram: Array) -> Array:
        """Return the columns that are no multiple of a preferred one, nor a sum of kept ones."""
        order = self.priority
        twins = correlations(gram)[order][:, order] ** 2 > 1 - RANK_TOLERANCE
        usable = np.zeros(len(gram), dtype=bool)
        usable[order] = twins.diagonal() & ~np.tril(twins, -1).any(axis=1)
        usable &= ~self.keep | independent_columns(gram, order[self.keep[order]])
        return usable.nonzero()[0]


@dataclass(frozen=True)
class FitProblem:
    """All that a fit of some of the candidates is given."""

    likelihood: Likelihood  # by ML, over all the candidates
    fixed: Candidates
    random: Candidates
    covariance: CovariancePattern
    control: Control
    on_progress: Callable[[], object] = field(default=lambda: None)  # called after each fit

    @property
    def allows_rough_fits(self) -> bool:
        """Whether fits may stop early. With a random term of several columns, the coding would
        matter.
        """
        return not isinstance(self.random.norm, TermNorm)

    @property
    def loose_control(self) -> Control:
        """The control for a fit that only leads to another one."""
        return self.control.with_loose_tolerance() if self.allows_rough_fits else self.control

    @property
    def matrices(self) -> ModelMatrices:
        return self.likelihood.matrices

    def tests_at(self, model: Model) -> EffectTests:
        """Return the tests of all the candidates at a model's estimates."""
        working = self.likelihood.working_model(model.cov_factor, model.coef)
        return EffectTests(working, model.fixed, model.sigma2)

    def unpenalized(
        self, likelihood: Likelihood, random: Array, *, reml: bool = False, ridge: float = 0.0
    ) -> Objective:
        """Return the objective with no penalty, for a likelihood with these random candidates."""
        penalty = Penalty.none(likelihood.matrices, self.random.norm.on(random) if ridge else None)
        return Objective(likelihood.with_reml(reml), self.covariance.on(random), penalty, ridge)

    def embed(
        self, minimum: Minimum, fixed: Array, random: Array, *, lam: float = 0.0, reml: bool = False
    ) -> Model:
        """Turn a minimum on these of the candidates into a model over all of them."""
        point, others = minimum.point, None
        if minimum.other_optima is not None:
            rough = (Minimum(each, False, 0) for each in minimum.other_optima)
            others = tuple(self.embed(each, fixed, random, reml=reml) for each in rough)
        coef = np.zeros(self.matrices.n_fixed)
        coef[fixed] = point.coef
        cov_factor = np.zeros((self.matrices.n_random, point.cov_factor.shape[1]))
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
            other_optima=others,
        )
