"""Finding the response, the trials and the offset of a generalized model in a table."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import type_of_target

from .._design.formula import named_columns, parse_formula, right_side
from .._input.columns import column_names, column_position
from .._input.counts import GeneralizedResponse
from .._input.encoding import Variable, distinct_values
from .._input.expressions import alias, quoted, shown, sources_of
from .._input.labels import sort_labels
from .._input.rows import Partitioned, UsedRows
from .._input.schema import Schema
from .._input.table import as_frame, as_response, empty_head, is_dask, is_number_type, listing
from ..exceptions import InputError
from .columns import resolve_columns

_MANY_CLASSES = 100


def _variable(code: str, names: list[str]) -> Variable:
    return Variable(shown(code, names), code, sources_of(code))


def _left_side(formula: str | None, names: list[str], has_y: bool) -> GeneralizedResponse | None:
    """Read a formula's left side: one expression, or ``cbind(successes, failures)``."""
    if formula is None:
        return None
    plain = named_columns(formula).plain_response
    if has_y and plain is not None and plain not in names:
        return GeneralizedResponse(plain)
    if (code := parse_formula(formula, names).response) is None:
        return None
    call = ast.parse(code, mode="eval").body
    if not isinstance(call, ast.Call) or getattr(call.func, "id", None) != "cbind":
        return GeneralizedResponse(shown(code, names), _variable(code, names))
    if len(call.args) != 2 or call.keywords:
        raise InputError("cbind takes the successes and the failures: cbind(cases, size - cases).")
    successes, failures = map(ast.unparse, call.args)
    trials = _variable(f"{successes} + ({failures})", names)
    return GeneralizedResponse(shown(code, names), _variable(successes, names), trials)


def _described(params: dict[str, Any], frame: pd.DataFrame, y: Any) -> GeneralizedResponse:
    """Gather the formula's left side, ``trials`` and ``offset``."""
    names, name = column_names(frame)[0], getattr(y, "name", None)
    response = _left_side(params["formula"], names, y is not None)
    response = response or GeneralizedResponse(name if name and isinstance(name, str) else "y")
    if (at := column_position(params["trials"], frame, "trials")) is not None:
        if response.trials is not None:
            raise InputError("cbind and trials= are two ways to give the trials. Use one of them.")
        response = replace(response, trials=_variable(alias(at), names))
    if (at := column_position(params["offset"], frame, "offset")) is not None:
        response = replace(
            response, offset=Variable(f"offset({quoted(names[at])})", alias(at), [at])
        )
    return response


def stated_response(params: dict[str, Any], frame: pd.DataFrame, y: Any) -> GeneralizedResponse:
    """Describe the response, and check that any y agrees with the formula's left side."""
    response = _described(params, frame, y)
    if y is not None and response.stated is not None:
        given = as_response(y, len(frame))
        if not np.array_equal(given, response.values(frame, np.arange(frame.shape[1]), None)):
            raise InputError(
                f"y disagrees with the formula's response, {response.name}. Leave out y, or the "
                "formula's left side."
            )
    return response


def _some_responses(partition: tuple, params: dict[str, Any], count: int) -> list[pd.Series]:
    """Check a partition's response, and return its first few distinct values."""
    frame, y = partition
    if not len(frame):
        return []
    values = stated_response(params, frame, y).values(frame, np.arange(frame.shape[1]), y)
    return [values.drop_duplicates().iloc[:count]]


def response_of(params: dict[str, Any], X: Any, y: Any) -> tuple[GeneralizedResponse, pd.Series]:
    """Return the response's description and its values, or on Dask some distinct ones."""
    if not is_dask(X):
        response = stated_response(params, frame := as_frame(X), y)
        return response, response.values(frame, np.arange(frame.shape[1]), y)
    from .._input.cluster import zip_partitions

    values = zip_partitions(X, y=y).total(_some_responses, params, _MANY_CLASSES)
    response = _described(params, empty_head(X), y)
    return response, pd.concat(values) if values else pd.Series([], dtype=float)


def with_classes(response: GeneralizedResponse, values: pd.Series) -> GeneralizedResponse:
    """Learn the two classes. Those of a Categorical keep its order, and others are sorted."""
    if (is_missing := values.isna().to_numpy()).any():
        raise InputError(
            f"The response {response.name} is missing (NaN) in {is_missing.sum()} row(s), first at "
            f"position {is_missing.argmax()}. Drop those rows."
        )
    distinct = distinct_values(values, response.name)[1]
    if values.dtype == object and not all(isinstance(each, str | bool) for each in distinct):
        raise InputError(
            f"Unknown label type: the response {response.name} holds objects. Give it a type of "
            "numbers, or of text."
        )
    if is_number_type(distinct.dtype) and (
        np.isinf(distinct.to_numpy(float)).any()
        or type_of_target(distinct.to_numpy(float)) == "continuous"
    ):
        raise InputError(
            f"Unknown label type: the response {response.name} is continuous, and a classifier "
            "needs two classes. Use MixedLassoRegressor, or for shares "
            "GeneralizedMixedLassoRegressor with the successes and their trials."
        )
    if len(distinct) > 2:
        raise InputError(
            f"Only binary classification is supported, and the response {response.name} has "
            f"{len(distinct)} classes: {listing(distinct, 6)}. Wrap the model in scikit-learn's "
            "OneVsRestClassifier."
        )
    if isinstance(values.dtype, pd.CategoricalDtype):
        return replace(
            response, classes=distinct[values.cat.categories.get_indexer(distinct).argsort()]
        )
    return replace(response, classes=distinct[sort_labels(distinct)])


def resolve_generalized(
    params: dict[str, Any],
    response: GeneralizedResponse,
    drops_missing: bool,
    head: pd.DataFrame,
    parts: Partitioned[UsedRows],
) -> Schema:
    """Give each column its part. The formula's left side is the response's own business."""
    formula, hierarchy = params["formula"], params["hierarchy"]
    params = params | {"hierarchy": True if hierarchy is None else hierarchy}
    if formula is not None and "~" in formula:
        params = params | {"formula": f"~ {right_side(formula)}"}
    schema = resolve_columns(
        params, False, head, parts, drops_missing=drops_missing, withheld=response.sources
    )
    if (
        response.stated is not None
        and response.stated.is_column
        and response.stated.sources[0] in schema.sources(schema.fixed)
    ):
        raise InputError(
            f"The response {response.name} is also on the right of the formula. Remove it."
        )
    if response.offset is not None and schema.offset is not None:
        raise InputError(
            "offset= and the formula's offset() are two ways to say one thing. Use one."
        )
    encoding = schema.encoding and replace(schema.encoding, formula=formula)
    return replace(schema, encoding=encoding, generalized=response)
