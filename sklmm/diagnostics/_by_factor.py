"""The groups of one factor among several, whose rows are tied to other groups' rows.

A group is measured given all the other rows. That takes a solve without it, and one solve serves a
group from every connected part of the design. The outermost of nested factors needs none.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._design.rows import Rows
from .._input.grouping import Batch
from .._model.joint_rows import JointRows
from .._model.stacks import transposed
from .._parallel import run_all
from .._typing import Array
from ._linearized import Linearized

_AT_ONCE = 4_000_000  # numbers in a matrix of rows by rounds


def _unexplained(rows: Rows, cov_factor: Array, values: Array, deleted: Array) -> Array:
    """The deleted rows of the values, less what the other rows predict of them."""
    frequency = rows.frequency.copy()
    frequency[deleted] = 0.0
    rest = JointRows(replace(rows, frequency=frequency), cov_factor)
    return (values - rest.apply(rest.loadings, rest.effects_of(values)))[deleted]


@dataclass(frozen=True)
class LinearizedFactors(JointRows, Linearized):
    @cached_property
    def _components(self) -> list[Array]:
        active = {self.factor, *np.flatnonzero(self.sums.widths).tolist()}
        return self.sums.crossing.components(sorted(active))

    @cached_property
    def _rounds(self) -> Array:
        """For each group, by label, its place among those of its connected part."""
        parts = self._components[self.factor]
        order = parts.argsort(kind="stable")
        return (np.arange(len(parts)) - parts[order].searchsorted(parts[order]))[order.argsort()]

    @cached_property
    def _row_rounds(self) -> Array:
        return self._rounds[self.levels.codes[self.factor]]

    @cached_property
    def adjusted(self) -> tuple[Array, Array, Array]:
        values = np.column_stack(
            [self.rows.x, self.response - self.fitted_marginal, self.observed_marginal]
        )
        if self._rounds.any():
            order = self._row_rounds.argsort(kind="stable")
            rounds = np.split(order, np.bincount(self._row_rounds).cumsum()[:-1])
            jobs = [(self.rows, self.cov_factor, values, deleted) for deleted in rounds]
            cure = "A factor with fewer levels, in by=, needs fewer."
            parts = run_all(
                _unexplained, jobs, n_jobs=1, verbose=False, title="Deletions", cure=cure
            )
            values = np.concatenate(parts)[order.argsort()]
        return values[:, :-2], values[:, -2], values[:, -1]

    def group_squares(self, response: Array) -> tuple[Array, Array]:
        solved = self.errors.solve(self.split(response - self.fitted_marginal)[1])
        return self.grouping.total(
            solved * self.adjusted[1 if response is self.response else 2]
        ), solved

    def _information_in(self, batch: Batch) -> Array:
        product = transposed(batch.stack(self.x_solved)) @ batch.stack(self.adjusted[0])
        return (product + transposed(product)) / 2

    def group_pulls(self, shifts: Array) -> tuple[Array, Array]:
        parts, step = np.concatenate(self._components) + 1, max(_AT_ONCE // len(shifts), 1)
        totals = np.zeros((2, parts.max() + 1, self._rounds.max() + 1))
        for start in range(0, totals.shape[2], step):
            rounds = np.arange(totals.shape[2])[start : start + step]
            sums = self.collect(
                self.weighted_loadings, shifts[:, None] * (self._row_rounds[:, None] == rounds)
            )
            effects = self.t_solve(sums)
            for total, other in zip(totals, (effects, sums), strict=True):
                np.add.at(total[:, start : start + step], parts, (effects * other).sum(axis=1))
        ids = self.grouping.ids
        plain, weighted = totals[:, self._components[self.factor][ids] + 1, self._rounds[ids]]
        return plain, weighted

    def own_effects(self) -> tuple[Array, Array, Array]:
        effects, slope = (
            self.sums.unstacked(each)[self.factor] for each in (self.fitted_parts[0], self.slope)
        )
        ids = self.grouping.ids
        return effects[ids], self.joint.level_covs()[self.factor][ids], slope[ids]

    @property
    def stored_effects(self) -> Array:
        return self.fitted.estimates.effects.mean

    @property
    def n_free_effects(self) -> int:
        widths = np.bincount(self.rows.effect_factors, minlength=len(self.levels.counts))
        return int(widths @ self.levels.counts - widths[self.factor])
