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

# The three designs of Bondell, Krishna and Ghosh (2010).
EXAMPLES: dict[int, dict[str, Any]] = {
    1: {"n_groups": 30, "group_size": 5, "n_random_features": 3},
    2: {"n_groups": 60, "group_size": 10, "n_random_features": 3},
    3: {"n_groups": 60, "group_size": 5, "coef": (1, 0, 1)},
}


def example(number: int, seed: int, **changes: Any) -> Any:
    return make_mixed_regression(**EXAMPLES[number], random_state=seed, **changes)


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


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the median time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def show(rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.6g}".format, na_rep=""), "\n", flush=True)
