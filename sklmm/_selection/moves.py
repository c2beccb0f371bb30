"""The moves that one round of the stepwise search tries: terms to add, and terms to drop."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._solvers.problem import Model
from .._typing import Array
from .criteria import Problem

_SHORTLIST = 12  # additions, and removals, of each kind that get an exact fit in one round


@dataclass(frozen=True)
class Move:
    """A change of terms. A term enters with its parents, and leaves with its children."""

    dropped: frozenset[int] = frozenset()
    added: frozenset[int] = frozenset()
    is_random: bool = False


def _term_strengths(problem: Problem, model: Model, changed: dict[int, frozenset[int]]) -> Array:
    """Rate every fixed and then every random column. A term's strength is at its first column.

    Fixed terms get their test statistic per column. Random ones get a score statistic if they are
    out, and their variance if they are in.
    """
    terms, tests, current = problem.terms, problem.tests_at(model), problem.terms_of(model)
    random = tests.of_variances(model.coef)
    random[model.random] = (model.cov_factor**2).sum(axis=1)[model.random]
    strengths, widths = np.append(tests.of_fixed_effects()[1], random), np.bincount(terms.numbers)
    for term, together in changed.items():
        columns = terms.masks(together)[0]
        if term < len(terms.fixed) and columns.sum() > 1:
            strengths[term] = tests.of_columns(columns)[1] / columns.sum()
        elif widths[term] > 1:  # no cheap score is free of the coding, so it is always tried
            strengths[term] = -np.inf if term in current else np.inf
    return strengths


def _shortlist(
    terms: Array, strengths: Array, changed: dict[int, frozenset[int]]
) -> list[frozenset[int]]:
    """List the moves of the terms with the lowest strengths: single terms, then sets of several."""
    # Equal columns tie, and rounding the strengths lets the order of priority decide.
    ranked = terms[np.argsort(np.arcsinh(strengths).astype(np.float32), kind="stable")].tolist()
    moves = [changed.get(term, frozenset([term])) for term in ranked]
    single, several = (
        [each for each in moves if (len(each) > 1) == many] for many in (False, True)
    )
    return single[:_SHORTLIST] + several[:_SHORTLIST]


def single_moves(problem: Problem, model: Model) -> Iterator[Move]:
    """Yield the removals of the weakest terms in a model, and the additions of the strongest."""
    terms, current = problem.terms, problem.terms_of(model)
    changed = {  # the terms that would leave or enter along with each
        term: terms.with_dependents(term) & current
        if term in current
        else terms.with_needs([term]) - current
        for term in (() if terms.is_plain else np.unique(terms.numbers).tolist())
    }
    strengths = _term_strengths(problem, model, changed)
    for is_random, candidates in [(False, problem.fixed), (True, problem.random)]:
        order = candidates.priority[~candidates.keep[candidates.priority]]
        order = order + is_random * len(terms.fixed)
        order = order[terms.numbers[order] == order]  # a term goes by its first column
        inside = np.isin(order, list(current))
        for each in _shortlist(order[inside], strengths[order[inside]], changed):
            yield Move(dropped=each, is_random=is_random)
        for each in _shortlist(order[~inside], -strengths[order[~inside]], changed):
            yield Move(added=each, is_random=is_random)
