"""What is particular to the robust estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm._robust import weighing
from sklmm._sharing import forget_shared
from sklmm.datasets import load_sleepstudy, make_mixed_regression
from sklmm.exceptions import DataWarning

from ..data import assert_same_fit, multilevel, no_warnings, panel, read, read_xy, reference, trial
from ..dense import Dense, columns


def spoiled_sleepstudy(factor):
    X, y = load_sleepstudy(return_X_y=True)
    y[6::20] *= factor
    return RobustMixedLassoRegressor("subject", lam=0).fit(X, y)


def test_agrees_with_robustlmm_on_the_contaminated_sleep_study():
    model, expected = spoiled_sleepstudy(10), reference("robustlmm")["contaminated"]["robustlmm"]
    assert model.intercept_ == pytest.approx(expected["coef"][0], abs=model.intercept_se_ / 10)
    assert model.coef_[1] == pytest.approx(expected["coef"][1], abs=model.coef_se_[1] / 10)
    assert model.outliers_[6::20].all()
    assert f"{model.outliers_.sum()} rows clipped, 0 down-weighted" in model.summary()


@pytest.mark.parametrize("factor", [1e4, 1e15])
def test_the_size_of_the_outliers_does_not_matter(factor):
    assert_same_fit(spoiled_sleepstudy(10), spoiled_sleepstudy(factor), rtol=0.01)


@pytest.mark.parametrize(
    "params", [{}, {"lam": 0, "reml": True}, {"method": "em", "bound": 0.5}], ids=str
)
@pytest.mark.parametrize("c", [np.inf, 25])
def test_with_nothing_to_clip_it_is_the_ordinary_estimator(table, params, c):
    robust = RobustMixedLassoRegressor("g", c=c, leverage=None, **params).fit(*table)
    assert_same_fit(
        robust, MixedLassoRegressor("g", **params).fit(*table), rtol=1e-12 if c == np.inf else 2e-3
    )
    assert not robust.outliers_.any()
    assert (robust.y_corrected_ == table[1]).all()


@pytest.mark.parametrize("params", [{}, {"method": "em", "bound": [0.5, 0.4, 0.3]}], ids=str)
@pytest.mark.parametrize("fault", ["outliers", "leverage_points"])
def test_it_finds_the_model_where_the_ordinary_fit_is_misled(params, fault):
    simulated = make_mixed_regression(60, 10, n_random_features=3, random_state=1, **{fault: 0.05})
    params = {"fixed": simulated.fixed, "random": simulated.random, **params}
    model = RobustMixedLassoRegressor("group", **params).fit(simulated.data, simulated.target)
    clean = ~simulated[fault]
    oracle = MixedLassoRegressor("group", fixed=["x1", "x2"], random=["z1", "z2"], lam=0)
    oracle.fit(simulated.data[clean], simulated.target[clean])
    assert len(model.selected_fixed_) <= 3  # BIC admits one of seven idle columns now and then
    unshrunk = model.summary().fixed_effects["unshrunk"][simulated.true_fixed]
    assert_allclose(unshrunk, oracle.coef_[:2], atol=oracle.coef_se_[0] / 2)
    assert model.selected_random_ == simulated.true_random
    assert (
        MixedLassoRegressor("group", **params).fit(simulated.data, simulated.target).sigma2_
        > 2 * model.sigma2_
    )
    assert (model.outliers_ | (model.weights_ < 0.05))[simulated[fault]].all()
    assert ((model.y_corrected_ != simulated.target) == model.outliers_).all()


@pytest.mark.parametrize("c", [1.345, 2, 3])
@pytest.mark.parametrize("size", [3, 10])
def test_the_variances_are_consistent_on_clean_data(c, size):
    X, y = make_mixed_regression(
        20_000 // size,
        size,
        2,
        random_cov=[[4, 0], [0, 1]],
        noise=2,
        random_state=0,
        return_X_y=True,
    )
    model = RobustMixedLassoRegressor("group", random=["x1"], lam=0, c=c).fit(X, y)
    ordinary = MixedLassoRegressor("group", random=["x1"], lam=0).fit(X, y)
    assert model.sigma2_ == pytest.approx(4, rel=0.05)
    assert_allclose(np.diag(model.random_cov_), np.diag(ordinary.random_cov_), rtol=0.02)


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_the_estimates():
    fits = [
        RobustMixedLassoRegressor("group", random="intercept", lam=0, c=1.345).fit(
            *make_mixed_regression(
                30, 10, 2, random_cov=[[1]], outliers=0.1, random_state=seed, return_X_y=True
            )
        )
        for seed in range(100)
    ]
    assert np.std([(fit.coef_[:2] - 1) / fit.coef_se_[:2] for fit in fits]) == pytest.approx(
        1, abs=0.15
    )


def test_random_effects_of_a_new_group_resist_an_outlier(table):
    model = RobustMixedLassoRegressor("g").fit(*table)
    X, y = panel(seed=3, sizes=(15, 16))
    clean = model.predict_random_effects(X, y)
    y[0] += 1e6
    assert np.abs(model.predict_random_effects(X, y) - clean).to_numpy().max() < 1


def test_repeated_rows_do_not_collapse_the_scale():
    X, y = panel(seed=57)
    counts = np.random.default_rng(57).integers(0, 4, len(y))
    with pytest.warns(DataWarning, match="MAD is 0"):
        model = RobustMixedLassoRegressor("g", weight_type="frequency").fit(X, y, counts)
    assert (
        model.sigma2_
        > MixedLassoRegressor("g", weight_type="frequency").fit(X, y, counts).sigma2_ / 2
    )


@pytest.mark.parametrize("seed", range(3))
def test_uneven_weights_do_not_collapse_the_scale(seed):
    X, y = load_sleepstudy(return_X_y=True)
    weight = 10 ** np.random.default_rng(seed).uniform(-3.5, 3.5, len(y))
    with no_warnings():
        model = RobustMixedLassoRegressor("subject", lam=0).fit(X, y, weight / weight.mean())
    ordinary = MixedLassoRegressor("subject", lam=0).fit(X, y, weight / weight.mean())
    assert model.coef_[1] == pytest.approx(ordinary.coef_[1], abs=ordinary.coef_se_[1] / 2)
    assert model.outliers_.mean() < 0.25


@pytest.mark.parametrize("refit", [False, True])
def test_a_vanishing_penalty_gives_the_unpenalized_fit(refit):
    """Many exact zeros make the clipping limit hang on the model that it is taken from."""
    X, _ = trial(90, 12)
    rng = np.random.default_rng(0)
    y = rng.normal(0.1, 0.6, len(X)) * rng.choice([0, 0.05, 1], len(X), p=[0.45, 0.35, 0.2])
    y += (rng.random(360) < 0.05)[X.index // 3]
    X = X.assign(a=X.index // 6 % 2, b=X.index // 3 % 2).drop(columns="c")
    zero, tiny = (
        RobustMixedLassoRegressor("g", lam=lam, refit=refit).fit(X, y) for lam in (0, 1e-6)
    )
    assert tiny.intercept_ == pytest.approx(zero.intercept_, abs=zero.intercept_se_ / 50)
    assert tiny.scale_ == pytest.approx(zero.scale_, rel=0.01)


def test_the_criterion_charges_for_gross_outliers():
    X, y = trial()
    y[::12] += 30
    model = RobustMixedLassoRegressor("g", random="intercept", lam=0, leverage=None).fit(X, y)
    room = (1 - Dense(model, X, y).leverage_rows()["leverage_random"]).sum()
    expected = -2 * model.loglik_ + model.df_ * np.log(len(y)) / (1 - 20 / room) ** 2
    assert model.criterion_ == pytest.approx(expected, abs=0.01)
    assert f"{model.criterion_:.2f} with the charge for gross outliers" in model.summary()


def test_the_search_runs_on_the_response_of_the_model_that_it_selects():
    """The pilot's ten random effects absorb outliers in groups of five rows."""
    simulated = make_mixed_regression(60, 5, coef=(1, 0, 1), outliers=0.05, random_state=0)
    model = RobustMixedLassoRegressor("group").fit(simulated.data, simulated.target)
    assert model.selected_random_ == simulated.true_random
    assert model.path_["criterion"].min() == pytest.approx(model.criterion_, abs=2)


@pytest.mark.parametrize("kind", ["one factor", "nested", "crossed"])
def test_the_sandwich_follows_its_formula(kind):
    X, y = trial() if kind == "one factor" else multilevel(kind=kind)
    X = X.drop(columns="t", errors="ignore")
    groups = list(X.columns[3:])
    X.loc[:5, "a"] += 4
    y[10::12] += 30
    group = groups if len(groups) > 1 else groups[0]
    model = RobustMixedLassoRegressor(group, random="intercept", lam=0).fit(X, y)
    d = Dense(model, X, y, by=groups[-1])
    assert d.w.min() < 0.5
    spread = np.sqrt(1 - d.leverage_rows()["leverage_random"])
    clipped = (model.y_corrected_ - model.predict(X)) / spread
    noise = np.average(clipped**2, weights=d.w) / np.average(~model.outliers_, weights=d.w) ** 2
    noise *= len(y) / (len(y) - 4)
    assert noise > model.sigma2_
    errors = noise * np.eye(len(y)) + model.sigma2_ * d.Z @ d.D @ d.Z.T
    estimator = np.linalg.solve(d.H, d.X.T @ d.Vi)
    expected = np.sqrt(np.diag(estimator @ errors @ estimator.T))
    assert_allclose(model.summary().fixed_effects["std_error"], expected, rtol=2e-3)


def real_tables():
    wages = read_xy("wage_panel.csv", "lwage")
    return {
        "munnell": lambda: (*read_xy("munnell.csv", "gsp", ["st_abb"]), "state", {}),
        "wages": lambda: (
            pd.get_dummies(wages[0], columns=["occupation"]),
            wages[1],
            "nr",
            {"random": ["exper", "union", "hours"]},
        ),
        "beijing monthly": lambda: (*read_xy("beijing_monthly_design.csv", "y"), "station", {}),
        "beijing daily": lambda: (
            *read_xy("beijing_daily.csv", "pm25", ["date", "pm10"]),
            "station",
            {},
        ),
        "parkinsons": lambda: (
            *read_xy("parkinsons_telemonitoring.csv", "total_updrs", ["motor_updrs"]),
            "subject",
            {},
        ),
        "castnet": lambda: (
            (frame := read("castnet_annual.csv").dropna()).drop(
                columns=["dateon", "dateoff", "no3", "hno3", "tno3"]
            ),
            frame["tno3"],
            "site",
            {},
        ),
    }


@pytest.mark.filterwarnings("ignore:The leverage weights remove")
@pytest.mark.parametrize("name", real_tables())
@pytest.mark.slow
def test_real_data_in_raw_units_converge(Model, name):
    X, y, group, params = real_tables()[name]()
    model = Model(group, **params).fit(X, y)
    assert model.converged_
    assert model.path_["converged"].all()
    # Each group's fitted values are the best linear predictions from y*.
    response = getattr(model, "y_corrected_", y.to_numpy())
    weight, marginal = (
        getattr(model, "weights_", np.ones(len(y))),
        model.predict(X, level="population"),
    )
    own = (X[group] == X[group].iloc[0]).to_numpy()
    Z = columns(X[own], model.random_cov_.index)
    shared = Z @ model.random_cov_.to_numpy() @ Z.T
    total = shared + np.diag(model.sigma2_ / weight[own])
    expected = marginal[own] + shared @ np.linalg.solve(total, (response - marginal)[own])
    assert_allclose(model.predict(X[own]), expected, atol=1e-4 * model.sigma2_**0.5)
    if Model is MixedLassoRegressor:  # and the penalty has cost little more than one parameter
        same = {"fixed": model.selected_fixed_, "random": model.selected_random_, "lam": 0}
        assert 0 < model.bic_ - Model(group, **same).fit(X, y).bic_ < np.log(len(y)) + 3


@pytest.mark.parametrize("params", [{}, {"lam": 2}, {"lam": [0, 1]}, {"c_group": 1}], ids=str)
@pytest.mark.parametrize("has_far_row", [False, True])
@pytest.mark.slow
def test_the_first_fit_serves_as_the_pilot_only_where_it_is_the_same(
    monkeypatch, params, has_far_row
):
    X, y = load_sleepstudy(return_X_y=True)
    X.loc[3, "days"], y[::25] = 40 if has_far_row else 3, 900
    model = RobustMixedLassoRegressor("subject", **params).fit(X, y)
    forget_shared()
    monkeypatch.setattr(weighing, "_weighted", lambda table, rows: table.reweighted(rows))
    assert_same_fit(model, clone(model).fit(X, y), rtol=1e-12)


def test_a_given_lam_has_no_say_in_the_groups_weights():
    X, y = load_sleepstudy(return_X_y=True)
    y[:10] += 60 * X["days"][:10]
    searched, given = (
        RobustMixedLassoRegressor("subject", lam=lam, c_group=3).fit(X, y) for lam in (None, 1e4)
    )
    assert searched.group_weights_.to_numpy().min() < 0.5
    assert_allclose(given.group_weights_, searched.group_weights_)


@pytest.mark.parametrize(("seed", "refit"), [(0, False), (3, False), (1, "stepwise")])
def test_more_random_candidates_than_rows_leave_the_noise_its_variance(seed, refit):
    """Ten candidates for five rows, with a true sigma of 1."""
    X, y = make_mixed_regression(random_state=seed, return_X_y=True)
    with pytest.warns(DataWarning, match="absorb every row"):
        model = RobustMixedLassoRegressor("group", refit=refit).fit(X, y)
    assert model.selected_random_ == ["intercept", "x1", "x2"]
    assert 0.5 < model.sigma2_ < 1.5
    assert model.converged_
