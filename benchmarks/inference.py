"""The level of the tests and intervals on simulated data, and their speed beside R's."""

import argparse
import json
import subprocess
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import EXTERNAL, external, race, repeat, show

import sklmm

GROUPS = np.repeat(np.arange(30), 8)
CORRELATION = 0.5 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
NAMES = [f"x{j + 1}" for j in range(8)]
SIZES = np.array([8, 0, 1.3, 0, -1.3, 0, 1.3, 0])  # in standard errors of the full model
EFFECTS = pd.Series(SIZES * np.sqrt(np.linalg.inv(CORRELATION).diagonal() / 210), NAMES)
MILK = "protein ~ Time * Diet + (Time | Cow)"


def projected(model: sklmm.MixedLassoRegressor, X: pd.DataFrame, mean: pd.Series) -> pd.Series:
    """The selected model's own true coefficients: those of the true mean, by least squares in V."""
    x = X[model.selected_fixed_].assign(intercept=1.0)
    cov = model.sigma2_ * np.eye(len(x)) + model.random_cov_.sum().sum() * (
        GROUPS[:, None] == GROUPS
    )
    solved = np.linalg.solve(cov, x)
    return pd.Series(np.linalg.solve(solved.T @ x, solved.T @ mean), x.columns)


def selected_effects(
    way: str, seed: int, *, only_idle: bool = False, target: str = "selected"
) -> list[dict]:
    """One run's selected effects. The clear one is tested in every fifth run, to save time."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.multivariate_normal(np.zeros(8), CORRELATION, len(GROUPS)), columns=NAMES)
    y = X @ EFFECTS + rng.normal(size=30)[GROUPS] + rng.normal(size=len(GROUPS))
    X["g"], mean = GROUPS, X @ EFFECTS
    if way == "select":
        model = sklmm.select("y ~ . + (1 | g)", X := X.assign(y=y))
    else:
        model = sklmm.MixedLassoRegressor("g", random="intercept").fit(X, y)
    terms = [each for each in model.selected_fixed_ if each != "x1" or seed % 5 == 0]
    if not (terms := [each for each in terms if not (only_idle and EFFECTS[each])]):
        return []
    usual = model.summary().fixed_effects.loc[terms]
    table = sklmm.selective_inference(model, X, y, terms=terms, target=target)
    true, own = EFFECTS[terms], projected(model, X, mean)[terms]
    columns = {
        "true": true,
        "t": usual["t"],
        "covered": true.between(table["lower"], table["upper"]),
        "own coefficient missed": ~own.between(table["lower"], table["upper"]),
        "usually covered": true.between(usual["lower"], usual["upper"]),
        "rejected": table["p_value"] < 0.05,
        "width": (table["upper"] - table["lower"]) / (usual["upper"] - usual["lower"]),
    }
    return pd.DataFrame(columns).reset_index(names="name").to_dict("records")


def after_selection(runs: int) -> None:
    rows = []
    for way in ("select", "default"):
        table = pd.DataFrame(sum(repeat(partial(selected_effects, way), range(runs)), []))
        weak, clear = table[table["name"] != "x1"], table[table["t"] > 6]
        rows.append(
            {
                "search": way,
                "weak or idle": len(weak),
                "covered": weak["covered"].mean(),
                "by the usual intervals": weak["usually covered"].mean(),
                "idle": (weak["true"] == 0).sum(),
                "rejected": weak.loc[weak["true"] == 0, "rejected"].mean(),
                "t over 6": len(clear),
                "median width over the usual": clear["width"].median(),
            }
        )
        show(rows[-1:])


def idle_effects(runs: int) -> None:
    """Few idle effects are selected, so ``select``'s are tested in five times as many new runs."""
    for target in ("selected", "full"):
        run = partial(selected_effects, "select", only_idle=True, target=target)
        table = pd.DataFrame(sum(repeat(run, range(runs, 6 * runs)), []))
        shares = table[["rejected"] + ["own coefficient missed"] * (target == "selected")].mean()
        show([{"target": target, "idle": len(table), **shares}])


def idle_factors(seed: int) -> list[tuple[float, float]]:
    """Both p-values of each selected factor, among three idle ones. AIC admits one in seven."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.choice(list("abc"), (len(GROUPS), 3)), columns=["f1", "f2", "f3"])
    data = data.assign(g=GROUPS, y=rng.normal(size=30)[GROUPS] + rng.normal(size=len(GROUPS)))
    model = sklmm.select("y ~ . + (1 | g)", data, criterion="aic")
    if not model.selected_fixed_:
        return []
    table = sklmm.selective_inference(model, data, terms=model.selected_fixed_)
    return list(zip(table["term_p_value"][::2], model.anova()["p_value"], strict=True))


def factors(runs: int) -> None:
    ours, usual = (np.array(sum(repeat(idle_factors, range(runs)), [])) < 0.05).T
    show([{"idle factors": len(ours), "rejected": ours.mean(), "by the usual test": usual.mean()}])


def with_eight_groups(seed: int) -> list[bool]:
    """Whether a null effect between groups, and one on their slopes, are rejected."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(8), rng.integers(4, 13, 8))
    x, effects = rng.normal(size=len(g)), rng.normal(size=(8, 2))[g]
    y = effects[:, 0] + 0.7 * effects[:, 1] * x + rng.normal(size=len(g))
    data = pd.DataFrame({"y": y, "x": x, "arm": g % 2, "g": g})
    model = sklmm.lmer("y ~ arm * x + (x | g)", data, inference="kenward-roger")
    return (model.summary().fixed_effects.loc[["arm", "arm:x"], "p_value"] < 0.05).tolist()


def with_a_slope_left_out(seed: int) -> list[bool]:
    """Whether the model's, the cluster-robust and the robust fit's intervals cover a slope of 1."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(30), rng.integers(4, 17, 30))
    x, effects = rng.normal(size=len(g)), rng.normal(size=(30, 2))[g]
    y = effects[:, 0] + (1 + 0.7 * effects[:, 1]) * x + rng.normal(size=len(g))
    data = pd.DataFrame({"y": y, "x": x, "g": g})
    ways = {}, {"inference": "cluster"}, {"inference": "cluster", "robust": True}
    fits = (sklmm.lmer("y ~ x + (1 | g)", data, **each) for each in ways)
    return [each.contrast("x", null=1)["p_value"].item() > 0.05 for each in fits]


def small_samples(runs: int) -> None:
    rejected = np.mean(repeat(with_eight_groups, range(runs)), axis=0)
    show([dict(zip(["Kenward-Roger rejects a level", "a slope"], rejected, strict=True))])
    covered = np.mean(repeat(with_a_slope_left_out, range(runs)), axis=0)
    show(
        [
            dict(
                zip(
                    ["the model's interval covers", "cluster", "robust, cluster"],
                    covered,
                    strict=True,
                )
            )
        ]
    )


def speed(runs: int) -> None:
    wages = sklmm.datasets.load_wage_panel()
    data, slopes = wages.data.assign(y=wages.target), "exper + hours + union + married"
    select = partial(sklmm.select, f"y ~ . + ({slopes} | nr)", data)
    count = len((model := select()).selected_fixed_)
    once, whole = race([select, partial(sklmm.selective_inference, model, data)], repeats=1)
    show(
        [
            {
                "select": once,
                "selective_inference": whole,
                "effects": count,
                "selects for each": whole / once / count,
            }
        ]
    )
    if (milk := external("milk.csv")) is None:
        return

    def analysis() -> None:
        model = sklmm.lmer(MILK, milk, inference="kenward-roger")
        model.anova(type=3)
        model.marginal_means("Diet").pairs()

    ours = race([analysis, partial(sklmm.confint, sklmm.lmer(MILK, milk), milk)], repeats=15)
    script = Path(__file__).with_name("side_by_side") / "inference.R"
    try:
        output = subprocess.check_output(["Rscript", script, EXTERNAL / "milk.csv"], timeout=600)
    except (FileNotFoundError, subprocess.CalledProcessError):
        print("skipped: R with lmerTest, pbkrtest and emmeans is not installed")
        return
    pairs = zip(["fit, F tests and pairs", "confint"], ours, json.loads(output), strict=True)
    show([{"work": name, "sklmm": a, "R": b, "ratio": b / a} for name, a, b in pairs])


PARTS = {
    each.__name__: each for each in (after_selection, idle_effects, factors, small_samples, speed)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=1000)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in args.parts:
        PARTS[part](args.runs)
