"""Reading the fits to resamples, and lining up their effects."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._estimators.base import fitted_state
from .._estimators.wrappers import unwrap
from .._inference.fitted import Fitted
from .._input.columns import column_names
from .._input.factors import column_of
from .._input.schema import INTERCEPT
from .._input.table import as_frame
from .._typing import Array

_CELLS = None  # stands beside the factors' names, for the cells that the rows fill


@dataclass(frozen=True)
class Effects:
    """Values by name, and for each the factors whose coding gives it its meaning."""

    values: pd.Series
    factors: dict[Any, set] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimates:
    """A fit's coefficients and selection by name; empty where the model has none."""

    coef: Effects  # the intercept is under INTERCEPT
    selected: pd.Series  # indexed by ("fixed" or "random", term)
    random_sd: Effects | None = None
    residual_sd: float | None = None
    codings: dict[Any, tuple[int, Any]] = field(default_factory=dict)  # how complete, and which
    errors: dict[str, float] = field(default_factory=dict)


def _feature_names(steps: list[Any], model: Any, X: Any, count: int) -> list[str]:
    names = getattr(model, "feature_names_in_", None)
    if names is None:
        names = column_names(as_frame(X))[0]
        try:
            for step in steps:
                names = step.get_feature_names_out(names)
        except AttributeError:
            names = []
    return list(names) if len(names) == count else [f"x{j}" for j in range(count)]


def _codings(fitted: Fitted) -> dict[Any, tuple[int, Any]]:
    if (encoding := fitted.schema.encoding) is None:
        return {}
    lost = [] if fitted.aliases is None else fitted.schema.names_of(fitted.aliases.columns)
    codings: dict[Any, tuple[int, Any]] = {_CELLS: (-len(lost), lost)}
    for each in encoding.variables:
        if each.levels is not None:
            which = str(each.levels[0]) if len(each.levels) == 1 else each.baseline
            codings[each.name] = len(each.levels), each.levels.tolist() if which is None else which
    return codings


def _effects(
    fitted: Fitted, values: Array, names: list, columns: Array, selected: Array
) -> Effects:
    """An effect is measured at the baselines of its factors, and of those it interacts with."""
    schema, series = fitted.schema, pd.Series(values, pd.Index(names, dtype=object), dtype=float)
    if (encoding := schema.encoding) is None:
        return Effects(series)
    variables = {t: set(term.variables) for t, term in enumerate(encoding.terms)}
    variables[INTERCEPT] = set()
    active, factors = set(schema.terms_of(column_of(selected)).tolist()), {}
    for name, term in zip(names, schema.terms_of(column_of(columns)).tolist(), strict=True):
        wider = (
            encoding.factors_of(other)
            for other in (active | {term}) - {INTERCEPT}
            if variables[term] <= variables[other] <= variables[term] | encoding.factors_of(other)
        )
        factors[name] = {encoding.variables[k].name for k in frozenset().union(*wider)}
    return Effects(series, factors)


def _error_parameters(fitted: Fitted) -> dict[str, float]:
    errors, schema, values = fitted.errors, fitted.schema, {}
    for name in (name for kind in schema.offered_correlations for name in kind.parameters):
        values[name.replace("_", " ")] = errors.correlation.parameters.get(name, 0.0)
    if fitted.family is not None and fitted.family.estimated_shape is not None:
        values["shape"] = fitted.family.estimated_shape
    if errors.power is not None:
        values["power"] = errors.power
    strata = schema.strata
    if strata is not None and strata.levels is not None and errors.sd_ratios is not None:
        for level, ratio in zip(strata.levels, errors.sd_ratios, strict=True):
            values[f"residual sd, {strata.name} = {level}"] = ratio * fitted.user_sigma2**0.5
    return values


def read_estimates(estimator: Any, X: Any) -> Estimates:
    unwrapped = unwrap(estimator)
    model = unwrapped.model
    if not unwrapped.is_mixed:
        values = np.ravel(getattr(model, "coef_", []))
        coef = pd.Series(
            values, _feature_names(unwrapped.steps, model, X, len(values)), dtype=float
        )
        with_intercept = pd.Series([np.nan, *values], [INTERCEPT, *coef.index], dtype=float)
        return Estimates(Effects(with_intercept), pd.concat({"fixed": coef != 0}))
    fitted = fitted_state(model)
    schema, design = fitted.schema, fitted.design
    columns = np.insert(schema.fixed, 0, INTERCEPT)
    names = [INTERCEPT, *schema.names_of(schema.fixed)]
    fixed = _effects(
        fitted, fitted.coef_and_errors[0][columns + 1], names, columns, design.fixed.columns
    )
    if fitted.aliases is not None:
        for at in np.isin(columns, fitted.aliases.involved(schema.covariates)).nonzero()[0]:
            fixed.factors[names[at]].add(_CELLS)
    sds, candidates = np.linalg.norm(fitted.user_cov_factor, axis=1), fitted.random_candidates
    selected = {}
    for kind, offered in [("fixed", schema.fixed), ("random", candidates)]:
        terms = pd.Index(schema.term_names(offered))
        selected[kind] = pd.Series(terms.isin(getattr(model, f"selected_{kind}_")), terms)
    return Estimates(
        coef=fixed,
        selected=pd.concat(selected),
        random_sd=_effects(fitted, sds, fitted.random_names, candidates, design.random.columns),
        residual_sd=model.sigma2_**0.5 if fitted.family is None else None,
        codings=_codings(fitted),
        errors=_error_parameters(fitted),
    )


def _side_by_side(series: list[pd.Series]) -> pd.DataFrame:
    return pd.concat(
        [each.astype(float) for each in series], axis=1, ignore_index=True, sort=False
    ).T


def _stack(fits: list[Estimates], effects: list[Effects]) -> pd.DataFrame:
    """One row per fit, in the coding of the fit that saw the most levels.

    A level's effect is NaN where it cannot be had in that coding. Any other effect that a fit never
    saw, such as a one-hot column, counts as 0.
    """
    names = {name for fit in fits for name in fit.codings}
    fullest = {
        name: max(
            (fit.codings[name] for fit in fits if name in fit.codings), key=lambda each: each[0]
        )[1]
        for name in names
    }
    rows, coded = [], set()
    for fit, fit_effects in zip(fits, effects, strict=True):
        recoded = {name for name, (_, which) in fit.codings.items() if which != fullest[name]}
        incomparable = [name for name, used in fit_effects.factors.items() if used & recoded]
        rows.append(fit_effects.values.drop(incomparable))
        coded |= {name for name, used in fit_effects.factors.items() if used}
    table = _side_by_side(rows)
    return table.fillna({name: 0.0 for name in table.columns if name not in coded})


def stack_coefs(fits: list[Estimates]) -> pd.DataFrame:
    return _stack(fits, [fit.coef for fit in fits])


def stack_random_sds(fits: list[Estimates]) -> pd.DataFrame:
    return _stack(fits, [fit.random_sd for fit in fits if fit.random_sd is not None])


def selection_frequency(fits: list[Estimates]) -> pd.DataFrame:
    """Terms by kind; NaN where a term is no candidate of that kind."""
    share = _side_by_side([fit.selected for fit in fits]).fillna(0.0).mean()
    kinds = share.index.get_level_values(0)
    parts = {kind: share[kind] for kind in ("fixed", "random") if kind in kinds}
    return pd.concat(parts, axis=1, sort=False) if parts else pd.DataFrame()
