"""The tables and plots that follow the sources, each against an independent value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklmm
from sklmm import MixedLassoRegressor, plotting
from sklmm.diagnostics import refit_without
from sklmm.exceptions import InputError

from ..data import panel

FORMULA = "reaction ~ days + (days | subject)"


@pytest.fixture(scope="module")
def sleep():
    data = sklmm.datasets.load_sleepstudy().frame
    model = sklmm.lmer(FORMULA, data)
    return data, model, sklmm.diagnose(model, data, time="days", refit=True)


def test_the_description_splits_the_spread_as_an_analysis_of_variance_does():
    X, y = panel()
    data = X.assign(y=y.mask(y.index == 3), text="a")
    parts = [each.dropna().to_numpy() for _, each in data.groupby("g")["y"]]
    overall, own = sklmm.describe(data, "g").loc["y"], sklmm.describe(data, "g", by_group=True)
    within = sum(((each - each.mean()) ** 2).sum() for each in parts) / (len(y) - 1 - len(parts))
    between = np.std([each.mean() for each in parts], ddof=1)
    assert_allclose(overall[["std_within", "std_between", "missing"]], [within**0.5, between, 1])
    expected = [len(parts[4]), parts[4].std(ddof=1), np.median(parts[4])]
    assert_allclose(own.loc[("y", 4), ["count", "std", "50%"]], expected)


def test_estimates_side_by_side_are_those_of_lme4(sleep):
    data, model, _ = sleep
    table = sklmm.compare_estimates(
        level=sklmm.lmer("reaction ~ days + (1 | subject)", data), slope=model
    )
    days, level = table.loc["fixed", "days"], table.loc["random_sd", "intercept"]
    assert_allclose(days, [10.4673, 0.8042, 10.4673, 1.5458, 0], atol=1e-3)
    assert level["slope", "% change"] == pytest.approx(100 * (24.741 / 37.124 - 1), abs=0.01)
    assert np.isnan(table.loc[("random_sd", "days"), ("level", "estimate")])


def test_a_set_of_groups_and_rows_is_deleted_at_once(sleep):
    data, model, _ = sleep
    refit = refit_without(model, data, labels=[308, 335], rows=[57, 59])
    direct = sklmm.lmer(FORMULA, data.drop([57, 59]).query("subject not in (308, 335)"))
    assert_allclose([refit.bic_, *refit.coef_], [direct.bic_, *direct.coef_], rtol=1e-6)
    masked = refit_without(model, data, labels=[308, 335], rows=data.index.isin([57, 59]))
    assert masked.bic_ == refit.bic_
    with pytest.raises(InputError, match="Unknown groups 1"):
        refit_without(model, data, labels=[1])


def test_the_deletion_table_has_lam_and_bic(table):
    X, y = table
    model, kept = MixedLassoRegressor("g", random="intercept"), X["g"] != 2
    report = sklmm.diagnose(model.fit(X, y), X, y, refit=True)
    column = report.influence.deletion_table([2]).loc["search", "without 2"]
    direct = MixedLassoRegressor("g", random="intercept").fit(X[kept], y[kept])
    assert_allclose(column[["lam", "BIC"]], [direct.lam_, direct.bic_], rtol=1e-6)


def test_without_random_effects_gcv_is_the_classical_one(table):
    X, y = table
    model = MixedLassoRegressor("g", random=None, criterion="gcv", refit="stepwise").fit(X, y)
    design, n = np.c_[np.ones(len(y)), X[model.selected_fixed_]], len(y)
    gcv = np.linalg.lstsq(design, y)[1][0] / n / (1 - design.shape[1] / n) ** 2
    assert model.criterion_ == pytest.approx(n * (np.log(2 * np.pi * gcv) + 1))


def test_profiles_with_their_mean(sleep):
    data = sleep[0]
    display = plotting.ProfileDisplay.from_data(
        data, data["reaction"], time="days", group="subject", mean=True
    )
    values = data["reaction"].to_numpy().reshape(18, 10)
    tops = [each[1, 1] for each in display.artists_["mean"].lines[2][0].get_segments()]
    assert_allclose(tops, values.mean(axis=0) + 2 * stats.sem(values))


def test_the_smoother_is_a_weighted_line_in_each_panel_and_overall(sleep):
    report = sleep[2]
    panels = plotting.ProfileDisplay.from_report(
        report, labels=[308, 309], residuals="marginal_std"
    )
    whole = plotting.ResidualDisplay.from_report(report, "marginal_std", "index", smooth=True)
    for line, count in [(panels.artists_[308]["smoother"], 10), (whole.artists_["smoother"], 180)]:
        at, height = line.get_xydata()[7]
        offsets = np.arange(count) - at
        roots = np.exp(-((8 * offsets / (count - 1)) ** 2) / 4)
        assert height == pytest.approx(
            np.polyfit(offsets, report.rows["marginal_std"][:count], 1, w=roots)[1]
        )
    assert "2 of the 18 groups" in panels.figure_.get_supxlabel()


def test_the_chi_square_plot_and_its_level(sleep):
    report = sleep[2]
    display = plotting.QQDisplay.from_report(report, "mahalanobis", 20_000, level=0.99)
    assert_allclose(display.observed, np.sort(report.groups["mahalanobis"]), rtol=1e-6)
    assert display.upper[-1] == pytest.approx(stats.chi2.ppf(0.995 ** (1 / 18), 10), rel=0.03)
    assert plotting.QQDisplay.from_report(report, "blup_mahalanobis").df == 2


def test_the_plot_of_deletions_has_the_refitted_slopes(sleep):
    data, _, report = sleep
    slopes = data.groupby("subject")[["days", "reaction"]].apply(
        lambda own: np.polyfit(*own.T.values, 1)[0]
    )
    drawn = plotting.DeletionDisplay.from_report(report).artists_["days"].get_ydata()
    assert_allclose(drawn, (slopes.sum() - slopes) / 17, rtol=1e-6)  # the design is balanced


def test_decimal_points_line_up():
    markup = sklmm._display.table_html(pd.DataFrame({"a": [1.25, 10.5, 3.0]}))
    assert all(each in markup for each in (">1.25<", ">10.5&numsp;<", ">3&puncsp;&numsp;&numsp;<"))
