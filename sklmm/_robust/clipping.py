"""The corrected response y*, equation (2.24) of Garcia (2021), on studentized residuals."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows
from .._input.grouping import PerGroup
from .._model.linalg import inverse_root, row_dots, transposed
from .._model.posterior import posterior, solve_groups
from .._model.reduced import reduce_sums
from .._model.sums import group_sums
from .._storage import record
from .._typing import Array

_MOST_REWEIGHTINGS = 2000  # an effect far from zero may take hundreds


@record("anchor")  # the tag that pickles hold
@dataclass(frozen=True)
class ReferenceFit:
    """The fit about which responses are clipped."""

    coef: Array
    cov_factor: Array
    effects: Array  # spherical, for every group
    root: Array  # as in Posterior


@dataclass(frozen=True)
class Residuals:
    """Conditional residuals of the observed response."""

    rows: Rows
    loadings: Array  # Z L
    marginal: Array  # X beta
    fitted: Array
    values: Array
    effect_variance: Array  # z' K z: that of the fitted random part, over sigma^2
    spread: Array  # sqrt((1 - h) / precision), with h the hat value at a frequency of 1

    def clipped(self, limit: float) -> Array:
        """Each residual, cut off at ``limit`` (c times the scale) times its own spread."""
        edge = limit * self.spread
        return np.minimum(np.maximum(self.values, -edge), edge)

    def outliers(self, limit: float) -> Array:
        return np.abs(self.values) > limit * self.spread

    def corrected(self, limit: float) -> Array:
        """y*, which equals y exactly wherever it was not clipped."""
        return np.where(self.outliers(limit), self.fitted + self.clipped(limit), self.rows.y)

    def huber_weights(self, limit: float) -> Array:
        return np.minimum(limit * self.spread / (np.abs(self.values) + 1e-150), 1.0)


def residuals(rows: Rows, reference: ReferenceFit) -> Residuals:
    grouping = rows.grouping
    loadings = rows.z @ reference.cov_factor
    marginal = rows.x @ reference.coef
    fitted = marginal + grouping.dot(loadings, reference.effects[grouping.ids])
    reach = grouping.apply(loadings, transposed(reference.root)[grouping.ids])
    variance = row_dots(reach, reach)
    hat = np.minimum(rows.frequency, 1) * rows.copy_weight * variance
    spread = np.sqrt(np.maximum(1 - hat, 1e-12) / rows.precision)
    return Residuals(rows, loadings, marginal, fitted, rows.y - fitted, variance, spread)


def shift_effects(errors: Residuals, change: Array) -> Residuals:
    """The residuals after the spherical effects move."""
    grouping = errors.rows.grouping
    fitted = errors.fitted + grouping.dot(errors.loadings, change[grouping.ids])
    return replace(errors, fitted=fitted, values=errors.rows.y - fitted)


def reweighted_sums(errors: Residuals, limit: float) -> PerGroup:
    """``(Z L)' U [Z L, residual]`` for each group, with U the Huber weights times W."""
    grouping = errors.rows.grouping
    weighted = errors.loadings * (errors.huber_weights(limit) * errors.rows.weight)[:, None]
    parts = [grouping.cross(weighted, right) for right in (errors.loadings, errors.values[:, None])]
    return PerGroup(grouping.ids, np.concatenate(parts, axis=2))


def effects_step(sums: PerGroup, effects: Array) -> Array:
    """One reweighted least-squares step towards Huber's estimate of the random effects."""
    values = sums.in_label_order()
    return solve_groups(inverse_root(values[:, :, :-1]), values[:, :, -1] - effects)


def reference_on(
    rows: Rows, reference: ReferenceFit, c: float, scale: float
) -> tuple[ReferenceFit, Array]:
    """The reference with Huber's estimate of these groups' effects, and their slopes in beta."""
    design_only = reduce_sums(group_sums(replace(rows, y=np.zeros(len(rows.y))))).data
    groups = posterior(design_only, reference.cov_factor, reference.coef)
    reference = replace(reference, effects=np.zeros(groups.mean.shape), root=groups.root)
    errors, effects = residuals(rows, reference), reference.effects
    for _ in range(_MOST_REWEIGHTINGS):
        change = effects_step(reweighted_sums(errors, c * scale), effects)
        before, errors, effects = errors, shift_effects(errors, change), effects + change
        if (np.abs(errors.fitted - before.fitted) * np.sqrt(rows.precision)).max() <= 1e-9 * scale:
            break
    return replace(reference, effects=effects), groups.slope
