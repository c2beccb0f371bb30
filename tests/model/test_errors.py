"""The errors' covariance as an operator, beside its matrix."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklmm._design.rows import Rows
from sklmm._errors.correlations import AR1, NoisyAR1
from sklmm._errors.structure import ErrorLayout, ErrorStructure
from sklmm._errors.visit_correlations import Compound, Toeplitz, Unstructured
from sklmm._errors.visits import Visits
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


@given(st.integers(0, 10_000), st.sampled_from([Compound, Toeplitz, Unstructured]))
def test_the_operator_over_visits_is_the_matrix(seed, kind):
    rng = np.random.default_rng(seed)
    codes, visit = np.nonzero(rng.random((8, 5)) < 0.7)
    grouping, n = Grouping.from_codes(codes, visit), len(codes)
    codes, visit = grouping.sort(codes), grouping.sort(visit)
    correlation = kind().over(Visits(pd.Index(range(5)), np.arange(5.0) ** 2))
    correlation = correlation.at(rng.normal(size=correlation.n_parameters), None)
    weight = np.where(rng.random(n) < 0.3, rng.random(n) ** 2, 1.0)
    kept, precision, x = rng.random(n) > 0.1, rng.uniform(0.2, 5, n), rng.normal(size=(n, 2))
    layout = ErrorLayout(precision, None, grouping.gaps(visit**2.0), visit**2.0)
    errors = Rows(
        x, x, x[:, 0], 1.0 * kept, weight, grouping, precision, layout, ErrorStructure(correlation)
    ).error_operator()

    scale = np.sqrt(precision * precision[:, None])
    pure = correlation.matrix[np.ix_(visit, visit)] * (codes[:, None] == codes) / scale
    whole = pure + np.diag(1 / weight - 1) / scale
    cov = whole[kept][:, kept]
    close = partial(assert_allclose, rtol=1e-5, atol=1e-6)
    close(errors.whiten(x)[kept], np.linalg.solve(np.linalg.cholesky(cov), x[kept]))
    close(errors.solve(x)[kept], np.linalg.solve(cov, x[kept]))
    close(errors.log_precision, -np.linalg.slogdet(cov)[1] - np.log(weight[kept]).sum())
    for row in range(n):
        others = kept & (np.arange(n) != row)
        coef = np.linalg.solve(whole[others][:, others], pure[others, row])
        close(errors.interpolate(x)[row], coef @ x[others])
        close(1 / errors.local_precision[row], pure[row, row] - coef @ pure[others, row])
