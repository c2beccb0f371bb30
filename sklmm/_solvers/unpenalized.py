"""Ordinary mixed-model fits: the full model, the pilot, and any selection."""

from dataclasses import dataclass, replace

import numpy as np

from .._model.linalg import RANK_TOLERANCE, correlations, independent_columns
from .._model.sums import Reduced
from .._typing import Array
from .modes import best_mode
from .newton import cold_start, minimize, start_at
from .objective import Objective
from .problem import Candidates, Model, Problem

PILOT_RIDGE = 1.0
SLIGHT_RIDGE = 0.01


def guard_ridge(data: Reduced) -> float:
    """A slight ridge where the effects can absorb every row, and sigma would run to zero."""
    return SLIGHT_RIDGE if data.n_random and data.spare_rows < 1 else 0.0


def fit_unpenalized(
    problem: Problem,
    fixed: Array,
    random: Array,
    start: Model | None = None,
    *,
    reml: bool = False,
    ridge: float | None = None,
    explore: bool = False,
) -> Model:
    """ML or REML on these effects.

    ``ridge=None`` asks for :func:`guard_ridge`, and ``explore`` for further starts.
    """
    data = problem.data.select(fixed, random)
    ridge = guard_ridge(data) if ridge is None else ridge
    objective = Objective.unpenalized(data, problem.diagonal, reml=reml, ridge=ridge)
    point = (
        cold_start(objective) if start is None else start_at(objective, start.cov_factor[random])
    )
    minimum = minimize(objective, point, problem.control)
    if explore:
        minimum = best_mode(objective, minimum, problem.control)
    return problem.embed(minimum, fixed, random, reml=reml)


def _distinct(gram: Array, candidates: Candidates) -> Array:
    """Columns that are no multiple of a preferred one, nor a sum of unpenalized ones."""
    order = candidates.priority
    twins = correlations(gram)[order][:, order] ** 2 > 1 - RANK_TOLERANCE
    usable = np.zeros(len(gram), dtype=bool)
    usable[order] = twins.diagonal() & ~np.tril(twins, -1).any(axis=1)
    usable &= ~candidates.keep | independent_columns(gram, order[candidates.keep[order]])
    return usable.nonzero()[0]


def identified(problem: Problem) -> tuple[Array, Array]:
    """The largest sets of fixed and of random effects that an unpenalized fit can tell apart."""
    data = problem.data
    fixed = independent_columns(data.d_gram[:-1, :-1], problem.fixed.priority).nonzero()[0]
    if problem.diagonal:
        return fixed, _distinct(data.z_gram, problem.random)
    return fixed, independent_columns(data.z_gram, problem.random.priority).nonzero()[0]


def fit_full(
    problem: Problem, start: Model | None = None, *, reml: bool = False, explore: bool = True
) -> Model:
    """The model with every candidate and no penalty at all."""
    return fit_unpenalized(
        problem, *identified(problem), start, reml=reml, ridge=0.0, explore=explore
    )


def fit_selection(problem: Problem, model: Model, *, reml: bool) -> Model:
    """The effects that a model selected, and those that are always kept, with no penalty."""
    usable = identified(problem)[1]
    random = np.union1d(model.random, usable[problem.random.keep[usable]])
    refit = fit_unpenalized(problem, model.fixed, random, model, reml=reml, explore=True)
    return replace(refit, lam=model.lam, bound=model.bound)


@dataclass(frozen=True)
class Pilot:
    """The REML fit of the full model, and the sizes that give the first adaptive weights."""

    model: Model
    coef_sizes: Array
    random: Array  # the candidates that were offered


def _spread_evenly(problem: Problem, coef: Array) -> Array:
    """The coefficients of least norm with the same fitted values: a vanishing ridge."""
    gram = problem.data.d_gram[:-1, :-1]
    usable = _distinct(gram, problem.fixed)
    scale = np.sqrt(gram.diagonal()[usable])
    values, vectors = np.linalg.eigh(correlations(gram[usable][:, usable]))
    null = vectors[:, values < RANK_TOLERANCE]
    penalized = ~problem.fixed.keep[usable]
    shift = np.linalg.lstsq(null[penalized], (coef[usable] * scale)[penalized], rcond=1e-8)[0]
    spread = np.zeros_like(coef)
    spread[usable] = coef[usable] - null @ shift / scale
    return spread


def pilot_setup(problem: Problem, *, plain: bool) -> tuple[Array, Array, float]:
    """The pilot's fixed effects, random effects and ridge.

    ``plain`` leaves the ridge off wherever REML has a proper optimum.
    """
    data = problem.data
    fixed, independent = identified(problem)
    random = _distinct(data.z_gram, problem.random)
    if data.spare_rows < (1 if plain else data.n / 10):
        return fixed, random, PILOT_RIDGE
    return fixed, random, 0.0 if len(random) == len(independent) else SLIGHT_RIDGE


def fit_pilot(problem: Problem, start: Model | None = None, *, plain: bool = False) -> Pilot:
    fixed, random, ridge = pilot_setup(problem, plain=plain)
    control = problem.control if plain else problem.control.in_passing()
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
    sizes = (
        model.coef if len(fixed) == problem.data.n_fixed else _spread_evenly(problem, model.coef)
    )
    return Pilot(model, np.abs(sizes), random)
