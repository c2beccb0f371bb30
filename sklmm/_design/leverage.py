"""Leverage weights, equation (2.23) of Garcia (2021)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from .._typing import Array
from ..exceptions import InputError
from .moments import Moments
from .quantiles import MAD_TO_SD, SKETCH_SIZE, Sketch, sketch
from .rows import Partitioned, RawRows

_MCD_ROWS = 2000


@dataclass(frozen=True)
class Distance:
    """A robust squared distance over some covariates, relative to its 95% point."""

    sources: Array
    centre: Array
    scale: Array
    rotation: Array | None  # applied after scaling; None when columns count separately
    cutoff: float

    def scores(self, values: Array) -> Array:
        return (values[:, self.sources] - self.centre) / self.scale

    def __call__(self, values: Array) -> Array:
        if self.rotation is not None:
            return ((self.scores(values) @ self.rotation) ** 2).sum(axis=1) / self.cutoff
        total = np.zeros(len(values))
        for source, centre, scale in zip(self.sources, self.centre, self.scale, strict=True):
            score = values[:, source] - centre
            score *= score
            score /= scale**2
            total += score
        return total / self.cutoff


@dataclass(frozen=True)
class Leverage:
    distances: list[Distance]  # for the fixed and for the random candidates
    delta: float

    def weights(self, values: Array) -> Array:
        farthest = np.ones(len(values))
        for distance in self.distances:
            np.maximum(farthest, distance(values), out=farthest)
        return np.maximum(farthest ** (-self.delta / 2), 1e-100)


def weigh_rows(rows: RawRows, leverage: Leverage) -> RawRows:
    return replace(rows, leverage_weight=leverage.weights(rows.values))


def _sketches(rows: RawRows, about: Array | None, size: int | None) -> Array:
    """A sketch of each covariate and of the response, or of their distances from ``about``."""
    found = np.empty(rows.values.shape[1] + 1, dtype=object)  # arrays add entry by entry
    for j, column in enumerate([*rows.values.T, rows.response]):
        found[j] = sketch(
            column if about is None else np.abs(column - about[j]), rows.frequency, size
        )
    return found


def _far_share(spread: Sketch, limit: float) -> float:
    return float(spread.weights @ (spread.values > limit) / spread.weights.sum())


@dataclass(frozen=True)
class Location:
    """The median and scaled MAD of each covariate, then of the response."""

    median: Array
    scale: Array  # 0 where the MAD does not describe the column


def locate_columns(rows: Partitioned[RawRows], moments: Moments) -> Location:
    size = SKETCH_SIZE if rows.local() is None else None
    median = np.array([found.median() for found in rows.total(_sketches, None, size)])
    spreads = rows.total(_sketches, median, size)
    mad = np.array([found.median() for found in spreads])
    far = np.array([_far_share(found, 100 * m) for found, m in zip(spreads, mad, strict=True)])
    dummy = np.abs(np.hypot(moments.sd, moments.mean - median) - mad) <= 1e-9 * mad
    useless = dummy | (far > 0.2) | (mad <= 1e-9 * moments.sd) | moments.constant
    useless[-1] = False
    return Location(median, np.where(useless, 0.0, MAD_TO_SD * mad))


def _by_mcd(rows: RawRows | None, distance: Distance) -> Distance:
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
    return replace(distance, centre=centre, rotation=rotation, cutoff=chdtri(spread.sum(), 0.05))


def fit_leverage(
    rows: Partitioned[RawRows], location: Location, designs: list[Array], kind: str, delta: float
) -> Leverage:
    """One distance for each design, over its continuous columns."""
    distances = []
    continuous = (tuple(j for j in sorted(sources) if location.scale[j]) for sources in designs)
    for columns in filter(None, dict.fromkeys(continuous)):
        at = np.array(columns)
        distance = Distance(
            at, location.median[at], location.scale[at], None, chdtri(len(at), 0.05)
        )
        distances.append(_by_mcd(rows.local(), distance) if kind == "mcd" else distance)
    return Leverage(distances, delta)


def blame(rows: RawRows, leverage: Leverage) -> Array:
    """The weight that was removed, shared among the covariates by their squared scores."""
    lost = np.zeros(rows.values.shape[1])
    for distance in leverage.distances:
        squares = distance.scores(rows.values) ** 2 + 1e-100
        removed = rows.frequency * (1 - rows.leverage_weight) * (distance(rows.values) > 1)
        lost[distance.sources] += (removed / squares.sum(axis=1)) @ squares
    return lost
