"""A robust fit in stages: weigh the rows, reject and vet some, then clean and search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._design.training import TrainingTable, scale_table
from .._input.factors import column_of
from .._input.rows import Partitioned, RawRows
from .._input.schema import INTERCEPT, Schema
from .._input.table import listing
from .._model.linalg import invert_gram
from .._model.marginal import ModelData
from .._selection.error_search import Outcome, estimate
from .._selection.settings import Plan, Settings
from .._selection.stages import screen_candidates
from .._solvers.problem import Model
from .._typing import Array
from ..exceptions import warn
from .cleaning import cleaned_residuals, discount_extremes
from .estimation import RobustEstimation, RobustOutcome, RobustProblem
from .groups import with_group_weights
from .leverage import (
    Leverage,
    Location,
    fit_leverage,
    locate_columns,
    weigh_rows,
    weight_lost_by_column,
    with_distance_over,
)
from .rejection import MOST_ROWS, find_rejection
from .residual_distribution import ResidualDistribution
from .sandwich import huber_sums, sandwich_cov
from .scale import Huber
from .state import RobustState
from .vetting import SuspectRows, Vetting, judge_rows

MEMORY_COPIES = 2.5  # the peak of a robust fit, relative to an ordinary one
_MUCH_REMOVED = 0.25  # of the weight; more than gross errors plausibly make up
_BLAMED = 0.8  # the share of the loss whose columns the warning names


@dataclass(frozen=True)
class RobustSettings:
    """The parameters that the robust estimator has beyond the ordinary one's."""

    c: float
    delta: float
    leverage: str | None
    c_group: float

    @property
    def is_off(self) -> bool:
        return self.c == self.c_group == math.inf and self.leverage is None


@dataclass(frozen=True)
class RobustFit:
    """The outcome of a robust fit, how to find its standard errors, and what it keeps."""

    outcome: Outcome  # with y*
    coef_cov: Callable[[ModelData, Model], Array]
    state: RobustState
    residuals: ResidualDistribution


def _pose(
    table: TrainingTable,
    location: Location,
    c: float,
    settings: Settings,
    on_progress: Callable[[], object],
) -> RobustEstimation:
    """Scale and screen weighted rows, and set up their robust estimation."""
    scaled = scale_table(table, y_centre=float(location.median[-1]))
    spread, moments = float(location.scale[-1]), table.moments
    tied = spread <= 1e-14 * abs(location.median[-1])
    huber = Huber(
        c,
        y_median=location.median[-1] - scaled.design.y_centre,
        y_spread=max(float(moments.sd[-1]) if tied else spread, 1e-100),
        by_mean=tied,
        root_precision=moments.mean_precision**0.5,
        count_copies=not moments.n_fractional,
    )
    scaled = screen_candidates(scaled, settings, partial(discount_extremes, huber=huber))
    return RobustEstimation(scaled, settings, on_progress, huber)


def _is_coded(schema: Schema) -> Array:
    """Mark the covariates that hold levels or a basis, whose distances depend on the coding."""
    if (encoding := schema.encoding) is None:
        return np.zeros(len(schema.covariates), dtype=bool)
    terms = schema.terms_of(schema.covariates)
    has_factor = [bool(encoding.factors_of(term)) for term in terms.tolist()]
    return np.array(has_factor, dtype=bool) | (np.bincount(terms)[terms] > 1)


def _measured(schema: Schema, columns: Array) -> Array:
    """Return the covariates along which distances are measured for a design's columns.

    The numeric inputs of a coded column stand in for it.
    """
    at = np.searchsorted(schema.covariates, np.setdiff1d(column_of(columns), INTERCEPT))
    inputs = set(schema.sources(schema.covariates[at[_is_coded(schema)[at]]]))
    stand_ins = [j for j in schema.measured if inputs.issuperset(schema.sources(np.array([j])))]
    return np.union1d(at, np.searchsorted(schema.covariates, stand_ins))


def _first_leverage(table: TrainingTable, location: Location, robust: RobustSettings) -> Leverage:
    """Set up the weights that the covariates give by themselves, before any fit."""
    if robust.leverage is None:
        return Leverage([], robust.delta)
    designs = [
        _measured(table.source.schema, each)
        for each in (table.source.schema.fixed, table.spec.random)
    ]
    return fit_leverage(table.source.rows, location, designs, robust.leverage, robust.delta)


def _vetting(
    posed: RobustProblem, raw: Partitioned[RawRows], first: Leverage, location: Location
) -> tuple[Vetting, Partitioned[RawRows]]:
    """Fit the full model roughly, and return how it judges far rows, and their final weights.

    A further distance is added, over only the columns that clearly matter.
    """
    cleaned = posed.run(lambda search: search.pilot.cleaned)[0]
    reference, design = cleaned.reference, posed.scaled.design.select(cleaned.fixed, cleaned.random)
    data = posed.full.data.select_keeping_factors(cleaned.fixed, cleaned.random)
    coef_cov = invert_gram(data.at(reference.cov_factor).information[:-1, :-1])
    matters = reference.coef**2 > math.log(data.n) * cleaned.scale**2 * coef_cov.diagonal()
    schema, terms = posed.scaled.table.spec.schema, posed.problem.terms
    if not terms.is_plain and schema.encoding is not None:  # a t depends on the coding here
        coded = np.isin(posed.scaled.design.fixed.columns, schema.covariates[_is_coded(schema)])
        matters |= terms.masks(terms.with_needs(terms.fixed[coded].tolist()))[0][cleaned.fixed]
    sources = _measured(schema, design.fixed.columns[matters])
    slope = data.posterior(reference.cov_factor, reference.coef).slope
    suspicion = with_distance_over(first, location, sources)
    vetting = Vetting(suspicion, design, reference, slope, coef_cov, cleaned.c, cleaned.scale)
    judged = raw.map(judge_rows, first, vetting)
    gram = posed.full.data.d_gram[cleaned.fixed][:, cleaned.fixed] + judged.total(
        SuspectRows.gram_change
    )
    vetting = replace(vetting, gram_inverse=invert_gram(gram))
    return vetting, judged.map(SuspectRows.weighted, vetting.gram_inverse)


def _n_lowered(raw: RawRows) -> int:
    return int(np.count_nonzero(raw.working_weight < 1))


def _weighted(table: TrainingTable, rows: Partitioned[RawRows]) -> TrainingTable:
    """Return the table with these rows' weights, or the very same table if none is lowered."""
    return table.reweighted(rows) if rows.total(_n_lowered) else table


def _warn_if_much_is_removed(table: TrainingTable, leverage: Leverage, rejected: float) -> None:
    """Warn if leverage removes much weight. ``rejected`` is what rows lost for their responses."""
    schema, moments = table.source.schema, table.moments
    removed = 1 - (moments.weight + rejected) / moments.given_weight
    if removed > _MUCH_REMOVED:
        lost = table.source.rows.total(weight_lost_by_column, leverage)
        order = np.argsort(-lost)
        count = np.searchsorted(lost[order].cumsum(), _BLAMED * lost.sum()) + 1
        warn(
            f"The leverage weights remove {removed:.0%} of the total weight, mostly because of "
            f"{listing(schema.names_of(schema.covariates[order[:count]]))}. If these columns are "
            "skewed rather than wrong, transform them (a logarithm, say), lower delta, or set "
            "leverage=None."
        )


def estimate_robustly(
    unweighted: TrainingTable,
    settings: Settings,
    robust: RobustSettings,
    on_progress: Callable[[], object],
) -> RobustFit:
    """Weigh the rows, then select on a cleaned response, with group weights if asked for.

    Rows get their weights in three stages: by their distance in the covariates (``leverage.py``),
    by their response if clipping would not withstand it (``rejection.py``), and by whether a first
    fit bears the far ones out (``vetting.py``). ``estimate`` then calls
    ``RobustEstimation.search``, whose ``RobustSearch`` cleans and selects.
    """
    location = locate_columns(unweighted.source.rows, unweighted.moments)
    is_coded = np.append(_is_coded(unweighted.spec.schema), False)
    location = replace(location, scale=np.where(is_coded, 0.0, location.scale))
    pose = partial(_pose, location=location, c=robust.c, settings=settings, on_progress=on_progress)
    raw, leverage = unweighted.source.rows, _first_leverage(unweighted, location, robust)
    if leverage.distances:
        raw = raw.map(weigh_rows, leverage)
    first, rejection, vetting = pose(table := _weighted(unweighted, raw)), None, None
    may_reject = (
        robust.c < math.inf and raw.local() is not None and table.moments.frequency <= MOST_ROWS
    )
    before_rejection = table.moments.weight
    if may_reject and (rejection := find_rejection(first.row_by_row)):
        raw = raw.map(rejection.weigh, True)
        first = pose(table := _weighted(unweighted, raw))
    if leverage.distances:
        vetting, vetted = _vetting(first.row_by_row, raw, leverage, location)
        rejected, table = before_rejection - table.moments.weight, _weighted(unweighted, vetted)
        _warn_if_much_is_removed(table, vetting.suspicion, rejected)
    reusable = first if first.scaled.table is table else None  # no weight has changed since
    del first  # it takes much memory

    def fit(rows: TrainingTable, plan: Plan) -> RobustOutcome:
        known = reusable if rows is table and plan == settings.plan else None
        outcome = estimate(known or pose(rows, settings=replace(settings, plan=plan)))
        assert isinstance(outcome, RobustOutcome)
        return outcome

    if robust.c_group < math.inf and table.source.labels is not None:
        outcome, groups = with_group_weights(table, fit, settings.plan, robust.c_group)
    else:
        outcome, groups = fit(table, settings.plan), None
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
        leverage=leverage,
        design=scaled.design.select(cleaned.fixed, cleaned.random),
        reference=cleaned.reference,
        n_clipped=int(n_clipped),
        n_down_weighted=int(n_down),
        weight_kept=table.moments.weight / table.moments.given_weight,
        vetting=vetting,
        rejection=rejection,
        groups=groups,
    )
    selection = replace(
        outcome.selection, converged=outcome.selection.converged and cleaned.converged
    )
    state = state.with_rows(table.source, clipped.local())
    sigma = selection.final.sigma2**0.5
    residuals = ResidualDistribution.of(clipped, robust.c * cleaned.scale, sigma)
    return RobustFit(replace(outcome, selection=selection), sandwich, state, residuals)
