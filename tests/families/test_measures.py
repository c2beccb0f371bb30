"""The measures behind a generalized report, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklmm
from sklmm.diagnostics import _generalized

from .data import table


@pytest.fixture(scope="module")
def data():
    return table("poisson", groups=20, size=8)


@pytest.fixture(scope="module")
def diagnosed(data):
    """A report, and the measures that it was made from."""
    seen, of_rows = [], _generalized.Measures.of_rows
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            _generalized.Measures, "of_rows", lambda self: seen.append(self) or of_rows(self)
        )
        report = sklmm.diagnose(sklmm.glmer("y ~ x + (1 | g)", data, "poisson"), data)
    return report, seen[0]


def test_the_means_of_a_row_are_those_of_a_lognormal_rate(data, diagnosed):
    report, model = diagnosed[0], diagnosed[0].model
    fixed_part = model.intercept_ + model.coef_[0] * data["x"]
    effects = model.random_effects_["intercept"][data["g"]].to_numpy()
    assert_allclose(report.rows["fitted"], np.exp(fixed_part + effects), rtol=1e-4)
    averaged = np.exp(fixed_part + model.random_cov_.iloc[0, 0] / 2)
    assert_allclose(report.rows["population"], averaged, rtol=1e-4)


def test_a_quantile_residual_lies_between_the_steps_of_its_held_out_distribution(data, diagnosed):
    rows, (mean, sd) = diagnosed[0].rows, diagnosed[1]._held_out
    rates = np.exp(mean + sd * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None])
    below, above = (stats.poisson.cdf(data["y"] - k, rates).mean(axis=0) for k in (1, 0))
    shares = (stats.norm.cdf(rows["quantile_residual"]) - below) / (above - below)
    assert_allclose(shares, np.random.RandomState(0).uniform(size=len(data)), atol=0.02)
    assert_allclose(rows["chance_of_zero"], np.exp(-rates).mean(axis=0), atol=1e-4)


def test_the_statistics_of_spread_and_zeros(data, diagnosed):
    mode, rates = diagnosed[1].mode, diagnosed[0].rows["fitted"]
    squares, zeros = ((data["y"] - rates) ** 2 / rates).sum(), (data["y"] == 0).sum()
    assert _generalized._pearson_squares(mode) == pytest.approx(squares)
    assert _generalized._excess_zeros(mode) == pytest.approx(zeros - np.exp(-rates).sum())
    checks = {each.check: each for each in diagnosed[1]._of_counts()}
    simulated_squares, simulated_excess, _ = diagnosed[1]._reference
    assert checks["overdispersion"].size == pytest.approx(squares / simulated_squares.mean())
    expected = np.exp(-rates).sum() + simulated_excess.mean()
    assert checks["zeros"].size == pytest.approx(zeros / expected)


def test_a_statistic_is_set_among_simulated_ones_by_a_t_test():
    simulated = np.random.default_rng(0).normal(3, 2, 12)
    expected = stats.ttest_ind([7.0], simulated, alternative="greater").pvalue
    assert _generalized._upper_tail(7.0, simulated) == pytest.approx(expected)


def test_a_groups_p_value_is_that_of_a_t_test_among_its_simulated_scores(data, diagnosed):
    report, measures = diagnosed
    scores = (data["y"] - report.rows["fitted"]).groupby(data["g"]).sum().to_numpy()
    expected = stats.ttest_ind(scores[None], measures._reference[2][:, :, 0]).pvalue
    p_values = measures.group_p_values()
    assert_allclose(p_values[expected > 0.05], expected[expected > 0.05], rtol=1e-5)
    assert (p_values >= expected * (1 - 1e-5)).all()
