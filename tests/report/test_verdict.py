"""The checks of the whole model, the verdict, and its cures."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sklmm
from sklmm import MixedLassoRegressor

from ..data import read

pytestmark = pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")


def study(fault=None):
    """Simulated: 40 groups of 10, a random intercept and slope, and at most one fault."""
    rng, (g, t) = np.random.default_rng(1), np.indices((40, 10)).reshape(2, -1)
    X = pd.DataFrame(
        {"a": rng.uniform(0, 4, 400), "b": rng.normal(size=400), "t": t, "arm": g % 2, "g": g}
    )
    effects, errors = rng.normal(size=(40, 2))[g], rng.normal(size=400)
    for row in np.flatnonzero(t) if fault == "serial" else ():
        errors[row] = 0.7 * errors[row - 1] + 0.7 * errors[row]
    if fault == "collinearity":
        X["t"] = X["b"] + 0.05 * rng.normal(size=400)
    changed = {
        "curvature": errors + (X["a"] - 2) ** 2 / 2,
        "variance": errors * (1 + 1.5 * X["arm"]),
        "variance along a": errors * (0.3 + X["a"]),
        "outlying groups": errors + 20 * (g == 7),
        "outlying rows": errors + 12 * (X.index == 5),
        "tails": errors * np.where(X.index % 9, 1, 4),
        "skewness": rng.gamma(3, 0.6, 400),
    }
    return X, (
        20 + (2 + effects[:, 1] / 2) * X["a"] - X["b"] + effects[:, 0] + changed.get(fault, errors)
    ).rename("y")


def fitted_by(door, X, y):
    """The names that a cure speaks of."""
    scope = {"sklmm": sklmm, "np": np, "pd": pd}
    if door == "formula":
        data = X.assign(y=y)
        return scope | {"data": data, "model": sklmm.select("y ~ a + b + t + arm + (a | g)", data)}
    model = MixedLassoRegressor("g", fixed=["a", "b", "t", "arm"], random=["a"])
    if door == "array":
        X, model = X.to_numpy(), MixedLassoRegressor(-1, random=[0])
    if door == "numbered":
        X, model = X.set_axis(range(10, 15), axis=1), MixedLassoRegressor(14, random=[10])
    return scope | {"X": X, "y": y, "model": model.fit(X, y)}


def report_of(scope):
    rows = [scope["data"]] if "data" in scope else [scope["X"], scope["y"]]
    return sklmm.diagnose(scope["model"], *rows)


@pytest.mark.slow
def test_a_right_model_has_no_verdict():
    report = report_of(fitted_by("frame", *study()))
    assert report.verdict == []
    assert set(report.checks["check"]) == {
        "between groups",
        "covariance",
        "curvature",
        "variance",
        "tails",
        "skewness",
        "collinearity",
    }
    assert "No check speaks against this model" in report.to_html()


@pytest.mark.parametrize(
    ("fault", "door"),
    [
        *(
            (fault, door)
            for fault in ("curvature", "variance", "variance along a")
            for door in ("formula", "frame", "array", "numbered")
        ),
        *((fault, door) for fault in ("serial", "collinearity") for door in ("formula", "frame")),
    ],
)
@pytest.mark.slow
def test_a_fault_leads_the_verdict_and_its_cure_removes_it(fault, door):
    scope = fitted_by(door, *study(fault))
    first, before = report_of(scope).verdict[0], scope["model"].criterion_
    assert first.kind == fault.split()[0]
    exec(first.cure, scope)
    assert first.kind not in [each.kind for each in report_of(scope).verdict]
    if fault != "collinearity" and "log" not in first.cure:
        assert before - scope["model"].criterion_ == pytest.approx(first.gravity, abs=1e-3)


@pytest.mark.parametrize("door", ["formula", "frame"])
@pytest.mark.parametrize("fault", ["outlying groups", "outlying rows", "tails"])
def test_outliers_are_sent_to_the_robust_fit(fault, door):
    scope = fitted_by(door, *study(fault))
    first = report_of(scope).verdict[0]
    assert first.kind == fault
    assert ("g 7" in first.text) == (fault == "outlying groups")
    exec(first.cure, scope)
    assert scope["model"].c_group == 3


def test_a_constant_fit_has_no_levels_to_differ_in():
    X, y = study()[0][["a", "b"]], 10 + np.random.default_rng(0).normal(size=400)
    model = MixedLassoRegressor(random=None).fit(X, y)
    assert model.selected_fixed_ == []
    assert "fitted value" not in set(sklmm.diagnose(model, X, y).checks["column"])


def test_a_column_far_from_zero_is_centred_by_its_cure():
    X, y = study("curvature")
    scope = fitted_by("formula", X.assign(a=X["a"] + 1e6), y)
    exec(report_of(scope).verdict[0].cure, scope)
    assert report_of(scope).verdict == []


def test_skewness_is_measured_and_a_stored_report_keeps_its_verdict():
    report = report_of(fitted_by("frame", *study("skewness")))
    check = report.checks.set_index("check").loc["skewness"]
    assert check["failed"]
    assert check["size"] == pytest.approx(
        stats.skew(report.rows["outlier_score"].clip(-4, 4)), abs=0.05
    )
    assert pickle.loads(pickle.dumps(report)).verdict == report.verdict


def test_collinearity_is_measured_by_the_adjusted_r2():
    X, y = study("collinearity")
    check = sklmm.diagnose(
        MixedLassoRegressor("g", random="intercept", lam=0).fit(X, y), X, y
    ).checks
    check = check.set_index("check").loc["collinearity"]
    others = X.drop(columns=["g", check["column"]]).assign(one=1.0)
    squares = np.linalg.lstsq(others, X[check["column"]], rcond=None)[1][0]
    assert check["size"] == pytest.approx(1 - squares / (400 - 4) / X[check["column"]].var())
    assert check["failed"]


@pytest.mark.parametrize(("n_columns", "is_checked"), [(18, True), (19, False)])
def test_collinearity_is_not_judged_from_under_two_rows_per_column(n_columns, is_checked):
    X, y = sklmm.datasets.make_mixed_regression(8, 5, n_columns, random_state=0, return_X_y=True)
    model = MixedLassoRegressor("group", random="intercept").fit(X, y)
    assert sklmm.diagnose(model, X, y).checks["check"].eq("collinearity").any() == is_checked


def test_a_serial_fault_has_a_small_p_value_and_a_row_number_is_no_time():
    X, y = study("serial")

    def serial_checks(times):
        table = X.assign(t=times)
        model = MixedLassoRegressor("g", fixed=["a", "b"], random=["a"], lam=0).fit(table, y)
        return sklmm.diagnose(model, table, y).checks.query("check == 'serial'")

    assert serial_checks(X["t"])["p_value"].item() < 1e-6
    assert serial_checks(X.index).empty


def test_the_curvature_test_is_generalized_least_squares():
    X, y = study("curvature")
    model = MixedLassoRegressor("g", fixed=["a", "b"], random="intercept", lam=0).fit(X, y)
    same = X["g"].to_numpy()[:, None] == X["g"].to_numpy()
    root = np.linalg.cholesky(
        np.linalg.inv(model.random_cov_.iloc[0, 0] * same + model.sigma2_ * np.eye(400))
    )
    squares = [
        np.linalg.lstsq(root.T @ np.c_[X["b"], np.vander(X["a"], count)], root.T @ y)[1][0]
        for count in (2, 4)
    ]
    check = (
        sklmm.diagnose(model, X, y).checks.query("check == 'curvature' and column == 'a'").iloc[0]
    )
    assert np.log(check["p_value"]) == pytest.approx(stats.chi2.logsf(squares[0] - squares[1], 2))


def test_without_groups_the_variance_test_is_that_of_koenker():
    X, y = study("variance")
    model = MixedLassoRegressor(fixed=["a", "b", "arm"], random=None, lam=0).fit(X, y)
    report = sklmm.diagnose(model, X, y)
    r = np.corrcoef(report.rows["outlier_score"].clip(-4, 4) ** 2, X["arm"])[0, 1]
    check = report.checks.query("check == 'variance' and column == 'arm'").iloc[0]
    assert np.log(check["p_value"]) == pytest.approx(stats.chi2.logsf(400 * r**2, 1))


@pytest.mark.slow
def test_the_curve_of_the_chicks_comes_first_and_its_cure_gains_500():
    data = read("chickweight.csv")
    scope = {"sklmm": sklmm, "data": data}
    before = scope["model"] = sklmm.select("weight ~ Time * C(Diet) + (Time | Chick)", data)
    first = report_of(scope).verdict[0]
    exec(first.cure, scope)
    assert first.kind == "curvature"
    assert before.criterion_ - scope["model"].criterion_ > 500


def test_the_picture_of_a_curve_has_the_local_means():
    X, y = study("curvature")
    report = report_of(fitted_by("frame", X, y))
    line = report.verdict[0].plot().artists_["means"].lines[0]
    expected = report.rows["conditional_std"].groupby(pd.qcut(X["a"], 13), observed=True).mean()
    np.testing.assert_allclose(np.asarray(line.get_ydata(), dtype=float), expected)


def test_a_cure_does_not_repeat_a_long_formula():
    rng, data = np.random.default_rng(0), sklmm.datasets.load_sleepstudy().frame
    data = data.loc[data.index.repeat(4)].reset_index(drop=True)
    idle = {f"idle_covariate_{j}": rng.normal(size=len(data)) for j in range(8)}
    curves = rng.normal(6, 2, 18).repeat(40) * (data["days"] - 4.5) ** 2
    data = data.assign(**idle, reaction=data["reaction"] + curves + rng.normal(0, 20, len(data)))
    model = sklmm.select(f"reaction ~ days + {' + '.join(idle)} + (days | subject)", data)
    cure = sklmm.diagnose(model, data).verdict[0].cure
    assert "idle" not in cure
    exec(cure, names := {"sklmm": sklmm, "model": model, "data": data})
    assert names["model"].formula.count("I((days - 4.5)^2)") == 2  # as a fixed and a random term
    assert "idle_covariate_7" in names["model"].formula
