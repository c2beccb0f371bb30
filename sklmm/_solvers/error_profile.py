"""The error structure of one model: quasi-Newton steps on the likelihood, profiled over L."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from .._design.rows import Rows, with_errors
from .._errors.structure import ErrorStructure
from .._errors.visit_correlations import VisitCorrelation
from .._input.rows import Partitioned
from .._model.linalg import lower_inverse
from .._model.marginal import ModelData
from .._model.reduction import reduce_rows
from .._typing import Array
from .error_coordinates import ErrorCoordinates
from .error_gradient import error_columns, gradient_of_one_factor, gradient_over_visits
from .likelihood import Point
from .newton import Control, Minimum, minimize
from .normal import NormalLikelihood, with_sums
from .objective import Objective
from .starts import cold_start
from .visit_newton import VisitPoint, descend_by_newton

_DIFFERENCE = 1e-4  # in a coordinate; it balances truncation against rounding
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
        half = lower_inverse(point.lasso.root) if self._is_reml else None
        if isinstance(coordinates.correlation, VisitCorrelation):
            return self.rows.total(gradient_over_visits, coordinates, position, point, half)
        if not point.marginal.has_exact_hessian:  # nor are the effects' moments a sum over groups
            return self._gradient_by_differences(coordinates, position, point)
        effects = point.marginal.data.posterior(point.cov_factor, point.coef)
        columns_of = partial(error_columns, point=point, effects=effects, reml_half=half)
        return self.rows.total(gradient_of_one_factor, coordinates, position, columns_of)

    def _gradient_by_differences(
        self, coordinates: ErrorCoordinates, position: Array, point: Point
    ) -> Array:
        def deviance(moved: Array) -> float:
            objective = self.objective_at(coordinates.structure(moved))
            near = objective.at(point.cov_factor)
            root = near.lasso.root if self._is_reml else None
            return near.marginal.deviance(near.residual_squares, point.sigma**2, root)

        steps = _DIFFERENCE * np.eye(len(position))
        return np.array(
            [deviance(position + step) - deviance(position - step) for step in steps]
        ) / (4 * _DIFFERENCE)

    def descend(self, coordinates: ErrorCoordinates, start: ErrorFit) -> ErrorFit:
        """Descend to the nearest optimum, from a fit that may be rough.

        A correlation that has run to a singular matrix is no optimum.
        """
        if first := VisitPoint.of(self.rows, coordinates, start.errors, reml=self._is_reml):
            last, converged = descend_by_newton(first, self._tolerance, self.control.max_iter)
            fit = start if last is first else self.at(last.errors, None)
        else:
            fit, converged = self._descend_by_gradients(coordinates, start)
        converged = converged and fit.minimum.converged and not fit.errors.is_singular
        return replace(fit, minimum=replace(fit.minimum, converged=converged))

    @property
    def _tolerance(self) -> float:
        return _TOLERANCE_RATIO * self.control.tol

    def _descend_by_gradients(
        self, coordinates: ErrorCoordinates, start: ErrorFit
    ) -> tuple[ErrorFit, bool]:
        """Descend by L-BFGS-B, and tell whether it converged."""
        point = start.minimum.point
        objective = self.objective_on(point.marginal.data)
        start = replace(start, minimum=minimize(objective, point, self.control))
        origin = coordinates.position(start.errors)
        if not len(origin):
            return start, True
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

        tolerance = self._tolerance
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
                "maxcor": max(len(origin), 10),
            },
        )
        return best, bool(result.success or np.abs(result.jac).max() < _FAR_FROM_OPTIMUM)
