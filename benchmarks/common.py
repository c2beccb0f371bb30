"""Simulation designs, real data and timing, shared by the benchmarks."""

import os
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from sklmm.datasets import make_mixed_regression

EXTERNAL = Path(os.environ.get("SKLMM_DATA", Path(__file__).parents[2] / "shared/data/external"))

RANDOM = ["x1", "x2", "x3", "x4"]  # with the intercept, the five random candidates of long_table

# The three designs of Bondell, Krishna and Ghosh (2010).
EXAMPLES: dict[int, dict[str, Any]] = {
    1: {"n_groups": 30, "group_size": 5, "n_random_features": 3},
    2: {"n_groups": 60, "group_size": 10, "n_random_features": 3},
    3: {"n_groups": 60, "group_size": 5, "coef": (1, 0, 1)},
}


def example(number: int, seed: int, **changes: Any) -> Any:
    return make_mixed_regression(**EXAMPLES[number], random_state=seed, **changes)


def long_table(n_rows: int, n_groups: int, part: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
    """Interleaved groups and 20 columns: five true fixed effects, and three random ones.

    Every ``part`` has new rows of the same groups.
    """
    cov = [[9, 4.8, 0.6], [4.8, 4, 1], [0.6, 1, 1]]
    effects = np.random.default_rng(0).multivariate_normal([0, 1, 1], cov, n_groups)
    rng = np.random.default_rng(part + 1)
    x, codes = rng.uniform(-2, 2, (20, n_rows)), rng.integers(n_groups, size=n_rows)
    y = effects[codes, 0] + effects[codes, 1] * x[0] + effects[codes, 2] * x[1]
    y += [0.5, 0.5, 0.2] @ x[2:5] + rng.normal(size=n_rows)
    X = pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(20)], copy=False)
    X["group"] = codes
    return X, y


def fit_example(estimator: type, simulated: Any, **params: Any) -> Any:
    """Fit with the design's candidates; like the design, the model has no fixed intercept."""
    params = {"fixed": simulated.fixed, "random": simulated.random, "fit_intercept": False} | params
    return estimator("group", **params).fit(simulated.data, simulated.target)


def is_exact(model: Any, simulated: Any) -> bool:
    found = model.selected_fixed_, model.selected_random_
    return found == (simulated.true_fixed, simulated.true_random)


def _quietly(function: Callable[[int], Any], seed: int) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the scripts report convergence themselves
        return function(seed)


def repeat(function: Callable[[int], Any], seeds: Iterable[int]) -> list[Any]:
    return Parallel(n_jobs=-1)(delayed(_quietly)(function, seed) for seed in seeds)


def external(name: str) -> pd.DataFrame | None:
    """A data set that is not shipped with the package, from the folder in SKLMM_DATA."""
    if (path := EXTERNAL / name).exists():
        return pd.read_csv(path)
    print(f"skipped: {name} is not in {EXTERNAL} (set SKLMM_DATA)")
    return None


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the time in seconds."""
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def race(functions: list[Callable[[], Any]], repeats: int) -> list[float]:
    """Median times. The functions take turns, so that a busy moment slows them all."""
    times = [[timed(function)[1] for function in functions] for _ in range(repeats)]
    return np.median(times, axis=0).tolist()


def show(rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.6g}".format, na_rep=""), "\n", flush=True)
