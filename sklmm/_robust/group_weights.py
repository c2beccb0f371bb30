"""Weights for whole groups, and the wider spreads by which they act.

A group of weight w is fitted as if its outlying effects, or its errors, had 1 / w times the usual
variance. So it counts for w in beta's equations and in the covariance, and keeps its own effects.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betaincinv, chdtrc, ndtr, ndtri

from .._input.factors import factor_of, level_slices, row_levels
from .._input.group_scales import GroupScales
from .._input.rows import Partitioned
from .._model.linalg import invert_gram
from .._model.marginal import MarginalModel
from .._storage import record
from .._typing import Array
from .clipping import Residuals
from .group_distances import (
    EffectEstimates,
    group_scores,
    noise_histograms,
    noise_ratios,
)
from .quantiles import MAD_TO_SD

_ORDINARY_NOISE = 2.0  # real groups differ by this ratio, and large ones would all be significant
_STEEPNESS = 4  # at 2, a seventh of the groups shifted alike drag the variance up to meet them
_FEWEST_DF = 2.0  # with fewer, one bad row would make a noisy group
_LEAST_SIGNAL = 0.05  # in a typical group; or a variance runs to zero and its multipliers away
_WIDEST = 1e4  # an effect's multiplier over that of the errors; beyond it V loses its digits
_START = 3.0  # MADs from the median, beyond which the first fit sets an effect aside
_SETTLED = 0.02  # in the logarithm of a multiplier
_UNDONE = 0.9  # the share of a move which, if the next one takes it back, shows a swing
_MOST_STEPS = 20
_LONGEST_CYCLE = 10
_NEARLY_ONE = 0.99  # a higher weight is not worth a refit or a mention


@dataclass(frozen=True)
class WeighingFit:
    """A fit of the corrected response under some group scales."""

    model: MarginalModel
    coef: Array
    cov_factor: Array
    sigma: float
    errors: Partitioned[Residuals]
    scale: float


def distance_limits(c: float, ranks: Array, n_groups: int) -> Array:
    """Return the squared distance that is as rare as c standard deviations, for a group left out.

    It follows Hotelling's distribution, so with few groups it is larger.
    """
    ranks, at = np.unique(np.maximum(ranks, 1), return_inverse=True)
    spare = n_groups - 1 - ranks
    inside = betaincinv(np.maximum(spare, 1) / 2, ranks / 2, 2 * ndtr(-c)).clip(1e-300)
    return np.where(spare > 0, n_groups * (1 / inside - 1), np.inf)[at]


def noise_limits(c: float, df: Array) -> Array:
    """Return the ratio of a group's MAD to the scale that is as rare as c standard deviations.

    It leaves room for the ordinary differences between real groups.
    """
    half = (np.maximum(df, _FEWEST_DF) + 1) / 2
    by_chance = -MAD_TO_SD * ndtri(betaincinv(half, half, 2 * ndtr(-c)).clip(1e-300) / 2)
    limits = np.exp(np.hypot(np.log(_ORDINARY_NOISE), np.log(np.maximum(by_chance, 1.0))))
    return np.where(df >= _FEWEST_DF, limits, np.inf)


def _weights(squares: Array, limits: Array) -> Array:
    """Return ``min(1, (limit / squared distance)^4)``, so the farthest groups pull the least."""
    return np.maximum(squares / limits, 1.0) ** -_STEEPNESS


def _within_reach(errors: Array, effects: Array) -> Array:
    """Widen a group's errors where its effects are so wide that V would lose its digits."""
    return np.maximum(errors, effects.max(axis=1, initial=0.0) / _WIDEST)


def consistency(limit: float, rank: int) -> float:
    """Return the share of the scatter of normal effects that the weights leave."""
    if not rank < limit < np.inf:
        return 1.0
    edges = limit + np.linspace(0, 10 * rank**0.5 + 50, 2001)
    squares, chances = (edges[1:] + edges[:-1]) / 2, -np.diff(chdtrc(rank, edges))
    kept = np.maximum(squares * _weights(squares, np.array(limit)), rank)
    return float(1 - chances @ (squares - kept) / rank)


@record("group weights")
@dataclass(frozen=True)
class GroupWeights:
    """The groups' weights and the scales by which they act. Each list runs over the factors."""

    c: float
    terms: list[Array]  # of the columns of the scales; a term's columns share a multiplier
    n_groups: list[int]  # in training
    scales: GroupScales
    of_effects: list[Array]
    kept: list[float]  # the consistency factors, whose roots are part of the scales

    @classmethod
    def even(cls, c: float, columns: Array, terms: Array, counts: list[int]) -> Self:
        """Return weights of 1 for these random columns, terms and numbers of groups."""
        effect_factors = np.maximum(factor_of(columns), 0)
        masks = [effect_factors == k for k in range(len(counts))]
        scales = GroupScales([columns[each] for each in masks], [], [])
        blank = cls(c, [terms[each] for each in masks], counts, scales, [], [1.0] * len(counts))
        return blank.for_groups(counts)

    def for_groups(self, counts: list[int]) -> Self:
        """Return weights of 1 for so many other groups."""
        effects = [
            np.full((count, len(terms)), kept**0.5)
            for count, terms, kept in zip(counts, self.terms, self.kept, strict=True)
        ]
        ones = [np.ones(count) for count in counts]
        scales = replace(self.scales, effects=effects, errors=ones)
        return replace(self, scales=scales, of_effects=ones)

    @property
    def of_noise(self) -> list[Array]:
        return [each**-2 for each in self.scales.errors]

    @property
    def weights(self) -> list[Array]:
        return [a * b for a, b in zip(self.of_effects, self.of_noise, strict=True)]

    @property
    def is_even(self) -> bool:
        return all((each == 1).all() for each in self.weights)

    def _estimates(self, fit: WeighingFit) -> list[EffectEstimates | None]:
        """Return each factor's unshrunk effects, or None for a factor that has no effects."""
        if not any(map(len, self.terms)):
            return [None] * len(self.terms)
        information, scores = group_scores(fit.model, fit.coef, fit.sigma)
        cov, scales = fit.cov_factor @ fit.cov_factor.T, self.scales.effects
        groups, effects = (level_slices([each.shape[axis] for each in scales]) for axis in (0, 1))
        return [
            EffectEstimates.of(
                information[at, block, block], scores[at, block], cov[block, block], each
            )
            if each.size
            else None
            for at, block, each in zip(groups, effects, scales, strict=True)
        ]

    def with_far_effects_aside(self, fit: WeighingFit) -> Self:
        """Set far effects aside by medians, since several of them hide each other from a fit."""
        effects = [each.copy() for each in self.scales.effects]
        for multipliers, terms, estimates in zip(
            effects, self.terms, self._estimates(fit), strict=True
        ):
            if estimates is None:
                continue
            sds = np.sqrt(estimates.variances.diagonal(axis1=1, axis2=2) + 1e-300)
            for term in np.unique(terms):
                which = terms == term
                if which.sum() == 1:
                    values = estimates.values[:, which] / sds[:, which]
                    sizes = np.abs(values - np.median(values))[:, 0]
                else:  # a median by column depends on the coding, and the fit centres them roughly
                    sizes = np.sqrt(estimates.distances(which)[0])
                sizes /= max(MAD_TO_SD * np.median(sizes), 1 / _WIDEST)
                multipliers[:, which] = np.where(sizes > max(self.c, _START), sizes, 1.0)[:, None]
        effects = [np.minimum(each, _WIDEST) for each in effects]
        return replace(self, scales=replace(self.scales, effects=effects))

    def _widened(self, k: int, estimates: EffectEstimates) -> tuple[Array, Array, float]:
        """Return one factor's weights, multipliers and consistency factor.

        Only the terms in which a group stands apart are widened, and no further than makes them
        typical. In the others it would speak for too small a variance.
        """
        terms, count = self.terms[k], self.n_groups[k]
        squares, ranks, _ = estimates.distances(np.arange(len(terms)))
        limits = distance_limits(self.c, ranks, count)
        weights = _weights(squares, limits)
        weights[weights > _NEARLY_ONE] = 1.0
        distinct, at = np.unique(terms, return_inverse=True)
        by_term, term_ranks, signal = np.dstack([estimates.distances(terms == t) for t in distinct])
        sizes = by_term / np.maximum(term_ranks, 1)
        far = np.minimum(sizes.max(axis=1, keepdims=True), _START**2) + 1e-300
        wider = np.clip(sizes, 1.0, 1 / weights[:, None]) ** np.minimum(sizes / far, 1.0) ** 2
        signal = np.maximum(signal, 1e-30)
        signal *= np.maximum(_LEAST_SIGNAL / np.median(signal, axis=0), 1.0)
        variances = 1 + (wider - 1) / np.minimum(signal, 1.0)
        usual = np.argsort(ranks)[len(ranks) // 2]
        kept = consistency(limits[usual], max(int(ranks[usual]), 1))
        return 1 / wider.max(axis=1), np.sqrt(variances)[:, at], kept

    def with_effects(self, fit: WeighingFit) -> Self:
        """Weigh the groups again by how far their effects stand from the others' in a fit."""
        weights, effects, kept = list(self.of_effects), list(self.scales.effects), list(self.kept)
        for k, estimates in enumerate(self._estimates(fit)):
            if estimates is not None:
                weights[k], widths, kept[k] = self._widened(k, estimates)
                effects[k] = widths * kept[k] ** 0.5
        errors = list(map(_within_reach, self.scales.errors, effects))
        scales = replace(self.scales, effects=effects, errors=errors)
        return replace(self, scales=scales, of_effects=weights, kept=kept)

    def with_noise(self, fit: WeighingFit) -> Self:
        """Weigh the groups again by their noise in a fit.

        The outermost factor comes first, so that a noisy school does not count as many noisy
        classes.
        """
        errors, local = list(self.scales.errors), fit.errors.local()
        scale: Array | float = fit.scale
        for k in np.argsort(self.n_groups, kind="stable"):
            histograms = fit.errors.total(noise_histograms, k, scale).in_label_order()
            ratios = noise_ratios(histograms) * errors[k]
            wider = np.minimum((ratios / noise_limits(self.c, histograms[:, -1])) ** 2, ratios)
            wider[wider**2 * _NEARLY_ONE < 1] = 1.0
            wider = _within_reach(wider, self.scales.effects[k])
            if local is not None:
                scale = (
                    scale
                    * (wider / errors[k])[row_levels(local.rows.grouping, local.rows.levels)[k]]
                )
            errors[k] = wider
        return replace(self, scales=replace(self.scales, errors=errors))

    def is_near(self, other: "GroupWeights") -> bool:
        """Tell whether all the multipliers agree with the other's to about 2%."""
        mine, theirs = ([*each.scales.effects, *each.scales.errors] for each in (self, other))
        pairs = zip(mine, theirs, strict=True)
        return all((np.abs(np.log(a / b)) < _SETTLED).all() for a, b in pairs)


class _Damping:
    """Shortens the moves of the errors' multipliers where they swing.

    A group's MAD can jump as its own weight changes, and the weight then jumps back. Each time that
    a group undoes nearly all of its last move, its further moves are halved.
    """

    def __init__(self, weights: GroupWeights) -> None:
        self._moves = [np.zeros(count) for count in map(len, weights.scales.errors)]
        self._shares = [np.ones(count) for count in map(len, weights.scales.errors)]

    def between(self, old: GroupWeights, new: GroupWeights) -> GroupWeights:
        """Return the new weights, with only a share of the move for the groups that swing."""
        errors = []
        for before, after, last, share in zip(
            old.scales.errors, new.scales.errors, self._moves, self._shares, strict=True
        ):
            move = np.log(after / before)
            share[(np.abs(last) > _SETTLED) & (move * last < -_UNDONE * last**2)] /= 2
            last[:] = share * move
            errors.append(np.where(share < 1, before * np.exp(last), after))
        return replace(new, scales=replace(new.scales, errors=errors))


def settle_weights(
    weights: GroupWeights,
    fit_under: Callable[[GroupScales], WeighingFit],
    fit: WeighingFit | None = None,
    *,
    damps: bool = True,
) -> tuple[GroupWeights, float]:
    """Reweight and refit in turn. ``fit`` is the one under ``weights``, if it is at hand.

    The effects settle first, since a shifted group whose effect is still held back looks noisy. The
    weights may go round in a cycle, even if ``damps`` stops that of the noise. So also return how
    far they swing a coefficient, in standard errors.
    """
    fit, sees_noise, coefs = fit or fit_under(weights.scales), False, []
    damping = _Damping(weights)
    for step in range(2 * _MOST_STEPS):
        before, weights = weights, weights.with_effects(fit)
        sees_noise |= weights.is_near(before) or step >= _MOST_STEPS
        if sees_noise:
            proposed = weights.with_noise(fit)
            weights = damping.between(weights, proposed) if damps else proposed
            if weights.is_near(before):
                return weights, 0.0
        fit = fit_under(weights.scales)
        coefs.append(fit.coef)
    errors = fit.sigma * np.sqrt(invert_gram(fit.model.information[:-1, :-1]).diagonal())
    swings = np.ptp(coefs[-_LONGEST_CYCLE:], axis=0)[errors > 0] / errors[errors > 0]
    return weights, float(swings.max(initial=0.0))
