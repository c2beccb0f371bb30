"""Kenward and Roger's (1997) covariance and tests, as in pbkrtest, with no N x N matrix.

Let ``G_i`` be the derivative of V in variance parameter i, ``H = X' V^-1 X``, and
``U = V^-1 X H^(-1/2)``. With ``P_i = U' G_i U`` and ``Q_ij = (G_i U)' V^-1 (G_j U)``, REML's
expected information is ``(tr(V^-1 G_i V^-1 G_j) - 2 tr(Q_ij) + tr(P_i P_j)) / 2``. With W its
inverse, the covariance of beta is ``sigma^2 H^(-1/2) (I + 2 sum W_ij (Q_ij - P_i P_j)) H^(-1/2)``.

The term in V's second derivatives is left out. It is zero for random effects, and without it the
result does not depend on how the parameters are chosen. So the first parameter here is the overall
scale, whose G is V. Then come the random effects', each with ``G = Z v v' Z'`` for some direction
v, and last the errors'.

A model with no random effects, which pbkrtest cannot take, has the observed information in place
of the expected one. That is the *linear* form of the R package mmrm.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from .._design.covariance import CovariancePattern
from .._design.rows import Rows, with_errors
from .._errors.operators import ErrorOperator
from .._errors.structure import ErrorStructure
from .._input.factors import row_levels
from .._input.schema import Schema
from .._memory import require_memory
from .._model.joint import square_factor
from .._model.joint_rows import marginal_rows
from .._model.linalg import cholesky_of_gram, lower_inverse, row_dots
from .._model.marginal import ModelData
from .._model.marginal_rows import MarginalRows
from .._model.posterior import full_rank
from .._model.reduction import reduce_rows
from .._model.stacks import summed
from .._selection.error_choice import ErrorChoice, coordinates_for
from .._solvers.visit_newton import VisitPoint
from .._storage import record
from .._typing import Array
from .satterthwaite import (
    Satterthwaite,
    information_of_errors,
    information_over_visits,
    principal_errors,
    visit_point,
)

_STEP = 1e-4  # of differences, relative to the distance over which a derivative changes
_MOST_PROBES = 64  # a trace is exact for series of so many rows; rows further apart add little

Change = Callable[[Array], Array]  # multiplies columns by some G_i


@record("kenward-roger")
@dataclass(frozen=True)
class KenwardRoger:
    """The adjusted covariance, and what the tests of any combinations follow from."""

    cov: Array
    unadjusted: Satterthwaite  # by the expected information

    def df(self, combinations: Array) -> Array:
        """For a single combination, the degrees of freedom are Satterthwaite's."""
        return self.unadjusted.df(combinations)

    def scale_and_df(self, axes: Array) -> tuple[float, float]:
        """Match the first two moments of Wald's statistic with those of a multiple of F."""
        if (q := len(axes)) == 1:
            return self.unadjusted.scale_and_df(axes)
        unit = lower_inverse(cholesky_of_gram(axes @ self.unadjusted.cov @ axes.T)) @ axes
        changes = unit @ self.unadjusted.changes @ unit.T
        a1, a2 = (np.trace(changes, axis1=1, axis2=2) ** 2).sum(), (changes**2).sum()
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        with np.errstate(all="ignore"):
            rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
            df = 4 + (q + 2) / (q * rho - 1)
            scale = df * (1 - a2 / q) / (df - 2)
        if not (df > 0 and 0 < scale < np.inf) or abs(df - 2) < 0.01:  # F has no such moments
            return self.unadjusted.scale_and_df(axes)
        return float(scale), float(df)


def _effect_information(data: ModelData, cov_factor: Array) -> Array:
    """Return the sum of ``Z_i' V^-1 Z_i`` over the levels."""
    z = data.at(square_factor(cov_factor)).z
    return summed(z, z)


def _directions(data: ModelData, covariance: CovariancePattern, cov_factor: Array) -> Array:
    """Return a row v for each free entry of the covariance, such that the ``v v'`` span them.

    Unlike a change of one entry, each can be added to a covariance that is singular. They are
    scaled so that no level has more information on them than about 1.
    """
    z = data.at(square_factor(cov_factor)).z
    unit = np.diag(np.maximum(np.einsum("gij,gij->gj", z, z).max(axis=0), 1e-300) ** -0.5)
    rows, columns = covariance.entries(len(unit))
    return (unit[rows] + unit[columns]) / 2


def _effect_change(rows: Rows, direction: Array) -> Change:
    """Return multiplication by ``Z v v' Z'``, which links the rows of each level."""
    factor = max(int(rows.effect_factors[np.flatnonzero(direction)[0]]), 0)
    codes = row_levels(rows.grouping, rows.levels)[factor]
    by_level = sparse.csr_array((rows.z @ direction, (np.arange(len(codes)), codes)))
    return lambda columns: by_level @ (by_level.T @ columns)


def _error_change(above: ErrorOperator, below: ErrorOperator, columns: Array) -> Array:
    return (above.multiply(columns) - below.multiply(columns)) / (2 * _STEP)


def _error_neighbours(schema: Schema, errors: ErrorStructure) -> list[list[ErrorStructure]]:
    """Return the errors a step above and below in each parameter. One at its bound is known."""
    coordinates = coordinates_for(schema, errors.correlation)
    position = coordinates.position(errors)
    steps = _STEP * np.eye(len(position))[coordinates.inside(position)]
    return [[coordinates.structure(position + sign * step) for sign in (1, -1)] for step in steps]


def _error_traces(model: MarginalRows, changes: list[Change]) -> Array:
    """Return ``tr(V^-1 G) = tr(R^-1 G) - tr(T^-1 B' R^-1 G R^-1 B)`` for changes of the errors.

    The first trace is a sum over probes, each of which picks one row of every series.
    """
    rows, grouping, weighted = model.rows, model.grouping, model.weighted_loadings
    count = min(grouping.sizes.max(), _MOST_PROBES) if rows.are_correlated else 1
    rank = np.arange(len(rows.y)) - grouping.repeat(grouping.ends - grouping.sizes)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(rank), 1))
    probes = signs * (rank[:, None] % count == np.arange(count))
    solved = model.errors.solve(probes)
    return np.array(
        [
            rows.frequency @ row_dots(solved, change(probes))
            - model.forms(change(weighted), weighted).sum()
            for change in changes
        ]
    )


def _trace_products(
    model: MarginalRows,
    data: ModelData,
    directions: Array,
    neighbours: list[list[Rows]],
    of_errors: list[Change],
) -> Array:
    """Return all ``tr(V^-1 G_i V^-1 G_j)``, by differences of ``-tr(V^-1 G_i)`` with G_i held."""
    factor, count = model.cov_factor, len(directions)

    def of_effects(sums: ModelData, cov_factor: Array) -> Array:
        return row_dots(directions @ _effect_information(sums, cov_factor), directions)

    def under_errors(rows: Rows) -> Array:
        return np.append(
            of_effects(reduce_rows(rows).data, factor),
            _error_traces(marginal_rows(rows, factor), of_errors),
        )

    here = of_effects(data, factor)
    traces = np.append(here, _error_traces(model, of_errors) if of_errors else [])
    products = np.zeros((len(traces) + 1, len(traces) + 1))
    products[0] = products[:, 0] = np.append(data.n, traces)
    for j, direction in enumerate(directions, start=1):
        near, far = (
            of_effects(data, np.column_stack([factor, (k * _STEP) ** 0.5 * direction]))
            for k in (1, 2)
        )
        products[1 : count + 1, j] = (3 * here - 4 * near + far) / (2 * _STEP)
    for j, (above, below) in enumerate(neighbours, start=count + 1):
        products[1:, j] = products[j, 1:] = (under_errors(below) - under_errors(above)) / (
            2 * _STEP
        )
    return (products + products.T) / 2


def _in_units(half: Array, inflation: Array, p_terms: Array) -> KenwardRoger:
    """Return to the coefficients, from combinations whose unadjusted covariance is I."""
    return KenwardRoger(
        half.T @ inflation @ half, Satterthwaite(half.T @ half, half.T @ p_terms @ half)
    )


def _over_visits(point: VisitPoint) -> KenwardRoger:
    """Adjust a fit whose covariance is a matrix over the visits, from sums over its patterns."""
    information, p_terms = information_over_visits(point)
    axes, model = principal_errors(information), point.model
    p_terms, q_sum = (
        np.tensordot(axes, p_terms, 1),
        model.summed_squares(np.tensordot(axes, point.changes, 1)),
    )
    inflation = np.eye(len(q_sum)) + 2 * (q_sum - (p_terms @ p_terms).sum(axis=0))
    return _in_units(lower_inverse(model.root) * model.sigma2**0.5, inflation, p_terms)


def kenward_roger(
    choice: ErrorChoice, covariance: CovariancePattern, cov_factor: Array, sigma2: float
) -> KenwardRoger:
    """Adjust a REML fit of the effects that are set up. Variances that are 0 count too."""
    rows, schema = choice.profile.rows.local(), choice.schema
    assert rows is not None
    if point := visit_point(choice, rows.errors, reml=True):
        return _over_visits(point)
    model, data = (
        marginal_rows(rows, full_rank(cov_factor, rows.effect_factors)),
        reduce_rows(rows).data,
    )
    directions = _directions(data, covariance, cov_factor) if len(cov_factor) else np.zeros((0, 0))
    neighbours = [
        [with_errors(rows, each) for each in pair]
        for pair in _error_neighbours(schema, rows.errors)
    ]
    of_errors: list[Change] = [
        partial(_error_change, above.error_operator(), below.error_operator())
        for above, below in neighbours
    ]
    changes = [model.multiply, *(_effect_change(rows, each) for each in directions), *of_errors]
    n, p = rows.x.shape
    require_memory(
        len(changes) * (n * (p + 4) + p**2),
        f"Kenward-Roger tests with {len(changes)} variance parameters and {n} rows",
        "With so many rows inference='satterthwaite' gives nearly the same.",
    )
    half = lower_inverse(cholesky_of_gram(model.x_solved.T @ rows.x))
    u = model.x_solved @ half.T
    changed = np.array([change(u) for change in changes])
    p_terms = u.T @ changed
    if len(directions):
        information = _trace_products(model, data, directions, neighbours, of_errors)
        information += np.tensordot(p_terms, p_terms, ([1, 2], [1, 2]))
        for column in changed.transpose(2, 1, 0):
            information -= 2 * column.T @ model.solve(np.ascontiguousarray(column))
        axes = principal_errors(information / 2)
    else:
        axes = principal_errors(information_of_errors(choice, rows.errors))
    p_terms, inflation = np.tensordot(axes, p_terms, 1), np.eye(p)
    for axis, p_term in zip(axes, p_terms, strict=True):
        along = np.tensordot(axis, changed, 1)
        inflation += 2 * (along.T @ model.solve(along) - p_term @ p_term)
    return _in_units(half * sigma2**0.5, inflation, p_terms)
