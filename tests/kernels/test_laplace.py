"""The kernels of Laplace's method give what the NumPy code gives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklmm
from sklmm._design.rows import Rows
from sklmm._families.distributions import Binomial, Poisson
from sklmm._input.counts import Counts
from sklmm._input.factors import Levels
from sklmm._input.grouping import Grouping
from sklmm._model.sparse_system import sparse_pattern
from sklmm._solvers.laplace import GeneralizedRows, Mode

# Each factor's levels and effects, and whether the others hold the first one's levels whole.
DESIGNS = [
    ([17], [1], False),
    ([9], [3], False),
    ([30, 6], [2, 1], True),
    ([5, 25, 8], [1, 2, 2], False),
    ([40, 12, 3], [1, 0, 1], False),
]


def rows_of(counts, widths, is_nested, n=203):
    rng = np.random.default_rng(0)
    codes = [rng.permutation(np.arange(n) % count) for count in counts]
    codes = [codes[0] % count for count in counts] if is_nested else codes
    inner = int(np.argmax(counts))
    grouping = Grouping.from_codes(codes[inner])
    levels = Levels(list(map(grouping.sort, codes)), counts, inner) if counts[1:] else None
    x, z = rng.normal(size=(n, 2)), rng.normal(size=(n, sum(widths)))
    factors = np.repeat(np.arange(len(counts)), widths)
    weights = rng.integers(1, 4, n).astype(float), np.ones(n)
    return Rows(x, z, np.zeros(n), *weights, grouping, levels=levels, effect_factors=factors)


@pytest.mark.parametrize("design", DESIGNS, ids=str)
@pytest.mark.parametrize("family", [Binomial(), Poisson()], ids=str)
def test_the_deviance_and_its_gradient(both, design, family):
    rows, rng = rows_of(*design), np.random.default_rng(1)
    n, q = rows.z.shape
    counts = Counts(rng.integers(0, 4, n).astype(float), np.full(n, 3.0), rng.normal(size=n) / 4)
    is_free = np.tril(rows.effect_factors[:, None] == rows.effect_factors)
    factor = rng.normal(size=(q, q)) / 2 * is_free
    assert sparse_pattern(rows) is not None

    def results():
        mode = Mode.find(
            GeneralizedRows(replace(rows, counts=counts)), family, np.array([0.3, -0.2]), factor
        )
        derivatives = mode.eta_gradient, mode.factor_gradient()[is_free], mode.information(rows.x)
        return mode.deviance, mode.effects, mode.variances, mode.solve(rows.x), *derivatives

    for quick, plain in zip(*both(results), strict=True):
        assert_allclose(quick, plain, rtol=1e-9, atol=1e-11)


def test_a_factor_that_would_fill_in_is_left_to_the_dense_blocks():
    assert sparse_pattern(rows_of([1500, 700], [1, 1], False, n=9000)) is None


@pytest.mark.parametrize("n", [1, 6, 4003])
def test_the_logistic_terms_keep_their_digits_in_both_tails(both, n):
    rng = np.random.default_rng(n)
    eta = rng.normal(size=2 * n)[::2] * 10.0 ** rng.uniform(-3, 3, n)
    trials = rng.integers(0, 5, n).astype(float)
    y = rng.binomial(trials.astype(int), 0.5).astype(float)
    quick, plain = both(lambda: Binomial().terms(y, trials, eta))
    assert_allclose(quick[1:], plain[1:], rtol=1e-13, atol=1e-14)
    is_close = np.isclose(quick.loglik, plain.loglik, 1e-13, 1e-14 * (1 + np.abs(eta)))
    assert is_close.all()  # it is a difference of two terms of the size of eta
    assert_allclose(quick.weight, plain.weight, rtol=1e-13, atol=1e-300)


def test_a_pattern_that_lacks_an_entry_is_refused(kernels):
    rows, starts = np.array([0, 1, 2, 1, 2]), np.array([0, 3, 4, 5])
    with pytest.raises(ValueError, match="fit together"):
        kernels.sparse_factor(rows, starts, np.zeros((1, 1), int), np.ones((1, 1)), np.ones(1))


def test_a_whole_fit(both):
    data = sklmm.datasets.load_epilepsy().frame.eval("visit = period + 4 * (age > 28)")
    formula = "seizures ~ log(baseline) + period + (period | subject) + (1 | visit)"
    quick, plain = both(lambda: sklmm.glmer(formula, data, "poisson"))
    assert_allclose(quick.coef_, plain.coef_, rtol=1e-6)
    assert_allclose(quick.coef_se_, plain.coef_se_, rtol=1e-5)
