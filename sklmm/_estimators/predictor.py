"""What a fitted normal model does with rows: predictions, residuals and draws."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_random_state

from .._inference.fitted import Fitted
from .._input.arguments import choice, number
from .._input.missing import complete_rows, keep_rows
from .._input.response import observed, warn_of_own_scale
from .._input.table import as_frame, as_response, is_dask, read_numbers
from .._typing import Array
from ..exceptions import InputError
from .attributes import effects_tables
from .base import MixedModel, factors_in, fitted_state, read_rows, required_columns
from .conditioning import conditioned
from .intervals import mean_intervals, prediction_intervals, with_precisions
from .prediction import effects_from_rows, predict_means, predict_new_rows
from .simulation import simulate


class FittedMixedModel(RegressorMixin, MixedModel):
    # What the pickles of earlier formats lack.
    _later_parameters: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("weight_type", "formula", "hierarchy", "time")),
        **dict.fromkeys(("variance_by", "variance_power")),
        "correlation": "auto",
        "handle_unknown": "error",
        "inference": "satterthwaite",
    }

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
            The predicted responses.
        std : ndarray of shape (n_samples,)
            Only with ``return_std``.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> model.predict(X[:2]).round(), model.predict(X[:2], level="population").round()
        (array([254., 274.]), array([251., 262.]))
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
            factors = factors_in(level, self._fitted.schema)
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

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> model.residuals(X, y)[:3].round()
        array([ -5., -15., -43.])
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
            A column of responses for each draw.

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

        Parameters
        ----------
        X, y, groups
            The rows of those groups, as ``fit`` takes them.

        Returns
        -------
        DataFrame
            The groups in X by the random candidates, laid out like ``random_effects_``.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X[10:], y[10:])
        >>> model.predict_random_effects(X[:10], y[:10]).round().to_numpy()
        array([[ 3., 10.]])
        """
        sample = read_rows(self, X, y=y, groups=groups)
        if sample.groups is None:
            raise InputError("predict_random_effects needs the group labels. Pass groups=.")
        effects, scales = effects_from_rows(self._fitted, sample)
        labels = [each.labels for each in sample.known_factors or [sample.groups]]
        return effects_tables(self._fitted, effects, scales, labels)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the R² of the group-level predictions.

        Parameters
        ----------
        X, y, sample_weight, groups
            The rows to score, as ``fit`` takes them.

        Returns
        -------
        float
            One less the share of the variance of y that the predictions leave.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> round(model.score(X, y), 2)
        0.82
        """
        schema = fitted_state(self).schema
        warn_of_own_scale(schema, y)
        if is_dask(X) and (is_dask(y) or y is None):
            from .._input.cluster import score_partitions

            predict, observe = self._predictor(X, groups, "group"), partial(observed, schema)
            return score_partitions(predict, observe, X, y, sample_weight, groups)
        from sklearn.metrics import r2_score  # slow to import, and no fit needs it

        y = observed(schema, X, y)
        return float(r2_score(y, self.predict(X, groups=groups), sample_weight=sample_weight))


def _predict(fitted: Fitted, read: Callable, X: Any, groups: Any, return_std: bool) -> Any:
    sample = read(X, groups=groups)
    if not return_std:
        return predict_means(fitted, sample) + sample.offset
    mean, sd, _ = predict_new_rows(fitted, sample)
    return mean + sample.offset, sd
