"""Fits and predictions in several threads."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

from sklmm import _threads
from sklmm._input.labels import locate
from sklmm.datasets import make_mixed_regression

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


@pytest.mark.slow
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


@pytest.mark.parametrize("count", [1, 2])
def test_chunks_get_the_threads_that_blas_was_allowed(count):
    meeting = threading.Barrier(count, timeout=30)

    def work(chunk):
        meeting.wait()
        return _threads.in_threads(lambda _: threading.get_ident(), [0, 1])

    with threadpool_limits(count), _threads.one_blas_thread():
        used = _threads.in_threads(work, range(4))
    assert len({each for pair in used for each in pair}) == count
    assert all(first == second for first, second in used)


def test_the_number_of_threads_changes_no_digit(Model):
    X, y = make_mixed_regression(9000, 8, 14, random_state=0, return_X_y=True)
    fits = []
    for count in (1, 3):
        with threadpool_limits(count):
            fits.append(Model("group", random=["x1"], lam=0).fit(X, y))
    assert_array_equal(fits[0].coef_, fits[1].coef_)
    assert_array_equal(fits[0].random_effects_, fits[1].random_effects_)


@pytest.mark.parametrize(("count", "most"), [(0, 3), (3, 3), (4, 3), (10, 3), (7, 1), (100, 0)])
def test_runs_cover_the_range_once(count, most):
    parts = [range(count)[each] for each in _threads.runs(count, most)]
    assert [each for part in parts for each in part] == list(range(count))
    assert max(map(len, parts)) <= max(most, 1)
