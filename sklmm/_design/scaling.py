"""Centring and scaling the columns, and the way back to the user's units."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._arrays import among
from .._errors.structure import INDEPENDENT, ErrorLayout, ErrorStructure
from .._input.factors import column_number, column_of, factor_of, row_levels
from .._input.moments import Moments
from .._input.rows import RawRows
from .._input.schema import INTERCEPT, Schema
from .._kernels import compiled
from .._storage import record
from .._threads import by_columns
from .._typing import Array
from .rows import Rows, with_errors
from .spec import ModelSpec


@record("terms")
@dataclass(frozen=True)
class ScaledColumns:
    """The columns of a design matrix, each ``(value - centre) / scale``; the intercept first."""

    columns: Array  # positions among the schema's columns, or INTERCEPT
    sources: Array  # positions among the covariates
    centre: Array
    scale: Array

    def __len__(self) -> int:
        return len(self.columns)

    def select(self, which: Array) -> "ScaledColumns":
        return ScaledColumns(
            self.columns[which], self.sources[which], self.centre[which], self.scale[which]
        )

    @property
    def moved_intercepts(self) -> Array:
        """A mask of the intercepts that stand at their slopes' centres, and not at 0."""
        factors = factor_of(self.columns)
        return (column_of(self.columns) == INTERCEPT) & among(factors, factors[self.centre != 0])

    def design(self, values: Array) -> Array:
        ones = column_of(self.columns) == INTERCEPT
        if kernels := compiled():
            sources = np.where(ones, values.shape[1], self.sources)
            return kernels.design(values, sources, self.centre, self.scale)
        matrix = np.empty((len(values), len(self)), order="F")

        def fill(at: slice) -> None:
            for j, column in enumerate(matrix.T[at], at.start):
                if ones[j]:
                    column[:] = 1 / self.scale[j]
                else:
                    np.subtract(values[:, self.sources[j]], self.centre[j], out=column)
                    column /= self.scale[j]

        by_columns(fill, *matrix.shape)
        return matrix

    def combinations(self, weights: Array) -> Array:
        """Turn rows of weights on the user's fixed effects into weights on the scaled ones."""
        on_intercept = weights[:, self.columns == INTERCEPT].sum(axis=1, keepdims=True)
        return (weights - on_intercept * self.centre) / self.scale

    def spread(self, values: Array, columns: Array) -> Array:
        """Values for these columns (last axis) laid out over ``columns``, zero for the others."""
        if columns.tolist() == self.columns.tolist():
            return values.copy()
        result = np.zeros((*values.shape[:-1], len(columns)))
        result[..., self._places(columns)] = values
        return result

    def _places(self, columns: Array) -> list[int]:
        places = {column: k for k, column in enumerate(columns.tolist())}
        return [places[column] for column in self.columns.tolist()]

    def to_user_units(self, effects: Array, columns: Array) -> Array:
        """Effects of these columns as effects of the unscaled ``columns``."""
        slopes = effects / self.scale
        result = self.spread(slopes, columns)
        for k, column in enumerate(columns.tolist()):
            if column_number(column) == INTERCEPT:
                result[..., k] -= slopes.dot(self._shifts(column))
        return result

    def _shifts(self, intercept: int) -> Array:
        """What each slope adds to this intercept: nothing, unless it is its own factor's."""
        factor = intercept - INTERCEPT
        return self.centre * [
            each - column_number(each) == factor for each in self.columns.tolist()
        ]

    def from_user_units(self, effects: Array, columns: Array) -> Array:
        """Effects of the unscaled ``columns`` (last axis) as effects of these columns."""
        slopes = effects[..., self._places(columns)]
        for k in np.flatnonzero(column_of(self.columns) == INTERCEPT):
            slopes[..., k] += slopes.dot(self._shifts(self.columns[k]))
        return slopes * self.scale


@record("design")
@dataclass(frozen=True)
class Design:
    """How raw rows become X, Z and y, and how their errors covary."""

    fixed: ScaledColumns
    random: ScaledColumns
    y_centre: float
    errors: ErrorStructure = INDEPENDENT

    def select(self, fixed: Array, random: Array) -> "Design":
        return Design(
            self.fixed.select(fixed), self.random.select(random), self.y_centre, self.errors
        )


def scale_rows(raw: RawRows, design: Design) -> Rows:
    layout, z, precision = None, design.random.design(raw.values), raw.precision
    if raw.scales is not None:
        levels = row_levels(raw.grouping, raw.levels)
        z = raw.scales.on_effects(z, design.random.columns, levels)
        precision = precision / raw.scales.of_errors(levels) ** 2
    if any(each is not None for each in (raw.times, raw.strata, raw.log_covariate)):
        layout = ErrorLayout(precision, raw.strata, raw.gaps, raw.times, raw.log_covariate)
    rows = Rows(
        x=design.fixed.design(raw.values),
        z=z,
        y=raw.response - design.y_centre,
        frequency=raw.frequency,
        working_weight=raw.working_weight,
        grouping=raw.grouping,
        precision=precision,
        layout=layout,
        levels=raw.levels,
        effect_factors=factor_of(design.random.columns),
        counts=raw.counts,
    )
    return with_errors(rows, design.errors)


def _scaled_columns(
    columns: Array, schema: Schema, moments: Moments, *, centred: bool, beside_intercept: Array
) -> ScaledColumns:
    """The columns that can carry an effect. Only those ``beside_intercept`` may be centred."""
    sources = np.searchsorted(schema.covariates, column_of(columns))
    ones, factors = column_of(columns) == INTERCEPT, factor_of(columns)
    has_ones = among(factors, factors[ones])
    mean, sd = moments.mean[sources], moments.sd[sources]
    shifted = beside_intercept & centred & has_ones
    scale = np.where(shifted, sd, np.hypot(mean, sd))
    dead = np.where(has_ones, moments.constant[sources], scale <= 1e-100)
    centre = np.where(ones | ~shifted, 0.0, mean)
    # The solvers' thresholds assume weighted columns of unit size, whatever unit precisions have.
    scale = np.where(ones, 1.0, scale) * moments.mean_precision**0.5
    every, alive = ScaledColumns(columns, sources, centre, scale), ones | ~dead
    return every if all(alive.tolist()) else every.select(alive)


def plan_design(spec: ModelSpec, moments: Moments) -> Design:
    """Choose centres and scales. Z is centred only where that leaves the model as it is."""
    centred, count = spec.fit_intercept, len(spec.random)
    scale = partial(_scaled_columns, schema=spec.schema, moments=moments, centred=centred)
    covaries = spec.covariance.project(np.ones((count, count)))[
        column_of(spec.random) == INTERCEPT
    ].any(axis=0)
    return Design(
        fixed=scale(spec.fixed, beside_intercept=np.ones(len(spec.fixed), dtype=bool)),
        random=scale(spec.random, beside_intercept=covaries),
        y_centre=float(moments.mean[-1]) if centred else 0.0,
    )
