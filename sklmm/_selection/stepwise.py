"""Adding, dropping and swapping terms for as long as the criterion falls."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

from .._solvers.problem import Model
from .criteria import TIE, Criterion
from .moves import Move, single_moves
from .refit import Refitter

_SWAPS = 5  # of those, how many of the best are also tried in pairs


def _best_of_each_kind(moves: list[Move]) -> list[Move]:
    fixed, random = ([move for move in moves if move.is_random == kind] for kind in (False, True))
    return fixed[:_SWAPS] + random[:_SWAPS]


def _swaps(criterion: Criterion, singles: dict[Move, Model]) -> Iterator[Move]:
    """Pair each of the best removals with each of the best additions."""
    ranked = sorted(singles, key=lambda move: criterion(singles[move]))
    removals = _best_of_each_kind([move for move in ranked if move.dropped])
    additions = _best_of_each_kind([move for move in ranked if move.added])
    return (Move(out.dropped, into.added) for out, into in itertools.product(removals, additions))


def _fit_moves(refitter: Refitter, model: Model, moves: Iterable[Move]) -> dict[Move, Model]:
    """Fit the model after each move that leaves it identified, and keep the fits that converge."""
    current, fits = refitter.problem.terms_of(model), {}
    for move in moves:
        terms = refitter.problem.terms.with_needs(current - move.dropped | move.added)
        if refitter.is_identified(terms):
            fits[move] = refitter.fit(terms, model)
    return {move: fit for move, fit in fits.items() if fit.converged}


def _improvement(criterion: Criterion, model: Model, fits: dict[Move, Model]) -> Model | None:
    """Return the best of the fits if it lowers the criterion, or else None."""
    best = min(fits.values(), key=criterion, default=model)
    return None if criterion(best) > criterion(model) - TIE else best


def stepwise(refitter: Refitter, start: Model) -> Model:
    """Step to a local minimum of the criterion. Swaps are tried only when no single move helps."""
    criterion, model = refitter.problem.criterion, start
    while True:
        singles = _fit_moves(refitter, model, single_moves(refitter.problem, model))
        better = _improvement(criterion, model, singles)
        if better is None:
            swaps = _fit_moves(refitter, model, _swaps(criterion, singles))
            better = _improvement(criterion, model, swaps)
        if better is None:
            return replace(model, lam=start.lam, bound=start.bound)
        model = better
