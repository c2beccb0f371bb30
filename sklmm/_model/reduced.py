"""The sums of one grouping factor, in square-root form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Array
from .linalg import residual_combination
from .marginal import ModelData
from .posterior import Posterior
from .stacks import (
    columns_of,
    gram,
    interleaved,
    inverse_root,
    is_worth_interleaving,
    product,
    times,
    times_all,
    transposed,
    triangular,
)
from .whitening import GroupModel, loadings_of, whiten


def laid_out(stack: Array, n_random: int) -> Array:
    """Return a stack in the layout that is faster for its number of groups and effects."""
    return interleaved(stack) if is_worth_interleaving(len(stack), n_random) else stack


def split_by_rotation(rotation: Array, count: int, stack: Array) -> tuple[Array, Array]:
    """Rotate each matrix of a stack, and return its first ``count`` rows and the others."""
    return product(rotation[:, :count], stack), product(rotation[:, count:], stack)


@dataclass(frozen=True)
class Reduced(ModelData):
    """Each group's rows, reduced to at most q rows that give the same likelihood.

    With ``D = [X y]``, the reduced rows satisfy ``z_i' z_i = Z_i' W Z_i`` and
    ``z_i' d_i = Z_i' W D_i``, and ``D' W D = within + sum(d_i' d_i)``. In this form the likelihood
    is a sum of positive terms, so a huge group variance cancels no digits.
    """

    z: Array  # (groups, rows, q)
    d: Array  # (groups, rows, p + 1)
    within: Array  # the part of D' W D that lies outside the span of each group's Z
    d_gram: Array
    z_gram: Array
    n: float
    ranks: Array  # of each group's Z
    log_precision: float  # minus the log-determinant of the errors' covariance

    @property
    def n_groups(self) -> int:
        return self.z.shape[0]

    @property
    def spare_rows(self) -> float:
        """A lower bound on the rows that neither kind of effect can absorb."""
        return self.n - self.ranks.sum() - np.count_nonzero(self.within.diagonal()[:-1])

    @cached_property
    def group_information(self) -> Array:
        squares = np.einsum("gij,gij->gj", self.z, self.z)
        overlap = np.einsum("gij,gi->gj", self.z[:, :, 1:], self.z[:, :, 0])
        squares[:, 1:] -= overlap**2 / np.maximum(squares[:, :1], 1e-300)
        return squares

    def select(self, fixed: Array, random: Array) -> Self:
        selected = self
        if len(fixed) < self.n_fixed:
            columns = np.append(fixed, self.n_fixed)
            within, d_gram = (each[columns][:, columns] for each in (self.within, self.d_gram))
            selected = replace(
                selected, d=columns_of(self.d, columns), within=within, d_gram=d_gram
            )
        if len(random) < self.n_random:
            z, z_gram = columns_of(self.z, random), self.z_gram[random][:, random]
            ranks = np.minimum(self.ranks, len(random))
            selected = replace(selected, z=z, z_gram=z_gram, ranks=ranks)
        if len(random) < self.z.shape[1]:  # fewer columns need fewer reduced rows
            selected = selected.rotated(*triangular(selected.z))
        return selected

    def rotated(self, rotation: Array, z: Array) -> Self:
        """Return the same sums on fewer reduced rows. The rotation turns the old z into ``z``."""
        inside, outside = split_by_rotation(rotation, z.shape[1], self.d)
        z, inside = laid_out(z, z.shape[2]), laid_out(inside, z.shape[2])
        return replace(self, z=z, d=inside, within=self.within + gram(outside))

    def by_factor(self) -> list[tuple[Array, ModelData]]:
        return [(np.arange(self.n_random), self)]

    def at(self, cov_factor: Array) -> GroupModel:
        """Use ``D' V^-1 D = within + sum(d_i' (I + z_i L L' z_i')^-1 d_i)``."""
        whitening = whiten(self.z, self.d, cov_factor)
        information, logdet = self.within + whitening.squares, whitening.logdet - self.log_precision
        return GroupModel(self, information, logdet, self.z, self.d, whitening)

    def posterior(self, cov_factor: Array, coef: Array) -> Posterior:
        """Use that ``a_i`` has mean ``T^-1 B' r`` and variance ``sigma^2 T^-1``.

        Here ``B = z_i L``, ``T = I + B' B``, and r is the group's reduced residual.
        """
        spread = loadings_of(self.z, cov_factor)
        root = inverse_root(product(transposed(spread), spread))
        solved = product(product(transposed(root), product(root, transposed(spread))), self.d)
        solved = np.ascontiguousarray(solved)  # rows gather their groups' matrices
        mean = times_all(solved, residual_combination(coef)[:, None])[:, :, 0]
        return Posterior(mean, np.ascontiguousarray(root), solved[:, :, :-1])

    def posterior_without_slopes(self, cov_factor: Array, coef: Array) -> Posterior:
        residuals = times_all(self.d, residual_combination(coef)[:, None])
        return replace(self, d=residuals).posterior(cov_factor, coef[:0])

    def fitted_squares(self, coef: Array, effects: Array) -> float:
        between = times_all(self.d[:, :, :-1], coef[:, None])[:, :, 0] + times(self.z, effects)
        return float(max(coef @ self.within[:-1, :-1] @ coef, 0.0) + np.vdot(between, between))
