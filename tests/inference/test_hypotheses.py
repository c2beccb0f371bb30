"""Contrasts and comparisons: what they accept, refuse and say."""

import gzip
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklmm
from sklmm.exceptions import InputError

from ..compatibility.record import HERE
from ..data import clinic

UNADJUSTED = "do not allow for the selection"


@pytest.fixture
def data():
    return clinic()


def test_a_balanced_trial_has_the_t_test_of_its_group_means():
    X, y = sklmm.datasets.load_dental(return_X_y=True)
    data = X.assign(distance=y)
    means = data.groupby("subject")[["distance", "sex"]].mean()
    test = stats.ttest_ind(*(means["distance"][means["sex"] == sex] for sex in (1, 0)))
    row = sklmm.lmer("distance ~ sex + (1 | subject)", data).summary().fixed_effects.loc["sex"]
    assert_allclose(row[["t", "df", "p_value"]], [test.statistic, 25, test.pvalue], rtol=1e-5)
    assert_allclose(row[["lower", "upper"]], test.confidence_interval(), rtol=1e-5)


def test_without_random_effects_the_f_test_is_the_classical_one(data):
    expected = stats.f_oneway(*(rows for _, rows in data.groupby("site")["y"]))
    row = sklmm.lmer("y ~ site", data).anova().loc["site"]
    assert_allclose(row, [3, len(data) - 4, expected.statistic, expected.pvalue], rtol=1e-8)


def test_a_contrast_with_the_intercept_is_a_prediction(data):
    model = sklmm.lmer("y ~ week + arm + (1 | patient)", data)
    row = data.head(1).assign(week=2.0, arm="low")
    estimate = model.contrast("intercept + 2 * week + arm[T.low]")["estimate"]
    assert_allclose(estimate, model.predict(row, level="population"))


def test_the_tests_of_a_penalized_fit_are_those_of_its_selection(data):
    model = sklmm.MixedLassoRegressor(formula="y ~ week + site + shift + (week | patient)")
    plain = sklmm.lmer("y ~ week + site + (week | patient)", data, reml=False)
    assert_allclose(model.fit(data).anova(), plain.anova(), rtol=1e-4)
    assert UNADJUSTED in str(model.anova())
    assert UNADJUSTED in str(model.contrast("week"))
    assert UNADJUSTED not in f"{plain.anova()} {plain.contrast('week')} {plain.summary()}"


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("site[T.e]", "Did you mean 'site"),
        ("shift[T.night]", "It was dropped"),
        ("week * week", "cannot be read"),
        ("week + 1", "cannot be read"),
        ("week - week", "not all zero"),
        ([1, 0], "a weight for each of 'intercept', 'week'"),
        ("len('week')", "not among the model's coefficients"),
    ],
)
def test_a_faulty_contrast_is_explained(data, spec, message):
    model = sklmm.select("y ~ week + site + shift + (1 | patient)", data)
    with pytest.raises(InputError, match=message):
        model.contrast(spec)


@pytest.mark.parametrize(
    ("smaller", "larger", "is_nested"),
    [
        ("week + (1 | patient)", "poly(week, 2) + (1 | patient)", True),
        ("week + (week || patient)", "week + (week | patient)", True),
        ("week", "week + (1 | patient)", True),
        ("week + dose + (1 | patient)", "week + site + (1 | patient)", False),
        ("week + (1 | shift:site)", "week + arm + (1 | patient)", False),
        ("week + (week | patient)", "week * site + (1 | patient)", False),
    ],
)
def test_only_nested_fits_get_a_likelihood_ratio_test(data, smaller, larger, is_nested):
    table = sklmm.compare(*(sklmm.lmer(f"y ~ {side}", data) for side in (smaller, larger)))
    assert table["p_value"].notna().tolist() == [False, is_nested]


def test_a_penalized_fit_is_listed_and_not_tested(data):
    penalized = sklmm.MixedLassoRegressor(formula="y ~ week + site + (1 | patient)", lam=1.0)
    table = sklmm.compare(sklmm.lmer("y ~ week + (1 | patient)", data), penalized.fit(data))
    assert table["p_value"].isna().all()
    assert table.loc["model2", "bic"] == pytest.approx(penalized.bic_)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.iloc[1:],
        lambda data: data.assign(y=np.log(data["y"])),
        lambda data: data.assign(y=data["y"].to_numpy()[::-1]),
    ],
    ids=["rows", "response", "order"],
)
def test_fits_to_other_data_are_not_compared(data, change):
    formula = "y ~ week + (1 | patient)"
    first = sklmm.lmer(formula, data)
    assert len(sklmm.compare(first, sklmm.lmer(formula, data.iloc[::-1]))) == 2
    with pytest.raises(InputError, match="different rows, weights, offsets or responses"):
        sklmm.compare(first, sklmm.lmer(formula, change(data)))


def test_fits_to_other_columns_of_one_name_are_listed_and_not_tested(data):
    first = sklmm.lmer("y ~ week + (1 | patient)", data)
    other = sklmm.lmer("y ~ week + dose + (1 | patient)", data.assign(week=data["week"] ** 2))
    table = sklmm.compare(first, other)
    assert len(table) == 2
    assert table["p_value"].isna().all()


def test_robust_fits_are_not_compared(data):
    with pytest.raises(InputError, match="own clipped response"):
        sklmm.compare(sklmm.lmer("y ~ week + (1 | patient)", data, robust=True))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_fit_of_the_first_format_asks_for_a_refit():
    old = pickle.loads(gzip.decompress((HERE / "pickles" / "objects_1.pkl.gz").read_bytes()))[
        "reml"
    ]
    for call in (old.anova, lambda: old.contrast("age"), lambda: sklmm.compare(old)):
        with pytest.raises(InputError, match="needs a refit"):
            call()
    assert_allclose(np.diag(old.fixed_cov_)[1:], old.coef_se_[old.coef_se_ > 0] ** 2)
    assert "refit it for tests" in " ".join(old.summary().split())
