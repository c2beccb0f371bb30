"""Weighted medians, exact in memory and from mergeable summaries on a cluster."""

from dataclasses import dataclass

import numpy as np

from .._kernels import compiled
from .._typing import Array

MAD_TO_SD = 1.482602218505602  # one over the upper quartile of the normal distribution
SKETCH_SIZE = 4096
_LONG, _SAMPLE = 100_000, 8192
_MARGIN = 180  # four standard deviations of the median's rank in the sample


def _distances(values: Array, centre: float | None) -> Array:
    """Return the values, or their absolute distances from a centre if one is given."""
    if centre is None:
        return values
    distances = values - centre
    return np.abs(distances, out=distances)


def _near_the_middle(values: Array, centre: float | None) -> tuple[Array, int]:
    """Return some of the values, with the middle two among them, and how many others lie below."""
    if len(values) > _LONG and (kernels := compiled()):
        sample = np.sort(_distances(values[:: len(values) // _SAMPLE], centre))
        low, high = sample[len(sample) // 2 + np.array([-_MARGIN, _MARGIN])]
        inside, below, count = kernels.between(
            values, np.nan if centre is None else centre, low, high, len(values) // 10
        )
        if count < len(inside) and below < len(values) // 2 < below + count:
            return inside[:count], below
    return _distances(values, centre), 0


def _plain_median(values: Array, centre: float | None) -> float:
    near, below = _near_the_middle(values, centre)
    half = len(values) // 2 - below
    parted = np.partition(near, half)
    return float(parted[half] if len(values) % 2 else (parted[half] + parted[:half].max()) / 2)


def is_even(weights: Array) -> bool:
    """Tell whether all the weights are equal."""
    return not len(weights) or not weights.strides[0] or weights.min() == weights.max()


@dataclass(frozen=True)
class Sketch:
    """A weighted distribution of one quantity."""

    values: Array
    weights: Array

    def __add__(self, other: "Sketch") -> "Sketch":
        values = np.concatenate([self.values, other.values])
        return sketch(values, np.concatenate([self.weights, other.weights]), 8 * SKETCH_SIZE)

    def about(self, centre: float) -> "Sketch":
        """Return the distribution of the absolute distance from a centre."""
        return Sketch(_distances(self.values, centre), self.weights)

    def median(self, centre: float | None = None) -> float:
        """Return the median of the values, or of their distances from a centre.

        A whole weight counts as so many copies.
        """
        if is_even(self.weights):
            return _plain_median(self.values, centre)
        values, weights = _distances(self.values, centre), self.weights
        order = values.argsort()
        running = weights[order].cumsum()
        middle = running.searchsorted(running[-1] / 2 * np.array([1 - 1e-12, 1 + 1e-12]))
        return float(values[order[middle]].mean())


def sketch(values: Array, weights: Array, size: int | None) -> Sketch:
    """Summarize by at most ``size`` points, or keep everything if it is None."""
    if size is None or len(values) <= size:
        return Sketch(values, weights)
    distinct, codes = np.unique(values, return_inverse=True)
    mass = np.bincount(codes, weights)
    if len(distinct) <= size:
        return Sketch(distinct, mass)
    running = mass.cumsum()
    step = running[-1] / size
    return Sketch(
        distinct[running.searchsorted((np.arange(size) + 0.5) * step)], np.full(size, step)
    )
