"""What a robust fit carries over from an earlier pass equals what a new pass would give."""

import numpy as np
from numpy.testing import assert_allclose

from sklmm import RobustMixedLassoRegressor
from sklmm._robust.vetting import SuspectRows

from ..data import panel


def spoiled(X, y):
    """Bad leverage points in a, good ones in b, and outliers."""
    X.loc[:5, "a"] += 9
    X.loc[20:23, "b"] += 9
    y[20:24] -= 9
    y[10::17] += 20
    return X, y


def test_the_hat_values_use_the_weights_that_the_residuals_gave(monkeypatch):
    X, y = spoiled(*panel(n_groups=30))
    weight = np.random.default_rng(0).uniform(0.5, 2, len(y))
    seen, weighted = [], SuspectRows.weighted

    def spy(judged, gram_inverse):
        seen.append((judged, weighted(judged, None), gram_inverse))
        return weighted(judged, gram_inverse)

    monkeypatch.setattr(SuspectRows, "weighted", spy)
    RobustMixedLassoRegressor("g", random="intercept", lam=0).fit(X, y, sample_weight=weight)
    judged, raw, gram_inverse = seen[0]
    assert np.abs(raw.working_weight[judged.at] - judged.first_weight).max() > 0.9
    design = np.column_stack([np.ones(len(y)), raw.values[:, :3]])
    gram = design.T * (raw.frequency * raw.working_weight) @ design
    expected = np.diag(design @ np.linalg.solve(gram, design.T))[judged.at]
    assert_allclose(np.diag(judged.x @ gram_inverse @ judged.x.T), expected, rtol=1e-8)
