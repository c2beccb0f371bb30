"""Drawing groups with replacement. A group that is drawn twice becomes two groups.

Crossed factors are each drawn on their own, and a row is kept once for every combination of its
groups' copies: the pigeonhole bootstrap of Owen (2007).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._input.labels import Groups
from .._typing import Array
from ..exceptions import InputError
from ._grouped_table import GroupedTable, View


def _lies_within(inner: Groups, outer: Groups) -> bool:
    return len(np.unique(outer.codes * len(inner.labels) + inner.codes)) == len(inner.labels)


def _copies(codes: Array, count: int, drawn: Array) -> tuple[Array, Array]:
    """The rows of the drawn groups, and the number of the draw that each came with."""
    sizes, order = np.bincount(codes, minlength=count), codes.argsort(kind="stable")
    labels = np.repeat(np.arange(len(drawn)), sizes[drawn])
    shift = (sizes.cumsum() - sizes)[drawn] - (sizes[drawn].cumsum() - sizes[drawn])
    return order[np.arange(len(labels)) + shift[labels]], labels


@dataclass(frozen=True)
class Resampling:
    drawn: dict[str, Groups]
    held: list[str]  # the factors whose groups are the same in every resample
    relabelled: dict[int, tuple[Array, list[int]]]  # a column's codes, and the drawn factors above

    @classmethod
    def plan(cls, table: GroupedTable, view: View, *, add_crossed: bool) -> Self:
        factors = {columns: table.labels_of(columns) for columns in view.groupings}
        drawn, held = {table.group_name: table.groups}, []
        for columns, factor_groups in sorted(factors.items(), key=lambda item: len(item[1].labels)):
            if any(_lies_within(factor_groups, each) for each in drawn.values()):
                continue
            if add_crossed and not any(
                _lies_within(each, factor_groups) for each in drawn.values()
            ):
                drawn[table.name_of(columns)] = factor_groups
            else:
                held.append(table.name_of(columns))
        relabelled: dict[int, tuple[Array, list[int]]] = {}
        for columns, factor_groups in factors.items():
            above = [
                k for k, each in enumerate(drawn.values()) if _lies_within(factor_groups, each)
            ]
            new = {k for at in columns if (at,) in factors for k in relabelled.get(at, (0, []))[1]}
            if new >= set(above):
                continue
            free = [at for at in columns if (at,) not in factors and at not in view.covariates]
            if len(columns) > 1 and not free:
                raise InputError(
                    f"Every column of {table.name_of(columns)!r} is also a covariate or a factor "
                    "of its own, so a group that is drawn twice cannot get a new label. Join them "
                    "into a column of labels, and use that."
                )
            relabelled[(free or columns)[-1]] = factor_groups.codes, above
        return cls(drawn, held, relabelled)

    def resample(self, draws: list[Array]) -> tuple[Array, Array, dict[int, Array]]:
        """The rows, their new labels in the first factor, and those for each column of labels."""
        rows = np.arange(len(next(iter(self.drawn.values())).codes))
        copies: list[Array] = []
        for factor, drawn in zip(self.drawn.values(), draws, strict=True):
            kept, copy_codes = _copies(factor.codes[rows], len(factor.labels), drawn)
            rows, copies = rows[kept], [*(each[kept] for each in copies), copy_codes]
        labels = {}
        for at, (codes, above) in self.relabelled.items():
            new = codes[rows]
            for k in above:
                new = np.unique(copies[k] * (new.max() + 1) + new, return_inverse=True)[1]
            labels[at] = new
        return rows, copies[0], labels

    def describe(self) -> str:
        held = f", with the groups of {' and '.join(map(repr, self.held))} held fixed"
        return f"groups of {' and '.join(map(repr, self.drawn))}{held * bool(self.held)}"
