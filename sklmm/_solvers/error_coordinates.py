"""The coordinates in which the optimizer moves the parameters of the errors."""

from dataclasses import dataclass

import numpy as np

from .._errors.correlations import Correlation, Spacing
from .._errors.structure import ErrorLayout, ErrorStructure
from .._input.variance_covariate import VarianceCovariate
from .._typing import Array

_RATIO_BOUND = 7.0  # on the logarithm: one standard deviation is then 1,100 times another
_CLEAR = 1e-3  # of a bound; no step of a difference is longer
_POWER_BOUND = 4.0  # on that logarithm's own standard deviation over the rows


@dataclass(frozen=True)
class ErrorCoordinates:
    """The correlation's coordinates, the log of each stratum's ratio to the first, and last any
    power, times the standard deviation of ``log |v|``.
    """

    correlation: Correlation  # only its kind matters
    spacing: Spacing
    shares: Array | None  # of the rows, by stratum
    covariate: VarianceCovariate | None = None

    @property
    def _later_shares(self) -> Array:
        return np.zeros(0) if self.shares is None else self.shares[1:]

    @property
    def _n_powers(self) -> int:
        return int(self.covariate is not None)

    @property
    def bounds(self) -> Array:
        """The least and the greatest value of each coordinate, in a row for each."""
        ratios = [(-_RATIO_BOUND, _RATIO_BOUND)] * len(self._later_shares)
        power = [(-_POWER_BOUND, _POWER_BOUND)] * self._n_powers
        return np.reshape(self.correlation.bounds(self.spacing) + ratios + power, (-1, 2))

    def structure(self, position: Array) -> ErrorStructure:
        """Return the errors at a position."""
        count = self.correlation.n_parameters
        correlation, ratios = self.correlation.at(position[:count], self.spacing), None
        if self.shares is not None:
            ratios = np.exp(np.append(0.0, position[count : count + len(self._later_shares)]))
        if self.covariate is None:
            return ErrorStructure(correlation, ratios)
        power = float(position[-1]) / self.covariate.log_sd
        return ErrorStructure(correlation, ratios, power, self.covariate.log_mean)

    def position(self, errors: ErrorStructure) -> Array:
        """Return the position within the bounds that is nearest to errors of this kind."""
        log_ratios = np.zeros(len(self._later_shares))
        if self.shares is not None and errors.sd_ratios is not None:
            log_ratios = np.log(errors.sd_ratios[1:])
        power = [] if self.covariate is None else [(errors.power or 0.0) * self.covariate.log_sd]
        position = np.concatenate([errors.correlation.position(self.spacing), log_ratios, power])
        return np.clip(position, *self.bounds.T)

    def inside(self, position: Array) -> Array:
        """List the coordinates that are clear of their bounds. The others count as known."""
        lowest, highest = self.bounds.T
        return ((position > lowest + _CLEAR) & (position < highest - _CLEAR)).nonzero()[0]

    def rough_information(self, position: Array, n: float) -> Array:
        """Return about the diagonal of the information of n rows, which scales the first step."""
        count, shares = self.correlation.n_parameters, self._later_shares
        serial = self.correlation.rough_information(position[:count], self.spacing)
        return n * np.concatenate([serial, 2 * shares * (1 - shares), [2.0] * self._n_powers])

    def variance_gradient(self, layout: ErrorLayout, by_row: Array) -> Array:
        """Turn derivatives in each row's log standard deviation into those in the ratios and the
        power.
        """
        parts: list[Array] = [np.zeros(0)]
        if self.shares is not None:
            assert layout.strata is not None
            parts.append(np.bincount(layout.strata, by_row, len(self.shares))[1:])
        if self.covariate is not None:
            assert layout.log_covariate is not None
            centred = layout.log_covariate - self.covariate.log_mean
            parts.append(np.atleast_1d(centred @ by_row / self.covariate.log_sd))
        return np.concatenate(parts)
