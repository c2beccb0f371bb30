"""Programs and pickles of every release keep working. ``record.py`` made the stored files."""

import gzip
import json
import pickle

import pytest
from sklearn.base import BaseEstimator, clone

import sklmm
from sklmm._storage import FORMAT_VERSION

from .record import HERE, dental, outputs, signatures, whole

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
each_version = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def stored(name):
    return gzip.decompress((HERE / "pickles" / name).read_bytes())


def assert_includes(actual, expected, where):
    if isinstance(expected, dict):
        assert expected.keys() <= actual.keys(), where
        for key, item in expected.items():
            assert_includes(actual[key], item, f"{where}, {key}")
    elif isinstance(expected, list):
        assert len(actual) == len(expected), where
        for pair in zip(actual, expected, strict=True):
            assert_includes(*pair, where)
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, rel=1e-6, abs=1e-8, nan_ok=True), where
    else:
        assert actual == expected, where


@each_version
def test_every_released_call_still_binds(version):
    current = signatures()
    for name, released in json.loads((HERE / f"signatures_{version}.json").read_text()).items():
        assert name in current
        if name.startswith("sklmm.plotting") and name.endswith(("from_report", "from_estimator")):
            # What these took as *args and **options now has names. Another test calls them.
            released = [each for each in released if each in current[name] or "VAR" not in each[1]]
        required = [each[:2] for each in released if each[2] is None]  # they may gain a default
        current[name] = [
            [*each[:2], None] if each[:2] in required else each for each in current[name]
        ]
        assert [each for each in current[name] if each in released] == released, name
        positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert current[name][: len(positional)] == positional, name
        added = [each for each in current[name] if each not in released]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


@pytest.mark.parametrize(
    "version",
    [
        1,
        "2_expressions",
        *(pytest.param(each, marks=pytest.mark.slow) for each in range(2, FORMAT_VERSION + 1)),
    ],
)
def test_stored_objects_give_the_numbers_that_they_gave(version):
    loaded = pickle.loads(stored(f"objects_{version}.pkl.gz"))
    stored_again = pickle.loads(pickle.dumps(loaded))
    for name, expected in json.loads(stored(f"outputs_{version}.json.gz")).items():
        assert_includes(outputs(loaded[name]), expected, name)
        assert_includes(outputs(stored_again[name]), expected, name)


@pytest.mark.slow
@each_version
def test_stored_objects_print_and_refit(version):
    X, y = dental()
    loaded = pickle.loads(stored(f"objects_{version}.pkl.gz"))
    assert "M09" in repr(loaded["report"])
    assert "M09" in loaded["robust report"].to_html()
    assert "pooled" in repr(loaded["cross-validation"])
    assert "5 resamples" in loaded["bootstrap"]._repr_html_()
    loaded.pop("left side", None)  # its formula needs the response among the columns
    loaded.pop("hybrid", None)  # scikit-learn cannot clone its own estimators of another release
    for item in loaded.values():
        if isinstance(item, sklmm.MixedLassoClassifier):
            assert clone(item).fit(X, y > 24).classes_.tolist() == [False, True]
        elif isinstance(item, sklmm.GeneralizedMixedLassoRegressor):
            assert clone(item).fit(X.assign(distance=whole(y))).loglik_ == pytest.approx(
                item.loglik_
            )
        elif isinstance(item, BaseEstimator):
            assert clone(item).fit(X, y).n_features_in_ == X.shape[1]


@pytest.mark.parametrize("name", ["reml", "em"])
def test_fits_that_no_correction_touches_are_what_they_were(name):
    expected = json.loads(stored("outputs_1.json.gz"))[name]
    model = clone(pickle.loads(stored("objects_1.pkl.gz"))[name]).fit(*dental())
    kept = ["coef_", "sigma2_", "random_cov_", "random_effects_", "bic_", "lam_", "predict"]
    assert_includes(outputs(model), {key: expected[key] for key in kept}, name)


@pytest.mark.slow
def test_a_report_of_the_first_format_still_finds_heavy_tails_and_a_growing_spread():
    """Simulated t errors whose size grows with x. The findings were stored with the report."""
    report, found = pickle.loads(stored("faulty_report_1.pkl.gz"))
    tails = next(each for each in found if "heavier tails" in each).partition(" Try")[0]
    assert any("spread more as the fitted value grows" in each for each in found)
    verdict = {each.kind: each for each in report.verdict}
    assert verdict["tails"].text == tails
    assert "spread more where the fitted value is high" in verdict["variance"].text
    assert "spread more" in report.to_html()


def test_a_stored_report_keeps_its_verdict():
    loaded = pickle.loads(stored("objects_2_expressions.pkl.gz"))
    first, then = loaded["formula report"].verdict[0], loaded["finding"]
    assert (first.kind, first.text, first.cure) == (then.kind, then.text, then.cure)
