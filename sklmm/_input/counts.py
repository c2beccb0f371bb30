"""The response of a generalized model: classes, counts with any trials, or positive amounts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._families.distributions import Family
from .._storage import record
from .._typing import Array
from ..exceptions import InputError
from .encoding import Variable, distinct_values
from .labels import locate
from .table import as_response, listing, read_numbers

_SMALL_COUNT = 3  # the mean below which counts that reach 0 are far from normal


def family_advice(y: Array) -> str | None:
    """Name the family for a response of 0 and 1, or of small counts, that is taken for normal."""
    if y.min() != 0 or y.mean() >= _SMALL_COUNT or not y.any() or (y != np.rint(y)).any():
        return None
    what, family = ("0 or 1", "binomial") if y.max() == 1 else ("a small count", "poisson")
    return (
        f"The response is {what}, so its errors cannot be normal. Use sklmm.glmer or sklmm.select "
        f"with family={family!r}."
    )


class Counts(NamedTuple):
    """Some rows' responses, their numbers of trials, and their offsets."""

    y: Array
    trials: Array
    offset: Array

    def take(self, rows: Array) -> "Counts":
        return Counts(*(each[rows] for each in self))


@record("generalized response")
@dataclass(frozen=True)
class GeneralizedResponse:
    """Where a table holds the response, its trials and its offset."""

    name: str
    stated: Variable | None = None  # a formula's left side, or the first part of its cbind
    trials: Variable | None = None
    offset: Variable | None = None  # unless a formula states it
    classes: pd.Index | None = None  # of a classifier; the second is the success

    @property
    def sources(self) -> list[int]:
        """The columns of X that it reads."""
        parts = (each for each in (self.stated, self.trials, self.offset) if each is not None)
        return list(dict.fromkeys(j for each in parts for j in each.sources))

    def values(self, frame: pd.DataFrame, at: Array, y: Any) -> pd.Series:
        """Return the response as it was given: as y, or else by the formula's left side."""
        if y is not None or self.stated is None:
            return as_response(y, len(frame))
        if (at[self.stated.sources] < 0).any():
            raise InputError(f"The response {self.name} is not in X. Add it, or pass y.")
        if self.stated.is_column:
            return frame.iloc[:, at[self.stated.sources[0]]]
        return pd.Series(self.stated.numbers(frame, at)[:, 0])

    def read_trials(self, frame: pd.DataFrame, at: Array) -> Array:
        """Return each row's number of trials, which is 1 if the model names none."""
        if self.trials is None:
            return np.ones(len(frame))
        if (at[self.trials.sources] < 0).any():
            raise InputError(
                f"The numbers of trials are {self.trials.name}, and X lacks a column of that. Add "
                "each one, with 0 for successes that are not known. An interval for the chance of "
                "a success, with kind='mean', needs none of them."
            )
        trials = self.trials.numbers(frame, at)[:, 0]
        if (is_wrong := (trials < 0) | (trials != np.rint(trials))).any():
            raise InputError(
                f"The number of trials, {self.trials.name}, is negative or no whole number in "
                f"{is_wrong.sum()} row(s), first at position {is_wrong.argmax()}. Correct or drop "
                "those rows."
            )
        return trials

    def read(self, frame: pd.DataFrame, at: Array, y: Any) -> tuple[Array, Array]:
        """Return the responses as numbers, with 1 for the second class, and the trials."""
        values, trials = self.values(frame, at, y), self.read_trials(frame, at)
        if self.classes is None:
            return read_numbers(values, f"The response {self.name}"), trials
        codes, distinct = distinct_values(values, self.name)
        if ((known := locate(self.classes, distinct)) < 0).any():
            raise InputError(
                f"The response {self.name} has {listing(distinct[known < 0])}, and its classes in "
                f"training were {listing(self.classes)}. Relabel or drop those rows."
            )
        return known[codes].astype(float), trials

    def check(self, family: Family, y: Array, trials: Array, positions: Array) -> None:
        """Refuse responses that the family cannot have. ``positions`` are the rows' own."""
        is_wrong, why = family.fault(y, trials)
        if is_wrong.any():
            raise InputError(
                f"In {is_wrong.sum()} row(s), first at position {positions[is_wrong].min()}, the "
                f"response {self.name} is {why}"
            )
