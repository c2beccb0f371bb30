"""Selecting, predicting, comparing and resampling generalized models, and their errors."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import expit
from sklearn.base import is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, get_scorer, log_loss, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

import sklmm
from sklmm import GeneralizedMixedLassoRegressor, MixedLassoClassifier, glmer
from sklmm.exceptions import DataWarning, InputError
from sklmm.model_selection import bootstrap, cross_validate_mspe

from .data import FAMILIES, table

STATED = "y ~ x + (1 | g)"


class WholeCounts(GeneralizedMixedLassoRegressor):
    """The checks make up responses that are neither whole nor positive."""

    def fit(self, X, y, sample_weight=None):
        if y is not None and np.asarray(y).dtype.kind in "fO":
            y = np.abs(np.rint(np.asarray(y, dtype=float)))
        return super().fit(X, y, sample_weight)


@pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # some set max_iter=5
@parametrize_with_checks([MixedLassoClassifier(), WholeCounts()])
@pytest.mark.slow
def test_scikit_learn_checks(estimator, check):
    is_of_weights = check.func.__name__.startswith("check_sample_weight_equivalence")
    if is_of_weights and is_classifier(estimator) and sklearn.__version__.startswith("1.6."):
        pytest.skip("This release's check gives its two fits different binary labels.")
    check(estimator)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_true_effects_are_selected(family):
    data = table(family, groups=40, size=25, slope_sd=0.7)
    model = sklmm.select("y ~ x + idle + (x + idle | g)", data, family=family)
    assert (model.selected_fixed_, model.selected_random_) == (["x"], ["intercept", "x"])
    stated = glmer("y ~ x + (x | g)", data, family)
    assert model.loglik_ == pytest.approx(stated.loglik_, abs=1e-4)
    by_rows = 2 + (family in ("negative_binomial", "gamma"))
    charge = by_rows * np.log(1000) + 3 * np.log(40)
    assert model.criterion_ == pytest.approx(charge - 2 * model.loglik_)


def test_a_new_groups_probability_averages_over_its_effect():
    data = table("binomial").replace({"y": {0: "no", 1: "yes"}})
    model, new = glmer(STATED, data, "binomial"), pd.DataFrame({"x": [1.5], "g": [-1]})
    eta, sd = model.intercept_ + 1.5 * model.coef_[0], model.random_cov_.iloc[0, 0] ** 0.5
    mean = integrate.quad(lambda b: expit(eta + b) * stats.norm.pdf(b, scale=sd), -9, 9)[0]
    assert_allclose(model.predict_proba(new), [[1 - mean, mean]], rtol=1e-6)
    assert_allclose(model.predict_proba(new, level="typical")[0, 1], expit(eta))
    assert model.predict(new).tolist() == ["yes"]
    draws = model.simulate(new, 20_000, random_state=0)
    assert (draws == "yes").mean() == pytest.approx(mean, abs=0.01)


def test_conditioning_finds_a_new_groups_mode():
    data = table("poisson")
    model, rows = glmer(STATED, data[10:], "poisson"), data[:10]
    eta = model.intercept_ + model.coef_[0] * rows["x"]
    variance = np.asarray(model.random_cov_).item()
    mode = optimize.brentq(lambda b: (rows["y"] - np.exp(eta + b)).sum() - b / variance, -5, 5)
    assert_allclose(model.condition_on(rows).predict(rows), np.exp(eta + mode), rtol=1e-6)


def test_the_intervals_of_counts_are_their_quantiles():
    model = glmer(STATED, table("negative_binomial", groups=150), "negative_binomial")
    new = pd.DataFrame({"x": [0.0, 3.0], "g": [-1, -2]})
    quantiles = np.quantile(model.simulate(new, 50_000, random_state=0), [0.1, 0.9], axis=1)
    assert_allclose(model.predict_interval(new, 0.8), quantiles.T, rtol=0.05)


def test_compare_tests_poisson_within_the_negative_binomial():
    data = table("negative_binomial")
    poisson, wider = (glmer(STATED, data, each) for each in ("poisson", "negative_binomial"))
    row = sklmm.compare(poisson=poisson, wider=wider).loc["wider"]
    assert (row["against"], row["df"], row["chi2_df"]) == ("poisson", 4, 1)
    assert row["chi2"] == pytest.approx(2 * (wider.loglik_ - poisson.loglik_))
    with pytest.warns(DataWarning, match="small count.*family='poisson'"):
        normal = sklmm.lmer(STATED, data.assign(y=data["y"].clip(upper=6)))
    with pytest.raises(InputError, match="densities"):
        sklmm.compare(poisson, normal)


def test_cross_validation_gives_the_brier_score_and_the_log_loss():
    data = table("binomial")
    X, y = data[["x", "g"]], data["y"].map({0: "no", 1: "yes"})
    models = {"mixed": MixedLassoClassifier("g"), "pooled": LogisticRegression()}
    result = cross_validate_mspe(models, X, y, cv=3, target="new_rows")
    for name, chances in result.predictions.items():
        for column, metric in [("mspe", brier_score_loss), ("log_loss", log_loss)]:
            scores = [metric(data["y"][test], chances[test]) for _, test in result.folds]
            assert result.mspe.loc[name, column] == pytest.approx(np.mean(scores))
    assert result.mspe.loc["mixed", "log_loss"] < result.mspe.loc["pooled", "log_loss"] < 0.69


def test_resampling_a_count_model():
    data = table("negative_binomial")
    model = glmer(STATED, data, "negative_binomial")
    result = cross_validate_mspe(model, data, cv=3)
    means = result.predictions.iloc[:, 0]
    scores = [mean_poisson_deviance(data["y"][test], means[test]) for _, test in result.folds]
    assert result.mspe["poisson_deviance"].item() == pytest.approx(np.mean(scores))
    resampled = bootstrap(model, data, n_resamples=3, random_state=0)
    assert resampled.random_sd_intervals.index.tolist() == ["intercept"]
    assert resampled.error_intervals.loc["shape", "estimate"] == pytest.approx(model.shape_)


def test_searches_calibration_and_several_classes():
    data = table("binomial")
    X, y, model = data[["x", "g"]], data["y"], MixedLassoClassifier("g", random="intercept")
    search = GridSearchCV(model, {"lam": [0.1, 1e6]}, cv=GroupKFold(2), scoring="neg_log_loss")
    assert search.fit(X, y, groups=X["g"]).best_params_ == {"lam": 0.1}
    assert CalibratedClassifierCV(model, cv=2).fit(X, y).score(X, y) > 0.6
    classes = np.digitize(X["x"] + data["idle"], [-0.6, 0.6])
    with pytest.raises(InputError, match="OneVsRestClassifier"):
        model.fit(X, classes)
    assert OneVsRestClassifier(model).fit(X, classes).score(X, classes) > 0.5


def test_unsorted_categories_set_the_signs_and_leave_the_scores():
    data = table("binomial")
    X, text = data[["x", "g"]], data["y"].map({0: "low", 1: "high"})
    ordered = text.astype(pd.CategoricalDtype(["low", "high"]))
    with pytest.warns(DataWarning, match="chance of 'high'.* column 0 of predict_proba") as seen:
        plain, model = (MixedLassoClassifier("g", lam=0).fit(X, y) for y in (text, ordered))
    assert len(seen) == 1
    assert model.classes_.tolist() == ["high", "low"]
    assert model.coef_[0] > 0 > plain.coef_[0]
    assert_allclose(model.predict_proba(X), plain.predict_proba(X), atol=1e-3)
    assert get_scorer("roc_auc")(model, X, ordered) > 0.7
    assert cross_validate_mspe(model, X, ordered, cv=2).mspe["mspe"].item() < 0.25


def test_an_exposure_in_place_of_its_logarithm_is_noticed():
    with pytest.warns(DataWarning, match="does not look like a logarithm"):
        glmer("y ~ x + offset(h + 1) + (1 | g)", table("poisson"), "poisson")


def test_separation_is_named_and_predictions_stay_finite():
    data = table("binomial")
    data["leak"] = (data["y"] == 1) & (data["x"] > 0)
    with pytest.warns(DataWarning, match="'leak.* can predict.*separation"):
        model = glmer("y ~ x + leak + (1 | g)", data, "binomial")
    assert 3 < model.coef_[1] < 20
    assert "with a weak ridge and no selection" in model.summary()
    assert "(separation)" in model.summary()
    with pytest.warns(DataWarning, match="holds the log-likelihood of leaky a little short"):
        sklmm.compare(plain=glmer(STATED, data, "binomial"), leaky=model)


def test_a_negative_binomial_with_no_overdispersion_says_so():
    data = table("poisson", seed=1)
    data["y"] = np.rint(np.exp(1 + 0.5 * data["x"] + np.sin(data["g"])))
    with pytest.warns(DataWarning, match="family='poisson' will do"):
        model = glmer(STATED, data, "negative_binomial")
    assert_allclose(model.coef_se_, glmer(STATED, data, "poisson").coef_se_, rtol=2e-3)


@pytest.mark.parametrize(
    ("left", "family", "params", "message"),
    [
        ("I(y - 1)", "poisson", {}, "negative, and a count"),
        ("I(y / 2)", "poisson", {}, "no whole number"),
        ("cbind(y, 1 - y)", "binomial", {}, "above the number of trials"),
        ("I(y > 999)", "binomial", {}, "only one class"),
        ("y", "gamma", {}, "0 or less"),
        ("y", "poisson", {"robust": True}, "robust=True.*family='poisson'"),
        ("y", "poisson", {"time": "h"}, "time=.*family='poisson'"),
        ("y", "poisson", {"inference": "kenward-roger"}, "kenward-roger.*'poisson'"),
        ("y", "poisson", {"offset": "g"}, "give its logarithm"),
        ("y", "gaussian", {}, "use sklmm.lmer"),
        ("y", "poisson", {"link": "logit"}, "has the log link"),
    ],
)
def test_what_cannot_be_fitted_is_refused(left, family, params, message):
    with pytest.raises(InputError, match=message):
        glmer(f"{left} ~ x + (1 | g)", table("poisson"), family, **params)


def test_results_that_need_a_normal_response_or_the_training_rows_are_refused():
    data = table("poisson")
    model = glmer(STATED, data, "poisson")
    for function in (sklmm.selective_inference, sklmm.ranova):
        with pytest.raises(InputError, match="normal response.*'poisson'"):
            function(model, data)
    for function in (sklmm.confint, sklmm.diagnose):
        with pytest.raises(InputError, match="needs the training data"):
            function(model, data.assign(x=data["idle"]))


def test_compare_says_why_it_does_not_test_across_approximations():
    data = table("binomial")
    small = sklmm.glmer("y ~ 1 + (1 | g)", data, "binomial", quadrature=9)
    large = sklmm.glmer("y ~ x + (1 | g)", data, "binomial")
    with pytest.warns(sklmm.exceptions.DataWarning, match="small has 9, large has 1"):
        assert sklmm.compare(small=small, large=large)["p_value"].isna().all()


def test_variances_that_cannot_be_told_apart_are_named():
    data = table("binomial")
    data["late"] = np.where(data["x"] > 0, "yes", "no")
    with pytest.warns(sklmm.exceptions.DataWarning, match="cannot tell the variances of"):
        sklmm.glmer("y ~ late + (late || g)", data, "binomial")


@pytest.mark.parametrize(
    ("bars", "cure"),
    [("(1 | nr)", "Refit with quadrature=15"), ("(1 | year) + (1 | nr)", "intercept for 'nr'")],
)
def test_a_rough_approximation_is_named_in_a_warning_and_in_the_summary(bars, cure):
    men = sklmm.datasets.load_wage_panel().frame
    with pytest.warns(sklmm.exceptions.DataWarning, match=f"8.0 binary .* each 'nr'.*{cure}"):
        model = sklmm.glmer(f"union ~ black + {bars}", men, "binomial")
    assert cure in " ".join(str(model.summary()).split())


def test_quadrature_leaves_no_caveat():
    men = sklmm.datasets.load_wage_panel().frame[:800]
    model = sklmm.glmer("union ~ (1 | nr)", men, "binomial", quadrature=9)
    assert "Laplace" not in str(model.summary())


def test_a_model_may_be_saturated_unless_it_has_a_dispersion():
    data = pd.DataFrame({"arm": ["control", "gum"], "quit": [24, 37], "stay": [66, 55]})
    model = sklmm.glmer("cbind(quit, stay) ~ arm", data, "binomial")
    assert model.coef_[0] == pytest.approx(np.log(37 / 55 / (24 / 66)), rel=1e-4)
    assert model.coef_se_[0] == pytest.approx((1 / data[["quit", "stay"]]).sum().sum() ** 0.5, 1e-4)
    assert model.marginal_means("arm").back_transformed().quantity.startswith("Probability of quit")
    with pytest.raises(InputError, match="cannot be estimated from 2 distinct rows"):
        sklmm.glmer("quit ~ arm", data, "gamma")
