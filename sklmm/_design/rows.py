"""The rows as the solvers see them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._errors.operators import ErrorOperator, RowWeights
from .._errors.structure import INDEPENDENT, ErrorLayout, ErrorStructure
from .._input.counts import Counts
from .._input.factors import Levels
from .._input.grouping import Grouping
from .._threads import by_columns
from .._typing import Array


@dataclass(frozen=True)
class Rows:
    """Rows sorted by group, in the solver's units."""

    x: Array
    z: Array
    y: Array
    frequency: Array
    working_weight: Array
    grouping: Grouping
    precision: Array | float = 1.0  # with the strata's variances
    layout: ErrorLayout | None = None
    errors: ErrorStructure = INDEPENDENT
    levels: Levels | None = None  # of several factors, one of which has the ``grouping``
    effect_factors: Array = field(default_factory=lambda: np.zeros(0, int))  # of z's columns
    counts: Counts | None = None  # of a generalized model

    @property
    def gaps(self) -> Array | None:
        """The time since the row before, in steps, and infinite at a group's first row."""
        return None if self.layout is None else self.layout.gaps

    @property
    def are_correlated(self) -> bool:
        return self.errors.correlation.links_rows

    def error_operator(self) -> ErrorOperator:
        """Return the errors' covariance R, as an operator on these rows."""
        weights = RowWeights(self.frequency, self.working_weight, self.precision, self.weight)
        times = None if self.layout is None else self.layout.times
        return self.errors.correlation.operator(weights, self.gaps, times)

    @cached_property
    def weight(self) -> Array:
        """The diagonal of W, which is R^-1 if the errors are independent."""
        return self.frequency * self.copy_weight

    @property
    def precisions(self) -> Array:
        """``precision`` for each row."""
        return np.broadcast_to(self.precision, len(self.y))

    @property
    def copy_weight(self) -> Array:
        """The weight of each of the rows that a row stands for."""
        return self.precision * self.working_weight


def _columns(table: Array, at: Array) -> Array:
    """Some columns, each contiguous."""
    result = np.empty((len(table), len(at)), order="F")

    def copy(part: slice) -> None:
        for column, source in zip(result.T[part], at[part].tolist(), strict=True):
            column[:] = table[:, source]

    by_columns(copy, *result.shape)
    return result


def restrict(rows: Rows, fixed: Array, random: Array) -> Rows:
    x = rows.x if len(fixed) == rows.x.shape[1] else _columns(rows.x, fixed)
    if len(random) == rows.z.shape[1]:
        return replace(rows, x=x)
    effect_factors = rows.effect_factors if rows.levels is None else rows.effect_factors[random]
    return replace(rows, x=x, z=_columns(rows.z, random), effect_factors=effect_factors)


def some_of(rows: Rows, at: Array) -> Rows:
    """The rows at these positions, with independent errors."""
    grouping, at = rows.grouping.of_rows(at)
    x, z, y, frequency, weight, precision = (
        each[at]
        for each in (rows.x, rows.z, rows.y, rows.frequency, rows.working_weight, rows.precisions)
    )
    levels = rows.levels and rows.levels.take(at)
    some = Rows(x, z, y, frequency, weight, grouping, precision)
    return replace(some, levels=levels, effect_factors=rows.effect_factors)


def regrouped(rows: Rows, factor: int) -> tuple[Rows, Array]:
    """The rows as those of one of their factors alone, and where each came from."""
    assert rows.levels is not None
    grouping = rows.levels.groupings[factor]

    def sort(values: Any) -> Any:
        return grouping.sort(values) if np.ndim(values) else values

    layout = None if rows.layout is None else ErrorLayout(*map(sort, rows.layout))
    its_z = rows.z.T[rows.effect_factors == factor].T
    columns = rows.x, its_z, rows.y, rows.frequency, rows.working_weight
    x, z, y, frequency, weight = map(sort, columns)
    return Rows(
        x, z, y, frequency, weight, grouping, sort(rows.precision), layout, rows.errors
    ), grouping.order


def with_own_levels(rows: Rows) -> tuple[Rows, list[Array]]:
    """Number the levels of a part of a table afresh, and return their places in the whole."""
    if rows.levels is None:
        return rows, []
    levels, places = rows.levels.occurring
    return replace(rows, levels=levels), places


def with_errors(rows: Rows, errors: ErrorStructure) -> Rows:
    if (layout := rows.layout) is None:
        return rows
    variances = errors.variances(layout.strata, layout.log_covariate)
    return replace(rows, precision=layout.precision / variances, errors=errors)
