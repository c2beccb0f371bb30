"""Work that cannot fit in memory is refused at once, and long work is announced."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from sklmm import MixedLassoRegressor, _memory, _parallel
from sklmm.diagnostics import InfluenceDiagnostics
from sklmm.exceptions import DataWarning, InputError

from ..data import no_warnings, trial

UNDER_A_CAP = """
import resource
import numpy as np, pandas as pd, sklmm
from sklmm import MixedLassoRegressor as Model
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)

def table(groups, size, columns):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(groups * size, columns)))
    return X.add_prefix("x").assign(g=np.arange(len(X)) // size), X[0]

small = Model("g", random="intercept", lam=0)
for work in [
    lambda: Model("g", covariance="diagonal").fit(*table(200, 10, 2000)),
    lambda: Model("g").fit(*table(50_000, 2, 68)),
    lambda: sklmm.plotting.CorrelationDisplay.from_data(table(2, 2, 50_000)[0]),
    lambda: sklmm.model_selection.cross_validate_mspe(small, *table(20_000, 2, 1), cv=20_000),
    lambda: sklmm.diagnostics.InfluenceDiagnostics(small, "row", True).fit(*table(9000, 22, 1)),
]:
    try:
        work()
    except sklmm.exceptions.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.slow
def test_under_a_memory_cap_each_refusal_names_its_cure():
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True, timeout=200
    )
    cures = ["random='intercept'", "random='intercept'", "columns=", "cv=10", "refit=False"]
    assert len(lines := done.stdout.splitlines()) == len(cures), done.stderr
    for line, cure in zip(lines, cures, strict=True):
        assert "GiB of memory" in line
        assert cure in line


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("groups", "size", "count", "lam"), [(3000, 4, 12, 0), (40, 600, 20, 0), (1500, 4, 12, 0.05)]
)
@pytest.mark.slow
def test_the_estimate_is_near_the_measured_peak(Model, monkeypatch, groups, size, count, lam):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(groups * size, count))).add_prefix("x")
    X, y = X.assign(g=X.index // size), rng.normal(size=len(X))
    model = Model("g", random=list(X)[:8], lam=lam, max_iter=1)
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(_memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 2.5 * peak)
    model.fit(X, y)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 0.6 * peak)
    with pytest.raises(
        InputError, match=f"9 random and {count} fixed candidates in {groups} groups"
    ):
        model.fit(X, y)


@pytest.mark.slow
def test_long_refits_say_so_after_the_first(monkeypatch):
    X, y = trial(10, 10)
    influence = InfluenceDiagnostics(MixedLassoRegressor("g", random=None, lam=0), "row", True)
    with no_warnings():
        expected = influence.fit(X, y).coef_deleted_
    held = InfluenceDiagnostics(influence.estimator, "row").fit(X, y).coef_deleted_
    pd.testing.assert_frame_equal(expected, held)
    monkeypatch.setattr(_parallel, "perf_counter", iter([0, 72]).__next__)
    with pytest.warns(DataWarning, match="100 refits will take about 2.0 hours.*refit=False"):
        influence.fit(X, y)


@pytest.mark.parametrize(
    ("folder", "limit", "usage", "prefix"),
    [
        ("job", "memory.max", "memory.current", ""),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_other_processes_count_against_a_containers_limit(
    tmp_path, monkeypatch, folder, limit, usage, prefix
):
    (place := tmp_path / folder).mkdir()
    (tmp_path / "membership").write_text("0::/job/step\n")
    (place / limit).write_text("9000\n")
    (place / usage).write_text("8000\n")
    (place / "memory.stat").write_text(f"anon 7700\n{prefix}inactive_file 300\n")
    monkeypatch.setattr(_memory, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "membership")
    assert _memory.available_bytes() == 1300
