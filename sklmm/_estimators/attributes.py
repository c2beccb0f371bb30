"""The public attributes of a fitted estimator, in the user's units."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._inference.fitted import Fitted
from .._input.schema import INTERCEPT
from .._typing import Array


def effects_table(fitted: Fitted, spherical: Array, labels: pd.Index | None) -> pd.DataFrame:
    """Spherical random effects as a table of groups by candidates."""
    index = pd.Index([]) if labels is None else labels.rename(fitted.schema.group_name)
    effects = spherical[: len(index)] @ fitted.user_cov_factor.T / fitted.sigma2**0.5
    return pd.DataFrame(effects, index=index, columns=fitted.random_names)


def _importances(fitted: Fitted) -> Array:
    """The root mean square of each column's slope over the groups, per standard deviation."""
    columns, design = np.arange(INTERCEPT, len(fitted.schema.names)), fitted.design
    squares = design.fixed.spread(fitted.coef**2, columns)
    squares += design.random.spread(fitted.sigma2 * (fitted.cov_factor**2).sum(axis=1), columns)
    importances = np.sqrt(squares[1:] / fitted.mean_precision)
    if fitted.schema.group is not None:  # a selector must drop it last
        importances[fitted.schema.group] = 2 * importances.max() or 1.0
    return importances


def public_attributes(fitted: Fitted) -> dict[str, Any]:
    schema, names = fitted.schema, fitted.random_names
    fixed = fitted.design.fixed.columns
    fixed = fixed[fixed != INTERCEPT]
    estimates = fitted.user_coef(fitted.coef)
    errors = np.sqrt(np.maximum(fitted.user_coef_cov(fitted.sampling_cov).diagonal(), 0.0))
    coef, coef_se = np.zeros(len(schema.names)), np.zeros(len(schema.names))
    coef[fixed], coef_se[fixed] = estimates[1:], errors[1:]
    factor = fitted.user_cov_factor
    attributes = {
        "n_features_in_": len(schema.names),
        "coef_": coef,
        "coef_se_": coef_se,
        "feature_importances_": _importances(fitted),
        "intercept_": float(estimates[0]),
        "intercept_se_": float(errors[0]),
        "sigma2_": fitted.sigma2,
        "random_cov_": pd.DataFrame(factor @ factor.T, index=names, columns=names),
        "random_effects_": effects_table(fitted, fitted.effects.mean, fitted.labels),
        "selected_fixed_": schema.names_of(fixed),
        "selected_random_": schema.names_of(fitted.design.random.columns),
        "lam_": fitted.lam,
        "bound_": None if math.isnan(fitted.bound) else fitted.bound,
        "loglik_": -fitted.deviance / 2,
        "df_": fitted.df,
        "bic_": fitted.deviance + fitted.df * math.log(fitted.n),
        "aic_": fitted.deviance + 2 * fitted.df,
        "criterion_": fitted.criterion,
        "path_": pd.DataFrame(fitted.path),
        "coef_path_": pd.DataFrame(fitted.coef_path, columns=schema.names, copy=True),
        "random_sd_path_": pd.DataFrame(fitted.random_sd_path, columns=names, copy=True),
        "converged_": fitted.converged,
        "n_iter_": fitted.n_iter,
    }
    if schema.named:
        attributes["feature_names_in_"] = np.array(schema.names, dtype=object)
    return attributes | (fitted.robust.attributes() if fitted.robust else {})
