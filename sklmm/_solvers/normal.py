"""The likelihood of a normal response, on the sums that ``_model`` makes of the rows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._design.covariance import CovariancePattern
from .._kernels import compiled
from .._model.curvature import curvature_in_factor, reml_curvature
from .._model.derivatives import FreeEntries, Score, score_at
from .._model.linalg import lower_solve
from .._model.marginal import MarginalModel, ModelData
from .._typing import Array
from .lasso import LassoSolution
from .likelihood import Hessian, Likelihood, Point
from .objective import Objective
from .penalty import Penalty

_MOST_ALTERNATIONS = 200  # a handful are usual; this only stops a cycle that rounding causes
_SIGMA_TOLERANCE = 1e-10  # relative; the Newton steps on L assume an exact profile
_LEAST_SIGMA_CURVATURE = 0.01  # the share that profiling beta may leave; less is an active-set edge


@dataclass(frozen=True)
class NormalLikelihood:
    """``y ~ N(X beta, sigma^2 V)``, by ML or REML, with sigma estimated or held at a value."""

    data: ModelData
    reml: bool = False
    fixed_sigma: float | None = None

    @property
    def matrices(self) -> ModelData:
        return self.data

    def select(self, fixed: Array, random: Array) -> Likelihood:
        return replace(self, data=self.data.select(fixed, random))

    def by_factor(self) -> list[tuple[Array, Likelihood]]:
        return [(effects, replace(self, data=data)) for effects, data in self.data.by_factor()]

    def with_reml(self, reml: bool) -> Likelihood:
        return replace(self, reml=reml)

    def working_model(self, cov_factor: Array, coef: Array) -> MarginalModel:
        return self.data.at(cov_factor)

    def profile(self, cov_factor: Array, penalty: Penalty, coef: Array, sigma: float) -> Point:
        return self._profile(self.data.at(cov_factor), cov_factor, penalty, coef, sigma)

    def profile_again(self, point: Point, penalty: Penalty) -> Point:
        return self._profile(point.marginal, point.cov_factor, penalty, point.coef, point.sigma)

    def _profile(
        self,
        marginal: MarginalModel,
        cov_factor: Array,
        penalty: Penalty,
        coef: Array,
        sigma: float,
    ) -> Point:
        row_norms = penalty.random_norm.sizes(cov_factor)
        penalty_per_sigma = penalty.random_value(row_norms)
        lasso, sigma = self._best_coef_and_sigma(marginal, penalty, penalty_per_sigma, coef, sigma)
        squares = marginal.residual_squares(lasso.coef)
        deviance = marginal.deviance(squares, sigma**2, lasso.root if self.reml else None)
        value = deviance / 2 + penalty.fixed_value(lasso.coef) + sigma * penalty_per_sigma
        return Point(cov_factor, row_norms, marginal, lasso, sigma, squares, deviance, value)

    def _best_coef_and_sigma(
        self,
        marginal: MarginalModel,
        penalty: Penalty,
        penalty_per_sigma: float,
        coef: Array,
        sigma: float,
    ) -> tuple[LassoSolution, float]:
        """Alternate between the lasso for beta at a given sigma, and the best sigma for that beta.

        At a given sigma, beta minimizes ``r' V^-1 r / 2 + sigma^2 penalty(beta)``.
        """
        gram, target = marginal.information[:-1, :-1], marginal.information[-1, :-1]
        if self.fixed_sigma is not None:
            return penalty.solve(gram, target, self.fixed_sigma**2, coef), self.fixed_sigma
        n = self.data.n - self.reml * len(coef)
        if penalty.is_plain_lasso and (kernels := compiled(len(coef))):
            best, active, root, count, best_sigma = kernels.profile(
                marginal.information, penalty.fixed, coef, n, penalty_per_sigma, sigma
            )
            if count >= 0:  # otherwise the columns are too nearly dependent for the kernel
                return LassoSolution(best, active[:count], root[:count, :count]), best_sigma
        for _ in range(_MOST_ALTERNATIONS):
            lasso = penalty.solve(gram, target, sigma**2, coef)
            coef, previous = lasso.coef, sigma
            sigma = _best_sigma(n, penalty_per_sigma, marginal.residual_squares(coef))
            if not penalty.is_on_fixed or abs(sigma - previous) < _SIGMA_TOLERANCE * sigma:
                break
        return lasso, sigma

    def score(self, point: Point, covariance: CovariancePattern) -> Score:
        reml_root = point.lasso.root if self.reml else None
        return score_at(point.marginal, covariance, point.coef, point.sigma, reml_root)

    def hessian(
        self,
        point: Point,
        score: Score,
        free: FreeEntries,
        covariance: CovariancePattern,
        penalty: Penalty,
    ) -> Hessian:
        marginal, factor = point.marginal, point.cov_factor
        held, with_coef = curvature_in_factor(marginal, covariance, factor, score, free, rough=True)
        held += marginal.between_groups_hessian(score.scores, factor, *free)
        if score.reml_inverse is not None:
            held -= reml_curvature(marginal, factor, score.reml_inverse, free)
        profiled = _profiled_out(point, score, free, with_coef, penalty).astype(
            held.dtype, copy=False
        )
        return Hessian(held, profiled if self.fixed_sigma is None else profiled[:, :-1])


def _best_sigma(n: float, penalty_per_sigma: float, squares: float) -> float:
    """Minimize ``n log(s) + squares / (2 s^2) + penalty_per_sigma s`` over s by Newton's method."""
    n, slope, sigma = float(n), penalty_per_sigma, math.sqrt(squares / n)
    for _ in range(_MOST_ALTERNATIONS if slope else 0):
        step = ((n + slope * sigma) - squares / sigma**2) / (2 * n / sigma + 3 * slope)
        sigma -= step
        if step < 1e-8 * sigma:  # the next one would be its square
            break
    return sigma


def _profiled_out(
    point: Point, score: Score, free: FreeEntries, with_coef: Array, penalty: Penalty
) -> Array:
    """Return ``C = B A^(-1/2)``, so that profiling subtracts the Schur complement ``C C'``.

    A is the Hessian in the active coefficients and, last, log sigma. B is their cross with the free
    entries of L, of which ``with_coef`` has the columns for beta.
    """
    sigma, factor, active, root = point.sigma, point.cov_factor, *point.lasso[1:]
    penalty_in_coef = penalty.fixed_gradient(point.coef)
    penalty_in_factor = point.row_rates(penalty)[:, None] * penalty.random_norm.weigh(factor)
    in_sigma = 2 * point.residual_squares / sigma**2 + penalty.random_value(sigma * point.row_norms)
    if kernels := compiled(len(active)):
        entries = score.scatter, factor, penalty_in_factor, *free
        numbers = sigma, in_sigma, _LEAST_SIGMA_CURVATURE, len(active) + 1
        return kernels.coupling(with_coef, root, penalty_in_coef, active, *entries, *numbers)
    with_coef = lower_solve(root, with_coef[:, active].T).T
    coef_with_sigma = lower_solve(root, (2 * sigma * penalty_in_coef)[active])
    with_sigma = (2 * score.scatter @ factor + penalty_in_factor)[free]
    with_sigma -= with_coef @ coef_with_sigma
    in_sigma = max(
        in_sigma - float(coef_with_sigma @ coef_with_sigma), _LEAST_SIGMA_CURVATURE * in_sigma
    )
    return np.column_stack([with_coef, with_sigma / math.sqrt(in_sigma)])


def sums_of(likelihood: Likelihood) -> ModelData:
    """Return the sums behind a likelihood, for a method that serves a normal response only."""
    assert isinstance(likelihood, NormalLikelihood)
    return likelihood.data


def with_sums(objective: Objective, data: ModelData) -> Objective:
    """Return the same normal objective on the sums of another response, or of other errors."""
    assert isinstance(objective.likelihood, NormalLikelihood)
    return replace(objective, likelihood=replace(objective.likelihood, data=data))
