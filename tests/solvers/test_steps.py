"""Single steps, and what a search reports of them."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklmm import MixedLassoRegressor
from sklmm._design.covariance import PATTERNS
from sklmm._selection import search
from sklmm._solvers.objective import Objective
from sklmm._solvers.steps import NewtonStep, canonical_iterate, line_search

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
