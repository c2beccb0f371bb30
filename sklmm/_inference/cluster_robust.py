"""The cluster-robust covariance CR2 and its tests (Pustejovsky and Tipton, 2018).

With ``M = (X' V^-1 X)^-1`` and the marginal residuals r, the covariance of beta is the sum of
``G_j' r_j r_j' G_j`` over the clusters, where ``G_j = A_j V_j^-1 X_j M``. The symmetric ``A_j``
solves ``A (V_j - X_j M X_j') A = V_j``, which makes the sum unbiased if the model is right.

``A_j`` differs from the identity mostly within the span of ``V_j^k X_j`` for k from -3 to 3, and is
found there. That is exact for a cluster with at most seven rows for each column of X, and needs no
matrix of a larger cluster's rows squared.
"""

from dataclasses import dataclass

import numpy as np

from .._errors.operators import by_row
from .._input.factors import outermost_factor, row_levels
from .._input.grouping import Grouping
from .._memory import require_memory
from .._model.linalg import cholesky_of_gram, lower_inverse, row_dots
from .._model.marginal_rows import MarginalRows
from .._model.stacks import transposed
from .._storage import record
from .._typing import Array

_POWERS = 3
_NO_DF = 1e-6  # rounding can leave this much of none
_ABSORBED = 1e-10  # a share of a cluster's variance below which the fit has taken all of it


@record("cluster-robust")
@dataclass(frozen=True)
class ClusterRobust:
    """CR2, and the clusters' matrices from which its degrees of freedom follow."""

    cov: Array
    spreads: Array  # G_j' V_j G_j
    leverages: Array  # M^(1/2) X_j' G_j
    under_model: Array  # M
    factor: int  # whose groups are the clusters

    def of_multiple(self, matrix: Array) -> "ClusterRobust":
        """Return the same for the estimates times a matrix."""
        covs = self.cov, self.spreads, self.under_model
        cov, spreads, under_model = (matrix @ each @ matrix.T for each in covs)
        return ClusterRobust(cov, spreads, self.leverages @ matrix.T, under_model, self.factor)

    def shares_seen(self, combinations: Array) -> Array:
        """Return the share of each combination's variance that CR2 would find under the model.

        It is 1, unless the combination rests on a cluster whose residuals the fit has absorbed.
        """
        seen = (self.spreads - transposed(self.leverages) @ self.leverages).sum(axis=0)
        seen, whole = (
            row_dots(combinations @ each, combinations) for each in (seen, self.under_model)
        )
        return seen / np.maximum(whole, 1e-300)

    def _wishart_df(self, combinations: Array) -> float:
        """Return the df of the Wishart distribution with the total variance of their covariance.

        Standardized, that variance is the sum of ``tr(P_ij^2) + tr(P_ij)^2`` over all pairs of
        clusters, where ``P_ij = [i = j] spreads_j - leverages_i' leverages_j``.
        """
        q, links = len(combinations), self.leverages @ combinations.T
        own = combinations @ self.spreads @ combinations.T - transposed(links) @ links
        unit = lower_inverse(cholesky_of_gram(own.sum(axis=0)))
        links, own = links @ unit.T, unit @ own @ unit.T
        pairs = np.tensordot(links, links, (0, 0))
        total = np.vdot(pairs, pairs + pairs.transpose(0, 3, 2, 1))
        for sign, each in [(1, own), (-1, transposed(links) @ links)]:
            total += sign * ((each**2).sum() + (np.trace(each, axis1=1, axis2=2) ** 2).sum())
        return q * (q + 1) / total if total > 0 else np.nan

    def df(self, combinations: Array) -> Array:
        """Return Satterthwaite's degrees of freedom for each row of combinations."""
        return np.array([self._wishart_df(each[None]) for each in combinations])

    def scale_and_df(self, axes: Array) -> tuple[float, float]:
        """Take Wald's statistic for Hotelling's T^2. With too few clusters there is no test."""
        df = (wishart_df := self._wishart_df(axes)) - len(axes) + 1
        unit = lower_inverse(cholesky_of_gram(axes @ self.under_model @ axes.T)) @ axes
        sizes = np.linalg.eigvalsh(unit @ self.cov @ unit.T)
        is_regular = sizes[0] > _ABSORBED * sizes[-1]
        return (df / wishart_df, df) if df > _NO_DF and is_regular else (np.nan, np.nan)


def _power(matrices: Array, exponent: float) -> Array:
    sizes, axes = np.linalg.eigh(matrices)
    return axes * np.maximum(sizes, 1e-300)[:, None] ** exponent @ transposed(axes)


def _adjustment(v: Array, x: Array) -> Array:
    """Return ``(A - I) V^-1 x`` for stacks of V and of ``x = X M^(1/2)``.

    Write ``V - x x' = C C'``. Then ``A = C^-T (C' V C)^(1/2) C^-1``, which is the same as
    ``V^(1/2) (K K')^(-1/2) V^(1/2)`` with ``K = V^(1/2) C``. The singular values of K keep twice
    the digits that the eigenvalues of ``K K'`` would. Where the fit absorbs a direction, A is 0.
    """
    root = _power(v, 0.5)
    white = np.linalg.solve(root, x)
    shares, axes = np.linalg.eigh(np.eye(v.shape[1]) - white @ transposed(white))
    is_left = shares > _ABSORBED
    turns, sizes, _ = np.linalg.svd(v @ axes * np.sqrt(shares * is_left)[:, None])
    inverse = np.where(is_left[:, ::-1], 1 / np.maximum(sizes, 1e-300), 0.0)
    return root @ (turns * inverse[:, None] @ (transposed(turns) @ white)) - np.linalg.solve(
        root, white
    )


def cluster_robust(model: MarginalRows, residuals: Array) -> ClusterRobust:
    """Return CR2 for the rows of a model and their marginal residuals, by the outermost factor."""
    rows, factor = model.rows, outermost_factor(model.rows.levels)
    assert factor is not None
    clusters = Grouping.from_codes(row_levels(rows.grouping, rows.levels)[factor])
    (n, p), largest = rows.x.shape, int(clusters.sizes.max())
    require_memory(
        4 * n * (min(largest, (2 * _POWERS + 1) * p) + 2 * p) + 3 * len(clusters.sizes) * p**2,
        f"Cluster-robust errors for {p} coefficients in {len(clusters.sizes)} clusters",
        "Use fewer fixed effects, or sklmm.model_selection.bootstrap.",
    )
    # Scaled by the root of its frequency, a row stands for all its copies.
    copies, back = np.sqrt(rows.frequency), clusters.order.argsort()

    def multiply(columns: Array) -> Array:
        return clusters.sort(by_row(copies, model.multiply(by_row(copies, columns[back]))))

    def solve(columns: Array) -> Array:
        return clusters.sort(by_row(1 / copies, model.solve(by_row(1 / copies, columns[back]))))

    half = lower_inverse(cholesky_of_gram(model.x_solved.T @ rows.x))
    x = clusters.sort(by_row(copies, rows.x @ half.T))
    powers = [x, influence := solve(x), multiply(x)]
    while len(powers) * p < largest and len(powers) <= 2 * _POWERS:
        powers += [solve(powers[-2]), multiply(powers[-1])]
    spanning = np.hstack(powers)[:, :largest]
    bases = [np.linalg.qr(batch.stack(spanning))[0] for batch in clusters]
    spanning[:] = 0.0
    for batch, basis in zip(clusters, bases, strict=True):
        spanning[batch.rows, : basis.shape[2]] = basis.reshape(-1, basis.shape[2])
    products = multiply(spanning)
    for batch, basis in zip(clusters, bases, strict=True):
        v = transposed(basis) @ batch.stack(products)[:, :, : basis.shape[2]]
        change = basis @ _adjustment((v + transposed(v)) / 2, transposed(basis) @ batch.stack(x))
        influence[batch.rows] += change.reshape(-1, p)
    influence = influence @ half
    scores = clusters.total(by_row(clusters.sort(copies * residuals), influence))
    spreads, leverages = (
        clusters.cross(influence, multiply(influence)),
        clusters.cross(x, influence),
    )
    return ClusterRobust(scores.T @ scores, spreads, leverages, half.T @ half, factor)
