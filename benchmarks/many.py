"""``fit_many`` on simulated responses of the sleep study's design, beside loops of single fits.

lme4 refits one model to each response, and lme-python prepares the design once. Both are quicker
than a loop of their ``lmer``, which is timed too. The loops take the first few hundred responses.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import show, timed

import sklmm

FORMULA = "reaction ~ days + (1 + days | subject)"
SCRIPTS = Path(__file__).with_name("side_by_side")


def by_peers(data: pd.DataFrame, Y: np.ndarray) -> dict:
    """Return each peer's seconds for one response, and its estimates of the slope."""
    commands = [
        ["Rscript", SCRIPTS / "many.R"],
        [os.environ.get("PEERS_PYTHON", sys.executable), SCRIPTS / "many.py"],
    ]
    results = {}
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.join(pd.DataFrame(Y).add_prefix("y")).to_csv(file.name, index=False)
        for command in commands:
            try:
                results |= json.loads(subprocess.check_output([*command, file.name, FORMULA]))
            except (FileNotFoundError, subprocess.CalledProcessError):
                print(f"skipped: {command[1].name}, whose packages are not installed")
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--responses", type=int, default=10_000)
    parser.add_argument("--looped", type=int, default=300)
    parser.add_argument("--rows", type=int, default=180, help="fewer make the design unbalanced")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    data = sklmm.datasets.load_sleepstudy().frame
    data = data.sample(args.rows, random_state=0).sort_index().reset_index(drop=True)
    model = sklmm.lmer(FORMULA, data)
    Y = model.simulate(data, args.responses, random_state=0)
    table, seconds = timed(lambda: sklmm.fit_many(model, data, Y))
    slopes, some = table[table["term"] == "days"].iloc[: args.looped], Y[:, : args.looped]
    fits, looping = timed(lambda: [sklmm.lmer(FORMULA, data.assign(reaction=y)) for y in some.T])
    loops = {"sklmm.lmer": (looping / args.looped, [each.coef_[0] for each in fits])}
    print(f"fit_many: {seconds:.2f} s, with {table['reason'].count()} failures")
    show(
        [
            {
                "loop": name,
                "ms each": 1000 * each,
                "over fit_many": each * args.responses / seconds,
                "largest difference, standard errors": (
                    (slopes["estimate"] - estimates).abs() / slopes["std_error"]
                ).max(),
            }
            for name, (each, estimates) in (loops | by_peers(data, some)).items()
        ]
    )
