"""The order of a group's rows, on which the Cholesky residuals and the serial tests depend."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._input.sample import Sample
from .._input.times import in_days, read_times
from .._typing import Array

ARBITRARY = "arbitrary order within the group"
_SORTED = 0.95  # the share of steps that must go one way for rows to count as sorted
_FEWEST_STEPS = 10  # below this, they may do so by chance


@dataclass(frozen=True)
class RowOrder:
    sample: Sample  # in that order
    time: pd.Series  # of every input row

    @property
    def is_arbitrary(self) -> bool:
        return self.time.name == ARBITRARY


def _steps(values: Array, codes: Array) -> Array:
    """The sign of each change from one row of a group to its next."""
    order = codes.argsort(kind="stable")
    steps = np.sign(np.diff(values[order].astype(float)))[np.diff(codes[order]) == 0]
    return steps[steps != 0]


def _is_sorted_by_response(sample: Sample, columns: pd.DataFrame, codes: Array) -> bool:
    """A response that grows with a time column is not why the rows are in their order."""
    steps = _steps(sample.response, codes)
    if len(steps) < _FEWEST_STEPS or abs(steps.mean()) < 2 * _SORTED - 1:
        return False
    for _, column in columns.iloc[sample.positions].items():
        column_steps = _steps(in_days(column).to_numpy(dtype=float, na_value=np.nan), codes)
        if len(column_steps) >= _SORTED * len(steps) and abs(column_steps.mean()) == 1:
            return False
    return True


def _scramble(sample: Sample) -> Array:
    """A key that has no bearing on the response's size, and none on where the row stood."""
    rows = pd.DataFrame(sample.values).assign(y=sample.response)
    return pd.util.hash_pandas_object(rows, index=False).to_numpy()


def put_in_sequence(sample: Sample, columns: pd.DataFrame, time: Any) -> RowOrder:
    """Order by ``time``. Without it the rows keep their order, unless the response set that."""
    codes = np.full(len(sample.index), -1)
    group_codes = np.arange(len(sample.positions)) if sample.groups is None else sample.groups.codes
    codes[sample.positions] = group_codes
    if time is None and sample.times is not None:
        time = pd.Series(sample.times, sample.positions, name="step").reindex(range(len(codes)))
    times = read_times(time, columns, codes)
    if time is not None:
        days = in_days(times).to_numpy(dtype=float, na_value=np.nan)[sample.positions]
        return RowOrder(sample.take(np.lexsort((_scramble(sample), days))), times)
    if not _is_sorted_by_response(sample, columns, group_codes):
        return RowOrder(sample, times)
    order = _scramble(sample).argsort(kind="stable")
    times.iloc[sample.positions[order]] = (
        times.iloc[sample.positions].groupby(group_codes[order]).cumcount().to_numpy() + 1
    )
    return RowOrder(sample.take(order), times.rename(ARBITRARY))
