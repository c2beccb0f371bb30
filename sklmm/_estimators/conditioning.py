"""Telling a fitted model of further rows, without changing its parameters."""

from dataclasses import replace

import numpy as np

from .._design.rows import Rows
from .._design.scaling import scale_rows
from .._errors.kalman import SAME_TIME
from .._errors.operators import by_row
from .._inference.fitted import Fitted
from .._inference.records import TrainingGroups
from .._inference.series import Series, SeriesRows
from .._input.factors import Levels, row_levels
from .._input.group_scales import GroupScales
from .._input.labels import locate
from .._input.rows import RawRows, with_scales
from .._input.sample import Sample
from .._model.posterior import Posterior
from .._model.updating import EffectSums
from .._typing import Array
from ..exceptions import InputError
from .prediction import fitted_response, known_levels, predict_new_rows, weighted_rows


def _with_new_labels(fitted: Fitted, sample: Sample) -> tuple[TrainingGroups, list[Array]]:
    """Append the sample's new labels. Also return, by factor, where each of its labels then is."""
    groups = replace(fitted.groups, n_later_rows=fitted.groups.n_later_rows + len(sample.weight))
    if groups.labels is None or sample.groups is None:
        return groups, [np.zeros(1, dtype=int)]  # all rows form one series
    known = groups.factor_labels or [groups.labels]
    given = [each.labels for each in sample.known_factors or [sample.groups]]
    labels = [old.append(new[locate(old, new) < 0]) for old, new in zip(known, given, strict=True)]
    groups = replace(
        groups, labels=labels[sample.inner], factor_labels=groups.factor_labels and labels
    )
    return groups, list(map(locate, labels, given))


def _all_scales(
    fitted: Fitted, of_sample: GroupScales | None, places: list[Array]
) -> GroupScales | None:
    """Return a robust fit's scales of all groups. New groups get those that their rows suggest."""
    if of_sample is None and fitted.groups.scales is None:
        return None
    assert fitted.robust is not None
    assert fitted.robust.groups is not None
    of_sample = of_sample or fitted.robust.groups.for_groups(list(map(len, places))).scales
    scales = of_sample.of_levels([np.zeros(0, dtype=int)] * len(places))
    for k, (_, labels, _) in enumerate(fitted.factors):
        is_new, training = places[k] >= len(labels), fitted.groups.scales
        effects = (
            np.ones((len(labels), len(scales.columns[k])))
            if training is None
            else training.effects[k]
        )
        errors = np.ones(len(labels)) if training is None else training.errors[k]
        scales.effects[k] = np.vstack([effects, of_sample.effects[k][is_new]])
        scales.errors[k] = np.append(errors, of_sample.errors[k][is_new])
    return scales


def _corrected_response(fitted: Fitted, sample: Sample, raw: RawRows) -> Array:
    """Return y*. A robust fit clips a known group's rows about what it predicts for them."""
    response = fitted_response(fitted, raw, trust_training=False)
    is_known = known_levels(fitted, sample)[sample.inner] >= 0
    if fitted.robust is None:
        return response
    mean, sd, _ = predict_new_rows(fitted, sample)
    edge = fitted.robust.c * fitted.robust.scale * sd / fitted.estimates.sigma2**0.5
    clipped = np.clip(sample.response, mean - edge, mean + edge) - fitted.design.y_centre
    return np.where(raw.grouping.sort(is_known), raw.grouping.sort(clipped), response)


def _check_series(fitted: Fitted, together: SeriesRows) -> None:
    """Refuse new rows that cannot join the series."""
    levels, time = together.levels, fitted.schema.time_name
    if not all(levels.is_nested(levels.inner, k) for k in range(len(levels.codes))):
        raise InputError(
            f"A series along {time!r} must stay within one group of every factor, and these rows "
            f"put a group of {fitted.schema.group_name!r} into two. Check their labels."
        )
    keys = np.sort(levels.codes[levels.inner] + 1j * together.times)
    n_tied = np.count_nonzero(np.abs(np.diff(keys)) < SAME_TIME)
    if n_tied and not fitted.errors.correlation.allows_ties:
        raise InputError(
            f"{n_tied} row(s) repeat a value of {time!r} that their group already has, which "
            f"correlation={fitted.errors.correlation.name!r} cannot hold. Pass only new times."
        )


def _stand_in_for_x(series: Series, old: SeriesRows, new: SeriesRows) -> Array:
    """Return a stand-in for the earlier rows' X, which is not kept.

    It bears only on the part of a prediction's variance that comes from the error in beta.
    ``latest_x`` makes that exact for a group whose new rows all follow its earlier ones. In any
    other group, X is predicted from the nearest new row.
    """
    old_groups, new_groups = (each.levels.codes[each.levels.inner] for each in (old, new))
    old_keys, new_keys = old_groups + 1j * old.times, new_groups + 1j * new.times
    order = new_keys.argsort()
    after = new_keys[order].searchsorted(old_keys)
    sides = order[np.array([after - 1, after]).clip(0, len(order) - 1)]
    gaps = np.where(new_groups[sides] == old_groups, np.abs(new.times[sides] - old.times), np.inf)
    nearest = new.x[np.where(gaps[1] < gaps[0], sides[1], sides[0])] * series.persistence
    if series.latest_x is None:
        return nearest
    is_interleaved = np.isin(old_groups, new_groups[~series.is_after_last(new_groups, new.times)])
    return np.where(is_interleaved[:, None], nearest, series.latest_x[old_groups])


def _along_series(fitted: Fitted, rows: Rows, times: Array) -> tuple[Posterior, Series]:
    """Return the effects and the series, given new rows whose errors are linked to earlier ones."""
    series, effects, root = fitted.series, fitted.estimates.effects, np.sqrt(rows.precision)
    assert series is not None
    assert rows.levels is not None
    assert rows.layout is not None
    if (rows.frequency != 1).any():
        raise InputError(
            "sample_weight counts as repeated rows, and a row cannot repeat within a series. Use "
            "weights of 0 and 1, or fit with weight_type='precision'."
        )
    values = (by_row(root, each) for each in (rows.y, rows.z, rows.x))
    new = SeriesRows(rows.levels, times, rows.working_weight, *values)
    old = series.marginal_rows(np.arange(len(series.times)), effects, rows.levels)
    old = replace(old, x=_stand_in_for_x(series, old, new))
    _check_series(fitted, together := old + new)
    before, after = (
        EffectSums.of(each.sorted_rows(fitted.errors, rows.effect_factors))
        for each in (old, together)
    )
    effects = EffectSums.behind(effects).with_change(before, after).posterior()
    units = np.ones(len(times)) / np.sqrt(rows.layout.precision)
    return effects, series.extended(together, effects, units, fitted.errors.correlation)


def conditioned(fitted: Fitted, sample: Sample) -> Fitted:
    """Return the fit whose predicted effects, and series, are given the sample's rows as well."""
    if not fitted.needs_groups and fitted.series is None:
        return fitted  # no row says anything of another
    groups, places = _with_new_labels(fitted, sample)
    raw = weighted_rows(fitted, sample, trust_training=False)
    response, estimates = _corrected_response(fitted, sample, raw), fitted.estimates
    scales = _all_scales(fitted, raw.scales, places)
    rows = scale_rows(with_scales(raw, scales and scales.of_levels(places)), fitted.design)
    codes = [
        at[each] for at, each in zip(places, row_levels(raw.grouping, raw.levels), strict=True)
    ]
    counts = [max(len(each), 1) for _, each, _ in replace(fitted, groups=groups).factors]
    rows = replace(
        rows,
        z=rows.z @ estimates.cov_factor,
        y=response - rows.x @ estimates.coef,
        levels=Levels(codes, counts, sample.inner),
        effect_factors=estimates.effects.effect_factors,
    )
    if fitted.series is None:
        effects, series = (
            (EffectSums.behind(estimates.effects) + EffectSums.of(rows)).posterior(),
            None,
        )
    else:
        assert raw.times is not None
        effects, series = _along_series(fitted, rows, raw.times)
    if effects.sums is not None and groups.nesting:
        still = [pair for pair in groups.nesting if effects.sums.crossing.is_nested(*pair)]
        groups = replace(groups, nesting=still)
    estimates, groups = replace(estimates, effects=effects), replace(groups, scales=scales)
    return replace(fitted, estimates=estimates, groups=groups, series=series)
