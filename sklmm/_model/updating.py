"""Updating the random effects' distribution with further rows, at fixed parameters.

With ``B = Z L`` and the marginal residuals r, the spherical effects have the precision
``T = I + B' W B``, the mean ``T^-1 B' W r`` and the slope ``T^-1 B' W X``. These sums add over
independent rows, and can be read back from a ``Posterior``.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._design.rows import Rows
from .._input.factors import level_slices
from .._typing import Array
from .crossing import Crossing
from .factor_sums import FactorSums, level_sums
from .joint import Joint
from .posterior import Posterior
from .stacks import transposed


@dataclass(frozen=True)
class EffectSums:
    """What some rows say of the spherical effects, for one factor or for several."""

    gram: FactorSums  # B' W B
    cross: list[Array]  # by factor: B' W [X r] for each level

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Sum over rows that have ``levels``, with B as their z and r as their y."""
        errors = rows.error_operator()
        weighted = errors.solve(rows.z)
        cross = level_sums(rows, weighted, np.column_stack([rows.x, rows.y]))
        return cls(FactorSums.of(rows, weighted), cross)

    @classmethod
    def behind(cls, effects: Posterior) -> Self:
        """Recover the sums of the rows that gave this distribution."""
        if (gram := effects.sums) is None:
            half = np.linalg.inv(effects.root)
            blocks = half @ transposed(half) - np.eye(half.shape[1])
            gram = FactorSums(
                Crossing([np.ones(len(half), int)], {}), effects.effect_factors, [blocks], {}
            )
        solved = gram.unstacked(np.concatenate([effects.slope, effects.mean[:, :, None]], axis=2))
        return cls(gram, [a + b for a, b in zip(solved, gram.times(solved), strict=True)])

    def __add__(self, other: "EffectSums") -> "EffectSums":
        """Add the sums of further rows, whose levels are these and then any new ones."""
        return EffectSums(self.gram + other.gram, _added(self.cross, other.cross))

    def with_change(self, before: "EffectSums", after: "EffectSums") -> "EffectSums":
        """Add rows whose errors are correlated with those of the rows that gave these sums.

        ``before`` is of the earlier rows and ``after`` of all. Their X may be a stand-in for the
        earlier rows' own, because only the difference that the new rows make to it is used.
        """
        change = [new - old for old, new in zip(before.cross, after.cross, strict=True)]
        return EffectSums(after.gram, _added(self.cross, change))

    def posterior(self) -> Posterior:
        """Return the distribution of the effects given these rows."""
        gram, joint = self.gram, Joint.spherical(self.gram)
        solved = gram.stacked(joint.solve(self.cross))
        root = np.zeros((len(solved), solved.shape[1], solved.shape[1]))
        places = zip(level_slices(gram.crossing.counts), gram.effects, strict=True)
        for (levels, effects), cov in zip(places, joint.level_covs(), strict=True):
            root[levels, effects, effects] = transposed(np.linalg.cholesky(cov))
        return Posterior(solved[:, :, -1], root, solved[:, :, :-1], gram if gram.zz[1:] else None)


def _added(earlier: list[Array], later: list[Array]) -> list[Array]:
    """Add stacks by factor, where the later ones may have further levels at their ends."""
    totals = [each.copy() for each in later]
    for total, part in zip(totals, earlier, strict=True):
        total[: len(part)] += part
    return totals
