"""The errors' covariance R as an operator on rows, in time and memory linear in their number.

A working weight w below 1 gives a row further independent noise, of variance ``1 / w - 1``. So a
weight or a frequency of 0 leaves a gap in a series.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._design.errors import ErrorStructure
from .._design.rows import Rows
from .._typing import Array

_FORGOTTEN = 1e-17  # a variance that depends this little on an earlier one does not


def by_row(factors: Array | float, values: Array) -> Array:
    """Each row of a matrix, or entry of a vector, times its factor."""
    return (values.T * factors).T


@dataclass(frozen=True)
class IndependentErrors:
    """R is diagonal. The other kinds of error answer the same questions."""

    rows: Rows

    @property
    def local_precision(self) -> Array | float:
        """One over a row's variance given the other errors, had it a weight of 1."""
        return self.rows.precision

    @property
    def local_weight(self) -> Array:
        """The diagonal of R^-1."""
        return self.rows.weight

    @property
    def log_precision(self) -> float:
        """Minus log |R|, without the part that working weights add by themselves."""
        if isinstance(self.rows.precision, float) and self.rows.precision == 1:
            return 0.0
        return float((self.rows.frequency * np.log(self.rows.precision)).sum())

    def interpolate(self, values: Array) -> Array:
        """Each row's mean given the other rows, for values that covary as the errors do."""
        return np.zeros_like(values)

    def surprises(self, values: Array) -> Array:
        """The values less their interpolation."""
        return values

    def solve(self, values: Array) -> Array:
        """``R^-1 values``."""
        return by_row(self.local_weight, self.surprises(values))

    def whiten(self, values: Array) -> Array:
        """``G values`` for the lower triangle with ``G' G = R^-1``."""
        return by_row(np.sqrt(self.rows.weight), values)


def _prior_variances(
    decay: Array, shock: Array, noise: Array, weight: Array, whole: float
) -> Array:
    """The Kalman filter's variance of the serial part at each row, given the rows before it.

    One step is the map ``P -> (a P + b) / (c P + d)``, with no negative coefficient. Such maps
    compose by doubling, with no loop over the rows and no cancellation.
    """
    d, c = np.append(1.0, noise[:-1]), np.append(1.0, weight[:-1])
    a, b = decay**2 * d + shock * c, shock * d
    reach, memory = 1, decay**2 * d**2  # the determinant
    while reach < len(a) and (memory > _FORGOTTEN * (a + b) * (c + d)).any():
        late, early = slice(reach, None), slice(-reach)
        products = [
            left[late] * top[early] + right[late] * bottom[early]
            for left, right in [(a, b), (c, d)]
            for top, bottom in [(a, c), (b, d)]
        ]
        size = products[2] + products[3]
        a[late], b[late], c[late], d[late] = (each / size for each in products)
        memory[late] = memory[late] * memory[early] / size / size
        reach *= 2
    return (a * whole + b) / (c * whole + d)


@dataclass(frozen=True)
class Filter:
    """A Kalman filter along all series at once, on values of unit variance."""

    decay: Array  # from the row before
    prior: Array  # the variance of the serial part, given the rows before
    total: Array  # that of the row itself, times its weight
    gain: Array | None  # None where it is 1 throughout: the rows have no noise

    @classmethod
    def along(cls, gaps: Array, weight: Array, structure: ErrorStructure) -> "Filter":
        decay, whole = structure.decay(gaps), 1 - structure.noise_share
        shock = whole * (1 - decay) * (1 + decay)
        if whole == 1 and (weight == 1).all():
            return cls(decay, shock, shock, None)
        noise = structure.noise_share * weight + (1 - weight)
        prior = _prior_variances(decay, shock, noise, weight, whole)
        total = prior * weight + noise
        return cls(decay, prior, total, prior * weight / total)

    @classmethod
    def against(cls, gaps: Array, weight: Array, structure: ErrorStructure) -> "Filter":
        """The filter of the same rows in reverse order."""
        return cls.along(np.append(np.inf, gaps[:0:-1]), weight[::-1], structure)

    @property
    def posterior(self) -> Array:
        """The variance of the serial part, given the row itself as well."""
        return self.prior * (0.0 if self.gain is None else 1 - self.gain)

    @cached_property
    def _bands(self) -> Array:
        assert self.gain is not None
        bands = np.ones((2, len(self.decay)), order="F")
        bands[1, :-1] = (self.gain[1:] - 1) * self.decay[1:]
        return bands

    def update(self, values: Array) -> Array:
        """The mean of the serial part, given each row and those before it."""
        if self.gain is None or not values.size:
            return values
        return lapack.dtbtrs(self._bands, by_row(self.gain, values), "L", diag="U", overwrite_b=1)[
            0
        ]

    def predict(self, values: Array) -> Array:
        """That mean, given only the rows before."""
        result = np.zeros_like(values)
        np.multiply(self.update(values)[:-1].T, self.decay[1:], out=result[1:].T)
        return result


def between(before: Array, after: Array, structure: ErrorStructure) -> Array:
    """The variance of the serial part given both sides, from that given each."""
    return before * after / (before + after - before * after / (1 - structure.noise_share))


@dataclass(frozen=True)
class SerialErrors(IndependentErrors):
    """Frequencies are 0 or 1 here."""

    @cached_property
    def _weight(self) -> Array:
        return self.rows.frequency * self.rows.working_weight

    @cached_property
    def _root(self) -> Array | float:
        return np.sqrt(self.rows.precision)

    @cached_property
    def _forward(self) -> Filter:
        return Filter.along(self.rows.gaps, self._weight, self.rows.errors)

    @cached_property
    def _backward(self) -> Filter:
        return Filter.against(self.rows.gaps, self._weight, self.rows.errors)

    @cached_property
    def _between(self) -> Array:
        return between(self._forward.prior, self._backward.prior[::-1], self.rows.errors)

    @cached_property
    def local_precision(self) -> Array:
        return self.rows.precision / (self._between + self.rows.errors.noise_share)

    @cached_property
    def local_weight(self) -> Array:
        variance, weight = self._between + self.rows.errors.noise_share, self._weight
        return self.rows.precision * weight / (variance * weight + (1 - weight))

    @property
    def log_precision(self) -> float:
        return super().log_precision - float(self.rows.frequency @ np.log(self._forward.total))

    @cached_property
    def _shares(self) -> tuple[Array, Array]:
        scale = self._between / self._root
        return scale / self._forward.prior, scale / self._backward.prior[::-1]

    def interpolate(self, values: Array) -> Array:
        values, (before, after) = by_row(self._root, values), self._shares
        backward = self._backward.predict(values[::-1])[::-1]
        return by_row(before, self._forward.predict(values)) + by_row(after, backward)

    def surprises(self, values: Array) -> Array:
        return values - self.interpolate(values)

    @cached_property
    def _innovation_scale(self) -> Array:
        return np.sqrt(self._weight / self._forward.total)

    def whiten(self, values: Array) -> Array:
        if np.ndim(self._root) or self._root != 1:
            values = by_row(self._root, values)
        result = self._forward.predict(values)
        np.subtract(values, result, out=result)
        np.multiply(result.T, self._innovation_scale, out=result.T)
        return result


def errors_of(rows: Rows) -> IndependentErrors:
    return (SerialErrors if rows.errors.correlation else IndependentErrors)(rows)
