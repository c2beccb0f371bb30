"""Sorted rows, and the interface that lets them live in memory or on a cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from .._typing import Array
from .counts import Counts
from .factors import Levels
from .group_scales import GroupScales
from .grouping import Grouping
from .sample import Sample
from .schema import Schema
from .table import read_weights

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Partitioned(Protocol[T_co]):
    """A table in one or more parts. Functions take a part, then ``args``."""

    def map(self, function: Callable[..., T], *args: Any) -> "Partitioned[T]":
        """Transform every part."""

    def total(self, function: Callable[..., T], *args: Any) -> T:
        """Add up the results of all parts."""

    def local(self) -> T_co | None:
        """The whole table, if it is in this process."""


@dataclass(frozen=True)
class InMemory(Generic[T_co]):
    """A table in one part."""

    part: T_co

    def map(self, function: Callable[..., T], *args: Any) -> Partitioned[T]:
        return InMemory(function(self.part, *args))

    def total(self, function: Callable[..., T], *args: Any) -> T:
        return function(self.part, *args)

    def local(self) -> T_co | None:
        return self.part


@dataclass(frozen=True)
class UsedRows:
    """The rows of positive weight, as the user gave them."""

    frame: pd.DataFrame
    frequency: Array | None = None


# From a frame with the table's types, and the rows that count, to the parts that columns play.
Resolver = Callable[[pd.DataFrame, Partitioned[UsedRows]], Schema]


def rows_in_use(part: tuple) -> UsedRows:
    """Take them from X, y, the weights and the groups."""
    frame, _, sample_weight, _ = part
    if sample_weight is None:
        return UsedRows(frame)
    used = (weight := read_weights(sample_weight, len(frame))) > 0
    return UsedRows(frame if used.all() else frame[used], weight[used])


def without_frequencies(rows: UsedRows) -> UsedRows:
    return UsedRows(rows.frame)


@dataclass(frozen=True)
class RawRows:
    """Rows sorted by group, in the user's units."""

    values: Array
    response: Array
    frequency: Array  # how many rows each stands for
    working_weight: Array  # set by the method of fitting; no part of the likelihood's constant
    grouping: Grouping
    precision: Array | float = 1.0  # sigma^2 over the variance of the error
    times: Array | None = None
    strata: Array | None = None
    levels: Levels | None = None  # of several factors
    scales: GroupScales | None = None  # set by the method of fitting
    log_covariate: Array | None = None  # of the size of the variance covariate
    counts: Counts | None = None  # of a generalized model

    @property
    def gaps(self) -> Array | None:
        if self.times is None:
            return None
        gaps = self.grouping.gaps(self.times)
        if self.levels is not None:
            gaps[1:][np.diff(self.levels.codes[self.levels.inner]) != 0] = np.inf
        return gaps


def some_rows(rows: RawRows, at: Array) -> tuple[RawRows, Array]:
    """These rows, with no times, and their positions in the order that they now have."""
    grouping, at = rows.grouping.of_rows(at)
    some = replace(
        rows,
        values=rows.values[at],
        response=rows.response[at],
        frequency=rows.frequency[at],
        working_weight=rows.working_weight[at],
        grouping=grouping,
        precision=rows.precision[at] if isinstance(rows.precision, np.ndarray) else rows.precision,
        times=None,
        strata=None if rows.strata is None else rows.strata[at],
        levels=rows.levels and rows.levels.take(at),
        log_covariate=None if rows.log_covariate is None else rows.log_covariate[at],
    )
    return some, at


def with_scales(rows: RawRows, scales: GroupScales | None) -> RawRows:
    return replace(rows, scales=scales)


def sort_rows(sample: Sample, ids: Array | None = None) -> RawRows:
    """Sort a sample by group. ``ids`` renumbers its groups; without groups there is one."""
    codes = np.zeros(len(sample.weight), dtype=int)
    if sample.groups is not None:
        codes = sample.groups.codes if ids is None else ids[sample.groups.codes]
    levels = Levels.of(sample.known_factors, sample.inner) if sample.factors else None
    series = None
    if levels is not None and sample.groups is not sample.factors[sample.inner]:
        series = levels.codes[levels.inner]
    grouping = Grouping.from_codes(codes, series, sample.times)
    return RawRows(
        values=grouping.sort(sample.values),
        response=grouping.sort(sample.response),
        frequency=grouping.sort(sample.frequency),
        precision=grouping.sort(sample.weight) if sample.is_precision else 1.0,
        working_weight=np.ones(len(codes)),
        grouping=grouping,
        times=None if sample.times is None else grouping.sort(sample.times),
        strata=None if sample.strata is None else grouping.sort(sample.strata),
        levels=levels and levels.take(grouping.order),
        log_covariate=None if sample.log_covariate is None else grouping.sort(sample.log_covariate),
        counts=sample.counts and Counts(*map(grouping.sort, sample.counts)),
    )
