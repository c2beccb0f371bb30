"""The unbounded coordinates in which an error structure's parameters move."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from .._design.errors import CORRELATIONS, ErrorStructure
from .._input.clock import Clock
from .._typing import Array

_SHORT_GAP = 3  # steps; over longer typical gaps the sign of rho could only fit their parity
_SIGNED_BOUNDS = (-7.0, 7.0)  # |rho| is then within 2e-6 of 1
_POSITIVE_BOUNDS = (-5.0, 13.0)
_NOISE_BOUND = 5.0  # the serial part is then 0.02% of the variance
_LOGIT_BOUNDS = (-21.0, 8.6)  # from about the least noise to that same share
_LEAST_NOISE = 1e-10  # keeps two rows at one time apart
_RATIO_BOUND = 7.0  # on the logarithm: one standard deviation is then 1,100 times another


@dataclass(frozen=True)
class ErrorCoordinates:
    """One for rho, one for the noise, and the logarithm of each ratio, as far as they apply.

    A noise share of 0 is an inner point, where the likelihood is stationary. But with two rows at
    one time the likelihood follows the logarithm of the share, so the coordinate is its logit.
    """

    correlation: str | None
    clock: Clock | None
    shares: Array | None  # of the rows, by stratum

    @property
    def n_serial(self) -> int:
        return CORRELATIONS.index(self.correlation)

    @property
    def typical_gap(self) -> float:
        return 1.0 if self.clock is None else self.clock.typical_gap

    @property
    def is_signed(self) -> bool:
        return self.clock is not None and self.clock.is_whole and self.typical_gap <= _SHORT_GAP

    @property
    def has_ties(self) -> bool:
        return self.clock is not None and self.clock.has_ties

    @property
    def bounds(self) -> Array:
        serial = [
            _SIGNED_BOUNDS if self.is_signed else _POSITIVE_BOUNDS,
            _LOGIT_BOUNDS if self.has_ties else (-_NOISE_BOUND, _NOISE_BOUND),
        ]
        ratios = [(-_RATIO_BOUND, _RATIO_BOUND)] * (
            0 if self.shares is None else len(self.shares) - 1
        )
        return np.reshape(serial[: self.n_serial] + ratios, (-1, 2))

    def structure(self, position: Array) -> ErrorStructure:
        ratios = None if self.shares is None else np.exp(np.append(0.0, position[self.n_serial :]))
        structure = ErrorStructure(self.correlation, sd_ratios=ratios)
        if self.n_serial:
            log_rho = -math.exp(-position[0]) / self.typical_gap
            rho = math.tanh(position[0]) if self.is_signed else math.exp(log_rho)
            structure = replace(structure, rho=rho)
        if self.n_serial > 1:
            share = expit(position[1]) if self.has_ties else math.tanh(position[1]) ** 2
            structure = replace(structure, noise_share=float(share) + _LEAST_NOISE)
        return structure

    def position(self, structure: ErrorStructure) -> Array:
        if self.is_signed:
            first = math.atanh(structure.rho)
        else:
            first = -math.log(-self.typical_gap * math.log(max(structure.rho, 1e-300)))
        share = max(structure.noise_share - _LEAST_NOISE, 0.0)
        serial = [first, logit(share) if self.has_ties else math.atanh(share**0.5)]
        ratios = (
            np.ones(len(self.shares))
            if structure.sd_ratios is None and self.shares is not None
            else structure.sd_ratios
        )
        position = np.append(serial[: self.n_serial], [] if ratios is None else np.log(ratios[1:]))
        return np.clip(position, *self.bounds.T)

    def rough_information(self, position: Array, n: float) -> Array:
        """About the diagonal of the information of n rows, so that a first step has a fit size."""
        serial = []
        if self.n_serial:
            moved = position + 1e-4 * (np.arange(len(position)) == 0)
            here, there = (
                abs(self.structure(each).rho) ** self.typical_gap for each in (position, moved)
            )
            serial = [max(((there - here) / 1e-4) ** 2 / (1 - here**2), 0.02) / 2]
            serial.append(0.1 if self.has_ties else 0.3)
        ratios = [] if self.shares is None else 2 * self.shares[1:] * (1 - self.shares[1:])
        return n * np.append(serial[: self.n_serial], ratios)
