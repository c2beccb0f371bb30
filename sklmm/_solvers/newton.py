"""Damped Newton steps on the covariance factor."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from .._model.likelihood import whiten
from .._model.linalg import cholesky, cholesky_solve, invert_gram, row_dots
from .._typing import Array
from .derivatives import Entries, Slope, hessian_at, slope_at
from .objective import Objective, Point, evaluate

_NEGLIGIBLE = 1e-9  # a component that adds less than this to the log-determinant is zero
_REUSE = 0.003  # the relative change in a row of L that calls for a new Hessian


@dataclass(frozen=True)
class Control:
    """``tol`` bounds the Newton decrement per group and entry: about the relative error in L."""

    tol: float
    max_iter: int
    ceiling: float = np.inf  # on the squared decrement itself

    def in_passing(self) -> "Control":
        """For a fit that only leads to the next: looser, yet within 0.1 standard errors."""
        return Control(1000 * self.tol, self.max_iter, 0.01)


@dataclass(frozen=True)
class Minimum:
    point: Point
    converged: bool
    n_iter: int
    curvature: "Curvature | None" = None


@dataclass(frozen=True)
class Curvature:
    """A factored Hessian, which stays good for as long as L hardly moves."""

    root: Array
    cov_factor: Array
    free: Entries

    def fits(self, point: Point, free: Entries) -> bool:
        same_shape = point.cov_factor.shape == self.cov_factor.shape
        return same_shape and np.array_equal(free.rows, self.free.rows)

    def is_close(self, point: Point) -> bool:
        change = point.cov_factor - self.cov_factor
        return bool((row_dots(change, change) <= _REUSE**2 * point.norms**2).all())


def _triangulate(objective: Objective, factor: Array) -> tuple[Array, Entries]:
    """Rotate L to a triangle in pivoted order, without its negligible components.

    A fixed order of pivots would stall at a singular covariance.
    """
    z_gram = objective.data.z_gram
    if objective.diagonal or not factor.size:
        norms = np.sqrt(row_dots(factor, factor))
        rows = (norms**2 * z_gram.diagonal() > _NEGLIGIBLE).nonzero()[0]
        return np.diag(norms)[:, rows], Entries(rows, np.arange(len(rows)))
    packed, pivots = lapack.dgeqp3(factor.T)[:2]
    rank = min(factor.shape)
    place = pivots.argsort()
    allowed = place[:, None] >= np.arange(rank)
    factor = packed[:rank].T[place] * allowed * np.copysign(1.0, packed.diagonal())
    rank = (row_dots(factor.T @ z_gram, factor.T) > _NEGLIGIBLE).nonzero()[0].max(initial=-1) + 1
    factor, allowed = factor[:, :rank], allowed[:, :rank]
    dropped = (objective.random_penalty > 0) & (row_dots(factor, factor) < 1e-24)
    factor[dropped], allowed[dropped] = 0.0, False
    return factor, Entries(*allowed.nonzero())


def _damped_root(
    objective: Objective, hessian: Array, point: Point, slope: Slope, free: Entries, damping: float
) -> tuple[Array, float]:
    """Factor the Hessian plus the least multiple of a unit-free metric that makes it definite."""
    if (root := cholesky(hessian)) is not None:
        return root, 0.0
    metric = slope.expected[free.rows][:, free.rows]
    metric *= free.columns == free.columns[:, None]
    metric.flat[:: len(metric) + 1] += 1e-9 * metric.diagonal() + 1e-100
    if objective.diagonal:  # the expected curvature in the variances
        metric *= metric * point.norms[free.rows] ** 2 / objective.data.n_groups
    damping = max(damping / 8, 1e-6) if damping else 0.01
    while cholesky(hessian + damping * metric) is None:
        damping *= 3
        if damping > 1e100:
            raise np.linalg.LinAlgError("The Hessian is not finite.")
    root = cholesky(hessian + 1.5 * damping * metric)
    assert root is not None
    return root, damping


def _try(objective: Objective, point: Point, factor: Array) -> tuple[Point, Entries]:
    factor, free = _triangulate(objective, factor)
    whitened = whiten(objective.data, factor)
    return evaluate(objective, factor, whitened, point.coef, point.sigma), free


def _line_search(
    objective: Objective,
    point: Point,
    slope: Slope,
    free: Entries,
    root: Array,
    step: Array,
    gain: float,
) -> tuple[Point, Entries] | None:
    """Backtrack along a Newton step. A row that it carries through zero becomes zero."""
    factor = point.cov_factor
    move = np.zeros_like(factor)
    move[free.rows, free.columns] = step
    # Under a diagonal covariance the step is straight in the variances, so zero is twice as near.
    pace = 2 if objective.diagonal else 1
    inward = -pace * row_dots(move, factor) * ((objective.random_penalty > 0) | objective.diagonal)
    reach = np.where(inward > 1e-200, point.norms**2 / np.maximum(inward, 1e-200), np.inf)

    def moved(by: Array) -> Array:
        return (
            np.sqrt(np.maximum(factor * (factor + 2 * by), 0))
            if objective.diagonal
            else factor + by
        )

    if (reach <= 1).any():
        # Let the other entries answer to where those rows really end: at zero.
        held = (reach <= 1)[free.rows].nonzero()[0]
        columns = cholesky_solve(root, np.eye(len(step))[:, held])
        gap = -factor[free.rows, free.columns][held] / pace - step[held]
        bent = np.zeros_like(factor)
        bent[free.rows, free.columns] = step + columns @ (invert_gram(columns[held]) @ gap)
        trial = moved(bent)
        trial[reach <= 1] = 0.0
        if (found := _try(objective, point, trial))[0].value < point.value:
            return found
    change = moved(move) - factor
    size = np.vdot(change, slope.expected @ change) / objective.data.n_groups
    length = min(1.0, 2 * np.sqrt(factor.shape[1] / max(size, 1e-300)))
    for _ in range(30):
        trial = moved(length * move)
        trial[reach <= length] = 0.0
        found = _try(objective, point, trial)
        if found[0].value <= point.value - 1e-4 * length * gain + point.noise:
            return found
        nearest = reach.min(initial=np.inf)
        length = nearest if length / 8 < nearest < length else length / 2.5
    return None


def _escape(
    objective: Objective, point: Point, slope: Slope, tol: float
) -> tuple[Point, Entries] | None:
    """Leave a stationary point that is no minimum: zero is always stationary in L."""
    factor, whitened = point.cov_factor, point.whitened
    penalized = objective.random_penalty > 0
    zero = point.norms == 0
    information = np.maximum(slope.expected.diagonal(), 1e-300)
    change = np.zeros_like(factor)
    directions = np.zeros((len(factor), 0))
    bent = slope.s_matrix + np.diag(slope.row_rates)
    if objective.diagonal:
        directions = np.eye(len(factor))[:, zero & ~penalized & (bent.diagonal() < 0)]
    else:
        pull = np.sqrt(row_dots(slope.gradient, slope.gradient))
        excess = (pull - objective.random_penalty * point.sigma) * (zero & penalized)
        enter = excess > 10 * tol * np.sqrt(information)
        change[enter] = -slope.gradient[enter] * (excess / information)[enter, None]
        change[enter] /= pull[enter, None]
        live = (~(zero & penalized)).nonzero()[0]
        if len(live) > factor.shape[1]:
            scale = information[live] ** -0.5
            values, vectors = np.linalg.eigh(bent[live][:, live] * scale * scale[:, None])
            if values[0] < -1e-7:
                directions = np.zeros((len(factor), 1))
                directions[live, 0] = vectors[:, 0] * scale
    if directions.size:
        descent = -row_dots(directions.T @ bent, directions.T)
        curvature = (((whitened.z @ directions) ** 2).sum(axis=1) ** 2).sum(axis=0) + 1e-300
        worth = descent > max(10 * tol, 1e-4) * np.sqrt(curvature)
        directions = directions[:, worth] * np.sqrt(descent[worth] / curvature[worth])
    if not directions.size and not change.any():
        return None
    for length in 0.4 ** np.arange(10):
        trial = np.hstack([factor + length * change, length * directions])
        if (found := _try(objective, point, trial))[0].value < point.value - point.noise:
            return found
    return None


def minimize(
    objective: Objective, start: Point, control: Control, curvature: Curvature | None = None
) -> Minimum:
    """Minimize from a point that was evaluated under this objective.

    ``curvature``, from a nearby problem, may save the first Hessian.
    """
    factor, free = _triangulate(objective, start.cov_factor)
    point = replace(start, cov_factor=factor, norms=np.sqrt(row_dots(factor, factor)))
    damping, last_gain, last_value, next_look = 0.0, np.inf, np.inf, 0
    for n_iter in range(1, control.max_iter + 1):
        slope = slope_at(objective, point)
        gradient = slope.gradient[free.rows, free.columns]
        found, gain = None, 0.0
        enough = min(control.tol**2 * objective.data.n_groups * len(gradient), control.ceiling)
        if len(gradient):
            fresh = True
            if curvature is not None and curvature.fits(point, free):
                step = -cholesky_solve(curvature.root, gradient)
                gain = -float(gradient @ step)
                # After a short undamped step the last Hessian can confirm the optimum.
                confirms = gain < enough / 2 and last_gain < 1 and not damping
                shrinking = gain <= max(enough, 1e-3 * last_gain)
                fresh = not (confirms or (shrinking and curvature.is_close(point)))
            if fresh:
                hessian = hessian_at(objective, point, slope, free)
                root, damping = _damped_root(objective, hessian, point, slope, free, damping)
                curvature = Curvature(root, point.cov_factor, free)
                step = -cholesky_solve(root, gradient)
                gain = -float(gradient @ step)
        rounding = gain < 100 * point.noise
        if objective.diagonal and enough < gain < 1 + len(gradient) / 10 and n_iter > next_look:
            # Many variances may wait at zero: let them in before the others have settled.
            found, next_look = _escape(objective, point, slope, gain**0.5 / 100), n_iter + 1
        if (
            found is None
            and curvature is not None
            and gain > enough
            and not (rounding and point.value >= last_value)
        ):
            found = _line_search(objective, point, slope, free, curvature.root, step, gain)
            if found is None and not fresh:
                curvature = None
                continue
            if found is None and not rounding:
                return Minimum(point, False, n_iter)
        if found is None and (found := _escape(objective, point, slope, control.tol)) is None:
            return Minimum(point, True, n_iter, curvature)
        last_gain, last_value = gain, point.value
        point, free = found
    return Minimum(point, False, control.max_iter)


def start_at(
    objective: Objective, factor: Array, coef: Array | None = None, sigma: float = 1.0
) -> Point:
    """Evaluate a starting value."""
    coef = np.zeros(objective.data.n_fixed) if coef is None else coef
    return evaluate(objective, factor, whiten(objective.data, factor), coef, sigma)


def cold_start(objective: Objective) -> Point:
    """A few multiplicative updates, which find the scale and the rank of L cheaply."""
    data = objective.data
    size = np.sqrt(data.n / np.maximum(data.z_gram.diagonal(), 1e-300) / max(data.n_random, 1))
    point = start_at(objective, np.diag(size))
    for _ in range(30 if data.n_random else 0):
        slope, factor = slope_at(objective, point), point.cov_factor
        observed = slope.expected - slope.s_matrix
        expected = slope.expected + np.diag(slope.row_rates)
        if objective.diagonal:
            ratio = np.maximum(observed.diagonal(), 0) / np.maximum(expected.diagonal(), 1e-300)
            factor = factor * np.sqrt(np.maximum(ratio, 0.01))[:, None]
        else:
            factor = factor @ _rescaling(factor.T @ expected @ factor, factor.T @ observed @ factor)
        found = _try(objective, point, factor)
        if found[0].value > point.value:
            break
        point, before = found[0], point
        if (
            before.value - point.value
            < 0.5 + data.n_groups / 20 + objective.diagonal * 2 * data.n_random
        ):
            break
    return point


def _rescaling(expected: Array, observed: Array) -> Array:
    """The symmetric R with ``R expected R = observed``, kept away from singular."""
    values, vectors = np.linalg.eigh(expected)
    root = np.sqrt(np.maximum(values, 1e-10 * values.max(initial=0.0) + 1e-100))
    middle, turn = np.linalg.eigh(vectors.T @ observed @ vectors * root * root[:, None])
    half = vectors / root @ turn * np.maximum(middle, 0) ** 0.25
    return half @ half.T + 0.01 * np.eye(len(values))
