"""Small dense linear algebra, with little overhead per call."""

import numpy as np
from scipy.linalg import lapack

from .._kernels import compiled
from .._typing import Array

RANK_TOLERANCE = 1e-11  # on the squared distance of a unit column from the span of others


def row_dots(left: Array, right: Array) -> Array:
    """Return the dot product of each row of one array with the same row of the other."""
    if left.ndim == 2 and left.shape == right.shape and (kernels := compiled(left.shape[1])):
        return kernels.row_dots(left, right)
    return np.einsum("...j,...j->...", left, right)


def mirrored(lower: Array) -> Array:
    """Return the symmetric matrix that has this lower half."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def block_diagonal(blocks: list[Array]) -> Array:
    """Join matrices along a diagonal. SciPy's routine would take a fifth of a nested search."""
    shape = sum(len(each) for each in blocks), sum(each.shape[1] for each in blocks)
    result, row, column = np.zeros(shape, blocks[0].dtype if blocks else float), 0, 0
    for block in blocks:
        result[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return result


def residual_combination(coef: Array) -> Array:
    """Return ``(-coef, 1)``, which turns ``[X y]`` into the residuals ``y - X coef``."""
    result = np.empty(len(coef) + 1)
    np.negative(coef, out=result[:-1])
    result[-1] = 1.0
    return result


def cholesky(matrix: Array) -> Array | None:
    """Return the lower Cholesky factor, or None if the matrix is not positive definite."""
    if not len(matrix):
        return matrix
    root, failed = (lapack.spotrf if matrix.itemsize == 4 else lapack.dpotrf)(matrix, lower=1)
    return None if failed else root


def cholesky_of_gram(matrix: Array) -> Array:
    """Factor a semi-definite matrix, after adding the least ridge that rounding calls for."""
    ridged = matrix.copy()
    diagonal = np.maximum(matrix.diagonal(), 1e-300)
    for ridge in (1e-14, 1e-12, 1e-10, 1e-7, 1e-4, 1e-1, 1e2):
        ridged.flat[:: len(matrix) + 1] = diagonal * (1 + ridge)
        if (root := cholesky(ridged)) is not None:
            return root
    raise np.linalg.LinAlgError("The cross-product matrix is not positive semi-definite.")


def cholesky_solve(root: Array, right: Array) -> Array:
    """Solve ``root root' x = right`` for x."""
    return lapack.dpotrs(root, right, lower=1)[0] if right.size else right


def regressions(gram: Array, given: Array, explained: Array) -> Array:
    """Regress the explained columns on the given ones, from their Gram matrix."""
    return cholesky_solve(cholesky_of_gram(gram[given][:, given]), gram[given][:, explained])


def lower_inverse(root: Array) -> Array:
    """Invert a lower triangular matrix."""
    return lapack.dtrtri(root, lower=1)[0] if len(root) else root


def lower_solve(root: Array, right: Array) -> Array:
    """Solve ``root x = right`` for x, where root is lower triangular."""
    return lapack.dtrtrs(root, right, lower=1)[0] if right.size else right


def invert_gram(matrix: Array) -> Array:
    """Invert a semi-definite matrix, with the ridge of :func:`cholesky_of_gram`."""
    half = lower_inverse(cholesky_of_gram(matrix))
    return half.T @ half


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a symmetric matrix, as NumPy's ``eigh`` does."""
    if len(matrix) and not (solved := lapack.dsyevd(matrix, lower=1))[2]:
        return solved[:2]
    return np.linalg.eigh(matrix)


def correlations(matrix: Array) -> Array:
    """Scale a Gram matrix to a unit diagonal. A column of zeros stays zero."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    return matrix / scale / scale[:, None]


def independent_columns(matrix: Array, order: Array) -> Array:
    """Mark the columns of a Gram matrix that add to the span of those earlier in ``order``."""
    unit = correlations(matrix.take(order, 0).take(order, 1))
    kept = np.zeros(len(matrix), dtype=bool)
    root = cholesky(unit)
    if root is not None and min(root.diagonal().tolist(), default=1) ** 2 > RANK_TOLERANCE:
        kept[order] = True
        return kept
    root = np.zeros_like(unit)
    for j, column in enumerate(order):
        rest = unit[j:, j] - root[j:, :j] @ root[j, :j]
        if rest[0] > RANK_TOLERANCE:
            root[j:, j] = rest / np.sqrt(rest[0])
            kept[column] = True
    return kept
