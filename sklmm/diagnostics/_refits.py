"""Deleting a group or a row by repeating the whole fit.

Refits may select other effects. Distances between coefficients therefore run over every effect
that any of them selected, and measures of precision over those of the full fit.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._design.rows import with_errors
from .._design.scaling import plan_design, scale_rows
from .._errors.structure import ErrorStructure
from .._estimators.base import fitted_state
from .._inference.fitted import Fitted
from .._input.factors import column_of, level_slices
from .._input.labels import locate
from .._input.moments import measure
from .._input.rows import sort_rows
from .._input.sample import Sample
from .._input.schema import INTERCEPT
from .._memory import require_memory
from .._model.linalg import cholesky_of_gram, invert_gram, row_dots
from .._model.marginal import MarginalModel, ModelData
from .._model.reduction import reduce_rows
from .._model.stacks import gram, transposed
from .._model.whitening import GroupModel
from .._parallel import run_all
from .._typing import Array
from ._deletion import conditional_cooks
from ._inputs import ModelInputs
from ._linearized import Linearized

_REFIT_OVERHEAD = 2000  # the tables and records of one refit, in 8-byte numbers


@dataclass(frozen=True)
class Refit:
    """Estimates in the user's units; coefficients start with the intercept."""

    coef: Array
    std_error: Array
    random_cov: pd.DataFrame
    random_effects: list[pd.DataFrame]  # by factor
    sigma2: float
    lam: float
    bic: float
    fixed: frozenset[str]
    random: frozenset[str]
    converged: bool
    fixed_columns: Array
    random_columns: Array
    errors: ErrorStructure


def read_refit(model: Any) -> Refit:
    fitted = fitted_state(model)
    coef, std_error = fitted.coef_and_errors
    factor, tables = fitted.user_cov_factor, model.random_effects_
    return Refit(
        coef=coef,
        std_error=std_error,
        random_cov=pd.DataFrame(factor @ factor.T, fitted.random_names, fitted.random_names),
        random_effects=[
            table.set_axis(fitted.schema.names_of(fitted.random_candidates[in_factor]), axis=1)
            for table, (_, _, in_factor) in zip(
                tables.values() if fitted.groups.factor_labels else [tables],
                fitted.factors,
                strict=True,
            )
        ],
        sigma2=model.sigma2_,
        lam=model.lam_,
        bic=model.bic_,
        fixed=frozenset(model.selected_fixed_),
        random=frozenset(model.selected_random_),
        converged=model.converged_,
        fixed_columns=fitted.design.fixed.columns,
        random_columns=fitted.design.random.columns,
        errors=fitted.errors,
    )


def blank_model(model: Any) -> Any:
    blank = clone(model).set_params(verbose=False)
    return blank.set_params(weight_type=blank.weight_type or "frequency")  # the full fit has warned


def input_weights(sample: Sample) -> Array:
    weight = np.zeros(len(sample.index))
    weight[sample.positions] = sample.weight
    return weight


def fit_without(
    model: Any, full: Fitted, X: Any, y: Any, groups: Any, weight: Array, deleted: Array
) -> Any:
    """Levels, bases and steps are held."""
    weight, model = weight.copy(), clone(model)
    weight[deleted] = 0.0
    if full.schema.encoding is None and not full.spec.has_error_parameters:
        return model.fit(X, y, sample_weight=weight, groups=groups)
    return model._fit(X, y, weight, groups, lambda *table: full.schema)


def _refit(model: Any, full: Fitted, *table: Any) -> Refit:
    """Every coefficient keeps its meaning or becomes NaN."""
    refit = read_refit(model := fit_without(model, full, *table))
    if full.schema.encoding is not None and (aliases := fitted_state(model).aliases) is not None:
        new = ~np.isin(aliases.columns, [] if full.aliases is None else full.aliases.columns)
        refit.coef[aliases.select(new).involved(full.schema.covariates) + 1] = np.nan
    return refit


def units_of(model: Linearized, level: str) -> list[Array]:
    """The sorted rows of each unit."""
    rows = np.arange(len(model.response))
    return np.split(rows, model.grouping.sizes.cumsum()[:-1] if level == "group" else len(rows))


def run_refits(
    model: Linearized, inputs: ModelInputs, units: list[Array], n_jobs: int | None, verbose: int
) -> list[Refit]:
    weight, blank = input_weights(model.sample), blank_model(inputs.model)
    positions = model.sample.positions[model.grouping.order]
    cure = "refit=False gives most of the measures at about the cost of one fit."
    n_effects = len(model.fitted.estimates.effects.mean) * len(model.fitted.random_names)
    kept = n_effects + 2 * len(inputs.model.coef_) + _REFIT_OVERHEAD
    require_memory(len(units) * kept, f"{len(units)} refits", cure)
    jobs = [
        (blank, model.fitted, inputs.X, inputs.y, inputs.groups, weight, positions[unit])
        for unit in units
    ]
    return run_all(_refit, jobs, n_jobs=n_jobs, verbose=verbose, title="Refits", cure=cure)


def _variance_information(marginal: GroupModel, sigma2: float, pairs: tuple[Array, Array]) -> Array:
    """The expected information for sigma^2 and the given entries of the random covariance."""
    a, b = pairs
    first = transposed(marginal.z) @ marginal.z
    count = np.where(a == b, 1.0, 2.0)
    information = np.empty((len(a) + 1, len(a) + 1))
    for row, (c, d) in enumerate(zip(a, b, strict=True), start=1):
        products = first[:, a, c] * first[:, b, d] + first[:, a, d] * first[:, b, c]
        information[row, 1:] = products.sum(axis=0) * count * count[row - 1] / 2
    solved = transposed(marginal.whitening.whitener) @ marginal.z
    information[0, 1:] = information[1:, 0] = gram(solved)[a, b] * count
    inverse = transposed(marginal.whitening.whitener) @ marginal.whitening.whitener
    information[0, 0] = (
        marginal.data.n - inverse.shape[0] * inverse.shape[1] + np.vdot(inverse, inverse)
    )
    return information / (2 * sigma2**2)


def _precision_change(before: Array, after: Array) -> tuple[float, float]:
    """The covariance trace and ratio, from two precision matrices."""
    if not len(before):
        return 0.0, 1.0
    scale = np.sqrt(np.maximum(before.diagonal(), 1e-300))
    sizes, vectors = np.linalg.eigh(before / scale / scale[:, None])
    basis = vectors[:, sizes > 1e-11] / np.sqrt(sizes[sizes > 1e-11]) / scale[:, None]
    kept = np.linalg.eigvalsh(basis.T @ after @ basis)
    if kept[0] < 1e-9:
        return np.nan, np.nan
    return abs((1 / kept - 1).sum()), float(np.exp(-np.log(kept).sum()))


@dataclass(frozen=True)
class _Scaled:
    coef: Array
    cov: Array
    cov_factor: Array
    effects: Array
    sigma2: float


class Comparison:
    """Compares refits with the full fit, in the scaled columns that any of them uses."""

    def __init__(self, model: Linearized, full: Refit, refits: list[Refit]) -> None:
        fitted = model.fitted
        raw = replace(sort_rows(model.sample), working_weight=model.rows.working_weight)
        design = plan_design(fitted.spec, measure(raw))
        fixed = np.hstack([INTERCEPT, *(each.fixed_columns for each in [full, *refits])])
        ones = design.random.columns[column_of(design.random.columns) == INTERCEPT]
        random = np.hstack([ones, *(each.random_columns for each in [full, *refits])])
        self.design = replace(design, y_centre=fitted.design.y_centre, errors=fitted.errors).select(
            np.isin(design.fixed.columns, fixed).nonzero()[0],
            np.isin(design.random.columns, random).nonzero()[0],
        )
        self._model, self._observed = model, scale_rows(raw, self.design)
        self._rows = replace(
            scale_rows(replace(raw, scales=model.scales), self.design), y=model.response
        )
        self._data = reduce_rows(self._rows).data
        self._unscaled = self._data if model.scales is None else reduce_rows(self._observed).data
        self._selected = np.isin(self.design.fixed.columns, fitted.design.fixed.columns)
        self._ridge = np.zeros((len(self._selected), len(self._selected)))
        self._ridge[np.ix_(self._selected, self._selected)] = model.ridge
        live = np.isin(self.design.random.columns, fitted.design.random.columns).nonzero()[0]
        rows, columns = fitted.spec.covariance_of(fitted.design.random.columns).entries(len(live))
        self._pairs = live[rows], live[columns]
        self._full = self._scale(full)
        self._before = self._data.at(self._full.cov_factor)
        # The squares that a robust fit put back, without which its sigma^2 would not be the best.
        restored = fitted.sums.information[-1, -1] - self._before.information[-1, -1]
        self._restored = restored if fitted.robust else 0.0

    def _scale(self, refit: Refit) -> _Scaled:
        fitted, design = self._model.fitted, self.design
        names, candidates = fitted.random_names, fitted.random_candidates
        coef = refit.coef - design.y_centre * (np.arange(len(refit.coef)) == 0)
        change = design.random.from_user_units(np.eye(len(names)), candidates)
        user_cov = refit.random_cov.reindex(index=names, columns=names, fill_value=0.0)
        cov = change.T @ user_cov.to_numpy() @ change
        sigma2 = refit.sigma2 / refit.errors.variance_at_one
        sizes, vectors = np.linalg.eigh(cov / sigma2)
        factors = self._model.sample.known_factors
        labels = [each.labels for each in factors] or [self._model.labels]
        effects = np.zeros((sum(map(len, labels)), len(names)))
        places = level_slices(list(map(len, labels)))
        for in_factor, place, table in (
            zip(labels, places, refit.random_effects, strict=True) if names else ()
        ):
            effects[place][locate(in_factor, table.index)] = table.reindex(
                columns=names, fill_value=0.0
            )
        return _Scaled(
            coef=design.fixed.from_user_units(coef, np.arange(INTERCEPT, len(coef) - 1)),
            cov=cov,
            cov_factor=vectors * np.sqrt(np.maximum(sizes, 0.0)),
            effects=effects @ change,
            sigma2=sigma2,
        )

    def _precision(self, marginal: MarginalModel, sigma2: float, which: Array) -> Array:
        information = marginal.information[:-1, :-1][which][:, which]
        ridge = self._ridge[which][:, which]
        return (information + 2 * ridge + ridge @ invert_gram(information) @ ridge) / sigma2

    def _deviance(self, marginal: MarginalModel, estimates: _Scaled) -> float:
        squares, reml_root = marginal.residual_squares(estimates.coef) + self._restored, None
        if self._model.fitted.criteria.reml:
            reml_root = cholesky_of_gram(
                marginal.information[:-1, :-1][self._selected][:, self._selected]
            )
        return marginal.deviance(squares, estimates.sigma2, reml_root)

    def _without(self, unit: Array, errors: ErrorStructure) -> ModelData:
        frequency = self._rows.frequency.copy()
        frequency[unit] = 0.0
        return reduce_rows(with_errors(replace(self._rows, frequency=frequency), errors)).data

    def _random_measures(self, change: Array, moved: Array) -> dict[str, Any]:
        scale = np.sqrt(np.maximum(self._full.cov.diagonal(), 1e-300))
        live = np.unique(self._pairs[0])
        standard = (moved / scale)[:, live]
        unit = (self._full.cov / scale / scale[:, None])[live][:, live]
        inverse = np.linalg.pinv(unit, rcond=1e-10, hermitian=True) if len(live) else unit
        parts = [(change, 0 * moved), (0 * change, moved), (change, moved)]
        fixed, random, both = (np.array(self._unscaled.fitted_squares(*each)) for each in parts)
        measures = conditional_cooks(self._model, fixed, random, both - fixed - random)
        return {"cooks_random": row_dots(standard @ inverse, standard).sum(), **measures}

    def measure(self, refit: Refit, unit: Array, level: str) -> dict[str, Any]:
        full, new, selected = self._full, self._scale(refit), self._selected
        before, after = self._before, self._without(unit, refit.errors).at(new.cov_factor)
        change, everything, p = full.coef - new.coef, np.ones_like(selected), max(selected.sum(), 1)
        precision = self._precision(before, full.sigma2, selected)
        trace, ratio = _precision_change(precision, self._precision(after, new.sigma2, selected))
        x = self._rows.x[unit]
        measures = {
            "cooks_distance": change
            @ self._precision(before, full.sigma2, everything)
            @ change
            / p,
            "mdffits": change @ self._precision(after, new.sigma2, everything) @ change / p,
            "covtrace": trace,
            "covratio": ratio,
            **self._random_measures(change, full.effects - new.effects),
            "press": self._rows.frequency[unit] @ (self._observed.y[unit] - x @ new.coef) ** 2,
        }
        if level == "row":
            variance = x[0, selected] @ invert_gram(precision) @ x[0, selected]
            measures["dffits"] = (
                x[0] @ change / np.sqrt(max(variance * new.sigma2 / full.sigma2, 1e-300))
            )
        data = self._data if self._rows.layout is None else self._without(unit[:0], refit.errors)
        distance = self._deviance(data.at(new.cov_factor), new) - self._deviance(before, full)
        return measures | {"likelihood_distance": distance} | self._variance_measures(after, new)

    def _variance_measures(self, after: MarginalModel, new: _Scaled) -> dict[str, Any]:
        """None for several factors, whose expected information is no sum over groups."""
        full, before = self._full, self._before
        if not isinstance(before, GroupModel) or not isinstance(after, GroupModel):
            return {}
        shift = np.append(full.sigma2 - new.sigma2, (full.cov - new.cov)[self._pairs])
        information = _variance_information(before, full.sigma2, self._pairs)
        remaining = _variance_information(after, new.sigma2, self._pairs)
        trace, ratio = _precision_change(information, remaining)
        return {
            "cooks_variance": shift @ information @ shift,
            "mdffits_variance": shift @ remaining @ shift,
            "covtrace_variance": trace,
            "covratio_variance": ratio,
        }


def _standardize(values: Array) -> Array:
    spread = values.std(ddof=1) if np.ptp(values) > 1e-10 * np.abs(values).max() else np.inf
    return (values - values.mean()) / spread + 0.0


def selection_measures(full: Refit, refits: list[Refit]) -> dict[str, Array]:
    """How each deletion changed the selection, lam and the variance components."""
    fixed = np.array([len(full.fixed ^ refit.fixed) for refit in refits])
    lam = np.array([refit.lam for refit in refits])
    measures = {
        "df_model": _standardize(fixed),
        "df_lambda": _standardize(full.lam - lam),
        "fixed_changes": fixed,
        "random_changes": np.array([len(full.random ^ refit.random) for refit in refits]),
        "lam": lam,
        "converged": np.array([refit.converged for refit in refits]),
        "rvc_sigma2": np.array([refit.sigma2 for refit in refits]) / full.sigma2 - 1,
    }
    for name in full.random_cov.index[np.diag(full.random_cov) > 0]:
        sizes = [
            refit.random_cov.loc[name, name] if name in refit.random_cov else 0.0
            for refit in refits
        ]
        measures.setdefault(f"rvc_{name}", np.array(sizes) / full.random_cov.loc[name, name] - 1)
    return measures
