"""How far each group stands from the others: in its random effects, and in its noise."""

from dataclasses import dataclass

import numpy as np

from .._input.factors import row_levels
from .._input.grouping import PerGroup
from .._model.linalg import row_dots
from .._model.marginal import MarginalModel
from .._model.stacks import times, transposed
from .._typing import Array
from .clipping import Residuals
from .leverage import TRUSTED
from .quantiles import MAD_TO_SD

_NO_INFORMATION = 1e-7  # relative to that of the average group
_KNOTS = np.linspace(-2, 6, 17) * np.log(2)  # logarithms of residuals over the scale


@dataclass(frozen=True)
class EffectEstimates:
    """The unshrunk effects of one factor's groups, and how they would vary in ordinary groups.

    Their Mahalanobis distance is that of the predicted effects, and it needs no inverse of the
    covariance, which may be singular.
    """

    values: Array  # over sigma
    variances: Array  # a matrix for each group, singular if its rows cannot tell the effects apart
    cov: Array  # the part of it that is due to the effects themselves

    @classmethod
    def of(cls, information: Array, scores: Array, cov: Array, scales: Array) -> "EffectEstimates":
        """Estimate the effects from ``Z' V^-1 Z`` and ``Z' V^-1 r / sigma`` under some scales."""
        both = scales[:, :, None] * scales[:, None]
        information, scores = information / both, scores / scales
        narrowing = np.eye(len(cov)) + information @ (cov - cov * both)
        solved = np.linalg.solve(narrowing, np.dstack([information, scores]))
        variances = _inverses(solved[:, :, :-1])[0]
        return cls(times(variances, solved[:, :, -1]), variances, cov)

    def distances(self, which: Array) -> tuple[Array, Array, Array]:
        """Return each group's squared distance in some effects, its rank and its signal."""
        inverses, ranks = _inverses(self.variances[:, which][:, :, which])
        values, cov = self.values[:, which], self.cov[which][:, which]
        signal = (inverses * cov).sum(axis=(1, 2)) / np.maximum(ranks, 1)
        return np.maximum(row_dots(times(inverses, values), values), 0.0), ranks, signal


def _inverses(matrices: Array) -> tuple[Array, Array]:
    """Return generalized inverses that do not depend on the columns' coding, and the ranks."""
    sizes = np.sqrt(np.maximum(matrices.diagonal(axis1=1, axis2=2).mean(axis=0), 1e-300))
    values, vectors = np.linalg.eigh(matrices.mean(axis=0) / sizes / sizes[:, None])
    values = np.where(values > _NO_INFORMATION**2, values, np.inf)
    whitener = vectors / np.sqrt(values) / sizes[:, None]
    values, vectors = np.linalg.eigh(whitener.T @ matrices @ whitener)
    known = values > _NO_INFORMATION * np.minimum(values[:, -1:], 1.0).clip(_NO_INFORMATION)
    half = whitener @ vectors / np.sqrt(np.where(known, values, np.inf))[:, None]
    return half @ transposed(half), known.sum(axis=1)


def group_scores(model: MarginalModel, coef: Array, sigma: float) -> tuple[Array, Array]:
    """Return ``Z' V^-1 Z`` and ``Z' V^-1 r / sigma`` for every group."""
    return transposed(model.z) @ model.z, model.scores(coef) / sigma


def noise_histograms(residuals: Residuals, factor: int, scale: Array | float) -> PerGroup:
    """Count each group's studentized residuals at the knots, and add its degrees of freedom.

    Unlike medians, the counts of the parts of a table add up.
    """
    rows, size = residuals.rows, len(_KNOTS)
    ids, codes = np.unique(row_levels(rows.grouping, rows.levels)[factor], return_inverse=True)
    counts = rows.frequency * (rows.working_weight >= TRUSTED)
    logs = np.log(np.abs(residuals.values) / residuals.relative_sd / scale + 1e-300)
    place = np.interp(logs, _KNOTS, np.arange(size))
    below = np.minimum(place.astype(int), size - 2)
    parts = [
        (below, below + 1 - place),
        (below + 1, place - below),
        (size, residuals.relative_sd**2 * residuals.operator.local_precision),
    ]
    cells = len(ids) * (size + 1)
    total = np.sum(
        [np.bincount(codes * (size + 1) + at, counts * share, cells) for at, share in parts], axis=0
    )
    return PerGroup(ids, total.reshape(len(ids), size + 1))


def noise_ratios(histograms: Array) -> Array:
    """Return each group's MAD over the scale. Of two middle rows it leans to the upper."""
    counts = histograms[:, :-1]
    running, step = counts.cumsum(axis=1), _KNOTS[1] - _KNOTS[0]
    middle = running[:, -1:] / 2 + np.minimum(running[:, -1:] / 4, 0.25)
    passed = np.clip((middle - running + counts) / np.maximum(counts, 1e-300), 0.0, 1.0)
    passed[counts == 0] = (running < middle)[counts == 0]
    return MAD_TO_SD * np.exp(_KNOTS[0] + step * (passed.sum(axis=1) - 0.5))
