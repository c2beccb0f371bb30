"""Taking the user's rows through any wrappers to the mixed model."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from .._estimators.base import fitted_state, read_rows
from .._estimators.ordinary import MixedLassoRegressor
from .._estimators.wrappers import unwrap_normal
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
    unwrapped = unwrap_normal(estimator, "This measure or plot", "Use sklmm.diagnose.")
    groups = unwrapped.groups_argument(groups) if unwrapped.steps else groups
    fitted_state(unwrapped.model).require_dense_blocks("Every diagnostic")
    frame, response = as_frame(X), unwrapped.response(y)
    columns, time = time_columns(frame), column_name(time, frame, "time")
    schema = fitted_state(unwrapped.model).schema
    if time is None and not unwrapped.steps and schema.time_name in columns:
        time = schema.time_name

    def read(features: Any, *, held_out: bool = False) -> tuple[Linearized, ModelInputs]:
        stated = None
        if needs_y or y is not None:
            stated = unwrapped.mixed_response(features, y, held_out=held_out)
            stated = observed(schema, features, None) if stated is None else stated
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

    def read_as_fitted(features: Any) -> tuple[Linearized, ModelInputs]:
        """A hybrid's mixed model saw its training rows less the estimator's held-out part."""
        hybrid = unwrapped.hybrid
        may_be_training = hybrid is not None and len(hybrid.held_out_part_) == len(frame)
        if may_be_training and (found := read(features, held_out=True))[0].is_training_response:
            return found
        return read(features)

    model, inputs = read_as_fitted(unwrapped.features(X))
    if expect_training and not model.is_training and unwrapped.cross_fits:
        again = read_as_fitted(unwrapped.training_features(X, response))
        model, inputs = again if again[0].is_training else (model, inputs)
    if expect_training:
        _warn_unless_training(model, unwrapped.cross_fits)
    return model, inputs


def _warn_unless_training(model: Linearized, cross_fits: bool) -> None:
    if model.fitted.groups.n_later_rows:
        warn(
            "This model came from condition_on, so all rows are measured as if they were added to "
            "its training data. For the usual diagnostics, pass the model that it came from."
        )
    elif not model.is_training:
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
