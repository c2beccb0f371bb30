"""Looking for a time that a fit was not told: a column along which its residuals correlate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._design.rows import Rows
from .._input.grouping import Grouping
from .._input.schema import Schema
from .._input.times import in_days
from .._model.marginal_rows import MarginalRows
from .._typing import Array

_LEVEL = 0.001  # shared among the columns that are tried
_LEAST_CORRELATION = 0.1  # a weaker one hardly changes a standard error
_MOST_ROWS = 20_000  # enough to find that much
_MOST_TIED = 0.05  # the share of repeated times that a time column may have
_FLAT_PRIOR = 1e3  # in sigmas
_EXTREME = 3.0  # standard deviations at which a residual is cut off, so that no few rows decide


@dataclass(frozen=True)
class SerialSign:
    """The lag-one correlation of the residuals along a column, and its z statistic."""

    column: str
    correlation: float
    z: float

    def describe(self, schema: Schema) -> str:
        key = schema.key_of(self.column)
        where = repr(key) if isinstance(key, str) else f"column {key}"
        return (
            f"Neighbouring rows are correlated along {where} (lag-one correlation "
            f"{self.correlation:.2f}). The model assumes that they are not, so its standard errors "
            "are probably wrong and it may select too many random slopes. "
            f"Fit it with time={key!r}."
        )


def _is_a_time(values: Array, y: Array, codes: Array, is_dates: bool) -> bool:
    """Tell whether a column orders every group's rows, and is no row number nor the response."""
    if np.isnan(values).any():
        return False
    order = np.lexsort((values, codes))
    steps = np.diff(values[order])[np.diff(codes[order]) == 0]
    if not len(steps) or (steps == 0).mean() > _MOST_TIED:
        return False
    order = values.argsort()
    steps, changes = np.diff(values[order]), np.diff(y[order])
    is_counter = not is_dates and np.ptp(codes) > 0 and steps.all() and np.median(steps) == 1
    return not is_counter and not (changes >= 0).all() and not (changes <= 0).all()


def _in_time_order(
    model: MarginalRows, marginal: Array, times: Array, at: Array, has_group_trends: bool
) -> tuple[MarginalRows, Array]:
    """Sort some rows by time, with their residuals as y. Return them, and times from 0 to 1.

    Each group gets a free level, since one that the model lacks would correlate rows in any order.
    """
    whole = model.rows
    grouping = Grouping.from_codes(model.grouping.repeat(model.grouping.ids)[at], times)
    at, times = at[grouping.order], (grouping.sort(times) - times.min()) / np.ptp(times)
    precision = np.broadcast_to(whole.precision, len(marginal))[at]
    flat = _FLAT_PRIOR / precision.mean() ** 0.5 * np.vander(times, 1 + has_group_trends)
    z = np.hstack([model.loadings[at], flat])
    weights = whole.frequency[at], whole.working_weight[at]
    rows = Rows(z[:, :0], z, marginal[at], *weights, grouping, precision)
    return MarginalRows(rows, np.eye(z.shape[1])), times


def _serial_sign(name: str, model: MarginalRows, times: Array) -> SerialSign:
    """Measure the lag-one correlation of the Cholesky residuals.

    A trend in time is taken out first, since it calls for a term and not for correlated errors.
    """
    ranks = pd.Series(times).rank(pct=True).to_numpy()
    trends = [ranks**0, *(each**power for each in (times, ranks) for power in (1, 2, 3))]
    found = model.innovations(np.column_stack([*trends, model.rows.y]), 1.0)
    design, values = found[:, :-1], found[:, -1]
    values -= design @ np.linalg.lstsq(design, values, rcond=1e-8)[0]
    values = (values / max(values.std(), 1e-300)).clip(-_EXTREME, _EXTREME)
    products = (values[1:] * values[:-1])[np.isfinite(model.grouping.gaps(times)[1:])]
    z = products.sum() / max(products @ products, 1e-300) ** 0.5
    return SerialSign(name, float(products.mean()), float(z))


def find_serial_column(
    model: MarginalRows, marginal: Array, columns: pd.DataFrame, positions: Array
) -> SerialSign | None:
    """Return the column along which the residuals correlate most, if they clearly do.

    ``columns`` hold numbers or dates, with the model's sorted rows at ``positions``. Numbers that
    groups seldom share are more likely a covariate that lacks its random slope, so each group's
    trend in them is taken out as well.
    """
    whole, (model, order) = model, model.innermost
    if (levels := whole.rows.levels) and sum(
        inner == levels.inner for inner, _ in levels.nesting
    ) < len(levels.counts) - 1:
        return None  # crossed factors have no series
    marginal = whole.without_outer(marginal[:, None])[order, 0]
    grouping, signs = model.grouping, []
    codes = grouping.repeat(np.arange(len(grouping.ids)))
    stride = -(-len(codes) // _MOST_ROWS)
    at = np.flatnonzero((len(grouping.ids) - 1 - codes) % stride == 0)[-2 * _MOST_ROWS :]
    for name, column in columns.iloc[positions[order[at]]].items():
        times = in_days(column).to_numpy(dtype=float, na_value=np.nan)
        is_dates = column.dtype.kind == "M"
        if _is_a_time(times, model.rows.y[at], codes[at], is_dates):
            has_group_trends = not is_dates and len(np.unique(times)) > len(times) / 2
            ordered = _in_time_order(model, marginal, times, at, has_group_trends)
            signs.append(_serial_sign(str(name), *ordered))
    best = max(signs, key=lambda sign: round(sign.z, 6), default=None)
    is_clear = (
        best and ndtr(-best.z) < _LEVEL / len(signs) and best.correlation > _LEAST_CORRELATION
    )
    return best if is_clear else None
