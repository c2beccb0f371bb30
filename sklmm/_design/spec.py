"""The model on offer, as one record."""

from dataclasses import dataclass

import numpy as np

from .._input.moments import Moments
from .._input.schema import INTERCEPT, Schema
from .._input.source import Source, check_groups
from .._input.table import listing
from .._typing import Array
from ..exceptions import GroupsWarning, InputError, warn
from .covariance import CovariancePattern

MAX_COVARIANCE_PARAMETERS = 2500  # each Newton step factors a matrix of this size


@dataclass(frozen=True)
class ModelSpec:
    """The candidates, as positions among X's columns or INTERCEPT, and how they may covary.

    Everything after the estimator's parameters reads the model from here.
    """

    schema: Schema
    random: Array
    covariance: CovariancePattern
    fit_intercept: bool

    @property
    def fixed(self) -> Array:
        return (
            np.insert(self.schema.fixed, 0, INTERCEPT) if self.fit_intercept else self.schema.fixed
        )

    @property
    def kept_fixed(self) -> Array:
        """Those that are never penalized."""
        return np.append(self.schema.keep_fixed, INTERCEPT)

    @property
    def kept_random(self) -> Array:
        return self.schema.keep_random


def specify(
    source: Source, moments: Moments, covariance: CovariancePattern, *, fit_intercept: bool
) -> ModelSpec:
    """The model that the parameters ask for, as far as these groups can support it."""
    random = np.zeros(0, dtype=int)
    if check_groups(source, moments):
        random = _random_candidates(source.schema, moments)
    if (count := covariance.n_parameters(len(random))) > MAX_COVARIANCE_PARAMETERS:
        raise InputError(
            f"{len(random)} random candidates need {count} covariance parameters, and the limit "
            f"is {MAX_COVARIANCE_PARAMETERS}. Offer fewer with random=[...] or random='intercept'"
            f"{covariance.cure}."
        )
    return ModelSpec(source.schema, random, covariance, fit_intercept)


def _random_candidates(schema: Schema, moments: Moments) -> Array:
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
