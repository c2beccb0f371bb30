"""Fits at given values of lam share a path, and no result shows it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV, KFold

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor, _sharing
from sklmm._selection import path, paths
from sklmm._sharing import forget_shared

from ..data import clinic


@pytest.fixture
def pilots(monkeypatch):
    """One entry for each pilot that is fitted."""
    fitted, fit_pilot = [], paths.fit_pilot
    monkeypatch.setattr(paths, "fit_pilot", lambda *args: fitted.append(1) or fit_pilot(*args))
    forget_shared()
    return fitted


def numbers(model):
    return np.r_[model.coef_, model.coef_se_, model.loglik_, model.random_cov_.to_numpy().ravel()]


def test_a_grid_search_fits_one_pilot_for_each_fold(table, pilots):
    grid = {"lam": [0.1, 3, 1]}
    GridSearchCV(MixedLassoRegressor("g"), grid, cv=KFold(4), refit=False).fit(*table)
    assert len(pilots) == 4


@pytest.mark.parametrize("has_terms", [False, True])
def test_the_order_of_the_fits_changes_no_digit(table, pilots, has_terms):
    def fit(lam):
        if has_terms:
            formula = "y ~ week * arm + (week | patient)"
            return numbers(MixedLassoRegressor(formula=formula, lam=lam).fit(clinic()))
        return numbers(MixedLassoRegressor("g", lam=lam).fit(*table))

    lams = [2.0, 0.01, 1e4, 0.3, 2.0]
    shared = [fit(lam) for lam in lams]
    assert len(pilots) == 1
    for lam, expected in zip(lams, shared, strict=True):
        forget_shared()
        assert_array_equal(fit(lam), expected)


@pytest.mark.parametrize(
    "params",
    [
        {"covariance": "diagonal"},
        {"keep_fixed": ["c"]},
        {"keep_random": ["c"]},
        {"criterion": "aic"},
        {"hierarchy": True},
        {"tol": 1e-4},
    ],
    ids=str,
)
def test_other_settings_have_a_path_of_their_own(table, pilots, params):
    MixedLassoRegressor("g", lam=1).fit(*table)
    MixedLassoRegressor("g", lam=1, **params).fit(*table)
    assert len(pilots) == 2


def test_so_has_a_response_that_was_changed_in_place(table, pilots):
    (X, y), model = table, MixedLassoRegressor("g", lam=1)
    model.fit(X, y)
    y[0] += 1e-6
    model.fit(X, y)
    assert len(pilots) == 2


def test_an_interrupted_path_is_not_used_again(table, pilots, monkeypatch):
    MixedLassoRegressor("g", lam=0.1).fit(*table)
    with monkeypatch.context() as patch:
        patch.setattr(path.Path, "_weights_after", None)
        with pytest.raises(TypeError):
            MixedLassoRegressor("g", lam=5).fit(*table)
    MixedLassoRegressor("g", lam=5).fit(*table)
    assert len(pilots) == 2


@pytest.mark.parametrize("limit", ["_MOST_ENTRIES", "_MOST_NUMBERS"])
def test_the_path_that_has_waited_longest_makes_room(table, pilots, monkeypatch, limit):
    (X, y), model = table, MixedLassoRegressor("g", lam=1)
    model.fit(X, y)
    ((_, size),) = _sharing._kept.values()
    monkeypatch.setattr(_sharing, limit, 2 if limit == "_MOST_ENTRIES" else 2.5 * size)
    counts = []
    for factor in (2, 1, 3, 1, 2):
        model.fit(X, factor * y)
        counts.append(len(pilots))
    assert counts == [2, 2, 3, 3, 4]


@pytest.mark.parametrize("c_group", [np.inf, 3])
@pytest.mark.slow
def test_robust_fits_share_their_cleanings_and_no_result_shows_it(table, pilots, c_group):
    X, y = table[0], table[1] + 15 * (np.arange(len(table[1])) % 17 == 0)

    def fit(lam, c):
        model = RobustMixedLassoRegressor("g", lam=lam, c=c, c_group=c_group).fit(X, y)
        return np.r_[numbers(model), model.y_corrected_, model.weights_]

    grid = [(2.0, 2.0), (0.1, 1.5), (0.1, 2.0), (30.0, 2.0), (2.0, 1.5)]
    shared = [fit(*each) for each in grid]
    count = len(pilots)
    for each, expected in zip(grid, shared, strict=True):
        forget_shared()
        assert_array_equal(fit(*each), expected)
    assert count < len(pilots) - count
