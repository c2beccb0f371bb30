"""What the solvers and the search ask of a likelihood, and all that they know of one.

The parameters are the fixed effects beta, a scale sigma, and the relative covariance factor L, with
``Var(b_i) = sigma^2 L L'`` for the random effects of group i. Newton's method moves L alone: at
each L the likelihood *profiles* beta and sigma, which means that it sets them to their best values.
A likelihood that has no scale holds sigma at 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .._design.covariance import CovariancePattern
from .._model.derivatives import FreeEntries, Score
from .._model.marginal import MarginalModel
from .._model.matrices import ModelMatrices
from .._typing import Array
from .lasso import LassoSolution
from .penalty import Penalty

_ROUNDING = 2e-15  # relative, in a sum of many terms
_LARGEST_SPREAD = 1e12  # beyond it, an allowance for rounding would excuse any step


@dataclass(frozen=True)
class Point:
    """A covariance factor L, with the best beta and sigma for it under some penalty."""

    cov_factor: Array
    row_norms: Array  # of L; sigma times each is the standard deviation that the penalty sees
    marginal: MarginalModel  # the working model here
    lasso: LassoSolution  # beta, and which of its entries are active
    sigma: float
    residual_squares: float  # of the working model
    deviance: float  # minus twice the log-likelihood
    value: float  # half the deviance, plus the penalty

    @property
    def coef(self) -> Array:
        return self.lasso.coef

    def row_rates(self, penalty: Penalty) -> Array:
        """Return the c for which the penalty's gradient in row k of L is ``c_k`` times that row."""
        if not penalty.is_on_random:
            return np.zeros(len(self.row_norms))
        return penalty.random * self.sigma / np.where(self.row_norms > 0, self.row_norms, np.inf)

    @cached_property
    def rounding_error(self) -> float:
        """How much of ``value`` may be rounding error."""
        squares = self.marginal.information.diagonal()
        total = float(squares[-1] + squares[:-1].dot(self.coef * self.coef)) / self.sigma**2
        spread = self.marginal.data.n * max(self.row_norms.tolist(), default=0.0) ** 2
        return _ROUNDING * (total + abs(self.value) + min(spread, _LARGEST_SPREAD)) + 1e-13


class Hessian(NamedTuple):
    """The Hessian of ``-loglik`` in the free entries of L is ``held - profiled @ profiled.T``."""

    held: Array  # with beta and sigma held, and without the term in the gradient
    profiled: Array  # a column for each active coefficient, and one for sigma if it is free


class Likelihood(Protocol):
    """The log-likelihood of a mixed model, with the random effects integrated out."""

    @property
    def matrices(self) -> ModelMatrices:
        """The sizes and cross-products of X and Z."""

    def select(self, fixed: Array, random: Array) -> "Likelihood":
        """Return the likelihood of the model with only these effects, as increasing positions."""

    def by_factor(self) -> "list[tuple[Array, Likelihood]]":
        """List each grouping factor's random effects, with the likelihood of those alone."""

    def with_reml(self, reml: bool) -> "Likelihood":
        """Return the restricted likelihood, or the full one. One that has no REML ignores this."""

    def profile(self, cov_factor: Array, penalty: Penalty, coef: Array, sigma: float) -> Point:
        """Minimize ``deviance / 2 + penalty`` over beta and sigma, starting from these."""

    def profile_again(self, point: Point, penalty: Penalty) -> Point:
        """Profile at the L of one of this likelihood's points, under another penalty."""

    def score(self, point: Point, covariance: CovariancePattern) -> Score:
        """Return the first derivatives in ``L L'``, within the covariance's pattern."""

    def hessian(
        self,
        point: Point,
        score: Score,
        free: FreeEntries,
        covariance: CovariancePattern,
        penalty: Penalty,
    ) -> Hessian:
        """Return the second derivatives in L. They only steer a step, so they may be rough."""

    def working_model(self, cov_factor: Array, coef: Array) -> MarginalModel:
        """Return the normal model that agrees with this likelihood near L and beta.

        The search takes its score tests from it. A normal likelihood is its own working model.
        """
