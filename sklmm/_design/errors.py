"""How a group's errors covary: ``Var(e) = sigma^2 S ((1 - noise) C + noise I) S``.

C holds rho to the power of the time between two rows. The diagonal S holds the standard deviation
of each row's stratum, over the root of its precision.
"""

from dataclasses import dataclass

import numpy as np

from .._storage import record
from .._typing import Array

CORRELATIONS = (None, "ar1", "ar1+noise")  # each has one parameter more than the one before


@record("errors")
@dataclass(frozen=True)
class ErrorStructure:
    correlation: str | None = None
    rho: float = 0.0  # for one step
    noise_share: float = 0.0
    sd_ratios: Array | None = None  # by stratum; the first is 1

    @property
    def n_parameters(self) -> int:
        ratios = 0 if self.sd_ratios is None else len(self.sd_ratios) - 1
        return CORRELATIONS.index(self.correlation) + ratios

    def decay(self, gaps: Array) -> Array:
        """The correlation of the serial part over these gaps, which may be infinite."""
        size = np.exp(gaps * np.log(max(abs(self.rho), 1e-300)))
        # The cosine is the sign at whole steps, and a valid correlation between them.
        return size if self.rho >= 0 else size * np.cos(np.pi * np.where(size > 0, gaps, 0.0))

    def variances(self, strata: Array | None) -> Array | float:
        """Over sigma^2, at a precision of 1. An unseen stratum, -1, gets the strata's mean."""
        if self.sd_ratios is None or strata is None:
            return 1.0
        squares = self.sd_ratios**2
        return np.append(squares, squares.mean())[strata]


INDEPENDENT = ErrorStructure()


@dataclass(frozen=True)
class ErrorLayout:
    """What any error structure needs to know of some rows."""

    precision: Array | float  # as the user gave it
    strata: Array | None
    gaps: Array | None  # from the row before, in steps; infinite where a series starts
