"""Choosing the error structure of one model, among correlations and among optima."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows
from .._errors.correlations import Correlation
from .._errors.structure import INDEPENDENT, ErrorStructure
from .._input.clock import Clock
from .._input.rows import Partitioned
from .._input.schema import Schema
from .._solvers.error_coordinates import ErrorCoordinates
from .._solvers.error_profile import ErrorFit, ErrorProfile
from .._solvers.modes import best_mode, is_in_conflict
from .._solvers.newton import Minimum

_CONTENDER = 0.05  # deviance per row by which a grid point can miss the optimum near it
_SAME_OPTIMUM = 1e-4  # in the deviance
_FEW_ROWS = 300  # up to here, further starts are tried whatever the first optimum shows
_MOST_STRATA = 12  # that each get a start
_PRECISE = 0.15  # the standard deviation of that stratum, over the others'
_COLLAPSED = 2 * np.log(500)  # the logarithm of a ratio of variances


def coordinates_for(schema: Schema, correlation: Correlation) -> ErrorCoordinates:
    """Return the coordinates of a kind of correlation and of the schema's variances."""
    shares = None if (strata := schema.strata_under(correlation)) is None else strata.shares
    return ErrorCoordinates(correlation, schema.clock or Clock("number"), shares, schema.power)


def _count_ties(rows: Rows) -> int:
    return 0 if rows.gaps is None else int(np.count_nonzero(rows.gaps == 0))


def correlations_on_offer(schema: Schema, rows: Partitioned[Rows]) -> list[Correlation]:
    """List the correlations that the user allows, without those that tied times rule out."""
    has_ties = len(schema.correlations) > 1 and rows.total(_count_ties)
    return [each for each in schema.offered_correlations if each.allows_ties or not has_ties]


def _lowest(fits: list[ErrorFit], cost: float) -> ErrorFit:
    """Return the first fit with the lowest criterion, with the other optima as its rivals.

    A singular correlation comes last, since its likelihood has no bound.
    """
    distinct: dict[str | None, list[ErrorFit]] = {}
    for fit in (each for leader in fits for each in [replace(leader, rivals=()), *leader.rivals]):
        alike = distinct.setdefault(fit.errors.correlation.name, [])
        if all(abs(fit.deviance - other.deviance) > _SAME_OPTIMUM for other in alike):
            alike.append(fit)
    best, *rivals = sorted(
        itertools.chain(*distinct.values()),
        key=lambda fit: (
            fit.errors.is_singular,
            fit.deviance + cost * fit.errors.n_parameters,
        ),
    )
    return replace(best, rivals=tuple(rivals))


@dataclass(frozen=True)
class ErrorChoice:
    """The search for the errors' correlation and parameters, with the effects of a model held."""

    profile: ErrorProfile
    schema: Schema

    def _at(
        self, coordinates: ErrorCoordinates, errors: ErrorStructure, near: ErrorFit | None
    ) -> ErrorFit:
        """Fit L under these errors, brought within their bounds, starting from a nearby fit."""
        factor = None if near is None else near.minimum.point.cov_factor
        return self.profile.at(coordinates.structure(coordinates.position(errors)), factor)

    def _starts(self, coordinates: ErrorCoordinates, simpler: ErrorFit | None) -> list[ErrorFit]:
        """Fit the correlation's starts roughly, and keep those that are lower than their
        neighbours.
        """
        errors = INDEPENDENT if simpler is None else simpler.errors
        grid = coordinates.correlation.starts(errors.correlation, coordinates.spacing)
        if len(grid) == 1:
            return [self._at(coordinates, replace(errors, correlation=grid[0]), simpler)]
        loose = replace(self.profile, control=self.profile.control.with_loose_tolerance())
        rough, fits = replace(self, profile=loose), []
        for correlation in grid:
            simpler = rough._at(coordinates, replace(errors, correlation=correlation), simpler)
            fits.append(simpler)
        values = np.array([np.inf, *(fit.deviance for fit in fits), np.inf])
        limit = values.min() + _CONTENDER * fits[0].minimum.point.marginal.data.n
        is_low = values[1:-1] <= np.minimum(np.minimum(values[:-2], values[2:]), limit)
        return [fit for fit, low in zip(fits, is_low, strict=True) if low]

    def _descend_from(self, correlation: Correlation, starts: list[ErrorFit]) -> ErrorFit:
        coordinates = coordinates_for(self.schema, correlation)
        return _lowest([self.profile.descend(coordinates, each) for each in starts], 0.0)

    def fit(self, correlation: Correlation, simpler: ErrorFit | None) -> ErrorFit:
        """Fit one kind of correlation, starting from the fit of a simpler kind if there is one."""
        coordinates = coordinates_for(self.schema, correlation)
        return self._descend_from(correlation, self._starts(coordinates, simpler))

    def _choose_from(self, cost: float, start: ErrorFit | None) -> ErrorFit:
        """Fit each correlation on offer in turn, and return the one with the lowest criterion."""
        fits, simpler = [], start
        for correlation in correlations_on_offer(self.schema, self.profile.rows):
            fits.append(simpler := self.fit(correlation, simpler))
        return _lowest(fits, cost)

    def _other_optima(self, fit: ErrorFit) -> list[ErrorFit]:
        """List the other optima in L under these errors, whether they are better or worse."""
        objective = self.profile.objective_on(fit.minimum.point.marginal.data)
        best = best_mode(objective, fit.minimum, self.profile.control)
        points = [best.point, *(best.other_optima or ())]
        others = [each for each in points if each is not fit.minimum.point]
        return [ErrorFit(fit.errors, Minimum(each, False, 0)) for each in others]

    def _trusting_one_stratum(self, fit: ErrorFit) -> Iterator[ErrorFit]:
        """Yield the optima at which another stratum is the precise one, where its rows may
        disagree.

        If the effects can fit a stratum exactly, the likelihood rises without limit as its variance
        falls. That is no optimum, and it is left out.
        """
        coordinates, point = coordinates_for(self.schema, fit.errors.correlation), fit.minimum.point
        if (shares := coordinates.shares) is None or len(shares) > _MOST_STRATA:
            return
        every = np.arange(len(shares))
        n, precise = point.marginal.data.n, np.argmin(fit.errors.variances(every, None))
        for stratum in np.delete(every, precise):
            ratios = np.where(every == stratum, _PRECISE, 1.0)
            errors = replace(fit.errors, sd_ratios=ratios / ratios[0])
            if n > _FEW_ROWS:
                far = self.profile.objective_at(errors).at(point.cov_factor)
                if not is_in_conflict(point, far.marginal.information, n * shares[stratum]):
                    continue
            other = self.profile.descend(coordinates, self._at(coordinates, errors, None))
            if np.ptp(np.log(other.errors.variances(every, None))) < _COLLAPSED:
                yield other

    def choose(self, cost: float, start: ErrorFit | None = None) -> ErrorFit:
        """Return the correlation with the lowest criterion, at its best parameters.

        The errors adapt to the optimum in L that they were fitted at, so each other optimum gets
        errors of its own before it is compared.
        """
        first = self._choose_from(cost, start)
        others = [self._choose_from(cost, each) for each in self._other_optima(first)]
        return _lowest([first, *others, *self._trusting_one_stratum(first)], cost)

    def refine(self, fit: ErrorFit) -> ErrorFit:
        """Return the best optimum near a fit of the same effects by another criterion, such as ML.

        With few rows ML and REML differ so much that the search also starts afresh.
        """
        correlation = fit.errors.correlation
        coordinates = coordinates_for(self.schema, correlation)
        alike = [each for each in fit.rivals if each.errors.correlation.name == correlation.name]
        starts = [self._at(coordinates, each.errors, each) for each in [fit, *alike]]
        if fit.minimum.point.marginal.data.n <= _FEW_ROWS:
            starts += self._starts(coordinates, None)
        return self._descend_from(correlation, starts)
