"""t tests and F tests of linear combinations of the fixed effects."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtri, stdtr, stdtrit

from .._input.schema import INTERCEPT
from .._model.linalg import cholesky_of_gram, invert_gram, row_dots
from .._typing import Array
from ..exceptions import InputError
from .fitted import Fitted
from .satterthwaite import Satterthwaite

UNADJUSTED = "do not allow for the selection"
F_COLUMNS = ["num_df", "den_df", "F", "p_value"]
_REDUNDANT = 1e-7  # of a unit row's length, after the other rows are taken out


def require_tests(fitted: Fitted, method: str) -> Satterthwaite:
    """Return what tests need, or refuse a stored fit that is too old to have it."""
    if fitted.uncertainty.satterthwaite is None:
        raise InputError(
            f"{method} needs a refit: this model was stored by a release that kept no degrees of "
            "freedom. Call fit on it again."
        )
    return fitted.uncertainty.satterthwaite


def labelled(table: pd.DataFrame, *fits: Fitted) -> pd.DataFrame:
    """Say in the corner of a printed table what the tests of these fits take for granted."""
    notes = [f"tests {UNADJUSTED}"] * any(each.is_selected for each in fits)
    notes += ["given the estimator"] * any(each.is_beside_estimator for each in fits)
    return table.rename_axis(columns="; ".join(notes)) if notes else table


def t_tests(
    fitted: Fitted, weights: Array, names: list[str], alpha: float, cov: Array | None = None
) -> pd.DataFrame:
    """Test each row of ``weights``, which combines the selected effects in the user's units.

    ``cov`` is a covariance of the fit's penalized estimates, to use in place of the unshrunk ones.
    """
    combinations, shifts = fitted.scaled_combinations(weights)
    unshrunk = fitted.uncertainty.unshrunk if cov is None else None
    estimate = combinations @ fitted.estimates.coef + shifts
    centre = estimate if unshrunk is None else combinations @ unshrunk.coef + shifts
    cov = fitted.sampling_cov if cov is None else cov
    error = np.sqrt(np.maximum(row_dots(combinations @ cov, combinations), 0.0))
    df, quantile = np.full(len(error), np.nan), ndtri(1 - alpha / 2)
    if fitted.uncertainty.satterthwaite is not None:
        df = fitted.uncertainty.satterthwaite.df(combinations)
        quantile = stdtrit(df, 1 - alpha / 2)
    t = centre / np.where(error > 0, error, np.nan)
    columns = {
        "estimate": estimate,
        "std_error": error,
        "lower": centre - quantile * error,
        "upper": centre + quantile * error,
        **({} if unshrunk is None else {"unshrunk": centre}),
        "df": df,
        "t": t,
        "p_value": 2 * stdtr(df, -np.abs(t)),
    }
    return pd.DataFrame(columns, index=names)


def f_test(fitted: Fitted, combinations: Array, shifts: Array | float = 0.0) -> list[float]:
    """Test that k independent combinations v are all zero, by ``F = v' Var(v)^-1 v / k``.

    Return k, the denominator degrees of freedom, F and its p-value.
    """
    tests = require_tests(fitted, "An F test")
    coef = (fitted.uncertainty.unshrunk or fitted.estimates).coef
    values, count = combinations @ coef + shifts, len(combinations)
    cov = combinations @ fitted.sampling_cov @ combinations.T
    statistic = float(values @ invert_gram(cov) @ values) / count
    df = tests.joint_df(np.linalg.eigh(cov)[1].T @ combinations)
    return [count, df, statistic, float(fdtrc(count, df, statistic))]


def joint_test(fitted: Fitted, weights: Array, names: list[str]) -> pd.DataFrame:
    """Test all the rows of ``weights`` by one F test, without the rows that others imply."""
    combinations, shifts = fitted.scaled_combinations(weights)
    unit = combinations / np.linalg.norm(combinations, axis=1, keepdims=True)
    rows: list[int] = []
    for row in range(len(unit)):
        rows += [row] * int(np.linalg.matrix_rank(unit[[*rows, row]], _REDUNDANT) > len(rows))
    test = f_test(fitted, combinations[rows], shifts[rows])
    return pd.DataFrame([test], index=["; ".join(names)], columns=F_COLUMNS)


def _containing(fitted: Fitted, term: int, terms: list[int]) -> list[int]:
    """List the terms with this one's continuous variables and further factors, as SAS does."""
    if (encoding := fitted.schema.encoding) is None:
        return []
    variables = set(encoding.terms[term].variables)
    return [
        other
        for other in terms
        if variables < (theirs := set(encoding.terms[other].variables))
        and not any(encoding.variables[k].is_continuous for k in theirs - variables)
    ]


def _type_two(fitted: Fitted, tested: Array, containing: Array) -> Array:
    """Return the hypothesis that a term is zero, adjusted for all terms that do not contain it.

    The denominator df depend a little on which rows span that hypothesis. These are lmerTest's.
    """
    columns = fitted.design.fixed
    scale, is_alone = columns.scale, (tested | (columns.columns == INTERCEPT)).all()
    if not containing.any() and not is_alone:
        return np.diag(1 / scale)[tested]
    gram = fitted.data_gram[:-1, :-1] if fitted.sums.row_gram is None else fitted.sums.row_gram
    before = (~tested & ~containing).nonzero()[0]
    order = np.concatenate([before, tested.nonzero()[0], containing.nonzero()[0]])
    root = cholesky_of_gram(gram[order][:, order])
    rows = (root / root.diagonal() / scale[order]).T[len(before) : len(before) + tested.sum()]
    return rows[:, order.argsort()]


def anova(fitted: Fitted) -> pd.DataFrame:
    """Return the type II F test of every selected fixed term."""
    require_tests(fitted, "anova()")
    columns = fitted.design.fixed.columns
    of_columns = fitted.schema.terms_of(columns)
    terms = [term for term in dict.fromkeys(of_columns.tolist()) if term != INTERCEPT]
    tests = []
    for term in terms:
        containing = np.isin(of_columns, _containing(fitted, term, terms))
        tests.append(f_test(fitted, _type_two(fitted, of_columns == term, containing)))
    names = fitted.schema.term_names(columns[columns != INTERCEPT])
    table = pd.DataFrame(tests, index=names, columns=F_COLUMNS)
    return labelled(table if tests else table.astype(float), fitted)
