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


def _known_levels(fitted: Fitted, sample: Sample) -> list[Array]:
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
    """The training rows' X is not kept. For the error in beta, it is predicted from a row's own."""
    assert fitted.series is not None
    groups = plain.levels[fitted.schema.inner or 0]
    part = fitted.series.predict(groups, times, fitted.errors.correlation)
    size = np.sqrt(plain.error_variance) * fitted.series.units[groups]
    return Forecast(
        mean=plain.mean + size * part.residuals,
        x=plain.x * (1 - np.outer(part.weights, fitted.series.persistence)),
        loadings=plain.loadings - by_row(size, part.loadings),
        levels=plain.levels,
        error_variance=plain.error_variance * part.variance,
        group_noise=plain.group_noise,
    )


def forecast(fitted: Fitted, sample: Sample) -> Forecast:
    """Rows without groups, and rows of unseen groups, get the population distribution."""
    _warn_if_inestimable(fitted, sample.values)
    levels, x = _known_levels(fitted, sample), fitted.design.fixed.design(sample.values)
    z, noise = fitted.design.random.design(sample.values), np.ones(1)
    if fitted.groups.scales is not None:
        z = fitted.groups.scales.on_effects(z, fitted.design.random.columns, levels)
        noise = fitted.groups.scales.of_errors(levels) ** 2
    loadings = z @ fitted.estimates.cov_factor
    random_part = fitted.estimates.effects.mean_of(levels, loadings)
    mean = x @ fitted.estimates.coef + random_part + fitted.design.y_centre
    return Forecast(mean, x, loadings, levels, fitted.errors.variances(sample.strata), noise)


def predict_rows(fitted: Fitted, sample: Sample, *, with_sd: bool) -> tuple[Array, Array | None]:
    """The mean less any offset, and the standard deviation of a new row of this precision."""
    predicted = forecast(fitted, sample)
    if with_sd:
        absorbed = fitted.estimates.effects.slope_of(predicted.levels, predicted.loadings)
        predicted = replace(predicted, x=predicted.x - absorbed)
    if fitted.series is not None and sample.times is not None:
        predicted = _with_serial_part(fitted, predicted, sample.times)
    if not with_sd:
        return predicted.mean, None
    variance = fitted.estimates.effects.variance_of(predicted.levels, predicted.loadings)
    variance = fitted.estimates.sigma2 * (variance + predicted.noise / sample.precision)
    return predicted.mean, np.sqrt(
        variance + row_dots(predicted.x @ fitted.uncertainty.coef_cov, predicted.x)
    )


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
