"""A starting value, when no nearby fit offers one."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from .._model.derivatives import is_slight_share
from .._model.reduced import Reduced
from .._typing import Array
from .geometry import geometry_of
from .objective import Objective, Point
from .steps import trial

_MOST_UPDATES = 30
_LEAST_GAIN, _GROUPS_PER_GAIN = 0.5, 20  # below these, Newton steps converge faster


def _from_each_alone(objective: Objective, factors: list[tuple[Array, Reduced]]) -> Point:
    """One factor is far cheaper than several, and its own start is near enough for Newton steps."""
    starts = (
        cold_start(Objective.unpenalized(data, objective.covariance.on(own), ridge=objective.ridge))
        for own, data in factors
    )
    return objective.at(block_diag(*[each.cov_factor for each in starts]))


def cold_start(objective: Objective) -> Point:
    """A start that owes nothing to another fit."""
    if len(factors := objective.data.by_factor()) > 1:
        return _from_each_alone(objective, factors)
    if objective.reml and is_slight_share(objective.data.n_fixed, objective.data.n):
        return objective.at(cold_start(replace(objective, reml=False)).cov_factor)
    data = objective.data
    size = np.sqrt(data.n / np.maximum(data.z_gram.diagonal(), 1e-300) / max(data.n_random, 1))
    return rescale(objective, objective.at(np.diag(size)))


def rescale(objective: Objective, point: Point) -> Point:
    """A few multiplicative updates, which find the scale and the rank of L cheaply."""
    data, geometry = objective.data, geometry_of(objective.covariance)
    enough = _LEAST_GAIN + data.n_groups / _GROUPS_PER_GAIN + geometry.warm_up_gain * data.n_random
    for _ in range(_MOST_UPDATES if data.n_random else 0):
        gradient = objective.gradient(point)
        observed = gradient.score.expected - gradient.score.s_matrix
        expected = gradient.plus_penalty(gradient.score.expected)
        updated = trial(
            objective, point, geometry.rescaled(point.cov_factor, expected, observed)
        ).point
        if updated.value > point.value:
            break
        point, before = updated, point
        if before.value - point.value < enough:
            break
    return point
