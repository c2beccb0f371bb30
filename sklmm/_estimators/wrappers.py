"""Reaching a mixed model inside Pipelines, searches and other wrappers."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import clone, config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import check_scoring, get_scorer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from .._design.by_factor import factor_columns
from .._design.formula import named_columns
from .._input.labels import joint_groups, read_groups
from .._input.missing import complete_rows, keep_rows
from .._input.response import observed
from .._input.schema import Schema
from .._input.table import as_frame
from .._typing import Array
from ..exceptions import InputError, InputTypeError
from .base import MixedModel, fitted_state, required_columns
from .generalized_base import GeneralizedModel
from .hybrid import MixedEffectsRegressor

_GROUPED = MixedModel | MixedEffectsRegressor  # their methods take groups=


@dataclass(frozen=True)
class Unwrapped:
    """A fitted model, and the fitted steps that stand between it and the user's X and y."""

    model: Any
    steps: list[Any]
    target_steps: list[Any]
    hybrid: MixedEffectsRegressor | None = None  # of which the model is the mixed part

    @property
    def is_mixed(self) -> bool:
        return isinstance(self.model, MixedModel)

    @property
    def is_generalized(self) -> bool:
        return isinstance(self.model, GeneralizedModel)

    def features(self, X: Any) -> Any:
        for step in self.steps:
            X = step.transform(X)
        return X

    @property
    def cross_fits(self) -> bool:
        """Whether a step gives the training rows other values in ``fit`` than afterwards."""
        return any(map(_cross_fits, self.steps))

    def training_features(self, X: Any, y: Any) -> Any:
        """The features as ``fit`` saw them, provided that the steps are seeded."""
        for step in self.steps:
            X = clone(step).fit_transform(X, y) if _cross_fits(step) else step.transform(X)
        return X

    def response(self, y: Any) -> Any:
        for step in self.target_steps if y is not None else ():
            y = np.ravel(step.transform(np.asarray(y, dtype=float).reshape(-1, 1)))
        return y

    @property
    def schema(self) -> Schema:
        """How the mixed model reads a table, with the response that a formula states."""
        return (
            fitted_state(self.model).schema
            if self.hybrid is None
            else self.hybrid._columns.of_model
        )

    def estimator_part(self, features: Any, *, held_out: bool = False) -> Array | float:
        """Return what a hybrid's estimator adds. ``held_out`` gives that of the training rows."""
        if self.hybrid is None:
            return 0.0
        return self.hybrid.held_out_part_ if held_out else self.hybrid.estimator_part(features)

    def mixed_response(self, features: Any, y: Any, *, held_out: bool = False) -> Any:
        """Return y as the mixed model takes it: transformed, and less a hybrid's other part."""
        y = self.response(y)
        if self.hybrid is None or not self.hybrid.estimator_weight_:
            return y
        name = getattr(y := observed(self.schema, features, y), "name", None) or "y"
        rest = self.hybrid._observed(features, y) - self.estimator_part(features, held_out=held_out)
        return pd.Series(rest, name=f"{name} less the estimator's part")

    def in_original_units(self, values: Any) -> Any:
        for step in reversed(self.target_steps):
            values = np.ravel(step.inverse_transform(np.reshape(values, (-1, 1))))
        return values

    def predict(self, X: Any, **arguments: Any) -> Any:
        """Return the expected response, which for two classes is the chance of the second."""
        whole = self.hybrid or self.model
        predict = whole._expected if self.is_generalized else whole.predict
        return self.in_original_units(predict(self.features(X), **arguments))

    def groups_argument(self, groups: Any) -> Any:
        """The labels for groups=, unless the model has its own column, which steps may recode."""
        return None if states_groups(self.model) else groups


def states_groups(model: MixedModel) -> bool:
    """Whether its parameters say where the labels are, or that there are none."""
    return model.group is not None or model.formula is not None


def group_columns(model: Any) -> list[tuple]:
    """For each of an estimator's factors, the columns whose joint levels are its groups."""
    if isinstance(model, MixedModel) and model.formula is not None:
        return named_columns(model.formula).factors or factor_columns(model.group)
    return factor_columns(getattr(model, "group", None))


def states_response(estimator: Any) -> str | None:
    """The first formula inside an estimator that has a left side."""
    inner = estimator.estimator if isinstance(estimator, FrozenEstimator) else estimator
    formulas = (model.formula for model in mixed_models(inner) if model.formula is not None)
    return next((formula for formula in formulas if named_columns(formula).response), None)


def rows_as_fitted(estimators: list[Any], X: Any, *companions: Any) -> list[Any]:
    """X and its companions, without the incomplete rows that lmer or select would drop."""
    models = [each.estimator if isinstance(each, FrozenEstimator) else each for each in estimators]
    schemas = [fitted_state(model).schema for model in models if hasattr(model, "_fitted")]
    used = [name for schema in schemas for name in required_columns(schema)]
    if not used:
        return [X, *companions]
    return keep_rows(complete_rows(X, used, quietly=True), X, *companions)


def _cross_fits(step: Any) -> bool:
    return any(isinstance(part, TargetEncoder) for part in parts_of(step))


def is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "cv", "scoring", "refit"))


def final_step(estimator: Any) -> Any:
    """What :func:`unwrap` will reach, before the estimator is fitted."""
    if isinstance(estimator, Pipeline):
        return final_step(estimator.steps[-1][1])
    if isinstance(estimator, TransformedTargetRegressor):
        return final_step(estimator.regressor)
    if isinstance(estimator, MixedEffectsRegressor):
        return estimator._blank_mixed()
    return (
        final_step(estimator.estimator) if is_search(estimator) and estimator.refit else estimator
    )


def unwrap(estimator: Any) -> Unwrapped:
    steps: list[Any] = []
    target_steps = []
    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            steps += [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
            estimator = estimator.steps[-1][1]
        elif isinstance(estimator, TransformedTargetRegressor):
            check_is_fitted(estimator)
            target_steps.append(estimator.transformer_)
            estimator = estimator.regressor_
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, MixedEffectsRegressor):
            check_is_fitted(estimator)
            return Unwrapped(estimator.mixed_, steps, target_steps, estimator)
        else:
            return Unwrapped(estimator, steps, target_steps)


def unwrap_mixed(estimator: Any) -> Unwrapped:
    unwrapped = unwrap(estimator)
    if hasattr(unwrapped.model, "fit"):
        check_is_fitted(unwrapped.model)
    if not unwrapped.is_mixed:
        raise InputTypeError(
            "Expected a MixedLassoRegressor or another of sklmm's mixed models, or a Pipeline or a "
            f"refitted search that ends in one; got {type(unwrapped.model).__name__}."
        )
    return unwrapped


def unwrap_normal(estimator: Any, what: str, cure: str) -> Unwrapped:
    """Unwrap a mixed model for something that has a meaning only with a normal response."""
    unwrapped = unwrap_mixed(estimator)
    if (family := fitted_state(unwrapped.model).family) is not None:
        raise InputError(
            f"{what} is for a normal response, and the model's family is {family.name!r}. {cure}"
        )
    return unwrapped


def parts_of(estimator: Any) -> list[Any]:
    """Return the estimator, and everything among its parameters at any depth.

    A hybrid's mixed model comes as it will be fitted, with the hybrid's groups.
    """
    nested = estimator.get_params(deep=True).values() if hasattr(estimator, "get_params") else ()
    hybrids = [each for each in (estimator, *nested) if isinstance(each, MixedEffectsRegressor)]
    replaced = {id(each.mixed) for each in hybrids if each.mixed is not None}
    parts = [each for each in (estimator, *nested) if id(each) not in replaced]
    return parts + [each._blank_mixed() for each in hybrids]


def mixed_models(estimator: Any) -> list[MixedModel]:
    return [part for part in parts_of(estimator) if isinstance(part, MixedModel)]


def _wants_groups(part: Any) -> bool:
    if isinstance(part, MixedModel):
        return not states_groups(part)
    needs_labels = hasattr(part, "get_n_splits") and getattr(part, "group", None) is None
    return needs_labels and bool(get_routing_for_object(part).consumes("split", ["groups"]))


def _group_column(estimator: Any, X: Any) -> Any:
    """The labels of the outermost factor that a mixed model names, if it is in X."""
    frame = as_frame(X)
    factors = [
        joint_groups([read_groups(frame[name], name) for name in columns], ":".join(columns))
        for model in mixed_models(estimator)
        for columns in group_columns(model)
        if all(isinstance(name, str) and name in frame for name in columns)
    ]
    groups = min(factors, key=lambda each: len(each.labels), default=None)
    return groups and groups.labels[groups.codes].to_numpy()


def _takes_weights(scorer: Any) -> bool:
    """Try a scorer on three weighted rows, since it does not say whether its metric takes them."""
    y = np.arange(1.0, 4.0)
    try:
        scorer(DummyRegressor().fit(y[:, None], y), y[:, None], y, sample_weight=y)
    except (TypeError, ValueError) as error:
        return "sample_weight" not in str(error)
    return True


def _weight_request(part: Any, method: str) -> Any:
    """Return what a method itself asks of ``sample_weight``: None if unset, () if it takes none."""
    if isinstance(part, Pipeline) and method == "score" and hasattr(part, "score"):
        part = check_scoring(part)  # in scikit-learn 1.6, only its scorer shows its own request
    request = part.get_metadata_routing()
    if isinstance(request, MetadataRouter):
        request = next((each.router for name, each in request if name == "$self_request"), None)
    return () if request is None else getattr(request, method).requests.get("sample_weight", ())


def _weighted_scoring(scoring: Any) -> Any:
    """A search's ``scoring``, with scikit-learn's scorers set to take weights where they can."""
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _weighted_scoring(each) for name, each in scoring.items()}
    scorer = get_scorer(scoring) if isinstance(scoring, str) else scoring
    is_routable = hasattr(scorer, "set_score_request")
    if not is_routable or _weight_request(scorer, "score") not in (None, ()):
        return scoring
    return copy.deepcopy(scorer).set_score_request(sample_weight=_takes_weights(scorer))


def _route_weights(estimator: Any) -> None:
    """Send weights to the mixed models and the scorers, and to no other step unless it asks."""
    for part in parts_of(estimator):
        if is_search(part):
            part.scoring = _weighted_scoring(part.scoring)
        if not hasattr(part, "fit"):
            continue
        for method in ("fit", "score"):
            if (set_request := getattr(part, f"set_{method}_request", None)) is None:
                continue
            if _weight_request(part, method) is None:
                set_request(sample_weight=isinstance(part, _GROUPED))


def fit_with_groups(estimator: Any, X: Any, y: Any, groups: Any, sample_weight: Any = None) -> Any:
    """Fit, getting the labels to every model and splitter inside that has no other source."""
    if isinstance(estimator, FrozenEstimator):
        return estimator
    metadata = {} if sample_weight is None else {"sample_weight": sample_weight}
    if any(map(_wants_groups, parts_of(estimator))):
        groups = _group_column(estimator, X) if groups is None else groups
        metadata |= {} if groups is None else {"groups": groups}
    if not metadata or isinstance(estimator, _GROUPED):
        return estimator.fit(X, y, **metadata)
    with config_context(enable_metadata_routing=True):
        for model in parts_of(estimator):
            # The labels may be of coarser groups than its own.
            if isinstance(model, _GROUPED) and states_groups(final_step(model)):
                model.set_fit_request(groups=False).set_score_request(groups=False)
        if sample_weight is not None:
            _route_weights(estimator)
        return estimator.fit(X, y, **metadata)
