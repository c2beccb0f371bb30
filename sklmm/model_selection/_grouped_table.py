"""The table that is resampled: where its labels are, and which estimator may see them."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from .._design.formula import named_columns
from .._estimators.base import MixedModel, fitted_state
from .._estimators.error_parameters import hidden_columns, named_error_columns
from .._estimators.generalized_base import NORMAL_ONLY
from .._estimators.wrappers import (
    group_columns,
    mixed_models,
    parts_of,
    rows_as_fitted,
    states_response,
)
from .._input.columns import column_names, group_position, is_mask
from .._input.labels import Groups
from .._input.sample import read_labels
from .._input.table import (
    as_frame,
    collected,
    is_number_type,
    listing,
    read_weights,
)
from .._input.untidy import warn_about_labels
from .._typing import Array
from ..exceptions import InputError, warn
from ._responses import Response, read_response

# Parameters of the boosted trees of scikit-learn, XGBoost and LightGBM, which split on categories.
_NATIVE_CATEGORIES = ("categorical_features", "enable_categorical", "num_leaves")

# Estimators get the kind of table that the user passed: pandas, polars or an array.


def plain_table(X: Any, frame: pd.DataFrame) -> Any:
    """X as one of those three, given what it is as a DataFrame."""
    return X if hasattr(X, "get_columns") else frame if hasattr(X, "columns") else frame.to_numpy()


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
    """Everything by which a ColumnTransformer, trees or a mixed model inside it pick columns."""
    specs = []
    for part in parts_of(estimator):
        if isinstance(part, ColumnTransformer):
            specs += [columns for *_, columns in part.transformers]
        elif np.ndim(categorical := getattr(part, "categorical_features", "")):
            specs.append(categorical)
        elif isinstance(part, MixedModel):
            params = NORMAL_ONLY | part.get_params()
            specs += [params[name] for name in ("fixed", "random", "keep_fixed", "keep_random")]
            specs += [each for each in named_error_columns(params).values() if each is not None]
            if part.formula is not None:
                named = named_columns(part.formula)
                specs.append([*named.covariates, *named.response])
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


def takes_categories(estimator: Any, column: pd.Series) -> bool:
    """Whether it would have made categories of this column, without naming it."""
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    for part in parts_of(estimator):
        if isinstance(part, ColumnTransformer):
            selectors = [columns for *_, columns in part.transformers if callable(columns)]
            takes_rest = part.remainder not in ("drop", "passthrough")
            if not is_number_type(column.dtype) and (selectors or takes_rest):
                return True
        elif isinstance(part, Pipeline):
            if any(type(step).__name__.endswith("Encoder") for _, step in part.steps):
                return True
        elif is_category and any(hasattr(part, name) for name in _NATIVE_CATEGORIES):
            return True
    return False


def _named_groups(estimator: Any) -> list[tuple]:
    """The columns of each grouping in an estimator; None for a position that steps may move."""
    parts = parts_of(estimator)
    transformed = any(hasattr(part, "steps") for part in parts)
    return [
        tuple(group if isinstance(group, str) or not transformed else None for group in columns)
        for part in parts
        if hasattr(part, "fit")
        for columns in group_columns(part)
    ]


def _groups_named_by(
    estimator: Any, frame: pd.DataFrame, default: int | None
) -> set[tuple[int, ...]]:
    """The positions of each grouping's columns. One that a step makes comes from ``default``."""
    names = column_names(frame)[0]

    def position(group: Any) -> int | None:
        is_made = group is None or (isinstance(group, str) and group not in names)
        return default if is_made else group_position(group, frame)

    positions = ([position(group) for group in columns] for columns in _named_groups(estimator))
    return {tuple(at for at in each if at is not None) for each in positions} - {()}


@dataclass(frozen=True)
class View:
    """What one estimator gets of the table."""

    withheld: list[int]
    groupings: list[tuple[int, ...]]  # the columns of each factor that it groups by
    covariates: set[int]  # those among them that it also uses as features


@dataclass(frozen=True)
class GroupedTable:
    """A table whose covariates are left for each estimator to check or transform."""

    original: Any  # a DataFrame, polars frame or array, as the estimators will get it
    frame: pd.DataFrame
    response: Response
    groups: Groups
    group_at: int | None
    group_columns: set[int]  # that one, and those that any estimator groups by
    label_columns: list[int]  # those, the formulas' responses, and a time that is no number
    time: Any  # the column that orders a group's rows, if one is named
    group_name: str
    weights: Array | None

    @property
    def y(self) -> pd.Series:
        return self.response.numbers

    @property
    def row_labels(self) -> pd.Index:
        return self.groups.labels[self.groups.codes]

    def view_for(self, estimator: Any) -> View:
        wanted_groups = _groups_named_by(estimator, self.frame, self.group_at)
        withheld = [
            at
            for at in self.label_columns
            if not any(at in each for each in wanted_groups)
            and not _picks(estimator, self.frame, at)
        ]
        named = [group for each in _named_groups(estimator) for group in each if group is not None]
        if withheld and not all(_is_label(group, self.frame) for group in named):
            raise InputError(
                f"Withholding {listing(self.frame.columns[withheld])} could shift the position in "
                "group=. Give the model's group column by name."
            )
        joined = {at for columns in wanted_groups if len(columns) > 1 for at in columns}
        covariates = {at for at in joined if _picks(estimator, self.frame, at)}
        return View(withheld, sorted(wanted_groups, key=lambda each: (len(each), each)), covariates)

    def labels_of(self, columns: tuple[int, ...]) -> Groups:
        labels = read_labels(self.frame, columns, None, self.name_of(columns))
        assert labels is not None
        return labels

    def name_of(self, columns: tuple[int, ...]) -> str:
        return ":".join(map(str, self.frame.columns[list(columns)]))

    def seen_through(self, view: View) -> Any:
        return _drop_columns(self.original, view.withheld)

    def resampled(self, view: View, rows: Array, labels: dict[int, Array]) -> Any:
        """These rows, with new labels in some columns."""
        X = take_rows(self.original, rows)
        for at, values in labels.items():
            X = _set_column(X, at, values)
        X = _drop_columns(X, view.withheld)
        return X.reset_index(drop=True) if isinstance(X, pd.DataFrame) else X


def _declared_group(estimators: list[Any], frame: pd.DataFrame) -> tuple:
    """The outermost factor that the mixed models name, where they refer to the user's own X."""
    names = column_names(frame)[0]

    def n_levels(columns: tuple) -> float:
        if any(each is None or (isinstance(each, str) and each not in names) for each in columns):
            return np.inf
        labels = read_labels(
            frame, [group_position(each, frame) for each in columns], None, "groups"
        )
        return np.inf if labels is None else len(labels.labels)

    named = [_named_groups(each) for each in estimators if mixed_models(each)]
    is_several = any(
        group_columns(model)[1:] for each in estimators for model in mixed_models(each)
    )
    declared = {columns for each in named for columns in each} - {(None,)}
    if is_several and any(declared <= set(each) for each in named):
        return min((columns for each in named for columns in each), key=n_levels)
    if len(declared) > 1:
        shown = sorted(
            (each[0] if len(each) == 1 else ":".join(each) for each in declared), key=str
        )
        raise InputError(
            f"The estimators name different group columns: {listing(shown)}. Choose the one to "
            "resample by with group=."
        )
    return declared.pop() if declared else ()


def _warn_if_weights_are_lost(estimators: list[Any]) -> None:
    models = [model for each in estimators for model in mixed_models(each)]
    if any(fitted_state(model).is_weighted for model in models if hasattr(model, "coef_")):
        warn(
            "The model was fitted with weights, which it does not keep, so these refits have none. "
            "Pass sample_weight= here too."
        )


def read_grouped(
    estimators: list[Any],
    X: Any,
    y: Any,
    group: Any,
    groups: Any,
    time: Any = None,
    sample_weight: Any = None,
) -> GroupedTable:
    X, y, groups, sample_weight = rows_as_fitted(estimators, collected(X), y, groups, sample_weight)
    if sample_weight is None:
        _warn_if_weights_are_lost(estimators)
    frame = as_frame(X)
    names = column_names(frame)[0]
    wanted: tuple = group if isinstance(group, tuple) else (group,)
    if isinstance(group, str) and group not in names and set(group.split(":")) <= set(names):
        wanted = tuple(group.split(":"))
    if group is None:
        wanted = _declared_group(estimators, frame)
        if groups is not None and any(
            isinstance(each, str) and each not in names for each in wanted
        ):
            wanted = ()  # a Pipeline makes that column later
    places = [at for each in wanted if (at := group_position(each, frame)) is not None]
    name = ":".join(names[at] for at in places) or "groups"
    labels = read_labels(frame, places, groups, name)
    formulas = list(filter(None, map(states_response, estimators)))
    if labels is None:
        raise InputError("The groups are unknown. Name their column with group=, or pass groups=.")
    warn_about_labels(labels.labels, name, are_groups=True)
    response = read_response(estimators, frame, y)
    original = plain_table(X, frame)
    at = places[0] if len(places) == 1 else None
    grouping = {
        j for each in estimators for factor in _groups_named_by(each, frame, at) for j in factor
    }
    grouping.update(places)
    responses = {name for formula in formulas for name in named_columns(formula).response}
    columns = grouping | {j for j, name in enumerate(names) if name in responses}
    times = [getattr(model, "time", None) for each in estimators for model in mixed_models(each)]
    if time is None:
        time = next((each for each in times if each in names or isinstance(each, int)), None)
    columns |= set(hidden_columns({"time": time}, frame))
    weights = None if sample_weight is None else read_weights(collected(sample_weight), len(frame))
    return GroupedTable(
        original, frame, response, labels, at, grouping, sorted(columns), time, name, weights
    )
