"""Judging the leverage points by a first fit, and giving weight back to those that it bears out.

Covariates alone cannot tell a mistyped value from the top dose of a trial. The response can: a
first fit, in which far rows count for little, predicts the top dose and misses the mistyped row.
That fit also shows which covariates matter, and a distance over those alone can make further rows
suspect.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._design.scaling import Design, scale_rows
from .._input.rows import RawRows, some_rows
from .._model.linalg import row_dots
from .._model.posterior import on_rows
from .._model.sums import weighted_gram
from .._storage import record
from .._typing import Array
from .clipping import ReferenceFit, reference_on, residuals_about
from .leverage import Leverage

# Trust falls from full to none between each pair of values.
_RESIDUAL_RANGE = (2.5, 3.5)  # standard deviations of the prediction
_HAT_RANGE = (1 / 3, 1 / 2)  # one or two far rows would settle a coefficient, with no check


@record("vetting", renamed={"anchor": "reference"})
@dataclass(frozen=True)
class Vetting:
    """The first fit, and the weights of the rows that it does not bear out."""

    suspicion: Leverage  # the first fit's distances, then any further one
    design: Design
    reference: ReferenceFit
    slope: Array  # as in Posterior
    coef_cov: Array  # over sigma^2
    c: float
    scale: float
    gram_inverse: Array | None = None  # of X, with the weights that residuals alone give


def _trust(values: Array, bounds: tuple[float, float]) -> Array:
    """Fall in a straight line from 1 to 0 between the two bounds."""
    return np.interp(values, bounds, [1.0, 0.0])


@dataclass(frozen=True)
class SuspectRows:
    """Rows weighted by their distances, and how far the response clears each of the far ones."""

    raw: RawRows
    at: Array  # the suspects' positions
    trust: Array
    x: Array
    precision: Array | float  # with the strata's variances
    first_weight: Array

    def gram_change(self) -> Array:
        """Return what ``X' W X`` gains when the residuals' weights replace the first ones."""
        raw, at = self.raw, self.at
        if not len(at):
            return np.zeros((self.x.shape[1],) * 2)
        given = raw.frequency[at] * self.precision
        change = raw.working_weight[at] ** (1 - self.trust) - self.first_weight
        return weighted_gram(self.x, given * change)

    def weighted(self, gram_inverse: Array | None) -> RawRows:
        """Raise each far row's weight to the power ``1 - trust``, which a high hat value lowers."""
        trust, weights = self.trust, self.raw.working_weight.copy()
        if gram_inverse is not None:
            hat = row_dots(self.x @ gram_inverse, self.x) * self.precision
            trust = trust * _trust(hat, _HAT_RANGE)
        weights[self.at] **= 1 - trust
        return replace(self.raw, working_weight=weights)


def judge_rows(
    raw: RawRows, first: Leverage, vetting: Vetting, is_training: bool = True
) -> SuspectRows:
    """Judge each row of lowered weight by its residual from the first fit, had that left it out.

    The rows must come with the weights of the first fit, which ``first`` and any rejection gave.
    The further distance may lower more weights. A residual can only give weight back.
    """
    reference, slope = vetting.reference, vetting.slope
    further = replace(first, distances=vetting.suspicion.distances[len(first.distances) :])
    weights = np.minimum(raw.working_weight, further.weights(raw.values))
    suspected = replace(raw, working_weight=weights)
    if not len(at := (weights < 1).nonzero()[0]):  # the other rows have nothing to win back
        none = np.zeros(0)
        return SuspectRows(suspected, at, none, np.zeros((0, len(reference.coef))), 1.0, none)
    if not is_training:
        whole = scale_rows(raw, vetting.design)
        reference, slope = reference_on(whole, reference, vetting.c, vetting.scale)
    suspects, at = some_rows(raw, at)
    rows = scale_rows(suspects, vetting.design)
    fit, x, precision = residuals_about(rows, reference), rows.x, rows.precision
    within = x - on_rows(rows, loadings := fit.loadings, slope)
    fit_variance = reference.variances(rows, loadings) + row_dots(within @ vetting.coef_cov, within)
    rest = np.maximum(1 - np.minimum(rows.frequency, 1) * rows.copy_weight * fit_variance, 1e-12)
    # The residual from a fit without the row, over the standard deviation of that prediction.
    size = np.abs(fit.values) / np.sqrt(rest * (rest / precision + fit_variance))
    trust = _trust(size / vetting.scale, _RESIDUAL_RANGE)
    return SuspectRows(suspected, at, trust, x, precision, rows.working_weight)


def vet_rows(raw: RawRows, first: Leverage, vetting: Vetting, is_training: bool) -> RawRows:
    """Judge some rows, and return them with their final weights."""
    return judge_rows(raw, first, vetting, is_training).weighted(vetting.gram_inverse)
