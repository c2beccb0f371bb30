"""Agreement with HLMdiag, lme4's refits and R's influence.measures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklmm import MixedLassoRegressor
from sklmm.datasets import load_grubbs
from sklmm.diagnostics import InfluenceDiagnostics, LeverageDiagnostics

from ..data import read, reference

INFLUENCE = {
    "cooksd": "cooks_distance",
    "mdffits": "mdffits",
    "covtrace": "covtrace",
    "covratio": "covratio",
}
LEVERAGE = {
    "leverage.overall": "leverage",
    "leverage.fixef": "leverage_fixed",
    "leverage.ranef": "leverage_random_confounded",
    "leverage.ranef.uc": "leverage_random_unconfounded",
}


@pytest.mark.parametrize(
    "case", reference("hlmdiag")["cases"].values(), ids=["sleepstudy", "dental"]
)
@pytest.mark.parametrize("shuffle", [False, True])
def test_matches_hlmdiag(case, shuffle):
    frame = read(case["file"])
    first_rows = frame.sort_values(case["group"], kind="stable").index[:12]
    frame = frame.sample(frac=1, random_state=0) if shuffle else frame
    X, y = frame[[case["covariate"], case["group"]]], frame[case["response"]]
    model = MixedLassoRegressor(case["group"], lam=0, reml=True)
    leverage = LeverageDiagnostics(model).fit(X, y)
    by_group, by_row = (
        InfluenceDiagnostics(model, level).fit(X, y).measures_ for level in ("group", "row")
    )
    assert by_group.index.astype(str).tolist() == case["labels"]
    for names, groups, rows in [
        (INFLUENCE, by_group, by_row),
        (LEVERAGE, leverage.groups_, leverage.rows_),
    ]:
        for theirs, ours in names.items():
            assert_allclose(
                groups[ours], case["hlmdiag_groups"][theirs], atol=1e-4, rtol=0, err_msg=ours
            )
            assert_allclose(
                rows.loc[first_rows, ours], case["hlmdiag_first_rows"][theirs], atol=1e-4, rtol=0
            )
    refits = InfluenceDiagnostics(model, refit=True).fit(X, y)
    for name in INFLUENCE.values():
        assert_allclose(
            refits.measures_[name], case["lme4_refit"][name], atol=1e-4, rtol=0, err_msg=name
        )
    assert_allclose(
        (1 + refits.measures_["rvc_sigma2"]) * refits.estimator_.sigma2_,
        case["lme4_refit"]["sigma2"],
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    ("refit", "covratio"), [(False, "covratio_studentized"), (True, "covratio")]
)
def test_matches_the_grubbs_table(refit, covratio):
    X, y = load_grubbs(return_X_y=True)
    model, expected = (
        MixedLassoRegressor(random=None, lam=0, reml=True),
        reference("grubbs")["measures"],
    )
    found = InfluenceDiagnostics(model, level="row", refit=refit).fit(X, y)
    ours = [
        *found.dfbetas_.to_numpy().T,
        *(found.measures_[name] for name in ("dffits", covratio, "cooks_distance")),
    ]
    ours.append(LeverageDiagnostics(model).fit(X, y).rows_["leverage"])
    assert_allclose(ours, np.array(list(expected.values())), atol=1e-7)
