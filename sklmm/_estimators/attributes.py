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


def _mean_squares(fitted: Fitted, columns: Array, square: Array, gram: Array | None) -> Array:
    """What each column of X adds to the mean square of the fitted values, through its terms."""
    schema, squares = fitted.schema, np.zeros(len(fitted.schema.names))
    if schema.encoding is None or gram is None:
        squares[columns[columns != INTERCEPT]] = square.diagonal()[columns != INTERCEPT]
        return squares
    terms = schema.terms_of(columns)
    for term in np.unique(terms):
        own = np.ix_(terms == term, terms == term)
        squares[schema.sources(columns[terms == term])] += (
            np.vdot(square[own], gram[own]) / fitted.n
        )
    return squares


def _importances(fitted: Fitted) -> Array:
    """The root mean square of each column's slope over the groups, per standard deviation."""
    design, factor = fitted.design, fitted.cov_factor
    squares = _mean_squares(
        fitted, design.fixed.columns, np.outer(fitted.coef, fitted.coef), fitted.data_gram
    )
    squares += _mean_squares(
        fitted, design.random.columns, fitted.sigma2 * factor @ factor.T, fitted.z_gram
    )
    importances = np.sqrt(np.maximum(squares, 0.0) / fitted.mean_precision)
    needed = [*fitted.schema.group_sources, *fitted.schema.error_sources]
    importances[needed] = 2 * importances.max() or 1.0  # a selector must keep them
    return importances


def _fixed_cov(fitted: Fitted) -> pd.DataFrame:
    combinations, names = (
        fitted.scaled_combinations(np.eye(len(fitted.coef)))[0],
        fitted.fixed_names,
    )
    return pd.DataFrame(
        combinations @ fitted.sampling_cov @ combinations.T, index=names, columns=names
    )


def _error_attributes(fitted: Fitted) -> dict[str, Any]:
    errors, clock, strata = fitted.errors, fitted.schema.clock, fitted.schema.strata
    ratios = None
    if strata is not None and strata.levels is not None:
        ratios = pd.Series(errors.sd_ratios, strata.levels.rename(strata.name), copy=True)
    return {
        "correlation_": errors.correlation,
        "rho_": errors.rho,
        "noise_share_": errors.noise_share,
        "time_step_": None if clock is None else clock.time_step,
        "sd_ratios_": ratios,
    }


def public_attributes(fitted: Fitted) -> dict[str, Any]:
    schema, names = fitted.schema, fitted.random_names
    fixed, coef_names = fitted.design.fixed.columns, schema.columns[: schema.n_coef]
    estimates, errors = (each[: schema.n_coef + 1] for each in fitted.estimates)
    factor = fitted.user_cov_factor
    attributes = {
        "n_features_in_": len(schema.names),
        "coef_": estimates[1:],
        "coef_se_": errors[1:],
        "coef_names_": coef_names,
        "fixed_cov_": _fixed_cov(fitted),
        "feature_importances_": _importances(fitted),
        "intercept_": float(estimates[0]),
        "intercept_se_": float(errors[0]),
        "sigma2_": fitted.sigma2,
        **_error_attributes(fitted),
        "random_cov_": pd.DataFrame(factor @ factor.T, index=names, columns=names),
        "random_effects_": effects_table(fitted, fitted.effects.mean, fitted.labels),
        "selected_fixed_": schema.term_names(fixed[fixed != INTERCEPT]),
        "selected_random_": schema.term_names(fitted.selected_random),
        "lam_": fitted.lam,
        "bound_": None if math.isnan(fitted.bound) else fitted.bound,
        "loglik_": -fitted.deviance / 2,
        "df_": fitted.df,
        "bic_": fitted.deviance + fitted.df * math.log(fitted.n),
        "aic_": fitted.deviance + 2 * fitted.df,
        "criterion_": fitted.criterion,
        "path_": pd.DataFrame(fitted.path),
        "coef_path_": pd.DataFrame(fitted.coef_path, columns=coef_names, copy=True),
        "random_sd_path_": pd.DataFrame(fitted.random_sd_path, columns=names, copy=True),
        "converged_": fitted.converged,
        "n_iter_": fitted.n_iter,
    }
    if schema.named:
        attributes["feature_names_in_"] = np.array(schema.names, dtype=object)
    return attributes | (fitted.robust.attributes() if fitted.robust else {})
