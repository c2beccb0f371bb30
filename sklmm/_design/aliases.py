"""The record of the columns that were dropped from terms because the others imply them."""

from dataclasses import dataclass

import numpy as np

from .._input.schema import INTERCEPT
from .._storage import record
from .._typing import Array

_ROUNDING = 1e-9  # of the largest weight
DEPARTURE = 1e-3  # in standard deviations of the column; an empty cell's is of order 1


@record("aliases")
@dataclass(frozen=True)
class Aliases:
    """In the training rows, ``values @ weights + offsets`` is zero, once for each lost column."""

    columns: Array
    weights: Array
    offsets: Array
    overlaps: list[tuple[int, int]]  # a term that lost a column, and a term that it was lost to

    def departures(self, values: Array) -> Array:
        """Rows by lost columns: whether the row is unlike any in training."""
        return np.abs(values @ self.weights + self.offsets) > DEPARTURE

    def involved(self, covariates: Array) -> Array:
        """The columns whose coefficients depend on which ones were dropped."""
        weights = np.abs(np.vstack([self.offsets, self.weights]))
        return np.insert(covariates, 0, INTERCEPT)[
            (weights > _ROUNDING * weights.max(axis=0)).any(axis=1)
        ]

    def select(self, which: Array) -> "Aliases":
        return Aliases(
            self.columns[which], self.weights[:, which], self.offsets[which], self.overlaps
        )
