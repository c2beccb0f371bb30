"""Intervals for new rows, and for their means."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._inference.fitted import Fitted
from .._input.sample import Sample
from .._input.table import read_weights
from .._typing import Array
from ..exceptions import InputError, warn
from .prediction import estimate_means, predict_new_rows

_UNLIKE = 1.5  # a ratio of precisions


def _quantiles(fitted: Fitted, tail: float, noise_shares: Array) -> Array:
    """Return the lower and the upper quantile of each row's standardized error."""
    residuals = fitted.uncertainty.residuals
    if residuals is None:
        if fitted.robust is not None and fitted.robust.c < math.inf and fitted.robust.n_clipped:
            warn(
                "This robust fit was stored by a release that kept no residuals, so its intervals "
                "are the normal ones, and too narrow under heavy tails. Call fit on it again."
            )
        return ndtri([tail, 1 - tail])
    if tail < residuals.least_tail:
        warn(
            f"The {residuals.counts.sum():g} training residuals cannot show a tail as thin as "
            f"{tail:.2g}, so the ends of the interval are extrapolated. Lower coverage."
        )
    return np.column_stack([residuals.quantiles(each, noise_shares) for each in (tail, 1 - tail)])


def with_precisions(fitted: Fitted, sample: Sample, sample_weight: Any) -> Sample:
    """Give new rows their precisions, and warn if the default of 1 is unlike the training rows'."""
    if sample_weight is None:
        if not 1 / _UNLIKE < (usual := fitted.sums.mean_precision) < _UNLIKE:
            warn(
                f"These intervals are for responses of precision 1, and the training rows' average "
                f"is {usual:.3g}. Pass the new rows' own as sample_weight."
            )
        return sample
    weight = read_weights(sample_weight, len(sample.weight))
    if not sample.is_precision or not weight.all():
        raise InputError(
            "sample_weight gives the new responses' precisions, so it must be positive, and the "
            "model must have weight_type='precision'."
        )
    return replace(sample, weight=weight)


def prediction_intervals(fitted: Fitted, sample: Sample, coverage: float) -> Array:
    """Return the ends of an interval for a new response at each row, less any offset."""
    mean, sd, noise_shares = predict_new_rows(fitted, sample)
    return mean[:, None] + sd[:, None] * _quantiles(fitted, (1 - coverage) / 2, noise_shares)


def mean_intervals(fitted: Fitted, sample: Sample, coverage: float, factors: list[int]) -> Array:
    """Return the ends of an interval for each row's mean given these factors, less any offset."""
    mean, error = estimate_means(fitted, sample, factors)
    return mean[:, None] + np.outer(error, ndtri([(1 - coverage) / 2, (1 + coverage) / 2]))
