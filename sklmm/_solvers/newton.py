"""Newton's method on the covariance factor L.

Each iteration takes a Newton step with a line search. Where no step helps, the point is stationary,
but it may be no minimum: the gradient in L is always zero along a variance that is zero. So the
descent ends only when no such variance should grow either.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from .._model.derivatives import FreeEntries, Score
from .._model.linalg import cholesky_solve, row_dots
from .._typing import Array
from .geometry import MANY_EFFECTS, geometry_of
from .hessian import damped_root
from .likelihood import Point
from .objective import Gradient, Objective
from .steps import Iterate, NewtonStep, line_search, step_off_boundary

_LOOSER = 1000  # a loose tolerance over the full one
_LOOSE_CEILING = 0.01  # a decrement that leaves L within 0.1 standard errors
_SHORT_STEP = 0.005  # a decrement for each entry of L: a step of 0.07 standard errors
_DEVIANCE_CEILING = 1e-3
_ROUNDING_MARGIN = 100  # a decrement below this many rounding errors may be nothing else
_SAME_HESSIAN = 0.003  # the relative change in a row of L that calls for a new Hessian
_FAST_FALL = 1e-3  # of the decrement in one step, which shows that the old Hessian still serves
_EARLY_DECREMENT = 10  # free entries for each unit of decrement at which the others are near enough
_EARLY_TOLERANCE = 100  # an effect enters early only if it beats this fraction of the step


@dataclass(frozen=True)
class Control:
    """When Newton's method stops.

    The *decrement* is ``g' H^-1 g``: twice the fall that a Newton step promises, and the step's
    squared length in standard errors. It must fall below ``tol^2`` for each group and free entry,
    which makes ``tol`` about the relative error in L, and also below ``ceiling``.
    """

    tol: float
    max_iter: int
    ceiling: float = np.inf
    short_step: float = 0.0  # among many effects, a step with this decrement per entry is the last

    def with_loose_tolerance(self) -> "Control":
        """Return the control for a rough fit, which only has to lead to the next fit."""
        return Control(_LOOSER * self.tol, self.max_iter, _LOOSE_CEILING, _SHORT_STEP)

    def for_deviance_only(self, has_several_factors: bool) -> "Control":
        """Return the control for a fit whose deviance is wanted, and whose estimates are not."""
        ceiling = _DEVIANCE_CEILING if has_several_factors else self.tol
        return Control(_LOOSER * self.tol / 3, self.max_iter, ceiling)


@dataclass(frozen=True)
class FactoredHessian:
    """The Cholesky factor of a Hessian, with the L and the free entries that it belongs to."""

    root: Array
    cov_factor: Array
    free: FreeEntries

    def has_entries_of(self, at: Iterate) -> bool:
        same_shape = at.point.cov_factor.shape == self.cov_factor.shape
        return same_shape and at.free.rows.tobytes() == self.free.rows.tobytes()

    def was_computed_near(self, point: Point) -> bool:
        change = point.cov_factor - self.cov_factor
        return bool((row_dots(change, change) <= _SAME_HESSIAN**2 * point.row_norms**2).all())

    def step(self, gradient: Array, *, is_fresh: bool) -> NewtonStep:
        values = -cholesky_solve(self.root, gradient)
        return NewtonStep(values, self.root, -float(gradient.dot(values)), is_fresh)


@dataclass(frozen=True)
class Minimum:
    """Where a descent ended."""

    point: Point
    converged: bool
    n_iter: int
    hessian: FactoredHessian | None = None  # the last one, which a similar problem can start with
    other_optima: tuple[Point, ...] | None = None  # worse ones; None if no further start was tried
    score: Score | None = None  # at the point, if the last iteration computed it there


class _Status(Enum):
    DESCENDING = auto()
    STATIONARY = auto()
    CONVERGED = auto()
    FAILED = auto()


def minimize(
    objective: Objective,
    start: Point,
    control: Control,
    hessian: FactoredHessian | None = None,
    is_known: Callable[[Point], bool] = lambda point: False,
) -> Minimum:
    """Minimize the objective over L, from a point that was evaluated under it.

    ``hessian``, from a similar problem, may save computing the first one. The descent is given up
    at a point that ``is_known`` to lead to a minimum which the caller has already.
    """
    factor, free = geometry_of(objective.covariance).canonical(objective, start.cov_factor)
    start = replace(start, cov_factor=factor, row_norms=objective.penalty.random_norm.sizes(factor))
    descent = _Descent(objective, control, Iterate(start, free), hessian)
    status = _Status.DESCENDING
    while status is _Status.DESCENDING and descent.n_iter < control.max_iter:
        status = _Status.FAILED if is_known(descent.at.point) else descent.iterate()
    if status is not _Status.CONVERGED:
        return Minimum(descent.at.point, False, descent.n_iter)
    return Minimum(descent.at.point, True, descent.n_iter, descent.hessian, score=descent.score)


@dataclass
class _Descent:
    """The state of one minimization."""

    objective: Objective
    control: Control
    at: Iterate
    hessian: FactoredHessian | None
    score: Score | None = None  # at the present point, once it is known
    n_iter: int = 0
    damping: float = 0.0  # that the last Hessian needed
    last_decrement: float = np.inf
    last_value: float = np.inf
    last_step_was_short: bool = False
    last_early_look: int = -1  # the iteration in which variances at zero were last looked at

    def iterate(self) -> _Status:
        """Take a Newton step, or, where none helps, let a variance grow from zero."""
        self.n_iter += 1
        may_leave = geometry_of(self.objective.covariance).may_leave_boundary
        if self.last_step_was_short and not may_leave(self.objective, self.at.point):
            return _Status.CONVERGED
        gradient = self.objective.gradient(self.at.point)
        self.score = gradient.score
        has_step = len(self.at.free.rows) and not self.last_step_was_short
        step = self._newton_step(gradient) if has_step else None
        self.last_step_was_short = False
        status = _Status.STATIONARY if step is None else self._follow(step, gradient)
        if status is _Status.STATIONARY:
            status = self._leave_boundary(gradient, 0.0 if step is None else step.decrement)
        return status

    def _follow(self, step: NewtonStep, gradient: Gradient) -> _Status:
        """Search along a Newton step, unless it is too small to be worth taking."""
        at = self.at
        if lower := self._early_entry(step, gradient):
            return self._move_to(lower, step.decrement)
        has_stalled = at.point.value >= self.last_value and self._may_be_rounding(step)
        if step.decrement <= self._goal() or has_stalled:
            return _Status.STATIONARY
        if lower := line_search(self.objective, at, gradient, step):
            self.last_step_was_short = self._is_short(step.decrement)
            return self._move_to(lower, step.decrement)
        if not step.is_fresh:  # the old Hessian may be to blame
            self.hessian = None
            return _Status.DESCENDING
        return _Status.STATIONARY if self._may_be_rounding(step) else _Status.FAILED

    def _leave_boundary(self, gradient: Gradient, decrement: float) -> _Status:
        """Let variances grow from zero. If none should, the stationary point is a minimum."""
        lower = step_off_boundary(self.objective, self.at.point, gradient, self.control.tol)
        if lower is None:
            return _Status.CONVERGED
        is_last = self._is_short(2 * (self.at.point.value - lower.point.value))
        self._move_to(lower, decrement)
        return _Status.CONVERGED if is_last else _Status.DESCENDING

    def _move_to(self, lower: Iterate, decrement: float) -> _Status:
        self.last_value, self.last_decrement = self.at.point.value, decrement
        self.at, self.score = lower, None
        return _Status.DESCENDING

    def _goal(self) -> float:
        """Return the decrement below which a step is not worth taking."""
        scaled = self.control.tol**2 * self.objective.matrices.n_groups * len(self.at.free.rows)
        return min(scaled, self.control.ceiling)

    def _may_be_rounding(self, step: NewtonStep) -> bool:
        return step.decrement < _ROUNDING_MARGIN * self.at.point.rounding_error

    def _is_short(self, decrement: float) -> bool:
        """Tell whether a rough fit of many effects, whose Hessians are costly, may end here."""
        limit = self.control.short_step * len(self.at.free.rows)
        return bool(decrement < limit and np.count_nonzero(self.at.point.row_norms) > MANY_EFFECTS)

    def _newton_step(self, gradient: Gradient) -> NewtonStep:
        """Return ``-H^-1 g``, with the last Hessian where that will do, or else a new one."""
        point, free = self.at
        if self.hessian is not None and self.hessian.has_entries_of(self.at):
            step, goal = self.hessian.step(gradient.values[free], is_fresh=False), self._goal()
            # After a short undamped step, the last Hessian is good enough to confirm the optimum.
            confirms = step.decrement < goal / 2 and self.last_decrement < 1 and not self.damping
            is_falling = step.decrement <= max(goal, _FAST_FALL * self.last_decrement)
            if confirms or (is_falling and self.hessian.was_computed_near(point)):
                return step
        root, self.damping = damped_root(self.objective, point, gradient, free, self.damping)
        self.hessian = FactoredHessian(root, point.cov_factor, free)
        return self.hessian.step(gradient.values[free], is_fresh=True)

    def _early_entry(self, step: NewtonStep, gradient: Gradient) -> Iterate | None:
        """Near the optimum of a diagonal covariance, let variances grow from zero every other step.

        Many of them may wait there, and the others would otherwise converge anew after each entry.
        """
        if self.objective.covariance.has_covariances or self.n_iter <= self.last_early_look + 1:
            return None
        if not self._goal() < step.decrement < 1 + len(step.values) / _EARLY_DECREMENT:
            return None  # the other variances are not yet near their optimum, or are at it
        self.last_early_look = self.n_iter
        tol = step.decrement**0.5 / _EARLY_TOLERANCE
        return step_off_boundary(self.objective, self.at.point, gradient, tol)
