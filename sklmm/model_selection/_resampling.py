"""What cross-validation and the bootstrap share: finding the groups, and reading a fit."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .._design.labels import Groups, warn_if_alike
from .._design.sample import read_labels
from .._design.schema import check_one_group, column_names, group_position
from .._design.table import as_frame, as_response, listing, read_numbers
from .._estimators.ordinary import MixedLassoRegressor
from .._estimators.wrappers import mixed_models, parts_of, unwrap
from .._typing import Array
from ..exceptions import InputError


@dataclass(frozen=True)
class GroupedTable:
    """A table whose covariates are left for each estimator to check or transform."""

    original: Any  # a DataFrame, polars frame or array, as the estimators will get it
    frame: pd.DataFrame
    y: pd.Series
    groups: Groups
    group_at: int | None

    @property
    def row_labels(self) -> pd.Index:
        return self.groups.labels[self.groups.codes]

    def _uses_group(self, estimator: Any, at: int) -> bool:
        name, parts = self.frame.columns[at], parts_of(estimator)
        if any(hasattr(part, "fit") and getattr(part, "group", None) is not None for part in parts):
            return True
        chosen = [column for part in parts for column in _chosen_columns(part)]
        if isinstance(name, str) and name in chosen:
            return True
        last = at == self.frame.shape[1] - 1
        for column in chosen:
            if isinstance(column, numbers.Integral) and not 0 <= int(column) < at:
                if last and column == at:
                    return True
                raise InputError(
                    f"A model chooses column {column} by position, and withholding the group "
                    f"column {name!r} would shift it. Choose columns by name, or take the labels "
                    "out of X and pass them as groups=."
                )
        return False

    def seen_by(
        self, estimator: Any, labels: Array | None = None, rows: Array | None = None
    ) -> Any:
        """The table, without the group column unless the estimator asks for it.

        ``rows`` picks rows, and ``labels`` then replaces their group labels.
        """
        X, at = self.original if rows is None else take_rows(self.original, rows), self.group_at
        if at is None:
            return X
        name, is_array = self.frame.columns[at], isinstance(X, np.ndarray)
        if not self._uses_group(estimator, at):
            if is_array:
                return np.delete(X, at, axis=1)
            return X.drop(columns=name) if isinstance(X, pd.DataFrame) else X.drop(name)
        if labels is None:
            return X
        if not is_array and not isinstance(X, pd.DataFrame):
            return X.with_columns(**{name: labels})
        X = X.copy()
        X[(slice(None), at) if is_array else name] = labels
        return X


def take_rows(X: Any, rows: Array) -> Any:
    return X.iloc[rows] if isinstance(X, pd.DataFrame) else X[rows]


def _chosen_columns(part: Any) -> list[Any]:
    """The names and positions by which a ColumnTransformer or a mixed model picks columns."""
    specs = []
    if isinstance(part, ColumnTransformer):
        specs = [columns for *_, columns in part.transformers if not callable(columns)]
    elif isinstance(part, MixedLassoRegressor):
        specs = [part.fixed, part.random, part.keep_fixed, part.keep_random]
    ends = [
        [spec.start, spec.stop - 1 if isinstance(spec.stop, int) else spec.stop]
        if isinstance(spec, slice)
        else spec
        for spec in specs
    ]
    return [column for spec in ends for column in np.array(spec, dtype=object).ravel()]


def _declared_group(estimators: list[Any]) -> Any:
    """The group column that the mixed models name, where it refers to the user's own X."""
    declared = set()
    for estimator in estimators:
        transformed = any(hasattr(part, "steps") for part in parts_of(estimator))
        for model in mixed_models(estimator):
            check_one_group(model.group)
            if isinstance(model.group, str) or (model.group is not None and not transformed):
                declared.add(model.group)
    if len(declared) > 1:
        raise InputError(
            f"The estimators name different group columns: {listing(sorted(declared, key=str))}. "
            "Choose the one to resample by with group=."
        )
    return declared.pop() if declared else None


def _ends(estimator: Any) -> list[Any]:
    """The estimator and the last step of each Pipeline in it; earlier steps may be frozen."""
    return [
        estimator,
        *(part.steps[-1][1] for part in parts_of(estimator) if isinstance(part, Pipeline)),
    ]


def read_grouped(estimators: list[Any], X: Any, y: Any, group: Any, groups: Any) -> GroupedTable:
    if any(
        isinstance(unfitted, FrozenEstimator) for each in estimators for unfitted in _ends(each)
    ):
        raise InputError(
            "A FrozenEstimator is never refitted, so resampling it would measure nothing. Pass the "
            "estimator inside it."
        )
    frame = as_frame(X)
    names = column_names(frame)[0]
    if group is None:
        group = _declared_group(estimators)
        if groups is not None and isinstance(group, str) and group not in names:
            group = None  # a Pipeline makes that column later
    at = group_position(group, names)
    labels = read_labels(frame, at, groups, "groups" if at is None else names[at])
    if labels is None:
        raise InputError("The groups are unknown. Name their column with group=, or pass groups=.")
    warn_if_alike(labels.labels)
    response = as_response(y, len(frame))
    values = pd.Series(read_numbers(response, "y"), index=frame.index, name=response.name)
    original = (
        X if hasattr(X, "get_columns") else frame if hasattr(X, "columns") else frame.to_numpy()
    )
    return GroupedTable(original, frame, values, labels, at)


def seeded_clone(estimator: Any, seed: int | None) -> Any:
    """A clone in which every unset random_state is fixed, so that n_jobs cannot matter."""
    copy = clone(estimator)
    unset = [
        name
        for name, value in copy.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    ]
    return copy.set_params(**dict.fromkeys(unset, seed)) if unset and seed is not None else copy


@dataclass(frozen=True)
class Estimates:
    """A fit's coefficients and selection by name; empty where the model has none."""

    coef: pd.Series
    selected: pd.Series  # indexed by ("fixed" or "random", name)
    intercept: float = np.nan
    random_sd: pd.Series | None = None
    residual_sd: float = np.nan


def _feature_names(steps: list[Any], model: Any, X: Any, count: int) -> list[str]:
    names = getattr(model, "feature_names_in_", None)
    if names is None:
        names = column_names(as_frame(X))[0]
        try:
            for step in steps:
                names = step.get_feature_names_out(names)
        except AttributeError:
            names = []
    return list(names) if len(names) == count else [f"x{j}" for j in range(count)]


def read_estimates(estimator: Any, X: Any) -> Estimates:
    found = unwrap(estimator)
    model = found.model
    if not found.is_mixed:
        values = np.ravel(getattr(model, "coef_", []))
        coef = pd.Series(values, _feature_names(found.steps, model, X, len(values)), dtype=float)
        return Estimates(coef, pd.concat({"fixed": coef != 0}))
    schema = model._fitted.schema
    coef = pd.Series(model.coef_[schema.fixed], schema.names_of(schema.fixed), dtype=float)
    random_sd = pd.Series(np.sqrt(np.diag(model.random_cov_)), model.random_cov_.index)
    selected = {
        "fixed": pd.Series(coef.index.isin(model.selected_fixed_), coef.index),
        "random": pd.Series(random_sd.index.isin(model.selected_random_), random_sd.index),
    }
    return Estimates(coef, pd.concat(selected), model.intercept_, random_sd, model.sigma2_**0.5)


def stack(fits: list[Any]) -> pd.DataFrame:
    """One row per fit. An effect that a fit never saw, such as a rare category, counts as 0."""
    return pd.concat(
        [fit.astype(float) for fit in fits], axis=1, ignore_index=True, sort=False
    ).T.fillna(0.0)


def selection_frequency(fits: list[Estimates]) -> pd.DataFrame:
    """Effects by kind; NaN where an effect is no candidate of that kind."""
    share = stack([fit.selected for fit in fits]).mean()
    kinds = share.index.get_level_values(0)
    parts = {kind: share[kind] for kind in ("fixed", "random") if kind in kinds}
    return pd.concat(parts, axis=1, sort=False) if parts else pd.DataFrame()
