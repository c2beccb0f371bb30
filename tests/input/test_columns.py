"""Ways to name columns, and kinds of table."""

import inspect
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.diagnostics import InfluenceDiagnostics
from sklmm.exceptions import DataWarning, InputError
from sklmm.model_selection import bootstrap, cross_validate_mspe

from ..data import assert_same_fit, no_warnings, trial


def test_keeping_all_keeps_the_intercept_and_only_what_is_offered(table):
    X, y = table
    model = MixedLassoRegressor(
        "g", fixed=["c"], random=["a"], keep_fixed="all", keep_random="all", lam=1e5
    )
    assert_same_fit(
        model.fit(X, y), MixedLassoRegressor("g", fixed=["c"], random=["a"], lam=0).fit(X, y)
    )
    with no_warnings():
        model = MixedLassoRegressor("g", keep_random="all", lam=1e5).fit(X.assign(b=X["g"] % 2), y)
    assert {"intercept", "a"} <= set(model.selected_random_) <= {"intercept", "a", "c"}


def test_a_column_named_intercept_stays_apart_from_the_intercept(table):
    X, y = table
    renamed, model = (
        X.rename(columns={"b": "intercept"}),
        MixedLassoRegressor("g", random=["a"], lam=0),
    )

    def tables(X):
        influence = InfluenceDiagnostics(model, refit=True).fit(X, y)
        return [
            model.fit(X, y).summary().fixed_effects,
            influence.deletion_table([3]),
            influence.dfbetas_.T,
            bootstrap(model, X, y, 2, random_state=0).coef_intervals,
        ]

    for ours, expected in zip(tables(renamed), tables(X), strict=True):
        pd.testing.assert_frame_equal(ours, expected.rename({"b": "intercept (column)"}))
    with pytest.raises(InputError, match="'intercept'.*Rename it"):
        MixedLassoRegressor("g").fit(renamed, y)
    with pytest.warns(DataWarning, match="not a slope for the column"):
        MixedLassoRegressor("g", random=["intercept"]).fit(renamed, y)


def test_integer_labels_are_never_taken_for_other_positions(table):
    X, y = table
    expected = MixedLassoRegressor("g", fixed=["a"], random=["a"]).fit(X, y)
    years = X.set_axis([2001, 2002, 2003, 99], axis=1)
    for group, column in [(99, 2001), (3, 0)]:
        model = MixedLassoRegressor(group, fixed=[column], random=[column]).fit(years, y)
        assert_allclose(model.coef_, expected.coef_)
        restored = pickle.loads(pickle.dumps(model))
        assert_allclose(restored.predict(years[[2003, 2001, 2002, 99]]), expected.predict(X))
    with pytest.raises(InputError, match="label of one column of X and the position of another"):
        MixedLassoRegressor(0).fit(X.set_axis([1, 2, 3, 0], axis=1), y)
    numbered = X.set_axis(range(4), axis=1)
    model = MixedLassoRegressor(3, fixed=[0], random=[0]).fit(numbered, y)
    assert_allclose(model.predict(numbered[[1, 0, 2, 3]]), expected.predict(X))


def test_integer_labels_name_a_time_and_a_coarser_group():
    X, y = trial(12)
    X["school"] = X["g"] // 2
    numbered = X.set_axis([10, 20, 30, 40, 50], axis=1)
    by_name = MixedLassoRegressor("g", fixed=["a", "b"], random=["a"], lam=0)
    by_number = MixedLassoRegressor(40, fixed=[10, 20], random=[10], lam=0)
    assert_allclose(
        bootstrap(by_number, numbered, y, 2, group=50, random_state=0).coef_samples,
        bootstrap(by_name, X, y, 2, group="school", random_state=0).coef_samples,
    )
    report = sklmm.diagnose(by_number.fit(numbered, y), numbered, y, time=30)
    assert_allclose(report.groups, sklmm.diagnose(by_name.fit(X, y), X, y, time="c").groups)
    with pytest.raises(InputError, match="pandas.to_datetime"):
        sklmm.diagnose(by_name, X, y, time=["2020-01-01"] * len(y))


@pytest.mark.parametrize("convert", [list, np.array, lambda m: pd.Series(m, list("abcg"))[::-1]])
def test_a_boolean_mask_lists_columns(table, convert):
    masks = {"fixed": [True, False, True, True], "random": [True, False, False, False]}
    model = MixedLassoRegressor("g", lam=0, **{key: convert(mask) for key, mask in masks.items()})
    expected = MixedLassoRegressor("g", fixed=["a", "c"], random=["a"], lam=0).fit(*table)
    assert_allclose(model.fit(*table).coef_, expected.coef_)
    with pytest.raises(InputError, match="mask of length 3, and X has 4"):
        MixedLassoRegressor("g", fixed=[True, False, True]).fit(*table)


def through_parquet(X):
    file = io.BytesIO()
    X.assign(g=X["g"].astype(str).astype("category")).to_parquet(file)
    return pd.read_parquet(file, dtype_backend="pyarrow")


def test_unused_entries_of_an_arrow_dictionary_are_no_groups():
    X, y = trial(12)
    kept = X["g"] > 1
    model = MixedLassoRegressor("g").fit(through_parquet(X)[kept], y[kept])
    assert sorted(model.random_effects_.index, key=int) == [str(label) for label in range(2, 12)]
    assert_same_fit(model, MixedLassoRegressor("g").fit(X[kept], y[kept]))


TABLES = {
    "polars": pl.from_pandas,
    "lazy": lambda X: pl.from_pandas(X).lazy(),
    "arrow": pa.table,
    "arrow with an index": lambda X: pa.table(X.set_index("a")),
    "arrow from filtered rows": lambda X: pa.table(X.set_axis(X.index.to_numpy() ** 2)),
}


@pytest.mark.parametrize("kind", TABLES)
def test_other_tables_keep_their_columns_and_time_zones(kind):
    X, y = trial(12)
    X["g"] = pd.date_range("2020", periods=12, tz="Europe/Paris")[X["g"]]
    other, model = TABLES[kind](X), MixedLassoRegressor("g", random="intercept", lam=0)
    expected = model.fit(X, y).predict(X)
    assert_allclose(model.predict(other), expected)
    assert_allclose(model.fit(other, y).predict(X), expected)
    assert sklmm.diagnose(model, other, y).groups.index.equals(model.random_effects_.index)
    errors = [cross_validate_mspe(model, each, y, cv=2).mspe for each in (other, X)]
    assert_allclose(*errors)
    for labels in (pl.from_pandas(X["g"]), pa.array(X["g"]), pl.from_pandas(X[["g"]])):
        assert_allclose(model.predict(X.drop(columns="g"), groups=labels), expected)


def test_unused_polars_columns_may_be_nested(table):
    X, y = table
    nested = pl.from_pandas(X).with_columns(s=pl.struct("a", "b"), v=pl.concat_list("a", "b"))
    nested = nested.with_columns(w=pl.col("v").list.to_array(2))
    model = MixedLassoRegressor("g", fixed=["a"], random=["a"])
    assert_allclose(model.fit(nested, y).predict(nested), model.fit(X, y).predict(X))
    with pytest.raises(InputError, match="objects in 's', 'v', 'w'"):
        MixedLassoRegressor("g").fit(nested, y)


DAYS = pd.date_range("2020", periods=6, freq="2D")


@pytest.mark.parametrize(
    "times",
    [
        pd.array(DAYS.date, dtype="date32[pyarrow]"),
        pd.array(DAYS, dtype="timestamp[s][pyarrow]"),
        pd.array(DAYS - DAYS[0], dtype="duration[s][pyarrow]"),
        DAYS.date,
        pd.Categorical.from_codes(range(0, 12, 2), list("lkjihgfedcba"), ordered=True),
        DAYS.to_period("D"),
        DAYS.tz_localize("Asia/Tokyo"),
        np.arange(0, 12, 2, dtype="float16"),
        pd.array(range(0, 12, 2), dtype="Int64"),
    ],
    ids=lambda times: str(times.dtype),
)
@pytest.mark.slow
def test_any_kind_of_time_reaches_a_stored_report(times):
    X, y = trial(8, 6)
    X = X.assign(c=X["c"].astype("float16"), day=times[np.tile(np.arange(6), 8)])
    model = MixedLassoRegressor("g", fixed=["a", "b", "c"], random="intercept").fit(X, y)
    report = pickle.loads(pickle.dumps(sklmm.diagnose(model, X, y, time="day")))
    assert_allclose(report.residuals.semivariogram()["lag"], [2, 4, 6, 8, 10])
    assert len(sklmm.plotting.ProfileDisplay.from_report(report).artists_) == 8


@pytest.mark.parametrize("module", [sklmm, sklmm.diagnostics, sklmm.model_selection])
def test_the_source_of_public_classes_can_be_read(module):
    for name in module.__all__:
        if inspect.isclass(item := getattr(module, name)):
            assert f"class {name}(" in inspect.getsource(item)
