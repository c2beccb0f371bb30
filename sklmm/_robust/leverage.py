"""Leverage weights, which fall with a row's distance in the covariates.

The weight is ``min(1, (cutoff / squared distance)^(delta / 2))``, equation (2.23) of Garcia (2021).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from .._input.moments import Moments
from .._input.rows import Partitioned, RawRows
from .._kernels import compiled
from .._storage import record
from .._threads import by_rows, in_threads
from .._typing import Array
from ..exceptions import InputError
from .quantiles import MAD_TO_SD, SKETCH_SIZE, Sketch, is_even, sketch

TRUSTED = 0.5  # a row with a lower weight says nothing of the errors' structure or size
_MCD_ROWS = 2000  # more would cost much time, and change little
_FAR = 100  # MADs; if many rows lie beyond, the MAD is that of ties
_LEVEL = 0.05  # the share of normal rows beyond a cut-off


@record("distance")
@dataclass(frozen=True)
class Distance:
    """A robust squared distance over some covariates, relative to its 95% point."""

    sources: Array
    centre: Array
    scale: Array
    rotation: Array | None  # applied after scaling; None when columns count separately
    cutoff: float
    largest: bool = False  # only the farthest column counts

    def scores(self, values: Array) -> Array:
        """Return the covariates, centred and scaled."""
        return (values[:, self.sources] - self.centre) / self.scale

    def __call__(self, values: Array) -> Array:
        if self.rotation is not None:
            return ((self.scores(values) @ self.rotation) ** 2).sum(axis=1) / self.cutoff
        if kernels := compiled():
            columns = self.sources, self.centre, self.scale
            return kernels.distances(values, *columns, self.largest) / self.cutoff
        total = np.zeros(len(values))
        for source, centre, scale in zip(self.sources, self.centre, self.scale, strict=True):
            score = values[:, source] - centre
            score *= score
            score /= scale**2
            (np.maximum if self.largest else np.add)(total, score, out=total)
        return total / self.cutoff


@record("leverage")
@dataclass(frozen=True)
class Leverage:
    """Some distances, of which a row's largest sets its weight."""

    distances: list[Distance]
    delta: float

    def weights(self, values: Array) -> Array:
        def of_rows(part: slice) -> Array:
            farthest = np.ones(part.stop - part.start)
            for distance in self.distances:
                np.maximum(farthest, distance(values[part]), out=farthest)
            np.power(farthest, -self.delta / 2, out=farthest, where=farthest != 1)
            return np.maximum(farthest, 1e-100)

        return np.concatenate(by_rows(of_rows, len(values)))


def weigh_rows(rows: RawRows, leverage: Leverage) -> RawRows:
    """Give each row its leverage weight as its working weight."""
    return replace(rows, working_weight=leverage.weights(rows.values))


def _sketches(rows: RawRows, about: Array | None, size: int | None) -> Array:
    """Summarize each covariate and the response, or their distances from ``about``."""
    sketches = np.empty(rows.values.shape[1] + 1, dtype=object)  # arrays add entry by entry
    counts = rows.frequency
    if is_even(counts):  # which then needs no further look
        counts = np.broadcast_to(counts[:1], len(counts))
    for j, column in enumerate([*rows.values.T, rows.response]):
        sketches[j] = sketch(column if about is None else np.abs(column - about[j]), counts, size)
    return sketches


def _far_share(spread: Sketch, limit: float) -> float:
    """Return the share of a distribution that lies beyond a limit."""
    far = spread.values > limit
    return float(spread.weights @ far / spread.weights.sum()) if far.any() else 0.0


@dataclass(frozen=True)
class Location:
    """The median and scaled MAD of each covariate, then of the response."""

    median: Array
    scale: Array  # 0 for a column with one or two values
    mostly_tied: Array  # the scale is that of the rows away from the median


def _tie_limit(spread: Sketch, mad: float) -> float | None:
    """Return how near the median a value counts as tied, if the MAD is only that of ties."""
    if not mad or (share := _far_share(spread, _FAR * mad)) > 0.2:
        return _FAR * mad
    is_rounding = share > 0.1 and _far_share(spread, 1e9 * mad) > 0.1  # which parts the ties
    return 1e9 * mad if is_rounding else None


def _untied_mad(spread: Sketch, limit: float) -> float:
    """Return the MAD of the values that are not tied with the median, or 0 for a dummy."""
    away = spread.values > limit
    values = spread.values[away]
    is_dummy = not away.any() or np.ptp(values) <= 1e-9 * values.max()
    return 0.0 if is_dummy else Sketch(values, spread.weights[away]).median()


def locate_columns(rows: Partitioned[RawRows], moments: Moments) -> Location:
    """Find the median and the robust scale of every covariate and of the response."""
    local, count = rows.local(), len(moments.mean)
    plain = rows.total(_sketches, None, None if local else SKETCH_SIZE)
    is_long = moments.n_rows > SKETCH_SIZE
    median = np.array(in_threads(Sketch.median, list(plain), is_worth_it=is_long))
    spreads = None if local else rows.total(_sketches, median, SKETCH_SIZE)

    def mad_of(j: int) -> tuple[float, bool]:
        """Return a column's MAD, and whether it is that of the rows away from the median."""
        mad = plain[j].median(median[j]) if spreads is None else spreads[j].median()
        if j == count - 1:
            return mad, False
        is_even_dummy = (
            abs(np.hypot(moments.sd[j], moments.mean[j] - median[j]) - mad) <= 1e-9 * mad
        )
        if is_even_dummy or moments.constant[j]:
            return 0.0, False
        if spreads is None and np.ptp(plain[j].values) < _FAR * mad:
            return mad, False
        spread = plain[j].about(median[j]) if spreads is None else spreads[j]
        limit = _tie_limit(spread, mad)
        return (mad, False) if limit is None else (_untied_mad(spread, limit), True)

    mad, tied = zip(*in_threads(mad_of, range(count), is_worth_it=is_long), strict=True)
    return Location(median, MAD_TO_SD * np.array(mad), np.array(tied))


def _by_mcd(rows: RawRows | None, distance: Distance) -> Distance:
    """Turn a distance into that of the minimum covariance determinant, on a sample of the rows."""
    from sklearn.covariance import MinCovDet

    if rows is None:
        raise InputError("leverage='mcd' needs the rows in memory. Use leverage='mad' with Dask.")
    scores = distance.scores(rows.values)
    count = min(round(rows.frequency.sum()), _MCD_ROWS)
    if count <= 2 * scores.shape[1]:
        raise InputError(
            f"leverage='mcd' needs over twice as many rows as continuous columns, and has {count} "
            f"for {scores.shape[1]}. Use leverage='mad'."
        )
    # An even sample along the distance does not depend on the order of rows or columns.
    order = np.argsort(np.log1p((scores**2).sum(axis=1)).astype(np.float32), kind="stable")
    running = rows.frequency[order].cumsum()
    sample = scores[order[running.searchsorted((np.arange(count) + 0.5) * running[-1] / count)]]
    _, sizes, turn = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)
    basis = turn[sizes > 1e-5 * sizes[0]].T
    estimate = MinCovDet(random_state=0).fit(sample @ basis)
    variances, axes = np.linalg.eigh(estimate.covariance_)
    spread = variances > 1e-10 * max(variances[-1], 1e-10)
    if not spread.any():
        return distance
    rotation = basis @ axes[:, spread] / np.sqrt(variances[spread])
    centre = distance.centre + basis @ estimate.location_ * distance.scale
    return replace(distance, centre=centre, rotation=rotation, cutoff=chdtri(spread.sum(), _LEVEL))


def _joint_distance(location: Location, columns: Array) -> Distance:
    """Return the sum of these columns' squared scores, relative to its chi-square cut-off."""
    cutoff = chdtri(len(columns), _LEVEL)
    return Distance(columns, location.median[columns], location.scale[columns], None, cutoff)


def _continuous(location: Location, columns: Array) -> Array:
    return np.sort(columns[(location.scale[columns] > 0) & ~location.mostly_tied[columns]])


def fit_leverage(
    rows: Partitioned[RawRows], location: Location, designs: list[Array], kind: str, delta: float
) -> Leverage:
    """Set up one distance over each design's continuous columns, and one for each column alone.

    Without the last, many idle columns would hide a row that is far out in one.
    """
    distances = []
    continuous = (tuple(_continuous(location, sources)) for sources in designs)
    for columns in filter(None, dict.fromkeys(continuous)):
        distance = _joint_distance(location, np.array(columns))
        distances.append(_by_mcd(rows.local(), distance) if kind == "mcd" else distance)
    if len(scaled := location.scale[:-1].nonzero()[0]):
        cutoff = chdtri(1, _LEVEL / len(scaled))
        distances.append(replace(_joint_distance(location, scaled), cutoff=cutoff, largest=True))
    return Leverage(distances, delta)


def with_distance_over(leverage: Leverage, location: Location, columns: Array) -> Leverage:
    """Add one more distance, over the continuous ones among these columns."""
    if not len(columns := _continuous(location, columns)):
        return leverage
    return replace(leverage, distances=[*leverage.distances, _joint_distance(location, columns)])


def weight_lost_by_column(rows: RawRows, leverage: Leverage) -> Array:
    """Share the weight that rows lost among the covariates, by their squared scores."""
    lost = np.zeros(rows.values.shape[1])
    for distance in leverage.distances:
        squares = distance.scores(rows.values) ** 2 + 1e-100
        removed = rows.frequency * (1 - rows.working_weight) * (distance(rows.values) > 1)
        lost[distance.sources] += (removed / squares.sum(axis=1)) @ squares
    return lost
