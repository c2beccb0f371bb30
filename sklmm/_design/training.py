"""The training table on its way to the solvers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors.structure import ErrorStructure
from .._input.group_scales import GroupScales
from .._input.moments import Moments, measure
from .._input.rows import Partitioned, RawRows, with_scales
from .._input.source import Source, check_size, warn_of_numeric_dates
from .._typing import Array
from .aliases import Aliases
from .covariance import CovariancePattern
from .rows import Rows, restrict, with_errors
from .scaling import Design, plan_design, scale_rows
from .spec import ModelSpec, specify
from .terms import Terms, arrange_terms


@dataclass(frozen=True)
class TrainingTable:
    """Checked rows in the user's units, and the model on offer for them."""

    source: Source
    moments: Moments
    spec: ModelSpec
    scales: GroupScales | None = None  # those that the rows carry

    def reweighted(self, rows: Partitioned[RawRows]) -> "TrainingTable":
        return TrainingTable(replace(self.source, rows=rows), rows.total(measure), self.spec)

    def with_scales(self, scales: GroupScales | None) -> "TrainingTable":
        rows = self.source.rows.map(with_scales, scales)
        return replace(self, source=replace(self.source, rows=rows), scales=scales)


@dataclass(frozen=True)
class ScaledTable:
    """The same rows as X, Z and y."""

    table: TrainingTable
    design: Design
    rows: Partitioned[Rows]
    aliases: Aliases | None = None

    @cached_property
    def terms(self) -> Terms:
        fixed, random = self.design.fixed.columns, self.design.random.columns
        overlaps = () if self.aliases is None else self.aliases.overlaps
        return arrange_terms(self.table.spec.schema, fixed, random, overlaps)

    @cached_property
    def covariance(self) -> CovariancePattern:
        return self.table.spec.covariance_of(self.design.random.columns)

    def with_fixed(self, kept: Array) -> "ScaledTable":
        random = np.arange(len(self.design.random))
        rows = self.rows.map(restrict, kept, random)
        return replace(self, design=self.design.select(kept, random), rows=rows)

    def with_errors(self, errors: ErrorStructure) -> "ScaledTable":
        if errors is self.design.errors:
            return self
        design = replace(self.design, errors=errors)
        return replace(self, design=design, rows=self.rows.map(with_errors, errors))


def describe_table(
    source: Source, covariance: CovariancePattern, *, fit_intercept: bool
) -> TrainingTable:
    moments = source.rows.total(measure)
    check_size(moments, source.schema)
    warn_of_numeric_dates(source, moments)
    return TrainingTable(
        source, moments, specify(source, moments, covariance, fit_intercept=fit_intercept)
    )


def scale_table(table: TrainingTable, y_centre: float | None = None) -> ScaledTable:
    design = plan_design(table.spec, table.moments)
    if y_centre is not None and table.spec.fit_intercept:
        design = replace(design, y_centre=y_centre)
    return ScaledTable(table, design, table.source.rows.map(scale_rows, design))
