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
from pathlib import Path
from typing import Any

import numpy as np
from common import RANDOM, REAL_TABLES, long_table, race, real_tables, show

import sklmm

TWELVE = [name for name in REAL_TABLES if name not in ("star", "parkinsons", "egsingle", "chem97")]
SETTINGS: list[dict[str, Any]] = [
    {},
    {"method": "em", "bound": [0.8, 0.4], "max_iter": 20},
    {"covariance": "diagonal", "refit": "stepwise", "reml": True},
]


def fits() -> dict:
    results = {}
    estimators = [sklmm.MixedLassoRegressor, sklmm.RobustMixedLassoRegressor]
    for (name, X, y, params), estimator, setting in itertools.product(
        real_tables(TWELVE), estimators, SETTINGS
    ):
        model = estimator(**params, **setting).fit(X, y)
        results[name, estimator.__name__, str(setting)] = (
            (model.selected_fixed_, model.selected_random_),
            np.append(model.intercept_, model.coef_),
            np.append(model.intercept_se_, model.coef_se_),
        )
    return results


def times() -> dict:
    X, y = long_table(1_000_000, 20_000)
    long = sklmm.MixedLassoRegressor("group", random=RANDOM)
    results = {"a million rows": race([lambda: long.fit(X, y)], repeats=1)[0]}
    for name, table, response, params in real_tables(["beijing_monthly_design"]):
        model = sklmm.MixedLassoRegressor(**params)
        results[name] = race([lambda m=model, X=table, y=response: m.fit(X, y)], repeats=15)[0]
    return results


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
    for key, (selection, coef, error) in ours.items():
        gap = np.abs(coef - theirs[key][1]) / np.where(error > 0, error, np.inf)
        same = selection == theirs[key][0]
        rows.append({"fit": ", ".join(key), "same selection": same, "gap in SEs": gap.max()})
    print(f"{sum(row['same selection'] for row in rows)} of {len(rows)} agree. Largest gaps:")
    show(sorted(rows, key=lambda row: -row["gap in SEs"])[:5])


def compare_times(checkouts: list[Path], rounds: int) -> None:
    runs = [[run_in(checkout, "times") for checkout in checkouts] for _ in range(rounds)]
    rows = []
    for name in runs[0][0]:
        ours, theirs = np.median([[each[name] for each in run] for run in runs], axis=0)
        rows.append({"search": name, "here": ours, "there": theirs, "ratio": ours / theirs})
    show(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?")
    parser.add_argument("--parts", nargs="+", choices=["fits", "times"], default=["fits", "times"])
    parser.add_argument("--rounds", type=int, default=5)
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
