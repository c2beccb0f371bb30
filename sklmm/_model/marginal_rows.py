"""The marginal model on the rows themselves: V^-1 and its relatives, with no N x N matrix.

With ``B = Z L`` and ``T_i = I + B_i' W_i B_i``, ``V^-1 = W - W B T^-1 B' W``. W is the inverse
of the errors' covariance R. Rows and groups are in the order of ``grouping``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._design.rows import Rows
from .._errors.operators import ErrorOperator
from .._input.grouping import Grouping
from .._typing import Array
from .linalg import row_dots
from .stacks import inverse_root, transposed

_BLOCK = 24  # rows of a group that are whitened at once


@dataclass(frozen=True)
class MarginalRows:
    """Products with ``V^-1`` and its relatives, for the rows of one grouping factor at one L."""

    rows: Rows
    cov_factor: Array

    @property
    def grouping(self) -> Grouping:
        return self.rows.grouping

    @cached_property
    def errors(self) -> ErrorOperator:
        return self.rows.error_operator()

    @cached_property
    def loadings(self) -> Array:
        """The matrix ``B = Z L``."""
        return self.rows.z @ self.cov_factor

    @cached_property
    def weighted_loadings(self) -> Array:
        """The matrix ``W B``."""
        return self.errors.solve(self.loadings)

    @cached_property
    def loadings_gram(self) -> Array:
        """The matrices ``B_i' W_i B_i``."""
        return self.grouping.cross(self.weighted_loadings, self.loadings)

    @cached_property
    def t_root(self) -> Array:
        """The inverse Cholesky factor of each group's T."""
        return inverse_root(self.loadings_gram)

    @cached_property
    def t_inverse(self) -> Array:
        return transposed(self.t_root) @ self.t_root

    @property
    def t_logdet(self) -> float:
        return -2 * float(np.log(self.t_root.diagonal(axis1=1, axis2=2)).sum())

    def times_t_inverse(self, left: Array) -> Array:
        """Return the entries of ``left T^-1`` that belong to each row's own levels."""
        return self.apply(left, self.t_inverse)

    def collect(self, left: Array, values: Array) -> Array:
        """Return ``left_i' values_i`` for every group, where ``left`` has the columns of B."""
        return self.grouping.cross(left, values)

    def apply(self, left: Array, effects: Array) -> Array:
        """Multiply each row of ``left`` by its group's matrix in ``effects``."""
        return self.grouping.apply(left, effects)

    def t_solve(self, effects: Array) -> Array:
        """Return ``T^-1 effects``."""
        return self.t_inverse @ effects

    def forms(self, left: Array, right: Array) -> Array:
        """Return the diagonal of ``left T^-1 right'``."""
        return row_dots(self.apply(left, self.t_inverse), right)

    def squared_forms(self, left: Array) -> Array:
        """Return the diagonal of ``left T^-2 left'``."""
        solved = self.apply(left, self.t_inverse)
        return row_dots(solved, solved)

    @property
    def innermost(self) -> tuple["MarginalRows", Array]:
        """The model of the factor with the most levels alone, and the order of its rows here."""
        return self, np.arange(len(self.rows.y))

    def without_outer(self, values: Array) -> Array:
        """Turn values that covary as V does into ones that covary as in ``innermost``."""
        return values

    def effects_of(self, values: Array) -> Array:
        """Return ``T^-1 B' W values``: the spherical effects that such residuals would predict."""
        return self.t_solve(self.collect(self.weighted_loadings, values))

    def solve(self, columns: Array) -> Array:
        """Return ``V^-1 columns``."""
        return self.errors.solve(columns - self.apply(self.loadings, self.effects_of(columns)))

    def multiply(self, columns: Array) -> Array:
        """Return ``V columns``."""
        shared = self.apply(self.loadings, self.collect(self.loadings, columns))
        return self.errors.multiply(columns) + shared

    @cached_property
    def slope(self) -> Array:
        """The matrices ``T^-1 B' W X``, by which the spherical effects fall as beta rises."""
        return self.effects_of(self.rows.x)

    @cached_property
    def x_within(self) -> Array:
        """The matrix ``W^-1 V^-1 X``, which is X less what the random effects would absorb."""
        return self.rows.x - self.apply(self.loadings, self.slope)

    @cached_property
    def x_solved(self) -> Array:
        """The matrix ``V^-1 X``."""
        return self.errors.solve(self.x_within)

    @cached_property
    def random_leverage(self) -> Array:
        """The diagonal of ``B T^-1 B' W``."""
        return self.forms(self.weighted_loadings, self.loadings)

    @cached_property
    def precision_diagonal(self) -> Array:
        """The diagonal of V^-1."""
        return self.errors.local_weight - self.forms(self.weighted_loadings, self.weighted_loadings)

    def split(self, marginal: Array) -> tuple[Array, Array]:
        """Split marginal residuals into spherical effects and conditional residuals."""
        effects = self.effects_of(marginal[:, None])
        return effects[:, :, 0], marginal - self.apply(self.loadings, effects)[:, 0]

    def innovations(self, marginal: Array, sigma2: float) -> Array:
        """Return each row's error given its group's earlier rows, over its standard deviation.

        A repeated row gets that of its first copy. ``marginal`` may have several columns.
        """
        columns = marginal.reshape(len(marginal), -1)
        all_loadings, all_errors = map(self.errors.whiten, (self.loadings, columns))
        result, pivots = np.empty(columns.shape), np.empty(len(columns))
        rank = all_loadings.shape[1]
        for batch in self.grouping:
            loadings, errors = batch.stack(all_loadings), batch.stack(all_errors)
            seen = np.zeros((len(errors), rank, rank))
            score = np.zeros((len(errors), rank, columns.shape[1]))
            for start in range(0, batch.size, _BLOCK):
                block = loadings[:, start : start + _BLOCK]
                values = errors[:, start : start + _BLOCK]
                whitener, block_t = inverse_root(seen), transposed(block).copy()
                spread = whitener @ block_t
                surprise = values - transposed(spread) @ (whitener @ score)
                inverse = inverse_root(transposed(spread).copy() @ spread)
                batch.stack(result)[:, start : start + _BLOCK] = inverse @ surprise
                batch.stack(pivots)[:, start : start + _BLOCK] = inverse.diagonal(axis1=1, axis2=2)
                seen += block_t @ block
                score += block_t @ values
        result /= np.sqrt(sigma2 * (1 + (self.rows.frequency - 1) * pivots**2))[:, None]
        return result.reshape(marginal.shape)

    def decorrelated(self) -> Array:
        """Return ``V^(-1/2) [X y]``, on which least squares is generalized least squares."""
        rows = self.rows
        values, spread = map(self.errors.whiten, (np.column_stack([rows.x, rows.y]), self.loadings))
        sizes, vectors = np.linalg.eigh(rows.grouping.cross(spread, spread))
        stretch = np.sqrt(1 + np.maximum(sizes, 0))
        middle = vectors / (stretch * (1 + stretch))[:, None, :] @ transposed(vectors)
        return values - rows.grouping.apply(spread, middle @ rows.grouping.cross(spread, values))
