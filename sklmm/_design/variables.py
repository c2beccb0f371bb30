"""Learning each variable from the training rows: its levels and their coding, or its basis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._input.encoding import Variable, distinct_values, is_resampling
from .._input.expressions import (
    Categories,
    alias,
    has_basis,
    is_plain_categories,
    shown,
    sources_of,
)
from .._input.labels import locate, sort_labels
from .._input.rows import Partitioned, UsedRows
from .._input.schema import is_integer
from .._input.table import (
    PIPELINE_RECIPE,
    are_numbers,
    fault_of,
    is_number_type,
    listing,
    read_covariates,
)
from .._input.untidy import disguised_values, number_format_cure, warn_about_labels
from .._memory import require_memory
from .._typing import Array
from ..exceptions import InputError, InputTypeError, warn
from .row_wise import check_expression

_SLOW_LEVELS = 2000  # of a fixed factor
_MOST_LEVELS_PER_ROW = 0.5  # above this, text is an identifier or a remark, and no factor
_MOST_LEVELS_IN_A_PART = 0.9  # a part of the table has fewer rows for each level
_MOST_STRATA_PER_ROW = 1 / 3
_MANY_NUMBERS, _MOSTLY = 10, 0.8  # so many of the values, and such a share, make a measurement
_MOST_COPIES = 2_000_000  # of repeated rows; beyond it a basis learns from their proportions


@dataclass(frozen=True)
class Learned:
    """A variable, with what it takes to name and code its columns."""

    variable: Variable
    labels: tuple[str, ...] = ("",)  # of a numeric one's columns
    contrasts: Any = None  # formulaic's; None takes the first level as the baseline

    @property
    def is_boolean(self) -> bool:
        variable = self.variable
        is_single = variable.levels is None and self.labels == ("",)
        return is_single and not variable.is_continuous and not variable.code.startswith("scale(")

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


def _tally(rows: UsedRows, variable: Variable) -> _Tally:
    if not len(frame := rows.frame):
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


def _reference_position(reference: Any, levels: pd.Index, name: str) -> int | None:
    """Where relevel's level is. As in R, the text "2" also names the number 2."""
    for spellings in (levels.tolist(), [str(each).removesuffix(".0") for each in levels]):
        if reference in spellings:
            return spellings.index(reference)
    if is_resampling():
        return None
    raise InputError(
        f"{name} asks for the baseline {reference!r}, which is not among its levels, "
        f"{listing(levels)}. Give the level itself, and not its position."
    )


def _releveled(tally: _Tally, order: Array, name: str) -> tuple[Array, Any]:
    """The order of the levels and their contrasts, after any relevel."""
    assert tally.asked is not None
    reference, contrasts, levels = tally.asked.reference, tally.asked.contrasts, tally.values[order]
    if reference is None or (at := _reference_position(reference, levels, name)) is None:
        return order, contrasts
    if is_integer(reference) and 1 <= reference <= len(levels) and at != reference - 1:
        warn(
            f"In {name}, the baseline is the level {reference}. R would read that number as a "
            f"position, and take {listing(levels[[reference - 1]])}. Write '{reference}' in quotes "
            "to mean the level in both."
        )
    if contrasts is not None:
        return np.append(order[at], np.delete(order, at)), contrasts
    from formulaic.transforms.contrasts import TreatmentContrasts

    return order, TreatmentContrasts(levels.tolist()[at])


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
    name = variable.name
    order, contrasts = _releveled(tally, _ordered_levels(tally, name), name)
    levels, shares = tally.values[order], tally.counts[order] / tally.counts.sum()
    require_memory(
        10 * len(levels) ** 2,
        f"The {len(levels)} levels of {name!r}",
        "Leave it out, or make it the grouping factor.",
    )
    if len(levels) > _SLOW_LEVELS:
        warn(
            f"{name!r} has {len(levels)} levels, and each gets a coefficient. The time of a fit "
            "grows with their cube, and is about half a minute for 3,000. If the levels are a "
            "sample of many, make it a grouping factor, which takes a second."
        )
    if len(set(map(str, levels))) < len(levels):
        raise InputTypeError(f"{name!r} mixes text and numbers that look alike. Use .astype(str).")
    warn_about_labels(levels, name)
    if len(levels) == 1:
        warn(f"{name!r} has only the level {listing(levels)}, so it has no effect to estimate.")
    contrasts, baseline = _contrasts(contrasts, levels, name)
    if f"contr.treatment({len(levels)})" in variable.code and baseline != str(levels[0]):
        warn(
            f"In {name}, the baseline is the level {baseline}. R would read that number as the "
            f"count of levels, and take {listing(levels[:1])}. relevel means the same in both."
        )
    variable = replace(
        variable, levels=levels, shares=shares, baseline=baseline, is_continuous=False
    )
    return Learned(variable, contrasts=contrasts)


def _check_text(name: str, tally: _Tally) -> None:
    """Refuse text that can hardly be a factor, and warn about text that may be something else."""
    values = tally.values.tolist()
    numbers = are_numbers(values)
    if numbers.sum() >= max(_MANY_NUMBERS, _MOSTLY * len(numbers)):
        raise InputTypeError(
            f"{name!r} holds numbers stored as text, beside {listing(tally.values[~numbers], 5)}. "
            f"{number_format_cure(values)} If they are codes, use .astype('category')."
        )
    share = _MOST_LEVELS_IN_A_PART if is_resampling() else _MOST_LEVELS_PER_ROW
    disguise = disguised_values(values, tally.counts)
    if len(numbers) > max(share * tally.counts.sum(), 2):
        raise InputTypeError(
            f"{name!r} is text with {len(numbers)} different values in {tally.counts.sum():.0f} "
            "rows, too many for a factor. "
            f"{disguise or 'Drop it if it is an identifier, or make it a grouping factor.'} To "
            "use it as a factor anyway, convert it with .astype('category'). In a Pipeline, put "
            f"this step before the model:{PIPELINE_RECIPE}"
        )
    if disguise:
        warn(
            f"{name!r} is text, so it is fitted as a factor with {len(values)} levels. If that is "
            f"meant, convert it with .astype('category'). If not: {disguise}"
        )


def _learn_column(variable: Variable, dtype: Any, parts: Partitioned) -> Learned:
    """A column with a fault is passed as numeric, and reading it gives the error."""
    is_categorical = isinstance(dtype, pd.CategoricalDtype)
    if is_number_type(dtype) or dtype.kind in "cMm":
        return Learned(replace(variable, is_continuous=False) if dtype.kind == "b" else variable)
    if not is_categorical and not parts.total(_has_text, variable.sources[0]):
        return Learned(variable)
    tally = parts.total(_tally, variable)
    if not is_categorical:
        _check_text(variable.name, tally)
    return _categorical(variable, tally)


def _has_text(rows: UsedRows, at: int) -> int:
    return int(fault_of(rows.frame.iloc[:, at]) == "text")


@dataclass(frozen=True)
class _Gathered:
    """Some columns of a table, from all its parts or from the first one that has rows."""

    frame: pd.DataFrame
    frequency: Array
    from_all: bool

    def __add__(self, other: "_Gathered") -> "_Gathered":
        if not self.from_all:
            return self if len(self.frame) else other
        frame = pd.concat([self.frame, other.frame], ignore_index=True)
        return _Gathered(frame, np.append(self.frequency, other.frequency), True)


def _gather(rows: UsedRows, sources: list[int], from_all: bool) -> _Gathered:
    frequency = np.ones(len(rows.frame)) if rows.frequency is None else rows.frequency
    return _Gathered(rows.frame.iloc[:, sources], frequency, from_all)


def _repeated(frame: pd.DataFrame, frequency: Array) -> pd.DataFrame:
    """Whole frequencies are repeated rows, and other weights have no bearing on a basis."""
    if (frequency == 1).all() or (frequency % 1).any():
        return frame
    share = min(max(_MOST_COPIES, len(frame)) / frequency.sum(), 1.0)
    return frame.iloc[np.repeat(np.arange(len(frame)), np.ceil(share * frequency).astype(int))]


def _learn_expression(variable: Variable, parts: Partitioned) -> Learned:
    if is_plain_categories(variable.code):
        return _categorical(variable, parts.total(_tally, variable))
    gathered = parts.total(_gather, variable.sources, has_basis(variable.code))
    places = np.zeros(max(variable.sources) + 1, dtype=int)
    places[variable.sources] = np.arange(len(variable.sources))
    frame, at = gathered.frame.iloc[:, places], np.arange(len(places))
    check_expression(variable, variable.columns(frame, at))
    try:
        if gathered.from_all and (copies := _repeated(frame, gathered.frequency)) is not frame:
            variable.evaluate(copies, at)  # the first evaluation fixes the bases
        whole = variable.evaluate(frame, at)
    except InputError:
        read_covariates(gathered.frame, list(gathered.frame.columns))  # a fault there explains more
        raise
    if isinstance(whole, Categories):
        return _categorical(variable, parts.total(_tally, variable))
    variable.checked(whole, len(frame))
    if variable.code.startswith("poly(") and "0" in whole and "1" in whole:
        warn(
            f"The columns of {variable.name} are labelled from 0, so [0] is the first power and "
            "[1] the square. R labels them from 1. Write x + I(x^2) for plain names."
        )
    is_matrix = "" not in whole or variable.code.startswith("scale(")  # as R sees it
    is_continuous = not is_matrix and whole[""].dtype.kind != "b"
    return Learned(replace(variable, is_continuous=is_continuous), tuple(whole))


def learn_variable(
    code: str, names: list[str], dtypes: list, parts: Partitioned[UsedRows]
) -> Learned:
    """Learn a variable from the types of the table's columns and its rows of positive weight."""
    variable = Variable(shown(code, names), code, sources_of(code))
    if variable.is_column:
        return _learn_column(variable, dtypes[variable.sources[0]], parts)
    return _learn_expression(variable, parts)


def learn_strata(
    at: int, cuts: list[float] | None, names: list[str], parts: Partitioned[UsedRows]
) -> Variable:
    """The levels of ``variance_by``: values of any type, or the intervals between cut points."""
    code = alias(at) if cuts is None else f"_intervals({alias(at)}, {cuts})"
    variable = Variable(names[at], code, [at])
    tally = parts.total(_tally, variable)
    if len(tally.values) > max(_MOST_STRATA_PER_ROW * tally.counts.sum(), 2):
        raise InputError(
            f"variance_by={names[at]!r} has {len(tally.values)} different values in "
            f"{tally.counts.sum():.0f} rows, too many for a variance each. Bin it with pandas.cut, "
            f"or give cut points: variance_by={{{names[at]!r}: [...]}}."
        )
    return _categorical(variable, tally).variable
