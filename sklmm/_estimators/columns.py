"""From the estimators' parameters to the part that each column of a table plays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from .._design.by_factor import by_factor, factor_columns, resolve_factors, schema_by_factor
from .._design.covariance import PATTERNS, CovariancePattern
from .._design.expansion import expand_categories, formula_schema
from .._design.formula import named_columns, parse_formula
from .._input.arguments import choice
from .._input.columns import column_names, picked_by
from .._input.response import response_means
from .._input.rows import Partitioned, UsedRows, without_frequencies
from .._input.schema import Schema
from .._input.table import listing
from ..exceptions import GroupsWarning, InputError, warn
from .error_parameters import hidden_columns, with_error_columns

Columns = str | Sequence[str | int] | Callable[[pd.DataFrame], Any]

_REPLACED = {
    "group": None,
    "fixed": "all",
    "random": "all",
    "covariance": "full",
    "fit_intercept": True,
}


def check_formula_alone(params: dict[str, Any]) -> None:
    """Beside a formula, group= names the series along which errors are correlated."""
    if params["formula"] is None:
        return
    given = [
        name
        for name, default in _REPLACED.items()
        if not (isinstance(params[name], type(default)) and params[name] == default)
    ]
    if given == ["group"] and (
        params["time"] is not None or not named_columns(params["formula"]).factors
    ):
        if len(factor_columns(params["group"])) > 1:
            raise InputError(
                "Beside a formula, group= names one factor: that whose rows form a series. Give "
                "the others a bar each, as in (1 | site)."
            )
        if params["time"] is None:
            warn(
                "The formula has no bar, so group= adds no random effect, and without time= the "
                "rows count as independent. For a random intercept write (1 | group) instead.",
                GroupsWarning,
            )
    elif given:
        raise InputError(
            f"formula= and {'=, '.join(given)}= are two ways to state the model. Say it all in the "
            "formula: 'y ~ 0 + x + (x || g)' has no intercept and uncorrelated effects by g."
        )


def _with_selectors_called(
    params: dict[str, Any], head: pd.DataFrame, no_covariates: list[int]
) -> dict[str, Any]:
    """Replace each callable among the lists of columns by the names of the covariates it picks."""
    names = column_names(head)[0]

    def called(value: Any, parameter: str) -> Any:
        if isinstance(value, Mapping):
            return {factor: called(each, parameter) for factor, each in value.items()}
        if not callable(value):
            return value
        picked = [j for j in picked_by(value, head, parameter) if j not in no_covariates]
        if (formula := params["formula"]) is not None:  # its table may have idle columns too
            known = list(dict.fromkeys([*names, *named_columns(formula).response]))
            used = parse_formula(formula, known, no_covariates).covariates
            picked = [j for j in picked if j in used]
        if not picked:
            warn(
                f"The callable in {parameter}= picks no covariate among {listing(names)}. Check it."
            )
        return [names[j] for j in picked]

    lists = "fixed", "random", "keep_fixed", "keep_random"
    return params | {name: called(params[name], name) for name in lists}


def resolve_columns(
    params: dict[str, Any],
    has_y: bool,
    head: pd.DataFrame,
    parts: Partitioned[UsedRows],
    *,
    drops_missing: bool = False,
    withheld: Sequence[int] = (),
) -> Schema:
    """Give each column its part. The ``withheld`` ones are candidates only by name."""
    formula, hierarchy = params["formula"], params["hierarchy"]
    hidden = [*hidden_columns(params, head), *withheld]
    factors = resolve_factors(head, params["group"]) if head.shape[1] else []
    labels = [j for each in factors for j in each.sources]
    params = _with_selectors_called(params, head, [*hidden, *labels])
    shared = {name: params[name] for name in ("keep_fixed", "keep_random", "weight_type")}
    shared["hidden"] = hidden
    if params["weight_type"] == "precision":
        parts = parts.map(without_frequencies)
    if formula is None:
        if not head.shape[1]:
            raise InputError(
                f"X has 0 feature(s) (shape={head.shape}) while a minimum of 1 is required. "
                "Pass at least the group column."
            )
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
            head,
            parts,
            formula=formula,
            response_name=left if is_apart else None,
            series=factors,
            **shared,
        )
        if leaks := [j for j in response_means(schema) if j in schema.sources(schema.fixed)]:
            warn(
                f"{schema.names[leaks[0]]!r} seems to be the group mean of the response, and would "
                "give it away. Leave it out of the formula, or list the other columns in "
                "GroupMeans(columns=...)."
            )
    schema = with_error_columns(schema, params, head, parts)
    hierarchy = formula is not None if hierarchy is None else bool(hierarchy)
    return replace(schema, hierarchy=hierarchy, drops_missing=drops_missing)


def default_pattern(covariance: Any) -> CovariancePattern:
    """That of a schema with no blocks, which has one factor."""
    return PATTERNS[
        next(iter(covariance.values()), "full") if isinstance(covariance, Mapping) else covariance
    ]
