"""Stand-ins for routines whose checks would take most of the time of a small fit.

Two of them use a private method of pandas, and the public route if a release lacks it.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ._typing import Array

try:
    from pandas.api.internals import create_dataframe_from_blocks as _from_blocks
except ImportError:  # before pandas 3
    _from_blocks = None

_IDENTITY = np.eye(32)
_IDENTITY.flags.writeable = False
_MOST_PAIRS = 10_000
_FEW = 12  # values that a set looks up faster than NumPy compares them


def among(values: Array, others: Any) -> Array:
    """``np.isin``, for two vectors."""
    if len(values) * len(others) > _MOST_PAIRS:
        return np.isin(values, others)
    if len(values) < _FEW:
        known = set(others.tolist() if isinstance(others, np.ndarray) else others)
        return np.array([each in known for each in values.tolist()], dtype=bool)
    return (values[:, None] == others).any(axis=1)


def without(values: Array, others: Any) -> Array:
    """``np.setdiff1d``, for values that are distinct."""
    return np.sort(values[~among(values, others)])


def distinct(values: Array) -> list[int]:
    """``np.unique``, for a few integers."""
    return sorted(set(values.tolist()))


def block_diagonal(blocks: Iterable[Array]) -> Array:
    blocks = list(blocks)
    shape = sum(len(each) for each in blocks), sum(each.shape[1] for each in blocks)
    result, row, column = np.zeros(shape, blocks[0].dtype if blocks else float), 0, 0
    for block in blocks:
        result[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return result


def identity(size: int) -> Array:
    """``np.eye``, not to be written to."""
    return _IDENTITY[:size, :size] if size <= len(_IDENTITY) else np.eye(size)


def column_at(frame: pd.DataFrame, position: int) -> pd.Series:
    """``frame.iloc[:, position]``."""
    label = frame.columns[position]
    return (
        frame[label] if type(label) is str and frame.columns.is_unique else frame.iloc[:, position]
    )


def numbers_of(column: pd.Series) -> Array | None:
    """A column's own array, not to be written to, if it has one of NumPy's real types."""
    is_real = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    return np.asarray(column.values) if is_real else None


def numbers_at(frame: pd.DataFrame, position: int) -> Array | None:
    """The same for ``frame.iloc[:, position]``."""
    if not (unwrapped := getattr(pd.DataFrame, "_get_column_array", None)):
        return numbers_of(frame.iloc[:, position])
    values = unwrapped(frame, position)
    return values if isinstance(values, np.ndarray) and values.dtype.kind in "biuf" else None


@lru_cache(maxsize=256)
def _text(names: tuple[str, ...]) -> Any:
    index = pd.Index(list(names))
    return index.to_numpy() if isinstance(index.dtype, np.dtype) else index.array


def frame_of(columns: dict[str, Any]) -> pd.DataFrame:
    """``pd.DataFrame``, for arrays of one length."""
    arrays, names = list(columns.values()), text_index(columns)
    if _from_blocks is None:
        return pd.DataFrame(dict(enumerate(arrays))).set_axis(names, axis=1)
    blocks, alike = [], defaultdict(list)
    for k, each in enumerate(arrays):
        if isinstance(each, np.ndarray):
            alike[each.dtype].append(k)
        else:
            blocks.append((each.copy(), np.array([k])))
    blocks += [(np.array([arrays[k] for k in at]), np.array(at)) for at in alike.values()]
    return _from_blocks(blocks, pd.RangeIndex.from_range(range(len(arrays[0]))), names)


def text_array(names: Iterable[str]) -> Any:
    """In the type that pandas would choose."""
    return _text(tuple(names)).copy()


def text_index(names: Iterable[str]) -> pd.Index:
    return index_of(text_array(names))


def index_of(values: Any) -> pd.Index:
    """``pd.Index``, which takes over an array of text or of integers."""
    unchecked = getattr(pd.Index, "_simple_new", None)
    return unchecked(values) if unchecked else pd.Index(values, dtype=values.dtype, copy=False)
