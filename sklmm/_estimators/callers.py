"""Catching the scikit-learn tools that move or drop columns behind an estimator's back.

They hand over a bare array with other columns in it, so nothing in X shows that a covariate now
stands where the group labels stood. Only the caller does.
"""

import numbers
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import numpy as np

from .._design.by_factor import factor_columns
from ..exceptions import GroupsWarning, InputError, warn

_MODULES = ("sklearn.feature_selection.", "sklearn.ensemble._bagging")
_KEEP = (
    "Put the labels, as integers, in the first column, and use group=0 with "
    "importance_getter='feature_importances_'."
)


def _callers() -> Iterator[dict[str, Any]]:
    """The variables of the feature selectors and bagging ensembles that this call runs inside."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(_MODULES):
            yield frame.f_locals
        frame = frame.f_back


def _check_bagging(bagging: Any, group: Any) -> None:
    everything = 1.0 if isinstance(bagging.max_features, float) else bagging.n_features_in_
    if bagging.bootstrap_features or bagging.max_features != everything:
        raise InputError(
            f"{type(bagging).__name__} draws columns at random, and would lose the group column "
            f"{group!r}. Leave max_features and bootstrap_features at their defaults."
        )


def _check_elimination(support: Any, group: Any, column_lists: list[Any]) -> None:
    """``support`` is the mask of the columns that are left."""
    left, count = np.flatnonzero(support), len(support)

    def has_moved(at: Any) -> bool:
        return not -len(left) <= at < len(left) or left[at] != at % count

    columns = [at for each in factor_columns(group) for at in each]
    if any(isinstance(at, str) or has_moved(at) for at in columns):
        raise InputError(f"RFE has lost the group column {group!r}. {_KEEP}")
    listed = [at for each in column_lists for at in np.array(each, dtype=object).ravel()]
    if any(isinstance(at, numbers.Integral) and has_moved(at) for at in listed):
        raise InputError(
            "RFE has moved a column that fixed=, random= or a keep list gives by position. Put "
            "those columns first, or use 'all' or 'intercept'."
        )


def refuse_sequential_selection(group: Any) -> None:
    """Called on cloning, which the selector does itself. Its fits may run in other processes."""
    for variables in _callers() if group is not None else ():
        if hasattr(caller := variables.get("self"), "direction"):
            raise InputError(
                f"{type(caller).__name__} tries subsets of the columns without the group column "
                f"{group!r}. Use refit='stepwise', which adds and drops effects in the same way."
            )


def check_columns_survive(group: Any, column_lists: list[Any]) -> None:
    for variables in _callers() if group is not None else ():
        caller = variables.get("self", variables.get("ensemble"))
        if hasattr(caller, "bootstrap_features"):
            _check_bagging(caller, group)
        elif hasattr(caller, "step"):
            if "support_" in variables:
                _check_elimination(variables["support_"], group, column_lists)
        elif str(getattr(caller, "importance_getter", "")).endswith(
            ("auto", "coef_")
        ) and not isinstance(group, str):
            warn(
                f"{type(caller).__name__} will drop the group column, whose coef_ is 0, and a "
                f"later step would find a covariate at position {group}. {_KEEP}",
                GroupsWarning,
            )
