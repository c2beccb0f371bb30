"""Tests that take the covariance of the estimates as known, or as having one number of df."""

from dataclasses import dataclass

import numpy as np

from .._storage import record
from .._typing import Array


@record("wald")
@dataclass(frozen=True)
class WaldTests:
    """A generalized model's covariance: by the whole Hessian, or cluster-robust (CR1)."""

    cov: Array
    denominator_df: float = np.inf
    factor: int | None = None  # whose groups are the clusters

    def df(self, combinations: Array) -> Array:
        return np.full(len(combinations), self.denominator_df)

    def scale_and_df(self, axes: Array) -> tuple[float, float]:
        """There is no test of more combinations than the clusters' degrees of freedom."""
        return (1.0, self.denominator_df) if len(axes) <= self.denominator_df else (np.nan, np.nan)
