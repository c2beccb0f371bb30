"""Reading a formula in lme4's syntax: its two sides, its bars and its offsets."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from .._input.columns import nearest
from .._input.expressions import ALIAS, alias, functions, python_code, quoted, shown, sources_of
from .._input.table import listing
from .._input.untidy import misread_header
from ..exceptions import InputError, InputTypeError
from .term_algebra import Effects, expand_operators

_TOKEN = re.compile(
    r"""\s*(?:splines::)?(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])|[\w.]+|%in%|\*\*|//|\|\||[=!<>]=|\S)"
)
_CONSTANTS = {
    **dict.fromkeys(("TRUE", "True", "T"), "True"),
    **dict.fromkeys(("FALSE", "False", "F"), "False"),
    "None": "None",
}
_SYNONYMS = {"as.factor": "factor"}
_REFUSED = {
    "lag": "It would cross from one group into the next. Add data.groupby(g)[x].shift() to X.",
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Formula:
    """Expressions name the columns of X by their aliases."""

    response: str | None
    fixed: Effects
    blocks: tuple[tuple[int, Effects], ...]  # a factor, and random effects that are correlated
    factors: tuple[tuple[int, ...], ...]  # for each, the columns whose joint levels are its groups
    offsets: tuple[str, ...] = ()

    @property
    def variables(self) -> list[str]:
        """The expressions on the right side, offsets included."""
        sides = self.fixed, *(effects for _, effects in self.blocks)
        codes = (code for effects in sides for term in effects.terms for code in term)
        return list(dict.fromkeys([*codes, *self.offsets]))

    @property
    def covariates(self) -> list[int]:
        return sources_of(" ".join(self.variables))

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
    in_code: bool  # in a call or its brackets, or on the left side: operators are arithmetic


def _unknown_column(name: str, names: tuple[str, ...]) -> InputError:
    spaced = [each for each in names if not each.isidentifier() and name in re.split(r"\W", each)]
    hint = f" Write a name like that between back quotes: `{spaced[0]}`." if spaced else ""
    hint = misread_header(names, name) or hint or nearest(name, names)
    return InputError(
        f"The formula names {name!r}, which is not a column of X.{hint} The columns are "
        f"{listing(names)}."
    )


def _name(word: str, before: str, after: str, names: tuple[str, ...], in_code: bool) -> str:
    """A word as Python will see it. It is a column unless it is called, or is a keyword."""
    head, dot, rest = word.partition(".")
    if in_code and after == "=":
        return word.replace(".", "_")
    if in_code and not head and before[-1:] in ")]`":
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


def _tokens(words: list[str], names: tuple[str, ...], *, is_code: bool) -> Iterator[_Token]:
    """Each word, with a column's alias in place of its name."""
    opened: list[tuple[str, bool]] = []
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        in_code, text = opened[-1][1] if opened else is_code, word
        if word in _CLOSERS.values() and (not opened or _CLOSERS[opened.pop()[0]] != word):
            raise InputError(f"The formula has a {word} that closes nothing. Remove it.")
        depth = len(opened)
        if word in _CLOSERS:
            in_code = in_code or word != "(" or bool(re.match(r"\w", before[-1:]))
            opened.append((word, in_code))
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
        raise InputError(
            f"The formula has a {opened[-1][0]} that is never closed. Close it, or remove it."
        )


def _expression(tokens: list[_Token], names: tuple[str, ...]) -> str:
    """Braces around a whole expression only mark it as one."""
    is_braced = tokens[0].text == "{" and tokens[-1].text == "}"
    return python_code([each.text for each in (tokens[1:-1] if is_braced else tokens)], names)


def _with_whole_calls(tokens: Iterator[_Token], names: tuple[str, ...]) -> list[_Token]:
    """The tokens of a right side, with each call joined into one."""
    joined: list[_Token] = []
    for in_code, run in itertools.groupby(tokens, key=lambda each: each.in_code):
        call = list(run)
        if not in_code:
            joined += call
            continue
        if call[0].text != "{" and joined:
            call.insert(0, joined.pop())
        joined.append(_Token(_expression(call, names), call[0].depth, False))
    return joined


def _split_off_bars(tokens: list[_Token]) -> tuple[list[_Token], list[list[_Token]]]:
    """The fixed part, and what stands inside each pair of brackets that holds a bar."""
    summands: list[list[_Token]] = [[]]
    for token in tokens:
        if token.text in ("+", "-") and not token.depth:
            summands.append([])
        summands[-1].append(token)
    fixed, bars = [], []
    for summand in summands:
        marks = [each for each in summand if each.text in ("|", "||")]
        depth = marks[0].depth if marks else 0
        outer = "".join(each.text for each in summand if each.depth < depth).removeprefix("+")
        if not marks:
            fixed += summand
        elif len(marks) == 1 and depth and outer == "(" * depth + ")" * depth:
            bars.append([each for each in summand if each.depth >= depth])
        else:
            raise InputError(
                "Each bar of a formula must stand in brackets of its own, added with a plus: "
                "y ~ x + (x | group)."
            )
    return fixed, bars


def _effects(tokens: list[_Token], remaining: list[int], names: tuple[str, ...]) -> Effects:
    return expand_operators([each.text for each in tokens], remaining, names)


def _without_offsets(formula: Formula, names: tuple[str, ...]) -> Formula:
    """Move the offsets out of the fixed terms, which is the only place where they may stand."""
    terms = formula.fixed.terms
    offsets = [term for term in terms if len(term) == 1 and term[0].startswith("offset(")]
    fixed = replace(formula.fixed, terms=tuple(term for term in terms if term not in offsets))
    formula = replace(formula, fixed=fixed)
    for code in [formula.response or "", *formula.variables]:
        if re.search(r"(?<![\w.])offset\(", code):
            raise InputError(
                f"{shown(code, names)} cannot stand there: an offset is a fixed term of its own, "
                "as in y ~ x + offset(z) + (1 | group)."
            )
    return replace(formula, offsets=tuple(code for (code,) in offsets))


def _factors(tokens: list[_Token], names: tuple[str, ...]) -> list[tuple[int, ...]]:
    """The columns of each factor that stands after a bar: a/b is a, and then a:b."""
    text = " ".join(each.text for each in tokens)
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


def _response(words: list[str], names: tuple[str, ...]) -> str | None:
    """The left side is arithmetic, as if it stood inside I()."""
    if not words:
        return None
    if words[:2] == ["cbind", "("]:  # no function, but a pair: the successes and the failures
        pair = _expression(list(_tokens(["I", *words[1:]], names, is_code=True)), names)
        return "cbind" + pair.removeprefix("I")
    code = _expression(list(_tokens(words, names, is_code=True)), names)
    if not sources_of(code):
        raise InputError(f"The left side of the formula, {code}, uses no column of X. Name one.")
    return code


def _sides(formula: str) -> tuple[list[str], list[str]]:
    """The words before the ~, and those after it."""
    words = _TOKEN.findall(formula)
    depths = itertools.accumulate(
        (each in _CLOSERS) - (each in _CLOSERS.values()) for each in words
    )
    tildes = [k for k, depth in enumerate(depths) if words[k] == "~" and depth <= 0]
    if len(tildes) > 1:
        raise InputError(f"A formula has at most one ~; got {formula!r}.")
    return (words[: tildes[0]], words[tildes[0] + 1 :]) if tildes else ([], words)


@lru_cache(maxsize=64)
def _parse(formula: str, names: tuple[str, ...], hidden: tuple[int, ...]) -> Formula:
    try:
        return _without_offsets(_read(formula, names, hidden), names)
    except (RecursionError, MemoryError):  # how Python's parser says that it has met its limits
        raise InputError(
            "An expression in the formula is too long, or has too many brackets within brackets. "
            "Compute it beforehand, and add it to X as a column."
        ) from None


def _read(formula: str, names: tuple[str, ...], hidden: tuple[int, ...]) -> Formula:
    left, right = _sides(formula)
    response = _response(left, names)
    fixed, bars = _split_off_bars(_with_whole_calls(_tokens(right, names, is_code=False), names))
    cuts = [next(k for k, each in enumerate(bar) if each.text in ("|", "||")) for bar in bars]
    after = [_factors(bar[cut + 1 :], names) for bar, cut in zip(bars, cuts, strict=True)]
    factors: dict[frozenset[int], tuple[int, ...]] = {}
    for columns in itertools.chain(*after):
        factors.setdefault(frozenset(columns), columns)
    taken = {*itertools.chain(*factors), *sources_of(response or ""), *hidden}
    remaining = [j for j in range(len(names)) if j not in taken]
    blocks = (
        (list(factors).index(frozenset(columns)), block)
        for bar, cut, following in zip(bars, cuts, after, strict=True)
        for block in _blocks(_effects(bar[:cut], remaining, names), bar[cut].text)
        for columns in following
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


def right_side(formula: str) -> str:
    """Return what stands after the ~, or the whole formula if it has none."""
    tilde = next((each for each in _TOKEN.finditer(formula) if each[1] == "~"), None)
    return formula if tilde is None else formula[tilde.end(1) :]


def without_left_side(formula: str, names: list[str], hidden: Sequence[int]) -> str:
    """Return the ~ and the right side. A dot is spelled out, or it would take in the response."""
    tildes = (each for each in _TOKEN.finditer(formula) if each[1] == "~")
    if (tilde := next(tildes, None)) is None:
        return formula
    left = named_columns(formula).response
    dot = [quoted(name) for j, name in enumerate(names) if j not in hidden and name not in left]
    return _TOKEN.sub(
        lambda word: f" ({' + '.join(dot) or 1})" if word[1] == "." else word[0],
        formula[tilde.start(1) :],
    )
