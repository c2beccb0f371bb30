"""Marginal means and their comparisons. means.json has the output of emmeans."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklmm
from sklmm import MixedLassoRegressor
from sklmm._inference.multiplicity import adjust_family, control_tail, range_tail
from sklmm.exceptions import DataWarning, InputError

from ..compatibility.test_pickles import PlainUnpickler
from ..data import clinic_in_wards, reference

IN_R = reference("means")
CROSSED = "y ~ arm * site * late + poly(week, 2) + log(dose) + fasted + (week | patient)"
SLOPES = "y ~ arm * poly(week, 2) + site * log(dose) + offset(w) + (1 | patient)"
COLUMNS = ["estimate", "std_error", "df", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    return clinic_in_wards()


@pytest.fixture(scope="module")
def crossed(data):
    return sklmm.lmer(CROSSED, data)


def assert_as_in_r(table, name):
    assert_allclose(table[COLUMNS], np.array(IN_R[name], dtype=float), rtol=1e-3, atol=1e-4)


def test_means_by_levels_and_at_values(crossed):
    assert_as_in_r(crossed.marginal_means("arm").table, "equal")
    assert_as_in_r(crossed.marginal_means("arm", weights="proportional").table, "proportional")
    means = crossed.marginal_means("site", by="arm", at={"week": [1, 5], "dose": 2})
    assert_as_in_r(means.table, "by_and_at")
    assert means.table.index[1] == ("control", "b")
    assert "week (1, 5), fasted (False, True), late (0, 1). Held at: dose = 2." in " ".join(
        repr(means).split()
    )


def test_the_adjustments_of_pairs(crossed):
    means = crossed.marginal_means("site", by="late")
    in_order = ["b - a", "c - a", "c - b", "d - a", "d - b", "d - c"]
    tukey = means.pairs().loc[[(late, pair) for late in (0, 1) for pair in in_order]]
    assert_as_in_r(tukey, "tukey")
    assert_allclose(tukey["p_value"], IN_R["tukey_p"], rtol=2e-3, atol=1e-13)  # R takes 1 - cdf
    means = crossed.marginal_means("site")
    assert_allclose(means.pairs("holm")["p_value"][in_order], IN_R["holm_p"], rtol=2e-3)
    assert_allclose(means.versus("d")["p_value"], IN_R["dunnett_p"], atol=2e-3)


def test_slopes_offsets_and_logarithms(data):
    model = sklmm.lmer(SLOPES, data)
    assert_as_in_r(model.marginal_means("arm").table, "offset")
    assert_as_in_r(model.marginal_slopes("week", by="arm", at={"week": 2}).table, "slopes")
    back = (
        sklmm.lmer("log(y) ~ arm + site + week + (1 | patient)", data)
        .marginal_means("arm")
        .back_transformed()
    )
    assert_as_in_r(back.table, "geometric")
    assert_as_in_r(back.pairs(), "ratios")
    assert (back.quantity, back.pairs().index[0]) == ("Geometric mean of y", "high / control")


def test_what_an_empty_cell_hides_is_nan_with_the_reason(data):
    holes = data.query("arm != 'low' or site != 'd'")
    with pytest.warns(DataWarning, match="cannot be estimated, and is dropped"):
        model = sklmm.lmer("y ~ arm * site + week + (1 | patient)", holes)
    with pytest.warns(DataWarning, match="'low' cannot be estimated, because no training row"):
        means = model.marginal_means("arm")
    assert_as_in_r(means.table, "empty")
    pd.testing.assert_frame_equal(means.pairs(), means.pairs(None), check_names=False)
    assert model.marginal_means("arm", at={"site": list("abc")}).table.notna().all(axis=None)
    with pytest.warns(DataWarning, match="only the contrasts that can be estimated"):
        assert model.anova(type=3)["num_df"].to_dict() == {
            "arm": 1,
            "site": 2,
            "week": 1,
            "arm:site": 5,
        }


@pytest.mark.parametrize("formula", ["crossed", "slopes"])
def test_type_three_is_lmertests(data, formula):
    model = sklmm.lmer({"crossed": CROSSED, "slopes": SLOPES}[formula], data)
    assert_allclose(model.anova(type=3).iloc[:, :3], IN_R["type3"][formula], rtol=2e-3)


@pytest.mark.parametrize(
    "coded", ["C(arm, contr.sum) * relevel(site, 'c')", "C(arm, contr.poly) * C(site, Helmert)"]
)
def test_no_coding_changes_a_mean_or_a_type_three_test(data, coded):
    plain, other = (
        sklmm.lmer(f"y ~ {each} + week + (1 | patient)", data) for each in ("arm * site", coded)
    )
    assert_allclose(other.anova(type=3), plain.anova(type=3), rtol=1e-4)
    assert_allclose(
        *(each.marginal_means("arm", "site").table for each in (plain, other)), rtol=1e-4
    )


def test_with_no_formula_a_mean_is_an_average_of_predictions(Model, data):
    X, weight = data[["week", "site", "arm", "fasted", "patient"]], 1 + data.index % 2
    model = Model("patient", random="intercept", keep_fixed=["arm", "site", "fasted"]).fit(
        X, data["y"], weight
    )
    means = model.marginal_means("arm", weights="proportional").table["estimate"]
    for arm, mean in means.items():
        predicted = model.predict(X.assign(arm=arm), level="population")
        assert mean == pytest.approx(np.average(predicted, weights=weight))
    assert model.marginal_slopes("week").table["estimate"].item() == pytest.approx(model.coef_[0])


def test_plain_numbers_in_an_array(table):
    X, y = table
    model = MixedLassoRegressor(3, lam=0).fit(X.to_numpy(), y.to_numpy())
    means = model.marginal_means(0, at={0: [0, 2]})
    assert_allclose(means.pairs().iloc[0, :2], [2 * model.coef_[0], 2 * model.coef_se_[0]])
    assert_allclose(means.back_transformed(base=2).table["upper"], 2 ** means.table["upper"])


@pytest.mark.parametrize(("count", "df"), [(3, 2.0), (5, 17.3), (12, 400.0)])
def test_tukeys_tail_is_the_studentized_range(count, df):
    t = np.array([0.3, 2.0, 5.0])
    tests = pd.DataFrame(
        {"t": t, "df": df, "std_error": 1.0, "p_value": 0.5, "lower": 0.0, "upper": 0.0}
    )
    adjusted = adjust_family(tests.reindex([0, 1, 2, *[0] * 70]), 0.05, range_tail(count))[:3]
    assert_allclose(adjusted["p_value"], stats.studentized_range.sf(t * 2**0.5, count, df), 1e-4)
    reach = stats.studentized_range.sf(
        (adjusted["upper"].iloc[0] + stats.t.isf(0.025, df)) * 2**0.5, count, df
    )
    assert reach == pytest.approx(0.05, rel=1e-4)


def test_dunnetts_limit_is_that_of_his_table():
    """Dunnett (1964) has 2.54 for three treatments and 20 df, two-sided at 5%."""
    tests = pd.DataFrame(
        {
            "t": [1.0] * 3,
            "df": 20.0,
            "std_error": 1.0,
            "p_value": 0.5,
            "lower": 0.0,
            "upper": stats.t.isf(0.025, 20),
        }
    )
    assert_allclose(
        adjust_family(tests, 0.05, control_tail(1 + np.eye(3)))["upper"], 2.54, atol=0.005
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.marginal_means("armm"), "'armm', which is not a column.*Did you mean 'arm'"),
        (lambda m: m.marginal_means("shift"), "'shift', which was dropped.*keep_fixed"),
        (lambda m: m.marginal_means("patient"), "holds groups"),
        (lambda m: m.marginal_means("arm", at={"patient": 1}), "at= names 'patient'"),
        (lambda m: m.marginal_means("arm", by="arm"), "one column twice"),
        (lambda m: m.marginal_means("week", at={"arm": "hihg"}), "'hihg'.*Did you mean 'high'"),
        (lambda m: m.marginal_means("arm", at={"week": "late"}), "finite numbers for 'week'"),
        (lambda m: m.marginal_means("arm").versus("contrl"), "Did you mean 'control'"),
        (lambda m: m.marginal_means("week").pairs(), "Give it several in at"),
        (lambda m: m.marginal_means("arm").back_transformed(), "does not show a logarithm"),
        (lambda m: m.marginal_slopes("arm"), "'arm' is a factor"),
        (lambda m: m.anova(type=1), "type must be 2 or 3"),
    ],
)
def test_a_mistake_is_named(selected, ask, message):
    with pytest.raises(InputError, match=message):
        ask(selected)


@pytest.fixture(scope="module")
def selected(data):
    return sklmm.select("y ~ arm + week + shift + (1 | patient)", data, keep_fixed="arm")


def test_the_result_is_stored_plainly_and_shown_as_text(data):
    marked = data.assign(arm=data["arm"].replace("low", "<b>$low$"))
    model = sklmm.select(
        "y ~ arm + week + (1 | patient)", marked, keep_fixed="arm", inference="cluster"
    )
    means = model.marginal_means("arm")
    stored = PlainUnpickler(io.BytesIO(pickle.dumps(means))).load()
    pd.testing.assert_frame_equal(stored.pairs(), means.pairs())
    assert "&lt;b&gt;" in stored._repr_html_()
    assert "CR2 by patient" in " ".join(stored.notes)
    assert "do not allow for the selection" in stored.pairs().columns.name
    assert stored.plot().ax_.get_xticklabels()[0].get_text() == r"<b>\$low\$"


def test_the_plot_has_a_series_for_each_level_with_its_intervals(crossed):
    means = crossed.marginal_means("arm", by="week", at={"week": [0, 2, 6]})
    series = means.plot().artists_["means"]
    expected = means.table.xs("high", level="arm")
    points, _, (bars,) = series[1]
    assert_allclose(points.get_xydata().astype(float), np.c_[expected.index, expected["estimate"]])
    assert_allclose(np.array(bars.get_segments())[:, :, 1], expected[["lower", "upper"]])


def test_any_logarithm_is_undone_and_another_base_is_refused():
    data = sklmm.datasets.load_dental().frame.assign(less=lambda each: each["distance"] - 1)
    fits = (
        sklmm.lmer(f"{left} ~ C(sex) + (1 | subject)", data).marginal_means("sex")
        for left in ["log(distance)", "log(distance, 2)", "log1p(less)"]
    )
    expected = np.exp(np.log(data["distance"]).groupby(data["sex"]).mean())
    for means in fits:
        assert_allclose(means.back_transformed().table["estimate"], expected)
    with pytest.raises(InputError, match="has the base 2.718"):
        means.back_transformed(10)
