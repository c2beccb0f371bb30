"""R's packages, statsmodels and pysr3, each skipped with a message when it is absent."""

import json
import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import race, timed

_LME4 = """
suppressMessages(library(lme4))
data <- read.csv(commandArgs(TRUE)[1])
terms <- paste(setdiff(names(data), c("y", "group")), collapse = "+")
formula <- as.formula(paste("y ~", terms, "+ (1 +", terms, "| group)"))
seconds <- system.time(fit <- lmer(formula, data))[["elapsed"]]
cat(seconds, REMLcrit(fit), fit@optinfo$conv$opt == 0)
"""


_TIMED = """
suppressMessages(library({package}))
data <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
run <- function() {{ {code} }}
deviance <- run()
seconds <- replicate({repeats}, system.time(run())[["elapsed"]])
cat(median(seconds), format(deviance, digits = 12), extSoftVersion()[["BLAS"]])
"""


def _run_r(package: str, script: str, frame: pd.DataFrame) -> list[str] | None:
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print(f"skipped: {package} is not installed (Debian's r-cran-{package.lower()})")
        return None
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(data := Path(folder, "data.csv"), index=False)
        (file := Path(folder, "fit.R")).write_text(script)
        done = subprocess.run(["Rscript", file, data], capture_output=True, text=True, check=True)
    return done.stdout.split()


def beside_r(
    package: str, code: str, frame: pd.DataFrame, ours: Callable[[], float], repeats: int
) -> dict[str, Any] | None:
    """Median times after a warm-up, ours just before and after R's. Both return a deviance."""
    deviance, before = ours(), race([ours], repeats)
    script = _TIMED.format(package=package, code=code, repeats=repeats)
    if (output := _run_r(package, script, frame)) is None:
        return None
    seconds = float(np.mean(before + race([ours], repeats)))
    return {
        "seconds": seconds,
        f"{package}, seconds": float(output[0]),
        "ratio": float(output[0]) / seconds,
        "deviance over R's": deviance - float(output[1]),
        "R's BLAS": "OpenBLAS" if "openblas" in output[2] else "other",
    }


def lme4(frame: pd.DataFrame) -> dict[str, Any] | None:
    """One REML fit with every column as a fixed and a random effect."""
    if (output := _run_r("lme4", _LME4, frame)) is None:
        return None
    seconds, criterion, converged = output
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
