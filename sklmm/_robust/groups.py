"""Finding the groups' weights: along with a fit, or for other groups at a fit's estimates."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._design.scaling import Design, scale_rows
from .._design.training import TrainingTable
from .._input.group_scales import GroupScales
from .._input.rows import InMemory, RawRows, with_scales
from .._model.reduction import reduce_rows
from .._selection.settings import Plan
from .._selection.unpenalized import guard_ridge, selected_random
from .._solvers.newton import Minimum
from .._solvers.normal import NormalLikelihood
from .._typing import Array
from ..exceptions import warn
from .cleaning import Cleaned, Cleaning, cleaned_residuals
from .clipping import ReferenceFit, reference_on, residuals_about
from .estimation import RobustOutcome
from .group_weights import GroupWeights, WeighingFit, settle_weights
from .scale import Huber, with_usable_scale

_MOST_ROUNDS = 3  # of selecting and weighing in turn
_HARMLESS_SWING = 0.25  # standard errors
_TOLERANCE = 0.02  # standard errors; these fits only have to give the weights


def _effects(outcome: RobustOutcome, plan: Plan) -> tuple[Array, Array]:
    """Return the fixed and the random effects about which the groups are weighed."""
    if plan.is_unpenalized:
        return outcome.problem.identified
    return outcome.selection.best.fixed, selected_random(outcome.problem, outcome.selection.best)


def _support(outcome: RobustOutcome, plan: Plan) -> list[list[int]]:
    """Return those effects as columns of the table, which compare between screenings."""
    design = outcome.scaled.design.select(*_effects(outcome, plan))
    return [design.fixed.columns.tolist(), design.random.columns.tolist()]


def _refit(
    table: TrainingTable, outcome: RobustOutcome, fixed: Array, random: Array, scales: GroupScales
) -> WeighingFit:
    """Clean and fit these effects by REML, roughly, with the groups widened by these scales."""
    design = outcome.scaled.design.select(fixed, random)
    rows = table.source.rows.map(with_scales, scales).map(scale_rows, design)
    full, problem = reduce_rows(rows), outcome.problem
    objective = problem.unpenalized(
        NormalLikelihood(full.data), random, reml=True, ridge=guard_ridge(full.data)
    )

    def clean(huber: Huber) -> tuple[Cleaned, Minimum]:
        cleaning = Cleaning(rows, full, huber, np.arange(len(fixed)), np.arange(len(random)))
        control = replace(problem.control, tol=_TOLERANCE)
        return cleaning.run_from_scratch(objective, control)

    cleaned, minimum = with_usable_scale(clean, outcome.huber)[0]
    problem.on_progress()
    point, errors = minimum.point, cleaned_residuals(rows, cleaned)
    return WeighingFit(
        point.marginal, point.coef, point.cov_factor, point.sigma, errors, cleaned.scale
    )


def _weigh(
    table: TrainingTable, outcome: RobustOutcome, plan: Plan, c: float
) -> tuple[GroupWeights, float]:
    """Find the groups' weights at an outcome's effects and errors, and their swing."""
    source, (fixed, random) = table.source, _effects(outcome, plan)
    columns, counts = outcome.scaled.design.random.columns[random], source.group_counts
    even = GroupWeights.even(c, columns, source.schema.terms_of(columns), counts)
    refit = partial(_refit, table, outcome, fixed, random)
    fit = refit(even.scales)
    start = even.with_far_effects_aside(fit)
    return settle_weights(start, refit, fit if start.is_near(even) else None)


def with_group_weights(
    table: TrainingTable, fit: Callable[[TrainingTable, Plan], RobustOutcome], plan: Plan, c: float
) -> tuple[RobustOutcome, GroupWeights]:
    """Select and weigh in turn. If no group stands apart, the fit is that without group weights.

    The criterion chooses the model to weigh about even when lam is given, so that every lam
    selects under the same weights.
    """
    searching = plan if plan.is_unpenalized else replace(plan, lams=None)
    outcome, weighted, seen = fit(table, searching), table, []
    for _ in range(_MOST_ROUNDS):
        seen.append(_support(outcome, searching))
        weights, swing = _weigh(table, outcome, searching, c)
        if weights.is_even:
            weights = replace(weights, kept=[1.0] * len(weights.kept))
            weights = weights.for_groups(weights.n_groups)
        before, weighted = weighted, table if weights.is_even else table.with_scales(weights.scales)
        if weighted is not before:
            outcome = fit(weighted, searching)
        if _support(outcome, searching) in seen:
            break
    if swing > _HARMLESS_SWING:
        warn(
            "The group weights did not settle, and some coefficients swing with them by "
            f"{swing:.1f} standard errors. Raise c_group, or offer fewer random effects.",
            ConvergenceWarning,
        )
    return outcome if plan.lams == searching.lams else fit(weighted, plan), weights


def weigh_other_groups(
    raw: RawRows,
    training: GroupWeights,
    design: Design,
    reference: ReferenceFit,
    c: float,
    scale: float,
) -> GroupWeights:
    """Find the weights of these rows' groups, with every estimate held."""

    def evidence(scales: GroupScales) -> WeighingFit:
        rows = scale_rows(with_scales(raw, scales), design)
        errors = residuals_about(rows, reference_on(rows, reference, c, scale)[0])
        data = reduce_rows(replace(rows, y=errors.corrected(c * scale))).data
        factor = reference.cov_factor
        return WeighingFit(data.at(factor), reference.coef, factor, scale, InMemory(errors), scale)

    counts = [len(raw.grouping.ids)] if raw.levels is None else raw.levels.counts
    return settle_weights(training.for_groups(counts), evidence)[0]
