"""The diagnostics of generalized models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import sklmm
from sklmm._report import generalized_findings
from sklmm._report.generalized_findings import GeneralizedCures
from sklmm.exceptions import InputError

from .data import FAMILIES, table

STATED = "y ~ x + (1 | g)"


def diagnosed(data, family, formula=STATED):
    return sklmm.diagnose(sklmm.glmer(formula, data, family), data)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_right_model_has_normal_residuals_and_no_finding(family):
    data = table(family, groups=100).sample(frac=1, random_state=0)
    report = diagnosed(data, family)
    assert report.verdict == []
    assert stats.kstest(report.rows["quantile_residual"], "norm").pvalue > 0.01
    assert_allclose(report.rows["y"], data["y"])
    assert report.rows.index.equals(data.index)


def test_a_held_out_mean_is_that_of_the_other_rows():
    data = table("poisson")
    model = sklmm.glmer(STATED, data, "poisson")
    effects = np.linspace(-4, 4, 801)
    means = np.exp(model.intercept_ + model.coef_[0] * data[["x"]][:10].to_numpy() + effects)
    posterior = stats.poisson.pmf(data[["y"]][1:10], means[1:]).prod(axis=0)
    posterior *= stats.norm.pdf(effects, scale=model.random_cov_.iloc[0, 0] ** 0.5)
    held_out = sklmm.diagnose(model, data).rows["held_out"][0]
    assert held_out == pytest.approx(np.average(means[0], weights=posterior), rel=0.02)


@pytest.mark.parametrize("bars", ["(1 | g)", "(1 | g) + (1 | h)"])
def test_cooks_distance_is_near_that_of_refits(bars):
    data = table("poisson", extra=lambda data: np.sin(data["h"]) / 2)
    data["h"] = data["h"] if "h" in bars else 0
    by, formula = "h" if "h" in bars else "g", f"y ~ x + idle + {bars}"
    model = sklmm.glmer(formula, data, "poisson")
    distances = sklmm.diagnose(model, data).groups["cooks_distance"]
    without = sklmm.glmer(formula, data[data[by] != distances.idxmax()], "poisson")
    change = np.r_[without.intercept_ - model.intercept_, without.coef_ - model.coef_]
    expected = change @ np.linalg.solve(model.fixed_cov_, change) / 3
    assert distances.max() == pytest.approx(expected, rel=0.15)


def with_more_zeros():
    data = table("negative_binomial", groups=60, extra=lambda data: 2.5)
    return data.assign(y=data["y"] * (data["idle"] < 1))


FAULTS = {
    "overdispersion": ("poisson", lambda: table("negative_binomial", extra=lambda data: 1.0)),
    "zeros": ("negative_binomial", with_more_zeros),
    "curvature": ("binomial", lambda: table("binomial", extra=lambda data: -(data["x"] ** 2))),
    "outlying groups": ("poisson", lambda: table("poisson", 0, 80, extra=lambda d: 4 * (d.g == 7))),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_a_planted_fault_leads_the_verdict_with_its_picture(kind):
    family, make = FAULTS[kind]
    report = diagnosed(data := make(), family)
    assert report.verdict[0].kind == kind
    assert report.verdict[0].plot().artists_["points"] is not None
    assert report.flagged_groups == [7] or kind != "outlying groups"
    if kind in ("overdispersion", "curvature"):
        exec(report.verdict[0].cure, names := {"sklmm": sklmm, "np": np, "data": data})
        assert sklmm.diagnose(names["model"], data).verdict == []


def test_a_missing_interaction_shows_as_miscalibration():
    data = table("poisson", groups=60, extra=lambda d: 0.7 * d["idle"] + 0.2 * d["idle"] * d["x"])
    data[["x", "idle"]] = data[["x", "idle"]].clip(-2.5, 2.5)
    checks = diagnosed(data, "poisson", "y ~ x + idle + (1 | g)").checks.set_index("check")
    assert checks.loc["calibration", "p_value"] < 1e-4


def test_successes_that_vary_too_much_get_an_effect_for_every_row():
    data = table("poisson", groups=20)
    data["y"] = np.random.default_rng(0).binomial(30, stats.norm.cdf(data["idle"] / 2))
    finding = diagnosed(data, "binomial", "cbind(y, 30 - y) ~ x + (1 | g)").verdict[0]
    assert finding.kind == "overdispersion"
    assert "(1 | row)" in finding.cure


@pytest.mark.slow
def test_labels_stay_text_in_the_page():
    data = FAULTS["outlying groups"][1]()
    data["g"] = "<b>" + data["g"].astype(str)
    markup = diagnosed(data, "poisson").to_html()
    assert "&lt;b&gt;7" in markup
    assert "<b>" not in markup


def test_the_calibration_of_a_right_model_looks_right_where_rows_share_their_covariates():
    rng, (g, arm) = np.random.default_rng(0), np.indices((8, 2, 20))[:2].reshape(2, -1)
    chance = 1 / (1 + np.exp(1 - 0.7 * arm - 1.4 * rng.normal(size=8)[g]))
    data = pd.DataFrame({"g": g, "arm": arm, "y": rng.random(len(g)) < chance})
    report = diagnosed(data, "binomial", "y ~ arm + (1 | g)")
    (bars,) = report.plot().axes[1].containers[0][2]
    assert len(bars.get_segments()) == 2
    assert all(low < 0 < high for (_, low), (_, high) in bars.get_segments())
    assert "The checks were of outlying groups and" in " ".join(repr(report).split())


def test_an_all_clear_names_a_check_that_came_near_to_failing():
    report = diagnosed(table("poisson", groups=100), "poisson")
    checks = pd.DataFrame({"check": ["curvature"], "column": ["a"], "p_value": [0.008]})
    words = " ".join(repr(replace(report, checks=checks)).split())
    assert "hint of curvature in 'a' (p = 0.008)" in words
    assert "hint" not in repr(replace(report, checks=checks.assign(p_value=0.2)))


def test_a_small_group_of_rare_responses_is_no_rarer_than_those_responses():
    rng, groups = np.random.default_rng(0), np.arange(2000) // 4
    y = rng.uniform(size=2000) < expit(-2.2 + 0.5 * rng.normal(size=500)[groups])
    data = pd.DataFrame({"g": groups, "y": y | (groups == 0)}).astype(int)
    model = sklmm.glmer("y ~ (1 | g)", data, "binomial")
    effect = stats.norm(model.intercept_, model.variance_components_["std_dev"][0])
    chance = effect.expect(lambda eta: expit(eta) ** 4)
    assert sklmm.diagnose(model, data).groups.loc[0, "blup_p"] == pytest.approx(chance, rel=0.3)


def test_a_change_that_the_fit_does_not_use_is_no_cure(monkeypatch):
    data = table("negative_binomial", groups=20)
    model = sklmm.glmer("y ~ x + (1 | g)", data, "poisson")
    monkeypatch.setattr(GeneralizedCures, "more_spread", lambda self: [self.refit(tol=1e-9)])
    monkeypatch.setattr(generalized_findings, "_LARGE_COOKS_DISTANCE", 0.01)
    [finding] = sklmm.diagnose(model, data).verdict
    assert "No change that was tried lowers BIC" in finding.text
    assert "inference='cluster'" in finding.cure
    assert "may also cause what follows" in finding.text
    assert "The fixed effects lean on g" in finding.text
    assert "With only 20 groups of 'g'" in model.summary()


@pytest.mark.parametrize("door", ["glmer", "estimator", "groups", "factors"])
def test_the_cure_for_an_outlying_group_is_a_fit_without_it(door):
    data = table("poisson", groups=80, size=5, extra=lambda data: 6.0 * (data["g"] == 3))
    X, y, weights = data[["x", "g"]], data["y"], 1 + data.index % 2
    stated = {"family": "poisson", "fixed": ["x"], "random": "intercept", "lam": 0}
    formula, names = STATED + " + (1 | h)" * (door == "factors"), {}
    if door == "estimator":
        model, names = (
            sklmm.GeneralizedMixedLassoRegressor("g", **stated).fit(X, y),
            {"X": X, "y": y},
        )
    elif door == "groups":
        names = {"X": X[["x"]], "y": y, "groups": X["g"], "sample_weight": weights}
        model = sklmm.GeneralizedMixedLassoRegressor(**stated).fit(**names)
    else:
        model = sklmm.glmer(formula, data, "poisson")
    by = {"by": "g"} if door == "factors" else {}
    report = sklmm.diagnose(model, **(names or {"X": data}), **by)
    cure = next(each.cure for each in report.verdict if each.kind == "outlying groups")
    compared = eval(cure, names | {"sklmm": sklmm, "np": np, "model": model, "data": data})
    rest = data.loc[data.index.repeat(weights if door == "groups" else 1)].query("g != 3")
    expected = sklmm.glmer(formula, rest, "poisson")
    assert_allclose(
        compared.loc["fixed", ("without", "estimate")],
        [expected.intercept_, *expected.coef_[expected.coef_ != 0]],
        atol=1e-3,
    )
    assert compared.loc[("fixed", "intercept"), ("all", "estimate")] == model.intercept_


def test_the_calibration_of_a_few_counts_of_trials_is_along_their_chances_in_bins():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": np.arange(14) // 2, "x": rng.normal(size=14), "n": rng.integers(50, 5000, 14)}
    )
    data["y"] = rng.binomial(data["n"], expit(data["x"] + np.sin(data["g"])))
    data = data.sample(frac=1, random_state=0)
    report = diagnosed(data, "binomial", "cbind(y, n - y) ~ x + (1 | g)")
    display = report._picture("calibration").plot()
    assert_allclose(display.x, report.model.predict(data, level="population"), rtol=1e-5)
    (bars,) = display.artists_["means"][2]
    assert [np.ptp(each[:, 1]) > 0 for each in bars.get_segments()] == [True] * 3
    with pytest.raises(InputError, match="pass both fits to sklmm.compare_estimates"):
        sklmm.diagnostics.refit_without(report.model, data, labels=[1])
