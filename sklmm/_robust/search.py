"""The robust search: the ordinary search, on a response that is cleaned around it.

Criteria on different corrected responses y* compare too roughly to settle single effects, so each
search runs on one fixed y*. The first is cleaned about the model with every candidate. Each later
one is cleaned about the model that the search before it chose, until a choice repeats or three
searches have run.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._design.rows import Rows
from .._input.rows import Partitioned
from .._model.marginal import ModelData
from .._model.reduction import AnyReduction
from .._selection.bounded_em import BoundedEM
from .._selection.criteria import Problem
from .._selection.paths import Paths
from .._selection.pilot import fit_pilot, pilot_setup
from .._selection.search import Search, Selection, fit_without_penalty
from .._selection.settings import Plan
from .._selection.unpenalized import fit_again, fit_selection, objective_of
from .._solvers.em import ExtraMoments
from .._solvers.modes import best_mode
from .._solvers.newton import Control, Minimum
from .._solvers.normal import NormalLikelihood, sums_of, with_sums
from .._solvers.problem import Model
from .._typing import Array
from .cleaning import Cleaned, Cleaning, cleaned_residuals
from .corrected import corrected_data, cost_inflation
from .restored import RestoredData
from .scale import Huber

_MOST_SEARCHES = 3
_TOLERANCE_RATIO = 1000  # cleaning converges linearly, and needs no more than 0.001 standard errors
_STRICT_RATIO = 30  # where the point at which it stops depends on how a factor is coded
_NO_NOISE = 1e-4  # scales; a ridge keeps a true sigma far above this
_PILOT_TOLERANCE = 0.1  # its cleaning only has to lead to the first selection


@dataclass(frozen=True)
class RobustSelection:
    """The outcome of a robust search."""

    selection: Selection
    cleaned: Cleaned
    problem: Problem  # with y* as its response
    only_gross: bool = False  # the search had to leave all but the gross outliers unclipped


class RobustPilot(NamedTuple):
    """A rough robust fit of the model with every candidate, and the y* that it was fitted to."""

    cleaned: Cleaned
    model: Model


class _Settled(NamedTuple):
    """The last search by the criterion. Every lam selects on its y*, and along its path."""

    problem: Problem
    path: Paths
    selection: Selection
    only_gross: bool


class RobustSearch:
    """The robust fits of some weighted rows. ``full`` has their sums, and ``problem`` has y."""

    def __init__(
        self, rows: Partitioned[Rows], full: AnyReduction, problem: Problem, huber: Huber
    ) -> None:
        self._rows, self._full, self._problem, self._huber = rows, full, problem, huber
        self._cleaning_about = partial(Cleaning, rows, full, huber)
        ratio = _TOLERANCE_RATIO if problem.allows_rough_fits else _STRICT_RATIO
        self._control = replace(problem.control, tol=ratio * problem.control.tol)
        self._settled: dict[Plan, _Settled] = {}

    def run(self, plan: Plan) -> RobustSelection:
        """Fit the stated model, or select one, as the plan asks."""
        if plan.is_unpenalized:
            cleaned, start = self._clean_from_scratch(
                *self._problem.identified, 0.0, reml=plan.reml, control=self._control
            )
            problem = self._problem_on(cleaned)
            return RobustSelection(fit_without_penalty(problem, plan.reml, start), cleaned, problem)
        searched = self._by_em(plan) if plan.method == "em" else self._by_path(plan)
        chosen = replace(plan, lams=(searched.selection.best.lam,))
        if plan.lams is None or not chosen.is_unpenalized:
            return searched
        # A search among given values that ends at lam=0 gives what lam=0 gives by itself.
        stated = self.run(chosen)
        return replace(stated, selection=replace(stated.selection, tried=searched.selection.tried))

    def _by_path(self, plan: Plan) -> RobustSelection:
        """Clean and search in turn.

        The criterion chooses the model to clean about even when lam is given, so that every lam
        selects on the same y*.
        """
        if (by_criterion := replace(plan, lams=None, reml=False)) not in self._settled:
            self._settled[by_criterion] = self._settle(by_criterion)
        problem, path, selection, only_gross = self._settled[by_criterion]
        if plan.lams is None:
            reml = plan.reml and bool(plan.refit or not selection.best.lam)
        else:
            reml = (selection := Search(problem, path).run(plan)).final.reml
        if self.pilot.model.other_optima == ():
            selection = replace(selection, pilot_if_starts_agree=path.pilot)
        final = self.refit_chosen(selection, problem, reml=reml)
        return replace(final, only_gross=only_gross)

    def _settle(self, by_criterion: Plan) -> _Settled:
        """Clean about each search's choice and search again, until a choice repeats."""
        (cleaned, start), only_gross = self.pilot, False
        seen: list[tuple] = []
        while True:
            problem = self._problem_on(cleaned, only_gross=only_gross)
            # If the effects can absorb every row, the restored scatter may drive sigma to zero. The
            # search then starts again on a y* in which only the gross outliers are clipped.
            may_collapse = problem.matrices.spare_rows < 1 and not only_gross
            least_sigma2 = (_NO_NOISE * cleaned.scale) ** 2 * may_collapse
            found = _search_unless_collapsed(problem, start, by_criterion, least_sigma2)
            if found is None:
                only_gross = True
                continue
            path, selection = found
            if selection.best.support in seen or len(seen) + 1 == _MOST_SEARCHES:
                return _Settled(problem, path, selection, only_gross)
            seen.append(selection.best.support)
            cleaned, start = self._clean_about(selection.best, problem)[0], path.pilot

    @cached_property
    def pilot(self) -> RobustPilot:
        """The first robust fit, which the weighing of the rows uses too."""
        is_rough = self._problem.allows_rough_fits
        control = replace(self._control, tol=_PILOT_TOLERANCE) if is_rough else self._control
        setup = pilot_setup(self._problem, least_ridge=False)
        return RobustPilot(*self._clean_from_scratch(*setup, reml=True, control=control))

    def refit_chosen(
        self, selection: Selection, searched: Problem, *, reml: bool
    ) -> RobustSelection:
        """Clean about the chosen model, and fit it again so that it owes nothing to another one.

        It keeps whatever penalty it had. ``reml`` adds an unpenalized REML fit on the same y*.
        """
        cleaned, minimum = self._clean_about(selection.best, searched)
        likelihood = NormalLikelihood(minimum.point.marginal.data)
        best = fit_again(self._problem, selection.best, likelihood, minimum.point)
        problem = self._problem_on(cleaned)
        final = fit_selection(problem, best, reml=True) if reml else best
        converged = selection.converged and final.converged
        refitted = replace(selection, best=best, final=final, converged=converged)
        return RobustSelection(refitted, cleaned, problem)

    def _problem_on(self, cleaned: Cleaned, *, only_gross: bool = False) -> Problem:
        """Return the problem with y* as its response, and costs that allow for outlying rows."""
        residuals, c, scale = cleaned_residuals(self._rows, cleaned), cleaned.c, cleaned.scale
        data = corrected_data(residuals, self._full, c, scale, only_gross=only_gross)
        criterion = self._problem.criterion.scaled(cost_inflation(residuals, c, scale))
        return replace(self._problem, likelihood=NormalLikelihood(data), criterion=criterion)

    def _clean_from_scratch(
        self, fixed: Array, random: Array, ridge: float, *, reml: bool, control: Control
    ) -> tuple[Cleaned, Model]:
        """Clean about the unpenalized fit of these effects, and go on from any better optimum."""
        cleaning = self._cleaning_about(fixed, random)
        likelihood = NormalLikelihood(cleaning.reduction.data)
        objective = self._problem.unpenalized(likelihood, random, reml=reml, ridge=ridge)
        cleaned, minimum = cleaning.run_from_scratch(objective, control)
        objective = with_sums(objective, minimum.point.marginal.data)
        best = best_mode(objective, minimum, self._problem.control, is_rough=True)
        if best.point is not minimum.point:
            cleaned, minimum = cleaning.run_from(objective, best.point, control)
        minimum = replace(minimum, other_optima=best.other_optima)
        return cleaned, self._problem.embed(minimum, fixed, random)

    def _clean_about(self, model: Model, searched: Problem) -> tuple[Cleaned, Minimum]:
        """Clean about a selected model, starting from the y* that it was selected on.

        The model keeps its penalty. About an unpenalized fit, y* would overstate the effects that
        barely got in.
        """
        cleaning = self._cleaning_about(model.fixed, model.random)
        data = sums_of(searched.likelihood)
        objective = objective_of(self._problem, model, NormalLikelihood(cleaning.reduction.data))
        reference = cleaning.reference_from(data, model.coef, model.cov_factor)
        return cleaning.run(objective, reference, self._control)

    def _by_em(self, plan: Plan) -> RobustSelection:
        """Run EM with a y* that follows its estimates. The runs are compared on the pilot's y*."""
        setup = pilot_setup(self._problem, least_ridge=True)
        cleaned, start = self._clean_from_scratch(*setup, reml=True, control=self._control)
        data = sums_of((problem := self._problem_on(cleaned)).likelihood)
        cleaning = self._cleaning_about(np.arange(data.n_fixed), np.arange(data.n_random))
        make_hook = partial(_CleaningHook, cleaning, cleaned, data)
        method = BoundedEM(problem, fit_pilot(problem, start, least_ridge=True), make_hook)
        selection, hook = Search(problem, method).run(plan), make_hook()
        if not plan.refit:
            hook.clean_until_still(selection.final, self._control)
        problem = replace(problem, likelihood=NormalLikelihood(hook.data))
        return RobustSelection(
            selection, replace(hook.cleaned, converged=cleaned.converged), problem
        )


@dataclass
class _CleaningHook:
    """The corrected response, as it follows the estimates through one run of EM."""

    cleaning: Cleaning
    cleaned: Cleaned
    data: ModelData

    def refresh(self, coef: Array, cov_factor: Array) -> ModelData:
        reference = self.cleaning.reference_from(self.data, coef, cov_factor)
        self.cleaned, self.data = self.cleaning.clip(reference, self.cleaned.scale)
        return self.data

    def moments(self, data: ModelData, cov_factor: Array, variance: Array) -> ExtraMoments:
        assert isinstance(data, RestoredData)
        return data.em_moments(cov_factor, variance)

    def clean_until_still(self, model: Model, control: Control) -> None:
        """Clip about a model's estimates, which are held, until y* stands still."""
        for _ in range(control.max_iter):
            before = self.data.d_gram[-1, -1]
            after = self.refresh(model.coef, model.cov_factor).d_gram[-1, -1]
            if abs(after - before) < control.tol * model.sigma2:
                break


class _NoiseCollapse(Exception):
    """A fit's sigma has run to zero.

    The restored scatter is a difference of squares, and effects that absorb every row can turn it
    negative. The likelihood then has no bound, and the largest model would win.
    """


def _checked(model: Model, least_sigma2: float) -> Model:
    if model.sigma2 < least_sigma2:
        raise _NoiseCollapse
    return model


class _WatchedPath(Paths):
    """A path that gives up at the first rung whose sigma has collapsed."""

    def __init__(self, problem: Problem, start: Model, least_sigma2: float) -> None:
        super().__init__(problem, start)
        self._least_sigma2 = least_sigma2

    def grid(self, bounds: tuple[float, ...] | None) -> Iterator[Model]:
        return (_checked(model, self._least_sigma2) for model in super().grid(bounds))


def _search_unless_collapsed(
    problem: Problem, start: Model, plan: Plan, least_sigma2: float
) -> tuple[Paths, Selection] | None:
    """Run the ordinary search, or return None if sigma^2 falls below a least value above zero."""
    try:
        path = _WatchedPath(problem, start, least_sigma2)
        selection = Search(problem, path).run(plan)
        _checked(selection.best, least_sigma2)
    except (_NoiseCollapse, np.linalg.LinAlgError):
        if not least_sigma2:
            raise
        return None
    return path, selection
