"""Stated models beside lmerTest's. ``reference/lmertest.R`` holds the calls."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklmm

from ..data import read, reference

LMERTEST = reference("lmertest")
FIRST = LMERTEST["cases"][0]["formula"]


@pytest.fixture
def data():
    return read("clinic.csv").astype({"fasted": float})


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    "case",
    LMERTEST["cases"] + LMERTEST["factors"],
    ids=lambda case: case["formula"] + " weighted" * case["weighted"],
)
def test_a_stated_model(data, case, method):
    data = read("multilevel.csv") if case in LMERTEST["factors"] else data
    weights = {"sample_weight": data["w"], "weight_type": "precision"} if case["weighted"] else {}
    model, expected = sklmm.lmer(case["formula"], data, method == "reml", **weights), case[method]
    assert -2 * model.loglik_ == pytest.approx(expected["deviance"], abs=1e-5)
    assert model.sigma2_ == pytest.approx(expected["sigma2"], rel=1e-4)
    assert_allclose(model.predict(data.head(6)), expected["fitted"], rtol=1e-4)
    fixed = model.summary().fixed_effects[["estimate", "std_error", "df", "t", "p_value"]]
    assert_allclose(fixed, expected["fixed"], rtol=1e-3, atol=1e-5)
    # Without the term site, lmerTest misses that arm:site contains arm, and tests it at one site.
    first = int("arm / site" in case["formula"])
    assert_allclose(model.anova()[first:], expected["anova"][first:], rtol=1e-3, atol=1e-5)


def test_the_test_of_an_outer_factor_does_not_depend_on_the_inner_baseline(data):
    tests = (
        sklmm.lmer(f"y ~ arm / relevel(site, '{level}') + (1 | patient)", data).anova()["F"]
        for level in "ad"
    )
    assert_allclose(*tests, rtol=1e-6)


def test_the_covariance_of_the_estimates(data):
    model = sklmm.lmer(FIRST, data)
    assert_allclose(model.fixed_cov_, LMERTEST["vcov"], rtol=1e-3, atol=1e-6)
    assert model.fixed_cov_.index.tolist() == ["intercept", *model.coef_names_]
    assert model.coef_names_[:3] == ["week", "arm[T.high]", "arm[T.low]"]


MATRIX = np.array([[0, 0, 1, 0, 0, 0, 0, 4, 0], [0, 0, 0, 1, 0, 0, 0, 0, 4]])


@pytest.mark.parametrize(
    "spec",
    [
        ["arm[T.high] + 4 * week:arm[T.high]", "(2*arm[T.low] + week:arm[T.low]*8) / 2"],
        {
            "high": {"arm[T.high]": 1, "week:arm[T.high]": 4},
            "low": "-(-4 * `week:arm[T.low]` - arm[T.low])",
        },
        MATRIX,
        MATRIX.tolist(),
    ],
    ids=["text", "labelled", "matrix", "lists"],
)
def test_contrasts(data, spec):
    model = sklmm.lmer(FIRST, data)
    columns = ["estimate", "std_error", "df", "t", "lower", "upper", "p_value"]
    assert_allclose(model.contrast(spec)[columns], LMERTEST["contrasts"], rtol=1e-3)
    assert_allclose(model.contrast(spec, joint=True).iloc[0], LMERTEST["joint"], rtol=1e-3)


def test_a_joint_test_leaves_out_implied_rows(data):
    test = sklmm.lmer(FIRST, data).contrast(np.vstack([MATRIX, MATRIX.sum(axis=0)]), joint=True)
    assert_allclose(test.iloc[0], LMERTEST["joint"], rtol=1e-3)


def test_the_likelihood_ratio_test(data):
    smaller = sklmm.lmer("y ~ week + arm + site + (1 | patient)", data)
    table = sklmm.compare(sklmm.lmer(FIRST, data), smaller=smaller)
    assert table.index.tolist() == ["smaller", "model1"]
    row = table.loc["model1", ["loglik", "chi2", "chi2_df", "p_value"]].astype(float)
    assert_allclose(row, LMERTEST["comparison"], rtol=1e-4)
