"""The bootstrap over whole groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from .._display import Section, Shown
from .._estimators.base import MixedModel
from .._estimators.wrappers import final_step, fit_with_groups
from .._input.arguments import number
from .._input.encoding import levels_may_be_missing
from .._input.schema import INTERCEPT, INTERCEPT_COLUMN
from .._memory import require_memory
from .._parallel import run_all
from .._storage import Stored
from .._typing import Array
from ..exceptions import InputTypeError
from ._draws import Resampling
from ._estimates import (
    Estimates,
    read_estimates,
    selection_frequency,
    stack_coefs,
    stack_random_sds,
)
from ._grouped_table import GroupedTable, View, read_grouped
from ._resampling import (
    refuse_unrefitted,
    seeded_clone,
)

_FEW_GROUPS = 24


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult(Stored, Shown):
    """The result of :func:`bootstrap`.

    Attributes
    ----------
    coef_intervals, random_sd_intervals : DataFrame
        By effect: the ``estimate`` on all the data, the ``std_error`` over the resamples, and the
        percentile interval ``lower`` to ``upper``. The second ends with any residual's.
    selection_frequency : DataFrame
        By effect: the share of resamples that selected it as ``fixed`` and as ``random``.
    coef_samples, random_sd_samples : DataFrame
        Resamples by effects. NaN marks an effect that lost its meaning, because the resample lacks
        its level or the baseline. The intervals rest on the other resamples.
    alpha : float
        The intervals have level ``1 - alpha``.
    error_intervals : DataFrame or None
        As ``coef_intervals``, for the parameters of ``time`` and ``variance_by``, or a shape.
    resampled : str
        What was drawn, in words.
    n_groups : int or None
        The number of groups that were drawn, in the factor that has the fewest.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
    >>> result = sklmm.model_selection.bootstrap(model, X, y, n_resamples=20, random_state=0)
    >>> len(result.coef_samples)
    20
    """

    coef_intervals: pd.DataFrame
    random_sd_intervals: pd.DataFrame
    selection_frequency: pd.DataFrame
    coef_samples: pd.DataFrame
    random_sd_samples: pd.DataFrame
    alpha: float
    error_intervals: pd.DataFrame | None = None
    resampled: str = "groups"
    n_groups: int | None = None

    def _sections(self) -> list[Section]:
        level = f"{100 * (1 - self.alpha):g}% intervals"
        level += f" from {len(self.coef_samples)} resamples of {self.resampled}"
        notes = []
        if self.n_groups is not None and self.n_groups < _FEW_GROUPS:
            notes.append(
                f"With only {self.n_groups} groups, these intervals can be far too narrow. They "
                "need a few dozen. Where the model's own are wider, trust those."
            )
        return [
            Section(f"Fixed effects, {level}", self.coef_intervals, notes),
            Section("Standard deviations", self.random_sd_intervals),
            *[Section("Errors", self.error_intervals)] * (self.error_intervals is not None),
            Section("Share of resamples that selected each effect", self.selection_frequency),
        ]


@levels_may_be_missing()
def _fit_resample(
    estimator: Any, table: GroupedTable, view: View, plan: Resampling, draws: list[Array]
) -> Estimates:
    rows, groups, labels = plan.resample(draws)
    X = table.resampled(view, rows, labels)
    y = table.response.for_estimator(estimator).iloc[rows].reset_index(drop=True)
    weights = None if table.weights is None else table.weights[rows]
    return read_estimates(fit_with_groups(estimator, X, y, groups, weights), X)


def _intervals(samples: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The first row is the fit to all the data."""
    rest = samples.iloc[1:]
    lower, upper = rest.quantile(alpha / 2), rest.quantile(1 - alpha / 2)
    return pd.DataFrame(
        {"estimate": samples.iloc[0], "std_error": rest.std(), "lower": lower, "upper": upper}
    )


def bootstrap(
    estimator: Any,
    X: Any,
    y: Any = None,
    n_resamples: int = 200,
    *,
    group: str | int | None = None,
    groups: Any = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = False,
    sample_weight: Any = None,
) -> BootstrapResult:
    """Resample whole groups and repeat the fit, selection included.

    Unlike those of ``summary()``, the intervals allow for the selection. They need a few dozen
    groups to be trusted.

    Parameters
    ----------
    estimator : a mixed model, or a Pipeline or search that ends in one
        It is copied, and need not have been fitted.
    X, y
        The table and the response. A formula's left side can stand in for y.
    n_resamples : int, default=200
        How many times the whole fit is repeated.
    group : str or int, default=None
        As in :func:`cross_validate_mspe`. Unless a factor is named, every factor that is crossed
        with the outermost is resampled as well.
    groups, n_jobs, verbose, sample_weight
        As in :func:`cross_validate_mspe`.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    random_state : int, RandomState or None, default=None
        The seed.

    Returns
    -------
    BootstrapResult
        Every resample's estimates, how often each effect was selected, and intervals.

    Examples
    --------
    >>> from sklmm import MixedLassoRegressor
    >>> from sklmm.datasets import load_sleepstudy
    >>> from sklmm.model_selection import bootstrap
    >>> X, y = load_sleepstudy(return_X_y=True)
    >>> result = bootstrap(MixedLassoRegressor("subject"), X, y, 10, random_state=0)
    >>> float(result.selection_frequency.loc["days", "fixed"])
    1.0
    """
    number("n_resamples", n_resamples, "an integer >= 2", lambda v: v >= 2 and v % 1 == 0)
    number("alpha", alpha, "between 0 and 1", lambda v: 0 < v < 1)
    refuse_unrefitted([estimator])
    if not isinstance(model := final_step(estimator), MixedModel):
        raise InputTypeError(
            "bootstrap needs a MixedLassoRegressor, or a Pipeline or search that ends in one; got "
            f"{type(model).__name__}. For an ensemble, bootstrap its mixed models one by one."
        )
    table = read_grouped([estimator], X, y, group, groups, sample_weight=sample_weight)
    view = table.view_for(estimator)
    plan = Resampling.plan(table, view, add_crossed=group is None)
    counts = [len(each.labels) for each in plan.drawn.values()]
    rng, n_groups = check_random_state(random_state), sum(counts)
    work, cure = f"{n_resamples} resamples of {n_groups} groups", "Lower n_resamples."
    require_memory(n_resamples * n_groups, work, cure)
    draws = [[np.arange(n), *rng.randint(n, size=(int(n_resamples), n))] for n in counts]
    seed = rng.randint(2**31 - 1)
    jobs = [
        (seeded_clone(estimator, seed), table, view, plan, list(each))
        for each in zip(*draws, strict=True)
    ]
    fits = run_all(
        _fit_resample, jobs, n_jobs=n_jobs, verbose=verbose, title="Resamples", cure=cure
    )
    coefs = stack_coefs(fits).rename(
        columns={"intercept": INTERCEPT_COLUMN, INTERCEPT: "intercept"}
    )
    sds = stack_random_sds(fits)
    if fits[0].residual_sd is not None:
        residual = [fit.residual_sd for fit in fits]
        sds.insert(sds.shape[1], "residual", residual, allow_duplicates=True)
    return BootstrapResult(
        coef_intervals=_intervals(coefs, alpha),
        random_sd_intervals=_intervals(sds, alpha),
        selection_frequency=selection_frequency(fits[1:]),
        coef_samples=coefs.iloc[1:].reset_index(drop=True),
        random_sd_samples=sds.iloc[1:].reset_index(drop=True),
        alpha=alpha,
        error_intervals=_intervals(pd.DataFrame([fit.errors for fit in fits]), alpha)
        if fits[0].errors
        else None,
        resampled=plan.describe() if len(view.groupings) > 1 else "groups",
        n_groups=min(counts),
    )
