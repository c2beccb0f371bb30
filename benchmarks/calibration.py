"""The diagnostics on simulated data: are they calibrated, and do they find what is planted?"""

import argparse
from functools import partial
from typing import Any

import numpy as np
from common import example, fit_example, repeat, show

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor, diagnose

MODELS = {
    "default": (MixedLassoRegressor, {}),
    "refit": (MixedLassoRegressor, {"refit": True, "reml": True}),
    "robust": (RobustMixedLassoRegressor, {}),
}


def report_on(name: str, simulated: Any) -> Any:
    estimator, params = MODELS[name]
    return diagnose(fit_example(estimator, simulated, **params), simulated.data, simulated.target)


def clean(number: int, name: str, seed: int) -> dict[str, float]:
    report = report_on(name, example(number, seed))
    kinds = ("marginal_std", "conditional_std", "outlier_score", "cholesky")
    values = {key: report.rows[key] for key in kinds}
    values["least_confounded"] = report.residuals.least_confounded_["residual"]
    tests = ("mahalanobis_p", "blup_p", "box_pierce_p", "cooks_p")
    return {
        **{f"variance of {key}": (column**2).mean() for key, column in values.items()},
        **{f"{key} < 0.05, %": 100 * (report.groups[key] < 0.05).mean() for key in tests},
        "no flags, %": 100 * report.flags.empty,
    }


def planted(number: int, name: str, seed: int) -> dict[str, float]:
    """One fault at a time, in the first row or group; the errors have standard deviation 1."""
    found = {}
    for fault in ("row + 10", "group + 18", "group's x times 5"):
        simulated = example(number, seed)
        first = simulated.data["group"] == 0
        if fault == "row + 10":
            simulated.target[0] += 10
        elif fault == "group + 18":  # six standard deviations of the random intercept
            simulated.target[first] += 18
        else:  # the responses follow, so only the leverage is unusual
            x = simulated.data.loc[first, simulated.fixed]
            simulated.target[first] += 4 * x @ simulated.coef
            simulated.data.loc[first, simulated.fixed] = 5 * x
        flags = report_on(name, simulated).flags
        of_group = flags[(flags["level"] == "group") & (flags["group"] == 0)]
        if fault == "row + 10":
            hit = (flags["position"] == 0).any()
        elif fault == "group + 18":
            hit = len(of_group) > 0
        else:
            hit = of_group["measure"].str.startswith("leverage").any()
        found[f"flagged: {fault}, %"] = 100 * hit
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--models", nargs="+", default=list(MODELS))
    args = parser.parse_args()
    table: dict[str, dict[str, Any]] = {}
    for number in (2, 1):
        for name in args.models:
            for study in (clean, planted):
                runs = repeat(partial(study, number, name), range(args.runs))
                for key in runs[0]:
                    mean = round(float(np.mean([run[key] for run in runs])), 3)
                    table.setdefault(key, {"": key})[f"example {number}, {name}"] = mean
    show(list(table.values()))


if __name__ == "__main__":
    main()
