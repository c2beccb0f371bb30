"""Damped Newton steps on the covariance factor."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._model.derivatives import Entries, Score
from .._model.linalg import cholesky_solve, row_dots
from .._typing import Array
from .geometry import MANY_EFFECTS, geometry_of
from .hessian import damped_root
from .objective import Gradient, Objective, Point
from .steps import Iterate, NewtonStep, escape, line_search

_REUSE = 0.003  # the relative change in a row of L that calls for a new Hessian
_FAST_FALL = 1e-3  # of the decrement in one step, which shows that the old Hessian still serves
_ROUNDING_MARGIN = 100  # a decrement below this many rounding errors may be nothing else
_PASSING_TOLERANCE, _PASSING_CEILING = 1000, 0.01
_PASSING_STEP = 0.005  # a squared decrement for each entry: 0.07 of its standard error
_DEVIANCE_CEILING = 1e-3
_EARLY_DECREMENT = 10  # free entries for each unit of decrement at which the others are near enough
_EARLY_TOLERANCE = 100  # an effect enters early only if it beats this fraction of the step


@dataclass(frozen=True)
class Control:
    """``tol`` bounds the Newton decrement per group and entry: about the relative error in L."""

    tol: float
    max_iter: int
    ceiling: float = np.inf  # on the squared decrement itself
    last_step: float = 0.0  # among many effects, a step this short for each entry ends the fit

    def in_passing(self) -> "Control":
        """For a fit that only leads to the next: looser, yet within 0.1 standard errors."""
        return Control(
            _PASSING_TOLERANCE * self.tol, self.max_iter, _PASSING_CEILING, _PASSING_STEP
        )

    def for_deviance(self, is_slow: bool) -> "Control":
        """For a fit whose estimates are not wanted. The ceiling bounds the deviance's error."""
        ceiling = _DEVIANCE_CEILING if is_slow else self.tol
        return Control(_PASSING_TOLERANCE * self.tol / 3, self.max_iter, ceiling)


@dataclass(frozen=True)
class Curvature:
    """A factored Hessian, which stays good for as long as L hardly moves."""

    root: Array
    cov_factor: Array
    free: Entries

    def fits(self, at: Iterate) -> bool:
        same_shape = at.point.cov_factor.shape == self.cov_factor.shape
        return same_shape and at.free.rows.tobytes() == self.free.rows.tobytes()

    def is_close(self, point: Point) -> bool:
        change = point.cov_factor - self.cov_factor
        return bool((row_dots(change, change) <= _REUSE**2 * point.norms**2).all())

    def step(self, gradient: Array, *, is_fresh: bool) -> NewtonStep:
        values = -cholesky_solve(self.root, gradient)
        return NewtonStep(values, self.root, -float(gradient.dot(values)), is_fresh)


@dataclass(frozen=True)
class Minimum:
    point: Point
    converged: bool
    n_iter: int
    curvature: Curvature | None = None
    other_optima: tuple[Point, ...] | None = None  # worse ones; None if no further start was tried
    score: Score | None = None  # at the point, where it is known


@dataclass
class _Descent:
    """What one minimization remembers from step to step."""

    objective: Objective
    control: Control
    curvature: Curvature | None
    damping: float = 0.0
    last_decrement: float = np.inf
    last_value: float = np.inf
    next_early_look: int = 0

    def goal(self, at: Iterate) -> float:
        """The squared decrement that counts as converged."""
        scaled = self.control.tol**2 * self.objective.data.n_groups * len(at.free.rows)
        return min(scaled, self.control.ceiling)

    def newton_step(self, at: Iterate, gradient: Gradient) -> NewtonStep | None:
        """With the last Hessian where it will do. None if nothing is free."""
        values = gradient.values[at.free.rows, at.free.columns]
        if not len(values):
            return None
        if self.curvature is not None and self.curvature.fits(at):
            step, goal = self.curvature.step(values, is_fresh=False), self.goal(at)
            # After a short undamped step the last Hessian can confirm the optimum.
            confirms = step.decrement < goal / 2 and self.last_decrement < 1 and not self.damping
            is_falling = step.decrement <= max(goal, _FAST_FALL * self.last_decrement)
            if confirms or (is_falling and self.curvature.is_close(at.point)):
                return step
        root, self.damping = damped_root(self.objective, at.point, gradient, at.free, self.damping)
        self.curvature = Curvature(root, at.point.cov_factor, at.free)
        return self.curvature.step(values, is_fresh=True)

    def early_entry(
        self, at: Iterate, gradient: Gradient, step: NewtonStep, n_iter: int
    ) -> Iterate | None:
        """At every other step near the optimum, let in the effects that wait at zero."""
        is_near = self.goal(at) < step.decrement < 1 + len(step.values) / _EARLY_DECREMENT
        if not (
            is_near
            and geometry_of(self.objective.covariance).enters_early
            and n_iter > self.next_early_look
        ):
            return None
        self.next_early_look = n_iter + 1
        return escape(self.objective, at.point, gradient, step.decrement**0.5 / _EARLY_TOLERANCE)

    def is_slight(self, at: Iterate, decrement: float) -> bool:
        limit = self.control.last_step * len(at.free.rows)
        return bool(decrement < limit and np.count_nonzero(at.point.norms) > MANY_EFFECTS)

    def is_worth_taking(self, at: Iterate, step: NewtonStep) -> bool:
        has_stalled = at.point.value >= self.last_value and _may_be_rounding(at, step)
        return step.decrement > self.goal(at) and not has_stalled


def _may_be_rounding(at: Iterate, step: NewtonStep) -> bool:
    return step.decrement < _ROUNDING_MARGIN * at.point.noise


def minimize(
    objective: Objective,
    start: Point,
    control: Control,
    curvature: Curvature | None = None,
    is_known: Callable[[Point], bool] = lambda point: False,
) -> Minimum:
    """Minimize from a point that was evaluated under this objective.

    ``curvature``, from a nearby problem, may save the first Hessian. The descent is given up at a
    point that ``is_known`` to lead to a minimum that the caller has already.
    """
    geometry = geometry_of(objective.covariance)
    factor, free = geometry.canonical(objective, start.cov_factor)
    at = Iterate(
        replace(start, cov_factor=factor, norms=objective.penalty.rows.sizes(factor)), free
    )
    descent = _Descent(objective, control, curvature)
    is_near = False
    for n_iter in range(1, control.max_iter + 1):
        if is_known(at.point):
            return Minimum(at.point, False, n_iter)
        if is_near and not geometry.may_have_ways_out(objective, at.point):
            return Minimum(at.point, True, n_iter, descent.curvature)
        gradient = objective.gradient(at.point)
        step = None if is_near else descent.newton_step(at, gradient)
        lower = descent.early_entry(at, gradient, step, n_iter) if step else None
        is_near = False
        if step and not lower and descent.is_worth_taking(at, step):
            lower = line_search(objective, at, gradient, step)
            is_near = bool(lower) and descent.is_slight(at, step.decrement)
            if not lower and not step.is_fresh:
                descent.curvature = None
                continue
            if not lower and not _may_be_rounding(at, step):
                return Minimum(at.point, False, n_iter)
        if not lower:
            lower = escape(objective, at.point, gradient, control.tol)
            if not lower:
                return Minimum(at.point, True, n_iter, descent.curvature, score=gradient.score)
            if descent.is_slight(at, 2 * (at.point.value - lower.point.value)):
                return Minimum(lower.point, True, n_iter, descent.curvature)
        descent.last_decrement, descent.last_value = step.decrement if step else 0.0, at.point.value
        at = lower
    return Minimum(at.point, False, control.max_iter)
