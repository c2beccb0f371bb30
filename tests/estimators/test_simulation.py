"""simulate, residuals and selected_formula_."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.exceptions import DataWarning, InputError

from .. import dense
from ..data import clinic
from .test_conditioning import CASES, Case

DRAWS = 20_000


def assert_moments(draws, mean, cov):
    white = np.linalg.solve(np.linalg.cholesky(cov), draws - mean[:, None])
    assert_allclose(white.mean(axis=1), 0, atol=4.5 / DRAWS**0.5)
    assert_allclose(np.cov(white), np.eye(len(cov)), atol=6 / DRAWS**0.5)


@pytest.mark.parametrize("name", CASES)
def test_draws_have_the_models_moments(name):
    case = Case(name)
    model, labels = case.model, case.X[np.ravel(case.model.group)[-1]]
    rows = labels.isin([0, 1, 6, 7]).to_numpy() & case.train
    X = case.X[rows]
    assert_moments(
        model.simulate(X, DRAWS, random_state=0), case.mean[rows], case.cov[rows][:, rows]
    )
    known = model.simulate(X, DRAWS, "known", random_state=0)
    assert_moments(known, model.predict(X, serial=False), model.sigma2_ * dense.error_cov(model, X))


def test_labels_by_keyword_an_offset_and_a_seed(table):
    X, y = table
    model = MixedLassoRegressor(lam=0).fit(X[["a"]], y, groups=X["g"])
    first, second = (model.simulate(X[["a"]], labels=X["g"], random_state=1) for _ in range(2))
    assert_allclose(first, second, rtol=0)
    with pytest.raises(InputError, match="Pass labels="):
        model.simulate(X[["a"]])
    model = sklmm.lmer("y ~ a + offset(b) + (1 | g)", X.assign(y=y))
    moved = model.simulate(X.assign(b=X["b"] + 5), random_state=1)
    assert_allclose(moved - model.simulate(X, random_state=1), 5)


def test_residuals_are_nan_where_the_fit_dropped_a_row(table):
    X, y = table
    data = X.assign(y=np.exp(y / 9), a=X["a"].where(X.index != 2))
    with pytest.warns(DataWarning, match="Dropped 1"):
        model = sklmm.lmer("log(y) ~ a + (a | g)", data)
    rows = sklmm.diagnose(model, data).rows.reindex(data.index)
    assert_allclose(model.residuals(data), rows["conditional"], atol=1e-9)
    assert_allclose(model.residuals(data, level="population"), rows["marginal"], atol=1e-9)


TERMS = [
    "arm * week",
    "C(site, contr.sum)",
    "poly(dose, 2)",
    "{week ** 2 / 2}",
    "`the shift`",
    "fasted:week",
    "offset(w)",
    "log(dose):arm",
]
BARS = [
    "(week | patient)",
    "(week + dose || patient)",
    "(1 | arm/patient)",
    "(fasted | patient) + (1 | `the shift`)",
]


@pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
@given(
    st.integers(0, 1000),
    st.sampled_from(["y", "log(y + 9)"]),
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True),
    st.sampled_from(BARS),
    st.booleans(),
)
@pytest.mark.slow
def test_lmer_of_the_selected_formula_repeats_select(seed, left, terms, bar, has_intercept):
    data = clinic(seed, n_groups=18).rename(columns={"shift": "the shift"})
    model = sklmm.select(f"{left} ~ {int(has_intercept)} + {' + '.join(terms)} + {bar}", data)
    again = sklmm.lmer(model.selected_formula_, data)
    assert again.loglik_ == pytest.approx(model.loglik_, abs=1e-4)
    assert_allclose(again.predict(data), model.predict(data), atol=2e-3)


def test_the_formula_of_an_estimator_centres_a_slope_that_lost_its_intercept(table):
    X, _ = table
    rng = np.random.default_rng(0)
    y = (
        X["b"]
        + 2 * rng.normal(size=12)[X["g"]] * (X["a"] - X["a"].mean())
        + rng.normal(size=len(X))
    ).rename("the y")
    model = MixedLassoRegressor("g", refit=True, reml=True).fit(X, y)
    assert model.selected_formula_.startswith("`the y` ~ b + (0 + I(a - ")
    assert sklmm.lmer(model.selected_formula_, X.join(y)).loglik_ == pytest.approx(model.loglik_)
