"""MixedLassoRegressor."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from .._design.sample import Sample, read_sample
from .._design.schema import INTERCEPT, resolve_schema
from .._design.source import open_source
from .._design.table import is_dask
from .._model.sums import group_sums, reduce_sums
from .._solvers.search import Search, fit_without_penalty
from .._solvers.unpenalized import fit_pilot
from .._typing import Array
from ..exceptions import InputError, warn
from .attributes import effects_table, public_attributes
from .callers import check_group_survives
from .fitted import Fitted, assemble
from .parameters import Settings, choice, read_settings
from .prediction import effects_from_rows, forecast, predictive_sd, warn_if_groups_lost
from .stages import Survey, pose_problem, prepare, screen_candidates, survey
from .storage import pack, reduce_by_name, unpack
from .summary import Summary, summarize
from .threads import one_blas_thread


@contextmanager
def _progress(verbose: int) -> Iterator[Callable[[], object]]:
    if not verbose:
        yield lambda: None
        return
    with tqdm(desc="Fitting", unit=" models") as bar:
        yield bar.update


class MixedLassoRegressor(RegressorMixin, BaseEstimator):
    """A linear mixed model whose fixed and random effects are selected by adaptive lasso.

    For group i, ``y_i = X_i beta + Z_i b_i + e_i``. The fit minimizes::

        -loglik + lam * (sum_j |beta_j| / |beta0_j| + sum_j s_j / s0_j)

    where ``s_j`` is the standard deviation of random effect j, and ``beta0`` and ``s0`` are the
    estimates at the previous value of ``lam``, starting from the full model.

    Parameters
    ----------
    group : str or int, default=None
        The column of X, by name or position, that holds the group labels.
    fixed : "all" or list of columns, default="all"
        The candidate fixed effects.
    random : "all", "intercept", list of columns or None, default="all"
        The candidate random effects. "all" is the intercept and a slope for every column that
        varies within groups. A list always gains the intercept.
    covariance : {"full", "diagonal"}, default="full"
        Whether the random effects may be correlated.
    lam : float or sequence of floats, default=None
        The penalty, which has no units. None searches by ``criterion``, a sequence searches its
        values, and 0 gives the ordinary mixed model.
    criterion : {"bic", "ebic", "aic"} or float, default="bic"
        What the search minimizes. A number is the cost of one parameter.
    method : {"path", "em"}, default="path"
        Newton steps along a path, or the EM algorithm of Bondell, Krishna and Ghosh (2010).
    bound : float or sequence of floats, default=None
        For "em", in place of ``lam``: the limit in (0, 1] on the mean of the penalty's terms.
    refit : bool or "stepwise", default=False
        True re-estimates each selection with no penalty, and compares those fits. "stepwise"
        then adds, drops and swaps effects while the criterion falls.
    keep_fixed, keep_random : list of columns, default=()
        Effects that are never penalized, or "all". "intercept" is a valid random one.
    reml : bool, default=False
        Use REML for the final fit when it is unpenalized (``lam=0`` or ``refit``). A penalized
        fit can use it only for its standard errors and intervals, and warns.
    fit_intercept : bool, default=True
        Whether there is a fixed intercept. It is never penalized.
    weight_type : {"frequency", "precision"}, default=None
        What ``sample_weight`` means: repeated rows, or an error variance of ``sigma2_ / w`` as in
        lme4. None is "frequency", with a warning when the mean weight is far from 1.
    tol : float, default=1e-6
        A fit stops when its Newton decrement per group and parameter, roughly the relative
        error left in the variances, falls below this.
    max_iter : int, default=200
        The most Newton steps, or outer EM steps, for one model.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    coef_, coef_se_ : ndarray of shape (n_features_in_,)
        Fixed effects and their standard errors, conditional on the selection. Both are 0 for a
        dropped column and for the group column. The standard errors of a penalized fit are those
        of the same selection with no penalty.
    feature_importances_ : ndarray of shape (n_features_in_,)
        The root mean square of each column's slope over the groups, per standard deviation of the
        column. The group column gets the largest, so that a feature selector keeps it.
    intercept_, intercept_se_ : float
        The same for the fixed intercept.
    sigma2_ : float
        The residual variance.
    random_cov_ : DataFrame
        The covariance of the random candidates.
    random_effects_ : DataFrame
        The predicted random effects, groups by candidates.
    selected_fixed_, selected_random_ : list of str
        The names of the selected effects, without the fixed intercept.
    lam_, bound_ : float
        The chosen penalty, and for "em" the chosen bound (otherwise None).
    loglik_, bic_, aic_, df_ : float
        The log-likelihood, restricted under REML, and the criteria that follow from it.
        ``df_`` counts the fixed effects, intercept included, and the covariance parameters.
    criterion_ : float
        The value of ``criterion`` at the chosen model, by ML.
    path_, coef_path_, random_sd_path_ : DataFrame
        One row for each value that was tried.
    converged_ : bool
        Whether the chosen fit converged. If not, ``fit`` warns.
    n_iter_ : int
        The iterations of the chosen fit.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if it has any.

    Examples
    --------
    >>> from sklmm import MixedLassoRegressor
    >>> from sklmm.datasets import load_sleepstudy
    >>> X, y = load_sleepstudy(return_X_y=True)
    >>> model = MixedLassoRegressor(group="subject").fit(X, y)
    >>> model.selected_fixed_, model.selected_random_
    (['days'], ['intercept', 'days'])
    """

    __metadata_request__fit = {"groups": True}
    __metadata_request__predict = {"groups": True}
    __metadata_request__score = {"groups": True}

    _fitted: Fitted
    _copies = 1.0  # the peak memory of a fit, relative to an ordinary one

    def __init__(
        self,
        group: str | int | None = None,
        *,
        fixed: str | Sequence[str | int] = "all",
        random: str | Sequence[str | int] | None = "all",
        covariance: str = "full",
        lam: float | Sequence[float] | None = None,
        criterion: str | float = "bic",
        method: str = "path",
        bound: float | Sequence[float] | None = None,
        refit: bool | str = False,
        keep_fixed: Sequence[str | int] = (),
        keep_random: Sequence[str | int] = (),
        reml: bool = False,
        fit_intercept: bool = True,
        weight_type: str | None = None,
        tol: float = 1e-6,
        max_iter: int = 200,
        verbose: int = False,
    ) -> None:
        self.group = group
        self.fixed = fixed
        self.random = random
        self.covariance = covariance
        self.lam = lam
        self.criterion = criterion
        self.method = method
        self.bound = bound
        self.refit = refit
        self.keep_fixed = keep_fixed
        self.keep_random = keep_random
        self.reml = reml
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Select the effects and estimate them.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            An array, or a pandas, polars or Dask DataFrame.
        y : array-like of shape (n_samples,)
            The response, matched to X by position.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies or precisions, as ``weight_type`` says. 0 leaves a row out.
        groups : array-like of shape (n_samples,), default=None
            The group labels, when they are not a column of X.

        Returns
        -------
        self
        """
        settings = read_settings(self.__dict__)
        resolve = partial(
            resolve_schema,
            group=self.group,
            fixed=self.fixed,
            random=self.random,
            keep_fixed=self.keep_fixed,
            keep_random=self.keep_random,
            weight_type=self.weight_type,
        )
        check_group_survives(self.group)
        with one_blas_thread(), _progress(self.verbose) as tick:
            found = survey(
                open_source(X, y, sample_weight, groups, resolve), settings, self._copies
            )
            fitted = self._estimate(found, settings, tick)
        self._publish(fitted)
        if self.reml and not fitted.reml:
            warn(
                "A penalized fit is by ML, so reml=True reaches only its standard errors and "
                "intervals. For REML variances, add refit=True or use lam=0."
            )
        if not fitted.converged:
            warn(
                f"{type(self).__name__} did not converge, so its estimates may be off. Raise "
                "max_iter, offer fewer random effects, or use covariance='diagonal'.",
                ConvergenceWarning,
            )
        elif fitted.sigma2 * fitted.n < 1e-10 * fitted.gram[-1, -1]:
            warn(
                "The model reproduces y almost exactly, so sigma2_, the likelihood and the "
                "standard errors mean little. Check that no column gives y away, and that y "
                "varies within groups."
            )
        return self

    def _estimate(self, found: Survey, settings: Settings, tick: Callable[[], object]) -> Fitted:
        plan = settings.plan
        prepared = screen_candidates(prepare(found, settings), settings)
        data = reduce_sums(prepared.rows.total(group_sums)).data
        problem = pose_problem(prepared, data, settings, tick)
        if plan.is_unpenalized:
            selection = fit_without_penalty(problem, plan.reml)
        else:
            selection = Search(problem, fit_pilot(problem, plain=plan.method == "em")).run(plan)
        return assemble(prepared, problem, selection, settings)

    def _publish(self, fitted: Fitted) -> None:
        attributes = public_attributes(fitted)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(attributes, _fitted=fitted)

    def _read(self, X: Any, **arguments: Any) -> Sample:
        check_is_fitted(self)
        return read_sample(X, self._fitted.schema, owner=type(self).__name__, **arguments)

    def _predictor(self, X: Any, groups: Any, level: str) -> Callable:
        """A function that predicts X, or any part of it."""
        check_is_fitted(self)
        fitted = self._fitted
        grouped = choice("level", level, ("group", "population")) == "group"
        if grouped:
            warn_if_groups_lost(fitted, groups is not None or fitted.schema.group is not None)
        known = fitted.labels if grouped and len(fitted.random_candidates) else None
        if is_dask(X):
            from .._design.cluster import check_ahead

            check_ahead(X, groups, fitted.schema, known, type(self).__name__)
        return partial(_predict, fitted, type(self).__name__, known is not None)

    def predict(
        self, X: Any, groups: Any = None, level: str = "group", return_std: bool = False
    ) -> Any:
        """Predict the response.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            Named columns may come in any order. A Dask DataFrame gives a lazy Dask Series.
        groups : array-like of shape (n_samples,), default=None
            The group labels, when they are not a column of X.
        level : {"group", "population"}, default="group"
            "group" adds the predicted random effects of known groups; an unseen group gets the
            population mean. "population" ignores the groups and needs no group column.
        return_std : bool, default=False
            Also return the predictive standard deviation of a new observation of weight 1.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
        std : ndarray of shape (n_samples,)
            Only with ``return_std``.
        """
        predict = self._predictor(X, groups, level)
        if is_dask(X):
            from .._design.cluster import map_predictions

            return map_predictions(predict, X, groups, return_std)
        return predict(X, groups, return_std)

    def predict_random_effects(self, X: Any, y: Any, groups: Any = None) -> pd.DataFrame:
        """Predict the random effects of any groups from their own rows, with no refit.

        Returns
        -------
        DataFrame
            The groups in X by the random candidates, laid out like ``random_effects_``.
        """
        sample = self._read(X, y=y, groups=groups)
        if sample.groups is None:
            raise InputError("predict_random_effects needs the group labels. Pass groups=.")
        effects = effects_from_rows(self._fitted, sample)
        return effects_table(self._fitted, effects, sample.groups.labels)

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """The R² of the group-level predictions."""
        if is_dask(X) and is_dask(y):
            from .._design.cluster import score_partitions

            return score_partitions(
                self._predictor(X, groups, "group"), X, y, sample_weight, groups
            )
        return float(r2_score(y, self.predict(X, groups=groups), sample_weight=sample_weight))

    def get_support(self, indices: bool = False) -> Array:
        """A mask over X's columns: a selected fixed or random effect, or the group column."""
        check_is_fitted(self)
        schema, design = self._fitted.schema, self._fitted.design
        used = [*design.fixed.columns, *design.random.columns]
        used.append(INTERCEPT if schema.group is None else schema.group)
        mask = np.isin(np.arange(len(schema.names)), used)
        return mask.nonzero()[0] if indices else mask

    def summary(self, alpha: float = 0.05, linearization: str = "active") -> Summary:
        """Describe the fit, as text that also renders as HTML in a notebook.

        Parameters
        ----------
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.
        linearization : {"active", "ridge"}, default="active"
            Standard errors with the selection held, or from the ridge approximation to the
            lasso, equation (3.13) of Garcia (2021).
        """
        check_is_fitted(self)
        return summarize(self._fitted, type(self).__name__, alpha, linearization)

    __reduce_ex__ = reduce_by_name

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_fitted" in state:  # the public attributes are rebuilt from it on loading
            for name in public_attributes(self._fitted):
                state.pop(name, None)
        return pack(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"weight_type": None, **unpack(state)})  # format 1 had none
        if "_fitted" in state:
            self._publish(self._fitted)


def _predict(
    fitted: Fitted, owner: str, use_groups: bool, X: Any, groups: Any, return_std: bool
) -> Any:
    sample = read_sample(
        X, fitted.schema, need_y=False, groups=groups, use_groups=use_groups, owner=owner
    )
    found = forecast(fitted, sample)
    return (found.mean, predictive_sd(fitted, found)) if return_std else found.mean
