"""What a fitted estimator does with rows: predictions, residuals and draws; and its storage."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._design.formula import parse_formula
from .._inference.fitted import Fitted
from .._input.arguments import choice, number
from .._input.encoding import UnseenLevels
from .._input.factors import column_of
from .._input.missing import complete_rows, keep_rows
from .._input.response import observed, warn_of_own_scale
from .._input.sample import Sample, read_sample
from .._input.schema import INTERCEPT, Schema
from .._input.table import as_frame, as_response, is_dask, read_numbers
from .._storage import pack, reduce_by_name, unpack
from .._typing import Array
from ..exceptions import InputError
from .attributes import effects_tables, public_attributes
from .conditioning import conditioned
from .intervals import mean_intervals, prediction_intervals, with_precisions
from .power_of_mean import with_fitted_covariate
from .prediction import effects_from_rows, predict_means, predict_new_rows, warn_if_groups_lost
from .reporting import ReportingModel
from .simulation import simulate


class FittedMixedModel(RegressorMixin, ReportingModel):
    __metadata_request__predict = {"groups": True}
    __metadata_request__score = {"groups": True}

    # What the pickles of earlier formats lack.
    _later_parameters: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("weight_type", "formula", "hierarchy", "time")),
        **dict.fromkeys(("variance_by", "variance_power")),
        "correlation": "auto",
        "handle_unknown": "error",
        "inference": "satterthwaite",
    }
    handle_unknown: str

    def _publish(self, fitted: Fitted) -> None:
        attributes = public_attributes(fitted)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(attributes, _fitted=fitted)

    def _reader(self, X: Any, groups: Any, level: Any, serial: bool, return_std: bool) -> Callable:
        """Return a function that reads what a prediction needs of X, or of any part of it."""
        check_is_fitted(self)
        fitted = self._fitted
        factors = _factors_in(level, fitted.schema)
        grouped = bool(factors)
        if grouped:
            warn_if_groups_lost(fitted, groups is not None or fitted.schema.group is not None)
        known = fitted.groups.labels if grouped and fitted.needs_groups else None
        needed = None  # a standard deviation depends on every random slope, even at new groups
        if fitted.schema.formula is not None and level != "group" and not return_std:
            needed = fitted.schema.columns_at(factors)
        if is_dask(X):
            from .._input.cluster import check_ahead

            check_ahead(X, groups, fitted.schema, known, needed, type(self).__name__)
        has_series = fitted.series is not None and (fitted.schema.inner or 0) in factors
        serial = bool(choice("serial", serial, (False, True))) and has_series
        use_groups = known is not None and (level == "group" or factors)
        return partial(
            read_sample,
            schema=fitted.schema,
            need_y=False,
            use_groups=use_groups,
            use_times=serial,
            use_strata=serial or return_std,
            owner=type(self).__name__,
            needed=needed,
            unseen=_unseen_levels(self),
        )

    def _predictor(
        self, X: Any, groups: Any, level: Any, serial: bool = True, return_std: bool = False
    ) -> Callable:
        """Return a function that predicts X, or any part of it."""
        read = self._reader(X, groups, level, serial, return_std)
        return partial(_predict, self._fitted, read)

    def predict(
        self,
        X: Any,
        groups: Any = None,
        level: Any = "group",
        return_std: bool = False,
        *,
        serial: bool = True,
    ) -> Any:
        """Predict the response.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            Named columns may come in any order. A Dask DataFrame gives a lazy Dask Series.
        groups : array-like of shape (n_samples,), default=None
            The group labels, when they are not a column of X.
        level : {"group", "population"} or list of factors, default="group"
            "group" adds the predicted random effects of known groups; an unseen group gets the
            population mean. "population" ignores the groups and needs no group column. A list uses
            only those of several factors.
        return_std : bool, default=False
            Also return the predictive standard deviation of a new observation of weight 1.
        serial : bool, default=True
            Under correlated errors, a known group's prediction also uses its training residuals
            at other times. False leaves that out, and needs no time.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
        std : ndarray of shape (n_samples,)
            Only with ``return_std``.
        """
        predict = self._predictor(X, groups, level, serial, return_std)
        if is_dask(X):
            from .._input.cluster import map_predictions

            return map_predictions(predict, X, groups, return_std)
        return predict(X, groups, return_std)

    def predict_interval(
        self,
        X: Any,
        coverage: float = 0.95,
        kind: str = "prediction",
        level: Any = "group",
        *,
        groups: Any = None,
        serial: bool = True,
        sample_weight: Any = None,
    ) -> Array:
        """Give an interval for a new response at each row, or for its mean.

        The intervals allow for the errors in the fixed and in the predicted random effects. They
        take the variances and the selection as known.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows to predict.
        coverage : float, default=0.95
            The chance that an interval holds its target.
        kind : {"prediction", "mean"}, default="prediction"
            "prediction" is for a new response. Its quantiles are normal for an ordinary
            fit, and for a robust one are those of its studentized residuals, so they need not be
            symmetric. "mean" is for ``x' beta + z' b`` with the effects that ``level`` names. A
            serially correlated error is no part of that mean.
        level, groups, serial
            As in :meth:`predict`.
        sample_weight : array-like of shape (n_samples,), default=None
            The new responses' precisions, for a fit with ``weight_type="precision"``. They are 1
            by default.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and the upper ends.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> model.predict_interval(X[:1]).round()
        array([[199., 310.]])
        """
        coverage = number("coverage", coverage, "between 0 and 1", lambda value: 0 < value < 1)
        if choice("kind", kind, ("prediction", "mean")) == "prediction":
            sample = self._reader(X, groups, level, serial, True)(X, groups=groups)
            sample = with_precisions(self._fitted, sample, sample_weight)
            ends = prediction_intervals(self._fitted, sample, coverage)
        else:
            sample = self._reader(X, groups, level, False, False)(X, groups=groups)
            factors = _factors_in(level, self._fitted.schema)
            ends = mean_intervals(self._fitted, sample, coverage, factors)
        return ends + np.reshape(sample.offset, (-1, 1))

    def condition_on(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Return a copy that also knows these rows, with the same parameters.

        The rows update the predicted effects of known groups and give new groups theirs. Under
        serial errors they also join their groups' series. Nothing is refitted.

        Parameters
        ----------
        X, y, sample_weight, groups
            Rows that the model has not seen, as ``fit`` takes them. A robust model clips them.

        Returns
        -------
        estimator
            A fitted copy, whose ``random_effects_`` end with the new groups.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X[10:], y[10:])
        >>> informed = model.condition_on(X[:7], y[:7])
        >>> [round(each.predict(X[9:10])[0]) for each in (model, informed)], round(y[9])
        ([340, 446], 466)
        """
        fitted, informed = fitted_state(self), copy.copy(self)
        has_groups = fitted.groups.labels is not None
        sample = read_rows(
            self, X, y=y, sample_weight=sample_weight, groups=groups, use_groups=has_groups
        )
        if fitted.needs_groups and sample.groups is None:
            raise InputError("condition_on needs the group labels. Pass groups=.")
        informed._publish(conditioned(fitted, sample))
        return informed

    def residuals(self, X: Any, y: Any = None, groups: Any = None, level: Any = "group") -> Array:
        """Return y less its fitted values, which have no serial part.

        Parameters
        ----------
        X, y, groups
            Any rows, as ``fit`` takes them.
        level : {"group", "population"} or list of factors, default="group"
            As in :meth:`predict`: conditional residuals, or marginal ones.

        Returns
        -------
        ndarray of shape (n_samples,)
            NaN for an incomplete row that :func:`lmer` or :func:`select` would drop.
        """
        schema = fitted_state(self).schema
        is_complete = complete_rows(X, required_columns(schema), quietly=True)
        X, y, groups = keep_rows(is_complete, X, y, groups)
        response = read_numbers(as_response(observed(schema, X, y), len(as_frame(X))), "y")
        residuals = np.full(len(is_complete), np.nan)
        residuals[is_complete] = response - self.predict(X, groups, level, serial=False)
        return residuals

    def simulate(
        self,
        X: Any,
        n_draws: int = 1,
        groups: str = "new",
        random_state: Any = None,
        *,
        labels: Any = None,
    ) -> Array:
        """Draw responses from the model at its estimates, with normal effects and errors.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows, each with a weight of 1. Those of one group share its effects.
        n_draws : int, default=1
            How many sets of responses to draw.
        groups : {"new", "known"}, default="new"
            "new" draws every group's effects afresh each time. "known" gives a known group its
            predicted effects, and draws only its errors.
        random_state : int, RandomState or None, default=None
            The seed.
        labels : array-like of shape (n_samples,), default=None
            The group labels, when they are not a column of X.

        Returns
        -------
        ndarray of shape (n_samples, n_draws)

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> sklmm.MixedLassoRegressor("subject").fit(X, y).simulate(X, 5, random_state=0).shape
        (180, 5)
        """
        count = int(
            number("n_draws", n_draws, "a positive integer", lambda v: v >= 1 and v % 1 == 0)
        )
        if not isinstance(groups, str):
            raise InputError(
                "groups is 'new' or 'known' here. Labels that are not in X go to labels=."
            )
        keeps_known, fitted = (
            choice("groups", groups, ("new", "known")) == "known",
            fitted_state(self),
        )
        reading = {"use_groups": fitted.needs_groups, "use_times": fitted.series is not None}
        sample = read_rows(self, X, need_y=False, groups=labels, **reading)
        if fitted.needs_groups and sample.groups is None:
            raise InputError("simulate needs the group labels. Pass labels=.")
        draws = simulate(
            fitted, sample, count, check_random_state(random_state), keeps_known=keeps_known
        )
        return draws + np.reshape(sample.offset, (-1, 1))

    def predict_random_effects(self, X: Any, y: Any = None, groups: Any = None) -> Any:
        """Predict the random effects of any groups from their own rows, with no refit.

        Returns
        -------
        DataFrame
            The groups in X by the random candidates, laid out like ``random_effects_``.
        """
        sample = read_rows(self, X, y=y, groups=groups)
        if sample.groups is None:
            raise InputError("predict_random_effects needs the group labels. Pass groups=.")
        effects, scales = effects_from_rows(self._fitted, sample)
        labels = [each.labels for each in sample.known_factors or [sample.groups]]
        return effects_tables(self._fitted, effects, scales, labels)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """The R² of the group-level predictions."""
        schema = fitted_state(self).schema
        warn_of_own_scale(schema, y)
        if is_dask(X) and (is_dask(y) or y is None):
            from .._input.cluster import score_partitions

            predict, observe = self._predictor(X, groups, "group"), partial(observed, schema)
            return score_partitions(predict, observe, X, y, sample_weight, groups)
        from sklearn.metrics import r2_score  # slow to import, and no fit needs it

        y = observed(schema, X, y)
        return float(r2_score(y, self.predict(X, groups=groups), sample_weight=sample_weight))

    def get_support(self, indices: bool = False) -> Array:
        """A mask over X's columns: those in a selected term, and of groups, errors and offsets."""
        check_is_fitted(self)
        schema, design = self._fitted.schema, self._fitted.design
        used = [*schema.sources(design.fixed.columns), *schema.sources(design.random.columns)]
        used += schema.standing_sources
        mask = np.isin(np.arange(len(schema.names)), used)
        return mask.nonzero()[0] if indices else mask

    __reduce_ex__ = reduce_by_name

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_fitted" in state:  # the public attributes are rebuilt from it on loading
            for name in public_attributes(self._fitted):
                state.pop(name, None)
        return pack(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(self._later_parameters | unpack(state))
        if "_fitted" in state:
            self._publish(self._fitted)


def fitted_state(model: FittedMixedModel) -> Fitted:
    """The one way in which diagnostics, plots, metrics and resampling reach a fit."""
    check_is_fitted(model)
    return model._fitted


def read_rows(model: FittedMixedModel, X: Any, **arguments: Any) -> Sample:
    """Validate a table against the one that the model was fitted on."""
    fitted, owner = fitted_state(model), type(model).__name__
    sample = read_sample(X, fitted.schema, owner=owner, unseen=_unseen_levels(model), **arguments)
    return with_fitted_covariate(fitted, sample)


def required_columns(schema: Schema) -> list[str]:
    """List the columns for whose missing values the fit dropped rows, as lmer and select do."""
    if not schema.drops_missing:
        return []
    stated = parse_formula(str(schema.formula), schema.names).sources
    return [schema.names[j] for j in [*stated, *schema.group_sources, *schema.error_sources]]


def _unseen_levels(model: FittedMixedModel) -> UnseenLevels:
    averaged = choice("handle_unknown", model.handle_unknown, ("error", "average")) == "average"
    design, encoding = model._fitted.design, model._fitted.schema.encoding
    if encoding is None:
        return UnseenLevels(averaged)
    selected = {*design.fixed.columns.tolist(), *column_of(design.random.columns).tolist()}
    return UnseenLevels(averaged, encoding.variables_outside(selected - {INTERCEPT}))


def _factors_in(level: Any, schema: Schema) -> list[int]:
    if isinstance(level, str) and level in ("group", "population"):
        return list(range(max(len(schema.factors), 1))) if level == "group" else []
    if not isinstance(level, list) and not schema.has_factors:
        choice("level", level, ("group", "population"))
    return [
        schema.factor_position(each, "level")
        for each in (level if isinstance(level, list) else [level])
    ]


def _predict(fitted: Fitted, read: Callable, X: Any, groups: Any, return_std: bool) -> Any:
    sample = read(X, groups=groups)
    if not return_std:
        return predict_means(fitted, sample) + sample.offset
    mean, sd, _ = predict_new_rows(fitted, sample)
    return mean + sample.offset, sd
