"""What is particular to the robust estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, median_abs_deviation

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.datasets import load_sleepstudy, make_mixed_regression
from sklmm.exceptions import DataWarning

from ..data import assert_same_fit, panel, read, read_xy, reference


def spoiled_sleepstudy(factor):
    X, y = load_sleepstudy(return_X_y=True)
    y[6::20] *= factor
    return RobustMixedLassoRegressor("subject", lam=0).fit(X, y)


def test_agrees_with_robustlmm_on_the_contaminated_sleep_study():
    model, expected = spoiled_sleepstudy(10), reference("robustlmm")["contaminated"]["robustlmm"]
    assert model.intercept_ == pytest.approx(expected["coef"][0], abs=5)
    assert model.coef_[1] == pytest.approx(expected["coef"][1], abs=1.5)
    assert model.outliers_[6::20].all()
    assert f"{model.outliers_.sum()} rows clipped, 0 rows down-weighted" in model.summary()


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


def test_leverage_weights_follow_their_formula(table):
    X, y = table
    X.loc[:3, "a"] += 9
    steps = np.arange(len(X))
    X = X.assign(
        dummy=steps % 2, rare=steps < 3, season=np.sin(2 * np.pi * 3 * steps / 12) * (steps % 3 > 0)
    )
    model = RobustMixedLassoRegressor("g", random=["a"], delta=3).fit(X, y)
    scores = (
        (X[["a", "b", "c"]] - X[["a", "b", "c"]].median())
        / median_abs_deviation(X[["a", "b", "c"]], scale="normal")
    ) ** 2
    ratio = np.minimum(chi2.ppf(0.95, 3) / scores.sum(axis=1), chi2.ppf(0.95, 1) / scores["a"])
    assert_allclose(model.weights_, np.minimum(1, ratio**1.5))


def test_mcd_sees_a_row_that_breaks_a_correlation(table):
    X, y = table
    X["c"] = X["b"] + 0.1 * X["c"]
    X.loc[0, ["a", "b", "c"]] = [1, 2, 0]
    weights = {
        kind: RobustMixedLassoRegressor("g", leverage=kind).fit(X, y).weights_[0]
        for kind in ("mad", "mcd")
    }
    assert weights["mad"] == 1
    assert weights["mcd"] < 0.01


def test_a_warning_names_the_columns_that_cost_the_weight(table):
    X, y = table
    X["income"] = np.exp(X.pop("c") * 1.5)
    with pytest.warns(DataWarning, match=r"remove \d\d% .* because of 'income'\. "):
        RobustMixedLassoRegressor("g", random=["income"]).fit(X, y)


@pytest.mark.parametrize("params", [{}, {"method": "em", "bound": [0.5, 0.4, 0.3]}], ids=str)
@pytest.mark.parametrize("fault", ["outliers", "leverage_points"])
def test_it_finds_the_model_where_the_ordinary_fit_is_misled(params, fault):
    simulated = make_mixed_regression(60, 10, n_random_features=3, random_state=1, **{fault: 0.05})
    params = {"fixed": simulated.fixed, "random": simulated.random, **params}
    model = RobustMixedLassoRegressor("group", **params).fit(simulated.data, simulated.target)
    assert_allclose(model.coef_[:9], simulated.coef, atol=0.07)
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
        model = RobustMixedLassoRegressor("g").fit(X, y, counts)
    assert model.sigma2_ > MixedLassoRegressor("g").fit(X, y, counts).sigma2_ / 2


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
def test_real_data_in_raw_units_converge(Model, name):
    X, y, group, params = real_tables()[name]()
    model = Model(group, **params).fit(X, y)
    assert model.converged_
    assert model.path_["converged"].all()
    assert model.score(X, y) > 0.55
