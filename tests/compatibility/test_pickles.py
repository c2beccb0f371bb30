"""Pickles of every format version still load, whole. The stored files are never rewritten."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklmm
from sklmm._storage import FORMAT_VERSION

from .record import HERE

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def test_the_first_stored_estimators_load():
    """Each entry is an estimator fitted on the dental data, and what it gave when it was stored."""
    X, y = sklmm.datasets.load_dental(return_X_y=True)
    stored = pickle.loads((HERE / "pickles" / "version_1.pkl").read_bytes())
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


DAYS = pd.date_range("2020", periods=12)
LABELS = {
    "text": list("abcdefghijkl"),
    "mixed": [1, *"bcdefghijkl"],
    "dates": DAYS,
    "UTC": DAYS.tz_localize("UTC"),
    "zone": DAYS.tz_localize("Europe/Paris"),
    "offset": DAYS.tz_localize("+05:30"),
    "periods": DAYS.to_period("D"),
    "durations": DAYS - DAYS[0],
    "intervals": pd.interval_range(0, 12),
    "categories": pd.CategoricalIndex(list("lkjihgfedcba"), ordered=True),
}


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        allowed = module.split(".")[0] in ("builtins", "numpy") or (module, name) == (
            "sklmm",
            "_blank",
        )
        assert allowed or name == "FrozenEstimator", f"{module}.{name}"
        return super().find_class(module, name)


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.slow
def test_the_stored_state_is_plain_and_whole(table, kind):
    X, y = table
    y[0] += 15
    X = X.assign(g=pd.Index(LABELS[kind])[X["g"]], count=pd.array([None, *X.index[1:]], "Int64"))
    X.index = pd.MultiIndex.from_arrays([X["g"], X.index])
    columns = pd.Index(["a", "b"])
    model = sklmm.RobustMixedLassoRegressor("g", fixed=columns, random=columns[:1], lam=0).fit(X, y)
    report = sklmm.diagnose(model, X, y)
    assert len(report.flags)
    stored = [
        report,
        report.residuals,
        report.influence,
        model,
        model.summary(),
        sklmm.model_selection.cross_validate_mspe(model, X, y, cv=2),
        sklmm.model_selection.bootstrap(model, X, y, 2, random_state=0),
    ]
    for before, after in zip(
        stored, PlainUnpickler(io.BytesIO(pickle.dumps(stored))).load(), strict=True
    ):
        assert type(after) is type(before)
        assert repr(after) == repr(before)
        assert vars(after).keys() == vars(before).keys()
        for name, value in vars(before).items():
            if isinstance(value, pd.DataFrame):
                pd.testing.assert_frame_equal(getattr(after, name), value)
            elif isinstance(value, pd.Series):
                pd.testing.assert_series_equal(getattr(after, name), value)


@pytest.mark.skipif(pd.__version__.startswith("2."), reason="pandas 2 fails on new dateutil zones")
def test_a_zone_of_dateutil_is_stored_by_its_name(table):
    X, y = table
    X = X.assign(g=DAYS.tz_localize("dateutil/Europe/Paris")[X["g"]])
    model = sklmm.MixedLassoRegressor("g").fit(X, y)
    restored = PlainUnpickler(io.BytesIO(pickle.dumps(model))).load()
    assert_allclose(restored.predict(X), model.predict(X))


class Subclass(sklmm.MixedLassoRegressor):
    pass


def test_a_subclass_stays_one(table):
    model = Subclass("g").fit(*table)
    restored = pickle.loads(pickle.dumps(model))
    assert type(restored) is Subclass
    assert_allclose(restored.coef_, model.coef_)


def test_a_pickle_from_a_later_release_is_refused(table):
    model = sklmm.MixedLassoRegressor("g").fit(*table)
    with pytest.raises(ValueError, match="Upgrade sklmm"):
        clone(model).__setstate__({**model.__getstate__(), "_format_version": FORMAT_VERSION + 1})
