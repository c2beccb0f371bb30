"""What adding or removing each effect would do, without a fit for each."""

from dataclasses import dataclass

import numpy as np

from .._model.linalg import contrast, flat, gram, invert_gram, row_dots
from .._model.marginal import MarginalModel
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


@dataclass(frozen=True)
class Removals:
    """For each random effect j, the factor ``L - v_j L_j`` and the rise in the deviance there.

    ``v_j`` is column j of Z less its regression on the others, so the effects that stay take over
    what they can of the one that goes. Nothing else is re-estimated, so the rises run high.
    """

    cov_factor: Array
    directions: Array  # v_j in column j
    rises: Array

    def without(self, effect: int) -> Array:
        factor = self.cov_factor - np.outer(self.directions[:, effect], self.cov_factor[effect])
        factor[effect] = 0.0
        return factor


def removals(point: Point) -> Removals:
    """Each removal changes ``G = L L'`` by ``-(v h' + h v')``, with ``h = G_j - G_jj v / 2``.

    That has rank two, so the determinant lemma and Woodbury's identity give the new deviance.
    """
    z, factor = point.marginal.z, point.cov_factor
    live = (point.norms > 0).nonzero()[0]
    inverse = invert_gram(gram(z)[live][:, live])
    directions = np.zeros((len(factor), len(factor)))
    directions[live[:, None], live] = inverse / inverse.diagonal()
    cov = factor @ factor.T
    partners = cov - directions * cov.diagonal() / 2
    scores = point.marginal.scores(point.coef) / point.sigma
    score_v, score_h = scores @ directions, scores @ partners
    zv, zh = ((flat(z) @ each).reshape(z.shape) for each in (directions, partners))
    vv, hh, vh = (np.einsum("grj,grj->gj", *pair) for pair in [(zv, zv), (zh, zh), (zv, zh)])
    rest = 1 - vh
    determinant = np.maximum(rest**2 - vv * hh, 1e-15)
    squares = hh * score_v**2 + vv * score_h**2 + 2 * rest * score_v * score_h
    return Removals(factor, directions, (np.log(determinant) + squares / determinant).sum(axis=0))
