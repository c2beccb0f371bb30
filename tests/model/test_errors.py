"""The errors' covariance as an operator, beside its matrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklmm._design.rows import Rows
from sklmm._errors.correlations import AR1, NoisyAR1
from sklmm._errors.structure import ErrorLayout, ErrorStructure
from sklmm._input.grouping import Grouping

from .. import dense


@given(
    st.integers(0, 10_000),
    st.sampled_from([-0.8, 0.0, 0.5, 0.999]),
    st.sampled_from([0.0, 1e-6, 0.3, 0.99]),
    st.booleans(),
)
def test_the_operator_is_the_matrix(seed, rho, noise, is_weighted):
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(5), [1, 2, 5, 5, 70])
    n, grouping = len(codes), Grouping.from_codes(codes)
    times = rng.integers(0 if noise else 1, 4, n).cumsum().astype(float)
    weight = np.where((rng.random(n) < 0.3) & is_weighted, rng.random(n) ** 4, 1.0)
    kept, precision = (rng.random(n) > 0.1) | (not is_weighted), rng.uniform(0.2, 5, n)
    x, layout = rng.normal(size=(n, 2)), ErrorLayout(precision, None, grouping.gaps(times))
    structure = ErrorStructure(NoisyAR1(rho, noise) if noise else AR1(rho))
    errors = Rows(
        x, x, x[:, 0], 1.0 * kept, weight, grouping, precision, layout, structure
    ).error_operator()

    cov = dense.error_correlation(codes, times, rho, noise) + np.diag(1 / weight - 1)
    cov = (cov / np.sqrt(precision * precision[:, None]))[kept][:, kept]
    inverse = np.linalg.inv(cov)
    assert_allclose(
        errors.whiten(x)[kept], np.linalg.solve(np.linalg.cholesky(cov), x[kept]), 1e-6, 1e-6
    )
    assert_allclose(errors.solve(x)[kept], inverse @ x[kept], 1e-6, 1e-9 * np.abs(inverse).max())
    assert_allclose(errors.local_weight[kept], inverse.diagonal(), 1e-6)
    assert not errors.whiten(x)[~kept].any()
    logdet = np.linalg.slogdet(cov)[1] + np.log(weight[kept]).sum()
    assert errors.log_precision == pytest.approx(-logdet)
