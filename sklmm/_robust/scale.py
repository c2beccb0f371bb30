"""The robust scale of the residuals, from which the clipping limit is measured."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._input.rows import Partitioned
from .._typing import Array
from .clipping import Residuals
from .quantiles import MAD_TO_SD, SKETCH_SIZE, Sketch, sketch

T = TypeVar("T")

EXTREME = 6.0  # spreads of y; no value counts for more before there is a fit
_COLLAPSE = 1e-6  # of the response's spread


@dataclass(frozen=True)
class Huber:
    """Huber's constant c, and what is known of the response before any model is fitted."""

    c: float
    y_median: float
    y_spread: float  # its MAD as a standard deviation, or if that is 0 its standard deviation
    by_mean: bool = False  # whether a mean absolute residual stands in for the MAD
    root_precision: float = 1.0  # of an average row
    count_copies: bool = True  # whole frequencies are repeated rows; other weights are not

    @property
    def null_scale(self) -> float:
        """The scale that a model with no effects would have."""
        return self.y_spread * self.root_precision


class ScaleCollapse(Exception):
    """Over half of the rows are fitted exactly, so the MAD of the residuals is 0."""


def robust_scale(residuals: Partitioned[Residuals], huber: Huber) -> float:
    """Return ``1.48 median(|r| / relative_sd)``, an estimate of sigma that outliers move little."""
    sketch_size = SKETCH_SIZE if residuals.local() is None else None
    sizes = residuals.total(_studentized_sizes, huber.count_copies, sketch_size)
    least = _COLLAPSE * huber.null_scale
    if huber.by_mean:
        mean = np.average(
            np.minimum(sizes.values, EXTREME * huber.null_scale), weights=sizes.weights
        )
        return max(math.sqrt(math.pi / 2) * float(mean), least)
    if (scale := MAD_TO_SD * sizes.median()) < least:
        raise ScaleCollapse
    return scale


def _studentized_sizes(residuals: Residuals, count_copies: bool, size: int | None) -> Sketch:
    """Summarize the absolute studentized residuals of some rows, for their median.

    Only repeated rows count by their frequency. A few rows with heavy weights fit themselves
    exactly, and as copies they would take over the median.
    """
    counts: Array = residuals.rows.frequency if count_copies else np.ones(len(residuals.values))
    return sketch(np.abs(residuals.values / residuals.relative_sd), counts, size)


def with_usable_scale(task: Callable[[Huber], T], huber: Huber) -> tuple[T, bool]:
    """Run a task, and run it again with the mean absolute residual if the MAD collapses.

    Return its result, and whether the mean had to stand in.
    """
    if not huber.by_mean:
        with suppress(ScaleCollapse):
            return task(huber), False
    return task(replace(huber, by_mean=True)), True
