"""Terms in the diagnostics, the report, scorers, resampling, Dask and pickles."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold

import sklmm
from sklmm import MixedLassoRegressor, lmer
from sklmm.diagnostics import InfluenceDiagnostics
from sklmm.exceptions import DataWarning
from sklmm.model_selection import bootstrap, cross_validate_mspe

from ..compatibility.test_pickles import PlainUnpickler
from ..data import clinic

FORMULA = "y ~ week + site + shift + (week | patient)"


@pytest.fixture
def data():
    return clinic(n_groups=15)


def with_dummies(data):
    dummies = pd.get_dummies(data[["site", "shift"]], drop_first=True)
    return data[["week"]].join(dummies).join(data["patient"])


@pytest.mark.parametrize("refit", [False, True])
def test_diagnostics_are_those_of_the_dummies(data, refit):
    X, y = with_dummies(data), data["y"]
    plain = MixedLassoRegressor("patient", random=["week"], lam=0, reml=True).fit(X, y)
    expected = sklmm.diagnose(plain, X, y, refit=refit)
    report = sklmm.diagnose(lmer(FORMULA, data), data, refit=refit)
    assert_allclose(report.rows, expected.rows, atol=1e-6)
    assert_allclose(report.groups.astype(float), expected.groups.astype(float), atol=1e-4)
    assert_allclose(report.influence.dfbetas_, expected.influence.dfbetas_, atol=1e-5)


def test_leverage_allows_for_the_curvature_of_a_terms_penalty(data):
    """The penalty is ``price * sd(X beta)`` over a term's columns; the price balances its score."""
    model = MixedLassoRegressor(formula="y ~ site + (1 | patient)", lam=0.2).fit(data)
    x = pd.get_dummies(data["site"]).assign(a=1).to_numpy(dtype=float)
    labels, coef = data["patient"].to_numpy(), np.append(model.intercept_, model.coef_)
    cov = model.sigma2_ * np.eye(len(x)) + model.random_cov_.iloc[0, 0] * (
        labels[:, None] == labels
    )
    solved, spread = np.linalg.solve(cov, x), np.cov(x.T, bias=True)
    square = coef @ spread @ coef
    rate = (data["y"] - x @ coef) @ solved @ coef / square
    curvature = rate * (spread - np.outer(spread @ coef, spread @ coef) / square)
    expected = np.diag(x @ np.linalg.solve(x.T @ solved + curvature, solved.T))
    assert expected.sum() < 3.9
    assert_allclose(sklmm.diagnose(model, data).rows["leverage_fixed"], expected, rtol=1e-5)


@pytest.mark.slow
def test_the_report_names_levels_as_text(Model):
    data = clinic().replace({"site": {"b": "z<b>$x^$"}})
    model = Model(formula="y ~ poly(week, 2) + site + (week | patient)").fit(data)
    page = sklmm.diagnose(model, data, time="week").to_html()
    assert "site[T.c]" in page
    assert "&lt;b&gt;$x^$" in page
    assert "<b>$x" not in page


@pytest.mark.slow
def test_the_robust_fit_withstands_outliers_whatever_the_levels():
    data = clinic()
    clean = sklmm.select(FORMULA, data, robust=True)
    spoiled = data.assign(y=data["y"] + 60 * (data.index % 25 == 0))
    model = sklmm.select(FORMULA, spoiled, robust=True)
    assert model.selected_fixed_ == clean.selected_fixed_ == ["week", "site"]
    assert (np.abs(model.coef_ - clean.coef_) <= clean.coef_se_).all()
    assert model.weights_[data["site"] == "d"].mean() > 0.95  # a rare level is no leverage point


def test_scorers_and_searches(data):
    model = MixedLassoRegressor(formula=FORMULA)
    search = GridSearchCV(
        model, {"lam": [0.5, 1e4]}, scoring=sklmm.metrics.get_scorer("neg_mspe"), cv=GroupKFold(3)
    )
    assert search.fit(data, data["y"], groups=data["patient"]).best_params_ == {"lam": 0.5}
    X = with_dummies(data)
    plain = MixedLassoRegressor("patient", random=["week"], lam=0).fit(X, data["y"])
    model.set_params(lam=0).fit(data)
    for scorer in map(sklmm.metrics.get_scorer, sklmm.metrics.get_scorer_names()):
        assert scorer(model, data, data["y"]) == pytest.approx(scorer(plain, X, data["y"]))


def test_cross_validation_withholds_the_response(data):
    models = {"mixed": lmer("y ~ week + (week | patient)", data), "pooled": LinearRegression()}
    result = cross_validate_mspe(models, data[["y", "week", "patient"]], cv=3)
    expected = cross_validate_mspe(
        LinearRegression(), data[["week"]], data["y"], groups=data["patient"], cv=3
    )
    assert_allclose(result.predictions["pooled"], expected.predictions.iloc[:, 0])


@pytest.mark.parametrize("level", ["A", "z"], ids=["baseline", "other"])
@pytest.mark.slow
def test_a_missing_level_does_not_end_a_run(data, level):
    data = data.assign(site=data["site"].where(data["patient"] != 0, level).replace("a", "e"))
    model, name = lmer(FORMULA, data), "site[T.z]" if level == "z" else "site[T.c]"
    with pytest.warns(DataWarning, match=f"no row with '{level}' in 'site'"):
        result = cross_validate_mspe(model, data, cv=3)
    assert np.isfinite(result.predictions).all(axis=None)
    assert list(result.selection_frequency.index[:3]) == ["week", "site", "shift"]
    samples = bootstrap(model, data, n_resamples=12, random_state=0).coef_samples
    assert 0 < samples[name].isna().sum() < 12
    assert samples["week"].notna().all()
    with pytest.warns(DataWarning, match="cannot be estimated"):
        deleted = InfluenceDiagnostics(FrozenEstimator(model), refit=True).fit(data).coef_deleted_
    assert deleted[name].isna().tolist() == [True] + [False] * 14
    assert deleted["week"].notna().all()


@pytest.mark.parametrize("kind", ["text", "unknown categories"])
def test_dask_gives_the_same_fit(Model, data, kind):
    dd = pytest.importorskip("dask.dataframe")
    data = data.sort_values("site", ascending=False, ignore_index=True)  # parts lack levels
    frame = dd.from_pandas(data, npartitions=3)
    frame = frame if kind == "text" else frame.astype({"site": "category"})
    model = Model(formula="y ~ poly(week, 2) + site + log(dose) + (1 | patient)", lam=0)
    expected, names, tests = model.fit(data).predict(data), model.coef_names_, model.anova()
    assert model.fit(frame).coef_names_ == names
    assert_allclose(model.predict(frame).compute(), expected, rtol=1e-5)
    assert_allclose(model.anova(), tests, rtol=1e-4, atol=1e-9)


def test_a_fit_with_terms_is_stored_plainly(Model, data):
    formula = "log(y) ~ bs(week, df=4) + C(site, contr.sum) * scale(dose) + (week || patient)"
    model = Model(formula=formula, lam=0.1).fit(data)
    restored = PlainUnpickler(io.BytesIO(pickle.dumps(model))).load()
    assert_allclose(restored.predict(data[:5]), model.predict(data)[:5])
    assert restored.summary() == model.summary()
    pd.testing.assert_frame_equal(restored.anova(), model.anova())
