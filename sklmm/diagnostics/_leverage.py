"""LeverageDiagnostics."""

from typing import Any

import pandas as pd

from .._model.linalg import row_dots
from .._typing import Array
from ._base import BaseDiagnostics, on_rows
from ._inputs import ModelInputs
from ._linearized import Linearized


def leverages(model: Linearized) -> dict[str, Array]:
    pull = model.x_solved @ model.smoother
    fixed = row_dots(pull, model.rows.x)
    total = model.random_leverage + row_dots(pull, model.x_within)
    return {
        "leverage": total,
        "leverage_fixed": fixed,
        "leverage_random": model.random_leverage,
        "leverage_random_confounded": total - fixed,
        "leverage_random_unconfounded": model.rows.weight
        * row_dots(model.loadings, model.loadings),
    }


def group_means(model: Linearized, rows: dict[str, Array]) -> dict[str, Array]:
    return {name: model.grouping.total(values) / model.counts for name, values in rows.items()}


class LeverageDiagnostics(BaseDiagnostics):
    """Generalized leverage (Nobre and Singer, 2011). ``transform`` needs no y.

    Parameters
    ----------
    estimator, linearization, by
        As in :class:`ResidualDiagnostics`.

    Attributes
    ----------
    rows_ : DataFrame
        ``leverage``, the derivative of a conditional fitted value in its own response (lme4's
        hat value); ``leverage_fixed``, the same for the marginal one; ``leverage_random``, the
        same with beta held; ``leverage_random_confounded``, the first less the second (HLMdiag's
        ``leverage.ranef``); and ``leverage_random_unconfounded``, the variance of the row's
        random part over that of its error (HLMdiag's ``leverage.ranef.uc``).
    groups_ : DataFrame
        The means over each group's rows. In the output their names start with ``group_``.
    cutoffs_ : dict
        The customary 2p/N for ``leverage_fixed`` and 2q/N for ``leverage_random``. Nearly every
        group passes the second, so :func:`sklmm.diagnose` compares groups with one another.
    estimator_, phi_
        As in :class:`ResidualDiagnostics`.

    Examples
    --------
    >>> from sklmm import MixedLassoRegressor
    >>> from sklmm.datasets import load_sleepstudy
    >>> from sklmm.diagnostics import LeverageDiagnostics
    >>> X, y = load_sleepstudy(return_X_y=True)
    >>> leverage = LeverageDiagnostics(MixedLassoRegressor("subject")).fit(X, y)
    >>> round(float(leverage.rows_["leverage_fixed"].sum()), 6)
    2.0
    """

    _needs_y = False
    rows_: pd.DataFrame
    groups_: pd.DataFrame
    cutoffs_: dict[str, float]

    def __init__(self, estimator: Any, *, linearization: str = "active", by: Any = None) -> None:
        self.estimator = estimator
        self.linearization = linearization
        self.by = by

    def _measure(self, model: Linearized, inputs: ModelInputs, *, fitting: bool) -> dict[str, Any]:
        rows, design = leverages(model), model.fitted.design
        return {
            "rows_": model.row_table(rows),
            "groups_": model.group_table(group_means(model, rows)),
            "cutoffs_": {
                "leverage_fixed": 2 * len(design.fixed) / model.counts.sum(),
                "leverage_random": 2 * len(design.random) / model.counts.sum(),
            },
        }

    def _arrange(self, attributes: dict[str, Any], codes: Array, index: pd.Index) -> pd.DataFrame:
        means = on_rows(attributes["groups_"], codes, index).add_prefix("group_")
        return pd.concat([attributes["rows_"], means], axis=1)
