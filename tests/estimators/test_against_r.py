"""Agreement with lme4 and Pen.LME. Each reference file holds the R call of every case."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator

from sklmm import MixedLassoRegressor
from sklmm.diagnostics import LeverageDiagnostics

from .. import dense
from ..data import read, read_xy, reference

LME4 = reference("lme4")["cases"]


def fit_case(name, reml):
    case = LME4[name]
    frame = read(case["file"])
    X, y = frame[[*case["fixed"], case["group"]]], frame[case["response"]]
    weight = (
        frame[case["weights"]] / frame[case["weights"]].mean()
        if case["weights"]
        else np.ones(len(y))
    )
    model = MixedLassoRegressor(
        case["group"], random=case["random"], covariance=case["covariance"], lam=0, reml=reml
    )
    return model.fit(X, y, sample_weight=weight), X, y, weight


def assert_matches(name, kind, expected):
    model, X, y, weight = fit_case(name, kind == "reml")
    # lme4 reads weights as precisions, which adds this constant.
    assert -2 * model.loglik_ - np.log(weight).sum() == pytest.approx(
        expected["deviance"], abs=1e-4
    )
    assert (
        np.abs(
            (np.append(model.intercept_, model.coef_[:-1]) - expected["coef"]) / expected["se"]
        ).max()
        < 1e-3
    )
    assert_allclose(model.summary().fixed_effects["std_error"], expected["se"], rtol=5e-4)
    assert_allclose(model.sigma2_, expected["sigma2"], rtol=5e-4)
    assert_allclose(model.random_cov_, expected["random_cov"], rtol=5e-4)
    effects = model.random_effects_.rename(index=str).loc[expected["first_groups"]]
    assert_allclose(effects, expected["first_random_effects"], rtol=5e-4)
    assert_allclose(model.predict(X)[:5], expected["first_fitted"], rtol=5e-4)
    hat = LeverageDiagnostics(FrozenEstimator(model)).fit(X, y, weight).rows_["leverage"]
    assert_allclose(hat[:5], expected["first_hatvalues"], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (name, kind)
        for name in LME4
        for kind in ("ml", "reml")
        if (name, kind) != ("castnet", "reml")
    ],
)
def test_matches_lme4(name, kind):
    assert_matches(name, kind, LME4[name][kind])


def test_castnet_reml_matches_lme4_once_lme4_is_restarted():
    assert_matches("castnet", "reml", reference("lme4_castnet_reml")["reml"])


def test_the_first_castnet_reml_reference_is_not_the_optimum():
    model, X, y, _ = fit_case("castnet", reml=True)
    design, Z = (
        dense.columns(X, ["intercept", *X.columns[:-1]]),
        dense.columns(X, model.random_cov_.index),
    )
    labels = X["site"].to_numpy()

    def criterion(coef, cov, sigma2):
        omega = sigma2 * np.eye(len(y)) + (labels[:, None] == labels) * (Z @ cov @ Z.T)
        extra = np.linalg.slogdet(design.T @ np.linalg.solve(omega, design) / (2 * np.pi))[1]
        return dense.deviance(y.to_numpy() - design @ coef, Z, labels, cov, sigma2) + extra

    stuck = LME4["castnet"]["reml"]
    ours = criterion(
        np.append(model.intercept_, model.coef_[:-1]), model.random_cov_.to_numpy(), model.sigma2_
    )
    assert criterion(
        stuck["coef"], np.array(stuck["random_cov"]), stuck["sigma2"]
    ) == pytest.approx(stuck["deviance"], abs=1e-4)
    assert ours == pytest.approx(-2 * model.loglik_, abs=1e-4)
    assert ours < stuck["deviance"] - 80


def test_seventeen_random_effects_reach_lme4s_optimum():
    # lmer(y ~ 0 + so2 + ... + c3 + (1 + so2 + ... + c3 | station)) ends at -607.408.
    model = MixedLassoRegressor("station", lam=0, reml=True, fit_intercept=False)
    assert -2 * model.fit(*read_xy("beijing_monthly_design.csv", "y")).loglik_ <= -607.4


@pytest.mark.parametrize(("name", "expected"), reference("pen_lme")["cases"].items())
def test_em_matches_pen_lme(name, expected):
    X, y = read_xy(name, "y")
    model = MixedLassoRegressor(
        "g",
        fixed=[f"x{j}" for j in range(1, 10)],
        random=["z1", "z2", "z3"],
        method="em",
        fit_intercept=False,
    ).fit(X, y)
    assert model.bound_ == expected["bound"]
    assert_allclose(model.coef_[1:10], expected["coef"], atol=0.005)
    assert_allclose(np.sqrt(np.diag(model.random_cov_)), expected["random_sd"], atol=0.005)
    assert model.bic_ == pytest.approx(expected["bic"], abs=0.02)


@pytest.mark.parametrize(
    ("name", "group", "refit", "most"),
    [
        ("beijing_monthly_design.csv", "station", False, -535),
        ("beijing_monthly_design.csv", "station", "stepwise", -550),
        ("castnet_annual_design.csv", "site", False, -2895),
        ("castnet_annual_design.csv", "site", "stepwise", -2965),
    ],
)
def test_bic_on_real_data(name, group, refit, most):
    assert MixedLassoRegressor(group, refit=refit).fit(*read_xy(name, "y")).bic_ <= most
