"""What adding or removing each effect would do, without a fit for each."""

from dataclasses import dataclass

import numpy as np

from .._kernels import compiled
from .._model.derivatives import Score
from .._model.linalg import contrast, invert_gram, regressions, row_dots
from .._model.marginal import MarginalModel
from .._model.stacks import times_all
from .._solvers.objective import Point
from .._solvers.problem import Model
from .._typing import Array


def fixed_effect_tests(marginal: MarginalModel, model: Model) -> tuple[Array, Array]:
    """Each fixed candidate's GLS estimate and its t^2, beside the model's other fixed effects."""
    information, chosen = marginal.information[:-1], model.fixed
    inverse = invert_gram(information[chosen][:, chosen])
    coef = np.zeros(len(information))
    coef[chosen] = inverse @ information[chosen, -1]
    overlap = information[:, chosen]
    left = information.diagonal() - row_dots(overlap @ inverse, overlap)
    left[left <= 1e-9 * information.diagonal()] = np.inf  # the column adds nothing
    estimates = information @ contrast(coef) / left
    statistics = estimates**2 * np.where(np.isfinite(left), left, 0.0)
    estimates[chosen], statistics[chosen] = coef[chosen], coef[chosen] ** 2 / inverse.diagonal()
    return estimates, statistics / model.sigma2


def joint_test(marginal: MarginalModel, model: Model, tested: Array) -> tuple[Array, float]:
    """The same for the columns in a mask together: their estimates, and Wald's chi-square."""
    information, others = marginal.information, model.fixed[~tested[model.fixed]]
    own = np.append(tested.nonzero()[0], -1)
    left = information[own][:, own] - information[own][:, others] @ regressions(
        information, others, own
    )
    left += np.diag(1e-9 * information.diagonal()[own])  # for columns that add nothing
    estimates = np.zeros(len(tested))
    estimates[tested] = invert_gram(left[:-1, :-1]) @ left[:-1, -1]
    return estimates, float(estimates[tested] @ left[:-1, -1]) / model.sigma2


@dataclass(frozen=True)
class Removals:
    """For each random effect j, the factor ``L - v_j L_j`` and the rise in the deviance there.

    ``v_j`` is column j of Z less its regression on the others, so the effects that stay take over
    what they can of the one that goes. Nothing else is re-estimated, so the rises run high.
    """

    point: Point
    inverse: Array  # of Z' V^-1 Z, over the effects in the model
    rises: Array

    def without(self, rows: Array) -> Array:
        """The factor without the effects in a mask."""
        factor = self.point.cov_factor
        factor = factor - self.inverse[:, rows] @ np.linalg.solve(
            self.inverse[rows][:, rows], factor[rows]
        )
        factor[rows] = 0.0
        return factor

    def rise(self, rows: Array) -> float:
        if rows.sum() == 1:
            return float(self.rises[rows][0])
        point = self.point
        marginal = point.marginal.data.at(self.without(rows))
        return (
            marginal.deviance(marginal.residual_squares(point.coef), point.sigma**2)
            - point.deviance
        )


def removals(point: Point, score: Score) -> Removals:
    """Each removal changes ``G = L L'`` by ``-(v h' + h v')``, with ``h = G_j - G_jj v / 2``.

    That has rank two, so the determinant lemma and Woodbury's identity give the new deviance.
    The score's further scatter is left out: with it, rises on small tables run so high that they
    rule out one worthwhile removal in six.
    """
    z, factor, scores = point.marginal.z, point.cov_factor, score.scores
    live = (point.norms > 0).nonzero()[0]
    inverse = np.zeros((len(factor), len(factor)))
    inverse[live[:, None], live] = invert_gram(score.expected[live][:, live])
    directions = inverse / np.where(point.norms > 0, inverse.diagonal(), 1.0)
    cov = factor @ factor.T
    partners = cov - directions * cov.diagonal() / 2
    if kernels := compiled(*z.shape[1:]):
        return Removals(point, inverse, kernels.rises(z, scores, directions, partners))
    score_v, score_h = (times_all(scores[:, None], each)[:, 0] for each in (directions, partners))
    zv, zh = (times_all(z, each) for each in (directions, partners))
    vv, hh, vh = (np.einsum("grj,grj->gj", *pair) for pair in [(zv, zv), (zh, zh), (zv, zh)])
    rest = 1 - vh
    determinant = np.maximum(rest**2 - vv * hh, 1e-15)
    squares = hh * score_v**2 + vv * score_h**2 + 2 * rest * score_v * score_h
    return Removals(point, inverse, (np.log(determinant) + squares / determinant).sum(axis=0))
