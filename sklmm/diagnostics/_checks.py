"""Tests of the model as a whole: curvature, slopes between groups, variances, tails, collinearity.

A check fails only if its pattern is both clear and large. Its ``gain`` is about how far a cure
would lower BIC, which puts all checks on one scale.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields, replace

import numpy as np
import pandas as pd
from scipy.special import bdtrc, chdtrc, fdtrc, ndtr

from .._design.spec import SAME_VALUE
from .._inference.fitted import Fitted
from .._inference.ordering import SerialSign
from .._input.schema import Schema
from .._input.table import is_number_type
from .._model.linalg import correlations, independent_columns
from .._typing import Array
from ._linearized import Linearized

LEVEL = 0.005  # for each kind of check, shared among the columns that it is tried on
FITTED = "fitted value"
MOST_LEVELS = 12  # a column with more values is cut into quarters
_MOST_COLUMNS = 40  # the selected ones come first
_LEAST_SHARE = 0.005  # of the residual variance that a curve must explain
_LEAST_BETWEEN = 0.03  # of the variation between groups that their means must explain
_FEWEST_GROUPS = 3  # to spare, after one for each mean and each column that is constant within them
_MOSTLY = 0.7  # a simpler explanation is preferred if it has this share of the gain
_LEAST_RATIO = 1.5  # of the widest level's standard deviation to the narrowest's
_MOST_RIVALS = 2  # columns whose variances are tried beside the best explanation
_FEWEST_ROWS = 10  # in a level whose variance is compared
_EXTREME = 4.0  # a residual counts for no more in a variance, so that no few rows decide
_NOISY = 1.35  # a group's median size of residual: twice the normal one
_NORMAL_EXCESS = 0.005  # the mean of a normal square's excess over 9
_NO_SPREAD = 1e-100
_LEAST_SKEWNESS = 0.35  # of residuals, which are more symmetric than the errors
_HIGH_R2, _HARMLESS_R2 = 0.95, 0.9  # of a column on the others: variance inflations of 20 and 10


@dataclass(frozen=True)
class Check:
    check: str
    column: str
    p_value: float
    size: float
    gain: float
    failed: bool
    detail: str = ""


def _explained(gram: Array, count: int) -> tuple[float, int]:
    """The squares of the last column that the first ``count`` explain, and their rank."""
    sizes = np.sqrt(np.maximum(gram.diagonal()[:count], 0.0))
    live = np.flatnonzero(sizes > _NO_SPREAD)
    unit = gram[live][:, live] / sizes[live] / sizes[live, None]
    kept = independent_columns(unit, np.arange(len(live)))
    cross = (gram[-1, live] / sizes[live])[kept]
    return float(cross @ np.linalg.lstsq(unit[kept][:, kept], cross, rcond=1e-12)[0]), int(
        kept.sum()
    )


def _gram_with(model: Linearized, further: Array) -> Array:
    """Return ``D' V^-1 D / sigma^2``, for D = [X, further columns, marginal residuals]."""
    columns = np.column_stack([further, model.response - model.fitted_marginal])
    solved = model.solve(columns)
    cross = model.rows.x.T @ solved
    return (
        np.block([[model.fixed_information, cross], [cross.T, columns.T @ solved]]) / model.sigma2
    )


def _between_groups(model: Linearized, numbers: pd.DataFrame) -> Check | None:
    """Mundlak's (1978) test: an F test of the columns' group means, given the model's columns.

    Its column is the one whose mean says most, and its size the share of the variation between
    groups that the means explain. The detail lists the columns, as JSON.
    """
    grouping, values = model.grouping, numbers.to_numpy()
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    weight = model.rows.frequency[:, None]
    means = grouping.repeat(grouping.total(weight * values) / grouping.total(weight))
    varies = (np.abs(values - means).max(axis=0) > SAME_VALUE) & (
        np.ptp(means, axis=0) > SAME_VALUE
    )
    if not varies.any() or not np.isfinite(gram := _gram_with(model, means[:, varies])).all():
        return None
    p, names = model.rows.x.shape[1], numbers.columns[varies].tolist()
    (before, rank), (after, full) = (_explained(gram, count) for count in (p, len(gram) - 1))
    count, statistic, units = full - rank, max(after - before, 0.0), len(grouping.sizes)
    x = model.rows.x
    n_between = np.count_nonzero((grouping.repeat(x[grouping.ends - 1]) == x).all(axis=0))
    if not count or (spare := units - n_between - count) < _FEWEST_GROUPS:
        return None
    # The variances were fitted without the means, so the groups' squares add up to about their
    # number.
    share = min(statistic / (units - n_between), 1 - 1e-9)
    p_value = fdtrc(count, spare, share / count / ((1 - share) / spare))
    alone = [
        _explained(gram[np.ix_(at, at)], p + 1)[0]
        for at in ([*range(p), p + j, -1] for j in range(len(names)))
    ]
    gain = -units * math.log(1 - share) - math.log(model.rows.frequency.sum())
    failed = p_value < LEVEL and share > _LEAST_BETWEEN
    return Check(
        "between groups",
        names[int(np.argmax(alone))],
        p_value,
        share,
        gain,
        failed,
        json.dumps(names),
    )


def powers_of(values: Array) -> Array:
    """Return a constant, a line, a square and a cube."""
    return np.vander((values - values.mean()) / values.std(), 4, increasing=True)


def curvature_check(name: str, gram: Array, n: float, units: float, level: float) -> Check | None:
    """The score test of a square and a cube, given the model's columns and a straight line.

    ``gram`` is ``D' V^-1 D``, for D = [X, :func:`powers_of` the column, marginal residuals].
    ``units`` counts the rows, or the groups if the column is constant within them.
    """
    if not np.isfinite(gram).all():
        return None
    p = len(gram) - 5
    (line, rank), (square, square_rank), (cube, full) = (_explained(gram, p + k) for k in (2, 3, 4))
    if full <= rank:
        return None
    statistic = max(cube - line, 0.0)
    p_value, gain = chdtrc(full - rank, statistic), statistic - (full - rank) * math.log(n)
    degrees = "2" if square - line >= _MOSTLY * statistic else "2 3" if square_rank > rank else "3"
    failed = p_value < level and statistic > _LEAST_SHARE * units
    return Check("curvature", name, p_value, statistic / units, gain, failed, degrees)


def _curvature(model: Linearized, name: str, values: Array, level: float) -> Check | None:
    first, n = values[model.grouping.sizes.cumsum() - 1], model.rows.frequency.sum()
    units = len(first) if (model.grouping.repeat(first) == values).all() else n
    return curvature_check(name, _gram_with(model, powers_of(values)), n, units, level)


def variance_levels(column: pd.Series) -> pd.Series:
    if is_number_type(column.dtype) and column.nunique() > MOST_LEVELS:
        return pd.qcut(column.astype(float).rank(), 4, duplicates="drop")
    return column


def _variances(
    name: str, column: pd.Series, squares: Array, df: float, level: float
) -> Check | None:
    """Koenker's (1981) test, which does not take heavy tails for unequal variances."""
    codes, levels = pd.factorize(variance_levels(column))
    counts = np.bincount(codes, minlength=len(levels)) if (codes >= 0).all() else np.zeros(0)
    if (large := counts >= _FEWEST_ROWS).sum() < 2:
        return None
    level_squares, shares = squares[large[codes]], counts[large] / len(squares)
    means = np.maximum(np.bincount(codes, squares)[large] / counts[large], 1e-12)
    count = int(large.sum()) - 1
    p_value = chdtrc(
        count, df * shares @ (means - level_squares.mean()) ** 2 / max(level_squares.var(), 1e-300)
    )
    gain = df * shares @ np.log(max(level_squares.mean(), 1e-12) / means) - count * math.log(
        len(squares)
    )
    ratio, widest = math.sqrt(means.max() / means.min()), levels[large][means.argmax()]
    if isinstance(widest, pd.Interval) or name == FITTED:
        ranks = np.argsort(np.argsort([getattr(each, "left", each) for each in levels[large]]))
        widest = {0: "low", count: "high"}.get(int(ranks[means.argmax()]), "middling")
    failed = p_value < level and ratio > _LEAST_RATIO
    return Check("variance", name, p_value, ratio, float(gain), failed, str(widest))


def _tails(values: Array) -> Iterator[Check]:
    for _ in range(3):  # a few far rows would widen the scale, and hide the rest
        values = values / max(np.sqrt(np.minimum(values**2, _EXTREME**2).mean()), 1e-300)
    n, far, expected = len(values), np.abs(values) > 3, 2 * ndtr(-3)
    p_value = bdtrc(far.sum() - 1, n, expected)
    gain = float((values[far] ** 2 - 9).sum()) - n * _NORMAL_EXCESS - math.log(n)
    yield Check(
        "tails", "", p_value, far.mean(), gain, p_value < LEVEL and far.mean() > 2 * expected
    )
    centred = values.clip(-_EXTREME, _EXTREME)
    centred = (centred - centred.mean()) / max(centred.std(), 1e-300)
    # The influence function gives the variance, which heavy tails raise above the normal 6 / n.
    skewness, variance = (centred**3).mean(), max((centred**3 - 3 * centred).var(), 6.0)
    p_value = chdtrc(1, n * skewness**2 / variance)
    failed = p_value < LEVEL and abs(skewness) > _LEAST_SKEWNESS
    yield Check("skewness", "", p_value, skewness, n * skewness**2 / 6 - math.log(n), failed)


def _collinearity(columns: pd.DataFrame, selected: list[str]) -> Check | None:
    """The column that the others explain best, if it or its nearest partner is in the model."""
    (n, p), names = columns.shape, columns.columns
    if p < 2 or n < 2 * p + 4:
        return None
    matrix = correlations(np.cov(columns.to_numpy(dtype=float).T))
    inverse = np.linalg.inv(matrix + 1e-12 * np.eye(p))
    partners = np.abs(inverse - np.diag(inverse.diagonal())).argmax(axis=1)
    r2 = np.clip(1 - (n - 1) / (n - p) / inverse.diagonal(), 0.0, 1 - 1e-12)
    is_in = names.isin(selected)
    at = int(np.where(is_in | is_in[partners], r2 + 1e-3 * ~is_in, -1.0).argmax())
    excess = np.arctanh(r2[at] ** 0.5) - np.arctanh(_HARMLESS_R2**0.5)
    p_value = ndtr(-excess * math.sqrt(n - p - 2))
    failed = p_value < LEVEL / p and r2[at] > _HIGH_R2 and (is_in[at] or is_in[partners[at]])
    return Check("collinearity", names[at], p_value, r2[at], 0.0, failed, names[partners[at]])


def input_columns(
    fitted: Fitted, frame: pd.DataFrame, rows: Array
) -> tuple[pd.DataFrame, list[str]]:
    """Some rows of the columns behind the candidates, and the names of the selected ones."""
    schema, design = fitted.schema, fitted.design
    selected = schema.sources(np.append(design.fixed.columns, design.random.columns))
    offered = schema.sources(np.append(schema.fixed, schema.random))
    at = list(dict.fromkeys([*selected, *offered]))[:_MOST_COLUMNS]
    if schema.named and all(schema.names[j] in frame for j in at):
        table = frame[[schema.names[j] for j in at]]
    else:
        table = frame.iloc[:, at].set_axis([schema.names[j] for j in at], axis=1)
    table = table.iloc[rows].infer_objects()
    return table.loc[:, table.nunique() > 1], [schema.names[j] for j in selected]


def measured_columns(schema: Schema, columns: pd.DataFrame) -> pd.DataFrame:
    """Keep the columns of numbers that vary, and that the model does not take for factors."""
    variables = schema.encoding.variables if schema.encoding else []
    factors = [
        schema.names[j] for each in variables if each.levels is not None for j in each.sources
    ]
    numbers = columns.loc[:, [is_number_type(each) for each in columns.dtypes]].astype(float)
    numbers = numbers.drop(columns=factors, errors="ignore")
    return numbers.loc[:, numbers.std() > _NO_SPREAD]


def _spread_checks(
    model: Linearized, columns: pd.DataFrame, scores: Array, is_suspect: Array
) -> list[Check]:
    """Variances, and then the tails that remain when the clearest difference is taken out."""
    if (known := np.isfinite(scores) & ~is_suspect).sum() < 2 * _FEWEST_ROWS:
        return []
    # A row's own fitted value follows its residual, and the one from the other rows does not.
    held_out = model.response - model.row_scores / np.maximum(model.precision_diagonal, 1e-300)
    held_out = np.round(held_out / model.sigma2**0.5, 6)  # or rounding errors would make levels
    columns, usable = columns.assign(**{FITTED: held_out}), np.isfinite(scores)
    squares, df = np.minimum(scores**2, _EXTREME**2), (1 - model.random_leverage)[usable].sum()
    level = LEVEL / columns.shape[1]
    tried = (_variances(str(k), v[usable], squares[usable], df, level) for k, v in columns.items())
    checks = [each for each in tried if each]
    values = pd.Series(scores[known])
    if failed := [each for each in checks if each.failed]:
        best = max(failed, key=lambda each: each.gain * (_MOSTLY if each.column == FITTED else 1))
        checks = [replace(each, failed=each is best) for each in checks]
        codes = pd.factorize(variance_levels(columns[best.column][known]))[0]
        values /= pd.Series(squares[known]).groupby(codes).transform("mean").clip(1e-12) ** 0.5
    return [*checks, *_tails(values.to_numpy())]


def rival_variances(checks: pd.DataFrame) -> list[Check]:
    """Where the variances are unequal, the other columns along which they differ most."""
    of_variance = checks[checks["check"] == "variance"]
    is_rival = (
        ~of_variance["failed"] & (of_variance["column"] != FITTED) & (of_variance["gain"] > 0)
    )
    best = of_variance[is_rival & of_variance["failed"].any()].nlargest(_MOST_RIVALS, "gain")
    return [Check(**each) for each in best.to_dict("records")]


def run_checks(
    model: Linearized,
    columns: pd.DataFrame,
    selected: list[str],
    scores: Array,
    is_suspect: Array,
    serial: SerialSign | None,
    over_visits: Check | None,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The table of checks, gravest first, and the columns that findings may name.

    ``columns`` and ``selected`` are those of :func:`input_columns`.
    ``scores`` are the sorted rows' studentized residuals. ``is_suspect`` marks those of outlying
    groups. One that is noisy throughout is a finding of its own, and no sign of heavy tails.
    """
    sizes = pd.Series(np.abs(scores)).groupby(model.grouping.repeat(model.grouping.ids))
    is_suspect = is_suspect & (sizes.transform("median").to_numpy() > _NOISY)
    schema = model.fitted.schema
    numbers = measured_columns(schema, columns)
    curved = numbers.loc[:, numbers.nunique() > 2]
    level = LEVEL / max(curved.shape[1], 1)
    tried = [_curvature(model, str(name), each.to_numpy(), level) for name, each in curved.items()]
    offered = numbers.columns.isin([schema.names[j] for j in schema.sources(schema.fixed)])
    tried += [
        *_spread_checks(model, columns, scores, is_suspect),
        _collinearity(numbers.loc[:, offered], selected),
    ]
    if model.fitted.groups.labels is not None:  # few groups allow only the selected columns' means
        choices = offered, offered & numbers.columns.isin(selected)
        tests = (_between_groups(model, numbers.loc[:, each]) for each in choices if each.any())
        tried.append(next(filter(None, tests), None))
    if serial is not None:
        gain = -len(scores) * math.log(1 - min(serial.correlation, 0.99) ** 2) - math.log(
            len(scores)
        )
        tried.append(
            Check("serial", serial.column, ndtr(-serial.z), serial.correlation, gain, True)
        )
    if over_visits is not None:  # a plainer account of the same column stands in for it
        is_told = any(
            each
            and each.failed
            and each.column == over_visits.column
            and each.check in ("serial", "variance", "curvature")
            for each in tried
        )
        tried.append(replace(over_visits, failed=over_visits.failed and not is_told))
    table = pd.DataFrame(
        [astuple(each) for each in tried if each], columns=[each.name for each in fields(Check)]
    ).astype({"gain": float, "failed": bool})
    table = table.sort_values(["failed", "gain"], ascending=False, ignore_index=True)
    failed = table[table["failed"]]
    partners = failed.query("check == 'collinearity'")["detail"]
    rivals = [each.column for each in rival_variances(table)]
    named = columns.columns.isin([*failed["column"], *partners, *rivals])
    return table, model.row_table(columns.loc[:, named]) if named.any() else None
