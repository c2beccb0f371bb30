"""The response: y, the left side of a formula, or both, which must then agree."""

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import InputError, warn
from .columns import align_columns
from .schema import Schema
from .table import are_numbers, as_frame, as_response, is_number_type, listing, read_numbers

_AGREEMENT = 1e-6  # relative; a y in single precision is still the same y


def has_left_side(schema: Schema) -> bool:
    return schema.encoding is not None and schema.encoding.response is not None


def _left_side(frame: pd.DataFrame, at: Array, schema: Schema) -> Array | None:
    """Its values, if the frame has its columns."""
    if schema.encoding is None or (left := schema.encoding.response) is None:
        return None
    if left.is_column and left.name in frame:
        column = frame[left.name]
        if (
            not is_number_type(column.dtype)
            and column.nunique() == 2
            and not are_numbers(column.dropna().unique().tolist()).any()
        ):
            raise InputError(
                f"The response {left.name} is text or categories, of two classes. Use sklmm.glmer "
                "or sklmm.select with family='binomial'."
            )
        return read_numbers(column, "The response")
    if not left.sources or (at[left.sources] < 0).any():
        return None
    values = left.numbers(frame, at) if left.levels is None else None
    if values is None or values.shape[1] > 1:
        raise InputError(f"The response {left.name} must be one column of numbers.")
    return values[:, 0]


def read_response(frame: pd.DataFrame, at: Array, schema: Schema, y: pd.Series | None) -> Array:
    """``at`` says where the training columns are in this frame."""
    if not len(frame):
        return np.zeros(0)
    stated, given = _left_side(frame, at, schema), None if y is None else read_numbers(y, "y")
    if stated is None and given is not None:
        return given
    assert schema.encoding is not None
    left = schema.encoding.response
    assert left is not None
    if stated is None:
        wanted = listing(schema.names[j] for j in left.sources) or repr(left.name)
        raise InputError(f"The response {left.name} needs {wanted} in X. Add that, or pass y.")
    if given is not None:
        differ = np.abs(given - stated) > _AGREEMENT * (np.abs(stated) + stated.std())
        if differ.any():
            raise InputError(
                f"y disagrees with the formula's response, {left.name}, in {differ.sum()} row(s), "
                f"first at position {differ.argmax()}. Leave out y, or the formula's left side."
            )
    return stated


def warn_of_own_scale(schema: Schema, y: Any) -> None:
    """A search would compare this score with those of formulas that have other left sides."""
    left = None if schema.encoding is None else schema.encoding.response
    if y is None and left is not None and not left.is_column:
        warn(
            f"This score is of {left.name}, and cannot be compared with that of a model of "
            "another response. Pass those values as y, which checks that all models share them. "
            "To be scored on the original scale, use TransformedTargetRegressor."
        )


def observed(schema: Schema, X: Any, y: Any) -> Any:
    """y as it is, or for a formula with a left side, that side as a named Series."""
    if schema.encoding is None or schema.encoding.response is None:
        return y
    frame = as_frame(X)
    at = align_columns(frame, schema, "the model", need_group=False, needed=schema.fixed)
    given = None if y is None else as_response(y, len(frame))
    values = read_response(frame, at, schema, given)
    return pd.Series(values, frame.index, name=schema.encoding.response.name)


def response_means(schema: Schema) -> list[int]:
    """List the columns of X that bear the name which GroupMeans gives to the response's mean."""
    left = None if schema.encoding is None else schema.encoding.response
    suffixes = ["_mean", *(f"_{each.name}_mean" for each in schema.factors)]
    names = {schema.names[j] + each for j in (left.sources if left else ()) for each in suffixes}
    return [j for j, name in enumerate(schema.names) if name in names]
