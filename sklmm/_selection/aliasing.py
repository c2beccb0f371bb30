"""Dropping the columns of factors and bases that other columns imply, such as empty cells.

A term that loses columns to another one needs that one from then on. What is left of it then
spans the same model whichever columns went, so its coding cannot matter.
"""

from dataclasses import replace

import numpy as np

from .._arrays import among
from .._design.aliases import Aliases
from .._design.rows import Rows
from .._design.training import ScaledTable
from .._input.schema import INTERCEPT, Schema
from .._model.linalg import independent_columns, regressions
from .._model.sums import weighted_gram
from .._solvers.problem import Candidates
from .._typing import Array

_PARTNER = 1e-5  # a smaller coefficient of a scaled column is rounding error


def row_gram(rows: Rows) -> Array:
    """Return ``X' X``, with repeated rows counted and no other weights."""
    return weighted_gram(rows.x, rows.frequency)


def _is_compound(schema: Schema, columns: Array) -> Array:
    """Mark the columns that belong to a factor or to a basis."""
    assert schema.encoding is not None
    terms, offered = schema.terms_of(columns), schema.terms_of(schema.fixed)
    has_factor = [t != INTERCEPT and bool(schema.encoding.factors_of(t)) for t in terms.tolist()]
    return np.array(has_factor, dtype=bool) | ((terms[:, None] == offered).sum(axis=1) > 1)


def has_compound_terms(schema: Schema) -> bool:
    return schema.encoding is not None and bool(_is_compound(schema, schema.fixed).any())


def _precedence(schema: Schema, columns: Array, fixed: Candidates) -> Array:
    """Order the columns: kept terms, then those of lower order, then those with fewer columns."""
    assert schema.encoding is not None
    terms = schema.terms_of(columns)
    order = [0 if t == INTERCEPT else len(schema.encoding.terms[t].variables) for t in terms]
    size = (terms[:, None] == schema.terms_of(schema.fixed)).sum(axis=1)
    return np.lexsort((fixed.priority.argsort(), size, np.array(order), ~fixed.keep))


def drop_aliased(scaled: ScaledTable, fixed: Candidates, *, is_stated: bool) -> ScaledTable:
    """Drop the columns that others imply. In a stated model the later column goes, as in lme4."""
    schema, design, moments = scaled.table.spec.schema, scaled.design.fixed, scaled.table.moments
    gram, compound = scaled.rows.total(row_gram), _is_compound(schema, design.columns)
    order = np.arange(len(design)) if is_stated else _precedence(schema, design.columns, fixed)
    is_kept = independent_columns(gram, order)
    kept, lost = is_kept.nonzero()[0], (~is_kept).nonzero()[0]
    null = np.zeros((len(design), len(lost)))
    null[kept], null[lost, np.arange(len(lost))] = -regressions(gram, kept, lost), 1.0
    involved = np.abs(null) > _PARTNER
    ours = involved[compound].any(axis=0)  # the lasso can choose among plain columns
    lost, null, involved = lost[ours], null[:, ours], involved[:, ours]

    sources = np.searchsorted(schema.covariates, schema.fixed)
    empty = moments.constant[sources] & _is_compound(schema, schema.fixed)
    empty &= ~among(schema.fixed, design.columns)
    if not len(lost) and not empty.any():
        return scaled
    layout = np.insert(schema.covariates, 0, INTERCEPT)
    weights = design.to_user_units(null.T, layout) * moments.mean_precision**0.5
    constants = np.eye(len(layout))[1 + sources[empty]]
    constants[:, 0] = -moments.mean[sources[empty]]
    weights, terms = np.vstack([weights, constants]), schema.terms_of(design.columns)
    pairs = {(int(terms[lost[j]]), int(terms[i])) for i, j in zip(*involved.nonzero(), strict=True)}
    aliases = Aliases(
        columns=np.append(design.columns[lost], schema.fixed[empty]),
        weights=weights[:, 1:].T,
        offsets=weights[:, 0],
        overlaps=sorted((term, other) for term, other in pairs if term != other),
    )
    return replace(scaled.with_fixed(np.setdiff1d(order, lost)), aliases=aliases)
