"""``fit_many``: one design, and a table of responses."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._design.formula import named_columns, without_left_side
from .._design.rows import Rows, restrict
from .._design.scaling import ScaledColumns
from .._design.training import describe_table, scale_table
from .._inference.hypotheses import t_table
from .._inference.summary import fixed_table
from .._input.arguments import number
from .._input.columns import column_names
from .._input.source import Source, open_source
from .._input.table import as_frame, is_dask, is_number_type
from .._model.group_reduction import Reduction
from .._model.reduction import reduce_rows
from .._model.responses import ManyResponses, classes_of
from .._parallel import run_all
from .._selection.stages import pose_problem, screen_candidates
from .._solvers.batch import Batch, fit_batch
from .._solvers.starts import unit_sizes
from .._threads import in_threads, one_blas_thread, runs
from .._typing import Array
from ..exceptions import InputError, InputTypeError, collect_warnings
from .base import MixedModel, fitted_state
from .columns import default_pattern, resolve_columns
from .error_parameters import hidden_columns
from .ordinary import MixedLassoRegressor
from .parameters import read_settings
from .wrappers import unwrap_mixed

_FEWEST = 10  # responses that are worth a batch
_MOST_WORK = 12_000  # numbers for one response's Hessian; beyond, the ordinary solver is as quick
_MOST_FIXED = 30
_AT_ONCE = 1_000_000  # numbers in the largest array of a batch
_LEAST_NOISE = 1e-8  # of a response's squares, within the groups


def _for_given_responses(model: Any, X: Any) -> Any:
    """Return a copy of the model, whose formula leaves the response to ``fit``."""
    mixed = model = clone(model)
    while isinstance(mixed, Pipeline):
        mixed = mixed[-1]
    if not isinstance(mixed, MixedModel):
        raise InputTypeError(
            "fit_many takes a mixed model or a Pipeline that ends in one; got "
            f"{type(mixed).__name__}."
        )
    if (formula := mixed.get_params()["formula"]) is None:
        return model
    if (named := named_columns(formula)).response and named.plain_response is None:
        raise InputError(
            "Y takes the place of the formula's left side, so that must be a plain name or absent. "
            "Transform Y itself, and give any numbers of trials as trials=."
        )
    frame = as_frame(X)
    names = column_names(frame)[0]
    labels = [names.index(name) for each in named.factors for name in each if name in names]
    hidden = [*labels, *hidden_columns({"time": None} | mixed.get_params(), frame)]
    mixed.set_params(formula=without_left_side(formula, names, hidden))
    return model


def _fit_one(model: Any, X: Any, y: pd.Series, alpha: float, keywords: dict) -> pd.DataFrame | str:
    """Return a response's table of fixed effects, or the reason why there is none."""
    if y.nunique(dropna=False) == 1 and y.notna().all():
        return "The response is constant."
    try:
        fitted = fitted_state(unwrap_mixed(clone(model).fit(X, y, **keywords)).model)
    except (ValueError, TypeError, np.linalg.LinAlgError) as error:
        return str(error)
    if not fitted.search.converged:
        return "The fit did not converge. Fit this response by itself to see why."
    return fixed_table(fitted, alpha).rename_axis("term").reset_index()


@dataclass(frozen=True)
class _SharedDesign:
    """A stated normal model with one factor, read once for all its responses."""

    source: Source
    rows: Rows
    reduction: Reduction
    columns: ScaledColumns
    entries: tuple[Array, Array]
    reml: bool

    @classmethod
    def of(cls, model: Any, X: Any, y: Array, keywords: dict) -> "_SharedDesign | None":
        """Read the design beside one response, or return None if it cannot be batched."""
        if type(model) is not MixedLassoRegressor or keywords.keys() - {"sample_weight", "groups"}:
            return None
        settings, resolve = (
            read_settings(model.get_params()),
            partial(resolve_columns, model.get_params(), True),
        )
        source = open_source(X, y, keywords.get("sample_weight"), keywords.get("groups"), resolve)
        pattern = default_pattern(model.covariance)
        table = describe_table(source, pattern, fit_intercept=bool(model.fit_intercept))
        is_plain = settings.plan.is_unpenalized and settings.inference == "satterthwaite"
        if not is_plain or source.schema.has_factors or table.spec.has_error_parameters:
            return None
        scaled = screen_candidates(scale_table(table), settings)
        problem = pose_problem(scaled, reduce_rows(scaled.rows).data, settings, lambda: None)
        (fixed, random), whole = problem.identified, scaled.rows.local()
        if whole is None or not len(random) or not 0 < len(fixed) <= _MOST_FIXED:
            return None
        reduction = reduce_rows(rows := restrict(whole, fixed, random))
        assert isinstance(reduction, Reduction)
        entries = scaled.covariance.on(random).entries(len(random))
        columns = scaled.design.fixed.select(fixed)
        design = cls(source, rows, reduction, columns, entries, settings.plan.reml)
        count = len(entries[0])
        is_small = design._class_entries * (count**2 + count + 1) <= _MOST_WORK
        return design if is_small and reduction.data.spare_rows >= 1 else None

    @property
    def _class_entries(self) -> int:
        z = classes_of(self.reduction.data.z)[0]
        return len(z) * z.shape[2] ** 2

    def _fit_some(self, responses: pd.DataFrame, alpha: float, at: Array) -> pd.DataFrame:
        y = responses.iloc[:, at].to_numpy(dtype=float)[self.source.positions]
        y -= np.reshape(self.source.offset, (-1, 1))
        sums = ManyResponses.of(self.rows, self.reduction, y, reml=self.reml)
        squares = sums.within_yy + np.abs(sums.between_yy).sum(axis=1)
        least = _LEAST_NOISE * (squares + _LEAST_NOISE * self.rows.weight @ y**2)
        noisy = np.flatnonzero(sums.within_yy > least)
        unit, data = unit_sizes(self.reduction.data), self.reduction.data
        batch = Batch(sums.take(noisy), self.entries, unit * (data.n_groups / data.n) ** 0.5)
        combinations = self.columns.combinations(np.eye(len(self.columns)))
        names = self.source.schema.names_of(self.columns.columns)
        try:
            with np.errstate(all="ignore"):
                fit = fit_batch(batch, unit, combinations)
        except (np.linalg.LinAlgError, ValueError):  # the ordinary solver will say what is wrong
            return pd.DataFrame()
        estimates, sure = (fit.coef @ combinations.T)[fit.is_sure].ravel(), at[noisy[fit.is_sure]]
        errors, df = np.sqrt(fit.variances[fit.is_sure].ravel()), fit.df[fit.is_sure].ravel()
        table = t_table(estimates, None, errors, df, alpha)
        return pd.DataFrame({"term": names * len(sure), **table}, np.repeat(sure, len(names)))

    def fit(self, responses: pd.DataFrame, positions: Array, alpha: float) -> list[pd.DataFrame]:
        """Return tables, indexed by position, for those of these responses whose fits are sure."""
        width = max(
            len(self.rows.y), self._class_entries * len(self.columns), len(self.columns) ** 2
        )
        parts = [positions[each] for each in runs(len(positions), min(_AT_ONCE // width + 1, 2500))]
        return in_threads(partial(self._fit_some, responses, alpha), parts)


def _in_batches(model: Any, X: Any, Y: pd.DataFrame, alpha: float, keywords: dict) -> list:
    """Fit what can be batched. One response is left out, so that its fit warns of the design."""
    is_numeric = np.array([is_number_type(each) for each in Y.dtypes], dtype=bool)
    values = Y.loc[:, is_numeric].to_numpy(dtype=float, na_value=np.nan)
    is_usable = np.isfinite(values).all(axis=0) & (values != values[:1]).any(axis=0)
    if len(usable := np.flatnonzero(is_numeric)[is_usable]) < _FEWEST:
        return []
    with one_blas_thread(), collect_warnings():
        design = _SharedDesign.of(model, X, values[:, is_usable.argmax()], keywords)
        return [] if design is None else design.fit(Y, usable[1:], alpha)


def fit_many(
    model: Any,
    X: Any,
    Y: Any,
    *,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    verbose: bool = False,
    **fit_params: Any,
) -> pd.DataFrame:
    """Fit one model to each of many responses, and test its fixed effects.

    A stated normal model with one grouping factor, a few random effects and independent errors is
    fitted to all the responses at once. Any other model is fitted to one after another.

    Parameters
    ----------
    model : estimator
        A mixed model, or a Pipeline that ends in one. It is copied, and may have been fitted. The
        columns of Y take the place of a formula's left side.
    X : table of shape (n_samples, n_features)
        The design, as for ``fit``.
    Y : table of shape (n_samples, n_responses)
        The responses, matched to X by position.
    alpha : float, default=0.05
        The intervals have the level ``1 - alpha``.
    n_jobs : int, default=None
        The number of processes for the fits that are made one at a time.
    verbose : bool, default=False
        Whether to show the progress of those fits.
    **fit_params
        Passed to ``fit``, as ``sample_weight`` and ``groups`` are.

    Returns
    -------
    DataFrame
        A row for each ``response`` and ``term``, with the columns of ``summary().fixed_effects``.
        A response that cannot be fitted, such as one with a missing value, has NaN in those, and
        its ``reason`` says why. No p-value is adjusted for the number of responses.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_sleepstudy().frame
    >>> Y = data[["reaction"]].assign(speed=1000 / data["reaction"])
    >>> model = sklmm.lmer("reaction ~ days + (days | subject)", data)
    >>> sklmm.fit_many(model, data, Y)[["response", "term", "estimate", "df"]].round(2)
       response       term  estimate    df
    0  reaction  intercept    251.41  17.0
    1  reaction       days     10.47  17.0
    2     speed  intercept      3.97  17.0
    3     speed       days     -0.11  17.0
    """
    alpha = number("alpha", alpha, "between 0 and 1", lambda value: 0 < value < 1)
    if is_dask(X) or is_dask(Y):
        raise InputError("fit_many needs X and Y in memory. Pass X.compute() and Y.compute().")
    if np.ndim(Y) != 2 or not np.shape(Y)[1]:
        raise InputTypeError("Y must be a table with a column for each response.")
    Y, n_rows = as_frame(Y), len(as_frame(X))
    if len(Y) != n_rows:
        cure = "Pass Y.T." if Y.shape[1] == n_rows else "They must have the same rows."
        raise InputError(f"X has {n_rows} rows and Y has {len(Y)}. {cure}")
    model = _for_given_responses(model, X)
    tables = [each for each in _in_batches(model, X, Y, alpha, fit_params) if len(each)]
    rest = np.setdiff1d(np.arange(Y.shape[1]), [j for each in tables for j in each.index.unique()])
    jobs = [(model, X, Y.iloc[:, j].rename("y"), alpha, fit_params) for j in rest]
    cure = "A stated normal model with one factor is fitted in batches, far faster."
    results = run_all(_fit_one, jobs, n_jobs=n_jobs, verbose=verbose, title="Fits", cure=cure)
    reasons = {j: each for j, each in zip(rest, results, strict=True) if isinstance(each, str)}
    pairs = zip(rest, results, strict=True)
    tables += [each.set_axis([j] * len(each)) for j, each in pairs if j not in reasons]
    if not tables:
        raise InputError(f"No response could be fitted. For the first: {results[0]}")
    table = pd.concat(tables)
    if reasons:
        failed = pd.MultiIndex.from_product([list(reasons), table["term"].unique()])
        terms = pd.DataFrame({"term": failed.get_level_values(1)}, failed.get_level_values(0))
        table = pd.concat([table, terms])
    table = table.sort_index(kind="stable")
    table.insert(0, "response", Y.columns.to_flat_index()[table.index])
    return table.assign(reason=table.index.map(reasons.get)).reset_index(drop=True)
