"""MixedLassoRegressor."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from .._design.training import TrainingTable, describe_table, scale_table
from .._inference.adjusted import check_inference, warn_of_lone_clusters
from .._inference.assembly import assemble, with_covariates, with_series
from .._inference.fitted import Fitted
from .._input.remedies import either
from .._input.rows import Resolver
from .._input.source import open_source
from .._selection.error_search import Estimation, estimate
from .._selection.settings import Settings
from .._selection.stages import check_memory, check_method, screen_candidates
from .._threads import one_blas_thread
from ..exceptions import warn
from .callers import check_columns_survive, refuse_sequential_selection
from .columns import Columns, check_formula_alone, default_pattern, resolve_columns
from .error_parameters import (
    check_error_parameters,
    convergence_cure,
    named_error_columns,
    warn_about_errors,
)
from .parameters import read_settings
from .power_of_mean import fit_with_power_of_mean
from .predictor import FittedMixedModel

_NEARLY_EXACT = 1e-10  # residual squares, as a share of the total


@contextmanager
def progress(verbose: int) -> Iterator[Callable[[], object]]:
    """Yield a function that advances a progress bar, if one is asked for."""
    if not verbose:
        yield lambda: None
        return
    with tqdm(desc="Fitting", unit=" steps") as bar:
        yield bar.update


class MixedLassoRegressor(FittedMixedModel):
    """A linear mixed model whose fixed and random effects are selected by adaptive lasso.

    For group i, ``y_i = X_i beta + Z_i b_i + e_i``. The fit minimizes::

        -loglik + lam * (sum_j |beta_j| / |beta0_j| + sum_j s_j / s0_j)

    where ``s_j`` is the standard deviation of random effect j, and ``beta0`` and ``s0`` are the
    estimates at the previous value of ``lam``, starting from the full model. A *term* of several
    columns, such as a factor, has one joint size, so it enters and leaves whole.

    Parameters
    ----------
    group : str, int, tuple or list, default=None
        The column of X, by name or position, that holds the group labels. A list gives several
        factors, nested or crossed, and ``random``, ``covariance`` and ``keep_random`` may then be
        dicts by factor. The tuple ``("school", "class")`` is the one factor ``school:class``.
    formula : str, default=None
        The candidates in lme4's syntax, such as ``"y ~ week * arm + (week | patient)"``, in place
        of ``group``, ``fixed``, ``random``, ``covariance`` and ``fit_intercept``. It is code:
        never take one from a source that you do not trust.
    hierarchy : bool, default=None
        Keep an interaction only with its lower-order terms, and a random slope only with its
        fixed effect and the random intercept. None is True under a formula. Even under False, a
        term with a factor keeps the terms that hold its baseline level.
    fixed : "all", list of columns or callable, default="all"
        The candidate fixed effects. Here and in ``random`` and the keep lists, a callable such as
        ``make_column_selector`` stands for the columns that it picks from X, less the group labels.
    random : "all", "intercept", list of columns, callable or None, default="all"
        The candidate random effects. "all" is the intercept and a slope for every column that
        varies within groups, except factors of over two levels. A list always gains the intercept.
    covariance : {"full", "diagonal"}, default="full"
        Whether the random effects may be correlated.
    lam : float or sequence of floats, default=None
        The penalty, which has no units. None searches by ``criterion``, a sequence searches its
        values, and 0 gives the ordinary mixed model.
    criterion : {"bic", "ebic", "aic", "gcv"} or float, default="bic"
        What the search minimizes. A number is the cost of one parameter.
    method : {"path", "em"}, default="path"
        Newton steps along a path, or the EM algorithm of Bondell, Krishna and Ghosh (2010).
    bound : float or sequence of floats, default=None
        For "em", in place of ``lam``: the limit in (0, 1] on the mean of the penalty's terms.
    refit : bool or "stepwise", default=False
        True re-estimates each selection with no penalty, and compares those fits. "stepwise"
        then adds, drops and swaps effects while the criterion falls.
    keep_fixed, keep_random : list of terms or callable, default=()
        Effects that are never penalized, or "all". "intercept" is a valid random one.
    reml : bool, default=False
        Use REML for the final fit when it is unpenalized (``lam=0`` or ``refit``). A penalized
        fit can use it only for its standard errors and intervals, and warns.
    fit_intercept : bool, default=True
        Whether there is a fixed intercept. It is never penalized.
    weight_type : {"frequency", "precision"}, default=None
        What ``sample_weight`` means: repeated rows, or an error variance of ``sigma2_ / w`` as in
        lme4. None is "frequency", with a warning when the mean weight is far from 1.
    time : str or int, default=None
        The column that orders a group's rows: numbers, dates or an ordered categorical. Gaps and
        uneven steps are fine. A numeric one can be a covariate as well.
    correlation : str, list or None, default="auto"
        Of a group's errors along ``time``. "ar1" is rho to the power of the gap, "ar1+noise" adds
        independent noise, and None is none. "auto" lets the criterion choose among those three, and
        is None without ``time``. A list lets it choose among others.

        Three more take the distinct values of ``time`` as visits, of which there may be 30.
        "compound" has one correlation, "toeplitz" one for each lag in visits, and "unstructured"
        one for each pair, with a variance for each visit. They replace the groups' random
        intercept. For "compound" and "unstructured" the visits may be plain text.
    variance_by : str, int or dict, default=None
        A column whose levels each get their own residual variance. ``{"dose": [1, 10]}`` cuts a
        column of numbers into intervals, closed on the right.
    variance_power : str or int, default=None
        A column v, or "fitted" for the fitted value with its random effects. The residual standard
        deviation is then ``sqrt(sigma2_) * abs(v) ** power_``, as under nlme's ``varPower``.
    inference : {"satterthwaite", "kenward-roger", "cluster"}, default="satterthwaite"
        The standard errors and degrees of freedom of every test, interval and marginal mean.
        "kenward-roger" also widens the errors for the uncertainty in the variances, and implies
        REML. "cluster" is CR2 by the outermost factor, which holds even if the model's covariance
        is wrong.
    handle_unknown : {"error", "average"}, default="error"
        What a prediction does with a level that a factor among the covariates did not have in
        training. "average" gives it the average over the training rows. An unseen group is no
        error, and nor is any value of a factor that the selection dropped.
    tol : float, default=1e-6
        A fit stops when its Newton decrement per group and parameter, roughly the relative
        error left in the variances, falls below this.
    max_iter : int, default=200
        The most Newton steps, or outer EM steps, for one model.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    coef_, coef_se_ : ndarray
        Fixed effects and their standard errors, which do not allow for the selection. Both are 0
        for a dropped column and for the group column. The standard errors of a penalized fit are
        those of the same selection with no penalty.
    coef_names_ : list of str
        Their names: X's columns, with each factor replaced by its dummies (``arm[T.drug]``), or
        the columns of a formula's fixed part.
    fixed_cov_ : DataFrame
        The covariance of the selected fixed effects' estimates, the intercept first.
    feature_importances_ : ndarray of shape (n_features,)
        The root mean square of each column's slope over the groups, per standard deviation of the
        column. The group column gets the largest, so that a feature selector keeps it.
    intercept_, intercept_se_ : float
        The fixed intercept and its standard error.
    sigma2_ : float
        The whole residual variance; under ``variance_by``, that of the first level or visit.
    correlation_ : str or None
        The correlation of the errors that was fitted.
    rho_, noise_share_ : float
        The correlation of the errors' serial part over one ``time_step_``, and the share of their
        variance that is independent noise. Each is 0 where the model has no such parameter.
    time_step_ : float, Timedelta, DateOffset or None
        The longest step that every gap is a multiple of, or else the median gap.
    sd_ratios_ : Series or None
        The residual standard deviation of each level of ``variance_by``, over the first one's.
    power_ : float
        The power of ``variance_power``, or 0.
    error_cov_ : DataFrame or None
        The covariance of a group's errors, visits by visits, if ``time`` has up to 100 values. A
        variance that depends on more than the visit is averaged over the visit's rows.
    random_cov_ : DataFrame
        The covariance of the random candidates.
    random_effects_ : DataFrame
        The predicted random effects, groups by candidates. With several factors, both are dicts.
    variance_components_ : DataFrame
        ``factor``, ``effect``, ``variance`` and ``std_dev`` of the model's random effects, and last
        of the residual.
    selected_fixed_, selected_random_ : list of str
        The names of the selected terms, without the fixed intercept. With several factors a random
        one reads ``"intercept | school"``.
    selected_formula_ : str
        The chosen model in lme4's syntax. :func:`lmer` of it repeats the fit of :func:`select`,
        given the same rows, weights and parameters of the errors. Under ``time``, a group that has
        no bar left must be passed as ``group``.
    lam_, bound_ : float
        The chosen penalty, and for "em" the chosen bound (otherwise None).
    loglik_, bic_, aic_, df_ : float
        The log-likelihood, restricted under REML, and the criteria that follow from it.
        ``df_`` counts the fixed effects, intercept included, and the parameters of the
        covariance and of the errors, but not ``sigma2_``.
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

    _copies = 1.0  # the peak memory of a fit, relative to an ordinary one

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
        self.group = group
        self.formula = formula
        self.hierarchy = hierarchy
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
        self.time = time
        self.correlation = correlation
        self.variance_by = variance_by
        self.variance_power = variance_power
        self.inference = inference
        self.handle_unknown = handle_unknown
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def __sklearn_clone__(self) -> Self:
        refuse_sequential_selection(self.group)
        return super().__sklearn_clone__()

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Select the effects and estimate them.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            An array, or a pandas, polars or Dask DataFrame. Text and categories are factors.
        y : array-like of shape (n_samples,)
            The response, matched to X by position. A formula with a left side needs none.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies or precisions, as ``weight_type`` says. 0 leaves a row out.
        groups : array-like of shape (n_samples,), default=None
            The group labels, when they are not a column of X.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> model.selected_fixed_, model.selected_random_
        (['days'], ['intercept', 'days'])
        """
        return self._fit(
            X, y, sample_weight, groups, partial(resolve_columns, self.__dict__, y is not None)
        )

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, resolve: Resolver) -> Self:
        settings = read_settings(self.__dict__)
        check_formula_alone(self.__dict__)
        check_error_parameters(self.__dict__, X)
        effects = [self.fixed, self.random, self.keep_fixed, self.keep_random]
        check_columns_survive(self.group, [*effects, *named_error_columns(self.__dict__).values()])
        with one_blas_thread(), progress(self.verbose) as on_progress:
            source = open_source(X, y, sample_weight, groups, resolve)
            table = describe_table(
                source, default_pattern(self.covariance), fit_intercept=bool(self.fit_intercept)
            )
            check_method(table, settings.plan)
            check_inference(table, settings.inference)
            check_memory(table, settings.plan, self._copies, self._needing_dense_blocks())
            fit = partial(self._estimate, settings=settings, on_progress=on_progress)
            follows_mean = source.schema.power is not None and source.schema.power.source is None
            fitted = fit_with_power_of_mean(fit, table) if follows_mean else fit(table)
        fitted = with_covariates(fitted, source, y)
        self._publish(fitted)
        self._warn_about(fitted)
        return self

    def _needing_dense_blocks(self) -> str | None:
        """Name anything that was asked for and that the iterative route cannot give."""
        return None if self.inference == "satterthwaite" else f"inference={self.inference!r}"

    def _estimate(
        self, table: TrainingTable, settings: Settings, on_progress: Callable[[], object]
    ) -> Fitted:
        scaled = screen_candidates(scale_table(table), settings)
        outcome = estimate(Estimation(scaled, settings, on_progress))
        return with_series(assemble(outcome, settings), table.source)

    def _warn_about(self, fitted: Fitted) -> None:
        if self.reml and not fitted.criteria.reml:
            warn(
                "A penalized fit is by ML, so reml=True reaches only its standard errors and "
                "intervals. For REML variances, add refit=True or use lam=0."
            )
        elif fitted.criteria.reml and not self.reml:
            warn(
                "inference='kenward-roger' is defined for REML, so the fit is by REML. Set "
                "reml=True."
            )
        warn_about_errors(fitted)
        warn_of_lone_clusters(fitted)
        if not fitted.search.converged:
            remedies = fitted.schema.remedies
            warn(
                f"{type(self).__name__} did not converge, so its estimates may be off. "
                + (
                    convergence_cure(fitted)
                    or either("raise max_iter", remedies.fewer_slopes, remedies.uncorrelated)
                ),
                ConvergenceWarning,
            )
        elif fitted.estimates.sigma2 * fitted.sums.n < _NEARLY_EXACT * fitted.sums.gram[-1, -1]:
            warn(
                "The model reproduces y almost exactly, so sigma2_, the likelihood and the "
                "standard errors mean little. Check that no column gives y away, and that y "
                "varies within groups."
            )
