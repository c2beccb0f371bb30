"""The one door through which every entry point reads X, y, weights and groups."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config

from .._arrays import column_at
from .._typing import Array
from ..exceptions import InputError
from .clock import refuse_missing_times
from .columns import align_columns
from .counts import Counts
from .encoding import REFUSE_UNSEEN, UnseenLevels
from .labels import Groups, check_agreement, joint_groups, read_groups
from .response import has_left_side, read_response
from .schema import Schema
from .table import as_frame, as_response, as_series, read_covariates, read_weights
from .variance_covariate import log_sizes


@dataclass(frozen=True)
class Sample:
    """The rows with a positive weight, in input order. Arrays may be views of the input."""

    values: Array  # the columns in Schema.covariates
    response: Array  # less any offset
    weight: Array
    groups: Groups | None
    positions: Array  # of these rows in the input
    index: pd.Index  # of the whole input
    is_precision: bool  # the weights are precisions, not frequencies
    times: Array | None = None  # in steps
    strata: Array | None = None  # positions among the levels of variance_by
    factors: list[Groups | None] = field(default_factory=list)  # if several; None is one not read
    inner: int = 0  # the one with the most levels in training
    offset: Array | float = 0.0
    log_covariate: Array | None = None  # of the size of what variance_power names
    counts: Counts | None = None  # in the training of a generalized model

    @property
    def known_factors(self) -> list[Groups]:
        return [each for each in self.factors if each is not None]

    def by(self, factor: int) -> "Sample":
        """With that factor's groups as its own. At first they are the inner one's."""
        return replace(self, groups=self.factors[factor]) if self.factors else self

    def take(self, rows: Array) -> "Sample":
        return replace(
            self,
            values=self.values[rows],
            response=self.response[rows],
            weight=self.weight[rows],
            groups=self.groups and replace(self.groups, codes=self.groups.codes[rows]),
            factors=[each and replace(each, codes=each.codes[rows]) for each in self.factors],
            positions=self.positions[rows],
            times=None if self.times is None else self.times[rows],
            strata=None if self.strata is None else self.strata[rows],
            log_covariate=None if self.log_covariate is None else self.log_covariate[rows],
            offset=self.offset[rows] if isinstance(self.offset, np.ndarray) else self.offset,
            counts=self.counts and self.counts.take(rows),
        )

    @property
    def frequency(self) -> Array:
        return np.ones(len(self.weight)) if self.is_precision else self.weight

    @property
    def precision(self) -> Array | float:
        return self.weight if self.is_precision else 1.0


def _is_routing() -> bool:
    return bool(get_config()["enable_metadata_routing"])


def _are_for_a_splitter(keyword: Groups, column: Groups) -> bool:
    """Routing hands a splitter's groups to the model too, and those may be of another factor."""
    return _is_routing() and set(keyword.labels) != set(column.labels)


def read_labels(frame: pd.DataFrame, at: Any, groups: Any, name: str) -> Groups | None:
    """The groups, from the columns at one or more positions, or from the keyword."""
    keyword = None
    if groups is not None:
        keyword = read_groups(as_series(groups, "groups", len(frame)), "groups")
    at = [] if at is None else np.atleast_1d(at)
    if not len(at) or min(at) < 0:
        return keyword
    parts = [read_groups(column_at(frame, j), name) for j in at]
    column = joint_groups(parts, name)
    if keyword is not None and not _are_for_a_splitter(keyword, column):
        check_agreement(column, keyword, name)
    return column


def _read_factors(
    frame: pd.DataFrame, at: Array, schema: Schema, groups: Any, wanted: Any
) -> list[Groups | None]:
    if groups is not None and not _is_routing():
        raise InputError(
            "The model has several grouping factors, which are columns of X. Leave out groups=."
        )
    factors: list[Groups | None] = []
    for k, factor in enumerate(schema.factors):
        is_wanted = wanted is True or k in wanted
        if is_wanted and (absent := [schema.names[j] for j in factor.sources if at[j] < 0]):
            raise InputError(
                f"The group column {absent[0]!r} is not in X. Add it, or list the other factors in "
                "level=."
            )
        factors.append(
            read_labels(frame, at[factor.sources], None, factor.name) if is_wanted else None
        )
    return factors


def read_values(
    frame: pd.DataFrame, at: Array, schema: Schema, needed: Array | None, unseen: UnseenLevels
) -> Array:
    """Return the columns in ``schema.covariates``. Those that are not needed are left at 0."""
    covariates = schema.covariates
    if schema.encoding is not None:
        if needed is None or len(needed) == len(covariates):
            return schema.encoding.encode(frame, at, covariates, unseen)
        values = np.zeros((len(frame), len(covariates)), order="F")
        values[:, covariates.searchsorted(needed)] = schema.encoding.encode(
            frame, at, needed, unseen
        )
        return values
    wanted: Any = at[covariates]
    if len(wanted) and (np.diff(wanted) == 1).all():
        wanted = slice(wanted[0], wanted[-1] + 1)  # a view, not a copy
    return read_covariates(frame.iloc[:, wanted], schema.names_of(covariates))


def _needed_column(frame: pd.DataFrame, at: Array, schema: Schema, j: int, cure: str) -> pd.Series:
    if at[j] < 0:
        raise InputError(
            f"The model's errors depend on {schema.names[j]!r}, which is not in X. {cure}"
        )
    return frame.iloc[:, at[j]].rename(schema.names[j])


def _read_times(
    frame: pd.DataFrame, at: Array, schema: Schema, groups: Groups | None
) -> Array | None:
    if schema.time is None:
        return None
    cure = "Add that column, or predict with serial=False."
    refuse_missing_times(column := _needed_column(frame, at, schema, schema.time, cure), groups)
    return None if schema.clock is None else schema.clock.steps(column, groups)


def _read_strata(
    frame: pd.DataFrame, at: Array, schema: Schema, unseen: UnseenLevels
) -> Array | None:
    if schema.strata is None:
        return None
    _needed_column(frame, at, schema, schema.strata.sources[0], "Add that column.")
    if not len(frame):
        return np.zeros(0, dtype=int)
    return schema.strata.codes(frame, at, allow_unseen=unseen.averaged or schema.implied_strata)


def _read_log_covariate(frame: pd.DataFrame, at: Array, schema: Schema) -> Array | None:
    if schema.power is None or schema.power.source is None:
        return None
    return log_sizes(_needed_column(frame, at, schema, schema.power.source, "Add that column."))


def read_sample(
    X: Any,
    schema: Schema,
    *,
    y: Any = None,
    need_y: bool = True,
    sample_weight: Any = None,
    groups: Any = None,
    use_groups: bool | list[int] = True,
    use_times: bool = True,
    use_strata: bool = True,
    owner: str = "the model",
    allow_empty: bool = False,
    needed: Array | None = None,
    unseen: UnseenLevels = REFUSE_UNSEEN,
) -> Sample:
    """Validate a table against the schema. Without ``need_y`` the response is zero.

    ``use_groups`` may list some of several factors, and ``needed`` some of a formula's columns.
    """
    frame = as_frame(X)
    index = frame.index
    if not len(frame) and not allow_empty:
        raise InputError(f"X has 0 sample(s) (shape={frame.shape}). Pass at least one row.")
    at = align_columns(
        frame, schema, owner, need_group=use_groups is True and groups is None, needed=needed
    )
    given = None
    if need_y and (y is not None or not has_left_side(schema)):
        given = as_response(y, len(frame))
    weight = read_weights(sample_weight, len(frame))
    positions = np.arange(len(frame)) if sample_weight is None else np.flatnonzero(weight)
    if len(positions) < len(frame):
        if not len(positions) and not allow_empty:
            raise InputError("Every sample_weight is zero. Give some rows a non-zero weight.")
        if groups is not None:
            groups = as_series(groups, "groups", len(frame)).iloc[positions]
        frame, weight = frame.iloc[positions], weight[positions]
        given = None if given is None else given.iloc[positions]
    labels, factors, inner = None, [], schema.inner or 0
    if use_groups and schema.has_factors:
        factors = _read_factors(frame, at, schema, groups, use_groups)
        if schema.inner is None:
            inner = int(np.argmax([len(each.labels) if each else 0 for each in factors]))
        labels = factors[inner]
    elif use_groups:
        labels = read_labels(frame, at[schema.group_sources], groups, schema.group_name)
    times = _read_times(frame, at, schema, labels) if use_times else None
    values = read_values(frame, at, schema, needed, unseen)
    response = read_response(frame, at, schema, given) if need_y else np.zeros(len(frame))
    offset: Array | float = 0.0
    if schema.offset is not None and len(frame):
        offset = schema.offset.numbers(frame, at)[:, 0]
        response = response - offset * need_y
    return Sample(
        values=values,
        response=response,
        offset=offset,
        weight=weight,
        groups=labels,
        positions=positions,
        index=index,
        is_precision=schema.weight_type == "precision",
        times=times,
        factors=factors,
        inner=inner,
        strata=_read_strata(frame, at, schema, unseen) if use_strata else None,
        log_covariate=_read_log_covariate(frame, at, schema) if use_strata else None,
    )


def read_training(
    X: Any, schema: Schema, y: Any, sample_weight: Any, groups: Any, *, allow_empty: bool = False
) -> Sample:
    """Read the rows that a model is fitted to, with the counts of a generalized one."""
    given = {"sample_weight": sample_weight, "groups": groups, "allow_empty": allow_empty}
    if (response := schema.generalized) is None:
        return read_sample(X, schema, y=y, **given)
    frame = as_frame(X)
    numbers, trials = np.zeros((2, 0))
    if len(frame):
        numbers, trials = response.read(frame, np.arange(frame.shape[1]), y)
    sample = read_sample(frame, schema, y=numbers, **given)
    offset = sample.offset + np.zeros(len(used := sample.positions))
    return replace(sample, counts=Counts(numbers[used], trials[used], offset))
