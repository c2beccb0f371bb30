"""selective_inference: tests and intervals that hold after the selection.

Let X hold the selected columns, or all, and let S be their estimates' covariance. Moving y along
``X S c`` changes the estimate of ``c' beta``, and leaves the residuals and everything that is
independent of that estimate as they are. The search is run again along that line. Given where on it
the same model is selected, the estimate is a truncated normal (Lee et al., 2016; Rügamer, Baumann
and Greven, 2022). A term of several columns is moved along its own direction, on which its length
is a truncated chi (Loftus and Taylor, 2015).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, fdtri, ndtri, stdtrit

from .._design.rows import Rows
from .._design.training import ScaledTable
from .._estimators.base import fitted_state
from .._estimators.wrappers import is_search, parts_of, unwrap_normal
from .._inference.fitted import Fitted
from .._inference.hypotheses import Sampling
from .._input.arguments import choice, number
from .._input.columns import nearest
from .._input.rows import InMemory
from .._input.table import listing
from .._parallel import run_all
from .._selection.error_search import Estimation, estimate
from .._selection.settings import Settings
from .._selection.stages import screen_candidates
from .._threads import one_blas_thread
from .._typing import Array
from ..exceptions import InputError, collect_warnings, warn
from .training import Training, no_progress, read_training
from .truncated import chi_p_value, normal_interval, normal_p_value, selected_set


@dataclass(frozen=True)
class RepeatedSearch:
    """The model's whole search, on responses that differ from y by a multiple of its columns."""

    scaled: ScaledTable
    rows: Rows
    settings: Settings
    fixed: Array  # the positions of the columns whose estimates move

    @classmethod
    def of(cls, training: Training, columns: Array) -> "RepeatedSearch":
        rows, settings = training.scaled.rows.local(), training.settings
        assert rows is not None
        by_ml = replace(settings, plan=replace(settings.plan, reml=False))  # REML selects nothing
        return cls(training.scaled, rows, by_ml, training.positions(columns, columns[:0])[0])

    def selection(self, change: Array) -> tuple[list[int], list[int]]:
        """Return the fixed and the random columns that are selected if the estimates move so."""
        rows = replace(self.rows, y=self.rows.y + self.rows.x[:, self.fixed] @ change)
        with collect_warnings():
            scaled = screen_candidates(replace(self.scaled, rows=InMemory(rows)), self.settings)
            model = estimate(Estimation(scaled, self.settings, no_progress)).selection.best
        return scaled.design.fixed.columns[model.fixed].tolist(), scaled.design.random.columns[
            model.random
        ].tolist()


def _pieces(
    search: RepeatedSearch, wanted: tuple, step: Array, observed: float, is_signed: bool
) -> Array:
    """Return where the model is selected on a line, along which the estimates move by ``step``."""
    with one_blas_thread():
        return selected_set(
            lambda at: search.selection((at - observed) * step) == wanted,
            observed,
            is_signed=is_signed,
        )


def _check_model(model: Any) -> None:
    cure = "Use sklmm.model_selection.bootstrap."
    unwrapped = unwrap_normal(model, "selective_inference", cure)
    fitted = fitted_state(unwrapped.model)
    if fitted.robust is not None or fitted.beside is not None:
        kind = "a robust estimator" if fitted.beside is None else "a MixedEffectsRegressor"
        raise InputError(
            f"selective_inference needs estimates that are linear in y, and those of {kind} are "
            "not. Use sklmm.model_selection.bootstrap."
        )
    if any(map(is_search, parts_of(model))):
        warn(
            "selective_inference repeats the model's own selection with its parameters held. It "
            "does not allow for the search that chose them."
        )


def _wanted_columns(training: Training, terms: Any) -> Array:
    """Return the positions among the selected columns of those that belong to the named terms."""
    schema, columns = training.fitted.schema, training.fitted.design.fixed.columns
    names = [schema.term_names(columns[[k]])[0] for k in range(len(columns))]
    terms = names if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for term in (each for each in terms if each not in names):
        raise InputError(
            f"terms= names {term!r}, which is not among the selected fixed terms."
            f"{nearest(str(term), names)} Choose from {listing(dict.fromkeys(names))}."
        )
    return np.flatnonzero([name in terms for name in names])


def _full_model(training: Training) -> Fitted:
    """Fit all the fixed candidates, which must be few enough to tell apart."""
    cure = "Use target='selected', or offer fewer candidates."
    try:
        with one_blas_thread():
            full = training.with_all_fixed()
    except InputError:
        raise InputError(
            f"target='full' needs more rows than fixed candidates. Use target='selected'. {cure}"
        ) from None
    if len(lost := np.setdiff1d(training.scaled.design.fixed.columns, full.design.fixed.columns)):
        raise InputError(
            f"target='full' needs candidates that can be told apart, and "
            f"{listing(full.schema.names_of(lost))} depend(s) on the others. {cure}"
        )
    return full


def selective_inference(
    model: Any,
    data: Any,
    y: Any = None,
    *,
    terms: Any = None,
    target: str = "selected",
    alpha: float = 0.05,
    groups: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: int = False,
) -> pd.DataFrame:
    """Give tests and intervals for the selected fixed effects that allow for the selection.

    They are conditional on the choice of this very model. Each
    repeats the search about 15 times. An effect that only just got in has an interval that is very
    wide or unbounded, because the data that selected it cannot also confirm it.

    Parameters
    ----------
    model : a fitted MixedLassoRegressor, or a Pipeline that ends in one
        The errors and degrees of freedom follow its ``inference``.
    data, y, groups, sample_weight
        The training data, as the fit was given it. A formula with a left side needs no y.
    terms : str or list of str, default=None
        The terms to test; by default all.
    target : {"selected", "full"}, default="selected"
        Whose coefficients they are for: the selected model's, which take up the effects of any
        correlated candidates that were dropped, or those of the model with every fixed candidate.
        "full" is wider, and is the one that tests whether a column has any effect of its own.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    DataFrame
        By coefficient: the ``estimate`` with no penalty and its ``std_error``, which are the usual
        ones, and ``lower``, ``upper`` and ``p_value``, which allow for the selection.
        ``term_p_value`` tests all the columns of its term together.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.select("distance ~ age * sex + (1 | subject)", data)
    >>> table = sklmm.selective_inference(model, data, terms="age:sex")
    >>> table[["estimate", "lower", "upper", "p_value"]].round(2)
                     estimate  lower  upper  p_value
    age:sex[T.Male]       0.3  -0.06   0.51     0.41
    """
    alpha = number("alpha", alpha, "between 0 and 1", lambda value: 0 < value < 1)
    choice("target", target, ("selected", "full"))
    _check_model(model)
    training = read_training("selective_inference", model, data, y, groups, sample_weight)
    wanted = training.fitted.design.fixed.columns[_wanted_columns(training, terms)]
    fitted = training.fitted if target == "selected" else _full_model(training)
    columns, sampling = fitted.design.fixed.columns, Sampling.of(fitted)
    at = np.isin(columns, wanted).nonzero()[0]
    combinations, shifts = fitted.scaled_combinations(np.eye(len(columns))[at])
    usual = replace(sampling, coef=sampling.centre, unshrunk=None).t_tests(
        combinations, shifts, [fitted.fixed_names[k] for k in at], alpha
    )
    # Errors are widened so that, with no truncation, the intervals are Student's.
    errors = (
        usual["std_error"].to_numpy()
        * stdtrit(usual["df"].to_numpy(), alpha / 2)
        / ndtri(alpha / 2)
    )
    errors *= np.where(usual["estimate"] < 0, -1, 1)
    sizes = usual["estimate"].to_numpy() / errors
    steps = combinations @ sampling.cov * (errors / usual["std_error"].to_numpy() ** 2)[:, None]
    lines = [(step, size, True) for step, size in zip(steps, sizes, strict=True)]

    of_terms = fitted.schema.terms_of(columns[at])
    wide = [
        of_terms == term for term in np.unique(of_terms) if np.count_nonzero(of_terms == term) > 1
    ]
    f_tests = [sampling.f_test(combinations[mask]) for mask in wide]
    for mask, (count, df, statistic, _) in zip(wide, f_tests, strict=True):
        size = (statistic * chdtri(count, alpha) / fdtri(count, df, 1 - alpha)) ** 0.5
        cross, values = sampling.cov @ combinations[mask].T, combinations[mask] @ sampling.centre
        lines.append(
            (
                cross @ np.linalg.lstsq(combinations[mask] @ cross, values, rcond=None)[0] / size,
                size,
                False,
            )
        )

    pieces = _truncations(training, columns, lines, n_jobs, verbose)
    table = usual[["estimate", "std_error", "lower", "upper", "p_value"]].copy()
    for k, (each, size, error) in enumerate(zip(pieces, sizes, errors, strict=False)):
        if each is not None:
            ends = np.sort(np.multiply(normal_interval(each, size, alpha), error))
            table.iloc[k, 2:] = [*ends, max(normal_p_value(each, size), usual["p_value"].iloc[k])]
    table["term_p_value"] = table["p_value"]
    for mask, each, (_, size, _), test in zip(
        wide, pieces[len(at) :], lines[len(at) :], f_tests, strict=True
    ):
        table.loc[mask, "term_p_value"] = (
            test[3] if each is None else max(chi_p_value(each, size, mask.sum()), test[3])
        )
    return table


def _truncations(
    training: Training, columns: Array, lines: list[tuple], n_jobs: int | None, verbose: int
) -> list[Array | None]:
    """Return each line's pieces, or None where nothing was selected or there is no test."""
    fitted, search = training.fitted, RepeatedSearch.of(training, columns)
    if not fitted.is_selected:
        return [None] * len(lines)
    with one_blas_thread():
        wanted = search.selection(np.zeros(len(search.fixed)))
    if wanted[0] != fitted.design.fixed.columns.tolist():
        raise InputError(
            "The search no longer selects this model, whose parameters were changed after the fit "
            "or which an earlier release made. Fit it again."
        )
    jobs = {k: (search, wanted, *line) for k, line in enumerate(lines) if np.isfinite(line[1])}
    cure = "Name fewer effects in terms."
    found = run_all(
        _pieces, list(jobs.values()), n_jobs=n_jobs, verbose=verbose, title="Effects", cure=cure
    )
    by_line = dict(zip(jobs, found, strict=True))
    return [by_line.get(k) for k in range(len(lines))]
