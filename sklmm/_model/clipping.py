"""The corrected response y*, equation (2.24) of Garcia (2021), on studentized residuals."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._design.grouping import PerGroup
from .._design.rows import Rows
from .._typing import Array
from .linalg import inverse_root, row_dots, transposed
from .posterior import solve_groups


@dataclass(frozen=True)
class Anchor:
    """The fit about which responses are clipped."""

    coef: Array
    cov_factor: Array
    effects: Array  # spherical, for every group
    root: Array  # as in Posterior


@dataclass(frozen=True)
class Residuals:
    """Conditional residuals of the observed response."""

    rows: Rows
    loadings: Array  # Z L
    fitted: Array
    values: Array
    reach: Array  # h = w z' K z
    spread: Array  # about sqrt(1 - h)

    def clipped(self, limit: float) -> Array:
        edge = limit * self.spread
        return np.minimum(np.maximum(self.values, -edge), edge)

    def outliers(self, limit: float) -> Array:
        return np.abs(self.values) > limit * self.spread

    def corrected(self, limit: float) -> Array:
        """y*, which equals y exactly wherever it was not clipped."""
        return np.where(self.outliers(limit), self.fitted + self.clipped(limit), self.rows.y)

    def huber_weights(self, limit: float) -> Array:
        return np.minimum(limit * self.spread / (np.abs(self.values) + 1e-150), 1.0)


def _spread(reach: Array, prior: Array, c: float) -> Array:
    """The standard deviation of a residual under Huber's fit, over sigma.

    Under least squares it is ``sqrt(1 - h)``. A clipped fit follows its unclipped rows more
    closely, so in a small group the residuals are smaller, and their MAD would be too. The
    other rows give only the share ``inside`` of their information, and with Huber's variance;
    ``prior`` is the part of h that owes nothing to them.
    """
    inside = math.erf(c / math.sqrt(2))
    rest = np.maximum(1 - reach, 1e-12)
    odds = reach / rest
    borrowed = np.maximum(1 - prior / (reach * rest + 1e-300), 0.0)
    variance = 1 + odds * (1 + borrowed * (clipped_variance(c) / inside**2 - 1))
    return np.sqrt(variance) / (1 + odds / (1 - borrowed * (1 - inside)))


def residuals(rows: Rows, anchor: Anchor, c: float) -> Residuals:
    grouping = rows.grouping
    loadings = rows.z @ anchor.cov_factor
    fitted = rows.x @ anchor.coef + grouping.dot(loadings, anchor.effects[grouping.ids])
    root = anchor.root[grouping.ids]
    solved = grouping.apply(loadings, transposed(root).copy() @ root)
    reach = rows.leverage_weight * row_dots(solved, loadings)
    spread = _spread(reach, rows.leverage_weight * row_dots(solved, solved), c)
    return Residuals(rows, loadings, fitted, rows.y - fitted, reach, spread)


def shift_effects(found: Residuals, change: Array) -> Residuals:
    """The residuals after the spherical effects move."""
    grouping = found.rows.grouping
    fitted = found.fitted + grouping.dot(found.loadings, change[grouping.ids])
    return replace(found, fitted=fitted, values=found.rows.y - fitted)


def reweighted_sums(found: Residuals, limit: float) -> PerGroup:
    """``(Z L)' U [Z L, residual]`` for each group, with U the Huber weights times W."""
    grouping = found.rows.grouping
    weighted = found.loadings * (found.huber_weights(limit) * found.rows.weight)[:, None]
    parts = [grouping.cross(weighted, right) for right in (found.loadings, found.values[:, None])]
    return PerGroup(grouping.ids, np.concatenate(parts, axis=2))


def effects_step(sums: PerGroup, effects: Array) -> Array:
    """One reweighted least-squares step towards Huber's estimate of the random effects."""
    values = sums.in_label_order()
    return solve_groups(inverse_root(values[:, :, :-1]), values[:, :, -1] - effects)


def settle_effects(rows: Rows, anchor: Anchor, c: float, scale: float) -> Anchor:
    """Huber's estimate of the random effects, with everything else held."""
    found, effects = residuals(rows, anchor, c), anchor.effects
    for _ in range(2000):
        change = effects_step(reweighted_sums(found, c * scale), effects)
        before, found, effects = found, shift_effects(found, change), effects + change
        if np.abs(found.fitted - before.fitted).max() <= 1e-9 * scale:
            break
    return replace(anchor, effects=effects)


def clipped_variance(c: float) -> float:
    """The variance of a standard normal variable clipped at plus and minus c."""
    if c > 30:
        return 1.0
    inside = math.erf(c / math.sqrt(2))
    return inside + c * c * (1 - inside) - c * math.sqrt(2 / math.pi) * math.exp(-c * c / 2)
