"""The corrected response y*, equation (2.24) of Garcia (2021), on studentized residuals."""

from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import numpy as np

from .._design.rows import Rows
from .._input.grouping import PerGroup
from .._input.rows import InMemory, Partitioned
from .._kernels import compiled
from .._model.errors import IndependentErrors, errors_of
from .._model.factor_sums import FactorSums
from .._model.joint import Joint
from .._model.joint_rows import JointRows
from .._model.linalg import row_dots
from .._model.posterior import Posterior, on_rows, solve_groups
from .._model.reduction import reduce_rows
from .._model.stacks import inverse_root, transposed
from .._storage import record
from .._typing import Array

_ALL = slice(None)
_MOST_REWEIGHTINGS = 2000  # an effect far from zero may take hundreds
_MOST_SWEEPS, _SWEEP_TOLERANCE = 100, 1e-7  # of the limit; lone outliers settle in a few


@record("anchor")  # the tag that pickles hold
@dataclass(frozen=True)
class ReferenceFit:
    """The fit about which responses are clipped."""

    coef: Array
    cov_factor: Array
    effects: Array  # spherical, for every group
    root: Array  # as in Posterior
    limit: float = np.inf  # at which a row is clipped before it helps to predict its neighbours
    sums: FactorSums | None = None  # as in Posterior

    @classmethod
    def of(cls, coef: Array, cov_factor: Array, effects: Posterior) -> "ReferenceFit":
        return cls(coef, cov_factor, effects.mean, effects.root, sums=effects.sums)

    @property
    def n_effects(self) -> int:
        if self.sums is None:
            return self.effects.size
        return int(np.dot(self.sums.crossing.counts, self.sums.widths))

    def variances(self, rows: Rows, loadings: Array) -> Array:
        """Of each row's fitted random part, over sigma^2."""
        if self.sums is not None and rows.levels is not None:
            return Joint.spherical(self.sums).row_forms(rows.levels.codes, loadings, loadings)
        reach = on_rows(rows, loadings, transposed(self.root))
        return row_dots(reach, reach)


@dataclass(frozen=True)
class Residuals:
    """Conditional residuals of the observed response.

    In a series, a row's fitted value includes what the other rows say of its error.
    """

    rows: Rows
    operator: IndependentErrors
    z: Array  # the model's own; ``rows`` may have further candidates
    cov_factor: Array
    marginal: Array  # X beta
    structural: Array  # X beta + Z b
    fitted: Array
    values: Array
    spread: Array  # sqrt((1 - h) / precision), with h the hat value at a frequency of 1
    limit: float

    @property
    def loadings(self) -> Array:
        return self.z @ self.cov_factor

    def clipped(self, limit: float, at: slice | Array = _ALL) -> Array:
        """Each residual, cut off at ``limit`` (c times the scale) times its own spread."""
        edge = limit * self.spread[at]
        return np.minimum(np.maximum(self.values[at], -edge), edge)

    def unclipped_sizes(self, limit: float) -> Array:
        """The absolute studentized residual that each row would have, had it not been clipped."""
        clipped = self.clipped(limit)
        followed = (self.values - clipped) * self.spread * self.operator.local_precision
        return np.abs(clipped / self.spread + followed)

    def outliers(self, limit: float, at: slice = _ALL) -> Array:
        return np.abs(self.values[at]) > limit * self.spread[at]

    def corrected(self, limit: float) -> Array:
        """y*, which equals y exactly wherever it was not clipped."""
        return np.where(self.outliers(limit), self.fitted + self.clipped(limit), self.rows.y)

    def huber_weights(self, limit: float) -> Array:
        return np.minimum(limit * self.spread / (np.abs(self.values) + 1e-150), 1.0)


def _interpolated(errors: IndependentErrors, values: Array, spread: Array, limit: float) -> Array:
    """Each row's error as its clipped neighbours predict it: a fixed point, found by sweeps."""
    edge, first = limit * spread, 2 * limit / np.sqrt(errors.rows.precision)
    corrected = np.clip(values, -first, first)
    for _ in range(_MOST_SWEEPS):
        predicted, before = errors.interpolate(corrected), corrected
        corrected = predicted + np.minimum(np.maximum(values - predicted, -edge), edge)
        if (np.abs(corrected - before) <= _SWEEP_TOLERANCE * edge).all():
            break
    return predicted


def _about(last: Residuals, structural: Array, limit: float) -> Residuals:
    fitted, y = structural, last.rows.y
    if last.rows.errors.correlation:
        fitted = structural + _interpolated(last.operator, y - structural, last.spread, limit)
    return replace(last, structural=structural, fitted=fitted, values=y - fitted, limit=limit)


def kernels_for(rows: Rows) -> ModuleType | None:
    """The compiled passes know one grouping factor and independent errors."""
    is_plain = rows.levels is None and not rows.errors.correlation
    return compiled(rows.x.shape[1], rows.z.shape[1]) if is_plain else None


def residuals(rows: Rows, reference: ReferenceFit) -> Residuals:
    errors, factor = errors_of(rows), reference.cov_factor
    about_these = partial(Residuals, rows, errors, rows.z, factor)
    if kernels := kernels_for(rows):
        table = rows.x, rows.z, rows.y, rows.weight, rows.frequency, rows.precisions
        groups = reference.effects[rows.grouping.ids], reference.root[rows.grouping.ids]
        marginal, fitted, values, spread = kernels.residuals(
            *table, rows.grouping.ends, reference.coef, factor, *groups
        )
        return about_these(marginal, fitted, fitted, values, spread, reference.limit)
    loadings, marginal = rows.z @ factor, rows.x @ reference.coef
    structural = marginal + on_rows(rows, loadings, reference.effects)
    variance = reference.variances(rows, errors.surprises(loadings))
    hat = errors.local_weight / np.maximum(rows.frequency, 1) * variance
    spread = np.sqrt(np.maximum(1 - hat, 1e-12) / errors.local_precision)
    blank = about_these(marginal, structural, structural, rows.y, spread, np.inf)
    return _about(blank, structural, reference.limit)


def with_limit(errors: Residuals, limit: float) -> Residuals:
    if not errors.rows.errors.correlation:
        return replace(errors, limit=limit)
    return _about(errors, errors.structural, limit)


def shift_effects(errors: Residuals, change: Array) -> Residuals:
    """The residuals after the spherical effects move."""
    rows, change = errors.rows, change @ errors.cov_factor.T
    if kernels := kernels_for(rows):
        table, groups = (errors.z, errors.fitted, rows.y), rows.grouping
        fitted, values = kernels.shifted(*table, groups.ends, change[groups.ids])
        return replace(errors, structural=fitted, fitted=fitted, values=values)
    shift = on_rows(rows, errors.z, change)
    return _about(errors, np.add(shift, errors.structural, out=shift), errors.limit)


def _reweighted(errors: Residuals, limit: float) -> tuple[Rows, Array]:
    """The rows under their Huber weights, and the pull of each on the fit."""
    weights = errors.rows.working_weight * errors.huber_weights(limit)
    pull = errors.operator.local_weight * errors.clipped(limit)
    return replace(errors.rows, working_weight=weights), pull[:, None]


def _reweighted_sums(errors: Residuals, limit: float) -> PerGroup:
    """``(Z L)' U [Z L, residual]`` for each group, with U the Huber weights times W."""
    rows, factor = errors.rows, errors.cov_factor
    if kernels := kernels_for(rows):
        table = errors.z, factor, errors.values, errors.spread, rows.weight, rows.grouping.ends
        sums = kernels.reweighted_sums(*table, limit, factor.shape[1] + 1)
        return PerGroup(rows.grouping.ids, sums)
    (rows, pull), loadings = _reweighted(errors, limit), errors.loadings
    parts = [
        rows.grouping.cross(loadings, right) for right in (errors_of(rows).solve(loadings), pull)
    ]
    return PerGroup(rows.grouping.ids, np.concatenate(parts, axis=2))


def effects_step(errors: Partitioned[Residuals], reference: ReferenceFit) -> Array:
    """One reweighted least-squares step towards Huber's estimate of the random effects."""
    if (local := errors.local()) is not None and local.rows.levels is not None:
        rows, pull = _reweighted(local, reference.limit)
        model = JointRows(rows, reference.cov_factor)
        return model.t_solve(model.collect(local.loadings, pull) - reference.effects[:, :, None])[
            :, :, 0
        ]
    values = errors.total(_reweighted_sums, reference.limit).in_label_order()
    return solve_groups(inverse_root(values[:, :, :-1]), values[:, :, -1] - reference.effects)


def reference_on(
    rows: Rows, reference: ReferenceFit, c: float, scale: float
) -> tuple[ReferenceFit, Array]:
    """The reference with Huber's estimate of these groups' effects, and their slopes in beta."""
    design_only = reduce_rows(replace(rows, y=np.zeros(len(rows.y)))).data
    groups = design_only.posterior(reference.cov_factor, reference.coef)
    reference = ReferenceFit.of(reference.coef, reference.cov_factor, groups)
    reference = replace(reference, effects=np.zeros(groups.mean.shape), limit=c * scale)
    errors = residuals(rows, reference)
    for _ in range(_MOST_REWEIGHTINGS):
        change = effects_step(InMemory(errors), reference)
        before, errors = errors, shift_effects(errors, change)
        reference = replace(reference, effects=reference.effects + change)
        if (np.abs(errors.fitted - before.fitted) * np.sqrt(rows.precision)).max() <= 1e-9 * scale:
            break
    return reference, groups.slope
