"""Unpenalized refits of selections."""

from dataclasses import replace

from .._model.linalg import independent_columns
from .._solvers.problem import Model
from .._typing import Array
from .criteria import Problem
from .unpenalized import fit_unpenalized


class Refitter:
    """Fits selections of terms by ML, each only once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._fits: dict[frozenset[int], Model] = {}
        usable = problem.identified[1]
        self._kept = problem.terms.of(usable[:0], usable[problem.random.keep[usable]])

    def _positions(self, terms: frozenset[int]) -> tuple[Array, Array]:
        fixed, random = self.problem.terms.masks(terms)
        return fixed.nonzero()[0], random.nonzero()[0]

    def fit(self, terms: frozenset[int], start: Model) -> Model:
        """Fit a set of terms, with those that the user keeps, starting from a model."""
        terms |= self._kept
        if terms not in self._fits:
            self._fits[terms] = fit_unpenalized(self.problem, *self._positions(terms), start)
            self.problem.on_progress()
        return self._fits[terms]

    def refit(self, model: Model) -> Model:
        """Fit a model's selection with no penalty, and note where on the path it came from."""
        return replace(
            self.fit(self.problem.terms_of(model), model), lam=model.lam, bound=model.bound
        )

    def is_identified(self, terms: frozenset[int]) -> bool:
        """Tell whether the columns of a set of terms are linearly independent."""
        matrices = self.problem.matrices
        fixed, random = self._positions(terms)
        if independent_columns(matrices.x_gram, fixed).sum() < len(fixed):
            return False
        within_blocks = self.problem.covariance.project(matrices.z_gram)
        return independent_columns(within_blocks, random).sum() == len(random)
