"""Linearizing a fit on some rows, and telling whether they are its training rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._design.scaling import scale_rows
from .._estimators.prediction import fitted_response, weighted_rows
from .._inference.fitted import Fitted
from .._inference.ridge import approximate_by_ridge
from .._input.labels import Groups, locate
from .._input.sample import Sample
from .._typing import Array
from ..exceptions import InputError
from ._by_factor import LinearizedFactors
from ._linearized import Linearized


def _close(actual: Array, stored: Array, scale: Array | float) -> bool:
    return bool((np.abs(actual - stored) <= 1e-7 * scale).all())


def _same_design(model: Linearized) -> bool:
    stored = model.fitted.sums.gram[:-1, :-1]
    actual = model.x_gram
    scale = np.sqrt(stored.diagonal())
    same_size = np.isclose(model.rows.frequency.sum(), model.fitted.sums.n)
    return bool(same_size) and _close(actual, stored, scale * scale[:, None])


def _same_response(model: Linearized) -> bool:
    stored = model.fitted.sums.gram
    weighted = model.errors.solve(model.response)
    actual = np.append(weighted @ model.rows.x, weighted @ model.response)
    effects = model.fitted.estimates.effects.mean
    return _close(
        actual, stored[-1], np.sqrt(stored.diagonal()) * np.sqrt(stored[-1, -1]) + 1e-150
    ) and (
        not effects.size
        or _close(model.fitted_parts[0], model.stored_effects, 100 * model.sigma2**0.5)
    )


def _with_ridge(model: Linearized) -> Linearized:
    ridge = approximate_by_ridge(model.fitted)
    return replace(model, coef=ridge.coef, ridge=ridge.matrix, phi=ridge.phi)


def linearize(
    fitted: Fitted, sample: Sample, linearization: str, *, by: Any = None, has_response: bool = True
) -> Linearized:
    """Without groups, each row is a group of its own, unless all are one series."""
    factor = fitted.outermost if by is None else fitted.schema.factor_position(by, "by")
    if (sample := sample.by(factor)).groups is not None:
        labels = sample.groups.labels.rename(fitted.factors[factor][0])
        pairs = zip(fitted.factors, sample.known_factors or [sample.groups], strict=True)
        same = fitted.groups.labels is None or all(
            np.array_equal(locate(known, groups.labels), np.arange(len(known)))
            for (_, known, _), groups in pairs
        )
    elif fitted.needs_groups:
        raise InputError("The model was fitted with groups=, so the diagnostics need groups= too.")
    elif fitted.series is not None:
        labels, same = pd.Index(["all rows"], name="series"), True
        sample = replace(sample, groups=Groups(labels, np.zeros(len(sample.positions), dtype=int)))
    else:
        labels, same = pd.Index(sample.positions, name="row"), True
        sample = replace(sample, groups=Groups(labels, np.arange(len(labels))))

    same = same and not fitted.groups.n_later_rows  # its effects are no longer the training rows'

    def build(trust: bool) -> Linearized:
        raw = weighted_rows(fitted, sample, trust_training=trust, has_response=has_response)
        rows = scale_rows(raw, fitted.design)
        response = fitted_response(fitted, raw, trust_training=trust) if has_response else rows.y
        ridge = fitted.penalty.penalty_curvature
        coef, cov_factor = fitted.estimates.coef, fitted.estimates.cov_factor
        ridge = np.zeros((len(coef), len(coef))) if ridge is None else ridge
        kind = LinearizedFactors if sample.factors else Linearized

        return kind(
            rows,
            cov_factor,
            fitted,
            sample,
            labels,
            response,
            False,
            coef,
            ridge,
            factor,
            scales=raw.scales,
        )

    model = build(same)
    is_training = same and _same_design(model)
    is_training_response = is_training and has_response and _same_response(model)
    if fitted.robust and same and not (is_training_response if has_response else is_training):
        # The weights depend on the response, so they are no evidence about the covariates.
        blind = scale_rows(
            weighted_rows(fitted, sample, trust_training=True, has_response=False), fitted.design
        )
        is_training = is_training or _same_design(replace(model, rows=blind))
        model = build(False)
    model = replace(model, is_training=is_training, is_training_response=is_training_response)
    return _with_ridge(model) if linearization == "ridge" else model
