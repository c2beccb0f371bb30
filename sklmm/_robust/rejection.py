"""Gross outliers that clipping cannot resist, found from a start of high breakdown.

Clipping bounds a row's pull, but not the scale. If outliers lie on one side, fill half of a group
or hide behind many random effects, the fit follows them, the scale grows, and in the end they pass
for noise. Here they are found by least trimmed squares and by readmitting every
row that the others predict. They lose their weight only where clipping is not enough.

There is no clipping scale yet, so here a row counts as gross if it lies about 5 standard deviations
from what the rows that are kept predict. The gross rows decide whether this stage acts. If it does,
weights start to fall at about 3.5.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, stdtrit

from .._design.covariance import PATTERNS
from .._design.rows import Rows, restrict
from .._design.scaling import Design, scale_rows
from .._input.rows import RawRows
from .._model.linalg import invert_gram, row_dots
from .._model.posterior import on_rows
from .._model.reduction import reduce_rows
from .._selection.pilot import is_crowded, pilot_setup
from .._selection.unpenalized import SLIGHT_RIDGE
from .._solvers.newton import minimize
from .._solvers.normal import NormalLikelihood, sums_of
from .._solvers.starts import cold_start
from .._storage import record
from .._typing import Array
from .cleaning import cleaned_residuals, reference_at
from .clipping import ReferenceFit, reference_on, residuals_about
from .estimation import RobustProblem

MOST_ROWS = 20_000  # beyond this the search costs much, and no few groups can upset the scale
_ROWS_PER_COLUMN = 4  # with fewer, a trimmed fit can make any rows look like outliers
_KEPT = 0.7  # the share of the rows that the first fit uses
_TRIMMING_ROUNDS, _READMITTING_ROUNDS = 6, 10
_DOUBTFUL, _REJECTED = 3.5, 5.0  # standard deviations of a prediction, not scales of a clipping
_AS_NOISE = 3.5  # scales of the clipped fit, within which it takes a residual for noise
_FALL, _FARTHEST = 8, 5.0  # a row's weight falls as this power of its size, up to so many limits
_LEFT_OUT = 1e-8  # a frequency that still settles a coefficient which no other row bears on
_INFLATED = 1.4  # the clipped fit's scale, over that of the rows that are kept
_MANY = 0.11  # of the rows; clipped, so many would double the residual variance
_HIDDEN = 0.5  # the share of the gross outliers that the clipped fit takes for noise
_NO_NOISE = 1e-4  # of the response's spread


@record("rejection")
@dataclass(frozen=True)
class Rejection:
    """A fit without the gross outliers, by which any row can be judged."""

    design: Design
    reference: ReferenceFit
    slope: Array  # as in Posterior
    coef_cov: Array  # over sigma^2
    scale: float
    limit: float  # in standard deviations of a prediction; rows beyond it lose weight

    def sizes(self, rows: Rows, *, leave_out: bool = False) -> Array:
        """Return each residual in standard deviations of a prediction.

        With ``leave_out``, the prediction is that of a fit without the row.
        """
        fit = residuals_about(rows, self.reference)
        within = rows.x - on_rows(rows, loadings := fit.loadings, self.slope)
        variance = self.reference.variances(rows, loadings)
        variance = variance + row_dots(within @ self.coef_cov, within)
        hat = np.minimum(rows.frequency, 1) * rows.copy_weight * variance if leave_out else 0.0
        rest = np.maximum(1 - hat, 1e-12)
        return np.abs(fit.values) / np.sqrt(rest * (rest / rows.precision + variance)) / self.scale

    def weigh(self, raw: RawRows, is_training: bool) -> RawRows:
        """Lower the weight of rows beyond the limit. New groups first get their effects."""
        rows, judge = scale_rows(raw, self.design), self
        if not is_training:
            reference, slope = reference_on(rows, self.reference, 1.0, self.scale)
            judge = replace(self, reference=reference, slope=slope)
        weights = np.clip(judge.sizes(rows) / self.limit, 1.0, _FARTHEST) ** -_FALL
        return replace(raw, working_weight=np.minimum(raw.working_weight, weights))


def _group_codes(rows: Rows) -> list[Array]:
    """Return each row's group, in every factor that has random effects."""
    if rows.levels is not None:
        return [rows.levels.codes[k] for k in np.unique(rows.effect_factors)]
    return [rows.grouping.repeat(rows.grouping.ids)] * (rows.z.shape[1] > 0)


def _about_group_medians(values: Array, codes: Array) -> Array:
    """Subtract each group's median. Between its middle two values, that nearest the others'."""
    counts, ordered = np.bincount(codes), values[np.lexsort((values, codes))]
    first = (counts.cumsum() - counts)[codes]
    low, high = ordered[first + (counts[codes] - 1) // 2], ordered[first + counts[codes] // 2]
    return values - np.clip(np.median(values), low, high)


def _least_trimmed(rows: Rows, count_copies: bool) -> Array:
    """Mark the rows that lie nearest to a trimmed regression and to their groups' medians."""
    copies = np.arange(len(rows.y)).repeat(rows.frequency.astype(int) if count_copies else 1)
    x, y, root = rows.x[copies], rows.y[copies], np.sqrt(rows.copy_weight[copies])
    coef = np.zeros(x.shape[1])
    for _ in range(_TRIMMING_ROUNDS):
        left = y - x @ coef
        for codes in _group_codes(rows) or [np.zeros(len(rows.y), dtype=int)]:
            left = _about_group_medians(left, codes[copies])
        sizes = np.abs(left) * np.sqrt(rows.precisions[copies])
        kept = sizes <= np.quantile(sizes, _KEPT) * (1 + 1e-9)  # rounding must not part ties
        coef = coef + np.linalg.lstsq((x * root[:, None])[kept], (left * root)[kept], 1e-8)[0]
    return np.isin(np.arange(len(rows.y)), copies[kept])


def _with_outlying_groups(rows: Rows, kept: Array) -> Array:
    """Keep all the rows of a group in which most are far out, since then the group is unusual."""
    for codes in _group_codes(rows):
        is_unusual = np.bincount(codes, rows.frequency * np.where(kept, -1, 1)) > 0
        kept = kept | is_unusual[codes]
    return kept


def _fit_without_outliers(posed: RobustProblem, rows: Rows) -> tuple[Rejection, Array] | None:
    """Fit and readmit rows in turn. Return the fit, and the size of each row that stays out.

    The result is None if no row stays out, or if the others have no noise.
    """
    problem, (fixed, random, ridge) = posed.problem, pilot_setup(posed.problem, least_ridge=False)
    if is_crowded(problem.matrices):  # a full covariance could absorb every outlier
        problem, ridge = replace(problem, covariance=PATTERNS["diagonal"]), SLIGHT_RIDGE
    rows, design = restrict(rows, fixed, random), posed.scaled.design.select(fixed, random)
    kept, factor = _least_trimmed(rows, posed.huber.count_copies), None
    for count in range(_READMITTING_ROUNDS):
        some = replace(rows, frequency=rows.frequency * np.where(kept, 1.0, _LEFT_OUT))
        data = reduce_rows(some).data
        objective = problem.unpenalized(NormalLikelihood(data), random, reml=True, ridge=ridge)
        start = cold_start(objective) if factor is None else objective.at(factor)
        point = minimize(objective, start, problem.loose_control).point
        if point.sigma < _NO_NOISE * posed.huber.null_scale:
            return None
        factor, df = point.cov_factor, max((data.n - len(fixed)) / 2, 1.0)
        fit = Rejection(
            design,
            reference_at(data, point.coef, factor),
            data.posterior(factor, point.coef).slope,
            invert_gram(point.marginal.information[:-1, :-1]),
            point.sigma,
            max(float(stdtrit(df, ndtr(_DOUBTFUL))), posed.huber.c),
        )
        sizes = fit.sizes(some, leave_out=True)
        before, kept = kept, sizes <= fit.limit
        kept = _with_outlying_groups(rows, kept) if count else kept
        if kept.all():
            return None
        if count and (kept == before).all():
            break
    return fit, np.where(kept, 0.0, sizes)


def find_rejection(posed: RobustProblem) -> Rejection | None:
    """Return a rejection if there are gross outliers that clipping may not withstand, or None.

    It may not if they are many, if the candidates can absorb nearly every row, or if they hide in
    the clipped fit of the full model or widen its scale. There is none where ties make the median
    residual zero, since every row that is not tied would then look gross.
    """
    rows, data = posed.scaled.rows.local(), sums_of(posed.problem.likelihood)
    assert rows is not None
    if data.n < _ROWS_PER_COLUMN * data.n_fixed or not (
        found := _fit_without_outliers(posed, rows)
    ):
        return None
    fit, sizes = found
    if not (gross := rows.frequency * (sizes > fit.limit * _REJECTED / _DOUBTFUL)).any():
        return None
    clipped, by_mean = posed.run(lambda search: search.pilot.cleaned)
    residuals = cleaned_residuals(posed.scaled.rows, clipped).local()
    assert residuals is not None
    is_hidden = residuals.unclipped_sizes(clipped.c * clipped.scale) < _AS_NOISE * clipped.scale
    signs = [
        gross.sum() > _MANY * data.n,
        is_crowded(data),
        gross @ is_hidden >= max(_HIDDEN * gross.sum(), 2),
        clipped.scale > _INFLATED * fit.scale,
    ]
    return fit if any(signs) and not by_mean else None
