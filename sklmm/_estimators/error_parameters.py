"""The parameters time, correlation and variance_by."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._design.variables import learn_strata
from .._errors.correlations import CORRELATIONS
from .._inference.fitted import Fitted
from .._input.arguments import choice
from .._input.columns import column_position
from .._input.rows import Partitioned, UsedRows
from .._input.schema import Schema
from .._input.table import is_dask, is_number_type, listing
from ..exceptions import InputError, InputTypeError, warn

_RANDOM_WALK = 1e-4  # one less the correlation over a typical gap
_COLLAPSED = 2e-3  # of a standard deviation, relative to the largest
_FEW_ROWS, _COLLAPSED_WITH_FEW = 5, 0.05  # their likelihood goes flat long before the bound


def check_error_parameters(params: dict[str, Any], X: Any) -> None:
    correlation = choice("correlation", params["correlation"], ("auto", *CORRELATIONS))
    given = [name for name in ("time", "variance_by") if params[name] is not None]
    for name in given:
        if np.ndim(params[name]):
            raise InputTypeError(
                f"{name} names one column of X. Put the values in X, and give its name."
            )
    if correlation not in ("auto", None) and "time" not in given:
        raise InputError(
            f"correlation={correlation!r} needs time=, the column that orders the rows."
        )
    if given and params["method"] == "em":
        raise InputError(
            f"method='em' cannot fit {given[0]}=. Use method='path', or leave out {given[0]}."
        )
    if "time" in given and is_dask(X):
        raise InputError(
            "time= needs the rows in memory, and X is a Dask DataFrame. Pass X.compute(), or "
            "leave out time."
        )


def variance_column(variance_by: Any) -> Any:
    """``variance_by`` is a column, or a dict of one column and its cut points."""
    return next(iter(variance_by), None) if isinstance(variance_by, Mapping) else variance_by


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


def error_columns(params: dict[str, Any], head: pd.DataFrame) -> list[int]:
    positions = [
        column_position(params["time"], head, "time"),
        column_position(variance_column(params["variance_by"]), head, "variance_by"),
    ]
    return [at for at in positions if at is not None]


def hidden_columns(params: dict[str, Any], head: pd.DataFrame) -> list[int]:
    """A time that is no number is a candidate only by name."""
    at = column_position(params["time"], head, "time")
    if at is None or is_number_type(head.iloc[:, at].infer_objects().dtype):
        return []
    return [at]


def with_error_columns(
    schema: Schema, params: dict[str, Any], head: pd.DataFrame, parts: Partitioned[UsedRows]
) -> Schema:
    variance_by = params["variance_by"]
    if (at := column_position(variance_column(variance_by), head, "variance_by")) is not None:
        cuts = _cut_points(variance_by, head.iloc[:, at])
        schema = replace(schema, strata=learn_strata(at, cuts, schema.names, parts))
    if (at := column_position(params["time"], head, "time")) is None:
        return schema
    if at in schema.group_sources:
        raise InputError(
            f"time={schema.names[at]!r} is the group column. Name the one that orders a group's "
            "rows."
        )
    asked = params["correlation"]
    return replace(
        schema, time=at, correlations=tuple(CORRELATIONS) if asked == "auto" else (asked,)
    )


def warn_about_errors(fitted: Fitted) -> None:
    errors, clock, strata = fitted.errors, fitted.schema.clock, fitted.schema.strata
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
        warn(
            "These rows cannot tell the errors' parameters from the other variances: other values "
            f"fit as well. Use {cure}, or fewer random effects."
        )
    if strata is not None and len(collapsed := collapsed_strata(fitted)):
        warn(
            f"The residual variance is all but 0 where {strata.name!r} is {listing(collapsed)}: "
            "the model fits those rows exactly, and trusts them without limit. Merge such levels, "
            "or leave out variance_by."
        )


def collapsed_strata(fitted: Fitted) -> pd.Index:
    """The levels whose variance has run to 0, along which the likelihood has no bound."""
    strata, ratios = fitted.schema.strata, fitted.errors.sd_ratios
    if strata is None or strata.levels is None or strata.shares is None or ratios is None:
        return pd.Index([])
    least = np.where(strata.shares * fitted.sums.n < _FEW_ROWS, _COLLAPSED_WITH_FEW, _COLLAPSED)
    return strata.levels[ratios < least * ratios.max()]
