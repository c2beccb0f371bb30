"""The correlations that are a matrix over the visits: compound, Toeplitz and unstructured.

The optimizer's coordinates are Fisher's z of partial correlations. Those may take any values
between -1 and 1, and the matrix stays positive definite (Joe, 2006).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from .._storage import record
from .._typing import Array
from .correlations import Correlation, Spacing
from .operators import ErrorOperator, RowWeights
from .visits import VisitErrors, VisitGrid, Visits, predict_at_visits

_BOUND = 6.0  # a partial correlation is then within 1e-5 of 1
_SINGULAR = 1e-4  # of a visit's variance; if the other visits leave less, they determine it
_LEAST_VARIANCE = 1e-8  # on the diagonal, so that rounding cannot make a matrix singular
_IMAGINARY_STEP = 1e-30
_NO_VISITS = Visits(pd.Index([]), np.zeros(0))


@dataclass(frozen=True)
class VisitCorrelation(Correlation):
    """A correlation for each pair of visits, some of which are equal by construction.

    A subclass says which pairs share a parameter, and how coordinates make the matrix.
    """

    visits: Visits = _NO_VISITS
    coordinates: Array = field(default_factory=lambda: np.zeros(0))

    links_rows = True
    allows_ties = False
    simpler: ClassVar[str]  # the name of the correlation to try if this one cannot be fitted

    @staticmethod
    def parameter_of_pairs(earlier: Array, later: Array) -> Array:
        """Return the parameter, counted from 0, that each of these pairs of visits has."""
        raise NotImplementedError

    def _matrices(self, positions: Array) -> Array:
        """Return a correlation matrix for each row of positions, which may be complex."""
        raise NotImplementedError

    def _name_of_pair(self, earlier: int, later: int) -> str:
        raise NotImplementedError

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The earlier and the later visit of every pair."""
        later, earlier = np.tril_indices(len(self.visits), -1)
        return earlier, later

    @cached_property
    def matrix(self) -> Array:
        """The correlations, visits by visits."""
        matrix = self._matrices(self.coordinates[None])[0]
        return (1 - _LEAST_VARIANCE) * matrix + _LEAST_VARIANCE * np.eye(len(matrix))

    @property
    def derivatives(self) -> Array:
        """The derivative in each coordinate, by the complex step (Squire and Trapp, 1998)."""
        steps = 1j * _IMAGINARY_STEP * np.eye(self.n_parameters)
        return self._matrices(self.coordinates + steps).imag / _IMAGINARY_STEP

    @property
    def is_singular(self) -> bool:
        return bool(np.linalg.inv(self.matrix).diagonal().max() * _SINGULAR > 1)

    @property
    def parameters(self) -> dict[str, float]:
        first = np.unique(self.parameter_of_pairs(*self.pairs), return_index=True)[1]
        pairs = zip(*(each[first].tolist() for each in self.pairs), strict=True)
        return {self._name_of_pair(*pair): float(self.matrix[pair]) for pair in pairs}

    @property
    def n_parameters(self) -> int:
        return len(self.coordinates)

    def over(self, visits: Visits | None) -> Self:
        if visits is None:
            return self
        later, earlier = np.tril_indices(len(visits), -1)
        count = self.parameter_of_pairs(earlier, later).max(initial=-1) + 1
        return replace(self, visits=visits, coordinates=np.zeros(count))

    def contains(self, other: Correlation) -> bool:
        """Tell whether the other gives one correlation to all pairs that share a parameter here."""
        theirs = other.classes_of_pairs(self.visits)
        ours = self.classes_of_pairs(self.visits)
        return len(set(zip(ours.tolist(), theirs.tolist(), strict=True))) == self.n_parameters

    def classes_of_pairs(self, visits: Visits) -> Array:
        return self.parameter_of_pairs(*np.tril_indices(len(visits), -1)[::-1])

    def between(self, times: Array, other_times: Array) -> Array:
        return self.matrix[self.visits.require(times), self.visits.require(other_times)]

    def operator(
        self, weights: RowWeights, gaps: Array | None, times: Array | None
    ) -> ErrorOperator:
        assert gaps is not None
        assert times is not None
        return VisitErrors(weights, VisitGrid.of(self.visits, gaps, times), self.matrix)

    def predict(
        self, known: tuple[Array, Array, Array, Array], groups: Array, times: Array
    ) -> tuple[Array, Array]:
        return predict_at_visits(self.visits, self.matrix, known, groups, times)

    def describe(self, along: str, step: str, unit: tuple[str, float]) -> list[str]:
        return [f"{self.name!r} over the {len(self.visits)} visits of {along}."]

    def position(self, spacing: Spacing) -> list[float]:
        return self.coordinates.tolist()

    def at(self, position: Array, spacing: Spacing) -> Self:
        return replace(self, coordinates=position)

    def bounds(self, spacing: Spacing) -> list[tuple[float, float]]:
        return [(-_BOUND, _BOUND)] * self.n_parameters

    def rough_information(self, position: Array, spacing: Spacing) -> list[float]:
        """It is ``tr((C^-1 dC)^2) / 2`` for a complete series, shared among its rows."""
        here = self.at(position, spacing)
        changes = np.linalg.solve(here.matrix, here.derivatives)
        traces = np.einsum("kij,kji->k", changes, changes)
        return np.maximum(traces / (2 * len(self.visits)), 1e-3).tolist()

    def starts(self, previous: Correlation, spacing: Spacing) -> Sequence[Self]:
        return [previous if isinstance(previous, type(self)) else self]


@record("compound")
@dataclass(frozen=True)
class Compound(VisitCorrelation):
    """Compound symmetry: one correlation for all pairs. Unlike a random intercept's, it may be
    negative.

    With K visits, the coordinate is ``log((1 + (K - 1) rho) / (1 - rho)) / 2``.
    """

    name = "compound"
    simpler = "ar1"
    needs_order = False

    @staticmethod
    def parameter_of_pairs(earlier: Array, later: Array) -> Array:
        return np.zeros(len(earlier), dtype=int)

    def _matrices(self, positions: Array) -> Array:
        count, ratio = len(self.visits), np.exp(2 * positions[:, :, None])
        rho = (ratio - 1) / (ratio + count - 1)
        return rho + (1 - rho) * np.eye(count)

    def _name_of_pair(self, earlier: int, later: int) -> str:
        return "rho"

    def describe(self, along: str, step: str, unit: tuple[str, float]) -> list[str]:
        rho = f"Any two visits have the correlation rho = {self.matrix[0, 1]:.3f}."
        return [*super().describe(along, step, unit), rho]


@record("toeplitz")
@dataclass(frozen=True)
class Toeplitz(VisitCorrelation):
    """One correlation for each lag, counted in visits. The coordinates are those of the partial
    autocorrelations.
    """

    name = "toeplitz"
    simpler = "ar1"

    @staticmethod
    def parameter_of_pairs(earlier: Array, later: Array) -> Array:
        return later - earlier - 1

    def _matrices(self, positions: Array) -> Array:
        """Run the recursion of Durbin and Levinson, which adds one lag at a time."""
        partial, count = np.tanh(positions), len(self.visits)
        by_lag = np.ones((len(partial), count), dtype=partial.dtype)
        coef, unexplained = partial[:, :0], 1.0
        for lag, new in enumerate(partial.T, start=1):
            by_lag[:, lag] = new * unexplained + (coef * by_lag[:, lag - 1 : 0 : -1]).sum(axis=1)
            coef = np.column_stack([coef - new[:, None] * coef[:, ::-1], new])
            unexplained = unexplained * (1 - new**2)
        return by_lag[:, np.abs(np.subtract.outer(np.arange(count), np.arange(count)))]

    def _name_of_pair(self, earlier: int, later: int) -> str:
        return f"correlation at lag {later - earlier}"


@record("unstructured")
@dataclass(frozen=True)
class Unstructured(VisitCorrelation):
    """A correlation for each pair, and a variance for each visit. The coordinates are those of
    each pair's correlation given all visits before both.
    """

    name = "unstructured"
    simpler = "toeplitz"
    needs_order = False
    has_visit_variances = True

    @staticmethod
    def parameter_of_pairs(earlier: Array, later: Array) -> Array:
        return later * (later - 1) // 2 + earlier

    def _matrices(self, positions: Array) -> Array:
        """In a row of the Cholesky factor, each entry takes its share of what is left of 1."""
        (earlier, later), count = self.pairs, len(self.visits)
        partial = np.zeros((len(positions), count, count), dtype=positions.dtype)
        partial[:, later, earlier] = np.tanh(positions)
        remaining = np.ones_like(partial)
        remaining[:, :, 1:] = np.sqrt(1 - partial[:, :, :-1] ** 2).cumprod(axis=2)
        factors = (partial + np.eye(count)) * remaining
        return factors @ factors.swapaxes(1, 2)

    def _name_of_pair(self, earlier: int, later: int) -> str:
        return f"correlation of {self.visits.labels[earlier]} and {self.visits.labels[later]}"
