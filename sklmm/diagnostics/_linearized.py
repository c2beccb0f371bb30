"""A fit as a linear smoother of its rows: the pieces that every measure is made of."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._estimators.prediction import model_rows
from .._inference.fitted import Fitted
from .._inference.ridge import approximate_by_ridge
from .._input.grouping import Batch
from .._input.labels import Groups, locate
from .._input.sample import Sample
from .._model.linalg import gram, invert_gram, transposed
from .._model.marginal_rows import MarginalRows
from .._typing import Array
from ..exceptions import InputError

SINGULAR = 1e-9  # a unit with less than this share of independent information is all there is


@dataclass(frozen=True)
class Linearized(MarginalRows):
    fitted: Fitted
    sample: Sample
    labels: pd.Index
    response: Array  # y*, which is y for an ordinary fit
    is_training: bool
    coef: Array
    ridge: Array  # the penalty's curvature in beta: phi K^-, or that of whole terms
    phi: float = 0.0
    is_own_response: bool = False  # y, too, is what the model was fitted on

    @property
    def sigma2(self) -> float:
        return self.fitted.sigma2

    @cached_property
    def is_curved(self) -> bool:
        return bool(self.ridge.any())

    @cached_property
    def counts(self) -> Array:
        """Each group's rows, with a frequency weight as that many rows."""
        frequency = self.rows.frequency
        return self.grouping.sizes if (frequency == 1).all() else self.grouping.total(frequency)

    @cached_property
    def information(self) -> Array:
        """``X' V^-1 X``. Rows that the model has not seen are added to those it has."""
        own = self.x_solved.T @ self.x_within + gram(self.slope)
        return own if self.is_training else own + self.fitted.information[:-1, :-1]

    @cached_property
    def smoother(self) -> Array:
        """``A^-1``, where ``A`` is the information plus the ridge."""
        return invert_gram(self.information + self.ridge)

    @cached_property
    def coef_cov(self) -> Array:
        """The variance of beta over sigma^2."""
        return self.smoother @ self.information @ self.smoother

    @cached_property
    def absorbed_cov(self) -> Array:
        """The S in ``Var(y - X beta) = sigma^2 (V - X S X')``."""
        return 2 * self.smoother - self.coef_cov

    @cached_property
    def fitted_marginal(self) -> Array:
        return self.rows.x @ self.coef

    @cached_property
    def fitted_parts(self) -> tuple[Array, Array]:
        """The spherical effects and the conditional residuals of y*."""
        return self.split(self.response - self.fitted_marginal)

    @cached_property
    def row_scores(self) -> Array:
        """``V^-1 (y* - X beta)``."""
        return self.errors.solve(self.fitted_parts[1])

    @cached_property
    def x_gram(self) -> Array:
        return self.errors.solve(self.rows.x).T @ self.rows.x

    def group_information(self) -> Iterator[tuple[slice, Array]]:
        """``X_i' V_i^-1 X_i``, for a bounded number of groups at a time."""
        step = max(500_000 // max(len(self.coef), 1) ** 2, 1)
        for whole in self.grouping:
            for batch in _pieces(whole, step):
                slope = self.slope[batch.groups]
                within = transposed(batch.stack(self.x_solved)) @ batch.stack(self.x_within)
                yield batch.groups, within + transposed(slope).copy() @ slope

    def row_table(self, columns: dict[str, Array] | pd.DataFrame) -> pd.DataFrame:
        """Sorted rows as a table on the input's index; rows of weight 0 are NaN."""
        positions = self.sample.positions[self.grouping.order]
        return _table(columns, positions, self.sample.index)

    def group_table(self, columns: dict[str, Array] | pd.DataFrame) -> pd.DataFrame:
        return _table(columns, self.grouping.ids, self.labels)

    @cached_property
    def row_codes(self) -> Array:
        """Each input row's position among the labels, or -1 for a row of weight 0."""
        codes = np.full(len(self.sample.index), -1)
        codes[self.sample.positions[self.grouping.order]] = self.grouping.repeat(self.grouping.ids)
        return codes


def _table(
    columns: dict[str, Array] | pd.DataFrame, positions: Array, index: pd.Index
) -> pd.DataFrame:
    table = (
        pd.DataFrame(columns, index=positions, copy=False)
        if isinstance(columns, dict)
        else columns.set_axis(positions)
    )
    return table.reindex(pd.RangeIndex(len(index))).set_axis(index)


def _pieces(batch: Batch, step: int) -> Iterator[Batch]:
    for start in range(batch.groups.start, batch.groups.stop, step):
        stop = min(start + step, batch.groups.stop)
        first = batch.rows.start + (start - batch.groups.start) * batch.size
        yield Batch(
            slice(start, stop), slice(first, first + (stop - start) * batch.size), batch.size
        )


def _close(actual: Array, stored: Array, scale: Array | float) -> bool:
    return bool((np.abs(actual - stored) <= 1e-7 * scale).all())


def _same_design(model: Linearized) -> bool:
    stored = model.fitted.gram[:-1, :-1]
    actual = model.x_gram
    scale = np.sqrt(stored.diagonal())
    same_size = np.isclose(model.rows.frequency.sum(), model.fitted.n)
    return bool(same_size) and _close(actual, stored, scale * scale[:, None])


def _same_response(model: Linearized) -> bool:
    stored = model.fitted.gram
    weighted = model.errors.solve(model.response)
    actual = np.append(weighted @ model.rows.x, weighted @ model.response)
    effects = model.fitted.effects.mean
    return _close(actual, stored[-1], np.sqrt(stored.diagonal() * stored[-1, -1]) + 1e-150) and (
        not effects.size
        or _close(model.fitted_parts[0], effects[model.grouping.ids], 100 * model.sigma2**0.5)
    )


def _with_ridge(model: Linearized) -> Linearized:
    ridge = approximate_by_ridge(model.fitted)
    return replace(model, coef=ridge.coef, ridge=ridge.matrix, phi=ridge.phi)


def linearize(
    fitted: Fitted, sample: Sample, linearization: str, *, has_response: bool = True
) -> Linearized:
    """Without groups, each row is a group of its own, unless all are one series."""
    if sample.groups is not None:
        groups, known = sample.groups, fitted.labels
        labels = groups.labels.rename(fitted.schema.group_name)
        same = known is None or np.array_equal(locate(known, labels), np.arange(len(known)))
    elif fitted.needs_groups:
        raise InputError("The model was fitted with groups=, so the diagnostics need groups= too.")
    elif fitted.series is not None:
        labels, same = pd.Index(["all rows"], name="series"), True
        sample = replace(sample, groups=Groups(labels, np.zeros(len(sample.positions), dtype=int)))
    else:
        labels, same = pd.Index(sample.positions, name="row"), True
        sample = replace(sample, groups=Groups(labels, np.arange(len(labels))))

    def build(trust: bool) -> Linearized:
        rows, response = model_rows(fitted, sample, trust_training=trust, clip=has_response)
        ridge = fitted.penalty_curvature
        ridge = np.zeros((len(fitted.coef), len(fitted.coef))) if ridge is None else ridge
        return Linearized(
            rows, fitted.cov_factor, fitted, sample, labels, response, False, fitted.coef, ridge
        )

    model = build(same)
    is_training = same and _same_design(model)
    is_own_response = is_training and has_response and _same_response(model)
    if fitted.robust and same and not (is_own_response if has_response else is_training):
        # The weights depend on the response, so they are no evidence about the covariates.
        blind = model_rows(fitted, sample, trust_training=True, clip=False)[0]
        is_training = is_training or _same_design(replace(model, rows=blind))
        model = build(False)
    model = replace(model, is_training=is_training, is_own_response=is_own_response)
    return _with_ridge(model) if linearization == "ridge" else model
