"""Finding the columns that a user means: by name, position or mask, and again at predict."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import InputError, InputTypeError, warn
from .schema import INTERCEPT, Schema, is_integer
from .table import PIPELINE_RECIPE, listing
from .untidy import misread_header


def column_names(frame: pd.DataFrame) -> tuple[list[str], bool]:
    """The names of the columns, and whether they are the user's own."""
    names = frame.columns.tolist()
    text = [isinstance(name, str) for name in names]
    if any(text) and not all(text):
        raise InputTypeError(
            f"X mixes text and other column names ({listing(names)}). Make them all text with "
            "X.columns = X.columns.astype(str)."
        )
    if any(text):
        return [str(name) for name in names], True
    return [f"x{j}" for j in range(len(names))], False


def nearest(name: str, names: Sequence[str]) -> str:
    near = [other for other in names if other.endswith(f"__{name}")]
    near = near or [other for other in names if other.casefold() == name.casefold()]
    near = near or difflib.get_close_matches(name, names, n=2)
    return f" Did you mean {listing(near)}?" if near else ""


def _numbers(frame: pd.DataFrame) -> list[int] | None:
    labels = frame.columns.tolist()
    return labels if all(map(is_integer, labels)) else None


def _missing_group(name: str, names: Sequence[str], advice: str = "") -> InputError:
    if cure := misread_header(names, name):
        return InputError(
            f"The group column {name!r} is not in X, whose columns are {listing(names)}.{cure}"
        )
    if list(names) == [f"x{j}" for j in range(len(names))]:
        advice += " X arrived without names: keep them, or give group= as a position."
    return InputError(
        f"The group column {name!r} is not in X, whose columns are {listing(names)}."
        f"{nearest(name, names)}{advice} In a Pipeline, the earlier steps must pass it through "
        f"under its own name:{PIPELINE_RECIPE}\nIf one of them is SelectFromModel, give it "
        "importance_getter='feature_importances_'."
    )


def _integer_position(column: int, frame: pd.DataFrame, parameter: str) -> int:
    """An integer is a position or a column's own label, as long as the two cannot differ."""
    count, labels = frame.shape[1], _numbers(frame) or []
    readings = {column % count} if -count <= column < count else set()
    readings |= {labels.index(column)} if column in labels else set()
    if not readings:
        raise InputError(
            f"{parameter} asks for column {column}, but X has {count} feature(s). Positions count "
            "from 0."
        )
    if len(readings) > 1:
        raise InputError(
            f"{parameter} asks for column {column}, which is the label of one column of X and the "
            f"position of another (labelled {labels[column]}). To use labels, set X.columns = "
            f"X.columns.astype(str) and write '{column}'. To use positions, pass X.to_numpy()."
        )
    return readings.pop()


def _position(column: Any, frame: pd.DataFrame, names: list[str], parameter: str) -> int:
    if is_integer(column):
        return _integer_position(int(column), frame, parameter)
    if not isinstance(column, str):
        raise InputTypeError(f"{parameter} takes column names or positions, not {column!r}.")
    if column in names:
        return names.index(column)
    if parameter == "group":
        raise _missing_group(column, names)
    raise InputError(
        f"{parameter} names {column!r}, which is not a column of X."
        f"{misread_header(names, column) or nearest(column, names)} Choose from {listing(names)}."
    )


def column_name(column: Any, frame: pd.DataFrame, parameter: str) -> Any:
    """The name of the column that an integer stands for; anything else as it is."""
    if not is_integer(column):
        return column
    return column_names(frame)[0][_integer_position(int(column), frame, parameter)]


def check_one_group(group: Any) -> None:
    if isinstance(group, list | tuple | np.ndarray | pd.Index | pd.Series):
        raise InputTypeError(
            f"group must name one column, but it holds {len(group)} values ({listing(group, 4)}). "
            "Labels that are not in X go to groups=."
        )


def group_position(group: Any, frame: pd.DataFrame) -> int | None:
    """Where the group column is, if there is one."""
    check_one_group(group)
    return None if group is None else _position(group, frame, column_names(frame)[0], "group")


def column_position(column: Any, frame: pd.DataFrame, parameter: str) -> int | None:
    return None if column is None else _position(column, frame, column_names(frame)[0], parameter)


def is_mask(columns: Sequence[Any]) -> bool:
    return len(columns) > 0 and all(isinstance(each, bool | np.bool_) for each in columns)


def _masked(mask: list, count: int, group: int | None, parameter: str) -> list[int]:
    """The group column may be in a mask, as it is in that of ``get_support``."""
    if len(mask) != count:
        raise InputError(
            f"{parameter} is a boolean mask of length {len(mask)}, and X has {count} columns. Give "
            "one value for each column, the group column included, or list the names."
        )
    return [j for j in range(count) if mask[j] and j != group]


def _positions(columns: Any, frame: pd.DataFrame, group: int | None, parameter: str) -> list[int]:
    names = column_names(frame)[0]
    if isinstance(columns, pd.Series) and set(columns.index) == set(names):
        columns = columns[names]  # a mask by name
    is_list = isinstance(columns, Iterable) and not isinstance(columns, str)
    columns = list(columns) if is_list else [columns]
    if is_list and is_mask(columns):
        return _masked(columns, len(names), group, parameter)
    if is_list and parameter == "random" and "intercept" in columns and "intercept" in names:
        warn(
            "'intercept' in random= is the random intercept, not a slope for the column of that "
            "name. Rename the column to give it one."
        )
    positions = [
        INTERCEPT
        if column == "intercept" and (parameter.endswith("random") or column not in names)
        else _position(column, frame, names, parameter)
        for column in columns
    ]
    if group is not None and group in positions:
        raise InputError(
            f"{parameter} includes the group column {names[group]!r}, which is never a covariate. "
            "Remove it from the list."
        )
    return list(dict.fromkeys(positions))


def picked_by(selector: Any, frame: pd.DataFrame, parameter: str) -> list[int]:
    """Return the positions of the columns that a list, a mask or a callable on the table gives."""
    columns = selector(frame) if callable(selector) else selector
    return [j for j in _positions(columns, frame, None, parameter) if j != INTERCEPT]


def _is_all(columns: Any) -> bool:
    return isinstance(columns, str) and columns == "all"


def resolve_schema(
    frame: pd.DataFrame,
    *,
    group: int | None,
    fixed: Any,
    random: Any,
    keep_fixed: Any,
    keep_random: Any,
    weight_type: str | None,
    hidden: Sequence[int] = (),
) -> Schema:
    """Match the estimator's parameters to a table's columns. "all" leaves out the hidden ones."""
    names, named = column_names(frame)
    everything = [j for j in range(len(names)) if j != group and j not in hidden]

    def listed(columns: Any, parameter: str, offered: list[int]) -> list[int]:
        if _is_all(columns):
            return offered
        return [] if columns is None else _positions(columns, frame, group, parameter)

    fixed_at = sorted(set(listed(fixed, "fixed", everything)) - {INTERCEPT})
    random_at = list(dict.fromkeys([INTERCEPT, *listed(random, "random", everything)]))
    if random is None:
        random_at = []
    kept_fixed = [j for j in listed(keep_fixed, "keep_fixed", fixed_at) if j != INTERCEPT]
    kept_random = listed(keep_random, "keep_random", random_at)
    for kind, kept, offered in [
        ("fixed", kept_fixed, fixed_at),
        ("random", kept_random, random_at),
    ]:
        if stray := set(kept) - set(offered):
            shown = listing("intercept" if j == INTERCEPT else names[j] for j in sorted(stray))
            raise InputError(
                f"keep_{kind} has {shown}, which {kind}= does not offer. Add it there."
            )
    return Schema(
        names=names,
        named=named,
        group=group,
        fixed=np.array(fixed_at, dtype=int),
        random=np.array(random_at, dtype=int),
        random_by_name=not _is_all(random),
        keep_fixed=np.array(kept_fixed, dtype=int),
        keep_random=np.array(kept_random, dtype=int),
        weight_type=weight_type,
        numbers=_numbers(frame),
    )


def _align_by_formula(names: list[str], schema: Schema, need_group: bool, needed: Array) -> Array:
    """A formula asks only for the columns that it uses."""
    positions = pd.Index(names).get_indexer(pd.Index(schema.names))
    offset = [] if schema.offset is None else schema.offset.sources
    for j in [*schema.sources(needed), *offset, *schema.group_sources * need_group]:
        if positions[j] < 0:
            advice = " For predictions that ignore the groups, use level='population'."
            raise InputError(
                f"The formula uses {schema.names[j]!r}, which is not in X, whose columns are "
                f"{listing(names)}.{nearest(schema.names[j], names)}"
                + (advice if j in schema.group_sources else " Add that column.")
            )
    return positions


def align_columns(
    frame: pd.DataFrame,
    schema: Schema,
    owner: str,
    *,
    need_group: bool,
    needed: Array | None = None,
) -> Array:
    """Where each training column is in a new table; -1 for one that may be left out, and is.

    ``needed`` lists the model's columns that will be read, if not all of a formula's are.
    """
    names, named = column_names(frame)
    expected = len(schema.names)
    if schema.numbers and (labels := _numbers(frame)) and set(labels) == set(schema.numbers):
        by_position = isinstance(frame.columns, pd.RangeIndex) and labels == list(range(expected))
        return np.arange(expected) if by_position else pd.Index(labels).get_indexer(schema.numbers)
    if names == schema.names and named == schema.named:
        return np.arange(expected)
    if named and schema.named and schema.formula is not None:
        needed = schema.covariates if needed is None else needed
        return _align_by_formula(names, schema, need_group, needed)
    if named and schema.named:
        positions = pd.Index(names).get_indexer(pd.Index(schema.names))
        absent = np.flatnonzero(positions < 0).tolist()
        if need_group and (lost := [j for j in absent if j in schema.group_sources]):
            advice = " For predictions that ignore the groups, use level='population'."
            raise _missing_group(schema.names[lost[0]], names, advice)
        labels_only = set(schema.group_sources) - set(schema.sources(schema.covariates))
        missing = [schema.names[j] for j in absent if j not in labels_only]
        unseen = sorted(set(names) - set(schema.names))
        if missing or unseen:
            raise InputError(
                "The feature names should match those that were passed during fit."
                + (f" Missing now: {listing(missing)}." if missing else "")
                + (f" Unseen at fit time: {listing(unseen)}." if unseen else "")
                + " Pass the training columns, in any order."
            )
        return positions
    if len(names) == expected:
        positions = np.arange(expected)
    elif len(schema.group_sources) == 1 and not need_group and len(names) == expected - 1:
        positions = np.insert(np.arange(expected - 1), schema.group_sources[0], -1)
    else:
        raise InputError(
            f"X has {len(names)} features, but {owner} is expecting {expected} features as input. "
            "Pass the training columns."
        )
    if named != schema.named:
        warn(
            f"X {'has' if named else 'does not have valid'} feature names, but {owner} was fitted "
            f"{'without' if named else 'with'} feature names. Columns are matched by position."
        )
    return positions
