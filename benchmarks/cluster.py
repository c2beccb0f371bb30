"""A simulated table larger than the cluster's memory, fitted from Parquet on two local workers."""

import argparse
import os
import signal
import tempfile
import threading
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
from common import RANDOM, long_table, show, timed
from distributed import Client, LocalCluster

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor

PARTITION = 250_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--groups", type=int, default=20_000)
    parser.add_argument("--robust", action="store_true")
    args = parser.parse_args()
    estimator = RobustMixedLassoRegressor if args.robust else MixedLassoRegressor
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1.5GiB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with tempfile.TemporaryDirectory() as folder, cluster, Client(cluster) as client:
        for part in range(args.rows // PARTITION):
            X, y = long_table(PARTITION, args.groups, part)
            X.assign(y=y).to_parquet(
                Path(folder, f"{part}.parquet"), compression=None, use_dictionary=False
            )
        frame = dd.read_parquet(folder)

        def fit() -> Any:
            return estimator("group", random=RANDOM).fit(frame.drop(columns="y"), frame["y"])

        workers = set(client.run(os.getpid).values())
        model, seconds = timed(fit)
        survivors = set(client.run(os.getpid).values())
        threading.Timer(seconds / 2, os.kill, (min(survivors), signal.SIGKILL)).start()
        again, longer = timed(fit)
        lost = [len(workers - survivors), len(survivors - set(client.run(os.getpid).values()))]
    show(
        [
            {
                "workers lost": count,
                "seconds": round(time),
                "BIC": f"{each.bic_:.3f}",
                "effects": f"{len(each.selected_fixed_)} + {len(each.selected_random_)}",
                "converged": each.converged_,
                "largest change in coef_": np.abs(each.coef_ - model.coef_).max(),
            }
            for count, time, each in zip(lost, (seconds, longer), (model, again), strict=True)
        ]
    )


if __name__ == "__main__":
    main()
