"""The summary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.datasets import load_sleepstudy
from sklmm.diagnostics import ResidualDiagnostics

from ..data import series
from ..dense import Dense, columns
from ..families.data import table as family_table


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


@pytest.fixture(scope="module")
def sleep():
    return load_sleepstudy().frame


def words(summary):
    return " ".join(summary.split())


SLOPES = "reaction ~ days + (days | subject)"


def test_the_criteria_are_those_of_lme4(sleep):
    """lme4's deviances are 1743.63 by REML and 1751.94 by ML, and its BIC by ML is 1783.10."""
    by_reml, by_ml = (sklmm.lmer(SLOPES, sleep, reml=reml) for reml in (True, False))
    line = "BIC = 1777.90 by ML, restricted log-likelihood = -871.81, df = 5. lme4 also counts "
    assert line + "the residual variance, so its BIC by ML is 5.19 higher." in words(
        by_reml.summary()
    )
    assert "BIC = 1777.90, log-likelihood = -875.97, df = 5." in words(by_ml.summary())
    both = (
        "BIC = 1769.59 by REML (bic_), restricted log-likelihood = -871.81, df = 5. BIC = 1777.90"
    )
    assert both in words(by_reml.summary(all_criteria=True))
    assert "criterion_" not in by_ml.summary(all_criteria=True)
    by_aic = sklmm.select(SLOPES, sleep, criterion="aic", reml=False)
    assert "AIC = 1761.94 (criterion_)." in by_aic.summary(all_criteria=True)
    assert "lme4" not in by_aic.summary()


def test_a_generalized_summary_gives_lme4s_bic_and_the_ratios():
    data = family_table("poisson", groups=12)
    model = sklmm.glmer("y ~ x + (1 | g)", data, "poisson", quadrature=1)
    summary = words(model.summary())
    assert f"as in lme4, it is {3 * np.log(120) - 2 * model.loglik_:.2f}." in summary
    assert f"log-likelihood = {model.loglik_:.2f}" in summary
    assert "by Laplace's approximation" in summary
    assert "With only 12 groups of 'g'" in summary
    assert "They compare rows with the same random effects." in summary
    assert "ICC" not in summary
    assert "estimate std_error lower upper z p_value" in summary
    plain = sklmm.glmer("y ~ x", data, "poisson").summary()
    assert not any(
        each in words(plain) for each in ("With only", "lme4", "Laplace", "same random effects")
    )


@pytest.mark.parametrize(
    ("fit", "said", "unsaid"),
    [
        (
            lambda data: sklmm.lmer(SLOPES, data),
            ["with no penalty and no selection", "180 rows in 18 groups (subject), fitted by REML.",
             "90% intervals and tests with", "Random effects and their correlations"],
            ["Method", "selective_inference", "Factors", "nested", "converge", "Type II", "Dropped",
             "clipping", "A df of 1", "Baseline", "weight"],
        ),
        (
            lambda data: sklmm.select(SLOPES, data),
            ["Candidates: ", "after stepwise selection", "use sklmm.selective_inference"],
            ["unshrunk", "no penalty", "singular"],
        ),
        (
            lambda data: sklmm.select(SLOPES, data, robust=True),
            ["model_selection.bootstrap", "allow for the clipping", "the model's covariance"],
            ["lme4"],
        ),
        (
            lambda data: MixedLassoRegressor(formula=SLOPES).fit(data),
            ["penalized ML", "the best of", "belong to the unshrunk estimates"],
            ["bound"],
        ),
        (
            lambda data: sklmm.lmer("reaction ~ C(days) + (1 | subject)", data),
            ["Type II tests of the terms", "Baseline: C(days) = 0."],
            ["correlations", "do not allow"],
        ),
        (
            lambda data: sklmm.lmer("reaction ~ 1 + (1 | subject) + (1 | days)", data),
            ["subject is crossed with days", "write outer/inner"],
            ["nested"],
        ),
        (
            lambda data: sklmm.lmer("reaction ~ (1 | subject/w)", data.eval("w = days // 5")),
            ["is nested in subject"],
            ["crossed", "outer/inner"],
        ),
    ],
)  # fmt: skip
def test_a_summary_says_what_holds_for_its_fit_and_no_more(sleep, fit, said, unsaid):
    summary = words(fit(sleep).summary(alpha=0.1))
    assert [each for each in said if each not in summary] == []
    assert [each for each in unsaid if each in summary] == []


@pytest.mark.parametrize("family", [{}, {"family": "poisson"}])
@pytest.mark.parametrize("is_stated", [False, True])
@pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
def test_a_kept_or_stated_variance_of_zero_stays_in_the_model(family, is_stated):
    data = family_table("poisson", groups=1, size=12)
    data = data.loc[data.index.repeat(10)].assign(g=np.arange(120) % 10)  # the groups are alike
    formula, stated = "y ~ x + (1 | g)", sklmm.glmer if family else sklmm.lmer
    if is_stated:
        model = stated(formula, data, **family)
    else:
        model = sklmm.select(formula, data, keep_random=["intercept"], **family)
        assert "Dropped as random: intercept." in sklmm.select(formula, data, **family).summary()
    assert model.selected_formula_ == formula
    assert "Estimated as 0, so that the fit is singular: intercept." in model.summary()
    assert "Dropped" not in model.summary()
    assert model.summary().singular
    assert sklmm.confint(model, data).loc["sd(intercept | g)", ["estimate", "lower"]].tolist() == [
        0,
        0,
    ]
