"""The EM algorithm as a method of the search, tuned by a bound."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._solvers.em import ResponseHook, fit_em
from .._solvers.problem import Model, Pilot
from .criteria import Problem
from .unpenalized import fit_full

BOUNDS = tuple(round(0.05 * k, 2) for k in range(20, 0, -1))  # Pen.LME's grid


def _keeping_what_is_missed(problem: Problem, model: Model) -> Problem | None:
    """Lift the penalty from parents that a model has dropped. Return None if it dropped none."""
    terms = problem.terms
    kept = terms.of(problem.fixed.keep, problem.random.keep)
    if not (missed := problem.terms_of(model) - terms.of(model.fixed, model.random) - kept):
        return None
    fixed, random = terms.masks(kept | missed)
    problem = replace(problem, fixed=replace(problem.fixed, keep=fixed))
    return replace(problem, random=replace(problem.random, keep=random))


class BoundedEM:
    """The method whose fits are runs of EM from the pilot. ``make_hook`` gives each run a hook."""

    def __init__(
        self, problem: Problem, pilot: Pilot, make_hook: Callable[[], ResponseHook] | None = None
    ) -> None:
        self._problem, self._pilot, self._make_hook = problem, pilot, make_hook

    def _run(self, *, bound: float | None = None, lam: float | None = None) -> Model:
        """Run EM, and again for as long as it drops a parent of a term that it keeps."""
        problem: Problem | None = self._problem
        while problem is not None:
            hook = self._make_hook() if self._make_hook else None
            model = fit_em(problem, self._pilot, bound=bound, lam=lam, hook=hook)
            problem = _keeping_what_is_missed(problem, model)
        if model.lam == 0 and model.support == self._pilot.model.support:
            # The bound does not bind, so EM was on its way to the ordinary ML fit.
            return replace(fit_full(self._problem), bound=model.bound)
        return model

    def grid(self, bounds: tuple[float, ...] | None) -> Iterator[Model]:
        return (self._run(bound=bound) for bound in bounds or BOUNDS)

    def is_exhausted(self, model: Model, is_hopeless: bool) -> bool:
        return False

    def polish(self, model: Model) -> Model:
        return model

    def at(self, lam: float, *, polish: bool = True) -> Model:
        """Return the run at lam, or the run on the grid whose bound has that multiplier.

        EM stops short of its limit, so two runs with one multiplier end a little apart. Preferring
        the grid's run lets ``lam=model.lam_`` repeat a search.
        """
        priced = self._run(lam=lam)
        return self._grid_run_with(lam, near=priced.bound) or priced

    def _grid_run_with(self, lam: float, near: float) -> Model | None:
        """Walk along the grid towards the bound with this multiplier, until the walk turns back."""
        at, tried = int(np.abs(np.array(BOUNDS) - near).argmin()), set()
        while 0 <= at < len(BOUNDS) and at not in tried:
            tried.add(at)
            bounded = self._run(bound=BOUNDS[at])
            if math.isclose(bounded.lam, lam, rel_tol=1e-9):
                return bounded
            at += 1 if bounded.lam < lam else -1
        return None
