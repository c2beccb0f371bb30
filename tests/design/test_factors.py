"""Text and categorical columns as terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklmm import MixedLassoRegressor, lmer
from sklmm.exceptions import DataWarning, InputError

from ..data import clinic, no_warnings


@pytest.fixture
def data():
    return clinic()


def fit(data, **params):
    X = data[["site", "week", "patient"]]
    return MixedLassoRegressor("patient", lam=0, **params).fit(X, data["y"])


def test_a_factor_is_its_dummies(data):
    dummies = pd.get_dummies(data[["site"]], drop_first=True).join(data[["week", "patient"]])
    expected = MixedLassoRegressor("patient", random=["week"], lam=0).fit(dummies, data["y"])
    model = fit(data)
    assert model.coef_names_ == ["site[T.b]", "site[T.c]", "site[T.d]", "week", "patient"]
    assert_allclose(model.coef_, expected.coef_)
    assert_allclose(model.coef_se_, expected.coef_se_)
    assert (model.selected_fixed_, model.selected_random_) == (
        ["site", "week"],
        ["intercept", "week"],
    )
    assert model.get_support().tolist() == [True] * 3
    assert "Baseline: site = a." in model.summary()


def test_many_levels_get_slopes_only_by_name(data):
    assert list(fit(data, random=["site"]).random_cov_)[1:] == [
        "site[T.b]",
        "site[T.c]",
        "site[T.d]",
    ]
    two = data.assign(site=np.where(data["site"] == "b", "b", "a"))
    assert list(fit(two).random_cov_) == ["intercept", "site[T.b]", "week"]


@pytest.mark.parametrize(
    ("recode", "names"),
    [
        (lambda site: pd.Categorical(site, list("zdcba")), "cba"),
        (lambda site: site.map({"a": "a", "b": "Z", "c": "é", "d": "f"}), "afé"),
        (lambda site: pd.Categorical(site.map({"a": 10, "b": 9, "c": 2, "d": 1})), [2, 9, 10]),
        (lambda site: site.astype("string"), "bcd"),
    ],
    ids=["unused level", "code points", "numbers", "string"],
)
def test_the_order_of_levels(data, recode, names):
    with no_warnings():
        model = fit(data.assign(site=recode(data["site"])))
    assert model.coef_names_[:3] == [f"site[T.{name}]" for name in names]
    assert model.loglik_ == pytest.approx(fit(data).loglik_)


def test_levels_are_matched_by_label_at_predict(data):
    model, X = fit(data), data[["site", "week", "patient"]]
    is_c = (X["site"] == "c").to_numpy()
    assert_allclose(model.predict(X[is_c].astype({"site": "category"})), model.predict(X)[is_c])
    with pytest.raises(InputError, match=r"'site' has the level\(s\) 'e', unseen"):
        model.predict(X.replace({"site": {"d": "e"}}))


def test_one_level_has_no_effect(Model, data):
    with pytest.warns(DataWarning, match="'site' has only the level 'a'"):
        model = Model(formula="y ~ week * site + (1 | patient)").fit(data.assign(site="a"))
    assert model.selected_fixed_ == ["week"]


def test_levels_that_look_alike_draw_a_warning(data):
    with pytest.warns(DataWarning, match="differ only in case, .*: 'A ', 'a'"):
        fit(data.replace({"site": {"b": "A "}}))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda week: week.astype(str), "numbers stored as text in 'site'"),
        (lambda week: week.astype(str).str.replace(".", ","), "decimal commas in 'site'"),
        (lambda week: week.astype(str).where(week > 0.2, "<LOD"), "beside '<LOD'"),
        (lambda week: pd.to_datetime(week, unit="D"), "dates in 'site'"),
        (lambda week: "row " + week.index.astype(str), "too many for a factor"),
    ],
)
def test_text_that_is_no_factor_is_refused(data, column, message):
    with pytest.raises(InputError, match=message):
        fit(data.assign(site=column(data["week"])))


@pytest.mark.parametrize("cell", [("low", "d"), ("control", "a")])
def test_an_empty_cell_is_dropped_by_name(data, cell):
    is_gone = (data["arm"] == cell[0]) & (data["site"] == cell[1])
    rest = data[~is_gone].assign(cell=data["arm"] + data["site"])
    with pytest.warns(DataWarning, match=r"'arm\[T.low\]:site\[T.d\]' cannot be estimated"):
        model = lmer("y ~ arm * site + (1 | patient)", rest, reml=False)
    expected = lmer("y ~ cell + (1 | patient)", rest, reml=False)
    with no_warnings():
        assert_allclose(model.predict(rest), expected.predict(rest))
    assert model.anova().loc["arm:site", "num_df"] == 5
    assert "Not estimable: arm[T.low]:site[T.d]." in model.summary()
    with pytest.warns(DataWarning, match=f"{is_gone.sum()} row.* no training row had"):
        model.predict(data)
