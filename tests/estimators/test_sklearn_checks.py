import numpy as np
import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklmm import MixedEffectsRegressor, MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.preprocessing import GroupMeans


def labels_from_rows(X):
    """Three groups that follow from a row's own values, as the checks reorder and repeat rows."""
    try:
        first = np.nan_to_num(np.asarray(X)[:, 0].real.astype(np.float32), posinf=0, neginf=0)
    except (IndexError, TypeError, ValueError):
        return None  # the estimator must reject this X by itself
    return np.floor(first * 37.7).astype(int) % 3


class AllColumns:
    """A selector whose repr, and so the test's name, is the same in every process."""

    def __call__(self, X):
        return X.columns

    def __repr__(self):
        return "AllColumns()"


class Grouped:
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y, sample_weight, groups=labels_from_rows(X))

    def predict(self, X, groups=None):
        return super().predict(X, groups=labels_from_rows(X))


class GroupedOrdinary(Grouped, MixedLassoRegressor):
    pass


class GroupedRobust(Grouped, RobustMixedLassoRegressor):
    pass


class GroupedHybrid(Grouped, MixedEffectsRegressor):
    pass


LASSOS = [
    MixedLassoRegressor(),
    RobustMixedLassoRegressor(),
    GroupedOrdinary(random=[0], keep_random=["intercept"]),
    GroupedRobust(random=[0], keep_random=["intercept"]),
]
OTHERS = [
    MixedEffectsRegressor(),
    GroupedHybrid(mixed=MixedLassoRegressor(random=[0], keep_random=["intercept"])),
    GroupMeans(0),
    GroupMeans(0, columns=AllColumns()),
]

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),  # max_iter=5
]


@parametrize_with_checks(LASSOS + OTHERS)
@pytest.mark.slow
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks([clone(each).set_params(method="em", bound=[0.9, 0.3]) for each in LASSOS])
def test_scikit_learn_checks_under_em(estimator, check):
    check(estimator)
