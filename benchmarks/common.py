"""Simulation designs, real data and timing, shared by the benchmarks."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from sklmm import datasets

EXTERNAL = Path(os.environ.get("SKLMM_DATA", Path(__file__).parents[2] / "shared/data/external"))

RANDOM = ["x1", "x2", "x3", "x4"]  # with the intercept, the five random candidates of long_table

# The three designs of Bondell, Krishna and Ghosh (2010).
EXAMPLES: dict[int, dict[str, Any]] = {
    1: {"n_groups": 30, "group_size": 5, "n_random_features": 3},
    2: {"n_groups": 60, "group_size": 10, "n_random_features": 3},
    3: {"n_groups": 60, "group_size": 5, "coef": (1, 0, 1)},
}


def example(number: int, seed: int, **changes: Any) -> Any:
    return datasets.make_mixed_regression(**EXAMPLES[number] | changes, random_state=seed)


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


# Each real table's file, response, unused columns and parameters. Text columns become dummies.
REAL_TABLES: dict[str, tuple[str, str, list[str], dict[str, Any]]] = {
    "munnell": ("munnell", "", [], {"group": "state"}),
    "munnell, raw": ("munnell", "gsp", ["st_abb"], {"group": "state"}),
    "wages": ("wage_panel", "", [], {"group": "nr"}),
    "dental": ("dental", "", [], {"group": "subject"}),
    "sleepstudy": ("sleepstudy", "", [], {"group": "subject"}),
    "beijing_monthly_design": ("beijing_monthly_design.csv", "y", [], {"group": "station"}),
    "beijing_daily": ("beijing_daily.csv", "pm25", ["date", "pm10"], {"group": "station"}),
    "castnet_annual_design": ("castnet_annual_design.csv", "y", [], {"group": "site"}),
    "castnet_annual": (
        "castnet_annual.csv", "tno3", ["dateon", "dateoff", "no3", "hno3"], {"group": "site"}
    ),
    "parkinsons": (
        "parkinsons_telemonitoring.csv", "total_updrs", ["motor_updrs"], {"group": "subject"}
    ),
    "riboflavin": (
        "riboflavin_v100.csv", "log_riboflavin", [], {"group": "batch", "random": "intercept"}
    ),
    "star": ("star_kindergarten.csv", "math", ["tch"], {"group": "sch"}),
    "egsingle": ("egsingle.csv", "math", ["schoolid"], {"group": "childid"}),
    "hsb82": ("hsb82.csv", "mAch", ["ses"], {"group": "school"}),
    "chem97": ("chem97.csv", "score", ["lea"], {"group": "school"}),
    "milk": ("milk.csv", "protein", [], {"group": "Cow"}),
}  # fmt: skip


def real_tables(
    names: Iterable[str] | None = None,
) -> Iterator[tuple[str, pd.DataFrame, pd.Series, dict[str, Any]]]:
    """The name, X, y and parameters of each real table that is at hand."""
    for name in names or REAL_TABLES:
        file, response, unused, params = REAL_TABLES[name]
        if file.endswith(".csv"):
            frame = external(file)
        else:
            bundled = getattr(datasets, f"load_{file}")()
            frame = bundled.frame if response else bundled.data.assign(y=bundled.target)
        if frame is not None:
            frame = frame.drop(columns=unused).dropna()
            y, labels = frame.pop(response or "y"), frame.pop(params["group"])
            yield name, pd.get_dummies(frame, drop_first=True).join(labels), y, params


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


def draw(rng: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    """Responses of a family. The gamma and the negative binomial have a shape of 2."""
    if family == "binomial":
        return rng.binomial(1, 1 / (1 + np.exp(-eta)))
    mean = np.exp(eta) if family == "poisson" else rng.gamma(2.0, np.exp(eta) / 2)
    return mean if family == "gamma" else rng.poisson(mean)


def family_table(family: str, seed: int, n_groups: int = 50) -> pd.DataFrame:
    """Groups of ten rows, with slopes of 0.5 on a covariate and on an arm of whole groups."""
    rng, g = np.random.default_rng(seed), np.arange(10 * n_groups) // 10
    x = rng.normal(size=len(g))
    eta = 0.3 + 0.5 * x + 0.5 * (g % 2) + 0.7 * rng.normal(size=n_groups)[g]
    return pd.DataFrame({"y": draw(rng, family, eta), "x": x, "arm": g % 2, "g": g})


def crossed_table(n_rows: int, *, is_skewed: bool = False) -> pd.DataFrame:
    """Two crossed factors, with a level for every 20 and every 50 rows, even or by Zipf's law."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["x1", "x2", "x3"])
    table["y"] = table @ [1.0, 0.5, 0.0] + rng.normal(size=n_rows)
    for name, count, sd in [("a", n_rows // 20, 0.7), ("b", n_rows // 50, 0.5)]:
        shares = 1 / np.arange(1.0, count + 1) ** is_skewed
        table[name] = rng.choice(count, n_rows, p=shares / shares.sum())
        table["y"] += sd * rng.normal(size=count)[table[name]]
    return table
