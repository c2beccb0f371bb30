"""Dask tables: every pass over the rows runs on the cluster, and only sums come back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import meta_nonempty

from .._typing import Array
from ..exceptions import InputError, InputTypeError
from .alignment import check_alignment
from .columns import align_columns
from .labels import locate, sort_labels, warn_if_other_type
from .rows import RawRows, sort_rows
from .sample import Sample, read_training
from .schema import Schema
from .table import as_response, as_series, empty_head, read_numbers, read_weights

_FAN_IN = 4


class _Steps:
    """Functions that run on a partition in one task, so that no rows are held between tasks."""

    def __init__(self, steps: tuple[tuple[Callable, tuple], ...]) -> None:
        self.steps = steps


def _run(steps: _Steps, *part: Any) -> Any:
    for function, args in steps.steps:
        part = function(part, *args)
    return part


def _add_all(*parts: Any) -> Any:
    return reduce(add, parts)


@dataclass(frozen=True)
class OnCluster:
    """A table in Dask partitions. Workers hold no state that Dask could not compute again."""

    partitions: list[tuple]
    steps: tuple[tuple[Callable, tuple], ...] = ()

    def map(self, function: Callable, *args: Any) -> "OnCluster":
        return OnCluster(self.partitions, (*self.steps, (function, args)))

    def tasks(self) -> list:
        steps = dask.delayed(_Steps(self.steps), traverse=False)
        return [dask.delayed(_run)(steps, *partition) for partition in self.partitions]

    def total(self, function: Callable, *args: Any) -> Any:
        parts = self.map(function, *args).tasks()
        while len(parts) > 1:  # a fixed tree, so the rounding does not depend on the schedule
            starts = range(0, len(parts), _FAN_IN)
            parts = [dask.delayed(_add_all)(*parts[k : k + _FAN_IN]) for k in starts]
        return parts[0].compute()

    def local(self) -> None:
        return None


def zip_partitions(X: Any, **companions: Any) -> OnCluster:
    if not isinstance(X, dd.DataFrame):
        raise InputTypeError("X must be a Dask DataFrame. Use dask.dataframe.from_dask_array.")
    # The optimizer may merge the partitions of X and of y in different ways.
    columns = [X.to_delayed(optimize_graph=False)]
    for name, values in companions.items():
        if values is None:
            columns.append([None] * len(columns[0]))
            continue
        if not isinstance(values, dd.Series | dd.DataFrame):
            raise InputTypeError(
                f"X is a Dask DataFrame, so {name} must be a Dask Series beside it."
            )
        columns.append(values.to_delayed(optimize_graph=False))
        if len(columns[-1]) != len(columns[0]):
            raise InputError(
                f"X has {len(columns[0])} partitions and {name} has {len(columns[-1])}. Take both "
                "from one Dask DataFrame."
            )
    partitions = list(zip(*columns, strict=True))
    given = {name: values for name, values in companions.items() if values is not None}
    check_alignment({"X": X, **given}, partitions)
    return OnCluster(partitions)


def read_partition(partition: tuple, schema: Schema) -> Sample:
    X, y, sample_weight, groups = partition
    return read_training(X, schema, y, sample_weight, groups, allow_empty=True)


@dataclass(frozen=True)
class _Labels:
    labels: pd.Index

    def __add__(self, other: "_Labels") -> "_Labels":
        if not len(self.labels):
            return other
        new = other.labels[locate(self.labels, other.labels) < 0]
        return _Labels(self.labels.append(new)) if len(new) else self


def _labels(sample: Sample) -> _Labels:
    return _Labels(pd.Index([]) if sample.groups is None else sample.groups.labels)


def _sort(sample: Sample, labels: pd.Index | None) -> RawRows:
    if labels is None or sample.groups is None:
        return sort_rows(sample)
    return sort_rows(sample, locate(labels, sample.groups.labels))


def all_labels(parts: list[pd.Index]) -> pd.Index:
    """Return the labels of several partitions together, sorted."""
    labels = _add_all(*map(_Labels, parts)).labels
    return labels[sort_labels(labels)]


def split_groups(
    partitions: OnCluster, schema: Schema, has_keyword: bool
) -> tuple[pd.Index | None, OnCluster]:
    """Return the labels, and the sorted rows of each partition, among which groups may be split."""
    samples, labels = partitions.map(read_partition, schema), None
    if schema.group is not None or has_keyword:
        labels = all_labels([samples.total(_labels).labels])
    return labels, samples.map(_sort, labels)


def _predict(X: Any, groups: Any, predict: Callable, return_std: bool) -> pd.DataFrame:
    values = predict(X, groups, return_std) if len(X) else np.zeros((1 + return_std, 0))
    columns = ["prediction", "std"][: 1 + return_std]
    return pd.DataFrame(np.atleast_2d(values).T, index=X.index, columns=columns)


def check_ahead(
    X: Any, groups: Any, schema: Schema, known: pd.Index | None, needed: Array | None, owner: str
) -> None:
    """Say now what the columns' names and types show, since a worker's warning may go unseen."""
    if not isinstance(X, dd.DataFrame):
        return
    at = align_columns(
        empty_head(X), schema, owner, need_group=known is not None and groups is None, needed=needed
    )
    if schema.group is not None and at[schema.group] >= 0 and len(schema.group_sources) == 1:
        groups = X.iloc[:, [at[schema.group]]]
    if known is not None and isinstance(groups, dd.Series | dd.DataFrame):
        example = as_series(meta_nonempty(empty_head(groups)).iloc[:1], "groups", 1)
        if example.dtype != "category" and example.dtype != object:
            warn_if_other_type(known, pd.Index(example.tolist()))


def map_predictions(predict: Callable, X: Any, groups: Any, return_std: bool) -> Any:
    """Lazy predictions that Dask knows to be row for row with X, whatever the index."""
    zip_partitions(X, groups=groups)  # for its checks
    frame = dd.map_partitions(
        partial(_predict, predict=predict, return_std=return_std),
        X,
        groups,
        meta=_predict(empty_head(X), None, predict, return_std),
        enforce_metadata=False,
        align_dataframes=False,
    )
    return (frame["prediction"], frame["std"]) if return_std else frame["prediction"]


def _score_sums(partition: tuple, predict: Callable, observe: Callable) -> list[tuple[float, ...]]:
    """The weight, the mean of y, its variance and the mean squared error, if there are rows."""
    X, y, sample_weight, groups = partition
    weight = read_weights(sample_weight, len(X))
    if not weight.any():
        return []
    response = read_numbers(as_response(observe(X, y), len(X)), "y")
    mean = np.average(response, weights=weight)
    squares = (response - mean) ** 2, (response - predict(X, groups, False)) ** 2
    return [(weight.sum(), mean, *np.average(squares, axis=1, weights=weight))]


def score_partitions(
    predict: Callable, observe: Callable, X: Any, y: Any, sample_weight: Any, groups: Any
) -> float:
    """R², with X and y from one run of the graph: a second may order the rows differently."""
    partitions = zip_partitions(X, y=y, sample_weight=sample_weight, groups=groups)
    weight, mean, variance, error = np.transpose(partitions.total(_score_sums, predict, observe))
    total = weight @ (variance + (mean - np.average(mean, weights=weight)) ** 2)
    return float(1 - weight @ error / total) if total else float(not error.any())


def _by_partition(X: Any, groups: Any, function: Callable, meta: pd.DataFrame) -> pd.DataFrame:
    if not len(X):
        return meta
    return pd.DataFrame(function(X, groups), X.index, meta.columns).astype(meta.dtypes)


def map_rows(function: Callable, X: Any, groups: Any, columns: dict[Any, Any]) -> Any:
    """Apply a function of X and the groups lazily. ``columns`` has its results' names and types."""
    zip_partitions(X, groups=groups)  # for its checks
    meta = pd.DataFrame(columns=list(columns), index=empty_head(X).index).astype(columns)
    task = partial(_by_partition, function=function, meta=meta)
    return dd.map_partitions(
        task, X, groups, meta=meta, enforce_metadata=False, align_dataframes=False
    )
