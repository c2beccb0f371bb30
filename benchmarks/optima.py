"""Small simulated designs, many with two optima: sklmm's deviance beside lme4's or nlme's.

Even seeds are fitted by ML and odd ones by REML. lme4 gets two optimizers, and its better counts.
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from common import repeat, show
from numpy.random import Generator

import sklmm
from sklmm.exceptions import GroupsWarning

ABOVE = 0.01  # a deviance further above R's is that of a worse optimum


@dataclass(frozen=True)
class Design:
    data: pd.DataFrame
    bars: dict[str, str]  # each factor's random effects
    params: dict = field(default_factory=dict)
    fixed: str = "y ~ x + z + f"

    @property
    def formula(self) -> str:
        return " + ".join([self.fixed, *(f"({own} | {name})" for name, own in self.bars.items())])


def _codes(rng: Generator, count: int, most: int) -> np.ndarray:
    """Groups of one size, or of sizes from 1 to twice that."""
    size = rng.integers(3, most + 1)
    sizes = np.full(count, size) if rng.random() < 0.5 else rng.integers(1, 2 * size, count)
    return np.repeat(np.arange(count), np.maximum(sizes, [4] * 2 + [1] * (count - 2)))


def _table(
    rng: Generator, bars: dict[str, str], opposed: float, **codes: np.ndarray
) -> pd.DataFrame:
    """With the chance ``opposed``, a factor's groups with a high x have a low level."""
    n = len(codes["a"])
    data = pd.DataFrame({**codes, "x": rng.normal(size=n), "z": rng.normal(size=n)})
    data["f"] = rng.permutation(np.resize(["p", "q", "r"], n))
    y = 0.5 * data["z"] + (data["f"] == "q")
    for own in codes.values():
        if rng.random() < opposed:
            level, spread = rng.normal(size=own.max() + 1)[own], rng.uniform(1, 6)
            data["x"] += spread * level
            y -= rng.uniform(1, 3) * spread * level
    for name, effects in bars.items():
        for effect in effects.removeprefix("0 + ").split(" + "):
            sd = rng.choice([0, 0.3, 1, 3])
            y += rng.normal(0, sd, codes[name].max() + 1)[codes[name]] * data.get(effect, 1.0)
    return data.assign(y=y + data["x"], error=rng.normal(size=n))


def _design(data: pd.DataFrame, bars: dict[str, str], **params: str) -> Design:
    return Design(data.assign(y=data["y"] + data.pop("error")), bars, params)


def opposed_slopes(rng: Generator) -> Design:
    bars = {"a": rng.choice(["1", "1", "1 + z", "1 + x"])}
    return _design(_table(rng, bars, 1.0, a=_codes(rng, rng.integers(10, 100), 7)), bars)


def nested(rng: Generator) -> Design:
    outer = _codes(rng, rng.integers(5, 12), 4)
    inner, bars = _codes(rng, len(outer), 5), {"a": "1", "b": "1"}
    return _design(_table(rng, bars, 0.4, a=outer[inner], b=inner), bars)


def _crossing(rng: Generator) -> dict[str, np.ndarray]:
    a = _codes(rng, rng.integers(6, 20), 8)
    return {"a": a, "b": rng.permutation(np.arange(len(a)) % rng.integers(5, 12))}


def crossed(rng: Generator) -> Design:
    bars = {"a": "1", "b": "1"}
    return _design(_table(rng, bars, 0.4, **_crossing(rng)), bars)


def several_slopes(rng: Generator) -> Design:
    bars = {"a": rng.choice(["1 + x", "1 + z"]), "b": rng.choice(["1", "1 + x", "0 + z"])}
    return _design(_table(rng, bars, 0.3, **_crossing(rng)), bars)


def few_groups(rng: Generator) -> Design:
    bars = {"a": rng.choice(["1", "1 + x", "1 + x + z"])}
    return _design(_table(rng, bars, 0.4, a=_codes(rng, rng.integers(3, 7), 14).repeat(2)), bars)


def unequal_variances(rng: Generator) -> Design:
    bars = {"a": rng.choice(["1", "1 + x"])}
    data = _table(rng, bars, 0.4, a=_codes(rng, rng.integers(10, 30), 9))
    data["error"] *= data["f"].map({"p": 1, "q": rng.uniform(0.3, 1), "r": rng.uniform(1, 5)})
    return _design(data, bars, variance_by="f")


def serial_errors(rng: Generator) -> Design:
    bars, rho = {"a": rng.choice(["1", "1 + x"])}, rng.uniform(-0.5, 0.95)
    data = _table(rng, bars, 0.4, a=_codes(rng, rng.integers(10, 30), 9))
    data["t"], errors = data.groupby("a").cumcount(), data["error"].to_numpy(copy=True)
    for row in np.flatnonzero(data["t"]):
        errors[row] = rho * errors[row - 1] + (1 - rho**2) ** 0.5 * errors[row]
    return _design(data.assign(error=errors), bars, time="t", correlation="ar1")


KINDS: list[Callable[[Generator], Design]] = [
    opposed_slopes,
    nested,
    crossed,
    several_slopes,
    few_groups,
    unequal_variances,
    serial_errors,
]


def design_of(seed: int) -> Design:
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))


def deviances_in_r(seeds: range) -> list[float | None]:
    """None where R fails."""
    with tempfile.TemporaryDirectory() as folder:
        jobs = []
        for seed in seeds:
            (design := design_of(seed)).data.to_csv(Path(folder, f"{seed}.csv"), index=False)
            job = {"seed": seed, "formula": design.formula, "fixed": design.fixed}
            jobs.append(job | {"bar": design.bars["a"], **design.params})
        Path(folder, "jobs.json").write_text(json.dumps(jobs))
        command = ["Rscript", Path(__file__).with_name("side_by_side") / "optima.R", folder]
        return json.loads(subprocess.check_output(command))


def fit_here(seed: int) -> tuple[float, bool]:
    """The deviance, and whether there was a warning. One about few groups says nothing of this."""
    design = design_of(seed)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", GroupsWarning)
        model = sklmm.lmer(design.formula, design.data, reml=seed % 2 == 1, **design.params)
    return -2 * model.loglik_, bool(seen)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a file that keeps R's deviances for another run")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.designs)
    is_kept = args.keep and args.keep.exists()
    theirs = json.loads(args.keep.read_text()) if is_kept else deviances_in_r(seeds)
    if args.keep:
        args.keep.write_text(json.dumps(theirs))
    table = pd.DataFrame(repeat(fit_here, seeds), seeds, ["deviance", "warned"])
    table["design"] = [KINDS[seed % len(KINDS)].__name__ for seed in seeds]
    table["gap"] = table["deviance"] - np.array(theirs, dtype=float)
    counts = {
        "designs": True,
        "R fails": table["gap"].isna(),
        "above R, silent": (table["gap"] > ABOVE) & ~table["warned"],
        "above R, warned": (table["gap"] > ABOVE) & table["warned"],
        "below R": table["gap"] < -ABOVE,
    }
    totals = pd.DataFrame(counts).groupby(table["design"], sort=False).sum()
    totals.loc["all"] = totals.sum()
    show(totals.reset_index().to_dict("records"))
    if len(above := table[table["gap"] > ABOVE]):
        show(above.reset_index(names="seed").to_dict("records"))


if __name__ == "__main__":
    main()
