"""The gradient of the normal likelihood in the covariance factor L.

With ``M_i = Z_i' V_i^-1 Z_i``, the score ``u_i = Z_i' V_i^-1 (y_i - X_i beta) / sigma`` and
``P_i = u_i u_i'``, the gradient of ``-loglik`` is ``S L``, where ``S = sum(M_i - P_i)``. Under
REML, ``P_i`` gains ``Z_i' V_i^-1 X_i H^-1 X_i' V_i^-1 Z_i``, with ``H = X' V^-1 X``.
"""

from typing import NamedTuple

import numpy as np

from .._design.covariance import CovariancePattern
from .._kernels import compiled
from .._typing import Array
from .linalg import lower_inverse, row_dots
from .marginal import MarginalModel
from .stacks import flat, product, summed, times_all, transposed

_MANY_ROWS = 16  # of a group's matrix, from which a kernel may take one group at a time
_MANY_FIXED, _SLIGHT_SHARE = 100, 0.05  # of the rows
_TAME_INFLATION = 100  # a variance inflation factor below which float32 keeps five digits


class FreeEntries(NamedTuple):
    """The positions of the entries of L that Newton's method may move, listed row by row."""

    rows: Array
    columns: Array


class Score(NamedTuple):
    """The first derivatives at a point. Under a diagonal covariance only the diagonals count."""

    scores: Array  # u_i
    extra: list[tuple[Array, Array]]  # stacks F and G such that P_i gains F_i' G_i
    reml_inverse: Array | None  # under REML, H^(-1/2)
    expected: Array  # sum(M_i)
    scatter: Array  # the part of sum(P_i) that goes with 1 / sigma^2
    in_covariance: Array  # S, which is twice the gradient in L L'


def is_slight_share(n_fixed: int, n_rows: float) -> bool:
    """Tell whether the fixed effects cost much time, yet have little say in the variances."""
    return _MANY_FIXED < n_fixed < _SLIGHT_SHARE * n_rows


def score_at(
    marginal: MarginalModel,
    covariance: CovariancePattern,
    coef: Array,
    sigma: float,
    reml_root: Array | None,
) -> Score:
    """Compute the scores and S. ``reml_root`` is the Cholesky factor of H under REML, or None."""

    def within_pattern(left: Array, right: Array) -> Array:
        if covariance.has_covariances:
            return covariance.project(summed(left, right))
        return np.diag(np.einsum("gij,gij->j", left, right))

    z, extra = marginal.z, []
    if kernels := compiled(*z.shape[1:], len(coef) + 1):
        scores, expected, scatter = kernels.scores(z, marginal.d, coef, sigma)
        expected = covariance.project(expected)
    elif not covariance.has_covariances and (large := compiled()):
        scores, squares = large.large_scores(z, marginal.residuals(coef) / sigma)
        expected, scatter = np.diag(squares), scores.T @ scores
    else:
        scores = marginal.scores(coef) / sigma
        expected, scatter = within_pattern(z, z), scores.T @ scores
    if (more := marginal.extra_scatter) is not None:
        extra.append((more.left / sigma**2, more.right))
        scatter += covariance.project(more.total) / sigma**2
    in_covariance = expected - scatter
    inverse = None if reml_root is None else lower_inverse(reml_root)
    if inverse is not None and kernels:
        reach, total = kernels.leverages(z, marginal.d, inverse)
        extra.append((z, reach))
        in_covariance -= total
    elif reml_root is not None and inverse is not None:
        reach = _leverages(z, marginal.d, reml_root, inverse)
        extra.append((z, reach))
        in_covariance -= within_pattern(z, reach)
    return Score(scores, extra, inverse, expected, scatter, covariance.project(in_covariance))


def _leverages(z: Array, d: Array, root: Array, inverse: Array) -> Array:
    """Return ``x_i x_i' z_i``, where ``x_i`` is the whitened ``X_i`` times ``H^(-1/2)``."""
    if z.shape[1] >= _MANY_ROWS and (kernels := compiled()):
        inflation = row_dots(root, root) * row_dots(inverse.T, inverse.T)
        is_rough = is_slight_share(len(root), len(flat(z))) and inflation.max() < _TAME_INFLATION
        return (kernels.single_leverages if is_rough else kernels.large_leverages)(z, d, inverse)
    x = times_all(d[:, :, :-1], inverse.T)
    return product(product(x, transposed(x)), z)
