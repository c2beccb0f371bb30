"""Several fits of one response side by side, with likelihood-ratio tests."""

import math
import re

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._errors.visit_correlations import VisitCorrelation
from .._input.encoding import Variable
from .._input.expressions import shown
from .._input.factors import column_of, factor_of
from .._input.schema import INTERCEPT, Schema
from .._typing import Array
from ..exceptions import InputError, warn
from .fitted import Fitted
from .hypotheses import labelled, require_tests

_SAME = 1e-9  # relative; sums over the same rows in another order agree to this
_BELOW_OPTIMUM = 1e-2  # a larger model that fits worse by more than this is not the larger one


def _evidence(fitted: Fitted) -> dict[tuple, tuple[float, float]]:
    """Return sums on which two fits of the same rows agree, by name, each with its magnitude."""
    assert fitted.sums.response_sums is not None
    *counts, mean, squares, between = fitted.sums.response_sums.tolist()
    sums: dict[tuple, tuple[float, float]] = {
        ("count", k): (each, each) for k, each in enumerate(counts)
    }
    sums["mean",] = mean, abs(mean) + math.sqrt(squares / counts[-1])
    sums["squares",] = squares, squares
    if fitted.groups.labels is not None:
        sums["between", fitted.schema.group_name] = between, squares * counts[-1]
    if fitted.spec.fit_intercept and fitted.family is None:  # else they are a working model's
        columns, gram = fitted.design.fixed, fitted.data_gram
        for name, scale, cross, column_squares in zip(
            fitted.fixed_names, columns.scale, gram[-1], gram.diagonal(), strict=False
        ):
            sums["column", name] = cross * scale, scale * math.sqrt(column_squares * squares)
    return sums


def _disagreements(left: Fitted, right: Fitted) -> list[tuple]:
    """List the names of the sums that two fits both have, and that differ."""
    ours, theirs = _evidence(left), _evidence(right)
    return [
        key
        for key in ours
        if key in theirs and abs(ours[key][0] - theirs[key][0]) > _SAME * ours[key][1]
    ]


def _is_discrete(fitted: Fitted) -> bool:
    return fitted.family is not None and fitted.family.is_discrete


def _check_comparable(fits: dict[str, Fitted]) -> None:
    """Refuse fits whose likelihoods are not of the same rows, weights and response."""
    for name, fitted in fits.items():
        require_tests(fitted, f"Comparing {name}")
        if fitted.robust and (
            fitted.robust.n_clipped or fitted.robust.n_down_weighted or fitted.groups.scales
        ):
            raise InputError(
                f"{name} is a robust fit, whose likelihood is that of its own clipped response and "
                "weights. Use its anova(), or sklmm.model_selection.cross_validate_mspe."
            )
    (first_name, first), *others = fits.items()
    for name, other in others:
        if _is_discrete(first) != _is_discrete(other):
            raise InputError(
                f"Of {first_name} and {name}, one has a likelihood of chances and the other of "
                "densities, which cannot be compared. Use "
                "sklmm.model_selection.cross_validate_mspe."
            )
        if any(
            key[0] != "column" and key != ("between", "groups")
            for key in _disagreements(first, other)
        ):
            raise InputError(
                f"{first_name} ({first.sums.n_rows} rows) and {name} ({other.sums.n_rows} rows) "
                "have different rows, weights, offsets or responses, so their likelihoods cannot "
                "be compared. Drop the incomplete rows once, and fit both to one response."
            )


def _degree(variable: Variable) -> float:
    """Return the highest power of its column that a variable spans, with all the lower ones."""
    if variable.levels is not None and (
        variable.is_column or re.match(r"\w+\(_column\d+_[,)]", variable.code)
    ):
        return math.inf
    if match := re.fullmatch(
        r"poly\(_column\d+_, (?:degree=)?(\d+)(?:, raw=\w+)?\)", variable.code
    ):
        return int(match[1])
    is_linear = re.fullmatch(
        r"_column\d+_|(?:scale|center|I)\(_column\d+_\)|(?:bs|cr|ns)\(_column\d+_,.*", variable.code
    )
    return 1.0 if is_linear else 0.0


def _covers(larger: Schema, variable: Variable, smaller: Schema, other: Variable) -> bool:
    """Tell whether one variable's columns, with a constant, span another's."""
    if variable.name == other.name:
        return True
    if [larger.names[j] for j in variable.sources] != [smaller.names[j] for j in other.sources]:
        return False
    is_spline = other.code.startswith(("bs(", "cr(", "ns("))
    needed = math.inf if is_spline or not _degree(other) else _degree(other)
    return _degree(variable) >= needed


def _variables(schema: Schema, term: int) -> list[Variable]:
    """List the variables whose product is a term."""
    if term == INTERCEPT:
        return []
    if schema.encoding is None:
        return [Variable(schema.names[term], f"_column{term}_", [term])]
    return [schema.encoding.variables[k] for k in schema.encoding.terms[term].variables]


def _spans(larger: Schema, columns: Array, smaller: Schema, others: Array) -> bool:
    """Tell whether the variables of every term in ``others`` lie in a term in ``columns``."""

    offered = [_variables(larger, term) for term in set(larger.terms_of(columns).tolist())]

    def holds(ours: list[Variable], theirs: list[Variable]) -> bool:
        covered = [[_covers(larger, a, smaller, b) for b in theirs] for a in ours]
        is_idle = [a.levels is None and not any(row) for a, row in zip(ours, covered, strict=True)]
        if any(is_idle) or not all(any(row[k] for row in covered) for k in range(len(theirs))):
            return False
        # x and center(x) differ by a constant, so the term without that variable is needed too.
        shifted = [b for b in theirs if all(a.name != b.name for a in ours)]
        return all(is_spanned([each for each in theirs if each is not b]) for b in shifted)

    def is_spanned(theirs: list[Variable]) -> bool:
        return any(holds(ours, theirs) for ours in offered)

    return all(
        is_spanned(_variables(smaller, term)) for term in set(smaller.terms_of(others).tolist())
    )


def _random_blocks(fitted: Fitted) -> list[tuple[frozenset[str], Array]]:
    """List each block of correlated effects, as its factor's names and its columns."""
    columns = fitted.counted_random
    together = fitted.spec.covariance_of(columns).project(np.ones((len(columns), len(columns)))) > 0
    blocks = [columns[row] for row in np.unique(together, axis=0)] if len(columns) else []
    names = [frozenset(name.split(":")) for name, _, _ in fitted.factors]
    return [(names[max(int(factor_of(each[0])), 0)], column_of(each)) for each in blocks]


def _families_are_nested(smaller: Fitted, larger: Fitted) -> bool:
    """Tell whether one fit's family is a special case of another's, and approximated alike."""
    if smaller.family is None or larger.family is None:
        return smaller.family is larger.family
    is_alike = smaller.n_points == larger.n_points or not len(smaller.counted_random)
    return is_alike and larger.family.contains(smaller.family)


def _errors_are_nested(smaller: Fitted, larger: Fitted) -> bool:
    """Tell whether one fit's correlation and strata are a special case of another's."""
    ours, theirs = larger.schema, smaller.schema
    simpler, richer = smaller.errors.correlation, larger.errors.correlation
    same_series = (ours.time_name, ours.group_name) == (theirs.time_name, theirs.group_name)
    if not richer.contains(simpler) or (simpler.links_rows and not same_series):
        return False
    if theirs.power is not None and theirs.power.name != (ours.power and ours.power.name):
        return False
    return smaller.strata is None or (
        larger.strata is not None
        and shown(larger.strata.code, ours.names) == shown(smaller.strata.code, theirs.names)
    )


def _is_held_by_errors(
    smaller: Fitted, factor: frozenset[str], block: Array, larger: Fitted
) -> bool:
    """Tell whether one fit's block of random effects is within another's covariance over visits."""
    correlation, schema = larger.errors.correlation, smaller.schema
    if not isinstance(correlation, VisitCorrelation) or larger.is_weighted or schema.power:
        return False
    if factor != frozenset(larger.schema.group_name.split(":")):
        return False
    sources = {schema.names[j] for j in schema.sources(block)}
    if correlation.has_visit_variances:
        return sources <= {larger.schema.time_name}
    return not sources and smaller.strata is None


def _share_inner_groups(left: Fitted, right: Fitted) -> bool:
    """Tell whether two fits have the same innermost groups, whatever those are named.

    The response's sums by group tell one partition from any other.
    """
    first, second = left.groups.labels, right.groups.labels
    if first is None or second is None or len(first) != len(second):
        return False
    ours, theirs = (_evidence(each)["between", each.schema.group_name] for each in (left, right))
    return abs(ours[0] - theirs[0]) <= _SAME * ours[1]


def _is_nested(smaller: Fitted, larger: Fitted) -> bool:
    """Tell whether one model is a special case of another, as far as their terms show.

    A span that only the numbers would reveal goes unseen.
    """
    if _disagreements(smaller, larger):  # one name for two columns
        return False
    if not _families_are_nested(smaller, larger) or not _errors_are_nested(smaller, larger):
        return False
    ours, theirs = larger.schema, smaller.schema
    blocks, inner = _random_blocks(larger), _random_blocks(smaller)
    if _share_inner_groups(smaller, larger):
        old, new = (
            frozenset(each.factors[each.schema.inner or 0][0].split(":"))
            for each in (smaller, larger)
        )
        inner = [(new if name == old else name, each) for name, each in inner]
    return _spans(ours, larger.design.fixed.columns, theirs, smaller.design.fixed.columns) and all(
        any(name == other and _spans(ours, block, theirs, each) for name, block in blocks)
        or _is_held_by_errors(smaller, other, each, larger)
        for other, each in inner
    )


def _df(fitted: Fitted) -> int:
    """Count a model's parameters as a test does, with variances that were estimated as 0."""
    columns = fitted.counted_random
    variances = fitted.spec.covariance_of(columns).n_parameters(np.arange(len(columns)))
    shapes = fitted.family is not None and fitted.family.estimated_shape is not None
    return len(fitted.estimates.coef) + variances + fitted.errors.n_parameters + shapes


def compare_fits(fits: dict[str, Fitted]) -> pd.DataFrame:
    """Tabulate the criteria, and test each fit against the largest one that is nested in it."""
    _check_comparable(fits)
    points = {name: each.n_points for name, each in fits.items() if len(each.counted_random)}
    if len(set(points.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in points.items())
        warn(
            f"Fits with different numbers of quadrature points are not tested against each other: "
            f"{listed}. Give them all the same quadrature=."
        )
    if ridged := [name for name, each in fits.items() if each.separation_caveat]:
        warn(
            f"Because of separation, a weak ridge holds the log-likelihood of {', '.join(ridged)} "
            "a little short of its limit, so the tests are approximate. The summary names the "
            "columns."
        )
    ranked = sorted(fits, key=lambda name: _df(fits[name]))
    unpenalized = [name for name in ranked if fits[name].uncertainty.unshrunk is None]
    rows = {}
    for name in ranked:
        fitted, df, deviance = fits[name], _df(fits[name]), fits[name].criteria.ml_deviance
        row: dict = {"df": df, "loglik": -deviance / 2, "aic": deviance + 2 * df}
        row |= {"bic": deviance + df * math.log(fitted.sums.n), "against": "", "chi2": np.nan}
        rows[name] = row | {"chi2_df": np.nan, "p_value": np.nan}
        for other in reversed(unpenalized) if name in unpenalized else ():
            gain, count = fits[other].criteria.ml_deviance - deviance, df - _df(fits[other])
            if count > 0 and gain > -_BELOW_OPTIMUM and _is_nested(fits[other], fitted):
                gain = max(gain, 0.0)
                test = {"chi2": gain, "chi2_df": count, "p_value": chdtrc(count, gain)}
                rows[name] |= {"against": other, **test}
                break
    table = pd.DataFrame.from_dict(rows, orient="index")
    return labelled(table, *fits.values())
