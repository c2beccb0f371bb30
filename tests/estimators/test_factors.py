"""Several grouping factors, beside dense matrices."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.linear_model import LinearRegression

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.exceptions import InputError
from sklmm.model_selection import bootstrap, cross_validate_mspe

from .. import dense
from ..compatibility.test_pickles import PlainUnpickler
from ..data import multilevel

pytestmark = pytest.mark.filterwarnings("ignore::sklmm.exceptions.GroupsWarning")
KINDS = ["nested", "crossed", "partly", "three"]
FORMULA = "y ~ a + b + (a | outer) + (a | inner)"


def model_for(X, Model=MixedLassoRegressor, **params):
    params = {"fixed": ["a", "b"], "random": ["a"], "lam": 0} | params
    return Model([name for name in ("outer", "inner", "third") if name in X], **params)


def dense_deviance(model, X, y, precision=1.0, covs=None):
    Z, D = dense.random_design(X, covs or model.random_cov_)
    cov = Z @ D @ Z.T + model.sigma2_ * dense.error_cov(model, X, precision=precision)
    residual = y - model.predict(X, level="population")
    return np.linalg.slogdet(2 * np.pi * cov)[1] + residual @ np.linalg.solve(cov, residual)


@pytest.mark.slow
@given(
    st.integers(0, 10_000),
    st.sampled_from(KINDS),
    st.sampled_from([(6, 24), (20, 30), (60, 62)]),
    st.sampled_from(["full", "diagonal", {"inner": "diagonal"}]),
    st.sampled_from([["a"], {"outer": ["a", "b"], "inner": "intercept"}]),
    st.booleans(),
)
def test_the_fit_is_a_maximum_of_the_dense_likelihood(
    seed, kind, counts, covariance, random, weighted
):
    (X, y), rng = multilevel(seed, kind, 200, counts), np.random.default_rng(seed)
    weight = rng.uniform(0.3, 3, len(y)) if weighted else 1.0
    random = (
        random | {"third": "intercept"} if kind == "three" and isinstance(random, dict) else random
    )
    model = model_for(X, covariance=covariance, random=random, weight_type="precision").fit(
        X, y, weight
    )
    assert model.converged_
    best = dense_deviance(model, X, y, weight)
    assert -2 * model.loglik_ == pytest.approx(best)
    for name, cov in model.random_cov_.items():
        is_diagonal = covariance == "diagonal" or (covariance != "full" and name == "inner")
        step = rng.normal(size=len(cov)) * 0.05
        wider = cov + (np.diag(step**2) if is_diagonal else np.outer(step, step))
        for other in (wider, 0.99 * cov, 1.01 * cov):
            assert (
                dense_deviance(model, X, y, weight, model.random_cov_ | {name: other}) > best - 1e-7
            )


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 10_000), st.sampled_from(KINDS))
def test_the_order_of_rows_labels_and_factors_does_not_matter(Model, seed, kind):
    (X, y), rng = multilevel(seed, kind), np.random.default_rng(seed)
    before = model_for(X, Model, lam=None, random=["a", "c"], refit=True).fit(X, y)
    rows = rng.permutation(len(y))
    other = X.assign(inner=rng.permutation(24).astype(str)[X["inner"]]).iloc[rows]
    after = Model(**before.get_params() | {"group": before.group[::-1]}).fit(other, y.iloc[rows])
    assert set(after.selected_random_) == set(before.selected_random_)
    assert_allclose(after.predict(other), before.predict(X)[rows], atol=2e-3)


@pytest.mark.parametrize("kind", [*KINDS, "series"])
def test_predictions_are_the_conditional_distribution(kind):
    X, y = multilevel(1, kind, 500)
    new = ((X.index % 4 == 0) | (X["inner"] == 3) | (X["outer"] == 5)).to_numpy()
    errors = {"time": "t", "correlation": "ar1+noise"} if kind == "series" else {}
    y += 2 * np.sin(X["t"] / 2 + X["inner"]) * bool(errors)
    model = model_for(X, **errors).fit(X[~new], y[~new])
    cov, x = dense.marginal_cov(model, X), dense.columns(X, ["intercept", "a", "b"])
    mean, weights = (
        model.predict(X, level="population"),
        np.linalg.solve(cov[~new][:, ~new], cov[~new][:, new]).T,
    )
    mean, cov = (
        mean[new] + weights @ (y - mean)[~new],
        cov[new][:, new] - weights @ cov[~new][:, new],
    )
    slope = x[new] - weights @ x[~new]
    model = PlainUnpickler(io.BytesIO(pickle.dumps(model))).load()
    predicted, std = model.predict(X[new], return_std=True)
    assert_allclose(predicted, mean, atol=1e-8)
    variance = np.diag(cov + slope @ model.fixed_cov_.to_numpy() @ slope.T)
    assert_allclose(std**2, variance, rtol=0.05 if errors else 1e-7)
    score = sklmm.metrics.get_scorer("log_likelihood")(model, X[new], y[new])
    assert score == pytest.approx(multivariate_normal(mean, cov).logpdf(y[new]) / new.sum())


def test_a_level_uses_only_its_factors():
    X, y = multilevel()
    model = model_for(X).fit(X, y)
    effects = model.random_effects_["outer"].loc[X["outer"]].to_numpy()
    expected = model.predict(X, level="population") + effects[:, 0] + effects[:, 1] * X["a"]
    found = model.predict(X.drop(columns="inner"), level=["outer"], return_std=True)
    assert_allclose(found[0], expected)
    assert_allclose(found, model.predict(X.assign(inner=-1), return_std=True))
    for name, table in model.predict_random_effects(X, y).items():
        pd.testing.assert_frame_equal(table, model.random_effects_[name])
    with pytest.raises(InputError, match="no grouping factor. Choose from 'outer', 'inner'"):
        model.predict(X, level=["school"])


def test_the_variance_components():
    X, y = multilevel()
    model = model_for(X, random={"inner": "intercept", "outer": ["a"]}).fit(X, y)
    table = model.variance_components_
    assert table["factor"].tolist() == ["outer", "outer", "inner", "residual"]
    assert table["effect"].tolist() == ["intercept", "a", "intercept", "residual"]
    expected = np.r_[
        np.diag(model.random_cov_["outer"]), model.random_cov_["inner"].iloc[0], model.sigma2_
    ]
    assert_allclose(table[["variance", "std_dev"]], np.c_[expected, expected**0.5])
    assert_allclose(model.summary().random_effects["std_dev"], table["std_dev"][:-1])
    one = (
        MixedLassoRegressor("inner", fixed=["a"], random="intercept").fit(X, y).variance_components_
    )
    assert one["factor"].tolist() == ["inner", "residual"]


def test_labels_mean_what_they_say():
    X, y = multilevel()
    expected = model_for(X).fit(X, y)
    assert "inner is nested in outer" in expected.summary()
    X["inner"] //= 6  # the labels now repeat between the outer groups
    assert "outer is crossed with inner" in model_for(X).fit(X, y).summary()
    model = model_for(X).set_params(group=["outer", ("outer", "inner")]).fit(X, y)
    assert model.loglik_ == pytest.approx(expected.loglik_)
    assert model.random_effects_["outer:inner"].index[1] == "0:1"
    assert sklmm.lmer(
        "y ~ a + b + (a | outer/inner)", X.assign(y=y), reml=False
    ).loglik_ == pytest.approx(expected.loglik_)
    alone = model.set_params(group=("outer", "inner")).fit(X, y)
    assert alone.random_effects_.shape == (24, 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nested", "crossed"])
@pytest.mark.parametrize("refit", [False, "stepwise"])
def test_each_factors_effects_are_selected(Model, kind, refit):
    X, y = multilevel(0, kind, 1500, (30, 150))
    X["idle"] = X.index % 20
    model = Model(
        ["outer", "inner", "idle"], fixed=["a", "b", "c"], random=["a", "c"], refit=refit
    ).fit(X, y)
    assert model.selected_fixed_ == ["a", "b"]
    assert model.selected_random_ == [
        "intercept | outer",
        "a | outer",
        "intercept | inner",
        "a | inner",
    ]
    assert model.df_ == 9


@pytest.mark.parametrize("keep", [{"inner": ["c"]}, ["c | inner"]], ids=str)
def test_an_effect_can_be_kept_on_one_factor(keep):
    X, y = multilevel(0, "nested", 600)
    model = sklmm.select("y ~ a + c + (c | outer) + (c | inner)", X.assign(y=y), keep_random=keep)
    assert model.selected_random_ == ["intercept | outer", "intercept | inner", "c | inner"]
    assert "c" in model.selected_fixed_


def test_all_offers_each_factor_the_slopes_that_vary_within_it():
    X, y = multilevel()
    X = X[["a", "outer", "inner"]].assign(
        size=np.sin(X["inner"]), area=np.sin(X["outer"]), s=np.where(X["b"] > 0, "u", "v")
    )
    covs = MixedLassoRegressor(["outer", "inner"]).fit(X, y).random_cov_
    assert list(covs["outer"]) == ["intercept", "a", "size", "s[T.v]"]
    assert list(covs["inner"]) == ["intercept", "a", "s[T.v]"]


@pytest.mark.parametrize("kind", ["nested", "crossed", "series"])
@pytest.mark.slow
def test_the_robust_fit_withstands_outliers_and_solves_its_equations(kind):
    X, y = multilevel(0, kind, 400)
    errors = {"time": "t", "correlation": "ar1"} if kind == "series" else {}
    clean = model_for(X, **errors).fit(X, y)
    X.loc[1, "b"], y = 1e4, y + 1e4 * (X.index % 25 == 0)
    model = model_for(X, sklmm.RobustMixedLassoRegressor, tol=1e-8, **errors).fit(X, y)
    assert (np.abs(model.coef_ - clean.coef_) <= clean.coef_se_).all()
    assert_allclose(model.coef_se_, clean.coef_se_, rtol=0.2)
    assert_allclose(
        model.variance_components_["std_dev"], clean.variance_components_["std_dev"], rtol=0.2
    )
    expected, clipped = (
        dense.Dense(model, X, y, by="outer"),
        model.outliers_ & (model.weights_ == 1),
    )
    scores = expected.Vi @ (model.y_corrected_ - expected.X @ expected.beta)
    assert_allclose(
        np.abs(scores / expected.Vi.diagonal() ** 0.5)[clipped], 2 * model.scale_, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("change", "params", "message"),
    [
        (lambda X: X.assign(outer=X["inner"] + 1), {}, "'outer' and 'inner' make the same groups"),
        (lambda X: X.assign(inner=X.index), {}, "Every group in 'inner' is a single row"),
        (lambda X: X.assign(outer=1), {}, "'outer' holds only one group"),
        (
            lambda X: X,
            {"time": "t"},
            "time= needs nested factors, and 'inner' and 'outer' are crossed",
        ),
        (lambda X: X, {"method": "em"}, "method='em' fits one grouping factor"),
        (lambda X: X, {"random": {"iner": ["a"]}}, "Did you mean 'inner'"),
        (lambda X: X, {"covariance": {"inner": "sparse"}}, "must be one of"),
        (lambda X: pytest.importorskip("dask.dataframe").from_pandas(X, 2), {}, "on Dask one"),
    ],
)
def test_what_cannot_be_fitted_is_explained(change, params, message):
    X, y = multilevel(kind="crossed")
    model = model_for(X, **params)
    if "Dask" in message:
        model, X, y = MixedLassoRegressor(formula=FORMULA), X.assign(y=y), None
    with pytest.raises(InputError, match=message):
        model.fit(change(X), y)


def test_a_long_fit_shows_its_progress(capsys):
    X, y = multilevel(kind="crossed")
    model_for(X, verbose=True).fit(X, y)
    assert int(capsys.readouterr().err.rpartition("Fitting: ")[2].split()[0]) > 3


def test_cross_validation_holds_out_the_outermost_factor_unless_told():
    X, y = multilevel()
    models = {"both": model_for(X), "pooled": LinearRegression()}
    for group, name in [(None, "outer"), ("inner", "inner")]:
        result = cross_validate_mspe(models, X, y, cv=3, group=group)
        train, test = result.folds[0]
        assert not set(X[name][train]) & set(X[name][test])
        expected = model_for(X).fit(X.iloc[train], y[train]).predict(X.iloc[test])
        assert_allclose(result.predictions["both"][test], expected)
    assert "inner" not in result.coef_intervals.index


@pytest.mark.parametrize("kind", ["nested", "repeated labels", "crossed"])
def test_a_group_that_is_drawn_twice_brings_new_inner_groups(kind):
    X, y = multilevel(0, kind)
    formula = "y ~ a + (1 | outer) + (1 | inner)"
    drawn = np.random.RandomState(0).randint(6, size=6)
    parts = [X.assign(y=y)[X["outer"] == label].assign(outer=k) for k, label in enumerate(drawn)]
    resample = pd.concat(parts).eval("inner = inner" + " + 100 * outer" * (kind != "crossed"))
    expected = sklmm.lmer(formula, resample).variance_components_["std_dev"]
    if kind == "repeated labels":
        X, formula = X.assign(inner=X["inner"] // 6), "y ~ a + (1 | outer/inner)"
    result = bootstrap(
        sklmm.lmer(formula, X.assign(y=y)),
        X.assign(y=y),
        n_resamples=2,
        group="outer",
        random_state=0,
    )
    assert_allclose(result.random_sd_samples.iloc[0], expected, rtol=1e-4)


def test_nested_models_are_compared_across_factors():
    X, y = multilevel()
    bars = {"one": "(1 | inner)", "two": "(1 | outer) + (1 | inner)", "other": "(a | outer)"}
    table = sklmm.compare(
        **{name: sklmm.lmer(f"y ~ a + {each}", X.assign(y=y)) for name, each in bars.items()}
    )
    assert table["against"].to_dict() == {"one": "", "two": "one", "other": ""}


def test_compare_knows_a_factor_under_another_name():
    X, y = multilevel()
    data = X.assign(y=y, within=X["inner"] // 6)
    flat = sklmm.lmer("y ~ a + (1 | inner)", data)
    table = sklmm.compare(flat=flat, nested=sklmm.lmer("y ~ a + (1 | outer/within)", data))
    assert table.loc["nested", ["against", "chi2_df"]].tolist() == ["flat", 1]


def test_labels_of_another_type_name_their_factor():
    X, y = multilevel()
    model = sklmm.lmer("y ~ a + (1 | outer) + (1 | inner)", X.assign(y=y))
    with pytest.warns(UserWarning, match="No row gets an effect of 'inner'"):
        model.predict(X.astype({"inner": str}))
