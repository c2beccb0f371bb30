"""The time of each row, for semi-variograms and profiles."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._typing import Array
from ..exceptions import InputError
from .clock import CONVERT, plain_times
from .columns import column_names
from .table import as_series, listing, read_numbers


def time_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of the columns that could serve as a time."""
    frame = frame.set_axis(column_names(frame)[0], axis=1)
    if all(dtype.kind in "biuf" for dtype in frame.dtypes.tolist()):
        return frame.copy()
    frame = frame.infer_objects()
    for name, dtype in frame.dtypes.items():
        if dtype.kind in "OMm":
            frame[name] = plain_times(frame[name])
    return frame.loc[:, [dtype.kind in "biufMm" for dtype in frame.dtypes]].copy()


def read_times(time: Any, frame: pd.DataFrame, codes: Array) -> pd.Series:
    """Numbers or dates, from a column's name or a value per row; None is the order in the group.

    Rows whose code is -1 have no weight, and are not checked.
    """
    if time is None:
        return pd.Series(codes).groupby(codes).cumcount().add(1).rename("order within the group")
    if np.ndim(time):
        times = as_series(time, "time", len(codes))
    elif time in frame:
        times = frame[time]
    else:
        raise InputError(
            f"{time!r} is not a numeric or date column of X. Choose from {listing(frame)}, or pass "
            f"one time for each row. {CONVERT}"
        )
    name = "time" if times.name is None else times.name
    times = plain_times(times).reset_index(drop=True).rename(name)
    if infer_dtype(times) in ("string", "categorical"):
        raise InputError(f"time holds text or unordered categories. {CONVERT}")
    read_numbers(in_days(times)[codes >= 0], "time")
    return times if times.dtype.kind == "M" else in_days(times).astype(float)


def in_days(times: pd.Series) -> pd.Series:
    """Dates as days since the first, and durations as days; numbers as they are."""
    times = times - times.min() if times.dtype.kind == "M" else times
    return times / pd.Timedelta(days=1) if times.dtype.kind == "m" else times
