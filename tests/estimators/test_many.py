"""``fit_many`` beside a loop of single fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklmm
from sklmm import MixedLassoRegressor
from sklmm._estimators import many
from sklmm.exceptions import InputError, InputTypeError

SLEEP = sklmm.datasets.load_sleepstudy().frame
STATED = MixedLassoRegressor(formula="~ days + (days | subject)", lam=0, reml=True)


def responses(X, count, seed=0):
    """Standard deviations of the effects from nothing to large, so that many fits are singular."""
    rng, codes = np.random.default_rng(seed), pd.factorize(X["subject"])[0]
    sds = rng.choice([0, 0.3, 1, 4], (2, 1, count))
    intercepts, slopes = (sds * rng.normal(size=(2, 18, count)))[:, codes]
    noise = rng.normal(size=(len(X), count))
    values = 100 + intercepts + (1 + slopes / 3) * X[["days"]].to_numpy() + noise
    return pd.DataFrame(values * 10.0 ** rng.integers(-3, 4, count)).add_prefix("gene ")


def assert_is_the_loop(table, model, X, Y, **keywords):
    fits = {name: clone(model).fit(X, Y[name], **keywords) for name in Y}
    expected = pd.concat({name: fit.summary().fixed_effects for name, fit in fits.items()})
    assert list(table) == ["response", "term", *expected, "reason"]
    assert list(zip(table["response"], table["term"], strict=True)) == list(expected.index)
    errors = expected["std_error"].to_numpy()
    assert_allclose(table["estimate"] / errors, expected["estimate"] / errors, atol=1e-4, rtol=0)
    assert_allclose(table["std_error"], errors, rtol=1e-4)
    assert_allclose(table["df"], expected["df"], rtol=2e-3)
    assert_allclose(table["p_value"], expected["p_value"], atol=1e-4)
    assert table["reason"].isna().all()


@pytest.mark.parametrize(
    ("params", "is_weighted"),
    [
        ({}, False),
        ({"formula": "~ days + arm + (days || subject)", "reml": False}, False),
        ({"formula": "~ arm + offset(days) + (1 | subject)", "weight_type": "precision"}, True),
        ({"formula": "~ 0 + days + arm + (days | subject)", "weight_type": "frequency"}, True),
    ],
)
@pytest.mark.slow
def test_batches_give_what_single_fits_give(monkeypatch, params, is_weighted):
    X = SLEEP.assign(arm=np.where(SLEEP.index < 80, "a", "b"))
    X = X.sample(140, random_state=0) if params else X
    keywords = {"sample_weight": X.index % 3} if is_weighted else {}
    model, Y, singly, one = clone(STATED).set_params(**params), responses(X, 40), [], many._fit_one
    monkeypatch.setattr(many, "_fit_one", lambda *job: singly.append(job) or one(*job))
    assert_is_the_loop(sklmm.fit_many(model, X, Y, **keywords), model, X, Y, **keywords)
    assert len(singly) < 10  # or this would compare the single fits with themselves


@pytest.mark.slow
def test_a_response_with_two_optima_gets_the_better_one():
    rng, codes = np.random.default_rng(0), np.arange(60) // 3
    means = rng.normal(size=20)[codes]
    X = pd.DataFrame({"subject": codes, "days": means + 0.3 * rng.normal(size=60)})
    noise = rng.normal(size=(60, 30)) * np.geomspace(0.05, 1, 30)
    Y = pd.DataFrame(noise).add(X["days"] - 2 * means, axis=0)  # opposed within and between groups
    model = clone(STATED).set_params(formula="~ days + (1 | subject)")
    table = sklmm.fit_many(model, X, Y)
    assert_is_the_loop(table, model, X, Y)
    assert set(np.sign(table.query("term == 'days'")["estimate"])) == {-1, 1}


def test_a_response_that_fails_gets_its_reason_and_ends_nothing():
    Y = responses(SLEEP, 14).assign(flat=1.0, text="a", gap=SLEEP["reaction"].shift())
    Y["text"] += SLEEP["days"].astype(str)
    table = sklmm.fit_many(STATED, SLEEP, Y.iloc[:, ::-1]).set_index(["response", "term"])
    assert table.loc[["gap", "text", "flat"], "estimate"].isna().all()
    assert "missing" in table.loc[("gap", "days"), "reason"]
    assert table.loc[("flat", "intercept"), "reason"] == "The response is constant."
    assert table["estimate"].notna().sum() == table["reason"].isna().sum() == 28


def test_other_models_are_fitted_one_at_a_time():
    Y = responses(SLEEP, 3)
    X, selecting = SLEEP[["days", "subject"]], MixedLassoRegressor("subject")
    assert_is_the_loop(sklmm.fit_many(selecting, X, Y), selecting, X, Y)
    pipeline = make_pipeline(FunctionTransformer(), STATED)
    assert_is_the_loop(sklmm.fit_many(pipeline, X, Y), STATED, X, Y)
    classifier = sklmm.MixedLassoClassifier("subject", random="intercept", lam=0)
    Y = pd.DataFrame(np.random.default_rng(0).random((180, 2)) < 0.4)
    assert_is_the_loop(sklmm.fit_many(classifier, X, Y), classifier, X, Y)


def test_the_responses_replace_a_left_side_which_a_dot_still_leaves_out():
    fitted, Y = sklmm.lmer("reaction ~ . + (days | subject)", SLEEP), responses(SLEEP, 12)
    table = sklmm.fit_many(fitted, SLEEP, Y.to_numpy())
    assert_is_the_loop(table, STATED, SLEEP, Y.set_axis(range(12), axis=1))


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (STATED, np.transpose, "Pass Y.T"),
        (STATED, lambda Y: Y.iloc[:, 0], "a column for each response"),
        (Ridge(), np.array, "takes a mixed model"),
        (MixedLassoRegressor(formula="log(y) ~ days"), np.array, "Transform Y itself"),
        (MixedLassoRegressor(formula="~ dais + (1 | subject)", lam=0), np.array, "'dais'"),
        (MixedLassoRegressor("subjekt"), lambda Y: Y.iloc[:, :2], "No response could.*'subjekt'"),
    ],
)
def test_bad_input_is_explained(model, change, message):
    with pytest.raises((InputError, InputTypeError), match=message):
        sklmm.fit_many(model, SLEEP, change(responses(SLEEP, 12)))


def test_show_versions_says_whether_the_kernels_are_in_use(capsys, monkeypatch):
    for module, words in [(object(), "kernels: in use"), (None, "kernels: not in use")]:
        monkeypatch.setattr("sklmm._kernels._module", module)
        sklmm.show_versions()
        assert words in (printed := capsys.readouterr().out)
        assert f"numpy: {np.__version__}" in printed


def test_the_batches_leave_few_responses_to_the_ordinary_solver(monkeypatch):
    fits, fit_batch = [], many.fit_batch
    monkeypatch.setattr(many, "fit_batch", lambda *args: fits.append(fit_batch(*args)) or fits[-1])
    X, rng = SLEEP.iloc[3:], np.random.default_rng(0)  # unbalanced, so that other starts are tried
    Y = X[["reaction"]].to_numpy() + rng.normal(0, 10, (len(X), 20))
    sklmm.fit_many(STATED, X, pd.DataFrame(Y))
    assert np.concatenate([each.is_sure for each in fits]).all()
