"""Dask tables and joblib's Dask backend, on a cluster on the loopback interface."""

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin, futures_of, wait
from numpy.testing import assert_allclose

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.diagnostics import InfluenceDiagnostics
from sklmm.exceptions import DataWarning, GroupsWarning, InputError
from sklmm.model_selection import bootstrap, cross_validate_mspe

from ..data import assert_same_fit, no_warnings, panel, trial

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["cluster", "default"])
def scheduler(request):
    """The default scheduler shuffles on disk, in another order at every run."""
    if request.param == "cluster":
        yield request.getfixturevalue("client")
    else:
        with dask.config.set({"scheduler": "threads", "dataframe.shuffle.method": "disk"}):
            yield None


def partitioned(X, y, count=5):
    frame = dd.from_pandas(X.assign(y=y), npartitions=count)
    return frame[list(X.columns)], frame["y"]


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["interleaved", "sorted"])
def test_a_fit_from_parquet_equals_the_pandas_fit(scheduler, Model, layout, tmp_path):
    X, y = panel(n_groups=200, sizes=(100, 150))
    X["level"], X["g"] = np.sin(X["g"]), "site " + X["g"].astype(str)
    frame = X.assign(y=y + 20 * (X.index % 50 == 0), w=X.index % 3)
    frame = frame.sort_values("g", ignore_index=True) if layout == "sorted" else frame
    for number, part in enumerate([frame[:9000], frame[:0], frame[9000:9003], frame[9003:]]):
        part.to_parquet(tmp_path / f"{number}.parquet", index=False)
    lazy = dd.read_parquet(tmp_path)
    model = Model("g").fit(lazy[list(X.columns)], lazy["y"], sample_weight=lazy["w"])
    expected = Model("g").fit(frame[X.columns], frame["y"], sample_weight=frame["w"])
    tolerance = 1e-3 if Model is RobustMixedLassoRegressor else 1e-6
    assert_same_fit(model, expected, rtol=tolerance)
    assert_allclose(model.coef_se_, expected.coef_se_, rtol=tolerance)
    pd.testing.assert_frame_equal(model.random_effects_, expected.random_effects_, atol=tolerance)
    mean, std = model.predict(lazy[list(X.columns)], return_std=True)
    assert isinstance(mean, dd.Series)
    assert_allclose(
        [mean.compute(), std.compute()], model.predict(frame[X.columns], return_std=True)
    )


@pytest.mark.slow
def test_groups_by_keyword(scheduler, table):
    X, y = partitioned(*table)
    model = MixedLassoRegressor().fit(X[["a", "b", "c"]], y, groups=X["g"])
    expected = MixedLassoRegressor("g").fit(*table)
    assert_allclose(
        model.predict(X[["a", "b", "c"]], groups=X["g"]).compute(), expected.predict(table[0])
    )
    assert expected.score(X, y) == pytest.approx(expected.score(*table))
    with pytest.warns(GroupsWarning, match="they are text"):
        expected.predict(X.astype({"g": "string"}))


def test_errors_come_back_from_the_workers(scheduler, table):
    X, y = table
    with pytest.raises(InputError, match="NaN.* in 'b'"):
        MixedLassoRegressor("g").fit(*partitioned(X.assign(b=X["b"].mask(X.index == 70)), y))
    with pytest.raises(InputError, match="y must be a Dask Series"):
        MixedLassoRegressor("g").fit(partitioned(X, y)[0], y)
    with pytest.raises(InputError, match="5 partitions and y has 2"):
        MixedLassoRegressor("g").fit(partitioned(X, y)[0], partitioned(X, y, 2)[1])


def persisted(*collections):
    """Wait for it: a LocalCluster's scheduler builds graphs in this process, under shared locks."""
    results = dask.persist(*collections) if len(collections) > 1 else [collections[0].persist()]
    if futures := futures_of(results):
        wait(futures)
    return results if len(results) > 1 else results[0]


def merged(X, y):
    side = dd.from_pandas(pd.DataFrame({"g": X["g"].unique(), "s": 1.0}), npartitions=5)
    return dd.from_pandas(X.assign(y=y, w=1 + X.index % 2), npartitions=6).merge(side, on="g")


@pytest.mark.parametrize("source", ["parquet", "merge"])
@pytest.mark.parametrize("by_keyword", [False, True])
def test_predictions_land_on_their_own_rows(scheduler, tmp_path, source, by_keyword):
    X, y = trial(100, 20)
    columns = ["a", "b", "c"] + ["g"] * (not by_keyword)
    model = MixedLassoRegressor(None if by_keyword else "g", random="intercept").fit(
        X[columns], y, groups=X["g"]
    )
    wide = X.join(
        pd.DataFrame(np.zeros((2000, 30))).add_prefix("unused")
    )  # Dask may then fuse files
    for number in range(8):
        wide[250 * number : 250 * (number + 1)].to_parquet(
            tmp_path / f"{number}.parquet", index=False
        )
    frame = dd.read_parquet(tmp_path) if source == "parquet" else merged(X, y)
    mean, std = model.predict(frame[columns], frame["g"] if by_keyword else None, return_std=True)
    result = frame.assign(mean=mean, std=std).compute()
    assert len(result) == 2000
    assert_allclose(
        result[["mean", "std"]].T, model.predict(result[columns], result["g"], return_std=True)
    )


@pytest.mark.slow
def test_a_fit_and_its_score_after_a_merge(scheduler):
    X, y = trial(100, 20)
    frame, expected = merged(X, y), MixedLassoRegressor("g", random="intercept").fit(X, y)
    for each in (frame, persisted(frame)):
        with no_warnings():
            model = MixedLassoRegressor("g", random="intercept").fit(each[list(X)], each["y"])
        assert_same_fit(model, expected)
        score = model.score(each[list(X)], each["y"], each["w"])
        assert score == pytest.approx(expected.score(X, y, 1 + X.index % 2))


@pytest.mark.slow
def test_x_and_y_persisted_apart(scheduler):
    X, y = trial(100, 20)
    model, frame = MixedLassoRegressor("g", random="intercept"), merged(X, y)
    derived = [] if scheduler else [persisted(frame.assign(a=2 * frame["a"])[list(X)])]
    for features in [persisted(frame[list(X)]), frame[list(X)], *derived]:
        with pytest.raises(InputError, match="persisted apart.*Persist the one DataFrame"):
            model.fit(features, persisted(frame["y"]))
    expected = MixedLassoRegressor("g", random="intercept").fit(X, y)
    with pytest.warns(DataWarning, match="cannot confirm"):
        assert_same_fit(model.fit(*persisted(frame[list(X)], frame["y"])), expected)
    features, response = partitioned(X, y)
    with no_warnings():
        assert_same_fit(model.fit(persisted(features), persisted(response)), expected)
    backwards = response.map_partitions(lambda part: part[::-1])
    with pytest.raises(InputError, match="persisted apart"):
        model.fit(persisted(features), persisted(backwards))


@pytest.mark.slow
def test_resampling_runs_through_joblib(client, table):
    model = MixedLassoRegressor("g", random=["a"])

    def run(n_jobs):
        return [
            cross_validate_mspe(model, *table, cv=3, n_jobs=n_jobs).fold_mspe,
            bootstrap(model, *table, 4, random_state=0, n_jobs=n_jobs).coef_samples,
            InfluenceDiagnostics(model, refit=True, n_jobs=n_jobs).fit(*table).measures_,
        ]

    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = executed()
    with joblib.parallel_config(backend="dask"):
        found = run(-1)
    assert executed() >= before + 3
    for ours, expected in zip(found, run(None), strict=True):
        pd.testing.assert_frame_equal(ours, expected)


class StopMidway(WorkerPlugin):
    """Ends one of this cluster's workers, once, as it finishes its tenth task."""

    def __init__(self, marker):
        self.marker, self.finished = marker, 0

    def transition(self, key, start, finish, **kwargs):
        import os

        self.finished += start == "executing"
        if self.finished == 10 and not self.marker.exists():
            self.marker.touch()
            os._exit(1)


@pytest.mark.slow
def test_losing_a_worker_does_not_change_the_fit(client, table, tmp_path):
    X, y = partitioned(*table, 10)
    expected = MixedLassoRegressor("g").fit(X, y)
    client.register_plugin(StopMidway(tmp_path / "stopped"), name="stop")
    model = MixedLassoRegressor("g").fit(X, y)
    assert (tmp_path / "stopped").exists()
    assert_same_fit(model, expected, rtol=1e-12)


@pytest.mark.slow
def test_group_weights_with_an_empty_partition():
    X, y = trial()
    frame = X.assign(y=y + 40 * (X["g"] == 3))
    lazy = dd.from_delayed(
        [dask.delayed(each) for each in (frame[:0], frame[:90], frame[90:])], meta=frame[:0]
    )
    with dask.config.set(scheduler="synchronous"):
        model = RobustMixedLassoRegressor("g", random="intercept", lam=0, c_group=3)
        model.fit(lazy[list(X.columns)], lazy["y"])
    assert model.group_weights_.idxmin() == 3
