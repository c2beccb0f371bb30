"""Trying tuning values, and choosing among them by the criterion."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .em import BOUNDS, Cleaner, fit_em
from .path import Path
from .problem import Model, Problem
from .refit import Refitter
from .unpenalized import Pilot, fit_full, fit_selection


@dataclass(frozen=True)
class Plan:
    """The user's choices; with no ``lams`` and no ``bounds``, the method's own grid."""

    method: str
    lams: tuple[float, ...] | None
    bounds: tuple[float, ...] | None
    refit: bool | str
    reml: bool

    @property
    def is_unpenalized(self) -> bool:
        return self.lams == (0.0,) and self.refit != "stepwise"


@dataclass(frozen=True)
class Selection:
    tried: list[Model]
    best: Model  # by ML
    final: Model  # the same, or its REML refit
    converged: bool


class Search:
    """The searches that one pilot supports. Plans share the fits that they have in common."""

    def __init__(
        self, problem: Problem, pilot: Pilot, make_cleaner: Callable[[], Cleaner] | None = None
    ) -> None:
        self._problem, self._pilot, self._make_cleaner = problem, pilot, make_cleaner
        self._path = Path(problem, pilot)
        self._refitter: Refitter | None = None

    def _em(self, *, bound: float | None = None, lam: float | None = None) -> Model:
        clean = self._make_cleaner() if self._make_cleaner else None
        model = fit_em(self._problem, self._pilot, bound=bound, lam=lam, clean=clean)
        if model.lam == 0 and model.support == self._pilot.model.support:
            # The bound does not bind, so EM was on its way to the ordinary ML fit.
            return replace(fit_full(self._problem), bound=model.bound)
        return model

    def _em_at(self, lam: float) -> Model:
        """The run with this lam.

        EM stops short of its limit, so two runs with one multiplier end a little apart. If lam
        is that of a bound on the grid, that bound's run is returned: ``lam_`` repeats a search.
        """
        priced = self._em(lam=lam)
        at, tried = int(np.abs(np.array(BOUNDS) - priced.bound).argmin()), set()
        while 0 <= at < len(BOUNDS) and at not in tried:
            tried.add(at)
            bounded = self._em(bound=BOUNDS[at])
            if math.isclose(bounded.lam, lam, rel_tol=1e-9):
                return bounded
            at += 1 if bounded.lam < lam else -1
        return priced

    def _penalized(self, plan: Plan) -> Iterator[Model]:
        if plan.lams is not None:
            for lam in plan.lams:
                if lam == 0:
                    yield fit_full(self._problem)
                elif plan.method == "em":
                    yield self._em_at(lam)
                else:
                    yield self._path.at(lam, polish=not plan.refit)
        elif plan.method == "em":
            yield from (self._em(bound=bound) for bound in plan.bounds or BOUNDS)
        else:
            yield from map(self._path.rung, itertools.count())

    def run(self, plan: Plan) -> Selection:
        criterion = self._problem.criterion
        if plan.refit and self._refitter is None:
            self._refitter = Refitter(self._problem)
        refitter = self._refitter if plan.refit else None
        open_ended = plan.method == "path" and plan.lams is None
        tried: list[Model] = []
        best, lowest = None, 0.0
        for penalized in self._penalized(plan):
            model = refitter.refit(penalized) if refitter else penalized
            tried.append(model)
            if best is None or criterion(model) < lowest - 1e-6:
                best, lowest = model, criterion(model)
            if open_ended and (model.deviance > lowest or self._path.is_empty(penalized)):
                break
        assert best is not None
        if open_ended and not refitter:
            rung, best = best, self._path.at(best.lam)
            tried = [best if model is rung else model for model in tried]
        converged = best.converged
        if refitter and plan.refit == "stepwise":
            best = refitter.stepwise(best)
        if refitter:
            explored = fit_selection(self._problem, best, reml=False)
            best = explored if explored.deviance < best.deviance - 1e-3 else best
        final = best
        if plan.reml and refitter:
            final = fit_selection(self._problem, best, reml=True)
        elif plan.reml and best.lam == 0:
            final = fit_full(self._problem, best, reml=True)
        final = replace(final, lam=best.lam, bound=best.bound)
        return Selection(tried, best, final, converged and final.converged)


def unshrink(problem: Problem, selection: Selection, plan: Plan) -> Model | None:
    """The fit that a penalized selection's intervals rest on; None if it has no penalty."""
    if plan.refit or not selection.final.lam:
        return None
    return fit_selection(problem, selection.final, reml=plan.reml)


def fit_without_penalty(problem: Problem, reml: bool, start: Model | None = None) -> Selection:
    """The ordinary mixed model, which needs no pilot. A given start settles which optimum."""
    best = fit_full(problem, start, explore=start is None)
    final = fit_full(problem, best, reml=True, explore=start is None) if reml else best
    problem.tick()
    return Selection([best], best, final, final.converged)
