"""Binary and count responses: selection, coverage, calibration and the verdict."""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import draw, family_table, repeat, show

import sklmm

FAMILIES = ["binomial", "poisson", "negative_binomial", "gamma"]
STATED = "y ~ x + arm + (1 | g)"


def selected(family: str, sizes: list[int], count: int, size: float, seed: int) -> dict:
    """Two true slopes, and random effects on them and the intercept, among so many candidates."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    X = pd.DataFrame(rng.normal(size=(len(g), count))).add_prefix("x")
    effects = size * rng.normal(size=(len(sizes), 3))[g]
    y = draw(rng, family, effects[:, 0] + ((size + effects[:, 1:]) * X[["x0", "x1"]]).sum(axis=1))
    params = {"covariance": "diagonal", "keep_random": ["intercept"]}
    kind = (
        sklmm.GeneralizedMixedLassoRegressor if family == "poisson" else sklmm.MixedLassoClassifier
    )
    start = time.perf_counter()
    model = kind("g", refit="stepwise", **params).fit(X.assign(g=g), y)
    result, truth = {"seconds": time.perf_counter() - start, "exact": 100.0}, {"x0", "x1"}
    for name in ("fixed", "random"):
        chosen = set(getattr(model, f"selected_{name}_")) - {"intercept"}
        result[f"true {name}"] = 50 * len(chosen & truth)
        result[f"false {name}"] = 100 * len(chosen - truth) / (count - 2)
        result["exact"] *= chosen == truth
    return result


def selection(runs: int) -> None:
    uneven = [167] + [37] * 9
    designs = {
        "binary, 10 candidates": ("binomial", uneven, 10, 1.0),
        "binary, 50 candidates": ("binomial", uneven, 50, 1.0),
        "Poisson": ("poisson", [10] * 60, 10, 0.5),
    }
    tables = {k: repeat(partial(selected, *each), range(runs // 4)) for k, each in designs.items()}
    show([{"design": name, **pd.DataFrame(each).mean()} for name, each in tables.items()])


def covers(family: str, seed: int) -> dict:
    table = sklmm.glmer(STATED, family_table(family, seed), family).summary().fixed_effects
    return (100 * ((table["lower"] < 0.5) & (table["upper"] > 0.5)))[["x", "arm"]].to_dict()


def coverage(runs: int) -> None:
    tables = {each: repeat(partial(covers, each), range(10 * runs)) for each in FAMILIES}
    show([{"family": name, **pd.DataFrame(each).mean()} for name, each in tables.items()])


def forecasts(seed: int) -> pd.DataFrame:
    model = sklmm.glmer(STATED, family_table("binomial", seed), "binomial")
    new = family_table("binomial", seed + 10**6).eval("g = g + 50")
    return new.assign(chance=model.predict_proba(new)[:, 1])[["chance", "y"]]


def calibration(runs: int) -> None:
    table = pd.concat(repeat(forecasts, range(runs)))
    show(table.groupby(pd.qcut(table["chance"], 5), observed=True).mean().to_dict("records"))


def leading(truth: str, family: str, seed: int) -> str:
    data = family_table(truth, seed)
    found = sklmm.diagnose(sklmm.glmer(STATED, data, family), data).verdict
    return found[0].kind if found else "none"


def verdict(runs: int) -> None:
    rows = []
    for truth, family in [*zip(FAMILIES, FAMILIES, strict=True), ("negative_binomial", "poisson")]:
        kinds = pd.Series(repeat(partial(leading, truth, family), range(runs // 4)))
        rows.append({"truth": truth, "fit": family, **100 * kinds.value_counts(normalize=True)})
    show(rows)


PARTS = {each.__name__: each for each in (selection, coverage, calibration, verdict)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=400, help="some parts take a multiple of them")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in args.parts:
        PARTS[part](args.runs)
