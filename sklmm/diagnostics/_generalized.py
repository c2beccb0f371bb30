"""The measures and the checks of a generalized model, at its unpenalized fit.

Where a statistic has no usable distribution, it is set among its values in tables that are
simulated from the fit, for each of which the random effects are predicted afresh.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtr, ndtri, stdtr

from .._families.distributions import NORMAL_RULE
from .._model.linalg import row_dots
from .._solvers.laplace import LEAST_WEIGHT, GeneralizedRows, Mode
from .._typing import Array
from ._checks import LEVEL, Check, curvature_check, powers_of

_SEED = 0
_MOST_TABLES, _FEWEST_TABLES, _MOST_SIMULATED_ROWS = 200, 50, 4_000_000
_LARGEST_SQUARE = 25.0  # a Pearson residual's counts for no more, so that no few rows decide
_LEAST_DISPERSION = 1.2  # times the simulated squares
_LEAST_ZEROS = 1.1  # times the expected number
_SUSPECT = 0.05  # a group's p-value below which its far tail is checked
_SINGULAR = 1e-8


def _drawn_effects(mode: Mode, rng: np.random.RandomState) -> Iterator[tuple[Array, Array]]:
    """Yield new effects for each simulated table, and the linear predictor that they give."""
    data = mode.data
    fixed_part = data.rows.x @ mode.coef + data.counts.offset
    for _ in range(np.clip(_MOST_SIMULATED_ROWS // len(fixed_part), _FEWEST_TABLES, _MOST_TABLES)):
        effects = rng.standard_normal(mode.effects.shape)
        yield effects, fixed_part + data.on_rows(mode.loadings, effects)


def _simulated(mode: Mode) -> Iterator[Mode]:
    """Draw new effects and responses, and find each table's mode with the parameters held."""
    rng, data = np.random.RandomState(_SEED), mode.data
    for effects, eta in _drawn_effects(mode, rng):
        y = mode.family.draw(rng, data.counts.trials, eta)
        table = GeneralizedRows(replace(data.rows, counts=data.counts._replace(y=y)))
        yield Mode.find(table, mode.family, mode.coef, mode.cov_factor, effects)


def _pearson_squares(mode: Mode) -> float:
    (y, trials, _), family = mode.data.counts, mode.family
    variances = np.maximum(family.variance(trials, mode.eta), 1e-300)
    squares = (y - trials * family.mean(mode.eta)) ** 2 / variances
    return float(mode.data.rows.frequency @ np.minimum(squares, _LARGEST_SQUARE))


def _excess_zeros(mode: Mode) -> float:
    y, trials, _ = mode.data.counts
    return float(mode.data.rows.frequency @ ((y == 0) - mode.family.cdf(0 * y, trials, mode.eta)))


def _upper_tail(observed: float, simulated: Array) -> float:
    """Return the chance of so large a statistic, by the simulated ones' mean and spread."""
    spread = max(simulated.std(ddof=1) * math.sqrt(1 + 1 / len(simulated)), 1e-100)
    return float(stdtr(len(simulated) - 1, (simulated.mean() - observed) / spread))


@dataclass(frozen=True)
class Measures:
    """A fit's sorted rows, and the group of each."""

    mode: Mode
    codes: Array
    are_independent: bool  # whether no random effect is shared between two of these groups

    def _by_group(self, columns: Array) -> Array:
        sums = [np.bincount(self.codes, each) for each in columns.T]
        return np.reshape(sums, (-1, self.codes.max() + 1)).T

    @cached_property
    def _held_out(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each row's eta, given the other rows."""
        mode = self.mode
        variances = mode.variances / np.maximum(1 - mode.variances * mode.terms.weight, _SINGULAR)
        return mode.mean_eta - variances * mode.terms.score, np.sqrt(variances)

    def _held_out_cdf(self, y: Array) -> Array:
        (mean, sd), trials = self._held_out, self.mode.data.counts.trials
        cdf = self.mode.family.cdf
        return np.asarray(sum(w * cdf(y, trials, mean + node * sd) for node, w in NORMAL_RULE))

    def of_rows(self) -> pd.DataFrame:
        """The quantile residual is the normal score of y's place in its held-out distribution.

        A count's place is drawn at random from its step (Dunn and Smyth, 1996).
        """
        (y, trials, _), family = self.mode.data.counts, self.mode.family
        place = self._held_out_cdf(y)
        if family.is_discrete:
            below = self._held_out_cdf(np.maximum(y - 1, 0)) * (y > 0)
            place = below + np.random.RandomState(_SEED).uniform(size=len(y)) * (place - below)
        (mean, sd), loadings = self._held_out, self.mode.loadings
        fixed_part = self.mode.eta - self.mode.data.on_rows(loadings, self.mode.effects)
        columns = {
            "y": y,
            "fitted": trials * family.mean(self.mode.eta),
            "population": trials * family.averaged_mean(fixed_part, row_dots(loadings, loadings)),
            "held_out": trials * family.averaged_mean(mean, sd**2),
            "quantile_residual": ndtri(place.clip(1e-15, 1 - 1e-15)),
        }
        if family.is_discrete:
            columns["chance_of_zero"] = self._held_out_cdf(0 * y)
        return pd.DataFrame(columns)

    def _group_scores(self, mode: Mode) -> Array:
        """Return each group's scores for a shift of its level and of its random slopes."""
        rows = mode.data.rows
        columns = np.column_stack([np.ones(len(rows.z)), rows.z])
        return self._by_group(columns * (rows.frequency * mode.terms.score)[:, None])

    @cached_property
    def _reference(self) -> tuple[Array, Array, Array]:
        """The simulated tables' Pearson squares, excess zeros and group scores."""
        tables = [
            (
                _pearson_squares(each),
                _excess_zeros(each) if each.family.is_discrete else 0.0,
                self._group_scores(each),
            )
            for each in _simulated(self.mode)
        ]
        squares, zeros, scores = map(np.array, zip(*tables, strict=True))
        return squares, zeros, scores

    def group_p_values(self) -> Array:
        """Return Hotelling's test of each group's scores against its simulated ones."""
        if self.codes.max() + 1 == len(self.codes):  # one row's score is too far from normal
            sizes = self.of_rows()["quantile_residual"].abs().to_numpy()
            return 2 * ndtr(-sizes[self.codes.argsort()])
        simulated = self._reference[2]
        count, centre = len(simulated), simulated.mean(axis=0)
        cov = np.einsum("tga,tgb->gab", simulated - centre, simulated - centre) / (count - 1)
        sizes, axes = np.linalg.eigh(cov)
        varies = sizes > _SINGULAR * np.maximum(sizes[:, -1:], _SINGULAR)
        shifts = np.einsum("gab,ga->gb", axes, self._group_scores(self.mode) - centre)
        squares = (shifts**2 / np.where(varies, sizes, np.inf)).sum(axis=1)
        rank = np.maximum(varies.sum(axis=1), 1)
        statistic = squares * count * (count - rank) / (count**2 - 1) / rank
        p_values = fdtrc(rank, count - rank, statistic)
        return np.maximum(p_values, self._chance_of_all_as_far_out(p_values < _SUSPECT))

    def _chance_of_all_as_far_out(self, is_suspect: Array) -> Array:
        """Return, for these groups, the chance that every row lies at least as far to one side.

        The side is that of the group's score, which would then be at least as large. So no p-value
        should be lower, though Hotelling's is by far where a few rare responses skew the scores.
        """
        mode, at = self.mode, is_suspect[self.codes]
        codes, frequency = self.codes[at], mode.data.rows.frequency[at]
        y, trials, _ = mode.data.counts.take(at)
        is_high = self._group_scores(mode)[codes, 0] > 0
        ends, chances = y - (is_high & mode.family.is_discrete), []
        for _, eta in _drawn_effects(mode, np.random.RandomState(_SEED)):
            below = mode.family.cdf(np.maximum(ends, 0), trials, eta[at]) * (ends >= 0)
            logs = frequency * np.log(np.where(is_high, 1 - below, below).clip(1e-300))
            chances.append(np.exp(np.bincount(codes, logs, len(is_suspect))))
        return is_suspect * np.mean(chances, axis=0)

    def _without_each_group(self, residuals: Array) -> Iterator[Array]:
        """Yield ``D' V^-1 D`` of the working model, for D = [X, residuals], without each group."""
        data, loadings = self.mode.data, self.mode.loadings
        columns = np.column_stack([data.rows.x, residuals])
        solved = self.mode.solve(columns)
        whole = columns.T @ solved
        for at in pd.Series(self.codes).groupby(self.codes).indices.values():
            if self.are_independent or not loadings.size:
                yield whole - columns[at].T @ solved[at]
                continue
            precision = self.mode.terms.weight.copy()
            precision[at] = LEAST_WEIGHT
            yield columns.T @ data.working_model(loadings, precision).solve(columns)

    @cached_property
    def _residuals(self) -> Array:
        """The marginal residuals of the working model."""
        mode = self.mode
        return mode.working_response(with_logdet=True) - mode.data.rows.x @ mode.coef

    def cooks_distances(self) -> Array:
        """Return ``d' H d / p``, where d is the change in the working model's beta without a group.

        H is that model's information about beta. The variances are held.
        """
        x = self.mode.data.rows.x
        steps = np.array(
            [
                np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=_SINGULAR)[0]
                for gram in self._without_each_group(self._residuals)
            ]
        )
        return row_dots(steps @ (x.T @ self.mode.solve(x)), steps) / max(x.shape[1], 1)

    def _curvature(self, name: str, values: Array, level: float) -> Check | None:
        rows, n = self.mode.data.rows, self.mode.data.rows.frequency.sum()
        columns = np.column_stack([rows.x, powers_of(values), self._residuals])
        is_between = pd.Series(values).groupby(self.codes).nunique().max() == 1
        units = self.codes.max() + 1 if is_between else n
        return curvature_check(name, columns.T @ self.mode.solve(columns), n, units, level)

    def _of_counts(self) -> Iterator[Check]:
        """Test the spread, unless a shape was fitted to it, and the number of zeros."""
        mode, (squares, zeros, _) = self.mode, self._reference
        frequency = mode.data.rows.frequency
        if mode.family.estimated_shape is None:
            p_value = _upper_tail(observed := _pearson_squares(mode), squares)
            ratio = observed / max(squares.mean(), 1e-300)
            failed = p_value < LEVEL and ratio > _LEAST_DISPERSION
            yield Check("overdispersion", "", p_value, ratio, np.nan, failed)
        if count := frequency @ (mode.data.counts.y == 0):
            p_value = _upper_tail(excess := _excess_zeros(mode), zeros)
            ratio = count / max(count - excess + zeros.mean(), 1e-3)
            failed = p_value < LEVEL and ratio > _LEAST_ZEROS
            yield Check("zeros", "", p_value, ratio, np.nan, failed)

    def checks(self, numbers: pd.DataFrame) -> list[Check]:
        """Test the model as a whole. Calibration is curvature in the linear predictor."""
        mode, curved = self.mode, numbers.loc[:, numbers.nunique() > 2]
        level = LEVEL / max(curved.shape[1], 1)
        tried = [self._curvature(str(k), each.to_numpy(), level) for k, each in curved.items()]
        checks = [each for each in tried if each]
        predictor = mode.data.rows.x @ mode.coef + mode.data.counts.offset
        if np.ptp(predictor) > _SINGULAR and (link := self._curvature("", predictor, LEVEL)):
            is_explained = any(each.failed for each in checks)
            failed = link.failed and not is_explained
            checks.append(replace(link, check="calibration", failed=failed))
        is_binary = mode.family.has_trials and mode.data.counts.trials.max() <= 1
        return [*(self._of_counts() if mode.family.is_discrete and not is_binary else ()), *checks]
