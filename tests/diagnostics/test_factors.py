"""The diagnostics by any of several factors, beside dense matrices and brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import inv
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator

import sklmm
from sklmm.diagnostics import InfluenceDiagnostics, ResidualDiagnostics
from sklmm.exceptions import DataWarning

from .. import dense
from ..data import multilevel, no_warnings
from ..estimators.test_factors import KINDS, model_for

pytestmark = pytest.mark.filterwarnings("ignore::sklmm.exceptions.GroupsWarning")


def assert_table(found, expected):
    for name in expected:
        assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-7, err_msg=name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
@settings(max_examples=15)
@given(
    st.integers(0, 10_000),
    st.sampled_from([*KINDS, "series"]),
    st.sampled_from(["outer", "inner"]),
    st.sampled_from([0, 0.5, 8]),
)
def test_every_measure_is_its_definition(Model, seed, kind, by, lam):
    X, y = multilevel(seed, kind, 70, (6, 12))
    errors = {"time": "t", "correlation": "ar1"} if kind == "series" else {}
    y[3] += 8
    model = model_for(X, Model, lam=lam, covariance="diagonal", **errors).fit(X, y)
    report, expected = sklmm.diagnose(model, X, y, by=by), dense.Dense(model, X, y, by=by)
    assert_table(report.rows, expected.residual_rows().drop(columns="cholesky"))
    assert_table(report.rows, expected.leverage_rows())
    assert_table(report.groups, expected.residual_groups()[["n", "blup_mahalanobis", "blup_p"]])
    scores = expected.Vi @ (expected.y - expected.X @ expected.beta)
    given_the_rest = [
        scores[rows] @ inv(expected.Vi[rows][:, rows]) @ scores[rows] for rows in expected.groups
    ]
    assert_allclose(report.groups["mahalanobis"] * model.sigma2_, given_the_rest, rtol=1e-6)
    by_row = InfluenceDiagnostics(FrozenEstimator(model), "row", by=by).fit(X, y)
    for found, units in [(report.influence, expected.groups), (by_row, np.arange(10)[:, None])]:
        measures, coefs, dfbetas = zip(*map(expected.delete, units), strict=True)
        assert_table(
            found.measures_[: len(units)],
            pd.DataFrame(measures).drop(columns=["dffits"] * (found is not by_row)),
        )
        assert_allclose(found.coef_deleted_[: len(units)], coefs, rtol=1e-6)
        assert_allclose(found.dfbetas_[: len(units)], dfbetas, rtol=1e-5, atol=1e-8)


@pytest.mark.filterwarnings("ignore:These are not the rows")
@pytest.mark.parametrize("kind", ["three", "series"])
@pytest.mark.slow
def test_whitened_residuals_are_uncorrelated(kind):
    X, y = multilevel(0, kind, 40, (5, 10))
    model = model_for(X, **({"time": "t", "correlation": "ar1"} if kind == "series" else {})).fit(
        X, y
    )
    mean, root = (
        model.predict(X, level="population"),
        np.linalg.cholesky(dense.marginal_cov(model, X)),
    )
    fits = [ResidualDiagnostics(FrozenEstimator(model)).fit(X, mean + column) for column in root.T]
    for values in (
        [fit.rows_["cholesky"] for fit in fits],
        [fit.least_confounded_["residual"] for fit in fits],
    ):
        product = np.transpose(values) @ np.array(values)
        assert_allclose(product, np.eye(len(product)), atol=1e-7)
    assert len(product) == 40 - 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nested", "crossed"])
def test_a_stray_group_is_flagged_by_its_own_factor(Model, kind):
    X, y = multilevel(0, kind, 900, (20, 90))
    y += 15 * (X["inner"] == 7)
    model = model_for(X, Model).fit(X, y)
    with no_warnings():
        outer, inner = (sklmm.diagnose(model, X, y, by=by) for by in (None, "inner"))
    assert outer.groups.index.name == "outer"
    assert inner.flags.query("measure == 'blup_p'")["group"].tolist() == [7]
    assert "a | inner" in outer.to_html()


def test_refits_delete_the_groups_of_the_chosen_factor():
    X, y = multilevel(0, "crossed", 120, (6, 10))
    model, kept = model_for(X).fit(X, y), X["inner"] != 2
    report, without = (
        sklmm.diagnose(model, X, y, by="inner", refit=True),
        model_for(X).fit(X[kept], y[kept]),
    )
    assert_allclose(report.influence.coef_deleted_.loc[2, ["a", "b"]], without.coef_[:2], rtol=1e-5)
    row = report.groups.loc[2]
    ratio = without.random_cov_["outer"].loc["a", "a"] / model.random_cov_["outer"].loc["a", "a"]
    assert row["rvc_a | outer"] == pytest.approx(ratio - 1, rel=1e-3)
    change = model.predict(X) - without.predict(X)
    assert report.influence.measures_.loc[2, "cooks_conditional"] == pytest.approx(
        change @ change / model.sigma2_ / (2 * 15 + 3), rel=1e-4
    )
    assert "a | inner" in report.influence.deletion_table([2]).loc["random_sd"].index


def test_a_series_within_nested_groups_is_found_and_checked():
    X, y = multilevel(0, "nested", 1200, (12, 60))
    data, formula = (
        X.assign(y=y + 2 * np.sin(X["t"] / 3 + X["inner"])),
        "y ~ a + b + (a | outer) + (a | inner)",
    )
    with pytest.warns(DataWarning, match="time='t'"):
        sklmm.select(formula, data)
    table = sklmm.diagnose(sklmm.lmer(formula, data, time="t"), data).residuals.semivariogram()
    assert table["n_pairs"].iloc[0] == len(data) - 60
    assert table["semivariance"].iloc[0] == pytest.approx(table["fitted"].iloc[0], rel=0.15)
