"""From a table's columns to a model's: levels, bases and products, as they were fixed at fit.

A *variable* is a column of X or an expression, and a *term* is a product of variables. The record
holds only numbers and text, so that a stored fit does not depend on a release of formulaic.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import column_at
from .._memory import require_memory
from .._storage import record
from .._threads import by_columns
from .._typing import Array
from ..exceptions import InputError, InputTypeError, warn
from .expressions import ALIAS, Categories, evaluate
from .labels import locate, occurring
from .table import LARGEST_VALUE, PIPELINE_RECIPE, listing, plain_numbers, read_covariates

_FEW_COLUMNS = 8  # so many are read faster one by one than as a table
_resampling: ContextVar[bool] = ContextVar("resampling", default=False)


@contextmanager
def levels_may_be_missing() -> Iterator[None]:
    """For fits on a part of a table, which may lack a level that the whole has."""
    token = _resampling.set(True)
    try:
        yield
    finally:
        _resampling.reset(token)


def is_resampling() -> bool:
    return _resampling.get()


@dataclass(frozen=True)
class UnseenLevels:
    """What to do with a level of a factor that no training row had."""

    averaged: bool = False  # whether it gets the average over the training rows, or an error
    unused: frozenset[int] = frozenset()  # variables of dropped terms, whose values cannot matter


REFUSE_UNSEEN = UnseenLevels()


@record("variable")
@dataclass(frozen=True)
class Variable:
    name: str
    code: str  # with aliases for the columns
    sources: list[int]  # their positions in X
    state: dict[str, Any] = field(default_factory=dict)  # what its bases learned
    levels: pd.Index | None = None
    shares: Array | None = None  # of the training rows, by level
    baseline: str | None = None  # under treatment coding
    is_continuous: bool = True  # one column of numbers; not levels, truth values or a basis

    @property
    def is_column(self) -> bool:
        return bool(ALIAS.fullmatch(self.code))

    def columns(self, frame: pd.DataFrame, at: Array) -> dict[int, pd.Series]:
        """The columns that it reads. ``at`` says where X's columns are in this frame."""
        columns = {j: column_at(frame, at[j]) for j in self.sources}
        if gaps := [column.name for column in columns.values() if pd.isna(column.array).any()]:
            others = [name for name in frame.columns[frame.isna().any()] if name not in gaps]
            too = f", and also in {listing(others)}" if others else ""
            raise InputTypeError(
                f"X has missing values (NaN) in {listing(gaps)}{too}: drop those rows, as "
                "sklmm.lmer and sklmm.select do, or fill them with sklearn.impute.SimpleImputer, "
                "which needs strategy='most_frequent' for text. In a Pipeline, put this step "
                f"before the model:{PIPELINE_RECIPE}"
            )
        return columns

    def evaluate(self, frame: pd.DataFrame, at: Array) -> Any:
        """Categories, or a dict of numeric columns by their labels."""
        columns = self.columns(frame, at)
        if self.is_column:
            return Categories(columns[self.sources[0]])
        return evaluate(self.code, self.name, columns, self.state)

    def numbers(self, frame: pd.DataFrame, at: Array) -> Array:
        """A numeric variable's columns."""
        if self.is_column:
            return read_covariates(frame.iloc[:, at[self.sources]], [self.name])
        return self.checked(self.evaluate(frame, at), len(frame))

    def checked(self, columns: dict[str, Array], n_rows: int) -> Array:
        if any(
            each.shape != (n_rows,) or each.dtype.kind not in "biuf" for each in columns.values()
        ):
            raise InputError(
                f"{self.name} in the formula must give a number for each row. If its values are "
                f"levels, write C({self.name})."
            )
        values = np.column_stack(list(columns.values())).astype(float)
        if (bad := ~(np.abs(values) <= LARGEST_VALUE).all(axis=1)).any():
            raise InputError(
                f"{self.name} is not a finite number in {bad.sum()} row(s), first at position "
                f"{bad.argmax()}. Drop those rows, or choose another transformation."
            )
        return values

    def codes(self, frame: pd.DataFrame, at: Array, *, allow_unseen: bool = False) -> Array:
        """Each row's position among the levels; -1 for an unseen one, where that is allowed."""
        assert self.levels is not None
        codes, distinct = distinct_values(self.evaluate(frame, at).values, self.name)
        known = locate(self.levels, distinct)
        if (known < 0).any() and not allow_unseen:
            if not is_resampling():
                raise InputError(
                    f"{self.name!r} has the level(s) {listing(distinct[known < 0])}, unseen in "
                    f"training, where the levels were {listing(self.levels)}. Drop or relabel "
                    "those rows, or give the mixed model handle_unknown='average'."
                )
            warn(
                f"The training part has no row with {listing(distinct[known < 0])} in "
                f"{self.name!r}. Such rows are predicted at the average over the other levels."
            )
        return known[codes]

    def codes_if_readable(self, frame: pd.DataFrame, at: Array) -> Array:
        """Return the codes of a factor that cannot matter, or -1 throughout if it has a fault."""
        try:
            return self.codes(frame, at, allow_unseen=True)
        except InputError:
            return np.full(len(frame), -1)


def distinct_values(values: Any, name: str) -> tuple[Array, pd.Index]:
    """Each row's position among the values that occur, and those values."""
    try:
        codes, distinct = pd.factorize(
            values if isinstance(values, pd.Series) else pd.Series(values)
        )
    except TypeError as error:
        raise InputTypeError(f"{name!r} holds lists or other containers. Use text.") from error
    if (codes < 0).any():
        raise InputError(f"{name} has no level in {(codes < 0).sum()} row(s). Give them one.")
    return occurring(codes, distinct)


@record("term")
@dataclass(frozen=True)
class Term:
    name: str
    variables: list[int]


@record("column")
@dataclass(frozen=True)
class Column:
    """A product over its term's variables: of a value for each level, or of a numeric column."""

    name: str
    term: int
    parts: list[tuple[int, Array | int]]  # the variable, and those values or that column


@record("encoding")
@dataclass(frozen=True)
class Encoding:
    variables: list[Variable]
    terms: list[Term]
    columns: list[Column]
    n_coef: int  # the first columns, which ``coef_`` covers
    formula: str | None = None
    response: Variable | None = None
    offset: Variable | None = None  # the sum of the formula's offsets

    def sources(self, columns: Iterable[int]) -> list[int]:
        """The positions in X that these columns are made from."""
        used = {k for j in columns for k, _ in self.columns[j].parts}
        return sorted({j for k in used for j in self.variables[k].sources})

    def factors_of(self, term: int) -> frozenset[int]:
        """The categorical ones among its variables."""
        variables = self.terms[term].variables
        return frozenset(k for k in variables if self.variables[k].levels is not None)

    def variables_outside(self, columns: Iterable[int]) -> frozenset[int]:
        """Return the variables that none of these columns is made from."""
        used = {k for j in columns for k, _ in self.columns[j].parts}
        return frozenset(range(len(self.variables))) - used

    def _read(
        self, frame: pd.DataFrame, at: Array, wanted: list[int], unseen: UnseenLevels
    ) -> dict[int, Array]:
        variables = {k: self.variables[k] for k in wanted}
        plain = {k: v for k, v in variables.items() if v.is_column and v.levels is None}
        few = plain if len(plain) <= _FEW_COLUMNS else {}
        inputs = {k: plain_numbers(column_at(frame, at[v.sources[0]])) for k, v in few.items()}
        values = {k: each[:, None] for k, each in inputs.items() if each is not None}
        if len(values) < len(plain):
            together = read_covariates(  # so that one error lists every faulty column
                frame.iloc[:, [at[v.sources[0]] for v in plain.values()]],
                [v.name for v in plain.values()],
            )
            values = {k: together[:, j, None] for j, k in enumerate(plain)}
        for k, variable in variables.items():
            if k in values:
                continue
            if variable.levels is None:
                values[k] = variable.numbers(frame, at)
            elif k in unseen.unused:
                values[k] = variable.codes_if_readable(frame, at)
            else:
                values[k] = variable.codes(frame, at, allow_unseen=unseen.averaged)
        return values

    def encode(
        self, frame: pd.DataFrame, at: Array, wanted: Array, unseen: UnseenLevels = REFUSE_UNSEEN
    ) -> Array:
        """Some of the model's columns. ``at`` says where X's columns are in this frame."""
        require_memory(
            len(frame) * len(wanted),
            f"The {len(wanted)} columns that the terms expand to",
            "Leave out the factor with the most levels, or make it the grouping factor.",
        )
        result = np.empty((len(frame), len(wanted)), order="F")
        if not len(frame):
            return result
        columns = [self.columns[j] for j in wanted]
        variables = sorted({k for each in columns for k, _ in each.parts})
        values = self._read(frame, at, variables, unseen)

        def numbers(k: int, part: Array | int) -> Array:
            if isinstance(part, np.ndarray):  # the last entry is for an unseen level
                return np.append(part, self.variables[k].shares @ part)[values[k]]
            return values[k][:, part]

        def fill(at: slice) -> None:
            for column, product in zip(columns[at], result.T[at], strict=True):
                product[:] = numbers(*column.parts[0]) if column.parts else 1.0
                for k, part in column.parts[1:]:
                    product *= numbers(k, part)

        by_columns(fill, *result.shape)
        return result
