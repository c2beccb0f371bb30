"""How often each setting finds exactly the true model, on simulated data."""

import argparse
import itertools
from functools import partial
from typing import Any

import numpy as np
from common import EXAMPLES, example, fit_example, is_exact, repeat, show

from sklmm import MixedLassoRegressor


def run(number: int, params: dict[str, Any], seed: int) -> tuple[bool, bool]:
    simulated = example(number, seed)
    model = fit_example(MixedLassoRegressor, simulated, **params)
    return is_exact(model, simulated), model.converged_


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--methods", nargs="+", default=["path", "em"])
    parser.add_argument("--default-only", action="store_true")
    args = parser.parse_args()
    grid = itertools.product(args.methods, [False, True, "stepwise"], ["bic", "ebic", "aic"])
    rows = []
    for method, refit, criterion in list(grid)[: 1 if args.default_only else None]:
        params = {"method": method, "refit": refit, "criterion": criterion}
        row: dict[str, Any] = {**params, "unconverged": 0}
        for number in EXAMPLES:
            exact, converged = np.transpose(repeat(partial(run, number, params), range(args.runs)))
            row[f"example {number}, %"] = 100 * exact.mean()
            row["unconverged"] += (~converged).sum()
        rows.append(row)
    show(rows)


if __name__ == "__main__":
    main()
