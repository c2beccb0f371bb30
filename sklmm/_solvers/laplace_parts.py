"""Laplace's approximation on a table in parts, each of which holds whole groups.

The deviance and its gradient are then sums over the parts. The workers keep no mode: each pass
finds it again, from the effects that the last one sent home.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows, restrict, with_own_levels
from .._families.distributions import Family
from .._input.rows import Partitioned
from .._typing import Array
from .laplace import GeneralizedRows, Mode


def _selected(rows: Rows, fixed: Array, random: Array) -> GeneralizedRows:
    return GeneralizedRows(with_own_levels(restrict(rows, fixed, random))[0])


def _name_of(rows: Rows) -> int:
    """Tell the parts apart, by a group that only this one has."""
    return int(rows.grouping.ids[0])


@dataclass(frozen=True)
class _ModeFinder:
    """All that a worker needs to find a part's mode, given its rows with every candidate."""

    fixed: Array
    random: Array
    parameters: tuple[Family, Array, Array]  # the family, beta and L
    starts: dict[int, Array]  # the effects of each part

    def __call__(self, rows: Rows) -> Mode:
        data = _selected(rows, self.fixed, self.random)
        return Mode.find(data, *self.parameters, self.starts.get(_name_of(rows)))


def _evaluate(rows: Rows, find: _ModeFinder) -> list[tuple[int, Array, float, Array]]:
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may go too far
        mode = find(rows)
        return [(_name_of(rows), mode.effects, mode.deviance, mode.gradient)]


@dataclass(frozen=True)
class PartedRows:
    """The counterpart of ``GeneralizedRows``: some of the candidates of a table in parts."""

    whole: Partitioned[Rows]
    fixed: Array
    random: Array

    @property
    def n_random(self) -> int:
        return len(self.random)

    @property
    def parts(self) -> Partitioned[GeneralizedRows]:
        return self.whole.map(_selected, self.fixed, self.random)

    def mode(
        self, family: Family, coef: Array, cov_factor: Array, near: "PartedMode | None" = None
    ) -> "PartedMode":
        """Find every part's mode in one pass, with the deviance and its gradient."""
        stated = self.fixed, self.random, (family, coef, cov_factor)
        find = _ModeFinder(*stated, {} if near is None else near.on_part.starts)
        names, effects, deviances, gradients = zip(*self.whole.total(_evaluate, find), strict=True)
        again = _ModeFinder(*stated, dict(zip(names, effects, strict=True)))
        return PartedMode(self, *stated[2], again, sum(deviances), np.sum(gradients, axis=0))


@dataclass(frozen=True)
class PartedMode:
    """The counterpart of ``Mode``. Whatever needs the rows goes through ``parts``."""

    data: PartedRows
    family: Family
    coef: Array
    cov_factor: Array
    on_part: _ModeFinder
    deviance: float
    gradient: Array

    @property
    def parts(self) -> Partitioned[Mode]:
        return self.data.whole.map(self.on_part)


AnyRows = GeneralizedRows | PartedRows
AnyMode = Mode | PartedMode


def generalized_rows(whole: Partitioned[Rows], fixed: Array, random: Array) -> AnyRows:
    """Return some of the candidates of a table, in memory or in parts."""
    if (rows := whole.local()) is None:
        return PartedRows(whole, fixed, random)
    return GeneralizedRows(restrict(rows, fixed, random))


def working_rows(rows: Rows, modes: list[Callable[[Rows], Mode]], with_logdet: bool) -> Rows:
    """Give a part the response and the weights of the mean of some fits' working likelihoods."""
    found = [each(rows) for each in modes]
    weights = np.array([each.terms.weight for each in found])
    responses = [each.working_response(with_logdet=with_logdet) for each in found]
    response = np.average(responses, axis=0, weights=weights)
    return replace(rows, y=response, precision=weights.mean(axis=0))
