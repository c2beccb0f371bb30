"""The time of each row, for semi-variograms and profiles."""

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import InputError
from .table import as_series, listing, read_numbers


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
            "one time for each row."
        )
    times = times.reset_index(drop=True).rename("time" if times.name is None else times.name)
    if times.dtype.kind == "m":
        times = times / pd.Timedelta(days=1)
    read_numbers(in_days(times)[codes >= 0], "time")
    return times if times.dtype.kind == "M" else times.astype(float)


def in_days(times: pd.Series) -> pd.Series:
    """Dates as days since the first; numbers as they are."""
    return (times - times.min()) / pd.Timedelta(days=1) if times.dtype.kind == "M" else times
