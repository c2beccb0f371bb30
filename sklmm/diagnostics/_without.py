"""Refitting without a set of groups or rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._estimators.ordinary import MixedLassoRegressor
from .._estimators.wrappers import rows_as_fitted, unwrap_normal
from .._input.labels import find_groups
from .._input.table import listing
from ..exceptions import InputError
from ._inputs import read_model
from ._refits import blank_model, fit_without, input_weights


def refit_without(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    labels: Sequence = (),
    rows: Sequence = (),
    groups: Any = None,
    sample_weight: Any = None,
    by: Any = None,
) -> MixedLassoRegressor:
    """Repeat a fit, its search included, without some groups and rows at once.

    Outliers that are alike hide each other from deletions one at a time. Levels, bases and earlier
    Pipeline steps are held, so that :func:`~sklmm.compare_estimates` can set the fits side by side.

    Parameters
    ----------
    model, X, y, groups, sample_weight, by
        As in :func:`~sklmm.diagnose`, for a normal response.
    labels : list, default=()
        The groups to delete.
    rows : list, default=()
        The rows to delete, by their labels in X's index or as a boolean mask.

    Returns
    -------
    MixedLassoRegressor
        A fitted copy of the mixed model.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> without = sklmm.diagnostics.refit_without(model, data, labels=["M09", "M13"])
    >>> round(model.sigma2_, 2), round(without.sigma2_, 2)
    (1.92, 0.99)
    """
    cure = "Fit it again to the other rows, and pass both fits to sklmm.compare_estimates."
    unwrap_normal(model, "refit_without", cure)
    if np.ndim(rows) == 1 and np.asarray(rows).dtype == bool:
        if len(rows) != len(X):
            raise InputError(
                f"The mask rows= has {len(rows)} entries for {len(X)} rows. Give one for each."
            )
        mask, rows = np.asarray(rows), ()
    else:
        mask = np.zeros(len(X), dtype=bool)
    X, y, groups, sample_weight, mask = rows_as_fitted([model], X, y, groups, sample_weight, mask)
    linearized, inputs = read_model(
        model, X, y, sample_weight, groups, "active", by=by, expect_training=True
    )
    index = linearized.sample.index
    labels_out, rows_out = (
        pd.Index(list(each) if np.ndim(each) else [each]) for each in (labels, rows)
    )
    codes = find_groups(linearized.labels, labels_out)
    if len(unknown := rows_out[~rows_out.isin(index)]):
        raise InputError(f"X's index has no rows {listing(unknown)}. Choose from {listing(index)}.")
    deleted = np.flatnonzero(np.isin(linearized.row_codes, codes) | index.isin(rows_out) | mask)
    if len(deleted) == len(index):
        raise InputError("That would delete every row. Name fewer in labels= and rows=.")
    blank, weight = blank_model(inputs.model), input_weights(linearized.sample)
    return fit_without(blank, linearized.fitted, inputs.X, inputs.y, inputs.groups, weight, deleted)
