"""The corrected response y*, equation (2.24) of Garcia (2021), on studentized residuals."""

from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import numpy as np

from .._design.rows import Rows
from .._errors.operators import IndependentErrors
from .._input.grouping import PerGroup
from .._input.rows import InMemory, Partitioned
from .._kernels import compiled
from .._model.factor_sums import FactorSums
from .._model.joint import Joint
from .._model.joint_rows import JointRows
from .._model.linalg import row_dots
from .._model.posterior import on_rows, solve_groups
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
    effects: Array  # each group's spherical effects a, whose random effects are b = L a
    root: Array  # each group's a has the variance sigma^2 root' root, given the data
    limit: float = np.inf  # c times the scale, the largest studentized residual that is not clipped
    sums: FactorSums | None = None  # with several factors, for covariances between their levels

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
    operator: IndependentErrors  # the errors' covariance
    z: Array  # the model's own columns; ``rows`` may have further candidates
    cov_factor: Array
    fixed_part: Array  # X beta
    effects_part: Array  # X beta + Z b
    fitted: Array  # that, plus what the other rows of a series say of each row's error
    values: Array  # y - fitted
    relative_sd: Array  # a residual's standard deviation over sigma: sqrt((1 - hat) / precision)
    limit: float  # at which the other rows of a series were clipped

    @property
    def loadings(self) -> Array:
        return self.z @ self.cov_factor

    def clipped(self, limit: float, at: slice | Array = _ALL) -> Array:
        """Each residual, cut off at ``limit`` (c times the scale) times its own spread."""
        edge = limit * self.relative_sd[at]
        return np.minimum(np.maximum(self.values[at], -edge), edge)

    def unclipped_sizes(self, limit: float) -> Array:
        """The absolute studentized residual that each row would have, had it not been clipped."""
        clipped = self.clipped(limit)
        followed = (self.values - clipped) * self.relative_sd * self.operator.local_precision
        return np.abs(clipped / self.relative_sd + followed)

    def outliers(self, limit: float, at: slice = _ALL) -> Array:
        return np.abs(self.values[at]) > limit * self.relative_sd[at]

    def corrected(self, limit: float) -> Array:
        """y*, which equals y exactly wherever it was not clipped."""
        return np.where(self.outliers(limit), self.fitted + self.clipped(limit), self.rows.y)

    def huber_weights(self, limit: float) -> Array:
        return np.minimum(limit * self.relative_sd / (np.abs(self.values) + 1e-150), 1.0)


def _interpolated(
    operator: IndependentErrors, values: Array, relative_sd: Array, limit: float
) -> Array:
    """Each row's error as its clipped neighbours predict it: a fixed point, found by sweeps."""
    edge, first = limit * relative_sd, 2 * limit / np.sqrt(operator.rows.precision)
    corrected = np.clip(values, -first, first)
    for _ in range(_MOST_SWEEPS):
        predicted, before = operator.interpolate(corrected), corrected
        corrected = predicted + np.minimum(np.maximum(values - predicted, -edge), edge)
        if (np.abs(corrected - before) <= _SWEEP_TOLERANCE * edge).all():
            break
    return predicted


def _refitted(last: Residuals, effects_part: Array, limit: float) -> Residuals:
    fitted, y = effects_part, last.rows.y
    if last.rows.are_correlated:
        fitted = effects_part + _interpolated(
            last.operator, y - effects_part, last.relative_sd, limit
        )
    return replace(last, effects_part=effects_part, fitted=fitted, values=y - fitted, limit=limit)


def kernels_for(rows: Rows) -> ModuleType | None:
    """The compiled passes know one grouping factor and independent errors."""
    is_plain = rows.levels is None and not rows.are_correlated
    return compiled(rows.x.shape[1], rows.z.shape[1]) if is_plain else None


def residuals_about(rows: Rows, reference: ReferenceFit) -> Residuals:
    operator, factor = rows.error_operator(), reference.cov_factor
    about_these = partial(Residuals, rows, operator, rows.z, factor)
    if kernels := kernels_for(rows):
        table = rows.x, rows.z, rows.y, rows.weight, rows.frequency, rows.precisions
        groups = reference.effects[rows.grouping.ids], reference.root[rows.grouping.ids]
        fixed_part, fitted, values, relative_sd = kernels.residuals(
            *table, rows.grouping.ends, reference.coef, factor, *groups
        )
        return about_these(fixed_part, fitted, fitted, values, relative_sd, reference.limit)
    loadings, fixed_part = rows.z @ factor, rows.x @ reference.coef
    effects_part = fixed_part + on_rows(rows, loadings, reference.effects)
    variance = reference.variances(rows, operator.surprises(loadings))
    hat = operator.local_weight / np.maximum(rows.frequency, 1) * variance
    relative_sd = np.sqrt(np.maximum(1 - hat, 1e-12) / operator.local_precision)
    blank = about_these(fixed_part, effects_part, effects_part, rows.y, relative_sd, np.inf)
    return _refitted(blank, effects_part, reference.limit)


def with_limit(residuals: Residuals, limit: float) -> Residuals:
    if not residuals.rows.are_correlated:
        return replace(residuals, limit=limit)
    return _refitted(residuals, residuals.effects_part, limit)


def shift_effects(residuals: Residuals, change: Array) -> Residuals:
    """The residuals after the spherical effects move."""
    rows, change = residuals.rows, change @ residuals.cov_factor.T
    if kernels := kernels_for(rows):
        table, groups = (residuals.z, residuals.fitted, rows.y), rows.grouping
        fitted, values = kernels.shifted(*table, groups.ends, change[groups.ids])
        return replace(residuals, effects_part=fitted, fitted=fitted, values=values)
    shift = on_rows(rows, residuals.z, change)
    return _refitted(residuals, np.add(shift, residuals.effects_part, out=shift), residuals.limit)


def _reweighted(residuals: Residuals, limit: float) -> tuple[Rows, Array]:
    """The rows under their Huber weights, and the pull of each on the fit."""
    weights = residuals.rows.working_weight * residuals.huber_weights(limit)
    pull = residuals.operator.local_weight * residuals.clipped(limit)
    return replace(residuals.rows, working_weight=weights), pull[:, None]


def _reweighted_sums(residuals: Residuals, limit: float) -> PerGroup:
    """``(Z L)' U [Z L, residual]`` for each group, with U the Huber weights times W."""
    rows, factor = residuals.rows, residuals.cov_factor
    if kernels := kernels_for(rows):
        table = (
            residuals.z,
            factor,
            residuals.values,
            residuals.relative_sd,
            rows.weight,
            rows.grouping.ends,
        )
        sums = kernels.reweighted_sums(*table, limit, factor.shape[1] + 1)
        return PerGroup(rows.grouping.ids, sums)
    (rows, pull), loadings = _reweighted(residuals, limit), residuals.loadings
    parts = [
        rows.grouping.cross(loadings, right)
        for right in (rows.error_operator().solve(loadings), pull)
    ]
    return PerGroup(rows.grouping.ids, np.concatenate(parts, axis=2))


def effects_step(residuals: Partitioned[Residuals], reference: ReferenceFit) -> Array:
    """One reweighted least-squares step towards Huber's estimate of the random effects."""
    if (local := residuals.local()) is not None and local.rows.levels is not None:
        rows, pull = _reweighted(local, reference.limit)
        model = JointRows(rows, reference.cov_factor)
        return model.t_solve(model.collect(local.loadings, pull) - reference.effects[:, :, None])[
            :, :, 0
        ]
    values = residuals.total(_reweighted_sums, reference.limit).in_label_order()
    return solve_groups(inverse_root(values[:, :, :-1]), values[:, :, -1] - reference.effects)


def reference_on(
    rows: Rows, reference: ReferenceFit, c: float, scale: float
) -> tuple[ReferenceFit, Array]:
    """The reference with Huber's estimate of these groups' effects, and their slopes in beta."""
    design_only = reduce_rows(replace(rows, y=np.zeros(len(rows.y)))).data
    groups = design_only.posterior(reference.cov_factor, reference.coef)
    zeros = np.zeros(groups.mean.shape)
    reference = replace(
        reference, effects=zeros, root=groups.root, limit=c * scale, sums=groups.sums
    )
    residuals = residuals_about(rows, reference)
    for _ in range(_MOST_REWEIGHTINGS):
        change = effects_step(InMemory(residuals), reference)
        before, residuals = residuals, shift_effects(residuals, change)
        reference = replace(reference, effects=reference.effects + change)
        if (
            np.abs(residuals.fitted - before.fitted) * np.sqrt(rows.precision)
        ).max() <= 1e-9 * scale:
            break
    return reference, groups.slope
