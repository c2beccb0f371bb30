"""The normal likelihood of many responses that share one design and one grouping factor.

It is that of ``reduced.py``, with a first axis over the responses. Groups with the same reduced z
form a *class*, and share ``B = (I + z L L' z')^-1``. So a balanced design costs as one group does.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._design.rows import Rows
from .._input.grouping import PerGroup
from .._typing import Array
from .group_reduction import Reduction
from .linalg import cholesky_of_gram, cholesky_solve
from .stacks import flat, inverse_root, product, transposed


class Profiled(NamedTuple):
    """Each response's fit at its own L, with beta and sigma at their best."""

    deviance: Array  # up to a constant of the response
    coef: Array
    coef_cov: Array


def classes_of(z: Array) -> tuple[Array, Array]:
    """Return the distinct matrices in a stack, up to rounding, and each group's among them."""
    keys = (z / np.abs(z).max()).reshape(len(z), -1).round(13)
    _, first, classes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return z[first], classes.ravel()


@dataclass(frozen=True)
class ManyResponses:
    """The sums of some responses. They are of least-squares residuals, to keep their digits."""

    z: Array  # by class
    counts: Array  # of each class's groups
    df: float  # the rows, less the fixed effects under REML
    reml: bool
    are_groups_alike: bool  # in both Z and X
    within_xx: Array
    between_xx: Array  # the products of two entries of d, with a row for each entry of each B
    # The others have a first axis over the responses.
    least_squares: Array
    within_xy: Array
    within_yy: Array
    between_xy: Array
    between_yy: Array

    @classmethod
    def of(cls, rows: Rows, reduction: Reduction, y: Array, *, reml: bool) -> "ManyResponses":
        """Sum responses that are sorted as the rows are, given the reduced sums of those rows."""
        data, weight, grouping = reduction.data, rows.weight[:, None], rows.grouping
        coef = cholesky_solve(cholesky_of_gram(data.x_gram), rows.x.T @ (weight * y))
        left = y - rows.x @ coef
        cross = PerGroup(grouping.ids, grouping.cross(weight * rows.z, left)).in_label_order()
        d_x, d_y = data.d[:, :, :-1], reduction.reduce(cross)
        z, classes = classes_of(data.z)
        members = [np.flatnonzero(classes == k) for k in range(len(z))]
        size, p = len(z) * z.shape[1] ** 2, data.n_fixed
        xx = [np.einsum("gap,gbq->abpq", d_x[at], d_x[at]) for at in members]
        xy = [np.einsum("gap,gbr->rabp", d_x[at], d_y[at]) for at in members]
        yy = [np.einsum("gar,gbr->rab", d_y[at], d_y[at]) for at in members]
        return cls(
            z=z,
            counts=np.bincount(classes),
            df=data.n - reml * p,
            reml=reml,
            are_groups_alike=len(z) == 1 and np.allclose(d_x, d_x[0], rtol=0, atol=1e-9),
            within_xx=data.within[:-1, :-1],
            between_xx=np.reshape(xx, (size, p * p)),
            least_squares=coef.T,
            within_xy=(weight * left).T @ rows.x - flat(d_y).T @ flat(d_x),
            within_yy=rows.weight @ left**2 - (flat(d_y) ** 2).sum(axis=0),
            between_xy=np.stack(xy, axis=1).reshape(-1, size, p),
            between_yy=np.stack(yy, axis=1).reshape(-1, size),
        )

    def take(self, responses: Array) -> "ManyResponses":
        names = "least_squares", "within_xy", "within_yy", "between_xy", "between_yy"
        return replace(self, **{name: getattr(self, name)[responses] for name in names})

    def at(self, cov_factors: Array) -> Profiled:
        """Evaluate each response at its own L."""
        count, (n_classes, rank, q), p = len(cov_factors), self.z.shape, len(self.within_xx)
        loadings = np.tensordot(cov_factors, self.z, (1, 2)).transpose(0, 2, 3, 1)
        loadings = loadings.reshape(-1, rank, q)
        roots = inverse_root(product(loadings, transposed(loadings)))
        pivots = roots.diagonal(axis1=1, axis2=2).prod(axis=1).reshape(count, n_classes)
        inverses = product(transposed(roots), roots).reshape(count, 1, -1)
        xx = self.within_xx + (inverses[:, 0] @ self.between_xx).reshape(count, p, p)
        xy = self.within_xy + np.einsum("rk,rkp->rp", inverses[:, 0], self.between_xy)
        yy = self.within_yy + np.einsum("rk,rk->r", inverses[:, 0], self.between_yy)
        root = np.linalg.cholesky(xx)
        half = _lower_inverses(root)
        white = product(half, xy[:, :, None])
        squares = yy - (white[:, :, 0] ** 2).sum(axis=1)
        deviance = self.df * np.log(squares) - 2 * np.log(pivots) @ self.counts
        deviance += 2 * self.reml * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        coef = self.least_squares + product(transposed(half), white)[:, :, 0]
        return Profiled(
            deviance, coef, product(transposed(half), half) * (squares / self.df)[:, None, None]
        )


def _lower_inverses(roots: Array) -> Array:
    """Invert lower triangles a row at a time, which for small ones beats LAPACK on each."""
    inverses = np.zeros(roots.shape)
    for j in range(roots.shape[1]):
        inverses[:, j, :j] = -np.einsum("rk,rki->ri", roots[:, j, :j], inverses[:, :j, :j])
        inverses[:, j, j] = 1.0
        inverses[:, j] /= roots[:, j, j, None]
    return inverses
