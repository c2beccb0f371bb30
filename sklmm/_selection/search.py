"""Trying tuning values, and choosing among them by the criterion."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from .._solvers.problem import Model
from .bounded_em import BoundedEM
from .criteria import TIE, Problem
from .paths import Paths
from .pilot import fit_pilot
from .refit import Refitter
from .settings import Method, Plan
from .shared_paths import shared_path
from .stepwise import stepwise
from .unpenalized import fit_full, fit_selection

_BETTER_OPTIMUM = 1e-3  # a fall in the deviance that is more than two fits of one optimum differ


@dataclass(frozen=True)
class Selection:
    """The models that a search tried, and the one that it chose."""

    tried: list[Model]
    best: Model  # by ML
    final: Model  # the same, or its REML refit
    converged: bool
    pilot_if_starts_agree: Model | None = None  # the pilot, if further starts all led back to it


class Search:
    """Compares a method's fits by the criterion. Its runs share the refits that they have in
    common.
    """

    def __init__(self, problem: Problem, method: Method) -> None:
        self._problem, self._method = problem, method

    @cached_property
    def _refitter(self) -> Refitter:
        return Refitter(self._problem)

    def run(self, plan: Plan) -> Selection:
        """Choose the best fit, then polish or refit it, and refit that by REML if asked to."""
        tried, best = self._compare(plan)
        if plan.lams is None and not plan.refit:
            rough, best = best, self._method.polish(best)
            tried = [best if model is rough else model for model in tried]
        converged = best.converged
        if plan.refit:
            best = self._improve(best, plan)
        final = self._by_reml(best, plan) if plan.reml else best
        return Selection(tried, best, final, converged and final.converged)

    def _penalized(self, plan: Plan) -> Iterable[Model]:
        if plan.lams is None:
            return self._method.grid(plan.bounds)
        return (
            self._method.at(lam, polish=not plan.refit) if lam else fit_full(self._problem)
            for lam in plan.lams
        )

    def _compare(self, plan: Plan) -> tuple[list[Model], Model]:
        """Return every model that was tried, and the first of those with the lowest criterion."""
        criterion, tried, lowest = self._problem.criterion, [], math.inf
        for penalized in self._penalized(plan):
            tried.append(model := self._refitter.refit(penalized) if plan.refit else penalized)
            if len(tried) == 1 or criterion(model) < lowest - TIE:
                best, lowest = model, criterion(model)
            if plan.lams is None and self._method.is_exhausted(penalized, model.deviance > lowest):
                break
        return tried, best

    def _improve(self, model: Model, plan: Plan) -> Model:
        """Step to a better selection if asked to, then look for a better optimum of it."""
        while True:
            if plan.refit == "stepwise":
                model = stepwise(self._refitter, model)
            explored = fit_selection(self._problem, model, reml=False)
            if explored.deviance > model.deviance - _BETTER_OPTIMUM:
                return model
            if plan.refit != "stepwise":
                return explored
            model, self._refitter = explored, Refitter(self._problem)  # its fits led elsewhere

    def _by_reml(self, model: Model, plan: Plan) -> Model:
        """Refit the chosen model by REML, unless it is penalized."""
        if plan.refit:
            return fit_selection(self._problem, model, reml=True)
        if model.lam:  # a penalized fit stays as it is
            return model
        return replace(fit_full(self._problem, model, reml=True), bound=model.bound)


def fit_without_penalty(problem: Problem, reml: bool, start: Model | None = None) -> Selection:
    """Fit the ordinary mixed model, which needs no pilot. A given start settles which optimum."""
    by_ml = problem
    if reml:  # only the deviance of this fit is kept
        by_ml = replace(
            problem, control=problem.control.for_deviance_only(problem.matrices.has_several_factors)
        )
    best = fit_full(by_ml, start, explore=start is None)
    may_have_others = best.other_optima is not None
    final = fit_full(problem, best, reml=True, explore=may_have_others) if reml else best
    problem.on_progress()
    return Selection([best], best, final, final.converged)


def _along(path: Paths, problem: Problem, plan: Plan) -> Selection:
    """Search along the paths, and note whether the pilot's further starts all agreed."""
    pilot_if_starts_agree = path.pilot if path.pilot.other_optima == () else None
    return replace(Search(problem, path).run(plan), pilot_if_starts_agree=pilot_if_starts_agree)


def select_model(problem: Problem, plan: Plan) -> Selection:
    """Fit or select the model that the plan asks for, under given errors."""
    if plan.is_unpenalized:
        return fit_without_penalty(problem, plan.reml)
    if plan.method == "em":
        return Search(problem, BoundedEM(problem, fit_pilot(problem, least_ridge=True))).run(plan)
    if plan.lams is None:
        return _along(Paths(problem), problem, plan)
    with shared_path(problem) as path:
        return _along(path, problem, plan)
