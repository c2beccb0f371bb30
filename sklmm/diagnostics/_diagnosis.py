"""All three diagnostics of one fit, with their flags."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

from .._design.times import read_times
from .._estimators.ordinary import MixedLassoRegressor
from .._estimators.parameters import number
from .._estimators.threads import one_blas_thread
from .._typing import Array
from ..exceptions import InputError
from ._flags import find_flags
from ._influence import InfluenceDiagnostics
from ._inputs import read_model
from ._leverage import LeverageDiagnostics, group_means, leverages
from ._linearized import Linearized
from ._residual_transformer import ResidualDiagnostics


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    model: MixedLassoRegressor
    residuals: ResidualDiagnostics
    leverage: LeverageDiagnostics
    influence: InfluenceDiagnostics
    rows: pd.DataFrame
    groups: pd.DataFrame
    flags: pd.DataFrame
    cutoffs: dict[str, float]
    alpha: float
    codes: Array  # each row's position in groups, or -1
    response_name: str
    is_grouped: bool
    time: pd.Series

    def times(self, time: Any = None) -> pd.Series:
        """Each row's time: from a column of X or an array, or else the report's own."""
        return self.time if time is None else read_times(time, self.residuals._columns, self.codes)

    @property
    def flagged_groups(self) -> list:
        """The labels of the groups that are flagged, or that hold a flagged row."""
        return self.flags["group"].dropna().unique().tolist()


def _group_level_values(model: Linearized) -> Array:
    """Groups by covariates, for the covariates that are constant within every group."""
    values, groups = model.sample.values, model.sample.groups
    assert groups is not None
    first = values[np.unique(groups.codes, return_index=True)[1]]
    return first[:, (first[groups.codes] == values).all(axis=0)]


def examine(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    refit: bool = False,
    linearization: str = "active",
    alpha: float = 0.05,
    n_jobs: int | None = None,
    verbose: int = False,
) -> Diagnosis:
    number("alpha", alpha, "between 0 and 1", lambda value: 0 < value < 1)
    if y is None:
        raise InputError("The diagnostics need the response. Pass y.")
    frozen = FrozenEstimator(estimator)
    residuals = ResidualDiagnostics(
        frozen, linearization=linearization, time=None if np.ndim(time) else time
    )
    leverage = LeverageDiagnostics(frozen, linearization=linearization)
    influence = InfluenceDiagnostics(
        frozen, linearization=linearization, n_jobs=n_jobs, verbose=verbose
    )
    with one_blas_thread():
        model, inputs = read_model(
            estimator, X, y, sample_weight, groups, linearization, time=time, expect_training=True
        )
        for part in (residuals, leverage, influence):
            part._adopt(model, inputs)
        held = influence.measures_
        if refit:
            influence.set_params(refit=True)._adopt(model, inputs)
    observed = {
        "y": model.rows.y + model.fitted.design.y_centre,
        "weight": model.rows.leverage_weight,
    }
    rows = pd.concat([model.row_table(observed), residuals.rows_, leverage.rows_], axis=1)
    table = pd.concat([residuals.groups_, leverage.groups_, held], axis=1)
    codes = model.row_codes
    # A robust weight hides the very leverage that caused it.
    plain = replace(model, rows=replace(model.rows, leverage_weight=np.ones(len(model.weight))))
    unweighted = (
        plain.group_table(group_means(plain, leverages(plain)))
        if model.fitted.robust
        else leverage.groups_
    )
    is_grouped = model.fitted.labels is not None
    flags, cutoffs = find_flags(
        rows,
        table.assign(**unweighted) if is_grouped else None,
        codes,
        alpha,
        leverage.cutoffs_["leverage_fixed"],
        _group_level_values(model),
    )
    added = influence.measures_.columns.difference(table.columns, sort=False)
    name = getattr(inputs.y, "name", None)
    return Diagnosis(
        model=inputs.model,
        residuals=residuals,
        leverage=leverage,
        influence=influence,
        rows=rows,
        groups=pd.concat([table, influence.measures_[added]], axis=1),
        flags=flags,
        cutoffs=cutoffs,
        alpha=alpha,
        codes=codes,
        response_name="y" if name is None else str(name),
        is_grouped=is_grouped,
        time=inputs.sequence.time,
    )
