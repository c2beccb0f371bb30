"""The rows as the solvers see them."""

from dataclasses import dataclass, replace
from functools import cached_property

from .._input.grouping import Grouping
from .._typing import Array
from .errors import INDEPENDENT, ErrorLayout, ErrorStructure


@dataclass(frozen=True)
class Rows:
    """Rows sorted by group, in the solver's units."""

    x: Array
    z: Array
    y: Array
    frequency: Array
    working_weight: Array
    grouping: Grouping
    precision: Array | float = 1.0  # with the strata's variances
    layout: ErrorLayout | None = None
    errors: ErrorStructure = INDEPENDENT

    @property
    def gaps(self) -> Array:
        assert self.layout is not None
        assert self.layout.gaps is not None
        return self.layout.gaps

    @cached_property
    def weight(self) -> Array:
        """The diagonal of W, which is R^-1 if the errors are independent."""
        return self.frequency * self.copy_weight

    @property
    def copy_weight(self) -> Array:
        """The weight of each of the rows that a row stands for."""
        return self.precision * self.working_weight


def restrict(rows: Rows, fixed: Array, random: Array) -> Rows:
    x = rows.x if len(fixed) == rows.x.shape[1] else rows.x.T[fixed].T
    return replace(rows, x=x, z=rows.z if len(random) == rows.z.shape[1] else rows.z.T[random].T)


def with_errors(rows: Rows, errors: ErrorStructure) -> Rows:
    if (layout := rows.layout) is None:
        return rows
    return replace(
        rows, precision=layout.precision / errors.variances(layout.strata), errors=errors
    )
