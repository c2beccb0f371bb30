"""selective_inference, where the selection is a threshold whose truncation has a closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sklmm
from sklmm._refitting.truncated import normal_interval, selected_set
from sklmm.exceptions import InputError

from ..data import series

N = 600


def with_t(t):
    """Simulated: one candidate, whose t statistic by least squares is as given."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, N))
    x, noise = x - x.mean(), noise - np.polyval(np.polyfit(x, noise, 1), x)
    error = noise.std() * (N / (N - 2) / (x @ x)) ** 0.5
    return pd.DataFrame({"x": x, "y": noise + t * error * x}), error


@pytest.mark.parametrize("t", [2.7, -3.2, 4.5])
def test_bic_on_one_candidate_truncates_at_its_threshold(t):
    data, error = with_t(t)
    edge = np.sqrt((N - 2) * (N ** (1 / N) - 1))

    def above(mean):
        return stats.norm.sf(abs(t) - mean) / (
            stats.norm.sf(edge - mean) + stats.norm.cdf(-edge - mean)
        )

    ends = [optimize.brentq(lambda mean, p: above(mean) - p, -9, 9, (p,)) for p in (0.025, 0.975)]
    row = sklmm.selective_inference(sklmm.select("y ~ x", data), data).loc["x"]
    assert_allclose(
        row[["lower", "upper"]] / error, np.sort(np.sign(t) * np.array(ends)), atol=0.12
    )
    assert np.log(row["p_value"]) == pytest.approx(np.log(2 * above(0)), abs=0.25)


@pytest.mark.parametrize("params", [{}, {"refit": False, "reml": False}, {"time": "t"}])
@pytest.mark.slow
def test_a_clear_effect_keeps_its_usual_interval(params):
    X, y = series(rho=0.7 * ("time" in params))
    model = sklmm.select("y ~ b + (a | g)", data := X.assign(y=y), **params)
    found = sklmm.selective_inference(model, data, terms="b")
    columns = ["std_error", "lower", "upper"]
    assert_allclose(found[columns], model.contrast("b")[columns], rtol=1e-4)
    assert found["p_value"].item() < 1e-10


@pytest.mark.slow
def test_a_kept_effect_is_not_truncated():
    data, _ = with_t(1.0)
    data["idle"] = np.sin(np.arange(N))
    model = sklmm.select("y ~ x + idle", data, keep_fixed="x")
    found, usual = sklmm.selective_inference(model, data, n_jobs=2), model.summary().fixed_effects
    assert_allclose(found.iloc[:, :5], usual[found.columns[:5]], rtol=2e-3)


@pytest.mark.slow
def test_a_factor_is_a_truncated_chi():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"f": np.tile(list("abc"), N // 3), "y": rng.normal(size=N)})
    data["y"] += 0.33 * (data["f"] == "b") - data.groupby("f")["y"].transform("mean")
    model = sklmm.select("y ~ f", data)
    square, edge = 2 * model.anova()["F"].item(), (N - 3) * (N ** (2 / N) - 1)
    found = sklmm.selective_inference(model, data, terms="f")["term_p_value"]
    assert_allclose(found, stats.chi2.sf(square, 2) / stats.chi2.sf(edge, 2), rtol=0.06)
    assert model.anova()["p_value"].item() < 0.001 < 0.1 < found.iloc[0]


def test_the_pieces_of_a_line_are_found_even_where_they_end_above():
    pieces = selected_set(lambda at: at < -2.4 or 2.5 < at < 4, 2.6, is_signed=True)
    assert_allclose(pieces, [[-np.inf, -2.4], [2.5, 4]], atol=0.1)
    assert pieces[1, 0] == pytest.approx(2.5, abs=0.01)
    assert normal_interval(np.array([[2.5, np.inf]]), 2.5 + 1e-6, 0.05)[0] == -np.inf


def test_what_it_cannot_do_is_refused(table):
    X, y = table
    for model in (sklmm.RobustMixedLassoRegressor("g"), sklmm.MixedEffectsRegressor(group="g")):
        with pytest.raises(InputError, match="selective_inference needs estimates that are linear"):
            sklmm.selective_inference(model.fit(X, y), X, y)
    model = sklmm.MixedLassoRegressor("g").fit(X, y)
    assert "use sklmm.selective_inference" in " ".join(model.summary().split())
    with pytest.raises(InputError, match="terms= names 'c', which is not among the selected"):
        sklmm.selective_inference(model, X, y, terms="c")
    with pytest.raises(InputError, match="no longer selects this model"):
        sklmm.selective_inference(model.set_params(lam=1e4), X, y)


@pytest.mark.slow
def test_the_full_target_is_the_coefficient_beside_the_dropped_candidates():
    X, y = series()
    data = X.assign(y=y, c=X["c"] + X["a"] + X["b"])
    model = sklmm.select("y ~ a + b + c + (1 | g)", data)
    assert model.selected_fixed_ == ["a", "b"]
    table = sklmm.selective_inference(model, data, terms="a", target="full")
    full = sklmm.lmer("y ~ a + b + c + (1 | g)", data).summary().fixed_effects
    assert_allclose(table.iloc[0, :2], full.loc["a"].iloc[:2], rtol=1e-4)
    assert table.loc["a", "lower"] < table.loc["a", "estimate"] < table.loc["a", "upper"]
    twins = data.assign(c=data["a"] + data["b"])
    with pytest.raises(InputError, match="target='full' needs candidates that can be told apart"):
        sklmm.selective_inference(sklmm.select("y ~ a + b + c", twins), twins, target="full")
