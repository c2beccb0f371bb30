"""A starting value, when no nearby fit offers one."""

from dataclasses import replace

import numpy as np

from .._model.derivatives import is_slight_share
from .._model.linalg import block_diagonal
from .._model.matrices import ModelMatrices
from .._typing import Array
from .geometry import geometry_of
from .likelihood import Point
from .objective import Objective
from .steps import canonical_iterate

_MOST_UPDATES = 30
_LEAST_GAIN, _GROUPS_PER_GAIN = 0.5, 20  # below these, Newton steps converge faster


def unit_sizes(matrices: ModelMatrices) -> Array:
    """Return the entry of L at which each effect adds sigma^2 to the variance of a typical row."""
    return np.sqrt(matrices.n / np.maximum(matrices.z_gram.diagonal(), 1e-300))


def cold_start(objective: Objective) -> Point:
    """Return a start that owes nothing to another fit.

    All effects together first add as much variance as the errors do, and are then rescaled. With
    several factors each gets the start that it would get alone, which is far cheaper to find.
    """
    if len(factors := objective.likelihood.with_reml(False).by_factor()) > 1:
        alone = (
            Objective.unpenalized(
                likelihood, objective.covariance.on(effects), ridge=objective.ridge
            )
            for effects, likelihood in factors
        )
        return objective.at(block_diagonal([cold_start(each).cov_factor for each in alone]))
    matrices = objective.matrices
    factor = np.diag(unit_sizes(matrices) / max(matrices.n_random, 1) ** 0.5)
    if not is_slight_share(matrices.n_fixed, matrices.n):
        return rescale(objective, objective.at(factor))
    by_ml = replace(objective, likelihood=objective.likelihood.with_reml(False))  # far cheaper here
    return objective.at(rescale(by_ml, by_ml.at(factor)).cov_factor)


def rescale(objective: Objective, point: Point) -> Point:
    """Improve a start by multiplicative updates, which cheaply find L's scale and rank."""
    matrices, geometry = objective.matrices, geometry_of(objective.covariance)
    least_gain = _LEAST_GAIN + matrices.n_groups / _GROUPS_PER_GAIN
    enough = least_gain + geometry.warm_up_gain * matrices.n_random
    for _ in range(_MOST_UPDATES if matrices.n_random else 0):
        gradient = objective.gradient(point)
        observed = gradient.score.expected - gradient.score.in_covariance
        expected = gradient.plus_penalty(gradient.score.expected)
        updated = canonical_iterate(
            objective, point, geometry.rescaled(point.cov_factor, expected, observed)
        ).point
        if updated.value > point.value:
            break
        point, before = updated, point
        if before.value - point.value < enough:
            break
    return point
