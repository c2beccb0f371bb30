"""The variance covariate v, a power of whose size multiplies the errors' standard deviation."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._storage import record
from .._typing import Array
from ..exceptions import InputError
from .table import is_number_type, read_numbers

FITTED = "fitted"
_CONSTANT = 1e-6  # a smaller standard deviation of log |v| is rounding
_NEAR_ZERO = 1e-6  # of the geometric mean: a fitted value counts as at least this


@record("variance covariate")
@dataclass(frozen=True)
class VarianceCovariate:
    """Where v comes from, and the mean and standard deviation of ``log |v|`` in training."""

    name: str
    source: int | None  # a column of X, or None for the fitted value
    log_mean: float = 0.0
    log_sd: float = 1.0

    @classmethod
    def of(cls, name: str, source: int | None, sums: Array) -> "VarianceCovariate":
        """Describe a covariate by the result of :func:`log_sums`."""
        mean = float(sums[1] / sums[0])
        sd = math.sqrt(max(sums[2] / sums[0] - mean**2, 0.0))
        if sd < _CONSTANT:
            what = "The fitted value" if source is None else f"The column {name!r}"
            raise InputError(
                f"{what} has the same size in every row, so no power of it can be estimated. Leave "
                "out variance_power, or name a column that varies."
            )
        return cls(name, source, mean, sd)

    def of_fitted_values(self, values: Array) -> Array:
        """Return ``log |v|`` for fitted values, which may pass through 0."""
        return np.log(np.maximum(np.abs(values), _NEAR_ZERO * math.exp(self.log_mean)))


def log_sums(logs: Array, frequency: Array | None) -> Array:
    """Return the number of rows, and the sums of the logarithms and of their squares."""
    frequency = np.ones(len(logs)) if frequency is None else frequency
    return np.array([frequency.sum(), frequency @ logs, frequency @ logs**2])


def log_sizes(column: pd.Series) -> Array:
    """Return ``log |v|`` for the column that ``variance_power`` names."""
    if len(column) and not is_number_type(column.infer_objects().dtype):
        raise InputError(
            f"variance_power={column.name!r} needs numbers, and that column holds {column.dtype}. "
            "For a variance for each of its levels, use variance_by."
        )
    values = read_numbers(column, f"The variance_power column {column.name!r}")
    if n_zeros := np.count_nonzero(values == 0):
        raise InputError(
            f"variance_power={column.name!r} is 0 in {n_zeros} row(s), where any power of it would "
            "make the variance 0 or infinite. Add a constant to the column, or use variance_by."
        )
    return np.log(np.abs(values))
