"""Several grouping factors: their names, their levels on rows, and which lies within which.

A random effect is a column on a factor. With one factor its number is that of the column. With
several, a multiple of a stride is added that tells the factor.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._storage import record
from .._typing import Array
from ..exceptions import InputError
from .grouping import Grouping
from .labels import Groups

_STRIDE = 2**32


def on_factor(factor: int, columns: Any) -> Array:
    return np.asarray(columns, dtype=np.int64) + (factor + 1) * _STRIDE


def factor_of(effects: Any) -> Array:
    """-1 for a plain column."""
    return (np.asarray(effects, dtype=np.int64) - (_STRIDE - 1)) // _STRIDE


def column_number(effect: Any) -> Any:
    """The intercept is -1 here too."""
    return (effect + 1) % _STRIDE - 1


def column_of(effects: Any) -> Array:
    """``column_number`` of each: a narrower integer wraps round at the stride."""
    return np.asarray(effects, dtype=np.int64).astype(np.int32).astype(np.int64)


@record("factor")
@dataclass(frozen=True)
class Factor:
    name: str
    sources: list[int]  # the columns of X whose joint levels are its groups


@dataclass(frozen=True)
class Levels:
    """Each row's level of every factor. Stacked levels run through one factor after another."""

    codes: list[Array]  # -1 is a level that the model does not know
    counts: list[int]
    inner: int  # the factor with the most levels in training, within which a series runs

    @classmethod
    def of(cls, factors: list[Groups], inner: int) -> "Levels":
        return cls([each.codes for each in factors], [len(each.labels) for each in factors], inner)

    def take(self, rows: Any) -> "Levels":
        return Levels([each[rows] for each in self.codes], self.counts, self.inner)

    @cached_property
    def occurring(self) -> "tuple[Levels, list[Array]]":
        """These rows with only the levels that they have, and those levels' places among all."""
        places, codes = zip(*(np.unique(e, return_inverse=True) for e in self.codes), strict=True)
        return Levels(list(codes), list(map(len, places)), self.inner), list(places)

    @cached_property
    def slices(self) -> list[slice]:
        """Each factor's place among the stacked levels."""
        return level_slices(self.counts)

    @cached_property
    def groupings(self) -> list[Grouping]:
        return [Grouping.from_codes(each) for each in self.codes]

    @cached_property
    def cells(self) -> dict[tuple[int, int], tuple[Grouping, Array]]:
        """For each pair of factors, the rows by cell, and each cell's two levels."""
        result = {}
        for a, b in itertools.combinations(range(len(self.codes)), 2):
            if (
                inner := next((i for i, o in [(a, b), (b, a)] if self.is_nested(i, o)), None)
            ) is None:
                keys = self.codes[a] * self.counts[b] + self.codes[b]
                grouping = Grouping.from_codes(np.unique(keys, return_inverse=True)[1])
            else:
                grouping = self.groupings[inner]
            first = grouping.order[grouping.sizes.cumsum() - grouping.sizes]
            result[a, b] = grouping, np.array([self.codes[a][first], self.codes[b][first]])
        return result

    def parents(self, inner: int, outer: int) -> Array:
        """A level of ``outer`` that each level of ``inner`` occurs with."""
        parents = np.zeros(self.counts[inner], dtype=int)
        parents[self.codes[inner]] = self.codes[outer]
        return parents

    def is_nested(self, inner: int, outer: int) -> bool:
        return bool((self.parents(inner, outer)[self.codes[inner]] == self.codes[outer]).all())

    @cached_property
    def nesting(self) -> list[tuple[int, int]]:
        """Pairs of a factor and one that it lies within."""
        pairs = itertools.permutations(range(len(self.codes)), 2)
        return [pair for pair in pairs if self.is_nested(*pair)]


def outermost_factor(levels: Levels | None) -> int | None:
    """Return the factor within which all the others are nested, or None if there is none."""
    factors = range(1 if levels is None else len(levels.codes))
    nesting = [] if levels is None else levels.nesting
    return next((k for k in factors if all(j == k or (j, k) in nesting for j in factors)), None)


def row_levels(grouping: Grouping, levels: Levels | None) -> list[Array]:
    """Sorted rows' positions among the labels, for one factor or for each of several."""
    return [grouping.repeat(grouping.ids)] if levels is None else levels.codes


def level_slices(counts: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(counts)])]


def check_factors(factors: list[Factor], levels: Levels, *, has_series: bool) -> None:
    names = [each.name for each in factors]
    for inner, outer in levels.nesting:
        if (outer, inner) in levels.nesting:
            raise InputError(
                f"{names[inner]!r} and {names[outer]!r} make the same groups, so their variances "
                "cannot be told apart. Leave out one of them."
            )
    crossing = [
        k
        for k in range(len(names))
        if k != levels.inner and (levels.inner, k) not in levels.nesting
    ]
    if has_series and crossing:
        finest, other = names[levels.inner], names[crossing[0]]
        raise InputError(
            f"time= needs nested factors, and {finest!r} and {other!r} are crossed. Leave out "
            "time, or if labels repeat between the outer groups, nest them: (1 | "
            f"{other}/{finest})."
        )
