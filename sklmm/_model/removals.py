"""How far the deviance would rise without each random effect, with all else held."""

import numpy as np

from .._kernels import compiled
from .._typing import Array
from .derivatives import Score
from .linalg import invert_gram
from .marginal import MarginalModel
from .stacks import times_all


class Removals:
    """Removing effect j turns the covariance factor L into ``L - v_j L_j``, with ``L_j`` its row.

    ``v_j`` is column j of Z less its regression on the others, so the effects that stay take over
    what they can of the one that goes. Nothing is estimated again, so the increases run high.
    """

    def __init__(
        self, marginal: MarginalModel, cov_factor: Array, coef: Array, sigma: float, score: Score
    ) -> None:
        self._marginal, self._factor, self._coef, self._sigma = marginal, cov_factor, coef, sigma
        self._in_model = cov_factor.any(axis=1)
        live = np.flatnonzero(self._in_model)
        self._inverse = np.zeros((len(cov_factor), len(cov_factor)))  # of the sum of Z' V^-1 Z
        self._inverse[live[:, None], live] = invert_gram(score.expected[live][:, live])
        self._single_increases = self._increase_for_each(score.scores)

    def factor_without(self, effects: Array) -> Array:
        """Return L without the random effects in a mask."""
        effects = effects & self._in_model
        lost = np.linalg.solve(self._inverse[effects][:, effects], self._factor[effects])
        factor = self._factor - self._inverse[:, effects] @ lost
        factor[effects] = 0.0
        return factor

    def deviance_increase(self, effects: Array) -> float:
        """Return the increase in the deviance without the random effects in a mask."""
        if (effects := effects & self._in_model).sum() == 1:
            return float(self._single_increases[effects][0])
        before, after = (
            each.deviance(each.residual_squares(self._coef), self._sigma**2)
            for each in (self._marginal, self._marginal.data.at(self.factor_without(effects)))
        )
        return after - before

    def _increase_for_each(self, scores: Array) -> Array:
        """Use that one removal adds ``-(v h' + h v')`` to ``G = L L'``, with
        ``h = G_j - G_jj v / 2``.

        That has rank two, so the determinant lemma and Woodbury's identity give the new deviance.
        Any extra scatter is left out: with it, the increases on small tables run so high that they
        rule out one worthwhile removal in six.
        """
        z, cov = self._marginal.z, self._factor @ self._factor.T
        v = self._inverse / np.where(self._in_model, self._inverse.diagonal(), 1.0)
        h = cov - v * cov.diagonal() / 2
        if kernels := compiled(*z.shape[1:]):
            return kernels.rises(z, scores, v, h)
        score_v, score_h, zv, zh = scores @ v, scores @ h, times_all(z, v), times_all(z, h)
        vv, hh, vh = (np.einsum("grj,grj->gj", *pair) for pair in [(zv, zv), (zh, zh), (zv, zh)])
        determinant = np.maximum((1 - vh) ** 2 - vv * hh, 1e-15)
        squares = hh * score_v**2 + vv * score_h**2 + 2 * (1 - vh) * score_v * score_h
        return (np.log(determinant) + squares / determinant).sum(axis=0)
