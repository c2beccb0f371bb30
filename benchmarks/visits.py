"""Covariances over visits: speed beside mmrm, growth, coverage, and the choice of a structure."""

import argparse
import json
import os
import subprocess
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import EXTERNAL, external, race, repeat, show
from scipy.linalg import toeplitz
from scipy.special import expit

import sklmm

TRIALS = {
    "fev.csv": "FEV1 ~ RACE + SEX + FEV1_BL + ARMCD * AVISIT",
    "bcva.csv": "BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT",
}
SDS = np.array([1.0, 1.3, 1.5, 1.9, 2.4])
TRUTHS = {
    "compound": toeplitz([1, 0.5, 0.5, 0.5, 0.5]),
    "ar1": toeplitz(0.6 ** np.arange(5)),
    "toeplitz": toeplitz([1, 0.6, 0.55, 0.2, 0.1]),
    "unstructured": toeplitz([1, 0.7, 0.6, 0.5, 0.45]) * np.outer(SDS, SDS),
}


def trial(n_subjects: int, cov: np.ndarray, seed: int, *, gaps: float = 0.0) -> pd.DataFrame:
    """Simulate two arms that part by 1 at the last visit. A low response makes a subject leave."""
    rng, count = np.random.default_rng(seed), len(cov)
    subject, visit = np.indices((n_subjects, count))
    baseline = rng.normal(size=(n_subjects, 1)) + 0 * visit
    y = 0.5 * baseline + subject % 2 * visit / (count - 1)
    y += rng.normal(size=y.shape) @ np.linalg.cholesky(cov).T
    leaves = rng.random(y.shape) < expit(-2.5 - y / np.sqrt(cov.diagonal())) * 5 / count
    is_seen = (leaves.cumsum(axis=1) == leaves) & (rng.random(y.shape) >= gaps)
    columns = {"y": y, "baseline": baseline, "arm": subject % 2, "visit": visit, "id": subject}
    return pd.DataFrame({name: each[is_seen] for name, each in columns.items()})


def fit(data: pd.DataFrame, correlation: str | list = "unstructured", **params: str):
    formula = "y ~ baseline + C(arm) * C(visit)"
    return sklmm.lmer(formula, data, group="id", time="visit", correlation=correlation, **params)


def contrasts(data: pd.DataFrame, **params: str) -> pd.DataFrame:
    return fit(data, **params).marginal_means("arm", by="visit").pairs()


def analysis(formula: str, data: pd.DataFrame) -> pd.DataFrame:
    params = {"group": "USUBJID", "time": "AVISIT", "correlation": "unstructured"}
    model = sklmm.lmer(formula, data, inference="kenward-roger", **params)
    return model.marginal_means("ARMCD", by="AVISIT").pairs()


def speed(runs: int) -> None:
    rows, script = [], Path(__file__).with_name("side_by_side") / "visits.R"
    for file, formula in TRIALS.items():
        if (data := external(file)) is None:
            continue

        command = [os.environ.get("MMRM_RSCRIPT", "Rscript"), script, EXTERNAL / file, formula]
        try:
            theirs = json.loads(subprocess.check_output(command, timeout=900))
        except (FileNotFoundError, subprocess.CalledProcessError):
            print("skipped: R with mmrm and emmeans is not installed (set MMRM_RSCRIPT)")
            return
        ours = race([partial(analysis, formula, data.dropna())], repeats=15)[0]
        ratios = {f"{name} over sklmm": each / ours for name, each in theirs.items()}
        rows.append({"table": file, "sklmm": ours, **theirs, **ratios})
    show(rows)


def growth(runs: int) -> None:
    rows = []
    for n_subjects, count in [(1000, 10), (10_000, 10), (1000, 20), (10_000, 20), (1000, 30)]:
        sds = np.linspace(1, 2, count)
        cov = (0.3 + 0.7 * toeplitz(0.7 ** np.arange(count))) * np.outer(sds, sds)
        work = partial(contrasts, trial(n_subjects, cov, 0, gaps=0.05), inference="kenward-roger")
        seconds = race([work], repeats=5)[0]
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        rows.append({"subjects": n_subjects, "visits": count, "seconds": seconds, "MiB": peak})
    show(rows)


def last_visit(seed: int) -> dict[str, float]:
    data = trial(60, TRUTHS["unstructured"], seed)
    result = {"share who leave": 1 - (data["visit"] == 4).sum() / 60}
    result["converged"] = fit(data).converged_
    for name, params in {
        "Kenward-Roger": {"inference": "kenward-roger"},
        "Satterthwaite": {},
        "compound symmetry": {"correlation": "compound"},
    }.items():
        lower, upper = contrasts(data, **params).iloc[-1][["lower", "upper"]]
        result[name] = lower < 1 < upper
    return result


def coverage(runs: int) -> None:
    show([pd.DataFrame(repeat(last_visit, range(runs))).mean().to_dict()])


def is_chosen(name: str, seed: int) -> bool:
    return fit(trial(200, TRUTHS[name], seed), list(TRUTHS)).correlation_ == name


def choice(runs: int) -> None:
    seeds = range(runs // 10)
    show([{name: np.mean(repeat(partial(is_chosen, name), seeds)) for name in TRUTHS}])


PARTS = {each.__name__: each for each in (speed, growth, coverage, choice)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=1000, help="the choice takes a tenth of them")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in args.parts:
        PARTS[part](args.runs)
