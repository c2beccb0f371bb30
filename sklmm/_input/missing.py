"""Leaving out incomplete rows, for the functions that take a formula and a table."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import column_at
from .._typing import Array
from ..exceptions import InputError, warn
from .columns import column_names
from .table import as_frame, as_series

_SMALL = 100_000  # cells


def warn_of_gaps(counts: pd.Series, n_dropped: int, n_rows: int) -> None:
    listed = ", ".join(f"{count} in {name!r}" for name, count in counts[counts > 0].items())
    if n_dropped == n_rows > 0:
        raise InputError(
            f"Every row has a missing value ({listed}). Leave out the emptiest column."
        )
    if n_dropped:
        warn(f"Dropped {n_dropped} of {n_rows} rows for missing values: {listed}.")


def _gaps(frame: pd.DataFrame, positions: list[int]) -> list[Array]:
    """Mark the missing values of some columns. A small table is quicker to check as a whole."""
    if frame.size < _SMALL:
        return list(frame.isna().to_numpy(dtype=bool).T[positions])
    return [np.asarray(pd.isna(column_at(frame, j).array)) for j in positions]


def complete_rows(X: Any, used: list[str], *, quietly: bool = False) -> Array:
    """A mask of the rows with a value in each of the used columns."""
    frame = as_frame(X)
    at = {name: j for j, name in enumerate(column_names(frame)[0])}
    present = [name for name in used if name in at]
    gaps = dict(zip(present, _gaps(frame, [at[name] for name in present]), strict=True))
    incomplete = reduce(np.logical_or, gaps.values(), np.zeros(len(frame), dtype=bool))
    if incomplete.any() and not quietly:
        counts = pd.Series({name: each.sum() for name, each in gaps.items()})
        warn_of_gaps(counts, incomplete.sum(), len(frame))
    return ~incomplete


def keep_rows(kept: Array, X: Any, *companions: Any) -> list[Any]:
    """X and what goes with its rows. A companion that is no column, or is cut already, stays."""
    if kept.all():
        return [X, *companions]
    return [
        as_frame(X)[kept],
        *(
            as_series(each, "A column", len(kept))[kept]
            if np.ndim(each) and len(each) == len(kept)
            else each
            for each in companions
        ),
    ]
