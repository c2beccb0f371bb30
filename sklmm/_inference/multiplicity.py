"""Adjusting the p-values and the intervals of a family of t tests.

Tukey's and Dunnett's methods both use the largest of several ``|z| / s``, with z normal and
``s^2 ~ chi^2 / df``. Its tail is an integral over s of a tail for normal values, which is tabulated
once for the family. SciPy's ``studentized_range`` takes a tenth of a second for each interval.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from .._model.linalg import correlations
from .._typing import Array

AS_INFINITE = 1e12  # degrees of freedom; some of SciPy's routines take no infinite ones
_SIZES = np.linspace(0, 30, 151)[:, None]  # of the largest normal value
_Z = np.linspace(-9, 31, 201)
_Z_WEIGHTS = np.exp(-(_Z**2) / 2) / np.sqrt(2 * np.pi) * (_Z[1] - _Z[0])
_MOST_LOADING = 0.99  # a higher one would make a step that the grid of z cannot follow


def range_tail(n_means: int) -> Array:
    """Tabulate the chance that some pair of so many independent means differs by more."""
    outside = np.minimum(ndtr(_Z - 2**0.5 * _SIZES) / ndtr(_Z), 1 - 1e-16)
    any_outside = -np.expm1((n_means - 1) * np.log1p(-outside))
    return n_means * (ndtr(_Z) ** (n_means - 1) * any_outside) @ _Z_WEIGHTS


def _loadings(correlation: Array) -> Array:
    """Fit one common factor to a correlation matrix, by iterated principal axes."""
    reduced, loadings = correlation.copy(), np.full(len(correlation), 0.5**0.5)
    for _ in range(200):
        np.fill_diagonal(reduced, loadings**2)
        sizes, axes = np.linalg.eigh(reduced)
        loadings = np.minimum(np.abs(axes[:, -1]) * sizes[-1] ** 0.5, _MOST_LOADING)
    return loadings


def control_tail(cov: Array) -> Array:
    """Tabulate the chance that some comparison with a control is larger, by Hsu's (1992) method.

    It is exact if the comparisons are correlated only through the control.
    """
    log_inside = np.zeros((len(_SIZES), len(_Z)))
    for loading in _loadings(correlations(cov)):
        sides = (ndtr((side * loading * _Z - _SIZES) / (1 - loading**2) ** 0.5) for side in (1, -1))
        log_inside += np.log1p(-np.minimum(sum(sides), 1 - 1e-16))
    halves = np.where(np.isclose(_Z, 0), 1, 2 * (_Z > 0))  # the integrand is even in z
    return -np.expm1(log_inside) @ (halves * _Z_WEIGHTS)


def _studentized(normal_tail: Array) -> Callable[[float, float], float]:
    """Return the tail as a function of t and df, by the trapezoid rule in log s."""
    from scipy.interpolate import CubicSpline  # slow to import, and no fit needs it

    log_tail = CubicSpline(_SIZES[:, 0], np.log(np.maximum(normal_tail, 1e-300)))

    def tail(t: float, df: float) -> float:
        df = min(df, 1e7)
        width = 8 / (2 * df) ** 0.5
        offsets = np.linspace(-max(width, 30 / df), min(width, 3), 200)

        def log_density(log_s: Array) -> Array:
            return df * (log_s - np.expm1(2 * log_s) / 2)

        log_s = offsets - np.log1p(t**2 / df) / 2  # about where the integrand peaks
        sizes = np.minimum(t * np.exp(log_s), _SIZES[-1, 0])
        total = np.exp(log_density(log_s) + log_tail(sizes)).sum()
        return min(float(total / np.exp(log_density(offsets)).sum()), 1.0)

    return tail


def _holm(p_values: Array) -> Array:
    order, adjusted = p_values.argsort(), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted


def adjust_family(tests: pd.DataFrame, alpha: float, method: str | Array | None) -> pd.DataFrame:
    """Make a table's p-values and intervals hold for all its rows together. NaN rows do not count.

    ``method`` is "holm", "bonferroni", or a tail from :func:`range_tail` or :func:`control_tail`.
    Holm's method has no intervals of its own, and gets Bonferroni's.
    """
    known = tests["p_value"].notna().to_numpy()
    if method is None or (count := int(known.sum())) < 2:
        return tests
    t, df, p_values = (tests[name].to_numpy()[known] for name in ("t", "df", "p_value"))
    df = np.minimum(df, AS_INFINITE)
    single, quantiles = stdtrit(df, 1 - alpha / 2), stdtrit(df, 1 - alpha / 2 / count)
    if isinstance(method, str):
        p_values = np.minimum(_holm(p_values) if method == "holm" else count * p_values, 1.0)
    else:
        from scipy.optimize import brentq

        tail = _studentized(method)
        p_values = np.array(list(map(tail, np.abs(t), df)))
        ends = zip(df, 0.99 * single, 1.01 * quantiles, strict=True)
        quantiles = np.array(
            [
                brentq(lambda at, df: tail(at, df) - alpha, *span, (each,), 1e-6)
                for each, *span in ends
            ]
        )
    columns = {name: column.to_numpy(copy=True) for name, column in tests.items()}
    wider = (quantiles - single) * columns["std_error"][known]
    columns["lower"][known] -= wider
    columns["upper"][known] += wider
    columns["p_value"][known] = p_values
    return pd.DataFrame(columns, tests.index)
