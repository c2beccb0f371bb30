"""GroupMeans."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_selector
from sklearn.pipeline import make_pipeline

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.exceptions import DataWarning, InputError
from sklmm.preprocessing import GroupMeans

from .data import multilevel, opposed, trial


def test_only_numbers_that_vary_within_and_between_groups_are_averaged():
    X, y = trial()
    X = X.assign(level=X["g"] / 7, visit=X.index % 8, text="x", high=X["a"] > 0, y=y)
    result = GroupMeans("g").fit_transform(X, y)
    means = X.groupby("g")[["a", "b", "c", "high"]].transform("mean").add_suffix("_mean")
    pd.testing.assert_frame_equal(result, X.join(means))


def test_known_groups_keep_their_means_and_new_ones_get_those_of_the_batch(table):
    X, _ = table
    step = pickle.loads(pickle.dumps(GroupMeans("g", ["b"]).fit(X)))
    new = pd.DataFrame({"g": [3, 50, 51, 50], "c": 0.0, "b": [9, 1, 7, 2], "a": 0.0}, index=[5] * 4)
    result = step.transform(new)
    assert result.columns.tolist() == step.get_feature_names_out().tolist() == [*X, "b_mean"]
    assert_allclose(result["b_mean"], [X["b"][X["g"] == 3].mean(), 1.5, 7, 1.5])


def test_each_kind_of_table_comes_back_as_it_came(table):
    X, _ = table
    expected = GroupMeans("g").fit_transform(X)
    assert_allclose(GroupMeans(3).fit_transform(X.to_numpy()), expected)
    from_polars = GroupMeans("g").fit_transform(pl.DataFrame(X.to_dict("list")))
    assert from_polars.columns == list(expected)
    assert_allclose(from_polars.to_numpy(), expected)
    numbered = GroupMeans(13).fit_transform(X.set_axis([10, 11, 12, 13], axis=1))
    assert numbered.columns.tolist() == list(range(10, 17))
    step = GroupMeans(3, make_column_selector("a")).set_output(transform="pandas")
    assert step.fit_transform(X).columns[-1] == "a_mean"


def test_several_factors_each_get_their_means():
    X, _ = multilevel()
    result = GroupMeans(["outer", "inner"], ["a"]).fit_transform(X)
    for factor in ("outer", "inner"):
        assert_allclose(result[f"a_{factor}_mean"], X.groupby(factor)["a"].transform("mean"))


def test_the_means_let_a_mixed_model_predict_new_groups():
    (X, y), (X_new, y_new) = opposed(), opposed(seed=1)
    X_new["g"] += 1000
    models = MixedLassoRegressor("g"), make_pipeline(GroupMeans("g"), MixedLassoRegressor("g"))
    plain, with_means = (each.fit(X, y).score(X_new, y_new) for each in models)
    assert plain < 0 < 0.7 < with_means


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.assign(b=X["b"].where(X.index > 0)), r"\(NaN\) in 'b'.*SimpleImputer"),
        (lambda X: X.assign(g=X["g"].where(X.index > 0)), "'g' has a missing group label"),
        (lambda X: X.assign(a_mean=1.0), "already has 'a_mean'"),
        (lambda X: X.drop(columns="g"), "group column 'g' is not in X"),
        (lambda X: X.assign(a=np.where(X["a"] > 0, "up", "down")), "text or categories in 'a'"),
    ],
)
def test_a_fault_is_named(table, change, message):
    with pytest.raises(InputError, match=message):
        GroupMeans("g", ["a", "b"]).fit(change(table[0]))


def test_a_balanced_time_that_lacks_a_few_rows_gets_no_mean_and_a_rare_indicator_does():
    X = trial()[0][["g"]].assign(visit=lambda X: X.index % 8, rare=lambda X: X.index < 12)
    assert GroupMeans("g").fit(X.drop(index=[20, 47, 100])).means_.columns.tolist() == ["rare_mean"]


def test_a_new_mean_far_from_the_training_ones_draws_a_warning(table):
    X, _ = table
    with pytest.warns(DataWarning, match="1 new group.s. have means far outside.*'a_mean'"):
        GroupMeans("g").fit(X).transform(X[:1].assign(g=99, a=30, b=1, c=1))


def test_a_mean_of_a_formulas_response_draws_a_warning(table):
    X, y = table
    with pytest.warns(DataWarning, match="'y_mean' seems to be the group mean of the response"):
        make_pipeline(GroupMeans("g"), MixedLassoRegressor(formula="y ~ . + (1 | g)")).fit(
            X.assign(y=y)
        )


def test_conditioning_a_pipeline_holds_a_new_groups_means():
    (X, y), (X_new, y_new) = opposed(), opposed(seed=1)
    X_new["g"] += 1000
    model = make_pipeline(GroupMeans("g"), MixedLassoRegressor("g")).fit(X, y)
    is_early = X_new.index % 8 < 5
    informed = sklmm.condition_on(model, X_new[is_early], y_new[is_early])
    lower, upper = sklmm.predict_interval(informed, X_new[~is_early]).T
    assert y_new[~is_early].between(lower, upper).mean() > 0.9
    assert (upper - lower).mean() < 2.5
    assert len(model[0].means_) == 60


def test_codes_in_a_polars_categorical_are_a_factor(table):
    X, y = table
    codes = (X.index % 3).astype(str).tolist()
    frame = pl.DataFrame(X.to_dict("list")).with_columns(k=pl.Series(codes, dtype=pl.Categorical))
    model = make_pipeline(GroupMeans("g"), MixedLassoRegressor("g")).fit(frame, y)
    assert "k[T.2]" in model[-1].coef_names_
