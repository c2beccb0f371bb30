"""The hypotheses of type II and type III tests of the fixed terms."""

import itertools
from collections.abc import Iterator
from functools import reduce

import numpy as np
import pandas as pd

from .._input.encoding import Encoding, Variable
from .._input.expressions import has_basis
from .._input.labels import sort_labels
from .._input.schema import INTERCEPT
from .._input.table import listing
from .._model.linalg import cholesky_of_gram
from .._typing import Array
from ..exceptions import warn
from .fitted import Fitted
from .hypotheses import F_COLUMNS, Sampling, independent_rows, labelled, require_tests

_ESTIMABLE = 1e-6  # a departure from the training rows that rounding can explain


def _containing(fitted: Fitted, term: int, terms: list[int]) -> list[int]:
    """List the terms with this one's continuous variables and further factors, as SAS does."""
    if (encoding := fitted.schema.encoding) is None:
        return []
    variables = set(encoding.terms[term].variables)
    return [
        other
        for other in terms
        if variables < (theirs := set(encoding.terms[other].variables))
        and not any(encoding.variables[k].is_continuous for k in theirs - variables)
    ]


def _type_two(fitted: Fitted, tested: Array, containing: Array) -> Array:
    """Return the hypothesis that a term is zero, adjusted for all terms that do not contain it.

    The denominator df depend a little on which rows span that hypothesis. These are lmerTest's.
    """
    columns = fitted.design.fixed
    scale, is_alone = columns.scale, (tested | (columns.columns == INTERCEPT)).all()
    if not containing.any() and not is_alone:
        return np.diag(1 / scale)[tested]
    gram = fitted.data_gram[:-1, :-1] if fitted.sums.row_gram is None else fitted.sums.row_gram
    before = (~tested & ~containing).nonzero()[0]
    order = np.concatenate([before, tested.nonzero()[0], containing.nonzero()[0]])
    root = cholesky_of_gram(gram[order][:, order])
    rows = (root / root.diagonal() / scale[order]).T[len(before) : len(before) + tested.sum()]
    return rows[:, order.argsort()]


def _n_levels(variable: Variable) -> int:
    """Count the levels of a factor, or of a truth value, as R does. Numbers have none."""
    if variable.levels is not None:
        return len(variable.levels)
    return 0 if variable.is_continuous or has_basis(variable.code) else 2


def _split(encoding: Encoding, column: int) -> tuple[frozenset[tuple[int, int]], dict[int, Array]]:
    """Return a column's numeric parts, and its value at each level of each of its factors."""
    numeric, by_level = set(), {}
    for k, part in encoding.columns[column].parts if column != INTERCEPT else ():
        if isinstance(part, np.ndarray):
            by_level[k] = part
        elif _n_levels(encoding.variables[k]):
            by_level[k] = np.arange(2.0)
        else:
            numeric.add((k, part))
    return frozenset(numeric), by_level


def _differences(variable: Variable, values: Array | None) -> Array:
    """Return each level's value less that of the level which sorts first, whatever the coding."""
    if values is None:
        return np.zeros(_n_levels(variable) - 1)
    values = values if variable.levels is None else values[sort_labels(variable.levels)]
    return values[1:] - values[0]


def _type_three_rows(fitted: Fitted, columns: Array) -> Iterator[tuple[int, Array]]:
    """Yield terms, each with rows of weights on these columns that are a part of its hypothesis.

    A part belongs to a product of numeric columns and to a set of factors. It is the interaction
    contrasts among those factors' levels of that product's slope, averaged equally over the levels
    of all other factors, with all other numbers at 0. It goes to the first term that spans it.
    """
    encoding = fitted.schema.encoding
    assert encoding is not None
    parts, taken = [_split(encoding, j) for j in columns.tolist()], set()
    for term, (numeric, by_level) in zip(
        fitted.schema.terms_of(columns).tolist(), parts, strict=True
    ):
        factors = sorted(by_level)
        subsets = (itertools.combinations(factors, size) for size in range(len(factors) + 1))
        for tested in (each for each in itertools.chain(*subsets) if (numeric, each) not in taken):
            taken.add((numeric, tested))
            weights = [
                reduce(
                    lambda product, each: np.outer(product, each).ravel(),
                    [_differences(encoding.variables[k], values.get(k)) for k in tested],
                    np.ones(1),
                )
                * np.prod([each.mean() for k, each in values.items() if k not in tested])
                * (its_numeric == numeric)
                for its_numeric, values in parts
            ]
            yield term, np.array(weights).T


def _type_three(fitted: Fitted) -> dict[int, Array]:
    """Return each term's hypothesis. With empty cells it is the part that can be estimated."""
    schema, selected, aliases = fitted.schema, fitted.design.fixed.columns, fitted.aliases
    columns = np.append(selected, np.zeros(0, dtype=int) if aliases is None else aliases.columns)
    columns = columns[np.argsort(columns, kind="stable")]
    by_term: dict[int, list[Array]] = {}
    for term, rows in _type_three_rows(fitted, columns):
        by_term.setdefault(term, []).append(rows)
    hypotheses: dict[int, Array] = {}
    partial: list[int] = []
    for term, parts in by_term.items():
        rows = np.vstack(parts)
        if aliases is not None:
            nulls = np.vstack([aliases.offsets, aliases.weights])
            departures = rows @ nulls[np.append(INTERCEPT, schema.covariates).searchsorted(columns)]
            turn, sizes, _ = np.linalg.svd(departures)
            if lost := np.count_nonzero(sizes > _ESTIMABLE * np.abs(nulls).max()):
                rows, partial = turn[:, lost:].T @ rows, [*partial, term]
        combinations = fitted.scaled_combinations(rows[:, columns.searchsorted(selected)])[0]
        hypotheses[term] = combinations[independent_rows(combinations)]
    if names := schema.term_names(
        columns[np.isin(schema.terms_of(columns), partial) & (columns >= 0)]
    ):
        warn(
            f"Some cells are empty, so the type III tests of {listing(names)} cover only the "
            "contrasts that can be estimated: see num_df. Type II tests are whole."
        )
    return hypotheses


def anova(fitted: Fitted, kind: int = 2) -> pd.DataFrame:
    """Return the F test of type II or III of every selected fixed term."""
    require_tests(fitted, "anova()")
    columns = fitted.design.fixed.columns
    of_columns = fitted.schema.terms_of(columns)
    terms = [term for term in dict.fromkeys(of_columns.tolist()) if term != INTERCEPT]
    if kind == 3 and fitted.schema.encoding is not None:
        by_term = _type_three(fitted)
        hypotheses = [by_term.get(term, np.zeros((0, len(columns)))) for term in terms]
    else:
        containing = (np.isin(of_columns, _containing(fitted, term, terms)) for term in terms)
        hypotheses = [
            _type_two(fitted, of_columns == term, each)
            for term, each in zip(terms, containing, strict=True)
        ]
    tests = list(map(Sampling.of(fitted).f_test, hypotheses))
    names = fitted.schema.term_names(columns[columns != INTERCEPT])
    table = pd.DataFrame(tests, index=names, columns=F_COLUMNS)
    return labelled(table if tests else table.astype(float), fitted)
