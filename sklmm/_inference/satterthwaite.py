"""Satterthwaite's degrees of freedom, as in lmerTest (Kuznetsova, Brockhoff and Christensen, 2017).

A combination ``l' beta`` has variance ``v = l' C l``, and ``df = 2 v^2 / Var(v)``. The delta method
gives ``Var(v)`` from the derivatives of C and the observed information of the variance parameters.
"""

from dataclasses import dataclass

import numpy as np

from .._model.derivatives import information_changes
from .._model.linalg import lower_inverse, row_dots
from .._selection.criteria import Problem
from .._solvers.geometry import geometry_of
from .._solvers.hessian import observed_information
from .._solvers.problem import Model
from .._storage import record
from .._typing import Array

_MOST_STORED = 2e7  # numbers; beyond this the derivatives would outweigh the rest of a fit
_FLAT = 1e-9  # a unit-free curvature below this is a direction that the data leave open


@record("satterthwaite")
@dataclass(frozen=True)
class Satterthwaite:
    cov: Array  # C under the model
    changes: Array  # of C, for one standard error along each principal axis of the variances
    is_exact: bool = True  # if not, every combination gets the number of groups less one

    def df(self, combinations: Array) -> Array:
        """For each row."""
        variance = row_dots(combinations @ self.cov, combinations)
        unit = combinations / np.sqrt(np.where(variance > 0, variance, np.nan))[:, None]
        return 2 / (row_dots(unit @ self.changes, unit) ** 2).sum(axis=0)

    def joint_df(self, axes: Array) -> float:
        """For the F test of rows whose estimates are uncorrelated (Fai and Cornelius, 1996)."""
        each = self.df(axes)
        if np.ptp(each) < 1e-8 or (each <= 2).any():
            return float(each.mean()) if np.ptp(each) < 1e-8 else 2.0
        mean = (each / (each - 2)).mean()
        return float(2 * mean / (mean - 1))


def _principal_errors(information: Array) -> Array:
    """Rows R with ``R' R`` the inverse of the information, where it has one."""
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    sizes, axes = np.linalg.eigh(information / scale / scale[:, None])
    return (axes[:, sizes > _FLAT] / np.sqrt(sizes[sizes > _FLAT])).T / scale


def satterthwaite(problem: Problem, model: Model) -> Satterthwaite:
    """At an unpenalized fit. Variances that are on the boundary count as known."""
    data = problem.data.select(model.fixed, model.random)
    objective = problem.unpenalized(data, model.random, reml=model.reml)
    factor, free = geometry_of(objective.covariance).canonical(
        objective, model.cov_factor[model.random]
    )
    point = objective.at(factor)
    half = lower_inverse(point.lasso.root) * point.sigma
    cov = half.T @ half
    if len(free.rows) * cov.size > _MOST_STORED:
        return Satterthwaite(cov, cov[None] * (2 / (data.n_groups - 1)) ** 0.5, is_exact=False)
    changes = information_changes(point.marginal, factor, point.lasso.root, free)
    errors = _principal_errors(observed_information(objective, point, free, changes))
    derivatives = np.concatenate([half.T @ changes @ half, 2 * cov[None]])
    return Satterthwaite(cov, np.tensordot(errors, derivatives, 1))
