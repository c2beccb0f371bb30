"""Quicker spellings of a few library calls, whose checks add up to a fifth of a small fit."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ._typing import Array

_MOST_PAIRS = 10_000


def among(values: Array, others: Array | list[int]) -> Array:
    """Return ``np.isin(values, others)`` for two vectors. Short ones are compared pair by pair."""
    if len(values) * len(others) > _MOST_PAIRS:
        return np.isin(values, others)
    return (values[:, None] == others).any(axis=1)


def column_at(frame: pd.DataFrame, position: int) -> pd.Series:
    """Return ``frame.iloc[:, position]``."""
    label = frame.columns[position]
    return (
        frame[label] if type(label) is str and frame.columns.is_unique else frame.iloc[:, position]
    )


@lru_cache(maxsize=256)
def _text(names: tuple[str, ...]) -> Any:
    return pd.Index(list(names)).values


def text_array(names: list[str] | tuple[str, ...]) -> Any:
    """Return ``pd.Index(names).values``, without inferring the type of the same names again."""
    return _text(tuple(names)).copy()


def text_index(names: list[str] | tuple[str, ...]) -> pd.Index:
    """Return ``pd.Index(names)``."""
    return pd.Index(text_array(names), copy=False)


def frame_of(columns: dict[str, Any]) -> pd.DataFrame:
    """Return ``pd.DataFrame(columns)``, for arrays that it may keep."""
    frame = pd.DataFrame(dict(enumerate(columns.values())), copy=False)
    frame.columns = text_index(list(columns))
    return frame
