"""Predictions under serial errors, beside conditional normal distributions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.linear_model import LinearRegression

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.exceptions import InputError
from sklmm.model_selection import WithinGroupTimeSplit, bootstrap, cross_validate_mspe

from .. import dense
from ..data import series

SETTINGS = {
    "ar1": ({}, {"correlation": "ar1"}),
    "negative": ({"rho": -0.6}, {"correlation": "ar1"}),
    "noise": (
        {"rho": 0.9, "noise": 0.3, "ratio": 2},
        {"correlation": "ar1+noise", "variance_by": "s"},
    ),
    "variances": ({"rho": 0, "ratio": 3}, {"correlation": None, "variance_by": "s"}),
}


def model_for(**params):
    return MixedLassoRegressor("g", fixed=["a", "b"], random=["a"], lam=0, time="t", **params)


@pytest.fixture(params=SETTINGS)
def held_out(request):
    """Gaps, the future, the past and a new group, with the mean and the covariance of all rows."""
    design, params = SETTINGS[request.param]
    X, y = series(n_groups=40, kept=1, **design)
    new = ((X.index % 5 == 0) | (X["t"] > 8) | (X["g"] == 3)).to_numpy()
    model = model_for(**params).fit(X[~new], y[~new])
    x, z, labels = (
        dense.columns(X, ["intercept", "a", "b"]),
        dense.columns(X, ["intercept", "a"]),
        X["g"].to_numpy(),
    )
    cov = model.sigma2_ * dense.error_cov(model, X)
    cov += (labels[:, None] == labels) * (z @ model.random_cov_.to_numpy() @ z.T)
    mean = x @ [model.intercept_, *model.coef_[:2]]
    weights = np.linalg.solve(cov[~new][:, ~new], cov[~new][:, new]).T
    given = mean[new] + weights @ (y - mean)[~new], cov[new][:, new] - weights @ cov[~new][:, new]
    return model, X[new], y[new], *given, x[new] - weights @ x[~new]


def test_the_prediction_is_the_conditional_distribution(held_out):
    model, X, _, mean, cov, slope = held_out
    predicted, std = model.predict(X, return_std=True)
    assert_allclose(predicted, mean, atol=1e-8)
    of_beta = np.diag(slope @ model.fixed_cov_.to_numpy() @ slope.T)
    assert (std**2 >= np.diag(cov) - 1e-9).all()
    assert_allclose(std**2, np.diag(cov) + of_beta, rtol=0.05)  # only beta's part is approximate
    is_new = X["g"] == 3
    assert_allclose(std[is_new] ** 2, (np.diag(cov) + of_beta)[is_new])


def test_the_likelihood_scorer_is_the_conditional_density(held_out):
    model, X, y, mean, cov, _ = held_out
    score = sklmm.metrics.get_scorer("log_likelihood")(model, X, y)
    assert score == pytest.approx(multivariate_normal(mean, cov).logpdf(y) / len(y))


def test_a_training_row_is_predicted_from_the_other_times():
    X, y = series()
    model = model_for(correlation="ar1").fit(X, y)
    plain = model.predict(X, serial=False)
    effects = model.random_effects_.loc[X["g"]].to_numpy()
    assert_allclose(
        plain, model.predict(X, level="population") + effects[:, 0] + effects[:, 1] * X["a"]
    )
    precision, errors = np.linalg.inv(dense.error_cov(model, X)), y - plain
    assert_allclose(y - model.predict(X), precision @ errors / precision.diagonal(), atol=1e-8)


def test_a_training_row_is_scored_given_the_other_times():
    X, y = series()
    model, score = (
        model_for(correlation="ar1").fit(X, y),
        sklmm.metrics.get_scorer("log_likelihood"),
    )
    precision = np.linalg.inv(dense.marginal_cov(model, X))
    pulls = precision @ (y - model.predict(X, level="population", serial=False))
    for row in range(3):
        variance = 1 / precision[row, row]
        expected = multivariate_normal(0, variance).logpdf(pulls[row] * variance)
        assert score(model, X.iloc[[row]], y.iloc[[row]]) == pytest.approx(expected)


def test_the_forecast_widens_and_fades_with_distance():
    X, y = series()
    model = model_for(correlation="ar1").fit(X, y)
    ahead = X.iloc[[0] * 5].assign(t=[12, 13, 13.5, 17, 500])
    mean, std = model.predict(ahead, return_std=True)
    assert (np.diff(std) > 0).all()
    assert_allclose([mean[-1:], std[-1:]], model.predict(ahead[-1:], return_std=True, serial=False))


def test_the_unit_of_precisions_does_not_move_a_forecast():
    X, y = series()
    model, weight = model_for(weight_type="precision"), 1.0 + X["g"] % 3
    expected = model.fit(X, y, weight).predict(X.assign(t=12))
    assert_allclose(model.fit(X, y, 100 * weight).predict(X.assign(t=12)), expected, atol=1e-4)


def test_a_formula_needs_the_time_only_to_forecast():
    X, y = series()
    model, rest = sklmm.lmer("y ~ a + (1 | g)", X.assign(y=y), time="t"), X.drop(columns="t")
    assert_allclose(model.predict(rest, serial=False), model.predict(X, serial=False))
    with pytest.raises(InputError, match="depend on 't'.*serial=False"):
        model.predict(rest)


def test_a_stored_fit_keeps_a_time_a_residual_and_the_random_columns_of_each_row():
    sizes = [len(pickle.dumps(model_for().fit(*series(length=n, kept=1)))) for n in (20, 220)]
    assert np.diff(sizes) / (15 * 200) == pytest.approx(8 * 4, rel=0.01)
    assert len(pickle.dumps(model_for(correlation=None).fit(*series(length=220)))) < sizes[0]


def test_the_splitter_trains_on_earlier_rows_alone():
    X, _ = series()
    X = pd.concat([X, X.head(30), X.head(1).assign(g=99)], ignore_index=True)
    folds = list(WithinGroupTimeSplit(2, time="t", test_size=2, group="g").split(X))
    for train, test in (
        (X.iloc[a].groupby("g")["t"], X.iloc[b].groupby("g")["t"]) for a, b in folds
    ):
        assert (train.max() < test.min()).all()
        assert test.nunique().tolist() == [2] * 15
    assert set(folds[1][0]) == {*folds[0][0], *folds[0][1]}
    assert len(folds[1][0]) + len(folds[1][1]) == len(X) - 1
    with pytest.raises(InputError, match="too few for 20 folds"):
        list(WithinGroupTimeSplit(20, time="t", group="g").split(X))


@pytest.mark.slow
def test_cross_validation_of_the_future():
    X, y = series(n_groups=30, rho=0.9)
    X = X.drop(columns="s").assign(t=pd.Timestamp("2020") + pd.to_timedelta(X["t"], "D"))
    models = {
        "serial": model_for(),
        "plain": MixedLassoRegressor("g", lam=0),
        "pooled": LinearRegression(),
    }
    result = cross_validate_mspe(models, X, y, target="future", cv=2)
    assert result.mspe["mspe"].is_monotonic_increasing
    is_last = X["t"] == X.groupby("g")["t"].transform("max")
    expected = model_for().fit(X[~is_last], y[~is_last]).predict(X[is_last])
    assert_allclose(result.predictions["serial"][is_last], expected)
    with pytest.raises(InputError, match="Name it with time="):
        cross_validate_mspe(models["plain"], X, y, target="future")


def test_the_bootstrap_covers_the_errors_parameters():
    X, y = series(ratio=2)
    model = model_for(correlation="ar1", variance_by="s")
    table = bootstrap(model, X, y, 5, random_state=0).error_intervals
    sds = model.fit(X, y).sd_ratios_ * model.sigma2_**0.5
    assert_allclose(table["estimate"], [model.rho_, *sds])
    assert (table["std_error"] > 0).all()
