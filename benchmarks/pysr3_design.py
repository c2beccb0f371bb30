"""The share of effects classified correctly on pysr3's simulated design, beside pysr3 itself."""

import argparse
import json
import os
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import repeat, show, timed

from sklmm import MixedLassoRegressor

SIZES = [10, 15, 4, 8, 3, 5, 18, 9, 6]
TRUTH = np.tile([1, 0], 10) * np.linspace(0, 9.5, 20)  # the fixed effects, and the variances
VARIANCE = 0.3
SETTINGS: list[dict[str, Any]] = [
    {},
    {"refit": True},
    {"refit": "stepwise"},
    {"refit": "stepwise", "criterion": "ebic"},
]


def problem(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(len(SIZES)), SIZES)
    x = np.c_[np.ones(len(codes)), rng.normal(size=(len(codes), 19))]
    effects = TRUTH + np.sqrt(TRUTH) * rng.normal(size=(len(SIZES), 20))
    y = (x * effects[codes]).sum(axis=1) + np.sqrt(VARIANCE) * rng.normal(size=len(codes))
    return pd.DataFrame(x[:, 1:]).add_prefix("x").assign(group=codes, y=y)


def score(fixed: Any, random: Any) -> float:
    return float(np.mean(np.r_[fixed, random] == np.tile(TRUTH != 0, 2)))


def ours(params: dict[str, Any], seed: int) -> tuple[float, float]:
    frame = problem(seed)
    # The intercept is one of the 40 effects, so it goes in as a column that can be dropped.
    X = frame.drop(columns="y").assign(one=1.0)
    model = MixedLassoRegressor("group", covariance="diagonal", fit_intercept=False, **params)
    _, seconds = timed(lambda: model.fit(X, frame["y"]))
    names = list(X.columns[:19])
    fixed = np.isin(["one", *names], model.selected_fixed_)
    return score(fixed, np.isin(["intercept", *names], model.selected_random_)), seconds


def theirs(penalty: str, seeds: range) -> list[tuple[float, float]]:
    """In pysr3's own interpreter."""
    tables = [
        {
            "x": frame.drop(columns=["y", "group"]).to_numpy().tolist(),
            "y": frame["y"].tolist(),
            "group": frame["group"].tolist(),
            "variance": VARIANCE,
        }
        for frame in map(problem, seeds)
    ]
    script = Path(__file__).with_name("side_by_side") / "pysr3_search.py"
    command = [os.environ["PYSR3_PYTHON"], script, penalty]
    output = subprocess.check_output(command, input=json.dumps(tables), text=True)
    fits = json.loads(output.splitlines()[-1])
    return [(score(fit["fixed"], fit["random"]), fit["seconds"]) for fit in fits]


def row(name: str, results: list[tuple[float, float]]) -> dict[str, Any]:
    scores, seconds = np.transpose(results)
    error = scores.std(ddof=1) / len(scores) ** 0.5
    return {
        "method": name,
        "score": scores.mean(),
        "se": round(error, 4),
        "seconds each": seconds.mean().round(2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    seeds = range(parser.parse_args().runs)
    rows = [row(f"sklmm {params}", repeat(partial(ours, params), seeds)) for params in SETTINGS]
    if "PYSR3_PYTHON" in os.environ:
        rows += [row(f"pysr3 {each}", theirs(each, seeds)) for each in ("L1", "SCAD")]
    else:
        print("skipped: set PYSR3_PYTHON to an interpreter with pysr3 (see the manual)")
    show(rows)


if __name__ == "__main__":
    main()
