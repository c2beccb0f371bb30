"""Every measure against a dense transcription of its definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.stats import chi2, kstest
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm._input.grouping import Grouping
from sklmm.diagnostics import InfluenceDiagnostics, LeverageDiagnostics, ResidualDiagnostics
from sklmm.diagnostics._residuals import box_pierce

from .. import dense
from ..data import VISIT_COV, panel, series, visits
from ..dense import Dense

SERIAL = {"fixed": ["a", "b"], "time": "t", "correlation": "ar1+noise", "variance_by": "s"}
VISITS = {"fixed": ["a", "b"], "time": "t", "correlation": "unstructured"}
MODELS = {
    "lasso": MixedLassoRegressor("g"),
    "singular": MixedLassoRegressor("g", lam=0),
    "diagonal": MixedLassoRegressor("g", covariance="diagonal"),
    "em": MixedLassoRegressor("g", method="em", bound=0.5),
    "no fixed": MixedLassoRegressor("g", fixed=[]),
    "no random": MixedLassoRegressor("g", random=None),
    "robust": RobustMixedLassoRegressor("g"),
    "robust em": RobustMixedLassoRegressor("g", method="em", bound=0.5),
    "serial": MixedLassoRegressor("g", **SERIAL),
    "robust serial": RobustMixedLassoRegressor("g", tol=1e-8, **SERIAL),
    "visits": MixedLassoRegressor("g", **VISITS),
    "robust visits": RobustMixedLassoRegressor("g", tol=1e-8, **VISITS),
    "power": MixedLassoRegressor("g", variance_power="c"),
}


def unbalanced():
    X, y = panel(seed=2, n_groups=10, sizes=(2, 9))
    extra = panel(seed=3, n_groups=1, sizes=(30, 31))
    X, y = (
        pd.concat([X, extra[0].assign(g=10)], ignore_index=True),
        pd.concat([y, extra[1]], ignore_index=True),
    )
    X.loc[0, "g"], y[5] = 11, y[5] + 8
    return X, y


def assert_table(found, expected):
    for name in expected:
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.fixture(
    scope="module",
    params=[(name, kind) for name in MODELS for kind in ("active", "ridge")],
    ids=str,
)
def case(request):
    name, linearization = request.param
    X, y = unbalanced()
    if "serial" in name:
        X, y = series(n_groups=10, rho=0.8, noise=0.2, ratio=2)
        X["s"], X.loc[3, "b"], y[5] = X["s"] == "wide", 9, y[5] + 8
    if "visits" in name:
        X, y = visits(n_groups=40, slope=1.5, kept=0.95, cov=VISIT_COV + np.eye(4))
        X.loc[3, "b"], y[5] = 9, y[5] + 8
    model = clone(MODELS[name]).fit(X, y)

    def run(transformer, **params):
        return transformer(FrozenEstimator(model), linearization=linearization, **params).fit(X, y)

    return run, Dense(
        model, X, y, run(LeverageDiagnostics).phi_ if linearization == "ridge" else None
    )


@pytest.mark.slow
def test_residuals(case):
    run, expected = case
    found = run(ResidualDiagnostics)
    assert_table(found.rows_, expected.residual_rows())
    assert_table(found.groups_, expected.residual_groups())
    if found.linearization == "ridge":
        assert expected.gcv(found.phi_) <= min(map(expected.gcv, np.geomspace(1e-4, 1e4, 60))) * (
            1 + 1e-7
        )
    else:
        assert_allclose(expected.model.random_effects_.to_numpy().ravel(), expected.b, atol=1e-8)


@pytest.mark.slow
def test_leverage(case):
    run, expected = case
    found, rows = run(LeverageDiagnostics), expected.leverage_rows()
    assert_table(found.rows_, rows)
    assert_table(found.groups_, rows.groupby(expected.labels).mean())


@pytest.mark.parametrize("level", ["group", pytest.param("row", marks=pytest.mark.slow)])
def test_downdating_equals_brute_force_deletion(case, level):
    run, expected = case
    found = run(InfluenceDiagnostics, level=level)
    units = expected.groups if level == "group" else np.arange(len(expected.y))[:, None]
    measures, coefs, dfbetas = zip(*map(expected.delete, units), strict=True)
    assert_table(
        found.measures_, pd.DataFrame(measures).drop(columns=["dffits"] * (level == "group"))
    )
    assert_table(found.coef_deleted_, pd.DataFrame(coefs, columns=expected.names))
    assert_table(found.dfbetas_, pd.DataFrame(dfbetas, columns=expected.names))


def test_cooks_p_is_satterthwaites_for_the_dense_quadratic_form():
    X, y = unbalanced()
    influence = InfluenceDiagnostics(MixedLassoRegressor("g", lam=0, random=["a"])).fit(X, y)
    d, expected = Dense(influence.estimator_, X, y), []
    for unit in d.groups:
        rest = np.setdiff1d(np.arange(len(y)), unit)
        change, solved = inv(d.H) @ d.X.T @ d.Vi, d.X[rest].T @ d.Vi[np.ix_(rest, rest)]
        change[:, rest] -= inv(solved @ d.X[rest]) @ solved
        sizes = np.linalg.eigvals(d.H @ change @ d.V @ change.T).real
        statistic, scale = (
            (change @ d.y) @ d.H @ (change @ d.y) / d.sigma2,
            sizes @ sizes / sizes.sum(),
        )
        expected.append(chi2.sf(statistic / scale, sizes.sum() / scale))
    assert_allclose(influence.measures_["cooks_p"], expected, rtol=1e-6)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.slow
def test_likelihood_distance_and_relative_changes(Model, reml):
    X, y = unbalanced()
    influence = InfluenceDiagnostics(Model("g", lam=0, random=["a"], reml=reml), refit=True).fit(
        X, y
    )
    model = influence.estimator_
    d, Z = Dense(model, X, y), dense.columns(X, ["intercept", "a"])

    def deviance(fit):
        """On all the rows, with the full fit's weights and y*; they leave the determinant alone."""
        root, shared = np.sqrt(d.w), d.labels[:, None] == d.labels
        cov, x, z = fit.random_cov_.to_numpy(), d.X * root[:, None], Z * root[:, None]
        residual = root * (d.y_star - fit.predict(X, level="population"))
        omega = fit.sigma2_ * np.eye(len(y)) + shared * (z @ cov @ z.T)
        restricted = np.linalg.slogdet(x.T @ inv(omega) @ x / (2 * np.pi))[1]
        return dense.deviance(residual, z, d.labels, cov, fit.sigma2_) + reml * restricted

    restored = model.sigma2_ * (-2 * model.loglik_ - deviance(model))  # squares given back
    assert (restored > 1) if Model is RobustMixedLassoRegressor else (abs(restored) < 1e-6)
    for label in (0, 3, 10):
        refit = clone(model).fit(X[X["g"] != label], y[X["g"] != label])
        expected = {
            "likelihood_distance": deviance(refit) + restored / refit.sigma2_ + 2 * model.loglik_,
            "rvc_sigma2": refit.sigma2_ / model.sigma2_ - 1,
            "rvc_intercept": refit.random_cov_.iloc[0, 0] / model.random_cov_.iloc[0, 0] - 1,
            "rvc_a": refit.random_cov_.iloc[1, 1] / model.random_cov_.iloc[1, 1] - 1,
        }
        assert_table(influence.measures_.loc[label], expected)
        errors = influence.deletion_table([label]).loc["std_error", f"without {label}"]
        assert_allclose(errors, refit.summary().fixed_effects["std_error"])
        unit_errors = np.sqrt(np.diag(inv(d.H)) * refit.sigma2_)
        change = (
            model.summary().fixed_effects["estimate"] - refit.summary().fixed_effects["estimate"]
        )
        assert_allclose(influence.dfbetas_.loc[label], change / unit_errors, rtol=1e-6)


def test_the_augmented_model_and_the_hayes_haslett_system_agree():
    X, y = unbalanced()
    found = InfluenceDiagnostics(MixedLassoRegressor("g", lam=0, random=["a"])).fit(X, y)
    model = found.estimator_
    d, coef = Dense(model, X, y), np.append(model.intercept_, model.coef_[:3])
    effects, (n, p) = model.random_effects_.to_numpy().ravel(), d.X.shape

    root = np.linalg.cholesky(inv(d.D)).T
    augmented = np.block([[d.X, d.Z], [np.zeros((len(root), p)), root]])
    solution = np.linalg.lstsq(augmented, np.append(y, np.zeros(len(root))), rcond=None)[0]
    assert_allclose(solution, np.append(coef, effects), atol=1e-8)

    def best_linear(rows, covariance, mean):
        system = np.block([[d.V[np.ix_(rows, rows)], d.X[rows]], [d.X[rows].T, np.zeros((p, p))]])
        return (
            d.y[rows] @ np.linalg.solve(system, np.vstack([covariance[rows], mean.T]))[: len(rows)]
        )

    everyone = np.arange(n)
    assert_allclose(best_linear(everyone, np.zeros((n, p)), np.eye(p)), coef)
    assert_allclose(
        best_linear(everyone, d.Z @ d.D, np.zeros((len(effects), p))), effects, atol=1e-8
    )
    by_row = InfluenceDiagnostics(FrozenEstimator(model), level="row").fit(X, y)
    for units, result in [(d.groups, found), (everyone[:, None], by_row)]:
        left_out = [
            d.y[unit]
            - best_linear(np.setdiff1d(everyone, unit), np.zeros((n, len(unit))), d.X[unit])
            for unit in units
        ]
        assert_allclose(result.measures_["press"], [values @ values for values in left_out])


@pytest.mark.filterwarnings("ignore:These are not the rows")
@pytest.mark.parametrize("name", ["lasso", "singular", "no random", "robust"])
@pytest.mark.slow
def test_least_confounded_residuals_have_their_properties(name):
    X, y = unbalanced()
    X["c"], y = np.sin(X["g"]), y + 9 * np.sin(X["g"])  # a column that lies between the groups
    model = clone(MODELS[name]).fit(X, y)
    d = Dense(model, X, y)

    def values(response):
        return ResidualDiagnostics(FrozenEstimator(model)).fit(X, response).least_confounded_

    found = values(y)
    linear_map = (
        np.array([values(y + unit)["residual"] - found["residual"] for unit in np.eye(len(y))]).T
        * model.sigma2_**0.5
    )
    assert len(found) == len(y) - d.X.shape[1]
    assert_allclose(linear_map @ d.X, 0, atol=1e-8)
    assert_allclose(linear_map @ d.V @ linear_map.T, np.eye(len(found)), atol=1e-8)
    assert_allclose(found["confounding"], 1 - linear_map**2 @ (1 / d.w), atol=1e-8)
    assert found["confounding"].is_monotonic_increasing
    # As many are free of the random effects as any basis can have.
    sizes = np.linalg.eigvalsh(d.Q / np.sqrt(d.w) / np.sqrt(d.w)[:, None])
    assert (found["confounding"] < 1e-9).sum() == (sizes > 1 - 1e-9).sum()
    own = found["group"].to_numpy()[:, None] == d.labels
    assert np.median((linear_map**2 * own).sum(axis=1) / (linear_map**2).sum(axis=1)) > 0.9


@pytest.mark.parametrize("binned", [False, True])
def test_semivariogram(binned):
    X, y = unbalanced()
    time = X["c"] if binned else np.arange(len(y)) % 5
    found = ResidualDiagnostics(MixedLassoRegressor("g")).fit(X, y)
    rows = pd.DataFrame({"g": X["g"], "t": time, "r": found.rows_["cholesky"]}).reset_index()
    pairs = rows.merge(rows, on="g").query("index_x < index_y")
    lag, half = (pairs["t_x"] - pairs["t_y"]).abs(), (pairs["r_x"] - pairs["r_y"]) ** 2 / 2
    bins = np.minimum(lag // (lag.max() / 6), 5) if binned else lag
    table = found.semivariogram("c" if binned else time, n_bins=6)
    assert (table.pop("fitted") == 1).all()
    assert_allclose(
        table, np.c_[lag.groupby(bins).mean(), half.groupby(bins).mean(), half.groupby(bins).size()]
    )


@pytest.mark.parametrize("size", [4, 6, 10, 50])
def test_box_pierce_p_values_are_uniform_in_small_groups(size):
    values = np.random.default_rng(0).normal(size=20_000 * size)
    p_values = box_pierce(Grouping.from_codes(np.arange(len(values)) // size), values)[1]
    assert 0.03 < (p_values < 0.05).mean() < 0.07
    assert kstest(p_values, "uniform").statistic < 0.06


def test_refit_measures():
    X, y = unbalanced()
    found = InfluenceDiagnostics(MixedLassoRegressor("g", lam=0, random=["a"]), refit=True).fit(
        X, y
    )
    model = found.estimator_
    d, lower = Dense(model, X, y), np.tril_indices(2)
    Z = dense.columns(X, ["intercept", "a"])
    full = d.variance_information(np.arange(len(y)), model.random_cov_, model.sigma2_)
    for label, unit in enumerate(d.groups):
        rest = np.setdiff1d(np.arange(len(y)), unit)
        refit = clone(model).fit(X.iloc[rest], y.iloc[rest])
        new = Dense(refit, X.iloc[rest], y.iloc[rest])
        change = d.beta - new.beta
        moved = d.b - refit.random_effects_.reindex(range(12), fill_value=0).to_numpy().ravel()
        shift = np.append(
            model.sigma2_ - refit.sigma2_, (model.random_cov_ - refit.random_cov_).to_numpy()[lower]
        )
        remaining = d.variance_information(rest, refit.random_cov_, refit.sigma2_)
        expected = {
            "cooks_distance": change @ inv(d.cov) @ change / 4,
            "mdffits": change @ inv(new.cov) @ change / 4,
            "covtrace": abs(np.trace(inv(d.cov) @ new.cov) - 4),
            "covratio": np.linalg.det(inv(d.cov) @ new.cov),
            "cooks_random": moved @ inv(d.D) @ moved / d.sigma2,
            "cooks_conditional": ((d.X @ change + d.Z @ moved) ** 2).sum()
            / (d.sigma2 * (11 * 2 + 4)),
            "press": ((d.y - d.X @ new.beta)[unit] ** 2).sum(),
            "likelihood_distance": dense.deviance(
                d.y - d.X @ new.beta, Z, d.labels, refit.random_cov_.to_numpy(), refit.sigma2_
            )
            + 2 * model.loglik_,
            "cooks_variance": shift @ full @ shift,
            "mdffits_variance": shift @ remaining @ shift,
            "covtrace_variance": abs(np.trace(full @ inv(remaining)) - 4),
            "covratio_variance": np.linalg.det(full @ inv(remaining)),
            "rvc_sigma2": refit.sigma2_ / model.sigma2_ - 1,
            "rvc_a": refit.random_cov_.loc["a", "a"] / model.random_cov_.loc["a", "a"] - 1,
            "df_model": 0,
            "df_lambda": 0,
        }
        assert_table(found.measures_.loc[label], expected)
        assert_allclose(found.coef_deleted_.loc[label], new.beta)


@pytest.mark.slow
def test_df_model_and_df_lambda_follow_the_refitted_searches(Model):
    X, y = panel(seed=4)
    # Put c at the edge of being selected.
    sizes = np.arange(0, 1, 0.03)
    y += X["c"] * next(k for k in sizes if Model("g", random=["a"]).fit(X, y + k * X["c"]).coef_[2])
    found = InfluenceDiagnostics(Model("g", random=["a"]), refit=True, n_jobs=2).fit(X, y)
    refits = [clone(found.estimator).fit(X[X["g"] != g], y[X["g"] != g]) for g in range(12)]
    changes = pd.Series(
        [((refit.coef_ != 0) != (found.estimator_.coef_ != 0)).sum() for refit in refits]
    )
    drops = pd.Series([found.estimator_.lam_ - refit.lam_ for refit in refits])
    assert changes.any()
    assert_allclose(found.measures_["df_model"], (changes - changes.mean()) / changes.std())
    assert_allclose(found.measures_["df_lambda"], (drops - drops.mean()) / drops.std())
    table = found.deletion_table([3])
    assert table.loc[("fixed", "a"), "without 3"] == pytest.approx(refits[3].coef_[0])
    assert table.loc[("std_error", "a"), "full"] == found.estimator_.coef_se_[0]
    expected = 100 * (
        np.sqrt(refits[3].random_cov_.loc["a", "a"] / found.estimator_.random_cov_.loc["a", "a"])
        - 1
    )
    assert table.loc[("random_sd", "a"), "% change 3"] == pytest.approx(expected)
