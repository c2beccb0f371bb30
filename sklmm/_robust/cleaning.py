"""Cleaning the response: clipping it and fitting one model to it in turn, until both settle.

One round, in :meth:`Cleaning.run`:

1. Take the residuals of the observed y about the current *reference* fit, and their robust scale.
2. Move each group's random effects a step towards Huber's estimate of them.
3. Clip every studentized residual at c scales. The fitted value plus the clipped residual is the
   *corrected response* y*.
4. Take up to two Newton steps of the ordinary solver on y*. They end at the next reference.

Where the rounds settle, beta and the random effects solve Huber's estimating equations, with any
penalty that the model has. The variances also count the restored scatter.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows, restrict
from .._input.rows import Partitioned
from .._model.marginal import ModelData
from .._model.reduction import AnyReduction, reduce_rows
from .._solvers.likelihood import Point
from .._solvers.modes import starts_for_opposed_slopes
from .._solvers.newton import Control, Minimum, minimize
from .._solvers.normal import with_sums
from .._solvers.objective import Objective
from .._solvers.starts import cold_start
from .._typing import Array
from .clipping import (
    ReferenceFit,
    Residuals,
    effects_step,
    residuals_about,
    shift_effects,
    with_limit,
)
from .corrected import corrected_data
from .scale import EXTREME, Huber, robust_scale

_START_LIMIT = 3.0  # the start discounts rows beyond this many scales
_START_ROUNDS = 20
_START_AGREEMENT = 1.15  # the start ends when sigma is within this factor of the scale,
_START_PROGRESS = 0.9  # or when a round no longer shrinks the scale by this factor
_ROUNDS_PER_ITERATION = 5  # of max_iter; a round is cheap, and they converge only linearly
_STEPS_PER_ROUND = 2  # of Newton's method; y* moves again before more would pay
_CLEARLY_BETTER = 1.0  # in the log-likelihood; two rough cleanings of one optimum differ by less


@dataclass(frozen=True)
class Cleaned:
    """All that defines one corrected response: y* is y, clipped at c scales about the reference."""

    fixed: Array  # the reference fit's effects, as positions among all the candidates
    random: Array
    reference: ReferenceFit
    c: float
    scale: float
    converged: bool = True


class Cleaning:
    """The rounds of cleaning about one model."""

    def __init__(
        self, rows: Partitioned[Rows], full: AnyReduction, huber: Huber, fixed: Array, random: Array
    ) -> None:
        """``rows`` have all candidates and ``full`` their sums. The model has those at these
        positions.
        """
        self._huber, self._fixed, self._random = huber, fixed, random
        self._rows = rows.map(restrict, fixed, random)
        has_all = len(fixed) == full.data.n_fixed and len(random) == full.data.n_random
        self.reduction = full if has_all else reduce_rows(self._rows)

    def run(
        self, objective: Objective, reference: ReferenceFit, control: Control
    ) -> tuple[Cleaned, Minimum]:
        """Run rounds from a reference fit until nothing moves by ``control.tol`` standard errors.

        Return what defines y*, and the objective's minimum on it. The objective's own response is
        not used.
        """
        last_scale, last_change, is_swinging = math.nan, 0.0, False
        for _ in range(_ROUNDS_PER_ITERATION * control.max_iter):
            cleaned, data = self.clip(reference, last_scale if is_swinging else None)
            objective = with_sums(objective, data)
            start = objective.at(reference.cov_factor, reference.coef, cleaned.scale)
            minimum = minimize(objective, start, Control(control.tol, _STEPS_PER_ROUND))
            point, previous = minimum.point, reference
            reference = reference_at(data, point.coef, point.cov_factor, cleaned.reference.limit)

            change = 0.0 if math.isnan(last_scale) else math.log(cleaned.scale / last_scale)
            # A median can jump back and forth. Once it undoes half a move, scales are averaged.
            is_swinging |= change * last_change < -0.5 * last_change**2 < 0
            last_scale, last_change = cleaned.scale, change
            moved = max(_distance(data, previous, reference) / point.sigma, abs(change))
            if minimum.converged and moved < control.tol + point.rounding_error**0.5:
                return cleaned, minimum
        return replace(cleaned, converged=False), minimum

    def clip(
        self, reference: ReferenceFit, average_with: float | None = None
    ) -> tuple[Cleaned, ModelData]:
        """Do steps 1 to 3 of a round. Return what defines y*, and the model's sums on y*.

        ``average_with`` is an earlier scale, to be averaged with the new one.
        """
        residuals = self._rows.map(residuals_about, reference)
        c, scale = self._huber.c, robust_scale(residuals, self._huber)
        scale = scale if average_with is None else (scale + average_with) / 2
        reference = replace(reference, limit=c * scale)
        residuals = residuals.map(with_limit, reference.limit)
        if reference.effects.size:
            # Refitting to y* moves an effect by at most c scales a round. This step can go further.
            change = effects_step(residuals, reference)
            residuals = residuals.map(shift_effects, change)
            reference = replace(reference, effects=reference.effects + change)
        cleaned = Cleaned(self._fixed, self._random, reference, c, scale)
        return cleaned, corrected_data(residuals, self.reduction, c, scale)

    def run_from_scratch(self, objective: Objective, control: Control) -> tuple[Cleaned, Minimum]:
        """Run from a robust start, and again from any rival optimum; keep the best.

        There may be a rival where slopes within and between groups disagree. y* favours the slopes
        that it was cleaned about, so each optimum needs a y* of its own. Objectives on different
        y* compare only roughly, so a rival must win by a clear margin.
        """
        cleaned, minimum = self.run(objective, self._robust_start(objective), control)
        objective = with_sums(objective, minimum.point.marginal.data)
        for start in starts_for_opposed_slopes(objective, minimum.point):
            rival = self.run_from(objective, start, control)
            if rival[1].point.value < minimum.point.value - _CLEARLY_BETTER:
                cleaned, minimum = rival
        return cleaned, minimum

    def run_from(
        self, objective: Objective, start: Point, control: Control
    ) -> tuple[Cleaned, Minimum]:
        """Run from a point that was evaluated on an earlier y* of this model."""
        reference = reference_at(start.marginal.data, start.coef, start.cov_factor)
        return self.run(objective, reference, control)

    def reference_from(self, data: ModelData, coef: Array, cov_factor: Array) -> ReferenceFit:
        """Make a reference fit from estimates, and the sums of a y*, that span all candidates."""
        selected = data.select_keeping_factors(self._fixed, self._random)
        limit = _START_LIMIT * self._huber.null_scale
        return reference_at(selected, coef[self._fixed], cov_factor[self._random], limit)

    def _robust_start(self, objective: Objective) -> ReferenceFit:
        """Find a first reference by weighted fits, in which no response counts for over 3 scales.

        Clipping about an ordinary fit would not do: one huge outlier inflates every residual.
        """
        rows, scale = self._rows.map(discount_extremes, self._huber), math.inf
        for _ in range(_START_ROUNDS):
            data = reduce_rows(rows).data
            point, previous = cold_start(with_sums(objective, data)), scale
            limit = _START_LIMIT * min(scale, self._huber.null_scale)
            reference = reference_at(data, point.coef, point.cov_factor, limit)
            # The hat values must be those of the rows without the start's weights.
            unweighted = self.reduction.data.posterior_without_slopes(point.cov_factor, point.coef)
            reference = replace(reference, root=unweighted.root, sums=unweighted.sums)
            residuals = self._rows.map(residuals_about, reference)
            scale = robust_scale(residuals, self._huber)
            if point.sigma < _START_AGREEMENT * scale or scale > _START_PROGRESS * previous:
                break
            rows = residuals.map(_discount_outliers, _START_LIMIT * scale)
        return reference


def reference_at(
    data: ModelData, coef: Array, cov_factor: Array, limit: float = math.inf
) -> ReferenceFit:
    """Complete beta and L to a reference fit, with the effects that these sums predict."""
    effects = data.posterior_without_slopes(cov_factor, coef)
    return ReferenceFit(coef, cov_factor, effects.mean, effects.root, limit, effects.sums)


def discount_extremes(rows: Rows, huber: Huber) -> Rows:
    """Weigh down the responses that lie far from the median, before there is any model."""
    excess = np.abs(rows.y - huber.y_median) / (EXTREME * huber.y_spread)
    return replace(rows, working_weight=rows.working_weight / np.maximum(excess, 1.0) ** 2)


def _discount_outliers(residuals: Residuals, limit: float) -> Rows:
    """Weigh each row so that its weighted squared residual is at most that at the limit."""
    weights = residuals.huber_weights(limit) ** 2
    return replace(residuals.rows, working_weight=residuals.rows.working_weight * weights)


def _distance(data: ModelData, old: ReferenceFit, new: ReferenceFit) -> float:
    """Return ``sqrt(sum(change in a fitted value^2) / number of effects)``.

    Divided by sigma, that is about the typical change in an effect, in its standard errors.
    """
    coef = new.coef - old.coef
    effects = new.effects @ new.cov_factor.T - old.effects @ old.cov_factor.T
    return math.sqrt(data.fitted_squares(coef, effects) / max(len(coef) + new.n_effects, 1))


def cleaned_residuals(rows: Partitioned[Rows], cleaned: Cleaned) -> Partitioned[Residuals]:
    """Return the residuals that a y* was made from, attached to rows that have all candidates."""
    return rows.map(_residuals_on_all_candidates, cleaned)


def _residuals_on_all_candidates(rows: Rows, cleaned: Cleaned) -> Residuals:
    selected = restrict(rows, cleaned.fixed, cleaned.random)
    return replace(residuals_about(selected, cleaned.reference), rows=rows)
