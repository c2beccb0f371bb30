"""The stages of a fit that come before the search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._design.moments import Moments, measure
from .._design.rows import Partitioned, Rows
from .._design.scaling import (
    Design,
    Terms,
    check_covariance_size,
    plan_design,
    random_candidates,
    scale_rows,
)
from .._design.schema import INTERCEPT, Schema
from .._design.source import Source, check_groups, check_size
from .._memory import require_memory
from .._model.sums import Reduced
from .._solvers.cleaning import restrict
from .._solvers.group_screening import CROWDED, screen_group_level
from .._solvers.newton import Control
from .._solvers.problem import Candidates, Criterion, Problem
from .._solvers.screening import is_wide, screen
from .._typing import Array
from ..exceptions import InputError
from .parameters import Settings


@dataclass(frozen=True)
class Survey:
    """A checked table, and the random effects on offer."""

    source: Source
    moments: Moments
    random: Array


@dataclass(frozen=True)
class Prepared:
    survey: Survey
    design: Design
    rows: Partitioned[Rows]


def survey(source: Source, settings: Settings, copies: float) -> Survey:
    moments = source.rows.total(measure)
    check_size(moments, source.schema.weight_type)
    random = np.zeros(0, dtype=int)
    if check_groups(source, moments):
        random = random_candidates(source.schema, moments)
    check_covariance_size(len(random), diagonal=settings.diagonal)
    _check_memory(source, moments, len(random), settings, copies)
    return Survey(source, moments, random)


def _check_memory(
    source: Source, moments: Moments, q: int, settings: Settings, copies: float
) -> None:
    """The multiples are those of the peaks that were measured over tables of many shapes."""
    p, sizes = len(source.schema.fixed) + 2, moments.groups.values[:, 0]
    rows = 0 if source.rows.local() is None else 2 * moments.n_rows * (p + q)
    if is_wide(p - 1, moments.n_effective):
        rows, p = 3 * rows + len(sizes) * q * p, min(p, int(moments.n_effective) // 2)
    rank = min(q, moments.largest_group)
    reducing = len(sizes) * q * (2.5 * q + 1.5 * p)
    solving = len(sizes) * rank * (5 * p + 7 * q + 4 * rank)
    hessian = 12 * q**2 if settings.diagonal else 5 * q**4 + 12 * q**2 * min(len(sizes), q**2)
    require_memory(
        copies * (rows + max(reducing, solving)) + hessian + 10 * p**2,
        f"{q} random and {len(source.schema.fixed)} fixed candidates in {len(sizes)} groups",
        "Offer fewer with random=[...] or random='intercept', and with fixed=[...]."
        + " Or pass a Dask DataFrame." * (rows > reducing),
    )


def prepare(found: Survey, settings: Settings, y_centre: float | None = None) -> Prepared:
    design = plan_design(
        found.source.schema,
        found.moments,
        found.random,
        fit_intercept=settings.fit_intercept,
        diagonal=settings.diagonal,
    )
    if y_centre is not None and settings.fit_intercept:
        design = replace(design, y_centre=y_centre)
    return Prepared(found, design, found.source.rows.map(scale_rows, design))


def _candidates(terms: Terms, kept: Array, schema: Schema) -> Candidates:
    """Names, not positions, break ties, so the order of a table's columns does not matter."""
    keep = np.isin(terms.columns, kept)
    columns = terms.columns.tolist()
    names = schema.names_of(columns) if schema.named else columns
    order = sorted(range(len(keep)), key=lambda j: (not keep[j], columns[j] != INTERCEPT, names[j]))
    return Candidates(keep, np.array(order, dtype=int))


def _fixed_candidates(prepared: Prepared) -> Candidates:
    schema = prepared.survey.source.schema
    return _candidates(prepared.design.fixed, np.append(schema.keep_fixed, INTERCEPT), schema)


def _with_fixed(prepared: Prepared, kept: Array) -> Prepared:
    random = np.arange(len(prepared.design.random))
    return Prepared(
        prepared.survey,
        prepared.design.select(kept, random),
        prepared.rows.map(restrict, kept, random),
    )


def screen_candidates(
    prepared: Prepared, settings: Settings, weigh: Callable[[Rows], Rows] = lambda rows: rows
) -> Prepared:
    """Cut down fixed candidates that are too many for the groups, or for the rows."""
    design, moments = prepared.design, prepared.survey.moments
    control = replace(settings.control, tol=0.01)
    may_crowd = len(design.random) and len(design.fixed) > CROWDED * len(moments.groups.ids)
    if may_crowd and 0.0 not in (settings.plan.lams or ()):
        kept = screen_group_level(
            prepared.rows.map(weigh),
            _fixed_candidates(prepared),
            moments.n_effective,
            diagonal=settings.diagonal,
            control=control,
        )
        prepared = _with_fixed(prepared, kept)
    return _screen_if_wide(prepared, settings, weigh, control)


def _screen_if_wide(
    prepared: Prepared, settings: Settings, weigh: Callable[[Rows], Rows], control: Control
) -> Prepared:
    """With about as many fixed candidates as rows, keep those that a lasso finds."""
    design, n_effective = prepared.design, prepared.survey.moments.n_effective
    if not is_wide(len(design.fixed), n_effective):
        return prepared
    fixed = _fixed_candidates(prepared)
    unpenalized = 0.0 in (settings.plan.lams or ())
    count = len(design.fixed) if unpenalized else int(fixed.keep.sum())
    if count >= max(n_effective, 2):
        raise InputError(
            f"{count} unpenalized coefficients cannot be estimated from {n_effective:g} distinct "
            "rows. Use lam=None with a shorter keep_fixed, or list fewer columns in fixed=."
        )
    if unpenalized:
        return prepared
    rows = prepared.rows.local()
    if rows is None:
        raise InputError(
            f"X has {len(design.fixed)} candidates for {n_effective:g} rows, and screening them "
            "needs the rows in memory. Pass X.compute() and y.compute()."
        )
    kept = screen(weigh(rows), fixed, n_effective, diagonal=settings.diagonal, control=control)
    return _with_fixed(prepared, kept)


def _criterion(prepared: Prepared, settings: Settings) -> Criterion:
    found, name = prepared.survey, settings.criterion
    cost = 2.0 if name == "aic" else math.log(found.moments.frequency)
    extended = 2.0 * (name == "ebic")
    return Criterion(
        cost=cost if isinstance(name, str) else name,
        fixed_cost=extended * math.log(max(len(found.source.schema.fixed), 1)),
        random_cost=extended * math.log(max(len(found.random), 1)),
        diagonal=settings.diagonal,
        intercept=settings.fit_intercept,
    )


def pose_problem(
    prepared: Prepared, data: Reduced, settings: Settings, tick: Callable[[], object]
) -> Problem:
    schema = prepared.survey.source.schema
    return Problem(
        data=data,
        fixed=_fixed_candidates(prepared),
        random=_candidates(prepared.design.random, schema.keep_random, schema),
        criterion=_criterion(prepared, settings),
        control=settings.control,
        tick=tick,
    )
