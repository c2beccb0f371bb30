"""The marginal model on the rows of several factors. Effects are stacked, in the labels' order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._design.rows import Rows, regrouped
from .._input.factors import Levels
from .._typing import Array
from .crossing import Crossing
from .factor_sums import FactorSums, factor_of_columns, level_sums
from .joint import Joint
from .marginal_rows import MarginalRows
from .posterior import on_rows

_RIDGE = 1e-4  # for the derivative of T^-1, by differences


@dataclass(frozen=True)
class JointRows(MarginalRows):
    """The products of ``MarginalRows`` for several factors. The rows are sorted by any one."""

    crossing: Crossing | None = None  # of the rows' levels, if it is known

    @property
    def levels(self) -> Levels:
        assert self.rows.levels is not None
        return self.rows.levels

    @cached_property
    def _spherical(self) -> Rows:
        factors = factor_of_columns(self.rows.effect_factors, self.cov_factor)
        return replace(self.rows, z=self.loadings, effect_factors=factors)

    @cached_property
    def sums(self) -> FactorSums:
        sums = FactorSums.of(self._spherical, self.weighted_loadings, self.crossing)
        return replace(sums, primary=self.levels.inner)

    @cached_property
    def joint(self) -> Joint:
        return Joint.spherical(self.sums)

    def collect(self, left: Array, values: Array) -> Array:
        return self.sums.stacked(level_sums(self._spherical, left, values))

    def apply(self, left: Array, effects: Array) -> Array:
        return on_rows(self.rows, left, effects)

    def t_solve(self, effects: Array) -> Array:
        return self.sums.stacked(self.joint.solve(self.sums.unstacked(effects)))

    def forms(self, left: Array, right: Array) -> Array:
        return self.joint.row_forms(self.levels.codes, left, right)

    @property
    def t_logdet(self) -> float:
        return self.joint.logdet

    def times_t_inverse(self, left: Array) -> Array:
        return self.joint.row_products(self.levels.codes, left)

    def squared_forms(self, left: Array) -> Array:
        """Use that ``T^-2`` is minus the derivative of ``(T + e I)^-1`` in e, by differences."""
        unit = np.eye(left.shape[1])
        below, above = (
            Joint.of(self.sums, unit / (1 + ridge) ** 0.5).row_forms(self.levels.codes, left, left)
            for ridge in (-_RIDGE, _RIDGE)
        )
        return (below - above) / (2 * _RIDGE)

    @cached_property
    def innermost(self) -> tuple[MarginalRows, Array]:
        rows, order = regrouped(self._spherical, self.levels.inner)
        return MarginalRows(rows, np.eye(rows.z.shape[1])), order

    def without_outer(self, values: Array) -> Array:
        parts = level_sums(self._spherical, self.weighted_loadings, values)
        effects = self.sums.stacked(self.joint.outer_whitening(parts))
        return values - self.apply(self.loadings, effects)

    def innovations(self, marginal: Array, sigma2: float) -> Array:
        model, order = self.innermost
        columns = self.without_outer(marginal.reshape(len(marginal), -1))
        result = np.empty(columns.shape)
        result[order] = model.innovations(columns[order], sigma2)
        return result.reshape(marginal.shape)

    def decorrelated(self) -> Array:
        model, order = self.innermost
        values = self.without_outer(np.column_stack([self.rows.x, self.rows.y]))[order]
        return replace(
            model, rows=replace(model.rows, x=values[:, :-1], y=values[:, -1])
        ).decorrelated()


def marginal_rows(rows: Rows, cov_factor: Array, crossing: Crossing | None = None) -> MarginalRows:
    """Return the marginal model on rows of one factor or of several."""
    if rows.levels is None:
        return MarginalRows(rows, cov_factor)
    return JointRows(rows, cov_factor, crossing=crossing)
