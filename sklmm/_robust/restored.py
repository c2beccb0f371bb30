"""Reduced data whose variances also see the scatter that clipping took from good rows."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from .._model.linalg import gram, transposed
from .._model.marginal import MarginalModel
from .._model.reduced import Reduced
from .._solvers.em import FurtherMoments
from .._typing import Array

_SIGNS = np.array([1.0, -1.0])


def signed_squares(pair: Array) -> float:
    """``a' a - b' b`` for a stack of pairs of columns."""
    return float(gram(pair).diagonal() @ _SIGNS)


@dataclass(frozen=True)
class RestoredData(Reduced):
    """``a' V^-1 a - b' V^-1 b + constant`` joins the residual sum of squares.

    The term bears on the variances, and not on beta.
    """

    pair: Array  # a and b as reduced rows: (groups, rows, 2)
    constant: float

    @classmethod
    def of(cls, data: Reduced, pair: Array, constant: float) -> "RestoredData":
        shared = {field.name: getattr(data, field.name) for field in fields(Reduced)}
        return cls(**shared, pair=pair, constant=constant)

    def in_basis(self, basis: Array, z: Array) -> Self:
        inside = transposed(basis) @ self.pair
        constant = self.constant + signed_squares(self.pair - basis @ inside)
        return replace(super().in_basis(basis, z), pair=inside, constant=constant)

    def at(self, cov_factor: Array) -> MarginalModel:
        plain = super().at(cov_factor)
        pair = plain.whitener @ self.pair
        plain.information[-1, -1] += self.constant + signed_squares(pair)
        return _RestoredModel(self, plain.whitener, plain.d, plain.information, plain.logdet, pair)

    def em_moments(self, cov_factor: Array, variance: Array) -> FurtherMoments:
        """What the term adds to an E-step, given the spherical effects' posterior variance."""
        cross = transposed(self.z) @ self.pair
        means = variance @ (cov_factor.T @ cross)
        signed = transposed(means * _SIGNS)
        with_response = (cross @ signed).sum(axis=0)
        squares = self.constant + signed_squares(self.pair) - np.vdot(cov_factor, with_response)
        return FurtherMoments(means @ signed, with_response, squares)


@dataclass(frozen=True)
class _RestoredModel(MarginalModel):
    pair: Array  # whitened

    def further_scatter(self, sigma: float) -> list[tuple[Array, Array]]:
        scores = transposed(self.pair) @ self.z / sigma
        return [(scores * _SIGNS[:, None], scores)]
