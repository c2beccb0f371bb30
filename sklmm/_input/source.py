"""Opening a training table, in memory or on Dask, and checking that it can be fitted."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from .._typing import Array
from ..exceptions import GroupsWarning, InputError, warn
from .clock import learn_clock
from .encoding import is_resampling
from .factors import Levels, check_factors
from .labels import warn_if_alike
from .moments import Moments
from .rows import InMemory, Partitioned, RawRows, Resolver, rows_in_use, sort_rows
from .sample import Sample, read_sample
from .schema import Schema
from .table import as_frame, is_dask

_FAR_FROM_ONE = 2  # for the mean weight; the counts of a bootstrap sample average 1.6


@dataclass(frozen=True)
class Source:
    schema: Schema
    labels: pd.Index | None
    rows: Partitioned[RawRows]
    positions: Array | None = None  # of the sorted rows in an input that is in memory
    n_input: int = 0
    factor_labels: list[pd.Index] | None = None  # if there are several factors

    @property
    def group_counts(self) -> list[int]:
        return [len(each) for each in self.factor_labels or [self.labels] if each is not None]


def _with_times(schema: Schema, sample: Sample, frame: pd.DataFrame) -> tuple[Schema, Sample]:
    """The step comes from the gaps within groups, so it is learned after the labels are read."""
    if any(schema.correlations) and (sample.frequency != 1).any():
        raise InputError(
            "sample_weight counts as repeated rows, and a row cannot repeat within a series of "
            "time=. Set weight_type='precision', or use weights of 0 and 1."
        )
    assert schema.time is not None
    column = frame.iloc[sample.positions, schema.time].rename(schema.names[schema.time])
    allow_ties = schema.correlations != ("ar1",)
    clock = schema.clock or learn_clock(column, sample.groups, allow_ties=allow_ties)
    return replace(schema, clock=clock), replace(sample, times=clock.steps(column, sample.groups))


def open_source(X: Any, y: Any, sample_weight: Any, groups: Any, resolve: Resolver) -> Source:
    if is_dask(X):
        from .cluster import open_dask

        return Source(*open_dask(X, y, sample_weight, groups, resolve))
    frame = as_frame(X)
    schema = resolve(frame, InMemory(rows_in_use((frame, y, sample_weight, groups))))
    sample = read_sample(frame, schema, y=y, sample_weight=sample_weight, groups=groups)
    if sample.factors:
        schema = replace(schema, inner=sample.inner)
        for factor, own in zip(schema.factors, sample.known_factors, strict=True):
            _check_labels(own.labels, factor.name, len(sample.weight))
        levels = Levels.of(sample.known_factors, sample.inner)
        check_factors(schema.factors, levels, has_series=schema.time is not None)
    if schema.time is not None:
        schema, sample = _with_times(schema, sample, frame)
    rows = sort_rows(sample)
    labels = None if sample.groups is None else sample.groups.labels
    order, each_factor = rows.grouping.order, [each.labels for each in sample.known_factors]
    positions = order if len(order) == len(frame) else sample.positions[order]
    return Source(schema, labels, InMemory(rows), positions, len(frame), each_factor or None)


def check_size(moments: Moments, weight_type: str | None) -> None:
    if moments.n_rows < 2:
        raise InputError(f"X has {moments.n_rows} sample(s) with any weight. Pass at least 2 rows.")
    cure = "If they are precisions, as in lme4, set weight_type='precision'."
    if moments.frequency < 2:
        raise InputError(
            f"sample_weight adds up to {moments.frequency:.3g}, and weights count as repeated "
            f"rows. {cure} For relative weights, divide them by their mean."
        )
    if (
        weight_type is None
        and not 1 / _FAR_FROM_ONE < moments.frequency / moments.n_rows < _FAR_FROM_ONE
    ):
        warn(
            f"sample_weight counts as repeated rows, so these {moments.n_rows} rows count as "
            f"{moments.frequency:.4g}, in the standard errors and in the selection. If that is "
            f"meant, set weight_type='frequency'. {cure}"
        )
    if moments.constant[-1]:
        warn("The response y is constant, so the fit is trivial.")


def check_groups(source: Source, moments: Moments) -> bool:
    """Whether random effects will be fitted. Refuses groups that cannot support them."""
    labels, name = source.labels, source.schema.group_name
    for each in source.factor_labels or ([] if labels is None else [labels]):
        warn_if_alike(each)
    if not len(source.schema.random):
        return False
    if labels is None:
        warn(
            "No groups reached fit, so the model has no random effects. Name a column of X with "
            "group=, or pass groups= to fit (a search forwards it only with metadata routing on). "
            "For a plain regression, set random=None.",
            GroupsWarning,
        )
        return False
    if source.factor_labels is None:
        _check_labels(labels, name, moments.n_rows)
    return True


def _check_labels(labels: pd.Index, name: str, n_rows: int) -> None:
    without = "Leave out its bar or its place in group=; random=None fits no groups at all."
    if len(labels) == 1 and is_resampling():
        raise InputError(
            f"One resample or training fold holds only one group of {name!r}. Use more folds, or "
            "resample by a factor with more groups, in group=."
        )
    if len(labels) == 1:
        raise InputError(
            f"{name!r} holds only one group, and random effects need several. Check the labels. "
            + without
        )
    if len(labels) == n_rows:
        raise InputError(
            f"Every group in {name!r} is a single row, so random effects cannot be told from "
            "noise. Use a column whose labels repeat. " + without
        )
    if len(labels) < 5:
        warn(
            f"{name!r} has only {len(labels)} groups. With fewer than five groups the variances "
            "of random effects are poorly estimated; consider making it a fixed term instead.",
            GroupsWarning,
        )
