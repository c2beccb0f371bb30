"""A Kalman filter for errors that are an AR(1) series plus independent noise.

The errors have variance 1, of which ``noise_share`` is noise and the rest is the *serial part*.
``decay`` is the serial part's correlation with that of the row before, and 0 where a series starts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._typing import Array
from .operators import LinkedErrors, by_row

SAME_TIME = 1e-6  # of a step
_FORGOTTEN = 1e-17  # a variance that depends this little on an earlier one does not


def _prior_variances(
    decay: Array, shock: Array, noise: Array, weight: Array, whole: float
) -> Array:
    """Return the variance of the serial part at each row, given the rows before it.

    One step of the filter is the map ``P -> (a P + b) / (c P + d)``, with no negative coefficient.
    Such maps compose by doubling, with no loop over the rows and no cancellation.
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
    def forward(cls, decay: Array, weight: Array, noise_share: float) -> "Filter":
        """Return the filter that runs through each series from its first row to its last."""
        whole = 1 - noise_share
        shock = whole * (1 - decay) * (1 + decay)
        if whole == 1 and (weight == 1).all():
            return cls(decay, shock, shock, None)
        noise = noise_share * weight + (1 - weight)
        prior = _prior_variances(decay, shock, noise, weight, whole)
        total = prior * weight + noise
        return cls(decay, prior, total, prior * weight / total)

    @classmethod
    def backward(cls, decay: Array, weight: Array, noise_share: float) -> "Filter":
        """Return the filter of the same rows in reverse order."""
        return cls.forward(np.append(0.0, decay[:0:-1]), weight[::-1], noise_share)

    @property
    def posterior(self) -> Array:
        """The variance of the serial part, given the row itself as well."""
        return self.prior * (0.0 if self.gain is None else 1 - self.gain)

    def update(self, values: Array) -> Array:
        """Return the mean of the serial part, given each row and those before it."""
        if self.gain is None or not values.size:
            return values
        bands = np.ones((2, len(self.decay)), order="F")
        bands[1, :-1] = (self.gain[1:] - 1) * self.decay[1:]
        means, _ = lapack.dtbtrs(bands, by_row(self.gain, values), "L", diag="U", overwrite_b=1)
        return means

    def predict(self, values: Array) -> Array:
        """Return the mean of the serial part, given only the rows before each."""
        result = np.zeros_like(values)
        np.multiply(self.update(values)[:-1].T, self.decay[1:], out=result[1:].T)
        return result


def variance_given_both(before: Array, after: Array, noise_share: float) -> Array:
    """Return the variance given both sides, ``1 / (1/before + 1/after - 1/(1 - noise_share))``."""
    return before * after / (before + after - before * after / (1 - noise_share))


@dataclass(frozen=True)
class SerialErrors(LinkedErrors):
    """R for an AR(1) series with noise."""

    decay: Array
    noise_share: float

    @cached_property
    def _forward(self) -> Filter:
        return Filter.forward(self.decay, self._weight, self.noise_share)

    @cached_property
    def _backward(self) -> Filter:
        return Filter.backward(self.decay, self._weight, self.noise_share)

    @cached_property
    def _between(self) -> Array:
        return variance_given_both(
            self._forward.prior, self._backward.prior[::-1], self.noise_share
        )

    @property
    def _variance_given_others(self) -> Array:
        return self._between + self.noise_share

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

    def _accumulate(self, columns: Array, *, backward: bool = False) -> Array:
        """Return s with ``s_t = columns_t + decay_t s_(t-1)``, or the same in reverse order."""
        bands = np.ones((2, len(self.decay)), order="F")
        bands[1, :-1] = -self.decay[1:]
        return (
            lapack.dtbtrs(bands, columns, "L", "NT"[backward], "U")[0] if columns.size else columns
        )

    def multiply(self, columns: Array) -> Array:
        columns = by_row(1 / self._root, columns)
        serial = self._accumulate(columns) + self._accumulate(columns, backward=True) - columns
        noise = by_row(self.noise_share + 1 / self._weight - 1, columns)
        return by_row(1 / self._root, (1 - self.noise_share) * serial + noise)

    def draw(self, rng: np.random.RandomState, count: int) -> Array:
        shocks, noise = rng.standard_normal((2, len(self.decay), count))
        serial = self._accumulate(by_row(np.sqrt(1 - self.decay**2), shocks))
        errors = (1 - self.noise_share) ** 0.5 * serial + self.noise_share**0.5 * noise
        return by_row(1 / self._root, errors)


def predict_at_times(
    decay_over: Callable[[Array], Array],
    noise_share: float,
    known: tuple[Array, Array, Array, Array],
    groups: Array,
    times: Array,
) -> tuple[Array, Array]:
    """Join the filter from the nearest earlier row with that from the nearest later one.

    The arguments and the result are those of ``Correlation.predict``.
    """
    codes, known_times, weights, values = known
    gaps = np.where(np.diff(codes, prepend=-1) == 0, np.diff(known_times, prepend=0.0), np.inf)
    keys, sides = codes + 1j * known_times, []  # complex numbers sort by group, then by time
    for side, direction in [(1, Filter.forward), (-1, Filter.backward)]:
        kalman = direction(decay_over(gaps), weights, noise_share)
        nearest = keys.searchsorted(groups + 1j * (times - side * SAME_TIME)) - (side > 0)
        nearest = nearest.clip(0, len(codes) - 1)
        gap = side * (times - known_times[nearest])
        decay = decay_over(
            np.where((codes[nearest] == groups) & (gap > SAME_TIME / 2), gap, np.inf)
        )
        variance = (1 - noise_share) * (1 - decay**2) + decay**2 * kalman.posterior[::side][nearest]
        filtered = kalman.update(values[::side])[::side][nearest]
        sides.append((by_row(decay / variance, filtered), variance))
    variance = variance_given_both(sides[0][1], sides[1][1], noise_share)
    return by_row(variance, sides[0][0] + sides[1][0]), variance + noise_share
