"""Sums whose likelihood gives back to the variances what clipping took from good rows.

Let ``v = y* - X beta`` be the marginal residuals of the corrected response, and u the same with the
good rows unclipped; ``corrected.py`` says which rows are good. Both are taken at the reference fit,
and held. The residual sum of squares gains ``u' V^-1 u - v' V^-1 v``, and the squares that the
rows' working weights removed. That term depends on L and not on beta, so beta stays Huber's
estimate, while the variances are estimated as if only gross outliers had been clipped.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._kernels import compiled
from .._model.factor_data import FactorData, FactorModel
from .._model.group_reduction import Reduction
from .._model.joint import Joint
from .._model.marginal import ExtraScatter, ModelData
from .._model.reduced import Reduced, split_by_rotation
from .._model.reduction import AnyReduction
from .._model.stacks import gram, product, summed, transposed
from .._model.sums import ResponseSums
from .._model.whitening import GroupModel
from .._solvers.em import ExtraMoments
from .._typing import Array

_SIGNS = np.array([1.0, -1.0])


def signed_squares(pair: Array) -> float:
    """Return ``u' u - v' v`` for a stack whose two columns are u and v."""
    return float(gram(pair).diagonal() @ _SIGNS)


def _with_more_squares(information: Array, squares: float) -> Array:
    """Return ``D' V^-1 D`` with these squares added to those of the response."""
    information = information.copy()
    information[-1, -1] += squares
    return information


@dataclass(frozen=True)
class RestoredData(Reduced):
    """The sums of one factor, with this module's term added to those of y*."""

    pair: Array  # u and v as reduced rows: (groups, rows, 2)
    constant: float  # the part of the term that does not depend on L

    @classmethod
    def of(cls, data: Reduced, pair: Array, constant: float) -> "RestoredData":
        """Add the restored term to plain sums."""
        shared = {field.name: getattr(data, field.name) for field in fields(Reduced)}
        return cls(**shared, pair=pair, constant=constant)

    def rotated(self, rotation: Array, z: Array) -> Self:
        inside, outside = split_by_rotation(rotation, z.shape[1], self.pair)
        constant = self.constant + signed_squares(outside)
        return replace(super().rotated(rotation, z), pair=inside, constant=constant)

    def at(self, cov_factor: Array) -> GroupModel:
        plain = super().at(cov_factor)
        if kernels := compiled(*self.z.shape[1:]):
            pair, squares = kernels.whitened_pair(plain.whitening.whitener, self.pair)
        else:
            squares = signed_squares(pair := product(plain.whitening.whitener, self.pair))
        information = _with_more_squares(plain.information, self.constant + squares)
        return _RestoredModel(
            self, information, plain.logdet, self.z, self.d, plain.whitening, pair
        )

    def em_moments(self, cov_factor: Array, variance: Array) -> ExtraMoments:
        """Return what the term adds to an E-step, given the effects' posterior variance."""
        cross = transposed(self.z) @ self.pair
        means = variance @ (cov_factor.T @ cross)
        signed = transposed(means * _SIGNS)
        with_response = (cross @ signed).sum(axis=0)
        squares = self.constant + signed_squares(self.pair) - np.vdot(cov_factor, with_response)
        return ExtraMoments(means @ signed, with_response, squares)


def _scatter_of(pair: Array, z: Array) -> ExtraScatter:
    """Return the term's part in the gradient: the scatter of u's scores, less that of v's."""
    if kernels := compiled(*z.shape[1:]):
        return ExtraScatter(*kernels.signed_scores(pair, z))
    scores = product(transposed(pair), z)
    signed = scores * _SIGNS[:, None]
    return ExtraScatter(signed, scores, summed(signed, scores))


@dataclass(frozen=True)
class _RestoredModel(GroupModel):
    pair: Array  # whitened

    @cached_property
    def extra_scatter(self) -> ExtraScatter:
        return _scatter_of(self.pair, self.z)


@dataclass(frozen=True)
class _RestoredFactorModel(FactorModel):
    @cached_property
    def extra_scatter(self) -> ExtraScatter:
        return _scatter_of(self.further_columns, self.z)


@dataclass(eq=False)
class _RestoredFactors(FactorData):
    """The same sums for several factors. ``zd`` ends with two more columns, for u and v."""

    lost: float  # u' W u - v' W v, and the squares that the working weights removed

    def alone(self, k: int) -> Reduced:
        reduction = self.reduction_of(k)
        pair = reduction.reduce(self.zd[k][:, :, -2:])
        return RestoredData.of(reduction.data, pair, self.lost - signed_squares(pair))

    def model_of(self, joint: Joint) -> FactorModel:
        plain = super().model_of(joint)
        explained = plain.elimination.form.diagonal()[-2:] @ _SIGNS
        information = _with_more_squares(plain.information, self.lost - explained)
        return _RestoredFactorModel(plain.data, information, plain.logdet, joint, plain.elimination)


def restored_data(
    reduction: AnyReduction, response: ResponseSums, pair: Array, lost: float
) -> ModelData:
    """Put y* in place of the response, and add the restored term.

    ``pair`` has ``Z' W [u v]`` for each group, and ``lost`` is ``u' W u - v' W v`` plus the squares
    that the rows' weights removed.
    """
    if isinstance(reduction, Reduction):
        pair = reduction.reduce(pair)
        return RestoredData.of(reduction.with_response(response), pair, lost - signed_squares(pair))
    data = reduction.with_response(response)
    zd = [
        np.concatenate(both, axis=2)
        for both in zip(data.zd, data.sums.unstacked(pair), strict=True)
    ]
    return _RestoredFactors(data.sums, zd, data.d_gram, data.n, data.log_precision, lost)
