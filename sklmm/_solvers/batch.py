"""Newton's method on the few entries of L, for many responses at once.

The derivatives come from differences. A response whose fit is in any doubt is marked, and is left
to the ordinary solver.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._model.responses import ManyResponses
from .._typing import Array

_DIFFERENCE = 2e-4  # of an entry's natural size
_DECREMENT = 1e-10  # a squared distance from the optimum, in standard errors
_ROUGH_DECREMENT = 1e-2
_MOST_STEPS, _MOST_HALVINGS = 40, 12
_LONGEST_STEP = 0.4  # in natural sizes; a longer one can leap over an optimum
_LEAST_CURVATURE = 1e-3  # in natural sizes; a flatter direction leaves L in doubt
_LOPSIDED = 20  # a row of L over its last entry, beyond which the differences are too coarse
_FURTHER_STARTS = (0.05, 30.0)  # standard deviations, in units of sigma
_SAME_OPTIMUM = 0.05  # in the deviance, for a rough fit


class BatchFit(NamedTuple):
    """Each response's fixed effects. Those that are not ``is_sure`` must not be used."""

    coef: Array
    variances: Array  # of some combinations of them
    df: Array  # Satterthwaite's, for those combinations
    is_sure: Array


@dataclass(frozen=True)
class Batch:
    """Some responses, and the entries of L that are free."""

    sums: ManyResponses
    entries: tuple[Array, Array]
    floor: Array  # for each random effect, the size in L below which a typical group cannot see it

    def take(self, responses: Array) -> "Batch":
        return Batch(self.sums.take(responses), self.entries, self.floor)

    def factors(self, values: Array) -> Array:
        factors = np.zeros((len(values), len(self.floor), len(self.floor)))
        factors[:, *self.entries] = values
        return factors

    def deviance(self, values: Array) -> Array:
        return self.sums.at(self.factors(values)).deviance

    def sizes(self, values: Array) -> Array:
        """Return the change in each entry over which the deviance bends: its row's last entry."""
        diagonal = np.abs(self.factors(values).diagonal(axis1=1, axis2=2))
        return (diagonal + self.floor)[:, self.entries[0]]

    def derivatives(self, values: Array, here: Array) -> tuple[Array, Array]:
        """Return the deviance's gradient and Hessian, with each entry in its natural size."""
        steps, unit = _DIFFERENCE * self.sizes(values), np.eye(values.shape[1])

        def rises(direction: Array) -> list[Array]:
            return [self.deviance(values + sign * steps * direction) - here for sign in (1, -1)]

        above, below = np.array([rises(each) for each in unit]).transpose(1, 2, 0)
        hessian = (above + below)[:, :, None] * unit
        for a, b in itertools.combinations(range(len(unit)), 2):
            mixed = sum(rises(unit[a] + unit[b])) - hessian[:, a, a] - hessian[:, b, b]
            hessian[:, a, b] = hessian[:, b, a] = mixed / 2
        return (above - below) / (2 * _DIFFERENCE), hessian / _DIFFERENCE**2

    def are_near(self, values: Array, others: Array) -> Array:
        """Mark the responses whose two covariances differ by under half their natural size."""
        first, second = (each @ each.swapaxes(1, 2) for each in map(self.factors, (values, others)))
        sds = np.sqrt(second.diagonal(axis1=1, axis2=2)) + self.floor
        return (np.abs(first - second) < sds[:, :, None] * sds[:, None] / 2).all(axis=(1, 2))

    def descend(
        self, start: Array, goal: float, known: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return each response's entries and deviance, and whether its decrement met the goal.

        A descent is given up where it nears an optimum that is ``known``.
        """
        values, deviances = start.copy(), self.deviance(start)
        is_done, active = np.zeros(len(start), dtype=bool), np.arange(len(start))
        for _ in range(_MOST_STEPS):
            some = self.take(active)
            gradient, hessian = some.derivatives(values[active], deviances[active])
            curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian))
            slopes = np.einsum("rab,ra->rb", axes, gradient)
            along = -slopes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
            is_near = (-(slopes * along).sum(axis=1) < 2 * goal) & (
                curvatures[:, 0] > -_LEAST_CURVATURE
            )
            # Where the deviance bends down, as it may at a variance of 0, a step must not be tiny.
            along = np.where(
                curvatures < -_LEAST_CURVATURE, np.copysign(np.abs(along) + 0.3, along), along
            )
            along /= np.maximum(np.linalg.norm(along, axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
            step = np.einsum("rab,rb->ra", axes, along) * some.sizes(values[active])
            is_done[active], waiting = is_near, np.flatnonzero(~is_near)
            for halving in range(_MOST_HALVINGS):
                if not len(at := active[waiting]):
                    break
                trial = values[at] + step[waiting] / 2**halving
                is_lower = (lower := some.take(waiting).deviance(trial)) < deviances[at]
                values[at[is_lower]], deviances[at[is_lower]] = trial[is_lower], lower[is_lower]
                waiting = waiting[~is_lower]
            active = np.setdiff1d(active[~is_near], active[waiting])
            if known is not None:
                active = active[~self.are_near(values[active], known[active])]
            if not len(active):
                break
        return values, deviances, is_done


def fit_batch(batch: Batch, unit_sizes: Array, combinations: Array) -> BatchFit:
    """Fit every response, and test some combinations of its fixed effects.

    ``unit_sizes`` are those of ``starts.py``. A fit is in doubt if a start with small or with large
    variances leads to a better optimum. Groups that all have one design give no second optimum.

    With v a combination's variance, and g its gradient with sigma profiled, the degrees of freedom
    are ``2 v^2 / Var(v)``, where ``Var(v) = 2 g' H^-1 g + 2 v^2 / df``.
    """
    count, rows = len(batch.sums.within_yy), batch.entries[0]
    unit = np.tile(unit_sizes[rows] * (rows == batch.entries[1]), (count, 1))
    values, deviances, is_sure = batch.descend(unit / len(unit_sizes) ** 0.5, _DECREMENT)
    for size in () if batch.sums.are_groups_alike else _FURTHER_STARTS:
        other = batch.descend(size * unit, _ROUGH_DECREMENT, values)[1]
        is_sure &= other > deviances - _SAME_OPTIMUM
    lengths = np.linalg.norm(batch.factors(values), axis=2)[:, rows]
    is_sure &= (lengths < _LOPSIDED * batch.sizes(values)).all(axis=1)

    def variances_at(moved: Array) -> Array:
        cov = batch.sums.at(batch.factors(moved)).coef_cov
        return np.einsum("cp,rpc->rc", combinations, cov @ combinations.T)

    curvatures, axes = np.linalg.eigh(np.nan_to_num(batch.derivatives(values, deviances)[1]))
    is_sure &= curvatures[:, 0] > _LEAST_CURVATURE
    variances, steps = variances_at(values), _DIFFERENCE * batch.sizes(values)
    changes = [
        variances_at(values + steps * e) - variances_at(values - steps * e)
        for e in np.eye(len(rows))
    ]
    slopes = np.einsum("rab,arc->rbc", axes, changes) / (2 * _DIFFERENCE * variances[:, None])
    df = 1 / ((slopes**2 / curvatures[:, :, None]).sum(axis=1) + 1 / batch.sums.df)
    coef = batch.sums.at(batch.factors(values)).coef
    return BatchFit(coef, variances, np.maximum(df, 1.0), is_sure & np.isfinite(df).all(axis=1))
