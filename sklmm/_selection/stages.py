"""Posing a search: checking its size, screening its candidates and putting them in order."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._arrays import among
from .._design.covariance import BlockCovariance
from .._design.rows import Rows, regrouped
from .._design.scaling import ScaledColumns
from .._design.training import ScaledTable, TrainingTable
from .._input.factors import column_number, factor_of
from .._input.remedies import either
from .._input.schema import INTERCEPT, Schema
from .._input.table import listing
from .._memory import require_memory
from .._model.crossing import too_large_for
from .._model.factor_sums import crossing_of
from .._model.marginal import ModelData
from .._solvers.geometry import MANY_EFFECTS, geometry_of
from .._solvers.newton import Control
from .._solvers.normal import NormalLikelihood
from .._solvers.norms import term_norm
from .._solvers.problem import Candidates
from .._typing import Array
from ..exceptions import InputError
from .aliasing import drop_aliased, has_compound_terms
from .criteria import Criterion, Problem
from .group_screening import CROWDED, may_have_many_group_columns, screen_group_level
from .screening import is_wide, screen
from .settings import Plan, Settings

_SCREENING_TOLERANCE = 0.01  # screening needs only a rough covariance
_BLOCK_COPIES = 14  # in the evaluations that a search holds at once
_ITERATION_COPIES = 40  # numbers for each probe and level, and for each cell


def _joint_workspace(table: TrainingTable, without_iteration: str | None) -> float:
    """Return how many numbers several factors need. Refuse what only dense blocks could give."""
    raw, schema = table.source.rows.local(), table.spec.schema
    if raw is None or raw.levels is None or not len(table.spec.random):
        return 0.0
    widths = np.bincount(factor_of(table.spec.random), minlength=len(schema.factors)).tolist()
    crossing, counts = crossing_of(raw.levels), raw.levels.counts
    by_level = 2 * sum(counts) * sum(widths) * max(widths) ** 2
    if not (n_probes := crossing.n_probes(widths)):
        return _BLOCK_COPIES * crossing.largest_block(widths)[1] + by_level
    if without_iteration:
        raise too_large_for(without_iteration, [each.name for each in schema.factors], counts)
    cells = sum(each.size for each in crossing.cells.values()) / 2
    probed = n_probes * int(np.dot(counts, widths)) * max(widths)
    return _ITERATION_COPIES * (probed + cells * max(widths) ** 2 / 4) + by_level


def check_memory(
    table: TrainingTable, plan: Plan, copies: float, without_iteration: str | None = None
) -> None:
    """Refuse a fit that would not fit in memory. ``copies`` is its size over an ordinary fit's.

    The multiples are those of the peaks that were measured over tables of many shapes.
    ``without_iteration`` names anything that was asked for and that needs dense blocks.
    """
    source, moments, q = table.source, table.moments, len(table.spec.random)
    p, sizes = len(source.schema.fixed) + 2, moments.groups.values[:, 0]
    rows = 0 if source.rows.local() is None else 2 * moments.n_rows * (p + q)
    rows *= 3 if table.spec.has_error_parameters else 1
    if is_wide(p - 1, moments.n_effective):
        rows, p = 3 * rows + len(sizes) * q * p, min(p, int(moments.n_effective) // 2)
    rank = min(q, moments.largest_group)
    reducing = len(sizes) * q * (2.5 * q + 1.5 * p)
    held = 1 if plan.is_unpenalized else 1.8  # a search keeps the full data beside a selection's
    solving = held * len(sizes) * rank * (5 * p + 7 * q + 4 * rank)
    hessian = geometry_of(table.spec.covariance).workspace(q, len(sizes))
    joint = _joint_workspace(table, without_iteration)
    require_memory(
        copies * (rows + max(reducing, solving)) + hessian + joint + 10 * p**2,
        f"{q} random and {len(source.schema.fixed)} fixed candidates in {len(sizes)} groups",
        either(
            source.schema.remedies.fewer_slopes,
            source.schema.remedies.fewer_fixed,
            "pass a Dask DataFrame" * (rows > reducing),
        ),
    )


def _in_order(columns: ScaledColumns, keep: Array, schema: Schema) -> Candidates:
    """Rank the columns: kept ones, the intercept, then the others by name.

    So the order of a table's columns does not matter. That of a formula's terms does.
    """
    positions: list = columns.columns.tolist()
    keys = positions
    if schema.named and schema.formula is None:
        terms = schema.terms_of(columns.columns).tolist()
        names = dict(zip(dict.fromkeys(terms), schema.term_names(columns.columns), strict=True))
        keys = [names[term] for term in terms]
    order = sorted(
        range(len(keep)),
        key=lambda j: (not keep[j], column_number(positions[j]) != INTERCEPT, keys[j]),
    )
    return Candidates(keep, np.array(order, dtype=int))


def _candidates(scaled: ScaledTable) -> tuple[Candidates, Candidates]:
    """Return the fixed and the random candidates. The parents of a kept term are kept too."""
    spec, design, terms = scaled.table.spec, scaled.design, scaled.terms
    kept = terms.of(
        among(design.fixed.columns, spec.kept_fixed),
        among(design.random.columns, spec.kept_random),
    )
    fixed, random = terms.masks(terms.with_needs(kept))
    return _in_order(design.fixed, fixed, spec.schema), _in_order(
        design.random, random, spec.schema
    )


def check_method(table: TrainingTable, plan: Plan) -> None:
    """Refuse a model that ``method="em"`` cannot fit."""
    spec, schema = table.spec, table.spec.schema
    if plan.method == "em" and schema.has_factors:
        raise InputError(
            "method='em' fits one grouping factor, and there are several. Use method='path'."
        )
    if plan.method != "em" or plan.is_unpenalized:
        return
    for columns in (schema.fixed, spec.random):
        terms = schema.terms_of(columns)
        if len(shared := columns[1:][terms[1:] == terms[:-1]]):
            raise InputError(
                "method='em' selects one column at a time, and these terms have several: "
                f"{listing(schema.term_names(shared))}. Use method='path'."
            )
    if isinstance(spec.covariance, BlockCovariance):
        raise InputError(
            "method='em' fits a full or a diagonal covariance, and the formula's bars ask for one "
            "in blocks. Use method='path'."
        )


def screen_candidates(
    scaled: ScaledTable, settings: Settings, weigh: Callable[[Rows], Rows] = lambda rows: rows
) -> ScaledTable:
    """Cut down fixed candidates that are too many for the groups, or the rows, or redundant."""
    design, moments = scaled.design, scaled.table.moments
    control = replace(settings.control, tol=_SCREENING_TOLERANCE)
    effect_factors, labels = factor_of(design.random.columns), scaled.table.source.factor_labels
    for factor in np.unique(effect_factors) if 0.0 not in (settings.plan.lams or ()) else ():
        n_groups = len(labels[factor] if labels else moments.groups.ids)
        if len(scaled.design.fixed) <= CROWDED * n_groups:
            continue
        rows = scaled.rows.map(weigh)
        rows = rows.map(lambda part, k: regrouped(part, k)[0], factor) if labels else rows
        if len(design.random) > MANY_EFFECTS and not may_have_many_group_columns(rows, n_groups):
            continue
        fixed, terms = _candidates(scaled)[0], scaled.terms
        covariance = scaled.covariance.on((effect_factors == factor).nonzero()[0])
        kept = screen_group_level(
            rows, fixed, terms, moments.n_effective, covariance=covariance, control=control
        )
        scaled = scaled.with_fixed(kept)
    scaled = _screen_if_wide(scaled, settings, weigh, control)
    if not has_compound_terms(scaled.table.spec.schema):
        return scaled
    return drop_aliased(scaled, _candidates(scaled)[0], is_stated=settings.plan.is_unpenalized)


def _screen_if_wide(
    scaled: ScaledTable, settings: Settings, weigh: Callable[[Rows], Rows], control: Control
) -> ScaledTable:
    """With about as many fixed candidates as rows, keep those that a lasso finds."""
    design, n_effective = scaled.design, scaled.table.moments.n_effective
    if not is_wide(len(design.fixed), n_effective):
        return scaled
    fixed = _candidates(scaled)[0]
    unpenalized = 0.0 in (settings.plan.lams or ())
    count = len(design.fixed) if unpenalized else int(fixed.keep.sum())
    is_allowed = count == n_effective and not settings.estimates_dispersion  # a saturated model
    if count >= max(n_effective, 2) and not is_allowed:
        raise InputError(
            f"{count} unpenalized coefficients cannot be estimated from {n_effective:g} distinct "
            "rows. "
            + either(
                "select among them, with a penalty and a shorter keep_fixed",
                scaled.table.spec.schema.remedies.fewer_fixed,
            )
        )
    if unpenalized:
        return scaled
    rows = scaled.rows.local()
    if rows is None:
        raise InputError(
            f"X has {len(design.fixed)} candidates for {n_effective:g} rows, and screening them "
            "needs the rows in memory. Pass X.compute() and y.compute()."
        )
    kept = screen(
        weigh(rows), fixed, scaled.terms, n_effective, covariance=scaled.covariance, control=control
    )
    return scaled.with_fixed(kept)


def pose_problem(
    scaled: ScaledTable, data: ModelData, settings: Settings, on_progress: Callable[[], object]
) -> Problem:
    """Gather the likelihood, the candidates and the criterion into the problem of one search."""
    (fixed, random), terms = _candidates(scaled), scaled.terms
    if not terms.is_single:
        fixed = replace(fixed, norm=term_norm(data.d_gram, data.n, terms.fixed, terms))
        random = replace(random, norm=term_norm(data.z_gram, data.n, terms.random, terms))
    return Problem(
        likelihood=NormalLikelihood(data.reporting_to(on_progress)),
        fixed=fixed,
        random=random,
        terms=terms,
        covariance=scaled.covariance,
        criterion=Criterion.named(settings.criterion, scaled),
        control=settings.control,
        on_progress=on_progress,
    )
