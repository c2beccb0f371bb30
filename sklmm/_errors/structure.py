"""A group's errors have ``Var(e) = sigma^2 R``, with ``R = S C S``.

C is their correlation. The diagonal S holds the relative standard deviation of each row's stratum,
over the root of the row's precision.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._storage import record
from .._typing import Array
from .correlations import CORRELATIONS, Correlation


def _with_correlation_class(stored: dict[str, Any]) -> dict[str, Any]:
    """Read format 2, which held a correlation's name beside ``rho`` and ``noise_share``."""
    if "rho" not in stored:
        return stored
    kind = CORRELATIONS[stored["correlation"]]
    correlation = replace(kind, **{name: stored[name] for name in kind.parameters})
    return {"correlation": correlation, "sd_ratios": stored["sd_ratios"]}


@record("errors", upgrade=_with_correlation_class)
@dataclass(frozen=True)
class ErrorStructure:
    """The parameters of R: a correlation, and the strata's standard deviations."""

    correlation: Correlation = Correlation()
    sd_ratios: Array | None = None  # by stratum; the first is 1

    @property
    def n_parameters(self) -> int:
        ratios = 0 if self.sd_ratios is None else len(self.sd_ratios) - 1
        return self.correlation.n_parameters + ratios

    def variances(self, strata: Array | None) -> Array | float:
        """Return each row's variance over sigma^2. An unseen stratum, -1, gets the mean of all."""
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
