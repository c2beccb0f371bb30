"""The interface of every correlation of a group's errors, and those that fall with the time.

No other package asks which one it has. To add one, subclass :class:`Correlation` and list it in
``CORRELATIONS``, in ``structure.py``.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import ClassVar, Protocol, Self

import numpy as np
from scipy.special import expit, logit

from .._storage import record
from .._typing import Array
from .kalman import SerialErrors, predict_at_times
from .operators import ErrorOperator, RowWeights
from .visits import Visits

_SHORT_GAP = 3  # steps; over longer typical gaps the sign of rho could only fit their parity
_SIGNED_BOUNDS = (-7.0, 7.0)  # |rho| is then within 2e-6 of 1
_POSITIVE_BOUNDS = (-5.0, 13.0)
_NOISE_BOUNDS = (-5.0, 5.0)  # the serial part is then 0.02% of the variance
_LOGIT_BOUNDS = (-21.0, 8.6)  # from about the least noise to that same share
_LEAST_NOISE = 1e-10  # keeps two rows at one time apart


class Spacing(Protocol):
    """How the rows of a group lie along the time, whose unit is the *step*."""

    @property
    def typical_gap(self) -> float:
        """The usual number of steps from one row to the next."""

    @property
    def is_whole(self) -> bool:
        """Whether every gap is a whole number of steps."""

    @property
    def has_ties(self) -> bool:
        """Whether two rows of some group share a time."""


@record("independent errors")
@dataclass(frozen=True)
class Correlation:
    """Independent errors, and the interface of every other correlation.

    A subclass has a field for each parameter. The optimizer moves them as a *position*: a vector
    of coordinates on which the likelihood is nearly quadratic.
    """

    name: ClassVar[str | None] = None  # as the user gives it
    links_rows: ClassVar[bool] = False  # whether one row's error says anything of another's
    allows_ties: ClassVar[bool] = True  # whether two rows of a group may share a time
    needs_order: ClassVar[bool] = True  # whether the times must be more than labels
    has_visit_variances: ClassVar[bool] = False  # whether it brings a variance for each visit

    @property
    def is_singular(self) -> bool:
        """Whether the estimate has run to where some rows determine another."""
        return False

    @property
    def parameters(self) -> dict[str, float]:
        return asdict(self)

    @property
    def n_parameters(self) -> int:
        return len(fields(self))

    def contains(self, other: "Correlation") -> bool:
        """Tell whether the other kind of correlation is a special case of this kind."""
        return isinstance(self, type(other))

    def over(self, visits: Visits | None) -> Self:
        """Return this kind of correlation for a table with these visits."""
        return self

    def classes_of_pairs(self, visits: Visits) -> Array:
        """Label every pair of visits, so that pairs with one label always have one correlation."""
        return np.zeros(len(visits) * (len(visits) - 1) // 2)

    def between(self, times: Array, other_times: Array) -> Array:
        """Return the correlation of two different rows of a group, at each pair of times."""
        return np.zeros(len(times))

    def operator(
        self, weights: RowWeights, gaps: Array | None, times: Array | None
    ) -> ErrorOperator:
        """Return R for rows that are sorted by time. An infinite gap starts a new group."""
        return ErrorOperator(weights)

    def predict(
        self, known: tuple[Array, Array, Array, Array], groups: Array, times: Array
    ) -> tuple[Array, Array]:
        """Return the mean and the variance of new rows' errors, given their groups' known ones.

        ``known`` has the known rows' groups, times, working weights and columns of errors, sorted
        by group and time. A known row at a new row's very time is left out of its prediction.
        """
        return np.zeros((len(groups), known[3].shape[1])), np.ones(len(groups))

    def describe(self, along: str, step: str, unit: tuple[str, float]) -> list[str]:
        """Return the summary's sentences.

        ``along`` names the time and ``step`` its step. ``unit`` is the name of the time's unit,
        and how many units a step has.
        """
        return [f"Independent along {along}."]

    def position(self, spacing: Spacing) -> list[float]:
        """Return the optimizer's coordinates of these parameters."""
        return []

    def at(self, position: Array, spacing: Spacing) -> Self:
        """Return the correlation of this kind that lies at a position."""
        return self

    def bounds(self, spacing: Spacing) -> list[tuple[float, float]]:
        """Return the least and the greatest value of each coordinate."""
        return []

    def rough_information(self, position: Array, spacing: Spacing) -> list[float]:
        """Return about one row's information on each coordinate, which scales the first step."""
        return []

    def starts(self, previous: "Correlation", spacing: Spacing) -> Sequence[Self]:
        """List neighbouring values to start from. ``previous`` is the estimate of another kind."""
        return [self]


def _shown(rho: float) -> str:
    """Write a correlation with enough digits to tell it from 0 and from 1."""
    if 0 < abs(rho) < 5e-4:
        return f"{rho:.2g}"
    return f"{rho:.{max(3, 1 - math.floor(math.log10(max(1 - abs(rho), 1e-15))))}f}"


def _may_be_negative(spacing: Spacing) -> bool:
    return spacing.is_whole and spacing.typical_gap <= _SHORT_GAP


@record("ar1")
@dataclass(frozen=True)
class AR1(Correlation):
    """Two errors that are t steps apart have the correlation ``rho^t``.

    The coordinate is ``atanh(rho)`` if rho may be negative, and else ``-log(-log(r))`` for the
    correlation r over a typical gap.
    """

    rho: float = 0.0

    name = "ar1"
    links_rows = True
    allows_ties = False

    @property
    def _noise(self) -> float:
        return 0.0

    def _decay(self, gaps: Array) -> Array:
        """Return the serial part's correlation over these gaps, which may be infinite."""
        size = np.exp(gaps * np.log(max(abs(self.rho), 1e-300)))
        # The cosine is the sign at whole steps, and a valid correlation between them.
        return size if self.rho >= 0 else size * np.cos(np.pi * np.where(size > 0, gaps, 0.0))

    def classes_of_pairs(self, visits: Visits) -> Array:
        later, earlier = np.tril_indices(len(visits), -1)
        return np.round(visits.times[later] - visits.times[earlier], 6)

    def between(self, times: Array, other_times: Array) -> Array:
        return (1 - self._noise) * self._decay(np.abs(times - other_times))

    def operator(
        self, weights: RowWeights, gaps: Array | None, times: Array | None
    ) -> ErrorOperator:
        assert gaps is not None
        return SerialErrors(weights, self._decay(gaps), self._noise)

    def predict(
        self, known: tuple[Array, Array, Array, Array], groups: Array, times: Array
    ) -> tuple[Array, Array]:
        return predict_at_times(self._decay, self._noise, known, groups, times)

    def describe(self, along: str, step: str, unit: tuple[str, float]) -> list[str]:
        text, (name, size) = (
            f"{self.name!r} along {along}: rho = {_shown(self.rho)} per {step}",
            unit,
        )
        if size != 1 and self.rho > 0:  # a negative one has no value between the steps
            text += f", which is {_shown(self.rho ** (1 / size))} per {name}"
        return [f"{text}."]

    def position(self, spacing: Spacing) -> list[float]:
        if _may_be_negative(spacing):
            return [math.atanh(self.rho)]
        return [-math.log(-spacing.typical_gap * math.log(max(self.rho, 1e-300)))]

    def at(self, position: Array, spacing: Spacing) -> Self:
        if _may_be_negative(spacing):
            return replace(self, rho=math.tanh(position[0]))
        return replace(self, rho=math.exp(-math.exp(-position[0]) / spacing.typical_gap))

    def bounds(self, spacing: Spacing) -> list[tuple[float, float]]:
        return [_SIGNED_BOUNDS if _may_be_negative(spacing) else _POSITIVE_BOUNDS]

    def rough_information(self, position: Array, spacing: Spacing) -> list[float]:
        here, there = (
            abs(self.at(position + shift, spacing).rho) ** spacing.typical_gap
            for shift in (0, 1e-4)
        )
        return [max(((there - here) / 1e-4) ** 2 / (1 - here**2), 0.02) / 2]

    def starts(self, previous: Correlation, spacing: Spacing) -> Sequence[Self]:
        """Near 1 a series is much like a random intercept, so there can be an optimum for each."""
        grid = [replace(self, rho=each) for each in (0.2, 0.7, 0.95)]
        return self._per_step(grid, previous, spacing)

    def _per_step(self, grid: list[Self], previous: Correlation, spacing: Spacing) -> list[Self]:
        """Turn correlations over a typical gap into rho, and add a negative one if it may fit."""
        if _may_be_negative(spacing) and previous.parameters.get("rho", -1.0) < 0:
            grid = [replace(grid[0], rho=-0.5), *grid]
        power = 1 / spacing.typical_gap
        return [replace(each, rho=math.copysign(abs(each.rho) ** power, each.rho)) for each in grid]


@record("ar1+noise")
@dataclass(frozen=True)
class NoisyAR1(AR1):
    """An AR(1) series plus independent noise: the correlation is ``(1 - noise_share) rho^t``.

    The second coordinate is ``atanh(sqrt(noise_share))``, so that a share of 0 is an inner point.
    But if rows share a time the likelihood follows the share's logarithm, and it is the logit.
    """

    noise_share: float = 0.0

    name = "ar1+noise"
    allows_ties = True

    @property
    def _noise(self) -> float:
        return self.noise_share

    def describe(self, along: str, step: str, unit: tuple[str, float]) -> list[str]:
        noise = f"Independent noise is {self.noise_share:.1%} of the residual variance."
        return [*super().describe(along, step, unit), noise]

    def position(self, spacing: Spacing) -> list[float]:
        share = max(self.noise_share - _LEAST_NOISE, 0.0)
        noise = logit(share) if spacing.has_ties else math.atanh(share**0.5)
        return [*super().position(spacing), noise]

    def at(self, position: Array, spacing: Spacing) -> Self:
        share = expit(position[1]) if spacing.has_ties else math.tanh(position[1]) ** 2
        return replace(super().at(position, spacing), noise_share=float(share) + _LEAST_NOISE)

    def bounds(self, spacing: Spacing) -> list[tuple[float, float]]:
        return [*super().bounds(spacing), _LOGIT_BOUNDS if spacing.has_ties else _NOISE_BOUNDS]

    def rough_information(self, position: Array, spacing: Spacing) -> list[float]:
        return [*super().rough_information(position, spacing), 0.1 if spacing.has_ties else 0.3]

    def starts(self, previous: Correlation, spacing: Spacing) -> Sequence[Self]:
        pairs = (0.8, 0.2), (0.7, 0.7), (0.97, 0.4)
        grid = [replace(self, rho=rho, noise_share=share) for rho, share in pairs]
        return self._per_step(grid, previous, spacing)
