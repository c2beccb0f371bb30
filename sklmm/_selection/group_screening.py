"""Screening the columns that only differences between groups can tell apart.

A column that is constant within groups enters a regression on m groups, not on N rows. About m
such columns reproduce the random intercept whatever they hold. Their products with a covariate do
the same to its random slope.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._design.covariance import CovariancePattern
from .._design.rows import Rows
from .._design.terms import Terms
from .._input.grouping import PerGroup
from .._input.rows import Partitioned
from .._model.group_reduction import reduce_sums
from .._model.linalg import residual_combination, row_dots
from .._model.stacks import transposed
from .._model.sums import group_sums
from .._solvers.newton import Control, minimize
from .._solvers.normal import NormalLikelihood
from .._solvers.objective import Objective
from .._solvers.problem import Candidates
from .._solvers.starts import cold_start
from .._typing import Array
from .screening import is_wide, survivors_of
from .unpenalized import PILOT_RIDGE

CROWDED = 0.5  # with more such columns per group than this, BIC lets noise take over
_ABSORBED = 0.95  # the share of a column's squares that one random effect must take up
_SAMPLED = 8  # one group in so many holds well over 1 - _ABSORBED of the squares
_RUNNERS_UP = 2  # survivors beyond the best model by EBIC


@dataclass(frozen=True)
class _ColumnSums:
    """The sums ``Z_i' W X_i``, and what is needed of ``Z_i' W Z_i`` and of ``X' W X``."""

    zz: PerGroup  # its first column, and its diagonal
    zx: PerGroup
    squares: Array

    def __add__(self, other: "_ColumnSums") -> "_ColumnSums":
        return _ColumnSums(self.zz + other.zz, self.zx + other.zx, self.squares + other.squares)


def _squares(rows: Rows) -> Array:
    return np.einsum("i,ij,ij->j", rows.weight, rows.x, rows.x)


def _column_sums(rows: Rows) -> _ColumnSums:
    grouping, weighted = rows.grouping, rows.z * rows.weight[:, None]
    first = grouping.cross(weighted, rows.z[:, :1])[:, :, 0]
    zz = PerGroup(grouping.ids, np.stack([first, grouping.total(weighted * rows.z)], axis=2))
    zx = PerGroup(grouping.ids, grouping.cross(weighted, rows.x))
    return _ColumnSums(zz, zx, _squares(rows))


def _explained(sums: _ColumnSums) -> Iterator[Array]:
    """Yield the columns' squares that the random intercept explains, then each slope with it."""
    zz, zx = sums.zz.in_label_order(), sums.zx.in_label_order()
    size = np.maximum(zz[:, 0, :1], 1e-300)
    yield (by_intercept := (zx[:, 0] ** 2 / size).sum(axis=0))
    for k in range(1, zz.shape[1]):
        mean = zz[:, k, :1] / size
        spread = zz[:, k, 1:] - mean**2 * size
        spread[spread <= 1e-10 * zz[:, k, 1:]] = np.inf
        yield by_intercept + ((zx[:, k] - mean * zx[:, 0]) ** 2 / spread).sum(axis=0)


def _absorbed(sums: _ColumnSums) -> Iterator[Array]:
    """Yield, for the random intercept and then each slope, the columns that it absorbs first."""
    taken = np.zeros(len(sums.squares), dtype=bool)
    for explained in _explained(sums):
        yield (new := (explained > _ABSORBED * sums.squares) & ~taken)
        taken |= new


def _of_some_groups(rows: Rows) -> _ColumnSums:
    """Sum the columns over one group in every few."""
    is_sampled = rows.grouping.repeat(rows.grouping.ids % _SAMPLED == 0)
    grouping, at = rows.grouping.of_rows(is_sampled.nonzero()[0])
    weight = rows.weight[at]
    return _column_sums(
        Rows(rows.x[at], rows.z[at], rows.y[at], weight, np.ones(len(at)), grouping)
    )


def may_have_many_group_columns(rows: Partitioned[Rows], n_groups: int) -> bool:
    """Return False if a few groups alone show that most columns vary within groups."""
    some, most = rows.total(_of_some_groups), (1 - _ABSORBED) * rows.total(_squares)
    counts = (np.count_nonzero(some.squares - each <= most) for each in _explained(some))
    return any(count > CROWDED * n_groups for count in counts)


def _whole(columns: Array, terms: Terms) -> Array:
    """Remove from a mask of columns the terms that it holds only in part."""
    return columns & ~np.isin(terms.fixed, terms.fixed[~columns])


def _with_columns(rows: Rows, columns: Array) -> Rows:
    return replace(rows, x=rows.x[:, columns])


def screen_group_level(
    rows: Partitioned[Rows],
    fixed: Candidates,
    terms: Terms,
    n_effective: float,
    *,
    covariance: CovariancePattern,
    control: Control,
) -> Array:
    """Return the positions of the fixed candidates that go on.

    A model without the group-level columns gives each group a standardized prediction of its random
    effect. The lasso then regresses those m values on the columns.
    """
    sums = rows.total(_column_sums)
    n_groups = len(sums.zz.ids)
    crowds = {
        effect: columns
        for effect, columns in enumerate(_whole(each, terms) for each in _absorbed(sums))
        if (columns & ~fixed.keep).sum() > max(CROWDED * n_groups, _RUNNERS_UP)
    }
    kept = fixed.keep | ~np.any([np.zeros_like(fixed.keep), *crowds.values()], axis=0)
    if not crowds:
        return kept.nonzero()[0]
    base = (fixed.keep if is_wide(kept.sum(), n_effective) else kept).nonzero()[0]
    reduction = reduce_sums(rows.map(_with_columns, base).total(group_sums))
    objective = Objective.unpenalized(
        NormalLikelihood(reduction.data), covariance, ridge=PILOT_RIDGE
    )
    point = minimize(objective, cold_start(objective), control).point
    marginal = reduction.data.at(point.cov_factor)
    x = marginal.whitening.whitener @ reduction.reduce(sums.zx.in_label_order())
    values = np.concatenate(
        [x, (marginal.d @ residual_combination(point.coef))[:, :, None]], axis=2
    )
    cov = point.cov_factor @ point.cov_factor.T + 1e-8 * np.eye(len(point.row_norms))  # may be zero
    for effect, columns in crowds.items():
        z = marginal.z @ cov[effect]
        direction = z / np.sqrt(np.maximum(row_dots(z, z), 1e-300))[:, None]
        order = fixed.priority[columns[fixed.priority]]
        scores = row_dots(transposed(values[:, :, np.append(order, -1)]), direction[:, None])
        chosen = survivors_of(
            scores, order, fixed, terms, n_groups, n_groups // 2, lambda best: best + _RUNNERS_UP
        )
        kept[order[chosen[1]]] = True
    going_on = terms.with_needs(terms.fixed[kept].tolist())
    return terms.masks(going_on)[0].nonzero()[0]
