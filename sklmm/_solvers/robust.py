"""The robust search: the ordinary one, on a response that is cleaned around it."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Partitioned, Rows
from .._model.sums import Reduced, Reduction
from .._typing import Array
from .cleaning import Cleaned, Cleaning, Huber, anchor_at, corrected_data
from .em import Cleaner
from .modes import best_mode
from .newton import Control, minimize
from .objective import Objective
from .problem import Model, Problem
from .search import Plan, Search, Selection, fit_without_penalty
from .unpenalized import fit_pilot, fit_selection, guard_ridge, identified, pilot_setup

_ROUNDS = 2  # of cleaning at the selected model
_TOLERANCE_RATIO = 1000  # cleaning converges linearly, and needs no more than 0.001 standard errors
_PILOT_TOLERANCE = 0.1  # its cleaning only has to lead to the first selection


@dataclass(frozen=True)
class RobustSelection:
    selection: Selection
    cleaned: Cleaned
    problem: Problem  # with y*


class RobustSearch:
    def __init__(
        self, rows: Partitioned[Rows], full: Reduction, problem: Problem, huber: Huber
    ) -> None:
        self._rows, self._full, self._problem, self._huber = rows, full, problem, huber
        self._control = replace(problem.control, tol=_TOLERANCE_RATIO * problem.control.tol)

    def _cleaning(self, fixed: Array, random: Array) -> Cleaning:
        return Cleaning(self._rows, self._full, self._huber, fixed, random)

    def _on(self, cleaned: Cleaned) -> Problem:
        corrected = corrected_data(self._rows, self._full, cleaned)
        criterion = replace(self._problem.criterion, inflation=corrected.inflation)
        return replace(self._problem, data=corrected.data, criterion=criterion)

    def _clean_from_scratch(
        self, fixed: Array, random: Array, *, reml: bool, ridge: float, control: Control
    ) -> tuple[Cleaned, Model]:
        cleaning = self._cleaning(fixed, random)
        data = cleaning.reduction.data
        objective = Objective.unpenalized(data, self._problem.diagonal, reml=reml, ridge=ridge)
        cleaned, minimum = cleaning.run(objective, cleaning.robust_start(objective), control)
        objective = replace(objective, data=minimum.point.whitened.data)
        if (better := best_mode(objective, minimum, self._problem.control)) is not minimum:
            anchor = anchor_at(objective.data, better.point.coef, better.point.cov_factor)
            cleaned, minimum = cleaning.run(objective, anchor, control)
        return cleaned, self._problem.embed(minimum, fixed, random)

    def clean_at_pilot(self) -> tuple[Cleaned, Model]:
        """A rough robust fit of the full model."""
        fixed, random, ridge = pilot_setup(self._problem, plain=False)
        control = replace(self._control, tol=_PILOT_TOLERANCE)
        return self._clean_from_scratch(fixed, random, reml=True, ridge=ridge, control=control)

    def _clean_at(self, model: Model, data: Reduced) -> tuple[Cleaned, Model]:
        """The response cleaned about this model, and the model fitted to it."""
        cleaning = self._cleaning(model.fixed, model.random)
        selected = cleaning.reduction.data
        objective = Objective.unpenalized(
            selected, self._problem.diagonal, ridge=guard_ridge(selected)
        )
        if model.penalties is not None:
            # About an unpenalized fit, y* would overstate the effects that barely got in.
            fixed_penalty, random_penalty = model.penalties
            objective = replace(
                objective, fixed_penalty=fixed_penalty, random_penalty=random_penalty
            )
        anchor = cleaning.start_from(data, model.coef, model.cov_factor)
        cleaned, minimum = cleaning.run(objective, anchor, self._control)
        objective = replace(objective, data=minimum.point.whitened.data)
        minimum = minimize(objective, minimum.point, self._problem.control)
        refit = self._problem.embed(minimum, model.fixed, model.random, lam=model.lam)
        return cleaned, refit

    def _settle(self, selection: Selection, data: Reduced) -> RobustSelection:
        """Clean about the chosen model, so that its estimates owe nothing to another one."""
        cleaned, best = self._clean_at(selection.best, data)
        problem, final = self._on(cleaned), best
        if selection.final.reml:
            final = fit_selection(problem, best, reml=True)
        converged = selection.converged and final.converged
        return RobustSelection(Selection(selection.tried, best, final, converged), cleaned, problem)

    def run(self, plan: Plan) -> RobustSelection:
        if plan.is_unpenalized:
            cleaned, start = self._clean_from_scratch(
                *identified(self._problem), reml=plan.reml, ridge=0.0, control=self._control
            )
            problem = self._on(cleaned)
            return RobustSelection(fit_without_penalty(problem, plan.reml, start), cleaned, problem)
        found = self._by_em(plan) if plan.method == "em" else self._by_path(plan)
        alone = replace(plan, lams=(found.selection.best.lam,))
        if plan.lams is None or not alone.is_unpenalized:
            return found
        # A search that ends at lam=0 gives what lam=0 gives alone.
        plain = self.run(alone)
        return replace(plain, selection=replace(plain.selection, tried=found.selection.tried))

    def _by_path(self, plan: Plan) -> RobustSelection:
        """Criteria on different y* cannot be compared, so each search runs on one fixed y*.

        The criterion chooses where to clean even when lam is given: every lam selects on one y*.
        """
        cleaned, start = self.clean_at_pilot()
        seen: list[tuple] = []
        while True:
            problem = self._on(cleaned)
            pilot = fit_pilot(problem, start)
            search = Search(problem, pilot)
            best = search.run(replace(plan, lams=None, reml=False)).best
            if best.support in seen or len(seen) == _ROUNDS:
                return self._settle(search.run(plan), problem.data)
            seen.append(best.support)
            cleaned, start = self._clean_at(best, problem.data)[0], pilot.model

    def _by_em(self, plan: Plan) -> RobustSelection:
        """Every E-step updates y*. The runs are compared on the pilot's y*."""
        fixed, random, ridge = pilot_setup(self._problem, plain=True)
        cleaned, start = self._clean_from_scratch(
            fixed, random, reml=True, ridge=ridge, control=self._control
        )
        problem = self._on(cleaned)
        cleaning = self._cleaning(np.arange(problem.data.n_fixed), np.arange(problem.data.n_random))
        latest, data = cleaned, problem.data

        def clean(coef: Array, cov_factor: Array) -> Reduced:
            nonlocal latest, data
            latest, data = cleaning.step(cleaning.start_from(data, coef, cov_factor), latest.scale)
            return data

        def restart() -> Cleaner:
            nonlocal latest, data
            latest, data = cleaned, problem.data
            return clean

        selection = Search(problem, fit_pilot(problem, start, plain=True), restart).run(plan)
        restart()
        if not plan.refit:
            final = selection.final
            for _ in range(self._control.max_iter):
                before = data.d_gram[-1, -1]
                after = clean(final.coef, final.cov_factor).d_gram[-1, -1]
                if abs(after - before) < self._control.tol * final.sigma2:
                    break
        latest = replace(latest, converged=cleaned.converged)
        return RobustSelection(selection, latest, replace(problem, data=data))
