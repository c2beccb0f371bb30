"""Giving weight back to leverage points that agree with the other rows.

Covariates alone cannot tell a mistyped value from the top dose of a trial. The response can: a
first fit, in which far rows count for little, predicts the top dose and misses the mistyped row.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._design.scaling import Design, scale_rows
from .._input.rows import RawRows, some_rows
from .._model.linalg import row_dots
from .._model.posterior import on_rows
from .._storage import record
from .._typing import Array
from .clipping import ReferenceFit, reference_on, residuals
from .leverage import Leverage, weigh_rows

# Trust falls from full to none between each pair of values.
_RESIDUAL_RANGE = (2.5, 3.5)  # standard deviations of the prediction
_HAT_RANGE = (
    1 / 3,
    1 / 2,
)  # one or two far rows would settle a coefficient, and nothing checks them


@record("vetting", renamed={"anchor": "reference"})
@dataclass(frozen=True)
class Vetting:
    """The first fit, and the weights of the rows that it does not bear out."""

    suspicion: Leverage
    design: Design
    reference: ReferenceFit
    slope: Array  # as in Posterior
    coef_cov: Array  # over sigma^2
    c: float
    scale: float
    gram_inverse: Array | None = None  # of X, with the weights that residuals alone give


def _trust(values: Array, bounds: tuple[float, float]) -> Array:
    return np.interp(values, bounds, [1.0, 0.0])


def vet_rows(raw: RawRows, first: Leverage, vetting: Vetting, is_training: bool = True) -> RawRows:
    """The rows with their final weights. ``first`` gives those that the first fit used."""
    reference, slope = vetting.reference, vetting.slope
    weights = vetting.suspicion.weights(raw.values)
    if not (is_suspect := weights < 1).any():  # the other rows have nothing to win back
        return replace(raw, working_weight=weights)
    if not is_training:
        whole = scale_rows(weigh_rows(raw, first), vetting.design)
        reference, slope = reference_on(whole, reference, vetting.c, vetting.scale)
    suspects, at = some_rows(raw, is_suspect.nonzero()[0])
    rows = scale_rows(weigh_rows(suspects, first), vetting.design)
    fit, x, precision = residuals(rows, reference), rows.x, rows.precision
    within = x - on_rows(rows, fit.loadings, slope)
    fit_variance = fit.effect_variance + row_dots(within @ vetting.coef_cov, within)
    rest = np.maximum(1 - np.minimum(rows.frequency, 1) * rows.copy_weight * fit_variance, 1e-12)
    # The residual from a fit without the row, over the standard deviation of that prediction.
    size = np.abs(fit.values) / np.sqrt(rest * (rest / precision + fit_variance))
    trust = _trust(size / vetting.scale, _RESIDUAL_RANGE)
    if vetting.gram_inverse is not None:
        trust *= _trust(row_dots(x @ vetting.gram_inverse, x) * precision, _HAT_RANGE)
    weights[at] **= 1 - trust
    return replace(raw, working_weight=weights)
