import numpy as np
import pandas as pd
import pytest

from sklmm import datasets


@pytest.mark.parametrize(
    ("name", "rows", "groups", "credit"),
    [
        ("munnell", 816, 48, "Munnell"),
        ("wage_panel", 4360, 545, "Vella"),
        ("dental", 108, 27, "Potthoff"),
        ("sleepstudy", 180, 18, "Belenky"),
    ],
)
def test_bundled_data(name, rows, groups, credit):
    load = getattr(datasets, f"load_{name}")
    bunch = load()
    assert len(bunch.data) == len(bunch.target) == len(bunch.frame) == rows
    assert bunch.data[bunch.group].nunique() == groups
    assert credit in bunch.DESCR
    pd.testing.assert_frame_equal(load(return_X_y=True)[0], bunch.data)


def test_simulated_data_follow_their_truth():
    clean = datasets.make_mixed_regression(2000, noise=0.5, intercept=3, random_state=0)
    X = clean.data
    effects = clean.random_effects.loc[X["group"]].to_numpy()
    errors = (
        clean.target
        - 3
        - X[clean.fixed] @ clean.coef
        - (X.assign(intercept=1)[clean.true_random] * effects).sum(axis=1)
    )
    assert errors.var() == pytest.approx(clean.sigma2, rel=0.05)
    np.testing.assert_allclose(clean.random_effects.cov(), clean.random_cov, rtol=0.1, atol=0.15)
    spoiled = datasets.make_mixed_regression(
        2000, noise=0.5, intercept=3, outliers=0.05, leverage_points=0.1, random_state=0
    )
    np.testing.assert_allclose((spoiled.target - clean.target).abs(), 10 * spoiled.outliers)
    np.testing.assert_allclose(spoiled.data["x4"] - X["x4"], 10 * spoiled.leverage_points)
    assert (spoiled.outliers.sum(), spoiled.leverage_points.sum()) == (500, 1000)
