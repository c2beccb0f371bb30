"""Inputs that get a clear error."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.diagnostics import ResidualDiagnostics
from sklmm.exceptions import InputError
from sklmm.model_selection import cross_validate_mspe

from ..data import read_xy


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
    "an identifier": (
        lambda X, y: (X.assign(b="row " + X.index.astype(str)), y),
        "(?s)'b' is text.*OneHotEncoder",
    ),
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
        ({"group": ["g", "c"]}, "'c' are not whole"),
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


def test_gaps_in_text_name_every_column_that_has_some(table):
    X, y = table
    X = X.assign(arm=np.resize(["p", "q", None], len(y)), b=X["b"].where(X.index > 0))
    with pytest.raises(InputError, match="in 'arm', and also in 'b'.*most_frequent"):
        MixedLassoRegressor("g").fit(X, y)


def test_a_missing_response_is_not_to_be_imputed(table):
    with pytest.raises(InputError, match=r"drop those rows\.$"):
        MixedLassoRegressor("g").fit(table[0], np.append(table[1][1:], np.nan))
