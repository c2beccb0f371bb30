"""Single steps, and what a search reports of them."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklmm import MixedLassoRegressor
from sklmm._design.covariance import PATTERNS
from sklmm._model.reduced import reduce_sums
from sklmm._model.sums import group_sums
from sklmm._selection import search
from sklmm._solvers import penalty
from sklmm._solvers.objective import Objective
from sklmm._solvers.steps import NewtonStep, line_search, trial

from ..data import clinic
from ..model.test_marginal import panel_rows


def test_a_step_through_zero_that_would_go_uphill_is_shortened():
    objective = Objective.unpenalized(
        reduce_sums(group_sums(panel_rows()[0])).data, PATTERNS["diagonal"]
    )
    factor = np.diag([10.0, 1.0, 0.1])  # the intercept's variance is too large, and far from zero
    at = trial(objective, objective.at(factor), factor)
    gradient, values = objective.gradient(at.point), np.array([-8.0, 0.0, 0.0])
    step = NewtonStep(values, np.eye(3), -gradient.values.diagonal() @ values, True)
    lower = line_search(objective, at, gradient, step).point
    assert lower.value < at.point.value
    assert 0 < lower.norms[0] < 10


def test_a_whole_terms_coefficients_and_sigma_settle_in_a_few_turns(monkeypatch):
    turns, profile, solve = [], penalty.TermPenalty.profile, penalty.solve_group_lasso
    monkeypatch.setattr(
        penalty.TermPenalty, "profile", lambda *args: turns.append([]) or profile(*args)
    )
    monkeypatch.setattr(
        penalty, "solve_group_lasso", lambda *args: turns[-1].append(1) or solve(*args)
    )
    MixedLassoRegressor(formula="y ~ week + site + (1 | patient)").fit(clinic())
    assert 1 < np.median([len(each) for each in turns]) < 20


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
