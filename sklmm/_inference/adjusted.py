"""The parameter ``inference``: what it refuses, and the covariance that it asks for."""

from dataclasses import replace

import numpy as np

from .._design.rows import restrict
from .._design.training import TrainingTable
from .._input.factors import outermost_factor
from .._input.table import listing
from .._model.joint_rows import marginal_rows
from .._model.linalg import invert_gram
from .._model.posterior import full_rank
from .._selection.error_search import Outcome, effects_to_refit, error_choice
from .._selection.settings import Settings
from .._solvers.problem import Model
from .._typing import Array
from ..exceptions import InputError, warn
from .cluster_robust import ClusterRobust, cluster_robust
from .fitted import Fitted
from .kenward_roger import KenwardRoger, kenward_roger

_LEAST_SEEN = 0.8  # of a variance: its standard error is then a tenth too small
_UNCLIPPED = 1e-6  # of sigma: y* differs from y by rounding alone


def check_inference(table: TrainingTable, inference: str) -> None:
    """Refuse a table on which this kind of inference cannot be made."""
    source = table.source
    if inference == "satterthwaite":
        return
    if (raw := source.rows.local()) is None:
        raise InputError(
            f"inference={inference!r} needs the rows in memory, and X is a Dask DataFrame. Pass "
            "X.compute(), or leave out inference."
        )
    if inference == "cluster" and min(source.group_counts, default=1) < 2:
        raise InputError("inference='cluster' needs several groups. Name their column in group=.")
    if inference == "cluster" and outermost_factor(raw.levels) is None:
        raise InputError(
            "inference='cluster' needs one factor that holds all the others, and "
            f"{listing(each.name for each in source.schema.factors)} are crossed. Use "
            "inference='kenward-roger', or sklmm.model_selection.bootstrap."
        )


def adjusted_tests(
    outcome: Outcome, model: Model, settings: Settings, corrected: Array | None
) -> KenwardRoger | ClusterRobust | None:
    """Return the tests that replace Satterthwaite's at an unpenalized fit, if any are asked for.

    ``corrected`` is a robust fit's y* on the sorted rows.
    """
    if settings.inference == "satterthwaite" or not len(model.fixed):
        return None
    problem, rows = outcome.problem, outcome.scaled.rows.local()
    assert rows is not None
    random = effects_to_refit(problem, model, settings.plan)
    factor, scaled = model.cov_factor[random], outcome.scaled
    if settings.inference == "kenward-roger":
        choice = error_choice(
            scaled, scaled.rows, problem, model.fixed, random, reml=True, ridge=0.0
        )
        return kenward_roger(choice, problem.covariance.on(random), factor, model.sigma2)
    rows = restrict(rows, model.fixed, random)
    marginal = marginal_rows(rows, full_rank(factor, rows.effect_factors))
    fixed_part = rows.x @ model.coef[model.fixed]
    if corrected is None:
        return cluster_robust(marginal, rows.y - fixed_part)
    # A clipped row does not pull back as beta moves, so only the others hold beta in place.
    is_inside = np.abs(corrected - rows.y) < _UNCLIPPED * model.sigma2**0.5
    holding = replace(marginal, rows=replace(rows, working_weight=rows.working_weight * is_inside))
    stretch = invert_gram(holding.x_solved.T @ rows.x) @ marginal.x_solved.T @ rows.x
    return cluster_robust(marginal, corrected - fixed_part).of_multiple(stretch)


def warn_of_lone_clusters(fitted: Fitted) -> None:
    """Name the coefficients whose cluster-robust errors miss the variation of some cluster."""
    if not isinstance(tests := fitted.uncertainty.adjusted, ClusterRobust):
        return
    shares = tests.shares_seen(fitted.scaled_combinations(np.eye(len(tests.cov)))[0])
    if names := [
        name for name, share in zip(fitted.fixed_names, shares, strict=True) if share < _LEAST_SEEN
    ]:
        warn(
            f"The cluster-robust errors of {listing(names)} are too small: they rest on a single "
            f"group of {fitted.factors[tests.factor][0]!r}, whose residuals cannot show how groups "
            "vary. Merge levels that only one group has, or use inference='kenward-roger'."
        )
