"""What the verdict says is true, and what it advises has been tried."""

import copy
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import sklmm
from sklmm import MixedLassoRegressor
from sklmm._report import trials

from ..data import read
from .test_verdict import fitted_by, report_of, study

pytestmark = pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")


def cured(finding, scope):
    names = {name: copy.deepcopy(each) for name, each in scope.items() if name in "model data X y"}
    exec(finding.cure, names := names | {"sklmm": sklmm, "np": np})
    return names["model"]


def stated_gain(finding):
    return float(re.search(r"lowers BIC by ([\d,.]*\d)", finding.text)[1].replace(",", ""))


def test_of_the_cures_for_unequal_variances_the_one_that_helps_most_is_offered():
    """A variance for each treatment gains 31, and the logarithm with its Jacobian loses 10."""
    data = read("ratpups.csv")
    model = sklmm.lmer("weight ~ Treatment + sex + Lsize + (1 | Litter)", data)
    [finding] = [each for each in sklmm.diagnose(model, data).verdict if each.kind == "variance"]
    assert "variance_power='fitted'" in finding.cure
    assert stated_gain(finding) == 57


def test_a_cure_for_a_part_of_the_spread_leaves_the_fault_its_name_and_its_gravity():
    rng, g = np.random.default_rng(0), np.arange(600) // 10
    X = pd.DataFrame({"a": rng.normal(size=600), "g": g})
    mean = X["a"] + 2 * rng.normal(size=60)[g]
    y = mean + rng.normal(size=600) * np.exp(0.25 * mean)
    report = sklmm.diagnose(MixedLassoRegressor("g", random="intercept").fit(X, y), X, y)
    lead = report.verdict[0]
    assert "where the fitted value is high" in lead.text
    assert "variance_by={'a'" in lead.cure
    assert lead.gravity > 2 * stated_gain(lead)


@pytest.mark.parametrize("door", ["formula", "frame"])
@pytest.mark.slow
def test_the_gain_of_a_logarithm_allows_for_its_jacobian(door):
    X, y = study()
    scope = fitted_by(door, X, y := np.exp(y / 6))
    finding = next(each for each in report_of(scope).verdict if "log(y)" in each.cure)
    gain = scope["model"].criterion_ - cured(finding, scope).criterion_ - 2 * np.log(y).sum()
    assert finding.gravity == pytest.approx(gain)
    assert stated_gain(finding) == round(gain)


def test_a_logarithm_that_does_harm_is_not_offered():
    X, y = study("skewness")
    verdict = report_of(fitted_by("formula", X, y - y.min() + 0.01)).verdict
    [finding] = [each for each in verdict if each.kind == "skewness"]
    assert "log" not in finding.cure
    assert finding.text.endswith("No change to the model that was tried lowers BIC.")


@pytest.mark.parametrize("door", ["formula", "frame", "array"])
def test_a_cured_variance_predicts_at_new_values_from_the_same_columns(door):
    X, y = study("variance along a")
    scope = fitted_by(door, X, y - 30)
    new = X.head(2).assign(a=[-0.123, 4.567])
    model = cured(report_of(scope).verdict[0], scope)
    narrow, wide = model.predict(new.to_numpy() if door == "array" else new, return_std=True)[1]
    assert wide > 2 * narrow


@pytest.mark.slow
def test_a_large_table_is_tried_on_a_sample_of_whole_groups(monkeypatch):
    scope = fitted_by("formula", *study("serial"))
    whole = report_of(scope).verdict[0]
    monkeypatch.setattr(trials, "_MOST_ROWS", 205)
    part = report_of(scope).verdict[0]
    assert "On a sample of 50% of the rows" in part.text
    assert part.cure == whole.cure
    assert stated_gain(part) == round(part.gravity / 2)
    assert part.gravity == pytest.approx(whole.gravity, rel=0.4)


def test_findings_on_one_group_are_one_finding_that_says_what_changes_without_it():
    X, y = study()
    X.loc[X["g"] == 7, "b"] *= 5
    data = X.assign(y=y + X["b"] + 3 * X["b"] * (X["g"] == 7))
    model = sklmm.lmer("y ~ a + b + (a | g)", data)
    [finding] = [each for each in sklmm.diagnose(model, data).verdict if "g 7" in each.text]
    assert "Responses far" in finding.text
    assert "A strong pull" in finding.text
    assert "which include all of g 7, the" in finding.text
    assert "the conclusions change: 'b' is no longer significant" in finding.text
    data = X.assign(y=study("outlying rows")[1], b=study()[0]["b"])
    harmless = sklmm.diagnose(sklmm.lmer("y ~ a + b + (a | g)", data), data).verdict[0]
    assert "no conclusion changes" in harmless.text


def test_powers_are_centred_even_near_zero():
    assert "I((a - 1.9)^2)" in report_of(fitted_by("formula", *study("curvature"))).verdict[0].cure


def test_a_response_of_two_values_is_named_and_never_sent_to_the_robust_fit():
    data = sklmm.datasets.load_wage_panel().frame
    verdict = sklmm.diagnose(sklmm.lmer("union ~ educ + exper + (1 | nr)", data), data).verdict
    assert verdict[0].kind == "response"
    assert "two values" in verdict[0].text
    assert not any("robust" in each.cure for each in verdict)


@pytest.mark.parametrize(
    ("fault", "words"),
    [("curvature", "in column 10:"), ("serial", "time=12."), ("outlying groups", ": group 7")],
)
def test_columns_go_by_their_integer_labels(fault, words):
    text = " ".join(report_of(fitted_by("numbered", *study(fault))).findings)
    assert words in text
    assert not re.search(r"\bx\d", text)


def test_a_trial_changes_neither_the_model_nor_the_table():
    X, y = study("curvature")
    model = MixedLassoRegressor("g", random=["a"]).fit(X, y)
    table, coef = X.copy(), model.coef_.copy()
    assert "X['a^2']" in sklmm.diagnose(model, X, y).verdict[0].cure
    pd.testing.assert_frame_equal(X, table)
    np.testing.assert_array_equal(model.coef_, coef)


def test_a_report_on_a_pipeline_says_what_the_cures_speak_of():
    X, y = sklmm.datasets.load_dental(return_X_y=True)
    pipeline = make_pipeline("passthrough", MixedLassoRegressor("subject")).fit(X, y)
    note = "In the cures, model is the MixedLassoRegressor inside the Pipeline"
    assert any(each.startswith(note) for each in sklmm.diagnose(pipeline, X, y).findings)
    assert "In the cures" not in repr(sklmm.diagnose(pipeline[-1], X, y))


def test_a_flag_gives_the_distance_from_what_the_other_rows_predict():
    data = sklmm.datasets.load_dental().frame
    model = sklmm.lmer(
        "distance ~ age * sex", data, group="subject", time="age", correlation="unstructured"
    )
    report = sklmm.diagnose(model, data)
    flag = report.flags.query("level == 'row'").iloc[0]
    rows = data[data["subject"] == flag["group"]].sort_values("age")
    residuals = report.rows.loc[rows.index, "marginal"].to_numpy()
    precision, j = np.linalg.inv(model.error_cov_), rows.index.get_loc(flag["row"])
    given_others = precision[j] @ residuals / precision[j, j] ** 0.5
    assert flag["value"] == pytest.approx(given_others, rel=0.05)  # beta is estimated too
    assert f"{abs(flag['value']):.1f} standard deviations" in flag["reason"]
    assert "what the other rows predict" in flag["reason"]


@pytest.mark.parametrize("inference", ["kenward-roger", "satterthwaite"])
def test_a_robust_cure_says_if_it_changes_the_tests(inference):
    data = sklmm.datasets.load_dental().frame
    model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data, inference=inference)
    is_said = "no Kenward-Roger tests" in sklmm.diagnose(model, data).findings[-1]
    assert is_said == (inference == "kenward-roger")
