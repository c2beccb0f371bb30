"""The path: the adaptive lasso at ever larger values of lam, each weighted by the fit before it.

The values of lam form a fixed ladder, ``0.05 * 1.3^k``, and the fit at one of them is a *rung*. The
first rung takes its weights from the pilot, and each later one from the rung below, so an effect
that shrinks is penalized ever more. ``rung.py`` solves one rung.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._solvers.problem import Model, Pilot
from .adaptive_weights import AdaptiveWeights
from .criteria import Problem
from .returns import Returns
from .rung import DEVIANCE_PER_LAM, PathFit, fit_lasso, solve_rung

_FIRST_LAM = 0.05  # low enough to keep any effect with t above 0.5
_LAM_RATIO = 1.3  # so the t at which an effect leaves grows by 14% a rung
_SAME_LAM = 1e-12  # relative


def ladder(rung: int) -> float:
    """Return the value of lam at a rung, counted from 0."""
    return _FIRST_LAM * _LAM_RATIO**rung


class Path:
    """The rungs that start from one pilot. They are solved in order, as far as they are needed."""

    def __init__(self, problem: Problem, pilot: Pilot) -> None:
        self._problem = problem
        fixed = np.arange(problem.matrices.n_fixed)
        likelihood = problem.likelihood.select(fixed, pilot.random)
        self._at_pilot = PathFit(pilot.model, fixed, pilot.random, likelihood)
        self._latest = self._at_pilot  # the highest rung so far, from which the next one starts
        self._rungs: list[Model] = []
        first = replace(AdaptiveWeights.of(problem, pilot.model), fixed_sizes=pilot.coef_sizes)
        self._weights = [first]  # of each rung so far, and last of the next one
        self._returns = Returns(problem, may_return=pilot.coef_sizes > 0)

    def report_to(self, on_progress: Callable[[], object]) -> None:
        """Report the progress of further rungs to another caller."""
        self._problem = replace(self._problem, on_progress=on_progress)

    def rung(self, number: int) -> Model:
        """Return the rough fit at a rung, after solving any rungs below it that are missing."""
        while len(self._rungs) <= number:
            self._climb()
        return self._rungs[number]

    def _climb(self) -> None:
        """Solve the next rung, and find the weights of the one after it."""
        start, weights, lam = self._latest, self._weights[-1], ladder(len(self._rungs))
        if np.delete(weights.fixed_sizes, start.fixed_in_play).any():  # a fixed effect has returned
            start = self._with_all_in_play(start.model)
        self._latest, self._weights[-1] = solve_rung(self._problem, start, weights, lam)
        self._rungs.append(self._latest.model)
        self._weights.append(self._weights_after(start.model, self._latest.model))

    def _weights_after(self, before: Model, model: Model) -> AdaptiveWeights:
        """Return the next rung's weights.

        If this rung changed the number of random effects, fixed ones may return. To do so, an
        effect must repay the criterion's cost, and be able to survive the next rung.
        """
        if len(model.random) == len(before.random) or len(model.fixed) == len(model.coef):
            return AdaptiveWeights.of(self._problem, model)
        criterion, to_survive = self._problem.criterion, DEVIANCE_PER_LAM * _LAM_RATIO * model.lam
        least_t_squared = max(criterion.cost + criterion.fixed_cost, to_survive)
        return self._returns.weights_with_returns(model, least_t_squared)

    def _with_all_in_play(self, model: Model) -> PathFit:
        return replace(self._at_pilot, model=model)

    def is_empty(self, model: Model) -> bool:
        """Tell whether nothing penalized is left, so that a larger lam would change nothing."""
        problem = self._problem
        return bool(problem.fixed.keep[model.fixed].all() & problem.random.keep[model.random].all())

    def at(self, lam: float, *, polish: bool = True) -> Model:
        """Return the fit at any lam. Polishing refits its selection to the full tolerance."""
        model, weights = self._rough_fit_at(lam)
        if not polish:
            return model
        problem, start = self._problem, self._with_all_in_play(model)
        weights = weights.limited_to(model).exempt_parents(problem.terms)
        return fit_lasso(problem, start, weights, lam, problem.control).model

    def _rough_fit_at(self, lam: float) -> tuple[Model, AdaptiveWeights]:
        """Return a rung, or a fit between two rungs, with its weights.

        Between rungs the weights pass from the lower one's to the upper one's, so that the fit
        does not jump when lam passes a rung.
        """
        above = self._first_rung_above(lam)
        if math.isclose(lam, ladder(above), rel_tol=_SAME_LAM):
            return self.rung(above), self._weights[above]
        start, weights = self._at_pilot, self._weights[0]
        if above:
            share = min(math.log(lam / ladder(above - 1), _LAM_RATIO), 1.0)
            weights = self._weights[above - 1].towards(self._weights[above], share)
            start = self._with_all_in_play(self._rungs[above - 1])
        fit, weights = solve_rung(self._problem, start, weights, lam)
        return fit.model, weights

    def _first_rung_above(self, lam: float) -> int:
        """Return the first rung at or above lam. The climb stops at an empty model."""
        number = 0
        while ladder(number) < lam * (1 - _SAME_LAM):
            number += 1
            if self.is_empty(self.rung(number - 1)):
                break
        return number
