"""t tests and F tests of linear combinations of the fixed effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtri, stdtr, stdtrit

from .._model.linalg import invert_gram, row_dots
from .._storage import record
from .._typing import Array
from ..exceptions import InputError, warn
from .cluster_robust import ClusterRobust
from .fitted import Fitted
from .kenward_roger import KenwardRoger
from .multiplicity import AS_INFINITE
from .satterthwaite import Satterthwaite
from .wald import WaldTests

UNADJUSTED = "do not allow for the selection"
F_COLUMNS = ["num_df", "den_df", "F", "p_value"]
_DISPLAY_ORDER = (
    *("estimate", "unshrunk", "std_error", "lower", "upper", "df", "t"),
    *("num_df", "den_df", "F", "p_value"),
)
_REDUNDANT = 1e-7  # of a unit row's length, after the other rows are taken out


def require_tests(fitted: Fitted, method: str) -> None:
    """Refuse a stored fit that is too old to have what tests need."""
    if fitted.uncertainty.satterthwaite is None and fitted.uncertainty.adjusted is None:
        raise InputError(
            f"{method} needs a refit: this model was stored by a release that kept no degrees of "
            "freedom. Call fit on it again."
        )


def caveats(*fits: Fitted) -> list[str]:
    """Say in a few words what the tests of these fits take for granted."""
    notes = [f"tests {UNADJUSTED}"] * any(each.is_selected for each in fits)
    return notes + ["given the estimator"] * any(each.is_beside_estimator for each in fits)


def labelled(table: pd.DataFrame, *fits: Fitted) -> pd.DataFrame:
    """Put the fits' caveats into the corner of a printed table."""
    return table.rename_axis(columns="; ".join(notes)) if (notes := caveats(*fits)) else table


def for_display(tests: pd.DataFrame) -> pd.DataFrame:
    """Put a table's columns into the order of reading, without digits that mean nothing."""
    columns = {name: tests[name].to_numpy() for name in _DISPLAY_ORDER if name in tests}
    for name, digits in [("df", 1), ("den_df", 1), ("t", 2), ("F", 2)]:
        if name in columns:
            columns[name] = columns[name].round(digits)
    columns["p_value"] = np.array([float(f"{value:.2g}") for value in columns["p_value"]])
    if "df" in columns and len(tests) and np.isinf(columns["df"]).all():
        columns = {
            "z" if name == "t" else name: each for name, each in columns.items() if name != "df"
        }
    return pd.DataFrame(columns, index=tests.index)


def t_table(
    estimate: Array,
    unshrunk: Array | None,
    error: Array,
    df: Array | None,
    alpha: float,
    null: Array | float = 0.0,
) -> dict[str, Array]:
    """Return the columns of a table of t tests. Where there are no df, intervals are normal."""
    centre = estimate if unshrunk is None else unshrunk
    if df is None:
        df, quantile = np.full(len(error), np.nan), ndtri(1 - alpha / 2)
    else:
        quantile = stdtrit(np.minimum(df, AS_INFINITE), 1 - alpha / 2)
    t = (centre - null) / np.where(error > 0, error, np.nan)
    return {
        "estimate": estimate,
        "std_error": error,
        "lower": centre - quantile * error,
        "upper": centre + quantile * error,
        **({} if unshrunk is None else {"unshrunk": centre}),
        "df": df,
        "t": t,
        "p_value": 2 * stdtr(np.minimum(df, AS_INFINITE), -np.abs(t)),
    }


@record("sampling distribution")
@dataclass(frozen=True)
class Sampling:
    """The estimates of the scaled fixed effects, and all that their tests need."""

    coef: Array
    unshrunk: Array | None  # the centre of the tests, if the estimates are penalized
    cov: Array
    # The oldest pickles have none.
    tests: Satterthwaite | KenwardRoger | ClusterRobust | WaldTests | None

    @classmethod
    def of(cls, fitted: Fitted) -> "Sampling":
        uncertainty = fitted.uncertainty
        unshrunk = None if uncertainty.unshrunk is None else uncertainty.unshrunk.coef
        tests = uncertainty.adjusted or uncertainty.satterthwaite
        return cls(fitted.estimates.coef, unshrunk, fitted.sampling_cov, tests)

    @property
    def centre(self) -> Array:
        return self.coef if self.unshrunk is None else self.unshrunk

    def t_tests(
        self,
        combinations: Array,
        shifts: Array,
        index: Any,
        alpha: float,
        null: Array | float = 0.0,
    ) -> pd.DataFrame:
        """Estimate each ``combination' coef + shift``, and test that it equals ``null``."""
        error = np.sqrt(np.maximum(row_dots(combinations @ self.cov, combinations), 0.0))
        df = None if self.tests is None else self.tests.df(combinations)
        unshrunk = None if self.unshrunk is None else combinations @ self.unshrunk + shifts
        columns = t_table(combinations @ self.coef + shifts, unshrunk, error, df, alpha, null)
        return pd.DataFrame(columns, index=index)

    def f_test(self, combinations: Array, shifts: Array | float = 0.0) -> list[float]:
        """Test that k independent combinations v are all zero, by ``F = v' Var(v)^-1 v / k``.

        Return k, the denominator degrees of freedom, F and its p-value.
        """
        assert self.tests is not None
        if not (count := len(combinations)):
            return [0, np.nan, np.nan, np.nan]
        values, cov = combinations @ self.centre + shifts, combinations @ self.cov @ combinations.T
        scale, df = self.tests.scale_and_df(np.linalg.eigh(cov)[1].T @ combinations)
        if isinstance(self.tests, ClusterRobust) and np.isnan(df):
            warn(
                f"{len(self.tests.spreads)} clusters are too few for a cluster-robust test of "
                f"{count} effects at once, so that test is NaN. Test single contrasts, or use "
                "inference='kenward-roger'."
            )
        statistic = scale * float(values @ invert_gram(cov) @ values) / count
        p_value = chdtrc(count, count * statistic) if df == np.inf else fdtrc(count, df, statistic)
        return [count, df, statistic, float(p_value)]


def method_of(fitted: Fitted) -> str:
    """Name the kind of standard errors and degrees of freedom, to follow the word "with"."""
    adjusted = fitted.uncertainty.adjusted
    if isinstance(adjusted, ClusterRobust):
        return f"cluster-robust errors (CR2 by {fitted.factors[adjusted.factor][0]}) and their df"
    if isinstance(adjusted, WaldTests):
        if adjusted.factor is None:
            return "Wald's normal approximation"
        return f"cluster-robust errors (CR1 by {fitted.factors[adjusted.factor][0]})"
    return "Satterthwaite's df" if adjusted is None else "Kenward and Roger's errors and df"


def independent_rows(combinations: Array) -> list[int]:
    """List the rows that the earlier ones do not imply."""
    unit = combinations / np.maximum(np.linalg.norm(combinations, axis=1, keepdims=True), 1e-300)
    rows: list[int] = []
    for row in range(len(unit)):
        rows += [row] * int(np.linalg.matrix_rank(unit[[*rows, row]], _REDUNDANT) > len(rows))
    return rows


def joint_test(fitted: Fitted, weights: Array, names: list[str], null: Array) -> pd.DataFrame:
    """Test all the rows of ``weights`` by one F test, without the rows that others imply."""
    combinations, shifts = fitted.scaled_combinations(weights)
    rows = independent_rows(combinations)
    if not np.allclose(weights @ np.linalg.lstsq(weights[rows], null[rows], rcond=None)[0], null):
        raise InputError(
            "Some contrasts follow from the others, and their values in null do not. Drop them."
        )
    test = Sampling.of(fitted).f_test(combinations[rows], (shifts - null)[rows])
    return pd.DataFrame([test], index=["; ".join(names)], columns=F_COLUMNS)
