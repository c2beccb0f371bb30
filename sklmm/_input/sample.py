"""The one door through which every entry point reads X, y, weights and groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import InputError
from .labels import Groups, check_agreement, read_groups
from .schema import Schema, align_columns
from .table import as_frame, as_response, as_series, read_covariates, read_numbers, read_weights


@dataclass(frozen=True)
class Sample:
    """The rows with a positive weight, in input order. Arrays may be views of the input."""

    values: Array  # the columns in Schema.covariates
    response: Array
    weight: Array
    groups: Groups | None
    positions: Array  # of these rows in the input
    index: pd.Index  # of the whole input
    is_precision: bool  # the weights are precisions, not frequencies

    @property
    def frequency(self) -> Array:
        return np.ones(len(self.weight)) if self.is_precision else self.weight

    @property
    def precision(self) -> Array | float:
        return self.weight if self.is_precision else 1.0


def read_labels(frame: pd.DataFrame, at: int | None, groups: Any, name: str) -> Groups | None:
    """The groups, from the column at a position or from the keyword."""
    keyword = None
    if groups is not None:
        keyword = read_groups(as_series(groups, "groups", len(frame)), "groups")
    if at is None or at < 0:
        return keyword
    column = read_groups(frame.iloc[:, at], name)
    if keyword is not None:
        check_agreement(column, keyword, name)
    return column


def read_sample(
    X: Any,
    schema: Schema,
    *,
    y: Any = None,
    need_y: bool = True,
    sample_weight: Any = None,
    groups: Any = None,
    use_groups: bool = True,
    owner: str = "the model",
    allow_empty: bool = False,
) -> Sample:
    """Validate a table against the schema. Without ``need_y`` the response is zero."""
    frame = as_frame(X)
    index = frame.index
    if not len(frame) and not allow_empty:
        raise InputError(f"X has 0 sample(s) (shape={frame.shape}). Pass at least one row.")
    at = align_columns(frame, schema, owner, need_group=use_groups and groups is None)
    response = as_response(y, len(frame)) if need_y else None
    weight = read_weights(sample_weight, len(frame))
    positions = np.flatnonzero(weight)
    if len(positions) < len(frame):
        if not len(positions) and not allow_empty:
            raise InputError("Every sample_weight is zero. Give some rows a non-zero weight.")
        if groups is not None:
            groups = as_series(groups, "groups", len(frame)).iloc[positions]
        frame, weight = frame.iloc[positions], weight[positions]
        response = None if response is None else response.iloc[positions]
    labels = None
    if use_groups:
        group_at = None if schema.group is None else at[schema.group]
        labels = read_labels(frame, group_at, groups, schema.group_name)
    covariates = schema.covariates
    wanted: Any = at[covariates]
    if len(wanted) and (np.diff(wanted) == 1).all():
        wanted = slice(wanted[0], wanted[-1] + 1)  # a view, not a copy
    return Sample(
        values=read_covariates(frame.iloc[:, wanted], schema.names_of(covariates)),
        response=np.zeros(len(frame)) if response is None else read_numbers(response, "y"),
        weight=weight,
        groups=labels,
        positions=positions,
        index=index,
        is_precision=schema.weight_type == "precision",
    )
