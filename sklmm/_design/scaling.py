"""Centring and scaling the columns, and the way back to the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from ..exceptions import GroupsWarning, InputError, warn
from .moments import Moments
from .rows import RawRows, Rows
from .schema import INTERCEPT, Schema
from .table import listing

MAX_COVARIANCE_PARAMETERS = 2500


@dataclass(frozen=True)
class Terms:
    """The columns of a design matrix, each ``(value - centre) / scale``; the intercept first."""

    columns: Array  # positions in X, or INTERCEPT
    sources: Array  # positions among the covariates
    centre: Array
    scale: Array

    def __len__(self) -> int:
        return len(self.columns)

    def select(self, which: Array) -> "Terms":
        return Terms(
            self.columns[which], self.sources[which], self.centre[which], self.scale[which]
        )

    def design(self, values: Array) -> Array:
        matrix = np.empty((len(values), len(self)), order="F")
        for j, column in enumerate(matrix.T):
            if self.columns[j] == INTERCEPT:
                column[:] = 1 / self.scale[j]
            else:
                np.subtract(values[:, self.sources[j]], self.centre[j], out=column)
                column /= self.scale[j]
        return matrix

    def spread(self, values: Array, columns: Array) -> Array:
        """Values for these terms (last axis) laid out over ``columns``, zero for the others."""
        result = np.zeros((*values.shape[:-1], len(columns)))
        order = columns.argsort()
        result[..., order[columns[order].searchsorted(self.columns)]] = values
        return result

    def to_user_units(self, effects: Array, columns: Array) -> Array:
        """Effects of these terms as effects of the unscaled ``columns``."""
        slopes = effects / self.scale
        result = self.spread(slopes, columns)
        result[..., columns == INTERCEPT] -= (slopes @ self.centre)[..., None]
        return result

    def from_user_units(self, effects: Array, columns: Array) -> Array:
        """Effects of the unscaled ``columns`` (last axis) as effects of these terms."""
        order = columns.argsort()
        slopes = effects[..., order[columns[order].searchsorted(self.columns)]]
        shift = (slopes @ self.centre)[..., None] * (self.columns == INTERCEPT)
        return (slopes + shift) * self.scale


@dataclass(frozen=True)
class Design:
    """How raw rows become X, Z and y."""

    fixed: Terms
    random: Terms
    y_centre: float

    def select(self, fixed: Array, random: Array) -> "Design":
        return replace(self, fixed=self.fixed.select(fixed), random=self.random.select(random))


def scale_rows(raw: RawRows, design: Design) -> Rows:
    return Rows(
        x=design.fixed.design(raw.values),
        z=design.random.design(raw.values),
        y=raw.response - design.y_centre,
        frequency=raw.frequency,
        leverage_weight=raw.leverage_weight,
        grouping=raw.grouping,
        precision=raw.precision,
    )


def _terms(columns: Array, schema: Schema, moments: Moments, *, centred: bool) -> Terms:
    """Terms for the columns that can carry an effect."""
    sources = np.searchsorted(schema.covariates, columns)
    ones = columns == INTERCEPT
    mean, sd = moments.mean[sources], moments.sd[sources]
    scale = sd if centred else np.hypot(mean, sd)
    dead = moments.constant[sources] if ones.any() else scale <= 1e-100
    centre = np.where(ones | (not centred), 0.0, mean)
    # The solvers' thresholds assume weighted columns of unit size, whatever unit precisions have.
    scale = np.where(ones, 1.0, scale) * moments.mean_precision**0.5
    return Terms(columns, sources, centre, scale).select(ones | ~dead)


def random_candidates(schema: Schema, moments: Moments) -> Array:
    """The random effects on offer: under "all", only slopes that vary within groups."""
    sources = np.searchsorted(schema.covariates, schema.random)
    level = (schema.random != INTERCEPT) & ~moments.varies_within[sources]
    kept = np.isin(schema.random, schema.keep_random)
    asked = schema.random_by_name | (kept & ~kept.all())  # keep_random="all" names no column
    if (level & asked).any():
        warn(
            f"The random slope of {listing(schema.names_of(schema.random[level & asked]))} is hard "
            "to tell from the random intercept, because the column is constant within every "
            "group. Remove it from random= and keep_random=.",
            GroupsWarning,
        )
    columns = schema.random[~level | asked]
    if "intercept" in schema.names_of(columns[columns != INTERCEPT]):
        raise InputError(
            "The column 'intercept' has the name of the random intercept, so it cannot have a "
            "random slope. Rename it, or leave it out of random=."
        )
    return columns


def check_covariance_size(n_candidates: int, *, diagonal: bool) -> None:
    count = n_candidates if diagonal else n_candidates * (n_candidates + 1) // 2
    if count > MAX_COVARIANCE_PARAMETERS:
        raise InputError(
            f"{n_candidates} random candidates need {count} covariance parameters, and the limit "
            f"is {MAX_COVARIANCE_PARAMETERS}. Offer fewer with random=[...] or random='intercept'"
            + ("." if diagonal else ", or use covariance='diagonal'.")
        )


def plan_design(
    schema: Schema, moments: Moments, random: Array, *, fit_intercept: bool, diagonal: bool
) -> Design:
    """Choose centres and scales. Centring Z would change a diagonal model, so it is not done."""
    fixed = np.insert(schema.fixed, 0, INTERCEPT) if fit_intercept else schema.fixed
    return Design(
        fixed=_terms(fixed, schema, moments, centred=fit_intercept),
        random=_terms(random, schema, moments, centred=fit_intercept and not diagonal),
        y_centre=float(moments.mean[-1]) if fit_intercept else 0.0,
    )
