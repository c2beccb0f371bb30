"""The table that is resampled: where its labels are, and which estimator may see them."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer

from .._estimators.ordinary import MixedLassoRegressor
from .._estimators.wrappers import mixed_models, parts_of
from .._input.labels import Groups, read_groups, warn_if_alike
from .._input.sample import read_labels
from .._input.schema import check_one_group, column_names, group_position, is_mask
from .._input.table import as_frame, as_response, collected, listing, read_numbers
from .._typing import Array
from ..exceptions import InputError

# Estimators get the kind of table that the user passed: pandas, polars or an array.


def take_rows(X: Any, rows: Array) -> Any:
    return X.iloc[rows] if isinstance(X, pd.DataFrame) else X[rows]


def _drop_columns(X: Any, at: list[int]) -> Any:
    if isinstance(X, np.ndarray):
        return np.delete(X, at, axis=1)
    names = [X.columns[j] for j in at]
    return X.drop(columns=names) if isinstance(X, pd.DataFrame) else X.drop(names)


def _set_column(X: Any, at: int, values: Array) -> Any:
    if not isinstance(X, np.ndarray | pd.DataFrame):
        return X.with_columns(**{X.columns[at]: values})
    X = X.copy()
    X[(slice(None), at) if isinstance(X, np.ndarray) else X.columns[at]] = values
    return X


def _column_specs(estimator: Any) -> list[Any]:
    """Everything by which a ColumnTransformer or a mixed model inside it picks columns."""
    specs = []
    for part in parts_of(estimator):
        if isinstance(part, ColumnTransformer):
            specs += [columns for *_, columns in part.transformers]
        elif isinstance(part, MixedLassoRegressor):
            specs += [part.fixed, part.random, part.keep_fixed, part.keep_random]
    return specs


def _listed(spec: Any) -> list[Any]:
    if isinstance(spec, slice):
        return [spec.start, spec.stop - 1 if isinstance(spec.stop, int) else spec.stop]
    return np.array(spec, dtype=object).ravel().tolist()


def _selects(selector: Any, frame: pd.DataFrame, name: Any) -> bool:
    """Whether a callable means this column, rather than every column of its type."""
    try:
        chosen = _listed(selector(frame))
        if is_mask(chosen):
            return frame.columns[chosen].tolist() == [name]
        by_name = getattr(selector, "pattern", None) is not None or len(chosen) == 1
        return name in chosen and (by_name or name in _listed(selector(frame.drop(columns=name))))
    except (AttributeError, KeyError, TypeError, ValueError):  # it is meant for a later table
        return False


def _is_label(column: Any, frame: pd.DataFrame) -> bool:
    """Text, or an integer that can only be a column's own label."""
    is_far = isinstance(column, numbers.Integral) and int(column) >= frame.shape[1]
    return isinstance(column, str) or (is_far and column in frame.columns)


def _picks(estimator: Any, frame: pd.DataFrame, at: int) -> bool:
    """Whether the estimator asks for the column at this position as a feature."""
    name, count = frame.columns[at], frame.shape[1]
    specs = _column_specs(estimator)
    if any(_selects(spec, frame, name) for spec in specs if callable(spec)):
        return True
    lists = [_listed(spec) for spec in specs if not callable(spec)]
    if any(is_mask(each) and len(each) == count for each in lists):
        return True  # the mask covers the whole table
    chosen = [column for each in lists if not is_mask(each) for column in each]
    if _is_label(name, frame) and name in chosen:
        return True
    for column in (each for each in chosen if not _is_label(each, frame)):
        if isinstance(column, numbers.Integral) and not 0 <= int(column) < at:
            if column == at == count - 1:
                return True
            raise InputError(
                f"A model chooses column {column} by position, and withholding the group "
                f"column {listing([name])} would shift it. Choose columns by name, or take the "
                "labels out of X and pass them as groups=."
            )
    return False


def _named_groups(estimator: Any) -> list[Any]:
    """Every ``group`` inside an estimator; None for a position after steps that may move it."""
    parts = parts_of(estimator)
    transformed = any(hasattr(part, "steps") for part in parts)
    named = [getattr(part, "group", None) for part in parts if hasattr(part, "fit")]
    for group in named:
        check_one_group(group)
    return [
        group if isinstance(group, str) or not transformed else None
        for group in named
        if group is not None
    ]


def _own_groups(estimator: Any, frame: pd.DataFrame, default: int | None) -> set[int]:
    """The columns that an estimator groups by. One that a step makes comes from ``default``."""
    names = column_names(frame)[0]
    positions = {
        default
        if group is None or (isinstance(group, str) and group not in names)
        else group_position(group, frame)
        for group in _named_groups(estimator)
    }
    return {at for at in positions if at is not None}


@dataclass(frozen=True)
class View:
    """What one estimator gets of the table."""

    withheld: list[int]
    nested: dict[int, Array]  # the codes of its group columns that lie within the resampled groups


@dataclass(frozen=True)
class GroupedTable:
    """A table whose covariates are left for each estimator to check or transform."""

    original: Any  # a DataFrame, polars frame or array, as the estimators will get it
    frame: pd.DataFrame
    y: pd.Series
    groups: Groups
    group_at: int | None
    label_columns: list[int]  # that one, and those that any of the estimators groups by

    @property
    def row_labels(self) -> pd.Index:
        return self.groups.labels[self.groups.codes]

    def view_for(self, estimator: Any) -> View:
        own = _own_groups(estimator, self.frame, self.group_at)
        withheld = [
            at
            for at in self.label_columns
            if at not in own and not _picks(estimator, self.frame, at)
        ]
        named = [group for group in _named_groups(estimator) if group is not None]
        if withheld and not all(_is_label(group, self.frame) for group in named):
            raise InputError(
                f"Withholding {listing(self.frame.columns[withheld])} could shift the position in "
                "group=. Give the model's group column by name."
            )
        nested = {}
        for at in own:
            inner = read_groups(self.frame.iloc[:, at], str(self.frame.columns[at]))
            pairs = self.groups.codes * len(inner.labels) + inner.codes
            if len(np.unique(pairs)) == len(inner.labels):
                nested[at] = inner.codes
        return View(withheld, nested)

    def seen_through(self, view: View) -> Any:
        return _drop_columns(self.original, view.withheld)

    def resampled(self, view: View, rows: Array, draws: Array) -> Any:
        """These rows, in which a group is a new one in each of the draws that it came with."""
        X = take_rows(self.original, rows)
        for at, codes in view.nested.items():
            pairs = draws * (codes.max() + 1) + codes[rows]
            X = _set_column(X, at, np.unique(pairs, return_inverse=True)[1])
        X = _drop_columns(X, view.withheld)
        return X.reset_index(drop=True) if isinstance(X, pd.DataFrame) else X


def _declared_group(estimators: list[Any]) -> Any:
    """The group column that the mixed models name, where it refers to the user's own X."""
    declared = {
        group for each in estimators if mixed_models(each) for group in _named_groups(each)
    } - {None}
    if len(declared) > 1:
        raise InputError(
            f"The estimators name different group columns: {listing(sorted(declared, key=str))}. "
            "Choose the one to resample by with group=."
        )
    return declared.pop() if declared else None


def read_grouped(estimators: list[Any], X: Any, y: Any, group: Any, groups: Any) -> GroupedTable:
    frame = as_frame(X := collected(X))
    names = column_names(frame)[0]
    if group is None:
        group = _declared_group(estimators)
        if groups is not None and isinstance(group, str) and group not in names:
            group = None  # a Pipeline makes that column later
    at = group_position(group, frame)
    labels = read_labels(frame, at, groups, "groups" if at is None else names[at])
    if labels is None:
        raise InputError("The groups are unknown. Name their column with group=, or pass groups=.")
    warn_if_alike(labels.labels)
    response = as_response(y, len(frame))
    values = pd.Series(read_numbers(response, "y"), index=frame.index, name=response.name)
    original = (
        X if hasattr(X, "get_columns") else frame if hasattr(X, "columns") else frame.to_numpy()
    )
    columns = set().union(*(_own_groups(each, frame, at) for each in estimators))
    columns |= set() if at is None else {at}
    return GroupedTable(original, frame, values, labels, at, sorted(columns))
