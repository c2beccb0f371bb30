"""The limit on BLAS threads during a fit."""

import os
import subprocess
import sys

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
