"""Residuals of each row and each group. They use the observed y, so that outliers show."""

import numpy as np
from scipy.special import betainc, chdtrc

from .._errors.operators import by_row
from .._input.grouping import Grouping
from .._model.linalg import invert_gram, row_dots
from .._model.stacks import gram, inverse_root, times, transposed
from .._typing import Array
from ._linearized import SINGULAR, Linearized


def _over_root(values: Array, variance: Array, floor: Array | float) -> Array:
    """NaN for a row that is fitted exactly whatever its response."""
    return values / np.sqrt(np.where(variance > floor, variance, np.nan))


def _confounded(model: Linearized) -> Array:
    """The variance that the random effects give to each conditional residual."""
    pull, across = model.x_within @ model.smoother, model.apply(model.loadings, model.x_reach)
    return model.squared_forms(model.loadings) + row_dots(
        pull @ gram(model.slope) - 2 * across, pull
    )


def _score_variance(model: Linearized) -> Array:
    """The diagonal of ``Q V Q'``, over sigma^2, for one copy of each row."""
    solved, weight, copies = model.x_solved, model.errors.local_weight, model.rows.frequency
    variance = model.precision_diagonal - row_dots(solved @ model.absorbed_cov, solved)
    if (copies == 1).all():
        return variance
    # That is w^2 times the variance of the mean residual of a row's copies. One copy adds its own
    # scatter about that mean; less than one copy pulls the fit less than a whole one would.
    return (1 - 2 * np.minimum(copies, 1)) * (weight - variance) + copies * weight


def _conditional_variance(model: Linearized, of_scores: Array) -> Array:
    if not model.rows.are_correlated:
        return of_scores / model.errors.local_weight**2
    within, loadings = model.x_within, model.loadings
    absorbed = model.forms(loadings, loadings) + row_dots(within @ model.absorbed_cov, within)
    return 1 / model.rows.copy_weight - absorbed


def _outlier_scores(model: Linearized, variance: Array) -> Array:
    """Each row's studentized residual given all others, as it would be had it not been clipped."""
    weight, solved, precision = model.errors.local_weight, model.x_solved, model.precision_diagonal
    excess = model.rows.y - model.response
    followed = weight - precision + row_dots(solved @ model.smoother, solved)
    score = model.row_scores + excess * (weight - followed / np.maximum(model.rows.frequency, 1))
    if model.fitted.robust and model.fitted.robust.rejection:  # a low weight must not excuse a row
        excused = (1 / model.rows.working_weight - 1) / model.rows.precision
        variance = variance * (1 - variance * excused)
        precision = precision * model.rows.working_weight
    return _over_root(score / model.sigma2**0.5, variance, SINGULAR * precision)


def row_measures(model: Linearized) -> dict[str, Array]:
    x, marginal, sigma = model.rows.x, model.observed_marginal, model.sigma2**0.5
    random_part = model.apply(model.loadings, model.fitted_parts[0][:, :, None])[:, 0]
    prior = 1 / model.rows.copy_weight + row_dots(model.loadings, model.loadings)
    marginal_variance = prior - row_dots(x @ model.absorbed_cov, x)
    of_scores = _score_variance(model)
    is_free = of_scores > SINGULAR * model.precision_diagonal
    variance = np.where(is_free, _conditional_variance(model, of_scores), np.nan)
    centre, conditional = model.origin, marginal - random_part
    return {
        "fitted_marginal": model.fitted_marginal + centre,
        "fitted_conditional": model.fitted_marginal + random_part + centre,
        "marginal": marginal,
        "conditional": conditional,
        "marginal_std": _over_root(marginal / sigma, marginal_variance, SINGULAR * prior),
        "conditional_std": _over_root(conditional / sigma, variance, 0.0),
        "outlier_score": _outlier_scores(model, of_scores),
        "cholesky": model.innovations(marginal, model.sigma2),
        "confounding": np.clip(_confounded(model) / variance, 0, 1),
    }


def error_columns(model: Linearized) -> Array:
    """The errors' posterior mean, and then a factor of their posterior variance, in units of 1.

    The squared difference of two rows has the mean that it would have for the errors themselves,
    apart from the error in beta and in any outer factors' effects.
    """
    inner, order = model.innermost
    spread = inner.apply(inner.loadings, transposed(inverse_root(inner.loadings_gram)))
    parts = [model.fitted_parts[1] / model.sigma2**0.5, spread[order.argsort()]]
    return by_row(np.sqrt(model.rows.precision), np.column_stack(parts))


def solve_remainder(whole: Array, parts: Array) -> tuple[Array, Array]:
    """The inverses of ``whole - part``, and where they exist."""
    if not len(whole):
        return parts, np.ones(len(parts), dtype=bool)
    half = np.linalg.cholesky(invert_gram(whole))
    shares = half.T @ parts @ half
    sound = np.trace(shares, axis1=1, axis2=2) < 1 - SINGULAR
    sound[~sound] = np.linalg.eigvalsh(shares[~sound])[:, -1] < 1 - SINGULAR
    shares[~sound] = 0.0
    return half @ np.linalg.inv(np.eye(len(whole)) - shares) @ half.T, sound


def lesaffre_verbeke(model: Linearized) -> Array:
    """``|I - r r'| / n``, with r the group's marginal residuals whitened by their own variance."""
    grouping = model.grouping
    squares, solved = model.group_squares(model.rows.y)
    scores = grouping.total(model.adjusted[0] * solved[:, None])
    whole = invert_gram(model.absorbed_cov)
    for groups, parts in model.group_information():
        inverse, sound = solve_remainder(whole, parts)
        squares[groups] += np.where(
            sound, row_dots(times(inverse, scores[groups]), scores[groups]), np.nan
        )
    squares /= model.sigma2
    return np.hypot(np.sqrt(np.maximum(model.counts - 1, 0)), squares - 1) / model.counts


def _blup_measures(model: Linearized) -> tuple[Array, Array]:
    effects, error, slope = model.own_effects()
    effects, rank = effects / model.sigma2**0.5, effects.shape[1]
    error = error + slope @ model.absorbed_cov @ transposed(slope)
    sizes, vectors = np.linalg.eigh(error)
    squares = times(transposed(vectors), effects) ** 2
    varies = 1 - sizes > SINGULAR  # the variance of the prediction is I less that of its error
    statistic = (squares / np.where(varies, 1 - sizes, np.inf)).sum(axis=1)
    p_value = np.where(
        varies.any(axis=1), chdtrc(np.maximum(varies.sum(axis=1), 1), statistic), 1.0
    )
    return (squares / np.maximum(sizes, 1e-300)).sum(axis=1) if rank else statistic, p_value


def _correlation_range(n: int) -> tuple[float, float]:
    """The least and the greatest lag-one autocorrelation of n centred values."""
    if n > 30:
        return -np.cos(np.pi / (n + 1)), np.cos(2 * np.pi / (n + 1))
    basis = np.linalg.eigh(np.eye(n) - 1 / n)[1][:, 1:]
    values = np.linalg.eigvalsh(basis.T @ (np.eye(n, k=1) + np.eye(n, k=-1)) @ basis / 2)
    return values[0], values[-1]


def box_pierce(grouping: Grouping, values: Array) -> tuple[Array, Array]:
    """The lag-one statistic of R's ``Box.test``, and a p-value that holds in small groups.

    The chi-square limit almost never rejects with ten rows. The autocorrelation is referred to
    the beta distribution with its exact range, mean and variance under independence.
    """
    statistic, p_value = np.full((2, len(grouping.ids)), np.nan)
    for batch in grouping:
        if (n := int(batch.size)) < 3:
            continue
        centred = batch.stack(values) - batch.stack(values).mean(axis=1, keepdims=True)
        size = np.abs(row_dots(centred[:, 1:], centred[:, :-1])) / (
            row_dots(centred, centred) + 1e-300
        )
        low, high = _correlation_range(n)
        mean = (-1 / n - low) / (high - low)
        total = mean * (1 - mean) * (high - low) ** 2 * n**2 * (n - 1) / (n - 2) ** 2 - 1
        a, b = mean * total, (1 - mean) * total
        below = betainc(a, b, np.clip((-size - low) / (high - low), 0, 1))
        above = betainc(b, a, np.clip((high - size) / (high - low), 0, 1))
        statistic[batch.groups], p_value[batch.groups] = n * size**2, np.minimum(below + above, 1)
    return statistic, p_value


def group_measures(model: Linearized, cholesky: Array, *, in_sequence: bool) -> dict[str, Array]:
    grouping, model = model.grouping, model.unscaled
    mahalanobis = model.group_squares(model.rows.y)[0] / model.sigma2
    blup, blup_p = _blup_measures(model)
    serial, serial_p = box_pierce(grouping, cholesky if in_sequence else cholesky * np.nan)
    return {
        "n": model.counts,
        "mahalanobis": mahalanobis,
        "mahalanobis_p": chdtrc(model.counts, mahalanobis),
        "lesaffre_verbeke": lesaffre_verbeke(model),
        "blup_mahalanobis": blup,
        "blup_p": blup_p,
        "box_pierce": serial,
        "box_pierce_p": serial_p,
    }
