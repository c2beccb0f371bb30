"""Standard errors that allow for the clipping and the weights."""

import numpy as np

from .._design.rows import Rows, restrict, some_of
from .._input.rows import Partitioned
from .._model.linalg import invert_gram
from .._model.marginal import ModelData
from .._model.posterior import on_rows
from .._model.stacks import gram
from .._model.sums import weighted_gram
from .._solvers.problem import Model
from .._threads import by_rows
from .._typing import Array
from .clipping import Residuals


def huber_sums(residuals: Residuals, limit: float) -> Array:
    """Sum what Huber's variance of an M-estimate needs.

    That is the number of rows clipped and of rows down-weighted, the total weight, the weight that
    is not clipped, and the weighted squares of the clipped studentized residuals.
    """
    rows = residuals.rows

    def sums(at: slice) -> Array:
        outliers, working = residuals.outliers(limit, at), rows.working_weight[at]
        weight = rows.frequency[at] * working
        squares = weight @ (residuals.clipped(limit, at) / residuals.relative_sd[at]) ** 2
        counts = np.count_nonzero(outliers), np.count_nonzero(working < 1)
        return np.array([*counts, weight.sum(), weight @ ~outliers, squares])

    return np.sum(by_rows(sums, len(rows.y)), axis=0)


def _removed_gram(rows: Rows, model: Model, absorbed: Array) -> Array:
    """Return the sum of ``w (1 - w) u u'``, with u a row of X less its fitted random part."""
    if not len(at := (rows.working_weight < 1).nonzero()[0]):
        return np.zeros((len(model.fixed),) * 2)
    if not rows.are_correlated:  # the other rows have no bearing on these
        rows = some_of(rows, at)
    rows = restrict(rows, model.fixed, model.random)
    within = on_rows(rows, rows.z, absorbed)
    np.subtract(rows.x, within, out=within)
    operator = rows.error_operator()
    removed = 1 - operator.local_weight / (rows.frequency * operator.local_precision)
    return weighted_gram(operator.leave_one_out_errors(within), operator.local_weight * removed)


def sandwich_cov(
    rows: Partitioned[Rows], huber_variance: float, kept: float, data: ModelData, model: Model
) -> Array:
    """Return ``H^-1 (sigma^2 B / kept + huber_variance W) H^-1``, the variance of beta.

    ``H = X' V^-1 X`` splits into B, which is due to the random effects, and W, which is due to the
    errors. W is lowered for the rows' weights. ``kept`` is the share of the random effects'
    variance that a fit with group weights works with.
    """
    data = data.select_keeping_factors(model.fixed, model.random)
    factor = model.cov_factor[model.random]
    slope = data.posterior(factor, model.coef[model.fixed]).slope
    information, between = data.at(factor).information[:-1, :-1], gram(slope)
    within = information - between - rows.total(_removed_gram, model, factor @ slope)
    noise = huber_variance * data.n / max(data.n - len(model.fixed), 1)
    noise = max(noise, model.sigma2)  # Huber's residuals run small in small groups
    bread = invert_gram(information)
    return bread @ (model.sigma2 * between / kept + noise * within) @ bread
