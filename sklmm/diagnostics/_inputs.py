"""Taking the user's rows through any wrappers to the mixed model."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from .._design.table import as_frame
from .._estimators.ordinary import MixedLassoRegressor
from .._estimators.parameters import choice
from .._estimators.wrappers import unwrap_mixed
from ..exceptions import warn
from ._linearized import Linearized, linearize


@dataclass(frozen=True)
class ModelInputs:
    """The estimator and table as the user gave them, then as the mixed model sees them."""

    estimator: Any
    frame: pd.DataFrame
    model: MixedLassoRegressor
    X: Any
    y: Any
    groups: Any


def read_model(
    estimator: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    groups: Any,
    linearization: str,
    *,
    expect_training: bool = False,
) -> tuple[Linearized, ModelInputs]:
    choice("linearization", linearization, ("active", "ridge"))
    found = unwrap_mixed(estimator)
    groups = found.groups_argument(groups) if found.steps else groups
    inputs = ModelInputs(
        estimator, as_frame(X), found.model, found.features(X), found.response(y), groups
    )
    sample = found.model._read(
        inputs.X, y=inputs.y, need_y=y is not None, sample_weight=sample_weight, groups=groups
    )
    sample = replace(sample, index=inputs.frame.index)
    model = linearize(found.model._fitted, sample, linearization, has_response=y is not None)
    if expect_training and not model.is_training:
        warn(
            "These are not the rows, groups and weights that the model was fitted on, so they are "
            "measured as if they were added to its training data. For the usual diagnostics, pass "
            "the same X, y and sample_weight as to fit."
        )
    return model, inputs
