"""Selection under contamination, and the price of robustness on clean simulated data."""

import argparse
from functools import partial
from typing import Any

import numpy as np
from common import example, fit_example, is_exact, repeat, show

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor

SCENARIOS: dict[str, dict[str, Any]] = {
    "clean": {},
    "response outliers": {"outliers": 0.05},
    "leverage points": {"leverage_points": 0.05},
    "t(3) errors": {"noise_df": 3},
}
MODELS: dict[str, tuple[type, str]] = {
    "robust": (RobustMixedLassoRegressor, "path"),
    "ordinary": (MixedLassoRegressor, "path"),
    "robust em": (RobustMixedLassoRegressor, "em"),
    "ordinary em": (MixedLassoRegressor, "em"),
}


def select(number: int, scenario: str, name: str, seed: int) -> list[float]:
    simulated = example(number, seed, **SCENARIOS[scenario])
    estimator, method = MODELS[name]
    model = fit_example(estimator, simulated, method=method)
    return [is_exact(model, simulated), model.converged_]


def estimate(number: int, c: float | None, seed: int) -> list[float]:
    simulated = example(number, seed)
    if c is None:
        model = fit_example(MixedLassoRegressor, simulated)
    else:
        model = fit_example(RobustMixedLassoRegressor, simulated, c=c)
    truth = simulated.coef
    table = model.summary().fixed_effects.reindex(simulated.true_fixed)
    covered = truth[table.index].between(table["lower"], table["upper"])
    return [model.sigma2_, ((model.coef_[: len(truth)] - truth) ** 2).sum(), covered.mean()]


def select_among_ten_slopes(n_groups: int, seed: int) -> list[float]:
    """Example 3 with outliers: its ten random candidates can absorb all five rows of a group."""
    simulated = example(3, seed, outliers=0.05, n_groups=n_groups)
    model = fit_example(RobustMixedLassoRegressor, simulated)
    is_empty = not model.selected_fixed_ and not model.selected_random_
    return [is_exact(model, simulated), not model.selected_fixed_, is_empty]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--clean-runs", type=int, default=400)
    parser.add_argument("--models", nargs="+", default=list(MODELS))
    args = parser.parse_args()
    rows = []
    for number in (2, 1):
        for scenario in SCENARIOS:
            row: dict[str, Any] = {"example": number, "data": scenario, "unconverged": 0}
            for name in args.models:
                found = np.array(repeat(partial(select, number, scenario, name), range(args.runs)))
                row[f"{name}, %"] = 100 * found[:, 0].mean()
                row["unconverged"] += int((found[:, 1] == 0).sum())
            rows.append(row)
    show(rows)
    rows = []
    for n_groups in (60, 30):
        found = np.array(repeat(partial(select_among_ten_slopes, n_groups), range(args.runs)))
        shares = zip(["exact, %", "no fixed effect, %", "empty, %"], found.mean(0), strict=True)
        rows.append({"Example 3, groups": n_groups} | {name: 100 * at for name, at in shares})
    show(rows)
    rows = []
    for number in (2, 1):
        for c in (None, 1.345, 2.0, 3.0):
            found = np.array(repeat(partial(estimate, number, c), range(args.clean_runs)))
            sigma2, error, coverage = found.mean(axis=0)
            if c is None:
                ordinary = error
            rows.append(
                {
                    "example": number,
                    "c": c or "ordinary",
                    "mean sigma2 (truth 1)": round(sigma2, 3),
                    "MSE over ordinary": round(error / ordinary, 3),
                    "coverage, %": round(100 * coverage, 1),
                }
            )
    show(rows)


if __name__ == "__main__":
    main()
