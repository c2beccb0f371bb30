"""Adaptive Gauss-Hermite quadrature, for one grouping factor (Pinheiro and Chao, 2006)."""

import itertools

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm

from .._model.linalg import row_dots
from .laplace import Mode

MOST_EFFECTS = 2  # the number of points grows as a power of theirs


def quadrature_deviance(mode: Mode, n_points: int) -> float:
    """Integrate each group's likelihood on a grid about its mode, scaled by its curvature there."""
    data, loadings = mode.data, mode.loadings
    if not (count := loadings.shape[1]):
        return mode.deviance
    model = data.working_model(loadings, mode.terms.weight)
    grouping, counts, roots = data.rows.grouping, data.counts, model.t_root
    nodes, weights = roots_hermitenorm(n_points)
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    spread = grouping.apply(loadings, roots.swapaxes(1, 2))
    parts = []
    for at in map(list, itertools.product(range(n_points), repeat=count)):
        effects = mode.effects[:, :, 0] + nodes[at] @ roots
        loglik = mode.family.terms(counts.y, counts.trials, mode.eta + spread @ nodes[at]).loglik
        of_rows = grouping.total(data.rows.frequency * loglik)
        parts.append(of_rows - row_dots(effects, effects) / 2 + log_weights[at].sum())
    return model.t_logdet - 2 * logsumexp(parts, axis=0).sum() + data.constant(mode.family)
