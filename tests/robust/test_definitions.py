"""The parts of the robust fit, each beside its definition."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklmm import RobustMixedLassoRegressor
from sklmm._design.rows import Rows
from sklmm._input.grouping import Grouping
from sklmm._input.rows import InMemory
from sklmm._model.reduction import reduce_rows
from sklmm._robust import group_weights, vetting
from sklmm._robust.cleaning import reference_at
from sklmm._robust.clipping import residuals_about
from sklmm._robust.corrected import cost_inflation
from sklmm._robust.group_distances import EffectEstimates, noise_histograms, noise_ratios
from sklmm._robust.quantiles import sketch
from sklmm._robust.rejection import Rejection, _about_group_medians
from sklmm._robust.residual_distribution import ResidualDistribution
from sklmm._robust.sandwich import huber_sums
from sklmm._robust.scale import Huber, robust_scale

GROUPS, SIZE = 12, 6
N, FACTOR = GROUPS * SIZE, np.array([[0.9, 0.0], [0.3, 0.5]])


@pytest.fixture(scope="module")
def fit():
    """Rows with precisions, their dense covariance, and the generalized least-squares fit."""
    rng, codes = np.random.default_rng(0), np.arange(N) // SIZE
    x, precision = np.column_stack([np.ones(N), rng.normal(size=(N, 2))]), rng.uniform(0.3, 3, N)
    y = rng.standard_t(3, N) + rng.normal(size=GROUPS)[codes]
    rows = Rows(x, x[:, :2], y, np.ones(N), np.ones(N), Grouping.from_codes(codes), precision)
    random_part = (rows.z @ FACTOR @ FACTOR.T @ rows.z.T) * (codes[:, None] == codes)
    inverse = np.linalg.inv(random_part + np.diag(1 / precision))
    coef_cov = np.linalg.inv(x.T @ inverse @ x)
    reference = reference_at(reduce_rows(rows).data, coef_cov @ x.T @ inverse @ y, FACTOR)
    return rows, reference, inverse, coef_cov


def studentized(fit):
    rows, reference, inverse, _ = fit
    return inverse @ (rows.y - rows.x @ reference.coef) / np.sqrt(inverse.diagonal())


def test_a_rejection_sizes_a_row_by_its_prediction_from_the_others(fit):
    rows, reference, inverse, coef_cov = fit
    slope = reduce_rows(rows).data.posterior(FACTOR, reference.coef).slope
    sizes = Rejection(None, reference, slope, coef_cov, 2.0, 3.5).sizes(rows, leave_out=True)
    projection = inverse - inverse @ rows.x @ coef_cov @ rows.x.T @ inverse
    assert_allclose(sizes, np.abs(projection @ rows.y) / np.sqrt(projection.diagonal()) / 2)


def test_hubers_sums_and_the_scale(fit):
    residuals, values = residuals_about(*fit[:2]), studentized(fit)
    inside = np.count_nonzero(abs(values) <= 1.5)
    expected = [N - inside, 0, N, inside, (values.clip(-1.5, 1.5) ** 2).sum()]
    assert_allclose(huber_sums(residuals, 1.5), expected)
    scale = robust_scale(InMemory(residuals), Huber(2, 0, 1))
    assert scale == pytest.approx(np.median(abs(values)) / stats.norm.ppf(0.75))
    by_mean = robust_scale(InMemory(residuals), Huber(2, 0, 0.25, True, 2.0))
    assert by_mean == pytest.approx(abs(values).clip(0, 3).mean() / stats.halfnorm.mean())


def test_the_cost_grows_with_the_outliers_share_of_the_degrees_of_freedom(fit):
    rows, _, inverse, _ = fit
    share = (
        np.count_nonzero(abs(studentized(fit)) > 2.1) / (inverse.diagonal() / rows.precision).sum()
    )
    assert 0 < share < 0.5
    inflation = cost_inflation(InMemory(residuals_about(*fit[:2])), 2, 0.6)
    assert inflation == pytest.approx((1 - share) ** -2)


def test_a_groups_noise_ratio_is_near_its_mad(fit):
    rng, codes = np.random.default_rng(0), np.arange(6000) // 2000
    x, y = np.zeros((6000, 1)), rng.normal(size=6000) * np.array([1.0, 3, 10])[codes]
    rows = Rows(x + 1, x + 1, y, np.ones(6000), np.ones(6000), Grouping.from_codes(codes))
    reference = reference_at(reduce_rows(rows).data, np.zeros(1), np.ones((1, 1)))
    histograms = noise_histograms(residuals_about(rows, reference), 0, 0.5).in_label_order()
    assert_allclose(noise_ratios(histograms), [2, 6, 20], rtol=0.06)
    assert_allclose(histograms[:, -1], 1999, rtol=1e-6)


def test_a_groups_distance_is_that_of_its_least_squares_effects(fit):
    rows, reference, inverse, _ = fit
    z = rows.z.reshape(GROUPS, SIZE, 2)
    residuals = (rows.y - rows.x @ reference.coef).reshape(GROUPS, SIZE, 1)
    blocks = np.array([inverse[k : k + SIZE, k : k + SIZE] for k in range(0, N, SIZE)])
    information, scores = (
        z.swapaxes(1, 2) @ blocks @ z,
        (z.swapaxes(1, 2) @ blocks @ residuals)[..., 0],
    )
    expected = np.einsum("ga,gab,gb->g", scores, np.linalg.inv(information), scores)
    # The distance does not depend on the scales under which the fit was made.
    scales, cov = np.random.default_rng(0).uniform(1, 4, (GROUPS, 1, 2)), FACTOR @ FACTOR.T
    errors = np.eye(SIZE) / rows.precision.reshape(GROUPS, SIZE, 1)
    weighted = (z * scales).swapaxes(1, 2) @ np.linalg.inv(
        errors + (z * scales) @ cov @ (z * scales).swapaxes(1, 2)
    )
    given = weighted @ (z * scales), (weighted @ residuals)[..., 0], cov, scales[:, 0]
    squares, ranks, signal = EffectEstimates.of(*given).distances(np.arange(2))
    assert_allclose(squares, expected)
    assert_allclose(ranks, 2)
    assert_allclose(signal, np.trace(information @ cov, axis1=1, axis2=2) / 2)


@pytest.mark.parametrize("rank", [1, 3])
def test_the_limit_of_a_distance_is_hotellings(rank):
    count, tail = 20, 2 * stats.norm.sf(3)
    spare = count - 1 - rank
    limit = group_weights.distance_limits(3, np.array([rank, 19]), count)
    assert_allclose(limit, [count * rank / spare * stats.f.isf(tail, rank, spare), np.inf])


def test_the_limit_of_noise_joins_a_ratio_of_two_with_the_medians_own_spread():
    medians = np.median(abs(np.random.default_rng(0).normal(size=(200_000, 5))), axis=1)
    by_chance = np.quantile(medians, 1 - 2 * stats.norm.sf(2.5)) / stats.norm.ppf(0.75)
    limits = group_weights.noise_limits(2.5, np.array([5, 1e9, 1]))
    assert_allclose(limits, [np.exp(np.hypot(np.log(2), np.log(by_chance))), 2, np.inf], rtol=0.01)


@pytest.mark.parametrize(("limit", "rank"), [(4.0, 1), (7.0, 3)])
def test_the_consistency_factor_is_the_share_of_the_scatter_that_is_left(limit, rank):
    lost = stats.chi2(rank).expect(lambda d: d - max(d * (limit / d) ** 4, rank), lb=limit)
    assert group_weights.consistency(limit, rank) == pytest.approx(1 - lost / rank, abs=1e-4)


def test_a_sketch_is_small_and_keeps_the_quantiles():
    rng = np.random.default_rng(0)
    values, weights = rng.exponential(size=5000), rng.integers(1, 4, 5000).astype(float)
    copies, small = values.repeat(weights.astype(int)), sketch(values, weights, 100)
    assert_allclose(
        small.values, np.quantile(copies, np.arange(0.005, 1, 0.01)), rtol=0.01, atol=1e-3
    )
    assert small.weights.sum() == pytest.approx(len(copies))
    assert sketch(values, weights, 5000).median() == np.median(copies)
    assert sketch(values, weights, None).median(2.0) == np.median(abs(copies - 2))
    assert sketch(values.round(), weights, 100).median() == np.median(copies.round())


def test_a_group_is_centred_at_the_median_nearest_to_that_of_all():
    values, codes = np.array([5.0, 1, 2, 30, 10, -9, -3]), np.array([0, 0, 0, 1, 1, 2, 2])
    assert_allclose(values - _about_group_medians(values, codes), [2, 2, 2, 10, 10, -3, -3])


def test_the_quantiles_of_residuals_are_blended_with_normal_ones():
    values = np.sort(np.random.default_rng(0).exponential(size=199))
    found = ResidualDistribution(values, np.ones(199), 0.8)
    assert_allclose(found.quantiles(0.9, np.array([0.8, 0.0])), [values[179], 1.2816], atol=0.015)
    half = found.quantiles(0.9, np.array([0.4]))
    assert stats.norm.cdf(half * 2**0.5 - values).sum() == pytest.approx(179.5)
    stretch = stats.norm.ppf(0.9999) / stats.norm.ppf(0.995)
    assert_allclose(found.quantiles(0.9999, np.array([0.8])), stretch * values[-1])


def test_the_residuals_are_tabulated_with_their_share_of_noise(fit):
    rows, _, inverse, _ = fit
    found = ResidualDistribution.of(InMemory(residuals_about(*fit[:2])), np.inf, 2.0)
    assert_allclose(
        found.values.repeat(found.counts.astype(int)), np.sort(studentized(fit)) / 2, atol=0.01
    )
    assert found.noise_share == pytest.approx((inverse.diagonal() / rows.precision).mean())


def test_a_far_row_is_trusted_by_its_prediction_from_the_others(monkeypatch):
    seen, judge = [], vetting.SuspectRows
    monkeypatch.setattr(vetting, "_RESIDUAL_RANGE", (0.0, 100.0))
    monkeypatch.setattr(vetting, "SuspectRows", lambda *args: seen.append(judge(*args)) or seen[-1])
    rng = np.random.default_rng(0)
    X, precision = pd.DataFrame({"x": rng.normal(size=60)}), rng.uniform(0.5, 2, 60)
    X.loc[:2, "x"] = [2.4, -2.6, 2.8]
    y = X["x"] + rng.normal(size=60) / precision**0.5
    model = RobustMixedLassoRegressor(lam=0, c=np.inf, weight_type="precision")
    first = model.fit(X, y, sample_weight=precision)._fitted.robust.vetting
    suspects, x = seen[0], np.column_stack([np.ones(60), X])
    weights = precision.copy()
    weights[suspects.at] *= suspects.first_weight
    for j, trust in zip(suspects.at, suspects.trust, strict=True):
        others = np.where(np.arange(60) == j, 0, weights)
        cov = np.linalg.inv(x.T * others @ x)
        error = y[j] - x[j] @ cov @ (x.T * others) @ y
        size = abs(error) / np.sqrt(1 / precision[j] + x[j] @ cov @ x[j]) / first.scale
        assert 100 * (1 - trust) == pytest.approx(size, rel=1e-3)
    half_trusted = replace(suspects, trust=np.full(len(suspects.at), 0.5))
    change = precision[suspects.at] * (
        suspects.raw.working_weight[suspects.at] ** 0.5 - suspects.first_weight
    )
    assert len(suspects.at) >= 3
    assert_allclose(half_trusted.gram_change(), suspects.x.T * change @ suspects.x)


def test_the_standard_errors_are_hubers_sandwich():
    rng, codes = np.random.default_rng(1), np.arange(300) // 10
    X = pd.DataFrame({"g": codes, "x": rng.standard_t(3, 300)})
    y = X["x"].clip(-3, 3) + rng.normal(size=30)[codes] + rng.standard_t(3, 300)
    model = RobustMixedLassoRegressor("g", random="intercept", lam=0, c=1.345).fit(X, y)
    x, w = np.column_stack([np.ones(300), X["x"]]), model.weights_
    random_part = model.random_cov_.iloc[0, 0] / model.sigma2_ * (codes[:, None] == codes)
    inverse = np.linalg.inv(random_part + np.diag(1 / w))
    fitted = x @ [model.intercept_, model.coef_[1]]
    residuals = inverse @ (model.y_corrected_ - fitted) / np.sqrt(inverse.diagonal() * w)
    huber = np.average(residuals**2, weights=w) / np.average(~model.outliers_, weights=w) ** 2
    solved, bread = inverse @ x, np.linalg.inv(x.T @ inverse @ x)
    noise = max(huber * 300 / 298, model.sigma2_)
    meat = model.sigma2_ * solved.T @ random_part @ solved + noise * solved.T @ solved
    assert w.min() < 0.5
    assert_allclose(model.fixed_cov_, bread @ meat @ bread, rtol=2e-3, atol=1e-6)
