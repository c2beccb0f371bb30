"""Stand-ins for routines whose checks would take most of the time of a small fit."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ._typing import Array

_MOST_PAIRS = 10_000


def among(values: Array, others: Any) -> Array:
    """``np.isin``, for two vectors."""
    if len(values) * len(others) > _MOST_PAIRS:
        return np.isin(values, others)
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


@lru_cache(maxsize=256)
def _text(names: tuple[str, ...]) -> Any:
    index = pd.Index(list(names))
    return index.to_numpy() if isinstance(index.dtype, np.dtype) else index.array


def text_array(names: Iterable[str]) -> Any:
    """In the type that pandas would choose."""
    return _text(tuple(names)).copy()


def text_index(names: Iterable[str]) -> pd.Index:
    return pd.Index(array := text_array(names), dtype=array.dtype, copy=False)
