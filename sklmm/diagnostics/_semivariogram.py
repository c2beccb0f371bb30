"""The sample semi-variogram."""

import numpy as np
import pandas as pd

from .._errors.structure import ErrorStructure
from .._model.linalg import row_dots
from .._typing import Array

_MOST_PAIRS = 2e7


def _edges(time: Array, longest: float, n_bins: int) -> Array:
    """Bin edges: between the distinct lags if they are few, otherwise evenly spaced."""
    distinct = np.unique(time)
    if len(distinct) <= 500:
        lags = np.unique(np.round(np.abs(distinct - distinct[:, None]) / longest, 9))
        if len(lags := lags[lags <= 1] * longest) <= n_bins + 1:
            return (lags[1:] + lags[:-1]) / 2
    return np.linspace(0, longest, n_bins + 1)[1:-1]


def semivariogram(
    values: Array, time: Array, codes: Array, n_bins: int, steps: Array, errors: ErrorStructure
) -> pd.DataFrame:
    """Half the mean squared distance of pairs of rows in one group, by the time between them.

    ``steps`` are the times in which ``errors`` gives the fitted value of each pair.
    """
    sizes = np.bincount(codes)
    order = np.lexsort((time, codes, -sizes[codes]))  # large groups first
    values, time, codes, steps = values[order], time[order], codes[order], steps[order]
    row_sizes = sizes[codes]
    first = np.flatnonzero(np.diff(codes, prepend=-1))
    longest = max((time[first + row_sizes[first] - 1] - time[first]).max(), 1e-300)
    edges = _edges(time, longest, n_bins)
    totals = np.zeros((4, len(edges) + 1))
    # Pairs grow as the square of a group's size. Beyond a budget, skip evenly over the offsets.
    stride = int(np.ceil((row_sizes - 1).sum() / 2 / _MOST_PAIRS)) or 1
    for offset in range(1, sizes.max(), stride):
        stop = np.searchsorted(-row_sizes, -offset)
        early = np.flatnonzero(codes[offset:stop] == codes[: stop - offset])
        lag = time[early + offset] - time[early]
        bins = np.searchsorted(edges, lag)
        change = values[early + offset] - values[early]
        fitted = 1 - errors.correlation.between(steps[early], steps[early + offset])
        for row, weights in enumerate([None, lag, row_dots(change, change) / 2, fitted]):
            totals[row] += np.bincount(bins, weights, totals.shape[1])
    count, lags, halves, fitted = totals[:, totals[0] > 0]
    columns = {"lag": lags / count, "semivariance": halves / count, "n_pairs": count.astype(int)}
    return pd.DataFrame(columns).assign(fitted=fitted / count)
