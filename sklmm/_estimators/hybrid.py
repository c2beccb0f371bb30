"""MixedEffectsRegressor."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._design.by_factor import factor_columns
from .._design.formula import named_columns, without_left_side
from .._input.response import observed, warn_of_own_scale
from .._input.table import as_frame, as_response, collected, is_dask, read_numbers, read_weights
from .._storage import pack, reduce_by_name, unpack
from .._typing import Array
from ..exceptions import InputError, InputTypeError, collect_warnings, warn
from .base import fitted_state, read_rows
from .callers import refuse_sequential_selection
from .error_parameters import hidden_columns
from .estimator_part import (
    EstimatorColumns,
    Leftover,
    fit_estimator,
    held_out_predictions,
    weight_parameter,
)
from .ordinary import MixedLassoRegressor


def _boosted_trees() -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import

    return HistGradientBoostingRegressor(early_stopping=True, max_features=0.5)


class MixedEffectsRegressor(RegressorMixin, BaseEstimator):
    """Any regressor for the part of the response that is not linear, plus a mixed model.

    For group i, ``y_i = w f(X_i) + X_i beta + Z_i b_i + e_i``. The fit has four steps:

    1. Fit the mixed model to y.
    2. Predict its conditional residuals by the estimator, each from the other two of three folds.
       The weight w is how far those predictions bear out, and 0 unless they clearly help.
    3. Fit the mixed model again, to y less w times those held-out predictions.
    4. Fit the estimator f to what that model leaves of y.

    Where the truth is linear, w is nearly always 0 and the predictions are the mixed model's own.

    Parameters
    ----------
    estimator : regressor, default=None
        None is ``HistGradientBoostingRegressor(early_stopping=True, max_features=0.5)``. It gets a
        DataFrame of numbers: all of X but the group labels, the response and a ``time``
        that is no number. Text and categories become dummies such as ``arm_drug``.
    group : str, int, tuple or list, default=None
        The column of X that holds the group labels, as in :class:`MixedLassoRegressor`. It is not
        needed if ``mixed`` names the groups.
    mixed : MixedLassoRegressor or RobustMixedLassoRegressor, default=None
        None is ``MixedLassoRegressor(group)``. It may have a formula, or ``time``. A robust one
        hands the estimator clipped residuals.
    random_state : int, RandomState or None, default=0
        Seeds the folds, and the estimator if it has no seed.

    Attributes
    ----------
    estimator_ : regressor
        The fitted f.
    mixed_ : MixedLassoRegressor or RobustMixedLassoRegressor
        The fitted mixed model. Its effects are those left beside the estimator, so they are not the
        whole effects of their columns.
    estimator_weight_ : float
        The weight w, from 0 to 1.
    held_out_part_ : ndarray of shape (n_samples,)
        What was taken from each training response before ``mixed_`` was fitted.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if it has any.

    Examples
    --------
    >>> import numpy as np
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> model = sklmm.MixedEffectsRegressor(group="subject")
    >>> model.fit(X, y).estimator_weight_
    0.0
    >>> model.fit(X, y + 100 * np.sin(X["days"])).estimator_weight_ > 0.9
    True
    """

    __metadata_request__fit = {"groups": True}
    __metadata_request__predict = {"groups": True}
    __metadata_request__score = {"groups": True}

    def __init__(
        self,
        estimator: Any = None,
        *,
        group: Any = None,
        mixed: MixedLassoRegressor | None = None,
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.group = group
        self.mixed = mixed
        self.random_state = random_state

    def __sklearn_clone__(self) -> Self:
        refuse_sequential_selection(self.group)
        return super().__sklearn_clone__()

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``estimator__*`` and ``mixed__*`` also reach a part that is left at None.

        Parameters
        ----------
        **params
            As for any scikit-learn estimator.

        Returns
        -------
        self
            This estimator.

        Examples
        --------
        >>> import sklmm
        >>> model = sklmm.MixedEffectsRegressor(group="subject").set_params(mixed__lam=2)
        >>> model.mixed.lam
        2
        """
        for part, default in [("estimator", _boosted_trees), ("mixed", MixedLassoRegressor)]:
            is_reached = any(name.startswith(f"{part}__") for name in params)
            if is_reached and params.get(part, getattr(self, part)) is None:
                params[part] = default()
        return super().set_params(**params)

    def _blank_mixed(self) -> MixedLassoRegressor:
        """Return the mixed model to be fitted, with its groups."""
        if self.mixed is None:
            return MixedLassoRegressor(self.group)
        if not isinstance(self.mixed, MixedLassoRegressor):
            raise InputTypeError(
                "mixed must be a MixedLassoRegressor or a RobustMixedLassoRegressor; got "
                f"{self.mixed!r}. For a formula, pass MixedLassoRegressor(formula=...)."
            )
        if (mixed := clone(self.mixed)).inference != "satterthwaite":
            raise InputError(
                f"inference={mixed.inference!r} does not go with MixedEffectsRegressor, whose "
                "estimator has errors that no such test allows for. Leave out inference."
            )
        stated = named_columns(mixed.formula).factors if mixed.formula is not None else []
        if not (stated := stated or factor_columns(mixed.group)):
            return mixed.set_params(group=self.group)
        if self.group is not None and set(stated) != set(factor_columns(self.group)):
            raise InputError(
                f"group={self.group!r} and the mixed model name different groups. Leave out group=."
            )
        return mixed

    def _blank_estimator(self, rng: np.random.RandomState, *, is_weighted: bool) -> Any:
        """Return the estimator to be fitted, with a seed wherever it has none."""
        if self.estimator is not None and not hasattr(self.estimator, "predict"):
            raise InputTypeError(
                f"estimator must be a scikit-learn regressor; got {self.estimator!r}. The column "
                "of group labels is named with group=."
            )
        if isinstance(self.estimator, MixedLassoRegressor):
            raise InputTypeError(
                "The first argument is the estimator for the part that is not linear, and it never "
                "sees the groups. Pass the mixed model as mixed=."
            )
        estimator = _boosted_trees() if self.estimator is None else clone(self.estimator)
        if is_weighted:
            weight_parameter(estimator)  # refuses before any work
        seed, params = rng.randint(2**31 - 1), estimator.get_params().items()
        unseeded = [name for name, each in params if name.endswith("random_state") and each is None]
        return estimator.set_params(**dict.fromkeys(unseeded, seed))

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit both parts.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            An array, or a pandas or polars DataFrame, with no missing values.
        y : array-like of shape (n_samples,)
            The response. A formula with a left side needs none.
        sample_weight : array-like of shape (n_samples,), default=None
            Passed to both parts. Rows of weight 0 reach neither.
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
        >>> model = sklmm.MixedEffectsRegressor(group="subject").fit(X, y)
        >>> model.mixed_.selected_fixed_
        ['days']
        """
        frame, rng = _in_memory(X), check_random_state(self.random_state)
        is_weighted = sample_weight is not None
        estimator = self._blank_estimator(rng, is_weighted=is_weighted)
        metadata = {"sample_weight": sample_weight, "groups": groups}
        with collect_warnings() as issued:  # a second fit gives its own
            mixed = self._blank_mixed().fit(frame, y, **metadata)
            sample = read_rows(mixed, frame, y=y, **metadata)
        schema, response = fitted_state(mixed).schema, sample.response + sample.offset
        left = Leftover.of(fitted_state(mixed), sample)
        columns = EstimatorColumns.learn(
            schema, rows := frame.iloc[left.positions], response[left.rows.grouping.order]
        )
        features = columns.read(rows)
        weights = read_weights(sample_weight, len(frame))[left.positions] if is_weighted else None

        held_out, part = (
            held_out_predictions(estimator, features, left, weights, rng),
            np.zeros(len(frame)),
        )
        if weight := left.weight_of(held_out):
            part[left.positions], rest = weight * held_out, np.zeros(len(frame))
            rest[sample.positions] = response - part[sample.positions]
            if mixed.formula is not None:
                hidden = [*schema.group_sources, *hidden_columns(mixed.get_params(), frame)]
                mixed.set_params(formula=without_left_side(mixed.formula, schema.names, hidden))
            mixed.fit(frame, rest, **metadata)
            left = Leftover.of(
                fitted_state(mixed), sample := read_rows(mixed, frame, y=rest, **metadata)
            )
        else:
            for each in dict.fromkeys(issued):
                warn(*each)

        target = left.errors_of_prediction(sample) + part[left.positions]
        self.estimator_ = fit_estimator(estimator, features, target, weights)
        mixed._publish(replace(left.with_distribution(), beside=(type(estimator).__name__, weight)))
        self.mixed_, self.estimator_weight_, self.held_out_part_ = mixed, weight, part
        self._columns, self.n_features_in_ = columns, frame.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if schema.named:
            self.feature_names_in_ = np.array(schema.names, dtype=object)
        return self

    def estimator_part(self, X: Any) -> Array:
        """Return ``w f(X)``, which :meth:`predict` adds to the predictions of ``mixed_``.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows to predict.

        Returns
        -------
        ndarray of shape (n_samples,)
            It is 0 throughout where the estimator did not help.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedEffectsRegressor(group="subject").fit(X, y)
        >>> bool(model.estimator_part(X).any())
        False
        """
        check_is_fitted(self)
        frame = _in_memory(X)
        if not self.estimator_weight_ or not len(frame):
            return np.zeros(len(frame))
        return self.estimator_weight_ * np.ravel(self.estimator_.predict(self._columns.read(frame)))

    def _observed(self, X: Any, y: Any) -> Array:
        """Return the response as numbers: y, or a formula's left side."""
        y = observed(self._columns.of_model, X, y)
        return read_numbers(as_response(y, len(as_frame(X))), "y")

    def predict(
        self,
        X: Any,
        groups: Any = None,
        level: Any = "group",
        return_std: bool = False,
        *,
        serial: bool = True,
    ) -> Any:
        """Predict the response, as the sum of the two parts.

        Parameters
        ----------
        X, groups, level, return_std, serial
            As in :meth:`MixedLassoRegressor.predict`. The standard deviation includes the
            estimator's error on held-out rows.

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
        >>> model = sklmm.MixedEffectsRegressor(group="subject").fit(X, y)
        >>> model.predict(X[:2]).round()
        array([254., 274.])
        """
        part = self.estimator_part(X := collected(X))
        rest = self.mixed_.predict(X, groups, level, return_std, serial=serial)
        return (part + rest[0], rest[1]) if return_std else part + rest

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

        Parameters
        ----------
        X, coverage, kind, level, groups, serial, sample_weight
            As in :meth:`MixedLassoRegressor.predict_interval`. The quantiles of a prediction are
            those of the held-out residuals. An interval for the mean leaves out the estimator's
            error, and warns of that.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and the upper ends.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedEffectsRegressor(group="subject").fit(X, y)
        >>> model.predict_interval(X).shape
        (180, 2)
        """
        part = self.estimator_part(X := collected(X))
        ends = self.mixed_.predict_interval(
            X, coverage, kind, level, groups=groups, serial=serial, sample_weight=sample_weight
        )
        if kind == "mean" and self.estimator_weight_:
            warn(
                "These intervals take the estimator's part as exact, so they are too narrow for "
                "the true mean. Those of kind='prediction' allow for its error."
            )
        return ends + part[:, None]

    def condition_on(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Return a copy whose mixed model also knows these rows. Neither part is refitted.

        Parameters
        ----------
        X, y, sample_weight, groups
            As in :meth:`MixedLassoRegressor.condition_on`.

        Returns
        -------
        MixedEffectsRegressor
            A fitted copy.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedEffectsRegressor(group="subject").fit(X, y)
        >>> informed = model.condition_on(X[:10].assign(subject=1), y[:10])
        >>> len(informed.mixed_.random_effects_)
        19
        """
        part, informed = self.estimator_part(X := collected(X)), copy.copy(self)
        rest = self._observed(X, y) - part
        informed.mixed_ = self.mixed_.condition_on(X, rest, sample_weight, groups)
        return informed

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the R² of the group-level predictions.

        Parameters
        ----------
        X, y, sample_weight, groups
            As in :meth:`fit`.

        Returns
        -------
        float
            One less the share of the variance of y that the predictions leave.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedEffectsRegressor(group="subject").fit(X, y)
        >>> round(model.score(X, y), 2)
        0.82
        """
        from sklearn.metrics import r2_score  # slow to import, and no fit needs it

        predicted = self.predict(X, groups)
        warn_of_own_scale(self._columns.of_model, y)
        return float(r2_score(self._observed(X, y), predicted, sample_weight=sample_weight))

    __reduce_ex__ = reduce_by_name

    def __getstate__(self) -> dict[str, Any]:
        return pack(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(unpack(state))


def _in_memory(X: Any) -> Any:
    if is_dask(X):
        raise InputTypeError(
            "MixedEffectsRegressor needs the rows in memory, and X is on Dask. Pass X.compute()."
        )
    return as_frame(X)
