"""A group's errors have ``Var(e) = sigma^2 R``, with ``R = S C S``.

C is their correlation. The diagonal S holds the relative standard deviation of each row's stratum,
times a power of its *variance covariate* v, over the root of the row's precision. Here v is
measured against its geometric mean, so that sigma keeps its size whatever the power.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._storage import record
from .._typing import Array
from .correlations import AR1, Correlation, NoisyAR1
from .visit_correlations import Compound, Toeplitz, Unstructured, VisitCorrelation

# By name. Those on offer are fitted in this order, each from the one before.
CORRELATIONS = {
    kind.name: kind
    for kind in (Correlation(), Compound(), AR1(), NoisyAR1(), Toeplitz(), Unstructured())
}
_COLLAPSED = 1e-3  # of the largest standard deviation; the optimizer's bound is just below
AUTOMATIC = (Correlation.name, AR1.name, NoisyAR1.name)  # what correlation="auto" offers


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
    """The parameters of R: a correlation, the strata's standard deviations, and a power."""

    correlation: Correlation = Correlation()
    sd_ratios: Array | None = None  # by stratum; the first is 1
    power: float | None = None
    log_centre: float = 0.0  # the mean of log |v|

    @property
    def n_parameters(self) -> int:
        ratios = 0 if self.sd_ratios is None else len(self.sd_ratios) - 1
        return self.correlation.n_parameters + ratios + (self.power is not None)

    @property
    def is_singular(self) -> bool:
        """Whether a covariance over visits has run to where some errors have no variance left."""
        if (
            isinstance(self.correlation, VisitCorrelation)
            and self.sd_ratios is not None
            and self.sd_ratios.min() < _COLLAPSED * self.sd_ratios.max()
        ):
            return True
        return self.correlation.is_singular

    @property
    def variance_at_one(self) -> float:
        """The variance where v is 1, over sigma^2. Times sigma^2 it is the user's ``sigma2_``."""
        return math.exp(-2 * (self.power or 0.0) * self.log_centre)

    def variances(self, strata: Array | None, log_covariate: Array | None) -> Array | float:
        """Return each row's variance over sigma^2. An unseen stratum, -1, gets the mean of all."""
        variances: Array | float = 1.0
        if self.sd_ratios is not None and strata is not None:
            squares = self.sd_ratios**2
            variances = np.append(squares, squares.mean())[strata]
        if self.power is not None and log_covariate is not None:
            variances = variances * np.exp(2 * self.power * (log_covariate - self.log_centre))
        return variances


INDEPENDENT = ErrorStructure()


class ErrorLayout(NamedTuple):
    """What any error structure needs to know of some rows."""

    precision: Array | float  # as the user gave it
    strata: Array | None
    gaps: Array | None  # from the row before, in steps; infinite where a series starts
    times: Array | None = None  # in steps
    log_covariate: Array | None = None  # log |v|
