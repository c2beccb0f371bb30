"""Setting a mixed model beside its pooled version, which has no random effects, on new groups."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._estimators.base import fitted_state
from .._estimators.wrappers import Unwrapped, parts_of
from .._typing import Array
from ..exceptions import InputError, collect_warnings
from ..preprocessing import GroupMeans

_CLEARLY_WORSE = 1.1  # times the pooled error; the gap must also exceed its standard error


def pooled_predictions(
    fitted: Unwrapped, X: Any, y: Any, weights: Array | None, X_test: Any
) -> Array | None:
    """Refit the mixed model alone without its random effects and series, and predict.

    Return None if it has neither, or cannot be fitted so.
    """
    state = fitted_state(fitted.model)
    if not len(state.design.random) and state.series is None:
        return None
    none = state.schema.random[:0]
    schema = replace(
        state.schema,
        random=none,
        keep_random=none,
        blocks=None,
        time=None,
        clock=None,
        correlations=(None,),
        visits=None,
        strata=None if state.schema.implied_strata else state.schema.strata,
        implied_strata=False,
    )
    model, features, test = (
        clone(fitted.model).set_params(verbose=False),
        fitted.features(X),
        fitted.features(X_test),
    )
    response = fitted.mixed_response(features, y, held_out=True)
    try:
        with collect_warnings():
            model._fit(features, response, weights, None, lambda *table: schema)
            predicted = model.predict(test, level="population")
    except InputError:
        return None
    return fitted.in_original_units(predicted + fitted.estimator_part(test))


def loss_to_pooled(name: Any, estimator: Any, errors: pd.Series, pooled: pd.Series) -> str | None:
    """Say so if a model's errors by fold are clearly above those of its pooled version."""
    gap, ratio = errors - pooled, errors.mean() / max(pooled.mean(), np.finfo(float).tiny)
    if not (ratio > _CLEARLY_WORSE and gap.mean() > gap.sem()):
        return None
    cure = (
        "It has GroupMeans, but the selection may drop the means. Keep them, by giving the mixed "
        "model keep_fixed=make_column_selector('_mean$'), or offer fewer random slopes."
        if any(isinstance(each, GroupMeans) for each in parts_of(estimator))
        else "That is usual where slopes differ within and between groups. Put "
        "sklmm.preprocessing.GroupMeans before it in a Pipeline."
    )
    return (
        f"On new groups {name!r} has {ratio:.2f} times the error of its own pooled version, which "
        f"has no random effects. {cure}"
    )
