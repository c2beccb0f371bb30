"""Turning the outcome of a search into the fitted state."""

from dataclasses import replace

import numpy as np

from .._design.aliases import Aliases
from .._design.errors import INDEPENDENT
from .._design.scaling import scale_rows
from .._design.training import ScaledTable
from .._input.factors import factor_of
from .._input.moments import Moments
from .._input.schema import INTERCEPT
from .._input.source import Source
from .._model.linalg import row_dots
from .._model.marginal import ModelData
from .._model.marginal_rows import MarginalRows
from .._model.posterior import full_rank, on_rows
from .._model.reduction import reduce_rows
from .._selection.aliasing import row_gram
from .._selection.criteria import Criterion, Problem
from .._selection.error_search import Outcome
from .._selection.identification import warn_if_unidentified
from .._selection.near_misses import near_misses
from .._selection.search import Selection
from .._selection.settings import Settings
from .._solvers.normal import sums_of
from .._solvers.norms import TermNorm
from .._solvers.problem import Model
from .._typing import Array
from .covariance import CoefCov, Unshrunk, model_based_cov, without_penalty
from .error_strata import dropped_strata
from .fitted import Fitted
from .satterthwaite import satterthwaite
from .series import Series


def _path_table(selection: Selection, criterion: Criterion, method: str) -> dict[str, Array]:
    rows = [
        {
            "lam": model.lam,
            **({"bound": model.bound} if method == "em" else {}),
            "criterion": criterion(model),
            "loglik": -model.deviance / 2,
            "df": criterion.df(model),
            "n_fixed": criterion.n_fixed(model),
            "n_random": criterion.n_random(model),
            "sigma2": model.sigma2,
            "converged": model.converged,
            "n_iter": model.n_iter,
        }
        for model in selection.tried
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _response_sums(moments: Moments) -> Array:
    counts = [moments.n_rows, moments.frequency, moments.weight]
    between = moments.groups.values[:, -1] @ moments.groups.values[:, -1]
    return np.array([*counts, moments.mean[-1], moments.squares[-1], between])


def _row_gram(scaled: ScaledTable, fixed: Array) -> Array | None:
    """The hypotheses of F tests depend on the counts in the cells, and on no other weights."""
    schema, moments = scaled.table.spec.schema, scaled.table.moments
    is_weighted = schema.weight_type == "precision" or moments.weight != moments.frequency
    if schema.encoding is None or not is_weighted:
        return None
    return scaled.rows.total(row_gram)[fixed][:, fixed]


def _aliases_in(scaled: ScaledTable, selected: Array) -> Aliases | None:
    """Those of the selected terms."""
    if (aliases := scaled.aliases) is None:
        return None
    terms_of = scaled.table.spec.schema.terms_of
    matters = np.isin(terms_of(aliases.columns), terms_of(selected))
    return aliases.select(matters) if matters.any() else None


def _selected_random(problem: Problem, model: Model, columns: Array) -> Array:
    needed = problem.terms.masks(problem.terms.needed_by(problem.terms_of(model)))[1]
    needed[model.random] = True
    return columns[needed]


def _is_plain(scaled: ScaledTable) -> bool:
    return not scaled.design.errors.n_parameters and scaled.table.scales is None


def _plain_grams(scaled: ScaledTable, model: Model, selected: ModelData) -> tuple[Array, Array]:
    """``D' W D`` and ``Z' W Z`` as they describe the columns: with no errors or group scales."""
    if _is_plain(scaled):
        return selected.d_gram, selected.z_gram
    design = replace(scaled.design.select(model.fixed, model.random), errors=INDEPENDENT)
    plain = reduce_rows(scaled.table.with_scales(None).source.rows.map(scale_rows, design)).data
    return plain.d_gram, plain.z_gram


def with_series(fitted: Fitted, source: Source, response: Array | None = None) -> Fitted:
    """Add what forecasts need. ``response`` replaces that of the sorted training rows."""
    if not fitted.errors.correlation:
        return fitted
    raw = source.rows.local()
    assert raw is not None
    assert raw.times is not None
    rows = scale_rows(raw if response is None else replace(raw, response=response), fitted.design)
    model = MarginalRows(rows, fitted.cov_factor)
    residuals = rows.y - rows.x @ fitted.coef - on_rows(rows, model.loadings, fitted.effects.mean)
    return replace(fitted, series=Series.of(model, residuals, raw.times))


def assemble(outcome: Outcome, settings: Settings, coef_cov: CoefCov = model_based_cov) -> Fitted:
    scaled, problem, selection = outcome.scaled, outcome.problem, outcome.selection
    data, criterion = sums_of(problem.likelihood), problem.criterion
    table, model, offered = scaled.table, selection.final, scaled.design
    warn_if_unidentified(problem, scaled, model, settings.plan.lams)
    design = offered.select(model.fixed, model.random)
    schema = table.source.schema
    selected, levels = (
        data.select_keeping_factors(model.fixed, model.random),
        getattr(scaled.rows.local(), "levels", None),
    )
    coef, cov_factor = (
        model.coef[model.fixed],
        full_rank(model.cov_factor[model.random], factor_of(design.random.columns)),
    )
    information = selected.at(cov_factor).information
    deviance = model.deviance + 2 * model.reml * float(np.log(design.fixed.scale).sum())
    d_gram, z_gram = _plain_grams(scaled, model, selected)
    mean_square = coef @ d_gram[:-1, :-1] @ coef / table.moments.weight
    mean = design.fixed.design(table.moments.mean[None])[0] @ coef

    columns = np.arange(INTERCEPT, schema.n_coef)
    coefs = np.array([tried.coef for tried in selection.tried])
    factors = [tried.cov_factor.T * tried.sigma2**0.5 for tried in selection.tried]
    to_user_units = offered.random.to_user_units(np.eye(len(offered.random)), table.spec.random)
    user_factors = [factor @ to_user_units for factor in factors]
    sds, user_sds = (
        np.sqrt([row_dots(factor.T, factor.T) for factor in each])
        for each in (factors, user_factors)
    )
    name, unit = settings.criterion, table.moments.mean_precision**0.5
    unpenalized, terms = without_penalty(problem, selection, settings.plan), problem.terms
    spared = terms.masks(terms.needed_by(problem.terms_of(model)))[0]
    norm = problem.fixed.norm.on(model.fixed)
    curvature = None if model.penalty is None else model.penalty.fixed_curvature(coef)
    needed_random = _selected_random(problem, model, offered.random.columns)
    in_model = table.spec.random if settings.plan.is_unpenalized else needed_random
    return Fitted(
        schema=schema,
        labels=table.source.labels,
        random_candidates=table.spec.random,
        design=design,
        diagonal=not table.spec.covariance.has_covariances,
        coef=coef,
        penalized=~(problem.fixed.keep | spared)[model.fixed],
        coef_cov=coef_cov(data, model),
        cov_factor=cov_factor,
        sigma2=float(model.sigma2),
        effects=selected.posterior(cov_factor, coef),
        information=information,
        gram=selected.d_gram,
        fixed_variance=max(float(mean_square - mean**2), 0.0),
        random_variance=float(
            model.sigma2 * np.vdot(cov_factor, z_gram @ cov_factor) / table.moments.weight
        ),
        n=data.n,
        n_rows=table.moments.n_rows,
        deviance=float(deviance),
        df=criterion.df(model),
        reml=model.reml,
        method=settings.plan.method,
        refit=settings.plan.refit,
        criterion_name=name.upper() if isinstance(name, str) else f"GIC({name:g})",
        criterion=float(criterion(selection.best)),
        lam=float(model.lam),
        bound=float(model.bound),
        converged=bool(selection.converged),
        n_iter=model.n_iter,
        path=_path_table(selection, criterion, settings.plan.method),
        coef_path=offered.fixed.to_user_units(coefs, columns)[:, 1:],
        random_sd_path=user_sds,
        scaled_coef_path=offered.fixed.spread(coefs / unit, columns)[:, 1:],
        scaled_sd_path=offered.random.spread(sds / unit, table.spec.random),
        unshrunk=None
        if unpenalized is model
        else Unshrunk(unpenalized.coef[model.fixed], coef_cov(data, unpenalized), unpenalized.reml),
        mean_precision=table.moments.mean_precision,
        satterthwaite=satterthwaite(outcome, unpenalized),
        ml_deviance=float(selection.best.deviance),
        response_sums=_response_sums(table.moments),
        row_gram=_row_gram(scaled, model.fixed),
        z_gram=z_gram,
        factor_labels=table.source.factor_labels,
        nesting=levels and levels.nesting,
        plain_gram=None if _is_plain(scaled) else d_gram,
        scales=table.scales,
        aliases=_aliases_in(scaled, design.fixed.columns),
        fixed_metric=norm.metric if isinstance(norm, TermNorm) else None,
        penalty_curvature=None if curvature is None else model.sigma2 * curvature,
        needed_random=needed_random,
        lost_strata=dropped_strata(table, design.fixed.columns, in_model),
        near_misses=[
            (offered.fixed.columns[mask], p) for mask, p in near_misses(problem, unpenalized)
        ],
    )
