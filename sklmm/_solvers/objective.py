"""The penalized likelihood, minimized over the fixed effects and sigma at a given L."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._design.covariance import CovariancePattern
from .._model.data import ModelData
from .._model.derivatives import Score, score_at
from .._model.marginal import MarginalModel
from .._typing import Array
from .lasso import LassoSolution
from .norms import Norm
from .penalty import GuardRidge, Penalty

_RIDGE_LIMIT = 1 / 4  # per group: the ridge then shrinks a huge variance by a fifth at most
_ROUNDING = 2e-15  # relative, in a sum of many terms
_LARGEST_SPREAD = 1e12  # beyond it, an allowance for rounding would excuse any step


@dataclass(frozen=True)
class Point:
    """A covariance factor with the best fixed effects and sigma for it."""

    cov_factor: Array
    norms: Array  # of its rows, as the penalty measures them
    marginal: MarginalModel
    lasso: LassoSolution
    sigma: float
    residual_squares: float
    deviance: float
    value: float

    @property
    def coef(self) -> Array:
        return self.lasso.coef

    @cached_property
    def noise(self) -> float:
        """How much of ``value`` may be rounding error."""
        squares = self.marginal.information.diagonal()
        total = float(squares[-1] + squares[:-1].dot(self.coef * self.coef)) / self.sigma**2
        spread = self.marginal.data.n * max(self.norms.tolist(), default=0.0) ** 2
        return _ROUNDING * (total + abs(self.value) + min(spread, _LARGEST_SPREAD)) + 1e-13


class Gradient(NamedTuple):
    score: Score  # of the likelihood alone
    row_rates: Array | None  # the penalties' derivative in each row norm, over that norm
    values: Array  # the shape of L
    rows: Norm

    def plus_penalty(self, matrix: Array) -> Array:
        return matrix if self.row_rates is None else matrix + self.rows.matrix(self.row_rates)

    @property
    def in_covariance(self) -> Array:
        """The gradient in ``L L'``, times two."""
        return self.plus_penalty(self.score.s_matrix)


@dataclass(frozen=True)
class Objective:
    """``deviance / 2 + penalty``, with a guarding ridge if ``ridge`` is not zero."""

    data: ModelData
    covariance: CovariancePattern
    penalty: Penalty
    reml: bool = False
    ridge: float = 0.0

    @classmethod
    def unpenalized(
        cls,
        data: ModelData,
        covariance: CovariancePattern,
        *,
        reml: bool = False,
        ridge: float = 0.0,
    ) -> "Objective":
        return cls(data, covariance, Penalty.none(data), reml, ridge)

    @property
    def guard(self) -> GuardRidge:
        return GuardRidge(self.ridge, _RIDGE_LIMIT * self.data.n_groups)

    def evaluate(
        self, marginal: MarginalModel, cov_factor: Array, coef: Array, sigma: float
    ) -> Point:
        """The objective at L, starting the inner problem from ``coef`` and ``sigma``."""
        norms = self.penalty.rows.sizes(cov_factor)
        n = self.data.n - self.reml * self.data.n_fixed
        lasso, sigma = self.penalty.profile(marginal, n, norms, coef, sigma)
        squares = marginal.residual_squares(lasso.coef)
        deviance = marginal.deviance(squares, sigma**2, lasso.root if self.reml else None)
        value = deviance / 2 + self.penalty.fixed_value(lasso.coef)
        value += sigma * self.penalty.random_value(norms)
        if self.ridge:
            value += self.guard.value(norms)
        return Point(cov_factor, norms, marginal, lasso, sigma, squares, deviance, value)

    def at(self, cov_factor: Array, coef: Array | None = None, sigma: float = 1.0) -> Point:
        coef = np.zeros(self.data.n_fixed) if coef is None else coef
        return self.evaluate(self.data.at(cov_factor), cov_factor, coef, sigma)

    def gradient(self, point: Point) -> Gradient:
        reml_root, norms = point.lasso.root if self.reml else None, point.norms
        score = score_at(point.marginal, self.covariance, point.coef, point.sigma, reml_root)
        rows, factor = self.penalty.rows, point.cov_factor
        if not (self.ridge or self.penalty.is_on_rows):
            return Gradient(score, None, score.s_matrix.dot(factor), rows)
        rates = self.penalty.random_gradient(point.sigma) / np.where(norms > 0, norms, np.inf)
        if self.ridge:
            rates += self.guard.rates(norms)
        values = score.s_matrix @ factor + rates[:, None] * rows.weigh(factor)
        return Gradient(score, rates, values, rows)
