"""What marginal means keep of the training rows: each covariate's mean, or its levels."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import column_at
from .._input.encoding import Variable, distinct_values
from .._input.expressions import is_plain_categories
from .._input.labels import locate, sort_labels
from .._input.rows import UsedRows
from .._input.schema import INTERCEPT, Schema
from .._input.table import fault_of, is_number_type
from .._storage import record
from .._typing import Array

_FIRST_ROWS = 50  # which show that most columns have over two values
_MOST_CELLS = 100_000  # of one term, whose shares are kept


@record("covariate summary")
@dataclass(frozen=True)
class CovariateSummary:
    """The columns of X behind the selected fixed terms, by their positions.

    As in emmeans, a column of numbers that takes only two values has levels as well as a mean.
    """

    moments: dict[int, tuple[float, float]]  # the mean and the standard deviation of numbers
    levels: dict[int, pd.Index]
    shares: dict[tuple[int, ...], Array]  # of the rows, over each term's columns that have levels


def term_sources(schema: Schema, selected: Array) -> dict[int, list[int]]:
    """Return the columns of X behind each term that has one of these fixed columns."""
    terms = schema.terms_of(selected).tolist()
    return {
        term: schema.sources(selected[[k]]) for k, term in enumerate(terms) if term != INTERCEPT
    }


def _factors(schema: Schema) -> dict[int, Variable]:
    """Return the variables of the columns of X that enter as factors."""
    return {
        each.sources[0]: each
        for each in (schema.encoding.variables if schema.encoding else ())
        if each.levels is not None and (each.is_column or is_plain_categories(each.code))
    }


def factor_levels(schema: Schema) -> dict[int, pd.Index]:
    """Return the levels of the columns of X that enter as factors."""
    return {j: each.levels for j, each in _factors(schema).items()}


def _codes(column: pd.Series, levels: pd.Index) -> Array:
    """Return each row's position among the levels."""
    codes, distinct = distinct_values(column, str(column.name))
    return locate(levels, distinct)[codes]


def _has_two_values(values: Array) -> bool:
    if len(set(values[:_FIRST_ROWS].tolist())) > 2:
        return False
    others = values[values != values[0]]
    return bool(len(others) and (others == others[0]).all())


def summarize_covariates(schema: Schema, selected: Array, rows: UsedRows) -> CovariateSummary:
    """Summarize the columns behind some fixed columns and the offset. Frequencies count."""
    weights = None if schema.weight_type == "precision" else rows.frequency
    groups = [
        *term_sources(schema, selected).values(),
        [] if schema.offset is None else sorted(schema.offset.sources),
    ]
    factors, summary = _factors(schema), CovariateSummary({}, {}, {})
    for j in {j for each in groups for j in each}:
        if j in factors:
            summary.levels[j] = factors[j].levels
            continue
        column = column_at(rows.frame, j)
        if is_number_type(column.dtype) or fault_of(column) is None:
            values = column.to_numpy(dtype=float)
            summary.moments[j] = float(np.average(values, weights=weights)), float(values.std())
            if not _has_two_values(values):
                continue
        distinct = distinct_values(column, str(column.name))[1]
        summary.levels[j] = distinct[sort_labels(distinct)]
    for sources in {tuple(j for j in each if j in summary.levels) for each in groups} - {()}:
        counted = factors[sources[0]].shares if sources[0] in factors else None  # by the encoding
        if counted is not None and len(sources) == 1 and weights is None:
            summary.shares[sources] = counted
        elif math.prod(shape := [len(summary.levels[j]) for j in sources]) <= _MOST_CELLS:
            codes = [_codes(column_at(rows.frame, j), summary.levels[j]) for j in sources]
            counts = np.bincount(np.ravel_multi_index(codes, shape), weights, math.prod(shape))
            summary.shares[sources] = counts.reshape(shape) / counts.sum()
    return summary
