"""Alarms that must not be false, and alarms that must not be missed."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.fixes import parse_version

from sklmm import MixedLassoRegressor, diagnose, select
from sklmm.datasets import load_munnell
from sklmm.diagnostics import InfluenceDiagnostics, ResidualDiagnostics
from sklmm.exceptions import DataWarning, InputError

from ..data import no_warnings, trial
from ..dense import Dense


@pytest.mark.slow
@pytest.mark.parametrize("tied", [False, True])
def test_with_a_time_the_order_of_the_rows_does_not_matter(tied):
    X, y = load_munnell(return_X_y=True)
    X["yr"] //= 1 + tied
    model = MixedLassoRegressor("state", random="intercept").fit(X, y)
    order = np.random.default_rng(0).permutation(len(y))
    tidy, shuffled = (
        diagnose(model, X, y, time="yr"),
        diagnose(model, X.iloc[order], y.iloc[order], time="yr"),
    )
    pd.testing.assert_frame_equal(tidy.groups, shuffled.groups)
    pd.testing.assert_frame_equal(tidy.rows, shuffled.rows.sort_index())
    assert_allclose(tidy.residuals.semivariogram(), shuffled.residuals.semivariogram())
    assert "are correlated" in repr(shuffled)
    if not tied:
        assert_allclose(
            tidy.groups["box_pierce"], Dense(model, X, y).residual_groups()["box_pierce"]
        )
    alone = ResidualDiagnostics(FrozenEstimator(model), time="yr").fit(X.iloc[order], y.iloc[order])
    assert_allclose(alone.groups_, tidy.residuals.groups_)


@pytest.mark.parametrize("by", [["y"], ["g", "y"]])
@pytest.mark.parametrize("ascending", [True, False])
def test_a_table_sorted_by_its_response_is_not_called_serially_correlated(by, ascending):
    X, y = trial(40, 30)
    X = X.assign(y=y).sort_values(by, ascending=ascending)
    y = X.pop("y")
    report = diagnose(MixedLassoRegressor("g", fixed=["b"], random="intercept").fit(X, y), X, y)
    assert "correlated" not in repr(report)
    assert "sorted by the response" in repr(report)
    assert report.groups["box_pierce_p"].isna().all()
    assert_allclose(report.residuals.semivariogram()["semivariance"][:15], 1, atol=0.2)


@pytest.mark.slow
def test_growth_over_time_is_still_tested():
    X, y = trial(40, 30)
    X["week"] = X.index % 30
    y = 20 * X["week"] + y + 4 * np.sin(X["week"] / 3 + X["g"])
    report = diagnose(MixedLassoRegressor("g", random="intercept").fit(X, y), X, y)
    assert "are correlated" in repr(report)


@pytest.mark.parametrize(("placebo", "named"), [(40, True), (10, True), (40, False)])
def test_the_smaller_arm_is_not_extreme_but_a_stray_group_in_it_is(placebo, named):
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(200), 4)
    X = pd.DataFrame(
        {"g": codes, "drug": 1.0 * (codes >= placebo), "week": np.tile(np.arange(4.0), 200)}
    )
    X["age"] = rng.uniform(size=200)[codes]
    noise = rng.normal(size=200)[codes] + rng.normal(size=800)

    def flagged(X):
        X = X.assign(drug_week=X["drug"] * X["week"]).drop(columns=[] if named else "drug")
        y = 5 - 0.3 * X["week"] - 0.6 * X["drug_week"] + noise
        flags = diagnose(MixedLassoRegressor("g", random=["week"], lam=0).fit(X, y), X, y).flags
        return set(flags["group"][flags["measure"].str.startswith("leverage")])

    assert flagged(X) == set()
    assert flagged(X.assign(week=X["week"] * np.where(codes == 0, 7, 1))) == {0}


@pytest.mark.parametrize("change", ["shuffled", "logged", "one row"])
@pytest.mark.slow
def test_another_response_does_not_pass_for_the_training_one(Model, table, change):
    X, y = table
    model = Model("g").fit(X, y)
    other = {
        "shuffled": y.sample(frac=1, random_state=0),
        "logged": np.log(y + 50),
        "one row": y + (y.index == (y - model.predict(X)).abs().idxmin()),
    }[change]
    with no_warnings():
        diagnose(model, X, y)
    with pytest.warns(DataWarning, match="X is the same, but y is not"):
        diagnose(model, X, other)
    with pytest.warns(DataWarning), pytest.raises(InputError, match="y and weights"):
        InfluenceDiagnostics(FrozenEstimator(model), refit=True).fit(X, other)


@pytest.mark.parametrize("seed", [0, None])
def test_a_target_encoder_is_replayed_or_named(seed):
    X, y = trial()
    X["kind"] = pd.cut(X.pop("b"), 5).astype(str)
    takes_splitter = parse_version(sklearn.__version__) >= parse_version("1.9")
    seeding = (
        {"cv": KFold(shuffle=True, random_state=seed)} if takes_splitter else {"random_state": seed}
    )
    columns = make_column_transformer(
        (TargetEncoder(**seeding), ["kind"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    pipeline = make_pipeline(columns, MixedLassoRegressor("g", random="intercept", lam=0)).fit(X, y)
    if seed is None:
        with pytest.warns(DataWarning, match="TargetEncoder"):
            diagnose(pipeline, X, y)
        return
    with no_warnings():
        report = diagnose(pipeline, X, y)
    assert_allclose(
        report.rows["fitted_conditional"], pipeline[-1].predict(columns.fit_transform(X, y))
    )


@pytest.mark.parametrize(
    "scoring", ["neg_mean_squared_error", ["neg_mean_squared_error", "neg_max_error"]], ids=str
)
def test_a_search_inside_a_diagnostic_scores_with_the_weights(table, scoring):
    X, y = table
    model, weight = MixedLassoRegressor("g", lam=1.0), 1.0 + X.index % 2
    search = GridSearchCV(model, {}, cv=KFold(2), scoring=scoring, refit="neg_mean_squared_error")
    fitted = ResidualDiagnostics(search).fit(X, y, sample_weight=weight).estimator_
    scores = []
    for train, test in KFold(2).split(X):
        predicted = model.fit(X.iloc[train], y[train], weight[train]).predict(X.iloc[test])
        scores.append(-np.average((y[test] - predicted) ** 2, weights=weight[test]))
    assert fitted.best_score_ == pytest.approx(np.mean(scores))


@pytest.mark.parametrize("terms", ["(1 | site) + (1 | person)", "(1 | person) + (1 | site)"])
def test_a_time_is_found_among_the_shuffled_rows_of_nested_groups(terms):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(60), 12)
    errors = rng.normal(size=(60, 12))
    for visit in range(1, 12):
        errors[:, visit] += 0.7 * errors[:, visit - 1]
    site = person % 6
    y = 2 * rng.normal(size=6)[site] + 2 * rng.normal(size=60)[person] + errors.ravel()
    data = pd.DataFrame({"y": y, "person": person, "site": site, "visit": np.tile(range(12), 60)})
    with pytest.warns(DataWarning, match="correlated along 'visit'"):
        select(f"y ~ {terms}", data.sample(frac=1, random_state=0))
