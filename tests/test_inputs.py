"""Hard inputs, through every entry point."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import DataConversionWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.diagnostics import ResidualDiagnostics
from sklmm.exceptions import DataWarning, GroupsWarning, InputError
from sklmm.model_selection import cross_validate_mspe

from .data import assert_same_fit, panel, read_xy

# The same result as clean input


def read_only(X):
    array = X.to_numpy()
    array.flags.writeable = False
    return array


def relabel(labels):
    return lambda X, y: (X.assign(g=pd.Series(labels).iloc[X["g"]].reset_index(drop=True)), y)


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


# Ordinary cases that must fit


def balanced(group_sd, n_groups=20, size=8, seed=0):
    rng = np.random.default_rng(seed)
    codes, noise = np.repeat(np.arange(n_groups), size), rng.normal(size=(n_groups, size))
    return pd.DataFrame({"g": codes}), (noise + group_sd * rng.normal(size=(n_groups, 1))).ravel()


def test_groups_unrelated_to_y(Model):
    X, noise = balanced(0)
    noise -= pd.Series(noise).groupby(X["g"]).transform("mean")
    X = X.assign(within=np.cos(np.arange(len(X))), between=np.sin(X["g"]))
    y = 3 * X["within"] + 2 * X["between"] + noise
    model = Model("g", refit=True).fit(X, y)
    expected = LinearRegression().fit(
        X[["within", "between"]],
        getattr(model, "y_corrected_", y),
        getattr(model, "weights_", None),
    )
    assert model.selected_random_ == []
    assert_allclose(model.coef_[1:], expected.coef_)


@pytest.mark.parametrize("group_sd", [0.15, 1e4])
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_tiny_and_huge_group_variances_match_the_closed_form(group_sd, covariance):
    X, y = balanced(group_sd, seed=8)
    within = y.reshape(20, 8).var(axis=1, ddof=1).mean()
    between = y.reshape(20, 8).mean(axis=1).var(ddof=1) - within / 8
    model = MixedLassoRegressor("g", lam=0, reml=True, covariance=covariance).fit(X, y)
    assert between > 0
    assert_allclose([model.sigma2_, model.random_cov_.iloc[0, 0]], [within, between], rtol=1e-4)
    robust = RobustMixedLassoRegressor("g", lam=0, reml=True, covariance=covariance).fit(X, y)
    assert robust.sigma2_ == pytest.approx(within, rel=0.15)
    assert robust.random_cov_.iloc[0, 0] == pytest.approx(between, rel=0.01, abs=0.03)


@pytest.mark.parametrize(
    "params",
    [{}, {"refit": "stepwise"}, {"method": "em", "bound": 0.4}, {"covariance": "diagonal"}],
    ids=str,
)
def test_dead_and_dependent_columns(Model, table, params):
    X, y = table
    dummies = pd.get_dummies(X.index % 3).add_prefix("level")
    y = y + 4 * dummies["level1"]
    X = pd.concat(
        [X.assign(one=0.1, zero=0, twin=-2 * X["a"], total=X["b"] + X["c"]), dummies], axis=1
    )
    model = Model("g", **params).fit(X, y)
    coef = pd.Series(model.coef_, X.columns)
    assert not coef[["one", "zero", "twin", "g"]].any()
    assert coef["level1"] - coef["level0"] == pytest.approx(4, abs=1)
    assert model.selected_fixed_ == coef.index[coef != 0].tolist()
    if "method" not in params:  # EM depends on the order of the columns, as published
        reordered = Model("g", **params).fit(X.iloc[:, ::-1], y)
        assert_allclose(reordered.predict(X), model.predict(X), atol=1e-4)
    assert sklmm.diagnose(model, X, y).rows.notna().all().all()


def test_dependent_columns_are_named_without_a_penalty(table):
    X, y = table
    with pytest.warns(DataWarning, match="'one', 'total' are set to 0.*dependent on 'a', 'b'"):
        model = MixedLassoRegressor("g", lam=0, random=["a"]).fit(
            X.assign(one=1, total=X["a"] + X["b"]), y
        )
    assert_same_fit(model, MixedLassoRegressor("g", lam=0, random=["a"]).fit(X, y))


def test_a_covariate_that_is_constant_within_groups(Model, table):
    X, y = table
    X["size"] = np.sin(X["g"]) * 0.1
    model = Model("g").fit(X, y + 200 * X["size"])
    assert "size" in model.selected_fixed_
    assert "size" not in model.random_cov_
    with pytest.warns(GroupsWarning, match="'size'.*constant within"):
        assert "size" in Model("g", random=["size"]).fit(X, y).random_cov_


@pytest.mark.parametrize(
    "sizes",
    [[1] * 30 + [6] * 30, [20_000] + [3] * 30, [2] * 100_000, [3] * 100],
    ids=["singletons", "enormous", "many", "short"],
)
def test_awkward_group_sizes_fit_in_linear_memory(Model, sizes):
    X, y = sklmm.datasets.make_mixed_regression(
        len(sizes),
        sizes,
        2 if len(sizes) > 100 else 4,
        random_cov=[[4]],
        random_state=0,
        return_X_y=True,
    )
    tracemalloc.start()
    model = Model("group", random="intercept" if len(sizes) > 100 else "all").fit(X, y)
    report = sklmm.diagnose(model, X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(model.coef_[:2], 1, atol=0.3)
    assert len(report.groups) == len(sizes)
    assert peak < 5e6 + 1500 * len(y)


def test_nothing_selected(Model, table):
    X, y = table
    model = Model("g", lam=1e6, fit_intercept=False).fit(X, y)
    assert model.selected_fixed_ == model.selected_random_ == []
    assert not model.predict(X).any()
    assert model.summary().count("None.") == 2
    report = sklmm.diagnose(model, X, y, refit=True, linearization="ridge")
    assert_allclose(report.rows["conditional"], y)
    assert len(report.plot().axes) == 6
    assert "<img" in report.to_html()


@pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
@pytest.mark.parametrize("kind", ["ties", "rare dummy", "weights"])
def test_the_robust_fit_stays_finite(table, kind):
    X, y = table
    weight = np.geomspace(1e-3, 1e4, len(y)) if kind == "weights" else None
    y = y.where(X.index % 5 == 0, 3.0) if kind == "ties" else y
    X = X.assign(rare=X.index < 2) if kind == "rare dummy" else X
    model = RobustMixedLassoRegressor("g").fit(X, y, weight)
    assert np.isfinite([*model.coef_, *model.coef_se_, *model.y_corrected_, model.bic_]).all()
    assert model.converged_
    assert model.sigma2_ > 1e-6 * y.var()


# A warning


def test_labels_that_differ_in_case_or_spaces(Model, table):
    X, y = relabel(["A1", "a1 ", *"bcdefghijk"])(*table)
    with pytest.warns(GroupsWarning, match="'A1', 'a1 '"):
        model = Model("g").fit(X, y)
    assert len(model.random_effects_) == 12
    with pytest.warns(GroupsWarning, match="'b', 'B'"):
        model.predict(X.assign(g="B"))


def test_labels_of_another_type(Model, table):
    X, y = table
    with pytest.warns(GroupsWarning, match="they are text.*are numbers"):
        Model("g").fit(X, y).predict(X.astype({"g": str}))


def test_a_constant_response(Model, table):
    with pytest.warns(DataWarning, match="constant"):
        model = Model("g").fit(table[0], np.full(len(table[0]), 0.1))
    assert (model.predict(table[0]) == 0.1).all()


def test_an_exact_fit(table):
    X = table[0]
    with pytest.warns(DataWarning, match="almost exactly"):
        model = MixedLassoRegressor("g").fit(X, 3 * X["a"] + 1)
    assert_allclose(model.coef_, [3, 0, 0, 0])


def test_folds_that_share_groups(table):
    with pytest.warns(GroupsWarning, match="share groups"):
        cross_validate_mspe(MixedLassoRegressor("g"), *table, cv=KFold(2))


# A clear error


def spoil(column, value, dtype=object):
    return lambda X, y: (
        X.assign(
            **{
                column: X[column]
                .astype(dtype)
                .mask(X.index % 9 == 0)
                .astype(dtype)
                .where(X.index % 9 > 0, value)
            }
        ),
        y,
    )


BAD = {
    "NaN": (spoil("b", np.nan, float), "NaN.* in 'b'.*SimpleImputer"),
    "NA": (spoil("b", pd.NA, "Float64"), "NaN.* in 'b'.*SimpleImputer"),
    "inf": (spoil("b", np.inf, float), "inf.* in 'b'.*SimpleImputer"),
    "NaN in y": (lambda X, y: (X, y.mask(y > 9).rename("pay")), "NaN.* in 'pay'"),
    "text in y": (lambda X, y: (X, ["low"] * len(y)), "y must hold finite numbers"),
    **{
        f"label {value}": (spoil("g", value), "'g' has a missing group label")
        for value in (None, np.nan, pd.NA, pd.NaT)
    },
    "text": (lambda X, y: (X.assign(b="red"), y), "text.* in 'b'.*OneHotEncoder"),
    "categories": (lambda X, y: (X.assign(b=X["g"].astype("category")), y), "'b'.*OneHotEncoder"),
    "dates": (lambda X, y: (X.assign(b=pd.Timestamp("2020")), y), "dates in 'b'.*OneHotEncoder"),
    "commas": (
        lambda X, y: (X.assign(b=X["b"].map("{:.2f}".format).str.replace(".", ",")), y),
        "decimal commas in 'b'",
    ),
    "scaled labels": (lambda X, y: (X.assign(g=X["g"] / 3.7), y), "'g' are not whole.*scaled"),
    "one group": (lambda X, y: (X.assign(g=1), y), "only one group|1 groups cannot"),
    "singletons": (lambda X, y: (X.assign(g=X.index), y), "'g' is a single row"),
    "duplicate names": (
        lambda X, y: (X.set_axis(["a", "a", "c", "g"], axis=1), y),
        "duplicate column names: 'a'",
    ),
    "no group column": (
        lambda X, y: (X.rename(columns={"g": "remainder__g"}), y),
        "(?s)'remainder__g'\\?.*passthrough",
    ),
    "short y": (lambda X, y: (X, y[1:]), "y has .* values and X has"),
}
ENTRY_POINTS = {
    "diagnostics": lambda model, X, y: ResidualDiagnostics(model).fit(X, y),
    "cross-validation": lambda model, X, y: cross_validate_mspe(model, X, y, cv=2),
}


@pytest.mark.parametrize("kind", BAD)
def test_bad_data_is_named_and_loses_nothing(Model, table, kind):
    change, message = BAD[kind]
    model = Model("g", lam=0).fit(*table)
    before = model.predict(table[0])
    for call in [Model.fit, *ENTRY_POINTS.values()]:
        with pytest.raises(InputError, match=message):
            call(model, *change(*table))
    assert (model.predict(table[0]) == before).all()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"group": ["g", "c"]}, "one column"),
        ({"group": 9}, "column 9, but X has 4"),
        *(
            ({name: ["aa"]}, f"{name} names 'aa'.*Did you mean 'a'")
            for name in ("fixed", "random", "keep_fixed", "keep_random")
        ),
        ({"fixed": ["g"]}, "group column 'g'"),
        ({"random": "intercept", "keep_random": ["a"]}, "keep_random has 'a'"),
        ({"lam": -1}, "lam must be"),
        ({"lam": []}, "lam must be"),
        ({"bound": 0.5}, "method='em'"),
        ({"method": "em", "bound": 0.5, "lam": 1}, "only one"),
        ({"criterion": "BIC"}, "criterion must be"),
        ({"refit": "yes"}, "refit must be"),
    ],
    ids=str,
)
def test_bad_parameters(Model, table, params, message):
    with pytest.raises(InputError, match=message):
        Model(**{"group": "g", **params}).fit(*table)


def test_weights_that_add_up_to_one_are_refused(table):
    with pytest.raises(InputError, match="divide them by their mean"):
        MixedLassoRegressor("g").fit(*table, sample_weight=1 / len(table[1]))


def test_fewer_groups_than_folds(table):
    with pytest.raises(InputError, match="12 groups cannot fill 13 folds"):
        cross_validate_mspe(MixedLassoRegressor("g"), *table, cv=13)


def test_a_covariance_too_large_to_fit(Model):
    X, y = sklmm.datasets.make_mixed_regression(n_features=99, random_state=0, return_X_y=True)
    with pytest.raises(InputError, match=r"5050 covariance parameters.*random=\[...\].*'diagonal'"):
        Model("group").fit(X, y)


def test_a_scaler_that_reaches_the_labels(table):
    with pytest.raises(InputError, match="remainder=.passthrough"):
        make_pipeline(StandardScaler(), MixedLassoRegressor(3)).fit(*table)


def test_one_error_leads_from_the_raw_castnet_file_to_a_pipeline():
    X, y = read_xy("castnet_annual.csv", "tno3", ["no3", "hno3"])
    with pytest.raises(InputError) as caught:
        MixedLassoRegressor("site").fit(X, y)
    for advice in [
        "dates in 'dateon', 'dateoff'",
        "'calcium'",
        "SimpleImputer",
        'remainder="passthrough"',
    ]:
        assert advice in str(caught.value)
    columns = ColumnTransformer(
        [
            ("fill", SimpleImputer(), list(X.columns[4:])),
            ("encode", OneHotEncoder(sparse_output=False, handle_unknown="ignore"), []),
            ("unused", "drop", ["dateon", "dateoff"]),
        ],
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    assert make_pipeline(columns, MixedLassoRegressor("site")).fit(X, y).score(X, y) > 0.95
