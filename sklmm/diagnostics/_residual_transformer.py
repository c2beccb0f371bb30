"""ResidualDiagnostics."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._errors.structure import INDEPENDENT, ErrorStructure
from .._input.arguments import number
from .._input.times import in_days, read_times
from .._typing import Array
from ._base import BaseDiagnostics, on_rows
from ._inputs import ModelInputs
from ._least_confounded import least_confounded
from ._linearized import Linearized
from ._residuals import error_columns, group_measures, row_measures
from ._semivariogram import semivariogram


def _series_codes(model: Linearized) -> Array | None:
    if (levels := model.rows.levels) is None:
        return None
    return (
        model.row_table({"code": levels.codes[levels.inner]})["code"].fillna(-1).to_numpy(dtype=int)
    )


def _series(model: Linearized) -> Array | None:
    if not model.fitted.errors.correlation.links_rows or model.sample.times is None:
        return None
    values = np.column_stack([model.grouping.sort(model.sample.times), error_columns(model)])
    return model.row_table(pd.DataFrame(values)).to_numpy()


class ResidualDiagnostics(BaseDiagnostics):
    """Marginal, conditional, Cholesky and least confounded residuals.

    For a robust fit, residuals use the observed response, so that outliers show.

    Parameters
    ----------
    estimator : a mixed model, or a Pipeline or search that ends in one
        It is cloned and fitted. Wrap it in ``FrozenEstimator`` to keep a fit.
    linearization : {"active", "ridge"}, default="active"
        Hold the selection, its signs and its weights; or use the ridge approximation to the
        lasso, equation (3.12) of Garcia (2021).
    time : str or array-like, default=None
        A numeric or date column of X, or a value for each row, that orders a group's rows for the
        Cholesky residuals and the serial test. The model's own ``time`` comes first. Without
        either the rows keep their order. If they are sorted by the response, an arbitrary order
        replaces it and ``box_pierce`` is NaN.
    by : str, default=None
        Which of several grouping factors makes the groups; by default the one with the fewest.

    Attributes
    ----------
    rows_ : DataFrame
        On the input's index: ``fitted_marginal``, ``fitted_conditional``, the residuals
        ``marginal`` and ``conditional``, each over its own standard deviation (``marginal_std``,
        ``conditional_std``), ``cholesky``, and the fraction of ``confounding``. ``outlier_score``
        is the response less what the other rows predict for it, over that difference's standard
        deviation. It equals ``conditional_std`` unless the fit is robust or its errors correlated.
    groups_ : DataFrame
        By label: ``n``, ``mahalanobis``, ``lesaffre_verbeke``, ``blup_mahalanobis``,
        ``box_pierce`` (lag one, on the Cholesky residuals), and the p-values
        ``mahalanobis_p``, ``blup_p`` and ``box_pierce_p``.
    least_confounded_ : DataFrame
        N - p uncorrelated values of unit variance (``residual``), in order of ``confounding``,
        with the ``group`` and ``position`` of the row that each mostly comes from.
    estimator_ : estimator
        The fitted estimator.
    phi_ : float
        The ridge constant chosen by GCV; 0 under "active".

    Examples
    --------
    >>> from sklmm import MixedLassoRegressor
    >>> from sklmm.datasets import load_dental
    >>> from sklmm.diagnostics import ResidualDiagnostics
    >>> X, y = load_dental(return_X_y=True)
    >>> residuals = ResidualDiagnostics(MixedLassoRegressor("subject")).fit(X, y)
    >>> residuals.groups_["mahalanobis"].nlargest(2).index.tolist()
    ['M09', 'M13']
    """

    rows_: pd.DataFrame
    groups_: pd.DataFrame
    least_confounded_: pd.DataFrame
    _columns: pd.DataFrame
    _time: pd.Series | None = None
    _series_codes: Array | None = None  # each row's innermost group, if there are several factors
    _errors: ErrorStructure = INDEPENDENT
    _series: Array | None = None  # under serial errors: each row's step, then its error_columns

    def __init__(
        self, estimator: Any, *, linearization: str = "active", time: Any = None, by: Any = None
    ) -> None:
        self.estimator = estimator
        self.linearization = linearization
        self.time = time
        self.by = by

    def _measure(self, model: Linearized, inputs: ModelInputs, *, fitting: bool) -> dict[str, Any]:
        rows = row_measures(model)
        groups = group_measures(
            model, rows["cholesky"], in_sequence=not inputs.sequence.is_arbitrary
        )
        attributes = {"rows_": model.row_table(rows), "groups_": model.group_table(groups)}
        if fitting:
            attributes["_columns"], attributes["_time"] = inputs.time_columns, inputs.sequence.time
            attributes["_series_codes"] = _series_codes(model)
            attributes["least_confounded_"] = least_confounded(model)
            attributes["_errors"], attributes["_series"] = model.fitted.errors, _series(model)
        return attributes

    def _arrange(self, attributes: dict[str, Any], codes: Array, index: pd.Index) -> pd.DataFrame:
        return pd.concat(
            [attributes["rows_"], on_rows(attributes["groups_"], codes, index)], axis=1
        )

    def semivariogram(self, time: Any = None, n_bins: int = 30) -> pd.DataFrame:
        """The semi-variogram, beside what the model expects of it.

        Under independent errors it is that of the Cholesky residuals, and should lie near 1. Under
        serial ones it is that of the errors themselves, in units of their variance.

        Parameters
        ----------
        time : str or array-like, default=None
            A numeric or date column of X, or a value for each row. Dates give lags in days.
            By default it is the one that ordered the Cholesky residuals.
        n_bins : int, default=30
            With more distinct lags than this, they are binned.

        Returns
        -------
        DataFrame
            ``lag``, ``semivariance``, ``n_pairs`` and ``fitted``. Beyond 20 million pairs, an even
            sample of them is used.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> report = sklmm.diagnose(model, data)
        >>> report.residuals.semivariogram("age")["lag"].tolist()
        [2.0, 4.0, 6.0]
        """
        check_is_fitted(self)
        number("n_bins", n_bins, "a positive integer", lambda v: v >= 1 and v % 1 == 0)
        used, time = self._codes >= 0, self._time if time is None else time
        times = in_days(read_times(time, self._columns, self._codes)).to_numpy()[used]
        steps, values = times, self.rows_[["cholesky"]].to_numpy()[used]
        if self._series is not None:
            steps, values = self._series[used, 0], self._series[used, 1:]
        codes = self._codes if self._series_codes is None else self._series_codes
        return semivariogram(values, times, codes[used], int(n_bins), steps, self._errors)
