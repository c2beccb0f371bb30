"""``variance_power="fitted"``: fitting the model and updating its fitted values in turn.

Each round holds the fitted values of the round before as the variance covariate, as nlme does.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._design.scaling import scale_rows
from .._design.training import TrainingTable
from .._inference.fitted import Fitted
from .._input.rows import InMemory, with_scales
from .._input.sample import Sample
from .._input.variance_covariate import VarianceCovariate, log_sums
from .._model.posterior import on_rows
from .._typing import Array
from ..exceptions import collect_warnings, warn
from .prediction import forecast

_MOST_ROUNDS = 50  # about ten are usual
_SETTLED = 1e-4  # the root mean square change in the log of the rows' standard deviations


def _fitted_values(fitted: Fitted, table: TrainingTable) -> Array:
    """Return ``x' beta + z' b`` for the sorted training rows, with any offset."""
    raw, estimates = table.source.rows.local(), fitted.estimates
    assert raw is not None
    rows = scale_rows(with_scales(raw, fitted.groups.scales), fitted.design)
    random_part = on_rows(rows, rows.z @ estimates.cov_factor, estimates.effects.mean)
    return rows.x @ estimates.coef + random_part + fitted.design.y_centre + table.source.offset


def _with_covariate(
    table: TrainingTable, covariate: VarianceCovariate | None, logs: Array | None
) -> TrainingTable:
    raw, schema = table.source.rows.local(), replace(table.source.schema, power=covariate)
    assert raw is not None
    source = replace(table.source, schema=schema, rows=InMemory(replace(raw, log_covariate=logs)))
    return replace(table, source=source, spec=replace(table.spec, schema=schema))


def fit_with_power_of_mean(fit: Callable[[TrainingTable], Fitted], table: TrainingTable) -> Fitted:
    """Start from equal variances, and refit until the variances no longer change."""
    blank, raw = table.source.schema.power, table.source.rows.local()
    assert blank is not None
    assert raw is not None
    with collect_warnings():
        fitted = fit(_with_covariate(table, None, None))
    means = _fitted_values(fitted, table)
    sums = log_sums(np.log(np.maximum(np.abs(means), 1e-300)), raw.frequency)
    covariate = VarianceCovariate.of(blank.name, None, sums)
    for _ in range(_MOST_ROUNDS):
        before, logs = fitted, covariate.of_fitted_values(means)
        with collect_warnings() as issued:
            fitted = fit(_with_covariate(table, covariate, logs))
        means = _fitted_values(fitted, table)
        change = (fitted.errors.power or 0.0) * (covariate.of_fitted_values(means) - logs)
        if is_settled := bool(np.mean(change**2) < _SETTLED**2):
            break
    for message, category in issued:
        warn(message, category)
    if means.min() <= 0 <= means.max():
        warn(
            "The fitted values pass through 0, where variance_power='fitted' makes the variance 0 "
            "or infinite. It suits a positive response. Name a column, or use variance_by."
        )
    search = replace(fitted.search, converged=fitted.search.converged and is_settled)
    return replace(fitted, search=search, mean_model=replace(before, series=None, robust=None))


def with_fitted_covariate(fitted: Fitted, sample: Sample) -> Sample:
    """Give rows the variance covariate that they had in training, or would have had."""
    if fitted.mean_model is None or (covariate := fitted.schema.power) is None:
        return sample
    with collect_warnings():  # the fit's own prediction gives them
        means = forecast(fitted.mean_model, sample).mean + sample.offset
    return replace(sample, log_covariate=covariate.of_fitted_values(means))
