"""A robust fit: weigh the rows and the groups, clean and search, and keep what prediction needs."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

from .._design.training import TrainingTable
from .._model.marginal import ModelData
from .._selection.error_search import Outcome
from .._selection.settings import Settings
from .._sharing import shared
from .._solvers.problem import Model
from .._typing import Array
from ..exceptions import warn
from .cleaning import cleaned_residuals
from .residual_distribution import ResidualDistribution
from .sandwich import huber_sums, sandwich_cov
from .state import RobustState
from .weighing import RobustSettings, Weighing

MEMORY_COPIES = 2.5  # the peak of a robust fit, relative to an ordinary one
_HELD_COPIES = 12  # of its rows that a weighing holds


@dataclass(frozen=True)
class RobustFit:
    """The outcome of a robust fit, how to find its standard errors, and what it keeps."""

    outcome: Outcome  # with y*
    coef_cov: Callable[[ModelData, Model], Array]
    state: RobustState
    residuals: ResidualDistribution


def _weighing(
    table: TrainingTable,
    settings: Settings,
    robust: RobustSettings,
    on_progress: Callable[[], object],
) -> AbstractContextManager[Weighing]:
    """Weigh a table. Given values of lam above 0 share one weighing, as in a grid search."""
    plan, raw = settings.plan, table.source.rows.local()
    if plan.lams is None or 0.0 in plan.lams or raw is None or table.scales is not None:
        return nullcontext(Weighing(table, settings, robust, on_progress))
    table = replace(table, source=replace(table.source, given=None))  # the caller may change it
    inputs = [table, replace(settings, plan=replace(plan, lams=None)), robust]
    make = partial(Weighing, table, settings, robust, on_progress)
    return shared(inputs, _HELD_COPIES * (raw.values.size + 4 * len(raw.response)), make)


def estimate_robustly(
    unweighted: TrainingTable,
    settings: Settings,
    robust: RobustSettings,
    on_progress: Callable[[], object],
) -> RobustFit:
    """Weigh the rows and any groups, then select on a cleaned response."""
    with _weighing(unweighted, settings, robust, on_progress) as weighing:
        weighing.on_progress = on_progress
        for each in weighing.warnings:
            warn(*each)
        table, groups = weighing.table, weighing.groups
        outcome = weighing.fit(table, settings.plan)
    if outcome.huber.by_mean:
        warn(
            "Over half of the rows can be fitted exactly, because responses are tied or rows "
            "repeat, so the MAD is 0. The mean absolute residual sets the clipping limit instead, "
            "and it resists outliers less well."
        )
    if outcome.only_gross:
        warn(
            "The random candidates can absorb every row of a group, outliers too, so the robust "
            "search may miss both outliers and real effects. "
            + table.spec.covariance.how_to_simplify(table.spec.schema)
        )
    scaled, cleaned = outcome.scaled, outcome.cleaned
    clipped = cleaned_residuals(scaled.rows, cleaned)
    n_clipped, n_down, weight, inside, squares = clipped.total(huber_sums, robust.c * cleaned.scale)
    noise = squares / weight / max(inside / weight, 0.1) ** 2
    sandwich = partial(sandwich_cov, scaled.rows, noise, min(groups.kept) if groups else 1.0)
    state = RobustState(
        c=robust.c,
        scale=cleaned.scale,
        leverage=weighing.leverage,
        design=scaled.design.select(cleaned.fixed, cleaned.random),
        reference=cleaned.reference,
        n_clipped=int(n_clipped),
        n_down_weighted=int(n_down),
        weight_kept=table.moments.weight / table.moments.given_weight,
        vetting=weighing.vetting,
        rejection=weighing.rejection,
        groups=groups,
    )
    selection = replace(
        outcome.selection, converged=outcome.selection.converged and cleaned.converged
    )
    state = state.with_rows(table.source, clipped.local())
    sigma = selection.final.sigma2**0.5
    residuals = ResidualDistribution.of(clipped, robust.c * cleaned.scale, sigma)
    return RobustFit(replace(outcome, selection=selection), sandwich, state, residuals)
