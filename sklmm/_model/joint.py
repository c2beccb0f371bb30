"""The random effects of several factors, given the data, at one covariance.

With G their covariance over sigma^2, their covariance given the data is ``K = (G^-1 + Z' W Z)^-1``.
K is never formed. The *primary* factor, which has the most levels, is eliminated level by level.
The effects of the other, *outer* factors are then solved in dense blocks, or by iteration where a
block would be too large. E holds the cross-products between the two kinds of effect.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._input.factors import level_slices
from .._typing import Array
from .factor_sums import FactorSums
from .linalg import row_dots
from .outer_blocks import OuterBlocks
from .outer_iteration import OuterIteration
from .stacks import flat, inverse_root, product, sandwiched, summed, times, times_all, transposed


def square_factor(rows: Array) -> Array:
    """Return a square matrix F with ``F F' = rows rows'``."""
    count, rows = len(rows), rows[:, rows.any(axis=0)]
    if rows.shape[1] > count:
        rows = np.linalg.qr(rows.T)[1].T
    return np.hstack([rows, np.zeros((count, count - rows.shape[1]))])


class Elimination(NamedTuple):
    """Some columns t over all the effects, on their way to ``K t``."""

    primary: Array  # the primary part of t
    rest: Array  # its outer part, less E' P' P times the primary one
    outer: Array  # the outer part of K t
    form: Array  # t' K t


@dataclass(frozen=True)
class Joint:
    """K in factored form. Its methods work on *parts*: a stack over each factor's levels."""

    sums: FactorSums
    factors: list[Array]  # of each factor's G, square
    primary_roots: Array  # P_i, with P_i' P_i a primary level's K given the outer effects
    primary_logdet: float
    outer: OuterBlocks | OuterIteration

    @classmethod
    def of(cls, sums: FactorSums, cov_factor: Array, last: "Joint | None" = None) -> "Joint":
        """Factor K at L. ``last``, on the same sums, may spare eliminating the primary factor."""
        factors, k = [square_factor(cov_factor[rows]) for rows in sums.effects], sums.layout.primary
        primary = factors[k][:, factors[k].any(axis=0)]
        root = inverse_root(sandwiched(sums.zz[k], primary))
        primary_roots = times_all(root, primary.T)
        logdet = -2 * float(np.log(root.diagonal(axis1=1, axis2=2)).sum())
        outer: OuterBlocks | OuterIteration
        if sums.layout.is_iterative:
            outer = OuterIteration(sums, factors, primary_roots)
        elif last is not None and np.array_equal(last.factors[k], factors[k]):
            outer = OuterBlocks.of(sums, factors, primary_roots, last.outer)
        else:
            outer = OuterBlocks.of(sums, factors, primary_roots)
        return cls(sums, factors, primary_roots, logdet, outer)

    @classmethod
    def spherical(cls, sums: FactorSums) -> "Joint":
        """Factor K for the sums of ``Z L``, whose effects have variance 1. K is then ``T^-1``."""
        return cls.of(sums, np.eye(len(sums.effect_factors)))

    @property
    def logdet(self) -> float:
        """``log |I + G Z' W Z|``."""
        return self.primary_logdet + self.outer.logdet

    def eliminate(self, parts: list[Array]) -> Elimination:
        """Eliminate the primary effects from the parts t, and solve for the outer ones."""
        primary = parts[self.sums.layout.primary]
        squares, linked = self.sums.links.eliminate(self.primary_roots, primary)
        rest = self.sums.outer(parts) - linked
        outer, outer_squares = self.outer.solve(rest)
        return Elimination(primary, rest, outer, squares + outer_squares)

    def outer_whitening(self, parts: list[Array]) -> list[Array]:
        """Return outer effects whose removal leaves values as if that part of V were absent.

        The map is symmetric, so it does not depend on the order of the levels.
        """
        assert isinstance(self.outer, OuterBlocks)
        found = self.eliminate(parts)
        return self.sums.parts(np.zeros(found.primary.shape), self.outer.whitening(found.rest))

    def solve(self, parts: list[Array]) -> list[Array]:
        """Return ``K t`` for the parts t."""
        found = self.eliminate(parts)
        primary = self.sums.links.substitute(self._primary_cov, found.primary, found.outer)
        return self.sums.parts(primary, found.outer)

    @cached_property
    def _unabsorbed(self) -> Array:
        """The matrices ``I - Z_i' W Z_i P_i' P_i``, which take a primary level's effects out of
        sums.
        """
        zz = self.sums.zz[self.sums.layout.primary]
        return np.eye(zz.shape[1]) - product(zz, self._primary_cov)

    def residual(self, found: Elimination) -> list[Array]:
        """Return ``t - Z' W Z K t``, which turns ``Z' W D`` into ``Z' V^-1 D``."""
        primary = self.sums.links.substitute(self._unabsorbed, found.primary, found.outer)
        return self.sums.parts(primary, found.rest - self.outer.times_schur(found.outer))

    def between_levels(self, parts: list[Array]) -> Array:
        """Return ``h' Z' V^-1 Z h`` less its terms within a level, with columns for each factor."""
        sums, primary = self.sums, self.sums.layout.primary
        columns = level_slices([each.shape[2] for each in parts])
        inner = product(transposed(self._unabsorbed), parts[primary])
        outer = np.zeros((sums.layout.n_outer, columns[-1].stop))
        result, linked = np.zeros((outer.shape[1], outer.shape[1])), np.zeros(outer.shape)
        result[columns[primary], columns[primary]] = summed(
            inner, product(self.outer.linked_cov, inner)
        )
        for k, places in sums.layout.places.items():
            outer[places, columns[k]] = parts[k]
            result[columns[k], columns[k]] = -flat(parts[k]).T @ flat(
                self.level_information[k] @ parts[k]
            )
        linked[:, columns[primary]] = sums.links.to_outer(inner)
        total = linked + self.outer.times_schur(outer)
        return result + outer.T @ total + linked.T @ outer - self.outer.solve(total)[1]

    @cached_property
    def _primary_cov(self) -> Array:
        """The covariances ``P_i' P_i`` of the primary effects, given the outer ones too."""
        return product(transposed(self.primary_roots), self.primary_roots)

    def level_covs(self) -> list[Array]:
        """Return each level's block of K, by factor."""
        layout, primary = self.sums.layout, self._primary_cov
        covs = [np.zeros((count, 0, 0)) for count in self.sums.crossing.counts]
        covs[layout.primary] = primary + primary @ self.outer.linked_cov @ primary
        for k in layout.places:
            covs[k] = self.outer.level_covs(k)
        return covs

    @cached_property
    def level_information(self) -> list[Array]:
        """Each level's block of ``Z' V^-1 Z``, by factor."""
        layout = self.sums.layout
        zz, rest = self.sums.zz[layout.primary], self._unabsorbed
        blocks = [np.zeros((count, 0, 0)) for count in self.sums.crossing.counts]
        blocks[layout.primary] = product(
            rest, zz - product(self.outer.linked_cov, transposed(rest))
        )
        for k in layout.places:
            blocks[k] = self.outer.information(k)
        return blocks

    def row_products(self, codes: list[Array], left: Array) -> Array:
        """Return ``K left_j`` for rows of Z, at their own levels. A new level, -1, has G for K."""
        sums, known = self.sums, left.copy()
        for effects, level in zip(sums.effects, codes, strict=True):
            known[level < 0, effects] = 0.0
        products = self._known_row_products(codes, known)
        for effects, factor, level in zip(sums.effects, self.factors, codes, strict=True):
            products[level < 0, effects] = left[level < 0, effects] @ factor @ factor.T
        return products

    def row_forms(self, codes: list[Array], left: Array, right: Array) -> Array:
        """Return ``left_j' K right_j`` for rows of Z."""
        return row_dots(self.row_products(codes, left), right)

    def _known_row_products(self, codes: list[Array], left: Array) -> Array:
        """Use that a primary effect is noise less ``P_i' P_i E_i`` times the outer effects."""
        sums, layout, products = self.sums, self.sums.layout, np.empty(left.shape)
        groups, primary = codes[layout.primary], sums.effects[layout.primary]
        pull = times(self._primary_cov[groups], left[:, primary])
        through = left[:, primary] + times(self.outer.linked_cov[groups], pull)
        if layout.places:
            effects = np.hstack([places[codes[k]] for k, places in layout.places.items()])
            is_outer = sums.effect_factors != layout.primary
            products[:, is_outer], linked = self.outer.row_products(
                groups % len(self.primary_roots), effects, left[:, is_outer], pull
            )
            through -= linked
        products[:, primary] = times(self._primary_cov[groups], through)
        return products
