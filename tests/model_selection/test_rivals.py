"""Who sees the groups in cross_validate_mspe, and the pooled version of a mixed model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, TargetEncoder

from sklmm import MixedLassoRegressor
from sklmm.exceptions import GroupsWarning, InputError
from sklmm.model_selection import cross_validate_mspe
from sklmm.preprocessing import GroupMeans

from ..data import multilevel, no_warnings, opposed, trial

ROWS = {"cv": 3, "target": "new_rows", "random_state": 0}


def test_a_rival_gets_the_labels_through_its_encoder_and_the_result_says_so():
    X, y = trial()
    dummies = make_column_transformer(
        (OneHotEncoder(), ["g"]), remainder="passthrough", sparse_threshold=0
    )
    models = {
        "mixed": MixedLassoRegressor("g"),
        "shared": Ridge(),
        "named": make_pipeline(dummies, Ridge()),
        "blind": Ridge(),
    }
    result = cross_validate_mspe(models, X, y, share_groups={"shared": OneHotEncoder()}, **ROWS)
    assert_allclose(result.predictions["shared"], result.predictions["named"])
    assert "Saw the group labels: 'mixed', 'shared', 'named'. Did not: 'blind'." in repr(result)


def test_labels_are_shared_as_categories_even_if_they_came_by_keyword():
    X, y = trial(size=30)
    trees = HistGradientBoostingRegressor(
        max_iter=20, min_samples_leaf=5, max_depth=3, learning_rate=0.3
    )
    values, labels = X[["a", "b"]].to_numpy(), X["g"]
    blind, shared, encoded = (
        cross_validate_mspe(trees, values, y.round(), groups=labels, share_groups=each, **ROWS)
        .mspe["mspe"]
        .item()
        for each in (False, True, TargetEncoder())
    )
    assert max(shared, encoded) < 0.3 * blind


def test_sharing_that_would_mislead_is_named(table):
    models = {"mixed": MixedLassoRegressor("g", lam=0), "line": LinearRegression()}
    with pytest.warns(GroupsWarning, match="'line' may read the labels in 'g' as quantities"):
        cross_validate_mspe(models, *table, share_groups=["line"], **ROWS)
    with pytest.raises(InputError, match="'lime', which is no rival.*Did you mean 'line'"):
        cross_validate_mspe(models, *table, share_groups="lime")


@pytest.mark.slow
def test_a_mixed_model_that_loses_to_its_pooled_version_is_told_of_group_means():
    X, y = opposed()
    models = {"mixed": MixedLassoRegressor("g"), "pooled": MixedLassoRegressor("g", random=None)}
    with pytest.warns(GroupsWarning, match="'mixed' has .* its own pooled version.*GroupMeans"):
        result = cross_validate_mspe(models, X, y, cv=4)
    assert result.pooled_mspe["mixed"] == pytest.approx(result.mspe["mspe"]["pooled"])
    assert "GroupMeans" in repr(result)
    with no_warnings():
        cross_validate_mspe(make_pipeline(GroupMeans("g"), models["mixed"]), X, y, cv=4)
        cross_validate_mspe(models, X, y, **ROWS)


@pytest.mark.slow
def test_the_pooled_version_of_a_formula_with_factors_and_a_series_is_least_squares():
    X, y = multilevel()
    mixed = MixedLassoRegressor(formula="y ~ a + b + (a | outer) + (1 | inner)", time="t", lam=0)
    models = {"mixed": mixed, "line": LinearRegression()}
    result = cross_validate_mspe(
        models, X.assign(y=y, c=0.0, t=X["t"] * np.timedelta64(1, "D")), cv=3
    )
    assert result.pooled_mspe["mixed"] == pytest.approx(result.mspe["mspe"]["line"])


def test_a_rival_that_drops_the_labels_is_not_said_to_have_seen_them():
    X, y = multilevel()
    X, mixed = X[["a", "b", "outer"]], MixedLassoRegressor("outer", random="intercept")

    def compared(remainder, sharing):
        columns = make_column_transformer(("passthrough", ["a", "b"]), remainder=remainder)
        models = {"mixed": mixed, "rival": make_pipeline(columns, Ridge())}
        return cross_validate_mspe(models, X, y, share_groups=sharing, **ROWS)

    with pytest.warns(GroupsWarning, match="remainder='passthrough'"):
        assert compared("drop", OneHotEncoder()).saw_groups == ["mixed"]
    with pytest.warns(GroupsWarning, match="as quantities"):
        compared("passthrough", True)
    with no_warnings():
        assert compared("passthrough", OneHotEncoder()).saw_groups == ["mixed", "rival"]


def test_the_printed_result_shows_only_the_first_of_many_effects():
    X, y = trial()
    models = {"mixed": MixedLassoRegressor("g"), "ridge": Ridge()}
    result = cross_validate_mspe(models, X, y, share_groups={"ridge": OneHotEncoder()}, **ROWS)
    names, text = result.coef_intervals.index, repr(result)
    assert f"coef_intervals has all {len(names)} effects." in text
    assert names[19] in text
    assert names[-1] not in text
