"""Applying a fitted model to rows."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows
from .._design.scaling import scale_rows
from .._errors.operators import by_row
from .._inference.fitted import Fitted
from .._input.group_scales import GroupScales
from .._input.labels import locate, warn_if_mistyped
from .._input.rows import RawRows, sort_rows
from .._input.sample import Sample
from .._input.table import listing
from .._model.linalg import row_dots
from .._model.reduction import reduce_rows
from .._typing import Array
from ..exceptions import GroupsWarning, warn


@dataclass(frozen=True)
class Forecast:
    """The predictive distribution of some rows, as ``mean + loadings a + x (beta error) + e``."""

    mean: Array
    x: Array
    loadings: Array
    levels: list[Array]  # by factor: each row's position among the training labels, or -1
    error_variance: Array | float  # over sigma^2, at a weight of 1
    group_noise: Array | float = 1.0  # a further factor on it, which a series' units allow for

    @property
    def noise(self) -> Array | float:
        return self.error_variance * self.group_noise


def _warn_if_inestimable(fitted: Fitted, values: Array) -> None:
    if fitted.aliases is not None and (unlike := fitted.aliases.departures(values)).any():
        terms = fitted.schema.term_names(fitted.aliases.columns[unlike.any(axis=0)])
        warn(
            f"{unlike.any(axis=1).sum()} row(s) have a combination of levels that no training row "
            f"had, in {listing(terms)}. Their predictions depend on the coding and mean little."
        )


def known_levels(fitted: Fitted, sample: Sample) -> list[Array]:
    """Return, by factor, each row's position among the model's labels, or -1."""
    levels = []
    for (name, labels, _), groups in zip(
        fitted.factors, sample.factors or [sample.groups] * len(fitted.factors), strict=True
    ):
        if groups is None or fitted.groups.labels is None:
            is_one_series = fitted.groups.labels is None and fitted.series is not None
            levels.append(np.full(len(sample.values), 0 if is_one_series else -1))
        else:
            warn_if_mistyped(labels, groups.labels, name if sample.factors else None)
            levels.append(locate(labels, groups.labels)[groups.codes])
    return levels


def _with_serial_part(fitted: Fitted, plain: Forecast, times: Array) -> Forecast:
    """Add what the training rows of a row's group say of its error.

    The error in beta reaches that part through those rows' X. The series keeps what a forecast
    needs of it. For a row at an earlier time, it is predicted from the row's own.
    """
    series, effects = fitted.series, fitted.estimates.effects
    assert series is not None
    groups = plain.levels[fitted.schema.inner or 0]
    part = series.predict(groups, times, fitted.errors.correlation)
    size = np.sqrt(plain.error_variance) * series.units[groups]
    x = plain.x * (1 - np.outer(part.weights, series.persistence))
    shared_loadings = by_row(size, part.loadings)
    if series.latest_x is not None:
        shared_x = by_row(size * part.weights, series.latest_x[groups])
        exact = plain.x - shared_x + effects.slope_of(plain.levels, shared_loadings)
        x = np.where(series.is_after_last(groups, times)[:, None], exact, x)
    return replace(
        plain,
        mean=plain.mean + size * part.residuals,
        x=x,
        loadings=plain.loadings - shared_loadings,
        error_variance=plain.error_variance * part.variance,
    )


def error_variances(fitted: Fitted, sample: Sample, means: Array) -> Array | float:
    """Return the rows' error variances over sigma^2. The means are net of any offset."""
    covariate, logs = fitted.schema.power, sample.log_covariate
    if covariate is not None and covariate.source is None and logs is None:
        logs = covariate.of_fitted_values(means + sample.offset)
    return fitted.errors.variances(sample.strata, logs)


def forecast(fitted: Fitted, sample: Sample) -> Forecast:
    """Rows without groups, and rows of unseen groups, get the population distribution."""
    _warn_if_inestimable(fitted, sample.values)
    levels, x = known_levels(fitted, sample), fitted.design.fixed.design(sample.values)
    z, noise = fitted.design.random.design(sample.values), np.ones(1)
    if fitted.groups.scales is not None:
        z = fitted.groups.scales.on_effects(z, fitted.design.random.columns, levels)
        noise = fitted.groups.scales.of_errors(levels) ** 2
    loadings = z @ fitted.estimates.cov_factor
    random_part = fitted.estimates.effects.mean_of(levels, loadings)
    mean = x @ fitted.estimates.coef + random_part + fitted.design.y_centre
    return Forecast(mean, x, loadings, levels, error_variances(fitted, sample, mean), noise)


def _with_uncertain_beta(fitted: Fitted, predicted: Forecast) -> Forecast:
    """Take out of x what the predicted effects would make up for if beta were wrong."""
    absorbed = fitted.estimates.effects.slope_of(predicted.levels, predicted.loadings)
    return replace(predicted, x=predicted.x - absorbed)


def _variance_of_mean(fitted: Fitted, predicted: Forecast) -> Array:
    """Return the variance that comes from the errors in beta and in the predicted effects."""
    of_effects = fitted.estimates.effects.variance_of(predicted.levels, predicted.loadings)
    of_beta = row_dots(predicted.x @ fitted.uncertainty.coef_cov, predicted.x)
    return fitted.estimates.sigma2 * of_effects + of_beta


def _with_series(fitted: Fitted, predicted: Forecast, sample: Sample) -> Forecast:
    if fitted.series is None or sample.times is None:
        return predicted
    return _with_serial_part(fitted, predicted, sample.times)


def predict_means(fitted: Fitted, sample: Sample) -> Array:
    """Return the rows' predictions, less any offset."""
    return _with_series(fitted, forecast(fitted, sample), sample).mean


def predict_new_rows(fitted: Fitted, sample: Sample) -> tuple[Array, Array, Array]:
    """Return the predictions, the standard deviations of their errors, and the share of noise."""
    predicted = _with_series(fitted, _with_uncertain_beta(fitted, forecast(fitted, sample)), sample)
    noise = fitted.estimates.sigma2 * predicted.noise / sample.precision
    variance = _variance_of_mean(fitted, predicted) + noise
    return predicted.mean, np.sqrt(variance), noise / variance


def estimate_means(fitted: Fitted, sample: Sample, factors: list[int]) -> tuple[Array, Array]:
    """Return the estimate of ``x' beta + z' b`` for each row, and its standard error.

    b holds the effects of the given factors alone. The sample must have no labels of the others.
    """
    predicted = forecast(fitted, sample)
    is_used = np.isin(fitted.estimates.effects.effect_factors, factors)
    predicted = _with_uncertain_beta(
        fitted, replace(predicted, loadings=predicted.loadings * is_used)
    )
    return predicted.mean, np.sqrt(_variance_of_mean(fitted, predicted))


def warn_if_groups_lost(fitted: Fitted, has_groups: bool) -> None:
    if fitted.needs_groups and not has_groups:
        warn(
            "The model was fitted with groups, but no groups reached this prediction, so every row "
            "gets the population mean. scikit-learn's scorers and cross_val_predict never pass "
            "groups= on: put the labels in a column of X and name it with group=. If the "
            "population mean is what you want, use level='population'.",
            GroupsWarning,
        )


def weighted_rows(
    fitted: Fitted, sample: Sample, *, trust_training: bool, has_response: bool = True
) -> RawRows:
    if fitted.robust is None:
        return sort_rows(sample)
    has_effects = bool(fitted.random_names)
    return fitted.robust.weigh(sample, trust_training, has_effects, has_response=has_response)


def fitted_response(fitted: Fitted, raw: RawRows, *, trust_training: bool) -> Array:
    """y*, which is y for an ordinary fit."""
    if fitted.robust is None:
        return raw.response - fitted.design.y_centre
    return fitted.robust.corrected(raw, trust_training and bool(fitted.random_names))


def model_rows(fitted: Fitted, sample: Sample, *, trust_training: bool) -> tuple[Rows, Array]:
    """A sample's sorted rows for the selected model, and the response that the model fits: y*.

    With ``trust_training`` the sample has the training groups, and their effects are not solved
    for again.
    """
    raw = weighted_rows(fitted, sample, trust_training=trust_training)
    response = fitted_response(fitted, raw, trust_training=trust_training)
    return scale_rows(raw, fitted.design), response


def effects_from_rows(fitted: Fitted, sample: Sample) -> tuple[Array, GroupScales | None]:
    """The spherical random effects of a sample's groups from its rows alone, and their scales."""
    raw = weighted_rows(fitted, sample, trust_training=False)
    response = fitted_response(fitted, raw, trust_training=False)
    data = reduce_rows(replace(scale_rows(raw, fitted.design), y=response)).data
    return data.posterior(fitted.estimates.cov_factor, fitted.estimates.coef).mean, raw.scales
