"""Inputs that must give the same result as clean ones, through every entry point."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import DataConversionWarning

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.diagnostics import ResidualDiagnostics
from sklmm.exceptions import GroupsWarning
from sklmm.model_selection import cross_validate_mspe

from ..data import assert_same_fit, panel, relabel


def read_only(X):
    array = X.to_numpy()
    array.flags.writeable = False
    return array


SAME = {
    "duplicate index": lambda X, y: (X.set_axis(X.index[::-1] // 2), y),
    "text labels": relabel([f"{k:02}站 ñ" for k in range(12)]),
    "whole floats": relabel(np.arange(12.0)),
    "nullable labels": relabel(pd.array(range(12), dtype="Int64")),
    "arrow labels": relabel(pd.array(list("abcdefghijkl"), dtype="string[pyarrow]")),
    "unused levels": relabel(pd.Categorical(list("abcdefghijkl"), list("zyabcdefghijkl"))),
    "dates": relabel(pd.date_range("2020", periods=12)),
    "dates with a zone": relabel(pd.date_range("2020", periods=12, tz="Europe/Paris")),
    "millions": lambda X, y: (X.assign(a=X["a"] * 1e6, b=X["b"] * 1e-8), y),
    "offset": lambda X, y: (X.assign(a=X["a"] + 1e9), y),
    "float32": lambda X, y: (X.astype({"a": "float32"}), y.astype("float32")),
    "nullable": lambda X, y: (X.convert_dtypes(), y.convert_dtypes()),
    "arrow": lambda X, y: (
        X.convert_dtypes(dtype_backend="pyarrow"),
        y.convert_dtypes(dtype_backend="pyarrow"),
    ),
    "objects": lambda X, y: (X.astype(object), y.astype(object)),
    "polars": lambda X, y: (pl.from_pandas(X), pl.from_pandas(y)),
    "lists": lambda X, y: (X.assign(g=X["g"].map("{:02}".format)).to_numpy().tolist(), y.tolist()),
    "read-only": lambda X, y: (read_only(X), read_only(y)),
}


def everything(Model, X, y):
    model = Model(3).fit(X, y)
    folds = cross_validate_mspe(Model(3, lam=0, random=[0]), X, y, cv=2)
    report = sklmm.diagnose(model, X, y)
    return (
        model,
        report,
        [model.predict(X), report.rows["conditional_std"], folds.predictions.iloc[:, 0]],
    )


@pytest.fixture(scope="module")
def clean(Model):
    return everything(Model, *panel())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SAME)
@pytest.mark.slow
def test_same_result(Model, clean, table, kind):
    X, y = SAME[kind](*table)
    model, report, results = everything(Model, X, y)
    assert_allclose(results, clean[2], atol=1e-4)
    assert (model.get_support() == clean[0].get_support()).all()
    if isinstance(X, pd.DataFrame):
        assert report.rows.index.equals(X.index)
        assert set(model.random_effects_.index) == set(report.groups.index) == set(X["g"])


def test_shuffled_rows_come_back_in_input_order(Model, clean, table):
    X, y = (part.sample(frac=1, random_state=0) for part in table)
    assert_allclose(everything(Model, X, y)[2], np.array(clean[2])[:, X.index], atol=1e-4)


def test_a_response_offset_by_a_billion(Model, clean, table):
    X, y = table
    assert_allclose(Model("g").fit(X, y + 1e9).predict(X) - 1e9, clean[2][0], atol=1e-4)


def test_columns_are_matched_by_name_and_labels_by_value(clean, table):
    model = MixedLassoRegressor("g").fit(*table)
    X = table[0]
    assert_allclose(model.predict(X.astype({"g": float})[["g", "c", "b", "a"]]), model.predict(X))


def test_y_as_one_column(Model, clean, table):
    with pytest.warns(DataConversionWarning):
        assert_same_fit(Model("g").fit(table[0], table[1].to_frame()), Model("g").fit(*table))


def test_booleans_as_labels_and_as_a_covariate(Model, table):
    X, y = table
    X = X.assign(g=X["g"] < 6, b=X["b"] > 1)
    with pytest.warns(GroupsWarning, match="only 2 groups"):
        as_bool, as_int = (Model("g").fit(each, y) for each in (X, X.astype({"g": int, "b": int})))
    assert_same_fit(as_bool, as_int)
    assert as_bool.random_effects_.index.dtype == bool


def test_weight_zero_is_deletion(Model, table):
    X, y = table
    kept = (X["g"] != 3) & (X.index % 7 > 0)
    weighted = ResidualDiagnostics(Model("g")).fit(X, y.where(kept, 1e9), sample_weight=kept)
    deleted = ResidualDiagnostics(Model("g")).fit(X[kept], y[kept])
    assert_same_fit(weighted.estimator_, deleted.estimator_)
    pd.testing.assert_frame_equal(weighted.groups_, deleted.groups_)
    pd.testing.assert_frame_equal(weighted.rows_.dropna(), deleted.rows_)


def test_columns_outside_the_model_may_hold_anything(Model, table):
    X, y = table
    params = {"fixed": ["a", "b"], "random": ["a"]}
    assert_same_fit(
        Model("g", **params).fit(X.assign(note="x", c=np.nan), y), Model("g", **params).fit(X, y)
    )
