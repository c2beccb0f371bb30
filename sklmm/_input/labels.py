"""Group labels: checking them, numbering them, and finding them again."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._typing import Array
from ..exceptions import GroupsWarning, InputError, InputTypeError, warn
from .table import PIPELINE_RECIPE, listing
from .untidy import lookalikes, warn_of_lookalikes

_FEW = 200  # labels that a dict finds faster than pandas does
_FAMILIES = {
    "integer": "numbers",
    "floating": "numbers",
    "mixed-integer-float": "numbers",
    "string": "text",
    "datetime64": "dates",
    "datetime": "dates",
    "date": "calendar dates",
    "boolean": "booleans",
}


@dataclass(frozen=True)
class Groups:
    """The distinct labels, sorted, and each row's position among them."""

    labels: pd.Index
    codes: Array


def sort_labels(labels: pd.Index) -> Array:
    """The order that sorts the labels, as text if their types are mixed."""
    try:
        return labels.argsort()
    except TypeError:
        return labels.map(repr).argsort()


def occurring(codes: Array, distinct: pd.Index) -> tuple[Array, pd.Index]:
    """Factorized values without those that no row has, which an Arrow dictionary lists too."""
    if not (used := np.bincount(codes, minlength=len(distinct)) > 0).all():
        codes, distinct = used.cumsum()[codes] - 1, distinct[used]
    return codes, plain_index(distinct)


def _counted(column: pd.Series) -> Groups | None:
    """An array of integers from a short range needs no hashing and no sorting."""
    if not len(column) or column.dtype != np.int64:
        return None
    values = column.to_numpy()
    lowest = int(values.min())
    if int(values.max()) - lowest > 4 * len(values):
        return None
    used = np.bincount(offsets := values - lowest) > 0
    codes = offsets if np.count_nonzero(used) == len(used) else (used.cumsum() - 1)[offsets]
    return Groups(pd.Index(used.nonzero()[0] + lowest), codes)


def read_groups(column: pd.Series, name: str, *, allow_fractions: bool = False) -> Groups:
    """Number the groups in a column of labels. Fractions are usually labels that were scaled."""
    if groups := _counted(column):
        return groups
    try:
        codes, distinct = pd.factorize(column)
    except TypeError as error:
        raise InputTypeError(
            f"The labels in {name!r} are lists or other containers. Each label in that argument "
            "must be a string, a number or a date."
        ) from error
    if (codes < 0).any():
        raise InputError(
            f"{name!r} has a missing group label in {(codes < 0).sum()} row(s), first at position "
            f"{(codes < 0).argmax()}. Drop the rows with NaN or None, or give them a label."
        )
    codes, labels = occurring(codes, distinct)
    if labels.dtype.kind == "c" or (labels.dtype.kind == "f" and np.isinf(labels).any()):
        raise InputError(
            f"The group labels in {name!r} are infinite (inf) or complex. Complex data not "
            "supported: use text or integers."
        )
    if labels.dtype.kind == "f" and not allow_fractions and (labels != np.floor(labels)).any():
        raise InputError(
            f"The group labels in {name!r} are not whole numbers ({listing(labels[:3])}, ...). "
            "An earlier Pipeline step probably scaled them. If they really are labels, convert "
            f"them to text; otherwise pass the column through untouched:{PIPELINE_RECIPE}"
        )
    order = sort_labels(labels)
    return Groups(labels[order], np.argsort(order)[codes])


def joint_groups(factors: list[Groups], name: str) -> Groups:
    """The groups that several columns make together, labelled "a:b" as in lme4."""
    if len(factors) == 1:
        return factors[0]
    cells, codes = np.unique([each.codes for each in factors], axis=1, return_inverse=True)
    shown = [
        each.labels.astype(np.int64) if each.labels.dtype.kind == "f" else each.labels
        for each in factors
    ]
    parts = [labels[at].map(str) for labels, at in zip(shown, cells, strict=True)]
    labels = pd.Index([":".join(cell) for cell in zip(*parts, strict=True)])
    if labels.has_duplicates:
        raise InputError(
            f"Different groups of {name} get one label, {labels[labels.duplicated()][0]!r}. "
            "Remove the colons from the labels, and give each column one type."
        )
    order = sort_labels(labels)
    return Groups(labels[order], np.argsort(order)[codes.ravel()])


def plain_index(distinct: pd.Index) -> pd.Index:
    """The same labels without categorical, nullable or Arrow storage."""
    if distinct.dtype.name == "str" or (
        isinstance(distinct.dtype, np.dtype) and distinct.dtype != object
    ):
        return distinct.rename(None)
    return pd.Index(distinct.tolist(), tupleize_cols=False)


def locate(known: pd.Index, labels: pd.Index) -> Array:
    """Each label's position among the known ones, or -1. 7 and 7.0 are one label."""
    if len(known) + len(labels) < _FEW:
        first, second = known.tolist(), labels.tolist()
        if all(type(each) is str for each in first + second):
            places = {each: j for j, each in enumerate(first)}
            return np.array([places.get(each, -1) for each in second], dtype=np.intp)
    if known.dtype != labels.dtype:
        known, labels = known.astype(object), labels.astype(object)
    # An Index builds its hash table on first use, and threads that share one can see it half built.
    return known.copy(deep=True).get_indexer(labels)


def find_groups(labels: pd.Index, wanted: Iterable[Any]) -> Array:
    at = locate(labels, pd.Index(list(wanted)))
    if (at < 0).any():
        raise InputError(
            f"Unknown groups {listing(pd.Index(list(wanted))[at < 0])}. Choose from "
            f"{listing(labels)}."
        )
    return at


def warn_if_other_type(known: pd.Index, labels: pd.Index, factor: str | None = None) -> bool:
    """Warn when no label is known and their type is not that of the known ones.

    ``factor`` names one of several.
    """
    before, now = (_FAMILIES.get(kind := infer_dtype(index), kind) for index in (known, labels))
    if before == now or (locate(known, labels) >= 0).any():
        return False
    outcome = (
        f"No row gets an effect of {factor!r}" if factor else "Every row gets the population mean"
    )
    warn(
        f"None of these group labels was seen in training: they are {now}, and the training labels "
        f"are {before} ({listing(known[:3])}). {outcome}. Convert the "
        "labels to the training type.",
        GroupsWarning,
    )
    return True


def warn_if_mistyped(known: pd.Index, labels: pd.Index, factor: str | None = None) -> None:
    """Warn when labels were missed for their type, or for their spelling."""
    unseen = labels[locate(known, labels) < 0]
    if len(unseen) and not warn_if_other_type(known, labels, factor) and unseen.dtype.kind == "O":
        name = factor or str(known.name or "groups")
        alike = lookalikes([*known.tolist(), *unseen.tolist()], name)
        missed = set(unseen.tolist())
        if alike := [same for same in alike if same[-1] in missed]:
            warn_of_lookalikes(alike, name, are_groups=True)


def check_agreement(column: Groups, keyword: Groups, name: str) -> None:
    """Refuse a group column and a groups= argument that tell different stories."""
    differ = locate(column.labels, keyword.labels)[keyword.codes] != column.codes
    if differ.any():
        raise InputError(
            f"The group column {name!r} and groups= disagree in {differ.sum()} row(s), first at "
            f"position {differ.argmax()}. Pass the same labels in both, or only one of them."
        )
