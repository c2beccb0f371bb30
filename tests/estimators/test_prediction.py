"""Predictions."""

import numpy as np
import pandas as pd
from numpy.linalg import inv
from numpy.testing import assert_allclose

from sklmm import MixedLassoRegressor

from ..data import panel
from ..dense import Dense, columns


def test_predictions_follow_from_the_attributes(Model, table):
    X, y = table
    model = Model("g").fit(X, y)
    population = model.intercept_ + X.to_numpy() @ model.coef_
    effects = model.random_effects_.loc[X["g"]].to_numpy()
    assert_allclose(
        model.predict(X), population + (columns(X, model.random_cov_.index) * effects).sum(axis=1)
    )
    assert_allclose(model.predict(X.drop(columns="g"), level="population"), population)
    assert_allclose(model.predict(X.assign(g=-1)), population)
    assert model.coef_[2:].tolist() == [0, 0]
    assert not model.random_cov_.loc[["b", "c"]].to_numpy().any()


def test_return_std_is_the_kriging_standard_deviation(table):
    X, y = table
    model = MixedLassoRegressor("g", lam=0).fit(X, y)
    new = pd.DataFrame({"a": [0.5, 0.5], "b": 2.0, "c": -1.0, "g": [3, 99]})
    d, x = Dense(model, X, y), columns(new, ["intercept", "a", "b", "c"])
    shared = (new["g"].to_numpy()[:, None] == d.labels) * (x @ d.G @ d.X.T)
    gap = x - shared @ d.Vi @ d.X
    variance = 1 + np.diag(x @ d.G @ x.T - shared @ d.Vi @ shared.T + gap @ inv(d.H) @ gap.T)
    std = model.predict(new, return_std=True)[1]
    assert_allclose(std, np.sqrt(model.sigma2_ * variance))
    assert std[1] > std[0]


def test_random_effects_of_new_groups(table):
    X, y = table
    model = MixedLassoRegressor("g").fit(X, y)
    X_new, y_new = panel(seed=5)
    found = model.predict_random_effects(X_new.assign(g=X_new["g"] + 100), y_new)
    own = X_new["g"] == 4
    Z, G = columns(X_new[own], model.random_cov_.index), model.random_cov_.to_numpy()
    residual = y_new[own] - model.predict(X_new[own], level="population")
    assert_allclose(
        found.loc[104],
        G @ Z.T @ inv(Z @ G @ Z.T + model.sigma2_ * np.eye(len(Z))) @ residual,
        atol=1e-10,
    )
    assert_allclose(model.predict_random_effects(X, y), model.random_effects_, atol=1e-10)


def test_a_fitted_estimator_does_not_grow_with_the_rows():
    import pickle

    sizes = [
        len(pickle.dumps(MixedLassoRegressor("g", lam=0).fit(*panel(sizes=(n, n + 1)))))
        for n in (10, 1000)
    ]
    assert sizes[1] < 1.1 * sizes[0]
