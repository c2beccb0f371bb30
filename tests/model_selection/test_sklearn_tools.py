"""scikit-learn's own tools: the groups are used, or a warning says that they were not."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor
from sklearn.feature_selection import RFE, RFECV, SelectFromModel, SequentialFeatureSelector
from sklearn.impute import SimpleImputer
from sklearn.inspection import permutation_importance
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_validate,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklmm import MixedLassoRegressor
from sklmm.exceptions import GroupsWarning, InputError
from sklmm.metrics import get_scorer

from ..data import panel, trial

GOOD = 0.85  # an R² that these data reach only with the groups


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"], autouse=True)
def routing(request):
    with config_context(enable_metadata_routing=request.param), warnings.catch_warnings():
        warnings.simplefilter("error", GroupsWarning)
        yield request.param


@pytest.fixture
def messy():
    X, y = panel(n_groups=20, sizes=(10, 14))
    return X.assign(
        c=X["c"].mask(X.index % 6 == 0),
        colour=np.where(X.index % 2, "red", "blue"),
        g="site" + X["g"].astype(str),
    ), y


@pytest.fixture
def pipeline(Model):
    steps = [
        ("numbers", make_pipeline(SimpleImputer(), StandardScaler()), ["a", "b", "c"]),
        ("text", OneHotEncoder(sparse_output=False), ["colour"]),
    ]
    columns = ColumnTransformer(steps, remainder="passthrough", verbose_feature_names_out=False)
    return Pipeline(
        [("columns", columns.set_output(transform="pandas")), ("model", Model("g", random=["a"]))]
    )


def grid(model, prefix=""):
    return {f"{prefix}lam": [1.0, 1e4], **({f"{prefix}c": [1.5, 3]} if hasattr(model, "c") else {})}


def test_pipeline_target_transformer_and_permutation_importance(pipeline, messy):
    X, y = messy
    model = TransformedTargetRegressor(pipeline, transformer=StandardScaler()).fit(X, y)
    assert model.score(X, y) > GOOD > model.score(X.assign(g="new"), y)
    importance = permutation_importance(
        pipeline.fit(X, y), X, y, n_repeats=2, random_state=0
    ).importances_mean
    assert importance[3] > 0.3
    assert importance[2] == importance[4] == 0


@pytest.mark.slow
def test_grid_search_and_nested_cross_validation(pipeline, messy, routing):
    X, y = messy
    search = GridSearchCV(
        pipeline, grid(pipeline[-1], "model__"), cv=GroupKFold(2), error_score="raise"
    )
    assert search.fit(X, y, groups=X["g"]).best_params_["model__lam"] == 1
    assert search.score(X, y) > GOOD
    outer = {} if routing else {"groups": X["g"]}
    nested = cross_validate(
        search,
        X,
        y,
        cv=GroupKFold(2),
        params={"groups": X["g"]},
        return_estimator=True,
        return_indices=True,
        **outer,
    )
    for fitted, train in zip(nested["estimator"], nested["indices"]["train"], strict=True):
        assert set(fitted.best_estimator_[-1].random_effects_.index) == set(X["g"][train])
        assert len(set(X["g"][train])) == 10


def test_cross_val_predict(pipeline, messy):
    X, y = messy
    assert 1 - np.var(y - cross_val_predict(pipeline, X, y, cv=KFold(3))) / np.var(y) > GOOD


@pytest.mark.slow
def test_the_keyword_is_routed_or_its_loss_is_announced(Model, routing):
    X, y = panel(n_groups=20, sizes=(10, 14))
    groups, X, model = X["g"].to_numpy(), X.drop(columns="g").to_numpy(), Model(random=[0])
    search = GridSearchCV(model, grid(model), cv=GroupKFold(2), error_score="raise")
    if routing:
        assert search.fit(X, y, groups=groups).score(X, y, groups=groups) > GOOD
        assert (
            make_pipeline(StandardScaler(), model)
            .fit(X, y, groups=groups)
            .score(X, y, groups=groups)
            > GOOD
        )
        scores = cross_validate(
            model, X, y, cv=3, params={"groups": groups}, scoring=get_scorer("neg_mspe")
        )
        assert scores["test_score"].mean() > -2
    else:
        with pytest.warns(GroupsWarning, match="No groups reached fit"):
            assert search.fit(X, y, groups=groups).best_estimator_.random_effects_.empty
    with pytest.warns(GroupsWarning, match="no groups reached this prediction"):
        cross_val_predict(model, X, y, cv=2, params={"groups": groups})
    with pytest.warns(GroupsWarning, match="no groups reached this prediction"):
        permutation_importance(clone(model).fit(X, y, groups=groups), X, y, n_repeats=1)
    with pytest.warns(GroupsWarning, match="no groups reached this prediction"):
        TransformedTargetRegressor(model).fit(X, y, groups=groups).predict(X)


def test_a_column_and_the_keyword_must_agree(Model, table):
    X, y = table
    model = Model("g").fit(X, y, groups=X["g"].astype(float))
    assert_allclose(model.predict(X.drop(columns="g"), groups=X["g"]), model.predict(X))
    with pytest.raises(InputError, match="'g' and groups= disagree"):
        model.fit(X, y, groups=X["g"][::-1])
    with pytest.raises(InputError, match="level='population'"):
        model.predict(X.drop(columns="g"))


@pytest.fixture
def counts():
    """The labels come first, and the covariates are whole numbers that could pass for labels."""
    X, y = trial()
    return (X * [9, 9, 9, 1]).round()[["g", "a", "b", "c"]], y


def test_selectors_keep_the_group_column_by_its_importance(counts):
    X, y = counts
    model, getter = MixedLassoRegressor(0, random="intercept"), "feature_importances_"
    expected = clone(model).fit(X, y)
    assert_allclose(expected.feature_importances_[1:], np.abs(expected.coef_ * X.std(ddof=0))[1:])
    eliminated = RFE(model, n_features_to_select=3, importance_getter=getter).fit(X, y)
    assert eliminated.support_.tolist() == [True, True, True, False]
    assert eliminated.score(X, y) > 0.95
    selector = SelectFromModel(MixedLassoRegressor("g"), importance_getter=getter)
    pipeline = make_pipeline(selector.set_output(transform="pandas"), MixedLassoRegressor("g"))
    assert pipeline.fit(X, y)[-1].feature_names_in_.tolist() == ["g", "a", "b"]
    assert BaggingRegressor(model, n_estimators=2, random_state=0).fit(X, y).score(X, y) > 0.95


@pytest.mark.parametrize(
    ("tool", "group", "cure"),
    [
        (RFE, 0, "importance_getter='feature_importances_'"),
        (RFE, "g", "group=0"),
        (lambda model: RFECV(model, cv=2), 0, "importance_getter"),
        (lambda model: RFE(model, importance_getter=lambda fit: fit.coef_), 0, "first column"),
        (
            lambda model: RFE(make_pipeline(model), importance_getter=lambda fit: fit[0].coef_),
            0,
            "first column",
        ),
        (lambda model: SequentialFeatureSelector(model, cv=2), 0, "refit='stepwise'"),
        (lambda model: BaggingRegressor(model, max_features=0.8), 0, "max_features"),
        (lambda model: BaggingRegressor(model, bootstrap_features=True), 0, "bootstrap_features"),
        (BaggingRegressor, "g", "as a position"),
        (
            lambda model: make_pipeline(
                SelectFromModel(model).set_output(transform="pandas"), model
            ),
            "g",
            "importance_getter",
        ),
    ],
)
def test_tools_that_would_lose_the_group_column_fail_with_the_cure(counts, tool, group, cure):
    with pytest.raises(ValueError, match=cure):
        tool(MixedLassoRegressor(group, random="intercept")).fit(*counts)


def test_elimination_that_shifts_a_listed_position_is_refused(counts):
    X, y = counts
    tool = RFE(
        MixedLassoRegressor(0, random=[2]),
        n_features_to_select=3,
        importance_getter="feature_importances_",
    )
    assert tool.fit(X, y).support_.tolist() == [True, True, True, False]
    with pytest.raises(InputError, match="RFE has moved a column"):
        tool.fit(X[["g", "c", "a", "b"]], y)


def test_a_selector_that_shifts_the_group_position_warns(counts):
    with pytest.warns(GroupsWarning, match="SelectFromModel will drop the group column"):
        SelectFromModel(MixedLassoRegressor(0)).fit(*counts)
