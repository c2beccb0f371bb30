"""The likelihood of a model with several grouping factors.

Its gradient is a sum over the levels of all factors, with the same terms as for the groups of one.
So each level stands in as a group, and only the Hessian has further terms, between levels.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._input.factors import level_slices
from .._input.grouping import PerGroup
from .._kernels import compiled
from .._threads import in_threads
from .._typing import Array
from .factor_sums import FactorSums
from .group_reduction import EXACT_FIT, Reduction, reduce_sums
from .joint import Elimination, Joint
from .linalg import block_diagonal, residual_combination
from .marginal import MarginalModel, ModelData
from .posterior import Posterior
from .reduced import Reduced
from .stacks import chunks, product, times_all, transposed
from .sums import GroupSums

_ROUNDING = 1e-11  # the share of a level's sum of squares that a subtraction may leave


def _square_root_form(information: Array, cross: Array, sizes: Array) -> tuple[Array, Array]:
    """Return z and d with ``z' z = information`` and ``z' d = cross``, at any rank."""
    if kernels := compiled(width := information.shape[1]):
        return kernels.square_root_form(information, cross, _ROUNDING * sizes)
    rows = np.concatenate([information, cross], axis=2).transpose(1, 2, 0).copy()
    for j in range(width):
        rows[j, j:] -= np.einsum("kg,kcg->cg", rows[:j, j], rows[:j, j:])
        alive = rows[j, j] > _ROUNDING * sizes[:, j]
        rows[j, j:] *= alive / np.sqrt(np.where(alive, rows[j, j], 1.0))
        rows[j, :j] = 0.0
    rows = rows.transpose(2, 0, 1)
    return rows[:, :, :width], rows[:, :, width:]


def _fill(targets: tuple[Array, Array], given: tuple[Array, ...], levels: slice) -> None:
    """Write the square root form of a few levels, which stay in the cache meanwhile."""
    targets[0][levels], targets[1][levels] = _square_root_form(*(each[levels] for each in given))


@dataclass(frozen=True)
class FactorModel(MarginalModel):
    """The marginal model of several factors, whose z and d have a matrix for each level."""

    data: "FactorData"
    joint: Joint
    elimination: Elimination  # of Z' W D

    has_exact_hessian = False

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        sums, solved = self.data.sums, self.joint.residual(self.elimination)
        shape = sum(sums.crossing.counts), max(sums.widths)
        z, d = np.zeros((*shape, len(sums.effect_factors))), np.zeros((*shape, solved[0].shape[2]))
        for k, levels in enumerate(level_slices(sums.crossing.counts)):
            sizes, rows = sums.zz[k].diagonal(axis1=1, axis2=2), slice(sums.widths[k])
            targets = z[levels, rows, sums.effects[k]], d[levels, rows]
            fill = partial(_fill, targets, (self.joint.level_information[k], solved[k], sizes))
            in_threads(fill, chunks(*targets))
        return z, d

    @property
    def z(self) -> Array:
        return self._levels[0]

    @property
    def d(self) -> Array:
        return self._levels[1][:, :, : len(self.information)]

    @property
    def by_factor(self) -> list[tuple[slice, slice]]:
        sums = self.data.sums
        return list(zip(level_slices(sums.crossing.counts), sums.effects, strict=True))

    @property
    def further_columns(self) -> Array:
        """The whitened form, as in d, of any columns that the sums hold beyond X and y."""
        return self._levels[1][:, :, len(self.information) :]

    def posterior(self, cov_factor: Array, coef: Array) -> Posterior:
        """Use the mean ``a = L' Z' V^-1 r``, with variance ``I - L' Z' V^-1 Z L``."""
        sums, spread = self.data.sums.spherical(cov_factor), times_all(self.z, cov_factor)
        solved = product(transposed(spread), self.d)
        shapes = zip(sums.crossing.counts, sums.widths, strict=True)
        in_factor = sums.stacked([np.ones(shape) for shape in shapes])
        variance = in_factor[:, None] * np.eye(in_factor.shape[1]) - product(
            transposed(spread), spread
        )
        root = _square_root_form(variance, solved[:, :, :0], in_factor * 1e-4)[0]
        return Posterior(solved @ residual_combination(coef), root.copy(), solved[:, :, :-1], sums)

    def between_groups_hessian(
        self, scores: Array, cov_factor: Array, rows: Array, columns: Array
    ) -> Array:
        """Return the average information between levels, which has the mean of the exact term.

        It is ``h' Z' V^-1 Z h / 2``, where h is the change of ``L L'`` times the scores.
        """
        sums, changes = self.data.sums, []
        order = sums.effect_factors[rows].argsort(kind="stable").argsort()
        for k, (part, effects) in enumerate(zip(sums.unstacked(scores), sums.effects, strict=True)):
            in_factor = sums.effect_factors[rows] == k
            unit = np.eye(len(cov_factor))[effects][:, rows[in_factor]]
            factor = cov_factor[effects][:, columns[in_factor]]
            change = (unit[:, None] * factor + factor[:, None] * unit).reshape(len(unit), unit.size)
            changes.append((part @ change).reshape(len(part), *unit.shape))
        return self.joint.between_levels(changes)[order][:, order] / 2


@dataclass(eq=False)
class FactorData(ModelData):
    """The sums of a model with several factors."""

    sums: FactorSums
    zd: list[Array]  # by factor: ``Z' W D`` for each level
    d_gram: Array
    n: float
    log_precision: float
    on_progress: Callable[[], object] = field(default=lambda: None, kw_only=True)
    _latest: tuple[Array, FactorModel] | None = field(default=None, init=False)  # and its L L'

    has_several_factors = True

    def __post_init__(self) -> None:
        self.z_gram = block_diagonal([each.sum(axis=0) for each in self.sums.zz])

    def __getstate__(self) -> dict:
        """Leave out what a worker on a cluster has no use for, or could not be sent."""
        return self.__dict__ | {"on_progress": lambda: None, "_latest": None}

    @property
    def n_groups(self) -> int:
        return int(np.max(self.groups_by_effect, initial=1))

    @property
    def groups_by_effect(self) -> Array:
        return np.array(self.sums.crossing.counts)[self.sums.effect_factors]

    @property
    def factor_of_effect(self) -> Array:
        return self.sums.effect_factors

    @cached_property
    def group_information(self) -> Array:
        parts = [each.diagonal(axis1=1, axis2=2).copy() for each in self.sums.zz]
        for squares, zz in zip(parts, self.sums.zz, strict=True):
            if squares.shape[1] > 1:
                squares[:, 1:] -= zz[:, 0, 1:] ** 2 / np.maximum(squares[:, :1], 1e-300)
        return self.sums.stacked(parts)

    @cached_property
    def spare_rows(self) -> float:
        crossing, widths = self.sums.crossing, self.sums.widths
        active = [k for k, width in enumerate(widths) if width]
        finest = [k for k in active if not any(crossing.is_nested(j, k) for j in active if j != k)]
        absorbed = sum(np.minimum(crossing.sizes[k], widths[k]).sum() for k in finest)
        return self.n - absorbed - self.n_fixed

    def select_keeping_factors(self, fixed: Array, random: Array) -> Self:
        if len(fixed) == self.n_fixed and len(random) == self.n_random:
            return self
        sums, zd = self.sums, self.zd
        columns = np.append(fixed, np.arange(self.n_fixed, zd[0].shape[2]))
        if len(random) < self.n_random:
            zd = [
                each[:, chosen]
                for each, chosen in zip(zd, sums.within_factors(random), strict=True)
            ]
            sums = sums.select(random)
        zd = [each.take(columns, axis=2) for each in zd]
        kept = np.append(fixed, self.n_fixed)
        return replace(self, sums=sums, zd=zd, d_gram=self.d_gram[kept][:, kept])

    def reduction_of(self, k: int) -> Reduction:
        """Reduce the sums of the model that has factor k alone."""
        ids, zd = np.arange(self.sums.crossing.counts[k]), self.zd[k][:, :, : len(self.d_gram)]
        zz, zd_sums = PerGroup(ids, self.sums.zz[k]), PerGroup(ids, zd)
        return reduce_sums(GroupSums(zz, zd_sums, self.d_gram, self.n, self.log_precision))

    def alone(self, k: int) -> Reduced:
        """Return the sums of the model that has factor k alone."""
        return self.reduction_of(k).data

    def simplest(self) -> ModelData:
        """Return reduced sums if one factor is left, since they are faster and have an exact
        Hessian.
        """
        active = np.unique(self.sums.effect_factors)
        return self if len(active) > 1 else self.alone(int(active[0]) if len(active) else 0)

    def select(self, fixed: Array, random: Array) -> ModelData:
        if len(fixed) == self.n_fixed and len(random) == self.n_random:
            return self
        return self.select_keeping_factors(fixed, random).simplest()

    def by_factor(self) -> list[tuple[Array, ModelData]]:
        effect_factors = self.sums.effect_factors
        return [
            ((effect_factors == k).nonzero()[0], self.alone(k)) for k in np.unique(effect_factors)
        ]

    def model_of(self, joint: Joint) -> FactorModel:
        """Return the marginal model with ``D' V^-1 D = D' W D - (Z' W D)' K (Z' W D)``."""
        count, elimination = len(self.d_gram), joint.eliminate(self.zd)
        information = self.d_gram - elimination.form[:count, :count]
        information[-1, -1] += EXACT_FIT * self.d_gram[-1, -1] + 1e-200
        # A copy has no memory of this model, so no cycle of references holds large arrays.
        logdet = joint.logdet - self.log_precision
        return FactorModel(replace(self), information, logdet, joint, elimination)

    def at(self, cov_factor: Array) -> FactorModel:
        """Evaluate the model, unless this was the latest L, which the steps after a fit repeat."""
        cov = cov_factor @ cov_factor.T
        if self._latest is None or not np.allclose(self._latest[0], cov, rtol=1e-14, atol=0):
            previous = None if self._latest is None else self._latest[1].joint
            self._latest = cov, self.model_of(Joint.of(self.sums, cov_factor, previous))
            self.on_progress()
        return self._latest[1]

    def posterior(self, cov_factor: Array, coef: Array) -> Posterior:
        return self.at(cov_factor).posterior(cov_factor, coef)

    def fitted_squares(self, coef: Array, effects: Array) -> float:
        parts = [each[:, :, None] for each in self.sums.unstacked(effects)]
        total = coef @ self.d_gram[:-1, :-1] @ coef
        for part, moved, zd in zip(parts, self.sums.times(parts), self.zd, strict=True):
            total += np.vdot(part[:, :, 0], moved[:, :, 0] + 2 * zd[:, :, : len(coef)] @ coef)
        return max(float(total), 0.0)

    def reporting_to(self, on_progress: Callable[[], object]) -> Self:
        return replace(self, on_progress=on_progress)
