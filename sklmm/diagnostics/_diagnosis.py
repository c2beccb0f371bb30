"""All three diagnostics of one fit, with their flags."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

from .._display import label_of
from .._estimators.base import fitted_state
from .._estimators.ordinary import MixedLassoRegressor
from .._estimators.wrappers import rows_as_fitted, states_response
from .._inference.ordering import SerialSign, find_serial_column
from .._input.arguments import number
from .._input.table import as_frame
from .._input.times import read_times
from .._threads import one_blas_thread
from .._typing import Array
from ..exceptions import InputError
from ._by_visit import ByVisit
from ._checks import input_columns, run_checks
from ._flags import find_flags
from ._influence import InfluenceDiagnostics
from ._inputs import ModelInputs, read_model
from ._leverage import LeverageDiagnostics, group_means, leverages
from ._linearized import Linearized
from ._residual_transformer import ResidualDiagnostics


@dataclass(frozen=True)
class Options:
    """The keywords of :func:`sklmm.diagnose`, which the displays take too."""

    groups: Any = None
    sample_weight: Any = None
    time: Any = None
    refit: bool = False
    linearization: str = "active"
    alpha: float = 0.05
    n_jobs: int | None = None
    verbose: int = False
    by: Any = None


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
    is_timed: bool = True  # the order of the rows means something
    serial_advice: str = ""  # on a time that the model should be given
    checks: pd.DataFrame | None = None
    _named: pd.DataFrame | None = None  # the columns of X that the findings may speak of
    _trials: dict[str, Any] | None = None  # what came of trying a report's cures
    fitted_cov: pd.DataFrame | None = None  # these two are over the visits, if the times are such
    empirical_cov: pd.DataFrame | None = None

    @classmethod
    def of(cls, estimator: Any, X: Any, y: Any, options: Options) -> Self:
        number("alpha", options.alpha, "between 0 and 1", lambda value: 0 < value < 1)
        if y is None and not states_response(estimator):
            raise InputError("The diagnostics need the response. Pass y.")
        X, y, groups, weights, time = rows_as_fitted(
            [estimator], X, y, options.groups, options.sample_weight, options.time
        )
        options = replace(options, groups=groups, sample_weight=weights, time=time)
        with one_blas_thread():
            model, inputs = read_model(
                estimator,
                X,
                y,
                options.sample_weight,
                options.groups,
                options.linearization,
                time=options.time,
                by=options.by,
                expect_training=True,
            )
            residuals, leverage, influence = _transformers(model, inputs, options)
            groups = pd.concat([residuals.groups_, leverage.groups_, influence.measures_], axis=1)
            if options.refit:
                influence.set_params(refit=True)._adopt(model, inputs)
        rows = pd.concat([_observed(model), residuals.rows_, leverage.rows_], axis=1)
        flags, cutoffs = find_flags(
            rows,
            _to_be_flagged(model, groups),
            model.row_codes,
            options.alpha,
            leverage.cutoffs_["leverage_fixed"],
            _group_level_values(model),
        )
        serial = _serial_sign(model, inputs, options.time is not None)
        at = model.sample.positions[model.grouping.order]
        outlying = flags.loc[flags["measure"].isin(["mahalanobis_p", "blup_p"]), "group"]
        is_timed = options.time is not None or model.sample.times is not None
        sorted_rows = model.sample.positions[model.grouping.order]
        columns, selected = input_columns(model.fitted, as_frame(inputs.X), sorted_rows)
        by_visit = (
            ByVisit.of(model, inputs.sequence.time.iloc[at])
            if is_timed
            else ByVisit.find(model, columns)
        )
        fitted_cov, empirical_cov = by_visit.covariances() if by_visit else (None, None)
        # An exact fit gives NaN, which fails no check.
        with one_blas_thread(), np.errstate(all="ignore"):
            checks, named = run_checks(
                model,
                columns,
                selected,
                rows["outlier_score"].to_numpy()[at],
                groups.index.isin(outlying)[model.row_codes[at]],
                serial,
                by_visit.check(rows["cholesky"].to_numpy()[at]) if by_visit else None,
            )
        by_refits = influence.measures_.columns.difference(groups.columns, sort=False)
        name = getattr(inputs.y, "name", None)
        diagnosis = cls(
            model=inputs.model,
            residuals=residuals,
            leverage=leverage,
            influence=influence,
            rows=rows,
            groups=pd.concat([groups, influence.measures_[by_refits]], axis=1),
            flags=flags,
            cutoffs=cutoffs,
            alpha=options.alpha,
            codes=model.row_codes,
            response_name="y" if name is None else str(name),
            is_grouped=model.fitted.groups.labels is not None,
            time=inputs.sequence.time,
            is_timed=is_timed,
            serial_advice=serial.describe(model.fitted.schema) if serial else "",
            checks=checks,
            _named=named,
            fitted_cov=fitted_cov,
            empirical_cov=empirical_cov,
        )
        return diagnosis._completed(inputs, options.sample_weight, model.is_training_response)

    def _completed(self, inputs: ModelInputs, sample_weight: Any, is_training: bool) -> Self:
        """What a subclass adds while the data is at hand."""
        return self

    @property
    def is_advised(self) -> bool:
        return self._trials is not None

    def called(self, name: str) -> str:
        """A column of X as a sentence names it."""
        key = fitted_state(self.model).schema.key_of(name)
        return repr(key) if isinstance(key, str) else f"column {key}"

    @property
    def factor_name(self) -> Any:
        """What stands before a group's number. A column with no name of its own gives none."""
        name, schema = self.groups.index.name, fitted_state(self.model).schema
        return name if schema.key_of(name) == name else None

    def some_groups(self, labels: list, most: int = 6) -> str:
        more = f" and {len(labels) - most} more" if len(labels) > most else ""
        return ", ".join(label_of(each, self.factor_name) for each in labels[:most]) + more

    def times(self, time: Any = None) -> pd.Series:
        """Each row's time: from a column of X or an array, or else the report's own."""
        return self.time if time is None else read_times(time, self.residuals._columns, self.codes)

    def column(self, column: Any) -> pd.Series:
        """A numeric column of X, one that a failed check names, or a value for each row."""
        if self._named is not None and isinstance(column, str) and column in self._named:
            return self._named[column]
        if isinstance(column, str) and column not in self.residuals._columns:
            raise InputError(
                f"The report keeps no column {column!r}. Pass its values: X[{column!r}]."
            )
        if np.ndim(column) == 1 and len(column) == len(self.rows):
            return pd.Series(np.asarray(column), name=getattr(column, "name", None) or "values")
        return self.times(column)

    @property
    def flagged_groups(self) -> list:
        """The labels of the groups that are flagged, or that hold a flagged row."""
        return self.flags["group"].dropna().unique().tolist()


def _serial_sign(model: Linearized, inputs: ModelInputs, is_timed: bool) -> SerialSign | None:
    if model.fitted.schema.time is not None or model.fitted.groups.labels is None:
        return None
    columns = inputs.sequence.time.to_frame() if is_timed else inputs.time_columns
    positions = model.sample.positions[model.grouping.order]
    return find_serial_column(model, model.response - model.fitted_marginal, columns, positions)


def _group_level_values(model: Linearized) -> Array:
    """Groups by covariates, for the covariates that are constant within every group."""
    values, groups = model.sample.values, model.sample.groups
    assert groups is not None
    first = values[np.unique(groups.codes, return_index=True)[1]]
    return first[:, (first[groups.codes] == values).all(axis=0)]


def _transformers(
    model: Linearized, inputs: ModelInputs, options: Options
) -> tuple[ResidualDiagnostics, LeverageDiagnostics, InfluenceDiagnostics]:
    """All three, fitted on one linearization and with no refits yet."""
    frozen = FrozenEstimator(inputs.estimator)
    shared = {"linearization": options.linearization, "by": options.by}
    time = None if np.ndim(options.time) else options.time  # an array would not fit other rows
    parts = (
        ResidualDiagnostics(frozen, time=time, **shared),
        LeverageDiagnostics(frozen, **shared),
        InfluenceDiagnostics(frozen, n_jobs=options.n_jobs, verbose=options.verbose, **shared),
    )
    for part in parts:
        part._adopt(model, inputs)
    return parts


def _observed(model: Linearized) -> pd.DataFrame:
    y = model.rows.y + model.origin
    return model.row_table({"y": y, "weight": model.rows.working_weight})


def _to_be_flagged(model: Linearized, groups: pd.DataFrame) -> pd.DataFrame | None:
    """The groups' measures, with leverages free of the robust weights that would hide them."""
    if model.fitted.groups.labels is None:
        return None
    if not model.fitted.robust:
        return groups
    rows = replace(model.unscaled.rows, working_weight=np.ones(len(model.response)))
    plain = replace(model.unscaled, rows=rows)
    return groups.assign(**plain.group_table(group_means(plain, leverages(plain))))
