"""Simulated tables, fitted from Parquet on two local workers, and again with one of them killed.

The rows of every group are spread over all the files.
"""

import argparse
import os
import signal
import tempfile
import threading
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import RANDOM, draw, long_table, show, timed
from distributed import Client, LocalCluster

import sklmm

PARTITION = 250_000
ROWS = {"search": 20_000_000, "robust": 20_000_000, "nested": 5_000_000, "binary": 5_000_000}


def write_table(work: str, n_rows: int, n_groups: int, folder: str) -> None:
    """Each file of the nested and the binary table is one visit of 250,000 pupils."""
    rng, pupils = np.random.default_rng(0), np.arange(PARTITION)
    effects = rng.normal(size=PARTITION) + 0.5 * rng.normal(size=PARTITION)[pupils // 50]
    errors = rng.normal(size=PARTITION)
    for part in range(n_rows // PARTITION):
        if work in ("search", "robust"):
            X, y = long_table(PARTITION, n_groups, part)
        else:
            X = pd.DataFrame(rng.normal(size=(PARTITION, 3)), columns=["x1", "x2", "x3"])
            errors, eta = 0.6 * errors + 0.8 * rng.normal(size=PARTITION), X @ [1, 0.5, 0] + effects
            X = X.assign(pupil=pupils, school=pupils // 50, visit=part)
            y = eta + errors if work == "nested" else draw(rng, "binomial", eta)
        path = Path(folder, f"{part}.parquet")
        X.assign(y=y).to_parquet(path, compression=None, use_dictionary=False)


def fit(work: str, frame: Any) -> Any:
    if work == "nested":
        formula = "y ~ x1 + x2 + x3 + (1 | school) + (1 | pupil)"
        return sklmm.lmer(formula, frame, time="visit", correlation="ar1")
    if work == "binary":
        return sklmm.glmer("y ~ x1 + x2 + x3 + (1 | pupil)", frame, "binomial")
    kind = sklmm.RobustMixedLassoRegressor if work == "robust" else sklmm.MixedLassoRegressor
    return kind("group", random=RANDOM).fit(frame.drop(columns="y"), frame["y"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", choices=ROWS, default="search")
    parser.add_argument("--rows", type=int)
    parser.add_argument("--groups", type=int, default=20_000, help="of the two searches")
    args = parser.parse_args()
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1.5GiB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with tempfile.TemporaryDirectory() as folder, cluster, Client(cluster) as client:
        write_table(args.work, args.rows or ROWS[args.work], args.groups, folder)
        frame, runs = dd.read_parquet(folder), []
        for where in ("on the cluster", "with a worker killed"):
            workers = set(client.run(os.getpid).values())
            if runs:
                threading.Timer(runs[0][3] / 2, os.kill, (min(workers), signal.SIGKILL)).start()
            model, seconds = timed(lambda: fit(args.work, frame))
            lost = len(workers - set(client.run(os.getpid).values()))
            runs.append((where, lost, model, seconds))
        if args.work in ("nested", "binary"):
            runs.append(("in memory", 0, *timed(lambda: fit(args.work, pd.read_parquet(folder)))))
    last = runs[-1][2]
    errors = np.where(last.coef_se_ > 0, last.coef_se_, np.inf)
    show(
        [
            {
                "fit": where,
                "workers lost": lost,
                "seconds": round(seconds),
                "BIC": f"{model.bic_:.3f}",
                "effects": f"{len(model.selected_fixed_)} + {len(model.selected_random_)}",
                "converged": model.converged_,
                "standard errors from the last": np.abs((model.coef_ - last.coef_) / errors).max(),
            }
            for where, lost, model, seconds in runs
        ]
    )


if __name__ == "__main__":
    main()
