"""The time of a model's rows, counted in steps that the training rows define."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._storage import record
from .._typing import Array
from ..exceptions import InputError, warn
from .labels import Groups, locate, plain_index
from .table import listing, read_numbers

_WHOLE = 1e-3  # of a step; single precision leaves about this much in a calendar year's tenths
_MOST_STEPS = 400  # in a typical gap; a finer step would say nothing about the series
_FINEST_DIVISION = 12  # of the shortest gap, in the search for a step that is no integer
_SAME_DAY = 3  # days of the month that are this close count as one, as the ends of months do
_FAR_ORIGIN = 1e6  # times beyond it count from the first, or a step's fractions are lost
_DAY = 86_400.0
_FAMILIES = {"month": "dates", "wall": "dates", "instant": "dates"}
CONVERT = (
    "Convert text with pandas.to_datetime, with dayfirst=True if the day comes first, or make it "
    "an ordered Categorical: pandas.Categorical(column, categories=[...], ordered=True)."
)


def plain_times(column: pd.Series) -> pd.Series:
    """Dates, durations and ordered categories in NumPy's types; other columns as they are."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "Mm":
        column = pd.Series(column.tolist(), index=column.index, name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return column.cat.codes.where(column.notna()).rename(column.name)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    is_dates = column.dtype == object and infer_dtype(column) in ("date", "datetime")
    return pd.to_datetime(column, utc=infer_dtype(column) == "datetime") if is_dates else column


@record("clock")
@dataclass(frozen=True)
class Clock:
    """``unit`` is "number", "category", "duration", or for dates "month", "wall" or "instant"."""

    unit: str
    origin: Any = None  # a Timestamp in the training zone, the categories, or a large number
    step: float = 1.0  # in that unit; in seconds for dates and durations
    is_whole: bool = True  # every gap is a whole number of steps
    typical_gap: float = 1.0  # in steps
    has_ties: bool = False  # two training rows of a group share a time

    @property
    def time_step(self) -> Any:
        if self.unit == "month":
            return pd.DateOffset(months=round(self.step))
        return self.step if self.unit in ("number", "category") else pd.Timedelta(self.step, "s")

    def describe_step(self) -> str:
        if self.unit in ("number", "category"):
            return f"step of {self.step:g}"
        name, count = self.step_in_units
        return name if count == 1 else f"{count:.4g} {name}s"

    @property
    def step_in_units(self) -> tuple[str, float]:
        """The name of the unit that :meth:`describe_step` counts in, and the step's size in it."""
        if self.unit in ("number", "category"):
            return "unit", self.step
        if self.unit == "month":
            return "month", self.step
        sizes = {"day": _DAY, "hour": 3600, "minute": 60, "second": 1}
        name = next((name for name, size in sizes.items() if self.step >= size), "second")
        return name, self.step / sizes[name]

    def steps(self, column: pd.Series, groups: Groups | None) -> Array:
        if not len(column):
            return np.zeros(0)
        refuse_missing_times(column, groups)
        if self.unit == "category":
            codes, values = pd.factorize(column)
            if ((known := locate(self.origin, plain_index(values))) < 0).any():
                raise InputError(
                    f"The time column {column.name!r} has {listing(values[known < 0])}, which was "
                    "not among its categories in training. List the future ones there too."
                )
            return known[codes] / self.step
        times = plain_times(column)
        before, now = _FAMILIES.get(self.unit, self.unit), _family(times)
        if before != now or (now == "dates" and (times.dt.tz is None) != (self.origin.tz is None)):
            raise InputError(
                f"The time column {column.name!r} has the type {column.dtype}, unlike in training. "
                "Give it the training type, with a time zone if that had one."
            )
        return self._readings(times) / self.step

    def _readings(self, times: pd.Series) -> Array:
        if self.unit == "number":
            return read_numbers(times, "time") - (self.origin or 0.0)
        if self.unit == "duration":
            return (times / pd.Timedelta(seconds=1)).to_numpy(dtype=float)
        origin = self.origin
        if self.unit != "instant" and origin.tz is not None:
            times, origin = _on_the_wall(times.dt.tz_convert(origin.tz)), origin.tz_localize(None)
        if self.unit == "month":
            return (12 * times.dt.year + times.dt.month).to_numpy(dtype=float)
        return ((times - origin) / pd.Timedelta(seconds=1)).to_numpy(dtype=float)


def _on_the_wall(times: pd.Series) -> pd.Series:
    return times if times.dt.tz is None else times.dt.tz_localize(None)


def _family(times: pd.Series) -> str:
    return {"M": "dates", "m": "duration"}.get(times.dtype.kind, "number")


def in_group(groups: Groups | None, row: int) -> str:
    """Name a row's group, for a message."""
    return "" if groups is None else f" in group {listing(groups.labels[groups.codes[[row]]])}"


def refuse_missing_times(column: pd.Series, groups: Groups | None) -> None:
    if (missing := column.isna().to_numpy()).any():
        raise InputError(
            f"The time column {column.name!r} is missing in {missing.sum()} row(s), first"
            f"{in_group(groups, missing.argmax())} at position {missing.argmax()}. Drop those "
            "rows, or give them a time."
        )


def _neighbours(readings: Array, groups: Groups | None) -> tuple[Array, Array]:
    """The earlier and the later row of each pair that follow one another in a group."""
    codes = np.zeros(len(readings), dtype=int) if groups is None else groups.codes
    order = np.lexsort((readings, codes))
    same = np.diff(codes[order]) == 0
    return order[:-1][same], order[1:][same]


def _with_step(clock: Clock, gaps: Array) -> Clock:
    """The longest step that every gap is a multiple of, or else the typical gap."""
    if not len(gaps := gaps[gaps > 0]):
        return clock
    typical, distinct = float(np.median(gaps)), np.unique(gaps)
    if (distinct == np.rint(distinct)).all() and distinct[-1] < 2**53:
        steps = [float(np.gcd.reduce(distinct.astype(np.int64)))]
    else:
        steps = [float(f"{distinct[0] / k:.12g}") for k in range(1, _FINEST_DIVISION + 1)]
    for step in steps:
        is_whole = (np.abs(distinct / step - np.rint(distinct / step)) < _WHOLE).all()
        if is_whole and typical <= _MOST_STEPS * step:
            return replace(clock, step=step, typical_gap=typical / step)
    return replace(clock, step=typical, is_whole=False)


def _calendar_unit(times: pd.Series, clock: Clock, early: Array, late: Array) -> str:
    """Months and local days are equal steps, though their lengths differ."""
    wall = replace(clock, unit="wall")._readings(times)
    days = (wall[late] - wall[early]) / _DAY
    is_apart = times.to_numpy(dtype="M8[us]")
    is_apart = is_apart[late] != is_apart[early]
    early, late, days = early[is_apart], late[is_apart], days[is_apart]
    if not len(days) or (days != np.rint(days)).any() or not days.all():
        return "instant"
    months, day = replace(clock, unit="month")._readings(times), times.dt.day.to_numpy(dtype=int)
    is_monthly = (months[late] > months[early]) & (np.abs(day[late] - day[early]) <= _SAME_DAY)
    return "month" if is_monthly.all() and (days % 7).any() else "wall"


def learn_clock(column: pd.Series, groups: Groups | None, *, allow_labels: bool = False) -> Clock:
    """Find the unit and the step. With ``allow_labels`` text will do, in the order of a factor."""
    times = plain_times(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        clock = Clock("category", plain_index(column.dtype.categories))
    elif infer_dtype(times) in ("string", "categorical") or times.dtype == "category":
        if not allow_labels:
            raise InputError(
                f"The time column {column.name!r} holds text or unordered categories. {CONVERT}"
            )
        clock = Clock("category", plain_index(column.astype("category").cat.categories))
    elif infer_dtype(times) == "time":
        raise InputError(
            f"The time column {column.name!r} holds times of day. Make them durations: "
            "pandas.to_timedelta(column.astype(str))."
        )
    else:
        is_dates = _family(times) == "dates"
        clock = Clock("instant", times.min()) if is_dates else Clock(_family(times))
    readings = clock.steps(column, groups)
    if clock.unit == "number" and np.abs(readings).min() > _FAR_ORIGIN:
        clock, readings = replace(clock, origin=float(readings.min())), readings - readings.min()
    early, late = _neighbours(readings, groups)
    clock = replace(clock, has_ties=bool((readings[late] == readings[early]).any()))
    if clock.unit == "instant":
        clock = replace(clock, unit=_calendar_unit(times, clock, early, late))
        readings = clock.steps(column, groups)
    return _with_step(clock, readings[late] - readings[early])


def warn_if_alphabetical(clock: Clock, name: str) -> None:
    """Warn of categories in the order of their letters, with "week 12" before "week 2"."""
    labels = clock.origin.tolist() if clock.unit == "category" else []
    parts = [
        re.fullmatch(r"(\D*)(\d+)", each) if isinstance(each, str) else None for each in labels
    ]
    if not all(parts) or len({each[1] for each in parts if each}) != 1:
        return
    numbers = [int(each[2]) for each in parts if each]
    if labels == sorted(labels) and numbers != sorted(numbers):
        warn(
            f"The categories of the time {name!r} are in alphabetical order: {listing(labels, 6)}. "
            "Put them in the order of time, with Series.cat.reorder_categories."
        )
