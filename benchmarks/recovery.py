"""How often each setting finds the true model and its intervals cover, on simulated data."""

import argparse
import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import EXAMPLES, example, fit_example, is_exact, repeat, show

from sklmm import MixedLassoRegressor


def _record(model: Any, truth: Any, is_right: bool) -> list[float]:
    """Exact recovery, convergence, and the coverage of the true fixed effects."""
    table = model.summary().fixed_effects.reindex(truth.index)  # a dropped effect is not covered
    return [is_right, model.converged_, truth.between(table["lower"], table["upper"]).mean()]


def bondell(number: int, params: dict[str, Any], seed: int) -> list[float]:
    simulated = example(number, seed)
    model = fit_example(MixedLassoRegressor, simulated, **params)
    return _record(model, simulated.coef[simulated.true_fixed], is_exact(model, simulated))


def small_slopes(params: dict[str, Any], seed: int) -> list[float]:
    """20 groups of 60. One slope has mean 1 and SD 0.5; seven have mean 0 and SD 0.12."""
    rng = np.random.default_rng(seed)
    codes, x = np.repeat(np.arange(20), 60), rng.normal(size=(1200, 8))
    slopes = rng.normal(size=(20, 8)) * ([0.5] + [0.12] * 7) + np.eye(8)[0]
    y = (x * slopes[codes]).sum(axis=1) + rng.normal(size=20)[codes] + rng.normal(size=1200)
    model = MixedLassoRegressor("g", **params).fit(
        pd.DataFrame(x).add_prefix("x").assign(g=codes), y
    )
    return _record(model, pd.Series({"x0": 1.0}), model.selected_fixed_ == ["x0"])


SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "ebic": {"criterion": "ebic"},
    "refit": {"refit": True, "reml": True},
    "stepwise": {"refit": "stepwise"},
    "select": {"refit": "stepwise", "reml": True},
    "stepwise-ebic": {"refit": "stepwise", "criterion": "ebic"},
    "aic": {"criterion": "aic"},
    "em": {"method": "em"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    args = parser.parse_args()
    designs = {f"example {number}": partial(bondell, number) for number in EXAMPLES}
    rows = []
    for setting, (design, run) in itertools.product(
        args.settings, (designs | {"small slopes": small_slopes}).items()
    ):
        results = repeat(partial(run, SETTINGS[setting]), range(args.runs))
        exact, converged, covered = 100 * np.mean(results, axis=0)
        rows.append(
            {
                "setting": setting,
                "design": design,
                "exact, %": exact,
                "covered, %": covered,
                "converged, %": converged,
            }
        )
    show(rows)


if __name__ == "__main__":
    main()
