"""Parameters that name several grouping factors, and those that may differ between them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._input.columns import column_names, column_position, nearest, resolve_schema
from .._input.factors import Factor, on_factor
from .._input.schema import Schema
from .._input.table import listing
from ..exceptions import InputError, InputTypeError

_MOST_FACTORS = 20  # a longer list is one of labels


def factor_columns(group: Any) -> list[tuple]:
    """For each factor in ``group=``, the columns whose joint levels are its groups."""
    if isinstance(group, np.ndarray | pd.Index | pd.Series):
        group = group.tolist()
    factors = [] if group is None else group if isinstance(group, list) else [group]
    columns = [each if isinstance(each, tuple) else (each,) for each in factors]
    if len(factors) > _MOST_FACTORS or len(set(map(repr, columns))) < len(columns) or () in columns:
        raise InputTypeError(
            f"group must name each factor once, but it holds {len(factors)} values "
            f"({listing(factors, 4)}). Labels that are not in X go to fit(X, y, groups=...)."
        )
    return columns


def by_factor(value: Any, factors: Sequence[Factor], parameter: str, default: Any) -> list[Any]:
    """One value for each factor, or for the only one. A dict may leave some at the default."""
    if not isinstance(value, Mapping):
        return [value] * max(len(factors), 1)
    names = [each.name for each in factors]
    given = {
        ":".join(map(str, key)) if isinstance(key, tuple) else key: each
        for key, each in value.items()
    }
    given = {f"x{key}" if isinstance(key, int) else key: each for key, each in given.items()}
    for key in given.keys() - names:
        raise InputError(
            f"{parameter} has the key {key!r}, which is no grouping "
            f"factor.{nearest(str(key), names)} Choose from {listing(names)}."
        )
    return [given.get(name, default) for name in names] or [default]


def keep_lists(keep_random: Any, factors: Sequence[Factor]) -> list[Any]:
    """A list may also hold names as ``selected_random_`` gives them: "x | school"."""
    lists = by_factor(keep_random, factors, "keep_random", ())
    bars = tuple(f" | {each.name}" for each in factors)
    for k, wanted in enumerate(lists if factors[1:] else ()):
        wanted = [wanted] if isinstance(wanted, str) and wanted != "all" else wanted
        if isinstance(wanted, Iterable) and not isinstance(wanted, str):
            names = (
                each.removesuffix(bars[k]) if isinstance(each, str) else each for each in wanted
            )
            lists[k] = [each for each in names if not str(each).endswith(bars)]
    return lists


def resolve_factors(frame: pd.DataFrame, group: Any) -> list[Factor]:
    names, factors = column_names(frame)[0], []
    for columns in factor_columns(group):
        sources = [
            at for each in columns if (at := column_position(each, frame, "group")) is not None
        ]
        factors.append(Factor(":".join(names[j] for j in sources), sources))
    return factors


def schema_by_factor(
    frame: pd.DataFrame,
    factors: list[Factor],
    *,
    random: Any,
    keep_random: Any,
    hidden: Sequence[int],
    **shared: Any,
) -> Schema:
    """A column of labels is no covariate, unless it is named and is only a part of a factor."""
    hidden = [*hidden, *(j for each in factors for j in each.sources)]
    alone = [None if each.sources[1:] else each.sources[0] for each in factors] or [None]
    schemas = [
        resolve_schema(
            frame,
            group=group,
            random=offered,
            keep_random=kept,
            hidden=hidden,
            **shared,
        )
        for group, offered, kept in zip(
            alone,
            by_factor(random, factors, "random", "all"),
            keep_lists(keep_random, factors),
            strict=True,
        )
    ]
    first = replace(schemas[0], group=factors[0].sources[0] if factors else None)
    if not factors[1:]:
        return replace(first, factors=factors) if first.group != schemas[0].group else first
    return replace(
        first,
        factors=factors,
        random=np.concatenate([on_factor(k, each.random) for k, each in enumerate(schemas)]),
        keep_random=np.concatenate(
            [on_factor(k, each.keep_random) for k, each in enumerate(schemas)]
        ),
        random_by_name=False,
        named_factors=[k for k, each in enumerate(schemas) if each.random_by_name],
    )
