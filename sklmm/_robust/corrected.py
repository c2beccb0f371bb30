"""From clipped residuals to the sums that the ordinary solvers fit.

The corrected response y* is the fitted value plus the clipped residual. Its sums replace those of
y. But clipping also trims good rows, whose errors are plain normal noise, and so would make the
variances too small. What the good rows lost is therefore *restored*: it counts towards the
variances, though not towards beta. ``restored.py`` has the likelihood that does so.
"""

from dataclasses import dataclass

import numpy as np

from .._input.grouping import PerGroup
from .._input.rows import Partitioned
from .._kernels import compiled
from .._model.marginal import ModelData
from .._model.reduction import AnyReduction
from .._model.sums import ResponseSums, response_sums, z_sums
from .._threads import by_rows
from .._typing import Array
from .clipping import Residuals, suit_kernels
from .restored import restored_data

# A *gross* outlier is one too far out to be normal noise, and any other row is *good*. Between
# these two numbers of scales a row passes gradually from good to gross.
_GOOD, _GROSS = 3.5, 5.0


@dataclass(frozen=True)
class _CorrectedSums:
    """The sums of y*, and of the pair of marginal residuals that restores the good rows' scatter.

    One of the pair is ``v = y* - X beta``. The other, u, adds back what clipping took from good
    rows.
    """

    response: ResponseSums
    lost: float  # u' W u - v' W v, plus the squares that the rows' working weights removed
    pair: PerGroup  # Z' W [u v]

    def __add__(self, other: "_CorrectedSums") -> "_CorrectedSums":
        return _CorrectedSums(
            self.response + other.response, self.lost + other.lost, self.pair + other.pair
        )


def corrected_data(
    residuals: Partitioned[Residuals],
    reduction: AnyReduction,
    c: float,
    scale: float,
    *,
    only_gross: bool = False,
) -> ModelData:
    """Return the reduction's sums with y* in place of y, and the good rows' scatter restored.

    The expected scatter that the rows' weights remove is restored too. With ``only_gross``, the
    good rows are not clipped at all, so that is all there is to restore.
    """
    sums = residuals.total(_corrected_sums, c, scale, only_gross)
    return restored_data(reduction, sums.response, sums.pair.in_label_order(), sums.lost)


def _corrected_sums(
    residuals: Residuals, c: float, scale: float, only_gross: bool = False
) -> _CorrectedSums:
    """Clip some rows, and sum y* and the pair u and v over them."""
    rows, operator, limit = residuals.rows, residuals.operator, c * scale
    if not only_gross and suit_kernels(rows) and (kernels := compiled()):
        table, ids = (rows.x, rows.z, rows.y), rows.grouping.ids
        fit = residuals.fitted, residuals.fixed_part, residuals.values, residuals.relative_sd
        weights = rows.weight, rows.frequency, rows.precisions
        with_z, with_x, squares, lost = kernels.corrected_sums(
            *table, *fit, *weights, rows.grouping.ends, c, scale, _GOOD, _GROSS, 3
        )
        response = ResponseSums(PerGroup(ids, with_z[:, :, 0]), np.append(with_x, squares))
        return _CorrectedSums(response, lost, PerGroup(ids, with_z[:, :, 1:]))
    sizes = residuals.unclipped_sizes(limit) / scale
    goodness = np.interp(sizes, [_GOOD, _GROSS], [1.0, 0.0])
    corrected = residuals.corrected(limit)
    taken = goodness * (residuals.values - residuals.clipped(limit))
    if only_gross:
        corrected, taken = corrected + taken, np.zeros_like(taken)
    v = corrected - residuals.fixed_part
    weighted_pair = operator.solve(np.array([v + taken, v]).T)
    lost = taken @ weighted_pair.sum(axis=1)  # (u - v)' W (u + v)
    # A row whose working weight is below 1 loses that share of its expected squared residual.
    removed_weight = rows.frequency * operator.local_precision - operator.local_weight
    lost += scale**2 * removed_weight @ residuals.relative_sd**2
    response = response_sums(rows, corrected, operator.solve(corrected))
    return _CorrectedSums(response, float(lost), z_sums(rows, weighted_pair))


def cost_inflation(residuals: Partitioned[Residuals], c: float, scale: float) -> float:
    """Return ``(1 - e)^-2``, with e the outliers' share of the residual degrees of freedom.

    Here an outlier is a row whose studentized residual, as it stands, is beyond 3.5 scales, or c if
    that is more. Such a row adds noise to Huber's estimate and no information, so every likelihood
    ratio grows by about this factor. Unless the criterion's costs grow likewise, noise gets
    selected. The factor is at most 4, and about 1 on clean data.
    """
    outlying, degrees_of_freedom = residuals.total(_outlying_and_df, max(c, _GOOD) * scale)
    return max(1 - outlying / degrees_of_freedom, 0.5) ** -2


def _outlying_and_df(residuals: Residuals, limit: float) -> Array:
    """Return the weighted number of rows beyond the limit, and the sum of ``1 - hat``."""
    weight = residuals.operator.local_weight
    counts = weight / residuals.operator.local_precision

    def sums(at: slice) -> tuple[float, float]:
        return counts[at][residuals.outliers(limit, at)].sum(), weight[at] @ residuals.relative_sd[
            at
        ] ** 2

    return np.sum(by_rows(sums, len(weight)), axis=0)
