"""Which entries of the random effects' covariance are free."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._input.remedies import either
from .._input.schema import Schema
from .._typing import Array


class CovariancePattern(ABC):
    # Among effects that may covary the model is the same for any basis: centring a slope changes
    # nothing, and dependent columns cannot be told apart.
    has_covariances: bool

    def on(self, effects: Array) -> "CovariancePattern":
        """The pattern among some of the random effects, given as positions."""
        return self

    @abstractmethod
    def n_parameters(self, effects: Array) -> int:
        """For some of the random effects, given as positions."""

    @abstractmethod
    def entries(self, count: int) -> tuple[Array, Array]:
        """The rows and the columns of the free entries."""

    def how_to_simplify(self, schema: Schema) -> str:
        remedies = schema.remedies
        return either(remedies.fewer_slopes, remedies.uncorrelated * self.has_covariances)

    @abstractmethod
    def project(self, matrix: Array) -> Array:
        """A matrix with zeros outside the pattern."""

    @abstractmethod
    def entry_gram(self, z: Array) -> Array:
        """``sum(tr(z E z' z F z'))`` over a stack, for the unit changes E and F of free entries."""


class FullCovariance(CovariancePattern):
    has_covariances = True

    def n_parameters(self, effects: Array) -> int:
        return len(effects) * (len(effects) + 1) // 2

    def entries(self, count: int) -> tuple[Array, Array]:
        rows, columns = np.tril_indices(count)
        return rows, columns

    def project(self, matrix: Array) -> Array:
        return matrix

    def entry_gram(self, z: Array) -> Array:
        count = z.shape[2]
        products = np.zeros((count**2, count**2))
        for grams in _grams(z):
            flattened = grams.reshape(len(grams), -1)
            products += flattened.T @ flattened
        cube, (a, b) = products.reshape((count,) * 4), self.entries(count)
        c, d = a[:, None], b[:, None]
        return (cube[a, c, b, d] + cube[a, d, b, c]) / 2


@dataclass(frozen=True)
class BlockCovariance(FullCovariance):
    """Full within each block, and zero between blocks."""

    blocks: Array  # a label for each effect

    def on(self, effects: Array) -> "BlockCovariance":
        return BlockCovariance(self.blocks[effects])

    def n_parameters(self, effects: Array) -> int:
        sizes = np.bincount(self.blocks[effects])
        return int(sizes @ (sizes + 1)) // 2

    def entries(self, count: int) -> tuple[Array, Array]:
        rows, columns = np.tril(self.blocks == self.blocks[:, None]).nonzero()
        return rows, columns

    def project(self, matrix: Array) -> Array:
        return matrix * (self.blocks == self.blocks[:, None])


class DiagonalCovariance(CovariancePattern):
    has_covariances = False

    def n_parameters(self, effects: Array) -> int:
        return len(effects)

    def entries(self, count: int) -> tuple[Array, Array]:
        return np.arange(count), np.arange(count)

    def project(self, matrix: Array) -> Array:
        return np.diag(matrix.diagonal())

    def entry_gram(self, z: Array) -> Array:
        products = np.zeros((z.shape[2], z.shape[2]))
        for grams in _grams(z):
            products += (grams**2).sum(axis=0)
        return products


_CHUNK = 5_000_000  # numbers held at once in a stack of q x q matrices


def _grams(z: Array) -> Iterator[Array]:
    step = max(_CHUNK // z.shape[2] ** 2, 1)
    for start in range(0, len(z), step):
        yield z[start : start + step].swapaxes(1, 2) @ z[start : start + step]


PATTERNS: dict[str, CovariancePattern] = {
    "full": FullCovariance(),
    "diagonal": DiagonalCovariance(),
}


def pattern_of(blocks: Array) -> CovariancePattern:
    """The simplest pattern with these blocks."""
    count = len(set(blocks.tolist()))
    if count <= 1:
        return PATTERNS["full"]
    return PATTERNS["diagonal"] if count == len(blocks) else BlockCovariance(blocks)
