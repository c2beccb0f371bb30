"""Standard errors, intervals, and what the summary says of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklmm import MixedLassoRegressor, lmer
from sklmm.exceptions import DataWarning

from ..data import no_warnings
from ..dense import Dense


def test_standard_errors_are_those_of_generalized_least_squares(table):
    model = MixedLassoRegressor("g", random=["a"], lam=0).fit(*table)
    expected = np.sqrt(np.diag(Dense(model, *table).cov))
    assert_allclose(np.append(model.intercept_se_, model.coef_se_[:3]), expected)
    shown = model.summary(alpha=0.1).fixed_effects
    assert_allclose(shown["std_error"], expected)
    assert_allclose(shown["estimate"] - shown["lower"], stats.t.isf(0.05, shown["df"]) * expected)
    assert list(shown) == ["estimate", "std_error", "lower", "upper", "df", "t", "p_value"]


@pytest.mark.filterwarnings("ignore:A penalized fit is by ML")
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("params", [{"lam": 3.0}, {"method": "em", "bound": 0.4}], ids=str)
def test_a_penalized_fit_has_the_intervals_of_its_selection(table, params, reml):
    model = MixedLassoRegressor("g", reml=reml, **params).fit(*table)
    plain = MixedLassoRegressor(
        "g", fixed=model.selected_fixed_, random=model.selected_random_, lam=0, reml=reml
    )
    shown, expected = model.summary().fixed_effects, plain.fit(*table).summary().fixed_effects
    assert_allclose(shown[["unshrunk", *expected.columns[1:]]], expected, rtol=1e-4)
    assert_allclose(shown["estimate"][1:], model.coef_[:2])
    assert_allclose(model.coef_se_, plain.coef_se_, rtol=1e-5)
    assert model.intercept_se_ == pytest.approx(plain.intercept_se_, rel=1e-5)
    assert abs(shown["estimate"]["a"]) < abs(shown["unshrunk"]["a"]) - 0.05
    assert f"the same effects by {'REML' if reml else 'ML'}," in " ".join(model.summary().split())


def test_reml_on_a_penalized_fit_is_not_ignored_in_silence(Model, table):
    with pytest.warns(DataWarning, match="add refit=True"):
        Model("g", reml=True).fit(*table)
    with no_warnings():
        Model("g", reml=True, refit=True).fit(*table)


@pytest.mark.parametrize(
    ("params", "selected"),
    [
        ({"lam": 0}, False),
        ({"lam": 0, "refit": True}, False),
        ({"lam": 0, "refit": "stepwise"}, True),
        ({"lam": [0, 1e6]}, True),
        ({"lam": 1.0, "refit": True}, True),
    ],
    ids=str,
)
def test_only_a_selection_is_called_one(table, params, selected):
    summary = MixedLassoRegressor("g", **params).fit(*table).summary()
    assert ("do not allow for the selection" in summary) == selected


def test_the_summary_says_which_bic_is_which(table):
    model = MixedLassoRegressor("g", random=["a"], lam=0, reml=True).fit(*table)
    by_ml = MixedLassoRegressor("g", random=["a"], lam=0).fit(*table)
    assert f"BIC = {model.bic_:.2f} by REML (bic_)" in model.summary(all_criteria=True)
    assert f"BIC = {by_ml.bic_:.2f} by ML (criterion_)" in model.summary(all_criteria=True)
    assert model.summary().count("BIC = ") == 1
    assert f"BIC = {by_ml.bic_:.2f} by ML," in model.summary()
    assert f"its BIC by ML is {np.log(len(table[1])):.2f} higher" in model.summary()
    assert by_ml.summary().count("BIC = ") == 1
    extended = MixedLassoRegressor("g", criterion="ebic").fit(*table)
    assert f"EBIC = {extended.criterion_:.2f}," in extended.summary()


@pytest.mark.filterwarnings("ignore:.*only 3 groups")
def test_a_variance_that_the_data_hardly_show_leaves_one_df():
    """Simulated: three uneven groups, whose variance rises from 0."""
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(3), [4, 4, 60])
    data = pd.DataFrame({"g": codes, "x": rng.normal(size=68), "y": rng.normal(size=68)})
    dfs = []
    for shift in np.linspace(0, 2, 11):
        model = lmer("y ~ x + (1 | g)", data.assign(y=data["y"] + shift * (codes == 0)))
        table = (summary := model.summary()).fixed_effects
        assert (table["upper"] - table["lower"] < 26 * table["std_error"]).all()
        assert ("A df of 1" in summary) == (table["df"].min() == 1)
        dfs.append(table["df"].min())
    assert 1 in dfs
