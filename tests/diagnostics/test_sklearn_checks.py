"""scikit-learn's checks of the three transformers."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklmm import MixedLassoRegressor
from sklmm.diagnostics import InfluenceDiagnostics, LeverageDiagnostics, ResidualDiagnostics

NEEDS_Y = "The check calls transform(X), and a residual or an influence needs y."
CALL_TRANSFORM = [
    "check_dict_unchanged",
    "check_dtype_object",
    "check_estimators_dtypes",
    "check_estimators_nan_inf",
    "check_estimators_pickle",
    "check_f_contiguous_array_estimator",
    "check_fit2d_predict1d",
    "check_fit_idempotent",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_n_features_in_after_fitting",
    "check_sample_weight_equivalence_on_dense_data",
    "check_transformer_data_not_an_array",
    "check_transformer_general",
]
JOINS_THE_FIT = "Other rows than the training set are measured as if they all joined it together."


class MadeUpResponse:
    """Makes up a y for transform from the rows, so that the checks get past the need for it."""

    def transform(self, X):
        try:
            y = np.nan_to_num(np.asarray(X, dtype=float)[:, 0], posinf=0) ** 2
        except (IndexError, TypeError, ValueError):
            y = 0.0  # the transformer must reject this X by itself
        return super().transform(X, y)

    def fit_transform(self, X, y=None):
        return self.fit(X, y).transform(X)


class ResidualsWithResponse(MadeUpResponse, ResidualDiagnostics):
    pass


class InfluenceWithResponse(MadeUpResponse, InfluenceDiagnostics):
    pass


def expected_failures(transformer):
    if isinstance(transformer, LeverageDiagnostics | MadeUpResponse):
        return {"check_methods_subset_invariance": JOINS_THE_FIT}
    return dict.fromkeys(CALL_TRANSFORM, NEEDS_Y)


KINDS = [
    ResidualDiagnostics,
    LeverageDiagnostics,
    InfluenceDiagnostics,
    ResidualsWithResponse,
    InfluenceWithResponse,
]


@pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
@parametrize_with_checks(
    [kind(MixedLassoRegressor(random=None)) for kind in KINDS],
    expected_failed_checks=expected_failures,
)
@pytest.mark.slow
def test_scikit_learn_checks(estimator, check):
    check(estimator)
