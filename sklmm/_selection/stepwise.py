"""Adding, dropping and swapping effects for as long as the criterion falls."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from .._solvers.problem import Model
from .._typing import Array
from .criteria import TIE, Criterion, Problem
from .moves import fixed_effect_tests
from .refit import FIXED, RANDOM, Effect, Refitter, effects_of

_SHORTLIST = 12  # additions, and removals, of each kind that get an exact fit in one round
_SWAPS = 5  # of those, how many of the best are also tried in pairs

Move = frozenset[Effect]  # the effects that it toggles


def _strengths(problem: Problem, model: Model) -> tuple[Array, Array]:
    """Score statistics for the effects outside the model, and sizes for those inside."""
    marginal = problem.data.at(model.cov_factor)
    expected = (marginal.z**2).sum(axis=1)
    observed = marginal.scores(model.coef) ** 2 / model.sigma2
    random = (observed - expected).sum(axis=0) / np.sqrt((expected**2).sum(axis=0) + 1e-300)
    random[model.random] = (model.cov_factor**2).sum(axis=1)[model.random]
    return fixed_effect_tests(marginal, model)[1], random


def _single_moves(problem: Problem, model: Model) -> Iterator[Move]:
    """The weakest effects inside the model and the strongest outside, of each kind."""
    strengths = _strengths(problem, model)
    for kind, candidates in [(FIXED, problem.fixed), (RANDOM, problem.random)]:
        # Twins tie; rounding the strengths lets the order of priority decide.
        order = candidates.priority[~candidates.keep[candidates.priority]]
        rounded = np.arcsinh(strengths[kind]).astype(np.float32)
        inside = np.isin(order, model.support[kind])
        for pool, sign in [(order[inside], 1), (order[~inside], -1)]:
            best = pool[np.argsort(sign * rounded[pool], kind="stable")[:_SHORTLIST]]
            yield from (Move([(kind, j)]) for j in best.tolist())


def _best_of_each_kind(effects: list[Effect]) -> list[Effect]:
    fixed, random = ([each for each in effects if each[0] == kind] for kind in (FIXED, RANDOM))
    return fixed[:_SWAPS] + random[:_SWAPS]


def _swaps(criterion: Criterion, model: Model, singles: dict[Move, Model]) -> Iterator[Move]:
    """Each of the best removals with each of the best additions."""
    ranked = [effect for (effect,) in sorted(singles, key=lambda move: criterion(singles[move]))]
    current = effects_of(model)
    removals = _best_of_each_kind([effect for effect in ranked if effect in current])
    additions = _best_of_each_kind([effect for effect in ranked if effect not in current])
    return map(Move, itertools.product(removals, additions))


def _fit_moves(refitter: Refitter, model: Model, moves: Iterable[Move]) -> dict[Move, Model]:
    current, fits = effects_of(model), {}
    for move in moves:
        if refitter.is_identified(current ^ move):
            fits[move] = refitter.fit(current ^ move, model)
    return {move: fit for move, fit in fits.items() if fit.converged}


def _improvement(criterion: Criterion, model: Model, fits: dict[Move, Model]) -> Model | None:
    best = min(fits.values(), key=criterion, default=model)
    return None if criterion(best) > criterion(model) - TIE else best


def stepwise(refitter: Refitter, start: Model) -> Model:
    """A local minimum of the criterion. Swaps are tried only when no single step helps."""
    criterion, model = refitter.problem.criterion, start
    while True:
        singles = _fit_moves(refitter, model, _single_moves(refitter.problem, model))
        better = _improvement(criterion, model, singles)
        if better is None:
            swaps = _fit_moves(refitter, model, _swaps(criterion, model, singles))
            better = _improvement(criterion, model, swaps)
        if better is None:
            return replace(model, lam=start.lam, bound=start.bound)
        model = better
