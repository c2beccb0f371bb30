"""The search: reproducibility, criteria, refits and kept effects."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from sklmm import MixedLassoRegressor
from sklmm._selection.screening import lasso_on_rows
from sklmm.datasets import load_munnell, load_sleepstudy, make_mixed_regression

from ..data import assert_same_fit, panel, read_xy


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"refit": True},
        {"refit": "stepwise", "reml": True},
        {"lam": [0, 0.7, 3.3, 50]},
        {"covariance": "diagonal"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_chosen_lam_reproduces_the_search(Model, params):
    X, y = load_munnell(return_X_y=True)
    search = Model("state", random=["log_emp", "unemp", "yr"], **params).fit(X, y)
    assert_same_fit(search, clone(search).set_params(lam=search.lam_).fit(X, y), rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_em_is_reproduced_by_its_bound_and_by_its_lam(Model, seed):
    X, y = panel(seed)
    search = Model("g", method="em", bound=[0.6, 0.5, 0.4]).fit(X, y)
    assert_same_fit(search, clone(search).set_params(bound=search.bound_).fit(X, y), rtol=1e-9)
    assert_same_fit(
        search, clone(search).set_params(bound=None, lam=search.lam_).fit(X, y), rtol=1e-9
    )


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_em_by_lam_and_by_bound_meet_at_their_limit(table, covariance):
    params = {"method": "em", "random": "intercept", "covariance": covariance, "tol": 1e-10}
    priced = MixedLassoRegressor("g", lam=2.0, **params).fit(*table)
    bounded = MixedLassoRegressor("g", bound=priced.bound_, **params).fit(*table)
    assert bounded.lam_ == pytest.approx(2.0, rel=1e-3)
    assert_same_fit(priced, bounded, rtol=1e-3)


@pytest.mark.parametrize(
    ("criterion", "cost"), [("bic", None), ("ebic", None), ("aic", 2), (9.5, 9.5)]
)
def test_criteria_follow_their_formulas(table, criterion, cost):
    X, y = table
    model = MixedLassoRegressor("g", criterion=criterion).fit(X, y)
    path = model.path_
    df = 1 + path["n_fixed"] + path["n_random"] * (path["n_random"] + 1) // 2
    expected = -2 * path["loglik"] + df * (cost or np.log(len(y)))
    if criterion == "ebic":
        expected += 2 * path["n_fixed"] * np.log(3) + 2 * path["n_random"] * np.log(4)
    assert_allclose(path["criterion"], expected)
    assert model.lam_ == path["lam"][expected.idxmin()]
    assert_allclose(model.coef_path_.loc[expected.idxmin()], model.coef_)
    assert_allclose(model.random_sd_path_.loc[expected.idxmin()] ** 2, np.diag(model.random_cov_))
    assert model.bic_ - model.aic_ == pytest.approx(model.df_ * (np.log(len(y)) - 2))


@pytest.mark.parametrize("method", ["path", "em"])
@pytest.mark.parametrize("reml", [False, True])
def test_a_refit_is_the_ordinary_fit_of_the_selection(table, method, reml):
    X, y = table
    model = MixedLassoRegressor("g", method=method, refit=True, reml=reml).fit(X, y)
    assert (model.selected_fixed_, model.selected_random_) == (["a", "b"], ["intercept", "a"])
    assert_same_fit(
        model, MixedLassoRegressor("g", fixed=["a", "b"], random=["a"], lam=0, reml=reml).fit(X, y)
    )


@pytest.mark.parametrize("lam", [None, 1e4])
@pytest.mark.slow
def test_stepwise_finds_the_best_of_all_subsets(table, lam):
    X, y = table
    subsets = [list(some) for k in range(4) for some in itertools.combinations("abc", k)]
    best = min(
        MixedLassoRegressor("g", fixed=f, random=r, lam=0).fit(X, y).bic_
        for f in subsets
        for r in subsets
    )
    assert MixedLassoRegressor("g", refit="stepwise", lam=lam).fit(X, y).bic_ == pytest.approx(best)


@pytest.mark.parametrize("method", ["path", "em"])
def test_kept_effects_survive_any_penalty(table, method):
    X, y = table
    model = MixedLassoRegressor(
        "g", method=method, lam=1e5, keep_fixed=["c"], keep_random=["intercept"]
    ).fit(X, y)
    plain = MixedLassoRegressor("g", fixed=["c"], random="intercept", lam=0).fit(X, y)
    assert (model.selected_fixed_, model.selected_random_) == (["c"], ["intercept"])
    assert model.loglik_ == pytest.approx(plain.loglik_, abs=1e-3)
    assert model.get_support().tolist() == [False, False, True, True]


def test_a_fit_that_stops_early_says_so(Model, table):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = Model("g", lam=0, max_iter=1).fit(*table)
    assert not model.converged_
    assert "did not converge" in model.summary()


def test_verbose_shows_a_progress_bar(table, capsys):
    MixedLassoRegressor("g").fit(*table)
    assert not capsys.readouterr().err
    MixedLassoRegressor("g", verbose=True).fit(*table)
    assert "steps" in capsys.readouterr().err


def test_the_working_set_lasso_is_optimal_over_all_columns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 600)) + rng.normal(size=(40, 1))
    y = x[:, :3].sum(axis=1) + rng.normal(size=40)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(x, y).coef_
    assert_allclose(lasso_on_rows(x, y, np.full(600, 4.0), np.zeros(600)), expected, atol=1e-7)


def test_wide_data(Model):
    simulated = make_mixed_regression(30, 10, 5000, coef=[1] * 5, random_cov=[[4]], random_state=0)
    model = Model("group", random="intercept", criterion="ebic").fit(
        simulated.data, simulated.target
    )
    assert set(simulated.true_fixed) <= set(model.selected_fixed_)
    assert len(model.selected_fixed_) <= 7
    assert model.coef_path_.shape[1] == 5001


@pytest.mark.parametrize("params", [{"random": "intercept"}, {"covariance": "diagonal"}], ids=str)
def test_riboflavin_fits_without_interpolating(Model, params):
    X, y = read_xy("riboflavin_v100.csv", "log_riboflavin")
    model = Model("batch", **params).fit(X, y)
    assert 0 < len(model.selected_fixed_) < 36
    assert 0.02 < model.sigma2_ / y.var() < 0.5


def test_the_guard_against_saturation_spares_a_huge_variance():
    simulated = make_mixed_regression(60, 3, 4, random_cov=[[1e8]], random_state=0)
    model = MixedLassoRegressor("group").fit(simulated.data, simulated.target)
    spread = pd.Series(simulated.random_effects["intercept"]).var(ddof=0)
    assert model.random_cov_.iloc[0, 0] == pytest.approx(spread, rel=0.1)
    assert model.sigma2_ == pytest.approx(1, abs=0.3)
    assert model.selected_fixed_ == ["x1", "x2"]


def test_a_bound_that_does_not_bind_gives_the_fit_of_lam_zero():
    X, y = load_sleepstudy(return_X_y=True)
    search = MixedLassoRegressor("subject", method="em").fit(X, y)
    assert (search.bound_, search.lam_) == (1, 0)
    assert_same_fit(search, clone(search).set_params(lam=0).fit(X, y), rtol=1e-9)
