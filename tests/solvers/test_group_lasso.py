"""The penalty on whole terms, beside its definition."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

from sklmm import MixedLassoRegressor
from sklmm._design.terms import Terms
from sklmm._solvers.group_lasso import solve_group_lasso
from sklmm._solvers.norms import term_norm

from .. import dense
from ..data import clinic


@given(st.integers(0, 10_000), st.floats(0.1, 30), st.booleans())
def test_the_optimality_conditions_hold(seed, lam, is_warm):
    rng, numbers = np.random.default_rng(seed), np.array([0, 1, 1, 1, 4, 5, 5, 7, 7, 7])
    x = rng.normal(size=(25, 10)) + rng.normal(size=(25, 1))
    y, weights = x[:, :6] @ rng.normal(size=6) + rng.normal(size=25), lam * (numbers > 0)
    norm = term_norm(x.T @ x, 25, numbers, Terms(numbers, numbers[:0]))
    coef = solve_group_lasso(x.T @ x, y @ x, weights, norm, rng.normal(size=10) * is_warm).coef
    for own in (numbers == term for term in np.unique(numbers)):
        count = own.sum()
        root = np.linalg.cholesky(x[:, own].T @ x[:, own] / 25) if count > 1 else np.eye(1)
        basis, pull = root.T @ coef[own], np.linalg.solve(root, (y - x @ coef) @ x[:, own])
        price = weights[own][0] * count**0.5
        if basis.any():
            assert_allclose(pull, price * basis / np.linalg.norm(basis), atol=1e-5)
        else:
            assert np.linalg.norm(pull) <= price * (1 + 1e-6)


def test_a_path_solution_is_stationary_for_the_dense_objective():
    """The first rung takes its sizes from the REML fit. A term of k columns pays k times.

    The random intercept pays nothing while the slopes need it.
    """
    data = clinic(n_groups=20)
    X, y, labels = data[["site", "patient"]], data["y"] - data["week"], data["patient"].to_numpy()
    model = MixedLassoRegressor("patient", random=["site"], lam=0.05, tol=1e-9).fit(X, y)
    pilot = MixedLassoRegressor("patient", random=["site"], lam=0, reml=True).fit(X, y)
    design = pd.get_dummies(X["site"]).assign(a=1).to_numpy(dtype=float)
    mean, spread = design.mean(axis=0), np.cov(design.T, bias=True)

    def sizes(coef, cov):
        return np.sqrt([coef @ spread @ coef, mean @ cov @ mean, np.vdot(spread, cov)])

    def estimates(fit):
        return np.append(fit.intercept_, fit.coef_[:3]), fit.random_cov_.to_numpy()

    def loss(theta):
        factor = theta[4:-1].reshape(4, 4)
        cov = factor @ factor.T
        penalty = 0.05 * (sizes(theta[:4], cov) / sizes(*estimates(pilot))) @ [3, 0, 3]
        return dense.deviance(y - design @ theta[:4], design, labels, cov, theta[-1]) / 2 + penalty

    coef, cov = estimates(model)
    values, vectors = np.linalg.eigh(cov)
    theta = np.r_[coef, (vectors * np.sqrt(np.maximum(values, 0))).ravel(), model.sigma2_]
    gradient = (approx_fprime(theta, loss, 1e-6) + approx_fprime(theta, loss, -1e-6)) / 2
    assert gradient == pytest.approx(0, abs=1e-4)
    assert abs(coef - estimates(pilot)[0]).max() > 5e-3
