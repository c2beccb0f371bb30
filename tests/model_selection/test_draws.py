"""Resampling with crossed factors and with weights."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold

import sklmm
from sklmm.exceptions import DataWarning, InputError
from sklmm.model_selection import bootstrap, cross_validate_mspe

from ..data import clinic

CROSSED = "y ~ hard + (1 | subject) + (1 | item)"


def answers(n_subjects=20):
    rng, (subject, item) = np.random.default_rng(0), np.indices((n_subjects, 30)).reshape(2, -1)
    y = 0.3 * rng.normal(size=n_subjects)[subject] + rng.normal(size=30)[item]
    y += 0.5 * rng.normal(size=len(y))
    return pd.DataFrame({"y": y, "hard": item % 2, "subject": subject, "item": item})


@pytest.mark.slow
def test_crossed_factors_are_all_resampled():
    model = sklmm.lmer(CROSSED, data := answers())
    result = bootstrap(model, data, n_resamples=40, random_state=0)
    assert result.coef_intervals.loc["hard", "std_error"] == pytest.approx(
        model.coef_se_[0], rel=0.3
    )
    assert "groups of 'subject' and 'item'" in str(result)
    one = bootstrap(model, data, n_resamples=5, group="subject", random_state=0)
    assert one.coef_intervals.loc["hard", "std_error"] < model.coef_se_[0] / 3
    assert "with the groups of 'item' held fixed" in str(one)


def test_plots_that_cannot_be_relabelled_are_explained():
    data = answers().assign(kind=lambda each: each["item"] % 3)
    model = sklmm.lmer("y ~ C(kind) + (1 | subject/kind)", data)
    with pytest.raises(InputError, match="Join them into a column"):
        bootstrap(model, data, n_resamples=2, group="subject:kind")


def test_a_fold_with_one_group_blames_the_fold():
    with pytest.warns(UserWarning, match="only 3 groups"):
        model = sklmm.lmer(CROSSED, data := answers(3))
    with pytest.raises(InputError, match="training fold holds only one group of 'subject'"):
        cross_validate_mspe(model, data, cv=2)


def test_weights_reach_the_refits_and_are_missed_when_left_out():
    data, formula = clinic(), "y ~ week + (1 | patient)"
    weights, params = data["w"] ** 3, {"weight_type": "precision"}
    model = sklmm.lmer(formula, data, sample_weight=weights, **params)
    result = bootstrap(model, data, n_resamples=2, sample_weight=weights)
    assert result.coef_intervals.loc["week", "estimate"] == pytest.approx(model.coef_[0])
    train, test = next(GroupKFold(3).split(data, groups=data["patient"]))
    part = sklmm.lmer(formula, data.iloc[train], sample_weight=weights[train], **params)
    squares = (data["y"][test] - part.predict(data.iloc[test])) ** 2
    folds = cross_validate_mspe(model, data, cv=3, sample_weight=weights).fold_mspe
    assert folds.iloc[0, 0] == pytest.approx(np.average(squares, weights=weights[test]))
    with pytest.warns(DataWarning, match="Pass sample_weight= here too"):
        bootstrap(model, data, n_resamples=2)
