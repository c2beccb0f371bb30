"""Unpenalized refits of selections."""

from dataclasses import replace

import numpy as np

from .._model.linalg import independent_columns
from .._solvers.problem import Model
from .._typing import Array
from .criteria import Problem
from .unpenalized import fit_unpenalized, identified

FIXED, RANDOM = 0, 1
Effect = tuple[int, int]  # its kind, and its position among the candidates


def effects_of(model: Model) -> frozenset[Effect]:
    return frozenset((kind, j) for kind, chosen in enumerate(model.support) for j in chosen)


def _positions(effects: frozenset[Effect]) -> tuple[Array, Array]:
    """The fixed and the random effects among these."""
    kinds, positions = np.array(sorted(effects), dtype=int).reshape(-1, 2).T
    return positions[kinds == FIXED], positions[kinds == RANDOM]


class Refitter:
    """Fits selections by ML, each only once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._fits: dict[frozenset[Effect], Model] = {}
        usable = identified(problem)[1]
        self._kept = frozenset((RANDOM, j) for j in usable[problem.random.keep[usable]].tolist())

    def fit(self, effects: frozenset[Effect], start: Model) -> Model:
        effects |= self._kept
        if effects not in self._fits:
            self._fits[effects] = fit_unpenalized(self.problem, *_positions(effects), start)
            self.problem.tick()
        return self._fits[effects]

    def refit(self, model: Model) -> Model:
        """The same selection with no penalty, remembering where on the path it came from."""
        return replace(self.fit(effects_of(model), model), lam=model.lam, bound=model.bound)

    def is_identified(self, effects: frozenset[Effect]) -> bool:
        data = self.problem.data
        fixed, random = _positions(effects)
        if independent_columns(data.d_gram[:-1, :-1], fixed).sum() < len(fixed):
            return False
        are_independent = independent_columns(data.z_gram, random).sum() == len(random)
        return are_independent or not self.problem.covariance.has_covariances
