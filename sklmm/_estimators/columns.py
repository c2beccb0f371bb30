"""From the estimators' parameters to the part that each column of a table plays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .._design.by_factor import by_factor, resolve_factors, schema_by_factor
from .._design.covariance import PATTERNS, CovariancePattern
from .._design.expansion import expand_categories, formula_schema
from .._design.formula import named_columns
from .._input.arguments import choice
from .._input.columns import column_names
from .._input.rows import Partitioned
from .._input.schema import Schema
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
    params: dict[str, Any],
    has_y: bool,
    head: pd.DataFrame,
    parts: Partitioned[pd.DataFrame],
    *,
    drops_missing: bool = False,
) -> Schema:
    formula, hierarchy = params["formula"], params["hierarchy"]
    shared = {name: params[name] for name in ("keep_fixed", "keep_random", "weight_type")}
    shared["hidden"] = hidden_columns(params, head)
    if formula is None:
        if not head.shape[1]:
            raise InputError(
                f"X has 0 feature(s) (shape={head.shape}) while a minimum of 1 is required. "
                "Pass at least the group column."
            )
        factors = resolve_factors(head, params["group"])
        schema = schema_by_factor(
            head, factors, fixed=params["fixed"], random=params["random"], **shared
        )
        patterns = by_factor(params["covariance"], factors, "covariance", "full")
        independent = [
            choice("covariance", each, tuple(PATTERNS)) == "diagonal" for each in patterns
        ]
        schema = expand_categories(
            schema,
            head,
            parts,
            fit_intercept=bool(params["fit_intercept"]),
            independent=independent,
        )
    else:
        left = named_columns(formula).plain_response if has_y else None
        is_apart = left is not None and left not in column_names(head)[0]
        schema = formula_schema(
            head, parts, formula=formula, response_name=left if is_apart else None, **shared
        )
    schema = with_error_columns(schema, params, head, parts)
    hierarchy = formula is not None if hierarchy is None else bool(hierarchy)
    return replace(schema, hierarchy=hierarchy, drops_missing=drops_missing)


def default_pattern(covariance: Any) -> CovariancePattern:
    """That of a schema with no blocks, which has one factor."""
    return PATTERNS[
        next(iter(covariance.values()), "full") if isinstance(covariance, Mapping) else covariance
    ]
