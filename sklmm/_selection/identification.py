"""Warnings about what the data cannot tell apart."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._design.covariance import CovariancePattern
from .._design.rows import Rows, restrict
from .._design.training import ScaledTable
from .._input.schema import INTERCEPT
from .._input.table import listing
from .._model.effect_tests import EffectTests
from .._model.linalg import correlations, independent_columns, invert_gram, regressions, row_dots
from .._model.reduced import Reduced
from .._model.reduction import reduce_rows
from .._model.stacks import transposed
from .._solvers.problem import Model
from .._typing import Array
from ..exceptions import warn
from .criteria import Problem

_CLEAR_EFFECT = 16  # the t^2 at which the lost part of a column is worth a warning
_ROUNDING = 2 * np.finfo(float).eps
_CENTRE_FIRST = "If they are powers or products, subtract each column's mean before forming them."


def _warn_if_aliased(scaled: ScaledTable) -> None:
    """Name the columns of factors and bases that were dropped because others imply them."""
    if (aliases := scaled.aliases) is None:
        return
    schema = scaled.table.spec.schema
    partners = np.setdiff1d(aliases.involved(schema.covariates), INTERCEPT)
    warn(
        f"{listing(schema.names_of(np.sort(aliases.columns)))} cannot be estimated, and "
        f"{'is' if len(aliases.columns) == 1 else 'are'} dropped. Among "
        f"{listing(schema.term_names(partners))}, some combination of levels has no rows, or one "
        "term implies a part of another. Merge levels or remove a term to choose what stays."
    )


def _warn_if_dependent(problem: Problem, scaled: ScaledTable, unpenalized: bool) -> None:
    """Name the unpenalized columns that had to be left at zero, and those they depend on."""
    spec, design, data = scaled.table.spec, scaled.design, problem.matrices
    schema = spec.schema
    fixed, random = problem.identified
    kinds = [("fixed", schema.fixed if unpenalized else schema.keep_fixed, design.fixed, fixed)]
    if unpenalized:
        kinds.append(("random", spec.random, design.random, random))
    for (kind, offered, terms, kept), gram in zip(kinds, [data.x_gram, data.z_gram], strict=False):
        if set(offered.tolist()).issubset(terms.columns[kept].tolist()):
            continue
        lost = np.setdiff1d(offered, terms.columns[kept])
        if kind == "fixed" and scaled.aliases is not None:
            lost = np.setdiff1d(lost, scaled.aliases.columns)
        if not len(lost):
            continue
        parts = regressions(correlations(gram), kept, np.isin(terms.columns, lost).nonzero()[0])
        partners = schema.names_of(terms.columns[kept][(np.abs(parts) > 1e-4).any(axis=1)])
        warn(
            f"The {kind} effects of {listing(schema.names_of(lost))} are set to 0: these columns "
            f"are constant or linearly dependent on {listing(partners) or 'the intercept'}. "
            f"Drop the redundant columns to choose which ones stay. {_CENTRE_FIRST}"
        )


def _with_remainders(rows: Rows, kept: Array, lost: Array, parts: Array, random: Array) -> Rows:
    """Return rows with the kept columns, and what those leave unexplained of the lost ones."""
    selected = restrict(rows, kept, random)
    return replace(selected, x=np.hstack([selected.x, rows.x[:, lost] - selected.x @ parts]))


def _warn_if_signal_is_lost(problem: Problem, scaled: ScaledTable, model: Model) -> None:
    """Warn if a column that was dropped as dependent differs from the others in a way that fits y.

    Sums of squares cannot tell nearly dependent columns from dependent ones, but the rows can.
    """
    terms, kept = scaled.design.fixed, problem.identified[0]
    if len(kept) == len(terms):
        return
    lost = np.setdiff1d(np.arange(len(terms)), kept)
    parts = regressions(problem.matrices.x_gram, kept, lost)
    rows = scaled.rows.map(_with_remainders, kept, lost, parts, model.random)
    data = reduce_rows(rows).data
    marginal = data.at(model.cov_factor[model.random])
    coef = np.zeros(data.n_fixed)
    first = np.arange(len(kept))
    coef[first] = regressions(marginal.information, first, np.array([-1]))[:, 0]
    tests = EffectTests(marginal, first, marginal.residual_squares(coef) / data.n)
    magnitude = 1 + np.abs(terms.centre) / terms.scale
    rounding = _ROUNDING * (magnitude[lost] + magnitude[kept] @ np.abs(parts))
    matters = tests.of_fixed_effects()[1][len(kept) :] > _CLEAR_EFFECT
    rest = np.arange(len(kept), data.n_fixed)
    explained = (data.d_gram[first][:, rest] * regressions(data.d_gram, first, rest)).sum(axis=0)
    matters &= data.d_gram[rest, rest] - explained > data.n * rounding**2
    if matters.any():
        names = scaled.table.source.schema.names_of
        partners = kept[(np.abs(parts[:, matters]) > 1e-4).any(axis=1)]
        warn(
            f"{listing(names(terms.columns[lost[matters]]))} can hardly be told from a combination "
            f"of {listing(names(terms.columns[partners]))}, yet the slight difference explains "
            f"part of y. The fit cannot resolve it. {_CENTRE_FIRST}"
        )


def _covariance_is_identified(
    data: Reduced, covariance: CovariancePattern, *, knows_sigma: bool = False
) -> bool:
    """Tell whether ``sigma^2 I + z_i G z_i'``, over all groups, determines sigma^2 and G."""
    count = data.n_random
    if (knows_sigma or data.n > data.ranks.sum()) and data.ranks.max() == count:
        return True
    # The Gram matrix of the derivatives in the entries of G, then in sigma^2.
    a, b = covariance.entries(count)
    gram = np.empty((len(a) + 1, len(a) + 1))
    gram[:-1, :-1] = covariance.entry_gram(data.z)
    gram[-1] = gram[:, -1] = np.append(data.z_gram[a, b], data.n)
    unknown = np.arange(len(a) + (not knows_sigma))
    return bool(independent_columns(gram, unknown)[unknown].all())


def _unidentified_by_factor(
    problem: Problem, random: Array, *, knows_sigma: bool = False
) -> Iterator[Array]:
    """Yield the effects of each factor whose covariance the rows do not determine."""
    selected = problem.likelihood.select(np.zeros(0, dtype=int), random)
    for effects, alone in selected.by_factor() if len(random) else ():
        assert isinstance(alone.matrices, Reduced)
        covariance = problem.covariance.on(random[effects])
        if not _covariance_is_identified(alone.matrices, covariance, knows_sigma=knows_sigma):
            yield random[effects]


def variances_are_identified(problem: Problem, random: Array) -> bool:
    """Tell whether the rows determine these effects' covariance, and the residual variance."""
    return not list(_unidentified_by_factor(problem, random))


def _reproduced_effects(data: Reduced) -> Array:
    """Mark the random effects whose every group the fixed effects can fit by themselves."""
    if data.n_fixed < data.n_groups:
        return np.zeros(data.n_random, dtype=bool)
    cross = transposed(data.z) @ data.d[:, :, :-1]
    explained = row_dots(cross @ invert_gram(data.d_gram[:-1, :-1]), cross).sum(axis=0)
    return explained > (1 - 1e-8) * data.z_gram.diagonal()


def _warn_if_variances_unidentified(
    problem: Problem, scaled: ScaledTable, data: Reduced, random: Array
) -> None:
    schema = scaled.table.source.schema
    names = np.array(schema.names_of(scaled.design.random.columns[random]))
    if (reproduced := _reproduced_effects(data)).any():
        warn(
            f"The fixed effects can fit every group's own {listing(names[reproduced])}, which "
            "leaves nothing to estimate that variance from, and makes the standard errors too "
            "small. Use fewer columns that are constant within groups, or "
            f"{schema.remedies.no_random_effects}."
        )
    elif not _covariance_is_identified(data, problem.covariance.on(random)):
        warn(
            f"These rows cannot tell the variances of {listing(names)} and of the residual apart: "
            "other values of random_cov_ or sigma2_ fit exactly as well. The groups have too few "
            f"distinct values of these columns. {problem.covariance.how_to_simplify(schema)}"
        )


def warn_of_redundant_variances(problem: Problem, scaled: ScaledTable) -> None:
    """Check the covariance of a stated model that has no residual variance to estimate."""
    random, schema = problem.identified[1], scaled.table.source.schema
    if len(random) < 2:
        return
    for effects in _unidentified_by_factor(problem, random, knows_sigma=True):
        names = schema.names_of(scaled.design.random.columns[effects])
        warn(
            f"These rows cannot tell the variances of {listing(names)} apart: other values of "
            "random_cov_ fit exactly as well, and tests count too many parameters. "
            f"{problem.covariance.on(effects).how_to_simplify(schema)}"
        )


def warn_of_lost_columns(
    problem: Problem, scaled: ScaledTable, lams: tuple[float, ...] | None
) -> None:
    """Name the columns that were asked for, and that others imply."""
    unpenalized = 0.0 in (lams or ())
    _warn_if_aliased(scaled)
    if unpenalized or len(scaled.table.source.schema.keep_fixed):
        _warn_if_dependent(problem, scaled, unpenalized)


def warn_if_unidentified(
    problem: Problem, scaled: ScaledTable, model: Model, lams: tuple[float, ...] | None
) -> None:
    """Check a fitted model. At ``lam=0`` that is the stated one, even where a variance is 0."""
    warn_of_lost_columns(problem, scaled, lams)
    if 0.0 not in (lams or ()):
        _warn_if_signal_is_lost(problem, scaled, model)
    random = problem.identified[1] if lams == (0.0,) else model.random
    selected = problem.likelihood.select(model.fixed, random)
    for effects, alone in selected.by_factor() if len(random) else ():
        assert isinstance(alone.matrices, Reduced)
        _warn_if_variances_unidentified(problem, scaled, alone.matrices, random[effects])
