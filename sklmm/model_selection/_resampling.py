"""Preparing an estimator for cross-validation or the bootstrap."""

import copy
from typing import Any

from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .._estimators.wrappers import is_search, parts_of
from ..exceptions import InputError


def _ends(estimator: Any) -> list[Any]:
    """The estimator and the last step of each Pipeline in it; earlier steps may be frozen."""
    return [
        estimator,
        *(part.steps[-1][1] for part in parts_of(estimator) if isinstance(part, Pipeline)),
    ]


def refuse_unrefitted(estimators: list[Any]) -> None:
    for end in (end for each in estimators for end in _ends(each)):
        if isinstance(end, FrozenEstimator):
            raise InputError(
                "A FrozenEstimator is never refitted, so resampling it would measure nothing. Pass "
                "the estimator inside it."
            )
        if is_search(end) and not end.refit:
            raise InputError(
                f"{type(end).__name__} with refit=False ends with no fitted model. Set refit=True."
            )


def seeded_splitter(splitter: Any, seed: Any) -> Any:
    """A splitter that shuffles and has no seed gets this one."""
    if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
        splitter = copy.copy(splitter)
        splitter.random_state = seed
    return splitter


def seeded_clone(estimator: Any, seed: int | None) -> Any:
    """A clone in which every unset random_state is fixed, so that n_jobs cannot matter."""
    blank = clone(estimator)
    seeded: dict[str, Any] = {}
    for name, value in blank.get_params().items() if seed is not None else ():
        if name.split("__")[-1] == "random_state" and value is None:
            seeded[name] = seed
        elif hasattr(value, "get_n_splits"):
            seeded[name] = seeded_splitter(value, seed)
    return blank.set_params(**seeded) if seeded else blank
