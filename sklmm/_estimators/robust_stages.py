"""The stages that a robust fit adds: leverage weights, cleaning, and sandwich standard errors."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from .._design.leverage import (
    Leverage,
    Location,
    also_on,
    blame,
    fit_leverage,
    locate_columns,
    weigh_rows,
)
from .._design.moments import measure
from .._design.rows import Partitioned, RawRows, Rows
from .._design.scaling import Design
from .._design.schema import INTERCEPT
from .._design.source import Source
from .._design.table import listing
from .._model.clipping import Anchor, Residuals
from .._model.likelihood import whiten
from .._model.linalg import invert_gram
from .._model.posterior import posterior
from .._model.sums import Reduced, Reduction, group_sums, reduce_sums
from .._model.vetting import Vetting, vet_rows
from .._solvers.cleaning import Huber, ScaleCollapse, cleaned_residuals, discount_extremes, restrict
from .._solvers.problem import Model, Problem
from .._solvers.robust import RobustSearch
from .._typing import Array
from ..exceptions import warn
from .fitted import Fitted, RobustState, assemble
from .parameters import Settings
from .stages import Prepared, Survey, pose_problem, prepare, screen_candidates

T = TypeVar("T")


@dataclass(frozen=True)
class RobustSettings:
    c: float
    delta: float
    leverage: str | None

    @property
    def is_off(self) -> bool:
        return self.c == math.inf and self.leverage is None


@dataclass(frozen=True)
class _Posed:
    """Weighted rows, ready for a robust search."""

    prepared: Prepared
    full: Reduction
    problem: Problem
    huber: Huber

    def run(self, task: Callable[[RobustSearch], T]) -> tuple[T, bool]:
        """The result, and whether the mean absolute residual had to stand in for the MAD."""
        search = partial(RobustSearch, self.prepared.rows, self.full, self.problem)
        if not self.huber.by_mean:
            with suppress(ScaleCollapse):
                return task(search(self.huber)), False
        return task(search(replace(self.huber, by_mean=True))), True


def _reweighted(found: Survey, rows: Partitioned[RawRows]) -> Survey:
    return Survey(replace(found.source, rows=rows), rows.total(measure), found.random)


def _pose(
    found: Survey, location: Location, c: float, settings: Settings, tick: Callable[[], object]
) -> _Posed:
    prepared = prepare(found, settings, y_centre=float(location.median[-1]))
    spread, moments = float(location.scale[-1]), found.moments
    tied = spread <= 1e-14 * abs(location.median[-1])
    huber = Huber(
        c,
        centre=location.median[-1] - prepared.design.y_centre,
        spread=max(float(moments.sd[-1]) if tied else spread, 1e-100),
        by_mean=tied,
        unit=moments.mean_precision**0.5,
        count_copies=not moments.n_fractional,
    )
    prepared = screen_candidates(prepared, settings, partial(discount_extremes, huber=huber))
    full = reduce_sums(prepared.rows.total(group_sums))
    return _Posed(prepared, full, pose_problem(prepared, full.data, settings, tick), huber)


def _first_leverage(found: Survey, location: Location, robust: RobustSettings) -> Leverage:
    if robust.leverage is None:
        return Leverage([], robust.delta)
    schema = found.source.schema
    designs = [
        np.searchsorted(schema.covariates, columns[columns != INTERCEPT])
        for columns in (schema.fixed, found.random)
    ]
    return fit_leverage(found.source.rows, location, designs, robust.leverage, robust.delta)


def _weighted_gram(raw: RawRows, design: Design) -> Array:
    x = design.fixed.design(raw.values)
    return (x.T * (raw.frequency * raw.precision * raw.leverage_weight)) @ x


def _vetting(
    posed: _Posed, raw: Partitioned[RawRows], first: Leverage, location: Location
) -> Vetting:
    """Fit the full model roughly, and add a distance over the columns that clearly matter."""
    cleaned = posed.run(RobustSearch.clean_at_pilot)[0][0]
    anchor, design = cleaned.anchor, posed.prepared.design.select(cleaned.fixed, cleaned.random)
    data = posed.full.data.select(cleaned.fixed, cleaned.random)
    coef_cov = invert_gram(whiten(data, anchor.cov_factor).information[:-1, :-1])
    matters = anchor.coef**2 > math.log(data.n) * cleaned.scale**2 * coef_cov.diagonal()
    sources = design.fixed.sources[matters & (design.fixed.columns != INTERCEPT)]
    slope = posterior(data, anchor.cov_factor, anchor.coef).slope
    vetting = Vetting(
        also_on(first, location, sources), design, anchor, slope, coef_cov, cleaned.c, cleaned.scale
    )
    gram = raw.map(vet_rows, first, vetting).total(_weighted_gram, design)
    return replace(vetting, gram_inverse=invert_gram(gram))


def _warn_if_much_is_removed(found: Survey, leverage: Leverage) -> None:
    schema, removed = found.source.schema, 1 - found.moments.weight / found.moments.given_weight
    if removed > 0.25:
        lost = found.source.rows.total(blame, leverage)
        order = np.argsort(-lost)
        count = np.searchsorted(lost[order].cumsum(), 0.8 * lost.sum()) + 1
        warn(
            f"The leverage weights remove {removed:.0%} of the total weight, mostly because of "
            f"{listing(schema.names_of(schema.covariates[order[:count]]))}. If these columns are "
            "skewed rather than wrong, transform them (a logarithm, say), lower delta, or set "
            "leverage=None."
        )


def _huber_sums(found: Residuals, limit: float) -> Array:
    """The rows clipped and down-weighted; then the weight, the part unclipped, and its squares."""
    rows, outliers = found.rows, found.outliers(limit)
    weight = rows.frequency * rows.leverage_weight
    squares = weight @ (found.clipped(limit) / found.spread) ** 2
    down_weighted = (rows.leverage_weight < 1).sum()
    return np.array([outliers.sum(), down_weighted, weight.sum(), weight @ ~outliers, squares])


def _within_grams(rows: Rows, model: Model, absorbed: Array) -> Array:
    """The sums of ``w u u'`` and of ``w^2 u u'``, with u a row of X less its fitted random part."""
    rows = restrict(rows, model.fixed, model.random)
    within = rows.x - rows.grouping.apply(rows.z, absorbed[rows.grouping.ids])
    weighted = within * rows.weight[:, None]
    return np.array([weighted.T @ within, (weighted.T * rows.leverage_weight) @ within])


def _sandwich(rows: Partitioned[Rows], huber_variance: float, data: Reduced, model: Model) -> Array:
    """The variance of beta when the errors have Huber's variance, whatever their weights.

    The part of ``X' V^-1 X`` that is due to the random effects stands.
    """
    data, factor = data.select(model.fixed, model.random), model.cov_factor[model.random]
    absorbed = factor @ posterior(data, factor, model.coef[model.fixed]).slope
    assumed, actual = rows.total(_within_grams, model, absorbed)
    noise = huber_variance * data.n / max(data.n - len(model.fixed), 1)
    noise = max(noise, model.sigma2)  # Huber's residuals run small in small groups
    information = whiten(data, factor).information[:-1, :-1]
    bread = invert_gram(information)
    return bread @ (model.sigma2 * (information - assumed) + noise * actual) @ bread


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
    pose = partial(_pose, location=location, c=robust.c, settings=settings, tick=tick)
    found, raw = unweighted, unweighted.source.rows
    leverage, vetting = _first_leverage(unweighted, location, robust), None
    if leverage.distances:
        first = pose(_reweighted(unweighted, raw.map(weigh_rows, leverage)))
        vetting = _vetting(first, raw, leverage, location)
        del first  # its rows are as large as the table
        found = _reweighted(unweighted, raw.map(vet_rows, leverage, vetting))
        _warn_if_much_is_removed(found, vetting.suspicion)
    posed = pose(found)
    result, by_mean = posed.run(lambda search: search.run(settings.plan))
    if by_mean:
        warn(
            "Over half of the rows can be fitted exactly, because responses are tied or rows "
            "repeat, so the MAD is 0. The mean absolute residual sets the clipping limit instead, "
            "and it resists outliers less well."
        )
    prepared, cleaned = posed.prepared, result.cleaned
    clipped = cleaned_residuals(prepared.rows, cleaned)
    n_clipped, n_down, weight, inside, squares = clipped.total(
        _huber_sums, robust.c * cleaned.scale
    )
    sandwich = partial(_sandwich, prepared.rows, squares / weight / max(inside / weight, 0.1) ** 2)
    fitted = assemble(prepared, result.problem, result.selection, settings, sandwich)
    state = RobustState(
        c=robust.c,
        scale=cleaned.scale,
        leverage=leverage,
        design=prepared.design.select(cleaned.fixed, cleaned.random),
        anchor=cleaned.anchor,
        n_clipped=int(n_clipped),
        n_down_weighted=int(n_down),
        weight_kept=found.moments.weight / found.moments.given_weight,
        vetting=vetting,
    )
    return replace(
        fitted,
        converged=fitted.converged and cleaned.converged,
        robust=_with_rows(state, found.source, clipped.local()),
    )
