"""Choosing the error structure of one model, among correlations and among optima."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.errors import ErrorStructure
from .._design.rows import Rows
from .._input.rows import Partitioned
from .._input.schema import Schema
from .._solvers.error_coordinates import ErrorCoordinates
from .._solvers.error_profile import ErrorFit, ErrorProfile

# Correlations over a typical gap. Near 1 a series is much like a random intercept, and the
# likelihood can have a mode for each.
_GRID, _NEGATIVE = (0.2, 0.7, 0.95), -0.5
_NOISY_GRID = ((0.8, 0.2), (0.7, 0.7), (0.97, 0.4))  # each with a share of noise
_CONTENDER = 0.05  # deviance per row by which a grid point can miss the optimum near it


def coordinates_for(schema: Schema, correlation: str | None) -> ErrorCoordinates:
    shares = None if schema.strata is None else schema.strata.shares
    return ErrorCoordinates(correlation, schema.clock, shares)


def _count_ties(rows: Rows) -> int:
    return int(np.count_nonzero(rows.gaps == 0))


def correlations_on_offer(schema: Schema, rows: Partitioned[Rows]) -> tuple[str | None, ...]:
    """Two rows at one time rule out errors with no noise."""
    has_ties = len(schema.correlations) > 1 and rows.total(_count_ties)
    return tuple(each for each in schema.correlations if each != "ar1" or not has_ties)


@dataclass(frozen=True)
class ErrorChoice:
    profile: ErrorProfile
    schema: Schema

    def _at(
        self, coordinates: ErrorCoordinates, errors: ErrorStructure, near: ErrorFit | None
    ) -> ErrorFit:
        factor = None if near is None else near.minimum.point.cov_factor
        return self.profile.at(coordinates.structure(coordinates.position(errors)), factor)

    def _starts(self, coordinates: ErrorCoordinates, simpler: ErrorFit | None) -> list[ErrorFit]:
        """The points of a grid that are lower than their neighbours, and not far above the rest."""
        errors = ErrorStructure() if simpler is None else simpler.errors
        if coordinates.correlation is None:
            return [self._at(coordinates, errors, simpler)]
        grid = [(each, 0.0) for each in _GRID] if coordinates.n_serial == 1 else list(_NOISY_GRID)
        if coordinates.is_signed and (errors.rho < 0 or not errors.correlation):
            grid.insert(0, (_NEGATIVE, grid[0][1]))
        rough = replace(
            self, profile=replace(self.profile, control=self.profile.control.in_passing())
        )
        fits = [simpler]
        for typical, noise in grid:
            rho = np.sign(typical) * abs(typical) ** (1 / coordinates.typical_gap)
            fits.append(
                rough._at(coordinates, replace(errors, rho=rho, noise_share=noise), fits[-1])
            )
        tried = [fit for fit in fits[1:] if fit is not None]
        values = np.array([np.inf, *(fit.deviance for fit in tried), np.inf])
        limit = values.min() + _CONTENDER * tried[0].minimum.point.marginal.data.n
        is_low = values[1:-1] <= np.minimum(np.minimum(values[:-2], values[2:]), limit)
        return [fit for fit, low in zip(tried, is_low, strict=True) if low]

    def fit(self, correlation: str | None, simpler: ErrorFit | None) -> ErrorFit:
        coordinates = coordinates_for(self.schema, correlation)
        fits = [
            self.profile.descend(coordinates, each) for each in self._starts(coordinates, simpler)
        ]
        return min(fits, key=lambda fit: fit.deviance)

    def choose(self, cost: float, start: ErrorFit | None = None) -> ErrorFit:
        """The correlation with the lowest criterion, at its best parameters."""
        fits, simpler = [], start
        for correlation in correlations_on_offer(self.schema, self.profile.rows):
            fits.append(simpler := self.fit(correlation, simpler))
        return min(fits, key=lambda fit: fit.deviance + cost * fit.errors.n_parameters)

    def refine(self, fit: ErrorFit) -> ErrorFit:
        """The optimum next to a fit of the same effects under another objective."""
        coordinates = coordinates_for(self.schema, fit.errors.correlation)
        return self.profile.descend(coordinates, self._at(coordinates, fit.errors, fit))
