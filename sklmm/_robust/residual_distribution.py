"""The distribution of a fit's held-out residuals, which gives intervals their quantiles."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from .._input.rows import Partitioned
from .._storage import record
from .._typing import Array
from .clipping import Residuals

# The histogram is over asinh(residual), so a bin spans 0.01 near zero and 1% far from it.
_BIN_WIDTH, _N_BINS = 0.01, 4000
_NORMAL_SHARES = np.linspace(0, 1, 21)


def _histogram(residuals: Residuals, limit: float, sigma: float) -> Array:
    """Return, by bin, the number of rows, the sum of their residuals and that of ``1 - hat``."""
    values, counts = residuals.held_out(limit) / sigma, residuals.rows.frequency
    bins = (np.arcsinh(values) / _BIN_WIDTH + _N_BINS / 2).clip(0, _N_BINS - 1).astype(int)
    noise_shares = residuals.relative_sd**2 * residuals.operator.local_precision
    return np.array(
        [np.bincount(bins, counts * each, _N_BINS) for each in (1, values, noise_shares)]
    )


@record("residual distribution")
@dataclass(frozen=True)
class ResidualDistribution:
    """Each training row's error of prediction from the other rows, over its standard deviation."""

    values: Array  # the mean of each bin that has any, in increasing order
    counts: Array
    noise_share: float  # of such an error's variance; the rest is from the predicted effects

    @classmethod
    def of(cls, residuals: Partitioned[Residuals], limit: float, sigma: float) -> Self:
        """Tabulate the residuals of a fit that clipped them at this limit."""
        counts, totals, shares = residuals.total(_histogram, limit, sigma)
        filled = counts > 0
        return cls(
            totals[filled] / counts[filled], counts[filled], float(shares.sum() / counts.sum())
        )

    @property
    def least_tail(self) -> float:
        """The chance that a new residual is below all n of these, which is 1 / (n + 1)."""
        return 1 / (float(self.counts.sum()) + 1)

    def _blended_quantile(self, probability: float, normal_share: float) -> float:
        """Return a quantile of ``sqrt(1 - share) residual + sqrt(share) normal``.

        The k-th of n residuals stands at the probability k / (n + 1).
        """
        n_below = probability / self.least_tail - 0.5
        if not normal_share:
            return float(np.interp(n_below, self.counts.cumsum() - self.counts / 2, self.values))
        from scipy.optimize import brentq  # slow to import, and no fit needs it

        centres, sd = math.sqrt(1 - normal_share) * self.values, math.sqrt(normal_share)
        ends = centres[0] - 10 * sd, centres[-1] + 10 * sd
        return brentq(lambda at: self.counts @ ndtr((at - centres) / sd) - n_below, *ends)

    def quantiles(self, probability: float, noise_shares: Array) -> Array:
        """Return a quantile of the standardized error for rows with these shares of noise.

        A row of a new group has a smaller share than the training rows had. The excess is from its
        random effects, and is taken as normal. Beyond the outermost residual, the quantile grows
        as the normal one does.
        """
        inside = min(max(probability, self.least_tail), 1 - self.least_tail)
        stretch = 1.0 if inside == probability else ndtri(probability) / ndtri(inside)
        table = [self._blended_quantile(inside, each) for each in _NORMAL_SHARES]
        return stretch * np.interp(1 - noise_shares / self.noise_share, _NORMAL_SHARES, table)
