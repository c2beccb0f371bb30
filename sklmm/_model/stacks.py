"""Arithmetic on *stacks*: arrays of shape (groups, rows, columns), with a small matrix for each
group.

Each function first tries a compiled kernel. Without the kernels a product costs one call into BLAS
for each group, so many tiny matrices are *interleaved*: the groups are adjacent in memory, and one
entry of all of them is worked on at a time. That halves a search on 20,000 small groups. The shape
is the same either way, and these functions keep the layout that they are given.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .._kernels import compiled
from .._threads import in_threads, runs
from .._typing import Array

_MANY, _TINY = 300, 8  # groups, and random effects, at which interleaving was measured to pay
_CACHE = 300_000  # numbers that fit in the processor's cache
_SMALL = 30_000  # numbers in a stack that is not worth dividing
_LONG = 32  # columns from which BLAS is quick on any layout
_INTERLEAVED_RUN = 8192  # NumPy copies runs of under half this many into buffers
_FEWEST = 8  # groups in a chunk
_ENTRY_BY_ENTRY = 12  # the largest size at which that beats a call to LAPACK for each group
_SHARES = 8  # partial sums, each for one thread


def is_interleaved(stack: Array) -> bool:
    """Tell whether the groups of a long stack are adjacent in memory."""
    return stack.strides[0] == stack.itemsize and len(stack) >= _MANY


def is_worth_interleaving(n_groups: int, n_random: int) -> bool:
    return n_groups >= _MANY and n_random <= _TINY and not compiled()


def interleaved(stack: Array) -> Array:
    """Copy a stack so that its groups are adjacent in memory."""
    return np.ascontiguousarray(stack.transpose(1, 2, 0)).transpose(2, 0, 1)


def empty_like(stack: Array, rows: int, columns: int) -> Array:
    """Allocate a stack with the same groups and layout, and matrices of another shape."""
    if is_interleaved(stack):
        return np.empty((rows, columns, len(stack))).transpose(2, 0, 1)
    return np.empty((len(stack), rows, columns))


def chunks(*stacks: Array) -> list[slice]:
    """Cut the groups into runs whose numbers fit in the processor's cache."""
    count, size = len(stacks[0]), sum([each.size for each in stacks])
    if is_interleaved(stacks[0]):
        return runs(count, _INTERLEAVED_RUN)
    return runs(count, max(_CACHE * count // (size + 1), _FEWEST))


def _is_one_call(stack: Array) -> bool:
    return stack.size < _SMALL and not is_interleaved(stack)


def _by_chunks(function: Callable[..., object], *stacks: Array) -> list:
    """Call a function on each chunk of some stacks, in threads."""
    if len(parts := chunks(*stacks)) == 1:
        return [function(*stacks)]
    return in_threads(lambda part: function(*[each[part] for each in stacks]), parts)


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def flat(stack: Array) -> Array:
    """Return a stack's matrices one above the other, as one tall matrix."""
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def columns_of(stack: Array, at: Array) -> Array:
    """Take the same columns from every matrix."""
    if is_interleaved(stack):
        return stack.transpose(1, 2, 0)[:, at].transpose(2, 0, 1)
    if stack.size < _CACHE:
        return stack.take(at, axis=2)
    result = empty_like(stack, stack.shape[1], len(at))
    _by_chunks(lambda part, out: part.take(at, 2, out, "wrap"), stack, result)  # "raise" would copy
    return result


def _product(left: Array, right: Array, out: Array | None) -> Array:
    if out is not None and is_interleaved(out):
        for i in range(out.shape[1]):
            np.einsum("gk,gkj->gj", left[:, i], right, out=out[:, i])
        return out
    if left.shape[2] < _LONG:  # the copies keep NumPy off routines that are slow on tiny matrices
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    return np.matmul(left, right, out)


def product(left: Array, right: Array) -> Array:
    """Return ``left_i right_i`` for every group."""
    if kernels := compiled(*left.shape[1:], right.shape[2]):
        return kernels.product(left, right)
    if _is_one_call(left):
        return _product(left, right, None)
    out = empty_like(left, left.shape[1], right.shape[2])
    _by_chunks(_product, left, right, out)
    return out


def lower_product(lower: Array, right: Array) -> Array:
    """Return ``lower_i right_i`` for lower triangles. A kernel skips the zeros of large ones."""
    if lower.shape[1] >= _LONG // 2 and (kernels := compiled()):
        return kernels.lower_product(lower, right)
    return product(lower, right)


def times(stack: Array, vectors: Array) -> Array:
    """Multiply each group's matrix by that group's vector."""
    if kernels := compiled(*stack.shape[1:]):
        return kernels.product(stack, vectors[:, :, None])[:, :, 0]
    return np.einsum("gij,gj->gi", stack, vectors)


def times_all(stack: Array, matrix: Array) -> Array:
    """Multiply every group's matrix by one and the same matrix."""
    if _is_one_call(stack):
        return (flat(stack) @ matrix).reshape(len(stack), stack.shape[1], matrix.shape[1])

    def fill(part: Array, out: Array) -> None:
        if is_interleaved(out):
            np.matmul(matrix.T, part.transpose(1, 2, 0), out=out.transpose(1, 2, 0))
        else:
            np.matmul(flat(part), matrix, out=flat(out))

    _by_chunks(fill, stack, result := empty_like(stack, stack.shape[1], matrix.shape[1]))
    return result


def sandwiched(stack: Array, matrix: Array) -> Array:
    """Return ``matrix' stack_i matrix`` for symmetric matrices."""
    return times_all(np.ascontiguousarray(transposed(times_all(stack, matrix))), matrix)


def _summed(left: Array, right: Array) -> Array:
    if is_interleaved(left):
        return (left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)).sum(axis=0)
    return flat(left).T @ flat(right)


def summed(left: Array, right: Array) -> Array:
    """Return ``sum(left_i' right_i)`` over the groups."""
    if max(left.shape[2], right.shape[2]) <= _TINY and (kernels := compiled(left.shape[1])):
        return kernels.summed(left, right)
    if left.size < _CACHE:
        return _summed(left, right)
    parts = chunks(left, right)
    if not is_interleaved(left) and len(parts) > _SHARES:
        parts = runs(len(left), len(left) // _SHARES + 1)
    first, *rest = in_threads(lambda part: _summed(left[part], right[part]), parts)
    return sum(rest, first)


def outer_sum(left: Array, right: Array) -> Array:
    """Return ``sum(vec(left_i) vec(right_i)')``, where vec lists the entries row by row."""
    return left.reshape(len(left), -1).T @ right.reshape(len(right), -1)


def gram(stack: Array) -> Array:
    """Return ``sum(stack_i' stack_i)`` over the groups."""
    return summed(stack, stack)


def triangular(z: Array) -> tuple[Array, Array]:
    """Return orthogonal T and triangular R, with ``T_i z_i`` equal to ``R_i`` above zeros.

    Each ``z_i`` must be taller than it is wide.
    """
    n_rows, width = z.shape[1:]
    if kernels := compiled(n_rows // 2):
        return kernels.triangular(z)
    rotation, root = empty_like(z, n_rows, n_rows), empty_like(z, width, width)
    _by_chunks(_reflect if is_interleaved(z) else _factor, z, rotation, root)
    return rotation, root


def _factor(z: Array, rotation: Array, root: Array) -> None:
    """Fill in the results of :func:`triangular` by LAPACK's QR decomposition."""
    basis, tall = np.linalg.qr(z, mode="complete")
    rotation[:], root[:] = transposed(basis), tall[:, : z.shape[2]]


def _reflect(z: Array, rotation: Array, root: Array) -> None:
    """Fill in the results of :func:`triangular` by Householder's reflections."""
    n_rows, width = z.shape[1:]
    both = np.empty((n_rows, width + n_rows, len(z)))
    both[:, :width], both[:, width:] = z.transpose(1, 2, 0), np.eye(n_rows)[:, :, None]
    for j in range(width):
        rest, axis = both[j:, j:], both[j:, j].copy()
        axis[0] += np.copysign(np.sqrt(np.einsum("ig,ig->g", axis, axis)), axis[0])
        squares = np.einsum("ig,ig->g", axis, axis)
        along = np.einsum("ig,ijg->jg", axis, rest)
        along *= 2 / np.where(squares > 1e-280, squares, np.inf)
        rest -= axis[:, None] * along
        rest[1:, 0] = 0.0
    rotation[:] = both[:, width:].transpose(2, 0, 1)
    root[:] = both[:width, :width].transpose(2, 0, 1)


def inverse_root(excess: Array) -> Array:
    """Return the inverse of the lower Cholesky factor of ``I + excess_i``, for every group."""
    size = excess.shape[1]
    if kernels := compiled(size // 3):
        return kernels.inverse_root(excess)
    try:
        return _inverse_root(excess)
    except np.linalg.LinAlgError:  # so large that its rounding error outweighs the identity
        rounding = 1e-12 * np.abs(excess).max(axis=(1, 2), keepdims=True)
        return _inverse_root(excess + rounding * np.eye(size))


def _inverse_root(excess: Array) -> Array:
    """Work on one column of all the groups at once, or for larger matrices call LAPACK on each."""
    if excess.shape[1] > _ENTRY_BY_ENTRY:
        return invert_factors_in_place(np.add(excess, np.eye(excess.shape[1]), order="C"))
    matrix = excess.transpose(1, 2, 0).copy()
    inverse = np.zeros(matrix.shape)
    for j in range(len(matrix)):
        column = matrix[j:, j]
        column -= np.einsum("ikg,kg->ig", matrix[j:, :j], matrix[j, :j])
        if (column[0] <= -1).any():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        pivot = inverse[j, j] = 1 / np.sqrt(np.maximum(column[0], 0) + 1)
        column[1:] *= pivot
        inverse[j, :j] = np.einsum("kg,kig->ig", matrix[j, :j], inverse[:j, :j]) * -pivot
    inverse = inverse.transpose(2, 0, 1)
    return inverse if is_interleaved(excess) else np.ascontiguousarray(inverse)


def invert_factors_in_place(matrices: Array) -> Array:
    """Overwrite each matrix with the inverse of its lower Cholesky factor."""
    for matrix in transposed(matrices):
        if lapack.dpotrf(matrix, overwrite_a=True)[1]:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        lapack.dtrtri(matrix, overwrite_c=True)
    return matrices
