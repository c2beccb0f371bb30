"""Satterthwaite's degrees of freedom, as in lmerTest (Kuznetsova, Brockhoff and Christensen, 2017).

A combination ``l' beta`` has variance ``v = l' C l``, and ``df = 2 v^2 / Var(v)``. The delta method
gives ``Var(v)`` from the derivatives of C and the observed information of the variance parameters.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._errors.structure import ErrorStructure
from .._model.curvature import information_changes
from .._model.derivatives import FreeEntries
from .._model.linalg import lower_inverse, row_dots
from .._selection.error_choice import ErrorChoice, coordinates_for
from .._selection.error_search import Outcome, error_choice
from .._solvers.geometry import geometry_of
from .._solvers.likelihood import Point
from .._solvers.normal import NormalLikelihood, sums_of
from .._solvers.problem import Model
from .._solvers.visit_newton import VisitPoint
from .._storage import record
from .._typing import Array
from .information import observed_information

_MOST_STORED = 2e7  # numbers; beyond this the derivatives would outweigh the rest of a fit
_FLAT = 1e-9  # a unit-free curvature below this is a direction that the data leave open
_OPEN = 1e-5  # the same, for curvatures that come from differences
_STEP = 1e-3  # in the coordinates of the error structure


@record("satterthwaite", renamed={"is_open": "errors_unidentified"})
@dataclass(frozen=True)
class Satterthwaite:
    """What the degrees of freedom of any combination of the fixed effects follow from."""

    cov: Array  # C under the model
    changes: Array  # of C, for one standard error along each principal axis of the variances
    is_exact: bool = True  # if not, every combination gets the number of groups less one
    errors_unidentified: bool = False  # the data do not determine the error structure

    def df(self, combinations: Array) -> Array:
        """Return ``2 v^2 / Var(v)`` for each row of combinations.

        It is at least 1, since near 0 an interval would span many powers of ten.
        """
        variance = row_dots(combinations @ self.cov, combinations)
        unit = combinations / np.sqrt(np.where(variance > 0, variance, np.nan))[:, None]
        return np.maximum(2 / (row_dots(unit @ self.changes, unit) ** 2).sum(axis=0), 1.0)

    def joint_df(self, axes: Array) -> float:
        """Return the denominator df for uncorrelated combinations (Fai and Cornelius, 1996)."""
        each = self.df(axes)
        if np.ptp(each) < 1e-8 or (each <= 2).any():
            return float(each.mean()) if np.ptp(each) < 1e-8 else 2.0
        mean = (each / (each - 2)).mean()
        return float(2 * mean / (mean - 1))

    def scale_and_df(self, axes: Array) -> tuple[float, float]:
        """Return the multiplier of Wald's F for uncorrelated combinations, and its second df."""
        return 1.0, self.joint_df(axes)


def principal_errors(information: Array) -> Array:
    """Return R with ``R' R`` the inverse of the information, in the directions where it has one."""
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    sizes, axes = np.linalg.eigh(information / scale / scale[:, None])
    return (axes[:, sizes > _FLAT] / np.sqrt(sizes[sizes > _FLAT])).T / scale


def _by_error_parameters(
    choice: ErrorChoice, errors: ErrorStructure, point: Point, free: FreeEntries
) -> tuple[Array, Array]:
    """Return the information's rows for the errors' parameters, and the derivatives of C in them.

    Both come from central differences. A parameter at its bound counts as known.
    """
    coordinates = coordinates_for(choice.schema, errors.correlation)
    position, factor, sigma = coordinates.position(errors), point.cov_factor, point.sigma
    inside = coordinates.inside(position)

    def gradient_and_cov(moved: Array) -> tuple[Array, Array]:
        objective = choice.profile.objective_at(coordinates.structure(moved))
        near = replace(objective.at(factor), sigma=sigma)
        in_factor = objective.gradient(near).values[free.rows, free.columns]
        in_errors = choice.profile.gradient(coordinates, moved, near)[inside]
        half = lower_inverse(near.lasso.root) * sigma
        return np.r_[in_factor, -near.residual_squares / sigma**2, in_errors], half.T @ half

    p = len(point.coef)
    rows = np.zeros((len(inside), len(free.rows) + 1 + len(inside)))
    changes = np.zeros((len(inside), p, p))
    for row, change, step in zip(rows, changes, _STEP * np.eye(len(position))[inside], strict=True):
        above, below = gradient_and_cov(position + step), gradient_and_cov(position - step)
        row[:], change[:] = (
            (high - low) / (2 * _STEP) for high, low in zip(above, below, strict=True)
        )
    return rows, changes


def _errors_unidentified(information: Array, count: int) -> bool:
    """Tell whether the last parameters have a direction that the others can make up for."""
    if not count:
        return False
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    unit, known = information / scale / scale[:, None], len(information) - count
    explained = principal_errors(unit[:known, :known]) @ unit[:known, known:]
    return bool(np.linalg.eigvalsh(unit[known:, known:] - explained.T @ explained)[0] < _OPEN)


def _along_axes(cov: Array, information: Array, derivatives: Array, count: int) -> Satterthwaite:
    """Turn C's derivatives to the principal axes. The last ``count`` parameters are the errors'."""
    changes = principal_errors(information) @ derivatives.reshape(len(derivatives), cov.size)
    return Satterthwaite(
        cov,
        changes.reshape(len(changes), *cov.shape),
        errors_unidentified=_errors_unidentified(information, count),
    )


def visit_point(choice: ErrorChoice, errors: ErrorStructure, *, reml: bool) -> VisitPoint | None:
    """Return the likelihood at these errors, if its covariance is a matrix over the visits."""
    coordinates = coordinates_for(choice.schema, errors.correlation)
    return VisitPoint.of(choice.profile.rows, coordinates, errors, reml=reml)


def information_of_errors(choice: ErrorChoice, errors: ErrorStructure) -> Array:
    """Return the observed information in log sigma^2 and the errors' parameters, by differences,
    for a model with no random effects.
    """
    point, none = choice.profile.at(errors, None).minimum.point, np.zeros(0, dtype=int)
    rows = _by_error_parameters(choice, errors, point, FreeEntries(none, none))[0]
    rows[:, 0] /= 2
    return np.vstack([np.append(point.residual_squares / point.sigma**2 / 2, rows[:, 0]), rows])


def information_over_visits(point: VisitPoint) -> tuple[Array, Array]:
    """Return the observed information at a fit with no random effects, and each ``P_A``."""
    relative = point.model.information_changes(point.changes)
    flat = relative.reshape(len(relative), relative[0].size)
    return point.hessian - point.reml * flat @ flat.T / 2, relative


def satterthwaite(outcome: Outcome, model: Model) -> Satterthwaite:
    """Prepare the degrees of freedom at an unpenalized fit. Variances at zero count as known."""
    problem = outcome.problem
    errors = outcome.scaled.design.errors
    factor = model.cov_factor[model.random]
    data, choice = sums_of(problem.likelihood).select(model.fixed, model.random), None
    if errors.n_parameters:
        effects = model.fixed, model.random
        choice = error_choice(
            outcome.scaled, outcome.error_rows, problem, *effects, reml=model.reml, ridge=0.0
        )
        if outcome.error_rows is not outcome.scaled.rows:
            point = choice.profile.at(errors, factor).minimum.point
            data, factor = point.marginal.data, point.cov_factor
    objective = problem.unpenalized(NormalLikelihood(data), model.random, reml=model.reml)
    factor, free = geometry_of(objective.covariance).canonical(objective, factor)
    point = objective.at(factor)
    half = (inverse_root := lower_inverse(point.lasso.root)) * point.sigma
    cov = half.T @ half
    if (len(free.rows) + errors.n_parameters) * cov.size > _MOST_STORED:
        return Satterthwaite(cov, cov[None] * (2 / (data.n_groups - 1)) ** 0.5, is_exact=False)
    if choice is not None and (by_visit := visit_point(choice, errors, reml=model.reml)):
        information, relative = (np.roll(each, 1, 0) for each in information_over_visits(by_visit))
        information = np.roll(information, 1, 1)  # so that sigma comes before the errors
        return _along_axes(cov, information, half.T @ relative @ half, errors.n_parameters)
    changes = information_changes(point.marginal, factor, inverse_root, free)
    information = observed_information(objective, point, free, changes)
    derivatives, count = np.concatenate([half.T @ changes @ half, 2 * cov[None]]), 0
    if choice is not None:
        rows, changes = _by_error_parameters(choice, errors, point, free)
        information = np.vstack([np.hstack([information, rows[:, : len(information)].T]), rows])
        derivatives, count = np.concatenate([derivatives, changes]), len(rows)
    return _along_axes(cov, information, derivatives, count)
