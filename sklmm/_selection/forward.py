"""Screening whole terms by forward selection, whose F tests owe nothing to their coding."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import fdtrc

from .._typing import Array

_LEVEL = 0.05  # shared among the terms
_LEAST_SPARE = 2  # residual degrees of freedom that a term must leave
_DEPENDENT = 1e-6  # the length that is left of a unit column which others imply


def _basis(columns: Array) -> Array:
    """Return an orthonormal basis of the span of some unit columns."""
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > _DEPENDENT]


def _tests(x: Array, y: Array, units: list[Array], spare: float) -> tuple[Array, Array]:
    """Return each unit's p-value and F, on columns that the model so far has been taken out of."""
    squares = np.einsum("ij,ij->j", x, x)
    alone = (y @ x) ** 2 / np.where(squares > _DEPENDENT**2, squares, np.inf)
    gains, ranks = alone[[unit[0] for unit in units]], np.ones(len(units))
    for k, unit in enumerate(units):
        if len(unit) > 1:
            along = y @ _basis(x[:, unit])
            gains[k], ranks[k] = along @ along, max(len(along), 1)
    left = np.maximum(spare - ranks, 1)
    ratios = gains / ranks / (np.maximum(y @ y - gains, 1e-12 * (y @ y) + 1e-200) / left)
    ratios *= spare - ranks >= _LEAST_SPARE
    return fdtrc(ranks, left, ratios), ratios


def forward_survivors(
    values: Array, keep: Array, units: list[Array], n: float, most: int, widen: Callable[[int], int]
) -> tuple[Array, Array]:
    """Return the columns chosen up to the last clear gain, and those with some runners-up.

    ``values`` is ``[x y]``, and a *unit* is the columns of a term with its parents. Only a clear
    gain may take the number of columns beyond ``most``.
    """
    x = values[:, :-1] / np.maximum(np.linalg.norm(values[:, :-1], axis=0), 1e-100)
    y = values[:, -1]
    chosen, best, level = keep.copy(), keep.copy(), _LEVEL / len(units)
    entering, spare, n_steps, n_best = keep.nonzero()[0], n, 0, 0
    while True:
        basis = _basis(x[:, entering])
        x, y, spare = x - basis @ (basis.T @ x), y - basis @ (y @ basis), spare - basis.shape[1]
        if not (units := [rest for unit in units if len(rest := unit[~chosen[unit]])]):
            break
        p_values, ratios = _tests(x, y, units, spare)
        is_clear = p_values < level
        fits = chosen.sum() + np.array(list(map(len, units))) <= most
        p_values[~is_clear & ~(fits & (n_steps < widen(n_best)))] = math.inf
        if p_values[k := np.lexsort((-ratios, p_values))[0]] == math.inf:
            break
        entering, n_steps = units[k], n_steps + 1
        chosen[entering] = True
        if is_clear[k]:
            best, n_best = chosen.copy(), n_steps
    return best.nonzero()[0], chosen.nonzero()[0]
