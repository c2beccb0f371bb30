"""The coordinates in which the optimizer moves the parameters of the errors."""

from dataclasses import dataclass

import numpy as np

from .._errors.correlations import Correlation, Spacing
from .._errors.structure import ErrorStructure
from .._typing import Array

_RATIO_BOUND = 7.0  # on the logarithm: one standard deviation is then 1,100 times another


@dataclass(frozen=True)
class ErrorCoordinates:
    """The correlation's coordinates, then the log of each stratum's ratio to the first."""

    correlation: Correlation  # only its kind matters
    spacing: Spacing
    shares: Array | None  # of the rows, by stratum

    @property
    def _later_shares(self) -> Array:
        return np.zeros(0) if self.shares is None else self.shares[1:]

    @property
    def bounds(self) -> Array:
        """The least and the greatest value of each coordinate, in a row for each."""
        ratios = [(-_RATIO_BOUND, _RATIO_BOUND)] * len(self._later_shares)
        return np.reshape(self.correlation.bounds(self.spacing) + ratios, (-1, 2))

    def structure(self, position: Array) -> ErrorStructure:
        """Return the errors at a position."""
        serial, log_ratios = np.split(position, [self.correlation.n_parameters])
        ratios = None if self.shares is None else np.exp(np.append(0.0, log_ratios))
        return ErrorStructure(self.correlation.at(serial, self.spacing), ratios)

    def position(self, errors: ErrorStructure) -> Array:
        """Return the position within the bounds that is nearest to errors of this kind."""
        ratios = (
            np.ones(len(self._later_shares)) if errors.sd_ratios is None else errors.sd_ratios[1:]
        )
        position = np.append(errors.correlation.position(self.spacing), np.log(ratios))
        return np.clip(position, *self.bounds.T)

    def rough_information(self, position: Array, n: float) -> Array:
        """Return about the diagonal of the information of n rows, which scales the first step."""
        serial = self.correlation.rough_information(position, self.spacing)
        return n * np.append(serial, 2 * self._later_shares * (1 - self._later_shares))
