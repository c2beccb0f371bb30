"""What cross-validation and the bootstrap share: finding the groups, and reading a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import ColumnTransformer

from .._design.labels import Groups, warn_if_alike
from .._design.sample import read_labels
from .._design.schema import check_one_group, column_names, group_position
from .._design.table import as_frame, as_response, listing, read_numbers
from .._estimators.wrappers import mixed_models, parts_of, unwrap
from ..exceptions import InputError


@dataclass(frozen=True)
class GroupedTable:
    """A table whose covariates are left for each estimator to check or transform."""

    frame: pd.DataFrame
    y: pd.Series
    groups: Groups
    group_at: int | None

    @property
    def row_labels(self) -> pd.Index:
        return self.groups.labels[self.groups.codes]

    def seen_by(self, estimator: Any) -> pd.DataFrame:
        """The table, without the group column unless the estimator asks for it."""
        if self.group_at is None:
            return self.frame
        name = self.frame.columns[self.group_at]
        for part in parts_of(estimator):
            if hasattr(part, "fit") and getattr(part, "group", None) is not None:
                return self.frame
            for *_, columns in part.transformers if isinstance(part, ColumnTransformer) else ():
                if not callable(columns) and name in np.ravel(columns).tolist():
                    return self.frame
        return self.frame.drop(columns=name)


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


def read_grouped(estimators: list[Any], X: Any, y: Any, group: Any, groups: Any) -> GroupedTable:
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
    return GroupedTable(frame, values, labels, at)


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


def _feature_names(steps: list[Any], model: Any, X: pd.DataFrame, count: int) -> list[str]:
    names = getattr(model, "feature_names_in_", None)
    if names is None:
        names = column_names(X)[0]
        try:
            for step in steps:
                names = step.get_feature_names_out(names)
        except AttributeError:
            names = []
    return list(names) if len(names) == count else [f"x{j}" for j in range(count)]


def read_estimates(estimator: Any, X: pd.DataFrame) -> Estimates:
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
