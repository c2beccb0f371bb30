"""The part of a hybrid that is not linear: its columns, its target, and whether it helps."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import clone, config_context
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._design.expansion import expand_categories
from .._design.rows import Rows
from .._inference.fitted import Fitted
from .._input.columns import align_columns, resolve_schema
from .._input.encoding import UnseenLevels
from .._input.response import response_means
from .._input.rows import InMemory, UsedRows
from .._input.sample import Sample, read_values
from .._input.schema import Schema
from .._input.table import listing
from .._model.joint_rows import marginal_rows
from .._model.posterior import on_rows
from .._robust.clipping import ReferenceFit, residuals_about
from .._robust.residual_distribution import ResidualDistribution
from .._storage import record
from .._typing import Array
from ..exceptions import InputError, collect_warnings
from .error_parameters import hidden_columns
from .prediction import model_rows, predict_means

_FOLDS = 3  # each costs a fit of the estimator
_FEWEST_ROWS = 30  # with fewer, held-out rows could not show a gain
_CLEAR_GAIN = 2.0  # standard errors


@record("estimator columns")
@dataclass(frozen=True)
class EstimatorColumns:
    """Which columns of X the estimator gets, and how its text becomes dummies."""

    of_model: Schema  # the mixed model's, with a formula's response
    of_estimator: Schema

    @classmethod
    def learn(cls, of_model: Schema, rows: pd.DataFrame, y: Array) -> "EstimatorColumns":
        """Take every column but the group labels, the response, and a time that is no number."""
        time = of_model.time_name
        withheld = [*of_model.group_sources, *hidden_columns({"time": time}, rows)]
        withheld += [j for j in range(rows.shape[1]) if np.array_equal(rows.iloc[:, j], y)]
        withheld += response_means(of_model)
        if of_model.encoding is not None and (response := of_model.encoding.response) is not None:
            withheld += set(response.sources) - set(of_model.sources(of_model.covariates))
        schema = resolve_schema(
            rows,
            group=None,
            fixed="all",
            random=None,
            keep_fixed=(),
            keep_random=(),
            weight_type=None,
            hidden=withheld,
        )
        if not len(schema.fixed):
            raise InputError(
                f"X has {rows.shape[1]} feature(s), and none is left for the estimator beside the "
                "group labels. Add covariates, or use MixedLassoRegressor."
            )
        parts = InMemory(UsedRows(rows))
        return cls(
            of_model,
            expand_categories(schema, rows, parts, fit_intercept=True, independent=[False]),
        )

    def read(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the estimator's table of numbers. An unseen level gets the average dummies."""
        schema = self.of_estimator
        with collect_warnings():  # the mixed model reads the same table, and gives them
            at = align_columns(
                frame,
                self.of_model,
                "MixedEffectsRegressor",
                need_group=False,
                needed=schema.random,
            )
        if absent := [schema.names[j] for j in schema.sources(schema.covariates) if at[j] < 0]:
            raise InputError(f"The estimator uses {listing(absent)}, which X lacks. Add that.")
        values = read_values(frame, at, schema, None, UnseenLevels(averaged=True))
        # Some libraries of trees refuse brackets in names, so arm[T.drug] becomes arm_drug.
        names = [
            re.sub(r"\[T\.(.*)\]$", r"_\1", each) for each in schema.names_of(schema.covariates)
        ]
        return pd.DataFrame(values, columns=names if len(set(names)) == len(names) else None)


@dataclass(frozen=True)
class Leftover:
    """What a mixed model leaves of its training rows. The arrays are sorted as ``rows`` are."""

    fitted: Fitted
    rows: Rows
    marginal: Array  # y* - X beta
    residuals: Array  # y* - X beta - Z b
    positions: Array  # in the input

    @classmethod
    def of(cls, fitted: Fitted, sample: Sample) -> "Leftover":
        """Find the residuals of the training rows, which a robust fit has clipped."""
        rows, response = model_rows(fitted, sample, trust_training=True)
        estimates = fitted.estimates
        marginal = response - rows.x @ estimates.coef
        random_part = on_rows(rows, rows.z @ estimates.cov_factor, estimates.effects.mean)
        return cls(
            fitted, rows, marginal, marginal - random_part, sample.positions[rows.grouping.order]
        )

    def folds(self, features: pd.DataFrame, rng: np.random.RandomState) -> Array:
        """Deal the rows into folds, so that no fold can be predicted by copying from another.

        A series is cut into stretches, since neighbours share their errors. And copies of a row,
        which a bootstrap makes, stay together.
        """
        grouping = self.rows.grouping
        folds = rng.permutation(len(self.positions)) % _FOLDS
        if self.rows.are_correlated:
            rank = np.arange(len(folds)) - grouping.repeat(grouping.ends - grouping.sizes)
            shift = grouping.repeat(rng.permutation(len(grouping.sizes)))
            folds = (rank * _FOLDS // grouping.repeat(grouping.sizes) + shift) % _FOLDS
        table = pd.DataFrame(np.column_stack([features, self.residuals]).astype(np.float32))
        _, first, copies = np.unique(
            pd.util.hash_pandas_object(table, index=False), return_index=True, return_inverse=True
        )
        return folds[first][copies]

    def weight_of(self, held_out: Array) -> float:
        """Return the weight in [0, 1] that held-out predictions f of the residuals deserve.

        It is their coefficient by generalized least squares, ``f' V^-1 r / f' V^-1 f``, which gives
        no credit for what the random effects or a series predict anyway. It is 0 unless its
        numerator is two standard errors above 0.
        """
        model = marginal_rows(self.rows, self.fitted.estimates.cov_factor)
        gains, squares = (
            held_out * model.errors.solve(model.split(each)[1])
            for each in (self.marginal, held_out)
        )
        is_clear = gains.sum() > _CLEAR_GAIN * np.sqrt((gains**2 / self.rows.frequency).sum())
        return min(float(gains.sum() / squares.sum()), 1.0) if is_clear else 0.0

    def with_distribution(self) -> Fitted:
        """Return the fit with prediction intervals that follow these residuals."""
        fitted, estimates, effects = (
            self.fitted,
            self.fitted.estimates,
            self.fitted.estimates.effects,
        )
        if fitted.uncertainty.residuals is not None:
            return fitted
        reference = ReferenceFit(
            estimates.coef, estimates.cov_factor, effects.mean, effects.root, sums=effects.sums
        )
        residuals = InMemory(residuals_about(self.rows, reference))
        return fitted.with_residuals(
            ResidualDistribution.of(residuals, np.inf, estimates.sigma2**0.5)
        )

    def errors_of_prediction(self, sample: Sample) -> Array:
        """Return y* less the predictions, which in a series use the other rows' errors too."""
        predicted = self.rows.grouping.sort(predict_means(self.fitted, sample))
        response = self.marginal + self.rows.x @ self.fitted.estimates.coef
        return response + self.fitted.design.y_centre - predicted


def weight_parameter(estimator: Any) -> str:
    """Return the name under which an estimator takes weights: in a Pipeline, its last step's."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return f"{name}__{weight_parameter(last)}"
    if not has_fit_parameter(estimator, "sample_weight"):
        raise InputError(
            f"{type(estimator).__name__}.fit takes no sample_weight. Choose an estimator that "
            "does, or fit without weights."
        )
    return "sample_weight"


def fit_estimator(
    estimator: Any, features: pd.DataFrame, target: Array, weights: Array | None
) -> Any:
    """Fit a clone, with weights only if there are any."""
    if weights is None:
        return clone(estimator).fit(features, target)
    with config_context(enable_metadata_routing=False):
        return clone(estimator).fit(features, target, **{weight_parameter(estimator): weights})


def held_out_predictions(
    estimator: Any,
    features: pd.DataFrame,
    left: Leftover,
    weights: Array | None,
    rng: np.random.RandomState,
) -> Array:
    """Predict each row's residual by an estimator that was fitted without that row's fold."""
    predicted, folds = np.zeros(len(features)), left.folds(features, rng)
    if len(folds) < _FEWEST_ROWS or len(np.unique(folds)) < _FOLDS:
        return predicted
    for fold in range(_FOLDS):
        train = folds != fold
        fitted = fit_estimator(
            estimator,
            features[train],
            left.residuals[train],
            None if weights is None else weights[train],
        )
        predicted[~train] = np.ravel(fitted.predict(features[~train]))
    return predicted
