"""Alternating between clipping the response and fitting a model to it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._design.rows import Rows, restrict
from .._input.grouping import PerGroup
from .._input.rows import Partitioned
from .._model.marginal import ModelData
from .._model.reduction import AnyReduction, reduce_rows
from .._model.sums import ResponseSums, response_sums, z_sums
from .._solvers.modes import starts_for_opposed_slopes
from .._solvers.newton import Control, Minimum, minimize
from .._solvers.normal import sums_of, with_sums
from .._solvers.objective import Objective
from .._solvers.starts import cold_start
from .._threads import by_rows
from .._typing import Array
from .clipping import (
    ReferenceFit,
    Residuals,
    effects_step,
    kernels_for,
    residuals,
    shift_effects,
    with_limit,
)
from .quantiles import MAD_TO_SD, SKETCH_SIZE, Sketch, sketch
from .restored import restored

T = TypeVar("T")

_START_LIMIT = 3.0  # the start discounts rows beyond this many scales
_START_ROUNDS = 20
_START_AGREEMENT = 1.15  # the start ends when sigma is within this factor of the scale,
_START_PROGRESS = 0.9  # or when a round no longer shrinks the scale by this one
_COLLAPSE = 1e-6  # of the response's spread
_ROUNDS_PER_ITERATION = 5  # of max_iter; a round is cheap, and they converge linearly
_CLEARLY_BETTER = 1.0  # in the log-likelihood; two rough cleanings of one optimum differ by less
_GROSS = 3.5  # scales beyond which a residual is hardly normal noise
_CERTAIN = 5.0  # and beyond which it certainly is not


@dataclass(frozen=True)
class Huber:
    """The clipping constant, and a first idea of where the response lies."""

    c: float
    centre: float
    spread: float
    by_mean: bool = False  # a mean absolute residual stands in for the MAD
    unit: float = 1.0  # the root of the mean precision, which turns ``spread`` into a scale
    count_copies: bool = True  # whole frequencies are repeated rows; other weights are not


class ScaleCollapse(Exception):
    """Over half of the rows are fitted exactly, so the MAD of the residuals is 0."""


def with_usable_scale(task: Callable[[Huber], T], huber: Huber) -> tuple[T, bool]:
    """The result, and whether the mean absolute residual had to stand in for the MAD."""
    if not huber.by_mean:
        with suppress(ScaleCollapse):
            return task(huber), False
    return task(replace(huber, by_mean=True)), True


@dataclass(frozen=True)
class Cleaned:
    """Everything that defines one corrected response, and its residuals if they are in memory."""

    fixed: Array
    random: Array
    reference: ReferenceFit
    c: float
    scale: float
    errors: Residuals | None = None
    converged: bool = True
    data: ModelData | None = None  # with y*, if the model has all candidates


@dataclass(frozen=True)
class Corrected:
    """All candidates with the corrected response, and the factor on the criterion's costs.

    A clipped row adds noise to Huber's estimate and no information. Gross outliers that take a
    share e of the residual degrees of freedom inflate every likelihood ratio by about
    ``(1 - e)^-2``, and unless the cost of a parameter grows likewise, noise gets selected.
    Clean data has next to no such rows.
    """

    data: ModelData
    inflation: float


@dataclass(frozen=True)
class _CorrectedSums:
    response: ResponseSums
    lost: float  # the squares of marginal residuals that the good rows lost
    pair: PerGroup  # Z' W times those residuals, with and without what was clipped from good rows

    def __add__(self, other: "_CorrectedSums") -> "_CorrectedSums":
        return _CorrectedSums(
            self.response + other.response, self.lost + other.lost, self.pair + other.pair
        )


def _studentized(errors: Residuals, count_copies: bool, size: int | None) -> Sketch:
    """A few heavy rows fit themselves exactly, and as copies they would take over the median."""
    counts = errors.rows.frequency if count_copies else np.ones(len(errors.values))
    sizes = errors.values / errors.spread
    return sketch(np.abs(sizes, out=sizes), counts, size)


def _scale(errors: Partitioned[Residuals], huber: Huber) -> float:
    """The MAD of the studentized residuals, as a standard deviation. c of these is the limit."""
    sizes = errors.total(
        _studentized, huber.count_copies, SKETCH_SIZE if errors.local() is None else None
    )
    spread = huber.spread * huber.unit
    if huber.by_mean:
        capped = np.minimum(sizes.values, 2 * _START_LIMIT * spread)
        mean = float(np.average(capped, weights=sizes.weights))
        return max(math.sqrt(math.pi / 2) * mean, _COLLAPSE * spread)
    scale = MAD_TO_SD * sizes.median()
    if scale < _COLLAPSE * spread:
        raise ScaleCollapse
    return scale


def _corrected_sums(
    errors: Residuals, c: float, scale: float, only_gross: bool = False
) -> _CorrectedSums:
    rows, operator, limit = errors.rows, errors.operator, c * scale
    if not only_gross and (kernels := kernels_for(rows)):
        fit = errors.fitted, errors.marginal, errors.values, errors.spread
        weights, ids = (rows.weight, rows.frequency, rows.precisions), rows.grouping.ids
        with_z, with_x, squares, lost = kernels.corrected_sums(
            rows.x,
            rows.z,
            rows.y,
            *fit,
            *weights,
            rows.grouping.ends,
            c,
            scale,
            _GROSS,
            _CERTAIN,
            3,
        )
        response = ResponseSums(PerGroup(ids, with_z[:, :, 0]), np.append(with_x, squares))
        return _CorrectedSums(response, lost, PerGroup(ids, with_z[:, :, 1:]))
    trust = (_CERTAIN - errors.unclipped_sizes(limit) / scale) / (_CERTAIN - _GROSS)
    good = (errors.values - errors.clipped(limit)) * np.clip(trust, 0.0, 1.0)
    corrected = errors.corrected(limit)
    if only_gross:
        corrected, good = corrected + good, np.zeros_like(good)
    marginal = corrected - errors.marginal
    pair = operator.solve(np.array([marginal + good, marginal]).T)
    lost = good @ pair[:, 0] + good @ pair[:, 1]
    unweighted = rows.frequency * operator.local_precision
    lost += scale**2 * (unweighted - operator.local_weight) @ errors.spread**2
    return _CorrectedSums(
        response_sums(rows, corrected, operator.solve(corrected)),
        float(lost),
        z_sums(rows, pair),
    )


def _corrected(
    errors: Partitioned[Residuals],
    reduction: AnyReduction,
    cleaned: Cleaned,
    only_gross: bool = False,
) -> ModelData:
    """The data with y* for y.

    Clipping and weights also take scatter from rows that are plain normal noise. For the
    variances it goes back in, which keeps them consistent for any c and any size of group.
    ``only_gross`` puts it back into y* itself, so that only the gross outliers stay clipped.
    """
    sums = errors.total(_corrected_sums, cleaned.c, cleaned.scale, only_gross)
    return restored(reduction, sums.response, sums.pair.in_label_order(), sums.lost)


def reference_at(data: ModelData, coef: Array, cov_factor: Array) -> ReferenceFit:
    return ReferenceFit.of(coef, cov_factor, data.posterior_without_slopes(cov_factor, coef))


def _excess(y: Array, huber: Huber) -> Array:
    return np.abs(y - huber.centre) / (2 * _START_LIMIT * huber.spread)


def _n_extremes(rows: Rows, huber: Huber) -> int:
    """Of the lowest and the highest response."""
    ends = np.array([rows.y.min(initial=huber.centre), rows.y.max(initial=huber.centre)])
    return int(np.count_nonzero(_excess(ends, huber) > 1))


def discount_extremes(rows: Rows, huber: Huber) -> Rows:
    """Weigh down responses far from the median, before there is any model."""
    excess = _excess(rows.y, huber)
    return replace(rows, working_weight=rows.working_weight / np.maximum(excess, 1.0) ** 2)


def _discounted(errors: Residuals, scale: float) -> Rows:
    weights = errors.huber_weights(_START_LIMIT * scale) ** 2
    return replace(errors.rows, working_weight=errors.rows.working_weight * weights)


def _distance(data: ModelData, old: ReferenceFit, new: ReferenceFit) -> float:
    """The root mean square change of the fitted values, per effect that was fitted."""
    coef = new.coef - old.coef
    effects = new.effects @ new.cov_factor.T - old.effects @ old.cov_factor.T
    count = len(coef) + new.n_effects
    return math.sqrt(data.fitted_squares(coef, effects) / max(count, 1))


class Cleaning:
    """The corrected response of one model, given as positions among the candidates."""

    def __init__(
        self, rows: Partitioned[Rows], full: AnyReduction, huber: Huber, fixed: Array, random: Array
    ) -> None:
        self._huber, self._fixed, self._random = huber, fixed, random
        self._rows = rows.map(restrict, fixed, random)
        self._is_whole = len(fixed) == full.data.n_fixed and len(random) == full.data.n_random
        self.reduction = full if self._is_whole else reduce_rows(self._rows)
        self._at_start: tuple[ReferenceFit, Partitioned[Residuals], float] | None = None

    def is_of(self, fixed: Array, random: Array) -> bool:
        return np.array_equal(fixed, self._fixed) and np.array_equal(random, self._random)

    def _measure(self, reference: ReferenceFit) -> tuple[Partitioned[Residuals], float]:
        """The residuals and their scale. Those at the start are known."""
        known, self._at_start = self._at_start, None
        if known is not None and known[0] is reference:
            return known[1:]
        errors = self._rows.map(residuals, reference)
        return errors, _scale(errors, self._huber)

    def robust_start(self, objective: Objective) -> ReferenceFit:
        """Weighted fits in which no response, however large, counts for more than a few scales."""
        rows, plain, scale = self._rows, self.reduction.data, math.inf
        if rows.total(_n_extremes, self._huber):
            rows = rows.map(discount_extremes, self._huber)
        for _ in range(_START_ROUNDS):
            data = plain if rows is self._rows else reduce_rows(rows).data
            objective = with_sums(objective, data)
            point = cold_start(objective)
            reference = reference_at(data, point.coef, point.cov_factor)
            if data is not plain:
                whole = plain.posterior_without_slopes(reference.cov_factor, reference.coef)
                reference = replace(reference, root=whole.root, sums=whole.sums)
            limit = _START_LIMIT * min(scale, self._huber.spread * self._huber.unit)
            reference = replace(reference, limit=limit)
            before, (errors, scale) = scale, self._measure(reference)
            if point.sigma < _START_AGREEMENT * scale or scale > _START_PROGRESS * before:
                break
            rows = errors.map(_discounted, scale)
        self._at_start = reference, errors, scale
        return reference

    def start_from(self, data: ModelData, coef: Array, cov_factor: Array) -> ReferenceFit:
        """A reference fit from estimates and corrected data over all candidates."""
        selected = data.select_keeping_factors(self._fixed, self._random)
        reference = reference_at(selected, coef[self._fixed], cov_factor[self._random])
        return replace(reference, limit=_START_LIMIT * self._huber.spread * self._huber.unit)

    def step(
        self, reference: ReferenceFit, blend: float | None = None
    ) -> tuple[Cleaned, ModelData]:
        """Clip once about a fit. ``blend`` is a last scale to average the new one with."""
        errors, scale = self._measure(reference)
        scale = scale if blend is None else (scale + blend) / 2
        reference = replace(reference, limit=self._huber.c * scale)
        errors = errors.map(with_limit, reference.limit)
        if reference.effects.size:
            # y* alone moves an effect by at most c scales a step; reweighting has no such limit.
            change = effects_step(errors, reference)
            errors = errors.map(shift_effects, change)
            reference = replace(reference, effects=reference.effects + change)
        cleaned = Cleaned(
            self._fixed, self._random, reference, self._huber.c, scale, errors.local()
        )
        data = _corrected(errors, self.reduction, cleaned)
        return replace(cleaned, data=data if self._is_whole else None), data

    def run(
        self, objective: Objective, reference: ReferenceFit, control: Control
    ) -> tuple[Cleaned, Minimum]:
        """Alternate until nothing moves by more than ``control.tol`` standard errors."""
        scale, last_move, blend = math.inf, 0.0, False
        for _ in range(_ROUNDS_PER_ITERATION * control.max_iter):
            cleaned, data = self.step(reference, scale if blend else None)
            objective = with_sums(objective, data)
            start = objective.at(reference.cov_factor, reference.coef, cleaned.scale)
            minimum = minimize(objective, start, Control(control.tol, 2))
            point = minimum.point
            before, reference = reference, reference_at(data, point.coef, point.cov_factor)
            reference = replace(reference, limit=cleaned.reference.limit)
            move = math.log(cleaned.scale / scale) if scale < math.inf else 0.0
            scale = cleaned.scale
            blend |= move * last_move < -0.5 * last_move**2 < 0  # the median is swinging
            last_move = move
            moved = max(_distance(data, before, reference) / point.sigma, abs(move))
            if minimum.converged and moved < control.tol + point.rounding_error**0.5:
                return cleaned, minimum
            cleaned = replace(cleaned, errors=None, data=None)  # before its successor takes memory
        return replace(cleaned, converged=False), minimum

    def run_from_scratch(self, objective: Objective, control: Control) -> tuple[Cleaned, Minimum]:
        """y* favours the slopes that it was cleaned about, so opposed ones get their own y*."""
        cleaned, minimum = self.run(objective, self.robust_start(objective), control)
        objective = with_sums(objective, minimum.point.marginal.data)
        for start in starts_for_opposed_slopes(objective, minimum.point):
            reference = reference_at(sums_of(objective.likelihood), start.coef, start.cov_factor)
            rival = self.run(objective, reference, control)
            if rival[1].point.value < minimum.point.value - _CLEARLY_BETTER:
                cleaned, minimum = rival
        return cleaned, minimum


def _residuals_of_all(rows: Rows, cleaned: Cleaned) -> Residuals:
    errors = cleaned.errors or residuals(
        restrict(rows, cleaned.fixed, cleaned.random), cleaned.reference
    )
    return replace(errors, rows=rows)


def cleaned_residuals(rows: Partitioned[Rows], cleaned: Cleaned) -> Partitioned[Residuals]:
    """``rows`` are those that were cleaned, with all candidates."""
    return rows.map(_residuals_of_all, cleaned)


def _gross_and_room(errors: Residuals, limit: float) -> Array:
    weight = errors.operator.local_weight
    precision = np.broadcast_to(errors.operator.local_precision, len(weight))

    def sums(at: slice) -> tuple[float, float]:
        gross = errors.outliers(limit, at)
        return (weight[at][gross] / precision[at][gross]).sum(), weight[at] @ errors.spread[at] ** 2

    return np.sum(by_rows(sums, len(weight)), axis=0)


def corrected_data(
    rows: Partitioned[Rows], full: AnyReduction, cleaned: Cleaned, *, only_gross: bool = False
) -> Corrected:
    errors = cleaned_residuals(rows, cleaned)
    gross, room = errors.total(_gross_and_room, max(cleaned.c, _GROSS) * cleaned.scale)
    known = None if only_gross else cleaned.data
    data = known or _corrected(errors, full, cleaned, only_gross)
    return Corrected(data, max(1 - gross / room, 0.5) ** -2)
