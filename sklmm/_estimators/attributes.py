"""The public attributes of a fitted estimator, in the user's units."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import among, frame_of, text_array, text_index
from .._inference.fitted import Fitted
from .._input.factors import column_number, column_of, level_slices
from .._input.group_scales import GroupScales
from .._input.schema import INTERCEPT
from .._typing import Array


def _table(values: Array, index: pd.Index | None, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(values, index, text_index(names), copy=True)


def _square(values: Array, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(values, index := text_index(names), index.view(), copy=False)


def _by_factor(fitted: Fitted, tables: list[Any]) -> Any:
    if len(tables) == 1:
        return tables[0]
    return dict(zip([name for name, _, _ in fitted.factors], tables, strict=True))


def _effect_names(fitted: Fitted, in_factor: Array) -> list[str]:
    return fitted.schema.names_of(column_of(fitted.random_candidates[in_factor]))


def effects_tables(
    fitted: Fitted,
    spherical: Array,
    scales: GroupScales | None,
    labels: list[pd.Index] | None = None,
) -> Any:
    """Spherical random effects as a table of groups by candidates, or a dict of them by factor.

    ``labels`` are those of each factor, if the groups are not the training ones.
    """
    effects, terms = spherical @ fitted.estimates.cov_factor.T, fitted.design.random
    if scales is not None:
        effects = effects * scales.of_effects(terms.columns)
    effects = terms.to_user_units(effects, fitted.random_candidates)
    factors, tables = fitted.factors, []
    if labels is not None:
        pairs = zip(factors, labels, strict=True)
        factors = [(name, new.rename(name), in_factor) for (name, _, in_factor), new in pairs]
    places = level_slices([len(index) for _, index, _ in factors])
    for (_, index, in_factor), place in zip(factors, places, strict=True):
        tables.append(_table(effects[place][:, in_factor], index, _effect_names(fitted, in_factor)))
    return _by_factor(fitted, tables)


def _random_attributes(fitted: Fitted) -> dict[str, Any]:
    factor, covs, components = fitted.user_cov_factor, [], []
    for name, _, in_factor in fitted.factors:
        cov, names = (rows := factor[in_factor]).dot(rows.T), _effect_names(fitted, in_factor)
        covs.append(_square(cov, names))
        shown = (cov.diagonal() > 0) | among(
            fitted.random_candidates[in_factor], fitted.counted_random
        )
        components += [(name, names[j], cov[j, j]) for j in shown.nonzero()[0].tolist()]
    components += [("residual", "residual", fitted.user_sigma2)] * (fitted.family is None)
    factors, effects, variances = ([each[k] for each in components] for k in range(3))
    table = {
        "factor": text_array(factors),
        "effect": text_array(effects),
        "variance": np.array(variances),
        "std_dev": np.sqrt(variances),
    }
    return {
        "random_cov_": _by_factor(fitted, covs),
        "random_effects_": effects_tables(
            fitted, fitted.estimates.effects.mean, fitted.groups.scales
        ),
        "variance_components_": frame_of(table),
    }


def _mean_squares(fitted: Fitted, columns: Array, square: Array, gram: Array | None) -> Array:
    """What each column of X adds to the mean square of the fitted values, through its terms."""
    schema, squares = fitted.schema, np.zeros(len(fitted.schema.names))
    if schema.encoding is None or gram is None:
        plain = column_of(columns)
        np.add.at(squares, plain[plain != INTERCEPT], square.diagonal()[plain != INTERCEPT])
        return squares
    terms = schema.terms_of(columns)
    shares = (square * gram[: len(terms), : len(terms)] * (terms[:, None] == terms)).sum(axis=1)
    for column, share in zip(columns.tolist(), (shares / fitted.sums.n).tolist(), strict=True):
        if (plain := column_number(column)) != INTERCEPT:
            for source in schema.encoding.sources([plain]):
                squares[source] += share
    return squares


def _importances(fitted: Fitted) -> Array:
    """The root mean square of each column's slope over the groups, per standard deviation."""
    design, factor = fitted.design, fitted.estimates.cov_factor
    coef, cov = fitted.estimates.coef, fitted.estimates.sigma2 * factor @ factor.T
    squares = _mean_squares(fitted, design.fixed.columns, np.outer(coef, coef), fitted.data_gram)
    squares += _mean_squares(fitted, design.random.columns, cov, fitted.sums.z_gram)
    importances = np.sqrt(np.maximum(squares, 0.0) / fitted.sums.mean_precision)
    needed = fitted.schema.standing_sources
    importances[needed] = 2 * importances.max() or 1.0  # a selector must keep them
    return importances


def _fixed_cov(fitted: Fitted) -> pd.DataFrame:
    fixed = fitted.design.fixed
    half = fixed.to_user_units(fitted.sampling_cov, fixed.columns)
    return _square(fixed.to_user_units(half.T, fixed.columns), fitted.fixed_names)


def _error_attributes(fitted: Fitted) -> dict[str, Any]:
    errors, clock, strata = fitted.errors, fitted.schema.clock, fitted.strata
    ratios = None
    if strata is not None and strata.levels is not None:
        ratios = pd.Series(errors.sd_ratios, strata.levels.rename(strata.name), copy=True)
    return {
        "sigma2_": fitted.user_sigma2,
        "correlation_": errors.correlation.name,
        "rho_": errors.correlation.parameters.get("rho", 0.0),
        "noise_share_": errors.correlation.parameters.get("noise_share", 0.0),
        "time_step_": None if clock is None else clock.time_step,
        "sd_ratios_": ratios,
        "power_": errors.power or 0.0,
        "error_cov_": fitted.error_cov,
    }


def _family_attributes(fitted: Fitted) -> dict[str, Any]:
    family, response = fitted.family, fitted.schema.generalized
    assert family is not None
    assert response is not None
    if response.classes is None:
        return {"shape_": family.estimated_shape}
    return {"classes_": np.sort(np.asarray(response.classes))}


def public_attributes(fitted: Fitted) -> dict[str, Any]:
    schema, names = fitted.schema, fitted.random_names
    fixed, coef_names = fitted.design.fixed.columns, schema.columns[: schema.n_coef]
    estimates, errors = (each[: schema.n_coef + 1] for each in fitted.coef_and_errors)
    attributes = {
        "n_features_in_": len(schema.names),
        "coef_": estimates[1:],
        "coef_se_": errors[1:],
        "coef_names_": coef_names,
        "fixed_cov_": _fixed_cov(fitted),
        "feature_importances_": _importances(fitted),
        "intercept_": float(estimates[0]),
        "intercept_se_": float(errors[0]),
        **(_error_attributes if fitted.family is None else _family_attributes)(fitted),
        **_random_attributes(fitted),
        "selected_fixed_": schema.term_names(fixed[fixed != INTERCEPT]),
        "selected_random_": schema.term_names(fitted.selected_random),
        "lam_": fitted.penalty.lam,
        "bound_": None if math.isnan(fitted.penalty.bound) else fitted.penalty.bound,
        "loglik_": -fitted.criteria.deviance / 2,
        "df_": fitted.criteria.df,
        "bic_": fitted.criteria.deviance + fitted.criteria.df * math.log(fitted.sums.n),
        "aic_": fitted.criteria.deviance + 2 * fitted.criteria.df,
        "criterion_": fitted.criteria.criterion,
        "path_": frame_of(
            {
                name: each.copy()
                for name, each in fitted.search.path.items()
                if fitted.family is None or name != "sigma2"
            }
        ),
        "coef_path_": _table(fitted.search.coef_path, None, coef_names),
        "random_sd_path_": _table(fitted.search.random_sd_path, None, names),
        "converged_": fitted.search.converged,
        "n_iter_": fitted.search.n_iter,
    }
    if schema.named:
        attributes["feature_names_in_"] = np.array(schema.names, dtype=object)
    if fitted.robust:
        attributes |= fitted.robust.attributes()
        attributes["group_weights_"] = _by_factor(fitted, fitted.group_weights)
    return attributes
