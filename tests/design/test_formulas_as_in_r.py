"""A formula means what it means in R, or the user is told how it differs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklmm
from sklmm import MixedLassoRegressor, lmer
from sklmm.exceptions import DataWarning, GroupsWarning, InputError

from ..data import clinic, no_warnings, read, reference, series

FITS = reference("formulas")["fits"]


@pytest.mark.parametrize("side", FITS)
def test_lme4_fits_the_same_model(side):
    data, expected = read("clinic.csv"), FITS[side]
    with no_warnings():
        model = lmer(f"{side} + (1 | patient)", data, reml=False)
    assert model.loglik_ == pytest.approx(expected["loglik"], abs=1e-5)
    coef = [model.intercept_] * (model.intercept_ != 0) + list(model.coef_)
    assert_allclose(np.sort(coef), np.sort(expected["fixed"]), rtol=1e-3, atol=1e-4)
    assert_allclose(model.predict(data.head(6)), expected["fitted"], rtol=1e-4)
    if "scale" not in side:  # inside I(), R would scale the new rows by their own mean
        new = data.head(3).assign(week=[-1, 2.5, 8])
        assert_allclose(model.predict(new), expected["new"], rtol=1e-4)


@pytest.mark.parametrize(
    ("side", "cure"),
    [
        ("week:dose + week:arm", "R"),
        ("relevel(factor(code), ref=2)", "ref"),
        ("poly(week, 2, raw=TRUE)", "from 0"),
    ],
)
def test_a_difference_from_r_draws_a_warning(side, cure):
    data = clinic().assign(code=lambda rows: rows["patient"] % 3)
    with pytest.warns(DataWarning, match=cure):
        lmer(f"y ~ {side} + (1 | patient)", data)


def test_a_basis_of_the_complete_rows_draws_a_warning():
    data = clinic()
    data.loc[:20, "y"] = np.nan
    with pytest.warns(DataWarning) as seen:
        lmer("y ~ ns(week, 3) + (1 | patient)", data)
    assert any("R takes them from all rows" in str(each.message) for each in seen)


@pytest.mark.parametrize("term", ["I(center(week) * (center(week) > 0))", "ns(log(dose), 3)"])
def test_a_prediction_does_not_depend_on_the_other_rows(term):
    model = lmer(f"y ~ week + {term} + (1 | patient)", data := clinic())
    alone = [model.predict(data.iloc[[row]])[0] for row in range(5)]
    assert_allclose(alone, model.predict(data)[:5])


@pytest.mark.parametrize("basis", ["bs(week, df=5)", "ns(week, 4)", "poly(week, 2)", "scale(week)"])
def test_frequencies_count_in_a_basis(basis):
    data = clinic()
    counts = np.where(data["week"] > 4, 3, 1)
    model = MixedLassoRegressor(
        formula=f"y ~ {basis} + (1 | patient)", lam=0, weight_type="frequency"
    )
    weighted = model.fit(data, sample_weight=counts).coef_
    assert_allclose(weighted, model.fit(data.loc[data.index.repeat(counts)]).coef_, rtol=1e-5)


@pytest.mark.parametrize("params", [{}, {"robust": True}, {"robust": True, "time": "t"}], ids=str)
@pytest.mark.slow
def test_an_offset_is_part_of_every_fitted_value(params):
    X, y = series()
    data = X.assign(net=y, y=y + 50 * X["c"])
    net, whole = (
        lmer(f"{side} + a + (1 | g)", data, **params)
        for side in ("net ~ b", "y ~ offset(50*c) + b")
    )
    assert_allclose(whole.predict(data), net.predict(data) + 50 * X["c"], atol=1e-6)
    rows = [sklmm.diagnose(each, data).rows for each in (net, whole)]
    for name in ("y", "fitted_marginal", "fitted_conditional"):
        assert_allclose(rows[1][name], rows[0][name] + 50 * X["c"], atol=1e-6)
    if params:
        assert_allclose(whole.y_corrected_, net.y_corrected_ + 50 * X["c"], atol=1e-6)


def test_a_formula_with_no_bar_takes_its_series_from_group():
    X, y = series()
    stated = lmer("y ~ a + b", X.assign(y=y), group="g", time="t", correlation="ar1")
    expected = MixedLassoRegressor(
        "g", fixed=["a", "b"], random=None, time="t", correlation="ar1", lam=0, reml=True
    )
    assert stated.loglik_ == pytest.approx(expected.fit(X, y).loglik_)
    with pytest.warns(GroupsWarning, match="all rows form one series along 't'"):
        lmer("y ~ a + b", X.assign(y=y), time="t")
    with no_warnings():
        lmer("y ~ a + b", X.assign(y=y, t=np.arange(len(y))), time="t")


def test_a_population_prediction_needs_no_column_of_a_random_slope():
    model = lmer("y ~ week + (dose | patient)", data := clinic())
    expected = model.intercept_ + model.coef_[0] * data["week"]
    assert_allclose(model.predict(data[["week"]], level="population"), expected)


def test_uncorrelated_effects_about_another_centre_are_not_nested():
    sides = ["(week || patient)", "dose + (center(week) || patient)", "dose + (week || patient)"]
    small, other, larger = (lmer(f"y ~ week + {each}", clinic()) for each in sides)
    assert sklmm.compare(small, other).get("p_value", pd.Series()).isna().all()
    assert sklmm.compare(small, larger)["p_value"].notna().any()


@pytest.mark.parametrize(
    "terms",
    [" * ".join("abcdefghijklmnopqrstuvwxyz"), "C(A) * C(B)", f"I({' + '.join('a' * 1500)})"],
    ids=lambda terms: terms[:11],
)
def test_an_oversized_formula_is_refused(terms):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 27)), columns=list("abcdefghijklmnopqrstuvwxyzY"))
    data = data.assign(**{name: rng.integers(0, 300, 3000) for name in "ABG"})
    with pytest.raises(InputError):
        lmer(f"Y ~ {terms} + (1 | G)", data)


def test_no_cure_names_a_parameter_that_a_formula_refuses():
    data = clinic()
    wide = data.join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 75))).add_prefix("v")
    )
    slopes = " + ".join(wide.columns[-75:])
    with pytest.raises(InputError, match=r"bars, or .* \(x \|\| g\) for a numeric x\.$"):
        lmer(f"y ~ ({slopes} | patient)", wide)
    with pytest.raises(InputError, match="or use covariance='diagonal'"):
        MixedLassoRegressor("patient").fit(wide.drop(columns="y"), wide["y"])
    with pytest.warns(match=r"did not converge.* \(x \|\| g\) for a numeric x\.$"):
        lmer("y ~ week + (week + site | patient)", data, max_iter=1)
    with pytest.raises(InputError, match=r"Or leave out its bar\.$"):
        lmer("y ~ week + (1 | row)", data.assign(row=data.index))
