"""Correlated errors and unequal variances beside nlme's. ``reference/nlme.R`` holds the calls."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklmm

from ..data import read, reference

CASES = {
    "ar1": {"time": "t", "correlation": "ar1"},
    "uneven": {"time": "u", "correlation": "ar1"},
    "noise": {"time": "t", "correlation": "ar1+noise"},
    "variances": {"variance_by": "s"},
    "everything": {"time": "u", "correlation": "ar1+noise", "variance_by": "s"},
    "weights": {"time": "t", "correlation": "ar1", "weight_type": "precision"},
}


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", CASES)
def test_a_stated_model(name, method):
    data, expected = read("series.csv"), reference("nlme")[name][method]
    weight = data["w"] if name == "weights" else None
    model = sklmm.lmer(
        "y ~ a + b + (a | g)", data, method == "reml", sample_weight=weight, **CASES[name]
    )
    assert -2 * model.loglik_ == pytest.approx(expected["deviance"], abs=1e-4)
    assert model.df_ == expected["df"] - 1
    assert_allclose([model.intercept_, *model.coef_], expected["fixed"], rtol=1e-4)
    assert_allclose(model.fixed_cov_, expected["cov"], rtol=1e-3, atol=1e-5)
    assert_allclose(model.random_cov_.to_numpy().ravel(), expected["random"], rtol=2e-3)
    assert model.sigma2_ == pytest.approx(expected["sigma2"], rel=1e-3)
    if expected["ratio"]:
        assert model.sd_ratios_.to_dict() == pytest.approx(
            {"narrow": 1, "wide": expected["ratio"]}, rel=1e-3
        )
    if theirs := expected["correlation"]:
        theirs = [np.exp(-1 / theirs[0]), theirs[1]] if theirs[1:] else [theirs[0], 0]
        assert_allclose(
            [model.rho_ ** (1 / model.time_step_), model.noise_share_], theirs, rtol=1e-3
        )


def test_series_within_nested_groups():
    formula, expected = "y ~ a + b + (a | outer) + (1 | inner)", reference("nlme")["nested"]
    model = sklmm.lmer(
        formula, read("multilevel.csv"), time="t", correlation="ar1", variance_by="arm"
    )
    assert -2 * model.loglik_ == pytest.approx(expected["deviance"], abs=1e-4)
    assert model.rho_ == pytest.approx(expected["rho"], abs=1e-4)
    assert_allclose(model.fixed_cov_, expected["cov"], rtol=1e-3, atol=1e-5)


def test_a_negative_correlation():
    """lme(distance ~ age * sex, random = ~ age | subject, correlation = corAR1())."""
    data = sklmm.datasets.load_dental().frame
    model = sklmm.lmer(
        "distance ~ age * sex + (age | subject)", data, time="age", correlation="ar1"
    )
    assert -2 * model.loglik_ == pytest.approx(428.80764, abs=1e-4)
    assert (model.rho_, model.time_step_) == pytest.approx((-0.47328, 2), abs=1e-4)


def test_a_correlation_near_one():
    """The same call with random = ~ 1 | state and corAR1(form = ~ yr | state)."""
    formula = "log(gsp) ~ log(hwy) + log(pc) + log(emp) + unemp + yr + (1 | state)"
    model = sklmm.lmer(formula, sklmm.datasets.load_munnell().frame, time="yr")
    assert model.correlation_ == "ar1"
    assert -2 * model.loglik_ == pytest.approx(-3761.7736, abs=1e-3)
    assert model.rho_ == pytest.approx(0.98782, abs=1e-4)
