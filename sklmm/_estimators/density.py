"""The density of new rows at a fit's estimates, given the training rows."""

import math
from dataclasses import replace

import numpy as np

from .._design.rows import Rows
from .._errors.operators import by_row
from .._inference.fitted import Fitted
from .._inference.series import SeriesRows
from .._input.factors import Levels
from .._input.grouping import Grouping
from .._input.sample import Sample
from .._model.factor_sums import FactorSums, level_sums
from .._model.joint import Joint
from .._model.posterior import gathered
from .._model.stacks import inverse_root, times, transposed
from .._typing import Array
from .prediction import Forecast, forecast


def _with_new_levels(fitted: Fitted, sample: Sample, predicted: Forecast) -> Levels:
    """Unseen labels are numbered after the training ones. Without labels each row is a group."""
    codes, counts = [], []
    places, factors = fitted.estimates.effects.places, sample.factors or [sample.groups]
    for known, place, groups in zip(predicted.levels, places, factors, strict=True):
        batch_codes = np.arange(len(known)) if groups is None else groups.codes
        count = place.stop - place.start
        codes.append(known.copy())
        codes[-1][known < 0] = count + np.unique(batch_codes[known < 0], return_inverse=True)[1]
        counts.append(max(count, int(codes[-1].max()) + 1))
    return Levels(codes, counts, sample.inner)


def _one_factor(
    fitted: Fitted, predicted: Forecast, levels: Levels, values: Array
) -> tuple[float, float]:
    """What the effects add to the log-determinant, and the squares that they explain."""
    effects, errors, loadings = fitted.estimates.effects, values[:, 0], values[:, 1:]
    spread = gathered(predicted.levels, effects.places, loadings, transposed(effects.root))
    spread[predicted.levels[0] < 0] = loadings[predicted.levels[0] < 0]
    grouping = Grouping.from_codes(levels.codes[0])
    spread, errors = grouping.sort(spread), grouping.sort(errors)
    whitener = inverse_root(grouping.cross(spread, spread))
    explained = times(whitener, grouping.total(spread * errors[:, None]))
    return -2 * np.log(whitener.diagonal(axis1=1, axis2=2)).sum(), float(
        np.vdot(explained, explained)
    )


def _several_factors(training: FactorSums, levels: Levels, values: Array) -> tuple[float, float]:
    grouping, ones = levels.groupings[levels.inner], np.ones(len(values))
    levels, values = levels.take(grouping.order), grouping.sort(values)
    z = values[:, 1:]
    rows = Rows(z[:, :0], z, values[:, 0], ones, ones, grouping)
    rows = replace(rows, levels=levels, effect_factors=training.effect_factors)
    together = Joint.spherical(training + FactorSums.of(rows, z))
    explained = together.eliminate(level_sums(rows, z, values[:, :1])).form
    return together.logdet - Joint.spherical(training).logdet, float(explained[0, 0])


def _in_series(
    fitted: Fitted, predicted: Forecast, levels: Levels, times: Array, new: Array
) -> float:
    """The deviance of the rows with the training rows at other times, less that of those."""
    series, effects = fitted.series, fitted.estimates.effects
    assert series is not None
    groups = predicted.levels[levels.inner]
    at = series.rows_at_other_times(groups, times, everything=effects.sums is not None)
    old, loadings = series.marginal_rows(at, effects, levels), new[:, 1:]
    residuals = new[:, 0] + effects.mean_of(predicted.levels, loadings)
    together = old + SeriesRows(levels, times, np.ones(len(new)), residuals, loadings, new[:, :0])
    model = fitted.errors, effects.effect_factors, fitted.estimates.sigma2
    return together.deviance(*model) - old.deviance(*model)


def conditional_deviance(fitted: Fitted, sample: Sample) -> float:
    fitted.require_dense_blocks("The density of new rows")
    predicted = forecast(fitted, sample)
    levels = _with_new_levels(fitted, sample, predicted)
    precision = sample.precision / predicted.noise
    values = np.column_stack([sample.response - predicted.mean, predicted.loadings])
    values = by_row(np.sqrt(sample.frequency * precision), values)
    log_precision = float((sample.frequency * np.log(precision)).sum())
    if fitted.series is not None and sample.times is not None:
        return _in_series(fitted, predicted, levels, sample.times, values) - log_precision
    if fitted.estimates.effects.sums is None:
        logdet, explained = _one_factor(fitted, predicted, levels, values)
    else:
        logdet, explained = _several_factors(fitted.estimates.effects.sums, levels, values)
    squares = values[:, 0] @ values[:, 0] - explained
    constant = (
        sample.frequency.sum() * math.log(2 * math.pi * fitted.estimates.sigma2) - log_precision
    )
    return float(constant + logdet + squares / fitted.estimates.sigma2)
