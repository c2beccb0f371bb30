"""The random effects given the data, in the spherical scale ``b_i = L a_i``."""

from dataclasses import dataclass

import numpy as np

from .._storage import record
from .._typing import Array
from .linalg import contrast, inverse_root, times, transposed
from .marginal import loadings
from .reduced import Reduced


@record("posterior")
@dataclass(frozen=True)
class Posterior:
    """``a_i`` has mean ``mean_i`` and variance ``sigma^2 root_i' root_i``, given beta.

    The mean falls by ``slope_i`` for each unit added to beta.
    """

    mean: Array
    root: Array
    slope: Array

    def take(self, groups: Array) -> "Posterior":
        """These groups, in order; -1 stands for an unseen one, which gets the prior."""
        rank = self.mean.shape[1]
        seen = groups >= 0
        mean = np.zeros((len(groups), rank))
        root = np.tile(np.eye(rank), (len(groups), 1, 1))
        slope = np.zeros((len(groups), *self.slope.shape[1:]))
        for part, known in [(mean, self.mean), (root, self.root), (slope, self.slope)]:
            part[seen] = known[groups[seen]]
        return Posterior(mean, root, slope)


def posterior(data: Reduced, cov_factor: Array, coef: Array) -> Posterior:
    spread = loadings(data.z, cov_factor)
    spread_t = transposed(spread).copy()
    root = inverse_root(spread_t @ spread)
    solved = transposed(root).copy() @ (root @ (spread_t @ data.d))
    return Posterior(solved @ contrast(coef), root, solved[:, :, :-1])


def solve_groups(root: Array, vectors: Array) -> Array:
    """``root_i' root_i vectors_i`` for every group."""
    return times(transposed(root), times(root, vectors))


def full_rank(cov_factor: Array) -> Array:
    """A factor of the same covariance with independent columns."""
    if not cov_factor.size:
        return cov_factor[:, :0]
    norms = np.maximum(np.linalg.norm(cov_factor, axis=1), 1e-300)
    _, sizes, turn = np.linalg.svd(cov_factor / norms[:, None], full_matrices=False)
    rank = np.count_nonzero(sizes > 1e-7)
    return cov_factor if rank == cov_factor.shape[1] else cov_factor @ turn[:rank].T
