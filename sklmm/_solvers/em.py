"""The constrained EM algorithm of Bondell, Krishna and Ghosh (2010), as Pen.LME runs it.

The covariance factor is ``diag(d) U`` with U unit lower triangular.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from .._model.linalg import (
    cholesky_solve,
    independent_columns,
    invert_gram,
    residual_combination,
    row_dots,
)
from .._model.marginal import ModelData
from .._model.reduced import Reduced
from .._model.stacks import flat, inverse_root, transposed
from .._typing import Array
from .normal import sums_of
from .problem import FitProblem, Model, Pilot
from .quadratic import QuadraticStep

_INNER_STEPS = 100  # E-steps for one update of U, at most
_TOLERANCE_RATIO = 100  # Pen.LME's 1e-4 at the default tol
_REFRESH_STEPS = 20  # E-steps that all call the hook; later, once a loop will do
_ZERO = 1e-6  # in sigmas: Pen.LME rounds to six decimals
_PINV_CUTOFF = 1.5e-8  # that of R's MASS::ginv


@dataclass(frozen=True)
class ExtraMoments:
    """What an E-step must add when the sums hold more than rows, as a robust fit's do."""

    square: Array | float  # to each group's second moment of the spherical effects
    with_response: Array  # to the sum of Z' y times those effects
    residual_squares: float


class ResponseHook(Protocol):
    """A response that changes with the estimates, as a robust fit's does."""

    def refresh(self, coef: Array, cov_factor: Array) -> ModelData:
        """Return the sums over all the candidates, with the response at these estimates."""

    def moments(self, data: Reduced, cov_factor: Array, variance: Array) -> ExtraMoments:
        """Return the extra moments for some of those columns, given the effects' posterior
        variance.
        """


@dataclass(frozen=True)
class _Expectation:
    """Moments of the spherical random effects, given the data."""

    mean: Array
    square: Array
    sigma2: float
    with_response: Array  # as in ExtraMoments


class _Run:
    """The state of one run, on the random effects that are still alive."""

    def __init__(
        self, problem: FitProblem, pilot: Pilot, bound: float | None, lam: float | None
    ) -> None:
        start = pilot.model
        self.problem, self.lam = problem, lam
        self.fixed = np.union1d(start.fixed, pilot.coef_sizes.nonzero()[0])
        self.random = pilot.random
        self.use(sums_of(problem.likelihood))
        self.p, sigma = len(self.fixed), math.sqrt(start.sigma2)
        factor = start.cov_factor[self.random]
        covariance = factor @ factor.T
        root = np.linalg.cholesky(
            covariance + np.diag(np.maximum(1e-8, 1e-14 * covariance.diagonal()))
        )
        self.unit = root / root.diagonal()[:, None]
        self.values = np.concatenate([start.coef[self.fixed], root.diagonal()])
        keep = np.concatenate([problem.fixed.keep[self.fixed], problem.random.keep[self.random]])
        sizes = np.concatenate(
            [np.maximum(pilot.coef_sizes[self.fixed], 1e-8 * sigma), root.diagonal()]
        )
        self.n_penalized = int((~keep).sum())
        limit = None if bound is None else bound * self.n_penalized
        self.program = QuadraticStep(np.where(keep, 0.0, 1 / sizes), self.p, limit, self.values)
        self.zeros = np.where(np.arange(len(keep)) < self.p, _ZERO * sigma, _ZERO) * ~keep
        # Pen.LME's tolerance is in the user's units. Here the unit of a coefficient is its
        # standard error times the root of the number of rows.
        known = np.isin(self.fixed, start.fixed)
        information = self.data.at(factor).information[:-1, :-1]
        variances = 1 / np.maximum(information.diagonal(), 1e-100)
        variances[known] = invert_gram(information[known][:, known]).diagonal()
        self.units = sigma * np.sqrt(self.data.n * variances)

    def use(self, data: ModelData) -> None:
        """Work from here on with these sums, which span all the candidates."""
        assert isinstance(data, Reduced)
        self.source, self.data = data, data.select(self.fixed, self.random)
        self.zz = np.ascontiguousarray(transposed(self.data.z) @ self.data.z)
        self.zd = np.ascontiguousarray(transposed(self.data.z) @ self.data.d)

    def estimates(self) -> tuple[Array, Array]:
        """Return the coefficients and L, laid out over all the candidates."""
        data = self.problem.matrices
        coef, factor = np.zeros(data.n_fixed), np.zeros((data.n_random, len(self.random)))
        coef[self.fixed] = self.values[: self.p]
        factor[self.random] = self.values[self.p :, None] * self.unit
        return coef, factor

    def moved(self, before: Array) -> float:
        """Return the largest change since earlier values, in the units of the tolerance."""
        change = np.abs(self.values - before)
        size = (change[: self.p] / self.units).max(initial=0.0)
        # Pen.LME watches beta alone, which says nothing when beta cannot move.
        return size if size > 1e-9 else change[self.p :].max(initial=0.0)

    def expect(self, hook: ResponseHook | None) -> _Expectation:
        """Do the E-step: find the moments of the spherical effects given the data, and sigma^2."""
        data, factor = self.data, self.values[self.p :, None] * self.unit
        combination = residual_combination(self.values[: self.p])
        n_groups, q = len(self.zz), len(factor)
        root = inverse_root(factor.T @ (flat(self.zz) @ factor).reshape(n_groups, q, q))
        variance = transposed(root).copy() @ root
        scores = (flat(self.zd) @ combination).reshape(n_groups, q) @ factor
        mean = (variance @ scores[:, :, None])[:, :, 0]
        squares = combination @ data.d_gram @ combination - np.vdot(scores, mean)
        nothing = ExtraMoments(0.0, np.zeros((q, q)), 0.0)
        further = hook.moments(data, factor, variance) if hook else nothing
        square = mean[:, :, None] @ mean[:, None, :] + further.square
        squares += further.residual_squares
        sigma2 = max(float(squares), 1e-13 * data.d_gram[-1, -1]) / data.n
        square += sigma2 * variance
        return _Expectation(mean, square, sigma2, further.with_response)

    def update_sizes(self, moments: _Expectation) -> None:
        """Minimize the expected residual sum of squares, a quadratic in (beta, d)."""
        p, unit, gram = self.p, self.unit, self.data.d_gram
        cross = ((unit @ moments.mean.T)[:, None, :] @ self.zd.transpose(1, 0, 2))[:, 0]
        cross[:, -1] += row_dots(unit, moments.with_response)
        matrix = np.empty((len(self.values), len(self.values)))
        matrix[:p, :p], matrix[p:, :p], matrix[:p, p:] = gram[:p, :p], cross[:, :p], cross[:, :p].T
        square = unit @ (flat(moments.square) @ unit.T).reshape(moments.square.shape)
        matrix[p:, p:] = np.einsum("gab,gab->ab", self.zz, square)
        price = None if self.lam is None else self.lam * moments.sigma2
        values, price = self.program.solve(
            matrix, np.concatenate([gram[-1, :p], cross[:, -1]]), price
        )
        values[np.abs(values) < self.zeros] = 0.0
        self.values, self.multiplier = values, price / moments.sigma2

    def update_unit(self, moments: _Expectation) -> None:
        """Do the closed-form step for U. The rows and columns of dropped effects are cleared."""
        d = self.values[self.p :]
        live = d.nonzero()[0]
        self.unit, size = np.eye(len(d)), len(live)
        if size < 2:
            return
        below, beside = np.tri(size, k=-1, dtype=bool).nonzero()
        scaled = (self.zz[:, live][:, :, live] * (d[live] * d[live, None])).reshape(-1, size**2)
        square = moments.square[:, live][:, :, live].reshape(-1, size**2)
        kron = (scaled.T @ square).reshape(size, size, size, size)
        scores = (self.zd @ residual_combination(self.values[: self.p]))[:, live] * d[live]
        cross = (
            scores.T @ moments.mean[:, live] + d[live, None] * moments.with_response[live][:, live]
        )
        target = (cross - np.einsum("akbk->ab", kron))[below, beside]
        at = below * size + beside
        matrix = kron.transpose(0, 2, 1, 3).reshape(size**2, -1).take(at, axis=0).take(at, axis=1)
        self.unit[live[below], live[beside]] = _pseudo_solve(matrix, target)

    def forget_dropped(self) -> None:
        """Drop the random effects with ``d = 0``, which cannot return once U is updated."""
        live = self.values[self.p :] != 0
        if not live.all():
            kept = np.concatenate([np.ones(self.p, dtype=bool), live])
            self.random, self.unit = self.random[live], self.unit[live][:, live]
            self.values, self.zeros = self.values[kept], self.zeros[kept]
            self.program = self.program.on(kept, self.values)
            self.use(self.source)


def _pseudo_solve(matrix: Array, target: Array) -> Array:
    """Solve a semi-definite system, with 0 for the unknowns that it hardly determines."""
    cutoff = _PINV_CUTOFF * matrix.diagonal().max()
    root, pivots, rank, _ = lapack.dpstrf(matrix, tol=cutoff, lower=1)
    solution, kept = np.zeros(len(target)), pivots[:rank] - 1
    solution[kept] = cholesky_solve(root[:rank, :rank], target[kept])
    return solution


def _on_independent_columns(problem: FitProblem, coef: Array) -> tuple[Array, Array]:
    """Gather on independent columns any effect that the program's ridge shared among equal ones."""
    gram, order = problem.matrices.x_gram, problem.fixed.priority
    used = order[((coef != 0) | problem.fixed.keep)[order]]
    fixed = independent_columns(gram, used).nonzero()[0]
    if len(fixed) < len(used):
        target, coef = gram[fixed] @ coef, np.zeros(len(coef))
        coef[fixed] = invert_gram(gram[fixed][:, fixed]) @ target
    return coef, fixed


def fit_em(
    problem: FitProblem,
    pilot: Pilot,
    *,
    bound: float | None = None,
    lam: float | None = None,
    hook: ResponseHook | None = None,
) -> Model:
    """Run EM once from the pilot, under a bound or with the penalty ``2 sigma^2 lam``."""
    run = _Run(problem, pilot, bound, lam)
    judged = sums_of(problem.likelihood).select(run.fixed, pilot.random)
    tolerance = _TOLERANCE_RATIO * problem.control.tol
    converged, n_iter, n_steps = False, 0, 0
    while not converged and n_iter < problem.control.max_iter:
        n_iter, outer = n_iter + 1, run.values
        for step in range(_INNER_STEPS):
            n_steps += 1
            if hook is not None and (n_steps <= _REFRESH_STEPS or not step):
                run.use(hook.refresh(*run.estimates()))
            inner, moments = run.values, run.expect(hook)
            run.update_sizes(moments)
            if run.moved(inner) < tolerance:
                break
        converged = run.moved(outer) < tolerance
        if problem.covariance.has_covariances:
            run.update_unit(moments)
        run.forget_dropped()

    coef, factor = run.estimates()
    coef, fixed = _on_independent_columns(problem, coef)
    factor[row_dots(factor, factor) < _ZERO**2] = 0.0
    marginal = judged.at(factor[pilot.random])
    squares = marginal.residual_squares(coef[run.fixed])
    sigma2 = squares / judged.n
    used = float(run.program.weights @ np.abs(run.values)) / max(run.n_penalized, 1)
    problem.on_progress()
    return Model(
        coef=coef,
        cov_factor=factor[:, factor.any(axis=0)],
        sigma2=sigma2,
        deviance=marginal.deviance(squares, sigma2),
        fixed=fixed,
        converged=converged,
        n_iter=n_iter,
        lam=run.multiplier if lam is None else lam,
        bound=used if bound is None else bound,
    )
