"""What the classifier and the generalized regressor share: the fit, and what follows from it."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from .._design.training import TrainingTable, describe_table, scale_table
from .._families.distributions import Family, NegativeBinomial
from .._inference.adjusted import check_inference
from .._inference.assembly import with_covariates
from .._inference.fitted import Fitted
from .._inference.generalized import assemble_generalized
from .._input.arguments import choice, number
from .._input.columns import align_columns
from .._input.counts import Counts, GeneralizedResponse
from .._input.remedies import either
from .._input.sample import Sample
from .._input.source import Source, open_source
from .._input.table import as_frame, is_dask, listing
from .._selection.linearized import Candidate, LinearizedSearch
from .._selection.settings import Settings
from .._selection.stages import check_memory
from .._solvers.laplace import Mode
from .._solvers.quadrature import MOST_EFFECTS
from .._threads import one_blas_thread
from .._typing import Array
from ..exceptions import InputError, collect_warnings, warn
from .base import MixedModel, factors_in, fitted_state, read_rows
from .callers import check_columns_survive, refuse_sequential_selection
from .columns import check_formula_alone, default_pattern
from .generalized_columns import resolve_generalized, response_of
from .generalized_prediction import (
    Predictors,
    conditioned_on_counts,
    family_of,
    mean_intervals,
    prediction_intervals,
    simulate,
)
from .ordinary import progress
from .parameters import read_settings

# The normal model's other parameters, at the values that leave a fit as it is.
NORMAL_ONLY: dict[str, Any] = {
    "method": "path",
    "bound": None,
    "reml": False,
    "correlation": "auto",
    **dict.fromkeys(("time", "variance_by", "variance_power")),
}
_MOST_POINTS = 100
_WIDEST_OFFSET = 25.0  # its exponential spans eleven powers of ten
_LITTLE_OVERDISPERSION = 0.01  # the mean over the shape, by which the variance exceeds Poisson's
_FEW_TRIALS, _LARGE_VARIANCE = 10, 1.0  # in a group, and of its effects: Laplace's bias then shows


def _read_settings(params: dict[str, Any], family: Family) -> Settings:
    if params["inference"] == "kenward-roger":
        raise InputError(
            f"inference='kenward-roger' is for a normal response, and the family is "
            f"{family.name!r}. Use inference='wald' or 'cluster'."
        )
    if params["weight_type"] == "precision":
        raise InputError(
            f"weight_type='precision' is for a normal response, and the family is {family.name!r}. "
            "Weights count as repeated rows here. For shares, give the successes and their trials."
        )
    is_cluster = choice("inference", params["inference"], ("wald", "cluster")) == "cluster"
    wanted = f"an integer from 1 to {_MOST_POINTS}"
    number("quadrature", params["quadrature"], wanted, lambda v: v in range(1, _MOST_POINTS + 1))
    check_formula_alone(params)
    inference = "cluster" if is_cluster else "satterthwaite"
    settings = read_settings(params | {"inference": inference})
    return replace(settings, estimates_dispersion=family.estimated_shape is not None)


def _check_quadrature(table: TrainingTable, count: int) -> None:
    if table.spec.schema.has_factors or count > MOST_EFFECTS:
        raise InputError(
            f"quadrature above 1 takes one grouping factor with at most {MOST_EFFECTS} random "
            "effects. Use quadrature=1, which is Laplace's approximation, or fewer random effects."
        )


def _check_varies(response: GeneralizedResponse, family: Family, counts: Counts) -> None:
    sides = family.extremes(counts.y, counts.trials)[counts.trials > 0]
    if len(sides) and sides[0] and (sides == sides[0]).all():
        what = "has only one class" if family.has_trials else "is 0 in every row"
        raise InputError(
            f"The response {response.name} {what}, so there is nothing to fit. Check it, and under "
            "cross-validation use stratified folds."
        )


def _check_offset(offset: Array) -> None:
    """Notice an exposure that was given in place of its logarithm."""
    cure = "If it is an exposure, give its logarithm, as in offset(log(weeks))."
    if (width := np.ptp(offset)) > _WIDEST_OFFSET:
        raise InputError(
            f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, which is too wide for "
            f"the scale of the link. {cure}"
        )
    is_whole = width > 0 and (offset == np.rint(offset)).all()
    if offset.min() > 0 and (is_whole or width > _WIDEST_OFFSET / 2):
        warn(f"The offset does not look like a logarithm, and is added as it is. {cure}")


def _check_single_rows(source: Source, family: Family, counts: Counts) -> None:
    """An effect for every row is overdispersion, which some families have or cannot have."""
    if family.estimated_shape is None and not (family.has_trials and counts.trials.max() <= 1):
        return
    names = [each.name for each in source.schema.factors] or [source.schema.group_name]
    for name, count in zip(names, source.group_counts, strict=False):
        if count == len(counts.y) and len(source.schema.random):
            raise InputError(
                f"Every group in {name!r} is a single row, so under family={family.name!r} their "
                "effects cannot be told from noise. Use a column whose labels repeat."
            )


def _totals(mode: Mode) -> Array:
    """Return the number of rows, the sum of their means, and their trials with any repeats."""
    trials = mode.data.counts.trials @ mode.data.rows.frequency
    return np.array([len(mode.eta), mode.family.mean(mode.eta).sum(), trials])


def _laplace_caveat(fitted: Fitted, chosen: Candidate) -> str:
    """Say what Laplace's approximation does to few binary responses with a large variance."""
    name, labels, _ = max(fitted.factors, key=lambda factor: len(factor[1]))
    mode = chosen.fit.mode
    if not mode.family.has_trials or fitted.sums.random_variance <= _LARGE_VARIANCE:
        return ""
    if (trials := mode.parts.total(_totals)[-1] / max(len(labels), 1)) >= _FEW_TRIALS:
        return ""
    cure = "Refit with quadrature=15."
    if fitted.schema.has_factors or len(fitted.design.random) > MOST_EFFECTS:
        cure = (
            "Quadrature cannot fit this model. To gauge the bias, fit one with only a random "
            f"intercept for {name!r}, with quadrature=1 and with quadrature=15."
        )
    return (
        f"With {trials:.1f} binary responses for each {name!r} and so large a variance, Laplace's "
        "approximation can bias the estimates by several percent. With only one or two responses "
        "in a group it can make the variances severalfold too small, and pull the coefficients "
        f"towards 0 with them. No interval allows for that. {cure}"
    )


def _separation_caveat(fitted: Fitted, search: LinearizedSearch, chosen: Candidate) -> str:
    if not len(chosen.separating):
        return ""
    names = listing(fitted.schema.term_names(search.scaled.design.fixed.columns[chosen.separating]))
    return (
        f"{names} can predict some responses without error (separation), so maximum likelihood has "
        "no finite estimate. A weak ridge keeps the coefficients finite. Their tests mean little, "
        "and the log-likelihood stays a little short of its limit. Merge levels, or check that no "
        "column gives the response away."
    )


def _warn_about(model: "GeneralizedModel", chosen: Candidate) -> None:
    fitted, mode = fitted_state(model), chosen.fit.mode
    family, schema = mode.family, fitted.schema
    n_rows, summed_means, _ = mode.parts.total(_totals)
    if fitted.separation_caveat:
        warn(fitted.separation_caveat)
    if not fitted.search.converged:
        warn(
            f"{type(model).__name__} did not converge, so its estimates may be off. "
            + either("raise max_iter", schema.remedies.fewer_slopes, schema.remedies.uncorrelated),
            ConvergenceWarning,
        )
    if (
        isinstance(family, NegativeBinomial)
        and summed_means / n_rows < _LITTLE_OVERDISPERSION * family.shape
    ):
        warn(
            "The counts vary no more than Poisson counts do, so shape_ has run to a huge value. "
            "family='poisson' will do."
        )
    classes = None if schema.generalized is None else schema.generalized.classes
    if classes is not None and classes[1] != max(classes):
        warn(
            f"The effects and predict_interval are of the chance of {listing(classes[1:])}, the "
            "second category. But classes_ is sorted, as scikit-learn requires, so that chance is "
            "column 0 of predict_proba. Code the response as 0 and 1 to have it in column 1."
        )
    if fitted.laplace_caveat:
        warn(fitted.laplace_caveat)


class GeneralizedModel(MixedModel):
    """A mixed model of a response that is not normal. A subclass says which."""

    fixed: Any
    random: Any
    keep_fixed: Any
    keep_random: Any
    covariance: Any
    fit_intercept: bool
    quadrature: int
    verbose: int

    def _family(self) -> Family:
        raise NotImplementedError

    def _with_classes(
        self, response: GeneralizedResponse, values: pd.Series
    ) -> GeneralizedResponse:
        return response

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
            How many rows each stands for. 0 leaves a row out.
        groups : array-like of shape (n_samples,), default=None
            The group labels, when they are not a column of X.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> import sklmm
        >>> X, seizures = sklmm.datasets.load_epilepsy(return_X_y=True)
        >>> model = sklmm.MixedLassoClassifier("subject", random="intercept", quadrature=9)
        >>> model = model.fit(X, seizures > 4)
        >>> model.selected_fixed_
        ['log_baseline']
        """
        return self._fit(X, y, sample_weight, groups)

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, *, drops_missing: bool = False
    ) -> Self:
        with one_blas_thread(), progress(self.verbose) as on_progress:
            search = self._pose(X, y, sample_weight, groups, drops_missing, on_progress)
            table, n_points = search.scaled.table, int(self.quadrature)
            chosen = search.run()
            if n_points > 1:
                _check_quadrature(table, len(chosen.random))
                chosen = search.with_quadrature(chosen, n_points)
            fitted = assemble_generalized(search, chosen)
            fitted = replace(
                fitted,
                n_points=n_points,
                laplace_caveat=_laplace_caveat(fitted, chosen) if n_points == 1 else "",
                separation_caveat=_separation_caveat(fitted, search, chosen),
            )
        self._publish(with_covariates(fitted, table.source, y))
        _warn_about(self, chosen)
        return self

    def _pose(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        groups: Any,
        drops_missing: bool,
        on_progress: Callable[[], object],
    ) -> LinearizedSearch:
        """Check the parameters and the table, and lay out the candidates."""
        params, family = {"trials": None} | self.__dict__ | NORMAL_ONLY, self._family()
        settings = _read_settings(params, family)
        effects = [self.fixed, self.random, self.keep_fixed, self.keep_random]
        check_columns_survive(self.group, [*effects, params["offset"], params["trials"]])
        response, values = response_of(params, X, y)
        if response.trials is not None and not family.has_trials:
            raise InputError(
                f"Trials and cbind belong to family='binomial', and the family is {family.name!r}. "
                "Use 'binomial', or give the count alone, with its exposure in an offset."
            )
        response = self._with_classes(response, values)
        resolve = partial(resolve_generalized, params, response, drops_missing)
        source = open_source(X, y, sample_weight, groups, resolve)
        counts = source.counts
        assert counts is not None
        assert source.used is not None
        response.check(family, counts.y, counts.trials, source.used)
        _check_varies(response, family, counts)
        _check_offset(counts.offset)
        _check_single_rows(source, family, counts)
        pattern = default_pattern(self.covariance)
        table = describe_table(source, pattern, fit_intercept=bool(self.fit_intercept))
        if self.quadrature > 1:
            _check_quadrature(table, len(table.spec.random) * settings.plan.is_unpenalized)
        check_inference(table, settings.inference)
        check_memory(table, settings.plan, 2.0)
        scaled = scale_table(table, y_centre=0.0)
        return LinearizedSearch(scaled, family, settings, on_progress)

    def _read(self, X: Any, groups: Any, level: Any) -> Sample:
        """Read what a prediction needs. An average over groups needs every random slope."""
        if is_dask(X):
            raise InputError(
                "Of this model's methods, only fit, predict and predict_proba take a Dask "
                "DataFrame. Pass X.compute()."
            )
        is_typical = isinstance(level, str) and level == "typical"
        if isinstance(level, str) and not fitted_state(self).schema.has_factors:
            choice("level", level, ("group", "population", "typical"))
        return self._reader(
            X, groups, "population" if is_typical else level, False, not is_typical
        )(X, groups=groups)

    def _lazily(self, method: Callable, X: Any, groups: Any, level: Any, columns: dict) -> Any:
        """Apply a method to a Dask table's partitions. ``columns`` has its results' types."""
        from .._input.cluster import map_rows

        self._reader(X, groups, "population" if level == "typical" else level, False, True)
        return map_rows(partial(method, level=level), X, groups, columns)

    def _predictors(self, X: Any, groups: Any, level: Any) -> Predictors:
        predictors = Predictors.of(fitted_state(self), self._read(X, groups, level))
        is_typical = isinstance(level, str) and level == "typical"
        return replace(predictors, variance=0 * predictors.variance) if is_typical else predictors

    def _columns_of(self, X: Any) -> tuple[GeneralizedResponse, pd.DataFrame, Array]:
        """Return the response's description, X as a frame, and where the training columns are."""
        schema, frame = fitted_state(self).schema, as_frame(X)
        assert schema.generalized is not None
        with collect_warnings():  # reading the rows gives them
            at = align_columns(
                frame, schema, type(self).__name__, need_group=False, needed=schema.fixed[:0]
            )
        return schema.generalized, frame, at

    def _observed(self, X: Any, y: Any) -> tuple[Array, Array]:
        """Return the rows' responses as numbers, and their trials."""
        response, frame, at = self._columns_of(X)
        return response.read(frame, at, y)

    def _expected(self, X: Any, groups: Any = None, level: Any = "group") -> Array:
        """Return the mean of the numbers that :meth:`_observed` gives."""
        predictors = self._predictors(X, groups, level)
        means = family_of(self._fitted).averaged_mean(predictors.eta, predictors.variance)
        return self._trials(X) * means

    def _trials(self, X: Any) -> Array:
        response, frame, at = self._columns_of(X)
        return response.read_trials(frame, at)

    def predict_interval(
        self,
        X: Any,
        coverage: float = 0.95,
        kind: str = "prediction",
        level: Any = "group",
        *,
        groups: Any = None,
    ) -> Array:
        """Give an interval for a new response at each row, or for its mean.

        Parameters
        ----------
        X, groups, level
            As in ``predict``.
        coverage : float, default=0.95
            The share of new responses, or the chance for the mean, that it should hold.
        kind : {"prediction", "mean"}, default="prediction"
            An interval for a count holds at least its share, since its ends are whole numbers. For
            a class they are 0 or 1, and "mean" gives the interval for the probability of the class
            that ``summary()`` names.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and the upper ends.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_epilepsy().frame
        >>> model = sklmm.glmer("seizures ~ log(baseline) + (1 | subject)", data, "poisson")
        >>> model.predict_interval(data[:1])
        array([[0., 8.]])
        """
        coverage = number("coverage", coverage, "between 0 and 1", lambda value: 0 < value < 1)
        sample, fitted = self._read(X, groups, level), self._fitted
        is_typical = isinstance(level, str) and level == "typical"
        if choice("kind", kind, ("prediction", "mean")) == "mean":
            factors = [] if is_typical else factors_in(level, fitted.schema)
            return mean_intervals(fitted, sample, coverage, factors, averages=not is_typical)
        factors = [] if is_typical else factors_in("group", fitted.schema)
        return prediction_intervals(fitted, sample, self._trials(X), coverage, factors)

    def condition_on(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Return a copy that also knows these rows, with the same parameters.

        Parameters
        ----------
        X, y, sample_weight, groups
            Further rows, of new groups or of known ones, as for ``fit``.

        Returns
        -------
        estimator
            Its predicted effects are given the training rows and these.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_epilepsy().frame
        >>> model = sklmm.glmer("seizures ~ log(baseline) + (1 | subject)", data, "poisson")
        >>> patient = data[:4].assign(subject=100, seizures=12)
        >>> informed = model.condition_on(patient)
        >>> [round(each.predict(patient)[0]) for each in (model, informed)]
        [3, 11]
        """
        fitted, informed = fitted_state(self), copy.copy(self)
        has_groups = fitted.groups.labels is not None
        sample = read_rows(
            self, X, need_y=False, sample_weight=sample_weight, groups=groups, use_groups=has_groups
        )
        if fitted.needs_groups and sample.groups is None:
            raise InputError("condition_on needs the group labels. Pass groups=.")
        numbers, trials = (each[sample.positions] for each in self._observed(X, y))
        self._columns_of(X)[0].check(family_of(fitted), numbers, trials, sample.positions)
        informed._publish(conditioned_on_counts(fitted, sample, numbers, trials))
        return informed

    def simulate(
        self,
        X: Any,
        n_draws: int = 1,
        groups: str = "new",
        random_state: Any = None,
        *,
        labels: Any = None,
    ) -> Array:
        """Draw responses from the model at its estimates.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows, with their groups and any trials and offsets.
        n_draws : int, default=1
            The number of responses for each row.
        groups : {"new", "known"}, default="new"
            Whether all effects are drawn, or the training groups keep their predicted ones.
        random_state : int or RandomState, default=None
            The seed.
        labels : array-like of shape (n_samples,), default=None
            The group labels, when they are not a column of X.

        Returns
        -------
        ndarray of shape (n_samples, n_draws)
            Counts or amounts, or a classifier's labels.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_epilepsy().frame
        >>> model = sklmm.glmer("seizures ~ log(baseline) + (1 | subject)", data, "poisson")
        >>> model.simulate(data, 5, random_state=0).shape
        (236, 5)
        """
        count = int(
            number("n_draws", n_draws, "a positive integer", lambda v: v >= 1 and v % 1 == 0)
        )
        fitted, keeps_known = (
            fitted_state(self),
            choice("groups", groups, ("new", "known")) == "known",
        )
        sample = read_rows(self, X, need_y=False, groups=labels, use_groups=fitted.needs_groups)
        if fitted.needs_groups and sample.groups is None:
            raise InputError("simulate needs the group labels. Pass labels=.")
        rng = check_random_state(random_state)
        draws = simulate(fitted, sample, self._trials(X), count, rng, keeps_known=keeps_known)
        classes = self._columns_of(X)[0].classes
        return draws if classes is None else np.asarray(classes)[draws.astype(int)]
