"""Awkward but ordinary tables, which must fit."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.exceptions import DataWarning, GroupsWarning

from ..data import assert_same_fit


def balanced(group_sd, n_groups=20, size=8, seed=0):
    rng = np.random.default_rng(seed)
    codes, noise = np.repeat(np.arange(n_groups), size), rng.normal(size=(n_groups, size))
    return pd.DataFrame({"g": codes}), (noise + group_sd * rng.normal(size=(n_groups, 1))).ravel()


def test_groups_unrelated_to_y(Model):
    X, noise = balanced(0)
    noise -= pd.Series(noise).groupby(X["g"]).transform("mean")
    X = X.assign(within=np.cos(np.arange(len(X))), between=np.sin(X["g"]))
    y = 3 * X["within"] + 2 * X["between"] + noise
    model = Model("g", refit=True).fit(X, y)
    expected = LinearRegression().fit(
        X[["within", "between"]],
        getattr(model, "y_corrected_", y),
        getattr(model, "weights_", None),
    )
    assert model.selected_random_ == []
    assert_allclose(model.coef_[1:], expected.coef_)


@pytest.mark.parametrize("group_sd", [0.15, 1e4])
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_tiny_and_huge_group_variances_match_the_closed_form(group_sd, covariance):
    X, y = balanced(group_sd, seed=8)
    within = y.reshape(20, 8).var(axis=1, ddof=1).mean()
    between = y.reshape(20, 8).mean(axis=1).var(ddof=1) - within / 8
    model = MixedLassoRegressor("g", lam=0, reml=True, covariance=covariance).fit(X, y)
    assert between > 0
    assert_allclose([model.sigma2_, model.random_cov_.iloc[0, 0]], [within, between], rtol=1e-4)
    robust = RobustMixedLassoRegressor("g", lam=0, reml=True, covariance=covariance).fit(X, y)
    assert robust.sigma2_ == pytest.approx(within, rel=0.15)
    assert robust.random_cov_.iloc[0, 0] == pytest.approx(between, rel=0.01, abs=0.03)


@pytest.mark.parametrize(
    "params",
    [{}, {"refit": "stepwise"}, {"method": "em", "bound": 0.4}, {"covariance": "diagonal"}],
    ids=str,
)
@pytest.mark.slow
def test_dead_and_dependent_columns(Model, table, params):
    X, y = table
    dummies = pd.get_dummies(X.index % 3).add_prefix("level")
    y = y + 4 * dummies["level1"]
    X = pd.concat(
        [X.assign(one=0.1, zero=0, twin=-2 * X["a"], total=X["b"] + X["c"]), dummies], axis=1
    )
    model = Model("g", **params).fit(X, y)
    coef = pd.Series(model.coef_, X.columns)
    assert not coef[["one", "zero", "twin", "g"]].any()
    assert coef["level1"] - coef["level0"] == pytest.approx(4, abs=1)
    assert model.selected_fixed_ == coef.index[coef != 0].tolist()
    if "method" not in params:  # EM depends on the order of the columns, as published
        reordered = Model("g", **params).fit(X.iloc[:, ::-1], y)
        assert_allclose(reordered.predict(X), model.predict(X), atol=1e-4)
    assert sklmm.diagnose(model, X, y).rows.notna().all().all()


def test_dependent_columns_are_named_without_a_penalty(table):
    X, y = table
    with pytest.warns(DataWarning, match="'one', 'total' are set to 0.*dependent on 'a', 'b'"):
        model = MixedLassoRegressor("g", lam=0, random=["a"]).fit(
            X.assign(one=1, total=X["a"] + X["b"]), y
        )
    assert_same_fit(model, MixedLassoRegressor("g", lam=0, random=["a"]).fit(X, y))


def test_a_covariate_that_is_constant_within_groups(Model, table):
    X, y = table
    X["size"] = np.sin(X["g"]) * 0.1
    model = Model("g").fit(X, y + 200 * X["size"])
    assert "size" in model.selected_fixed_
    assert "size" not in model.random_cov_
    with pytest.warns(GroupsWarning, match="'size'.*constant within"):
        assert "size" in Model("g", random=["size"]).fit(X, y).random_cov_


@pytest.mark.slow
@pytest.mark.parametrize(
    "sizes",
    [[1] * 30 + [6] * 30, [20_000] + [3] * 30, [2] * 100_000, [3] * 100],
    ids=["singletons", "enormous", "many", "short"],
)
def test_awkward_group_sizes_fit_in_linear_memory(Model, sizes):
    X, y = sklmm.datasets.make_mixed_regression(
        len(sizes),
        sizes,
        2 if len(sizes) > 100 else 4,
        random_cov=[[4]],
        random_state=0,
        return_X_y=True,
    )
    tracemalloc.start()
    model = Model("group", random="intercept" if len(sizes) > 100 else "all").fit(X, y)
    report = sklmm.diagnose(model, X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(model.coef_[:2], 1, atol=0.3)
    assert len(report.groups) == len(sizes)
    assert peak < 5e6 + 1500 * len(y)


@pytest.mark.slow
def test_nothing_selected(Model, table):
    X, y = table
    model = Model("g", lam=1e6, fit_intercept=False).fit(X, y)
    assert model.selected_fixed_ == model.selected_random_ == []
    assert not model.predict(X).any()
    assert model.summary().count("None.") == 2
    report = sklmm.diagnose(model, X, y, refit=True, linearization="ridge")
    assert_allclose(report.rows["conditional"], y)
    assert len(report.plot().axes) == 6
    assert "<img" in report.to_html()


@pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
@pytest.mark.parametrize("kind", ["ties", "rare dummy", "weights"])
def test_the_robust_fit_stays_finite(table, kind):
    X, y = table
    weight = np.geomspace(1e-3, 1e4, len(y)) if kind == "weights" else None
    y = y.where(X.index % 5 == 0, 3.0) if kind == "ties" else y
    X = X.assign(rare=X.index < 2) if kind == "rare dummy" else X
    model = RobustMixedLassoRegressor("g").fit(X, y, weight)
    assert np.isfinite([*model.coef_, *model.coef_se_, *model.y_corrected_, model.bic_]).all()
    assert model.converged_
    assert model.sigma2_ > 1e-6 * y.var()
