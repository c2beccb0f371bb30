"""Residuals of each row and each group. They use the observed y, so that outliers show."""

import numpy as np
from scipy.special import betainc, chdtrc

from .._input.grouping import Grouping
from .._model.linalg import gram, invert_gram, row_dots, times, transposed
from .._typing import Array
from ._linearized import SINGULAR, Linearized


def _over_root(values: Array, variance: Array, floor: Array) -> Array:
    """NaN for a row that is fitted exactly whatever its response."""
    return values / np.sqrt(np.where(variance > floor, variance, np.nan))


def row_measures(model: Linearized) -> dict[str, Array]:
    x, weight, grouping = model.rows.x, model.weight, model.grouping
    marginal = model.rows.y - model.fitted_marginal
    random_part = grouping.dot(model.loadings, model.fitted_parts[0])
    prior = 1 / model.rows.copy_weight + row_dots(model.loadings, model.loadings)
    marginal_variance = prior - row_dots(x @ model.absorbed_cov, x)
    own = weight * (1 - model.own_leverage)
    precision = own - row_dots(model.x_solved @ model.absorbed_cov, model.x_solved)  # of Q V Q'
    # That is w^2 times the variance of the mean residual of a row's copies. One copy adds its own
    # scatter about that mean; less than one copy pulls the fit less than a whole one would.
    copies = model.rows.frequency
    whole, part = np.maximum(copies, 1), np.minimum(copies, 1)
    precision = (
        (1 - 2 * part) * (weight - precision) + copies * weight
        if (copies != 1).any()
        else precision
    )
    pull = model.x_solved @ model.smoother
    confounded = row_dots(
        model.gain, model.gain - 2 * grouping.apply(pull, transposed(model.slope))
    ) + row_dots(pull @ gram(model.slope), pull)
    sigma, centre = model.sigma2**0.5, model.fitted.design.y_centre
    conditional = marginal - random_part
    # Had this row not been clipped, its fitted value would have followed it some way.
    followed = (model.rows.y - model.response) * (
        model.own_leverage + row_dots(pull, model.x_within)
    )
    unit = _over_root(weight / sigma, precision, SINGULAR * own)
    return {
        "fitted_marginal": model.fitted_marginal + centre,
        "fitted_conditional": model.fitted_marginal + random_part + centre,
        "marginal": marginal,
        "conditional": conditional,
        "marginal_std": _over_root(marginal / sigma, marginal_variance, SINGULAR * prior),
        "conditional_std": conditional * unit,
        "outlier_score": (conditional - followed / whole) * unit,
        "cholesky": model.innovations(marginal, model.sigma2),
        "confounding": np.clip(
            confounded / np.where(precision > SINGULAR * own, precision, np.nan), 0, 1
        ),
    }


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


def _whitened_squares(model: Linearized) -> tuple[Array, Array]:
    """Each group's ``r' V^-1 r`` for the marginal residuals r, and the conditional residuals."""
    effects, conditional = model.split(model.rows.y - model.fitted_marginal)
    squares = model.grouping.total(model.weight * conditional**2) + row_dots(effects, effects)
    return squares, conditional


def lesaffre_verbeke(model: Linearized) -> Array:
    """``|I - r r'| / n``, with r the group's marginal residuals whitened by their own variance."""
    grouping = model.grouping
    squares, conditional = _whitened_squares(model)
    scores = grouping.total(model.rows.x * (model.weight * conditional)[:, None])
    whole = invert_gram(model.absorbed_cov)
    for groups, parts in model.group_information():
        inverse, sound = solve_remainder(whole, parts)
        squares[groups] += np.where(
            sound, row_dots(times(inverse, scores[groups]), scores[groups]), np.nan
        )
    squares /= model.sigma2
    return np.hypot(np.sqrt(np.maximum(model.counts - 1, 0)), squares - 1) / model.counts


def _blup_measures(model: Linearized) -> tuple[Array, Array]:
    effects = model.fitted_parts[0] / model.sigma2**0.5
    rank = effects.shape[1]
    error = model.t_inverse + model.slope @ model.absorbed_cov @ transposed(model.slope)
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
    grouping = model.grouping
    mahalanobis = _whitened_squares(model)[0] / model.sigma2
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
