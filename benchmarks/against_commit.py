"""This checkout beside another commit's: the same fits on real tables, and the time they take.

Pass the folder of the other checkout. Each one runs in processes of its own.
"""

import argparse
import itertools
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import RANDOM, REAL_TABLES, long_table, race, real_tables, show, timed
from side_by_side.work import MODELS, table_of
from sklearn.model_selection import GridSearchCV, KFold

import sklmm
from sklmm.datasets import make_mixed_regression

TWELVE = [name for name in REAL_TABLES if name not in ("star", "parkinsons", "egsingle", "chem97")]
ESTIMATORS = [sklmm.MixedLassoRegressor, sklmm.RobustMixedLassoRegressor]
LAMS = np.geomspace(0.1, 100, 10)
IMPORT = "import time; t = time.perf_counter(); import sklmm; print(time.perf_counter() - t)"
SETTINGS: list[dict[str, Any]] = [
    {},
    {"lam": 0, "reml": True},
    {"lam": 1},
    {"method": "em", "bound": [0.8, 0.4], "max_iter": 20},
    {"covariance": "diagonal", "refit": "stepwise", "reml": True},
]


def large_fits() -> Iterator[tuple[str, Callable[[], Any]]]:
    X, y = long_table(1_000_000, 20_000)
    for name, estimator in zip(["ordinary", "robust"], ESTIMATORS, strict=True):
        yield f"a million rows, {name}", partial(estimator("group", random=RANDOM).fit, X, y)
    for count, covariance in [(50, "full"), (500, "diagonal")]:
        wide = make_mixed_regression(200, 100, count - 1, coef=[1] * 5, random_state=0)
        model = sklmm.MixedLassoRegressor("group", covariance=covariance)
        yield f"{count} random, {covariance}", partial(model.fit, wide.data, wide.target)


def real_fits() -> Iterator[tuple[str, Callable[[], Any]]]:
    for (name, X, y, params), estimator, setting in itertools.product(
        real_tables(TWELVE), ESTIMATORS, SETTINGS
    ):
        model = estimator(**params, **setting)
        if setting.get("lam") != 0 or X.shape[1] < len(X):
            yield f"{name}, {estimator.__name__}, {setting}", partial(model.fit, X, y)
    for name, stated in MODELS.items() if hasattr(sklmm, "lmer") else ():
        if (table := table_of(name)) is not None:
            errors = {"time": stated.time, "correlation": "ar1"} if stated.time else {}
            for function in (sklmm.lmer, sklmm.select):
                yield (
                    f"{name}, {function.__name__}",
                    partial(function, stated.formula, table, **errors),
                )


def fits() -> dict:
    results = {}
    for name, fit in itertools.chain(real_fits(), large_fits()):
        model = fit()
        results[name] = (
            (model.selected_fixed_, model.selected_random_),
            np.append(model.intercept_, model.coef_),
            np.append(model.intercept_se_, model.coef_se_),
        )
    return results


def times() -> dict:
    """The grid search runs once in a process, because a second one would find its paths kept."""
    imports = [subprocess.check_output([sys.executable, "-P", "-c", IMPORT]) for _ in range(9)]
    results = {"import sklmm": float(np.median([float(each) for each in imports]))}
    for name, X, y, params in real_tables(["beijing_monthly_design"]):
        search = partial(sklmm.MixedLassoRegressor(**params).fit, X, y)
        results[name] = race([search], repeats=15)[0]
    for _, X, y, params in real_tables(["castnet_annual_design"]):
        folds = KFold(10, shuffle=True, random_state=0)
        grid = GridSearchCV(sklmm.MixedLassoRegressor(**params), {"lam": LAMS}, cv=folds)
        results["grid search"] = timed(partial(grid.fit, X, y))[1]
    return results | {name: timed(fit)[1] for name, fit in large_fits()}


def run_in(checkout: Path, part: str) -> dict:
    command, environment = (
        [sys.executable, __file__, "--child", part],
        {**os.environ, "PYTHONPATH": str(checkout)},
    )
    return pickle.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def compare_fits(checkouts: list[Path]) -> None:
    ours, theirs = (run_in(checkout, "fits") for checkout in checkouts)
    rows = []
    for key in ours.keys() & theirs.keys():
        selection, coef, error = ours[key]
        gap = np.abs(coef - theirs[key][1]) / np.where(error > 0, error, np.inf)
        same = selection == theirs[key][0]
        rows.append({"fit": key, "same selection": same, "gap in SEs": gap.max()})
    print(f"{sum(row['same selection'] for row in rows)} of {len(rows)} agree. Largest gaps:")
    show(sorted(rows, key=lambda row: -row["gap in SEs"])[:5])


def compare_times(checkouts: list[Path], rounds: int) -> None:
    runs = [[run_in(checkout, "times") for checkout in checkouts] for _ in range(rounds)]
    rows = []
    for name in runs[0][0]:
        ours, theirs = np.median([[each[name] for each in run] for run in runs], axis=0)
        rows.append({"work": name, "here": ours, "there": theirs, "times faster": theirs / ours})
    show(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?")
    parser.add_argument("--parts", nargs="+", choices=["fits", "times"], default=["fits", "times"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.child:
        output, sys.stdout = sys.stdout.buffer, sys.stderr
        pickle.dump({"fits": fits, "times": times}[args.child](), output)
    else:
        both = [Path(__file__).resolve().parents[1], args.other.resolve()]
        if "fits" in args.parts:
            compare_fits(both)
        if "times" in args.parts:
            compare_times(both, args.rounds)
