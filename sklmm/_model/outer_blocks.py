"""The outer effects of a :class:`Joint`, solved exactly in dense blocks.

``schur`` is ``Z' V^-1 Z`` among the outer effects, with V from the primary ones alone. With F a
square factor of their covariance, their part of K is ``F (I + F' schur F)^-1 F'``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._typing import Array
from .crossing import Stack
from .factor_sums import FactorSums
from .linalg import row_dots
from .stacks import inverse_root, invert_factors_in_place, times, transposed

_LARGE_BLOCK = 48  # from this size on, LAPACK on each block beats NumPy on the stack
_INVERTIBLE = 1e-6  # a scaled variance that can be divided by with ten digits to spare
_CHUNK = 1_000_000  # links that are gathered at once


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
class OuterBlocks:
    """The outer part of K in factored form. Its methods take matrices over the outer effects."""

    sums: FactorSums
    factors: list[Array]  # F, for each factor
    schur: Array  # as the flat array of blocks
    roots: list[Array]  # for each stack, the inverse Cholesky factors of I + F' schur F

    logdet_error = 0.0

    @classmethod
    def of(
        cls, sums: FactorSums, factors: list[Array], primary_roots: Array, last: object = None
    ) -> "OuterBlocks":
        """Factor the blocks. ``last`` lends its ``schur``, and must have the same primary roots."""
        if isinstance(last, OuterBlocks):
            schur = last.schur
        elif primary_roots.size and sums.layout.stacks:
            schur = sums.links.gram(primary_roots)
            np.subtract(sums.outer_blocks, schur, out=schur)
        else:
            schur = sums.outer_blocks
        roots = [
            _inverse_roots(_times_factors(each, each.blocks(schur), factors))
            for each in sums.layout.stacks
        ]
        return cls(sums, factors, schur, roots)

    @property
    def logdet(self) -> float:
        """``log |I + F' schur F|``."""
        diagonals = (each.diagonal(axis1=1, axis2=2) for each in self.roots)
        return -2 * sum(float(np.log(each).sum()) for each in diagonals)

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

    def solve(self, values: Array) -> tuple[Array, Array]:
        """Return ``K values`` and ``values' K values``."""
        half = self._through_roots(self._times(values, transpose=True), transpose=False)
        spherical = self._through_roots(half, transpose=True)
        return self._times(spherical, transpose=False), half.T @ half

    def times_schur(self, values: Array) -> Array:
        return self.sums.times_blocks(self.schur, values)

    @cached_property
    def _spectra(self) -> list[tuple[Array, Array]]:
        return [np.linalg.eigh(each.blocks(self.schur)) for each in self.sums.layout.stacks]

    def whitening(self, values: Array) -> Array:
        """Return ``(S + S^(1/2))^-1 values``, with ``S = I + schur``, for spherical effects."""
        result = np.empty(values.shape)
        for stack, (sizes, axes) in zip(self.sums.layout.stacks, self._spectra, strict=True):
            stretch = np.sqrt(1 + np.maximum(sizes, 0))[:, :, None]
            stack.vectors(result)[:] = axes @ (
                transposed(axes) @ stack.vectors(values) / (stretch * (1 + stretch))
            )
        return result

    @cached_property
    def _cov(self) -> Array:
        """K, as the flat array of blocks."""
        turned = [each.T for each in self.factors]
        pairs = zip(self.sums.layout.stacks, self.roots, strict=True)
        blocks = [_times_factors(stack, _squares(root), turned).ravel() for stack, root in pairs]
        return blocks[0] if len(blocks) == 1 else np.concatenate([np.zeros(0), *blocks])

    @cached_property
    def linked_cov(self) -> Array:
        """The matrices ``E_i K E_i'``, by which the outer errors reach the primary levels."""
        return self.sums.links.forms(self._cov)

    def level_covs(self, k: int) -> Array:
        """Return each level's block of K, for one outer factor."""
        places = self.sums.layout.places[k]
        return self._cov[self.sums.layout.entries(places, places)]

    def information(self, k: int) -> Array:
        """Return each level's block of ``Z' V^-1 Z`` for one outer factor."""
        layout, factor = self.sums.layout, self.factors[k]
        places = layout.places[k]
        diagonal = layout.entries(places, places)
        if np.linalg.svd(factor, compute_uv=False)[-1] ** 2 > _INVERTIBLE:
            half = np.linalg.inv(factor)
            return half.T @ (np.eye(len(half)) - half @ self._cov[diagonal] @ half.T) @ half
        absorbed, width = np.empty((len(layout.offsets), len(factor))), len(factor)
        for stack in layout.stacks:
            part = dict(stack.parts)[k]
            rows = stack.blocks(self.schur)[:, part]
            solved = rows @ stack.blocks(self._cov)
            left, right = (
                each.reshape(stack.count, -1, width, stack.size) for each in (solved, rows)
            )
            stack.vectors(absorbed)[:, part] = (left @ transposed(right)).reshape(
                stack.count, -1, width
            )
        return self.schur[diagonal] - absorbed[places]

    def _cov_at(self, rows: Array, columns: Array) -> Array:
        """Look up K for stacks of lists of outer effects. Between different blocks it is 0."""
        layout = self.sums.layout
        firsts = np.arange(len(layout.offsets)) - layout.offsets
        shared = firsts[rows][:, :, None] == firsts[columns][:, None, :]
        return self._cov[layout.entries(rows, columns) * shared] * shared

    def row_products(
        self, groups: Array, effects: Array, left: Array, pull: Array
    ) -> tuple[Array, Array]:
        """Return ``K (left_j - E_i' pull_j)`` at each row's own effects, and ``E_i K left_j``.

        Row j has the primary level i in ``groups``, and the outer ``effects``, with loadings
        ``left``.
        """
        most_links = int(np.bincount(self.sums.layout.linked[0]).max(initial=0))
        step = _CHUNK // max(most_links, left.shape[1], 1) + 1
        at_effects, linked = np.empty(left.shape), np.empty(pull.shape)
        for start in range(0, len(left), step):
            rows = slice(start, start + step)
            at_effects[rows], linked[rows] = self._row_products(
                groups[rows], effects[rows], left[rows], pull[rows]
            )
        return at_effects, linked

    def _row_products(
        self, groups: Array, effects: Array, left: Array, pull: Array
    ) -> tuple[Array, Array]:
        rows, linked, values = self.sums.links.of_groups(groups)
        reach = self._cov_at(linked[:, None], effects[rows])[:, 0]

        def by_row(weights: Array, columns: Array) -> Array:
            totals = [np.bincount(rows, weights * each, len(left)) for each in columns.T]
            return np.reshape(totals, (-1, len(left))).T

        direct = times(self._cov_at(effects, effects), left)
        return (
            direct - by_row(row_dots(values, pull[rows]), reach),
            by_row(row_dots(reach, left[rows]), values),
        )
