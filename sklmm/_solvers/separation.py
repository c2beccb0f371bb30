"""Finding fixed effects whose likelihood rises without limit (Konis, 2007)."""

import numpy as np
from scipy import optimize, sparse

from .._families.distributions import Family
from .._typing import Array
from .laplace import GeneralizedRows
from .laplace_parts import AnyRows

_CERTAIN = 1e-6  # a weight this small marks a row that a regression has fitted all but exactly


def _n_certain(data: GeneralizedRows, family: Family, coef: Array) -> int:
    """Count the extreme responses that a regression has fitted all but exactly."""
    if not (is_extreme := family.extremes(data.counts.y, data.counts.trials) != 0).any():
        return 0
    weight = data.terms(family, data.rows.x @ coef + data.counts.offset).weight
    return int(np.count_nonzero((weight < _CERTAIN) & is_extreme))


def _distinct_rows(data: GeneralizedRows, family: Family) -> list[Array]:
    """List the distinct rows of X, each followed by the side on which its response is extreme."""
    y, trials, _ = data.counts
    return [
        np.unique(np.column_stack([data.rows.x, family.extremes(y, trials)])[trials > 0], axis=0)
    ]


def separating_columns(data: AnyRows, family: Family, coef: Array) -> Array:
    """Mark a few columns that can fit some rows ever better, and none worse.

    The linear program finds the direction with the least sum of sizes. It runs only if a
    regression, whose estimates are ``coef``, has come all but exactly to some extreme responses.
    """
    none = np.zeros(len(coef), dtype=bool)
    if not len(coef) or not data.parts.total(_n_certain, family, coef):
        return none
    rows = np.vstack(data.parts.total(_distinct_rows, family))
    signed, inside = (rows[:, :-1] * rows[:, -1:])[rows[:, -1] != 0], rows[rows[:, -1] == 0, :-1]
    lower = np.vstack([signed, signed.sum(axis=0)])
    found = optimize.linprog(
        np.ones(2 * len(coef)),
        A_ub=sparse.csr_array(np.hstack([-lower, lower])),
        b_ub=np.append(np.zeros(len(signed)), -1.0),
        A_eq=sparse.csr_array(np.hstack([inside, -inside])),
        b_eq=np.zeros(len(inside)),
    )
    if not found.success:
        return none
    sizes = np.abs(np.subtract(*found.x.reshape(2, -1)))
    return sizes > 1e-6 * sizes.max()
