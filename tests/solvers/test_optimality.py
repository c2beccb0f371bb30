"""Solutions meet the optimality conditions of the dense problem."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from sklearn.base import clone

from sklmm import MixedLassoRegressor
from sklmm._solvers.quadratic import QuadraticStep, _solve_by_bisection

from .. import dense
from ..data import panel


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_path_solutions_are_optimal_for_the_dense_likelihood(covariance, seed):
    X, y = panel(seed)
    X[["a", "b", "c"]] -= X[["a", "b", "c"]].mean()
    search = MixedLassoRegressor("g", covariance=covariance).fit(X, y)
    sparser = clone(search).set_params(criterion=1000).fit(X, y)
    Z, labels, dropped = dense.columns(X, ["intercept", "a", "b", "c"]), X["g"].to_numpy(), 0
    for row in range(1, len(search.path_)):
        lam = search.path_["lam"][row]
        model = clone(search).set_params(lam=lam).fit(X, y)
        # A search polishes the row that it chooses, so take the weights from one that passed on.
        passed = search if search.path_["lam"][row - 1] != search.lam_ else sparser
        coef, spread = passed.coef_path_.iloc[row - 1, :3], passed.random_sd_path_.iloc[row - 1]
        sizes = np.r_[np.inf, coef.abs(), spread]
        price = lam / np.where(sizes > 0, sizes, 1e-100)
        values, vectors = np.linalg.eigh(model.random_cov_)
        sd = np.sqrt(np.diag(model.random_cov_))
        factor = vectors * np.sqrt(np.maximum(values, 0)) * (sd > 0)[:, None]
        free = np.ones((4, 4)) if covariance == "full" else np.eye(4)
        factor = factor if covariance == "full" else np.diag(sd)
        beta = np.append(model.intercept_, model.coef_[:3])

        def loss(theta, free=free):
            L = theta[4:-1].reshape(4, 4) * free
            return dense.deviance(y.to_numpy() - Z @ theta[:4], Z, labels, L @ L.T, theta[-1]) / 2

        theta = np.r_[beta, factor.ravel(), model.sigma2_]
        gradient = (approx_fprime(theta, loss, 1e-6) + approx_fprime(theta, loss, -1e-6)) / 2
        assert 2 * loss(theta) == pytest.approx(-2 * model.loglik_)
        assert abs(gradient[-1]) < 2e-4
        blocks = [
            *zip(beta[:, None], gradient[:4, None], strict=True),
            *zip(factor, gradient[4:-1].reshape(4, 4), strict=True),
        ]
        # Under a full covariance a random effect can also go for the parameters that it costs.
        can_be_pruned = [False] * 4 + [covariance == "full"] * 4
        for (value, slope), cost, pruned in zip(blocks, price, can_be_pruned, strict=True):
            if value.any():
                assert_allclose(slope, -cost * value / np.linalg.norm(value), atol=5e-4, rtol=1e-4)
            elif not pruned:
                assert np.linalg.norm(slope) <= cost + 1e-4
                dropped += 1
        # No direction outside the span of the factor lowers the objective either.
        for direction in np.random.default_rng(row).normal(size=(3, 4)) * (sd > 0) * 0.01:
            cov = model.random_cov_.to_numpy() + np.outer(direction, direction) * free
            change = dense.deviance(
                y.to_numpy() - Z @ beta, Z, labels, cov, model.sigma2_
            ) / 2 - loss(theta)
            assert change + price[4:] @ (np.sqrt(np.diag(cov)) - sd) > -1e-7
    assert dropped


def test_the_fallback_program_agrees_with_quadprog():
    rng = np.random.default_rng(0)
    x, free = rng.normal(size=(9, 5)), np.arange(5) == 0
    program = (x.T @ x, 9 * rng.normal(size=5), rng.uniform(size=5) * ~free, 0.05, free)
    expected = QuadraticStep(program[2], 5, 0.05, np.ones(5))._solve_by_quadprog(*program)
    assert expected[1] > 0
    assert_allclose(np.append(*_solve_by_bisection(*program)), np.append(*expected), atol=1e-7)
