import pickle

import numpy as np
import pytest
from numpy.linalg import inv
from scipy.stats import multivariate_normal
from sklearn.ensemble import VotingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

from sklmm import MixedLassoRegressor
from sklmm.exceptions import InputError
from sklmm.metrics import get_scorer, get_scorer_names

from .data import panel, scaling
from .dense import Dense


def test_scorers_follow_their_definitions():
    X, y = panel(seed=1, n_groups=16)
    y[::15] += 12
    held = ((X["g"] >= 12) | (X.index % 5 == 0)).to_numpy()  # new groups, and new rows of old ones
    model = MixedLassoRegressor("g", lam=0, random=["a"]).fit(X[~held], y[~held])
    d = Dense(model, X, y)
    beta = np.append(model.intercept_, model.coef_[:3])
    marginal = d.y - d.X @ beta
    gain = d.V[np.ix_(held, ~held)] @ inv(d.V[np.ix_(~held, ~held)])
    errors = marginal[held] - gain @ marginal[~held]
    cov = d.sigma2 * (d.V[np.ix_(held, held)] - gain @ d.V[np.ix_(~held, held)])
    kept = np.clip(0.9 * held.sum() - np.arange(held.sum()), 0, 1)
    trained, new = Dense(model, X[~held], y[~held]), Dense(model, X[held], y[held])
    pooled, cooks, lesaffre = trained.H + new.H, [], []
    for rows in new.groups:
        V, x, r = new.V[np.ix_(rows, rows)], new.X[rows], marginal[held][rows]
        change = inv(pooled - x.T @ inv(V) @ x) @ x.T @ inv(V) @ r
        cooks.append(change @ pooled @ change / (4 * d.sigma2))
        size = r @ inv(V - x @ inv(pooled) @ x.T) @ r / d.sigma2
        lesaffre.append(np.sqrt(len(r) - 2 * size + size**2) / len(r))
    expected = {
        "neg_mspe": -np.mean(errors**2),
        "neg_marginal_mspe": -np.mean(marginal[held] ** 2),
        "neg_trimmed_mspe": -np.average(np.sort(errors**2), weights=kept),
        "log_likelihood": multivariate_normal(cov=cov).logpdf(errors) / held.sum(),
        "neg_outlier_fraction": -np.mean(
            np.abs(errors) > 3 * model.predict(X[held], return_std=True)[1]
        ),
        "neg_lesaffre_verbeke": -np.mean(lesaffre),
        "neg_max_cooks_distance": -max(cooks),
    }
    assert expected["neg_outlier_fraction"] < 0
    pipeline = make_pipeline(scaling(), MixedLassoRegressor("g", lam=0, random=["a"])).fit(
        X[~held], y[~held]
    )
    for estimator in (model, pipeline):
        found = {
            name: pickle.loads(pickle.dumps(get_scorer(name)))(estimator, X[held], y[held])
            for name in get_scorer_names()
        }
        assert found == pytest.approx(expected, rel=1e-5)


def test_all_scorers_work_in_a_search(Model, table):
    scoring = {name: get_scorer(name) for name in get_scorer_names()}
    search = GridSearchCV(
        Model("g"),
        {"lam": [1.0, 1e4]},
        scoring=scoring,
        refit="log_likelihood",
        cv=GroupKFold(2),
        error_score="raise",
    )
    results = search.fit(*table, groups=table[0]["g"]).cv_results_
    assert search.best_params_ == {"lam": 1.0}
    assert np.isfinite([results[f"mean_test_{name}"] for name in scoring]).all()


def test_other_regressors_and_unknown_names(table):
    X, y = table
    ridge = Ridge().fit(X, y)
    assert get_scorer("neg_mspe")(ridge, X, y) == pytest.approx(
        -np.mean((y - ridge.predict(X)) ** 2)
    )
    with pytest.raises(InputError, match="got Ridge"):
        get_scorer("log_likelihood")(ridge, X, y)
    with pytest.raises(InputError, match="'neg_mspe'"):
        get_scorer("mspe")


def test_an_ensemble_has_no_population_level(table):
    pair = VotingRegressor([("a", MixedLassoRegressor("g")), ("b", Ridge())]).fit(*table)
    with pytest.raises(InputError, match="VotingRegressor cannot ask"):
        get_scorer("neg_marginal_mspe")(pair, *table)


def test_scorers_that_may_prefer_an_empty_model_are_documented_as_such(table):
    X, y = table
    fits = [MixedLassoRegressor("g", lam=lam).fit(X[::2], y[::2]) for lam in (1, 1e5)]
    for name in get_scorer_names()[:4]:
        good, empty = (get_scorer(name)(fit, X[1::2], y[1::2]) for fit in fits)
        assert good > empty
    assert len(get_scorer_names()) == 7
    assert "The last three describe a fit and are **no tuning criterion**" in get_scorer.__doc__
