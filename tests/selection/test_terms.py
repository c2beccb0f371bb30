"""Terms enter and leave whole, in order, and whatever their coding."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sklmm
from sklmm import MixedLassoRegressor
from sklmm.exceptions import DataWarning, InputError

from ..data import clinic, no_warnings, trial

FORMULAS = [
    "y ~ week * arm + site * shift + dose + (week + site | patient)",
    "y ~ week * site + arm + (1 | patient) + (0 + week | patient) + (0 + dose | patient)",
    "y ~ 0 + site + arm:week + shift + (0 + site | patient)",
]


def recoded(data, rng):
    """Other labels, in another order, and so another baseline."""
    result = data.copy()
    for name in ("arm", "site", "shift"):
        levels = data[name].unique()
        labels = dict(
            zip(levels, rng.permutation(list("pqrs"))[: len(levels)].tolist(), strict=True)
        )
        result[name] = pd.Categorical(data[name].map(labels), rng.permutation([*labels.values()]))
    return result


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
@settings(max_examples=20)
@given(
    st.integers(0, 10_000),
    st.sampled_from([*FORMULAS, "full", "diagonal"]),
    st.fixed_dictionaries(
        {
            "lam": st.sampled_from([None, None, 0, 2.0]),
            "refit": st.sampled_from([False, False, "stepwise"]),
            "hierarchy": st.booleans(),
        }
    ),
    st.booleans(),
)
def test_recoding_a_factor_changes_nothing(Model, seed, model, params, has_empty_cell):
    data = clinic(seed).drop(columns="w")
    data = data[~((data["site"] == "a") & (data["shift"] == "day") & has_empty_cell)]
    y, other = data.pop("y"), recoded(data, np.random.default_rng(seed))
    stated = {"formula": model} if "~" in model else {"group": "patient", "covariance": model}
    before, after = (Model(**stated, **params).fit(X, y) for X in (data, other))
    assert after.selected_fixed_ == before.selected_fixed_
    assert after.selected_random_ == before.selected_random_
    assert after.loglik_ == pytest.approx(before.loglik_, abs=1e-3)
    assert_allclose(after.predict(other), before.predict(data), atol=1e-3)


def test_the_true_terms_are_found(Model):
    model = Model(formula=FORMULAS[0], refit="stepwise").fit(clinic(n_groups=120))
    assert model.selected_fixed_ == ["week", "arm", "site", "week:arm"]
    assert model.selected_random_ == ["intercept", "week", "site"]


def test_a_term_leaves_the_path_whole():
    model = MixedLassoRegressor(formula=FORMULAS[0], criterion=1e4).fit(clinic())
    for path, terms in [(model.coef_path_, ["site", "shift"]), (model.random_sd_path_, ["site"])]:
        for term in terms:
            is_in = path.filter(regex=rf"^{term}\[T\.\w+\]$") != 0
            assert (is_in.all(axis=1) == is_in.any(axis=1)).all()
            assert is_in.iloc[0].all()
            assert not is_in.iloc[-1].any()


def pure_interaction():
    """Simulated: a product and a random slope, with no main effect and no random intercept."""
    rng, codes = np.random.default_rng(1), np.repeat(np.arange(40), 10)
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=list("abc")).assign(g=codes)
    slopes = rng.normal(size=40)
    y = data["a"] * data["b"] + (slopes - slopes.mean())[codes] * data["c"] + rng.normal(size=400)
    return data.assign(y=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "params", [{}, {"refit": True}, {"refit": "stepwise"}, {"method": "em"}], ids=str
)
def test_hierarchy(Model, params):
    data, formula = pure_interaction(), "y ~ a * b + c + (c | g)"
    model = Model(formula=formula, **params).fit(data)
    assert model.selected_fixed_ == ["a", "b", "c", "a:b"]
    assert model.selected_random_ == ["intercept", "c"]
    assert model.set_params(hierarchy=False).fit(data).selected_fixed_ == ["a:b"]


def test_no_point_of_the_path_breaks_the_hierarchy():
    model = MixedLassoRegressor(formula="y ~ a * b * c + (a + c | g)", criterion=1e4)
    fixed = model.fit(pure_interaction()).coef_path_ != 0
    for term, part in itertools.permutations(fixed, 2):
        if set(part.split(":")) < set(term.split(":")):
            assert (fixed[part] >= fixed[term]).all()
    assert (fixed[["a", "c"]] >= (model.random_sd_path_[["a", "c"]] > 0)).all(axis=None)
    assert not fixed.iloc[-1].any()


def test_a_kept_term_keeps_what_it_needs():
    model = sklmm.select(FORMULAS[0], clinic(), keep_fixed=["shift : site"], criterion=1e4)
    assert model.selected_fixed_ == ["site", "shift", "site:shift"]


def test_stepwise_reaches_the_best_of_all_subsets():
    data, terms = clinic(3), ["week", "arm", "site", "shift"]
    subsets = (each for size in range(5) for each in itertools.combinations(terms, size))
    fits = [
        sklmm.lmer(f"y ~ {' + '.join(['1', *each])} + (1 | patient)", data, reml=False)
        for each in subsets
    ]
    model = sklmm.select(f"y ~ {' + '.join(terms)} + (1 | patient)", data)
    assert model.criterion_ == pytest.approx(min(fit.bic_ for fit in fits))


def test_select_warns_of_a_factor_that_a_test_would_keep():
    rng, codes = np.random.default_rng(1), np.repeat(np.arange(48), 60)
    level = np.array([0, 0.5, 1.0, 1.4, 0, 0.7])[np.arange(48) % 6] + rng.normal(size=48) * 0.7
    arm = np.array(list("abcdef"))[codes % 6]
    data = pd.DataFrame({"y": level[codes] + rng.normal(size=len(codes)), "arm": arm, "g": codes})
    assert sklmm.lmer("y ~ arm + (1 | g)", data).anova().loc["arm", "p_value"] < 0.005
    with pytest.warns(DataWarning, match=r"arm \(p = .* keep_fixed"):
        assert not sklmm.select("y ~ arm + (1 | g)", data).selected_fixed_
    with no_warnings():
        sklmm.select("y ~ arm + (1 | g)", data, keep_fixed=["arm"])


@pytest.mark.parametrize("level", ["row", "group"])
def test_screening_keeps_terms_whole(level):
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(30), 5)
    levels = rng.integers(4, size=(150, 60))
    levels = levels if level == "row" else levels[codes]
    X = pd.DataFrame(np.array(list("abcd"))[levels]).add_prefix("f").assign(g=codes)
    y = np.array([0, 6, -6, 0])[levels[:, 7]] + rng.normal(size=30)[codes] + rng.normal(size=150)
    model = MixedLassoRegressor("g", random="intercept", criterion="ebic").fit(X, y)
    assert model.selected_fixed_ == ["f7"]
    assert np.count_nonzero(model.coef_) == 3


def test_em_refuses_terms_of_several_columns():
    with pytest.raises(InputError, match="method='em' .* 'site'. Use method='path'"):
        MixedLassoRegressor(formula="y ~ site + (1 | patient)", method="em").fit(clinic())


def split_plot():
    """Simulated: three varieties on twelve whole plots that differ only a little."""
    rng, (plot, dose) = np.random.default_rng(0), np.indices((12, 6)).reshape(2, -1)
    y = 0.8 * (plot % 3) + 0.3 * dose + 0.45 * rng.normal(size=12)[plot] + rng.normal(size=72)
    variety = np.array(list("abc"))[plot % 3]
    return pd.DataFrame({"plot": plot, "variety": variety, "dose": dose, "y": y})


def test_dropping_the_intercept_that_a_term_is_tested_on_draws_a_warning():
    formula, data = "y ~ variety + dose + (1 | plot)", split_plot()
    with pytest.warns(DataWarning, match="intercept of 'plot', though variety.* in keep_random"):
        assert "keep_random" in sklmm.select(formula, data).summary()
    with no_warnings():
        kept = sklmm.select(formula, data, keep_fixed=["variety"], keep_random=["intercept"])
        within = sklmm.select("y ~ dose + (1 | plot)", data.assign(y=data["y"] - data["plot"] % 3))
    assert kept.anova().loc["variety", "den_df"] == pytest.approx(9, abs=0.01)
    assert "keep_random" not in within.summary()


def test_a_clear_factor_is_named_however_many_other_terms_are_dropped():
    X, y = trial(60)
    idle = pd.DataFrame(np.random.default_rng(1).normal(size=(len(y), 20))).add_prefix("idle")
    data = X.join(idle).assign(kind=(X["g"] % 5).map("abcde".__getitem__))
    data["y"] = y + 1.2 * (X["g"] % 5)
    with pytest.warns(DataWarning, match=r"a test finds them: kind \(p = 0\.00[1-9]"):
        sklmm.select("y ~ . + (1 | g)", data)
