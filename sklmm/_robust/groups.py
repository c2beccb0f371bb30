"""Finding the groups' weights: along with a fit, or for other groups at a fit's estimates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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
from .cleaning import Cleaned, Cleaning, cleaned_residuals, reference_at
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


@dataclass
class _Refits:
    """Rough robust fits of some effects by REML, as the groups' scales change."""

    table: TrainingTable
    outcome: RobustOutcome
    fixed: Array
    random: Array
    count: int = 0
    last: WeighingFit | None = None

    def under(self, scales: GroupScales) -> WeighingFit:
        """Fit with the groups widened by these scales.

        The first two fits, with no group and with the far ones set aside, start from scratch. Then
        the scales change little, and each fit starts from the estimates and the y* of the last.
        """
        design, problem = self.outcome.scaled.design, self.outcome.problem
        raw = self.table.source.rows.map(with_scales, scales)
        rows = raw.map(scale_rows, design.select(self.fixed, self.random))
        full, control = reduce_rows(rows), replace(problem.control, tol=_TOLERANCE)
        objective = problem.unpenalized(
            NormalLikelihood(full.data), self.random, reml=True, ridge=guard_ridge(full.data)
        )

        def clean(huber: Huber) -> tuple[Cleaned, Minimum]:
            everything = np.arange(len(self.fixed)), np.arange(len(self.random))
            cleaning, local = Cleaning(rows, full, huber, *everything), rows.local()
            residuals = last.errors.local() if (last := self.last) and self.count > 1 else None
            if last is None or residuals is None or local is None:
                return cleaning.run_from_scratch(objective, control)
            limit = huber.c * last.scale
            data = reduce_rows(replace(local, y=residuals.corrected(limit))).data
            reference = reference_at(data, last.coef, last.cov_factor, limit)
            return cleaning.run(objective, reference, control)

        cleaned, minimum = with_usable_scale(clean, self.outcome.huber)[0]
        problem.on_progress()
        point, errors = minimum.point, cleaned_residuals(rows, cleaned)
        self.count += 1
        self.last = WeighingFit(
            point.marginal, point.coef, point.cov_factor, point.sigma, errors, cleaned.scale
        )
        return self.last


def _weigh(
    table: TrainingTable, outcome: RobustOutcome, plan: Plan, c: float
) -> tuple[GroupWeights, float]:
    """Find the groups' weights at an outcome's effects and errors, and their swing."""
    source, (fixed, random) = table.source, _effects(outcome, plan)
    columns, counts = outcome.scaled.design.random.columns[random], source.group_counts
    even = GroupWeights.even(c, columns, source.schema.terms_of(columns), counts)
    refit = _Refits(table, outcome, fixed, random).under
    fit = refit(even.scales)
    start = even.with_far_effects_aside(fit)
    return settle_weights(start, refit, fit if start.is_near(even) else None)


def with_group_weights(
    table: TrainingTable, fit: Callable[[TrainingTable, Plan], RobustOutcome], plan: Plan, c: float
) -> tuple[TrainingTable, GroupWeights]:
    """Select and weigh in turn, and return the weighted table: this one, if no group stands apart.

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
    return weighted, weights


def weigh_other_groups(
    raw: RawRows,
    training: GroupWeights,
    design: Design,
    reference: ReferenceFit,
    c: float,
    scale: float,
) -> GroupWeights:
    """Find the weights of these rows' groups, with every estimate held.

    A weight that swings then moves no estimate. It is not damped, so that stored fits keep giving
    the numbers that they gave.
    """

    def evidence(scales: GroupScales) -> WeighingFit:
        rows = scale_rows(with_scales(raw, scales), design)
        errors = residuals_about(rows, reference_on(rows, reference, c, scale)[0])
        data = reduce_rows(replace(rows, y=errors.corrected(c * scale))).data
        factor = reference.cov_factor
        return WeighingFit(data.at(factor), reference.coef, factor, scale, InMemory(errors), scale)

    counts = [len(raw.grouping.ids)] if raw.levels is None else raw.levels.counts
    return settle_weights(training.for_groups(counts), evidence, damps=False)[0]
