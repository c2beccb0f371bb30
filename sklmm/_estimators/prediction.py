"""Applying a fitted model to rows."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows
from .._design.scaling import scale_rows
from .._inference.fitted import Fitted
from .._input.labels import locate, warn_if_mistyped
from .._input.rows import sort_rows
from .._input.sample import Sample
from .._input.table import listing
from .._model.errors import by_row
from .._model.linalg import row_dots, times
from .._model.posterior import Posterior, posterior
from .._model.reduced import reduce_sums
from .._model.sums import group_sums
from .._typing import Array
from ..exceptions import GroupsWarning, warn

_CHUNK = 20_000  # rows whose groups' matrices are gathered at once


@dataclass(frozen=True)
class Forecast:
    """The predictive distribution of some rows, as ``mean + loadings a + x (beta error) + e``."""

    mean: Array
    x: Array
    loadings: Array
    effects: Posterior
    codes: Array  # each row's position in ``effects``
    error_variance: Array | float  # over sigma^2, at a weight of 1

    def random_parts(self, rows: slice = slice(None)) -> tuple[Array, Array]:
        """What multiplies a standard normal group effect, and the error in beta."""
        loadings, codes = self.loadings[rows], self.codes[rows]
        x = self.x[rows] - np.einsum("nk,nkp->np", loadings, self.effects.slope[codes])
        return times(self.effects.root[codes], loadings), x


def _warn_if_inestimable(fitted: Fitted, values: Array) -> None:
    if fitted.aliases is not None and (unlike := fitted.aliases.departures(values)).any():
        terms = fitted.schema.term_names(fitted.aliases.columns[unlike.any(axis=0)])
        warn(
            f"{unlike.any(axis=1).sum()} row(s) have a combination of levels that no training row "
            f"had, in {listing(terms)}. Their predictions depend on the coding and mean little."
        )


def known_groups(fitted: Fitted, sample: Sample) -> tuple[Array, Array]:
    """Each row's group, and each group's position among the training labels, or -1."""
    if sample.groups is None or fitted.labels is None:
        is_one_series = fitted.labels is None and fitted.series is not None
        return np.zeros(len(sample.values), dtype=int), np.array([0 if is_one_series else -1])
    return sample.groups.codes, locate(fitted.labels, sample.groups.labels)


def _with_serial_part(fitted: Fitted, plain: Forecast, groups: Array, times: Array) -> Forecast:
    """The training rows' X is not kept. For the error in beta, it is predicted from a row's own."""
    assert fitted.series is not None
    part = fitted.series.predict(groups, times, fitted.errors)
    size = np.sqrt(plain.error_variance) * fitted.series.units[groups]
    loadings = plain.loadings - by_row(size, part.loadings)
    x = plain.x.copy()
    for start in range(0, len(x), _CHUNK):
        rows = slice(start, start + _CHUNK)
        x[rows] = plain.random_parts(rows)[1] * (
            1 - np.outer(part.weights[rows], fitted.series.persistence)
        )
        x[rows] += np.einsum("nk,nkp->np", loadings[rows], plain.effects.slope[plain.codes[rows]])
    mean, variance = plain.mean + size * part.residuals, plain.error_variance * part.variance
    return replace(plain, mean=mean, x=x, loadings=loadings, error_variance=variance)


def forecast(fitted: Fitted, sample: Sample) -> Forecast:
    """Rows without groups, and rows of unseen groups, get the population distribution."""
    codes, known = known_groups(fitted, sample)
    if sample.groups is not None and fitted.labels is not None:
        warn_if_mistyped(fitted.labels, sample.groups.labels)
    _warn_if_inestimable(fitted, sample.values)
    effects = fitted.effects.take(known)
    x = fitted.design.fixed.design(sample.values)
    loadings = fitted.design.random.design(sample.values) @ fitted.cov_factor
    mean = x @ fitted.coef + row_dots(loadings, effects.mean[codes]) + fitted.design.y_centre
    plain = Forecast(mean, x, loadings, effects, codes, fitted.errors.variances(sample.strata))
    if fitted.series is None or sample.times is None:
        return plain
    return _with_serial_part(fitted, plain, known[codes], sample.times)


def predictive_sd(fitted: Fitted, predicted: Forecast, precision: Array | float = 1.0) -> Array:
    variance = np.empty(len(predicted.mean))
    for start in range(0, len(variance), _CHUNK):
        rows = slice(start, start + _CHUNK)
        spread, x = predicted.random_parts(rows)
        variance[rows] = fitted.sigma2 * row_dots(spread, spread)
        variance[rows] += row_dots(x @ fitted.coef_cov, x)
    return np.sqrt(variance + fitted.sigma2 * predicted.error_variance / precision)


def warn_if_groups_lost(fitted: Fitted, has_groups: bool) -> None:
    if fitted.needs_groups and not has_groups:
        warn(
            "The model was fitted with groups, but no groups reached this prediction, so every row "
            "gets the population mean. scikit-learn's scorers and cross_val_predict never pass "
            "groups= on: put the labels in a column of X and name it with group=. If the "
            "population mean is what you want, use level='population'.",
            GroupsWarning,
        )


def model_rows(
    fitted: Fitted, sample: Sample, *, trust_training: bool, clip: bool = True
) -> tuple[Rows, Array]:
    """A sample's sorted rows for the selected model, and the response that the model fits: y*.

    With ``trust_training`` the sample has the training groups, and their effects are not solved
    for again.
    """
    if fitted.robust is None:
        rows = scale_rows(sort_rows(sample), fitted.design)
        return rows, rows.y
    has_effects = bool(fitted.random_names)
    raw = fitted.robust.weigh(sample, trust_training, has_effects, has_response=clip)
    rows = scale_rows(raw, fitted.design)
    return rows, fitted.robust.corrected(raw, trust_training and has_effects) if clip else rows.y


def effects_from_rows(fitted: Fitted, sample: Sample) -> Array:
    """The spherical random effects of a sample's groups, from its rows alone."""
    rows, response = model_rows(fitted, sample, trust_training=False)
    data = reduce_sums(group_sums(replace(rows, y=response))).data
    return posterior(data, fitted.cov_factor, fitted.coef).mean
