"""Single steps, and what a search reports of them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from sklmm import MixedLassoRegressor
from sklmm._design.covariance import PATTERNS
from sklmm._selection import search
from sklmm._solvers.geometry import geometry_of
from sklmm._solvers.hessian import damped_root, hessian_at
from sklmm._solvers.newton import Control, minimize
from sklmm._solvers.objective import Objective
from sklmm._solvers.penalty import Penalty
from sklmm._solvers.starts import cold_start
from sklmm._solvers.steps import (
    NewtonStep,
    _columns_worth_adding,
    _lengths_to_zero,
    _step_with_zeros,
    _trusted_length,
    canonical_iterate,
    line_search,
    step_off_boundary,
)

from ..model.test_marginal import normal_likelihood, panel_rows


def test_a_step_through_zero_that_would_go_uphill_is_shortened():
    objective = Objective.unpenalized(normal_likelihood(panel_rows()[0]), PATTERNS["diagonal"])
    factor = np.diag([10.0, 1.0, 0.1])  # the intercept's variance is too large, and far from zero
    at = canonical_iterate(objective, objective.at(factor), factor)
    gradient, values = objective.gradient(at.point), np.array([-8.0, 0.0, 0.0])
    step = NewtonStep(values, np.eye(3), -gradient.values.diagonal() @ values, True)
    lower = line_search(objective, at, gradient, step).point
    assert lower.value < at.point.value
    assert 0 < lower.row_norms[0] < 10


def test_a_refit_that_does_not_converge_is_reported(table, monkeypatch):
    fit = search.fit_selection
    monkeypatch.setattr(
        search,
        "fit_selection",
        lambda *args, reml: replace(fit(*args, reml=reml), converged=not reml),
    )
    with pytest.warns(ConvergenceWarning):
        model = MixedLassoRegressor("g", refit=True, reml=True).fit(*table)
    assert not model.converged_


def unpenalized_step(pattern, factor):
    objective = Objective.unpenalized(normal_likelihood(panel_rows()[0]), PATTERNS[pattern])
    at = canonical_iterate(objective, objective.at(factor), factor)
    return objective, at, objective.gradient(at.point)


def test_a_step_with_zeros_is_the_best_of_the_quadratic_model_that_ends_there():
    objective, at, _ = unpenalized_step("diagonal", np.diag([2.0, 1.0, 0.5]))
    hessian = np.array([[4.0, 1, 1], [1, 3, -1], [1, -1, 2]])
    values = np.array([0.3, -0.1, -0.4])
    step = NewtonStep(values, np.linalg.cholesky(hessian), 1.0, True)
    # A step s takes a variance L^2 to L^2 + 2 L s, so the third is zero at s = -0.25.
    rest = values[:2] - np.linalg.solve(hessian[:2, :2], hessian[:2, 2] * (-0.25 - values[2]))
    reached = _step_with_zeros(objective, at, step, np.array([False, False, True]))
    assert_allclose(reached.point.row_norms**2, [4 + 4 * rest[0], 1 + 2 * rest[1], 0])
    assert_allclose(_lengths_to_zero(objective, at.point, np.diag(values)), [np.inf, 5, 0.625])


def test_a_long_step_is_cut_to_the_trust_radius():
    objective, at, gradient = unpenalized_step("full", np.eye(3))
    factor, expected = at.point.cov_factor, gradient.score.expected
    move = 100 * np.tri(3) * _trusted_length(objective, factor, 100 * np.tri(3), expected)
    per_group_and_column = np.trace(move.T @ expected @ move) / 12 / 3
    assert per_group_and_column == pytest.approx(2**2)
    assert _trusted_length(objective, factor, move / 2, expected) == 1


@pytest.mark.parametrize("pattern", ["full", "diagonal"])
def test_a_variance_that_is_wrongly_zero_grows_by_a_scoring_step(pattern):
    objective, at, gradient = unpenalized_step(pattern, np.diag([1.0, 0.0, 0.0])[:, :1])
    direction = np.array([[0.0], [1.0], [0.0]])
    information = (np.square(at.point.marginal.z[:, :, 1]).sum(axis=1) ** 2).sum()
    column = _columns_worth_adding(direction, at.point, gradient, 1e-6)
    assert column[1, 0] ** 2 == pytest.approx(-gradient.in_covariance[1, 1] / information)
    lower = step_off_boundary(objective, at.point, gradient, 1e-6).point
    assert lower.value < at.point.value
    assert lower.row_norms[1] > 0


def test_a_penalized_row_leaves_zero_by_its_excess_over_the_penalty():
    objective, at, _ = unpenalized_step("full", np.diag([1.0, 0.0, 0.0])[:, :1])
    penalty = Penalty(np.zeros(3), np.array([0.0, 0.01, 1e6]))
    objective = replace(objective, penalty=penalty)
    point = objective.at(at.point.cov_factor)
    gradient = objective.gradient(point)
    find = geometry_of(objective.covariance).descent_directions_at_boundary
    slope, curvature = gradient.values[1, 0], gradient.score.expected[1, 1]
    soft_threshold = -np.sign(slope) * (abs(slope) - 0.01 * point.sigma) / curvature
    assert_allclose(find(objective, point, gradient, 1e-6)[0][:, 0], [0, soft_threshold, 0])


def test_rescaling_takes_the_expected_scatter_to_the_observed_one():
    expected, observed = np.array([[2.0, 1], [1, 3]]), np.array([[9.0, -2], [-2, 1]])
    factor, full, diagonal = np.eye(2), *map(geometry_of, [PATTERNS["full"], PATTERNS["diagonal"]])
    turn = full.rescaled(factor, expected, observed) - 0.01 * np.eye(2)
    assert_allclose(turn @ expected @ turn, observed)
    assert_allclose(diagonal.rescaled(2 * factor, expected, observed) ** 2, np.diag([18, 4 / 3]))


@pytest.mark.parametrize("pattern", ["full", "diagonal"])
def test_an_indefinite_hessian_is_damped_just_enough(pattern):
    objective, at, gradient = unpenalized_step(pattern, 30 * np.eye(3))
    hessian = hessian_at(objective, at.point, gradient, at.free)
    root, damping = damped_root(objective, at.point, gradient, at.free, 0.0)
    added = np.tril(root) @ np.tril(root).T - hessian
    assert damping > 0
    assert np.linalg.eigvalsh(added)[0] > 0
    assert (
        np.linalg.eigvalsh(hessian + added / 1.5)[0]
        > 0
        > np.linalg.eigvalsh(hessian + added / 4.6)[0]
    )


@pytest.mark.parametrize("pattern", ["full", "diagonal"])
def test_newtons_method_ends_within_a_dozen_steps(pattern):
    objective, _, _ = unpenalized_step(pattern, np.eye(3))
    minimum = minimize(objective, cold_start(objective), Control(1e-8, 12))
    assert minimum.converged
    assert_allclose(objective.gradient(minimum.point).values, 0, atol=1e-5)
