"""Drawing responses from a fitted model."""

from dataclasses import replace

import numpy as np

from .._design.scaling import scale_rows
from .._errors.operators import by_row
from .._inference.fitted import Fitted
from .._input.rows import sort_rows
from .._input.sample import Sample
from .._memory import require_memory
from .._typing import Array
from .prediction import Forecast, forecast


def drawn_effects(
    fitted: Fitted, sample: Sample, predicted: Forecast, count: int, rng: np.random.RandomState
) -> Array:
    """Draw the rows' random parts over sigma, for the groups that a forecast does not know."""
    shared = np.zeros((len(sample.weight), count))
    factors = sample.factors or [sample.groups]
    for loadings, k in zip(
        predicted.loadings.T, fitted.estimates.effects.effect_factors, strict=True
    ):
        groups = factors[k]
        assert groups is not None
        effects = rng.standard_normal((len(groups.labels), count))[groups.codes]
        shared += by_row(loadings * (predicted.levels[k] < 0), effects)
    return shared


def simulate(
    fitted: Fitted, sample: Sample, count: int, rng: np.random.RandomState, *, keeps_known: bool
) -> Array:
    """Return columns of responses at the estimates, less any offset.

    With ``keeps_known``, a known group has its predicted effects. All other effects are drawn.
    """
    n = len(sample.weight)
    require_memory(8 * n * count, f"{count} draws of {n} rows", "Lower n_draws.")
    predicted = forecast(
        fitted, sample if keeps_known else replace(sample, groups=None, factors=[])
    )
    rows = scale_rows(sort_rows(sample), fitted.design)
    noise = np.empty((n, count))
    noise[rows.grouping.order] = rows.error_operator().draw(rng, count)
    noise = by_row(np.sqrt(predicted.group_noise), noise)
    shared = drawn_effects(fitted, sample, predicted, count, rng)
    sigma = fitted.estimates.sigma2**0.5
    means = predicted.mean[:, None] + sigma * shared
    if fitted.mean_model is not None and (covariate := fitted.schema.power) is not None:
        drawn = covariate.of_fitted_values((means.T + sample.offset).T)  # each draw has its own
        noise *= np.exp((fitted.errors.power or 0.0) * (drawn.T - sample.log_covariate).T)
    return means + sigma * noise
