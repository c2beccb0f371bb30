"""Errors that covary by visit: every series is laid out over all the visits, with gaps.

A visit that a series lacks is a row of weight 0. With D the diagonal of the weights' roots,
``R^-1 = D M^-1 D`` for ``M = D C D + I - D^2``. Series with the same weights, which is usually to
say with the same visits, have one *pattern* and share the factor of M.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._storage import record
from .._typing import Array
from ..exceptions import InputError
from .kalman import SAME_TIME
from .operators import LinkedErrors, by_row

MOST_VISITS = 30  # an unstructured covariance then has 465 parameters


@record("visits")
@dataclass(frozen=True)
class Visits:
    """The distinct times of the training rows, in order."""

    labels: pd.Index  # as the user gave them, under the name of the time column
    times: Array  # in steps

    def __len__(self) -> int:
        return len(self.times)

    def find(self, times: Array) -> Array:
        """Return the visit at each of these times, or -1 where there is none."""
        at = self.times.searchsorted(times - SAME_TIME).clip(max=len(self) - 1)
        return np.where(np.abs(self.times[at] - times) <= SAME_TIME, at, -1)

    def require(self, times: Array) -> Array:
        """Return the visit at each of these times, all of which must be visits."""
        if ((at := self.find(times)) < 0).any():
            raise InputError(
                f"{np.count_nonzero(at < 0)} row(s) have a value of {self.labels.name!r} that is "
                "none of the visits in training, so the model has no covariance for it. Leave out "
                "those rows, or predict them with serial=False. To forecast new times, as "
                "target='future' does, fit with correlation='ar1'."
            )
        return at


@dataclass(frozen=True)
class VisitGrid:
    """The cell of each row, in a table of series by visits."""

    series: Array
    visit: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, visits: Visits, gaps: Array, times: Array) -> "VisitGrid":
        """Place rows that are sorted by series and time. An infinite gap starts a series."""
        if n_tied := np.count_nonzero(gaps < SAME_TIME):
            raise InputError(
                f"{n_tied} row(s) repeat a value of {visits.labels.name!r} that their group "
                "already has. Keep one row for each group and visit."
            )
        series = np.isinf(gaps).cumsum() - 1
        return cls(series, visits.require(times), (int(series.max(initial=-1)) + 1, len(visits)))

    def spread(self, values: Array) -> Array:
        """Lay rows out by series and visit, with zeros in the empty cells."""
        table = np.zeros((*self.shape, *values.shape[1:]))
        table[self.series, self.visit] = values
        return table

    def times_matrices(self, matrices: Array, values: Array) -> Array:
        """Multiply the rows of each series by its matrix of visits by visits."""
        columns = values if values.ndim == 2 else values[:, None]
        return (matrices @ self.spread(columns))[self.series, self.visit].reshape(values.shape)


@dataclass(frozen=True)
class Patterns:
    """The distinct rows of a table of weights, series by visits."""

    weights: Array
    of_series: Array
    counts: Array

    @classmethod
    def of(cls, weights: Array) -> "Patterns":
        """A series with a weight between 0 and 1 is a pattern by itself."""
        keys = (weights > 0) @ 2 ** np.arange(weights.shape[1], dtype=np.int64)
        is_partial = (weights % 1).any(axis=1)
        keys[is_partial] = -1 - np.flatnonzero(is_partial)
        _, first, of_series, counts = np.unique(keys, True, True, True)
        return cls(weights[first], of_series, counts)

    def factored(self, cov: Array) -> tuple[Array, float]:
        """Return each pattern's lower triangle G with ``G' G = R^-1``, and all series' log |M|."""
        roots = np.sqrt(self.weights)
        inner = roots[:, :, None] * cov * roots[:, None]
        inner += (1 - self.weights)[:, None] * np.eye(len(cov))
        factors = np.linalg.cholesky(inner)
        logdet = 2 * self.counts @ np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.linalg.inv(factors) * roots[:, None], float(logdet)

    def regressions(self, correlation: Array, whiteners: Array) -> tuple[Array, Array]:
        """Regress each visit's error on the rows at the other visits, in each pattern.

        Return the coefficients, and the variance that is left. They come from ``R^-1`` for a row
        with most of its weight. For any other they come from the smoother ``C R^-1``, since the
        row's own entries of ``R^-1`` vanish with its weight.
        """
        inverse = whiteners.swapaxes(1, 2) @ whiteners
        smoother, is_heavy = correlation @ inverse, self.weights > 0.5
        diagonal = np.where(
            is_heavy, inverse.diagonal(axis1=1, axis2=2), 1 - smoother.diagonal(axis1=1, axis2=2)
        )
        coef = np.where(is_heavy[:, :, None], -inverse, smoother) / diagonal[:, :, None]
        variances = np.where(
            is_heavy,
            1 / diagonal - (1 / np.maximum(self.weights, 0.5) - 1),
            (1 - (smoother * correlation).sum(axis=2)) / diagonal,
        )
        return coef * (1 - np.eye(len(correlation))), variances


@dataclass(frozen=True)
class VisitErrors(LinkedErrors):
    """R for a correlation matrix over the visits."""

    grid: VisitGrid
    correlation: Array

    @cached_property
    def _patterns(self) -> Patterns:
        return Patterns.of(self.grid.spread(self._weight))

    @cached_property
    def _factored(self) -> tuple[Array, float]:
        return self._patterns.factored(self.correlation)

    @cached_property
    def _regressions(self) -> tuple[Array, Array]:
        return self._patterns.regressions(self.correlation, self._factored[0])

    @cached_property
    def _variance_given_others(self) -> Array:
        return self._regressions[1][self._patterns.of_series[self.grid.series], self.grid.visit]

    def _by_pattern(self, matrices: Array, values: Array) -> Array:
        return self.grid.times_matrices(
            matrices[self._patterns.of_series], by_row(self._root, values)
        )

    @property
    def log_precision(self) -> float:
        return super().log_precision - self._factored[1]

    @property
    def summed_inverse(self) -> Array:
        """The sum over the series of ``R^-1`` at a precision of 1, visits by visits."""
        whiteners = self._factored[0]
        return np.tensordot(self._patterns.counts, whiteners.swapaxes(1, 2) @ whiteners, 1)

    def interpolate(self, values: Array) -> Array:
        return by_row(1 / self._root, self._by_pattern(self._regressions[0], values))

    def safe_shares(self, is_moving: Array) -> Array:
        """Average the moves of a series' rows, since here their sum can overshoot."""
        return 1 / np.maximum(np.bincount(self.grid.series, is_moving), 1)[self.grid.series]

    def whiten(self, values: Array) -> Array:
        return self._by_pattern(self._factored[0], values)

    def multiply(self, columns: Array) -> Array:
        columns = by_row(1 / self._root, columns)
        noise = by_row(1 / self._weight - 1, columns)
        return by_row(1 / self._root, self.grid.times_matrices(self.correlation, columns) + noise)

    def draw(self, rng: np.random.RandomState, count: int) -> Array:
        draws = np.linalg.cholesky(self.correlation) @ rng.standard_normal(
            (*self.grid.shape, count)
        )
        return by_row(1 / self._root, draws[self.grid.series, self.grid.visit])


def predict_at_visits(
    visits: Visits,
    correlation: Array,
    known: tuple[Array, Array, Array, Array],
    groups: Array,
    times: Array,
) -> tuple[Array, Array]:
    """Regress each new row's error on its group's errors at the other visits.

    The arguments and the result are those of ``Correlation.predict``.
    """
    codes, known_times, weights, values = known
    distinct, series = np.unique(codes, return_inverse=True)
    grid = VisitGrid(series, visits.require(known_times), (len(distinct), len(visits)))
    patterns = Patterns.of(grid.spread(weights))
    coef, variances = patterns.regressions(correlation, patterns.factored(correlation)[0])
    is_known = np.isin(groups, distinct)
    cells = distinct.searchsorted(groups[is_known]), visits.require(times[is_known])
    mean, variance = np.zeros((len(groups), values.shape[1])), np.ones(len(groups))
    mean[is_known] = (coef[patterns.of_series] @ grid.spread(values))[cells]
    variance[is_known] = variances[patterns.of_series][cells]
    return mean, variance
