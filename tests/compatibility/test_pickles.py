"""Pickles of every format version still load, whole. The stored files are never rewritten."""

import io
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklmm
from sklmm._estimators.storage import FORMAT_VERSION

from .record import HERE

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_estimators_load(version):
    """Each entry is an estimator fitted on the dental data, and what it gave when it was stored."""
    X, y = sklmm.datasets.load_dental(return_X_y=True)
    stored = pickle.loads((HERE / "pickles" / f"version_{version}.pkl").read_bytes())
    assert len(stored) == 6
    for estimator, attributes, output in stored:
        for name, expected in attributes.items():
            found = np.asarray(getattr(estimator, name))
            np.testing.assert_array_equal(found.shape, expected.shape)
            if expected.dtype.kind == "f":
                assert_allclose(found, expected, atol=1e-10, err_msg=name)
            else:
                assert found.tolist() == expected.tolist(), name
        if hasattr(estimator, "predict"):
            assert_allclose(estimator.predict(X, return_std=True), output)
            assert "M09" in sklmm.diagnose(estimator, X, y).flagged_groups
            assert "age" in estimator.summary()
        elif getattr(estimator, "refit", False):  # its transform would run today's solver
            assert_allclose(estimator.measures_.loc[X["subject"]].astype(float), output)
            table = estimator.deletion_table(["M13"]).loc["fixed", "without M13"]
            assert_allclose(table, estimator.coef_deleted_.loc["M13"])
        else:
            assert_allclose(estimator.transform(X, y).astype(float), output, atol=1e-8)


@pytest.mark.parametrize(
    "labels",
    [list("abcdefghijkl"), pd.date_range("2020", periods=12, tz="UTC"), [1, *"bcdefghijkl"]],
    ids=["text", "dates", "mixed"],
)
def test_the_stored_state_is_plain(Model, table, labels):
    X, y = table
    X = X.assign(g=pd.Index(labels)[X["g"]]).set_axis(pd.MultiIndex.from_arrays([X["g"], X.index]))
    found = sklmm.diagnostics.ResidualDiagnostics(Model("g")).fit(X, y)
    listing = io.StringIO()
    pickletools.dis(pickle.dumps(found), listing)
    assert "pandas" not in listing.getvalue()
    assert "sklmm._" not in listing.getvalue()
    assert "diagnostics._" not in listing.getvalue()
    restored = pickle.loads(pickle.dumps(found))
    for name in ("rows_", "groups_", "least_confounded_"):
        pd.testing.assert_frame_equal(getattr(restored, name), getattr(found, name))
    pd.testing.assert_frame_equal(
        restored.estimator_.random_effects_, found.estimator_.random_effects_
    )


def test_a_pickle_from_a_later_release_is_refused(table):
    model = sklmm.MixedLassoRegressor("g").fit(*table)
    with pytest.raises(ValueError, match="Upgrade sklmm"):
        clone(model).__setstate__({**model.__getstate__(), "_format_version": FORMAT_VERSION + 1})
