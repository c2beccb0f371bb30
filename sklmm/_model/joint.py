"""The random effects of several factors, given the data, at one covariance.

With G their covariance over sigma^2, their covariance given the data is ``K = (G^-1 + Z' W Z)^-1``.
K is never formed. The *primary* factor, which has the most levels, is eliminated level by level.
That leaves dense blocks for the effects of the other, *outer* factors. F is a square factor of the
outer effects' G, and E holds the cross-products between the two kinds of effect.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._input.factors import level_slices
from .._typing import Array
from .crossing import Stack
from .factor_sums import FactorSums
from .linalg import row_dots
from .stacks import flat, gram, inverse_root, invert_factors_in_place, times, transposed

_LARGE_BLOCK = 48  # from this size on, LAPACK on each block beats NumPy on the stack
_INVERTIBLE = 1e-6  # a scaled variance that can be divided by with ten digits to spare
_CHUNK = 1_000_000  # links that are gathered at once


def square_factor(rows: Array) -> Array:
    """Return a square matrix F with ``F F' = rows rows'``."""
    count, rows = len(rows), rows[:, rows.any(axis=0)]
    if rows.shape[1] > count:
        rows = np.linalg.qr(rows.T)[1].T
    return np.hstack([rows, np.zeros((count, count - rows.shape[1]))])


def _times_factors(stack: Stack, blocks: Array, factors: list[Array]) -> Array:
    """Return ``F' blocks F``, where F repeats each factor's matrix along the diagonal."""
    if all(len(factors[k]) == 1 for k, _ in stack.parts):
        scale = np.concatenate(
            [np.full(part.stop - part.start, factors[k][0, 0]) for k, part in stack.parts]
        )
        result = blocks * scale
        result *= scale[:, None]
        return result
    for _ in range(2):
        result = np.empty(blocks.shape)
        for k, part in stack.parts:
            by_level = blocks[:, part].reshape(stack.count, -1, len(factors[k]), stack.size)
            result[:, part] = (factors[k].T @ by_level).reshape(stack.count, -1, stack.size)
        blocks = transposed(result)
    return result


def _inverse_roots(excess: Array) -> Array:
    """Return what ``inverse_root`` does. Large blocks are overwritten, to save their memory."""
    if excess.shape[1] < _LARGE_BLOCK:
        return inverse_root(excess)
    np.einsum("gii->gi", excess)[:] += 1
    return invert_factors_in_place(excess)


def _squares(roots: Array) -> Array:
    """Return ``root' root`` for each lower triangle."""
    if roots.shape[1] < _LARGE_BLOCK:
        return transposed(roots).copy() @ roots
    result = roots.copy()
    for block in result:
        lapack.dlauum(block.T, overwrite_c=1)
        block.flat[:: len(block) + 1] /= 2
    return result + transposed(result)


@dataclass(frozen=True)
class Joint:
    """K in factored form. Its methods work on *parts*: a stack over each factor's levels."""

    sums: FactorSums
    factors: list[Array]  # of each factor's G, square
    primary_roots: Array  # P_i, with P_i' P_i a primary level's K given the outer effects
    schur: Array  # Z' V^-1 Z among the outer effects, with V from the primary ones alone
    roots: list[Array]  # for each stack, the inverse Cholesky factors of I + F' schur F
    logdet: float

    @classmethod
    def of(cls, sums: FactorSums, cov_factor: Array, last: "Joint | None" = None) -> "Joint":
        """Factor K at L. ``last``, on the same sums, may spare eliminating the primary factor."""
        factors, layout = [square_factor(cov_factor[rows]) for rows in sums.effects], sums.layout
        primary = factors[layout.primary]
        primary = primary[:, primary.any(axis=0)]
        root = inverse_root(primary.T @ sums.zz[layout.primary] @ primary)
        primary_roots = (flat(root) @ primary.T).reshape(*root.shape[:2], len(primary))
        schur = sums.outer_blocks
        if last is not None and np.array_equal(
            last.factors[layout.primary], factors[layout.primary]
        ):
            schur = last.schur
        elif primary.size and layout.stacks:
            schur = sums.links.gram(primary_roots)
            np.subtract(sums.outer_blocks, schur, out=schur)
        roots = [
            _inverse_roots(_times_factors(each, each.blocks(schur), factors))
            for each in layout.stacks
        ]
        logdet = -2 * sum(
            float(np.log(each.diagonal(axis1=1, axis2=2)).sum()) for each in [root, *roots]
        )
        return cls(sums, factors, primary_roots, schur, roots, logdet)

    @classmethod
    def spherical(cls, sums: FactorSums) -> "Joint":
        """Factor K for the sums of ``Z L``, whose effects have variance 1. K is then ``T^-1``."""
        return cls.of(sums, np.eye(len(sums.effect_factors)))

    def _times(self, values: Array, *, transpose: bool) -> Array:
        """Multiply a matrix over the outer effects by F, or by its transpose."""
        result = np.empty(values.shape)
        for k, places in self.sums.layout.places.items():
            result[places] = (self.factors[k].T if transpose else self.factors[k]) @ values[places]
        return result

    def _through_roots(self, values: Array, *, transpose: bool) -> Array:
        """Multiply a matrix over the outer effects by ``roots``, or by their transposes."""
        result = np.empty(values.shape)
        for stack, root in zip(self.sums.layout.stacks, self.roots, strict=True):
            root = transposed(root) if transpose else root
            np.matmul(root, stack.vectors(values), out=stack.vectors(result))
        return result

    def _eliminated(self, parts: list[Array]) -> tuple[Array, Array]:
        """Return ``P t`` for the primary part of t, and the outer part less ``E' P' P t``."""
        primary = self.primary_roots @ parts[self.sums.layout.primary]
        return primary, self.sums.outer(parts) - self.sums.links.to_outer(
            transposed(self.primary_roots) @ primary
        )

    @cached_property
    def _spectra(self) -> list[tuple[Array, Array]]:
        return [np.linalg.eigh(each.blocks(self.schur)) for each in self.sums.layout.stacks]

    def outer_whitening(self, parts: list[Array]) -> list[Array]:
        """Return outer effects whose removal leaves values as if that part of V were absent.

        The map is symmetric, so it does not depend on the order of the levels.
        """
        rest = self._eliminated(parts)[1]
        for stack, (sizes, axes) in zip(self.sums.layout.stacks, self._spectra, strict=True):
            stretch = np.sqrt(1 + np.maximum(sizes, 0))[:, :, None]
            stack.vectors(rest)[:] = axes @ (
                transposed(axes) @ stack.vectors(rest) / (stretch * (1 + stretch))
            )
        return self.sums.parts(np.zeros(parts[self.sums.layout.primary].shape), rest)

    def _halfway(self, rest: Array) -> Array:
        return self._through_roots(self._times(rest, transpose=True), transpose=False)

    def _outer_solve(self, rest: Array) -> Array:
        return self._times(
            self._through_roots(self._halfway(rest), transpose=True), transpose=False
        )

    def form(self, parts: list[Array]) -> Array:
        """Return ``t' K t`` for the parts t."""
        primary, rest = self._eliminated(parts)
        outer = self._halfway(rest)
        return gram(primary) + outer.T @ outer

    def solve(self, parts: list[Array]) -> list[Array]:
        """Return ``K t`` for the parts t."""
        primary, rest = self._eliminated(parts)
        outer = self._outer_solve(rest)
        primary -= self.primary_roots @ self.sums.links.to_primary(outer)
        return self.sums.parts(transposed(self.primary_roots) @ primary, outer)

    @cached_property
    def _unabsorbed(self) -> Array:
        """The matrices ``I - Z_i' W Z_i P_i' P_i``, which take a primary level's effects out of
        sums.
        """
        zz = self.sums.zz[self.sums.layout.primary]
        return np.eye(zz.shape[1]) - zz @ self._primary_cov

    def residual(self, parts: list[Array]) -> list[Array]:
        """Return ``t - Z' W Z K t``, which turns ``Z' W D`` into ``Z' V^-1 D``."""
        sums, primary = self.sums, parts[self.sums.layout.primary]
        rest = sums.outer(parts) - sums.links.to_outer(self._primary_cov @ primary)
        outer = sums.times_blocks(self.outer_cov, rest)
        linked = sums.links.to_primary(outer)
        np.subtract(primary, linked, out=linked)
        return sums.parts(self._unabsorbed @ linked, rest - sums.times_blocks(self.schur, outer))

    def between_levels(self, parts: list[Array]) -> Array:
        """Return ``h' Z' V^-1 Z h`` less its terms within a level, with columns for each factor."""
        sums, primary = self.sums, self.sums.layout.primary
        columns = level_slices([each.shape[2] for each in parts])
        inner = transposed(self._unabsorbed) @ parts[primary]
        outer = np.zeros((len(sums.layout.offsets), columns[-1].stop))
        result, linked = np.zeros((outer.shape[1], outer.shape[1])), np.zeros(outer.shape)
        result[columns[primary], columns[primary]] = flat(inner).T @ flat(self._linked_cov @ inner)
        for k, places in sums.layout.places.items():
            outer[places, columns[k]] = parts[k]
            result[columns[k], columns[k]] = -flat(parts[k]).T @ flat(
                self.level_information[k] @ parts[k]
            )
        linked[:, columns[primary]] = sums.links.to_outer(inner)
        total = linked + sums.times_blocks(self.schur, outer)
        absorbed = total.T @ sums.times_blocks(self.outer_cov, total)
        return result + outer.T @ total + linked.T @ outer - absorbed

    @cached_property
    def outer_cov(self) -> Array:
        """The part of K among the outer effects, as the flat array of blocks."""
        turned = [each.T for each in self.factors]
        pairs = zip(self.sums.layout.stacks, self.roots, strict=True)
        blocks = [_times_factors(stack, _squares(root), turned).ravel() for stack, root in pairs]
        return blocks[0] if len(blocks) == 1 else np.concatenate([np.zeros(0), *blocks])

    @cached_property
    def _primary_cov(self) -> Array:
        """The covariances ``P_i' P_i`` of the primary effects, given the outer ones too."""
        return transposed(self.primary_roots).copy() @ self.primary_roots

    @cached_property
    def _linked_cov(self) -> Array:
        """The matrices ``E_i K E_i'``, by which the outer uncertainty reaches each level."""
        return self.sums.links.forms(self.outer_cov)

    def level_covs(self) -> list[Array]:
        """Return each level's block of K, by factor."""
        layout, primary = self.sums.layout, self._primary_cov
        covs = [np.zeros((count, 0, 0)) for count in self.sums.crossing.counts]
        covs[layout.primary] = primary + primary @ self._linked_cov @ primary
        for k, places in layout.places.items():
            covs[k] = self.outer_cov[layout.entries(places, places)]
        return covs

    def _outer_information(self, k: int) -> Array:
        """Return each level's block of ``Z' V^-1 Z`` for one outer factor."""
        layout, factor = self.sums.layout, self.factors[k]
        places = layout.places[k]
        diagonal = layout.entries(places, places)
        if np.linalg.svd(factor, compute_uv=False)[-1] ** 2 > _INVERTIBLE:
            half = np.linalg.inv(factor)
            return half.T @ (np.eye(len(half)) - half @ self.outer_cov[diagonal] @ half.T) @ half
        absorbed, width = np.empty((len(layout.offsets), len(factor))), len(factor)
        for stack in layout.stacks:
            part = dict(stack.parts)[k]
            rows = stack.blocks(self.schur)[:, part]
            solved = rows @ stack.blocks(self.outer_cov)
            left, right = (
                each.reshape(stack.count, -1, width, stack.size) for each in (solved, rows)
            )
            stack.vectors(absorbed)[:, part] = (left @ transposed(right)).reshape(
                stack.count, -1, width
            )
        return self.schur[diagonal] - absorbed[places]

    @cached_property
    def level_information(self) -> list[Array]:
        """Each level's block of ``Z' V^-1 Z``, by factor."""
        layout = self.sums.layout
        zz, rest = self.sums.zz[layout.primary], self._unabsorbed
        blocks = [np.zeros((count, 0, 0)) for count in self.sums.crossing.counts]
        blocks[layout.primary] = rest @ (zz - self._linked_cov @ transposed(rest).copy())
        for k in layout.places:
            blocks[k] = self._outer_information(k)
        return blocks

    def _outer_cov_at(self, rows: Array, columns: Array) -> Array:
        """Look up K for stacks of lists of outer effects. Between different blocks it is 0."""
        layout = self.sums.layout
        firsts = np.arange(len(layout.offsets)) - layout.offsets
        shared = firsts[rows][:, :, None] == firsts[columns][:, None, :]
        return self.outer_cov[layout.entries(rows, columns) * shared] * shared

    def row_products(self, codes: list[Array], left: Array) -> Array:
        """Return ``K left_j`` for rows of Z, at their own levels. A new level, -1, has G for K."""
        sums, layout, known = self.sums, self.sums.layout, left.copy()
        for effects, level in zip(sums.effects, codes, strict=True):
            known[level < 0, effects] = 0.0
        most_links = int(np.bincount(layout.linked[0]).max(initial=0))
        step = _CHUNK // max(most_links, len(sums.effect_factors), 1) + 1
        products = np.empty(left.shape)
        for start in range(0, len(left), step):
            rows = slice(start, start + step)
            products[rows] = self._known_row_products([each[rows] for each in codes], known[rows])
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
        through = left[:, primary] + times(self._linked_cov[groups], pull)
        if layout.places:
            effects = np.hstack([places[codes[k]] for k, places in layout.places.items()])
            outer = left[:, is_outer := sums.effect_factors != layout.primary]
            rows, linked, values = sums.links.of_groups(groups % len(self.primary_roots))
            reach = self._outer_cov_at(linked[:, None], effects[rows])[:, 0]

            def by_row(weights: Array, columns: Array) -> Array:
                totals = [np.bincount(rows, weights * each, len(left)) for each in columns.T]
                return np.reshape(totals, (-1, len(left))).T

            direct = times(self._outer_cov_at(effects, effects), outer)
            products[:, is_outer] = direct - by_row(row_dots(values, pull[rows]), reach)
            through -= by_row(row_dots(reach, outer[rows]), values)
        products[:, primary] = times(self._primary_cov[groups], through)
        return products
