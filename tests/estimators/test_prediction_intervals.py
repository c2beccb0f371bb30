"""Intervals for new responses."""

import gzip
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import sklmm
from sklmm import MixedEffectsRegressor, MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.exceptions import DataWarning, InputError

from ..compatibility.record import HERE, dental
from ..data import scaling, trial
from ..dense import Dense


def skewed(n_groups=400, sd=1.0):
    """Simulated: errors with a long right tail. Even rows train, and odd ones test."""
    X, _ = trial(n_groups, 16)
    rng = np.random.default_rng(1)
    y = X["a"] + sd * rng.normal(size=n_groups)[X["g"]] + rng.lognormal(size=len(X))
    return X[::2], y[::2], X[1::2], y[1::2]


def test_an_ordinary_interval_is_normal_and_has_the_offset(table):
    X, y = table
    model = sklmm.lmer("y ~ a + offset(b) + (a | g)", X.assign(y=y))
    for level in ("group", "population"):
        mean, sd = model.predict(X, level=level, return_std=True)
        ends = model.predict_interval(X, 0.8, level=level)
        assert_allclose(ends.T, norm.interval(0.8, mean, sd))


@pytest.mark.parametrize(
    "model", [RobustMixedLassoRegressor("g"), MixedEffectsRegressor(group="g")]
)
def test_each_tail_of_skewed_errors_gets_its_share(model):
    X, y, X_test, y_test = skewed()
    lower, upper = model.fit(X, y).predict_interval(X_test, 0.9).T
    assert [np.mean(y_test < lower), np.mean(y_test > upper)] == pytest.approx(
        [0.05] * 2, abs=0.013
    )


def test_the_quantiles_are_those_of_the_errors_of_leaving_out_each_row():
    X, y = trial(n_groups=11, size=9)
    model = MixedEffectsRegressor(group="g").fit(X, y)
    d = Dense(model.mixed_, X, y)
    errors = d.Vi @ (d.y - d.X @ d.beta) / np.sqrt(d.sigma2 * d.Vi.diagonal())
    quiet = X[:1].assign(**X[["a", "b", "c"]].mean())  # less uncertain than a training row was
    mean, sd = model.predict(quiet, return_std=True)
    found = (model.predict_interval(quiet, 0.9)[0] - mean) / sd
    assert_allclose(found, np.sort(errors)[[4, 94]], atol=0.01)  # the 5th and 95th of 99


def test_a_new_group_blends_normal_effects_with_the_errors():
    X, y, X_test, y_test = skewed(sd=6)
    model = RobustMixedLassoRegressor("g").fit(X, y)
    lower, upper = model.predict_interval(X_test.assign(g=-1), 0.9).T
    assert [np.mean(y_test < lower), np.mean(y_test > upper)] == pytest.approx([0.05] * 2, abs=0.02)


def test_a_tail_beyond_the_residuals_is_extrapolated_with_a_warning(table):
    model = RobustMixedLassoRegressor("g").fit(*table)
    with pytest.warns(DataWarning, match="cannot show a tail as thin"):
        wide, wider = (model.predict_interval(table[0], each) for each in (0.999, 0.99999))
    assert (np.diff(wider) > 1.2 * np.diff(wide)).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_stored_robust_fit_says_that_its_intervals_are_normal():
    stored = pickle.loads(gzip.decompress((HERE / "pickles" / "objects_2.pkl.gz").read_bytes()))
    X, model = dental()[0], stored["robust"]
    with pytest.warns(DataWarning, match="kept no residuals"):
        ends = model.predict_interval(X)
    assert_allclose(ends.T, norm.interval(0.95, *model.predict(X, return_std=True)))


def test_the_function_reaches_through_wrappers_and_orders_the_ends(table):
    X, y = table
    search = GridSearchCV(
        make_pipeline(scaling(), MixedLassoRegressor("g")), {"mixedlassoregressor__lam": [1]}, cv=2
    )
    model = TransformedTargetRegressor(search, func=np.negative, inverse_func=np.negative).fit(X, y)
    inner = model.regressor_.best_estimator_
    expected = -inner[-1].predict_interval(inner[0].transform(X), 0.5, "mean")[:, ::-1]
    assert_allclose(sklmm.predict_interval(model, X, 0.5, "mean"), expected)


@pytest.mark.parametrize("arguments", [{"coverage": 95}, {"kind": "confidence"}, {"level": "row"}])
def test_a_bad_argument_is_named(table, arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        MixedLassoRegressor("g", lam=0).fit(*table).predict_interval(table[0], **arguments)


def test_an_end_beyond_a_transformations_range_stops_at_its_edge(table):
    X, y = table
    counts, mixed = np.maximum(y, 0).round() ** 2, MixedLassoRegressor("g")
    model = TransformedTargetRegressor(mixed, func=np.sqrt, inverse_func=np.square).fit(X, counts)
    roots = model.regressor_.predict_interval(X)
    assert (roots < 0).any()
    assert_allclose(sklmm.predict_interval(model, X), np.maximum(roots, 0) ** 2, atol=1e-9)
    informed = sklmm.condition_on(model, X[:9], counts[:9])
    expected = model.regressor_.condition_on(X[:9], counts[:9] ** 0.5).predict(X) ** 2
    assert_allclose(informed.predict(X), expected)


def test_the_new_rows_precisions_set_the_width(table):
    X, y = table
    unit, tiny = (
        MixedLassoRegressor("g", weight_type="precision").fit(X, y, each) for each in (1.0, 0.01)
    )
    with pytest.warns(DataWarning, match="precision 1, and the training rows' average is 0.01"):
        tiny.predict_interval(X)
    assert_allclose(tiny.predict_interval(X, sample_weight=0.01), unit.predict_interval(X), 1e-4)
