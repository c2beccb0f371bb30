"""The finding that slopes differ within and between groups, and the offer of the hybrid."""

import numpy as np
import pytest

import sklmm
from sklmm import MixedLassoRegressor

from ..data import opposed, trial


def finding_of(report):
    return next(each for each in report.verdict if each.kind == "between groups")


@pytest.mark.parametrize("gap", [0.15, 0.3, 0.6])
def test_it_agrees_with_the_t_test_of_the_mean_in_a_refit(gap):
    X, y = opposed(gap=gap)
    data = X.assign(y=y, mean=X.groupby("g")["a"].transform("mean"))
    checks = sklmm.diagnose(sklmm.lmer("y ~ a + (1 | g)", data), data).checks.set_index("check")
    refit = sklmm.lmer("y ~ a + mean + (1 | g)", data).summary().fixed_effects.loc["mean"]
    found = np.log(checks.loc["between groups", "p_value"])
    assert found == pytest.approx(np.log(refit["p_value"]), rel=0.1)


@pytest.mark.parametrize("way", ["column", "array", "keyword", "formula"])
def test_the_cure_adds_the_mean_and_ends_the_finding(way):
    X, y = opposed()
    names = {"sklmm": sklmm, "np": np, "y": y, "groups": None}
    if way == "formula":
        names["data"] = X.assign(y=y, b=X["b"].where(X.index > 0))
        with pytest.warns(sklmm.exceptions.DataWarning, match="Dropped 1"):
            names["model"] = sklmm.lmer("y ~ a + b + (1 | g)", names["data"])
    else:
        names["X"], group = {
            "column": (X, "g"),
            "array": (X.to_numpy(), 3),
            "keyword": (X.drop(columns="g"), None),
        }[way]
        names["groups"] = X["g"] if group is None else None
        names["model"] = MixedLassoRegressor(group).fit(names["X"], y, groups=names["groups"])

    def report():
        table = [names["data"]] if way == "formula" else [names["X"], y]
        return sklmm.diagnose(names["model"], *table, groups=names["groups"])

    finding = finding_of(report())
    assert ("column 0" if way == "array" else "'a'") in finding.text
    assert "lowers BIC" in finding.text
    assert len(finding.plot().x) == X["g"].nunique()
    exec(finding.cure, names)
    assert names["model"].coef_.min() == pytest.approx(-3, abs=0.4)
    assert all(each.kind != "between groups" for each in report().verdict)


def test_slopes_that_agree_raise_no_alarm():
    X, y = opposed(gap=0)
    checks = sklmm.diagnose(MixedLassoRegressor("g").fit(X, y), X, y).checks.set_index("check")
    assert not checks.loc["between groups", "failed"]


def test_the_hybrid_is_offered_once_and_only_if_several_columns_curve():
    X, y = trial()
    for curved, offers in [(X["a"] ** 2, 0), (X["a"] ** 2 + X["b"] ** 2, 1)]:
        report = sklmm.diagnose(MixedLassoRegressor("g").fit(X, y + curved), X, y + curved)
        assert " ".join(report.findings).count("MixedEffectsRegressor") == offers
