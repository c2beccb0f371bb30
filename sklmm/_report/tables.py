"""Tables for a write-up: the data described, and several fits' estimates side by side."""

from typing import Any

import numpy as np
import pandas as pd

from .._estimators.functions import named_fits
from .._inference.fitted import Fitted
from .._input.schema import INTERCEPT
from .._input.table import is_number_type
from ..exceptions import InputError
from ..plotting._tables import read_table


def describe(
    data: Any, group: Any = None, *, groups: Any = None, by_group: bool = False
) -> pd.DataFrame:
    """Describe the numeric columns of grouped data.

    Parameters
    ----------
    data : DataFrame
        The table to describe.
    group : str or int, default=None
        The column of labels.
    groups : array-like, default=None
        The labels, when they are not a column.
    by_group : bool, default=False
        True gives a line for each column in each group.

    Returns
    -------
    DataFrame
        The ``count``, ``mean``, ``std``, extremes and quartiles, and the number ``missing``.
        Overall, also ``std_between``, that of the groups' means, and the pooled ``std_within``.

    Examples
    --------
    >>> import sklmm
    >>> table = sklmm.describe(sklmm.datasets.load_sleepstudy().frame, "subject")
    >>> table.loc["reaction", ["mean", "std_between", "std_within"]].round(1).tolist()
    [298.5, 38.4, 44.3]
    """
    frame, membership = read_table(data, group, groups)
    frame = frame.infer_objects()
    frame = frame.loc[:, [is_number_type(each) for each in frame.dtypes]].astype(float)
    if not frame.shape[1]:
        raise InputError("The table has no numeric column to describe. Pass one that has.")
    grouped = frame.groupby(membership.codes)
    if by_group:
        quartiles = {f"{share:.0%}": grouped.quantile(share) for share in (0.25, 0.5, 0.75)}
        parts = {name: grouped.agg(name) for name in ("count", "mean", "std", "min")} | quartiles
        parts |= {"max": grouped.max(), "missing": frame.isna().groupby(membership.codes).sum()}
        index = pd.MultiIndex.from_product([frame.columns, membership.labels])
        return pd.DataFrame(
            {name: each.to_numpy().T.ravel() for name, each in parts.items()}, index
        )
    spare = (grouped.count() - 1).clip(lower=0)
    return frame.describe().T.assign(
        missing=frame.isna().sum(),
        std_between=grouped.mean().std(),
        std_within=((grouped.var() * spare).sum() / spare.sum()) ** 0.5,
    )


def _estimates(fitted: Fitted) -> pd.DataFrame:
    schema, (coef, errors) = fitted.schema, fitted.coef_and_errors
    columns = fitted.spec.fixed
    fixed = pd.DataFrame({"estimate": coef, "std_error": np.where(errors > 0, errors, np.nan)})
    sds, names = np.linalg.norm(fitted.user_cov_factor, axis=1), [*fitted.random_names]
    if fitted.family is None:
        sds, names = np.append(sds, fitted.user_sigma2**0.5), [*names, "(residual)"]
    return pd.concat(
        {
            "fixed": fixed.iloc[columns - INTERCEPT].set_axis(schema.names_of(columns)),
            "random_sd": pd.DataFrame({"estimate": sds}, names),
        }
    )


def compare_estimates(*models: Any, **named_models: Any) -> pd.DataFrame:
    """Set several fits' estimates side by side. Unlike :func:`compare`, it takes any fits.

    Parameters
    ----------
    *models, **named_models : fitted mixed models
        The first is the reference.

    Returns
    -------
    DataFrame
        The fixed effects and the standard deviations, by each model's ``estimate``, its
        ``std_error`` and its ``% change`` from the reference. A dropped effect is 0, and one that
        was not a candidate is NaN.

    Examples
    --------
    >>> import sklmm
    >>> data, formula = sklmm.datasets.load_dental().frame, "distance ~ age + (1 | subject)"
    >>> plain, robust = (sklmm.lmer(formula, data, robust=flag) for flag in (False, True))
    >>> sklmm.compare_estimates(plain=plain, robust=robust)["robust"].columns.tolist()
    ['estimate', 'std_error', '% change']
    """
    tables = {name: _estimates(each) for name, each in named_fits(models, named_models).items()}
    first, *others = tables.values()
    reference = first["estimate"].where(first["estimate"] != 0)
    for table in others:
        table["% change"] = 100 * (table["estimate"] / reference.reindex(table.index) - 1)
    table = pd.concat(tables, axis=1, sort=False)
    return table.iloc[np.argsort(table.index.get_level_values(0), kind="stable")]
