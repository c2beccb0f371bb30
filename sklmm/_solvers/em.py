"""The constrained EM algorithm of Bondell, Krishna and Ghosh (2010), as Pen.LME runs it.

The covariance factor is ``diag(d) U`` with U unit lower triangular.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._model.likelihood import whiten
from .._model.linalg import flat, inverse_root, row_dots, transposed
from .._model.sums import Reduced
from .._typing import Array
from .problem import Model, Problem
from .quadratic import QuadraticStep
from .unpenalized import Pilot

BOUNDS = tuple(round(0.05 * k, 2) for k in range(20, 0, -1))
_INNER_STEPS = 100
_TOLERANCE_RATIO = 100  # Pen.LME's 1e-4 at the default tol
_ZERO = 1e-6

Cleaner = Callable[[Array, Array], Reduced]  # new data, from the coefficients and L


@dataclass(frozen=True)
class _Expectation:
    """Moments of the spherical random effects, given the data."""

    mean: Array
    square: Array
    sigma2: float


def _expect(data: Reduced, cov_factor: Array, coef: Array) -> _Expectation:
    contrast = np.append(-coef, 1.0)
    spread = data.z @ cov_factor
    spread_t = transposed(spread).copy()
    root = inverse_root(spread_t @ spread)
    variance = transposed(root).copy() @ root
    residual = (data.d @ contrast)[:, :, None]
    mean = variance @ (spread_t @ residual)
    left = residual - spread @ mean
    squares = contrast @ data.within @ contrast + np.vdot(left, left) + np.vdot(mean, mean)
    sigma2 = max(float(squares), 1e-14 * data.d_gram[-1, -1]) / data.n
    return _Expectation(mean[:, :, 0], sigma2 * variance + mean * transposed(mean), sigma2)


def _normal_equations(
    data: Reduced, zz: Array, unit: Array, moments: _Expectation
) -> tuple[Array, Array]:
    """The expected residual sum of squares as a quadratic in (beta, d)."""
    p = data.n_fixed
    cross = flat(data.z * (moments.mean @ unit.T)[:, None, :]).T @ flat(data.d)
    matrix = np.empty((p + len(unit), p + len(unit)))
    matrix[:p, :p], matrix[p:, :p], matrix[:p, p:] = (
        data.d_gram[:p, :p],
        cross[:, :p],
        cross[:, :p].T,
    )
    matrix[p:, p:] = np.einsum("gab,gab->ab", zz, unit @ moments.square @ unit.T)
    return matrix, np.concatenate([data.d_gram[-1, :p], cross[:, -1]])


def _update_unit(data: Reduced, zz: Array, coef: Array, d: Array, moments: _Expectation) -> Array:
    """The closed-form step for U; rows and columns of dropped effects are cleared."""
    live = d.nonzero()[0]
    below, beside = np.tril_indices(len(live), -1)
    unit = np.eye(len(d))
    if not len(below):
        return unit
    size = len(live)
    scaled = (zz[:, live][:, :, live] * d[live] * d[live, None]).reshape(len(zz), -1)
    square = moments.square[:, live][:, :, live].reshape(len(zz), -1)
    kron = (scaled.T @ square).reshape(size, size, size, size)
    residual = data.d @ np.append(-coef, 1.0)
    scores = np.einsum("gr,grj->gj", residual, data.z)[:, live] * d[live]
    target = (scores.T @ moments.mean[:, live] - np.einsum("akbk->ab", kron))[below, beside]
    matrix = kron[below[:, None], below, beside[:, None], beside]
    inverse = np.linalg.pinv(matrix, rcond=1.5e-8, hermitian=True)
    unit[live[below], live[beside]] = inverse @ target
    return unit


def fit_em(
    problem: Problem,
    pilot: Pilot,
    *,
    bound: float | None = None,
    lam: float | None = None,
    clean: Cleaner | None = None,
) -> Model:
    """One run from the pilot, under a bound or with the penalty ``2 sigma^2 lam``."""
    start, random = pilot.model, pilot.random
    fixed = np.union1d(start.fixed, pilot.coef_sizes.nonzero()[0])
    data = judged = problem.data.select(fixed, random)
    p, scale = len(fixed), math.sqrt(start.sigma2)
    covariance = start.cov_factor[random] @ start.cov_factor[random].T
    jitter = np.maximum(1e-8, 1e-14 * covariance.diagonal())
    root = np.linalg.cholesky(covariance + np.diag(jitter))
    coef, d, unit = start.coef[fixed], root.diagonal(), root / root.diagonal()[:, None]
    keep = np.concatenate([problem.fixed.keep[fixed], problem.random.keep[random]])
    sizes = np.concatenate([np.maximum(pilot.coef_sizes[fixed], 1e-8 * scale), d])
    limit = None if bound is None else bound * np.count_nonzero(~keep)
    step = QuadraticStep(np.where(keep, 0.0, 1 / sizes), p, limit, np.concatenate([coef, d]))
    zeros = np.concatenate([np.full(p, _ZERO * scale), np.full(len(d), _ZERO)]) * ~keep
    tolerance = _TOLERANCE_RATIO * problem.control.tol * scale
    zz = transposed(data.z) @ data.z

    def widen() -> tuple[Array, Array]:
        all_coef, factor = np.zeros(problem.data.n_fixed), np.zeros((problem.data.n_random, len(d)))
        all_coef[fixed], factor[random] = coef, d[:, None] * unit
        return all_coef, factor

    def moved(before: tuple[Array, Array]) -> float:
        # Pen.LME watches beta alone, which says nothing when beta cannot move.
        change = np.abs(coef - before[0]).max(initial=0.0)
        return change if change > 1e-9 * scale else scale * np.abs(d - before[1]).max(initial=0.0)

    converged, n_iter = False, 0
    while not converged and n_iter < problem.control.max_iter:
        n_iter, outer = n_iter + 1, (coef, d)
        for _ in range(_INNER_STEPS):
            if clean is not None:
                data = clean(*widen()).select(fixed, random)
                zz = transposed(data.z) @ data.z
            inner, moments = (coef, d), _expect(data, d[:, None] * unit, coef)
            price = None if lam is None else lam * moments.sigma2
            values, price = step.solve(*_normal_equations(data, zz, unit, moments), price)
            values[np.abs(values) < zeros] = 0.0
            coef, d = values[:p], np.maximum(values[p:], 0.0)
            if moved(inner) < tolerance:
                break
        if not problem.diagonal:
            unit = _update_unit(data, zz, coef, d, moments)
        converged = moved(outer) < tolerance

    all_coef, factor = widen()
    factor[row_dots(factor, factor) < _ZERO**2] = 0.0
    whitened = whiten(judged, factor[random])
    sigma2 = whitened.residual_squares(coef) / judged.n
    problem.tick()
    return Model(
        coef=all_coef,
        cov_factor=factor[:, factor.any(axis=0)],
        sigma2=sigma2,
        deviance=whitened.deviance(coef, sigma2),
        fixed=fixed[(coef != 0) | keep[:p]],
        converged=converged,
        n_iter=n_iter,
        lam=price / moments.sigma2 if lam is None else lam,
        bound=float(step.weights @ np.abs(values)) / max((~keep).sum(), 1)
        if bound is None
        else bound,
    )
