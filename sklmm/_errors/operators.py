"""The errors' covariance R as an operator on rows, in time and memory linear in their number.

A working weight w below 1 gives a row further independent noise, of variance ``1 / w - 1``. So a
weight or a frequency of 0 leaves a gap in a series.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array


class RowWeights(NamedTuple):
    """The three kinds of weight that some rows have, and their product."""

    frequency: Array  # how many rows each stands for
    working_weight: Array  # how far each is trusted
    precision: Array | float  # one over its relative variance
    weight: Array


def by_row(factors: Array | float, values: Array) -> Array:
    """Multiply each row of a matrix, or each entry of a vector, by its own factor."""
    return (values.T * factors).T


@dataclass(frozen=True)
class ErrorOperator:
    """R as an operator. This class is for independent errors, and correlated ones extend it."""

    rows: RowWeights

    @property
    def local_precision(self) -> Array | float:
        """One over each row's variance given the other errors, if its weight were 1."""
        return self.rows.precision

    @property
    def local_weight(self) -> Array:
        """The diagonal of ``R^-1``."""
        return self.rows.weight

    @property
    def log_precision(self) -> float:
        """``-log |R|``, without the part that working weights add by themselves."""
        if isinstance(self.rows.precision, float) and self.rows.precision == 1:
            return 0.0
        return float((self.rows.frequency * np.log(self.rows.precision)).sum())

    def interpolate(self, values: Array) -> Array:
        """Return each row's mean given the other rows, for values that covary as errors do."""
        return np.zeros_like(values)

    def safe_shares(self, is_moving: Array) -> Array | float:
        """Return how far these rows may all move at once towards their own interpolations, so
        that repeated moves converge.
        """
        return 1.0

    def leave_one_out_errors(self, values: Array) -> Array:
        """Return each value less what the other rows predict of it."""
        return values

    def solve(self, values: Array) -> Array:
        """Return ``R^-1 values``."""
        return by_row(self.local_weight, self.leave_one_out_errors(values))

    def whiten(self, values: Array) -> Array:
        """Return ``G values``, where G is the lower triangle with ``G' G = R^-1``."""
        return by_row(np.sqrt(self.rows.weight), values)

    def multiply(self, columns: Array) -> Array:
        """Return ``R columns``. No row may have a weight of 0."""
        return by_row(1 / self.rows.weight, columns)

    def draw(self, rng: np.random.RandomState, count: int) -> Array:
        """Return so many columns of normal errors, one for each row, whatever its frequency."""
        return by_row(
            self.rows.precision**-0.5, rng.standard_normal((len(self.rows.weight), count))
        )


@dataclass(frozen=True)
class LinkedErrors(ErrorOperator):
    """What all correlated errors share. Frequencies must be 0 or 1."""

    @cached_property
    def _weight(self) -> Array:
        return self.rows.frequency * self.rows.working_weight

    @cached_property
    def _root(self) -> Array | float:
        return np.sqrt(self.rows.precision)

    @property
    def _variance_given_others(self) -> Array:
        """Each error's variance given the other rows, at a precision and a weight of 1."""
        raise NotImplementedError

    @cached_property
    def local_precision(self) -> Array:
        return self.rows.precision / self._variance_given_others

    @cached_property
    def local_weight(self) -> Array:
        variance, weight = self._variance_given_others, self._weight
        return self.rows.precision * weight / (variance * weight + (1 - weight))

    def leave_one_out_errors(self, values: Array) -> Array:
        return values - self.interpolate(values)
