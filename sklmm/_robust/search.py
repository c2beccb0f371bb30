"""The robust search: the ordinary one, on a response that is cleaned around it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._design.rows import Rows
from .._input.rows import Partitioned
from .._model.marginal import ModelData
from .._model.reduction import AnyReduction
from .._selection.bounded_em import BoundedEM
from .._selection.criteria import Problem
from .._selection.path import Path
from .._selection.pilot import fit_pilot, pilot_setup
from .._selection.search import Search, Selection, fit_without_penalty
from .._selection.settings import Plan
from .._selection.unpenalized import fit_again, fit_selection, objective_of
from .._solvers.em import FurtherMoments
from .._solvers.modes import best_mode
from .._solvers.newton import Control, Minimum
from .._solvers.normal import NormalLikelihood, sums_of, with_sums
from .._solvers.problem import Model, Pilot
from .._typing import Array
from .cleaning import Cleaned, Cleaning, Huber, corrected_data, reference_at
from .restored import RestoredData

_ROUNDS = 2  # of cleaning at the selected model
_TOLERANCE_RATIO = 1000  # cleaning converges linearly, and needs no more than 0.001 standard errors
_STRICT_RATIO = 30  # where the point at which it stops depends on how a factor is coded
_NO_NOISE = 1e-4  # scales; a ridge keeps a true sigma far above this
_PILOT_TOLERANCE = 0.1  # its cleaning only has to lead to the first selection


@dataclass(frozen=True)
class RobustSelection:
    selection: Selection
    cleaned: Cleaned
    problem: Problem  # with y*
    was_crowded: bool = False  # the search had to leave all but the gross outliers unclipped


@dataclass
class _CleaningHook:
    """y* as it follows the estimates through one run of EM."""

    cleaning: Cleaning
    cleaned: Cleaned
    data: ModelData

    def refresh(self, coef: Array, cov_factor: Array) -> ModelData:
        reference = self.cleaning.start_from(self.data, coef, cov_factor)
        self.cleaned, self.data = self.cleaning.step(reference, self.cleaned.scale)
        return self.data

    def moments(self, data: ModelData, cov_factor: Array, variance: Array) -> FurtherMoments:
        assert isinstance(data, RestoredData)
        return data.em_moments(cov_factor, variance)

    def settle(self, model: Model, control: Control) -> None:
        """Clean about fixed estimates until y* stands still."""
        for _ in range(control.max_iter):
            before = self.data.d_gram[-1, -1]
            after = self.refresh(model.coef, model.cov_factor).d_gram[-1, -1]
            if abs(after - before) < control.tol * model.sigma2:
                break


class _NoiseCollapse(Exception):
    """The restored scatter is a difference, which effects that absorb every row can turn negative.

    The likelihood then has no bound, and the largest model wins with a sigma of zero.
    """


def _with_noise(model: Model, least: float) -> Model:
    if model.sigma2 < least:
        raise _NoiseCollapse
    return model


class _WatchedPath(Path):
    """Gives up at the first rung whose sigma squared is below ``least``."""

    def __init__(self, problem: Problem, pilot: Pilot, least: float) -> None:
        super().__init__(problem, pilot)
        self._least = least

    def grid(self, bounds: tuple[float, ...] | None) -> Iterator[Model]:
        return (_with_noise(model, self._least) for model in super().grid(bounds))


def _watched_search(
    problem: Problem, start: Model, plan: Plan, least: float
) -> tuple[Pilot, Search, Selection] | None:
    """None if the noise collapses. A ``least`` of 0 says that it cannot."""
    try:
        pilot = fit_pilot(problem, start)
        search = Search(problem, _WatchedPath(problem, pilot, least))
        selection = search.run(plan)
        _with_noise(selection.best, least)
    except (_NoiseCollapse, np.linalg.LinAlgError):
        if not least:
            raise
        return None
    return pilot, search, selection


class RobustSearch:
    def __init__(
        self, rows: Partitioned[Rows], full: AnyReduction, problem: Problem, huber: Huber
    ) -> None:
        self._rows, self._full, self._problem, self._huber = rows, full, problem, huber
        ratio = _TOLERANCE_RATIO if problem.allows_rough_fits else _STRICT_RATIO
        self._control = replace(problem.control, tol=ratio * problem.control.tol)
        self._at_pilot: tuple[Cleaned, Model] | None = None
        self._last: Cleaning | None = None

    def _cleaning(self, fixed: Array, random: Array) -> Cleaning:
        """A search that confirms the last selection cleans about it a second time."""
        if self._last is None or not self._last.is_of(fixed, random):
            self._last = None  # before its successor takes memory
            self._last = Cleaning(self._rows, self._full, self._huber, fixed, random)
        return self._last

    def _on(self, cleaned: Cleaned, *, only_gross: bool = False) -> Problem:
        corrected = corrected_data(self._rows, self._full, cleaned, only_gross=only_gross)
        criterion = self._problem.criterion.scaled(corrected.inflation)
        return replace(
            self._problem, likelihood=NormalLikelihood(corrected.data), criterion=criterion
        )

    def _clean_from_scratch(
        self, fixed: Array, random: Array, *, reml: bool, ridge: float, control: Control
    ) -> tuple[Cleaned, Model]:
        cleaning = self._cleaning(fixed, random)
        data = cleaning.reduction.data
        objective = self._problem.unpenalized(
            NormalLikelihood(data), random, reml=reml, ridge=ridge
        )
        cleaned, minimum = cleaning.run_from_scratch(objective, control)
        objective = with_sums(objective, minimum.point.marginal.data)
        better = best_mode(objective, minimum, self._problem.control, is_rough=True)
        if better.point is not minimum.point:
            reference = reference_at(
                sums_of(objective.likelihood), better.point.coef, better.point.cov_factor
            )
            cleaned, minimum = cleaning.run(objective, reference, control)
        return cleaned, self._problem.embed(minimum, fixed, random)

    def clean_at_pilot(self) -> tuple[Cleaned, Model]:
        """A rough robust fit of the full model."""
        fixed, random, ridge = pilot_setup(self._problem, plain=False)
        control = self._control
        if self._problem.allows_rough_fits:
            control = replace(control, tol=_PILOT_TOLERANCE)
        self._at_pilot = self._at_pilot or self._clean_from_scratch(
            fixed, random, reml=True, ridge=ridge, control=control
        )
        return self._at_pilot

    def _clean_at(self, model: Model, data: ModelData) -> tuple[Cleaned, Minimum]:
        """The response cleaned about this model."""
        cleaning = self._cleaning(model.fixed, model.random)
        # About an unpenalized fit, y* would overstate the effects that barely got in.
        objective = objective_of(self._problem, model, NormalLikelihood(cleaning.reduction.data))
        reference = cleaning.start_from(data, model.coef, model.cov_factor)
        return cleaning.run(objective, reference, self._control)

    def settle(self, selection: Selection, data: ModelData, *, reml: bool) -> RobustSelection:
        """Clean about the chosen model, so that its estimates owe nothing to another one."""
        cleaned, minimum = self._clean_at(selection.best, data)
        best = fit_again(
            self._problem,
            selection.best,
            NormalLikelihood(minimum.point.marginal.data),
            minimum.point,
        )
        problem = self._on(cleaned)
        final = fit_selection(problem, best, reml=True) if reml else best
        converged = selection.converged and final.converged
        return RobustSelection(Selection(selection.tried, best, final, converged), cleaned, problem)

    def run(self, plan: Plan) -> RobustSelection:
        if plan.is_unpenalized:
            cleaned, start = self._clean_from_scratch(
                *self._problem.identified, reml=plan.reml, ridge=0.0, control=self._control
            )
            problem = self._on(cleaned)
            return RobustSelection(fit_without_penalty(problem, plan.reml, start), cleaned, problem)
        searched = self._by_em(plan) if plan.method == "em" else self._by_path(plan)
        alone = replace(plan, lams=(searched.selection.best.lam,))
        if plan.lams is None or not alone.is_unpenalized:
            return searched
        # A search that ends at lam=0 gives what lam=0 gives alone.
        plain = self.run(alone)
        return replace(plain, selection=replace(plain.selection, tried=searched.selection.tried))

    def _by_path(self, plan: Plan) -> RobustSelection:
        """Criteria on different y* cannot be compared, so each search runs on one fixed y*.

        The criterion chooses where to clean even when lam is given: every lam selects on one y*.
        """
        cleaned, start = self.clean_at_pilot()
        self._at_pilot = None
        seen: list[tuple] = []
        by_criterion = replace(plan, lams=None, reml=False)
        only_gross = False
        while True:
            problem = self._on(cleaned, only_gross=only_gross)
            cleaned = replace(cleaned, errors=None, data=None)  # they take much memory
            may_collapse = problem.matrices.spare_rows < 1 and not only_gross
            least = (_NO_NOISE * cleaned.scale) ** 2 * may_collapse
            if (found := _watched_search(problem, start, by_criterion, least)) is None:
                only_gross = True
                continue
            pilot, search, selection = found
            best = selection.best
            if best.support in seen or len(seen) == _ROUNDS:
                selection = selection if plan == by_criterion else search.run(plan)
                settled = self.settle(
                    selection, sums_of(problem.likelihood), reml=selection.final.reml
                )
                return replace(settled, was_crowded=only_gross)
            seen.append(best.support)
            cleaned, start = self._clean_at(best, sums_of(problem.likelihood))[0], pilot.model

    def _by_em(self, plan: Plan) -> RobustSelection:
        """Every E-step updates y*. The runs are compared on the pilot's y*."""
        fixed, random, ridge = pilot_setup(self._problem, plain=True)
        cleaned, start = self._clean_from_scratch(
            fixed, random, reml=True, ridge=ridge, control=self._control
        )
        problem = self._on(cleaned)
        cleaning = self._cleaning(
            np.arange(problem.matrices.n_fixed), np.arange(problem.matrices.n_random)
        )
        make_hook = partial(_CleaningHook, cleaning, cleaned, sums_of(problem.likelihood))
        method = BoundedEM(problem, fit_pilot(problem, start, plain=True), make_hook)
        selection, hook = Search(problem, method).run(plan), make_hook()
        if not plan.refit:
            hook.settle(selection.final, self._control)
        latest = replace(hook.cleaned, converged=cleaned.converged)
        return RobustSelection(
            selection, latest, replace(problem, likelihood=NormalLikelihood(hook.data))
        )
