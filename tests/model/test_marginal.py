"""The marginal model against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklmm._design.covariance import PATTERNS
from sklmm._design.rows import Rows
from sklmm._input.grouping import Grouping
from sklmm._model.group_reduction import reduce_sums
from sklmm._model.marginal_rows import MarginalRows
from sklmm._model.posterior import full_rank
from sklmm._model.removals import Removals
from sklmm._model.sums import group_sums
from sklmm._solvers.normal import NormalLikelihood
from sklmm._solvers.objective import Objective

from .. import dense
from ..data import panel


def panel_rows():
    X, y = panel()
    grouping, ones = Grouping.from_codes(X["g"].to_numpy()), np.ones(len(y))
    x = grouping.sort(dense.columns(X, ["intercept", "a", "b"]))
    rows = Rows(x, x, grouping.sort(y.to_numpy()), ones, ones, grouping)
    return rows, grouping.repeat(grouping.ids), np.array([[2, 0, 0], [0.5, 1, 0], [0.1, -0.3, 0.4]])


def normal_likelihood(rows, **options):
    return NormalLikelihood(reduce_sums(group_sums(rows)).data, **options)


def test_the_rise_from_removing_a_random_effect_is_the_dense_one():
    rows, labels, factor = panel_rows()
    objective = Objective.unpenalized(normal_likelihood(rows), PATTERNS["full"])
    point = objective.at(factor)
    score, sigma2 = objective.gradient(point).score, point.sigma**2
    options = Removals(point.marginal, factor, point.coef, point.sigma, score)
    precision = np.linalg.inv(
        np.eye(len(labels)) + (labels[:, None] == labels) * (rows.z @ factor @ factor.T @ rows.z.T)
    )
    for effects in np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]], dtype=bool):
        new = options.factor_without(effects)
        residual = rows.y - rows.x @ point.coef
        after = dense.deviance(residual, rows.z, labels, sigma2 * new @ new.T, sigma2)
        assert options.deviance_increase(effects) == pytest.approx(after - point.deviance)
        # What is lost is orthogonal to the effects that stay.
        overlap = rows.z.T @ precision @ rows.z @ (factor - new)
        assert_allclose(overlap[~effects], 0, atol=1e-9)


def test_screening_decorrelates_the_rows():
    rows, labels, factor = panel_rows()
    V = np.eye(len(labels)) + (labels[:, None] == labels) * (rows.z @ factor @ factor.T @ rows.z.T)
    values, white = np.c_[rows.x, rows.y], MarginalRows(rows, factor).decorrelated()
    assert_allclose(white.T @ white, values.T @ np.linalg.solve(V, values))


def test_a_singular_factor_loses_its_spare_columns():
    factor = np.array([[1.0, 2, 0], [2, 4, 0], [0, 1, 1]])
    narrow = full_rank(factor, np.zeros(3, dtype=int))
    assert narrow.shape == (3, 2)
    assert_allclose(narrow @ narrow.T, factor @ factor.T, atol=1e-12)
