"""The function of L that Newton's method minimizes: a profiled likelihood plus a penalty."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._design.covariance import CovariancePattern
from .._model.derivatives import Score
from .._model.matrices import ModelMatrices
from .._typing import Array
from .likelihood import Likelihood, Point
from .norms import Norm
from .penalty import GuardRidge, Penalty

_RIDGE_LIMIT = 1 / 4  # per group: the ridge then shrinks a huge variance by a fifth at most


class Gradient(NamedTuple):
    """The objective's gradient in L, which is ``(S + Q) L``.

    S is the likelihood's ``score.in_covariance``. Q comes from the penalty and the ridge: it is
    diagonal, with ``row_rates`` as its entries, unless a term has several effects.
    """

    values: Array  # in the shape of L
    score: Score
    row_rates: Array | None  # None if nothing pulls on the rows of L
    norm: Norm

    def plus_penalty(self, matrix: Array) -> Array:
        """Return ``matrix + Q``."""
        return matrix if self.row_rates is None else matrix + self.norm.matrix(self.row_rates)

    @property
    def in_covariance(self) -> Array:
        """``S + Q``, which is twice the gradient in ``L L'``."""
        return self.plus_penalty(self.score.in_covariance)


@dataclass(frozen=True)
class Objective:
    """``min over beta and sigma of (deviance / 2 + penalty)``, as a function of L.

    ``covariance`` says which entries of ``L L'`` may be other than zero. ``ridge`` is the strength
    of a :class:`GuardRidge`, which is added where the likelihood would have no bound.
    """

    likelihood: Likelihood
    covariance: CovariancePattern
    penalty: Penalty
    ridge: float = 0.0

    @classmethod
    def unpenalized(
        cls, likelihood: Likelihood, covariance: CovariancePattern, *, ridge: float = 0.0
    ) -> "Objective":
        return cls(likelihood, covariance, Penalty.none(likelihood.matrices), ridge)

    @property
    def matrices(self) -> ModelMatrices:
        return self.likelihood.matrices

    @property
    def guard(self) -> GuardRidge:
        return GuardRidge(self.ridge, _RIDGE_LIMIT * self.matrices.n_groups)

    def at(self, cov_factor: Array, coef: Array | None = None, sigma: float = 1.0) -> Point:
        """Evaluate the objective at L. ``coef`` and ``sigma`` are where profiling starts."""
        coef = np.zeros(self.matrices.n_fixed) if coef is None else coef
        return self._with_ridge(self.likelihood.profile(cov_factor, self.penalty, coef, sigma))

    def again_at(self, point: Point) -> Point:
        """Evaluate the objective at a point of the same likelihood, which had another penalty."""
        return self._with_ridge(self.likelihood.profile_again(point, self.penalty))

    def _with_ridge(self, point: Point) -> Point:
        if self.ridge:
            return replace(point, value=point.value + self.guard.value(point.row_norms))
        return point

    def gradient(self, point: Point) -> Gradient:
        """Return the gradient in L. Since beta and sigma are at their best, they add no term."""
        score, norm = self.likelihood.score(point, self.covariance), self.penalty.random_norm
        values = score.in_covariance.dot(point.cov_factor)
        if not (self.ridge or self.penalty.is_on_random):
            return Gradient(values, score, None, norm)
        rates = point.row_rates(self.penalty)
        if self.ridge:
            rates += self.guard.rates(point.row_norms)
        return Gradient(values + rates[:, None] * norm.weigh(point.cov_factor), score, rates, norm)
