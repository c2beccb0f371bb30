"""Unpenalized refits of selected models, and the stepwise search among them."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from .._model.likelihood import whiten
from .._model.linalg import independent_columns
from .._typing import Array
from .moves import fixed_effect_tests
from .problem import Model, Problem
from .unpenalized import fit_unpenalized, identified

_SHORTLIST = 12  # additions, and removals, of each kind that get an exact fit in one round
_SWAPS = 5  # of those, how many of the best are also tried in pairs

_Effect = tuple[int, int]  # 0 for fixed or 1 for random, and the position among the candidates


def _effects(model: Model) -> frozenset[_Effect]:
    return frozenset((kind, j) for kind, chosen in enumerate(model.support) for j in chosen)


def _positions(effects: frozenset[_Effect]) -> tuple[Array, Array]:
    """The fixed and the random effects among these."""
    kinds, positions = np.array(sorted(effects), dtype=int).reshape(-1, 2).T
    return positions[kinds == 0], positions[kinds == 1]


class Refitter:
    """Fits selections by ML, each only once."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._fits: dict[frozenset[_Effect], Model] = {}
        usable = identified(problem)[1]
        self._kept = frozenset((1, j) for j in usable[problem.random.keep[usable]].tolist())

    def _fit(self, effects: frozenset[_Effect], start: Model) -> Model:
        effects |= self._kept
        if effects not in self._fits:
            self._fits[effects] = fit_unpenalized(self._problem, *_positions(effects), start)
            self._problem.tick()
        return self._fits[effects]

    def refit(self, model: Model) -> Model:
        """The same selection with no penalty, remembering where on the path it came from."""
        return replace(self._fit(_effects(model), model), lam=model.lam, bound=model.bound)

    def stepwise(self, start: Model) -> Model:
        """Add, drop and swap effects for as long as the criterion falls."""
        criterion, model = self._problem.criterion, start
        while True:
            singles = self._score(model, ({effect} for effect in self._shortlist(model)))
            best = min(singles.values(), key=criterion, default=model)
            if criterion(best) > criterion(model) - 1e-6:
                swaps = self._score(model, self._swaps(model, singles))
                best = min(swaps.values(), key=criterion, default=model)
            if criterion(best) > criterion(model) - 1e-6:
                return replace(model, lam=start.lam, bound=start.bound)
            model = best

    def _score(self, model: Model, moves: Iterable[set[_Effect]]) -> dict[frozenset, Model]:
        """The fit after each move, where a move toggles some effects."""
        current, fits = _effects(model), {}
        for move in moves:
            if (
                self._is_identified(current ^ move)
                and (fit := self._fit(current ^ move, model)).converged
            ):
                fits[frozenset(move)] = fit
        return fits

    def _is_identified(self, effects: frozenset[_Effect]) -> bool:
        data = self._problem.data
        fixed, random = _positions(effects)
        if independent_columns(data.d_gram[:-1, :-1], fixed).sum() < len(fixed):
            return False
        return self._problem.diagonal or independent_columns(data.z_gram, random).sum() == len(
            random
        )

    def _shortlist(self, model: Model) -> Iterator[_Effect]:
        """The most promising additions and removals, by score and Wald statistics."""
        problem = self._problem
        whitened = whiten(problem.data, model.cov_factor)
        fixed = fixed_effect_tests(whitened, model)[1]
        expected = (whitened.z**2).sum(axis=1)
        observed = whitened.scores(model.coef) ** 2 / model.sigma2
        random = (observed - expected).sum(axis=0) / np.sqrt((expected**2).sum(axis=0) + 1e-300)
        random[model.random] = (model.cov_factor**2).sum(axis=1)[model.random]
        for kind, (strength, candidates) in enumerate(
            [(fixed, problem.fixed), (random, problem.random)]
        ):
            # Twins tie; rounding the strengths lets the order of priority decide.
            order = candidates.priority[~candidates.keep[candidates.priority]]
            rounded = np.arcsinh(strength).astype(np.float32)
            inside = np.isin(order, model.support[kind])
            for pool, sign in [(order[inside], 1), (order[~inside], -1)]:
                best = pool[np.argsort(sign * rounded[pool], kind="stable")[:_SHORTLIST]]
                yield from ((kind, j) for j in best.tolist())

    def _swaps(self, model: Model, singles: dict[frozenset, Model]) -> Iterator[set[_Effect]]:
        current = _effects(model)
        ranked = [
            effect
            for move in sorted(singles, key=lambda move: self._problem.criterion(singles[move]))
            for effect in move
        ]
        drops, adds = (
            [
                effect
                for kind in (0, 1)
                for effect in [e for e in ranked if e[0] == kind and (e in current) == inside][
                    :_SWAPS
                ]
            ]
            for inside in (True, False)
        )
        return ({drop, add} for drop, add in itertools.product(drops, adds))
