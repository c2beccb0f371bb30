"""Score and Wald tests of the candidates, which need no fit beyond the model's own."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .linalg import invert_gram, regressions, residual_combination, row_dots
from .marginal import MarginalModel

_ADDS_NOTHING = 1e-9  # the share of a column's squares that the other columns may leave by rounding


@dataclass(frozen=True)
class EffectTests:
    """Tests with the variances held at a model's estimates."""

    marginal: MarginalModel  # over all the candidates that are tested
    chosen: Array  # the positions of the model's fixed effects among them
    sigma2: float

    def of_fixed_effects(self) -> tuple[Array, Array]:
        """Return each column's GLS estimate and its t^2, beside the model's other fixed effects."""
        information, chosen = self.marginal.information[:-1], self.chosen
        inverse = invert_gram(information[chosen][:, chosen])
        coef = np.zeros(len(information))
        coef[chosen] = inverse @ information[chosen, -1]
        overlap = information[:, chosen]
        unexplained = information.diagonal() - row_dots(overlap @ inverse, overlap)
        unexplained[unexplained <= _ADDS_NOTHING * information.diagonal()] = np.inf
        estimates = information @ residual_combination(coef) / unexplained
        statistics = estimates**2 * np.where(np.isfinite(unexplained), unexplained, 0.0)
        estimates[chosen], statistics[chosen] = coef[chosen], coef[chosen] ** 2 / inverse.diagonal()
        return estimates, statistics / self.sigma2

    def of_columns(self, tested: Array) -> tuple[Array, float]:
        """Return the joint GLS estimates of the columns in a mask, and Wald's chi-square."""
        information, others = self.marginal.information, self.chosen[~tested[self.chosen]]
        columns = np.append(tested.nonzero()[0], -1)
        explained = information[columns][:, others] @ regressions(information, others, columns)
        unexplained = information[columns][:, columns] - explained
        unexplained += np.diag(_ADDS_NOTHING * information.diagonal()[columns])
        estimates = np.zeros(len(tested))
        estimates[tested] = invert_gram(unexplained[:-1, :-1]) @ unexplained[:-1, -1]
        return estimates, float(estimates[tested] @ unexplained[:-1, -1]) / self.sigma2

    def of_variances(self, coef: Array) -> Array:
        """Return each variance's score statistic, ``sum(u_i^2 - m_i) / sqrt(sum(m_i^2))``.

        Here ``u_i`` is group i's score for the effect, and ``m_i`` is its variance under the model.
        """
        expected = (self.marginal.z**2).sum(axis=1)
        observed = self.marginal.scores(coef) ** 2 / self.sigma2
        return (observed - expected).sum(axis=0) / np.sqrt((expected**2).sum(axis=0) + 1e-300)

    def squared_distance(self, change: Array) -> float:
        """Return ``c' X' V^-1 X c / sigma^2``: a change c in beta, in squared standard errors."""
        return float(change @ self.marginal.information[:-1, :-1] @ change) / self.sigma2
