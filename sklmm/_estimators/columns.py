"""From the estimators' parameters to the part that each column of a table plays."""

from dataclasses import replace
from typing import Any

import pandas as pd

from .._design.expansion import expand_categories, formula_schema
from .._design.formula import named_columns
from .._input.rows import Partitioned
from .._input.schema import Schema, column_names, resolve_schema
from ..exceptions import InputError
from .error_parameters import hidden_columns, with_error_columns

_REPLACED = {
    "group": None,
    "fixed": "all",
    "random": "all",
    "covariance": "full",
    "fit_intercept": True,
}


def check_formula_alone(params: dict[str, Any]) -> None:
    given = [
        name
        for name, default in _REPLACED.items()
        if not (isinstance(params[name], type(default)) and params[name] == default)
    ]
    if params["formula"] is not None and given:
        raise InputError(
            f"formula= and {'=, '.join(given)}= are two ways to state the model. Say it all in the "
            "formula: 'y ~ 0 + x + (x || g)' has no intercept and uncorrelated effects by g."
        )


def resolve_columns(
    params: dict[str, Any], has_y: bool, head: pd.DataFrame, parts: Partitioned[pd.DataFrame]
) -> Schema:
    formula, hierarchy = params["formula"], params["hierarchy"]
    shared = {name: params[name] for name in ("keep_fixed", "keep_random", "weight_type")}
    shared["hidden"] = hidden_columns(params, head)
    if formula is None:
        schema = expand_categories(
            resolve_schema(
                head, **{name: params[name] for name in ("group", "fixed", "random")}, **shared
            ),
            head,
            parts,
            fit_intercept=bool(params["fit_intercept"]),
            independent=params["covariance"] == "diagonal",
        )
    else:
        left = named_columns(formula).plain_response
        is_apart = has_y and left not in column_names(head)[0]
        schema = formula_schema(
            head, parts, formula=formula, response_name=left if is_apart else None, **shared
        )
    schema = with_error_columns(schema, params, head, parts)
    return replace(schema, hierarchy=formula is not None if hierarchy is None else bool(hierarchy))
