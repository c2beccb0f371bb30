"""The model on offer, as one record."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import among
from .._errors.visits import Visits
from .._input.factors import column_of, factor_of
from .._input.moments import Moments
from .._input.rows import RawRows
from .._input.schema import INTERCEPT, Schema
from .._input.source import Source, check_groups
from .._input.table import listing
from .._typing import Array
from ..exceptions import GroupsWarning, InputError, warn
from .covariance import CovariancePattern, pattern_of

MAX_COVARIANCE_PARAMETERS = 2500  # each Newton step factors a matrix of this size
SAME_VALUE = 3e-6  # of a standard deviation; a smaller difference is rounding


@dataclass(frozen=True)
class ModelSpec:
    """The candidates, as the schema's columns or INTERCEPT, and how they may covary.

    Everything after the estimator's parameters reads the model from here.
    """

    schema: Schema
    random: Array
    covariance: CovariancePattern
    fit_intercept: bool

    @property
    def fixed(self) -> Array:
        fixed = self.schema.fixed
        return np.concatenate([[INTERCEPT], fixed]) if self.fit_intercept else fixed

    @property
    def kept_fixed(self) -> Array:
        """Those that are never penalized."""
        return np.append(self.schema.keep_fixed, INTERCEPT)

    @property
    def has_error_parameters(self) -> bool:
        return (
            self.schema.may_correlate
            or self.schema.strata is not None
            or self.schema.power is not None
        )

    def covariance_of(self, columns: Array) -> CovariancePattern:
        """The pattern among some of the random candidates."""
        return self.covariance.on(among(self.random, columns).nonzero()[0])

    @property
    def kept_random(self) -> Array:
        return self.schema.keep_random


def specify(
    source: Source, moments: Moments, covariance: CovariancePattern, *, fit_intercept: bool
) -> ModelSpec:
    """The model that the parameters ask for, as far as these groups can support it."""
    schema, random = source.schema, np.zeros(0, dtype=int)
    if check_groups(source, moments):
        random = _without_absorbed(source, moments, _random_candidates(source, moments))
    if schema.blocks is not None:
        covariance = pattern_of(schema.blocks_of(random))
    if (count := covariance.n_parameters(np.arange(len(random)))) > MAX_COVARIANCE_PARAMETERS:
        raise InputError(
            f"{len(random)} random candidates need {count} covariance parameters, and the limit "
            f"is {MAX_COVARIANCE_PARAMETERS}. {covariance.how_to_simplify(schema)}"
        )
    has_intercept = fit_intercept if schema.has_intercept is None else schema.has_intercept
    return ModelSpec(schema, random, covariance, has_intercept)


def _varies_among(values: Array, codes: Array, sd: float) -> bool:
    """Tell whether any two rows with one code differ by more than rounding."""
    one_each = np.zeros(codes.max(initial=0) + 1)
    one_each[codes] = values
    return bool(np.abs(values - one_each[codes]).max(initial=0) > SAME_VALUE * sd)


def _vary_within_levels(raw: RawRows, sources: Array, factors: Array, sds: Array) -> Array:
    assert raw.levels is not None
    codes, pairs = raw.levels.codes, zip(sources, factors, strict=True)
    return np.array([_varies_among(raw.values[:, j], codes[k], sds[j]) for j, k in pairs], bool)


def varies_within(source: Source, moments: Moments, columns: Array, factors: Array) -> Array:
    """For each column, whether it varies within the groups of the factor that goes with it."""
    sources = np.searchsorted(source.schema.covariates, columns)
    varies, slopes = moments.varies_within[sources], columns != INTERCEPT
    if source.factor_labels is not None and slopes.any():
        varies[slopes] = source.rows.total(
            _vary_within_levels, sources[slopes], factors[slopes], moments.sd
        )
    return varies


def _extremes_by_visit(raw: RawRows, visits: Visits, sources: Array) -> list[pd.DataFrame]:
    assert raw.times is not None
    by_visit = pd.DataFrame(raw.values[:, sources]).groupby(visits.require(raw.times))
    return [by_visit.min(), by_visit.max()]


def _random_candidates(source: Source, moments: Moments) -> Array:
    """The random effects on offer: under "all", only slopes that vary within groups."""
    schema = source.schema
    ones = column_of(schema.random) == INTERCEPT
    varies = varies_within(source, moments, column_of(schema.random), factor_of(schema.random))
    level = ~(ones | varies)
    if not any(level.tolist()) and "intercept" not in schema.columns:
        return schema.random
    terms, factors = schema.terms_of(schema.random), factor_of(schema.random)
    level &= ~among(terms, terms[~level]) & among(factors, factors[ones])
    kept = among(schema.random, schema.keep_random)
    asked = schema.is_named(schema.random) | (
        kept & ~kept.all()
    )  # keep_random="all" names no column
    if (level & asked).any():
        place = "its bar" if schema.formula else "random= and keep_random="
        warn(
            f"The random slope of {listing(schema.term_names(schema.random[level & asked]))} is "
            "hard to tell from the random intercept, because the column is constant within every "
            f"group. Remove it from {place}.",
            GroupsWarning,
        )
    columns = schema.random[~level | asked]
    if "intercept" in schema.names_of(column_of(schema.random[(~level | asked) & ~ones])):
        raise InputError(
            "The column 'intercept' has the name of the random intercept, so it cannot have a "
            "random slope. Rename it, or give it no slope."
        )
    return columns


def _without_absorbed(source: Source, moments: Moments, random: Array) -> Array:
    """Drop the random effects that a covariance over the visits already holds.

    Those are the series' own intercept, and if each visit has a variance and each pair a
    correlation, their slope in any column that the visit determines.
    """
    schema = source.schema
    if not (offered := schema.visit_correlations):
        return random
    is_absorbed, richest = column_of(random) == INTERCEPT, offered[-1]
    if richest.has_visit_variances:
        sources = np.searchsorted(schema.covariates, column_of(random[~is_absorbed]))
        extremes = source.rows.total(_extremes_by_visit, richest.visits, sources)
        by_visit = pd.concat(extremes).groupby(level=0)
        widest = (by_visit.max() - by_visit.min()).max().to_numpy()
        is_absorbed[~is_absorbed] = widest <= SAME_VALUE * moments.sd[sources]
    is_absorbed &= factor_of(random) == (schema.inner or 0) if schema.has_factors else True
    if (is_absorbed & (schema.is_named(random) | among(random, schema.keep_random))).any():
        warn(
            f"The random {listing(schema.term_names(random[is_absorbed]))} cannot be told from "
            f"correlation={richest.name!r}, which holds that variation too, and is left out. Such "
            "a model needs no random effect of these groups: name them in group= alone."
        )
    return random[~is_absorbed]
