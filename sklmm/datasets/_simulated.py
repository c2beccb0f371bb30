"""Simulated grouped data with a known truth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch, check_random_state

from ..exceptions import InputError

_BONDELL_COV = ((9.0, 4.8, 0.6), (4.8, 4.0, 1.0), (0.6, 1.0, 1.0))


def make_mixed_regression(
    n_groups: int = 30,
    group_size: int | Sequence[int] = 5,
    n_features: int = 9,
    *,
    coef: Sequence[float] = (1.0, 1.0),
    random_cov: Sequence[Sequence[float]] = _BONDELL_COV,
    n_random_features: int = 0,
    intercept: float = 0.0,
    noise: float = 1.0,
    noise_df: float | None = None,
    outliers: float = 0.0,
    leverage_points: float = 0.0,
    random_state: Any = None,
    return_X_y: bool = False,
) -> Any:
    """Simulate a linear mixed model after Bondell, Krishna and Ghosh (2010).

    Covariates are uniform on (-2, 2). ``n_random_features=3`` gives their Example 1.

    Parameters
    ----------
    n_groups : int, default=30
        The number of groups.
    group_size : int or sequence of ints, default=5
        The rows in every group, or in each.
    n_features : int, default=9
        The number of columns ``x1``, ``x2``, ...
    coef : sequence of floats, default=(1, 1)
        The first fixed effects; the rest are 0.
    random_cov : square array-like
        The covariance of the random intercept and the first slopes; the rest are 0.
    n_random_features : int, default=0
        The number of separate columns ``z1``, ``z2``, ... for the random slopes. With 0, the
        slopes belong to the ``x`` columns.
    intercept : float, default=0
        The fixed intercept.
    noise : float, default=1
        The scale of the errors.
    noise_df : float, default=None
        If given, the errors follow Student's t with these degrees of freedom.
    outliers : float, default=0
        The share of responses that move by 20 times ``noise``, up or down.
    leverage_points : float, default=0
        The share of rows where 10 is added to ``x1`` to ``x4`` after y is drawn.
    random_state : int, RandomState or None, default=None
        The seed.
    return_X_y : bool, default=False
        Return only ``(data, target)``.

    Returns
    -------
    Bunch
        ``data`` (with the column ``group``), ``target``, ``group`` and ``frame``; the candidates
        ``fixed`` and ``random``; the truth as ``coef``, ``intercept``, ``random_cov``,
        ``random_effects``, ``sigma2``, ``true_fixed`` and ``true_random``; and the row masks
        ``outliers`` and ``leverage_points``.

    Examples
    --------
    >>> from sklmm.datasets import make_mixed_regression
    >>> simulated = make_mixed_regression(random_state=0)
    >>> simulated.data.shape, simulated.true_fixed, simulated.true_random
    ((150, 10), ['x1', 'x2'], ['intercept', 'x1', 'x2'])
    """
    rng = check_random_state(random_state)
    fixed = [f"x{j + 1}" for j in range(n_features)]
    extra = [f"z{j + 1}" for j in range(n_random_features)]
    cov = np.atleast_2d(np.asarray(random_cov, dtype=float))
    names = ["intercept", *(extra or fixed)][: len(cov)]
    if len(coef) > n_features or cov.shape != (len(names), len(names)):
        raise InputError(
            f"coef has {len(coef)} entries and random_cov has shape {cov.shape}, which does not "
            "fit "
            f"{n_features} fixed and {len(extra or fixed)} random features. Raise n_features, or "
            "shorten them."
        )
    if not (0 <= outliers <= 1 and 0 <= leverage_points <= 1):
        raise InputError("outliers and leverage_points are shares of the rows: use 0 to 1.")
    if np.ndim(group_size) and np.shape(group_size) != (n_groups,):
        raise InputError(f"group_size must be one number, or one for each of {n_groups} groups.")
    codes = np.repeat(np.arange(n_groups), group_size)
    n_rows = len(codes)

    values = rng.uniform(-2, 2, (n_rows, n_features + n_random_features))
    effects = rng.multivariate_normal(np.zeros(len(cov)), cov, n_groups, check_valid="raise")
    slopes = values[:, n_features if extra else 0 :][:, : len(cov) - 1]
    errors = rng.standard_normal(n_rows) if noise_df is None else rng.standard_t(noise_df, n_rows)
    y = intercept + values[:, : len(coef)] @ np.asarray(coef, dtype=float) + noise * errors
    y += effects[codes, 0] + (slopes * effects[codes, 1:]).sum(axis=1)

    spoiled = rng.permutation(n_rows) < round(outliers * n_rows)
    y[spoiled] += 20 * noise * rng.choice([-1, 1], spoiled.sum())
    moved = rng.permutation(n_rows) < round(leverage_points * n_rows)
    values[moved, : min(4, n_features)] += 10

    data = pd.DataFrame(values, columns=fixed + extra).assign(group=codes)
    target = pd.Series(y, name="y")
    if return_X_y:
        return data, target
    all_coef = pd.Series(np.pad(np.asarray(coef, dtype=float), (0, n_features - len(coef))), fixed)
    return Bunch(
        data=data,
        target=target,
        group="group",
        frame=data.assign(y=y),
        fixed=fixed,
        random=extra or fixed,
        coef=all_coef,
        intercept=intercept,
        random_cov=pd.DataFrame(cov, index=names, columns=names),
        random_effects=pd.DataFrame(effects, columns=names),
        sigma2=noise**2,
        true_fixed=all_coef.index[all_coef != 0].tolist(),
        true_random=[name for name, size in zip(names, cov.diagonal(), strict=True) if size],
        outliers=spoiled,
        leverage_points=moved,
    )
