"""Reading a formula in lme4's syntax. The bars are split off here, and formulaic does the rest."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from .._input.columns import nearest
from .._input.expressions import ALIAS, alias, functions, shown, sources_of, spelling_hint
from .._input.table import listing
from ..exceptions import InputError, InputTypeError

_TOKEN = re.compile(
    r"""\s*(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])|[\w.]+|%\w+%|\*\*|//|\|\||[=!<>]=|\S)"
)
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False", "None": "None"}
_SYNONYMS = {"as.factor": "factor"}
_REFUSED = {
    "offset": "Subtract it from the response: I(y - x) ~ ...",
    "ns": "For a natural spline write cr(x, df=3, constraints='center').",
    "lag": "It would cross from one group into the next. Add data.groupby(g)[x].shift() to X.",
    "%in%": "Write a/b for a + b %in% a.",
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}

Product = tuple[str, ...]  # a term, as its variables' expressions


@dataclass(frozen=True)
class Effects:
    """The right side of a formula, or the left side of a bar."""

    has_intercept: bool
    terms: tuple[Product, ...]


@dataclass(frozen=True)
class Formula:
    """Expressions name the columns of X by their aliases."""

    response: str | None
    fixed: Effects
    blocks: tuple[tuple[int, Effects], ...]  # a factor, and random effects that are correlated
    factors: tuple[tuple[int, ...], ...]  # for each, the columns whose joint levels are its groups

    @property
    def covariates(self) -> list[int]:
        terms = (
            term
            for effects in (self.fixed, *(each for _, each in self.blocks))
            for term in effects.terms
        )
        return sources_of(" ".join(code for term in terms for code in term))

    @property
    def sources(self) -> list[int]:
        """Every column that it reads."""
        return sorted(
            {*sources_of(self.response or ""), *self.covariates, *itertools.chain(*self.factors)}
        )


@dataclass(frozen=True)
class _Token:
    text: str
    depth: int  # the brackets around it; a bracket itself is outside
    in_code: bool  # inside a call, where operators are arithmetic


def _unknown_column(name: str, names: tuple[str, ...]) -> InputError:
    spaced = [each for each in names if not each.isidentifier() and name in re.split(r"\W", each)]
    hint = f" Write a name like that between back quotes: `{spaced[0]}`." if spaced else ""
    return InputError(
        f"The formula names {name!r}, which is not a column of X.{hint or nearest(name, names)} "
        f"The columns are {listing(names)}."
    )


def _name(word: str, before: str, after: str, names: tuple[str, ...], in_code: bool) -> str:
    """A word as Python will see it. It is a column unless it is called, or is a keyword."""
    head, dot, rest = word.partition(".")
    if in_code and (after == "=" or (not head and before[-1:] in ")]`")):
        return word
    if word in names and after != "(":
        return alias(names.index(word))
    if head in names and rest and (in_code or after == "(") and head not in ("np", "contr", "as"):
        return alias(names.index(head)) + dot + rest
    if word in _REFUSED and after == "(":
        raise InputError(f"{word}() is not supported in a formula. {_REFUSED[word]}")
    word = _SYNONYMS.get(word, word)
    is_object = in_code and (bool(dot) or word in ("pi", "Treatment", "Sum", "Helmert"))
    if (after == "(" or is_object) and word.partition(".")[0] in functions():
        return word
    if after == "(":
        known = [name for name in functions() if name not in ("np", "contr", "pi")]
        raise InputError(
            f"The formula calls {word}(), which is unknown.{nearest(word, known)} It can call "
            f"{', '.join(known)}, and NumPy as np."
        )
    if in_code and word in _CONSTANTS:
        return _CONSTANTS[word]
    raise _unknown_column(word, names)


def _tokens(formula: str, names: tuple[str, ...]) -> Iterator[_Token]:
    words = _TOKEN.findall(formula)
    opened: list[tuple[str, bool]] = []
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        if word in _CLOSERS.values() and (not opened or _CLOSERS[opened.pop()[0]] != word):
            raise InputError(f"The formula has a {word} that closes nothing: {formula!r}.")
        depth, in_code, text = len(opened), bool(opened) and opened[-1][1], word
        if word in _CLOSERS:
            is_call = word != "(" or bool(re.match(r"\w", before[-1:]))
            opened.append((word, in_code or is_call))
        elif word in _REFUSED and word.startswith("%"):
            raise InputError(f"{word} is not supported in a formula. {_REFUSED[word]}")
        elif word.startswith("`") and len(word) > 1:
            if word[1:-1] not in names:
                raise _unknown_column(word[1:-1], names)
            text = alias(names.index(word[1:-1]))
        elif re.fullmatch(r"[\w.]+", word) and not re.fullmatch(r"[\d.]+([eE]\d+)?", word):
            text = _name(word, before, after, names, in_code)
        elif word == "^":  # Python would read it as an exclusive or
            text = "**"
        yield _Token(text, depth, in_code)
    if opened:
        raise InputError(f"The formula has a {opened[-1][0]} that is never closed: {formula!r}.")


def _text(tokens: list[_Token]) -> str:
    """formulaic takes a bracket for a call only if no space comes before it."""
    pieces = (token.text if token.text in _CLOSERS else f" {token.text}" for token in tokens)
    return "".join(pieces).strip()


def _split_off_bars(tokens: list[_Token]) -> tuple[list[_Token], list[list[_Token]]]:
    """The fixed part, and what stands inside each pair of brackets that holds a bar."""
    summands: list[list[_Token]] = [[]]
    for token in tokens:
        if token.text in ("+", "-") and not token.depth:
            summands.append([])
        summands[-1].append(token)
    fixed, bars = [], []
    for summand in summands:
        marks = [each for each in summand if each.text in ("|", "||") and not each.in_code]
        outer = "".join(each.text for each in summand if not each.depth)
        if not marks:
            fixed += summand
        elif len(marks) == 1 and marks[0].depth == 1 and outer in ("()", "+()"):
            bars.append([each for each in summand if each.depth])
        else:
            raise InputError(
                "Each bar of a formula must stand in brackets of its own, added with a plus: "
                "y ~ x + (x | group)."
            )
    return fixed, bars


def _refuse_idle_powers(tokens: list[_Token], names: tuple[str, ...]) -> None:
    for base, power, exponent in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if power.text == "**" and not power.in_code and ALIAS.fullmatch(base.text):
            name = shown(base.text, names)
            raise InputError(
                f"In a formula, {name}^{exponent.text} crosses {name} with itself, which is just "
                f"{name}. For the power write I({name}^{exponent.text})."
            )


def _effects(tokens: list[_Token], remaining: list[int], names: tuple[str, ...]) -> Effects:
    from formulaic import Formula as Parsed
    from formulaic.errors import FormulaicError

    _refuse_idle_powers(tokens, names)
    dot = f"({' + '.join(map(alias, remaining)) or 1})"
    text = _text([_Token(dot, 0, False) if each.text == "." else each for each in tokens])
    try:
        terms = [tuple(factor.expr for factor in term.factors) for term in Parsed(text or "1")]
    except (FormulaicError, SyntaxError) as error:
        reason = shown(str(error).splitlines()[0], names)
        raise InputError(
            f"{shown(text, names)!r} in the formula cannot be read: {reason}{spelling_hint(text)}"
        ) from None
    products = tuple(term for term in terms if term != ("1",))
    if idle := [code for term in products for code in term if not sources_of(code)]:
        raise InputError(f"{idle[0]} in the formula uses no column of X. Remove it.")
    return Effects(len(products) < len(terms), products)


def _factors(tokens: list[_Token], names: tuple[str, ...]) -> list[tuple[int, ...]]:
    """The columns of each factor that stands after a bar: a/b is a, and then a:b."""
    text = _text(tokens)
    if not re.fullmatch(rf"{ALIAS.pattern}( [:/] {ALIAS.pattern})*", text):
        raise InputError(
            f"After a bar comes a column of group labels, a:b for the pairs of two, or a/b for b "
            f"within a; got {shown(text, names)!r}."
        )
    parts = text.split("/")
    return [tuple(sources_of(" ".join(parts[: k + 1]))) for k in range(len(parts))]


def _blocks(effects: Effects, bar: str) -> list[Effects]:
    """A double bar gives each term a block of its own, as in lme4."""
    if not effects.has_intercept and not effects.terms:
        raise InputError("A bar in the formula has no effect before it. Write (1 | group).")
    if bar == "|":
        return [effects]
    intercept = [Effects(True, ())] * effects.has_intercept
    return [*intercept, *(Effects(False, (term,)) for term in effects.terms)]


def _response(tokens: list[_Token], names: tuple[str, ...]) -> str | None:
    if not tokens:
        return None
    terms = _effects(tokens, [], names).terms
    if (
        len(terms) != 1
        or len(terms[0]) != 1
        or any(t.text in "+-*/" for t in tokens if not t.in_code)
    ):
        text = shown(_text(tokens), names)
        raise InputError(f"The left side of a formula is one response. For a sum, write I({text}).")
    return terms[0][0]


@lru_cache(maxsize=64)
def _parse(formula: str, names: tuple[str, ...], hidden: tuple[int, ...]) -> Formula:
    tokens = list(_tokens(formula, names))
    tildes = [k for k, token in enumerate(tokens) if token.text == "~" and not token.in_code]
    if len(tildes) > 1:
        raise InputError(f"A formula has at most one ~; got {formula!r}.")
    start = tildes[0] + 1 if tildes else 0
    response = _response(tokens[: max(start - 1, 0)], names)
    fixed, bars = _split_off_bars(tokens[start:])
    cuts = [
        next(k for k, t in enumerate(bar) if t.text[0] == "|" and not t.in_code) for bar in bars
    ]
    after = [_factors(bar[cut + 1 :], names) for bar, cut in zip(bars, cuts, strict=True)]
    factors: dict[frozenset[int], tuple[int, ...]] = {}
    for columns in itertools.chain(*after):
        factors.setdefault(frozenset(columns), columns)
    taken = {*itertools.chain(*factors), *sources_of(response or ""), *hidden}
    remaining = [j for j in range(len(names)) if j not in taken]
    blocks = (
        (list(factors).index(frozenset(columns)), block)
        for bar, cut, own in zip(bars, cuts, after, strict=True)
        for block in _blocks(_effects(bar[:cut], remaining, names), bar[cut].text)
        for columns in own
    )
    return Formula(
        response, _effects(fixed, remaining, names), tuple(blocks), tuple(factors.values())
    )


def _check_is_text(formula: object) -> None:
    if not isinstance(formula, str) or not formula.strip():
        raise InputTypeError(f"formula must be text, like 'y ~ x + (x | group)'; got {formula!r}.")


@dataclass(frozen=True)
class NamedColumns:
    """The columns that a formula names, whatever the table. A dot stands for none here."""

    factors: list[tuple[str, ...]]
    covariates: list[str]
    response: list[str]
    plain_response: str | None  # the left side, if it is just a column


def named_columns(formula: str) -> NamedColumns:
    _check_is_text(formula)
    words = _TOKEN.findall(formula)
    names = [
        word.strip("`") if after != "(" else word.partition(".")[0]
        for word, after in zip(words, [*words[1:], ""], strict=True)
        if re.match(r"[\w`]|\.\w", word) and (after != "(" or "." in word)
    ]
    parsed = _parse(formula, tuple(dict.fromkeys(names)), tuple(range(len(names))))
    names, left = list(dict.fromkeys(names)), parsed.response or ""
    return NamedColumns(
        factors=[tuple(names[j] for j in each) for each in parsed.factors],
        covariates=[names[j] for j in parsed.covariates],
        response=[names[j] for j in sources_of(left)],
        plain_response=shown(left, names) if ALIAS.fullmatch(left) else None,
    )


def parse_formula(formula: str, names: list[str], hidden: Sequence[int] = ()) -> Formula:
    """A dot leaves out the hidden columns."""
    _check_is_text(formula)
    parsed = _parse(formula, tuple(names), tuple(hidden))
    if (parsed.response,) in parsed.fixed.terms:
        name = shown(str(parsed.response), names)
        raise InputError(f"The response {name!r} is also on the right of the formula. Remove it.")
    return parsed
