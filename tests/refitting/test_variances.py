"""confint and ranova."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.pipeline import make_pipeline

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.exceptions import InputError

from .. import dense
from ..data import clinic_in_wards, panel, reference, scaling, series, trial
from ..inference.test_adjusted import FORMULAS

IN_R = reference("means")


@pytest.mark.parametrize(("name", "order"), [("full", [0, 2, 1, 3]), ("wards", [1, 0, 2])])
def test_the_intervals_and_the_statistics_are_those_of_r(name, order):
    data = clinic_in_wards()
    model = sklmm.lmer(FORMULAS[name], data)
    table = sklmm.confint(model, data)
    assert_allclose(table[["lower", "upper"]], np.array(IN_R["profile"][name])[order], atol=1e-3)
    sds = table["estimate"][table.index.str.startswith("sd")]
    assert_allclose(sds, model.variance_components_["std_dev"])
    tests = sklmm.ranova(model, data)
    assert_allclose(tests["chi2"][int(name == "full") :], IN_R["ranova"][name], atol=1e-4)


@pytest.mark.slow
def test_the_p_value_of_a_variance_is_that_of_a_mixture():
    data = panel()[0].assign(y=panel()[1])
    tests = sklmm.ranova(sklmm.lmer("y ~ a + b + (a | g) + (0 + c | g)", data), data, n_jobs=2)
    assert tests["df"].to_dict() == {"intercept": 3, "a": 2, "c": 1}
    assert tests["p_value"]["a"] == pytest.approx(stats.chi2.sf(tests["chi2"]["a"], [1, 2]).mean())
    assert tests["p_value"]["c"] == pytest.approx(
        stats.chi2.sf(tests["chi2"]["c"], 1) / 2 if tests["chi2"]["c"] > 1e-6 else 1
    )


def test_with_serial_errors_and_weights_each_end_lies_on_the_dense_profile():
    X, y = series(n_groups=10, length=8)
    weight = 1.0 + X.index.to_numpy() % 2
    settings = {
        "time": "t",
        "correlation": "ar1",
        "weight_type": "precision",
        "sample_weight": weight,
    }
    model = sklmm.lmer("y ~ a + b + (1 | g)", data := X.assign(y=y), reml=False, **settings)
    x, labels = dense.columns(X, ["intercept", "a", "b"]), X["g"].to_numpy()

    def deviance(sd, sigma, rho):
        errors = dense.error_correlation(labels, X["t"].to_numpy(), np.tanh(rho), 0)
        V = sd**2 * (labels[:, None] == labels) + sigma**2 * errors / np.sqrt(
            np.outer(weight, weight)
        )
        white = np.linalg.solve(np.linalg.cholesky(V), np.column_stack([x, y]))
        return (
            np.linalg.slogdet(2 * np.pi * V)[1]
            + np.linalg.lstsq(white[:, :3], white[:, 3], rcond=None)[1][0]
        )

    table = sklmm.confint(model, data, alpha=0.2, sample_weight=weight)
    for k, ends in enumerate(table[["lower", "upper"]].to_numpy()):
        for end in ends:
            least = optimize.minimize(
                lambda rest, k, end: deviance(*np.insert(rest, k, end)), [2, 0.7], (k, end)
            ).fun
            assert least + 2 * model.loglik_ == pytest.approx(stats.chi2.isf(0.2, 1), abs=2e-3)
    without = sklmm.lmer("y ~ a + b", data, reml=False, group="g", **settings)
    chi2 = sklmm.ranova(model, data, sample_weight=weight)["chi2"].item()
    assert chi2 == pytest.approx(2 * (model.loglik_ - without.loglik_), abs=1e-4)


def test_a_variance_that_may_be_zero_starts_at_zero_and_leaves_its_correlation_open():
    X, y = trial()
    table = sklmm.confint(sklmm.lmer("y ~ a + b + (c | g)", data := X.assign(y=y)), data)
    assert table["lower"]["sd(c | g)"] == 0 < table["upper"]["sd(c | g)"] < 0.3
    assert table.loc["cor(intercept, c | g)"].tolist()[1:] == [-1, 1]


def test_with_no_random_effects_the_interval_has_a_closed_form(table):
    data = table[0].assign(y=table[1])
    model = sklmm.lmer("y ~ a", data, reml=False)
    ratios = (sklmm.confint(model, data).iloc[0, 1:] ** 2 / model.sigma2_).to_numpy()
    assert_allclose(len(data) * (np.log(ratios) + 1 / ratios - 1), stats.chi2.isf(0.05, 1), 1e-4)


def test_a_robust_fit_is_profiled_without_its_gross_outliers():
    X, y = trial()
    data = X.assign(y=y + 50 * X.index.isin([3, 100]))
    robust = sklmm.lmer("y ~ a + b + (1 | g)", data, robust=True, leverage=None)
    rest = data.drop(index=[3, 100])
    expected = sklmm.confint(sklmm.lmer("y ~ a + b + (1 | g)", rest), rest)
    assert_allclose(sklmm.confint(robust, data).iloc[:, 1:], expected.iloc[:, 1:], rtol=1e-3)


def test_a_pipeline_s_selection_is_held_without_its_penalty(table):
    X, y = table
    model = make_pipeline(scaling(), MixedLassoRegressor("g")).fit(X, y)
    data = model[0].transform(X).assign(y=y)
    stated = sklmm.lmer(model[-1].selected_formula_, data)
    found = sklmm.confint(model, X, y)
    assert_allclose(found.iloc[:, 1:], sklmm.confint(stated, data).iloc[:, 1:], atol=1e-3)
    assert "do not allow for the selection" in found.columns.name


@pytest.mark.parametrize("function", [sklmm.confint, sklmm.ranova, sklmm.selective_inference])
def test_only_the_training_data_will_do(table, function):
    data = table[0].assign(y=table[1])
    model = sklmm.lmer("y ~ a + (1 | g)", data)
    same = data.sample(frac=1, random_state=0).drop(columns="c").assign(other="text").iloc[:, ::-1]
    assert_allclose(*(function(model, each).select_dtypes("number") for each in (same, data)), 1e-4)
    for other in (
        data[1:],
        data.assign(y=data["y"][::-1].to_numpy()),
        data.assign(a=2 * data["a"]),
    ):
        with pytest.raises(InputError, match=f"{function.__name__} needs the training data"):
            function(model, other)


def test_variances_that_cannot_be_told_apart_have_no_profiles():
    data = sklmm.datasets.load_sleepstudy().frame.query("days in (0, 9)")
    with pytest.warns(UserWarning, match="cannot tell the variances"):
        model = sklmm.lmer("reaction ~ days + (days | subject)", data)
    with pytest.raises(sklmm.exceptions.InputError, match="no profiles"):
        sklmm.confint(model, data)
