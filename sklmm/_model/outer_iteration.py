"""The outer effects of a :class:`Joint`, solved by iteration where a block would be too large.

``schur`` and F are as in ``outer_blocks.py``, and ``S = I + F' schur F`` is never formed. With D
the blocks of S that belong to single levels, ``M = D^(-1/2) S D^(-1/2)`` is near the identity, and
conjugate gradients solve it quickly. Its trace is that of I, so::

    log |S| = log |D| + trace(log M - M + I).

That trace is estimated from fixed probes (Kündig and Sigrist, 2025). Where a single level's block
of ``S^-1`` is needed, it is taken from the exact derivative of this estimate in S. So the
likelihood's gradient agrees with its values, and the optimizers need not know of the probes.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._threads import in_threads, runs
from .._typing import Array
from .factor_sums import FactorSums
from .krylov import Quadrature, conjugate_gradients, lanczos_quadrature
from .stacks import times, transposed

_LEAST_VARIANCE = 1e-9  # scaled; at it, F can be divided by and the deviance is that of 0
_MOST_EXACT = 32  # levels of a factor for which each gets a probe of its own
_COLUMNS = 8  # that are solved together
_CHUNK = 20_000  # rows whose vectors are gathered at once


def _power(matrices: Array, exponent: float, least: float) -> Array:
    """Raise symmetric matrices to a power, with their eigenvalues held above a floor."""
    sizes, axes = np.linalg.eigh(matrices)
    return (axes * np.maximum(sizes, least)[..., None, :] ** exponent) @ axes.swapaxes(-1, -2)


def _divided(columns: Array) -> list[Array]:
    """Divide columns among the threads: into halves, or into more parts if those are too wide."""
    count = columns.shape[1]
    return [columns[:, at].copy() for at in runs(count, min(-(-count // 2), _COLUMNS))]


class _Inverse(NamedTuple):
    """The estimate of ``S^-1``: a block for each level, plus ``vectors diag(weights) vectors'``."""

    blocks: dict[int, Array]
    vectors: Array
    weights: Array
    shared: Array  # F vectors, which span the part of K that the levels share
    linked: Array  # E shared
    pulled: Array  # schur shared


@dataclass(frozen=True)
class OuterIteration:
    """The counterpart of ``OuterBlocks``. Its solutions are exact, and its variances estimates."""

    sums: FactorSums
    factors: list[Array]
    primary_roots: Array

    @cached_property
    def _primary_cov(self) -> Array:
        return transposed(self.primary_roots) @ self.primary_roots

    @cached_property
    def _factors(self) -> dict[int, Array]:
        """F for each outer factor, made invertible."""
        covs = {k: self.factors[k] @ self.factors[k].T for k in self.sums.layout.places}
        return {k: _power(cov, 0.5, _LEAST_VARIANCE) for k, cov in covs.items()}

    @cached_property
    def _level_schur(self) -> dict[int, Array]:
        """Each level's block of ``schur``."""
        blocks = {k: self.sums.zz[k] for k in self.sums.layout.places}
        for k, (groups, levels) in self.sums.layout.links.items():
            links = self.sums.cell_links(k)
            absorbed = links @ self._primary_cov[groups] @ transposed(links)
            blocks[k] = blocks[k] - _totals(levels, absorbed, len(blocks[k]))
        return blocks

    @cached_property
    def _spectra(self) -> dict[int, tuple[Array, Array]]:
        """The eigenvalues and the eigenvectors of each level's D."""
        pairs = {k: np.linalg.eigh(f @ self._level_schur[k] @ f) for k, f in self._factors.items()}
        return {k: (1 + np.maximum(sizes, 0), axes) for k, (sizes, axes) in pairs.items()}

    @cached_property
    def _scales(self) -> dict[int, Array]:
        """Each level's ``D^(-1/2)``."""
        return {
            k: (axes / np.sqrt(sizes)[:, None]) @ transposed(axes)
            for k, (sizes, axes) in self._spectra.items()
        }

    def _by_level(self, matrices: dict[int, Array], values: Array) -> Array:
        """Multiply a matrix over the outer effects by a matrix for each factor, or each level."""
        parts = []
        for k, places in self.sums.layout.places.items():
            part = values[places[0, 0] : places[-1, -1] + 1].reshape(*places.shape, -1)
            product = matrices[k] * part if places.shape[1] == 1 else matrices[k] @ part
            parts.append(product.reshape(places.size, -1))
        return np.concatenate(parts)

    def _linked_and_schur(self, values: Array) -> tuple[Array, Array]:
        """Return ``E values`` and ``schur values``."""
        links, cov = self.sums.links, self._primary_cov
        linked = links.to_primary(values)
        absorbed = links.to_outer(cov * linked if cov.shape[1] == 1 else cov @ linked)
        return linked, self.sums.outer_matrix @ values - absorbed

    def times_schur(self, values: Array) -> Array:
        return self._linked_and_schur(values)[1]

    def _times_m(self, values: Array) -> Array:
        scaled = self._by_level(self._scales, values)
        pulled = self.times_schur(self._by_level(self._factors, scaled))
        return self._by_level(self._scales, scaled + self._by_level(self._factors, pulled))

    def solve(self, values: Array) -> tuple[Array, Array]:
        """Return ``K values`` and ``values' K values``."""
        if not values.size:
            return values, values.T @ values
        given = self._by_level(self._scales, self._by_level(self._factors, values))
        found = in_threads(partial(conjugate_gradients, self._times_m), _divided(given))
        solved, residuals = (np.hstack([each[k] for each in found]) for k in range(2))
        form = given.T @ solved + solved.T @ residuals  # whose error is of the second order
        solved = self._by_level(self._factors, self._by_level(self._scales, solved))
        return solved, (form + form.T) / 2

    def _probes(self, k: int) -> tuple[Array, Array]:
        """Return exact and random probes over a factor's levels. Their outer products have mean I.

        M is far from I where all levels move together, or all within one level of a small factor,
        because other effects can make up for that. The exact probes span those directions.
        """
        crossing, n_probes = self.sums.crossing, self.sums.n_probes
        if (count := crossing.counts[k]) <= _MOST_EXACT:
            return np.eye(count), np.zeros((count, 0))
        together = [np.ones((count, 1))]
        for other, size in enumerate(crossing.counts):
            if size <= _MOST_EXACT and crossing.is_nested(k, other):
                together.append(np.eye(size)[crossing.parents(k, other)])
        exact = linalg.orth(np.sqrt(crossing.sizes[k])[:, None] * np.hstack(together))
        signs = np.random.RandomState(k).choice([-1.0, 1.0], (count, n_probes)) / n_probes**0.5
        return exact, signs - exact @ (exact.T @ signs)

    @cached_property
    def _quadratures(self) -> dict[int, list[Quadrature]]:
        """Each factor's probes, repeated for each of its effects, so that no turn of F matters."""

        def run(probes: Array) -> list[Quadrature]:
            solution = conjugate_gradients(self._times_m, probes, keeps_history=True)
            return [lanczos_quadrature(solution, j) for j in range(probes.shape[1])]

        result = {}
        for k, places in self.sums.layout.places.items():
            signs = np.kron(np.hstack(self._probes(k)), np.eye(places.shape[1]))
            probes = np.zeros((self.sums.layout.n_outer, signs.shape[1]))
            probes[places.ravel()] = signs
            result[k] = [each for found in in_threads(run, _divided(probes)) for each in found]
        return result

    @cached_property
    def logdet(self) -> float:
        """The estimate of ``log |S|``."""
        exact = sum(float(np.log(sizes).sum()) for sizes, _ in self._spectra.values())
        return exact + sum(each.value for found in self._quadratures.values() for each in found)

    @property
    def logdet_error(self) -> float:
        """Its standard error, from the spread of the random probes."""
        variance = 0.0
        for k, found in self._quadratures.items():
            values = np.reshape([each.value for each in found], (-1, self.sums.widths[k])).sum(1)
            if count := self._probes(k)[1].shape[1]:
                variance += count * values[-count:].var(ddof=1)
        return variance**0.5

    @cached_property
    def _inverse(self) -> _Inverse:
        """Differentiate the estimate in S: through M, and through the D that scales it."""
        found = [each for factor in self._quadratures.values() for each in factor]
        in_m = np.hstack([each.vectors for each in found])
        weights = np.concatenate([each.weights for each in found])
        vectors = self._by_level(self._scales, in_m)
        shared = self._by_level(self._factors, vectors)
        products = in_threads(self._linked_and_schur, _divided(shared))
        linked, pulled = (np.concatenate(each, axis=-1) for each in zip(*products, strict=True))
        moved, blocks = vectors + self._by_level(self._factors, pulled), {}
        for k, places in self.sums.layout.places.items():
            (sizes, axes), roots = self._spectra[k], np.sqrt(self._spectra[k][0])[:, :, None]
            half = transposed(axes) @ (in_m[places] * weights) @ transposed(moved[places]) @ axes
            slopes = -1 / (roots * transposed(roots) * (roots + transposed(roots)))  # of D^(-1/2)
            turned = np.eye(places.shape[1]) / sizes[:, None] + slopes * (half + transposed(half))
            blocks[k] = axes @ turned @ transposed(axes)
        return _Inverse(blocks, vectors, weights, shared, linked, pulled)

    @cached_property
    def _level_parts(self) -> dict[int, Array]:
        """The levels' own parts of K. The rest is the ``shared`` vectors with the weights."""
        return {k: f @ self._inverse.blocks[k] @ f for k, f in self._factors.items()}

    @cached_property
    def linked_cov(self) -> Array:
        """The matrices ``E_i K E_i'``."""
        linked = self._inverse.linked
        result = np.einsum("gar,gbr->gab", linked * self._inverse.weights, linked)
        for k, (groups, levels) in self.sums.layout.links.items():
            links = self.sums.cell_links(k)
            products = transposed(links) @ self._level_parts[k][levels] @ links
            result += _totals(groups, products, len(result))
        return result

    def level_covs(self, k: int) -> Array:
        """Return each level's block of K, for one outer factor."""
        vectors = self._inverse.shared[self.sums.layout.places[k]]
        return self._level_parts[k] + (vectors * self._inverse.weights) @ transposed(vectors)

    def information(self, k: int) -> Array:
        """Return each level's block of ``Z' V^-1 Z = schur F S^-1 F^-1`` for one outer factor."""
        inverse, places, factor = self._inverse, self.sums.layout.places[k], self._factors[k]
        blocks = self._level_schur[k] @ factor @ inverse.blocks[k]
        blocks += (inverse.pulled[places] * inverse.weights) @ transposed(inverse.vectors[places])
        blocks = blocks @ np.linalg.inv(factor)
        return (blocks + transposed(blocks)) / 2

    def row_products(
        self, groups: Array, effects: Array, left: Array, pull: Array
    ) -> tuple[Array, Array]:
        """Return what ``OuterBlocks.row_products`` does."""
        at_effects, linked = np.empty(left.shape), np.empty(pull.shape)
        for rows in runs(len(left), _CHUNK):
            outer, primary = self._inverse.shared[effects[rows]], self._inverse.linked[groups[rows]]
            along = np.einsum("nar,na->nr", outer, left[rows]) * self._inverse.weights
            pulled = np.einsum("nar,na->nr", primary, pull[rows]) * self._inverse.weights
            at_effects[rows] = np.einsum("nar,nr->na", outer, along - pulled)
            linked[rows] = np.einsum("nar,nr->na", primary, along)
        start = 0
        for k, places in self.sums.layout.places.items():
            columns = slice(start, start := start + places.shape[1])
            levels = (effects[:, columns.start] - places[0, 0]) // places.shape[1]
            covs, links = self._level_parts[k][levels], self.sums.links_between(groups, k, levels)
            at_effects[:, columns] += times(covs, left[:, columns] - times(links, pull))
            linked += times(transposed(links), times(covs, left[:, columns]))
        return at_effects, linked


def _totals(codes: Array, matrices: Array, count: int) -> Array:
    """Sum a stack of matrices by their codes."""
    sums = [np.bincount(codes, each, count) for each in matrices.reshape(len(codes), -1).T]
    return np.reshape(np.transpose(sums), (count, *matrices.shape[1:]))
