"""Every route through the stacks gives what NumPy's plain routines give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklmm._model import stacks

# Groups and effects, on each side of the sizes at which the route changes.
SHAPES = [(5, 3), (60, 6), (100, 2), (400, 3), (9000, 4), (310, 13), (70, 70)]


def stack(*shape, seed=0):
    values = np.random.default_rng(seed).normal(size=shape)
    return stacks.interleaved(values) if stacks.is_worth_interleaving(*shape[:2]) else values


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("count", "size"), SHAPES)
def test_products(count, size):
    left, right = stack(count, size, size), stack(count, size, 5, seed=1)
    close(stacks.product(left, right), left @ right)
    close(stacks.times_all(left, right[0]), left @ right[0])
    close(stacks.summed(left, right), np.einsum("gki,gkj->ij", left, right))
    close(stacks.columns_of(right, np.array([3, 1])), right[:, :, [3, 1]])
    left *= np.tri(size)
    close(stacks.lower_product(left, right), left @ right)


@pytest.mark.parametrize(("count", "size"), SHAPES)
def test_the_inverse_root(count, size):
    half = stack(count, size, size)
    excess = stacks.product(half, stacks.transposed(half))
    close(stacks.inverse_root(excess), np.linalg.inv(np.linalg.cholesky(np.eye(size) + excess)))


@pytest.mark.parametrize(("count", "size"), SHAPES)
def test_triangles_even_where_a_column_or_a_group_is_empty(count, size):
    z = stack(count, size, size - 1)
    z[0], z[1, :, 0] = 0.0, 0.0
    turn, root = stacks.triangular(z)
    close(turn @ stacks.transposed(turn) - np.eye(size), 0)
    close(turn @ z, np.concatenate([np.triu(root), np.zeros((count, 1, size - 1))], axis=1))
