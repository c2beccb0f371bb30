"""Adding, dropping and swapping terms for as long as the criterion falls."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._model.marginal import MarginalModel
from .._solvers.problem import Model
from .._typing import Array
from .criteria import TIE, Criterion, Problem
from .moves import fixed_effect_tests, joint_test
from .refit import Refitter

_SHORTLIST = 12  # additions, and removals, of each kind that get an exact fit in one round
_SWAPS = 5  # of those, how many of the best are also tried in pairs


@dataclass(frozen=True)
class Move:
    """A term enters with what it needs, and leaves with what needs it."""

    dropped: frozenset[int] = frozenset()
    added: frozenset[int] = frozenset()
    is_random: bool = False


def _strengths(problem: Problem, model: Model, marginal: MarginalModel) -> tuple[Array, Array]:
    """Score statistics for the columns outside the model, and sizes for those inside."""
    expected = (marginal.z**2).sum(axis=1)
    observed = marginal.scores(model.coef) ** 2 / model.sigma2
    random = (observed - expected).sum(axis=0) / np.sqrt((expected**2).sum(axis=0) + 1e-300)
    random[model.random] = (model.cov_factor**2).sum(axis=1)[model.random]
    return fixed_effect_tests(marginal, model)[1], random


def _shortlist(
    terms: Array, strengths: Array, toggled: dict[int, frozenset[int]], sign: int
) -> Iterator[frozenset[int]]:
    """The first in ``sign * strengths``. Moves of several terms have a list of their own."""
    # Twins tie; rounding the strengths lets the order of priority decide.
    ranked = terms[np.argsort(sign * np.arcsinh(strengths).astype(np.float32), kind="stable")]
    yield from [frozenset([term]) for term in ranked.tolist() if term not in toggled][:_SHORTLIST]
    yield from [toggled[term] for term in ranked.tolist() if term in toggled][:_SHORTLIST]


def _single_moves(problem: Problem, model: Model) -> Iterator[Move]:
    """The weakest terms inside the model and the strongest outside, of each kind."""
    terms, current = problem.terms, problem.terms_of(model)
    marginal = problem.data.at(model.cov_factor)
    strengths, widths = (
        np.concatenate(_strengths(problem, model, marginal)),
        np.bincount(terms.numbers),
    )
    toggled = {}
    for term in () if terms.is_plain else widths.nonzero()[0].tolist():
        is_in = term in current
        both = (
            terms.with_dependents(term) & current if is_in else terms.with_needs([term]) - current
        )
        columns = terms.masks(both)[0]
        if term < len(terms.fixed) and columns.sum() > 1:
            strengths[term] = joint_test(marginal, model, columns)[1] / columns.sum()
        elif widths[term] > 1:  # no cheap score is free of the coding, so it is always tried
            strengths[term] = -np.inf if is_in else np.inf
        if len(both) > 1:
            toggled[term] = both
    for is_random, candidates in enumerate([problem.fixed, problem.random]):
        order = candidates.priority[~candidates.keep[candidates.priority]] + is_random * len(
            terms.fixed
        )
        order = order[terms.numbers[order] == order]  # a term goes by its first column
        inside = np.isin(order, list(current))
        for each in _shortlist(order[inside], strengths[order[inside]], toggled, 1):
            yield Move(dropped=each, is_random=bool(is_random))
        for each in _shortlist(order[~inside], strengths[order[~inside]], toggled, -1):
            yield Move(added=each, is_random=bool(is_random))


def _best_of_each_kind(moves: list[Move]) -> list[Move]:
    fixed, random = ([move for move in moves if move.is_random == kind] for kind in (False, True))
    return fixed[:_SWAPS] + random[:_SWAPS]


def _swaps(criterion: Criterion, singles: dict[Move, Model]) -> Iterator[Move]:
    """Each of the best removals with each of the best additions."""
    ranked = sorted(singles, key=lambda move: criterion(singles[move]))
    removals = _best_of_each_kind([move for move in ranked if move.dropped])
    additions = _best_of_each_kind([move for move in ranked if move.added])
    return (Move(out.dropped, into.added) for out, into in itertools.product(removals, additions))


def _fit_moves(refitter: Refitter, model: Model, moves: Iterable[Move]) -> dict[Move, Model]:
    current, fits = refitter.problem.terms_of(model), {}
    for move in moves:
        terms = refitter.problem.terms.with_needs(current - move.dropped | move.added)
        if refitter.is_identified(terms):
            fits[move] = refitter.fit(terms, model)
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
            swaps = _fit_moves(refitter, model, _swaps(criterion, singles))
            better = _improvement(criterion, model, swaps)
        if better is None:
            return replace(model, lam=start.lam, bound=start.bound)
        model = better
