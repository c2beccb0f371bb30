"""Newton's method for a covariance over visits, in a model with no random effects.

The parameters are the errors' coordinates and, last, log sigma. With C the correlation and s the
visits' standard deviations, the covariance is ``S = C * s s'``, and log s is linear in them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._design.rows import Rows
from .._errors.structure import ErrorStructure
from .._errors.visit_correlations import VisitCorrelation
from .._input.rows import Partitioned
from .._model.linalg import cholesky, cholesky_of_gram, cholesky_solve
from .._model.visit_model import VisitData, VisitModel
from .._typing import Array
from .error_coordinates import ErrorCoordinates

_LONGEST_STEP = 1.0  # in any coordinate
_MOST_HALVINGS = 20
_ROUNDING = 1e-3  # a decrement below this, when no step lowers the deviance, is rounding


@dataclass(frozen=True)
class VisitPoint:
    """The likelihood at one position, with its derivatives in the parameters."""

    data: VisitData
    coordinates: ErrorCoordinates
    position: Array
    reml: bool

    @classmethod
    def of(
        cls,
        rows: Partitioned[Rows],
        coordinates: ErrorCoordinates,
        errors: ErrorStructure,
        *,
        reml: bool,
    ) -> "VisitPoint | None":
        """Return the point at these errors, or None for a more general model or on a cluster."""
        correlation, local = coordinates.correlation, rows.local()
        if not isinstance(correlation, VisitCorrelation) or local is None:
            return None
        data = VisitData.of(local, correlation.visits)
        return None if data is None else cls(data, coordinates, coordinates.position(errors), reml)

    @cached_property
    def errors(self) -> ErrorStructure:
        return self.coordinates.structure(self.position)

    @property
    def _correlation(self) -> VisitCorrelation:
        assert isinstance(self.errors.correlation, VisitCorrelation)
        return self.errors.correlation

    @cached_property
    def _log_sd_changes(self) -> Array:
        """The derivative of ``log s s'`` in each stratum's log ratio, and in log sigma."""
        loadings = np.ones((1, len(self._correlation.visits)))
        if self.errors.sd_ratios is not None:
            later = np.arange(1, len(self.errors.sd_ratios))[:, None]
            loadings = np.vstack([self.data.visit_strata == later, loadings])
        return loadings[:, :, None] + loadings[:, None]

    @cached_property
    def _sd_products(self) -> Array:
        log_ratios = self.position[self._correlation.n_parameters :]
        return np.exp(np.tensordot(log_ratios, self._log_sd_changes[:-1], 1))

    @cached_property
    def model(self) -> VisitModel:
        return self.data.at(self._correlation.matrix * self._sd_products, reml=self.reml)

    @cached_property
    def changes(self) -> Array:
        """The derivative of ``S / sigma^2`` in each parameter."""
        of_sds = self._correlation.matrix * self._log_sd_changes
        return np.concatenate([self._correlation.derivatives, of_sds]) * self._sd_products

    @cached_property
    def gradient(self) -> Array:
        return np.tensordot(self.changes, self.model.gradient, 2)

    @property
    def hessian(self) -> Array:
        """The Hessian of ``-loglik``, less the term that :meth:`VisitModel.curvature` leaves out.

        It needs no second derivative of C. Such a change keeps C of its kind, so at an optimum the
        gradient has no part along it.
        """
        hessian, count = self.model.curvature(self.changes), len(self._log_sd_changes)
        second = np.tensordot(
            self._log_sd_changes * self.model.gradient, self.changes, ([1, 2], [1, 2])
        )
        hessian[-count:] += second
        hessian[:-count, -count:] += second[:, :-count].T
        return hessian

    def newton_step(self) -> Array:
        """Return Newton's step, or Fisher's scoring step where the Hessian is not positive."""
        if (root := cholesky(self.hessian)) is None:
            root = cholesky_of_gram(self.model.expected_information(self.changes))
        return -cholesky_solve(root, self.gradient)


def _line_search(point: VisitPoint, step: Array) -> VisitPoint | None:
    """Halve a step until it lowers the deviance, and return None if it never does."""
    step, bounds = step / max(np.abs(step).max() / _LONGEST_STEP, 1), point.coordinates.bounds.T
    for length in 0.5 ** np.arange(_MOST_HALVINGS):
        trial = replace(point, position=np.clip(point.position + length * step, *bounds))
        if trial.model.deviance < point.model.deviance:
            return trial
    return None


def descend_by_newton(
    point: VisitPoint, tolerance: float, max_iter: int
) -> tuple[VisitPoint, bool]:
    """Descend until a step is shorter than ``tolerance`` standard errors. Tell whether it was."""
    for _ in range(max_iter):
        step = point.newton_step()
        if (decrement := -float(step @ point.gradient)) < tolerance**2:
            return point, True
        if (lower := _line_search(point, step[:-1])) is None:
            return point, decrement < _ROUNDING
        if (point := lower).errors.is_singular:
            break
    return point, False
