"""Scorers for held-out grouped data, to pass as ``scoring=``. Higher is better."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from ._estimators.base import fitted_state, read_rows
from ._estimators.density import conditional_deviance
from ._estimators.prediction import (
    predict_new_rows,
    warn_if_groups_lost,
)
from ._estimators.wrappers import mixed_models, unwrap, unwrap_mixed, unwrap_normal
from ._input.response import observed, warn_of_own_scale
from ._input.sample import Sample
from ._input.table import as_response, listing, read_numbers, read_weights
from ._storage import reduce_by_name
from ._typing import Array
from .diagnostics._deletion import delete_groups
from .diagnostics._linearization import linearize
from .diagnostics._linearized import Linearized
from .diagnostics._residuals import lesaffre_verbeke
from .exceptions import InputError, InputTypeError

__all__ = ["get_scorer", "get_scorer_names"]

_TRIMMED = 0.1
_OUTLYING = 3.0


@dataclass(frozen=True)
class _HeldOut:
    estimator: Any
    X: Any
    y: Any
    groups: Any
    sample_weight: Any

    def squared_errors(self, level: str) -> tuple[Array, Array]:
        unwrapped = unwrap(self.estimator)
        if unwrapped.is_mixed:
            predicted = unwrapped.predict(
                self.X, groups=unwrapped.groups_argument(self.groups), level=level
            )
        elif level == "population" and mixed_models(unwrapped.model):
            raise InputTypeError(
                f"{type(unwrapped.model).__name__} cannot ask the mixed models inside it for "
                "population-level predictions. Score them one by one, or use 'neg_mspe' on new "
                "groups."
            )
        else:
            predicted = np.ravel(self.estimator.predict(self.X))
        y = self.y
        if unwrapped.is_generalized and not unwrapped.target_steps:
            y = unwrapped.model._observed(unwrapped.features(self.X), y)[0]
        elif unwrapped.is_mixed and unwrapped.model.formula and not unwrapped.target_steps:
            y = observed(unwrapped.schema, unwrapped.features(self.X), y)
        errors = read_numbers(as_response(y, len(predicted)), "y") - predicted
        return errors**2, read_weights(self.sample_weight, len(errors))

    @cached_property
    def fitted(self) -> Any:
        return fitted_state(unwrap_mixed(self.estimator).model)

    @cached_property
    def sample(self) -> Sample:
        cure = "Use 'neg_mspe', or scikit-learn's 'neg_log_loss' or 'neg_mean_poisson_deviance'."
        unwrapped = unwrap_normal(self.estimator, "This scorer", cure)
        return read_rows(
            unwrapped.model,
            features := unwrapped.features(self.X),
            y=unwrapped.mixed_response(features, self.y),
            groups=unwrapped.groups_argument(self.groups),
            sample_weight=self.sample_weight,
        )

    def grouped_sample(self) -> Sample:
        warn_if_groups_lost(self.fitted, self.sample.groups is not None)
        return self.sample

    def linearized(self) -> Linearized:
        return linearize(self.fitted, self.sample, "active")


def _mspe(held: _HeldOut, level: str = "group") -> float:
    squares, weight = held.squared_errors(level)
    return -np.average(squares, weights=weight)


def _trimmed_mspe(held: _HeldOut) -> float:
    squares, weight = held.squared_errors("group")
    order = squares.argsort()
    kept = np.diff(np.minimum(weight[order].cumsum(), (1 - _TRIMMED) * weight.sum()), prepend=0)
    return -np.average(squares[order], weights=kept)


def _log_likelihood(held: _HeldOut) -> float:
    sample = held.grouped_sample()
    return -conditional_deviance(held.fitted, sample) / 2 / sample.frequency.sum()


def _outlier_fraction(held: _HeldOut) -> float:
    sample = held.grouped_sample()
    mean, sd, _ = predict_new_rows(held.fitted, sample)
    return -np.average(np.abs(sample.response - mean) / sd > _OUTLYING, weights=sample.frequency)


_SCORES: dict[str, Callable[[_HeldOut], Any]] = {
    "neg_mspe": _mspe,
    "neg_marginal_mspe": lambda held: _mspe(held, "population"),
    "neg_trimmed_mspe": _trimmed_mspe,
    "log_likelihood": _log_likelihood,
    "neg_outlier_fraction": _outlier_fraction,
    "neg_lesaffre_verbeke": lambda held: -np.nanmean(lesaffre_verbeke(held.linearized())),
    "neg_max_cooks_distance": lambda held: (
        -np.nanmax(delete_groups(held.linearized()).measures["cooks_distance"])
    ),
}


@dataclass(frozen=True)
class _Scorer:
    name: str

    def __call__(
        self, estimator: Any, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None
    ) -> float:
        if (unwrapped := unwrap(estimator)).is_mixed:
            warn_of_own_scale(unwrapped.schema, y)
        return float(_SCORES[self.name](_HeldOut(estimator, X, y, groups, sample_weight)))

    __reduce_ex__ = reduce_by_name

    def __repr__(self) -> str:
        return f"sklmm.metrics.get_scorer({self.name!r})"

    def _accept_sample_weight(self) -> bool:
        return True

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        for name in ("groups", "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request


def get_scorer_names() -> list[str]:
    """List the names that :func:`get_scorer` takes.

    Returns
    -------
    list of str
        The names.

    Examples
    --------
    >>> import sklmm
    >>> "log_likelihood" in sklmm.metrics.get_scorer_names()
    True
    """
    return list(_SCORES)


def get_scorer(name: str) -> Callable[..., float]:
    """A scorer ``(estimator, X, y)`` that sees through Pipelines and searches.

    With metadata routing on, it also receives ``groups`` and ``sample_weight``.

    Parameters
    ----------
    name : str
        The first three take any regressor, and a MixedLassoClassifier, whose errors are those of
        its probabilities. The others need a normal response. They work on the mixed model's own,
        which under a TransformedTargetRegressor is the transformed one.

        The last three describe a fit and are **no tuning criterion**. They are relative to the
        model's own variance, so an empty model, whose variance is huge, can score best. Report
        them beside one of the first four, and let that one choose.

        ``"neg_mspe"``
            Minus the mean squared error of the group-level predictions.
        ``"neg_marginal_mspe"``
            The same for the population-level predictions.
        ``"neg_trimmed_mspe"``
            ``"neg_mspe"`` without the largest 10% of the errors. Use it to tune ``c``.
        ``"log_likelihood"``
            The joint log density of the rows at the estimates, given the training rows of their
            groups, divided by the number of rows.
        ``"neg_outlier_fraction"``
            Minus the share of rows more than 3 predictive standard deviations out.
        ``"neg_lesaffre_verbeke"``
            Minus the mean Lesaffre-Verbeke measure of the groups.
        ``"neg_max_cooks_distance"``
            Minus the largest Cook's distance that a group would have if it joined the fit.

    Returns
    -------
    callable
        A scorer for ``scoring=``, for which higher is better.

    Examples
    --------
    >>> from sklmm import MixedLassoRegressor
    >>> from sklmm.datasets import load_sleepstudy
    >>> from sklmm.metrics import get_scorer
    >>> X, y = load_sleepstudy(return_X_y=True)
    >>> model = MixedLassoRegressor(group="subject").fit(X[::2], y[::2])
    >>> scores = [get_scorer(n)(model, X[1::2], y[1::2]) for n in ("neg_mspe", "neg_marginal_mspe")]
    >>> scores[0] > scores[1]
    True
    """
    if name not in _SCORES:
        raise InputError(f"There is no scorer {name!r}. Choose from {listing(_SCORES)}.")
    return _Scorer(name)
