"""Learning each variable from the training rows: its levels and their coding, or its basis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import column_at, numbers_at
from .._input.encoding import Variable, distinct_values, is_resampling
from .._input.expressions import Categories, alias, is_plain_categories, shown, sources_of
from .._input.labels import locate, lookalikes, sort_labels
from .._input.rows import Partitioned
from .._input.table import (
    PIPELINE_RECIPE,
    are_numbers,
    fault_of,
    is_number_type,
    listing,
    read_covariates,
)
from .._memory import require_memory
from .._typing import Array
from ..exceptions import InputError, InputTypeError, warn

_MOST_LEVELS_PER_ROW = 0.5  # above this, text is an identifier or a remark, and no factor
_MOST_LEVELS_IN_A_PART = 0.9  # a part of the table has fewer rows for each level
_MOST_STRATA_PER_ROW = 1 / 3
_MANY_NUMBERS, _MOSTLY = 10, 0.8  # so many of the values, and such a share, make a measurement
_STATEFUL = ("poly(", "bs(", "cr(", "cc(", "scale(", "center(")


@dataclass(frozen=True)
class Learned:
    """A variable, with what it takes to name and code its columns."""

    variable: Variable
    labels: tuple[str, ...] = ("",)  # of a numeric one's columns
    contrasts: Any = None  # formulaic's; None takes the first level as the baseline

    @property
    def is_boolean(self) -> bool:
        own = self.variable
        is_single = own.levels is None and self.labels == ("",)
        return is_single and not own.is_continuous and not own.code.startswith("scale(")

    def coding(self, *, reduced: bool) -> list[tuple[str, Array | int]]:
        """The name of each column, and its value by level or its place among the numbers."""
        name, levels = self.variable.name, self.variable.levels
        if levels is None:
            return [
                (f"{name}[{label}]" if label else name, j) for j, label in enumerate(self.labels)
            ]
        if reduced and len(levels) < 2:
            return []
        if self.contrasts is None:
            names = [f"{name}[{'T.' * reduced}{level}]" for level in levels.tolist()]
            return [(each, np.eye(1, len(names), j)[0]) for j, each in enumerate(names)][reduced:]
        matrix = self.contrasts.get_coding_matrix(levels.tolist(), reduced_rank=reduced)
        pattern = self.contrasts.get_factor_format(levels.tolist(), reduced_rank=reduced)
        return [
            (pattern.format(name=name, field=label), values.copy())
            for label, values in zip(matrix.columns, matrix.to_numpy(dtype=float).T, strict=True)
        ]


@dataclass(frozen=True)
class _Tally:
    """The values that occur, in a Categorical's order if they have one, and their counts."""

    values: pd.Index
    counts: Array
    order: pd.Index | None = None
    asked: Categories | None = None

    def __add__(self, other: "_Tally") -> "_Tally":
        if not len(self.values) or not len(other.values):
            return self if len(self.values) else other
        values = self.values.append(other.values[locate(self.values, other.values) < 0])
        counts = np.zeros(len(values))
        counts[: len(self.counts)] = self.counts
        counts[locate(values, other.values)] += other.counts
        agree = self.order is not None and self.order.equals(other.order)
        return _Tally(values, counts, self.order if agree else None, self.asked)


def _tally(frame: pd.DataFrame, variable: Variable) -> _Tally:
    if not len(frame):
        return _Tally(pd.Index([]), np.zeros(0))
    asked = variable.evaluate(frame, np.arange(frame.shape[1]))
    codes, values = distinct_values(asked.values, variable.name)
    order = getattr(getattr(asked.values, "dtype", None), "categories", None)
    return _Tally(values, np.bincount(codes), order, replace(asked, values=None))


def _ordered_levels(tally: _Tally, name: str) -> Array:
    """The positions of the values, in the order of the levels."""
    assert tally.asked is not None
    order = tally.order if tally.asked.levels is None else pd.Index(list(tally.asked.levels))
    if order is None:
        return sort_labels(tally.values)
    if ((places := locate(order, tally.values)) < 0).any():
        raise InputError(f"{name} does not list {listing(tally.values[places < 0])}. Add it.")
    return places.argsort()


def _contrasts(asked: Any, levels: pd.Index, name: str) -> tuple[Any, str | None]:
    """formulaic's contrasts, and their baseline if they have one."""
    if asked is None:
        return None, str(levels[0]) if len(levels) > 1 else None
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    contrasts = asked() if isinstance(asked, type) else asked
    try:
        contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        matrix = contrasts.get_coding_matrix(levels.tolist()) if len(levels) > 1 else None
    except (ValueError, TypeError, IndexError) as error:
        if is_resampling() and isinstance(contrasts, TreatmentContrasts):
            return _contrasts(None, levels, name)
        raise InputError(
            f"The contrasts of {name} do not fit its levels, {listing(levels)}: {error}"
        ) from error
    if matrix is None or not isinstance(contrasts, TreatmentContrasts):
        return contrasts, None
    return contrasts, str(levels[~matrix.to_numpy().any(axis=1)][0])


def _categorical(variable: Variable, tally: _Tally) -> Learned:
    assert tally.asked is not None
    name, order = variable.name, _ordered_levels(tally, variable.name)
    levels, shares = tally.values[order], tally.counts[order] / tally.counts.sum()
    require_memory(
        10 * len(levels) ** 2,
        f"The {len(levels)} levels of {name!r}",
        "Leave it out, or make it the grouping factor.",
    )
    if len(set(map(str, levels))) < len(levels):
        raise InputTypeError(f"{name!r} mixes text and numbers that look alike. Use .astype(str).")
    if alike := lookalikes(levels.tolist()):
        warn(
            f"Some levels of {name!r} differ only in case or surrounding spaces: "
            f"{'; '.join(listing(same) for same in alike[:10])}. They are kept as separate levels. "
            "If they are the same, clean them with .str.strip().str.lower()."
        )
    if len(levels) == 1:
        warn(f"{name!r} has only the level {listing(levels)}, so it has no effect to estimate.")
    contrasts, baseline = _contrasts(tally.asked.contrasts, levels, name)
    variable = replace(
        variable, levels=levels, shares=shares, baseline=baseline, is_continuous=False
    )
    return Learned(variable, contrasts=contrasts)


def _refuse_unlikely_factor(name: str, tally: _Tally) -> None:
    numbers = are_numbers(tally.values.tolist())
    if numbers.sum() >= max(_MANY_NUMBERS, _MOSTLY * len(numbers)):
        raise InputTypeError(
            f"{name!r} holds numbers stored as text, beside {listing(tally.values[~numbers], 5)}. "
            "Convert it with pandas.to_numeric(..., errors='coerce'), or with .astype('category') "
            "if they are codes."
        )
    share = _MOST_LEVELS_IN_A_PART if is_resampling() else _MOST_LEVELS_PER_ROW
    if len(numbers) > max(share * tally.counts.sum(), 2):
        raise InputTypeError(
            f"{name!r} is text with {len(numbers)} different values in {tally.counts.sum():.0f} "
            "rows, too many for a factor. Drop it if it is an identifier; group labels belong in "
            "group=. To use it as a factor anyway, convert it with .astype('category'). In a "
            f"Pipeline, put this step before the model:{PIPELINE_RECIPE}"
        )


def _learn_column(variable: Variable, head: pd.DataFrame, parts: Partitioned) -> Learned:
    """A column with a fault is passed as numeric, and reading it gives the error."""
    plain = numbers_at(head, variable.sources[0])
    column = column_at(head, variable.sources[0]) if plain is None else plain
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_number_type(column.dtype) or column.dtype.kind in "cMm":
        return Learned(
            replace(variable, is_continuous=False) if column.dtype.kind == "b" else variable
        )
    if not is_categorical and not parts.total(_has_text, variable.sources[0]):
        return Learned(variable)
    tally = parts.total(_tally, variable)
    if not is_categorical:
        _refuse_unlikely_factor(variable.name, tally)
    return _categorical(variable, tally)


def _has_text(frame: pd.DataFrame, at: int) -> int:
    return int(fault_of(column_at(frame, at)) == "text")


def _refuse_aggregates(variable: Variable, frame: pd.DataFrame, whole: Any) -> None:
    """A mean or a rank would be taken anew, over other rows, at every prediction."""
    at = np.arange(frame.shape[1])
    for row in {0, len(frame) // 2, len(frame) - 1}:
        alone = variable.evaluate(frame.iloc[[row]], at)
        if isinstance(whole, Categories):
            agrees = np.asarray(alone.values)[0] == np.asarray(whole.values)[row]
        else:
            expected = [values[row] for values in whole.values()]
            agrees = np.allclose(np.hstack(list(alone.values())), expected, rtol=1e-7, atol=1e-9)
        if not agrees:
            raise InputError(
                f"{variable.name} gives a row a value that depends on the other rows, so it would "
                "change at predict. Use center(x) or scale(x), which are fixed at fit, or add the "
                "values to X as a column."
            )


@dataclass(frozen=True)
class _Gathered:
    """Some columns of a table, from all its parts or from the first one that has rows."""

    frame: pd.DataFrame
    from_all: bool

    def __add__(self, other: "_Gathered") -> "_Gathered":
        if self.from_all:
            return _Gathered(pd.concat([self.frame, other.frame], ignore_index=True), True)
        return self if len(self.frame) else other


def _gather(frame: pd.DataFrame, sources: list[int], from_all: bool) -> _Gathered:
    return _Gathered(frame.iloc[:, sources], from_all)


def _learn_expression(variable: Variable, parts: Partitioned) -> Learned:
    if is_plain_categories(variable.code):
        return _categorical(variable, parts.total(_tally, variable))
    needs_all = any(call in variable.code for call in _STATEFUL)
    own = parts.total(_gather, variable.sources, needs_all).frame
    places = np.zeros(max(variable.sources) + 1, dtype=int)
    places[variable.sources] = np.arange(len(variable.sources))
    frame = own.iloc[:, places]
    try:
        whole = variable.evaluate(frame, np.arange(len(places)))
    except InputError:
        read_covariates(own, list(own.columns))  # a fault in a column explains more
        raise
    if not isinstance(whole, Categories):
        variable.checked(whole, len(frame))
    _refuse_aggregates(variable, frame, whole)
    if isinstance(whole, Categories):
        return _categorical(variable, parts.total(_tally, variable))
    is_matrix = "" not in whole or variable.code.startswith("scale(")  # as R sees it
    is_continuous = not is_matrix and whole[""].dtype.kind != "b"
    return Learned(replace(variable, is_continuous=is_continuous), tuple(whole))


def learn_variable(
    code: str, names: list[str], head: pd.DataFrame, parts: Partitioned[pd.DataFrame]
) -> Learned:
    """``head`` has the table's types, and ``parts`` has its rows of positive weight."""
    variable = Variable(shown(code, names), code, sources_of(code))
    if variable.is_column:
        return _learn_column(variable, head, parts)
    return _learn_expression(variable, parts)


def learn_strata(at: int, names: list[str], parts: Partitioned[pd.DataFrame]) -> Variable:
    """The levels of ``variance_by``, which may be of any type."""
    variable = Variable(names[at], alias(at), [at])
    tally = parts.total(_tally, variable)
    if len(tally.values) > max(_MOST_STRATA_PER_ROW * tally.counts.sum(), 2):
        raise InputError(
            f"variance_by={names[at]!r} has {len(tally.values)} different values in "
            f"{tally.counts.sum():.0f} rows, too many for a variance each. Bin it with pandas.cut."
        )
    return _categorical(variable, tally).variable
