"""Fits on Dask that need each group's rows together: times, nested factors and families."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklmm
from sklmm.exceptions import InputError

from ..data import multilevel
from .test_dask import client, scheduler  # noqa: F401

pytestmark = [
    pytest.mark.xdist_group("dask"),
    pytest.mark.usefixtures("scheduler"),
    pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning"),
]
NESTED = "a + b + (1 | outer) + (a | inner)"
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def data():
    X, y = multilevel(0, "nested", 900, (12, 150))
    rng, eta = np.random.default_rng(0), (y - y.mean()) / 4
    frame = X.assign(y=y + X.groupby("inner")["c"].cumsum() / 2, weeks=rng.integers(1, 4, len(y)))
    frame["event"] = np.where(rng.logistic(size=len(y)) < eta, "yes", "no")
    frame["count"] = rng.poisson(frame["weeks"] * rng.gamma(3, np.exp(eta) / 3))
    frame["cases"] = rng.binomial(frame["weeks"], 1 / (1 + np.exp(-eta)))
    frame["day"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * frame["t"], "D")
    return frame.assign(inner="class " + frame["inner"].astype(str))


def assert_is_the_fit_in_memory(fit, frame):
    lazy = dd.from_pandas(frame, npartitions=3)
    model, expected = fit(lazy), fit(frame)
    assert type(model) is type(expected)
    assert model.selected_formula_ == expected.selected_formula_
    assert model.loglik_ == pytest.approx(expected.loglik_, abs=1e-5)
    assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    assert_allclose(model.coef_se_, expected.coef_se_, rtol=1e-4)
    tables = (each.summary().fixed_effects for each in (model, expected))
    pd.testing.assert_frame_equal(*tables, rtol=1e-2, atol=1e-4)
    later = frame.assign(t=frame["t"] + 2, day=frame["day"] + pd.Timedelta(days=14))
    ends = (each.predict_interval(later, kind="mean") for each in (model, expected))
    assert_allclose(*ends, rtol=1e-4, atol=1e-4)
    name = "predict_proba" if hasattr(model, "classes_") else "predict"
    assert_allclose(getattr(model, name)(lazy).compute(), getattr(model, name)(frame))
    return model, lazy


@pytest.mark.parametrize("order", ["mixed", "sorted"])
@pytest.mark.parametrize(
    ("formula", "params"),
    [
        (f"y ~ {NESTED}", {}),
        pytest.param("y ~ a + b + (1 | inner)", {"time": "day", "correlation": "ar1"}, marks=slow),
        pytest.param(f"y ~ {NESTED}", {"time": "t", "correlation": "ar1"}, marks=slow),
    ],
)
@pytest.mark.slow
def test_stated_normal_models(data, formula, params, order):
    if order == "sorted":  # the three partitions then hold whole schools, and nothing moves
        data = data.sort_values("outer").groupby(data["outer"] // 4).head(250)
    frame = data.reset_index(drop=True)
    assert_is_the_fit_in_memory(lambda X: sklmm.lmer(formula, X, **params), frame)


@slow
def test_a_covariance_over_visits(data):
    params = {"time": "t", "correlation": "unstructured"}
    frame = data[data["t"] < 2].reset_index(drop=True)
    fit = partial(sklmm.lmer, "y ~ a + b", group="inner", **params)
    model, _ = assert_is_the_fit_in_memory(fit, frame)
    assert_allclose(model.error_cov_, fit(frame).error_cov_, rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("event ~ a + (1 | inner)", "binomial"),
        pytest.param(f"count ~ offset(log(weeks)) + {NESTED}", "negative_binomial", marks=slow),
        pytest.param("cbind(cases, weeks - cases) ~ a + (a | outer)", "binomial", marks=slow),
        pytest.param("count ~ a", "poisson", marks=slow),
    ],
)
@pytest.mark.slow
def test_stated_generalized_models(data, formula, family):
    model, lazy = assert_is_the_fit_in_memory(lambda X: sklmm.glmer(formula, X, family), data)
    assert list(model.predict(lazy).compute()) == pytest.approx(list(model.predict(data)))


@slow
@pytest.mark.parametrize("family", [None, "binomial"])
def test_selections(data, family):
    formula = f"{'event' if family else 'y'} ~ a + b + c + (a + c | outer) + (1 | inner)"
    assert_is_the_fit_in_memory(partial(sklmm.select, formula, family=family), data)


@slow
def test_a_classifier_with_weights_an_empty_partition_and_a_penalty(data):
    frame = data.assign(w=data.index % 3 * (data.index >= 300))
    lazy, columns = dd.from_pandas(frame, npartitions=3), ["a", "b", "c", "outer"]
    model, expected = (
        sklmm.MixedLassoClassifier("outer").fit(X[columns], X["event"], sample_weight=X["w"])
        for X in (lazy, frame)
    )
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    pd.testing.assert_frame_equal(model.random_effects_, expected.random_effects_, atol=1e-4)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda X: sklmm.lmer("y ~ a + (1 | outer) + (1 | t)", X), "'outer', 't' are crossed"),
        (lambda X: sklmm.lmer(f"y ~ {NESTED}", X, robust=True), "robust fit with time= or with"),
        (lambda X: sklmm.lmer("y ~ a", X, time="c"), "all rows form one series"),
        (lambda X: sklmm.glmer("y ~ a + (1 | outer)", X, "poisson"), "negative, and a count"),
        (
            lambda X: sklmm.lmer("y ~ a + (1 | outer)", X, time="t", correlation="ar1"),
            "Two rows in group",
        ),
    ],
)
@pytest.mark.slow
def test_refusals(data, fit, message):
    with pytest.raises(InputError, match=message):
        fit(dd.from_pandas(data, npartitions=3))
