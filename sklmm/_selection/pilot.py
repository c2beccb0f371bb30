"""The fit of the full model that gives the first adaptive weights."""

from dataclasses import replace

import numpy as np

from .._model.data import ModelData
from .._model.linalg import RANK_TOLERANCE, correlations
from .._solvers.problem import Model, Pilot
from .._typing import Array
from .criteria import Problem
from .unpenalized import PILOT_RIDGE, SLIGHT_RIDGE, fit_unpenalized

_CROWDED = 10  # with under one spare row in this many, REML alone is too unstable for a pilot


def _spread_evenly(problem: Problem, coef: Array) -> Array:
    """The coefficients of least norm with the same fitted values: a vanishing ridge."""
    gram = problem.data.d_gram[:-1, :-1]
    usable = problem.fixed.distinct(gram)
    scale = np.sqrt(gram.diagonal()[usable])
    values, vectors = np.linalg.eigh(correlations(gram[usable][:, usable]))
    null = vectors[:, values < RANK_TOLERANCE]
    penalized = ~problem.fixed.keep[usable]
    shift = np.linalg.lstsq(null[penalized], (coef[usable] * scale)[penalized], rcond=1e-8)[0]
    spread = np.zeros_like(coef)
    spread[usable] = coef[usable] - null @ shift / scale
    return spread


def is_crowded(data: ModelData) -> bool:
    """Whether the effects together can absorb nearly every row."""
    return data.spare_rows < data.n / _CROWDED


def pilot_setup(problem: Problem, *, plain: bool) -> tuple[Array, Array, float]:
    """The pilot's fixed effects, random effects and ridge.

    ``plain`` leaves the ridge off wherever REML has a proper optimum.
    """
    data = problem.data
    fixed, independent = problem.identified
    random = problem.random.distinct(data.z_gram)
    if data.spare_rows < 1 if plain else is_crowded(data):
        return fixed, random, PILOT_RIDGE
    return fixed, random, 0.0 if len(random) == len(independent) else SLIGHT_RIDGE


def fit_pilot(problem: Problem, start: Model | None = None, *, plain: bool = False) -> Pilot:
    fixed, random, ridge = pilot_setup(problem, plain=plain)
    control = problem.control if plain else problem.passing
    model = fit_unpenalized(
        replace(problem, control=control),
        fixed,
        random,
        start,
        reml=True,
        ridge=ridge,
        explore=start is None,
    )
    problem.tick()
    return pilot_at(problem, model, random)


def pilot_at(problem: Problem, model: Model, random: Array) -> Pilot:
    """The pilot that an optimum of the full model makes, with these random candidates."""
    is_identified = len(problem.identified[0]) == problem.data.n_fixed
    sizes = model.coef if is_identified else _spread_evenly(problem, model.coef)
    return Pilot(model, problem.fixed.norm.sizes(sizes), random)
