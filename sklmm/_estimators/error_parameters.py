"""The parameters time, correlation, variance_by and variance_power."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._design.variables import learn_strata
from .._errors.structure import AUTOMATIC, CORRELATIONS
from .._errors.visit_correlations import VisitCorrelation
from .._inference.fitted import Fitted
from .._input.arguments import choice
from .._input.columns import column_position
from .._input.expressions import alias
from .._input.rows import Partitioned, UsedRows
from .._input.schema import Schema
from .._input.table import is_dask, is_number_type, listing
from .._input.variance_covariate import FITTED, VarianceCovariate, log_sizes, log_sums
from .._typing import Array
from ..exceptions import InputError, InputTypeError, warn

_RANDOM_WALK = 1e-4  # one less the correlation over a typical gap
_COLLAPSED = 2e-3  # of a standard deviation, relative to the largest
_FEW_ROWS, _COLLAPSED_WITH_FEW = 5, 0.05  # their likelihood goes flat long before the bound


def _offered(correlation: Any) -> tuple[str | None, ...]:
    """Return the names of the correlations that are asked for, in the order of their fitting."""
    if not isinstance(correlation, list | tuple):
        name = choice("correlation", correlation, ("auto", *CORRELATIONS))
        return AUTOMATIC if name == "auto" else (name,)
    asked = [choice("Each entry of correlation", each, tuple(CORRELATIONS)) for each in correlation]
    if not asked:
        raise InputError("correlation is an empty list. For independent errors, pass None.")
    return tuple(name for name in CORRELATIONS if name in asked)


def check_error_parameters(params: dict[str, Any], X: Any) -> None:
    offered = _offered(params["correlation"])
    given = [name for name in ("time", "variance_by", "variance_power") if params[name] is not None]
    for name in given:
        if np.ndim(params[name]):
            raise InputTypeError(
                f"{name} names one column of X. Put the values in X, and give its name."
            )
    if params["correlation"] != "auto" and any(offered) and "time" not in given:
        raise InputError(
            f"correlation={params['correlation']!r} needs time=, the column that orders the rows."
        )
    if given and params["method"] == "em":
        raise InputError(
            f"method='em' cannot fit {given[0]}=. Use method='path', or leave out {given[0]}."
        )
    if params["variance_power"] == FITTED and is_dask(X):
        raise InputError(
            "variance_power='fitted' needs the rows in memory, and X is a Dask DataFrame. Pass "
            "X.compute(), or name a column."
        )


def named_error_columns(params: dict[str, Any]) -> dict[str, Any]:
    """Return the column that each parameter names, or None.

    ``variance_by`` may be a dict of one column and its cut points.
    """
    strata, power = params["variance_by"], params["variance_power"]
    return {
        "time": params["time"],
        "variance_by": next(iter(strata), None) if isinstance(strata, Mapping) else strata,
        "variance_power": None if isinstance(power, str) and power == FITTED else power,
    }


def _cut_points(variance_by: Any, column: pd.Series) -> list[float] | None:
    if not isinstance(variance_by, Mapping):
        return None
    cuts = np.ravel(next(iter(variance_by.values())))
    is_finite = len(cuts) and cuts.dtype.kind in "iuf" and np.isfinite(cuts).all()
    if len(variance_by) > 1 or not is_finite or not is_number_type(column.infer_objects().dtype):
        raise InputError(
            "As a dict, variance_by gives one column of numbers and its finite cut points, as in "
            f"{{'dose': [1, 10]}}. Got {variance_by!r}."
        )
    return np.unique(cuts).astype(float).tolist()


def _positions(params: dict[str, Any], head: pd.DataFrame) -> dict[str, int | None]:
    named = named_error_columns(params).items()
    return {name: column_position(column, head, name) for name, column in named}


def error_columns(params: dict[str, Any], head: pd.DataFrame) -> list[int]:
    return [at for at in _positions(params, head).values() if at is not None]


def hidden_columns(params: dict[str, Any], head: pd.DataFrame) -> list[int]:
    """A time that is no number is a candidate only by name, unless it holds the labels of visits.

    Their means must be on offer, or a covariance over the visits would take them up.
    """
    at = column_position(params["time"], head, "time")
    if at is None or is_number_type((column := head.iloc[:, at].infer_objects()).dtype):
        return []
    offered = (CORRELATIONS[name] for name in _offered(params.get("correlation")))
    has_visits = any(isinstance(each, VisitCorrelation) for each in offered)
    is_labels = isinstance(column.dtype, pd.CategoricalDtype) or infer_dtype(column) == "string"
    return [] if has_visits and is_labels else [at]


def _log_sums(rows: UsedRows, at: int, name: str) -> Array:
    return log_sums(log_sizes(rows.frame.iloc[:, at].rename(name)), rows.frequency)


def _with_visits_as_strata(schema: Schema, parts: Partitioned[UsedRows]) -> Schema:
    """Give each visit a variance, if a correlation on offer brings those."""
    names = [each.name for each in schema.offered_correlations if each.has_visit_variances]
    if not names or schema.time is None:
        return schema
    if schema.strata is None:
        with suppress(InputError):  # too many visits, which their own check says better
            strata = learn_strata(schema.time, None, schema.names, parts)
            return replace(schema, strata=strata, implied_strata=True)
    elif schema.strata.code != alias(schema.time):
        raise InputError(
            f"correlation={names[0]!r} has a variance for each value of {schema.time_name!r}, so "
            "it takes no other variance_by. Leave out variance_by, or use another correlation."
        )
    return schema


def with_error_columns(
    schema: Schema, params: dict[str, Any], head: pd.DataFrame, parts: Partitioned[UsedRows]
) -> Schema:
    positions = _positions(params, head)
    if (at := positions["variance_by"]) is not None:
        cuts = _cut_points(params["variance_by"], head.iloc[:, at])
        schema = replace(schema, strata=learn_strata(at, cuts, schema.names, parts))
    if (at := positions["variance_power"]) is not None:
        sums = parts.total(_log_sums, at, schema.names[at])
        schema = replace(schema, power=VarianceCovariate.of(schema.names[at], at, sums))
    elif params["variance_power"] is not None:
        schema = replace(schema, power=VarianceCovariate("fitted value", None))
    if (at := positions["time"]) is None:
        return schema
    if at in schema.group_sources:
        raise InputError(
            f"time={schema.names[at]!r} is the group column. Name the one that orders a group's "
            "rows."
        )
    schema = replace(schema, time=at, correlations=_offered(params["correlation"]))
    return _with_visits_as_strata(schema, parts)


def convergence_cure(fitted: Fitted) -> str | None:
    """Name a simpler structure of the errors, if theirs is the likely cause of a failure."""
    if fitted.mean_model is not None and not fitted.errors.is_singular:
        return (
            "Under variance_power='fitted' the variances and the fitted values may not settle. "
            "Name a column that the response grows with, or model the response's logarithm."
        )
    if not isinstance(correlation := fitted.errors.correlation, VisitCorrelation):
        return None
    variances = f" with variance_by={fitted.schema.time_name!r}" * correlation.has_visit_variances
    cure = f"Use the simpler correlation={correlation.simpler!r}{variances}"
    if fitted.errors.is_singular and not correlation.is_singular:
        return (
            f"The residual variance is all but 0 at {listing(collapsed_strata(fitted))}, which "
            "distorts the results at the other levels too. Leave out those rows."
        )
    if not correlation.is_singular:
        return f"{cure}, or raise max_iter."
    return (
        f"Under correlation={correlation.name!r} some visits determine another's errors, as they "
        f"do where few groups have all the visits, or where one visit is computed from others. "
        f"{cure}."
    )


def warn_about_errors(fitted: Fitted) -> None:
    errors, clock, strata = fitted.errors, fitted.schema.clock, fitted.strata
    if errors.is_singular:  # the warning about convergence says it all
        return
    rho = errors.correlation.parameters.get("rho", 0.0)
    if clock is not None and 1 - abs(rho) ** clock.typical_gap < _RANDOM_WALK:
        warn(
            f"The errors wander like a random walk along {fitted.schema.time_name!r}: rho_ is all "
            "but 1, and they cannot be told from a random intercept. sigma2_ and the intercepts "
            "mean little. Consider modelling the changes from row to row."
        )
    elif (
        fitted.uncertainty.satterthwaite is not None
        and fitted.uncertainty.satterthwaite.errors_unidentified
    ):
        is_serial = errors.correlation.links_rows
        cure = "a simpler correlation=" if is_serial else "fewer levels in variance_by="
        cure = (
            cure
            if errors.power is None or strata is None
            else "only one of variance_by= and variance_power="
        )
        warn(
            "These rows cannot tell the errors' parameters from the other variances: other values "
            f"fit as well. Use {cure}, or fewer random effects."
        )
    if strata is not None and len(collapsed := collapsed_strata(fitted)):
        warn(
            f"The residual variance is all but 0 where {strata.name!r} is {listing(collapsed)}: "
            "the model fits those rows exactly, and trusts them without limit. That can distort "
            "the other levels' results too. Merge such levels, or leave out their rows or "
            "variance_by."
        )


def collapsed_strata(fitted: Fitted) -> pd.Index:
    """The levels whose variance has run to 0, along which the likelihood has no bound."""
    strata, ratios = fitted.schema.strata, fitted.errors.sd_ratios
    if strata is None or strata.levels is None or strata.shares is None or ratios is None:
        return pd.Index([])
    least = np.where(strata.shares * fitted.sums.n < _FEW_ROWS, _COLLAPSED_WITH_FEW, _COLLAPSED)
    return strata.levels[ratios < least * ratios.max()]
