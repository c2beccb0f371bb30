"""The pilot: an unpenalized fit of every candidate, which gives the first adaptive weights."""

from dataclasses import replace

import numpy as np

from .._model.linalg import RANK_TOLERANCE, correlations
from .._model.matrices import ModelMatrices
from .._solvers.problem import Model, Pilot
from .._typing import Array
from .criteria import Problem
from .unpenalized import PILOT_RIDGE, SLIGHT_RIDGE, fit_unpenalized

_CROWDED = 10  # with under one spare row in this many, REML alone is too unstable for a pilot


def _spread_evenly(problem: Problem, coef: Array) -> Array:
    """Return the coefficients of least norm that give the same fitted values."""
    gram = problem.matrices.x_gram
    usable = problem.fixed.distinct(gram)
    scale = np.sqrt(gram.diagonal()[usable])
    values, vectors = np.linalg.eigh(correlations(gram[usable][:, usable]))
    null = vectors[:, values < RANK_TOLERANCE]
    penalized = ~problem.fixed.keep[usable]
    shift = np.linalg.lstsq(null[penalized], (coef[usable] * scale)[penalized], rcond=1e-8)[0]
    spread = np.zeros_like(coef)
    spread[usable] = coef[usable] - null @ shift / scale
    return spread


def is_crowded(matrices: ModelMatrices) -> bool:
    """Tell whether the effects together can absorb nearly every row."""
    return matrices.spare_rows < matrices.n / _CROWDED


def pilot_setup(problem: Problem, *, least_ridge: bool) -> tuple[Array, Array, float]:
    """Return the pilot's fixed effects, its random effects and the strength of its ridge.

    With ``least_ridge``, as for EM, the ridge is left off wherever REML has a proper optimum.
    """
    matrices = problem.matrices
    fixed, independent = problem.identified
    random = problem.random.distinct(matrices.z_gram)
    if matrices.spare_rows < 1 if least_ridge else is_crowded(matrices):
        return fixed, random, PILOT_RIDGE
    return fixed, random, 0.0 if len(random) == len(independent) else SLIGHT_RIDGE


def fit_pilot(problem: Problem, start: Model | None = None, *, least_ridge: bool = False) -> Pilot:
    """Fit the pilot by REML. Without a start, it also looks for other optima."""
    fixed, random, ridge = pilot_setup(problem, least_ridge=least_ridge)
    control = problem.control if least_ridge else problem.loose_control
    rough, explore = replace(problem, control=control), start is None
    model = fit_unpenalized(rough, fixed, random, start, reml=True, ridge=ridge, explore=explore)
    problem.on_progress()
    return pilot_at(problem, model, random)


def pilot_at(problem: Problem, model: Model, random: Array) -> Pilot:
    """Make a pilot from an optimum of the full model, which had these random candidates."""
    is_identified = len(problem.identified[0]) == problem.matrices.n_fixed
    sizes = model.coef if is_identified else _spread_evenly(problem, model.coef)
    return Pilot(model, problem.fixed.norm.sizes(sizes), random)
