"""Weighted medians, exact in memory and from mergeable summaries on a cluster."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array

MAD_TO_SD = 1.482602218505602  # one over the upper quartile of the normal distribution
SKETCH_SIZE = 4096


@dataclass(frozen=True)
class Sketch:
    """A weighted distribution of one quantity."""

    values: Array
    weights: Array

    def __add__(self, other: "Sketch") -> "Sketch":
        values = np.concatenate([self.values, other.values])
        return sketch(values, np.concatenate([self.weights, other.weights]), 8 * SKETCH_SIZE)

    def about(self, centre: float) -> "Sketch":
        """That of the distance from a centre."""
        distances = self.values - centre
        return Sketch(np.abs(distances, out=distances), self.weights)

    def median(self) -> float:
        """Integer weights give the median of the repeated values."""
        values, weights = self.values, self.weights
        if weights.min() == weights.max():
            half = len(values) // 2
            parted = np.partition(values, half)
            return float(
                parted[half] if len(values) % 2 else (parted[half] + parted[:half].max()) / 2
            )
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
