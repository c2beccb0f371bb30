"""InfluenceDiagnostics."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._estimators.base import fitted_state
from .._estimators.wrappers import unwrap_mixed
from .._input.arguments import choice
from .._input.labels import locate
from .._input.schema import INTERCEPT
from .._input.table import listing
from .._typing import Array
from ..exceptions import InputError
from ._base import BaseDiagnostics, on_rows
from ._deletion import delete_groups, delete_rows
from ._inputs import ModelInputs
from ._linearized import Linearized
from ._refits import Comparison, Refit, read_refit, run_refits, selection_measures, units_of


def _standard_deviations(refit: Refit) -> pd.Series:
    sizes = pd.Series(np.sqrt(np.diag(refit.random_cov)), index=refit.random_cov.index)
    return pd.concat([sizes, pd.Series({"(residual)": refit.sigma2**0.5})])


class InfluenceDiagnostics(BaseDiagnostics):
    """What changes when a group, or a row, is deleted.

    Parameters
    ----------
    estimator : a mixed model, or a Pipeline or search that ends in one
        It is cloned and fitted. Wrap it in ``FrozenEstimator`` to keep a fit.
    level : {"group", "row"}, default="group"
        The unit that is deleted.
    refit : bool, default=False
        False holds the variance parameters and the selection, and costs about one fit. True
        repeats the mixed model's whole fit, its search included, without each unit. Earlier
        Pipeline steps and a grid search's choices are held, so that units stay comparable.
    n_jobs : int, default=None
        The number of joblib workers for the refits.
    linearization : {"active", "ridge"}, default="active"
        As in :class:`ResidualDiagnostics`.
    verbose : bool, default=False
        Show a progress bar for the refits.
    by : str, default=None
        Which of several grouping factors makes the groups; by default the one with the fewest.

    Attributes
    ----------
    measures_ : DataFrame
        One row for each unit; the manual's page on diagnostics explains the columns. NaN marks a
        unit without which some coefficient cannot be estimated.
    coef_deleted_ : DataFrame
        The coefficients without each unit, in the user's units.
    dfbetas_ : DataFrame
        The fall in each coefficient, over its standard error with sigma estimated without the unit.
    estimator_, phi_
        As in :class:`ResidualDiagnostics`.

    Examples
    --------
    >>> from sklmm import MixedLassoRegressor
    >>> from sklmm.datasets import load_dental
    >>> from sklmm.diagnostics import InfluenceDiagnostics
    >>> X, y = load_dental(return_X_y=True)
    >>> influence = InfluenceDiagnostics(MixedLassoRegressor("subject", lam=0)).fit(X, y)
    >>> influence.measures_["cooks_distance"].nlargest(2).index.tolist()
    ['F10', 'M13']
    """

    measures_: pd.DataFrame
    coef_deleted_: pd.DataFrame
    dfbetas_: pd.DataFrame
    _full_coef: Array
    _more: dict[str, pd.DataFrame]  # standard errors and deviations, which only refits give

    def __init__(
        self,
        estimator: Any,
        level: str = "group",
        refit: bool = False,
        n_jobs: int | None = None,
        *,
        linearization: str = "active",
        verbose: int = False,
        by: Any = None,
    ) -> None:
        self.estimator = estimator
        self.level = level
        self.refit = refit
        self.n_jobs = n_jobs
        self.linearization = linearization
        self.verbose = verbose
        self.by = by

    def _measure(self, model: Linearized, inputs: ModelInputs, *, fitting: bool) -> dict[str, Any]:
        choice("level", self.level, ("group", "row"))
        choice("refit", self.refit, (False, True))
        fitted = model.fitted
        columns = np.union1d(fitted.design.fixed.columns, INTERCEPT)
        coef = pd.Series(fitted.user_coef(model.coef), columns)
        unit_error = pd.Series(np.sqrt(fitted.user_coef_cov(model.coef_cov).diagonal()), columns)
        table = model.group_table if self.level == "group" else model.row_table
        more: dict[str, pd.DataFrame] = {}
        if self.refit:
            measures, deleted, errors, more = self._by_refits(model, inputs, unit_error)
            columns = deleted.columns
            coef = pd.Series(read_refit(inputs.model).coef[columns + 1], columns)
            change = coef.to_numpy() - deleted.to_numpy()
        else:
            deletion = delete_groups(model) if self.level == "group" else delete_rows(model)
            measures = pd.DataFrame(deletion.measures)
            change = fitted.user_coef(deletion.change, shift=False)
            errors = deletion.sigma[:, None] * unit_error.to_numpy()
        shown = (columns != INTERCEPT) | (INTERCEPT in fitted.design.fixed.columns)
        names, change = fitted.schema.names_of(columns[shown]), change[:, shown]
        scaled = change / np.where(change == 0, 1.0, errors[:, shown])
        return {
            "measures_": table(measures),
            "coef_deleted_": table(pd.DataFrame(coef.to_numpy()[shown] - change, columns=names)),
            "dfbetas_": table(pd.DataFrame(scaled, columns=names)),
            "_full_coef": coef.to_numpy()[shown],
            "_more": {kind: table(values) for kind, values in more.items()},
        }

    def _by_refits(
        self, model: Linearized, inputs: ModelInputs, unit_error: pd.Series
    ) -> tuple[pd.DataFrame, pd.DataFrame, Array, dict[str, pd.DataFrame]]:
        if not model.is_training_response:
            raise InputError(
                "refit=True deletes units from the training data, and these are other rows. Pass "
                "the training rows, y and weights, or use refit=False."
            )
        units, full = units_of(model, self.level), read_refit(inputs.model)
        refits = run_refits(model, inputs, units, self.n_jobs, self.verbose)
        comparison = Comparison(model, full, refits)
        pairs = zip(refits, units, strict=True)
        measures = pd.DataFrame([comparison.measure(*pair, self.level) for pair in pairs])
        columns = np.union1d(comparison.design.fixed.columns, INTERCEPT)
        deleted = pd.DataFrame([refit.coef[columns + 1] for refit in refits], columns=columns)
        refit_errors = np.array([refit.std_error[columns + 1] for refit in refits])
        held = np.outer([refit.sigma2**0.5 for refit in refits], unit_error.reindex(columns))
        count = len(comparison.design.fixed)
        names = model.fitted.schema.names_of(columns)[len(columns) - count :]
        more = {
            "std_error": pd.DataFrame(refit_errors[:, len(columns) - count :], columns=names),
            "random_sd": pd.DataFrame(map(_standard_deviations, refits)).fillna(0.0),
            "search": pd.DataFrame([{"lam": each.lam, "BIC": each.bic} for each in refits]),
        }
        # An effect that only a refit selects has no standard error in the full fit.
        errors = np.where(np.isnan(held), refit_errors, held)
        return measures.assign(**selection_measures(full, refits)), deleted, errors, more

    def _arrange(self, attributes: dict[str, Any], codes: Array, index: pd.Index) -> pd.DataFrame:
        measures = attributes["measures_"]
        return on_rows(measures, codes, index) if self.level == "group" else measures.copy()

    def deletion_table(self, labels: Any) -> pd.DataFrame:
        """The estimates with and without some units, as in Tables 6 to 9 of Garcia (2021).

        Parameters
        ----------
        labels : list
            Group labels, or at row level, labels of the input's index.

        Returns
        -------
        DataFrame
            Rows are the fixed effects and, after refits, their standard errors, the random
            effects' standard deviations, lam and BIC. Columns are the full fit, the fit without
            each unit, and each relative change in percent, which is NaN for an effect that enters.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> report = sklmm.diagnose(model, data)
        >>> report.influence.deletion_table(["M09", "M13"]).shape
        (4, 5)
        """
        check_is_fitted(self)
        index = self.measures_.index
        wanted = pd.Index(labels if np.ndim(labels) else [labels])
        single = ~index.duplicated(keep=False)
        if (shared := wanted.isin(index[~single])).any():
            raise InputError(
                f"Several rows have the label {listing(wanted[shared])}. Fit after "
                "X.reset_index(drop=True)."
            )
        at = np.append(np.flatnonzero(single), -1)[locate(index[single], wanted)]
        if (at < 0).any():
            raise InputError(
                f"Unknown labels {listing(wanted[at < 0])}. Choose from {listing(index)}."
            )
        parts = {"fixed": (self._full_coef, self.coef_deleted_)}
        if self._more:
            model = unwrap_mixed(self.estimator_).model
            schema = fitted_state(model).schema
            refit, names = read_refit(model), self._more["std_error"].columns
            errors = pd.Series(
                refit.std_error, schema.names_of(range(INTERCEPT, len(schema.columns)))
            )
            parts["std_error"] = (
                errors[names].to_numpy(),
                self._more["std_error"],
            )
            sizes = _standard_deviations(refit)
            parts["random_sd"] = (
                sizes.to_numpy(),
                self._more["random_sd"].reindex(columns=sizes.index, fill_value=0.0),
            )
            if "search" in self._more:  # the first format lacks it
                parts["search"] = np.array([refit.lam, refit.bic]), self._more["search"]
        tables = {}
        for kind, (full, deleted) in parts.items():
            without = deleted.to_numpy()[at]
            change = 100 * (without - full) / np.where(full == 0, np.nan, full)
            change[without == full] = 0.0
            headings = [f"{what} {label}" for what in ("without", "% change") for label in wanted]
            tables[kind] = pd.DataFrame(
                np.vstack([full, without, change]).T, deleted.columns, ["full", *headings]
            )
        return pd.concat(tables)
