"""The normal model with no random effects, whose covariance S is a matrix over the visits.

Series i has the inverse covariance ``W_i``, padded with zeros at the visits that it lacks. With r
the residuals and ``H = sum(X_i' W_i X_i)``, let ``e_i = W_i r_i`` and ``U_i = W_i X_i H^(-1/2)``.
All derivatives in S are sums of products of those three, so their cost hardly grows with the
number of parameters. A *change* is a symmetric matrix A by which S might move.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._design.rows import Rows
from .._errors.operators import by_row
from .._errors.visits import Patterns, VisitGrid, Visits
from .._typing import Array
from .group_reduction import EXACT_FIT
from .linalg import cholesky_of_gram, cholesky_solve, lower_inverse, residual_combination


@dataclass(frozen=True)
class VisitData:
    """The columns ``[X y]`` by series and visit, each row at a precision of 1."""

    table: Array
    patterns: Patterns
    visit_strata: Array | None  # the stratum of each visit

    @classmethod
    def of(cls, rows: Rows, visits: Visits) -> "VisitData | None":
        """Lay out these rows, or return None if their covariance depends on more than the visit."""
        layout = rows.layout
        assert layout is not None
        assert layout.gaps is not None
        assert layout.times is not None
        if rows.z.shape[1] or layout.log_covariate is not None or (rows.working_weight < 1).any():
            return None
        grid, visit_strata = VisitGrid.of(visits, layout.gaps, layout.times), None
        if layout.strata is not None:
            visit_strata = np.zeros(len(visits), dtype=int)
            visit_strata[grid.visit] = layout.strata
            if (visit_strata[grid.visit] != layout.strata).any():
                return None
        columns = by_row(
            rows.frequency * np.sqrt(layout.precision), np.column_stack([rows.x, rows.y])
        )
        return cls(grid.spread(columns), Patterns.of(grid.spread(rows.frequency)), visit_strata)

    @property
    def n(self) -> float:
        return float(self.patterns.counts @ self.patterns.weights.sum(axis=1))

    def at(self, relative_cov: Array, *, reml: bool) -> "VisitModel":
        """Return the model in which S is the best multiple of this matrix, at the best beta."""
        whiteners, logdet = self.patterns.factored(relative_cov)
        white = whiteners[self.patterns.of_series] @ self.table
        flat = white.reshape(-1, white.shape[2])
        gram = flat.T @ flat
        root = cholesky_of_gram(gram[:-1, :-1])
        residuals = white @ residual_combination(cholesky_solve(root, gram[-1, :-1]))
        n = max(self.n - reml * len(root), 1)
        sigma2 = max(float(np.vdot(residuals, residuals)), EXACT_FIT * gram[-1, -1], 1e-200) / n
        deviance = logdet + n * math.log(sigma2) + 2 * reml * np.log(root.diagonal()).sum()
        return VisitModel(self, reml, sigma2, float(deviance), whiteners, white, residuals, root)


@dataclass(frozen=True)
class VisitModel:
    """The likelihood at one S. Its derivatives are those of ``-loglik`` in ``S / sigma^2``."""

    data: VisitData
    reml: bool
    sigma2: float
    deviance: float  # without its constant
    whiteners: Array  # by pattern
    white: Array  # [X y], by series
    white_residuals: Array
    root: Array  # the Cholesky factor of H

    @cached_property
    def _inverses(self) -> Array:
        """The matrices W, by pattern."""
        return self.whiteners.swapaxes(1, 2) @ self.whiteners

    @cached_property
    def _solved(self) -> Array:
        """The matrices ``[U_i e_i]``, with e in units of sigma."""
        scaled = np.empty(self.white.shape)
        scaled[:, :, :-1] = self.white[:, :, :-1] @ lower_inverse(self.root).T
        scaled[:, :, -1] = self.white_residuals / self.sigma2**0.5
        return self.whiteners.swapaxes(1, 2)[self.data.patterns.of_series] @ scaled

    @cached_property
    def _scatter(self) -> Array:
        """The sums of ``e_i e_i'`` by pattern, with ``U_i U_i'`` added under REML."""
        solved = self._solved if self.reml else self._solved[:, :, -1:]
        patterns = self.data.patterns
        solved = solved[patterns.of_series.argsort(kind="stable")]
        starts = patterns.counts.cumsum() - patterns.counts
        return np.add.reduceat(solved @ solved.swapaxes(1, 2), starts)

    @cached_property
    def _summed_inverses(self) -> Array:
        return self.data.patterns.counts[:, None, None] * self._inverses

    @property
    def gradient(self) -> Array:
        """The matrix G for which the derivative along A is ``tr(G A)``."""
        return (self._summed_inverses - self._scatter).sum(axis=0) / 2

    def _traces(self, changes: Array, by_pattern: Array) -> Array:
        """Return the sum over the patterns of ``tr(A W B M)``, for all pairs of changes A and B."""
        size = changes.shape[1]
        products = self._inverses.reshape(-1, size**2).T @ by_pattern.reshape(-1, size**2)
        products = products.reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, size**2)
        flat = changes.reshape(len(changes), size**2)
        return flat @ products @ flat.T

    def expected_information(self, changes: Array) -> Array:
        """Return ``sum(tr(A W_i B W_i)) / 2``, the information by ML."""
        return self._traces(changes, self._summed_inverses) / 2

    def _forms(self, changes: Array, left: Array, right: Array) -> Array:
        """Return ``sum(left_i' A right_i)`` for each change A."""
        size, count = changes.shape[1], len(left)
        products = left.reshape(count, -1).T @ right.reshape(count, -1)
        products = products.reshape(size, left.shape[2], size, right.shape[2])
        return np.tensordot(changes, products, ([1, 2], [0, 2]))

    def information_changes(self, changes: Array) -> Array:
        """Return ``P_A = sum(U_i' A U_i)``, by which ``H^-1`` grows along A, relative to itself."""
        u = np.ascontiguousarray(self._solved[:, :, :-1])
        return self._forms(changes, u, u)

    def curvature(self, changes: Array) -> Array:
        """Return the second derivatives along pairs of changes, with beta at its best.

        REML's lack the term ``-tr(P_A P_B) / 2``, which is small and costly.
        """
        with_coef = self._forms(changes, self._solved[:, :, :-1], self._solved[:, :, -1:])[:, :, 0]
        within = self._traces(changes, self._scatter - self._summed_inverses / 2)
        return within - with_coef @ with_coef.T

    def summed_squares(self, changes: Array) -> Array:
        """Return the sum of ``U_i' A W_i A U_i`` over the series and the changes."""
        size, u = changes.shape[1], self._solved[:, :, :-1]
        flat = changes.reshape(len(changes), size**2)
        products = (flat.T @ flat).reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, size**2)
        middles = (self._inverses.reshape(-1, size**2) @ products).reshape(-1, size, size)
        return np.tensordot(u, middles[self.data.patterns.of_series] @ u, ([0, 1], [0, 1]))
