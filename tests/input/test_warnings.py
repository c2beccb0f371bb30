"""Inputs that fit, with a warning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from sklmm import MixedLassoRegressor
from sklmm.exceptions import DataWarning, GroupsWarning
from sklmm.model_selection import cross_validate_mspe

from ..data import relabel


def test_labels_that_differ_in_case_or_spaces(Model, table):
    X, y = relabel(["A1", "a1 ", *"bcdefghijk"])(*table)
    with pytest.warns(GroupsWarning, match="'A1', 'a1 '"):
        model = Model("g").fit(X, y)
    assert len(model.random_effects_) == 12
    with pytest.warns(GroupsWarning, match="'b', 'B'"):
        model.predict(X.assign(g="B"))


def test_labels_of_another_type(Model, table):
    X, y = table
    with pytest.warns(GroupsWarning, match="they are text.*are numbers"):
        Model("g").fit(X, y).predict(X.astype({"g": str}))


def test_a_constant_response(Model, table):
    with pytest.warns(DataWarning, match="constant"):
        model = Model("g").fit(table[0], np.full(len(table[0]), 0.1))
    assert (model.predict(table[0]) == 0.1).all()


def test_an_exact_fit(table):
    X = table[0]
    with pytest.warns(DataWarning, match="almost exactly"):
        model = MixedLassoRegressor("g").fit(X, 3 * X["a"] + 1)
    assert_allclose(model.coef_, [3, 0, 0, 0])


def test_folds_that_share_groups(table):
    with pytest.warns(GroupsWarning, match="share groups"):
        cross_validate_mspe(MixedLassoRegressor("g"), *table, cv=KFold(2))


def test_a_fixed_factor_of_very_many_levels_is_announced_with_its_cure(table, monkeypatch):
    monkeypatch.setattr("sklmm._design.variables._SLOW_LEVELS", 3)
    X, y = table
    with pytest.warns(DataWarning, match="'site' has 4 levels.*group"):
        MixedLassoRegressor("g").fit(X.assign(site=np.resize(list("abcd"), len(y))), y)
