"""Selecting the effects and the error structure in turn.

At given error parameters the rows can be made independent, so the search itself is unchanged.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from .._design.rows import Rows, restrict
from .._design.training import ScaledTable
from .._errors.structure import ErrorStructure
from .._input.rows import Partitioned
from .._model.reduction import reduce_rows
from .._solvers.error_profile import ErrorFit, ErrorProfile
from .._solvers.problem import Model
from .._typing import Array
from .criteria import Problem
from .error_choice import ErrorChoice, coordinates_for
from .pilot import pilot_setup
from .search import Selection, select_model
from .settings import Plan, Settings
from .stages import pose_problem
from .unpenalized import fit_again, guard_ridge, selected_random

_MOST_ROUNDS = 5  # the selection seldom changes after the second
_SETTLED = 1.0  # a smaller gain in the deviance is a move of under one standard error


@dataclass(frozen=True)
class Outcome:
    """A selection, with the table and the problem under the errors of its final model."""

    scaled: ScaledTable
    problem: Problem
    selection: Selection
    error_rows: Partitioned[Rows]  # those from which the error structure is estimated


@dataclass
class Estimation:
    """How effects are estimated under given errors. A subclass may distrust some of the rows."""

    scaled: ScaledTable
    settings: Settings
    on_progress: Callable[[], object]

    def pose(self, errors: ErrorStructure) -> tuple[ScaledTable, Problem]:
        """Return the table and the problem under these errors."""
        scaled = self.scaled.with_errors(errors)
        data = reduce_rows(scaled.rows).data
        return scaled, pose_problem(scaled, data, self.settings, self.on_progress)

    def search(self, errors: ErrorStructure, plan: Plan) -> Outcome:
        """Select the effects under these errors."""
        scaled, problem = self.pose(errors)
        return Outcome(scaled, problem, select_model(problem, plan), scaled.rows)

    def first_errors(self, problem: Problem) -> ErrorStructure:
        """Estimate the errors roughly, from the model that has every candidate."""
        return pilot_errors(self.scaled, self.scaled.rows, problem)

    def refit_chosen(
        self, outcome: Outcome, by_ml: ErrorFit, final: ErrorFit, plan: Plan
    ) -> Outcome:
        """Return the chosen effects under the errors that were estimated for them."""
        scaled, problem = self.pose(final.errors)
        model = outcome.selection.best
        if model.lam and not plan.refit:
            best = last = fit_again(
                problem, model, problem.likelihood.select(model.fixed, model.random)
            )
        else:
            effects = model.fixed, effects_to_refit(outcome.problem, model, plan)
            best = problem.embed(by_ml.minimum, *effects, lam=model.lam)
            last = problem.embed(final.minimum, *effects, lam=model.lam, reml=plan.reml)
        selection = replace(outcome.selection, best=best, final=last if last.reml else best)
        return Outcome(scaled, problem, selection, scaled.rows)

    def fit_full_model(self, problem: Problem, plan: Plan) -> Outcome | None:
        """Fit the stated model with its errors, or return None if that takes rounds."""
        effects = problem.identified
        choice = partial(error_choice, self.scaled, self.scaled.rows, problem, *effects, ridge=0.0)
        by_ml = final = choice().choose(problem.criterion.cost)
        if plan.reml:
            final = choice(reml=True).refine(by_ml)
        best = problem.embed(by_ml.minimum, *effects)
        outcome = Outcome(
            self.scaled, problem, Selection([best], best, best, True), self.scaled.rows
        )
        return _converged_if(self.refit_chosen(outcome, by_ml, final, plan), final)


def error_choice(
    scaled: ScaledTable,
    rows: Partitioned[Rows],
    problem: Problem,
    fixed: Array,
    random: Array,
    *,
    reml: bool = False,
    ridge: float | None = None,
) -> ErrorChoice:
    """Set up the choice of errors for these effects. ``ridge=None`` asks for the guarding ridge."""
    likelihood = problem.likelihood.select(fixed, random)
    ridge = guard_ridge(likelihood.matrices) if ridge is None else ridge
    objective = problem.unpenalized(likelihood, random, reml=reml, ridge=ridge)
    profile = ErrorProfile(rows.map(restrict, fixed, random), objective, problem.control)
    return ErrorChoice(profile, scaled.table.spec.schema)


def pilot_errors(scaled: ScaledTable, rows: Partitioned[Rows], problem: Problem) -> ErrorStructure:
    """Estimate the errors roughly beside the pilot's effects.

    So many effects can leave a singular covariance, under which no search could run. The errors
    then start out as independent.
    """
    fixed, random, ridge = pilot_setup(problem, least_ridge=False)
    rough = replace(problem, control=problem.loose_control)
    choice = error_choice(scaled, rows, rough, fixed, random, reml=True, ridge=ridge)
    if not (errors := choice.choose(problem.criterion.cost).errors).is_singular:
        return errors
    coordinates = coordinates_for(choice.schema, errors.correlation)
    return coordinates.structure(0 * coordinates.position(errors))


def effects_to_refit(problem: Problem, model: Model, plan: Plan) -> Array:
    """Return the random effects that a model is refitted with: all of them, if it was stated."""
    is_stated = plan.is_unpenalized or not (model.lam or plan.refit)
    return problem.identified[1] if is_stated else selected_random(problem, model)


def _converged_if(outcome: Outcome, fit: ErrorFit) -> Outcome:
    """Mark an outcome as converged only if the fit of its errors converged too."""
    selection = outcome.selection
    converged = selection.converged and selection.final.converged and fit.minimum.converged
    return replace(outcome, selection=replace(selection, converged=converged))


def _choice_at(outcome: Outcome, plan: Plan, *, reml: bool = False) -> ErrorChoice:
    problem, model = outcome.problem, outcome.selection.best
    random = effects_to_refit(problem, model, plan)
    return error_choice(outcome.scaled, outcome.error_rows, problem, model.fixed, random, reml=reml)


def _errors_of_selection(outcome: Outcome, plan: Plan) -> tuple[ErrorFit, float]:
    """Return the best errors for the chosen effects, and how far they lower the criterion.

    A change of correlation counts as a gain in itself, so that the search runs again under it.
    """
    choice, model = _choice_at(outcome, plan), outcome.selection.best
    random, cost = effects_to_refit(outcome.problem, model, plan), outcome.problem.criterion.cost
    before = choice.profile.at(outcome.scaled.design.errors, model.cov_factor[random])
    after = choice.choose(cost, before)
    outcome.problem.on_progress()
    more = after.errors.n_parameters - before.errors.n_parameters
    return after, before.deviance - after.deviance - cost * more + _SETTLED * abs(more)


def estimate(estimation: Estimation) -> Outcome:
    """Select effects and estimate errors in turn, until the errors no longer gain.

    The criterion chooses the errors to search under even when lam is given. So every lam selects
    among the same models, and ``lam=model.lam_`` repeats a search.
    """
    plan, errors = estimation.settings.plan, estimation.scaled.design.errors
    if not estimation.scaled.table.spec.has_error_parameters:
        return estimation.search(errors, plan)
    problem = estimation.pose(errors)[1]
    if plan.is_unpenalized and (stated := estimation.fit_full_model(problem, plan)):
        return stated
    errors, seen = estimation.first_errors(problem), []
    searching = plan if plan.is_unpenalized else replace(plan, lams=None, reml=False)
    while True:
        outcome = estimation.search(errors, searching)
        fit, gain = _errors_of_selection(outcome, searching)
        seen.append(support := outcome.selection.best.support)
        if (
            gain < _SETTLED
            or fit.errors.is_singular
            or support in seen[:-1]
            or len(seen) == _MOST_ROUNDS
        ):
            break
        errors = fit.errors
    if plan.lams != searching.lams:
        outcome = estimation.search(errors, replace(plan, reml=False))
        fit = _errors_of_selection(outcome, plan)[0]
    final = _choice_at(outcome, plan, reml=True).refine(fit) if plan.reml else fit
    return _converged_if(estimation.refit_chosen(outcome, fit, final, plan), final)
