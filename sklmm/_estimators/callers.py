"""Catching the scikit-learn tools that move or drop columns behind an estimator's back.

They hand over a bare array with other columns in it, so nothing in X shows that a covariate now
stands where the group labels stood. Only the caller does.
"""

import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

from ..exceptions import GroupsWarning, InputError, warn

_MODULES = ("sklearn.feature_selection.", "sklearn.ensemble._bagging")
_KEEP = (
    "Put the labels, as integers, in the first column, and use group=0 with "
    "importance_getter='feature_importances_'."
)


def _callers() -> Iterator[Any]:
    """The feature selectors and bagging ensembles that this call runs inside."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(_MODULES):
            yield frame.f_locals.get("self", frame.f_locals.get("ensemble"))
        frame = frame.f_back


def check_group_survives(group: Any) -> None:
    for caller in _callers() if group is not None else ():
        name, getter = type(caller).__name__, getattr(caller, "importance_getter", None)
        if hasattr(caller, "bootstrap_features"):
            everything = 1.0 if isinstance(caller.max_features, float) else caller.n_features_in_
            if caller.bootstrap_features or caller.max_features != everything:
                raise InputError(
                    f"{name} draws columns at random, and would lose the group column {group!r}. "
                    "Leave max_features and bootstrap_features at their defaults."
                )
        elif hasattr(caller, "direction"):
            raise InputError(
                f"{name} tries subsets of the columns without the group column {group!r}. Use "
                "refit='stepwise', which adds and drops effects in the same way."
            )
        elif hasattr(caller, "step") and (getter in ("auto", "coef_") or group not in (0, -1)):
            raise InputError(f"{name} would lose the group column {group!r}. {_KEEP}")
        elif getter in ("auto", "coef_") and not isinstance(group, str):
            warn(
                f"{name} will drop the group column, whose coef_ is 0, and a later step would find "
                f"a covariate at position {group}. {_KEEP}",
                GroupsWarning,
            )
