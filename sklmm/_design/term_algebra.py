"""The operators of a formula's right side, with the meaning that R gives them.

A sum is a list of terms, and a term is a product of variables. A 1 or a 0 is no term: wherever it
stands, it turns the intercept on or off, and a minus before it does the opposite.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .._input.expressions import ALIAS, alias, shown, sources_of
from ..exceptions import InputError

MAX_PRODUCTS = 50_000  # terms that operators may make, and columns that interactions may have
_MAX_ORDER = 12  # variables in one term; the hierarchy looks at every subset of them
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 6}
_SIGN_BINDING = 5

Product = tuple[str, ...]  # a term, as its variables' expressions


@dataclass(frozen=True)
class Effects:
    """The right side of a formula, or the left side of a bar."""

    has_intercept: bool
    terms: tuple[Product, ...]


def _distinct(terms: Iterable[Product]) -> list[Product]:
    """The first of the terms that have the same variables."""
    first: dict[frozenset[str], Product] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _interactions(left: list[Product], right: list[Product]) -> list[Product]:
    """Each term on the left times each on the right."""
    products: dict[frozenset[str], Product] = {}
    for first, second in itertools.product(left, right):
        term = tuple(dict.fromkeys(first + second))
        products.setdefault(frozenset(term), term)
        if len(products) > MAX_PRODUCTS:
            raise InputError(
                f"The formula expands to over {MAX_PRODUCTS} terms. Cross fewer variables, or "
                "only up to a lower order, as in (a + b + c)^2."
            )
        if len(term) > _MAX_ORDER:
            raise InputError(
                f"The formula has an interaction of over {_MAX_ORDER} variables. Cross them only "
                "up to a lower order, as in (a + b + c)^2, or write one product as I(a * b * c)."
            )
    return list(products.values())


def _all_variables(terms: list[Product]) -> list[Product]:
    return [tuple(dict.fromkeys(itertools.chain(*terms)))]


def _combine(left: list[Product], operator: str, right: list[Product]) -> list[Product]:
    if operator == "+":
        return left + right
    if operator == "-":
        removed = set(map(frozenset, right))
        return [term for term in left if frozenset(term) not in removed]
    if operator == "/":
        return left + _interactions(_all_variables(left), right)
    if operator == "%in%":
        return _interactions(left, _all_variables(right))
    products = _interactions(left, right)
    return products if operator == ":" else _distinct(left + right + products)


def _power(terms: list[Product], exponent: int) -> list[Product]:
    """All products of up to this many of the terms."""
    result = terms
    for _ in range(exponent - 1):
        result, before = _interactions(result, terms), result
        if len(result) == len(before):
            break
    return result


class _Reader:
    """Reads operators, brackets and whole expressions from left to right."""

    def __init__(self, words: Sequence[str], dot: list[int], names: Sequence[str]) -> None:
        self._words, self._dot, self._names = words, dot, names
        self._position = 0
        self.has_intercept = True

    @property
    def _next(self) -> str:
        return self._words[self._position] if self._position < len(self._words) else ""

    def _take(self) -> str:
        word, self._position = self._next, self._position + 1
        return word

    def _unreadable(self, reason: str) -> InputError:
        text = shown(" ".join(self._words), self._names)
        return InputError(f"{text!r} in the formula cannot be read: {shown(reason, self._names)}")

    def whole(self, closer: str = "", *, is_removed: bool = False) -> list[Product]:
        """The terms up to a closing bracket, or up to the end."""
        terms = self._terms(0, is_removed)
        if (word := self._take()) != closer:
            raise self._unreadable(
                f"{word} stands where one of + - * / : ^ belongs. Arithmetic goes inside I()."
            )
        return _distinct(terms)

    def _terms(self, least_binding: int, is_removed: bool) -> list[Product]:
        """The next operand, with all the operators after it that bind more tightly than this."""
        word, terms = self._next, self._operand(is_removed)
        while (binding := _BINDING.get(self._next, 0)) > least_binding:
            if (operator := self._take()) == "**":
                terms = _power(terms, self._exponent(word))
            else:
                right = self._terms(binding, is_removed != (operator == "-"))
                terms = _combine(terms, operator, right)
        return terms

    def _exponent(self, base: str) -> int:
        exponent = self._take()
        if ALIAS.fullmatch(base):
            name = shown(base, self._names)
            raise InputError(
                f"In a formula, {name}^{exponent} crosses {name} with itself, which is just "
                f"{name}. For the power write I({name}^{exponent})."
            )
        if not exponent.isdecimal() or not int(exponent):
            raise self._unreadable("After ^ comes a whole number of 1 or more.")
        return int(exponent)

    def _operand(self, is_removed: bool) -> list[Product]:
        word = self._take()
        if word == "(":
            return self.whole(")", is_removed=is_removed)
        if word in ("+", "-"):
            terms = self._terms(_SIGN_BINDING, is_removed != (word == "-"))
            return terms if word == "+" else []
        if word in ("0", "1"):
            self.has_intercept = (word == "1") != is_removed
            return []
        if word == ".":
            return [(alias(j),) for j in self._dot]
        if word in ("", ")", *_BINDING):
            raise self._unreadable(f"A term is missing before {word or 'its end'}.")
        if not sources_of(word):
            raise InputError(f"{word} in the formula uses no column of X. Remove it.")
        return [(word,)]


def expand_operators(words: Sequence[str], dot: list[int], names: Sequence[str]) -> Effects:
    """The terms, those of lower order first. A dot stands for the columns in ``dot``."""
    reader = _Reader(words or ["1"], dot, names)
    terms = sorted(reader.whole(), key=len)
    return Effects(reader.has_intercept, tuple(terms))
