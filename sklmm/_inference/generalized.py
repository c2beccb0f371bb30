"""Turning the fit of a generalized model into the fitted state."""

from dataclasses import replace

import numpy as np

from .._input.factors import outermost_factor, row_levels
from .._selection.error_search import Outcome
from .._selection.identification import warn_of_lost_columns, warn_of_redundant_variances
from .._selection.linearized import Candidate, LinearizedSearch
from .._selection.search import Selection
from .._solvers.problem import Model
from .._typing import Array
from .assembly import describe_model
from .covariance import Unshrunk
from .fitted import Fitted
from .records import Uncertainty
from .wald import WaldTests

_FLAT = 1e-3  # a curvature, in units in which the expected one is about 1


def coef_covariance(candidate: Candidate) -> Array:
    """Return beta's part of the inverse Hessian. A direction in which that is flat is held."""
    objective, mode = candidate.objective, candidate.fit.mode
    axes = objective.rough_axes(mode)
    curvatures, directions = np.linalg.eigh(objective.hessian(mode, axes))
    is_curved = curvatures > _FLAT
    errors = axes[: len(mode.coef)] @ directions[:, is_curved] / np.sqrt(curvatures[is_curved])
    return errors @ errors.T


def _cluster_robust(candidate: Candidate, cov: Array) -> WaldTests:
    """Return the sandwich of the clusters' scores, times ``G / (G - 1)``."""
    mode = candidate.mode_in_memory
    rows = mode.data.rows
    factor = outermost_factor(rows.levels)
    assert factor is not None
    codes = row_levels(rows.grouping, rows.levels)[factor]
    scores = np.array([np.bincount(codes, column * mode.eta_gradient / 2) for column in rows.x.T])
    influence, count = cov @ scores.reshape(len(cov), -1), len(np.unique(codes))
    return WaldTests(influence @ influence.T * count / (count - 1), count - 1.0, factor)


def assemble_generalized(search: LinearizedSearch, chosen: Candidate) -> Fitted:
    """Add the covariance of the estimates and the predicted effects to the chosen fit."""
    settings, found, mode = search.settings, chosen.found, chosen.fit.mode
    unpenalized = model = search.as_model(chosen)
    cov, unshrunk = coef_covariance(chosen), None
    if found is not None and chosen.shrunk is not None:
        unshrunk, mode = Unshrunk(mode.coef, cov, reml=False), chosen.shrunk
        model = replace(search.as_model(chosen, mode), penalty=found.best.penalty)
    tests = _cluster_robust(chosen, cov) if settings.inference == "cluster" else WaldTests(cov)
    # At its mode, this working model has the fit's own predicted effects and their covariance.
    scaled = search.working_table(mode, with_logdet=False)
    problem = search.pose(scaled)
    warn_of_lost_columns(problem, scaled, settings.plan.lams)
    if settings.plan.lams == (0.0,):
        warn_of_redundant_variances(problem, scaled)
    tried = [model] if found is None else _on_the_scale_of(model, found)
    outcome = Outcome(scaled, problem, Selection(tried, model, model, model.converged), scaled.rows)
    fitted = describe_model(
        outcome, settings, unpenalized, Uncertainty(cov, unshrunk, adjusted=tests)
    )
    return replace(fitted, family=mode.family)


def _on_the_scale_of(model: Model, found: Selection) -> list[Model]:
    """Shift the working deviances of the tried models, so that the chosen one's is true."""
    shift = model.deviance - found.best.deviance
    return [replace(each, deviance=each.deviance + shift) for each in found.tried]
