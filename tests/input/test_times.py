"""Times of every type, and what is said of faulty ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklmm import MixedLassoRegressor
from sklmm.exceptions import DataWarning, InputError

from ..data import no_warnings, series


def fit(X, y, **params):
    params = {"random": ["a"], "lam": 0, "time": "t", "correlation": "ar1"} | params
    return MixedLassoRegressor("g", fixed=["a", "b"], **params).fit(X, y)


def dates(start, freq, **options):
    return lambda X: pd.date_range(start, periods=20, freq=freq, **options)[X["t"]]


def enrolled(X):
    starts = pd.Timestamp("2020-01-17") + pd.to_timedelta(X["g"], "D")
    return [start + pd.DateOffset(months=t) for start, t in zip(starts, X["t"], strict=True)]


MONTH, QUARTER, DAY = pd.DateOffset(months=1), pd.DateOffset(months=3), pd.Timedelta(days=1)
TIMES = {
    "years": (lambda X: 1990 + 5 * X["t"], 5),
    "tenths": (lambda X: 0.1 * X["t"] + np.sqrt(X["g"]), pytest.approx(0.1)),
    "nullable": (lambda X: X["t"].astype("Int64"), 1),
    "first of the month": (dates("2019-11-01", "MS"), MONTH),
    "last of the month": (dates("2019-11-30", pd.offsets.MonthEnd(), tz="Asia/Tokyo"), MONTH),
    "months from enrolment": (enrolled, MONTH),
    "quarters": (lambda X: pd.period_range("2020", periods=20, freq="Q")[X["t"]], QUARTER),
    "four weeks": (dates("2021-01-31", "28D"), 28 * DAY),
    "days over a change of clocks": (dates("2021-03-24", "D", tz="Europe/Paris"), DAY),
    "hours over a change of clocks": (dates("2021-10-30 22:00", "h", tz="Europe/Paris"), DAY / 24),
    "calendar dates": (lambda X: dates("2020-02-20", "7D")(X).date, 7 * DAY),
    "durations": (lambda X: pd.to_timedelta(15 * X["t"], "min"), DAY / 96),
    "visits": (
        lambda X: pd.Categorical.from_codes(X["t"], [f"v{k}" for k in range(20)], ordered=True),
        1,
    ),
}


@pytest.mark.parametrize("kind", TIMES)
def test_every_type_of_time_gives_the_same_fit_and_forecast(kind):
    (X, y), (convert, step) = series(), TIMES[kind]
    expected, model = fit(X, y), pickle.loads(pickle.dumps(fit(X.assign(t=convert(X)), y)))
    assert model.time_step_ == step
    assert_allclose([model.rho_, model.loglik_], [expected.rho_, expected.loglik_], rtol=1e-5)
    later = X.assign(t=X["t"] + 3)
    assert_allclose(
        model.predict(later.assign(t=convert(later)), return_std=True),
        expected.predict(later, return_std=True),
        atol=1e-4,
    )


def test_only_a_numeric_time_is_a_candidate():
    X, y = series()
    for model in [
        MixedLassoRegressor("g", random="intercept"),
        MixedLassoRegressor(formula=". + (1 | g)"),
    ]:
        model.set_params(time="t", lam=0)
        assert "t" in model.fit(X, y).selected_fixed_
        assert "t" not in model.fit(X.assign(t=enrolled(X)), y).selected_fixed_
        assert model.get_support().all()


def test_a_faulty_time_is_placed_in_its_group(Model):
    X, y = series()
    X["g"], model = X["g"].map("site {}".format), Model("g", time="t", correlation="ar1", lam=0)
    first, second = np.flatnonzero(X["g"] == "site 3")[:2]
    with pytest.raises(InputError, match="'t' is missing in 1 row.*group 'site 3'"):
        model.fit(X.assign(t=X["t"].mask(X.index == first)), y)
    X.loc[second, "t"] = X.loc[first, "t"]
    with pytest.raises(InputError, match=r"Two rows in group 'site 3' .*'ar1\+noise'"):
        model.fit(X, y)
    assert model.set_params(correlation="auto").fit(X, y).correlation_ == "ar1+noise"


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"time": None}, "needs time="),
        ({"time": "tt"}, "Did you mean 't'"),
        ({"time": "g"}, "is the group column"),
        ({"time": "s"}, "text or unordered categories"),
        ({"time": np.arange(144)}, "names one column"),
        ({"correlation": "ar2"}, "must be one of"),
        ({"method": "em"}, "method='em' cannot fit time="),
        ({"method": "em", "time": None, "correlation": None, "variance_by": "s"}, "variance_by="),
        ({"variance_by": "c"}, "too many for a variance each"),
    ],
)
def test_faulty_parameters_are_explained(params, message):
    with pytest.raises(InputError, match=message):
        fit(*series(), **params)


def test_repeated_rows_are_refused_and_a_weight_of_zero_is_a_gap():
    X, y = series()
    model, kept = fit(X, y), X.index % 7 > 0
    with pytest.raises(InputError, match="weight_type='precision'"):
        model.fit(X, y, 1 + kept)
    model.fit(X.assign(t=X["t"].where(kept)), y, kept)
    assert model.loglik_ == pytest.approx(fit(X[kept], y[kept]).loglik_)


def test_a_time_of_another_type_is_refused_at_predict():
    X, y = series()
    with pytest.raises(InputError, match="unlike in training"):
        fit(X, y).predict(X.assign(t=enrolled(X)))


@pytest.mark.slow
def test_dask_takes_variances(Model):
    dd = pytest.importorskip("dask.dataframe")
    X, y = series(rho=0, ratio=3)
    frame = dd.from_pandas(X.assign(y=y).sort_values("s", ignore_index=True), npartitions=2)
    model = Model(formula="y ~ a + b + (1 | g)", variance_by="s", lam=0)
    expected = model.fit(X, y).sd_ratios_
    assert_allclose(model.fit(frame).sd_ratios_, expected, rtol=1e-3)


def test_rows_tied_in_time_and_response_are_named_and_spoil_no_forecast():
    """Simulated: a smooth series, recorded three times at each of its uneven times."""
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(12), 20)
    times = np.tile(np.arange(20), 12) * 7 + rng.random(240).round(2)
    y = pd.Series(rng.normal(size=(12, 20)).cumsum(axis=1).ravel())
    X = pd.DataFrame({"g": codes, "t": times})
    copies = X.index.repeat(3)
    near = X.loc[copies].assign(t=X["t"][copies] + np.tile([0, 0, 0.002], 240))
    model = MixedLassoRegressor("g", random="intercept", time="t")
    with pytest.warns(DataWarning) as seen:
        tied = model.fit(near, y[copies]).predict(X.assign(t=times + 3))
    assert any("240 row(s) are tied" in str(each.message) for each in seen)
    later = y.groupby(codes).shift(-1)
    assert np.nanmean((tied - (4 * y + 3 * later) / 7) ** 2) < 0.02
    with no_warnings():  # replicates that differ are what the noise is for
        model.fit(X.loc[copies], y[copies] + rng.normal(size=720))
