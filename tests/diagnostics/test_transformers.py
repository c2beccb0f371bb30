"""The diagnostics as scikit-learn transformers, and the flags."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.diagnostics import InfluenceDiagnostics, LeverageDiagnostics, ResidualDiagnostics
from sklmm.exceptions import DataWarning, InputError

from ..data import panel, scaling

each_transformer = pytest.mark.parametrize(
    "Transformer", [ResidualDiagnostics, LeverageDiagnostics, InfluenceDiagnostics]
)


@each_transformer
@pytest.mark.slow
def test_as_the_last_step_of_a_pipeline(Model, Transformer, table):
    X, y = table
    X.index = X.index[::-1] // 2
    expected = Transformer(Model("g")).fit_transform(X, y)
    pipeline = make_pipeline(scaling(), Transformer(Model("g"))).set_output(transform="pandas")
    pd.testing.assert_frame_equal(clone(pipeline).fit_transform(X, y), expected, rtol=1e-4)
    restored = pickle.loads(pickle.dumps(pipeline.fit(X, y)))
    assert expected.index.equals(X.index)
    assert restored.get_feature_names_out().tolist() == expected.columns.tolist()
    pd.testing.assert_frame_equal(
        restored[-1].transform(restored[0].transform(X), y), expected, rtol=1e-4
    )
    if Transformer is LeverageDiagnostics:
        pd.testing.assert_frame_equal(restored.transform(X), expected, rtol=1e-4)
    else:
        with pytest.raises(InputError, match="Pipeline never hands y"):
            restored.transform(X)
    assert (
        Transformer(Model("g")).set_output(transform="polars").fit_transform(X, y).shape
        == expected.shape
    )


@each_transformer
def test_through_wrappers_and_on_a_frozen_fit(Transformer, table):
    X, y = table
    model = MixedLassoRegressor("g", lam=1.0)
    expected = Transformer(model).fit_transform(X, y)
    search = GridSearchCV(
        make_pipeline(scaling(), model), {"mixedlassoregressor__lam": [1.0]}, cv=2
    )
    assert_allclose(Transformer(search).fit_transform(X, y), expected, rtol=1e-4)
    logged = TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)
    assert_allclose(Transformer(logged).fit_transform(X, np.exp(y)), expected, rtol=1e-4)
    by_keyword = Transformer(make_pipeline(StandardScaler(), MixedLassoRegressor(lam=1.0)))
    assert_allclose(
        by_keyword.fit_transform(X.drop(columns="g"), y, groups=X["g"]), expected, rtol=1e-4
    )
    with pytest.raises(InputError, match="need groups="):
        by_keyword.transform(X.drop(columns="g"), y)
    fitted = clone(model).fit(X, y).set_params(lam=1e9)  # a refit would now select nothing
    assert_allclose(Transformer(FrozenEstimator(fitted)).fit_transform(X, y), expected)
    with pytest.raises(InputError, match="got Ridge"):
        Transformer(Ridge()).fit(X, y)


def test_group_measures_are_repeated_on_their_rows(table):
    found = InfluenceDiagnostics(MixedLassoRegressor("g"))
    assert_allclose(found.fit_transform(*table), found.measures_.loc[table[0]["g"]])


def test_other_rows_are_measured_as_additions(Model, table):
    X, y = table
    frozen = FrozenEstimator(Model("g").fit(X, y))
    X_new, y_new = panel(seed=7)
    with pytest.warns(DataWarning, match="not the rows"):
        found = ResidualDiagnostics(frozen).fit(X_new, y_new)
    assert_allclose(
        found.rows_["fitted_marginal"], frozen.estimator.predict(X_new, level="population")
    )
    assert (
        0
        < LeverageDiagnostics(frozen)
        .fit(X, y)
        .transform(X_new.iloc[:1] * [50, 50, 50, 1])["leverage"]
        .item()
        < 1
    )


def test_flags_on_the_dental_data(Model):
    X, y = sklmm.datasets.load_dental(return_X_y=True)
    X["age_sex"] = X["age"] * X["sex"]
    for params in [{}, {"lam": 0, "reml": True}]:
        assert set(sklmm.diagnose(Model("subject", **params).fit(X, y), X, y).flags["group"]) == {
            "M09",
            "M13",
        }


@pytest.mark.parametrize(
    ("fault", "measure"),
    [
        (None, None),
        ("row", "outlier_score"),
        ("group", "blup_p"),
        ("x", "leverage_fixed"),
        ("only", "cooks_distance"),
    ],
)
@pytest.mark.slow
def test_flags_find_what_is_planted(Model, fault, measure):
    X, y = panel(seed=1, n_groups=40)
    own = X["g"] == X["g"][0]
    if fault == "row":
        y[0] += 9
    elif fault == "group":
        y[own] += 25
    elif fault == "x":
        y[own] -= 5 * X["b"]
        X.loc[own, "b"] *= 6
    elif fault == "only":
        X["only"] = own
    model = Model("g", keep_fixed=["only"] * (fault == "only")).fit(X, y)
    report = sklmm.diagnose(model, X, y)
    if fault is None:
        assert report.flags.empty
        assert report.findings == ["No group and no row stands out, given how many were tested."]
    else:
        assert report.flags.loc[report.flags["measure"] == measure, "group"].tolist() == [X["g"][0]]


@pytest.mark.slow
def test_findings_about_the_whole_model():
    X, y = panel(n_groups=30, sizes=(30, 31))
    X["visit"] = X.groupby("g").cumcount()
    wave = np.sin(X["visit"] / 2 + X["g"])
    noise = np.random.default_rng(0).normal(size=len(y))
    for change, words in [
        (3 * wave, "are correlated"),
        (noise**3, "heavier tails"),
        (noise * (y - y.min()) / 3, "spread more"),
    ]:
        assert words in " ".join(
            sklmm.diagnose(MixedLassoRegressor("g").fit(X, y + change), X, y + change).findings
        )


def test_weights_and_the_group_column_reach_inside_a_search(table):
    X, y = table
    weight, model = 1 + X.index % 2, MixedLassoRegressor("g", lam=1.0)
    search = GridSearchCV(
        make_pipeline(scaling(), model), {}, cv=GroupKFold(2), error_score="raise"
    )
    found, expected = (ResidualDiagnostics(each).fit(X, y, weight) for each in (search, model))
    assert_allclose(found.rows_, expected.rows_, rtol=1e-4)


def test_a_row_level_deletion_table_needs_only_its_own_labels_to_be_unique(table):
    X, y = table
    found = InfluenceDiagnostics(MixedLassoRegressor("g"), "row").fit(X.rename(index={1: 0}), y)
    assert_allclose(found.deletion_table([5])["without 5"], found.coef_deleted_.iloc[5])
    with pytest.raises(InputError, match="Several rows"):
        found.deletion_table([0])
