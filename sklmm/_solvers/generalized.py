"""Maximizing the likelihood of one generalized mixed model, by quasi-Newton steps.

The parameters are beta, the free entries of a lower triangular L, and last any log shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from .._design.covariance import CovariancePattern
from .._families.distributions import Family, ShapedFamily
from .._model.linalg import cholesky_of_gram, cholesky_solve
from .._model.sums import weighted_gram
from .._typing import Array
from .laplace import GeneralizedRows, Mode
from .laplace_parts import AnyMode, AnyRows
from .newton import Control
from .quadrature import quadrature_deviance

_FIRST_SD = 0.5  # of the sum of the scaled random effects
_LEAST_START = 0.1  # on the diagonal of L; at 0 the gradient vanishes
_NEGLIGIBLE = 2e-3  # on the diagonal of L, where the deviance is flat to 1e-5 per group
_DIFFERENCE = 1e-3  # standard errors, about
_TOLERANCE_RATIO = 1000  # the gradient, in standard errors, at which a fit stops, over tol
_FAR_FROM_OPTIMUM = 0.02  # standard errors; a line search that ends nearer has met rounding
_NEAR = 1.0  # standard errors
_PART_OF_THE_WAY = 0.25  # of the gradient
_LONGEST_STEP = 2.0  # in any parameter; on the scaled columns, that is about its change in eta
_WILD = 100.0  # a rise in the deviance
_MOST_RESTARTS = 30
_MOST_REGRESSION_STEPS = 30

_Reweighting = tuple[GeneralizedRows, Array, float]  # some rows, their eta, and its last change


@dataclass(frozen=True)
class GeneralizedFit:
    """An optimum, and the deviance there: by quadrature if that was asked for."""

    mode: AnyMode
    deviance: float
    converged: bool
    n_iter: int


def _at_rough_predictors(data: GeneralizedRows, family: Family) -> _Reweighting:
    return data, family.rough_predictors(data.counts.y, data.counts.trials), 0.0


def _moved_towards(state: _Reweighting, coef: Array) -> _Reweighting:
    data, eta, _ = state
    change = data.rows.x @ coef + data.counts.offset - eta
    return data, eta + change.clip(-3, 3), float(np.abs(change).max())


def _largest_change(state: _Reweighting) -> list[float]:
    return [state[2]]


def _normal_equations(state: _Reweighting, family: Family) -> Array:
    (data, eta, _), rows = state, state[0].rows
    terms = data.terms(family, eta)
    target = rows.frequency * (terms.weight * (eta - data.counts.offset) + terms.score)
    return np.vstack([weighted_gram(rows.x, rows.frequency * terms.weight), target @ rows.x])


def regression(data: AnyRows, family: Family, ridge: Array) -> Array:
    """Fit the fixed effects alone, by reweighted least squares, as a start."""
    state, coef = data.parts.map(_at_rough_predictors, family), np.zeros(len(ridge))
    for _ in range(_MOST_REGRESSION_STEPS if len(coef) else 0):
        sums = state.total(_normal_equations, family)
        coef = cholesky_solve(cholesky_of_gram(sums[:-1] + np.diag(ridge)), sums[-1])
        if max((state := state.map(_moved_towards, coef)).total(_largest_change)) < 0.05:
            break
    return coef


def _deviance_under(mode: Mode, family: Family) -> float:
    data = mode.data
    return float(
        data.constant(family) - 2 * data.rows.frequency @ data.terms(family, mode.eta).loglik
    )


def _with_first_shape(family: ShapedFamily, mode: AnyMode) -> Family:
    """Estimate the shape roughly, with the linear predictors held."""
    found = optimize.minimize_scalar(
        lambda log_shape: mode.parts.total(_deviance_under, family.with_log_shape(log_shape)),
        bounds=(-3, 9),
        method="bounded",
        options={"xatol": 0.1},
    )
    return family.with_log_shape(min(found.x, 4.0) if family.is_discrete else found.x)


def _average_information(mode: Mode, effect: Array, column: Array) -> Array:
    """Return the working model's information about beta, these entries of L and any log shape."""
    jacobian, rows = mode.data.rows.x, mode.data.rows
    if len(effect):
        units = np.eye(len(mode.cov_factor))
        spherical = mode.data.by_level.apply(np.ones_like(rows.z), mode.effects * units)
        jacobian = np.hstack([jacobian, 2**0.5 * rows.z[:, effect] * spherical[:, column]])
    information = mode.information(jacobian)
    if isinstance(mode.family, ShapedFamily):
        scores = mode.family.shape_derivatives(mode.data.counts.y, mode.eta)[0]
        information = np.pad(information, (0, 1))
        information[-1, -1] = rows.frequency @ scores**2
    return information


@dataclass
class GeneralizedObjective:
    """Half the deviance of one model, plus any ridge on beta."""

    data: AnyRows  # with the model's columns only
    family: Family
    covariance: CovariancePattern
    ridge: Array  # for each coefficient
    n_points: int = 1
    on_progress: Callable[[], object] = lambda: None
    _latest: Any = field(default=None, init=False)  # the latest mode of the data, for a start

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        return self.covariance.entries(self.data.n_random)

    def pack(self, coef: Array, cov_factor: Array, family: Family) -> Array:
        shape = family.estimated_shape
        return np.r_[coef, cov_factor[self.entries], [] if shape is None else [math.log(shape)]]

    def mode(self, parameters: Array) -> AnyMode:
        p, q, family = len(self.ridge), self.data.n_random, self.family
        factor = np.zeros((q, q))
        factor[self.entries] = parameters[p : p + len(self.entries[0])]
        if isinstance(family, ShapedFamily):
            family = family.with_log_shape(parameters[-1])
        mode = self.data.mode(family, parameters[:p], factor, self._latest)
        # The effects of a wild trial would be a start from which the next mode is not found.
        if mode.deviance < (math.inf if self._latest is None else self._latest.deviance + _WILD):
            self._latest = mode
        self.on_progress()
        return mode

    def deviance(self, mode: AnyMode) -> float:
        if self.n_points == 1:
            return mode.deviance
        return mode.parts.total(quadrature_deviance, self.n_points)

    def value(self, mode: AnyMode) -> float:
        return (self.deviance(mode) + self.ridge @ mode.coef**2) / 2

    def gradient(self, mode: AnyMode, axes: Array) -> Array:
        """Return the derivatives along some axes. With quadrature they come from differences."""
        if self.n_points > 1:
            centre = self.pack(mode.coef, mode.cov_factor, mode.family)
            above, below = (
                np.array([self.value(self.mode(centre + step * axis)) for axis in axes.T])
                for step in (10 * _DIFFERENCE, -10 * _DIFFERENCE)
            )
            return (above - below) / (20 * _DIFFERENCE)
        p, q, every = len(mode.coef), len(mode.cov_factor), mode.gradient
        in_coef = every[:p] + 2 * self.ridge * mode.coef
        in_factor = every[p : p + q * q].reshape(q, q)[self.entries]
        return np.concatenate([in_coef, in_factor, every[p + q * q :]]) @ axes / 2

    def rough_axes(self, mode: AnyMode) -> Array:
        """Return axes of about one standard error, from the working model's average information."""
        information = mode.parts.total(_average_information, *self.entries)
        of_shape = [0.1] * isinstance(mode.family, ShapedFamily)
        least = np.concatenate([self.ridge + 1e-6, np.ones(len(self.entries[0])), of_shape])
        information += np.diag(least)
        return np.linalg.inv(cholesky_of_gram(information)).T

    def hessian(self, mode: AnyMode, axes: Array) -> Array:
        """Return the second derivatives along some axes, from differences of the gradient."""
        centre = self.pack(mode.coef, mode.cov_factor, mode.family)
        step = _DIFFERENCE * (10 if self.n_points > 1 else 1)
        here = self.gradient(self.mode(centre), axes)
        moved = [self.gradient(self.mode(centre + step * axis), axes) for axis in axes.T]
        hessian = (np.reshape(moved, axes.shape) - here) / step
        return (hessian + hessian.T) / 2

    def start(self, coef: Array, cov: Array | None) -> AnyMode:
        """Return the mode at a start. Without a covariance, that and any shape are made up."""
        count = self.data.n_random
        if is_cold := cov is None:
            cov = np.eye(count) * _FIRST_SD**2 / max(count, 1)
        else:
            cov = self.covariance.project(cov) + _LEAST_START**2 * np.eye(count)
        factor = cholesky_of_gram(cov)
        mode = self.mode(self.pack(coef, factor, self.family))
        if is_cold and isinstance(self.family, ShapedFamily):
            mode = self.mode(self.pack(coef, factor, _with_first_shape(self.family, mode)))
        return mode


def _descend(
    objective: GeneralizedObjective, start: AnyMode, tolerance: float, most_steps: int
) -> tuple[AnyMode, float, int]:
    """Descend by L-BFGS-B. Return the mode, its gradient in standard errors, and the iterations.

    Far from the optimum the start's axes soon mislead, so it then goes only a part of the way.
    """
    origin = objective.pack(start.coef, start.cov_factor, start.family)
    slope = objective.gradient(start, axes := objective.rough_axes(start))
    best, lowest, steepest = start, (first := objective.value(start)), np.abs(slope).max()
    if not steepest > tolerance:
        return start, steepest, 0
    # The first step of L-BFGS-B has length 1. In this unit it is a step of Fisher's scoring,
    # unless that would leap to where the mode cannot be found.
    unit = float(np.linalg.norm(slope)) * min(_LONGEST_STEP / np.abs(axes @ slope).max(), 1.0)

    def evaluate(place: Array) -> tuple[float, Array]:
        nonlocal best, lowest, steepest
        if not place.any():
            return 0.0, slope / unit
        try:
            mode = objective.mode(origin + unit * axes @ place)
            value, gradient = objective.value(mode), objective.gradient(mode, axes)
        except np.linalg.LinAlgError:  # the step went so far that the weights overflow
            return 1e100, np.zeros(len(place))
        if not np.isfinite([value, *gradient]).all():
            return 1e100, np.zeros(len(place))
        if value <= lowest:
            best, lowest, steepest = mode, value, np.abs(gradient).max()
        return (value - first) / unit**2, gradient / unit

    goal = _PART_OF_THE_WAY * steepest if steepest > _NEAR else tolerance
    options = {"gtol": goal / unit, "ftol": 0, "maxiter": most_steps, "maxcor": 30, "maxls": 10}
    with np.errstate(over="ignore", invalid="ignore"):
        found = optimize.minimize(
            evaluate, 0 * origin, jac=True, method="L-BFGS-B", options=options
        )
    return best, steepest, found.nit


def fit_generalized(
    objective: GeneralizedObjective, start: AnyMode, control: Control
) -> GeneralizedFit:
    """Descend until the gradient vanishes, and set a negligible variance to exactly zero."""
    mode, steepest, n_iter, tolerance = start, 0.0, 0, _TOLERANCE_RATIO * control.tol
    has_parameters = len(objective.pack(mode.coef, mode.cov_factor, mode.family)) > 0
    for _ in range(_MOST_RESTARTS if has_parameters else 0):
        # The axes were those of the start, so the test is repeated with those of the end.
        mode, steepest, count = _descend(objective, mode, tolerance, control.max_iter - n_iter)
        n_iter += count
        if not count or n_iter >= control.max_iter:
            break
    factor = np.where(np.abs(mode.cov_factor) < _NEGLIGIBLE, 0.0, mode.cov_factor)
    if not factor.diagonal().all():
        plainer = objective.mode(objective.pack(mode.coef, factor, mode.family))
        mode = plainer if objective.value(plainer) < objective.value(mode) + 1e-4 else mode
    converged = steepest < max(_FAR_FROM_OPTIMUM, tolerance)
    return GeneralizedFit(mode, objective.deviance(mode), bool(converged), max(n_iter, 1))
