"""Deleting a group or a row with the variance parameters held, by downdating the sums.

The lasso's penalty is linear while the selection and its signs hold, so it cancels from the
change in beta. That on a whole term is curved, and its curvature enters like a ridge. A unit
without which some coefficient cannot be estimated gets NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtrc

from .._errors.operators import by_row
from .._model.linalg import invert_gram, row_dots
from .._model.stacks import flat, gram, times
from .._typing import Array
from ._linearized import SINGULAR, Linearized
from ._residuals import solve_remainder


@dataclass(frozen=True)
class Deletion:
    measures: dict[str, Array]
    change: Array  # beta less its value without the unit
    sigma: Array  # the residual standard deviation without the unit


def conditional_cooks(
    model: Linearized, fixed: Array, random: Array, cross: Array
) -> dict[str, Array]:
    """The distance of Tan, Ouwens and Berger (2001), from the parts of ``|X db + Z du|^2``."""
    count = model.n_free_effects + len(model.coef)
    scale = model.sigma2 * max(count, 1)
    return {
        "cooks_conditional": (fixed + random + cross) / scale,
        "cooks_conditional_fixed": fixed / scale,
        "cooks_conditional_random": random / scale,
        "cooks_conditional_cross": cross / scale,
    }


def _form(vectors: Array, matrix: Array) -> Array:
    return row_dots(vectors @ matrix, vectors)


def _random_measures(
    model: Linearized, change: Array, pulls: tuple[Array, Array], per_unit: Callable[[Array], Array]
) -> dict[str, Array]:
    """All the spherical effects move by ``a - F change``, where a is the unit's own pull on them.

    ``pulls`` has ``a' a`` and ``a' T a``. ``per_unit`` weighs rows by the shifts that cause a.
    """
    (plain, weighted), loadings = pulls, model.weighted_loadings
    with_slope, with_x = (
        row_dots(per_unit(model.apply(loadings, each)), change)
        for each in (model.x_reach, model.slope)
    )
    slope_gram = gram(model.slope)
    absorbed = _form(change, flat(model.collect(loadings, model.rows.x)).T @ flat(model.slope))
    spherical = _form(change, slope_gram) + plain - 2 * with_slope
    random = absorbed + weighted - 2 * with_x - spherical
    return {
        "cooks_random": spherical / model.sigma2,
        **conditional_cooks(model, _form(change, model.x_gram), random, 2 * (with_x - absorbed)),
    }


def _sigma_without(model: Linearized, removed: Array, count: Array) -> Array:
    effects, conditional = model.fitted_parts
    squares = model.row_scores @ conditional + np.vdot(effects, effects)
    left = model.counts.sum() - count - len(model.coef)
    if not model.is_training:
        squares += model.sigma2 * model.fitted.sums.n
        left = left + model.fitted.sums.n
    variance = (squares - removed) / np.where(left > 0, left, np.nan)
    return np.sqrt(np.where(variance > 0, variance, np.nan))


def delete_groups(model: Linearized) -> Deletion:
    """Without group i, beta falls by ``d = (H - H_i)^-1 X_i' V_i^-1 r_i``, with ``H = X' V^-1 X``.

    Cook's distance is ``d' Var(beta)^-1 d / p``.
    """
    grouping, information, sigma2 = model.grouping, model.information, model.sigma2
    (x, residuals, _), p = model.adjusted, max(len(model.coef), 1)
    scores = grouping.total(x * model.row_scores[:, None])
    ridged, inverse = information + model.ridge, invert_gram(information)
    precision = ridged @ inverse @ ridged
    change = np.empty(scores.shape)
    mdffits, trace, ratio, moved, mean, variance = np.empty((6, len(scores)))
    for groups, parts in model.group_information():
        rest_inverse, sound = solve_remainder(information, parts)
        smoother = solve_remainder(ridged, parts)[0] if model.is_curved else rest_inverse
        cov = smoother @ (information - parts) @ smoother if model.is_curved else rest_inverse
        blank = np.where(sound, 1.0, np.nan)
        change[groups] = step = times(smoother, scores[groups]) * blank[:, None]
        mdffits[groups] = row_dots(times(rest_inverse, scores[groups]), scores[groups]) * blank
        relative = precision @ cov
        trace[groups] = np.trace(relative, axis1=1, axis2=2) * blank
        ratio[groups] = np.linalg.det(relative) * blank
        moved[groups] = row_dots(times(information - parts, step), step)
        # p times Cook's distance is a sum of chi-squares, weighted by this matrix's eigenvalues.
        shares = rest_inverse @ parts
        mean[groups] = np.trace(shares, axis1=1, axis2=2)
        variance[groups] = np.einsum("gab,gba->g", shares, shares)
    cooks = _form(change, precision) / sigma2
    mean, variance = np.maximum(mean, 1e-150), np.maximum(variance, 1e-300)
    left_out = model.rows.y - model.fitted_marginal + grouping.dot(model.rows.x, change)
    shifts, removed = residuals + grouping.dot(x, change), model.group_squares(model.response)[0]
    removed -= 2 * row_dots(change, model.row_scores @ model.rows.x - scores) + moved
    measures = {
        "cooks_distance": cooks / p,
        "cooks_p": chdtrc(mean**2 / variance, np.maximum(cooks, 0) * mean / variance),
        "mdffits": mdffits / (p * sigma2),
        "covtrace": np.abs(trace - len(model.coef)),
        "covratio": ratio,
        **_random_measures(
            model,
            change,
            model.group_pulls(shifts),
            lambda rows: grouping.total(by_row(shifts, rows)),
        ),
        "press": grouping.total(model.rows.frequency * left_out**2),
    }
    return Deletion(measures, change, _sigma_without(model, removed, model.counts))


def delete_rows(model: Linearized) -> Deletion:
    """Deleting a row is the same as lowering its response by its leave-out residual."""
    x, solved, information = model.rows.x, model.x_solved, model.information
    p, sigma2 = max(len(model.coef), 1), model.sigma2
    precision, score = model.precision_diagonal, model.row_scores
    pull = solved @ model.smoother
    share = row_dots(pull, solved) / precision
    plain = _form(solved, invert_gram(information)) / precision if model.is_curved else share
    blank = np.where(plain < 1 - SINGULAR, 1.0, np.nan)
    rest, plain_rest = (1 - share) * blank, (1 - plain) * blank
    left_out = score / (precision * rest)
    change = pull * left_out[:, None]
    moved = _form(pull, information) / precision - share**2
    trace = 2 * share * plain_rest / rest + moved * plain / rest**2 - plain
    removed = score**2 / precision - left_out**2 * precision * moved
    removed -= 2 * (change @ (score @ x) - left_out * share * score)
    sigma, shift = _sigma_without(model, removed, model.rows.frequency), row_dots(x, change)
    pulls = model.squared_forms(model.weighted_loadings), model.errors.local_weight - precision
    measures = {
        "cooks_distance": left_out**2 * plain * precision / (p * sigma2),
        "mdffits": score**2 / precision * plain / plain_rest / (p * sigma2),
        "covtrace": np.abs(trace),
        "covratio": plain_rest / rest**2,
        **_random_measures(
            model,
            change,
            (pulls[0] * left_out**2, pulls[1] * left_out**2),
            partial(by_row, left_out),
        ),
        "press": model.rows.frequency * (model.rows.y - model.fitted_marginal + shift) ** 2,
        "dffits": shift / (sigma * np.sqrt(np.maximum(_form(x, model.coef_cov), 1e-300))),
    }
    measures["covratio_studentized"] = measures["covratio"] * (sigma**2 / sigma2) ** len(model.coef)
    return Deletion(measures, change, sigma)
