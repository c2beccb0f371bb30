"""Opening a training table, in memory or on Dask, and checking that it can be fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import GroupsWarning, InputError, warn
from .clock import in_group, learn_clock, warn_if_alphabetical
from .counts import Counts
from .encoding import is_resampling
from .factors import Levels, check_factors
from .moments import Moments
from .rows import InMemory, Partitioned, RawRows, Resolver, UsedRows, rows_in_use, sort_rows
from .sample import Sample, read_training
from .schema import Schema
from .table import as_frame, empty_head, is_dask
from .untidy import may_be_numeric_dates, warn_about_labels, warn_if_numeric_dates
from .visits import learn_visits, with_feasible_correlations

_FAR_FROM_ONE = 2  # for the mean weight; the counts of a bootstrap sample average 1.6
_SAMPLED_VALUES = 5000  # by which a column is taken for dates


@dataclass(frozen=True)
class Source:
    schema: Schema
    labels: pd.Index | None
    rows: Partitioned[RawRows]
    positions: Array | None = None  # of the sorted rows in an input that is in memory
    n_input: int = 0
    factor_labels: list[pd.Index] | None = None  # if there are several factors
    offset: Array | float = 0.0  # of the sorted rows, whose response is net of it
    given: UsedRows | None = None  # an input that is in memory, with its sample weights
    nesting: list[tuple[int, int]] | None = None  # of several factors
    counts: Counts | None = None  # of a generalized model, in the order of the input
    used: Array | None = None  # the positions there of the rows that have those counts

    @property
    def group_counts(self) -> list[int]:
        return [len(each) for each in self.factor_labels or [self.labels] if each is not None]


def _with_times(schema: Schema, sample: Sample, column: pd.Series) -> tuple[Schema, Sample]:
    """The step comes from the gaps within groups, so it is learned after the labels are read."""
    if schema.may_correlate and (sample.frequency != 1).any():
        raise InputError(
            "sample_weight counts as repeated rows, and a row cannot repeat within a series of "
            "time=. Set weight_type='precision', or use weights of 0 and 1."
        )
    assert schema.time is not None
    column = column.rename(schema.names[schema.time])
    if column.dtype.kind in "iuf" and schema.time not in schema.sources(schema.covariates):
        warn_if_numeric_dates(column.to_numpy(dtype=float), schema.names[schema.time])
    needs_order = any(each.needs_order and each.links_rows for each in schema.offered_correlations)
    clock = schema.clock or learn_clock(
        column, sample.groups, allow_labels=bool(schema.visit_correlations) and not needs_order
    )
    times = clock.steps(column, sample.groups)
    schema = replace(schema, clock=clock, visits=schema.visits or learn_visits(column, times))
    sample = replace(sample, times=times)
    if clock.has_ties:
        _check_ties(schema, sample, column)
    if needs_order:
        warn_if_alphabetical(clock, str(column.name))
    return with_feasible_correlations(schema, sample), sample


def _check_ties(schema: Schema, sample: Sample, column: pd.Series) -> None:
    """Refuse two rows of a group at one time, unless a correlation on offer can hold them."""
    offered = schema.visit_correlations or schema.offered_correlations
    if any(each.allows_ties for each in offered):
        if schema.may_correlate:
            _warn_of_ties(sample, str(column.name))
        return
    codes = np.zeros(len(column), dtype=int) if sample.groups is None else sample.groups.codes
    is_tied = pd.DataFrame({"group": codes, "time": sample.times}).duplicated().to_numpy()
    if is_tied.any() and (sample.groups is not None or not schema.visit_correlations):
        row = int(is_tied.argmax())
        raise InputError(
            f"Two rows{in_group(sample.groups, row)} have the time {column.iloc[row]} in "
            f"{column.name!r}, and under correlation={offered[-1].name!r} their errors would be "
            "equal. Drop or merge such rows, and check that no two groups share a label. If they "
            "are separate measurements, use correlation='ar1+noise'."
        )


def _warn_of_ties(sample: Sample, name: str) -> None:
    """The noise is estimated from rows at one time, so they must be separate measurements."""
    codes = 0 if sample.groups is None else sample.groups.codes
    rows = pd.DataFrame({"group": codes, "time": sample.times, "response": sample.response})
    n_tied, n_copies = rows.duplicated(["group", "time"]).sum(), rows.duplicated().sum()
    if sample.groups is None and n_tied:
        warn(
            f"With no groups, all rows form one series along {name!r}, though {n_tied} of them "
            "repeat a time. If they belong to several series, name the column of their labels "
            "with group=.",
            GroupsWarning,
        )
    elif 2 * n_copies > n_tied:
        warn(
            f"{n_copies} row(s) are tied with another of their group in both {name!r} and the "
            "response. Such ties pass for measurements without noise, which can shrink sigma2_ "
            "and the standard errors, and hides the effects of columns that differ among tied "
            "rows. If they are copies of one measurement, keep one row for each group and time."
        )


def _with_groups_learned(
    schema: Schema, sample: Sample, times: pd.Series | None
) -> tuple[Schema, Sample, Levels | None]:
    """Check several factors, and learn the clock. That needs no column of X but these."""
    levels = None
    if sample.factors:
        schema = replace(schema, inner=sample.inner)
        for factor, groups_of_factor in zip(schema.factors, sample.known_factors, strict=True):
            _check_labels(groups_of_factor.labels, factor.name, len(sample.weight), schema)
        levels = Levels.of(sample.known_factors, sample.inner)
        check_factors(schema.factors, levels, has_series=schema.time is not None)
    if times is not None:
        schema, sample = _with_times(schema, sample, times)
    return schema, sample, levels


def _source_of(
    schema: Schema, sample: Sample, levels: Levels | None, rows: Partitioned[RawRows]
) -> Source:
    return Source(
        schema,
        None if sample.groups is None else sample.groups.labels,
        rows,
        factor_labels=[each.labels for each in sample.known_factors] or None,
        nesting=None if levels is None else levels.nesting,
        counts=sample.counts,
        used=sample.counts and sample.positions,
    )


def _open_dask(X: Any, y: Any, sample_weight: Any, groups: Any, resolve: Resolver) -> Source:
    """Where a group's rows must be seen together, move them into one partition."""
    from . import cluster, whole_groups

    partitions = cluster.zip_partitions(X, y=y, sample_weight=sample_weight, groups=groups)
    schema = resolve(empty_head(X), partitions.map(rows_in_use))
    if not schema.has_factors and schema.time is None and schema.generalized is None:
        return Source(schema, *cluster.split_groups(partitions, schema, groups is not None))
    outline = whole_groups.Outline.of(partitions, schema)
    schema, sample, levels = _with_groups_learned(schema, outline.sample, outline.times)
    return _source_of(schema, sample, levels, outline.gathered(partitions, schema, levels))


def open_source(X: Any, y: Any, sample_weight: Any, groups: Any, resolve: Resolver) -> Source:
    """Resolve the columns, check the rows, and sort them by group."""
    if is_dask(X):
        return _open_dask(X, y, sample_weight, groups, resolve)
    frame = as_frame(X)
    schema = resolve(frame, InMemory(given := rows_in_use((frame, y, sample_weight, groups))))
    sample = read_training(frame, schema, y, sample_weight, groups)
    for j in (j for each in schema.factors if each.sources[1:] for j in each.sources):
        if frame.dtypes.iloc[j].kind == "f":  # the joint labels are text, and no longer show it
            warn_about_labels(pd.Index(frame.iloc[:, j].dropna()), schema.names[j], are_groups=True)
    times = None if schema.time is None else frame.iloc[sample.positions, schema.time]
    schema, sample, levels = _with_groups_learned(schema, sample, times)
    rows = sort_rows(sample)
    order = rows.grouping.order
    return replace(
        _source_of(schema, sample, levels, InMemory(rows)),
        positions=order if len(order) == len(frame) else sample.positions[order],
        n_input=len(frame),
        offset=rows.grouping.sort(sample.offset) if isinstance(sample.offset, np.ndarray) else 0.0,
        given=given,
    )


def check_size(moments: Moments, schema: Schema) -> None:
    if moments.n_rows < 2:
        raise InputError(f"X has {moments.n_rows} sample(s) with any weight. Pass at least 2 rows.")
    cure = "If they are precisions, as in lme4, set weight_type='precision'."
    if schema.generalized is not None:
        cure = "If they count trials, as in lme4, use cbind(successes, failures) or trials=."
    if moments.frequency < 2:
        raise InputError(
            f"sample_weight adds up to {moments.frequency:.3g}, and weights count as repeated "
            f"rows. {cure} For relative weights, divide them by their mean."
        )
    if (
        schema.weight_type is None
        and not 1 / _FAR_FROM_ONE < moments.frequency / moments.n_rows < _FAR_FROM_ONE
    ):
        warn(
            f"sample_weight counts as repeated rows, so these {moments.n_rows} rows count as "
            f"{moments.frequency:.4g}, in the standard errors and in the selection. If that is "
            f"meant, set weight_type='frequency'. {cure}"
        )
    if moments.constant[-1]:
        warn("The response y is constant, so the fit is trivial. Check that y is the right column.")


def _distinct_values(rows: RawRows, column: int) -> list[float]:
    return pd.unique(rows.values[:, column])[:_SAMPLED_VALUES].tolist()


def warn_of_numeric_dates(source: Source, moments: Moments) -> None:
    """Look at the covariates whose mean is of the size that a date such as 20201231 has."""
    schema = source.schema
    for column, mean in enumerate(moments.mean[:-1].tolist()):
        if may_be_numeric_dates(mean):
            values = np.array(source.rows.total(_distinct_values, column))
            warn_if_numeric_dates(values, schema.columns[schema.covariates[column]])


def check_groups(source: Source, moments: Moments) -> bool:
    """Whether random effects will be fitted. Refuses groups that cannot support them."""
    labels, name = source.labels, source.schema.group_name
    names = [each.name for each in source.schema.factors] or [name]
    for each, factor in zip(source.factor_labels or [labels], names, strict=True):
        if each is not None:
            warn_about_labels(each, factor, are_groups=True)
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
        _check_labels(labels, name, moments.n_rows, source.schema)
    return True


def _check_labels(labels: pd.Index, name: str, n_rows: int, schema: Schema) -> None:
    without = (
        "Or leave out its bar."
        if schema.formula
        else "Or leave it out of group=; random=None fits no groups at all."
    )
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
    if len(labels) == n_rows and schema.generalized is None:  # its family says if it can have that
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
