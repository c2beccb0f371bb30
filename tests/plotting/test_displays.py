"""Each plot draws the numbers that it should."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.cbook import boxplot_stats
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy.stats import beta, norm

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor, plotting
from sklmm.exceptions import InputError
from sklmm.model_selection import cross_validate_mspe
from sklmm.plotting._style import scatter

from ..data import panel
from ..dense import Dense


@pytest.fixture(scope="module")
def data():
    X, y = panel()
    y[0] += 12
    return X, y


@pytest.fixture(scope="module")
def report(data):
    return sklmm.diagnose(MixedLassoRegressor("g").fit(*data), *data, refit=True)


@pytest.fixture(scope="module")
def robust(data):
    return sklmm.diagnose(RobustMixedLassoRegressor("g").fit(*data), *data)


@pytest.mark.parametrize("method", ["path", "em"])
def test_path(data, method):
    model = MixedLassoRegressor("g", method=method, random=["a"]).fit(*data)
    artists, sd = plotting.PathDisplay.from_estimator(model).artists_, data[0]["a"].std(ddof=0)
    assert_allclose(
        artists["criterion"].get_xydata(),
        model.path_[["lam" if method == "path" else "bound", "criterion"]],
    )
    assert_allclose(artists["coef"]["a"].get_ydata(), model.coef_path_["a"] * sd)
    assert_allclose(artists["random_sd"]["a"].get_ydata(), model.random_sd_path_["a"] * sd)


def test_caterpillar(data, robust):
    model = robust.model
    display, d = (
        plotting.CaterpillarDisplay.from_estimator(model, effects=["a"]),
        Dense(model, *data),
    )
    expected = model.random_effects_["a"].sort_values()
    assert_allclose(display.artists_["a"]["points"].get_xdata(), expected)
    display.figure_.canvas.draw()
    assert [tick.get_text() for tick in display.ax_.get_yticklabels()] == expected.index.astype(
        str
    ).tolist()
    error = d.sigma2 * np.diag(d.D - d.D @ d.Z.T @ d.Q @ d.Z @ d.D)[1 :: d.q]
    widths = [np.ptp(ends[:, 0]) for ends in display.artists_["a"]["intervals"].get_segments()]
    assert_allclose(widths, 2 * 1.96 * np.sqrt(error[expected.index]), rtol=0.02)


def test_robust_weights(robust, report):
    drawn, model = plotting.RobustWeightsDisplay.from_estimator(robust.model).artists_, robust.model
    assert_allclose(drawn["clipped"].get_xdata(), np.flatnonzero(model.outliers_))
    assert_allclose(drawn["kept"].get_ydata(), model.weights_[~model.outliers_])
    with pytest.raises(InputError, match="RobustMixedLassoRegressor"):
        plotting.RobustWeightsDisplay.from_estimator(report.model)


def test_mspe(data):
    models = {"all": MixedLassoRegressor("g", lam=0), "none": MixedLassoRegressor("g", lam=1e4)}
    result, display = (
        cross_validate_mspe(models, *data, cv=2),
        plotting.MSPEDisplay.from_estimator(models, *data, cv=2),
    )
    assert_allclose(display.artists_["means"][0].get_xdata().astype(float), result.mspe["mspe"])
    assert_allclose(display.artists_["folds"].get_xdata(), result.fold_mspe.to_numpy().ravel())


@pytest.mark.parametrize(
    ("measure", "cutoffs"),
    [
        ("cooks_distance", [1 / 3]),
        ("df_model", [-2, 2]),
        ("df_lambda", [-2, 2]),
        ("leverage_fixed", None),
        ("leverage_random", None),
        ("lesaffre_verbeke", None),
        ("blup_mahalanobis", None),
    ],
)
def test_group_measures(report, measure, cutoffs):
    display = plotting.GroupMeasureDisplay.from_report(report, measure)
    assert_allclose(display.artists_["points"].get_ydata(), report.groups[measure])
    if measure.startswith("leverage"):
        count = (
            len(report.model.selected_fixed_) + 1
            if "fixed" in measure
            else len(report.model.selected_random_)
        )
        cutoffs = [2 * count / len(report.rows)]
    assert [line.get_ydata()[0] for line in display.artists_["cutoffs"]] == (
        cutoffs or display.cutoffs
    )


def test_from_estimator_refits_when_it_must_and_labels_flagged_groups(data, report, robust):
    ax = plt.subplots()[1]
    display = plotting.GroupMeasureDisplay.from_estimator(
        report.model, *data, measure="df_lambda", ax=ax
    )
    assert display.ax_ is ax
    assert_allclose(display.values, report.groups["df_lambda"])
    with pytest.raises(InputError, match="refit=True"):
        plotting.GroupMeasureDisplay.from_report(robust, "df_model")
    labels = plotting.GroupMeasureDisplay.from_report(robust, "lesaffre_verbeke").ax_.texts
    assert labels[0].get_text() == f"g {data[0]['g'][0]}"


@pytest.mark.parametrize("kind", ["conditional", "marginal"])
def test_residuals(report, kind):
    rows = report.rows
    for against, x in [("fitted", rows[f"fitted_{kind}"]), ("index", rows.index)]:
        drawn = plotting.ResidualDisplay.from_report(report, f"{kind}_std", against).artists_
        assert_allclose(drawn["points"].get_xydata(), np.c_[x, rows[f"{kind}_std"]])
    assert kind == "marginal" or drawn["flagged"].get_xdata().tolist() == [0]


def assert_boxes(artists, samples):
    expected = pd.DataFrame(boxplot_stats(samples))
    assert_allclose([ends[0, 1] for ends in artists["medians"].get_segments()], expected["med"])
    assert_allclose(
        [path.vertices[[0, 2], 1] for path in artists["boxes"].get_paths()], expected[["q1", "q3"]]
    )
    assert_allclose(
        np.sort(artists["fliers"].get_ydata()), np.sort(np.concatenate(expected["fliers"]))
    )


def test_boxes(data, report):
    X, y = data
    by_median = sorted((values for _, values in y.groupby(X["g"])), key=np.median)
    assert_boxes(plotting.GroupBoxDisplay.from_data(X, y, group="g").artists_, by_median)
    residuals = [values for _, values in report.rows["conditional_std"].groupby(X["g"])]
    assert_boxes(plotting.ResidualDisplay.from_report(report, against="group").artists_, residuals)
    covariates = plotting.CovariateDisplay.from_data(X, [5, 2], group="g").artists_
    assert_boxes(
        covariates["b"], [X["b"][X["g"] == 5], X["b"][X["g"] == 2], X["b"][~X["g"].isin([5, 2])]]
    )


def test_quantiles_and_their_envelope(report):
    display = plotting.QQDisplay.from_report(report, n_simulations=4000)
    values = np.sort(report.residuals.least_confounded_["residual"])
    ranks = np.arange(len(values)) + 1
    assert_allclose(display.artists_["points"].get_ydata(), values)
    assert_allclose(
        [display.lower, display.upper],
        norm.ppf(beta.ppf([[0.025], [0.975]], ranks, ranks[::-1])),
        atol=0.08,
    )


def test_least_confounded_lines_and_the_semivariogram(report):
    lines = plotting.LeastConfoundedDisplay.from_report(report).artists_["lines"].get_segments()
    own = report.residuals.least_confounded_.query("group == 4").sort_values("position")
    assert_allclose(lines[4], np.c_[np.arange(1, len(own) + 1), own["residual"]])
    line = plotting.SemivariogramDisplay.from_report(report, time="c", n_bins=4).artists_["line"]
    assert_allclose(line.get_xydata(), report.residuals.semivariogram("c", 4).iloc[:, :2])


def test_profiles_and_correlations(data, report):
    X, y = data
    own = X[X["g"] == 3].sort_values("a").index
    drawn = plotting.ProfileDisplay.from_report(report, time="a", labels=[3]).artists_[3]
    assert_allclose(drawn["observed"].get_xydata(), np.c_[X["a"][own], y[own]])
    assert_allclose(drawn["group fit"].get_ydata(), report.model.predict(X)[own])
    lines = plotting.ProfileDisplay.from_data(X, y, group="g", time="a").artists_["lines"]
    assert_allclose(lines.get_segments()[3], np.c_[X["a"][own], y[own]])
    dated = plotting.ProfileDisplay.from_data(
        X, y, group="g", time=pd.date_range("1970", periods=len(y)), separate=True
    )
    assert_allclose(dated.artists_[3]["observed"].get_xdata(), sorted(own))
    image = plotting.CorrelationDisplay.from_data(X, y, group="g").artists_["image"]
    assert_allclose(image.get_array(), np.corrcoef([y, X["a"], X["b"], X["c"]]))


@pytest.mark.parametrize(
    "name", ["Residual", "QQ", "GroupMeasure", "Caterpillar", "Path", "Profile", "LeastConfounded"]
)
def test_side_by_side_shares_the_scales(report, robust, name):
    left, right = plotting.side_by_side(
        getattr(plotting, f"{name}Display"), {"ordinary": report, "robust": robust}
    )
    assert left.figure_ is right.figure_
    for one, other in zip(np.ravel(left.ax_), np.ravel(right.ax_), strict=True):
        assert one.axis() == other.axis()
        assert one.get_ylim()[1] >= max(one.dataLim.y1, other.dataLim.y1)


def test_labels_do_not_overlap():
    ax = plt.subplots()[1]
    values = pd.Series(
        np.r_[np.zeros(200), np.ones(6)], pd.Index([f"group {k}" for k in range(206)])
    )
    plotting.GroupMeasureDisplay(values, [], "", values > 0).plot(ax).figure_.canvas.draw()
    boxes = [Text.get_window_extent(label) for label in ax.texts if label.get_visible()]
    assert len(boxes) >= 2
    assert all(box.count_overlaps(boxes) == 1 and ax.bbox.contains(*box.p1) for box in boxes)


def test_many_points_are_smaller_and_fainter_than_few():
    few, many = (scatter(plt.gca(), np.arange(n), np.arange(n)) for n in (20, 2000))
    assert many.get_alpha() < few.get_alpha()
    assert many.get_markersize() < few.get_markersize()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ResidualDisplay", {"kind": "cholesky", "against": "index", "smooth": True}),
        ("SemivariogramDisplay", {"time": "days", "n_bins": 4}),
        ("GroupMeasureDisplay", {"measure": "leverage_fixed"}),
        ("QQDisplay", {"kind": "cholesky", "n_simulations": 20, "random_state": 1, "level": 0.5}),
        ("DeletionDisplay", {"effects": ["days"]}),
        ("TrendDisplay", {"column": "days", "spread": True}),
        ("ProfileDisplay", {"time": "days", "labels": [308], "residuals": "marginal_std"}),
    ],
)
@pytest.mark.slow
def test_options_go_by_position_or_by_name_through_either_door(name, options):
    display, data = getattr(sklmm.plotting, name), sklmm.datasets.load_sleepstudy().frame
    model = sklmm.lmer("reaction ~ days + (1 | subject)", data)
    report = sklmm.diagnose(model, data, time=options.get("time"))

    def drawn(shown):
        lines = [line for ax in np.ravel(shown.ax_) for line in ax.lines]
        return [np.asarray(line.get_xydata()).round(9).tobytes() for line in lines]

    expected = drawn(display.from_report(report, **options))
    assert drawn(display.from_report(report)) != expected
    assert drawn(display.from_report(report, *options.values())) == expected
    assert drawn(display.from_estimator(model, data, None, *options.values())) == expected
    assert drawn(display.from_estimator(model, data, **options)) == expected
    with pytest.raises(TypeError, match="colour= is no option of this plot"):
        display.from_estimator(model, data, colour="red")
