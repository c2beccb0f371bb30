"""The methods that scikit-learn's wrappers do not pass on, as functions that reach through them."""

import copy
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .._typing import Array
from .base import fitted_state
from .wrappers import Unwrapped, unwrap_mixed

_BISECTIONS = 60


def _transformed_back(unwrapped: Unwrapped, ends: Array) -> Array:
    """Undo the target's transformation, as far as its inverse is monotone.

    A normal interval can reach values that no response has, such as a negative square root. Such an
    end is moved towards the mean response until it is within the range.
    """
    fitted, inverse = fitted_state(unwrapped.model), unwrapped.in_original_units
    centre, step = fitted.response_mean, 1e-6 * fitted.estimates.sigma2**0.5
    at_centre, beside = inverse(np.array([centre, centre + step]))
    direction = np.sign(beside - at_centre)

    def is_within(values: Array) -> Array:
        here, outwards = inverse(values), np.sign(values - centre)
        further = inverse(values + step * outwards)
        return (direction * outwards * np.array([here - at_centre, further - here]) >= 0).all(
            axis=0
        )

    with np.errstate(all="ignore"):
        if (is_beyond := ~is_within(ends)).any():
            inner, outer = np.full(is_beyond.sum(), centre), ends[is_beyond]
            for _ in range(_BISECTIONS):
                is_good = is_within(middle := (inner + outer) / 2)
                inner, outer = np.where(is_good, middle, inner), np.where(is_good, outer, middle)
            ends[is_beyond] = inner
        return inverse(ends)


def predict_interval(
    estimator: Any,
    X: Any,
    coverage: float = 0.95,
    kind: str = "prediction",
    level: Any = "group",
    *,
    groups: Any = None,
    serial: bool = True,
    sample_weight: Any = None,
) -> Array:
    """Give the intervals of a mixed model or a hybrid that stands inside other estimators.

    Parameters
    ----------
    estimator : fitted estimator
        The model, or a Pipeline, a refitted search or a ``TransformedTargetRegressor`` that ends in
        it. The last transforms both ends back, so that under a logarithm ``kind="mean"`` is for the
        geometric mean. An end beyond the transformation's range stops at its edge.
    X, coverage, kind, level, groups, serial, sample_weight
        As in :meth:`MixedLassoRegressor.predict_interval`.

    Returns
    -------
    ndarray of shape (n_samples, 2)
        The lower and the upper ends.

    Examples
    --------
    >>> import numpy as np
    >>> import sklmm
    >>> from sklearn.compose import TransformedTargetRegressor
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> mixed = sklmm.MixedLassoRegressor("subject")
    >>> model = TransformedTargetRegressor(mixed, func=np.log, inverse_func=np.exp).fit(X, y)
    >>> sklmm.predict_interval(model, X[:1]).round()
    array([[214., 306.]])
    """
    unwrapped = unwrap_mixed(estimator)
    groups = unwrapped.groups_argument(groups) if unwrapped.steps else groups
    of_errors = {"serial": serial, "sample_weight": sample_weight}
    ends = (unwrapped.hybrid or unwrapped.model).predict_interval(
        unwrapped.features(X),
        coverage,
        kind,
        level,
        groups=groups,
        **({} if unwrapped.is_generalized else of_errors),
    )
    if not unwrapped.target_steps:
        return ends
    return np.sort(_transformed_back(unwrapped, ends.ravel()).reshape(ends.shape))


def condition_on(
    estimator: Any, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
) -> Any:
    """Return a copy of a wrapped mixed model or hybrid that also knows these rows.

    A ``GroupMeans`` step learns their new groups as well, so that a group keeps the means with
    which its effects were predicted.

    Parameters
    ----------
    estimator : fitted estimator
        As in :func:`predict_interval`.
    X, y, sample_weight, groups
        As in :meth:`MixedLassoRegressor.condition_on`.

    Returns
    -------
    fitted estimator
        Of the same kind. Nothing in it is refitted.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> from sklearn.pipeline import make_pipeline
    >>> pipeline = make_pipeline(sklmm.MixedLassoRegressor("subject")).fit(X[10:], y[10:])
    >>> sklmm.condition_on(pipeline, X[:7], y[:7]).predict(X[9:10]).round()
    array([446.])
    """
    unwrap_mixed(estimator)  # refuses anything else
    informed = copy.copy(estimator)
    if isinstance(estimator, FrozenEstimator):
        return FrozenEstimator(condition_on(estimator.estimator, X, y, sample_weight, groups))
    if isinstance(estimator, Pipeline):
        informed.steps, (last_name, last) = [], estimator.steps[-1]
        for name, step in estimator.steps[:-1]:
            informed.steps.append(
                (name, step.condition_on(X) if hasattr(step, "condition_on") else step)
            )
            X = X if step in (None, "passthrough") else informed.steps[-1][1].transform(X)
        informed.steps.append((last_name, condition_on(last, X, y, sample_weight, groups)))
    elif isinstance(estimator, TransformedTargetRegressor):
        y = Unwrapped(None, [], [estimator.transformer_]).response(y)
        informed.regressor_ = condition_on(estimator.regressor_, X, y, sample_weight, groups)
    elif hasattr(estimator, "best_estimator_"):
        informed.best_estimator_ = condition_on(
            estimator.best_estimator_, X, y, sample_weight, groups
        )
    else:
        return estimator.condition_on(X, y, sample_weight, groups)
    return informed
