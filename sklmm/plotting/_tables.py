"""Reading a user's table for the plots that need no fit."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._input.columns import column_names, group_position
from .._input.labels import Groups
from .._input.sample import read_labels
from .._input.table import as_frame, as_response, listing, read_numbers
from ..exceptions import InputError


def read_table(X: Any, group: Any, groups: Any) -> tuple[pd.DataFrame, Groups]:
    """The table without its group column, and the groups."""
    frame = as_frame(X)
    names = column_names(frame)[0]
    at = group_position(group, frame)
    name = "group" if at is None else names[at]
    membership = read_labels(frame, at, groups, name)
    if membership is None:
        raise InputError("The groups are unknown. Name their column with group=, or pass groups=.")
    frame = frame.set_axis(names, axis=1)
    return frame if at is None else frame.drop(columns=name), Groups(
        membership.labels.rename(name), membership.codes
    )


def read_response(y: Any, n_rows: int) -> pd.Series:
    response = as_response(y, n_rows)
    return pd.Series(
        read_numbers(response, "y"), name="y" if response.name is None else response.name
    )


def numeric_columns(frame: pd.DataFrame, columns: Sequence[str] | None) -> pd.DataFrame:
    frame = frame.infer_objects()
    frame = frame.loc[:, [dtype.kind in "biuf" for dtype in frame.dtypes]]
    if unknown := [name for name in columns or () if name not in frame]:
        raise InputError(
            f"{listing(unknown)} is not a numeric column. Choose from {listing(frame)}."
        )
    return (frame if columns is None else frame[list(columns)]).astype(float).reset_index(drop=True)
