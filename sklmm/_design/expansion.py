"""Expanding terms into columns, for a formula or for a table with categorical columns."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import among
from .._input.columns import column_names, nearest
from .._input.encoding import Column, Encoding, Term, Variable
from .._input.expressions import alias, shown, sources_of
from .._input.factors import Factor, column_of, factor_of, on_factor
from .._input.rows import Partitioned, UsedRows
from .._input.schema import INTERCEPT, Schema
from .._input.table import is_number_type, listing
from .._typing import Array
from ..exceptions import InputError, warn
from .by_factor import keep_lists
from .formula import parse_formula
from .term_algebra import MAX_PRODUCTS, Effects
from .variables import Learned, learn_variable

Coding = list[tuple[int, bool]]  # variables, and whether each leaves out a level

_WIDE_TERM = 1000  # columns; a wider interaction is refused unless the rows could determine it


@lru_cache(maxsize=64)
def _codings(
    terms: tuple[tuple[int, ...], ...], factors: frozenset[int], has_intercept: bool
) -> list[list[Coding]]:
    """For each term, the products that add its span to that of the terms before it."""
    if not factors.intersection(itertools.chain(*terms)):
        return [[[(k, False) for k in term]] for term in terms]
    from formulaic import Formula, model_matrix

    used = set(itertools.chain(*terms))
    stand_in = pd.DataFrame(
        {alias(k): pd.Categorical([0, 1]) if k in factors else [0.0, 1.0] for k in used}
    )
    text = " + ".join([str(int(has_intercept)), *(":".join(map(alias, term)) for term in terms)])
    matrix = model_matrix(Formula(text, _ordering="none"), stand_in, output="numpy", context={})
    return [
        [
            [(sources_of(each.factor.factor.expr)[0], each.reduced) for each in scoped.factors]
            for scoped in term.scoped_terms
        ]
        for term in matrix.model_spec.structure[has_intercept:]
    ]


def _n_rows(rows: UsedRows) -> int:
    return len(rows.frame)


@dataclass
class _Builder:
    """Numbers the variables, terms and columns as they come up, each only once."""

    names: list[str]
    dtypes: list  # of the table's columns
    parts: Partitioned[UsedRows]
    learned: list[Learned] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    columns: list[Column] = field(default_factory=list)
    _numbers: dict[Any, int] = field(default_factory=dict)

    def _number(self, key: Any, items: list, item: Any) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(items)
            items.append(item)
        return self._numbers[key]

    def variable(self, code: str) -> int:
        if code in self._numbers:
            return self._numbers[code]
        learned = learn_variable(code, self.names, self.dtypes, self.parts)
        return self._number(code, self.learned, learned)

    def term(self, variables: Sequence[int]) -> int:
        term = Term(self._name(variables), list(variables))
        return self._number(frozenset(variables), self.terms, term)

    def product(self, term: int, coding: Coding) -> Iterator[int]:
        """The first variable's levels change fastest, as in R."""
        coding = sorted(coding, key=lambda each: self.terms[term].variables.index(each[0]))
        codes = [self.learned[k].coding(reduced=reduced) for k, reduced in coding]
        for backwards in itertools.product(*reversed(codes)):
            names, values = zip(*reversed(backwards), strict=True)
            parts = [(k, each) for (k, _), each in zip(coding, values, strict=True)]
            yield self._number((term, names), self.columns, Column(":".join(names), term, parts))

    def expand(self, effects: Effects, *, is_stated: bool = False) -> list[list[int]]:
        """The columns of each term."""
        terms = tuple(tuple(map(self.variable, product)) for product in effects.terms)
        codings = _codings(terms, self.factors, effects.has_intercept)
        self._refuse_wide_interactions(terms, codings)
        columns = [
            [j for coding in term_codings for j in self.product(self.term(variables), coding)]
            for variables, term_codings in zip(terms, codings, strict=True)
        ]
        if is_stated:
            self._warn_if_boolean_is_unlike_r(terms, effects.has_intercept, sum(map(len, columns)))
            self._warn_if_slopes_are_unlike_r(terms)
        return columns

    def _width(self, coding: Coding) -> int:
        learned = [(self.learned[k], reduced) for k, reduced in coding]
        return math.prod(
            len(each.labels) if (levels := each.variable.levels) is None else len(levels) - reduced
            for each, reduced in learned
        )

    def _name(self, variables: Iterable[int]) -> str:
        return ":".join(self.learned[k].variable.name for k in variables)

    def _refuse_wide_interactions(
        self, terms: tuple[tuple[int, ...], ...], codings: list[list[Coding]]
    ) -> None:
        pairs = zip(terms, codings, strict=True)
        widths = {
            term: sum(map(self._width, term_codings))
            for term, term_codings in pairs
            if len(term) > 1
        }
        if (total := sum(widths.values())) <= _WIDE_TERM:
            return
        widest, n_rows = max(widths, key=widths.__getitem__), self.parts.total(_n_rows)
        if total > MAX_PRODUCTS or widths[widest] > max(_WIDE_TERM, n_rows):
            raise InputError(
                f"The interactions expand to {total} columns, too many for {n_rows} rows. The "
                f"widest, {self._name(widest)}, has {widths[widest]}. Merge levels, leave such "
                "terms out, or make them random, as in (1 | a:b)."
            )

    def _warn_if_slopes_are_unlike_r(self, terms: tuple[tuple[int, ...], ...]) -> None:
        """R takes x:z for the slope in x at the baseline of x:a, though it does not span that."""
        factors, sets = self.factors, [frozenset(term) for term in terms]
        for place, term in enumerate(sets):
            for factor in term & factors if term - factors else ():
                earlier = [each for each in sets[:place] if term - {factor} <= each]
                if earlier and all(each - factors != term - factors for each in earlier):
                    margin = self._name(k for k in terms[place] if k != factor)
                    warn(
                        f"{self._name(terms[place])} has a slope for every level of "
                        f"{self._name([factor])}. Beside the other terms, R would hold the first "
                        f"level's slope at 0. Add the term {margin} to get one model in both."
                    )

    def _warn_if_boolean_is_unlike_r(
        self, terms: tuple[tuple[int, ...], ...], has_intercept: bool, count: int
    ) -> None:
        """A boolean is one column of 0 and 1 here, and a factor in R."""
        booleans = {k for term in terms for k in term if self.learned[k].is_boolean}
        if not booleans or (has_intercept and all(len(term) == 1 for term in terms)):
            return

        def width(coding: Coding) -> int:
            return self._width(coding) * math.prod(2 - cut for k, cut in coding if k in booleans)

        codings = itertools.chain(*_codings(terms, self.factors | booleans, has_intercept))
        if sum(map(width, codings)) > count:
            names = [self.learned[k].variable.name for k in sorted(booleans)]
            warn(
                f"The formula has {listing(names)} as 0 or 1, so where it is false a term has no "
                f"effect at all. R would fit one there too: for that, write C({names[0]})."
            )

    @property
    def factors(self) -> frozenset[int]:
        return frozenset(
            k for k, each in enumerate(self.learned) if each.variable.levels is not None
        )

    def term_names(self, columns: Array) -> list[str]:
        """One for each column."""
        return [
            "intercept" if j == INTERCEPT else self.terms[self.columns[j].term].name
            for j in column_of(columns)
        ]

    def encoding(self, n_coef: int, **rest: Any) -> Encoding:
        variables = [each.variable for each in self.learned]
        return Encoding(variables, self.terms, self.columns, n_coef, **rest)


def _joined(columns: Iterable[Iterable[int]]) -> Array:
    return np.array(list(itertools.chain(*columns)), dtype=int)


def _measured_columns(builder: _Builder) -> Array:
    """A plain column for every numeric input, even one that enters only a basis or a product."""
    codes = []
    for each in list(builder.learned):
        variable = each.variable
        if variable.levels is None and len(each.labels) == 1:
            codes.append(variable.code)
        elif variable.levels is None:
            codes += [alias(j) for j in variable.sources if is_number_type(builder.dtypes[j])]
    return _joined(builder.expand(Effects(False, tuple((code,) for code in dict.fromkeys(codes)))))


def _spelling(name: str) -> frozenset[str]:
    return frozenset(re.sub(r"[\s`]", "", name).replace("^", "**").replace('"', "'").split(":"))


def _kept(wanted: Any, offered: Array, builder: _Builder, parameter: str) -> Array:
    """The columns of the terms that a keep list names."""
    if isinstance(wanted, str) and wanted == "all":
        return offered
    if isinstance(wanted, tuple) and not wanted:
        return offered[:0]
    is_list = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    names = builder.term_names(offered)
    kept = np.zeros(len(offered), dtype=bool)
    for name in list(wanted) if is_list else [] if wanted is None else [wanted]:
        match = [each == name for each in names]
        match = match if any(match) else [_spelling(each) == _spelling(str(name)) for each in names]
        if not any(match) and (name, parameter) != ("intercept", "keep_fixed"):
            raise InputError(
                f"{parameter} names {name!r}, which is not such a term of the formula."
                f"{nearest(str(name), list(dict.fromkeys(names)))} Choose from "
                f"{listing(dict.fromkeys(names))}."
            )
        kept |= np.array(match, dtype=bool)
    return offered[kept]


def _refuse_repeats(blocks: list[Array], builder: _Builder) -> None:
    seen: set[str] = set()
    for block in blocks:
        names = set(builder.term_names(block))
        if repeated := sorted(names & seen):
            raise InputError(
                f"The random effect {repeated[0]!r} is in two bars, and its two variances cannot "
                "be told apart. A bar has an intercept unless it starts with 0: write "
                "(1 | g) + (0 + x | g)."
            )
        seen |= names


def _offset(
    codes: Sequence[str], names: list[str], head: pd.DataFrame, parts: Partitioned[UsedRows]
) -> Variable | None:
    if not codes:
        return None
    learned = learn_variable(" + ".join(codes), names, list(head.dtypes), parts)
    if learned.labels != ("",) or learned.variable.levels is not None:
        raise InputError(f"{learned.variable.name} must be one column of numbers.")
    return learned.variable


def formula_schema(
    head: pd.DataFrame,
    parts: Partitioned[UsedRows],
    *,
    formula: str,
    keep_fixed: Any,
    keep_random: Any,
    weight_type: str | None,
    response_name: str | None,
    hidden: Sequence[int],
    series: list[Factor],
) -> Schema:
    """``response_name`` is a plain left side that y stands in for, if X lacks that column.

    ``series`` holds the factor that ``group=`` names beside the formula.
    """
    names, named = column_names(head)
    known = names if response_name is None else [*names, response_name]
    parsed = parse_formula(formula, known, [*hidden, *(j for each in series for j in each.sources)])
    builder = _Builder(names, list(head.dtypes), parts)
    fixed = _joined(builder.expand(parsed.fixed, is_stated=True))
    factors = [Factor(":".join(names[j] for j in each), list(each)) for each in parsed.factors]
    factors += [each for each in series if each not in factors]
    blocks, kept = [], []
    for k in range(len(factors)):
        block_effects = [
            _joined([[INTERCEPT] * effects.has_intercept, *builder.expand(effects, is_stated=True)])
            for effects in sorted(
                (each for at, each in parsed.blocks if at == k),
                key=lambda each: not each.has_intercept,
            )
        ]
        _refuse_repeats(block_effects, builder)
        blocks += [on_factor(k, each) if factors[1:] else each for each in block_effects]
    random, measured = _joined(blocks), _measured_columns(builder)
    for k, wanted in enumerate(keep_lists(keep_random, factors)):
        offered = random[factor_of(random) == k] if factors[1:] else random
        named_here = _kept(
            wanted, offered if isinstance(keep_random, Mapping) else random, builder, "keep_random"
        )
        kept.append(named_here[among(named_here, offered)])
    response = None
    if (code := parsed.response) is not None:
        if code.startswith("cbind("):
            raise InputError(
                "cbind gives successes and failures. Use sklmm.glmer with family='binomial'."
            )
        sources = sources_of(code) if response_name is None else []
        response = Variable(response_name or shown(code, names), code, sources)
        if sources and not response.is_column:
            response = learn_variable(code, names, builder.dtypes, parts).variable
    return Schema(
        names=names,
        named=named,
        group=factors[0].sources[0] if factors else None,
        factors=factors,
        fixed=fixed,
        random=random,
        random_by_name=True,
        keep_fixed=_kept(keep_fixed, fixed, builder, "keep_fixed"),
        keep_random=np.unique(_joined(kept)),
        weight_type=weight_type,
        encoding=builder.encoding(
            len(fixed),
            formula=formula,
            response=response,
            offset=_offset(parsed.offsets, names, head, parts),
        ),
        blocks=np.repeat(np.arange(len(blocks)), list(map(len, blocks))),
        measured=measured,
        has_intercept=parsed.fixed.has_intercept,
    )


def left_side(formula: str, frame: pd.DataFrame) -> pd.Series:
    """The response that a formula states, before there is a fit."""
    names = column_names(frame)[0]
    code = parse_formula(f"{formula.partition('~')[0]} ~ 1", names).response
    assert code is not None
    variable = Variable(shown(code, names), code, sources_of(code))
    return pd.Series(
        variable.numbers(frame, np.arange(len(names)))[:, 0], frame.index, name=variable.name
    )


def _in_place(builder: _Builder, schema: Schema, fit_intercept: bool) -> dict[int, list[int]]:
    """X's columns in their order, with each factor replaced by its dummies."""
    covariates, columns = set(schema.covariates.tolist()), {}
    spans_intercept = fit_intercept
    for j, name in enumerate(schema.names):
        if j not in covariates:
            builder.terms.append(Term(name, []))
            builder.columns.append(Column(name, len(builder.terms) - 1, []))
            continue
        k = builder.variable(alias(j))
        is_first = not spans_intercept and k in builder.factors and j in schema.fixed
        columns[j] = list(builder.product(builder.term([k]), [(k, not is_first)]))
        spans_intercept |= is_first
    return columns


def _slopes(builder: _Builder, j: int, *, independent: bool) -> list[int]:
    """A factor's differences from its baseline, or from its mean if they must be independent.

    Slopes that are independent of the baseline's own effect would change with the baseline.
    """
    k = builder.variable(alias(j))
    learned = builder.learned[k]
    if independent and k in builder.factors:
        from formulaic.transforms.contrasts import SumContrasts

        builder.learned[k] = replace(learned, contrasts=SumContrasts())
    columns, builder.learned[k] = list(builder.product(builder.term([k]), [(k, True)])), learned
    return columns


def expand_categories(
    schema: Schema,
    head: pd.DataFrame,
    parts: Partitioned[UsedRows],
    *,
    fit_intercept: bool,
    independent: list[bool],
) -> Schema:
    """The schema over dummies. ``independent`` tells the factors with a diagonal covariance."""
    builder = _Builder(schema.names, dtypes := list(head.dtypes), parts)
    numeric = {dtype for dtype in set(dtypes) if is_number_type(dtype)}
    for j in schema.covariates:
        if dtypes[j] not in numeric:
            builder.variable(alias(j))
    if not builder.factors:
        if not schema.has_factors:
            return schema
        return _with_blocks(schema, [[j] for j in schema.random], independent)
    columns = _in_place(builder, schema, fit_intercept)
    n_coef, slopes = len(builder.columns), {}
    named = schema.is_named(schema.random) | (
        np.isin(schema.random, schema.keep_random) & (len(schema.keep_random) < len(schema.random))
    )
    for effect, j, is_asked in zip(
        schema.random, column_of(schema.random).tolist(), named, strict=True
    ):
        levels = (
            None if j == INTERCEPT else builder.learned[builder.variable(alias(j))].variable.levels
        )
        if is_asked or levels is None or len(levels) == 2:
            is_independent = independent[max(int(factor_of(effect)), 0)]
            column_terms = (
                [j] if j == INTERCEPT else _slopes(builder, j, independent=is_independent)
            )
            slopes[effect] = [each + (effect - j) for each in column_terms]
    expanded = replace(
        schema,
        fixed=_joined(columns[j] for j in schema.fixed),
        random=_joined(slopes.values()),
        keep_fixed=_joined(columns[j] for j in schema.keep_fixed),
        keep_random=_joined(slopes.get(j, []) for j in schema.keep_random),
        encoding=builder.encoding(n_coef),
    )
    return _with_blocks(expanded, list(slopes.values()), independent)


def _with_blocks(schema: Schema, terms: list[list[int]], independent: list[bool]) -> Schema:
    """A block for each factor, or for each of its terms if they are independent."""
    factors = np.maximum(factor_of(schema.random), 0)
    numbers = np.repeat(np.arange(len(terms)), list(map(len, terms)))
    starts = np.diff(factors, prepend=-1) > 0
    starts |= np.array(independent)[factors] & (np.diff(numbers, prepend=-1) > 0)
    return replace(schema, blocks=starts.cumsum() - 1)
