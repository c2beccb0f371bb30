"""Binary and count responses: selection, coverage, calibration, the verdict, speed, log loss."""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import external, race, repeat, show
from scipy import special
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklmm

FAMILIES = ["binomial", "poisson", "negative_binomial", "gamma"]
SHAPE = 2.0
STATED = "y ~ x + arm + (1 | g)"


def draw(rng: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    if family == "binomial":
        return rng.binomial(1, special.expit(eta))
    mean = np.exp(eta) if family == "poisson" else rng.gamma(SHAPE, np.exp(eta) / SHAPE)
    return mean if family == "gamma" else rng.poisson(mean)


def selected(family: str, sizes: list[int], count: int, size: float, seed: int) -> dict:
    """Two true slopes, and random effects on them and the intercept, among so many candidates."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    X = pd.DataFrame(rng.normal(size=(len(g), count))).add_prefix("x")
    effects = size * rng.normal(size=(len(sizes), 3))[g]
    y = draw(rng, family, effects[:, 0] + ((size + effects[:, 1:]) * X[["x0", "x1"]]).sum(axis=1))
    params = {"covariance": "diagonal", "hierarchy": True, "keep_random": ["intercept"]}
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


def simulated(family: str, seed: int, n_groups: int = 50) -> pd.DataFrame:
    rng, g = np.random.default_rng(seed), np.arange(10 * n_groups) // 10
    x = rng.normal(size=len(g))
    eta = 0.3 + 0.5 * x + 0.5 * (g % 2) + 0.7 * rng.normal(size=n_groups)[g]
    return pd.DataFrame({"y": draw(rng, family, eta), "x": x, "arm": g % 2, "g": g})


def covers(family: str, seed: int) -> dict:
    table = sklmm.glmer(STATED, simulated(family, seed), family).summary().fixed_effects
    return (100 * ((table["lower"] < 0.5) & (table["upper"] > 0.5)))[["x", "arm"]].to_dict()


def coverage(runs: int) -> None:
    tables = {each: repeat(partial(covers, each), range(5 * runs // 2)) for each in FAMILIES}
    show([{"family": name, **pd.DataFrame(each).mean()} for name, each in tables.items()])


def forecasts(seed: int) -> pd.DataFrame:
    model = sklmm.glmer(STATED, simulated("binomial", seed), "binomial")
    new = simulated("binomial", seed + 10**6).eval("g = g + 50")
    return new.assign(chance=model.predict_proba(new)[:, 1])[["chance", "y"]]


def calibration(runs: int) -> None:
    table = pd.concat(repeat(forecasts, range(runs)))
    show(table.groupby(pd.qcut(table["chance"], 5), observed=True).mean().to_dict("records"))


def leading(truth: str, family: str, seed: int) -> str:
    data = simulated(truth, seed)
    found = sklmm.diagnose(sklmm.glmer(STATED, data, family), data).verdict
    return found[0].kind if found else "none"


def verdict(runs: int) -> None:
    rows = []
    for truth, family in [*zip(FAMILIES, FAMILIES, strict=True), ("negative_binomial", "poisson")]:
        kinds = pd.Series(repeat(partial(leading, truth, family), range(runs // 4)))
        rows.append({"truth": truth, "fit": family, **100 * kinds.value_counts(normalize=True)})
    show(rows)


def by_gpboost(formula: str, data: pd.DataFrame, family: str, groups: list[str]) -> float:
    """Fit random intercepts, and return the deviance."""
    import formulaic
    import gpboost

    y, x = formulaic.model_matrix(formula.partition(" + (")[0], data)
    likelihood = {"binomial": "bernoulli_logit"}.get(family, family)
    model = gpboost.GPModel(group_data=data[groups], likelihood=likelihood, num_parallel_threads=1)
    model.fit(y=y.to_numpy().ravel(), X=x.to_numpy())
    return 2 * model.get_current_neg_log_likelihood()


def speed(runs: int) -> None:
    wages = sklmm.datasets.load_wage_panel().frame
    work = {
        "contraception": ("use ~ age + I(age^2) + urban + livch + (urban | district)", []),
        "union": ("union ~ educ + exper + married + black + hisp + (1 | nr)", ["nr"]),
        "verbagg": ("r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", ["id", "item"]),
        "grouseticks": ("TICKS ~ cHEIGHT + (1 | BROOD) + (1 | LOCATION)", ["BROOD", "LOCATION"]),
        "200,000 rows": (STATED, ["g"]),
    }
    tables = {"union": wages, "200,000 rows": simulated("binomial", 0, 20_000)}
    script, rows = Path(__file__).with_name("side_by_side") / "families.R", []
    for name, (formula, groups) in work.items():
        if (data := tables[name] if name in tables else external(f"{name}.csv")) is None:
            continue
        family, left = "poisson" if name == "grouseticks" else "binomial", formula.split()[0]
        data = data.assign(**{left: pd.to_numeric(data[left].replace({"N": "0", "Y": "1"}))})
        fit = partial(sklmm.glmer, formula, data, family)
        results = {"sklmm": [race([fit], repeats=5)[0], -2 * fit().loglik_]}
        try:
            if groups:
                fit = partial(by_gpboost, formula, data, family, groups)
                results["GPBoost"] = [race([fit], repeats=3)[0], fit()]
            with tempfile.NamedTemporaryFile(suffix=".csv") as file:
                data.to_csv(file.name, index=False)
                command = ["Rscript", script, file.name, formula, family]
                results |= json.loads(subprocess.check_output(command, timeout=900))
        except (ImportError, FileNotFoundError, subprocess.CalledProcessError):
            print("skipped: GPBoost, or R with lme4 and glmmTMB, is not installed")
        ours, deviance = results["sklmm"]
        rows += [
            {"table": name, "by": by, "s": s, "over sklmm": s / ours, "deviance": d - deviance}
            for by, (s, d) in results.items()
        ]
    show(rows)


def log_loss(runs: int) -> None:
    """Five folds, or one for each group. The rivals do not see the groups."""
    wages = sklmm.datasets.load_wage_panel().frame.drop(columns=["occupation", "year"])
    work = {
        "union": (wages, "union", "nr"),
        "contraception": (external("contraception.csv"), "use", "district"),
        "guimmun": (external("guimmun.csv"), "immun", "comm"),
        "basal": (external("basal.csv"), "y", "study"),
    }
    for name, (data, left, group) in work.items():
        if data is None:
            continue
        X = data.drop(columns=[left, group, "kid", "mom"], errors="ignore")
        X = pd.get_dummies(X, drop_first=True, dtype=float).assign(**{group: data[group]})
        mixed = sklmm.MixedLassoClassifier(group, covariance="diagonal")
        lasso = LogisticRegressionCV(cv=3, penalty="l1", solver="liblinear", scoring="neg_log_loss")
        trees = HistGradientBoostingClassifier(early_stopping=True, learning_rate=0.05)
        models = {"mixed": mixed, "lasso": make_pipeline(StandardScaler(), lasso), "trees": trees}
        losses = {
            target: sklmm.model_selection.cross_validate_mspe(
                models, X, data[left], cv=min(5, X[group].nunique()), target=target, random_state=0
            ).mspe["log_loss"]
            for target in ("new_rows", "new_groups")
        }
        print(name, mixed.fit(X, data[left]).selected_formula_)
        show([{"target": target, **each} for target, each in losses.items()])


PARTS = {
    each.__name__: each for each in (selection, coverage, calibration, verdict, speed, log_loss)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=400, help="some parts take a multiple of them")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in args.parts:
        PARTS[part](args.runs)
