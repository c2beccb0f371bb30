"""cross_validate_mspe, WithinGroupKFold and bootstrap."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.datasets import load_wage_panel
from sklmm.exceptions import GroupsWarning, InputError
from sklmm.model_selection import WithinGroupKFold, bootstrap, cross_validate_mspe

from ..data import panel, scaling, trial


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "splitter"), [("new_groups", GroupKFold(10)), ("new_rows", WithinGroupKFold(10))]
)
def test_tables_10_and_11_equal_a_plain_loop(target, splitter):
    X, y = load_wage_panel(return_X_y=True)
    models = {
        "ordinary": MixedLassoRegressor("nr", random="intercept"),
        "robust": RobustMixedLassoRegressor("nr", random="intercept"),
        "lasso": make_pipeline(StandardScaler(), LassoCV(cv=3)),
        "forest": RandomForestRegressor(5, max_depth=5, random_state=0),
    }
    result = cross_validate_mspe(models, X, y, target=target)
    errors = {}
    for name, model in models.items():
        seen = X if name in ("ordinary", "robust") else X.drop(columns="nr")
        errors[name], coefs = [], []
        for train, test in splitter.split(X, y, X["nr"]):
            fitted = clone(model).fit(seen.iloc[train], y[train])
            predicted = fitted.predict(seen.iloc[test])
            assert_allclose(result.predictions[name][test], predicted)
            errors[name].append(np.mean((y[test] - predicted) ** 2))
            coefs.append(
                getattr(fitted[-1] if name == "lasso" else fitted, "coef_", np.zeros(8))[-8:]
            )
        if name != "forest":
            mean, sd = np.mean(coefs, axis=0), np.std(coefs, axis=0, ddof=1)
            assert_allclose(
                result.coef_intervals[name].loc[X.columns[1:]],
                np.c_[mean - 2 * sd, mean + 2 * sd],
                atol=1e-12,
            )
            assert_allclose(
                result.selection_frequency[name, "fixed"][X.columns[1:]],
                np.not_equal(coefs, 0).mean(axis=0),
            )
    errors = pd.DataFrame(errors)
    paired = errors.sub(errors[errors.mean().idxmin()], axis=0)
    assert_allclose(
        result.mspe,
        np.c_[errors.mean(), errors.std() / 10**0.5, paired.mean(), paired.std() / 10**0.5],
        atol=1e-12,
    )
    assert "forest" in repr(result)
    assert "<table" in result._repr_html_()


@pytest.mark.slow
def test_results_and_warnings_do_not_depend_on_n_jobs(table, capsys):
    X, y = table
    X = X.assign(g=X["g"] % 6)
    models = {"mixed": MixedLassoRegressor("g"), "forest": RandomForestRegressor(3)}
    results = []
    for n_jobs in (1, 2):
        with pytest.warns(GroupsWarning, match="In 3 of 6 fits: 'g' has only 4 groups"):
            results.append(
                cross_validate_mspe(models, X, y, cv=3, n_jobs=n_jobs, random_state=0, verbose=True)
            )
    pd.testing.assert_frame_equal(results[0].predictions, results[1].predictions)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.slow
def test_groups_reach_every_kind_of_wrapper(table):
    X, y = table
    keyword, column = MixedLassoRegressor(lam=1.0), MixedLassoRegressor("g", lam=1.0)
    models = {
        "column": column,
        "keyword": keyword,
        "column pipeline": make_pipeline(scaling(), column),
        "keyword pipeline": make_pipeline(StandardScaler(), keyword),
        "column search": GridSearchCV(column, {"lam": [1.0]}, cv=GroupKFold(2)),
        "keyword search": GridSearchCV(keyword, {"lam": [1.0]}, cv=GroupKFold(2)),
        "other search": GridSearchCV(Ridge(), {"alpha": [1]}, cv=GroupKFold(2)),
    }
    mspe = cross_validate_mspe(models, X, y, cv=3, target="new_rows").mspe["mspe"]
    assert_allclose(mspe[:-1], mspe["column"], rtol=1e-5)
    assert mspe["other search"] > 2 * mspe["column"]
    arrays = cross_validate_mspe(
        keyword, X.to_numpy()[:, :3], y, groups=X["g"], cv=3, target="new_rows"
    )
    assert arrays.mspe["mspe"].item() == pytest.approx(mspe["column"])
    with pytest.raises(InputError, match="group="):
        cross_validate_mspe(Ridge(), X, y)


@given(st.lists(st.integers(0, 6), min_size=5, max_size=60), st.integers(2, 5), st.booleans())
def test_within_group_folds_are_even_overall_and_in_every_group(labels, n_splits, shuffle):
    labels = np.array(labels)
    splitter = WithinGroupKFold(n_splits, shuffle=shuffle, random_state=0 if shuffle else None)
    tests = [test for _, test in splitter.split(labels, groups=labels)]
    assert sorted(np.concatenate(tests)) == list(range(len(labels)))
    counts = np.array([np.bincount(labels[test], minlength=7) for test in tests])
    assert np.ptp(counts, axis=0).max() <= 1
    assert np.ptp(counts.sum(axis=1)) <= 1


def test_within_group_folds_can_read_a_column(table):
    X, y = table
    model = MixedLassoRegressor("g", lam=0)
    by_column = cross_val_score(model, X, y, cv=WithinGroupKFold(2, group="g"))
    assert_allclose(by_column, cross_val_score(model, X, y, cv=WithinGroupKFold(2), groups=X["g"]))
    with pytest.raises(InputError, match="needs labels"):
        next(WithinGroupKFold().split(X))


@pytest.mark.slow
def test_bootstrap_equals_a_plain_loop_over_relabelled_groups(Model):
    X, y = panel()
    model = Model("g", random=["a"])
    result = bootstrap(model, X, y, 6, random_state=0, n_jobs=2)
    coefs, sds, intercepts = [], [], []
    for drawn in np.random.RandomState(0).randint(12, size=(6, 12)):
        rows = pd.concat(
            [X.assign(y=y)[X["g"] == old].assign(g=new) for new, old in enumerate(drawn)]
        )
        fit = clone(model).fit(rows[X.columns], rows["y"])
        coefs.append(fit.coef_[:3])
        intercepts.append(fit.intercept_)
        sds.append(np.sqrt([*np.diag(fit.random_cov_), fit.sigma2_]))
    assert_allclose(result.random_sd_samples, sds, rtol=1e-5)
    assert_allclose(result.random_sd_intervals["std_error"], np.std(sds, axis=0, ddof=1), rtol=1e-4)
    spread = np.std(np.c_[intercepts, coefs], axis=0, ddof=1)
    assert_allclose(result.coef_intervals["std_error"], spread, rtol=1e-4)
    assert_allclose(result.coef_samples[["a", "b", "c"]], coefs, rtol=1e-6)
    assert_allclose(
        result.coef_intervals[["lower", "upper"]][1:].T,
        np.quantile(coefs, [0.025, 0.975], axis=0),
        rtol=1e-6,
    )
    assert_allclose(result.coef_intervals["estimate"][1:], model.fit(X, y).coef_[:3])
    assert_allclose(
        result.selection_frequency["fixed"][["a", "b", "c"]], np.not_equal(coefs, 0).mean(axis=0)
    )
    assert "6 resamples" in repr(result)


def test_positions_that_would_shift_and_frozen_fits_are_refused(table):
    X, y = table
    by_position = make_pipeline(make_column_transformer((StandardScaler(), [1, 2])), Ridge())
    with pytest.raises(InputError, match="column 1 by position"):
        cross_validate_mspe(by_position, X[["g", "a", "b", "c"]], y, group="g")
    found = cross_validate_mspe(by_position, X, y, group="g", cv=3).fold_mspe.iloc[:, 0]
    scores = cross_val_score(
        by_position, X, y, groups=X["g"], cv=GroupKFold(3), scoring="neg_mean_squared_error"
    )
    assert_allclose(found, -scores)
    with pytest.raises(InputError, match="FrozenEstimator"):
        bootstrap(FrozenEstimator(MixedLassoRegressor("g").fit(X, y)), X, y)


@pytest.mark.parametrize(
    ("convert", "step"),
    [(np.asarray, lambda X: X[:, :]), (pl.from_pandas, lambda X: X.with_columns())],
)
def test_pipelines_get_the_kind_of_table_that_was_passed(table, convert, step):
    X, y = table
    model = MixedLassoRegressor(3, lam=0, random=[0])
    pipeline = make_pipeline(FunctionTransformer(step), model)
    models = {"mixed": pipeline, "other": make_pipeline(FunctionTransformer(step), Ridge())}
    expected = cross_validate_mspe({"mixed": model, "other": Ridge()}, X, y, cv=2)
    assert_allclose(cross_validate_mspe(models, convert(X), y, group=3, cv=2).mspe, expected.mspe)
    samples = bootstrap(pipeline, convert(X), y, 2, group=3, random_state=0).coef_samples
    assert_allclose(samples, bootstrap(model, X, y, 2, random_state=0).coef_samples)


@pytest.mark.parametrize(
    "columns", [make_column_selector("^g$"), lambda _: ["g"], [False, False, False, True]], ids=type
)
def test_a_baseline_gets_the_group_column_however_it_asks(columns):
    def baseline(columns):
        encode = make_column_transformer((OneHotEncoder(), columns), remainder="passthrough")
        return make_pipeline(encode, Ridge())

    numbers = make_column_transformer(("passthrough", make_column_selector(dtype_include="number")))
    models = {
        "by name": baseline(["g"]),
        "other": baseline(columns),
        "every number": make_pipeline(numbers, Ridge()),
        "plain": Ridge(),
    }
    mspe = cross_validate_mspe(models, *trial(), group="g", cv=2, target="new_rows").mspe["mspe"]
    assert mspe["other"] == pytest.approx(mspe["by name"])
    assert mspe["every number"] == pytest.approx(mspe["plain"])


@pytest.mark.parametrize("inner", [KFold(3, shuffle=True), ShuffleSplit(2)], ids=type)
@pytest.mark.slow
def test_random_state_reaches_splitters(inner):
    search = GridSearchCV(Ridge(), {"alpha": np.geomspace(1, 300, 12)}, cv=inner)
    outer = WithinGroupKFold(2, shuffle=True)
    first, second = (
        cross_validate_mspe(
            search, *trial(8), group="g", cv=outer, target="new_rows", random_state=0
        )
        for _ in range(2)
    )
    pd.testing.assert_frame_equal(first.predictions, second.predictions)
    assert inner.random_state is outer.random_state is None


def test_a_seed_alone_does_not_shuffle():
    labels = list("aaaabbbb")
    with pytest.warns(UserWarning, match="shuffle=True"):
        splitter = WithinGroupKFold(2, random_state=1)
    assert next(splitter.split(labels, groups=labels))[1].tolist() == [0, 2, 5, 7]


@pytest.mark.parametrize("searched", [False, True])
def test_resampling_schools_for_a_model_of_classes(searched):
    X, y = trial(36, 6)
    X["school"] = X["g"] // 3
    model = MixedLassoRegressor("g", random="intercept", lam=0)
    wrapped = GridSearchCV(model, {}, cv=GroupKFold(2)) if searched else model
    result = bootstrap(wrapped, X, y, 3, group="school", random_state=0)
    assert result.coef_intervals.index.tolist() == ["intercept", "a", "b", "c"]
    for sample, drawn in enumerate(np.random.RandomState(0).randint(12, size=(3, 12))):
        parts = [
            X[X["school"] == old].assign(g=X["g"] % 3 + 3 * new) for new, old in enumerate(drawn)
        ]
        rows = pd.concat(parts).drop(columns="school")
        expected = clone(model).fit(rows, y[rows.index]).random_cov_.iloc[0, 0] ** 0.5
        assert result.random_sd_samples["intercept"][sample] == pytest.approx(expected)
    models = {"mixed": wrapped, "pooled": Ridge()}
    mspe = cross_validate_mspe(models, X, y, group="school", cv=3).fold_mspe
    for name, each, columns in [("mixed", model, list("abcg")), ("pooled", Ridge(), list("abc"))]:
        scores = cross_val_score(
            each,
            X[columns],
            y,
            groups=X["school"],
            cv=GroupKFold(3),
            scoring="neg_mean_squared_error",
        )
        assert_allclose(mspe[name], -scores)


def test_what_has_no_one_fitted_model_is_refused(table):
    model = MixedLassoRegressor("g")
    with pytest.raises(InputError, match="got VotingRegressor.*one by one"):
        bootstrap(VotingRegressor([("a", model), ("b", Ridge())]), *table)
    for function in (bootstrap, cross_validate_mspe):
        with pytest.raises(InputError, match="Set refit=True"):
            function(GridSearchCV(model, {"lam": [1]}, refit=False), *table)


def test_a_slice_that_stops_at_the_group_column_does_not_reach_it(table):
    X, y = table
    model = make_pipeline(make_column_transformer((StandardScaler(), slice(0, 3))), Ridge())
    plain = make_pipeline(StandardScaler(), Ridge())
    models = {"sliced": model, "plain": plain, "mixed": MixedLassoRegressor("g", lam=0)}
    errors = cross_validate_mspe(models, X, y, cv=2).mspe["mspe"]
    assert errors["sliced"] == pytest.approx(errors["plain"])


@pytest.mark.parametrize(("n_groups", "is_said"), [(12, True), (30, False)])
def test_a_bootstrap_of_few_groups_says_that_it_may_be_too_narrow(n_groups, is_said):
    model = MixedLassoRegressor("g", random="intercept", lam=0)
    result = bootstrap(model, *panel(n_groups=n_groups), n_resamples=2, random_state=0)
    assert (f"With only {n_groups} groups" in str(result)) == is_said
