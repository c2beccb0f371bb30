"""Levels that training did not have, and columns that a callable picks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_selector

import sklmm
from sklmm.exceptions import InputError
from sklmm.metrics import get_scorer

from ..data import clinic, multilevel, no_warnings


@pytest.fixture(scope="module")
def data():
    frame = clinic()
    return frame[["week", "site", "shift", "patient"]], frame["y"]


def test_an_unseen_level_is_an_error_or_the_average_over_the_training_rows(Model, data):
    X, y = data
    model = Model("patient", random=["site"], keep_fixed=["site"], variance_by="site").fit(X, y)
    with pytest.raises(InputError, match="'site' has the level.s. 'e'.*handle_unknown='average'"):
        model.predict(X.assign(site="e"))
    shares = X["site"].value_counts(normalize=True)
    average = sum(share * model.predict(X.assign(site=level)) for level, share in shares.items())
    with no_warnings():
        found = model.set_params(handle_unknown="average").predict(
            X.assign(site="e"), return_std=True
        )
    assert_allclose(found[0], average)
    with pytest.raises(InputError, match="handle_unknown"):
        model.set_params(handle_unknown="ignore").fit(X, y)


@pytest.mark.parametrize("value", ["unseen", None])
def test_no_value_of_a_dropped_factor_blocks_anything(Model, data, value):
    X, y = data
    model, odd = Model("patient").fit(X, y), X.assign(shift=value)
    assert "shift" not in model.selected_fixed_
    with no_warnings():
        assert_allclose(model.predict_interval(odd), model.predict_interval(X))
        score = get_scorer("log_likelihood")
        assert score(model, odd, y) == pytest.approx(score(model, X, y))


def test_a_callable_stands_for_the_covariates_that_it_picks(Model, data):
    X, y = data
    numbers, text = make_column_selector(dtype_include="number"), make_column_selector("^s")
    picked = Model(
        "patient",
        fixed=lambda X: X.columns != "site",
        random=numbers,
        keep_fixed=lambda X: ["shift"],
    ).fit(X, y)
    listed = Model("patient", fixed=["week", "shift"], random=["week"], keep_fixed=["shift"]).fit(
        X, y
    )
    assert_allclose(picked.predict(X), listed.predict(X))
    assert Model("patient", keep_fixed=text).fit(X, y).selected_fixed_ == ["week", "site", "shift"]


def test_a_callable_by_factor_and_beside_a_formula():
    X, y = multilevel()
    random = {"outer": make_column_selector("^a"), "inner": "intercept"}
    model = sklmm.MixedLassoRegressor(["outer", "inner"], random=random, lam=0).fit(X, y)
    assert model.selected_random_ == ["intercept | outer", "a | outer", "intercept | inner"]
    data = X.assign(y=y + 2 * X["b"] ** 2)
    model = sklmm.select(
        "y ~ a + b + c + (1 | inner)",
        data,
        keep_fixed=make_column_selector(dtype_include=np.number),
    )
    assert model.selected_fixed_ == ["a", "b", "c"]
    assert "keep_fixed=['a', 'b', 'c']" in sklmm.diagnose(model, data).verdict[0].cure
