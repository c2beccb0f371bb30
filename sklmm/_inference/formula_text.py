"""Writing a fitted model out in lme4's syntax."""

import re

import numpy as np

from .._input.encoding import Variable
from .._input.expressions import quoted
from .._input.factors import column_of, factor_of
from .._input.schema import INTERCEPT, Schema
from .._typing import Array
from .fitted import Fitted


def _written(variable: Variable) -> str:
    """Return a variable as it must stand among terms, where bare arithmetic would be misread."""
    if variable.is_column:
        return quoted(variable.name)
    flat, count = variable.code, 1
    while count:
        flat, count = re.subn(r"\([^()]*\)", "@", flat)
    return variable.name if re.fullmatch(r"[\w.]+@", flat) else f"I({variable.name})"


def _terms(schema: Schema, columns: Array) -> list[str]:
    """Write out the terms of some columns, without the intercept."""
    terms = [each for each in dict.fromkeys(schema.terms_of(columns).tolist()) if each != INTERCEPT]
    if (encoding := schema.encoding) is None:
        return [quoted(schema.names[j]) for j in terms]
    return [
        ":".join(_written(encoding.variables[k]) for k in encoding.terms[term].variables)
        for term in terms
    ]


def _bar(fitted: Fitted, block: Array) -> str:
    """Write out a block of correlated effects.

    Slopes that have lost their intercept turn about their columns' means, where it was dropped.
    """
    schema, random, columns = fitted.schema, fitted.design.random, column_of(block)
    terms, has_intercept = _terms(schema, columns), INTERCEPT in columns
    centres = dict(zip(random.columns.tolist(), random.centre.tolist(), strict=True))
    if not has_intercept and any(centres.get(each) for each in block.tolist()):
        names = [name.strip("`") for name in terms]
        if names == schema.names_of(columns):
            shifts = (centres.get(each, 0.0) for each in block.tolist())
            terms = [
                f"I({term.replace(':', ' * ')} - {shift!r})"
                for term, shift in zip(terms, shifts, strict=True)
            ]
        else:  # no formula centres dummies, so the intercept comes back
            has_intercept = True
    sources = (
        schema.factors[max(int(factor_of(block[0])), 0)].sources
        if schema.factors
        else schema.group_sources
    )
    factor = ":".join(quoted(schema.names[j]) for j in sources) or "groups"
    return f"({' + '.join([str(int(has_intercept)), *terms])} | {factor})"


def selected_formula(fitted: Fitted) -> str:
    """Return the formula of the selected effects."""
    schema, fixed, random = fitted.schema, fitted.design.fixed.columns, fitted.counted_random
    terms = ["0"] * (INTERCEPT not in fixed) + _terms(schema, fixed) or ["1"]
    terms += [] if schema.offset is None else [schema.offset.name]
    if len(random):
        together = fitted.spec.covariance_of(random).project(np.ones((len(random), len(random))))
        blocks = (together > 0).argmax(axis=1)
        terms += [_bar(fitted, random[blocks == each]) for each in np.unique(blocks)]
    stated = schema.encoding and schema.encoding.response
    left = stated.name if stated and not stated.is_column else quoted(fitted.response_name)
    if (response := schema.generalized) and (response.trials or response.stated):
        left = (
            quoted(response.name)
            if response.stated is None
            or (response.stated.is_column and not response.name.startswith("cbind("))
            else response.name
        )
        if response.trials and not left.startswith("cbind("):
            left = f"cbind({left}, {quoted(response.trials.name)} - {left})"
    return f"{left} ~ {' + '.join(terms)}"
