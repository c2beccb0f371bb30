"""Where the marks of a plot lie, and what its labels and legends say."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklmm
from sklmm import plotting
from sklmm.exceptions import InputError
from sklmm.plotting._residuals import _local_lines
from sklmm.plotting._style import line_style, smoother, text


def legend_of(ax):
    return [each.get_text() for each in ax.get_legend().get_texts()]


def ticks_of(ax):
    ax.figure.canvas.draw()
    return [each.get_text() for each in ax.get_xticklabels()]


def means_display(**levels):
    index = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    estimates = np.arange(len(index), dtype=float)
    columns = {"estimate": estimates, "lower": estimates - 1, "upper": estimates + 2}
    return plotting.MeansDisplay(pd.DataFrame(columns, index), "Mean").plot()


def test_means_lie_along_the_longer_factor_with_their_series_side_by_side():
    display = means_display(arm=["a", "b"], site=["x", "y", "z"])
    first, second = (each[0].get_xdata().astype(float) for each in display.artists_["means"])
    assert ticks_of(display.ax_) == ["x", "y", "z"]
    assert legend_of(display.ax_) == ["a", "b"]
    assert_allclose((first + second) / 2, [0, 1, 2])
    assert_allclose(second - first, 0.08)
    assert display.ax_.get_xlim() == (-0.5, 2.5)
    assert display.ax_.get_xlabel() == "site"


def test_means_at_numbers_are_joined_and_ticked_at_those_numbers_if_they_are_few():
    few, many = means_display(week=[0, 3, 7]), means_display(week=range(40))
    assert ticks_of(few.ax_) == ["0", "3", "7"]
    assert len(ticks_of(many.ax_)) < 12
    assert few.artists_["means"][0][0].get_linestyle() == "-"
    assert means_display(arm=["a", "b"]).artists_["means"][0][0].get_linestyle() == "None"
    by_arm = means_display(week=[0, 10], arm=["a", "b", "c"]).artists_["means"]
    assert_allclose([each[0].get_xdata()[1] for each in by_arm], [9.2, 10, 10.8])


def test_long_labels_are_turned():
    short, long = (means_display(arm=[each * size for each in "abc"]).ax_ for size in (1, 17))
    assert [ax.get_xticklabels()[0].get_rotation() for ax in (short, long)] == [0, 45]


def test_a_trend_has_the_means_of_equal_bins_with_two_standard_errors():
    rng = np.random.default_rng(0)
    x, y = pd.Series(rng.permutation(120) ** 2, name="x"), pd.Series(rng.normal(size=120), name="y")
    display = plotting.TrendDisplay(x, y, 0.0).plot()
    points, _, (bars,) = display.artists_["means"]
    quarters = y.groupby(np.sqrt(x) // 30)
    assert_allclose(points.get_ydata().astype(float), quarters.mean())
    assert_allclose([np.ptp(each[:, 1]) for each in bars.get_segments()], 4 * quarters.sem())
    assert legend_of(display.ax_) == ["local mean ± 2 SE", "expected"]
    assert_allclose(np.sort(display.artists_["points"].get_xdata()), np.sort(x))


def test_a_trend_over_labels_has_a_mean_for_each_and_leaves_out_gaps():
    x = pd.Series(["b", "a", "b", "a", None], name="x")
    display = plotting.TrendDisplay(x, pd.Series([1.0, 5.0, 3.0, 7.0, 9.0], name="y")).plot()
    assert_allclose(display.artists_["means"][0].get_xydata().astype(float), [[0, 6], [1, 2]])
    assert ticks_of(display.ax_) == ["a", "b"]


def test_a_trend_takes_the_residuals_that_can_show_it():
    data = sklmm.datasets.load_dental().frame
    report = sklmm.diagnose(sklmm.lmer("distance ~ age + sex + (1 | subject)", data), data)
    for column, kind in [("age", "conditional_std"), (data["sex"], "marginal_std")]:
        assert_allclose(plotting.TrendDisplay.from_report(report, column).y, report.rows[kind])
    sizes = plotting.TrendDisplay.from_report(report, spread=True)
    assert sizes.level == pytest.approx(0.7978846)  # the mean size of a standard normal value
    between = plotting.TrendDisplay._between_groups(report, "age")
    assert_allclose(between.y, report.rows["marginal"].groupby(data["subject"]).mean())


def test_the_smoothers_are_weighted_straight_lines():
    rng = np.random.default_rng(0)
    x, y, counts = np.sort(rng.uniform(1, 9, 30)), rng.normal(size=30), rng.integers(1, 9, 30)

    def local_line(at, width, weights=1):
        roots = np.sqrt(weights * np.exp(-(((x - at) / width) ** 2) / 2))
        return np.polyfit(x - at, y, 1, w=roots)[1]

    grid, heights = smoother(plt.gca(), x, y).get_data()
    assert_allclose(heights, [local_line(at, np.ptp(x) / 8) for at in grid])
    widths = [max(at / 4, 0.6 * np.sort(abs(x - at))[2]) for at in x]
    assert_allclose(_local_lines(x, y, counts), list(map(local_line, x, widths, [counts] * 30)))


def test_a_label_is_short_and_literal():
    assert text("a  $b$\n") == r"a \$b\$"
    assert text("abcdefghijklmnopqrstuvwxyz", 12) == "abcdef…vwxyz"
    assert text(pd.Timestamp("2020-03-01")) == "2020-03-01"
    assert len({tuple(line_style(k).values()) for k in range(24)}) == 24


def test_the_legend_of_a_path_names_the_chosen_effects_first_and_then_the_dropped():
    lam = pd.Series([100.0, 10.0, 1.0], name="lam")
    curves = pd.DataFrame({"small": [0, 1, 1], "large": [0, -3, -3], "never": 0})
    curves = curves.assign(**{f"late{k}": [0, 0, k] for k in range(1, 7)})
    display = plotting.PathDisplay(lam, curves, curves[["small"]], lam.rename("BIC"), 10.0).plot()
    dropped = [f"late{k}, dropped" for k in (6, 5, 4, 3)]
    assert legend_of(display.ax_[0]) == ["large", "small", *dropped, "2 more dropped"]
    assert "never" not in display.artists_["coef"]
    assert display.ax_[0].get_xscale() == "log"
    narrow = plotting.PathDisplay(lam**0.5, curves, curves, lam.rename("BIC"), 10.0).plot()
    assert narrow.ax_[0].get_xscale() == "linear"


def test_a_box_is_centred_on_its_group_and_its_whiskers_end_at_the_last_inliers():
    y = np.array([1.0, 2, 3, 4, 40, 10, 11, 12, 13, 14])
    display = plotting.GroupBoxDisplay.from_data(y[:, None], y, groups=np.repeat(["a", "b"], 5))
    whiskers, medians = (display.artists_[name].get_segments() for name in ("whiskers", "medians"))
    assert_allclose(whiskers, [[[0, 1], [0, 4]], [[1, 10], [1, 14]]])
    assert_allclose(medians[1], [[0.64, 12], [1.36, 12]])
    assert_allclose(
        display.artists_["boxes"].get_paths()[1].vertices[:4, 0], [0.64, 1.36, 1.36, 0.64]
    )
    assert_allclose(np.mean(display.ax_.get_xlim()), 0.5)


def test_the_cutoffs_of_residuals_are_symmetric_and_the_farthest_row_is_labelled_first():
    residuals = pd.Series([0.5, 4.0, -6.0, 1.0], name="outlier_score")
    fitted = pd.Series([1.0, 2.0, 3.0, 4.0], name="fitted_conditional")
    labels = pd.Index(["a", "b"], name="g")
    display = plotting.ResidualDisplay(
        residuals, fitted, np.array([0, 0, 1, 1]), labels, 3, "fitted"
    )
    drawn = display.plot().artists_
    assert [line.get_ydata()[0] for line in drawn["cutoffs"]] == [-3, 3]
    assert_allclose(drawn["flagged"].get_xydata(), [[3, -6], [2, 4]])
    assert [each.get_text() for each in display.ax_.texts] == ["b", "a"]


def test_a_covariance_over_visits_needs_visits(table):
    report = sklmm.diagnose(sklmm.MixedLassoRegressor("g").fit(*table), *table)
    with pytest.raises(InputError, match="Name it in time="):
        plotting.VisitCovarianceDisplay.from_report(report)
