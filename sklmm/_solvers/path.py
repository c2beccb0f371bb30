"""The multi-step adaptive lasso: each step takes its weights from the step before."""

from dataclasses import dataclass, replace

import numpy as np

from .._model.likelihood import whiten
from .._model.sums import Reduced
from .._typing import Array
from .newton import Control, Minimum, minimize
from .objective import Objective, evaluate
from .problem import Model, Problem
from .unpenalized import Pilot, guard_ridge


def ladder(rung: int) -> float:
    """The fixed values of lam that every walk passes through."""
    return 0.05 * 1.3**rung


@dataclass(frozen=True)
class _Stage:
    """A solution, with the data of the effects that were still in play."""

    model: Model
    coef_sizes: Array
    fixed: Array
    random: Array
    data: Reduced
    minimum: Minimum | None = None


def _step(problem: Problem, stage: _Stage, lam: float, control: Control) -> _Stage:
    model, keep_fixed, keep_random = stage.model, problem.fixed.keep, problem.random.keep
    sigma = model.sigma2**0.5
    sd = sigma * np.linalg.norm(model.cov_factor, axis=1)
    in_fixed = stage.coef_sizes > 1e-13 * sigma
    in_fixed[model.fixed] |= keep_fixed[model.fixed]
    in_fixed = in_fixed[stage.fixed]
    in_random = ((sd > 1e-13 * sigma) | keep_random)[stage.random]
    data = stage.data.select(in_fixed.nonzero()[0], in_random.nonzero()[0])
    fixed, random = stage.fixed[in_fixed], stage.random[in_random]
    objective = Objective(
        data,
        problem.diagonal,
        fixed_penalty=lam / np.where(keep_fixed, np.inf, stage.coef_sizes)[fixed],
        random_penalty=lam / np.where(keep_random, np.inf, sd)[random],
        ridge=guard_ridge(data),
    )
    factor = model.cov_factor[random]
    last = stage.minimum if data is stage.data else None
    whitened = last.point.whitened if last else whiten(data, factor)
    start = evaluate(objective, factor, whitened, model.coef[fixed], sigma)
    # The old Hessian serves only while the penalty is a small part of it.
    curvature = last.curvature if last and lam < 0.01 * data.n_groups else None
    minimum = minimize(objective, start, control, curvature)
    model = problem.embed(minimum, fixed, random, lam=lam)
    point = minimum.point
    penalties = (
        objective.fixed_penalty[point.lasso.active],
        objective.random_penalty[point.norms > 0],
    )
    model = replace(model, penalties=penalties)
    problem.tick()
    return _Stage(model, np.abs(model.coef), fixed, random, data, minimum)


class Path:
    """The solutions along the ladder, computed as far as they are asked for."""

    def __init__(self, problem: Problem, pilot: Pilot) -> None:
        self._problem = problem
        fixed = np.arange(problem.data.n_fixed)
        data = problem.data.select(fixed, pilot.random)
        self._start = self._last = _Stage(pilot.model, pilot.coef_sizes, fixed, pilot.random, data)
        self._rungs: list[Model] = []
        self._passing = problem.control.in_passing()

    def is_empty(self, model: Model) -> bool:
        """Whether nothing penalized is left, so that a larger lam changes nothing."""
        problem = self._problem
        return bool(problem.fixed.keep[model.fixed].all() & problem.random.keep[model.random].all())

    def rung(self, number: int) -> Model:
        while len(self._rungs) <= number:
            self._last = _step(self._problem, self._last, ladder(len(self._rungs)), self._passing)
            self._rungs.append(self._last.model)
        return self._rungs[number]

    def at(self, lam: float) -> Model:
        """The solution at any lam, to the full tolerance: one step from the last rung below it."""
        number, stage = 0, self._start
        while ladder(number) < lam * (1 - 1e-12):
            model = self.rung(number)
            stage = replace(self._start, model=model, coef_sizes=np.abs(model.coef))
            if self.is_empty(model):
                break
            number += 1
        return _step(self._problem, stage, lam, self._problem.control).model
