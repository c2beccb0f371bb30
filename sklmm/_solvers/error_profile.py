"""The error structure of one model: quasi-Newton steps on the likelihood, profiled over L."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from .._design.rows import Rows, with_errors
from .._errors.structure import ErrorStructure
from .._input.rows import Partitioned
from .._model.linalg import lower_inverse, row_dots
from .._model.marginal import ModelData
from .._model.posterior import Posterior
from .._model.reduction import reduce_rows
from .._model.stacks import transposed
from .._typing import Array
from .error_coordinates import ErrorCoordinates
from .likelihood import Point
from .newton import Control, Minimum, minimize
from .normal import NormalLikelihood, with_sums
from .objective import Objective
from .starts import cold_start

_DIFFERENCE = 1e-5  # in a coordinate; it balances truncation against rounding
_WIDE_DIFFERENCE = 1e-4  # the same for a whole deviance
_TOLERANCE_RATIO = 300  # the gradient, in standard errors, at which a fit stops, over tol
_FAR_FROM_OPTIMUM = 0.05  # standard errors; a line search that ends nearer has met rounding


@dataclass(frozen=True)
class ErrorFit:
    """The parameters of the errors, with the best L under them."""

    errors: ErrorStructure
    minimum: Minimum
    rivals: tuple["ErrorFit", ...] = ()  # worse optima, of which REML may prefer one

    @property
    def deviance(self) -> float:
        """The deviance, with twice any guarding ridge added."""
        return 2 * self.minimum.point.value


def _error_columns(rows: Rows, point: Point, effects: Posterior, reml_half: Array | None) -> Array:
    """Return E with ``E E'`` the errors' second moment given the data, over sigma^2."""
    grouping, loadings = rows.grouping, rows.z @ point.cov_factor
    residuals = rows.y - rows.x @ point.coef - grouping.dot(loadings, effects.mean[grouping.ids])
    parts = [
        residuals[None] / point.sigma,
        grouping.apply(loadings, transposed(effects.root[grouping.ids])).T,
    ]
    if reml_half is not None:
        parts.append(reml_half @ (rows.x - grouping.apply(loadings, effects.slope[grouping.ids])).T)
    return np.vstack(parts).T


def _gradient(
    rows: Rows,
    coordinates: ErrorCoordinates,
    position: Array,
    columns_of: Callable[[Rows], Array],
) -> Array:
    """Return the gradient of ``-loglik`` in the errors' coordinates, for some of the rows.

    By Fisher's identity it is the gradient of ``(log |R| + tr(E' R^-1 E)) / 2`` with E held.
    """
    rows = with_errors(rows, coordinates.structure(position))
    columns = columns_of(rows)

    def expected_deviance(moved: Array) -> float:
        errors = with_errors(rows, coordinates.structure(moved)).error_operator()
        white = errors.whiten(columns).ravel(order="K")
        return float(white @ white) - errors.log_precision

    serial = [
        (expected_deviance(position + step) - expected_deviance(position - step)) / 4 / _DIFFERENCE
        for step in _DIFFERENCE * np.eye(coordinates.correlation.n_parameters, len(position))
    ]
    if coordinates.shares is None:
        return np.array(serial)
    assert rows.layout is not None
    assert rows.layout.strata is not None
    excess = rows.frequency - row_dots(columns, rows.error_operator().solve(columns))
    return np.append(serial, np.bincount(rows.layout.strata, excess, len(coordinates.shares))[1:])


@dataclass(frozen=True)
class ErrorProfile:
    """One model's unpenalized likelihood, as a function of the errors' parameters alone."""

    rows: Partitioned[Rows]  # with the model's columns only
    objective: Objective  # under any errors
    control: Control

    def objective_on(self, data: ModelData) -> Objective:
        return with_sums(self.objective, data)

    def objective_at(self, errors: ErrorStructure) -> Objective:
        """Read the rows under these errors, and return the objective in L."""
        return self.objective_on(reduce_rows(self.rows.map(with_errors, errors)).data)

    @property
    def _is_reml(self) -> bool:
        return (
            isinstance(likelihood := self.objective.likelihood, NormalLikelihood)
            and likelihood.reml
        )

    def at(self, errors: ErrorStructure, cov_factor: Array | None) -> ErrorFit:
        """Fit L under these errors, starting from a factor if one is given."""
        objective = self.objective_at(errors)
        start = cold_start(objective) if cov_factor is None else objective.at(cov_factor)
        return ErrorFit(errors, minimize(objective, start, self.control))

    def gradient(self, coordinates: ErrorCoordinates, position: Array, point: Point) -> Array:
        """Return the gradient of ``-loglik`` at a position, given the point fitted there."""
        data = point.marginal.data
        if not point.marginal.has_exact_hessian:  # nor are the effects' moments a sum over groups
            return self._gradient_by_differences(coordinates, position, point)
        half = lower_inverse(point.lasso.root) if self._is_reml else None
        effects = data.posterior(point.cov_factor, point.coef)
        columns_of = partial(_error_columns, point=point, effects=effects, reml_half=half)
        return self.rows.total(_gradient, coordinates, position, columns_of)

    def _gradient_by_differences(
        self, coordinates: ErrorCoordinates, position: Array, point: Point
    ) -> Array:
        def deviance(moved: Array) -> float:
            objective = self.objective_at(coordinates.structure(moved))
            near = objective.at(point.cov_factor)
            root = near.lasso.root if self._is_reml else None
            return near.marginal.deviance(near.residual_squares, point.sigma**2, root)

        steps = _WIDE_DIFFERENCE * np.eye(len(position))
        return np.array(
            [deviance(position + step) - deviance(position - step) for step in steps]
        ) / (4 * _WIDE_DIFFERENCE)

    def descend(self, coordinates: ErrorCoordinates, start: ErrorFit) -> ErrorFit:
        """Descend by L-BFGS-B to the nearest optimum, from a fit that may be rough."""
        point = start.minimum.point
        objective = self.objective_on(point.marginal.data)
        start = replace(start, minimum=minimize(objective, point, self.control))
        origin = coordinates.position(start.errors)
        if not len(origin):
            return start
        unit = coordinates.rough_information(origin, objective.matrices.n) ** -0.5
        best = start

        def evaluate(scaled: Array) -> tuple[float, Array]:
            nonlocal best
            position, fit = origin + scaled * unit, start
            if scaled.any():
                fit = self.at(coordinates.structure(position), best.minimum.point.cov_factor)
            best = min(best, fit, key=lambda each: each.deviance)
            gradient = self.gradient(coordinates, position, fit.minimum.point)
            return (fit.deviance - start.deviance) / 2, gradient * unit

        tolerance = _TOLERANCE_RATIO * self.control.tol
        result = optimize.minimize(
            evaluate,
            np.zeros(len(origin)),
            jac=True,
            method="L-BFGS-B",
            bounds=(coordinates.bounds - origin[:, None]) / unit[:, None],
            options={
                "gtol": tolerance,
                "ftol": tolerance**2 / 10,
                "maxiter": self.control.max_iter,
                "maxls": 10,
            },
        )
        converged = result.success or np.abs(result.jac).max() < _FAR_FROM_OPTIMUM
        return replace(
            best, minimum=replace(best.minimum, converged=best.minimum.converged and converged)
        )
