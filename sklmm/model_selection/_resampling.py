"""What cross-validation and the bootstrap share: preparing an estimator, and reading its fit."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .._estimators.predictor import fitted_state
from .._estimators.wrappers import is_search, parts_of, unwrap
from .._input.schema import column_names
from .._input.table import as_frame
from ..exceptions import InputError


def _ends(estimator: Any) -> list[Any]:
    """The estimator and the last step of each Pipeline in it; earlier steps may be frozen."""
    return [
        estimator,
        *(part.steps[-1][1] for part in parts_of(estimator) if isinstance(part, Pipeline)),
    ]


def refuse_unrefitted(estimators: list[Any]) -> None:
    for end in (end for each in estimators for end in _ends(each)):
        if isinstance(end, FrozenEstimator):
            raise InputError(
                "A FrozenEstimator is never refitted, so resampling it would measure nothing. Pass "
                "the estimator inside it."
            )
        if is_search(end) and not end.refit:
            raise InputError(
                f"{type(end).__name__} with refit=False ends with no fitted model. Set refit=True."
            )


def seeded_splitter(splitter: Any, seed: Any) -> Any:
    """A splitter that shuffles and has no seed gets this one."""
    if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
        splitter = copy.copy(splitter)
        splitter.random_state = seed
    return splitter


def seeded_clone(estimator: Any, seed: int | None) -> Any:
    """A clone in which every unset random_state is fixed, so that n_jobs cannot matter."""
    blank = clone(estimator)
    seeded: dict[str, Any] = {}
    for name, value in blank.get_params().items() if seed is not None else ():
        if name.split("__")[-1] == "random_state" and value is None:
            seeded[name] = seed
        elif hasattr(value, "get_n_splits"):
            seeded[name] = seeded_splitter(value, seed)
    return blank.set_params(**seeded) if seeded else blank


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
    unwrapped = unwrap(estimator)
    model = unwrapped.model
    if not unwrapped.is_mixed:
        values = np.ravel(getattr(model, "coef_", []))
        coef = pd.Series(
            values, _feature_names(unwrapped.steps, model, X, len(values)), dtype=float
        )
        return Estimates(coef, pd.concat({"fixed": coef != 0}))
    schema = fitted_state(model).schema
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
