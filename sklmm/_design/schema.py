"""Which column of X plays which part."""

import difflib
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import InputError, InputTypeError, warn
from .table import PIPELINE_RECIPE, listing

INTERCEPT = -1  # stands for the column of ones wherever columns are given by position


@dataclass(frozen=True)
class Schema:
    """The columns of the training table; effects are positions in ``names``."""

    names: list[str]
    named: bool
    group: int | None
    fixed: Array
    random: Array
    random_by_name: bool
    keep_fixed: Array
    keep_random: Array

    @property
    def covariates(self) -> Array:
        """The columns that are read as numbers, in order."""
        return np.union1d(self.fixed, self.random[self.random != INTERCEPT])

    @property
    def group_name(self) -> str:
        return "groups" if self.group is None else self.names[self.group]

    def names_of(self, columns: Iterable[int]) -> list[str]:
        return ["intercept" if j == INTERCEPT else self.names[j] for j in columns]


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


def _near(name: str, names: Sequence[str]) -> str:
    near = [other for other in names if other.endswith(f"__{name}")]
    near = near or difflib.get_close_matches(name, names, n=2)
    return f" Did you mean {listing(near)}?" if near else ""


def _missing_group(name: str, names: Sequence[str], advice: str = "") -> InputError:
    return InputError(
        f"The group column {name!r} is not in X, whose columns are {listing(names)}."
        f"{_near(name, names)}{advice} In a Pipeline, the earlier steps must pass it through "
        f"under its own name:{PIPELINE_RECIPE}"
    )


def _position(column: Any, names: list[str], parameter: str) -> int:
    if isinstance(column, numbers.Integral) and not isinstance(column, bool):
        if not -len(names) <= int(column) < len(names):
            raise InputError(
                f"{parameter} asks for column {column}, but X has {len(names)} feature(s). "
                "Positions count from 0."
            )
        return int(column) % len(names)
    if not isinstance(column, str):
        raise InputTypeError(f"{parameter} takes column names or positions, not {column!r}.")
    if column in names:
        return names.index(column)
    if parameter == "group":
        raise _missing_group(column, names)
    raise InputError(
        f"{parameter} names {column!r}, which is not a column of X.{_near(column, names)} "
        f"Choose from {listing(names)}."
    )


def check_one_group(group: Any) -> None:
    if isinstance(group, list | tuple | np.ndarray | pd.Index | pd.Series):
        raise InputTypeError(
            f"group must name one column, but it holds {len(group)} values ({listing(group, 4)}). "
            "Crossed or nested grouping factors are not supported: choose one, or join them into "
            "one label. Labels that are not in X go to fit(X, y, groups=...)."
        )


def group_position(group: Any, names: list[str]) -> int | None:
    """Where the group column is, if there is one."""
    check_one_group(group)
    return None if group is None else _position(group, names, "group")


def _positions(columns: Any, names: list[str], group: int | None, parameter: str) -> list[int]:
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    found = [
        INTERCEPT
        if column == "intercept" and (parameter.endswith("random") or column not in names)
        else _position(column, names, parameter)
        for column in columns
    ]
    if group is not None and group in found:
        raise InputError(
            f"{parameter} includes the group column {names[group]!r}, which is never a covariate. "
            "Remove it from the list."
        )
    return list(dict.fromkeys(found))


def resolve_schema(
    frame: pd.DataFrame, *, group: Any, fixed: Any, random: Any, keep_fixed: Any, keep_random: Any
) -> Schema:
    """Match the estimator's parameters to the columns of a table."""
    names, named = column_names(frame)
    if not names:
        raise InputError(
            f"X has 0 feature(s) (shape={frame.shape}) while a minimum of 1 is required. "
            "Pass at least the group column."
        )
    at = group_position(group, names)
    everything = [j for j in range(len(names)) if j != at]

    def listed(columns: Any, parameter: str) -> list[int]:
        if isinstance(columns, str) and columns == "all":
            return everything
        return [] if columns is None else _positions(columns, names, at, parameter)

    fixed_at = sorted(set(listed(fixed, "fixed")) - {INTERCEPT})
    random_at = list(dict.fromkeys([INTERCEPT, *listed(random, "random")]))
    if random is None:
        random_at = []
    kept_fixed = [j for j in listed(keep_fixed, "keep_fixed") if j != INTERCEPT]
    kept_random = listed(keep_random, "keep_random")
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
        group=at,
        fixed=np.array(fixed_at, dtype=int),
        random=np.array(random_at, dtype=int),
        random_by_name=not (isinstance(random, str) and random == "all"),
        keep_fixed=np.array(kept_fixed, dtype=int),
        keep_random=np.array(kept_random, dtype=int),
    )


def align_columns(frame: pd.DataFrame, schema: Schema, owner: str, *, need_group: bool) -> Array:
    """Where each training column is in a new table; -1 for a group column that is left out."""
    names, named = column_names(frame)
    expected = len(schema.names)
    if names == schema.names and named == schema.named:
        return np.arange(expected)
    if named and schema.named:
        found = pd.Index(names).get_indexer(pd.Index(schema.names))
        if schema.group is not None and need_group and found[schema.group] < 0:
            advice = " For predictions that ignore the groups, use level='population'."
            raise _missing_group(schema.group_name, names, advice)
        missing = [schema.names[j] for j in np.flatnonzero(found < 0) if j != schema.group]
        unseen = sorted(set(names) - set(schema.names))
        if missing or unseen:
            raise InputError(
                "The feature names should match those that were passed during fit."
                + (f" Missing now: {listing(missing)}." if missing else "")
                + (f" Unseen at fit time: {listing(unseen)}." if unseen else "")
                + " Pass the training columns, in any order."
            )
        return found
    if len(names) == expected:
        found = np.arange(expected)
    elif schema.group is not None and not need_group and len(names) == expected - 1:
        found = np.insert(np.arange(expected - 1), schema.group, -1)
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
    return found
