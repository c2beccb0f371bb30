"""Checking that Dask collections which were computed apart still list the same rows.

A merge or a shuffle leaves each partition's rows in another order every time that it runs. Taken
from one lazy frame, X and y share one run. Persisted one after the other, they do not.
"""

import re
from typing import Any

import dask
import numpy as np
import pandas as pd

from ..exceptions import InputError, warn

# Dask names a result after the operations that were fused into it, and never fuses one that two
# collections share. So a reordering step in one name ran for that collection alone, and "fused"
# in every name may hide one.
_REORDERS = re.compile("merge|join|shuffle|sort")
_AS_READ = re.compile("read|frompandas")
_CURE = "Persist the one DataFrame that holds them all, and then take the columns from it."


def _name_of(step: Any) -> str:
    return step.__dask_keys__()[0][0]


def _persisted(collection: Any) -> frozenset[str]:
    nodes = collection.expr.walk()
    return frozenset(_name_of(node) for node in nodes if type(node).__name__ == "FromGraph")


def _origins(collection: Any) -> list[str]:
    """The names of its persisted parts, or else of its lazy steps."""
    return list(_persisted(collection)) or [_name_of(node) for node in collection.expr.walk()]


def _compare(labelled: bool, first: Any, *others: Any) -> tuple[bool, bool]:
    """Whether the indexes show the rows to be in other orders, and whether in the same one."""
    index = first.index
    same = all(index.equals(other.index) for other in others)
    permuted = not same and all(
        index.sort_values().equals(other.index.sort_values()) for other in others
    )
    counts_rows = len(index) > 1 and index.equals(pd.RangeIndex(len(index))) and not labelled
    return permuted, same and index.is_unique and not counts_rows


def check_alignment(collections: dict[str, Any], partitions: list[tuple]) -> None:
    if len({_persisted(each) for each in collections.values()}) == 1:
        return
    origins = [_origins(each) for each in collections.values()]
    if all(any(map(_AS_READ.match, names)) and len(names) == 1 for names in origins):
        return
    labelled = all(each.known_divisions for each in collections.values())
    tasks = [
        dask.delayed(_compare)(labelled, *(part for part in parts if part is not None))
        for parts in partitions
    ]
    permuted, confirmed = np.transpose(dask.compute(*tasks))
    if confirmed.all():
        return
    names = " and ".join(collections)
    reordered = any(_REORDERS.search(name) for each in origins for name in each)
    if permuted.any() or reordered or all("fused" in " ".join(each) for each in origins):
        raise InputError(
            f"{names} were persisted apart after a step that can reorder rows, so their rows may "
            f"no longer match. {_CURE}"
        )
    warn(
        f"{names} were persisted as separate collections, and their index cannot confirm that "
        f"their rows match. They do if one call to dask.persist made them. To be sure: {_CURE}"
    )
