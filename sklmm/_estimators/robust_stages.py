"""The stages that a robust fit adds: leverage weights, cleaning, and sandwich standard errors."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._design.leverage import Leverage, Location, blame, fit_leverage, locate_columns, weigh_rows
from .._design.moments import measure
from .._design.schema import INTERCEPT
from .._design.source import Source
from .._design.table import listing
from .._model.clipping import Anchor, Residuals
from .._model.linalg import invert_gram
from .._model.sums import Reduction, group_sums, reduce_sums
from .._solvers.cleaning import Huber, ScaleCollapse, cleaned_residuals, discount_extremes, restrict
from .._solvers.problem import Model, Problem
from .._solvers.robust import RobustSearch, RobustSelection
from .._solvers.search import Plan
from .._typing import Array
from ..exceptions import warn
from .fitted import Fitted, RobustState, assemble
from .parameters import Settings
from .stages import Prepared, Survey, pose_problem, prepare, screen_if_wide


@dataclass(frozen=True)
class RobustSettings:
    c: float
    delta: float
    leverage: str | None

    @property
    def is_off(self) -> bool:
        return self.c == math.inf and self.leverage is None


def _weigh(found: Survey, location: Location, robust: RobustSettings) -> tuple[Survey, Leverage]:
    if robust.leverage is None:
        return found, Leverage([], robust.delta)
    source, schema = found.source, found.source.schema
    designs = [
        np.searchsorted(schema.covariates, columns[columns != INTERCEPT])
        for columns in (schema.fixed, found.random)
    ]
    leverage = fit_leverage(source.rows, location, designs, robust.leverage, robust.delta)
    rows = source.rows.map(weigh_rows, leverage)
    moments = rows.total(measure)
    removed = 1 - moments.weight / moments.frequency
    if removed > 0.25:
        lost = rows.total(blame, leverage)
        order = np.argsort(-lost)
        count = np.searchsorted(lost[order].cumsum(), 0.8 * lost.sum()) + 1
        warn(
            f"The leverage weights remove {removed:.0%} of the total weight, mostly because of "
            f"{listing(schema.names_of(schema.covariates[order[:count]]))}. If these columns are "
            "skewed rather than wrong, transform them (a logarithm, say), lower delta, or set "
            "leverage=None."
        )
    return Survey(replace(source, rows=rows), moments, found.random), leverage


def _huber(found: Survey, location: Location, c: float, y_centre: float) -> Huber:
    spread, sd = float(location.scale[-1]), float(found.moments.sd[-1])
    tied = spread <= 1e-14 * abs(location.median[-1])
    return Huber(c, location.median[-1] - y_centre, max(sd if tied else spread, 1e-100), tied)


def _search(
    prepared: Prepared, full: Reduction, problem: Problem, huber: Huber, plan: Plan
) -> RobustSelection:
    if not huber.by_mean:
        with suppress(ScaleCollapse):
            return RobustSearch(prepared.rows, full, problem, huber).run(plan)
    warn(
        "Over half of the rows can be fitted exactly, because responses are tied or rows "
        "repeat, so "
        "the MAD is 0. The mean absolute residual sets the clipping limit instead, and it resists "
        "outliers less well."
    )
    return RobustSearch(prepared.rows, full, problem, replace(huber, by_mean=True)).run(plan)


@dataclass(frozen=True)
class _Tally:
    counts: Array  # rows clipped and down-weighted; then Huber's sums for the sandwich
    assumed: Array  # sum of w u u', with u a row of X less its fitted random part
    actual: Array  # sum of w^2 u u'

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(
            self.counts + other.counts, self.assumed + other.assumed, self.actual + other.actual
        )


def _tally(found: Residuals, limit: float, model: Model, absorbed: Array) -> _Tally:
    rows = restrict(found.rows, model.fixed, model.random)
    weight, outliers = rows.weight, found.outliers(limit)
    counts = [
        outliers.sum(),
        (rows.leverage_weight < 1).sum(),
        weight @ ~outliers,
        weight @ (found.clipped(limit) / found.spread) ** 2,
    ]
    within = rows.x - rows.grouping.apply(rows.z, absorbed[rows.grouping.ids])
    weighted = within * weight[:, None]
    actual = (weighted * rows.leverage_weight[:, None]).T @ within
    return _Tally(np.array(counts), weighted.T @ within, actual)


def _sandwich(fitted: Fitted, tally: _Tally, total_weight: float) -> Array:
    """The variance of beta when the errors have Huber's variance, whatever their weights.

    The part of ``X' V^-1 X`` that is due to the random effects stands.
    """
    inside, squares = tally.counts[2:] / total_weight
    noise = squares / max(inside, 0.1) ** 2 * fitted.n / max(fitted.n - len(fitted.coef), 1)
    noise = max(noise, fitted.sigma2)  # Huber's residuals run small in small groups
    information = fitted.information[:-1, :-1]
    bread = invert_gram(information)
    return bread @ (fitted.sigma2 * (information - tally.assumed) + noise * tally.actual) @ bread


def _per_row(source: Source, values: Array, blank: float) -> Array:
    result = np.full(source.n_input, blank, dtype=values.dtype)
    result[source.positions] = values
    return result


def _with_rows(state: RobustState, source: Source, clipped: Residuals | None) -> RobustState:
    """Add the per-row results, in input order, when the rows are in memory."""
    raw = source.rows.local()
    if raw is None:
        return state
    outliers, corrected = np.zeros(len(raw.response), dtype=bool), raw.response
    if clipped is not None:
        limit = state.c * state.scale
        outliers = clipped.outliers(limit)
        corrected = np.where(outliers, clipped.corrected(limit) + state.design.y_centre, corrected)
    return replace(
        state,
        weights=_per_row(source, raw.leverage_weight, 1.0),
        y_corrected=_per_row(source, corrected, np.nan),
        outliers=_per_row(source, outliers, False),
    )


def mark_untouched(fitted: Fitted, source: Source) -> Fitted:
    """An ordinary fit as a robust one that changed no row."""
    anchor = Anchor(fitted.coef, fitted.cov_factor, fitted.effects.mean, fitted.effects.root)
    state = RobustState(math.inf, fitted.sigma2**0.5, Leverage([], 1.0), fitted.design, anchor)
    return replace(fitted, robust=_with_rows(state, source, None))


def estimate_robustly(
    unweighted: Survey, settings: Settings, robust: RobustSettings, tick: Callable[[], object]
) -> Fitted:
    location = locate_columns(unweighted.source.rows, unweighted.moments)
    found, leverage = _weigh(unweighted, location, robust)
    prepared = prepare(found, settings, y_centre=float(location.median[-1]))
    huber = _huber(found, location, robust.c, prepared.design.y_centre)
    prepared = screen_if_wide(prepared, settings, partial(discount_extremes, huber=huber))
    full = reduce_sums(prepared.rows.total(group_sums))
    problem = pose_problem(prepared, full.data, settings, tick)

    result = _search(prepared, full, problem, huber, settings.plan)
    fitted = assemble(prepared, result.problem, result.selection, settings)

    cleaned, moments = result.cleaned, found.moments
    clipped = cleaned_residuals(prepared.rows, cleaned)
    absorbed = fitted.cov_factor @ fitted.effects.slope
    tally = clipped.total(_tally, robust.c * cleaned.scale, result.selection.final, absorbed)
    state = RobustState(
        c=robust.c,
        scale=cleaned.scale,
        leverage=leverage,
        design=prepared.design.select(cleaned.fixed, cleaned.random),
        anchor=cleaned.anchor,
        n_clipped=int(tally.counts[0]),
        n_down_weighted=int(tally.counts[1]),
        weight_kept=moments.weight / moments.frequency,
    )
    return replace(
        fitted,
        coef_cov=_sandwich(fitted, tally, moments.weight),
        converged=fitted.converged and cleaned.converged,
        robust=_with_rows(state, found.source, clipped.local()),
    )
