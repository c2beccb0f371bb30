"""RobustMixedLassoRegressor."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from .._design.training import TrainingTable
from .._inference.assembly import assemble, with_series
from .._inference.fitted import Fitted
from .._input.arguments import choice, number
from .._robust.clipping import ReferenceFit
from .._robust.fit import MEMORY_COPIES, estimate_robustly
from .._robust.state import RobustState
from .._robust.weighing import RobustSettings
from .._selection.settings import Settings
from ..exceptions import InputError
from .columns import Columns
from .ordinary import MixedLassoRegressor


class RobustMixedLassoRegressor(MixedLassoRegressor):
    """A mixed-model lasso that withstands outlying responses, leverage points and groups.

    It minimizes the objective of :class:`MixedLassoRegressor` after two changes, those of Fan,
    Qin and Zhu (2014). Each row is weighted by ``min(1, (d0 / d) ** (delta / 2))``, where d is
    a robust squared distance of its covariates and d0 the 95% point of that distance. And each
    response is clipped to within ``c`` robust standard deviations of its fitted value.

    Every parameter, method and attribute of :class:`MixedLassoRegressor` applies. These are added.

    Parameters
    ----------
    c : float, default=2.0
        Where studentized conditional residuals are clipped. ``np.inf`` turns clipping off.
    delta : float, default=4.0
        How fast the weight of a leverage point falls with its distance.
    leverage : {"mad", "mcd"} or None, default="mad"
        The distance: from each column's median and MAD, or from the minimum covariance
        determinant, which also sees rows that break a correlation. None turns the weights off.
    c_group : float, default=np.inf
        A whole group loses weight when its random effects, or its noise, are as rare as this many
        standard deviations. It keeps its own predicted effects. ``np.inf`` turns that off, and
        :func:`select` and :func:`lmer` use 3.
    group, formula, hierarchy, fixed, random, covariance, keep_fixed, keep_random, fit_intercept
        The model on offer, as in :class:`MixedLassoRegressor`.
    lam, bound, method, criterion, refit, reml, inference
        The search and the tests, likewise.
    time, correlation, variance_by, variance_power, weight_type
        The errors, likewise.
    handle_unknown, tol, max_iter, verbose
        Likewise.

    Attributes
    ----------
    weights_ : ndarray of shape (n_samples,)
        Each training row's weight: below 1 for extreme covariates, and for a gross outlier that
        clipping could not withstand.
    y_corrected_ : ndarray of shape (n_samples,)
        The clipped response.
    outliers_ : ndarray of shape (n_samples,)
        Whether the row was clipped. About 5% of clean rows are, at ``c=2``. These three are
        None after a fit on Dask, and mark a row of weight 0 with 1, NaN and False.
    group_weights_ : Series, or a dict of them by factor
        Each training group's weight, by label: 1 unless ``c_group`` lowered it.
    scale_ : float
        The MAD scale of the studentized residuals, which sets the clipping limit.

    Examples
    --------
    >>> from sklmm import RobustMixedLassoRegressor
    >>> from sklmm.datasets import load_sleepstudy
    >>> X, y = load_sleepstudy(return_X_y=True)
    >>> y[6] *= 10
    >>> model = RobustMixedLassoRegressor(group="subject").fit(X, y)
    >>> bool(model.outliers_[6]), model.selected_fixed_
    (True, ['days'])
    """

    _copies = MEMORY_COPIES
    _later_parameters: ClassVar[dict[str, Any]] = MixedLassoRegressor._later_parameters | {
        "c_group": math.inf
    }

    def __init__(
        self,
        group: str | int | Sequence | None = None,
        *,
        formula: str | None = None,
        hierarchy: bool | None = None,
        fixed: Columns = "all",
        random: Columns | Mapping | None = "all",
        covariance: str | Mapping = "full",
        lam: float | Sequence[float] | None = None,
        criterion: str | float = "bic",
        method: str = "path",
        bound: float | Sequence[float] | None = None,
        refit: bool | str = False,
        keep_fixed: Columns = (),
        keep_random: Columns | Mapping = (),
        reml: bool = False,
        c: float = 2.0,
        delta: float = 4.0,
        leverage: str | None = "mad",
        c_group: float = math.inf,
        fit_intercept: bool = True,
        weight_type: str | None = None,
        time: str | int | None = None,
        correlation: str | Sequence[str | None] | None = "auto",
        variance_by: str | int | Mapping | None = None,
        variance_power: str | int | None = None,
        inference: str = "satterthwaite",
        handle_unknown: str = "error",
        tol: float = 1e-6,
        max_iter: int = 200,
        verbose: int = False,
    ) -> None:
        super().__init__(
            group,
            formula=formula,
            hierarchy=hierarchy,
            fixed=fixed,
            random=random,
            covariance=covariance,
            lam=lam,
            criterion=criterion,
            method=method,
            bound=bound,
            refit=refit,
            keep_fixed=keep_fixed,
            keep_random=keep_random,
            reml=reml,
            fit_intercept=fit_intercept,
            weight_type=weight_type,
            time=time,
            correlation=correlation,
            variance_by=variance_by,
            variance_power=variance_power,
            inference=inference,
            handle_unknown=handle_unknown,
            tol=tol,
            max_iter=max_iter,
            verbose=verbose,
        )
        self.c = c
        self.delta = delta
        self.leverage = leverage
        self.c_group = c_group

    def _needing_dense_blocks(self) -> str:
        return "A robust fit"

    def _estimate(
        self, table: TrainingTable, settings: Settings, on_progress: Callable[[], object]
    ) -> Fitted:
        if settings.inference == "kenward-roger":
            raise InputError(
                "inference='kenward-roger' rests on normal errors, and the robust estimator does "
                "not. Use inference='satterthwaite' or 'cluster'."
            )
        schema = table.source.schema
        if table.source.rows.local() is None and (schema.has_factors or schema.time is not None):
            raise InputError(
                "A robust fit with time= or with several factors needs the rows in memory, and X "
                "is a Dask DataFrame. Pass X.compute(), or use the ordinary fit."
            )
        robust = RobustSettings(
            c=number("c", self.c, "a positive number or np.inf", lambda value: value > 0),
            delta=number("delta", self.delta, "a positive number", lambda value: 0 < value < 1e3),
            leverage=choice("leverage", self.leverage, ("mad", "mcd", None)),
            c_group=number(
                "c_group", self.c_group, "at least 1, or np.inf", lambda value: value >= 1
            ),
        )
        if robust.is_off or table.moments.constant[-1]:
            fitted = super()._estimate(table, settings, on_progress)
            estimates, effects = fitted.estimates, fitted.estimates.effects
            reference = ReferenceFit(
                estimates.coef, estimates.cov_factor, effects.mean, effects.root, sums=effects.sums
            )
            state = RobustState.untouched(
                fitted.design, reference, fitted.estimates.sigma2**0.5, table.source
            )
            return replace(fitted, robust=state)
        fit = estimate_robustly(table, settings, robust, on_progress)
        source, corrected, clipped = fit.outcome.scaled.table.source, fit.state.y_corrected, None
        if corrected is not None:
            corrected = corrected[source.positions] - source.offset
            clipped = corrected - fit.state.design.y_centre
        fitted = replace(assemble(fit.outcome, settings, fit.coef_cov, clipped), robust=fit.state)
        fitted = fitted.with_residuals(fit.residuals)
        return fitted if corrected is None else with_series(fitted, source, corrected)
