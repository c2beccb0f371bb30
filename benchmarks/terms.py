"""Whole terms and their tests: recovery, and false rejections."""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import example, repeat, show

import sklmm

LEVELS = np.array(list("abcd"))


def with_factors(interactions: bool, seed: int) -> list[bool]:
    """Example 2 and three factors of four levels, of which f1 matters and f3 is a group's."""
    simulated, rng = example(2, seed), np.random.default_rng(seed)
    data = simulated.frame
    codes = rng.integers(4, size=(3, len(data)))
    codes[2] = codes[2, data["group"]]
    data = data.assign(**{f"f{k + 1}": LEVELS[each] for k, each in enumerate(codes)})
    data["y"] += np.array([0, 1, -1, 0.5])[codes[0]]
    fixed = [*simulated.fixed, "f1", "f2", "f3", *["x1:f1", "x3:f2", "f1:f2"] * interactions]
    model = sklmm.select(f"y ~ {' + '.join(fixed)} + (z1 + z2 + z3 + f2 | group)", data)
    chosen, random = set(model.selected_fixed_), model.selected_random_
    is_exact = chosen == {*simulated.true_fixed, "f1"} and random == simulated.true_random
    parts = {part for term in chosen for part in term.split(":")} | {"f2"} & set(random)
    return [is_exact, not parts <= chosen or (bool(random) and "intercept" not in random)]


def null_effect(params: dict[str, Any], seed: int) -> bool:
    """10 groups of 4 to 12 rows, five in each arm, and an intraclass correlation of a half."""
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(10), rng.integers(4, 13, 10))
    x, noise = rng.normal(size=(2, len(codes)))
    y = x + rng.normal(size=10)[codes] + noise
    data = pd.DataFrame({"y": y, "x": x, "arm": LEVELS[codes % 2], "g": codes})
    return sklmm.lmer("y ~ x + arm + (1 | g)", data, **params).anova().loc["arm", "p_value"] < 0.05


def recovery() -> None:
    rows = []
    for interactions in (False, True):
        exact, broken = 100 * np.mean(repeat(partial(with_factors, interactions), range(100)), 0)
        rows.append(
            {"interactions": interactions, "exact, %": exact, "hierarchy broken, %": broken}
        )
    show(rows)


def rejections() -> None:
    settings = {"REML": {}, "ML": {"reml": False}, "robust, REML": {"robust": True}}
    runs = {
        name: repeat(partial(null_effect, each), range(1000)) for name, each in settings.items()
    }
    show([{"fit": name, "rejected, %": 100 * np.mean(each)} for name, each in runs.items()])


if __name__ == "__main__":
    parts = {"recovery": recovery, "rejections": rejections}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
