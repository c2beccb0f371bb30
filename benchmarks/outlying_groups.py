"""Outlying groups in simulated data, the price on clean data, and the fits of robustlmm."""

import argparse
import json
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import example, is_exact, repeat, show, timed

import sklmm

FORMULA = "y ~ 0 + " + " + ".join(f"x{j}" for j in range(1, 10)) + " + (z1 + z2 + z3 | group)"
TRUE_SDS = np.array([3.0, 2.0, 1.0])
SCENARIOS = ("shifted", "wild slope", "noisy", "all three", "15% shifted", "30% shifted")
STORED = Path(__file__).parents[1] / "tests/reference/robustlmm.json"
RLMER = """library(robustlmm)
data <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- rlmer(reaction ~ days + (days | subject), data))[["elapsed"]]
cat(fixef(fit), sigma(fit), attr(VarCorr(fit)$subject, "stddev"), seconds)"""


def contaminated(scenario: str, seed: int) -> tuple[Any, np.ndarray]:
    """Example 2 with its first groups spoiled, and their labels."""
    rows = {"outliers": 0.05, "leverage_points": 0.05} if scenario == "all three" else {}
    simulated = example(2, seed, **rows)
    frame = simulated.frame
    planted = np.arange(round(0.6 * (int(scenario[:2]) if "%" in scenario else 5)))
    noise = 10 * np.random.default_rng(seed).normal(size=len(frame))
    change = {"wild slope": 15 * frame["z1"], "noisy": noise}.get(scenario, 20.0)
    frame["y"] += change * frame["group"].isin(planted)
    return simulated, planted


def sds(model: Any) -> np.ndarray:
    return np.diag(model.random_cov_)[:3] ** 0.5


def spoiled(scenario: str, params: dict[str, Any], seed: int) -> list[float]:
    simulated, planted = contaminated(scenario, seed)
    model = sklmm.select(FORMULA, simulated.frame, robust=True, **params)
    named = model.group_weights_ < 1
    others = named.drop(planted).mean()
    return [
        is_exact(model, simulated),
        named[planted].mean(),
        others,
        model.converged_,
        *sds(model),
    ]


def clean(params: dict[str, Any], seed: int) -> list[float]:
    simulated = example(2, seed)
    model, truth = sklmm.select(FORMULA, simulated.frame, **params), simulated.coef
    table = model.summary().fixed_effects.reindex(simulated.true_fixed)
    covered = truth[table.index].between(table["lower"], table["upper"]).mean()
    error = ((model.coef_[: len(truth)] - truth) ** 2).sum()
    return [error, covered, *sds(model) ** 2, model.sigma2_]


def contamination(runs: int) -> None:
    rows = []
    for scenario, params in [("shifted", {"c_group": np.inf}), *((each, {}) for each in SCENARIOS)]:
        count = runs // 4 if "%" in scenario else runs
        results = np.array(repeat(partial(spoiled, scenario, params), range(count)))
        names = ["exact, %", "planted named, %", "others named, %", "converged, %"]
        shares = dict(zip(names, (100 * results[:, :4].mean(axis=0)).round(1), strict=True))
        ratios = (np.median(results[:, 4:], axis=0) / TRUE_SDS).round(3)
        rows.append(
            {"groups": scenario, "runs": count, **params, **shares, "median sd / truth": ratios}
        )
    show(rows)


def price(runs: int) -> None:
    ordinary, robust = (
        np.mean(repeat(partial(clean, {"robust": flag}), range(runs)), axis=0)
        for flag in (False, True)
    )
    ratios = (robust / ordinary).round(3)
    coverage = {"coverage, %": 100 * robust[1], "ordinary coverage, %": 100 * ordinary[1]}
    show([{"MSE / ordinary": ratios[0], "variances / ordinary": ratios[2:], **coverage}])


def live_robustlmm(data: Any) -> list[float] | None:
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv")
        command = ["Rscript", "-e", RLMER, str(path)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    return None if done.returncode else [float(each) for each in done.stdout.split()]


def peers() -> None:
    stored, rows = json.loads(STORED.read_text()), []
    names = ["intercept", "days", "sigma", "sd intercept", "sd days", "seconds"]
    for case in ("clean", "contaminated"):
        data = sklmm.datasets.load_sleepstudy().frame
        if case == "contaminated":
            data.loc[6::20, "reaction"] *= 10
        fits = {
            f"{name}, stored": [*fit["coef"], fit["sigma"], *fit["random_sd"], np.nan]
            for name, fit in stored[case].items()
        }
        if (live := live_robustlmm(data)) is None:
            print("skipped: robustlmm is not installed")
        else:
            fits["robustlmm, live"] = live
        model, seconds = timed(
            partial(sklmm.lmer, "reaction ~ days + (days | subject)", data, robust=True)
        )
        fits["sklmm"] = [
            model.intercept_,
            model.coef_[-1],
            model.sigma2_**0.5,
            *sds(model),
            seconds,
        ]
        rows += [
            {"data": case, "fit": name, **dict(zip(names, np.round(fit, 2), strict=True))}
            for name, fit in fits.items()
        ]
    show(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--parts", nargs="+", default=["contamination", "price", "peers"])
    args = parser.parse_args()
    for part in args.parts:
        {
            "contamination": partial(contamination, args.runs),
            "price": partial(price, args.runs),
            "peers": peers,
        }[part]()


if __name__ == "__main__":
    main()
