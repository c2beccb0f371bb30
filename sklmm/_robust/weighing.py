"""Weighing the rows and the groups, which is the same for every lam."""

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
from .._selection.error_search import estimate
from .._selection.settings import Plan, Settings
from .._selection.stages import screen_candidates
from .._typing import Array
from ..exceptions import collect_warnings, warn
from .cleaning import discount_extremes
from .estimation import RobustEstimation, RobustOutcome, RobustProblem
from .group_weights import GroupWeights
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
from .rejection import MOST_ROWS, Rejection, find_rejection
from .scale import Huber
from .vetting import SuspectRows, Vetting, judge_rows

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


@dataclass
class Weighing:
    """The weights of a table's rows and groups, and the robust fits under them."""

    unweighted: TrainingTable
    settings: Settings
    robust: RobustSettings
    on_progress: Callable[[], object]

    def __post_init__(self) -> None:
        location = locate_columns(self.unweighted.source.rows, self.unweighted.moments)
        is_coded = np.append(_is_coded(self.unweighted.spec.schema), False)
        self._location = replace(location, scale=np.where(is_coded, 0.0, location.scale))
        self._latest: RobustEstimation | None = None
        self._last_fit: tuple[TrainingTable, Plan, RobustOutcome] | None = None
        self.leverage = _first_leverage(self.unweighted, self._location, self.robust)
        self.rejection: Rejection | None = None
        self.vetting: Vetting | None = None
        self.groups: GroupWeights | None = None
        with collect_warnings() as self.warnings:
            self.table = self._weigh_rows()
            if self.robust.c_group < math.inf and self.table.source.labels is not None:
                self.table, self.groups = with_group_weights(
                    self.table, self.fit, self.settings.plan, self.robust.c_group
                )

    def _estimation(self, table: TrainingTable, plan: Plan) -> RobustEstimation:
        """Pose a table, unless it was the latest, whose cleanings and searches then serve again."""
        settings, latest = replace(self.settings, plan=plan), self._latest
        has_zero = 0.0 in (plan.lams or ())  # which decides how the candidates are screened
        if (
            latest is None
            or latest.scaled.table is not table
            or has_zero != (0.0 in (latest.settings.plan.lams or ()))
        ):
            self._latest = latest = None  # before its successor takes memory
            latest = _pose(table, self._location, self.robust.c, settings, self._report)
        self._latest, latest.settings = latest, settings
        return latest

    def _report(self) -> None:
        self.on_progress()

    def _weigh_rows(self) -> TrainingTable:
        """Weigh the rows in three stages.

        They go by the distance in the covariates (``leverage.py``), by the response if clipping
        would not withstand it (``rejection.py``), and by whether a first fit bears the far rows out
        (``vetting.py``).
        """
        raw, leverage = self.unweighted.source.rows, self.leverage
        if leverage.distances:
            raw = raw.map(weigh_rows, leverage)
        first = self._estimation(table := _weighted(self.unweighted, raw), self.settings.plan)
        is_small = raw.local() is not None and table.moments.frequency <= MOST_ROWS
        before_rejection = table.moments.weight
        if self.robust.c < math.inf and is_small:
            self.rejection = find_rejection(first.row_by_row)
        if self.rejection:
            raw = raw.map(self.rejection.weigh, True)
            first = self._estimation(table := _weighted(self.unweighted, raw), self.settings.plan)
        if leverage.distances:
            self.vetting, vetted = _vetting(first.row_by_row, raw, leverage, self._location)
            rejected = before_rejection - table.moments.weight
            table = _weighted(self.unweighted, vetted)
            _warn_if_much_is_removed(table, self.vetting.suspicion, rejected)
        return table

    def fit(self, table: TrainingTable, plan: Plan) -> RobustOutcome:
        """Clean and select on weighted rows. ``estimate`` calls ``RobustEstimation.search``."""
        if self._last_fit is None or self._last_fit[0] is not table or self._last_fit[1] != plan:
            self._last_fit = None  # before its successor takes memory
            outcome = estimate(self._estimation(table, plan))
            assert isinstance(outcome, RobustOutcome)
            self._last_fit = table, plan, outcome
        return self._last_fit[2]
