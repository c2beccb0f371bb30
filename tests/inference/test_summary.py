"""The summary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklmm import MixedLassoRegressor
from sklmm.datasets import load_sleepstudy
from sklmm.diagnostics import ResidualDiagnostics

from ..data import series
from ..dense import Dense, columns


def test_summary_figures():
    X, y = load_sleepstudy(return_X_y=True)
    model = MixedLassoRegressor("subject", lam=0, reml=True).fit(X, y)
    summary = model.summary()
    Z = columns(X, ["intercept", "days"])
    random, fixed = (
        np.mean(np.diag(Z @ model.random_cov_.to_numpy() @ Z.T)),
        np.var(model.coef_[1] * X["days"]),
    )
    assert summary.icc == pytest.approx(random / (random + model.sigma2_))
    assert summary.r2_marginal == pytest.approx(fixed / (fixed + random + model.sigma2_))
    assert summary.r2_conditional == pytest.approx(
        (fixed + random) / (fixed + random + model.sigma2_)
    )
    days = summary.fixed_effects.loc["days"]
    assert days["upper"] - days["estimate"] == pytest.approx(2.109816 * days["std_error"])  # 17 df
    assert summary.random_effects.loc["days", "intercept"] == pytest.approx(0.0656, abs=1e-3)
    assert "singular" not in summary


def test_the_icc_under_unequal_variances_has_their_mean_over_the_rows():
    X, y = series(rho=0, ratio=3)
    model = MixedLassoRegressor("g", fixed=["a"], random="intercept", variance_by="s", lam=0)
    between = model.fit(X, y).random_cov_.iloc[0, 0]
    within = model.sigma2_ * (model.sd_ratios_[X["s"]] ** 2).mean()
    assert model.summary().icc == pytest.approx(between / (between + within))


def test_summary_names_what_was_dropped_and_a_singular_covariance(table):
    assert "Dropped: c." in MixedLassoRegressor("g").fit(*table).summary()
    assert "singular" in MixedLassoRegressor("g", lam=0).fit(*table).summary()


def test_summary_offers_the_ridge_covariance(table):
    found = ResidualDiagnostics(MixedLassoRegressor("g"), linearization="ridge").fit(*table)
    expected = Dense(found.estimator_, *table, phi=found.phi_).cov
    assert_allclose(
        found.estimator_.summary(linearization="ridge").fixed_effects["std_error"] ** 2,
        np.diag(expected),
        rtol=1e-4,
    )


def test_names_stay_text_in_html(table):
    X, y = table
    X = X.rename(columns={"a": "<b>a", "c": "<b>c", "g": "<b>g"})
    markup = MixedLassoRegressor("<b>g").fit(X, y).summary()._repr_html_()
    assert "<b>" not in markup
    assert all(f"&lt;b&gt;{name}" in markup for name in "acg")
