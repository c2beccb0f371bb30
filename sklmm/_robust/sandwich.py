"""Standard errors that allow for the clipping and the weights."""

import numpy as np

from .._design.rows import Rows, restrict
from .._input.rows import Partitioned
from .._model.data import ModelData
from .._model.errors import errors_of
from .._model.linalg import invert_gram
from .._model.posterior import on_rows
from .._model.sums import weighted_gram
from .._solvers.problem import Model
from .._typing import Array
from .clipping import Residuals


def huber_sums(errors: Residuals, limit: float) -> Array:
    """The rows clipped and down-weighted; then the weight, the part unclipped, and its squares."""
    rows, outliers = errors.rows, errors.outliers(limit)
    weight = rows.frequency * rows.working_weight
    squares = weight @ (errors.clipped(limit) / errors.spread) ** 2
    down_weighted = (rows.working_weight < 1).sum()
    return np.array([outliers.sum(), down_weighted, weight.sum(), weight @ ~outliers, squares])


def _within_grams(rows: Rows, model: Model, absorbed: Array) -> Array:
    """The sums of ``w u u'`` and of ``w^2 u u'``, with u a row of X less its fitted random part."""
    rows = restrict(rows, model.fixed, model.random)
    within = on_rows(rows, rows.z, absorbed)
    np.subtract(rows.x, within, out=within)
    operator = errors_of(rows)
    surprises, weight = operator.surprises(within), operator.local_weight
    assumed = (
        weighted_gram(within, weight) if surprises is within else (surprises.T * weight) @ within
    )
    removed = 1 - weight / (rows.frequency * operator.local_precision)
    lost = weighted_gram(surprises, weight * removed) if removed.any() else 0.0
    return np.array([assumed, assumed - lost])


def sandwich_cov(
    rows: Partitioned[Rows], huber_variance: float, kept: float, data: ModelData, model: Model
) -> Array:
    """The variance of beta when the errors have Huber's variance, whatever their weights.

    The part of ``X' V^-1 X`` that is due to the random effects stands, but for the share
    ``kept`` of their variance, which is all that a fit with group weights works with.
    """
    data, factor = data.restricted(model.fixed, model.random), model.cov_factor[model.random]
    absorbed = factor @ data.posterior(factor, model.coef[model.fixed]).slope
    assumed, actual = rows.total(_within_grams, model, absorbed)
    noise = huber_variance * data.n / max(data.n - len(model.fixed), 1)
    noise = max(noise, model.sigma2)  # Huber's residuals run small in small groups
    information = data.at(factor).information[:-1, :-1]
    bread = invert_gram(information)
    return bread @ (model.sigma2 * (information - assumed) / kept + noise * actual) @ bread
