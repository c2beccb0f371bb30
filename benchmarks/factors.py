"""Several grouping factors: growth with size, recovery, and kb07."""

import argparse
import json
import resource
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
from common import external, repeat, show, timed

import sklmm


def two_factors(outer: np.ndarray, inner: np.ndarray, n_columns: int, seed: int) -> pd.DataFrame:
    """x1 and x2 have fixed effects of 1. x1 varies by the outer factor, and x2 by the inner."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_columns, len(outer)))
    y = x[0] + x[1] + rng.normal(size=len(outer))
    for codes, column in [(outer, x[0]), (inner, x[1])]:
        effects = rng.multivariate_normal([0, 0], [[1, 0.15], [0.15, 0.25]], codes.max() + 1)
        y += effects[codes, 0] + effects[codes, 1] * column
    table = pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(n_columns)], copy=False)
    return table.assign(outer=outer, inner=inner, y=y)


def _recovered(design: str, seed: int) -> bool:
    rows = np.arange(2000 if design == "nested" else 1600)
    codes = (rows // 50, rows // 10) if design == "nested" else (rows // 40, rows % 40)
    slopes = "x1 + x2 + x3"
    formula = f"y ~ . + ({slopes} | outer) + ({slopes} | inner)"
    model = sklmm.select(formula, two_factors(*codes, 9, seed))
    truth = ["intercept | outer", "x1 | outer", "intercept | inner", "x2 | inner"]
    return (model.selected_fixed_, model.selected_random_) == (["x1", "x2"], truth)


def recovery() -> None:
    runs = {each: repeat(partial(_recovered, each), range(100)) for each in ("nested", "crossed")}
    show([{"design": name, "exact, %": 100 * np.mean(each)} for name, each in runs.items()])


def _peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def kb07() -> None:
    if (data := external("kb07.csv")) is None:
        return
    formula = "RTtrunc ~ S * P * C + (S * P * C | subj) + (S * P * C | item)"
    model, seconds = timed(lambda: sklmm.select(formula, data))
    reference = sklmm.lmer("RTtrunc ~ S + P + C + (1 | subj) + (P | item)", data)
    row = {"seconds": seconds, "BIC": model.criterion_, "reference BIC": reference.criterion_}
    show([row | {"selected": ", ".join(model.selected_fixed_ + model.selected_random_)}])


def _search(n_rows: int, n_factors: int) -> dict:
    """Classes of about 20 rows, 25 to a school; 20 fixed candidates, and 5 random ones a factor."""
    classes = np.random.default_rng(0).integers(n_rows // 20, size=n_rows)
    X = two_factors(classes // 25, classes, 20, 1)
    y, columns = X.pop("y"), list(X.columns[:20])
    model = sklmm.MixedLassoRegressor(
        ["inner", "outer"][:n_factors], fixed=columns, random=columns[:4]
    )
    seconds = timed(lambda: model.fit(X, y))[1]
    row = {"rows": n_rows, "factors": n_factors, "seconds": seconds, "peak GiB": _peak_gib()}
    return row | {"selected": len(model.selected_fixed_ + model.selected_random_)}


def scale() -> None:
    """Each search has a process of its own, for its peak memory."""
    sizes = [("1000000", "1"), ("1000000", "2"), ("100000", "2")]
    commands = ([sys.executable, __file__, "--search", *each] for each in sizes)
    show([json.loads(subprocess.check_output(command)) for command in commands])


if __name__ == "__main__":
    parts = {each.__name__: each for each in (kb07, scale, recovery)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--search", nargs=2, type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.search:
        print(json.dumps(_search(*args.search)))
    for name in () if args.search else args.parts:
        parts[name]()
