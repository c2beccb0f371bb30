"""Comparisons that must be fair, and tools that run a fit in other processes."""

import subprocess
import sys

import numpy as np
import pytest
import sklearn
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from sklmm import MixedLassoRegressor
from sklmm.exceptions import DataWarning, GroupsWarning, InputError
from sklmm.metrics import get_scorer
from sklmm.model_selection import WithinGroupKFold, cross_validate_mspe

from ..data import clinic, multilevel, no_warnings, trial

ROWS = WithinGroupKFold(3, group="g")


@pytest.fixture
def labelled():
    X, y = trial()
    return X.astype({"g": "category"}), y


def test_trees_that_name_the_labels_get_them(labelled):
    trees = HistGradientBoostingRegressor(max_iter=5, categorical_features=["g"])
    with no_warnings():
        result = cross_validate_mspe(trees, *labelled, group="g", cv=ROWS, target="new_rows")
    expected = cross_val_predict(trees, *labelled, cv=ROWS)
    assert result.predictions.to_numpy().ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    "rival", [HistGradientBoostingRegressor(max_iter=5), make_pipeline(TargetEncoder(), Ridge())]
)
def test_a_rival_that_could_use_the_labels_is_told_of(labelled, rival):
    with pytest.warns(GroupsWarning, match="'rival' does not get the labels in 'g'"):
        cross_validate_mspe({"rival": rival}, *labelled, group="g", cv=3, target="new_rows")
    with no_warnings():  # for new groups they are of no use
        assert not cross_validate_mspe({"rival": rival}, *labelled, group="g", cv=3).withheld


def test_the_result_says_who_lacked_the_labels(labelled):
    models = {"mixed": MixedLassoRegressor("g"), "pooled": Ridge()}
    result = cross_validate_mspe(models, *labelled, cv=3, target="new_rows")
    assert result.withheld == {"pooled": ["g"]}
    assert "'pooled' did not see the labels in 'g'" in str(result)


@pytest.mark.slow
def test_a_stack_whose_splitter_reads_the_group_column():
    members = [("mixed", MixedLassoRegressor("g")), ("ridge", Ridge())]
    stack = StackingRegressor(members, Ridge(), cv=ROWS)
    result = cross_validate_mspe(stack, *trial(), cv=ROWS, target="new_rows")
    expected = cross_val_predict(stack, *trial(), cv=ROWS)
    assert result.predictions.to_numpy().ravel() == pytest.approx(expected)


@pytest.mark.parametrize("scoring", [None, get_scorer("neg_mspe")], ids=["r2", "mspe"])
def test_scores_on_two_scales_are_not_compared_in_silence(scoring):
    formulas = [f"{left} ~ week + (1 | patient)" for left in ("y", "log(y)")]
    data, cv = clinic(), WithinGroupKFold(2, group="patient")
    search = GridSearchCV(MixedLassoRegressor(), {"formula": formulas}, scoring=scoring, cv=cv)
    with pytest.warns(DataWarning, match=r"This score is of log\(y\)"):
        search.fit(data)
    with no_warnings():
        search.set_params(param_grid={"formula": formulas[1:]}).fit(data, np.log(data["y"]))


@pytest.mark.parametrize("group", ["inner", ["inner", "third"]], ids=str)
def test_routed_groups_are_the_splitters_own(group):
    X, y = multilevel(kind="three")
    model, outer = MixedLassoRegressor(group, random="intercept"), X.pop("outer")
    expected = cross_validate(model, X, y, cv=GroupKFold(3), groups=outer)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = cross_validate(
            model, X, y, cv=GroupKFold(3), params={"groups": outer}, error_score="raise"
        )
    assert routed["test_score"] == pytest.approx(expected["test_score"])


def test_a_sequential_selector_is_refused_before_its_workers_start():
    X, y = trial()
    selector = SequentialFeatureSelector(make_pipeline(MixedLassoRegressor(0)), cv=2, n_jobs=2)
    with pytest.raises(InputError, match="refit='stepwise'"):
        selector.fit((9 * X).round(), y)


LARGE = """
import numpy as np, pandas as pd, sklmm
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(120_000, 8))).add_prefix("x").assign(g=np.arange(120_000) % 5000)
y = X.x0 + rng.normal(size=5000)[X.g] + rng.normal(size=len(X))
"""
EXIT = """
import threading, time
def work():
    while True:
        sklmm.MixedLassoRegressor("g").fit(X, y)
threading.Thread(target=work, daemon=True).start()
time.sleep(0.5)
"""
FORK = """
import os, signal, threadpoolctl
from sklmm._threads import in_threads, one_blas_thread
with threadpoolctl.threadpool_limits(2), one_blas_thread():
    in_threads(lambda _: sum(range(10**6)), range(8))
    if not os.fork():
        signal.alarm(20)
        sklmm.MixedLassoRegressor("g", random="intercept", lam=0).fit(X, y)
        os._exit(0)
    assert os.wait()[1] == 0
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("program", [EXIT, FORK], ids=["exit during a fit", "fork during a fit"])
def test_a_process_ends_cleanly(program):
    done = subprocess.run([sys.executable, "-c", LARGE + program], capture_output=True, timeout=100)
    assert done.returncode == 0, done.stderr
