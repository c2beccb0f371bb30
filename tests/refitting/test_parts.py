"""The parts of the profiles and of the truncated tests, against differences and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sklmm
from sklmm._refitting import profile, truncated

from ..data import series


@pytest.fixture(scope="module")
def region():
    X, y = series()
    model = sklmm.MixedLassoRegressor(
        "g", fixed=["a"], random=["a"], lam=0, time="t", correlation="ar1"
    )
    return profile._region(model.fit(X, y), (X, y, None, None), 0.05)[0]


def assert_has_its_gradient(function, at):
    differences = [
        (function(at + e)[0] - function(at - e)[0]) / 2e-5 for e in 1e-5 * np.eye(len(at))
    ]
    assert_allclose(function(at)[1], differences, rtol=1e-4, atol=1e-6)


def test_the_gradient_of_the_deviance(region):
    assert_has_its_gradient(region.deviance, region.centre + 0.1)


@pytest.mark.parametrize("rows", [np.zeros((0, 2)), [[1.0, -0.5]], [[1.0, -0.5], [0.0, 2.0]]])
def test_the_gradient_of_sigma_of_a_variance_and_of_a_correlation(region, rows):
    quantity = profile.Quantity("", np.array(rows))
    assert_has_its_gradient(lambda at: quantity(region.deviance, at), region.centre + 0.1)


def test_a_short_step_along_an_axis_raises_the_deviance_by_its_square(region):
    for axis in 0.05 * region.axes.T:
        rise = np.mean([region.deviance(region.centre + each)[0] for each in (axis, -axis)])
        assert rise - region.least == pytest.approx(0.05**2, rel=0.02)


PIECES = np.array([[-np.inf, -1.0], [0.5, 1.5], [2.0, np.inf]])


def share_above(observed, distribution):
    masses = (
        np.diff(distribution.cdf(np.maximum(PIECES, each))).sum() for each in (observed, -np.inf)
    )
    return np.divide(*masses)


@pytest.mark.parametrize("observed", [-1.5, 1.0, 2.5])
def test_the_truncated_normal_test_and_its_interval(observed):
    above = share_above(observed, stats.norm())
    assert truncated.normal_p_value(PIECES, observed) == pytest.approx(2 * min(above, 1 - above))
    ends = [
        optimize.brentq(lambda mean, q: share_above(observed, stats.norm(mean)) - q, -6, 6, (q,))
        for q in (0.05, 0.95)
    ]
    assert_allclose(truncated.normal_interval(PIECES, observed, 0.1), ends, atol=1e-6)


def test_the_truncated_chi_test():
    expected = share_above(2.5, stats.chi(3))
    assert truncated.chi_p_value(PIECES, 2.5, 3) == pytest.approx(expected)


def test_an_edge_is_located_more_finely_the_nearer_it_lies_to_the_estimate():
    for distance, error in [(0.01, 0.001), (0.3, 0.016), (1.2, 0.06)]:
        edge = 3 - distance
        pieces = truncated.selected_set(lambda at, edge=edge: at > edge, 3.0, is_signed=True)
        assert_allclose(pieces, [[edge, np.inf]], atol=error)
