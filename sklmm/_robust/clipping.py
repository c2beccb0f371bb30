"""Residuals about a reference fit, and the corrected response that clipping them gives.

For a residual r with the standard deviation ``sigma * relative_sd``, the corrected response is
``y* = fitted + clip(r, -e, e)`` with ``e = c * scale * relative_sd``. That is equation (2.24) of
Garcia (2021), on studentized residuals. ``c * scale`` is called the *limit*.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._design.rows import Rows
from .._errors.operators import ErrorOperator
from .._input.grouping import PerGroup
from .._input.rows import InMemory, Partitioned
from .._kernels import LARGEST, compiled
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
    """The estimates and predicted effects whose fitted values a response is clipped about."""

    coef: Array
    cov_factor: Array
    effects: Array  # each group's spherical effects a, whose random effects are b = L a
    root: Array  # each group's a has the variance sigma^2 root' root, given the data
    limit: float = np.inf  # where residuals are clipped: c times the scale, once there is a scale
    sums: FactorSums | None = None  # with several factors, for covariances between their levels

    @property
    def n_effects(self) -> int:
        if self.sums is None:
            return self.effects.size
        return int(np.dot(self.sums.crossing.counts, self.sums.widths))

    def variances(self, rows: Rows, loadings: Array) -> Array:
        """Return the variance of each row's predicted random part, over sigma^2."""
        if self.sums is not None and rows.levels is not None:
            return Joint.spherical(self.sums).row_forms(rows.levels.codes, loadings, loadings)
        reach = on_rows(rows, loadings, transposed(self.root))
        return row_dots(reach, reach)


@dataclass(frozen=True)
class Residuals:
    """The residuals ``y - X beta - Z b`` of the observed response.

    In a series, a row's fitted value also includes what the other rows say of its error.
    """

    rows: Rows
    operator: ErrorOperator  # the errors' covariance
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
        """Return each residual, cut off at the limit times its ``relative_sd``."""
        edge = limit * self.relative_sd[at]
        return np.minimum(np.maximum(self.values[at], -edge), edge)

    def held_out(self, limit: float) -> Array:
        """Return each row's studentized residual from a fit in which that row was not clipped.

        The fit would then have followed the row by its hat value times what was cut off, so the
        share ``1 - hat`` of that would remain in the residual. The result is also the row's error
        of prediction from the other rows, over that error's relative standard deviation.
        """
        clipped = self.clipped(limit)
        remaining = (self.values - clipped) * self.relative_sd * self.operator.local_precision
        return clipped / self.relative_sd + remaining

    def unclipped_sizes(self, limit: float) -> Array:
        """Return the absolute values of ``held_out``."""
        return np.abs(self.held_out(limit))

    def outliers(self, limit: float, at: slice = _ALL) -> Array:
        """Mark the rows that clipping changes."""
        return np.abs(self.values[at]) > limit * self.relative_sd[at]

    def corrected(self, limit: float) -> Array:
        """Return y*, which equals y exactly wherever the row is not clipped."""
        return np.where(self.outliers(limit), self.fitted + self.clipped(limit), self.rows.y)

    def huber_weights(self, limit: float) -> Array:
        """Return ``min(1, limit / |studentized residual|)``, the share that clipping keeps."""
        return np.minimum(limit * self.relative_sd / (np.abs(self.values) + 1e-150), 1.0)


def _interpolated(
    operator: ErrorOperator, values: Array, relative_sd: Array, limit: float
) -> Array:
    """Predict each error in a series from its clipped neighbours, in sweeps to a fixed point."""
    edge, first = limit * relative_sd, 2 * limit / np.sqrt(operator.rows.precision)
    corrected = np.clip(values, -first, first)
    for _ in range(_MOST_SWEEPS):
        predicted = operator.interpolate(corrected)
        moves = predicted + np.minimum(np.maximum(values - predicted, -edge), edge) - corrected
        if not (is_moving := np.abs(moves) > _SWEEP_TOLERANCE * edge).any():
            break
        corrected = corrected + operator.safe_shares(is_moving) * moves
    return predicted


def _refitted(last: Residuals, effects_part: Array, limit: float) -> Residuals:
    """Return the residuals of the same rows about another ``X beta + Z b``."""
    fitted, y = effects_part, last.rows.y
    if last.rows.are_correlated:
        fitted = effects_part + _interpolated(
            last.operator, y - effects_part, last.relative_sd, limit
        )
    return replace(last, effects_part=effects_part, fitted=fitted, values=y - fitted, limit=limit)


def suit_kernels(rows: Rows) -> bool:
    """Tell whether the kernels serve these rows: few columns, one factor, independent errors."""
    is_plain = rows.levels is None and not rows.are_correlated
    return is_plain and max(rows.x.shape[1], rows.z.shape[1]) <= LARGEST


def residuals_about(rows: Rows, reference: ReferenceFit) -> Residuals:
    """Compute the residuals about a reference fit, with the standard deviation of each."""
    operator, factor = rows.error_operator(), reference.cov_factor
    about_these = partial(Residuals, rows, operator, rows.z, factor)
    if suit_kernels(rows) and (kernels := compiled()):
        table = rows.x, rows.z, rows.y, rows.weight, rows.frequency, rows.precisions
        groups = reference.effects[rows.grouping.ids], reference.root[rows.grouping.ids]
        fixed_part, fitted, values, relative_sd = kernels.residuals(
            *table, rows.grouping.ends, reference.coef, factor, *groups
        )
        return about_these(fixed_part, fitted, fitted, values, relative_sd, reference.limit)
    loadings, fixed_part = rows.z @ factor, rows.x @ reference.coef
    effects_part = fixed_part + on_rows(rows, loadings, reference.effects)
    variance = reference.variances(rows, operator.leave_one_out_errors(loadings))
    hat = operator.local_weight / np.maximum(rows.frequency, 1) * variance
    relative_sd = np.sqrt(np.maximum(1 - hat, 1e-12) / operator.local_precision)
    blank = about_these(fixed_part, effects_part, effects_part, rows.y, relative_sd, np.inf)
    return _refitted(blank, effects_part, reference.limit)


def with_limit(residuals: Residuals, limit: float) -> Residuals:
    """Set the limit. In a series that changes the residuals, since the neighbours are clipped."""
    if not residuals.rows.are_correlated:
        return replace(residuals, limit=limit)
    return _refitted(residuals, residuals.effects_part, limit)


def shift_effects(residuals: Residuals, change: Array) -> Residuals:
    """Return the residuals after the spherical effects have changed by this much."""
    rows, change = residuals.rows, change @ residuals.cov_factor.T
    if suit_kernels(rows) and (kernels := compiled()):
        table, groups = (residuals.z, residuals.fitted, rows.y), rows.grouping
        fitted, values = kernels.shifted(*table, groups.ends, change[groups.ids])
        return replace(residuals, effects_part=fitted, fitted=fitted, values=values)
    shift = on_rows(rows, residuals.z, change)
    return _refitted(residuals, np.add(shift, residuals.effects_part, out=shift), residuals.limit)


def _reweighted(residuals: Residuals, limit: float) -> tuple[Rows, Array]:
    """Return the rows under their Huber weights, and each row's weighted clipped residual."""
    weights = residuals.rows.working_weight * residuals.huber_weights(limit)
    pull = residuals.operator.local_weight * residuals.clipped(limit)
    return replace(residuals.rows, working_weight=weights), pull[:, None]


def _reweighted_sums(residuals: Residuals, limit: float) -> PerGroup:
    """Return ``(Z L)' U [Z L, residual]`` for each group, with U the Huber weights times W."""
    rows, factor = residuals.rows, residuals.cov_factor
    if suit_kernels(rows) and (kernels := compiled()):
        fit = residuals.z, factor, residuals.values, residuals.relative_sd
        table = *fit, rows.weight, rows.grouping.ends
        sums = kernels.reweighted_sums(*table, limit, factor.shape[1] + 1)
        return PerGroup(rows.grouping.ids, sums)
    (rows, pull), loadings = _reweighted(residuals, limit), residuals.loadings
    parts = [
        rows.grouping.cross(loadings, right)
        for right in (rows.error_operator().solve(loadings), pull)
    ]
    return PerGroup(rows.grouping.ids, np.concatenate(parts, axis=2))


def effects_step(residuals: Partitioned[Residuals], reference: ReferenceFit) -> Array:
    """Return one reweighted least-squares step towards Huber's estimate of the random effects.

    With ``B = Z L`` and U the Huber weights times W, it is ``(I + B' U B)^-1 (B' U r - a)``.
    """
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
    """Give a reference fit Huber's estimate of other groups' effects, with beta and L held.

    Also return how those effects fall as beta rises.
    """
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
