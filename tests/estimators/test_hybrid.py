"""MixedEffectsRegressor."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import sklmm
from sklmm import MixedEffectsRegressor, MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.exceptions import DataWarning, InputError
from sklmm.metrics import get_scorer, get_scorer_names
from sklmm.model_selection import bootstrap, cross_validate_mspe
from sklmm.preprocessing import GroupMeans

from ..data import multilevel, no_warnings, series, trial

TREE = DecisionTreeRegressor(min_samples_leaf=10)


def curved(seed=0, n_groups=30, size=12):
    """Simulated: ``trial`` with a step in c that no line can follow. The errors' SD is 0.5."""
    X, y = trial(n_groups, size, seed)
    return X, y + 4 * (X["c"].abs() > 0.7)


def hybrid(**params):
    return MixedEffectsRegressor(TREE, **{"group": "g"} | params)


def error(model, X, y, **arguments):
    return np.mean((y - model.predict(X, **arguments)) ** 2)


@pytest.fixture(scope="module")
def fitted():
    X, y = curved(size=24)
    return hybrid().fit(X[::2], y[::2]), X, y


def test_the_default_trees_fit_a_curve_that_the_mixed_model_cannot():
    X, y = curved(size=40)
    models = MixedEffectsRegressor(group="g"), MixedLassoRegressor("g")
    ours, plain = (error(each.fit(X[::2], y[::2]), X[1::2], y[1::2]) for each in models)
    assert ours < 0.7 < 3 < plain


def test_the_prediction_is_the_sum_of_the_parts_and_its_deviation_is_honest(fitted):
    model, X, y = fitted
    trees = model.estimator_weight_ * model.estimator_.predict(X[["a", "b", "c"]])
    mean, sd = model.predict(X, return_std=True)
    assert_allclose(mean, trees + model.mixed_.predict(X))
    assert 0.6 < np.std(((y - mean) / sd)[1::2]) < 1.1
    again = MixedLassoRegressor("g").fit(X[::2], y[::2] - model.held_out_part_)
    assert_allclose(again.coef_, model.mixed_.coef_)


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_truth_gives_the_mixed_model_itself(seed):
    X, y = trial(seed=seed)
    model = MixedEffectsRegressor(DecisionTreeRegressor(), group="g").fit(X, y)
    assert model.estimator_weight_ == 0
    assert_allclose(model.predict(X), MixedLassoRegressor("g").fit(X, y).predict(X))
    assert "nothing was taken out" in " ".join(model.mixed_.summary().split())


def test_the_estimator_gets_no_credit_for_neighbours_in_a_series():
    X, y = series(n_groups=20, length=40, rho=0.95)
    X = X.assign(place=100.0 * X["g"] + X["t"])[["a", "b", "t", "place", "g"]]
    mixed = MixedLassoRegressor("g", fixed=["a", "b"], random=["a"], lam=0, time="t")
    assert (
        MixedEffectsRegressor(KNeighborsRegressor(2), mixed=mixed).fit(X, y).estimator_weight_ == 0
    )


def test_copies_of_a_row_do_not_predict_each_other():
    X, y = trial()
    X, y = pd.concat([X, X.assign(g=X["g"] + 100)]), np.tile(y, 2)
    assert MixedEffectsRegressor(KNeighborsRegressor(1), group="g").fit(X, y).estimator_weight_ == 0


def test_the_estimator_sees_text_as_dummies_and_neither_labels_nor_the_response():
    X, y = curved()
    data = X.assign(y=y, arm=np.array(["low", "high", "none"])[X.index % 3], g=X["g"].astype(str))
    data["day"] = pd.Timestamp("2020") + pd.to_timedelta(X.index % 12, "D")
    mixed = MixedLassoRegressor(formula="y ~ . + (1 | g)", time="day")
    model = MixedEffectsRegressor(TREE, mixed=mixed).fit(data)
    assert model.estimator_.feature_names_in_.tolist() == ["a", "b", "c", "arm_low", "arm_none"]
    assert model.mixed_.coef_names_ == ["a", "b", "c", "arm[T.low]", "arm[T.none]"]
    assert model.score(data) == model.score(data.drop(columns="y"), y) > 0.95
    assert np.isfinite(model.predict(data.assign(arm="unseen"))).all()  # a dropped factor


def test_a_formula_leaves_the_other_columns_to_the_estimator():
    X, y = curved()
    model = hybrid(mixed=MixedLassoRegressor(formula="exp(y / 9) ~ a + (1 | g)")).fit(X.assign(y=y))
    assert error(model, X, np.exp(y / 9)) < 0.1 * np.exp(y / 9).var()
    with pytest.raises(InputError, match="estimator uses 'c', which X lacks"):
        model.predict(X.drop(columns="c"))
    with pytest.raises(InputError, match=r"missing values \(NaN\) in 'c'.*SimpleImputer"):
        model.fit(X.assign(y=y, c=X["c"].where(X.index > 0)))


def test_a_robust_mixed_model_keeps_outliers_from_the_estimator():
    X, y = curved(size=40)
    wild = y[::2] + 200 * (X.index[::2] % 50 == 0)
    model = hybrid(mixed=RobustMixedLassoRegressor()).fit(X[::2], wild)
    assert error(model, X[1::2], y[1::2]) < 1.2


@pytest.mark.parametrize("kind", ["nested", "crossed"])
def test_several_factors(kind):
    X, y = multilevel(kind=kind, n=900)
    X, y = X.drop(columns="t"), y + 5 * (X["c"].abs() > 0.7)
    model = hybrid(group=["outer", "inner"]).fit(X[::2], y[::2])
    assert model.estimator_.n_features_in_ == 3
    assert error(model, X[1::2], y[1::2]) < 2.5


def test_rows_of_no_weight_reach_neither_part():
    X, y = curved()
    weight = (X.index >= 20) * 1.0
    model = hybrid().fit(X.assign(a=X["a"].where(weight > 0)), y.where(weight > 0), weight)
    assert_allclose(model.predict(X), hybrid().fit(X[20:], y[20:]).predict(X))
    with pytest.raises(InputError, match="KNeighborsRegressor.fit takes no sample_weight"):
        MixedEffectsRegressor(KNeighborsRegressor(), group="g").fit(X, y, weight)


def test_the_labels_may_come_by_keyword_or_by_position(fitted):
    model, X, y = fitted
    values = X.to_numpy()
    by_position = hybrid(group=3).fit(values[::2], y[::2])
    assert_allclose(by_position.predict(values), model.predict(X))
    with config_context(enable_metadata_routing=True):
        by_keyword = make_pipeline(hybrid(group=None)).fit(
            values[::2, :3], y[::2], groups=X["g"][::2]
        )
        assert_allclose(by_keyword.predict(values[:, :3], groups=X["g"]), model.predict(X))


@pytest.mark.slow
def test_both_parts_can_be_searched_even_if_left_at_none():
    X, y = curved()
    grid = {"estimator__max_iter": [1, 30], "mixed__lam": [1, 1e5]}
    search = GridSearchCV(
        MixedEffectsRegressor(group="g"), grid, cv=GroupKFold(2), scoring=get_scorer("neg_mspe")
    )
    search.fit(X, y, groups=X["g"])
    assert search.best_params_ == {"estimator__max_iter": 30, "mixed__lam": 1}
    assert search.estimator.estimator is None


@pytest.mark.slow
def test_stacking_cross_validation_and_the_bootstrap():
    X, y = curved()
    stack = StackingRegressor([("hybrid", hybrid()), ("plain", MixedLassoRegressor("g"))], cv=3)
    models = {
        "hybrid": make_pipeline(GroupMeans("g"), hybrid()),
        "stack": stack,
        "line": LinearRegression(),
    }
    result = cross_validate_mspe(models, X, y, cv=3, target="new_rows", random_state=0)
    assert result.mspe["mspe"]["hybrid"] < 1.5
    assert result.mspe["mspe"]["stack"] < 0.4 * result.mspe["mspe"]["line"]
    assert result.saw_groups == ["hybrid", "stack"]
    assert result.selection_frequency.loc["a", ("hybrid", "fixed")] == 1
    intervals = bootstrap(hybrid(), X, y, 5, random_state=0).coef_intervals
    assert intervals.loc["a", "estimate"] == pytest.approx(hybrid().fit(X, y).mixed_.coef_[0])


def test_the_scorers_allow_for_the_estimator(fitted):
    model, X, y = fitted
    X, y = X[1::2], y[1::2]
    rest = y - model.estimator_part(X)
    for scorer in map(get_scorer, get_scorer_names()):
        assert scorer(model, X, y) == pytest.approx(scorer(model.mixed_, X, rest))


def test_the_diagnostics_are_of_the_response_that_the_mixed_part_saw(fitted):
    model, X, y = fitted
    with no_warnings():
        report = sklmm.diagnose(model, X[::2], y[::2])
    assert_allclose(report.rows["y"], y[::2] - model.held_out_part_)
    assert "mixed part of a hybrid" in report.findings[-1]


def test_what_is_reported_says_that_it_is_given_the_estimator(fitted):
    model, X, _ = fitted
    assert "effects are those left beside the estimator" in " ".join(model.mixed_.summary().split())
    assert "given the estimator" in model.mixed_.anova().columns.name
    with pytest.warns(DataWarning, match="take the estimator's part as exact"):
        ends = model.predict_interval(X, kind="mean")
    assert_allclose(ends.mean(axis=1), model.predict(X))


def test_conditioning_and_storing(fitted):
    model = pickle.loads(pickle.dumps(fitted[0]))
    assert_allclose(model.predict_interval(fitted[1]), fitted[0].predict_interval(fitted[1]))
    X, y = curved(seed=1)
    X["g"] += 100
    informed = model.condition_on(X[::2], y[::2])
    assert error(informed, X[1::2], y[1::2]) < 0.2 * error(model, X[1::2], y[1::2])


def test_a_fit_repeats_and_warns_once():
    X, y = curved(n_groups=4, size=60)
    with pytest.warns(DataWarning, match="only 4 groups") as seen:
        first, second = (MixedEffectsRegressor(group="g").fit(X, y).predict(X) for _ in range(2))
    assert len(seen) == 2
    assert_allclose(first, second, rtol=0)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MixedEffectsRegressor("g"), "labels is named with group="),
        (MixedEffectsRegressor(MixedLassoRegressor("g")), "Pass the mixed model as mixed="),
        (hybrid(mixed=MixedLassoRegressor(inference="cluster")), "does not go with MixedEffects"),
        (MixedEffectsRegressor(mixed="y ~ a"), "For a formula, pass"),
        (hybrid(mixed=MixedLassoRegressor("a")), "name different groups"),
    ],
)
def test_bad_parameters_are_named(table, model, message):
    with pytest.raises(InputError, match=message):
        clone(model).fit(*table)


@pytest.mark.slow
def test_the_cures_are_code_for_the_hybrid_itself():
    X, y = series(n_groups=12, length=30, rho=0.8, kept=1)
    X, y = X.drop(columns="s"), y + 1.5 * (X["c"].abs() > 0.7) + 6 * (X.index == 3)
    cures = {
        each.kind: each.cure for each in sklmm.diagnose(hybrid().fit(X, y), X, y, time="t").verdict
    }
    outliers = next(cure for cure in cures.values() if "Robust" in cure)
    for cure in (cures["serial"], outliers):
        exec(cure, {"sklmm": sklmm, "model": (model := hybrid().fit(X, y)), "X": X, "y": y})
        assert model.mixed_.outliers_[3] if cure is outliers else model.mixed_.rho_ > 0.1


def test_a_pipeline_takes_the_weights_and_no_copy_of_the_response():
    X, y = curved()
    mixed, weight = MixedLassoRegressor("g", fixed=["a", "b"], random=["a"]), 1 + X.index % 2
    plain = MixedEffectsRegressor(TREE, mixed=mixed).fit(X, y, weight)
    piped = MixedEffectsRegressor(make_pipeline(TREE), mixed=mixed).fit(X.assign(copy=y), y, weight)
    assert_allclose(piped.predict(X.assign(copy=0.0)), plain.predict(X))
