"""Ordinary mixed-model fits: the full model, and any selection."""

from dataclasses import replace

import numpy as np

from .._model.matrices import ModelMatrices
from .._solvers.likelihood import Likelihood, Point
from .._solvers.modes import best_mode
from .._solvers.newton import minimize
from .._solvers.objective import Objective
from .._solvers.problem import Model
from .._solvers.starts import cold_start
from .._typing import Array
from .criteria import Problem

PILOT_RIDGE = 1.0  # a prior standard deviation of one sigma for each scaled effect
SLIGHT_RIDGE = 0.01  # and of ten


def guard_ridge(matrices: ModelMatrices) -> float:
    """Return a slight ridge if the effects can absorb every row, where sigma would run to zero."""
    return SLIGHT_RIDGE if matrices.n_random and matrices.spare_rows < 1 else 0.0


def fit_unpenalized(
    problem: Problem,
    fixed: Array,
    random: Array,
    start: Model | None = None,
    *,
    reml: bool = False,
    ridge: float | None = None,
    explore: bool = False,
    second: Model | None = None,
) -> Model:
    """Fit these effects by ML or REML.

    ``ridge=None`` asks for :func:`guard_ridge`. ``explore`` asks for further starts: the usual
    ones, or ``second`` alone.
    """
    likelihood = problem.likelihood.select(fixed, random)
    ridge = guard_ridge(likelihood.matrices) if ridge is None else ridge
    objective = problem.unpenalized(likelihood, random, reml=reml, ridge=ridge)
    point = cold_start(objective) if start is None else objective.at(start.cov_factor[random])
    minimum = minimize(objective, point, problem.control)
    if explore:
        factor = None if second is None else second.cov_factor[random]
        minimum = best_mode(objective, minimum, problem.control, start=factor)
    return problem.embed(minimum, fixed, random, reml=reml)


def fit_full(
    problem: Problem, start: Model | None = None, *, reml: bool = False, explore: bool = True
) -> Model:
    """Fit the model that has every candidate, with no penalty and no ridge."""
    return fit_unpenalized(
        problem, *problem.identified, start, reml=reml, ridge=0.0, explore=explore
    )


def selected_random(problem: Problem, model: Model) -> Array:
    """Return a model's random effects, with any that are kept or needed at a variance of 0."""
    usable = problem.identified[1]
    wanted = problem.random.keep | problem.terms.masks(problem.terms_of(model))[1]
    return np.union1d(model.random, usable[wanted[usable]])


def fit_selection(
    problem: Problem, model: Model, *, reml: bool, second: Model | None = None
) -> Model:
    """Fit the effects that a model selected, and those that are always kept, with no penalty."""
    random = selected_random(problem, model)
    refit = fit_unpenalized(
        problem, model.fixed, random, model, reml=reml, explore=True, second=second
    )
    return replace(refit, lam=model.lam, bound=model.bound)


def fit_again(
    problem: Problem, model: Model, likelihood: Likelihood, start: Point | None = None
) -> Model:
    """Refit a model, penalty and all, under another likelihood of its selected effects."""
    objective = objective_of(problem, model, likelihood)
    start = start or objective.at(
        model.cov_factor[model.random], model.coef[model.fixed], model.sigma2**0.5
    )
    minimum = minimize(objective, start, problem.control)
    refit = problem.embed(minimum, model.fixed, model.random, lam=model.lam)
    if model.penalty is None:
        return refit
    point = minimum.point
    return replace(refit, penalty=model.penalty.on(point.lasso.active, point.row_norms > 0))


def objective_of(problem: Problem, model: Model, likelihood: Likelihood) -> Objective:
    """Return a model's objective, penalty and all, under a likelihood of its selected effects."""
    objective = problem.unpenalized(
        likelihood, model.random, ridge=guard_ridge(likelihood.matrices)
    )
    return objective if model.penalty is None else replace(objective, penalty=model.penalty)
