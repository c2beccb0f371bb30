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
from .._design.table import listing
from .._model.linalg import cholesky_of_gram, cholesky_solve, correlations
from .._model.sums import Reduced
from .._solvers.cleaning import restrict
from .._solvers.problem import Candidates, Criterion, Problem
from .._solvers.screening import is_wide, screen
from .._solvers.unpenalized import identified
from .._typing import Array
from ..exceptions import InputError, warn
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


def survey(source: Source, settings: Settings) -> Survey:
    moments = source.rows.total(measure)
    check_size(moments)
    random = np.zeros(0, dtype=int)
    if check_groups(source, moments):
        random = random_candidates(source.schema, moments)
    check_covariance_size(len(random), diagonal=settings.diagonal)
    return Survey(source, moments, random)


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


def screen_if_wide(
    prepared: Prepared, settings: Settings, weigh: Callable[[Rows], Rows] = lambda rows: rows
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
    control = replace(settings.control, tol=0.01)
    kept = screen(weigh(rows), fixed, n_effective, diagonal=settings.diagonal, control=control)
    random = np.arange(len(design.random))
    return Prepared(
        prepared.survey, design.select(kept, random), prepared.rows.map(restrict, kept, random)
    )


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
    problem = Problem(
        data=data,
        fixed=_fixed_candidates(prepared),
        random=_candidates(prepared.design.random, schema.keep_random, schema),
        criterion=_criterion(prepared, settings),
        control=settings.control,
        tick=tick,
    )
    unpenalized = 0.0 in (settings.plan.lams or ())
    if unpenalized or len(schema.keep_fixed):
        _warn_if_dependent(problem, prepared, unpenalized)
    return problem


def _warn_if_dependent(problem: Problem, prepared: Prepared, unpenalized: bool) -> None:
    """Name the unpenalized columns that had to be left at zero, and those they depend on."""
    found, design, data = prepared.survey, prepared.design, problem.data
    schema = found.source.schema
    fixed, random = identified(problem)
    kinds = [("fixed", schema.fixed if unpenalized else schema.keep_fixed, design.fixed, fixed)]
    if unpenalized:
        kinds.append(("random", found.random, design.random, random))
    for (kind, offered, terms, kept), gram in zip(kinds, [data.d_gram, data.z_gram], strict=False):
        lost = np.setdiff1d(offered, terms.columns[kept])
        if not len(lost):
            continue
        unit = correlations(gram)[kept]
        parts = cholesky_solve(
            cholesky_of_gram(unit[:, kept]), unit[:, np.isin(terms.columns, lost).nonzero()[0]]
        )
        partners = schema.names_of(terms.columns[kept][(np.abs(parts) > 1e-4).any(axis=1)])
        warn(
            f"The {kind} effects of {listing(schema.names_of(lost))} are set to 0: these columns "
            f"are constant or linearly dependent on {listing(partners) or 'the intercept'}. "
            "Drop the redundant columns to choose which ones stay."
        )
