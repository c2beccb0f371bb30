"""A fit as a linear smoother of its rows: the pieces that every measure is made of."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from .._design.scaling import scale_rows
from .._inference.fitted import Fitted
from .._input.group_scales import GroupScales
from .._input.grouping import Batch
from .._input.rows import sort_rows
from .._input.sample import Sample
from .._model.linalg import invert_gram, row_dots
from .._model.marginal_rows import MarginalRows
from .._model.stacks import gram, transposed
from .._typing import Array

SINGULAR = 1e-9  # a unit with less than this share of independent information is all there is


@dataclass(frozen=True)
class Linearized(MarginalRows):
    fitted: Fitted
    sample: Sample
    labels: pd.Index
    response: Array  # y*, which is y for an ordinary fit
    is_training: bool
    coef: Array
    ridge: Array  # the penalty's curvature in beta: phi K^-, or that of whole terms
    factor: int  # the one whose groups are measured
    phi: float = 0.0
    is_training_response: bool = False  # y, too, is what the model was fitted on
    scales: GroupScales | None = None  # those that the rows carry

    @property
    def sigma2(self) -> float:
        return self.fitted.estimates.sigma2

    @property
    def origin(self) -> Array | float:
        """What the sorted rows' responses are measured from: their centre, and any offset."""
        centre, offset = self.fitted.design.y_centre, self.sample.offset
        return centre + self.grouping.sort(offset) if isinstance(offset, np.ndarray) else centre

    @cached_property
    def unscaled(self) -> Self:
        """With every group's spread that of the others, against which one can stand out."""
        if self.scales is None:
            return self
        raw = replace(sort_rows(self.sample), working_weight=self.rows.working_weight)
        return replace(self, rows=scale_rows(raw, self.fitted.design), scales=None)

    @cached_property
    def is_curved(self) -> bool:
        return bool(self.ridge.any())

    @cached_property
    def counts(self) -> Array:
        """Each group's rows, with a frequency weight as that many rows."""
        frequency = self.rows.frequency
        return self.grouping.sizes if (frequency == 1).all() else self.grouping.total(frequency)

    @cached_property
    def fixed_information(self) -> Array:
        return self.x_solved.T @ self.x_within + gram(self.slope)

    @cached_property
    def information(self) -> Array:
        """``X' V^-1 X``. Rows that the model has not seen are added to those it has."""
        unpenalized = self.fixed_information
        if self.is_training:
            return unpenalized
        return unpenalized + self.fitted.sums.information[:-1, :-1]

    @cached_property
    def smoother(self) -> Array:
        """``A^-1``, where ``A`` is the information plus the ridge."""
        return invert_gram(self.information + self.ridge)

    @cached_property
    def coef_cov(self) -> Array:
        """The variance of beta over sigma^2."""
        return self.smoother @ self.information @ self.smoother

    @cached_property
    def absorbed_cov(self) -> Array:
        """The S in ``Var(y - X beta) = sigma^2 (V - X S X')``."""
        return 2 * self.smoother - self.coef_cov

    @cached_property
    def fitted_marginal(self) -> Array:
        return self.rows.x @ self.coef

    @cached_property
    def fitted_parts(self) -> tuple[Array, Array]:
        """The spherical effects and the conditional residuals of y*."""
        return self.split(self.response - self.fitted_marginal)

    @cached_property
    def row_scores(self) -> Array:
        """``V^-1 (y* - X beta)``."""
        return self.errors.solve(self.fitted_parts[1])

    @cached_property
    def x_gram(self) -> Array:
        return self.errors.solve(self.rows.x).T @ self.rows.x

    @cached_property
    def x_reach(self) -> Array:
        """``T^-1 F``."""
        return self.t_solve(self.slope)

    @cached_property
    def observed_marginal(self) -> Array:
        return self.rows.y - self.fitted_marginal

    @cached_property
    def adjusted(self) -> tuple[Array, Array, Array]:
        """X and the marginal residuals of y* and of y, less what the other groups' rows predict."""
        return self.rows.x, self.response - self.fitted_marginal, self.observed_marginal

    def group_squares(self, response: Array) -> tuple[Array, Array]:
        """For y or y*: each group's ``r' V^-1 r`` given the other groups, and ``V^-1 r``."""
        effects, conditional = self.split(response - self.fitted_marginal)
        solved = self.errors.solve(conditional)
        return self.grouping.total(solved * conditional) + row_dots(effects, effects), solved

    def group_pulls(self, shifts: Array) -> tuple[Array, Array]:
        """``a' a`` and ``a' T a``, where a is what each group's shifts alone do to the effects."""
        sums = self.collect(self.weighted_loadings, shifts[:, None])
        effects = self.t_solve(sums)[:, :, 0]
        return row_dots(effects, effects), row_dots(effects, sums[:, :, 0])

    def own_effects(self) -> tuple[Array, Array, Array]:
        """The groups' own spherical effects, with their blocks of T^-1 and of F."""
        return self.fitted_parts[0], self.t_inverse, self.slope

    @property
    def stored_effects(self) -> Array:
        """The fit's, in the order of ``fitted_parts``."""
        return self.fitted.estimates.effects.mean[self.grouping.ids]

    @property
    def n_free_effects(self) -> int:
        """The random effects that are left without one group."""
        return (len(self.labels) - 1) * len(self.fitted.estimates.cov_factor)

    def group_information(self) -> Iterator[tuple[slice, Array]]:
        """``X_i' V_i^-1 X_i``, for a bounded number of groups at a time."""
        step = max(500_000 // max(len(self.coef), 1) ** 2, 1)
        for whole in self.grouping:
            for batch in _pieces(whole, step):
                yield batch.groups, self._information_in(batch)

    def _information_in(self, batch: Batch) -> Array:
        slope = self.slope[batch.groups]
        within = transposed(batch.stack(self.x_solved)) @ batch.stack(self.x_within)
        return within + transposed(slope).copy() @ slope

    def row_table(self, columns: dict[str, Array] | pd.DataFrame) -> pd.DataFrame:
        """Sorted rows as a table on the input's index; rows of weight 0 are NaN."""
        positions = self.sample.positions[self.grouping.order]
        return _table(columns, positions, self.sample.index)

    def group_table(self, columns: dict[str, Array] | pd.DataFrame) -> pd.DataFrame:
        return _table(columns, self.grouping.ids, self.labels)

    @cached_property
    def row_codes(self) -> Array:
        """Each input row's position among the labels, or -1 for a row of weight 0."""
        codes = np.full(len(self.sample.index), -1)
        codes[self.sample.positions[self.grouping.order]] = self.grouping.repeat(self.grouping.ids)
        return codes


def _table(
    columns: dict[str, Array] | pd.DataFrame, positions: Array, index: pd.Index
) -> pd.DataFrame:
    table = (
        pd.DataFrame(columns, index=positions, copy=False)
        if isinstance(columns, dict)
        else columns.set_axis(positions)
    )
    return table.reindex(pd.RangeIndex(len(index))).set_axis(index)


def _pieces(batch: Batch, step: int) -> Iterator[Batch]:
    for start in range(batch.groups.start, batch.groups.stop, step):
        stop = min(start + step, batch.groups.stop)
        first = batch.rows.start + (start - batch.groups.start) * batch.size
        yield Batch(
            slice(start, stop), slice(first, first + (stop - start) * batch.size), batch.size
        )
