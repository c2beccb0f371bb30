"""Does a planted fault lead the report's verdict? And do its cures help on real data?"""

import argparse
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import example, external, long_table, repeat, show, timed

import sklmm

FAULTS = {
    "none": None,
    "curvature": "curvature",
    "variance by a factor": "variance",
    "variance with the fit": "variance",
    "AR(1)": "serial",
    "an outlying group": "outlying groups",
    "t(3) errors": "tails",
    "skewed errors": "skewness",
    "a near copy of x1": "collinearity",
}


def planted(fault: str, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """Example 2 with an idle time and an idle two-level factor."""
    simulated, rng = example(2, seed, noise=0.0), np.random.default_rng(seed)
    X, mean = simulated.data, simulated.target
    X["t"], X["arm"] = np.tile(np.arange(10), 60), np.where(X["group"] % 2, "a", "b")
    errors = rng.normal(size=(60, 10))
    for t in range(1, 10) if fault == "AR(1)" else ():
        errors[:, t] = 0.6 * errors[:, t - 1] + 0.8 * errors[:, t]
    errors = errors.ravel()
    if fault == "a near copy of x1":
        X["x9"] = X["x1"] + 0.1 * X["x9"]
    changed = {
        "curvature": errors + 0.4 * X["x1"] ** 2,
        "variance by a factor": errors * np.where(X["arm"] == "a", 2, 1),
        "variance with the fit": errors * np.exp(0.4 * (mean - mean.mean()) / mean.std()),
        "an outlying group": errors + 20 * (X["group"] == 0),
        "t(3) errors": rng.standard_t(3, 600),
        "skewed errors": rng.gamma(4, 0.5, 600),
    }
    return X, mean + changed.get(fault, errors)


def leading(fault: str, seed: int) -> str | None:
    X, y = planted(fault, seed)
    model = sklmm.MixedLassoRegressor("group", random=["z1", "z2", "z3"]).fit(X, y)
    return next((each.kind for each in sklmm.diagnose(model, X, y).verdict), None)


def calibration(runs: int) -> None:
    rows = []
    for fault, kind in FAULTS.items():
        counts = Counter(repeat(partial(leading, fault), range(runs)))
        rows.append(
            {"fault": fault, "right, %": 100 * counts.pop(kind, 0) / runs, "else": dict(counts)}
        )
    show(rows)


def chickweight() -> None:
    if (data := external("chickweight.csv")) is None:
        return
    model = sklmm.select("weight ~ Time * C(Diet) + (Time | Chick)", data)
    scope: dict[str, Any] = {"sklmm": sklmm, "np": np, "pd": pd, "data": data, "model": model}
    for _ in range(3):
        verdict = sklmm.diagnose(scope["model"], data).verdict
        print(f"BIC {scope['model'].criterion_:.1f}:", [each.kind for each in verdict])
        if not verdict:
            return
        print(verdict[0].text, verdict[0].cure, sep="\n")
        exec(verdict[0].cure, scope)
    print(f"BIC {scope['model'].criterion_:.1f}\n")


def large() -> None:
    X, y = long_table(100_000, 2000)
    model = sklmm.MixedLassoRegressor("group", random=["x1", "x2"]).fit(X, y)
    page, seconds = timed(lambda: sklmm.diagnose(model, X, y).to_html())
    show([{"rows": len(X), "seconds": seconds, "MB": len(page) / 1e6}])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    chickweight()
    large()
    calibration(parser.parse_args().runs)
