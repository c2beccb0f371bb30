"""Small dense linear algebra, with little overhead per call."""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from .._typing import Array

RANK_TOLERANCE = 1e-11  # on the squared distance of a unit column from the span of others


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def flat(stack: Array) -> Array:
    """A stack of matrices as one tall matrix."""
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def gram(stack: Array) -> Array:
    """The sum of ``M' M`` over a stack."""
    tall = flat(stack)
    return tall.T @ tall


def row_dots(left: Array, right: Array) -> Array:
    return np.einsum("...j,...j->...", left, right)


def contrast(coef: Array) -> Array:
    """``(-coef, 1)``, which turns the columns [X y] into residuals."""
    result = np.empty(len(coef) + 1)
    np.negative(coef, out=result[:-1])
    result[-1] = 1.0
    return result


def times(stack: Array, vectors: Array) -> Array:
    """Each matrix times its own vector."""
    return np.einsum("gij,gj->gi", stack, vectors)


@cache
def _border(size: int) -> Array:
    return np.kron([[1.0, 1.0], [1.0, 2.0]], np.eye(size))


def inverse_root(excess: Array) -> Array:
    """The inverse of the lower Cholesky factor of ``I + excess``, for a stack."""
    try:
        return _inverse_root(excess)
    except np.linalg.LinAlgError:  # so large that its rounding error outweighs the identity
        error = 1e-12 * np.abs(excess).max(axis=(1, 2), keepdims=True)
        return _inverse_root(excess + error * np.eye(excess.shape[1]))


def _inverse_root(excess: Array) -> Array:
    count, size, _ = excess.shape
    if size > 24 or (size > 12 and count > 300):
        return _invert_lower(np.linalg.cholesky(excess + np.eye(size)))
    if count < 15 * size or not size:
        # The factor of [[T, I], [I, 2I]] holds the inverse of T's: one call does both jobs.
        bordered = np.empty((count, 2 * size, 2 * size))
        bordered[:] = _border(size)
        bordered[:, :size, :size] += excess
        return np.linalg.cholesky(bordered)[:, size:, :size].transpose(0, 2, 1).copy()
    # Many small matrices: work on one entry of all of them at a time.
    matrix = excess.transpose(1, 2, 0).copy()
    inverse = np.zeros_like(matrix)
    for j in range(size):
        column = matrix[j:, j]
        column -= np.einsum("ikg,kg->ig", matrix[j:, :j], matrix[j, :j])
        pivot = 1 / np.sqrt(np.maximum(column[0], 0) + 1)
        column *= pivot
        inverse[j, :j] = np.einsum("kg,kig->ig", matrix[j, :j], inverse[:j, :j]) * -pivot
        inverse[j, j] = pivot
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


def _invert_lower(root: Array) -> Array:
    """Invert a stack of lower triangles by halves; NumPy has only the slower general inverse."""
    half = root.shape[1] // 2
    if half < 6:
        return np.linalg.inv(root)
    inverse = np.zeros_like(root)
    top = inverse[:, :half, :half] = _invert_lower(root[:, :half, :half])
    bottom = inverse[:, half:, half:] = _invert_lower(root[:, half:, half:])
    inverse[:, half:, :half] = -bottom @ root[:, half:, :half] @ top
    return inverse


def cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None if the matrix is not positive definite."""
    if not len(matrix):
        return matrix
    root, failed = lapack.dpotrf(matrix, lower=1)
    return None if failed else root


def cholesky_of_gram(matrix: Array) -> Array:
    """The lower factor of a semi-definite matrix, with the least ridge that rounding needs."""
    ridged = matrix.copy()
    diagonal = np.maximum(matrix.diagonal(), 1e-300)
    for ridge in (1e-14, 1e-12, 1e-10, 1e-7, 1e-4, 1e-1, 1e2):
        ridged.flat[:: len(matrix) + 1] = diagonal * (1 + ridge)
        if (root := cholesky(ridged)) is not None:
            return root
    raise np.linalg.LinAlgError("The cross-product matrix is not positive semi-definite.")


def cholesky_solve(root: Array, right: Array) -> Array:
    return lapack.dpotrs(root, right, lower=1)[0] if right.size else right


def regressions(gram: Array, given: Array, explained: Array) -> Array:
    """The coefficients of some columns on others, from their Gram matrix."""
    return cholesky_solve(cholesky_of_gram(gram[given][:, given]), gram[given][:, explained])


def lower_inverse(root: Array) -> Array:
    return lapack.dtrtri(root, lower=1)[0] if len(root) else root


def invert_gram(matrix: Array) -> Array:
    half = lower_inverse(cholesky_of_gram(matrix))
    return half.T @ half


def correlations(matrix: Array) -> Array:
    """A Gram matrix with unit diagonal; an empty column stays empty."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    return matrix / scale / scale[:, None]


def independent_columns(matrix: Array, order: Array) -> Array:
    """A mask of the columns of a Gram matrix that add to the span of those earlier in order."""
    unit = correlations(matrix[np.ix_(order, order)])
    kept = np.zeros(len(matrix), dtype=bool)
    root = cholesky(unit)
    if root is not None and (root.diagonal() ** 2 > RANK_TOLERANCE).all():
        kept[order] = True
        return kept
    root = np.zeros_like(unit)
    for j, column in enumerate(order):
        rest = unit[j:, j] - root[j:, :j] @ root[j, :j]
        if rest[0] > RANK_TOLERANCE:
            root[j:, j] = rest / np.sqrt(rest[0])
            kept[column] = True
    return kept
