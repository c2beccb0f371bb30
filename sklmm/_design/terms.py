"""Which columns enter and leave together, and which terms need which."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._input.factors import column_number, column_of, factor_of
from .._input.schema import INTERCEPT, Schema
from .._typing import Array

Needs = Mapping[int, frozenset[int]]


@dataclass(frozen=True)
class Terms:
    """The number of each column's term. A term's fixed and random effects have one each.

    A term is in a model only with all that it ``needs``, which lists the indirect needs too.
    """

    fixed: Array
    random: Array
    needs: Needs = field(default_factory=dict)

    @cached_property
    def numbers(self) -> Array:
        return np.concatenate([self.fixed, self.random])

    @cached_property
    def is_plain(self) -> bool:
        """Whether every column comes and goes by itself."""
        return not self.needs and self.is_single

    @property
    def is_single(self) -> bool:
        """Whether every term has one column."""
        return len(set(self.numbers.tolist())) == len(self.numbers)

    def of(self, fixed: Array, random: Array) -> frozenset[int]:
        """The terms of some columns, given as positions or as masks."""
        return frozenset([*self.fixed[fixed].tolist(), *self.random[random].tolist()])

    def masks(self, terms: Iterable[int]) -> tuple[Array, Array]:
        """The fixed and the random columns of some terms."""
        chosen = np.zeros(len(self.numbers), dtype=bool)
        chosen[list(terms)] = True
        return chosen[self.fixed], chosen[self.random]

    def needed_by(self, terms: Iterable[int]) -> frozenset[int]:
        return frozenset().union(*(self.needs.get(term, ()) for term in terms))

    def with_needs(self, terms: Iterable[int]) -> frozenset[int]:
        return frozenset(terms := list(terms)) | self.needed_by(terms)

    def with_dependents(self, term: int) -> frozenset[int]:
        return frozenset([term, *(other for other, needs in self.needs.items() if term in needs)])


def _subsets(items: frozenset[int]) -> Iterator[frozenset[int]]:
    """All but the whole set."""
    sizes = range(len(items))
    return (frozenset(each) for size in sizes for each in itertools.combinations(items, size))


def _variables(schema: Schema, term: int) -> tuple[frozenset[int], frozenset[int]]:
    """A term's numeric variables, and its categorical ones."""
    term = column_number(term)
    if term == INTERCEPT or schema.encoding is None:
        return frozenset([term]) - {INTERCEPT}, frozenset()
    factors = schema.encoding.factors_of(term)
    return frozenset(schema.encoding.terms[term].variables) - factors, factors


def _coded_against(schema: Schema, terms: list[int]) -> Iterator[tuple[int, int]]:
    """Pairs of a term and an earlier one that holds its baseline level.

    Without the second, the first would mean something else for each choice of baseline.
    """
    if schema.encoding is None or all(each.levels is None for each in schema.encoding.variables):
        return
    earlier: dict[frozenset[int], list[tuple[int, frozenset[int]]]] = {}
    for term in terms:
        numeric, factors = _variables(schema, term)
        alike = earlier.setdefault(numeric, [])
        for margin in _subsets(factors):
            yield from [(term, other) for other, spanned in alike if margin <= spanned][:1]
        alike.append((term, factors))


def _lower_order(schema: Schema, terms: list[int]) -> Iterator[tuple[int, int]]:
    """Pairs of a term and one whose variables are some of its own, or none."""
    by_variables = {frozenset().union(*_variables(schema, term)): term for term in terms}
    for variables, term in by_variables.items():
        yield from (
            (term, by_variables[each]) for each in _subsets(variables) if each in by_variables
        )


def _closed(pairs: Iterable[tuple[int, int]]) -> Needs:
    direct: dict[int, set[int]] = {}
    for term, needed in pairs:
        direct.setdefault(term, set()).add(needed)
    closed = {}
    for term, needs in direct.items():
        while further := set().union(*(direct.get(each, ()) for each in needs)) - needs:
            needs = needs | further
        closed[term] = frozenset(needs - {term})
    return closed


def _numbered(terms: Array, start: int) -> dict[int, int]:
    """A term's number is the place of its first column."""
    numbers: dict[int, int] = {}
    for place, term in enumerate(terms.tolist(), start):
        numbers.setdefault(term, place)
    return numbers


def arrange_terms(
    schema: Schema, fixed: Array, random: Array, overlaps: Iterable[tuple[int, int]] = ()
) -> Terms:
    """The terms of these columns. ``overlaps`` are further needs among the schema's fixed terms."""
    if schema.encoding is None and not schema.hierarchy:
        return Terms(np.arange(len(fixed)), len(fixed) + np.arange(len(random)))
    of_fixed, of_random = schema.terms_of(fixed), schema.terms_of(random)
    as_fixed, as_random = _numbered(of_fixed, 0), _numbered(of_random, len(fixed))
    among_fixed = [*_coded_against(schema, list(as_fixed)), *overlaps]
    blocks = schema.blocks_of(random)
    among_random = [
        pair
        for block in np.unique(blocks)
        for pair in _coded_against(schema, list(_numbered(of_random[blocks == block], 0)))
    ]
    across = []
    if schema.hierarchy:
        among_fixed += _lower_order(schema, list(as_fixed))
        effect_factors = factor_of(random)
        for factor in np.unique(effect_factors):
            among_random += _lower_order(
                schema, list(_numbered(of_random[effect_factors == factor], 0))
            )
        plain = dict(zip(as_random, column_of(list(as_random)).tolist(), strict=True))
        across = [
            (as_random[t], as_fixed[term_variables])
            for t, term_variables in plain.items()
            if term_variables != INTERCEPT and term_variables in as_fixed
        ]
    pairs = [
        *(
            (as_fixed[a], as_fixed[b])
            for a, b in among_fixed
            if b != INTERCEPT and {a, b} <= as_fixed.keys()
        ),
        *((as_random[a], as_random[b]) for a, b in among_random),
        *across,
    ]
    return Terms(
        np.array([as_fixed[term] for term in of_fixed.tolist()], dtype=int),
        np.array([as_random[term] for term in of_random.tolist()], dtype=int),
        _closed(pairs),
    )
