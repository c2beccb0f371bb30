"""Contracts that hold for any table."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import sklmm
from sklmm.exceptions import DataWarning, InputError

from ..data import assert_same_fit, panel

pytestmark = pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
seeds = st.integers(0, 10_000)
# A seed, the number of groups and the range of their sizes.
shapes = st.tuples(seeds, st.integers(8, 30), st.sampled_from([(4, 10), (1, 20), (9, 10)]))
options = st.fixed_dictionaries(
    {
        "covariance": st.sampled_from(["full", "diagonal"]),
        "lam": st.sampled_from([None, 0, 1.0]),
        "refit": st.sampled_from([False, True]),
        "reml": st.booleans(),
        "random": st.sampled_from(["all", ["a"], "intercept"]),
    }
)


@pytest.mark.slow
@given(shapes, options, st.permutations(["a", "b", "c", "g"]))
def test_row_order_group_names_and_column_order_do_not_matter(Model, shape, params, order):
    X, y = panel(*shape)
    rng = np.random.default_rng(shape[0])
    rows, names = rng.permutation(len(y)), rng.permutation(shape[1]).astype(str)
    other = X.assign(g=names[X["g"]]).iloc[rows][order]
    before, after = Model("g", **params).fit(X, y), Model("g", **params).fit(other, y.iloc[rows])
    assert_same_fit(before, after)
    assert_allclose(after.predict(other), before.predict(X)[rows], atol=1e-4)


@pytest.mark.slow
@given(
    shapes, st.floats(-1e6, 1e6), st.integers(-8, 8), st.integers(-4, 8), st.sampled_from([1, -1])
)
def test_shifts_and_scales_carry_through(Model, shape, shift, x_power, y_power, sign):
    X, y = panel(*shape)
    x_scale, y_scale = sign * 10.0**x_power, sign * 10.0**y_power
    other = X.assign(a=(X["a"] + shift) * x_scale)
    before, after = Model("g").fit(X, y), Model("g").fit(other, (y + shift) * y_scale)
    assert after.selected_random_ == before.selected_random_
    assert_allclose(after.coef_ * [x_scale, 1, 1, 1] / y_scale, before.coef_, rtol=1e-5)
    assert_allclose(after.sigma2_ / y_scale**2, before.sigma2_, rtol=1e-5)
    assert_allclose(after.predict(other) / y_scale - shift, before.predict(X), atol=1e-4)


@pytest.mark.slow
@given(shapes, options)
def test_integer_weights_equal_repeated_rows(Model, shape, params):
    X, y = panel(*shape)
    counts = np.random.default_rng(shape[0]).integers(0, 4, len(y))
    rows = np.repeat(np.arange(len(y)), counts)
    weighted, repeated = (
        Model("g", **params).fit(X, y, counts),
        Model("g", **params).fit(X.iloc[rows], y.iloc[rows]),
    )
    assert_same_fit(weighted, repeated)
    assert_allclose(weighted.coef_se_, repeated.coef_se_, rtol=1e-5)


@given(shapes, options)
@pytest.mark.slow
def test_round_trips_inputs_covariance_and_batches(Model, shape, params):
    X, y = panel(*shape)
    weight = np.ones(len(y))
    model = Model("g", **params).fit(X, y, weight)
    expected = model.predict(X, return_std=True)
    pd.testing.assert_frame_equal(X, panel(*shape)[0])
    pd.testing.assert_series_equal(y, panel(*shape)[1])
    assert (weight == 1).all()
    assert_allclose(
        pickle.loads(pickle.dumps(model)).predict(X, return_std=True), expected, rtol=1e-12
    )
    assert_allclose(clone(model).fit(X, y).predict(X, return_std=True), expected, rtol=1e-9)
    assert np.linalg.eigvalsh(model.random_cov_)[0] > -1e-10
    for rows in ([shape[0] % len(y)], [0, 0, 0], [5, 2]):
        assert_allclose(
            model.predict(X.iloc[rows], return_std=True), np.array(expected)[:, rows], atol=1e-10
        )


@st.composite
def tables(draw):
    n_rows, n_columns = draw(st.integers(1, 25)), draw(st.integers(0, 4))
    numbers = draw(
        st.sampled_from(
            [st.integers(0, 2).map(float), st.floats(-10, 10), st.floats(-1e12, 1e12), st.floats()]
        )
    )
    fill = draw(st.sampled_from([None, st.nothing()]))
    values = draw(arrays(float, (n_rows, n_columns + 1), elements=numbers, fill=fill))
    labels = draw(arrays(int, n_rows, elements=st.integers(0, 5), fill=st.nothing()))
    return pd.DataFrame(values[:, 1:]).add_prefix("x").assign(g=labels), values[:, 0]


@settings(max_examples=80)
@given(tables(), options, st.booleans(), st.sampled_from(["path", "path", "em"]))
@pytest.mark.slow
def test_any_table_fits_or_gets_one_of_our_errors(Model, table, params, fit_intercept, method):
    X, y = table
    params = {**params, "random": "all"}
    if method == "em" and params["lam"] is None:
        params = {**params, "bound": 0.5}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DataWarning)
        try:
            model = Model(
                "g", fit_intercept=fit_intercept, method=method, max_iter=30, **params
            ).fit(X, y)
        except InputError:
            return
        assert np.isfinite(model.predict(X, return_std=True)).all()
        assert np.isfinite([model.bic_, *model.coef_, *model.random_cov_.to_numpy().ravel()]).all()
        assert "Fixed effects" in model.summary()
        assert sklmm.diagnose(model, X, y).findings
