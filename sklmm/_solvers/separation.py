"""Finding fixed effects whose likelihood rises without limit (Konis, 2007)."""

import numpy as np
from scipy import optimize, sparse

from .._families.distributions import Family
from .._typing import Array
from .laplace import GeneralizedRows

_CERTAIN = 1e-6  # a weight this small marks a row that a regression has fitted all but exactly


def separating_columns(data: GeneralizedRows, family: Family, coef: Array) -> Array:
    """Mark a few columns that can fit some rows ever better, and none worse.

    The linear program finds the direction with the least sum of sizes. It runs only if a
    regression, whose estimates are ``coef``, has come all but exactly to some extreme responses.
    """
    x, counts = data.rows.x, data.counts
    none, sides = np.zeros(x.shape[1], dtype=bool), family.extremes(counts.y, counts.trials)
    if not sides.any() or not x.size:
        return none
    eta = x @ coef + counts.offset
    is_certain = (data.terms(family, eta).weight < _CERTAIN) & (sides != 0)
    if not is_certain.any():
        return none
    is_used = counts.trials > 0
    rows = np.unique(np.column_stack([x, sides])[is_used], axis=0)
    signed, inside = (rows[:, :-1] * rows[:, -1:])[rows[:, -1] != 0], rows[rows[:, -1] == 0, :-1]
    lower = np.vstack([signed, signed.sum(axis=0)])
    found = optimize.linprog(
        np.ones(2 * x.shape[1]),
        A_ub=sparse.csr_array(np.hstack([-lower, lower])),
        b_ub=np.append(np.zeros(len(signed)), -1.0),
        A_eq=sparse.csr_array(np.hstack([inside, -inside])),
        b_eq=np.zeros(len(inside)),
    )
    if not found.success:
        return none
    sizes = np.abs(np.subtract(*found.x.reshape(2, -1)))
    return sizes > 1e-6 * sizes.max()
