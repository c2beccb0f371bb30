"""What a formula may say, and what it is told when it may not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklmm
from sklmm import MixedLassoRegressor, lmer
from sklmm.exceptions import DataWarning, InputError

from ..data import clinic, no_warnings


@pytest.fixture
def data():
    return clinic()


@pytest.mark.parametrize(
    ("side", "same"),
    [
        ("I(week^2)", "square"),
        ("I(week**2)", "square"),
        ("poly(week, 2)", "week + square"),
        ("bs(week, df=3)", "week + square + I(week^3)"),
        ("np.log(dose)", "log(dose)"),
        ("scale(week)", "week"),
        ("factor(code)", "site"),
        ("as.factor(code)", "site"),
        ("C(code, contr.sum)", "site"),
        ("relevel(site, 'c')", "site"),
        ("site - 1", "site"),
        ("I(week > 3)", "late"),
        ("week * arm - week:arm", "week + arm"),
        (". - dose - shift - w - square - late - code - fasted", "week + arm + site"),
    ],
)
def test_two_spellings_of_one_model(data, side, same):
    data = data.assign(
        square=data["week"] ** 2, late=data["week"] > 3, code=data["site"].map(ord) % 7
    )
    left, right = (lmer(f"y ~ {each} + (1 | patient)", data, reml=False) for each in (side, same))
    assert left.loglik_ == pytest.approx(right.loglik_)
    new = data.head(3).assign(week=[-1.0, 2.5, 7.0], square=[1, 6.25, 49], late=[0, 0, 1])
    assert_allclose(left.predict(new), right.predict(new), rtol=1e-6)  # a basis is fixed at fit


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ weak + (1 | patient)", "Did you mean 'week'"),
        ("y ~ week + (1 | Patient)", "Did you mean 'patient'"),
        ("y ~ week^2 + (1 | patient)", r"write I\(week\^2\)"),
        ("y ~ lgo(week) + (1 | patient)", "Did you mean 'log'"),
        ("y ~ log(week - 3) + (1 | patient)", "not a finite number in"),
        ("y ~ I(week - week.mean()) + (1 | patient)", r"Use center\(x\)"),
        ("y ~ I(week %% 2) + (1 | patient)", "The remainder is"),
        ("y ~ sqrt(week, dose) + (1 | patient)", "takes 1 argument"),
        ("y ~ I(week > np.median(week)) + (1 | patient)", "depends on the other rows"),
        ("y ~ I(week > week.quantile(0.9)) + (1 | patient)", "depends on the other rows"),
        ("y ~ I(week / week.max()) + (1 | patient)", "depends on the other rows"),
        ("y ~ np.cumsum(week) + (1 | patient)", "depends on the other rows"),
        ("y ~ I(week == '3') + (1 | patient)", "Leave out the quotes"),
        ("y ~ poly(week, 5000) + (1 | patient)", "Lower its df or degree"),
        ("y ~ week + (1 | patient) + (week | patient)", "in two bars"),
        ("y ~ week + 1 | patient", "brackets of its own"),
        ("y ~ week + (1 | patient", "never closed"),
        ("y ~ y + (1 | patient)", "also on the right"),
        ("week + (1 | patient)", "needs the response"),
        ("site ~ week + (1 | patient)", "must hold finite numbers"),
    ],
)
def test_a_faulty_formula_is_explained(data, formula, message):
    with pytest.raises(InputError, match=message):
        lmer(formula, data)


@pytest.mark.parametrize(
    "name", ["dose (mg)", "semaine écoulée", "a|b", "x[1]", "class", "1st", "log", "1 / 0", "a.b"]
)
def test_any_name_works_between_back_quotes(data, name):
    expected = lmer("y ~ week + I(week^2) + (week | patient)", data)
    renamed = data.rename(columns={"week": name})
    model = lmer(f"y ~ `{name}` + I(`{name}`^2) + (`{name}` | patient)", renamed)
    assert_allclose(model.predict(renamed), expected.predict(data))
    assert model.selected_random_ == ["intercept", name]
    assert_allclose(model.contrast(f"2 * `{name}`")["estimate"], 2 * expected.coef_[0])


def test_names_and_cells_are_never_evaluated(data, tmp_path):
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    data = data[["y", "week", "site", "patient"]].rename(columns={"week": code})
    model = lmer("y ~ . + (1 | patient)", data.replace({"site": {"b": code}}))
    assert {code, f"site[T.{code}]"} <= set(model.coef_names_)
    assert not list(tmp_path.iterdir())


def test_a_formula_and_parameters_give_one_model(Model, data):
    X, y = data[["week", "arm", "site", "patient"]], data["y"]
    by_parameters = Model("patient", random=["week"], hierarchy=True).fit(X, y)
    by_formula = Model(formula="y ~ week + arm + site + (week | patient)").fit(data)
    assert_allclose(by_formula.predict(data), by_parameters.predict(X), rtol=1e-6)
    assert by_parameters.coef_names_ == [*by_formula.coef_names_, "patient"]
    with pytest.raises(InputError, match="formula= and group= are two ways"):
        Model("patient", formula="y ~ week + (1 | site)").fit(data)


def test_the_response_is_y_or_the_left_side_or_both(data):
    model, X = MixedLassoRegressor(formula="y ~ week + (1 | patient)"), data.drop(columns="y")
    expected = model.fit(data).coef_
    assert model.score(data) == model.score(X, data["y"])
    assert_allclose(model.fit(data, data["y"]).coef_, expected)
    assert_allclose(model.fit(X, data["y"]).coef_, expected)
    with pytest.raises(InputError, match="y disagrees with the formula's response"):
        model.fit(data, data["y"] + 1)
    large = data.assign(y=1e4 * data["y"])  # agreement is relative
    assert_allclose(model.fit(large, large["y"].astype("float32")).coef_, 1e4 * expected, rtol=1e-5)
    assert_allclose(
        model.set_params(formula="week + (1 | patient)").fit(X, data["y"]).coef_, expected
    )


def test_incomplete_rows_are_dropped_and_counted(data):
    formula, gaps = "y ~ week + site + (1 | patient)", data.copy()
    gaps.loc[[0, 1], "week"], gaps.loc[[1, 2], "site"], gaps.loc[5, "dose"] = np.nan, None, np.nan
    with pytest.warns(DataWarning, match=r"Dropped 3 of \d+ rows .* 2 in 'week', 2 in 'site'\.$"):
        model = lmer(formula, gaps, sample_weight=gaps["w"], weight_type="precision")
    expected = lmer(formula, data[3:], sample_weight=data["w"][3:], weight_type="precision")
    assert model.loglik_ == pytest.approx(expected.loglik_)
    with no_warnings():
        rows = sklmm.diagnose(model, gaps, sample_weight=gaps["w"]).rows
    pd.testing.assert_frame_equal(
        rows, sklmm.diagnose(expected, data[3:], sample_weight=data["w"][3:]).rows
    )
    with pytest.raises(InputError, match="missing values"):
        MixedLassoRegressor(formula=formula).fit(gaps)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"weights": 1}, "sample_weight="),
        ({"c": 2}, "robust=True"),
        ({"lam": 1}, "use select"),
        ({"keep_fixed": ["wek"]}, "Did you mean 'week'"),
    ],
)
def test_a_stray_keyword_is_explained(data, params, message):
    with pytest.raises(InputError, match=message):
        lmer("y ~ week + (1 | patient)", data, **params)


@pytest.mark.parametrize("sign", "+-")
def test_comparisons_count_as_numbers_in_a_sum(sign):
    data = clinic()
    data["score"] = 1.0 * (data["week"] > 3) + int(f"{sign}1") * (data["dose"] > 1)
    inline, stated = (
        sklmm.lmer(f"y ~ {term} + (1 | patient)", data)
        for term in (f"I((week > 3) {sign} (dose > 1))", "score")
    )
    assert inline.coef_ == pytest.approx(stated.coef_)


@pytest.mark.parametrize(
    "terms", ["week:fasted + (1 | patient)", "0 + fasted + (1 | patient)", "(0 + fasted | patient)"]
)
def test_a_boolean_that_r_would_code_in_full_draws_a_warning(terms):
    with pytest.warns(UserWarning, match=r"write C\(fasted\)"):
        sklmm.lmer(f"y ~ {terms}", clinic())
    with no_warnings():
        sklmm.lmer("y ~ week * fasted + site * fasted + (1 | patient)", clinic())


def test_the_response_is_found_among_labels_of_several_levels():
    frame = sklmm.datasets.load_sleepstudy().frame[["days", "subject", "reaction"]]
    model = sklmm.lmer("reaction ~ days + (1 | subject)", frame)
    nested = frame.set_axis(pd.MultiIndex.from_product([frame.columns, [""]]), axis=1)
    with pytest.warns(UserWarning, match="matched by position"):
        assert_allclose(model.predict_random_effects(nested), model.random_effects_)
