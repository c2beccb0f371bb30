"""The tools load on first use. Each test needs a process in which nothing has loaded them yet."""

import subprocess
import sys

import pytest

import sklmm
from sklmm._storage import FORMAT_VERSION

from .compatibility.record import HERE


def run(code, *args):
    done = subprocess.run([sys.executable, "-c", code, *args], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


ON_FIRST_USE = """
import pkgutil, sys
import sklearn.base
before = set(sys.modules)
import sklmm
loaded = set(sys.modules) - before
assert not loaded & {"sklmm.diagnostics", "sklmm._report", "sklearn.metrics", "sklearn.pipeline"}
assert set(sklmm.__all__) <= set(dir(sklmm))
sklmm._blank("MixedEffectsRegressor")  # as its pickle does, before it reads the hybrid's own record
records = set(sklmm._storage._RECORDS)
for name in sklmm.__all__:
    assert getattr(sklmm, name).__name__.rpartition(".")[2] == name
for module in pkgutil.walk_packages(sklmm.__path__, "sklmm."):
    __import__(module.name)
assert set(sklmm._storage._RECORDS) == records
"""


def test_the_import_leaves_out_the_tools_but_knows_every_name_and_record():
    run(ON_FIRST_USE)


LOAD = """
import gzip, pickle, sys
assert "M09" in repr(pickle.load(gzip.open(sys.argv[1]))["report"])
"""


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.slow
def test_pickles_import_what_they_need(version):
    run(LOAD, HERE / "pickles" / f"objects_{version}.pkl.gz")


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'diagnoses'"):
        _ = sklmm.diagnoses
