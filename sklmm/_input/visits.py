"""Learning a table's visits, and checking that they can support a covariance over them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors.visit_correlations import VisitCorrelation
from .._errors.visits import MOST_VISITS, Visits
from .._memory import require_memory
from .._typing import Array
from ..exceptions import InputError, warn
from .labels import plain_index
from .sample import Sample
from .schema import Schema
from .table import listing

MOST_LISTED = 100  # distinct times, up to which error_cov_ is given
_FEWEST_GROUPS = 3  # for a variance or a correlation; two points always lie on a line
_CONSTANT = 1e-9  # of the response's range; a narrower one is rounding
_COPIES = 6  # of a matrix for each series, at the peak of a fit


def learn_visits(column: pd.Series, times: Array) -> Visits | None:
    """Return the distinct times, which are given in steps, unless they are too many to list."""
    if len(pd.unique(times)) > MOST_LISTED:
        return None
    distinct, first = np.unique(times, return_index=True)
    return Visits(plain_index(pd.Index(column.iloc[first])).rename(column.name), distinct)


def _check_pairs(correlation: VisitCorrelation, together: Array) -> None:
    """Refuse a parameter that too few groups bear on. ``together`` counts them by pair."""
    labels, (earlier, later) = correlation.visits.labels, correlation.pairs
    asked = f"correlation={correlation.name!r}"
    cure = f"Merge visits, leave out their rows, or use correlation={correlation.simpler!r}."
    counts = together.diagonal()
    if correlation.has_visit_variances and (rare := counts < _FEWEST_GROUPS).any():
        raise InputError(
            f"Fewer than {_FEWEST_GROUPS} groups have a row where {labels.name!r} is "
            f"{listing(labels[rare])}, and {asked} gives each visit a variance. {cure}"
        )
    parameter = correlation.parameter_of_pairs(earlier, later)
    by_parameter = np.bincount(parameter, together[earlier, later])[parameter]
    if (rare := by_parameter < _FEWEST_GROUPS).any():
        worst = by_parameter.argmin()
        pair, count = (earlier[worst], later[worst]), int(by_parameter[worst])
        others = f" So it is with {rare.sum() - 1} more pair(s)." * bool(rare.sum() > 1)
        raise InputError(
            f"{f'Only {count} group(s) have' if count else 'No group has'} both of the visits "
            f"{listing(labels[list(pair)])} in {labels.name!r}, and {asked} needs "
            f"{_FEWEST_GROUPS} to estimate their correlation.{others} {cure}"
        )


def _check_variances(schema: Schema, correlation: VisitCorrelation, sample: Sample) -> None:
    """Refuse a variance where the response is constant, as a change from baseline is at first."""
    if (strata := schema.strata_under(correlation)) is None or strata.levels is None:
        return
    assert sample.strata is not None
    parts = (sample.response[sample.strata == k] for k in range(len(strata.levels)))
    ranges = np.array([np.ptp(each) if each[1:].size else np.nan for each in parts])
    if (constant := ranges <= _CONSTANT * np.ptp(sample.response)).any():
        raise InputError(
            f"The response is the same in all rows where {strata.name!r} is "
            f"{listing(strata.levels[constant])}, so correlation={correlation.name!r} has no "
            "variance to estimate there. Leave out those rows. A baseline can be a covariate."
        )


def _check(schema: Schema, correlation: VisitCorrelation, sample: Sample) -> None:
    """Refuse a table on which this correlation cannot be estimated."""
    assert sample.times is not None
    asked, name = f"correlation={correlation.name!r}", schema.time_name
    if (groups := sample.groups) is None:
        raise InputError(
            f"{asked} is estimated from groups that share their visits. Name the column of their "
            "labels with group=."
        )
    if (count := len(correlation.visits) or len(pd.unique(sample.times))) > MOST_VISITS:
        raise InputError(
            f"The time column {name!r} has {count} different values, and {asked} takes at most "
            f"{MOST_VISITS} visits. Round the times to the planned visits, or use "
            "correlation='ar1', which takes any times."
        )
    if count < 2:
        raise InputError(
            f"The time column {name!r} has one value, and {asked} needs several visits. Leave out "
            "time."
        )
    n_groups = len(groups.labels)
    work = f"A covariance over {count} visits of {n_groups} groups"
    require_memory(_COPIES * n_groups * count**2, work, "Use correlation='ar1'.")
    is_present = np.zeros((n_groups, count))
    is_present[groups.codes, correlation.visits.require(sample.times)] = 1
    _check_pairs(correlation, is_present.T @ is_present)
    if correlation.has_visit_variances and n_groups <= count:
        raise InputError(
            f"{asked} needs more groups than visits, and there are {n_groups} groups and {count} "
            f"values of {name!r}. Use correlation={correlation.simpler!r}."
        )
    _check_variances(schema, correlation, sample)


def with_feasible_correlations(schema: Schema, sample: Sample) -> Schema:
    """Drop from a list the correlations over visits that these rows cannot support.

    If none is left, the fit is refused.
    """
    refusals = {}
    for correlation in schema.visit_correlations:
        try:
            _check(schema, correlation, sample)
        except InputError as error:
            refusals[correlation.name] = error
    if len(refusals) == len(schema.correlations):
        raise next(iter(refusals.values()))
    for name, refusal in refusals.items():
        warn(f"{name!r} is left out of the choice. {refusal}")
    feasible = tuple(name for name in schema.correlations if name not in refusals)
    return replace(schema, correlations=feasible) if refusals else schema
