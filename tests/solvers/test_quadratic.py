"""EM's quadratic program, on each of its routes, beside a general optimizer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sklmm._solvers import quadratic
from sklmm._solvers.modes import _disagreement, _unexplained


def program(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, 6)) * rng.uniform(0.3, 3, 6)
    return x.T @ x, 20 * rng.normal(size=6), np.append(0, rng.uniform(0.5, 2, 5))


def by_slsqp(matrix, target, weights, limit, price):
    """The first three values are split into their positive and their negative parts."""
    split, costs = np.hstack([np.eye(6), -np.eye(6)[:, :3]]), np.append(weights, weights[:3])
    found = minimize(
        lambda v: (split @ v) @ (matrix @ split @ v / 2 - target) + price * costs @ v,
        np.zeros(9),
        method="SLSQP",
        bounds=[(0, None)] * 9,
        constraints=[{"type": "ineq", "fun": lambda v: limit - costs @ v}] * (limit is not None),
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return split @ found.x


def refuse(*args):
    raise ValueError


@pytest.mark.parametrize("route", ["usual", "quadprog", "bisection"])
@pytest.mark.parametrize(("limit", "price"), [(0.4, None), (100.0, None), (None, 5.0)])
@pytest.mark.parametrize("seed", range(3))
def test_every_route_solves_the_program(monkeypatch, route, limit, price, seed):
    matrix, target, weights = program(seed)
    step = quadratic.QuadraticStep(weights, 3, limit, np.ones(6))
    if route != "usual":
        monkeypatch.setattr(quadratic, "_solve_inside", lambda *args: None)
    if route == "bisection":
        step._solve_qp = refuse
    values, paid = step.solve(matrix, target, price)
    assert_allclose(values, by_slsqp(matrix, target, weights, limit, price or 0), atol=1e-5)
    assert_allclose(values, by_slsqp(matrix, target, weights, None, paid), atol=1e-5)


@pytest.mark.parametrize("share", [0.5, 2.0])
def test_a_solution_with_no_sign_at_its_bound_meets_the_limit(share):
    matrix, _, costs = program(0)
    limit = share * costs.sum()
    values, multiplier = quadratic._solve_inside(matrix, matrix.sum(axis=1), costs, limit)
    assert costs @ values == pytest.approx(min(limit, costs.sum()))
    assert_allclose(matrix @ (1 - values), multiplier * costs, atol=1e-9)


def test_disagreement_is_the_best_likelihood_ratio_for_the_spread_at_one_end():
    def ratio(squares):  # of normal scores, for their own variance against 1
        return squares.sum() - len(squares) * (1 + np.log(squares.mean()))

    wide, narrow = np.array([9.0, 4, 1, 1, 1]), np.array([1.0, 1, 1, 0.1, 0.01])
    assert _disagreement(wide) == pytest.approx(ratio(wide[:2]))
    assert _disagreement(narrow) == pytest.approx(ratio(narrow[-2:]))
    assert _disagreement(narrow[::-1]) < 1


def test_unexplained_squares_are_those_of_a_regression():
    x = np.random.default_rng(0).normal(size=(20, 4))
    x[:, 2] = x[:, 0] - x[:, 1]
    expected = np.linalg.lstsq(x[:, :2], x[:, 3], None)[1][0]
    assert _unexplained(x.T @ x) == (pytest.approx(expected), 2)
