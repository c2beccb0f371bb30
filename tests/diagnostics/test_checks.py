"""The statistics of the checks of the whole model, from dense matrices and from SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklmm
from sklmm.diagnostics import _checks
from sklmm.diagnostics._flags import _has_peers
from sklmm.diagnostics._generalized import _upper_tail

GROUPS, VISITS = 40, 5
N = GROUPS * VISITS


@pytest.fixture(scope="module")
def fit():
    rng, g = np.random.default_rng(0), np.arange(N) // VISITS
    data = pd.DataFrame({"g": g, "t": np.arange(N) % VISITS, "w": rng.normal(size=GROUPS)[g]})
    data["a"] = rng.normal(size=N) + rng.normal(size=GROUPS)[g]
    data["b"] = data["a"] + 0.3 * rng.normal(size=N)
    noise = rng.normal(size=(GROUPS, VISITS)).cumsum(axis=1).ravel()
    data["y"] = data.eval("a + 0.1 * a**2 + 0.3 * w**2") + noise + rng.normal(size=GROUPS)[g]
    model = sklmm.lmer("y ~ a + b + w + t + (1 | g)", data)
    report = sklmm.diagnose(model, data, time="t")
    cov = model.sigma2_ * np.eye(N) + model.random_cov_.iloc[0, 0] * (g[:, None] == g)
    return data, report, report.checks.set_index(["check", "column"]), cov


def gain_in_squares(data, cov, further):
    """The fall in the generalized sum of squares when the further columns join the model's."""
    x = np.column_stack([np.ones(N), data[["a", "b", "w", "t"]]])
    whiten = np.linalg.inv(np.linalg.cholesky(cov))
    designs = x, np.column_stack([x, further])
    before, after = (np.linalg.lstsq(whiten @ e, whiten @ data["y"], None)[1][0] for e in designs)
    return before - after


@pytest.mark.parametrize(("name", "units"), [("a", N), ("w", GROUPS), ("t", N)])
def test_curvature_is_the_score_test_of_a_square_and_a_cube(fit, name, units):
    data, _, checks, cov = fit
    statistic = gain_in_squares(data, cov, np.column_stack([data[name] ** 2, data[name] ** 3]))
    square, found = gain_in_squares(data, cov, data[name] ** 2), checks.loc["curvature", name]
    expected = [stats.chi2.sf(statistic, 2), statistic / units, statistic - 2 * np.log(N)]
    assert_allclose(found[["p_value", "size", "gain"]].astype(float), expected, rtol=1e-5)
    assert found["detail"] == ("2" if square > 0.7 * statistic else "2 3")
    assert found["failed"] == (expected[0] < 0.005 / 4)


def test_slopes_between_groups_are_tested_by_the_groups_means(fit):
    data, _, checks, cov = fit
    means = data.groupby("g")[["a", "b"]].transform("mean")
    share = gain_in_squares(data, cov, means) / (GROUPS - 2)
    best = max("ab", key=lambda name: gain_in_squares(data, cov, means[name]))
    p_value = stats.f.sf(share / 2 / ((1 - share) / (GROUPS - 4)), 2, GROUPS - 4)
    found = checks.loc["between groups", best][["p_value", "size", "gain"]].astype(float)
    assert_allclose(found, [p_value, share, -GROUPS * np.log(1 - share) - np.log(N)], rtol=1e-5)


def test_the_variances_test_is_koenkers(fit):
    data, report, checks, _ = fit
    squares = report.rows["outlier_score"].clip(-4, 4) ** 2
    means, df = squares.groupby(data["t"]).mean(), (1 - report.rows["leverage_random"]).sum()
    r2 = np.corrcoef(squares, means[data["t"]])[0, 1] ** 2
    gain = df * np.log(squares.mean() / means).mean() - 4 * np.log(N)
    found = checks.loc["variance", "t"]
    expected = [stats.chi2.sf(df * r2, 4), (means.max() / means.min()) ** 0.5, gain]
    assert_allclose(found[["p_value", "size", "gain"]].astype(float), expected, rtol=1e-6)
    assert found["detail"] == str(means.idxmax())


@pytest.mark.parametrize(
    ("centre", "words"), [(0.0, "low"), (0.4, "middling"), (0.6, "middling"), (1.0, "high")]
)
def test_the_widest_quarter_is_named(centre, words):
    column = pd.Series(np.linspace(0, 1, 200))
    found = _checks._variances("x", column, np.exp(-5 * abs(column - centre)).to_numpy(), 200, 0.01)
    assert (found.detail, found.failed) == (words, True)


def test_collinearity_is_the_adjusted_r2_on_the_other_columns(fit):
    data, _, checks, _ = fit
    name, found = next(checks.loc["collinearity"].iterrows())
    others = np.column_stack([np.ones(N), data[["a", "b", "w", "t"]].drop(columns=name)])
    r2 = 1 - np.linalg.lstsq(others, data[name], None)[1][0] / (N - 4) / data[name].var()
    z = (np.arctanh(r2**0.5) - np.arctanh(0.9**0.5)) * (N - 6) ** 0.5
    assert {name, found["detail"]} == {"a", "b"}
    assert_allclose([found["size"], found["p_value"]], [r2, stats.norm.sf(z)], rtol=1e-6)
    assert found["failed"] == (r2 > 0.95)


def test_tails_are_a_binomial_count_and_skewness_a_moment():
    values = np.random.default_rng(1).gamma(2, size=2000).clip(0, 7)
    values = (values - values.mean()) / values.std()
    (tails, skewness), far, n = _checks._tails(5 * values), values[abs(values) > 3], len(values)
    assert tails.size == len(far) / n
    expected = stats.binomtest(len(far), n, 2 * stats.norm.sf(3), "greater").pvalue
    assert tails.p_value == pytest.approx(expected, rel=1e-6, abs=0)
    assert tails.gain == pytest.approx((far**2 - 9).sum() - 0.005 * n - np.log(n))
    assert skewness.size == pytest.approx(stats.skew(values))
    variance = max(np.var(values**3 - 3 * values), 6)
    assert skewness.p_value == pytest.approx(
        stats.chi2.sf(n * skewness.size**2 / variance, 1), rel=1e-6, abs=0
    )
    assert skewness.gain == pytest.approx(n * skewness.size**2 / 6 - np.log(n))
    assert tails.failed
    assert skewness.failed


def test_the_covariance_check_compares_mean_products_with_the_identity(fit):
    _, report, checks, _ = fit
    values = report.rows["cholesky"].clip(-3, 3).to_numpy().reshape(GROUPS, VISITS)
    values = (values := values - values.mean(axis=0)) / np.sqrt(np.mean(values**2))
    pairs = np.array([values[:, a] * values[:, b] for a in range(VISITS) for b in range(a)])
    statistic = GROUPS * (pairs.mean(axis=1) ** 2).sum() / np.mean(pairs**2)
    statistic += GROUPS * (((values**2).mean(axis=0) - 1) ** 2).sum() / np.var(values**2)
    size = np.sqrt((statistic - 14) / (15 * GROUPS))
    found = checks.loc["covariance", "t"][["p_value", "size", "gain"]].astype(float)
    assert_allclose(found, [stats.chi2.sf(statistic, 14), size, statistic - 14 - np.log(N)])


def test_the_covariances_over_the_visits_are_the_fitted_and_the_mean_products(fit):
    _, report, _, cov = fit
    residuals = report.rows["marginal"].to_numpy().reshape(GROUPS, VISITS)
    assert_allclose(report.fitted_cov, cov[:VISITS, :VISITS])
    assert_allclose(report.empirical_cov, residuals.T @ residuals / GROUPS)


def test_the_serial_checks_gain_is_that_of_an_autoregression(fit):
    found = fit[2].loc["serial", "t"]
    assert found["gain"] == pytest.approx(-N * np.log(1 - found["size"] ** 2) - np.log(N))
    assert found["p_value"] < 0.001


def test_a_statistic_is_set_among_simulated_ones_by_students_test():
    simulated = np.random.default_rng(0).normal(3, 2, 20)
    expected = stats.ttest_ind_from_stats(7.0, 0, 1, simulated.mean(), simulated.std(ddof=1), 20)
    assert _upper_tail(7.0, simulated) == pytest.approx(expected.pvalue / 2)


def test_a_far_group_has_peers_if_many_others_are_about_as_far():
    values = pd.Series(np.r_[np.ones(80), np.linspace(100, 110, 19), 1e6])
    has_peers = _has_peers(values, values > 1, np.zeros((100, 0)), 0.01)
    assert np.flatnonzero(has_peers).tolist() == list(range(80, 99))
