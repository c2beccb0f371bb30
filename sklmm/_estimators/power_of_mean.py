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

_MOST_ROUNDS = 30  # under ten are usual
_LEAST_SHARE = 0.25  # of a step
_LEAST_START = 0.01  # of the mean size of the fitted values
_SETTLED, _SLIGHT = 2e-4, 1e-2  # root mean square changes in the rows' log standard deviations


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


def _settle(
    fit_at: Callable[[Array], Fitted], logs_of: Callable[[Fitted], Array], logs: Array
) -> tuple[Fitted, bool]:
    """Refit until the variances stand still, and tell whether they did.

    A change that has stopped falling means that the rounds swing. If it is slight, as between two
    values of lam, the fit is good enough. Otherwise the steps are halved.
    """
    share, previous = 1.0, np.inf
    for _ in range(_MOST_ROUNDS):
        step = logs_of(fitted := fit_at(logs)) - logs
        change = abs(fitted.errors.power or 0.0) * float(np.mean(step**2)) ** 0.5
        if change < _SETTLED or previous <= change < _SLIGHT:
            return fitted, True
        share, previous = share if change < previous else max(share / 2, _LEAST_SHARE), change
        logs = logs + share * step
    return fitted, False


def fit_with_power_of_mean(fit: Callable[[TrainingTable], Fitted], table: TrainingTable) -> Fitted:
    """Start from equal variances, and end with a fit at the fitted values that have settled."""
    blank, raw = table.source.schema.power, table.source.rows.local()
    assert blank is not None
    assert raw is not None
    with collect_warnings():
        # With equal variances the least responses are fitted badly, and may even change sign.
        y, means = (
            raw.response + table.source.offset,
            _fitted_values(fit(_with_covariate(table, None, None)), table),
        )
        means = means.clip(y.min(), y.max())
        sizes = np.maximum(np.abs(means), _LEAST_START * np.abs(means).mean() + 1e-300)
        covariate = VarianceCovariate.of(blank.name, None, log_sums(np.log(sizes), raw.frequency))

        def fit_at(logs: Array) -> Fitted:
            return fit(_with_covariate(table, covariate, logs))

        def logs_of(fitted: Fitted) -> Array:
            return covariate.of_fitted_values(_fitted_values(fitted, table))

        before, is_settled = _settle(fit_at, logs_of, np.log(sizes))
    means = _fitted_values(fitted := fit_at(logs_of(before)), table)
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
