"""Choosing effects and errors together."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm._inference.satterthwaite import _errors_unidentified
from sklmm.exceptions import DataWarning, InputError

from .. import dense
from ..data import no_warnings, series

CANDIDATES = {"fixed": ["a", "b", "c", "t"], "random": ["a", "b", "c", "t"]}


@pytest.mark.parametrize(
    ("design", "expected"),
    [({"rho": 0}, None), ({"rho": 0.7}, "ar1"), ({"rho": 0.85, "noise": 0.3}, "ar1+noise")],
    ids=str,
)
@pytest.mark.slow
def test_the_true_effects_and_errors_are_found(Model, design, expected):
    X, y = series(n_groups=50, length=25, **design)
    model = Model("g", time="t", **CANDIDATES).fit(X, y)
    assert (model.selected_fixed_, model.selected_random_) == (["a", "b"], ["intercept", "a"])
    assert model.correlation_ == expected
    assert model.df_ == 6 + [None, "ar1", "ar1+noise"].index(expected)
    assert clone(model).set_params(lam=model.lam_).fit(X, y).bic_ == model.bic_


def test_without_its_time_a_series_passes_for_a_random_slope():
    X, y = series(n_groups=50, length=25)
    assert "t" in MixedLassoRegressor("g", **CANDIDATES).fit(X, y).selected_random_


@pytest.mark.parametrize("params", [{"refit": "stepwise"}, {"lam": 1.0}], ids=str)
def test_a_selection_has_the_errors_and_the_tests_of_that_model_stated(params):
    X, y = series(n_groups=30, ratio=2)
    shared = {"time": "t", "variance_by": "s", "reml": "refit" in params}
    model = MixedLassoRegressor("g", **CANDIDATES, **shared, **params).fit(X, y)
    stated = MixedLassoRegressor("g", fixed=["a", "b"], random=["a"], lam=0, **shared).fit(X, y)
    assert model.rho_ == pytest.approx(stated.rho_, rel=1e-3)
    assert_allclose(model.sd_ratios_, stated.sd_ratios_, rtol=1e-3)
    assert_allclose(model.anova(), stated.anova(), rtol=2e-3, atol=1e-9)
    residual = y - model.predict(X, level="population")
    z, labels = dense.columns(X, model.random_cov_.index), X["g"].to_numpy()
    cov = (labels[:, None] == labels) * (z @ model.random_cov_.to_numpy() @ z.T)
    cov += model.sigma2_ * dense.error_cov(model, X)
    deviance = np.linalg.slogdet(2 * np.pi * cov)[1] + residual @ np.linalg.solve(cov, residual)
    if shared["reml"]:
        deviance -= np.linalg.slogdet(2 * np.pi * model.fixed_cov_)[1]
    assert -2 * model.loglik_ == pytest.approx(deviance)


def test_the_degrees_of_freedom_allow_for_the_errors_parameters():
    X, y = series(n_groups=8, length=10, ratio=2)
    model = sklmm.lmer(
        "y ~ b + t + (1 | g)",
        X.assign(y=y - 2 * X["a"]),
        time="t",
        correlation="ar1",
        variance_by="s",
    )
    x, labels, y = dense.columns(X, ["intercept", "b", "t"]), X["g"].to_numpy(), y - 2 * X["a"]

    def at(theta):
        size = np.where(X["s"] == "wide", theta[3], theta[2])
        cov = dense.error_correlation(labels, X["t"].to_numpy(), theta[1], 0) * size * size[:, None]
        inverse = np.linalg.inv(cov + theta[0] * (labels[:, None] == labels))
        coef_cov = np.linalg.inv(x.T @ inverse @ x)
        residual = y - x @ coef_cov @ x.T @ inverse @ y
        logdets = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(coef_cov)[1]
        return np.append((residual @ inverse @ residual - logdets) / 2, coef_cov.diagonal())

    theta = np.r_[model.random_cov_.iloc[0, 0], model.rho_, model.sd_ratios_ * model.sigma2_**0.5]
    steps = 1e-3 * np.eye(4)

    def gradient(theta):
        return np.array([at(theta + step) - at(theta - step) for step in steps]) / 2e-3

    hessian = np.array([gradient(theta + step) - gradient(theta - step) for step in steps]) / 2e-3
    change = gradient(theta)[:, 1:]
    expected = (
        2 * at(theta)[1:] ** 2 / np.diag(change.T @ np.linalg.solve(hessian[:, :, 0], change))
    )
    assert_allclose(model.summary().fixed_effects["df"], expected, rtol=2e-3)


def test_error_structures_are_compared_where_they_are_nested():
    X, y = series()
    settings = {
        "plain": {},
        "ar1": {"time": "t", "correlation": "ar1"},
        "variances": {"variance_by": "s"},
    }
    settings["noise"] = {"time": "t", "correlation": "ar1+noise"}
    fits = {
        name: sklmm.lmer("y ~ a + b + (a | g)", X.assign(y=y), **each)
        for name, each in settings.items()
    }
    table = sklmm.compare(**fits)
    assert table["against"].to_dict() == {
        "plain": "",
        "ar1": "plain",
        "variances": "plain",
        "noise": "ar1",
    }
    assert table.loc["ar1", "bic"] == pytest.approx(fits["ar1"].criterion_)


@pytest.mark.parametrize("correlation", ["ar1", "ar1+noise"])
@pytest.mark.slow
def test_one_long_series_among_short_ones(correlation):
    parts = series(n_groups=1, length=100_000, kept=1), series(1, n_groups=50)
    X = pd.concat([parts[0][0].assign(g=-1), parts[1][0]])
    model = MixedLassoRegressor(
        "g", fixed=["a", "b"], random=["a"], time="t", correlation=correlation, lam=0
    )
    assert model.fit(X, pd.concat([parts[0][1], parts[1][1]])).rho_ == pytest.approx(0.7, abs=0.01)


def test_one_series_with_no_groups_is_a_regression_with_ar1_errors(Model):
    X, y = series(n_groups=1, length=300, rho=0.8)
    X = X[["a", "b", "t"]]
    with no_warnings():
        model = Model(random=None, time="t").fit(X, y)
        report = sklmm.diagnose(model, X, y)
    assert model.rho_ == pytest.approx(0.8, abs=0.1)
    assert report.rows["cholesky"].var() == pytest.approx(1, abs=0.1)
    assert 1 - model.score(X, y) < np.var(y - model.predict(X, serial=False)) / np.var(y) / 2


def test_errors_that_the_data_cannot_determine_draw_a_warning():
    X, y = series(n_groups=60, length=2, rho=0.3, kept=1)
    with pytest.warns(DataWarning, match="cannot tell the errors' parameters"):
        sklmm.lmer("y ~ a + b + (1 | g)", X.assign(y=y), time="t", correlation="ar1")
    X, y = series(rho=0)
    X.loc[0, "s"] = "single"
    with pytest.warns(DataWarning, match="all but 0 where 's' is 'single'"):
        sklmm.lmer("y ~ a + b + s + (a | g)", X.assign(y=y), reml=False, variance_by="s")


@pytest.mark.parametrize("ratio", [1, 30])
@pytest.mark.slow
def test_outliers_and_leverage_points_leave_the_robust_errors_alone(ratio):
    X, y = series(n_groups=40, length=20, ratio=ratio)
    params = {"fixed": ["a", "b", "c"], "random": ["a", "c"], "time": "t", "variance_by": "s"}
    clean = MixedLassoRegressor("g", **params).fit(X, y)
    bad, fits = X.index % 20 == 0, []
    for size in (1e3, 1e6):
        spoiled = (
            X.assign(b=X["b"] + size * (X.index % 50 == 1)),
            y + size * bad * (-1) ** (X.index // 20).to_numpy(),
        )
        fits.append(model := RobustMixedLassoRegressor("g", **params).fit(*spoiled))
        assert model.outliers_[bad].all()
        assert (model.selected_fixed_, model.correlation_) == (["a", "b"], "ar1")
        assert model.rho_ == pytest.approx(clean.rho_, abs=0.05)
        assert_allclose(model.sd_ratios_, clean.sd_ratios_, rtol=0.1)
        assert (np.abs(model.coef_[:2] - [2, -1]) <= 2 * model.coef_se_[:2]).all()
        assert (model.coef_se_ <= 1.3 * clean.coef_se_).all()
    assert_allclose(*(fit.predict(X.assign(t=20)) for fit in fits), atol=0.05 * ratio)


def test_the_robust_fit_clips_each_rows_residual_given_all_others():
    X, y = series(n_groups=20, noise=0.2, rho=0.9)
    y[::15] += 8
    model = RobustMixedLassoRegressor(
        "g", fixed=["a", "b"], random=["a"], lam=0, leverage=None, time="t", tol=1e-9
    )
    expected = dense.Dense(model.fit(X, y), X, y)
    residuals = expected.Vi @ (model.y_corrected_ - expected.X @ expected.beta)
    sizes = residuals / np.sqrt(expected.Vi.diagonal()) / model.scale_
    assert_allclose(
        sizes[model.outliers_], 2 * np.sign(y - model.y_corrected_)[model.outliers_], rtol=1e-3
    )
    assert (np.abs(sizes[~model.outliers_]) < 2.002).all()


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-4, 1, 1e4], [1e4, 1e2, 1e-4]])
def test_whether_the_errors_are_determined_does_not_depend_on_units(units):
    scores = np.random.default_rng(0).normal(size=(20, 3)) * units
    assert not _errors_unidentified(scores.T @ scores, 1)
    scores[:, 2] = units[2] * (scores[:, 0] / units[0] - scores[:, 1] / units[1])
    assert _errors_unidentified(scores.T @ scores, 1)


def test_cut_points_give_the_variances_of_a_binned_column(Model):
    X, y = series(ratio=1.0)
    params = {"fixed": ["a", "b"], "random": ["a"], "lam": 0}
    binned = X.assign(bin=pd.cut(X["t"], [-np.inf, 3, 7, np.inf]).cat.codes)
    expected = Model("g", variance_by="bin", **params).fit(binned, y)
    model = pickle.loads(pickle.dumps(Model("g", variance_by={"t": [7, 3]}, **params).fit(X, y)))
    assert model.sd_ratios_.index.tolist() == ["(-inf, 3]", "(3, 7]", "(7, inf]"]
    assert_allclose(model.sd_ratios_, expected.sd_ratios_)
    assert_allclose(model.predict(X, return_std=True), expected.predict(binned, return_std=True))


@pytest.mark.parametrize("given", [{"s": [1]}, {"t": []}, {"t": [np.nan]}, {"t": [1], "a": [0]}])
def test_faulty_cut_points_are_explained(given):
    with pytest.raises(InputError, match="one column of numbers and its finite cut points"):
        MixedLassoRegressor("g", variance_by=given).fit(*series())
