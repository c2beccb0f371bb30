"""The routes that only many groups or many random effects take."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sklmm import MixedLassoRegressor
from sklmm._design.covariance import PATTERNS
from sklmm._design.rows import Rows
from sklmm._input.grouping import Grouping
from sklmm._input.rows import InMemory
from sklmm._model import curvature, derivatives, pieces
from sklmm._model.group_reduction import reduce_sums
from sklmm._model.sums import group_sums
from sklmm._selection import returns
from sklmm._selection.group_screening import may_have_many_group_columns
from sklmm._solvers import newton, steps
from sklmm._solvers.geometry import geometry_of
from sklmm._solvers.hessian import hessian_at
from sklmm._solvers.lasso import solve_lasso
from sklmm._solvers.objective import Objective
from sklmm.datasets import make_mixed_regression

from ..data import assert_same_fit
from ..model.test_marginal import normal_likelihood


def objective_on(n_groups, size, n_random, pattern, reml=False):
    rng, ones = np.random.default_rng(0), np.ones(n_groups * size)
    codes, z = np.repeat(np.arange(n_groups), size), rng.normal(size=(len(ones), n_random))
    y = (z * rng.normal(size=(n_groups, n_random))[codes]).sum(axis=1) + rng.normal(size=len(z))
    rows = Rows(z[:, :2], z, y, ones, ones, Grouping.from_codes(codes))
    return Objective.unpenalized(normal_likelihood(rows, reml=reml), PATTERNS[pattern])


@pytest.mark.parametrize(
    ("shape", "pattern", "precision"),
    [
        ((12, 6, 3), "full", np.float64),
        ((350, 5, 3), "full", np.float64),
        ((30, 14, 10), "full", np.float64),
        ((40, 30, 26), "full", np.float32),
        ((350, 5, 3), "diagonal", np.float64),
        ((50, 12, 110), "diagonal", np.float32),
    ],
)
@pytest.mark.parametrize("reml", [False, True])
def test_the_hessian_is_the_second_difference_of_the_objective(shape, pattern, precision, reml):
    objective, rng = objective_on(*shape, pattern, reml), np.random.default_rng(1)
    moves = geometry_of(objective.covariance)
    start = np.eye(shape[2]) + 0.05 * rng.normal(size=(shape[2],) * 2)
    factor, free = moves.canonical(objective, start)
    point = objective.at(factor)
    hessian = hessian_at(objective, point, objective.gradient(point), free)
    assert hessian.dtype == (precision if pattern == "full" else np.float64)
    for direction in rng.normal(size=(3, len(free.rows))):
        step = np.zeros_like(factor)
        step[free.rows, free.columns] = 1e-4 * direction
        ends = [objective.at(moves.moved(factor, each)).value for each in (step, -step)]
        difference = (sum(ends) - 2 * point.value) / 1e-8
        assert direction @ hessian @ direction == pytest.approx(difference, rel=1e-4)


def test_nearly_collinear_effects_keep_double_precision():
    objective = objective_on(40, 30, 26, "full")
    objective.matrices.z[:, :, 1] = (
        objective.matrices.z[:, :, 0] + 1e-3 * objective.matrices.z[:, :, 1]
    )
    factor, free = geometry_of(objective.covariance).canonical(objective, np.eye(26))
    point = objective.at(factor)
    assert hessian_at(objective, point, objective.gradient(point), free).dtype == np.float64


def test_a_bounded_step_meets_the_conditions_of_its_quadratic_program():
    objective, rng = objective_on(10, 8, 30, "diagonal"), np.random.default_rng(2)
    at = steps.canonical_iterate(objective, objective.at(np.eye(30)), np.eye(30))
    root = np.linalg.cholesky(np.cov(rng.normal(size=(30, 60))))
    free = steps.NewtonStep(rng.normal(size=30), root, 1.0, True)
    step = steps._within_bounds(objective, at, free)
    slope = root @ root.T @ (step.values - free.values)
    at_zero = np.isclose(step.values, -0.5)  # a step s turns a variance of 1 into 1 + 2 s
    assert 0 < at_zero.sum() < 30
    assert (step.values[~at_zero] > -0.5).all()
    assert (slope[at_zero] > 0).all()
    assert_allclose(slope[~at_zero], 0, atol=1e-6)
    assert step.decrement == pytest.approx(free.values @ root @ root.T @ step.values)


@pytest.mark.parametrize(
    ("covariance", "count"), [("full", 26), ("diagonal", 70), ("diagonal", 104)]
)
def test_the_shortcuts_among_many_effects_change_no_fit(monkeypatch, covariance, count):
    X, y = make_mixed_regression(
        40, 70 if count > 100 else 40, count, random_state=0, return_X_y=True
    )
    quick = MixedLassoRegressor("group", covariance=covariance).fit(X, y)
    for module in (newton, returns, steps):
        monkeypatch.setattr(module, "MANY_EFFECTS", np.inf)
    monkeypatch.setattr(curvature, "_MANY_ENTRIES", np.inf)
    monkeypatch.setattr(derivatives, "_MANY_FIXED", np.inf)
    assert_same_fit(quick, MixedLassoRegressor("group", covariance=covariance).fit(X, y), rtol=1e-4)


def test_groups_reduced_in_pieces_are_as_when_reduced_at_once(monkeypatch):
    rng = np.random.default_rng(4)
    grouping = Grouping.from_codes(rng.permutation(np.repeat(np.arange(40), 1 + np.arange(40) % 4)))
    values, weights = rng.normal(size=(100, 14)), rng.uniform(0.5, 1, (3, 100))
    values[-1] = values[-2]  # a group of less than full rank
    rows = Rows(
        values[:, :3], values[:, 3:], rng.normal(size=100), *weights[:2], grouping, weights[2]
    )
    monkeypatch.setattr(pieces, "_PIECE", 500)
    quick, plain = pieces.reduce_in_pieces(rows), reduce_sums(group_sums(rows))
    for name in ("z", "d", "within", "n", "ranks", "log_precision"):
        assert_allclose(getattr(quick.data, name), getattr(plain.data, name), atol=1e-9)
    assert_allclose(quick.scales, plain.scales)


@pytest.mark.parametrize("n_group_level", [5, 30])
def test_a_few_groups_tell_whether_group_level_columns_may_crowd(n_group_level):
    rng, ones = np.random.default_rng(5), np.ones(1200)
    codes = np.repeat(np.arange(40), 30)
    x = rng.normal(size=(1200, 60))
    x[:, :n_group_level] = rng.normal(size=(40, n_group_level))[codes] + x[:, :n_group_level] / 6
    rows = Rows(x, np.c_[ones, x[:, -3:]], ones, ones, ones, Grouping.from_codes(codes))
    assert may_have_many_group_columns(InMemory(rows), 40) == (n_group_level > 20)


def test_a_lasso_that_drops_many_columns_meets_its_conditions():
    rng = np.random.default_rng(6)
    x = rng.normal(size=(400, 220))
    gram, target = x.T @ x, rng.normal(size=400) @ x
    solution = solve_lasso(gram, target, np.full(220, 3.0), np.linalg.solve(gram, target))
    gradient, active = target - gram @ solution.coef, solution.active
    assert 150 < len(active) < 200
    assert_allclose(gradient[active], 3 * np.sign(solution.coef[active]))
    assert np.abs(gradient).max() < 3 + 1e-8
    assert_allclose(solution.root, np.linalg.cholesky(gram[active][:, active]), atol=1e-9)


def test_single_precision_moves_no_estimate_of_a_stated_wide_model(monkeypatch):
    X, y = make_mixed_regression(40, 70, 110, random_state=0, return_X_y=True)
    model = MixedLassoRegressor("group", covariance="diagonal", lam=0, reml=True)
    quick = clone(model).fit(X, y)
    monkeypatch.setattr(derivatives, "_MANY_FIXED", np.inf)
    plain = model.fit(X, y)
    assert quick.converged_
    assert (np.abs(quick.coef_ - plain.coef_) <= 1e-5 * plain.coef_se_).all()
    assert quick.loglik_ == pytest.approx(plain.loglik_, abs=1e-6)
