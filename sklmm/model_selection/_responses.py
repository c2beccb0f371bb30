"""The response of a resampled table, as numbers by which any model's predictions are scored."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from .._design.expansion import left_side
from .._estimators.generalized_base import GeneralizedModel
from .._estimators.generalized_columns import stated_response, with_classes
from .._estimators.wrappers import final_step, states_response
from .._families.distributions import Binomial, Family
from .._input.counts import GeneralizedResponse
from .._input.table import as_response, read_numbers
from .._typing import Array


@dataclass(frozen=True)
class Response:
    """The response as it was given, and as numbers, in which the second of two classes is 1."""

    given: pd.Series
    numbers: pd.Series
    trials: Array
    family: Family | None  # that of the first generalized model or classifier

    @property
    def second_class(self) -> Any:
        return self.given.iloc[self.numbers.to_numpy().argmax()]

    def for_estimator(self, estimator: Any) -> pd.Series:
        return self.given if is_classifier(estimator) else self.numbers


def read_response(estimators: list[Any], frame: pd.DataFrame, y: Any) -> Response:
    """Read y, or else the first left side of a formula among the estimators."""
    at, stated = np.arange(frame.shape[1]), GeneralizedResponse("y")
    family: Family | None = None
    models = [each for each in map(final_step, estimators) if isinstance(each, GeneralizedModel)]
    if models:
        params = {"trials": None} | models[0].get_params() | {"offset": None}
        if y is not None and not models[0]._family().has_trials:
            params["formula"] = None  # it may be about the columns that a Pipeline makes
        stated, family = stated_response(params, frame, y), models[0]._family()
        y = y if stated.stated is None else stated.values(frame, at, y)
    if y is None and (formula := next(filter(None, map(states_response, estimators)), None)):
        y = left_side(formula, frame)
    given = as_response(y, len(frame)).set_axis(frame.index)
    if any(map(is_classifier, estimators)):
        numbers, family = with_classes(stated, given).read(frame, at, given)[0], Binomial()
    else:
        numbers = read_numbers(given, "y")
    trials = stated.read_trials(frame, at)
    return Response(given, pd.Series(numbers, frame.index, name=given.name), trials, family)
