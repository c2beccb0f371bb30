"""lme4, statsmodels and pysr3, each skipped with a message when it is absent."""

import json
import os
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from common import timed

_LME4 = """
suppressMessages(library(lme4))
data <- read.csv(commandArgs(TRUE)[1])
terms <- paste(setdiff(names(data), c("y", "group")), collapse = "+")
formula <- as.formula(paste("y ~", terms, "+ (1 +", terms, "| group)"))
seconds <- system.time(fit <- lmer(formula, data))[["elapsed"]]
cat(seconds, REMLcrit(fit), fit@optinfo$conv$opt == 0)
"""


def lme4(frame: pd.DataFrame) -> dict[str, Any] | None:
    """One REML fit with every column as a fixed and a random effect."""
    check = ["Rscript", "-e", "library(lme4)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print("skipped: lme4 is not installed (Debian's r-cran-lme4)")
        return None
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(data := Path(folder, "data.csv"), index=False)
        (script := Path(folder, "fit.R")).write_text(_LME4)
        done = subprocess.run(["Rscript", script, data], capture_output=True, text=True, check=True)
    seconds, criterion, converged = done.stdout.split()
    return {"seconds": float(seconds), "REML": float(criterion), "converged": converged == "TRUE"}


def statsmodels(frame: pd.DataFrame) -> dict[str, Any] | None:
    """The same fit as :func:`lme4`."""
    try:
        from statsmodels.regression.mixed_linear_model import MixedLM
    except ImportError:
        print("skipped: statsmodels is not installed")
        return None
    design = frame.drop(columns=["y", "group"]).assign(intercept=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its convergence is in the result
        fit, seconds = timed(lambda: MixedLM(frame["y"], design, frame["group"], design).fit())
    return {"seconds": seconds, "REML": -2 * fit.llf, "converged": fit.converged}


def pysr3(
    problems: list[tuple[pd.DataFrame, float]], penalty: str = "L1"
) -> list[dict[str, Any]] | None:
    """pysr3's search on tables with their residual variances, in its own interpreter."""
    if not (python := os.environ.get("PYSR3_PYTHON")):
        print("skipped: set PYSR3_PYTHON to an interpreter with pysr3 0.3.5 (see the manual)")
        return None
    tables = [
        {
            "x": frame.drop(columns=["y", "group"]).to_numpy().tolist(),
            "y": frame["y"].tolist(),
            "group": pd.factorize(frame["group"], sort=True)[0].tolist(),
            "variance": variance,
        }
        for frame, variance in problems
    ]
    command = [python, Path(__file__).with_name("pysr3_search.py"), penalty]
    done = subprocess.run(
        command, input=json.dumps(tables), stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])
