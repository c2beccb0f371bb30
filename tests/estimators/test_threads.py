"""Fits and predictions in several threads."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from sklmm._input.labels import locate

CONCURRENT_FITS = """
from concurrent.futures import ThreadPoolExecutor
import threadpoolctl, sklmm
X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
before = threadpoolctl.threadpool_info()
for _ in range(8):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: sklmm.MixedLassoRegressor("subject", lam=0).fit(X, y), range(8)))
    assert threadpoolctl.threadpool_info() == before
"""


def test_concurrent_fits_give_the_threads_back():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", CONCURRENT_FITS], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr


def test_threads_can_share_the_group_labels():
    """pandas 2 reports duplicates in an Index whose hash table another thread is building."""
    rng = np.random.default_rng(0)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(100):
            known = pd.Index(rng.permutation(50_000))
            for positions in pool.map(locate, [known] * 4, [known[:3]] * 4):
                assert positions.tolist() == [0, 1, 2]
