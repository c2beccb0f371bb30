"""Quicker spellings of a few library calls, whose checks add up to a fifth of a small fit."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ._typing import Array


def among(values: Array, others: Array | list[int]) -> Array:
    """Return ``np.isin(values, others)`` without the lookup table that slows short input."""
    return np.isin(values, others, kind="sort")


def column_at(frame: pd.DataFrame, position: int) -> pd.Series:
    """Return ``frame.iloc[:, position]``."""
    label = frame.columns[position]
    return (
        frame[label] if type(label) is str and frame.columns.is_unique else frame.iloc[:, position]
    )


@lru_cache(maxsize=256)
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names))


def text_index(names: list[str] | tuple[str, ...]) -> pd.Index:
    """Return ``pd.Index(names)``, without inferring the type of the same names again."""
    return _index(tuple(names)).copy(deep=True)


def frame_of(columns: dict[str, Any]) -> pd.DataFrame:
    """Return ``pd.DataFrame(columns)``, for arrays that it may keep."""
    frame = pd.DataFrame(dict(enumerate(columns.values())), copy=False)
    frame.columns = text_index(list(columns))
    return frame
