"""Data and comparisons that several test files use."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.preprocessing import StandardScaler

import sklmm

HERE = Path(__file__).parent
BUNDLE = Path(sklmm.datasets.__file__).parent / "data"
EXTERNAL = HERE.parents[1] / "shared" / "data" / "external"


def reference(name):
    """Output of R; the note in each file says how it was made."""
    return json.loads((HERE / "reference" / f"{name}.json").read_text())


def read(name):
    for folder in (BUNDLE, HERE / "reference", EXTERNAL):
        if (folder / name).exists():
            return pd.read_csv(folder / name)
    return pytest.skip(f"{name} is not distributed with sklmm")


def read_xy(name, response, drop=()):
    frame = read(name)
    return frame.drop(columns=[response, *drop]), frame[response]


def panel(seed=0, n_groups=12, sizes=(4, 10)):
    """Simulated, unbalanced and interleaved: fixed a and b, random intercept and a, idle c."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(n_groups), rng.integers(*sizes, n_groups)))
    X = pd.DataFrame(rng.normal(1, 1.5, (len(codes), 3)), columns=["a", "b", "c"])
    effects = rng.normal(size=(n_groups, 2)) * [3, 1]
    y = 2 + (2 + effects[codes, 1]) * X["a"] - X["b"] + effects[codes, 0] + rng.normal(size=len(X))
    return X.assign(g=codes), y.rename("y")


def assert_same_fit(left, right, rtol=1e-5):
    assert set(left.selected_fixed_) == set(right.selected_fixed_)
    assert set(left.selected_random_) == set(right.selected_random_)
    assert_allclose(left.sigma2_, right.sigma2_, rtol=rtol)
    assert_allclose(left.loglik_, right.loglik_, rtol=rtol)
    assert_allclose(left.intercept_, right.intercept_, rtol=rtol, atol=rtol)
    assert_allclose(
        np.sort(left.coef_[left.coef_ != 0]), np.sort(right.coef_[right.coef_ != 0]), rtol=rtol
    )
    names = ["intercept", *left.selected_random_] if left.selected_random_ else []
    covs = [model.random_cov_.loc[names, names].to_numpy() for model in (left, right)]
    assert_allclose(*covs, atol=rtol * np.abs(covs[0]).max(initial=0))


def scaling():
    """A first Pipeline step for ``panel`` that lets the group column through."""
    steps = [("scale", StandardScaler(), ["a", "b", "c"])]
    columns = ColumnTransformer(steps, remainder="passthrough", verbose_feature_names_out=False)
    return columns.set_output(transform="pandas")


def trial(n_groups=30, size=8, seed=0):
    """Simulated and balanced: y = 1 + 2 a + b, an idle c, and a large random intercept."""
    rng, codes = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    X = pd.DataFrame(rng.normal(size=(len(codes), 3)), columns=["a", "b", "c"])
    y = 1 + 2 * X["a"] + X["b"] + 3 * rng.normal(size=n_groups)[codes] + rng.normal(size=len(X)) / 2
    return X.assign(g=codes), y.rename("y")


def opposed(seed=0, gap=3.0):
    """Simulated, like ``trial``: a has the slope 1 within groups, and 1 - gap between them."""
    X, _ = trial(n_groups=60, seed=seed)
    rng = np.random.default_rng(seed + 100)
    X["a"] += 1.5 * rng.normal(size=60)[X["g"]]
    between = rng.normal(size=60)[X["g"]] - gap * X.groupby("g")["a"].transform("mean")
    return X, (X["a"] + X["b"] + between + rng.normal(size=len(X)) / 2).rename("y")


def clinic(seed=0, n_groups=30):
    """Simulated and unbalanced. ``arm`` is a patient's; ``site`` and the idle ``shift`` a row's."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(n_groups), rng.integers(5, 14, n_groups)))
    n, arm = len(codes), codes % 3
    site, week = rng.choice(4, n, p=[0.4, 0.25, 0.2, 0.15]), rng.uniform(0, 6, n).round(1)
    effects = rng.normal(size=(n_groups, 5))[codes] * [2, 0.5, 1.2, 1.2, 1.2]
    by_site = np.array([0, 1.5, -1, 0.5])[site] + (effects[:, 2:] * np.eye(4)[site, 1:]).sum(axis=1)
    y = 10 + 1.5 * arm + (1 + 0.8 * (arm == 2) + effects[:, 1]) * week + effects[:, 0] + by_site
    return pd.DataFrame(
        {
            "y": (y + rng.normal(size=n)).round(3),
            "week": week,
            "dose": rng.lognormal(size=n).round(2) + 0.01,
            "arm": np.array(["control", "high", "low"])[arm],
            "site": np.array(list("abcd"))[site],
            "shift": rng.choice(["day", "evening", "night"], n),
            "fasted": rng.random(n) < 0.4,
            "w": rng.uniform(0.5, 2, n).round(2),
            "patient": codes,
        }
    )


def clinic_in_wards():
    """The stored ``clinic``, with the columns that reference/means.R adds."""
    data = read("clinic.csv")
    return data.assign(late=(data["week"] > 4).astype(int), ward=data["patient"] // 3)


def series(seed=0, n_groups=15, length=12, rho=0.7, noise=0.0, ratio=1.0, kept=0.8):
    """Simulated, shuffled and with gaps in t: fixed a and b, random intercept and a, idle c.

    The errors are AR(1) plus noise, and ``ratio`` times as large where s is "wide".
    """
    rng, shape = np.random.default_rng(seed), (n_groups, length)
    errors = rng.normal(size=shape)
    for t in range(1, length):
        errors[:, t] = rho * errors[:, t - 1] + (1 - rho**2) ** 0.5 * errors[:, t]
    errors = ((1 - noise) ** 0.5 * errors + noise**0.5 * rng.normal(size=shape)).ravel()
    codes, times = np.indices(shape).reshape(2, -1)
    X = pd.DataFrame(rng.normal(size=(len(codes), 3)), columns=["a", "b", "c"])
    X = X.assign(t=times, s=rng.choice(["narrow", "wide"], len(X)), g=codes)
    effects = rng.normal(size=(n_groups, 2))[codes] * [2, 1]
    y = 1 + (2 + effects[:, 1]) * X["a"] - X["b"] + effects[:, 0]
    y += errors * np.where(X["s"] == "wide", ratio, 1)
    rows = rng.permutation(len(y))[: round(kept * len(y))]
    return X.iloc[rows].reset_index(drop=True), y.iloc[rows].reset_index(drop=True).rename("y")


VISIT_COV = np.array(
    [[1.0, 0.7, 0.2, 0.9], [0.7, 2.0, 0.3, 1.2], [0.2, 0.3, 1.5, -0.4], [0.9, 1.2, -0.4, 4.0]]
)


def visits(seed=0, n_groups=40, cov=VISIT_COV, kept=0.8, slope=0.0, site=0.0):
    """Simulated, shuffled and with gaps: visits t of groups g in sites, and fixed a, b and arm.

    ``slope`` and ``site`` are the standard deviations of a random slope in a, and of the sites.
    """
    rng, count = np.random.default_rng(seed), len(cov)
    codes, times = np.indices((n_groups, count)).reshape(2, -1)
    errors = (rng.normal(size=(n_groups, count)) @ np.linalg.cholesky(cov).T).ravel()
    X = pd.DataFrame(rng.normal(size=(len(codes), 3)), columns=["a", "b", "c"])
    X = X.assign(t=times, arm=codes % 2, site=codes // 5, g=codes)
    y = 1 + (2 + slope * rng.normal(size=n_groups)[codes]) * X["a"] - X["b"] + errors
    y += site * rng.normal(size=n_groups)[X["site"]]
    rows = rng.permutation(len(y))[: round(kept * len(y))]
    return X.iloc[rows].reset_index(drop=True), y.iloc[rows].reset_index(drop=True).rename("y")


def multilevel(seed=0, kind="nested", n=150, counts=(6, 24)):
    """Simulated and unbalanced: fixed a and b, idle c, intercepts and a slope for a by two factors.

    ``kind`` is "nested", "crossed", "partly" crossed in separate parts, or "three" with a factor
    that is crossed with two nested ones. t counts each inner group's rows.
    """
    rng = np.random.default_rng(seed)
    inner = rng.permutation(
        np.append(np.arange(counts[1]), rng.integers(counts[1], size=n - counts[1]))
    )
    outer = {
        "crossed": rng.integers(counts[0], size=n),
        "partly": (inner % counts[0]) ^ (rng.random(n) < 0.2) & (inner % counts[0] < 4),
    }.get(kind, inner % counts[0])
    X = pd.DataFrame(rng.normal(0.5, 1, (n, 3)), columns=["a", "b", "c"]).assign(
        outer=outer, inner=inner
    )
    y = 1 + 2 * X["a"] - X["b"] + rng.normal(size=n)
    for codes, sds in [(outer, [2, 1]), (inner, [1.5, 0.8])]:
        effects = rng.normal(size=(codes.max() + 1, 2))[codes] * sds
        y += effects[:, 0] + effects[:, 1] * X["a"]
    if kind == "three":
        X["third"] = rng.integers(7, size=n)
        y += 1.5 * rng.normal(size=7)[X["third"]]
    return X.assign(t=X.groupby("inner").cumcount()), y.rename("y")


@contextmanager
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def relabel(labels):
    return lambda X, y: (X.assign(g=pd.Series(labels).iloc[X["g"]].reset_index(drop=True)), y)
