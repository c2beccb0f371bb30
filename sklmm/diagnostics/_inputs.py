"""Taking the user's rows through any wrappers to the mixed model."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from .._estimators.ordinary import MixedLassoRegressor
from .._estimators.predictor import fitted_state, read_rows
from .._estimators.wrappers import unwrap_mixed
from .._input.arguments import choice
from .._input.columns import column_name
from .._input.response import observed
from .._input.table import as_frame
from .._input.times import time_columns
from ..exceptions import warn
from ._linearization import linearize
from ._linearized import Linearized
from ._sequence import RowOrder, put_in_sequence


@dataclass(frozen=True)
class ModelInputs:
    """The estimator and table as the user gave them, then as the mixed model sees them."""

    estimator: Any
    frame: pd.DataFrame
    model: MixedLassoRegressor
    X: Any
    y: Any
    groups: Any
    time_columns: pd.DataFrame
    sequence: RowOrder


def read_model(
    estimator: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    groups: Any,
    linearization: str,
    *,
    time: Any = None,
    by: Any = None,
    expect_training: bool = False,
    needs_y: bool = True,
) -> tuple[Linearized, ModelInputs]:
    choice("linearization", linearization, ("active", "ridge"))
    unwrapped = unwrap_mixed(estimator)
    groups = unwrapped.groups_argument(groups) if unwrapped.steps else groups
    frame, response = as_frame(X), unwrapped.response(y)
    columns, time = time_columns(frame), column_name(time, frame, "time")
    schema = fitted_state(unwrapped.model).schema
    if time is None and not unwrapped.steps and schema.time_name in columns:
        time = schema.time_name

    def read(features: Any) -> tuple[Linearized, ModelInputs]:
        stated = observed(schema, features, response) if needs_y and y is None else response
        sample = read_rows(
            unwrapped.model,
            features,
            y=stated,
            need_y=stated is not None,
            sample_weight=sample_weight,
            groups=groups,
        )
        sequence = put_in_sequence(replace(sample, index=frame.index), columns, time)
        fitted, has_response = fitted_state(unwrapped.model), stated is not None
        model = linearize(fitted, sequence.sample, linearization, by=by, has_response=has_response)
        return model, ModelInputs(
            estimator, frame, unwrapped.model, features, stated, groups, columns, sequence
        )

    model, inputs = read(unwrapped.features(X))
    if expect_training and not model.is_training and unwrapped.cross_fits:
        again = read(unwrapped.training_features(X, response))
        model, inputs = again if again[0].is_training else (model, inputs)
    if expect_training:
        _warn_unless_training(model, unwrapped.cross_fits)
    return model, inputs


def _warn_unless_training(model: Linearized, cross_fits: bool) -> None:
    if not model.is_training:
        warn(
            "These are not the rows, groups and weights that the model was fitted on, so they are "
            "measured as if they were added to its training data. For the usual diagnostics, pass "
            "the same X, y and sample_weight as to fit."
            + " TargetEncoder repeats its training values only if its folds are seeded."
            * cross_fits
        )
    elif not model.is_training_response:
        warn(
            "These are not the rows that the model was fitted on: X is the same, but y is not. "
            "Rows are matched by position, never by index. Pass the same y as to fit, in X's order."
        )
