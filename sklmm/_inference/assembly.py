"""Turning the outcome of a search into the fitted state."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._design.aliases import Aliases
from .._design.rows import Rows
from .._design.scaling import Design, scale_rows
from .._design.training import ScaledTable
from .._errors.structure import INDEPENDENT
from .._errors.visits import Visits
from .._input.factors import factor_of
from .._input.moments import Moments
from .._input.rows import RawRows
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
from .._selection.settings import Plan, Settings
from .._solvers.normal import sums_of
from .._solvers.norms import TermNorm
from .._solvers.problem import Model
from .._typing import Array
from .adjusted import adjusted_tests
from .covariance import CoefCov, Unshrunk, model_based_cov, without_penalty
from .covariates import summarize_covariates
from .error_strata import dropped_strata
from .fitted import Fitted
from .records import (
    Criteria,
    Estimates,
    FinalPenalty,
    SearchLog,
    TrainingGroups,
    TrainingSums,
    Uncertainty,
)
from .satterthwaite import satterthwaite
from .series import Series, SeriesPart


def _response_sums(moments: Moments) -> Array:
    """Return sums of the response that tell whether two fits were made on the same rows."""
    counts = [moments.n_rows, moments.frequency, moments.weight]
    between = moments.groups.values[:, -1] @ moments.groups.values[:, -1]
    return np.array([*counts, moments.mean[-1], moments.squares[-1], between])


def _row_gram(scaled: ScaledTable, fixed: Array) -> Array | None:
    """Return ``X' X`` with no weights but frequencies, if that differs from the weighted one.

    The hypotheses of F tests depend on the counts in the cells, and on no other weights.
    """
    schema, moments = scaled.table.spec.schema, scaled.table.moments
    is_weighted = schema.weight_type == "precision" or moments.weight != moments.frequency
    if schema.encoding is None or not is_weighted:
        return None
    return scaled.rows.total(row_gram)[fixed][:, fixed]


def _aliases_in(scaled: ScaledTable, selected: Array) -> Aliases | None:
    """Return the dropped columns that belong to selected terms, or None if there are none."""
    if (aliases := scaled.aliases) is None:
        return None
    terms_of = scaled.table.spec.schema.terms_of
    matters = np.isin(terms_of(aliases.columns), terms_of(selected))
    return aliases.select(matters) if matters.any() else None


def _selected_random(problem: Problem, model: Model, columns: Array) -> Array:
    """Return the columns of a model's random effects, with their parents at any variance."""
    needed = problem.terms.masks(problem.terms.needed_by(problem.terms_of(model)))[1]
    needed[model.random] = True
    return columns[needed]


def _is_plain(scaled: ScaledTable) -> bool:
    """Tell whether the errors are independent and alike, and no group is widened."""
    is_normal = scaled.table.spec.schema.generalized is None
    return is_normal and not scaled.design.errors.n_parameters and scaled.table.scales is None


def _plain_grams(scaled: ScaledTable, model: Model, selected: ModelData) -> tuple[Array, Array]:
    """Return ``D' W D`` and ``Z' W Z`` with no error structure and no group scales in W."""
    if _is_plain(scaled):
        return selected.d_gram, selected.z_gram
    design = replace(scaled.design.select(model.fixed, model.random), errors=INDEPENDENT)
    plain = reduce_rows(scaled.table.with_scales(None).source.rows.map(scale_rows, design)).data
    return plain.d_gram, plain.z_gram


def _relative_variances(rows: Rows) -> Array:
    """Return each row's error variance at a weight of 1, over sigma^2."""
    assert rows.layout is not None
    return rows.layout.precision / rows.precisions


def _summed_variances(rows: Rows) -> float:
    return float(rows.frequency @ _relative_variances(rows))


def _sums_by_visit(rows: Rows, visits: Visits) -> Array:
    assert rows.layout is not None
    assert rows.layout.times is not None
    at = visits.require(rows.layout.times)
    return np.array([np.bincount(at, e, len(visits)) for e in (_relative_variances(rows), None)])


def _visit_variances(scaled: ScaledTable) -> Array | None:
    """Average the relative variances over the rows of each visit."""
    schema, errors = scaled.table.spec.schema, scaled.design.errors
    if (visits := schema.visits) is None:
        return None
    if errors.sd_ratios is None and errors.power is None:
        return np.ones(len(visits))
    totals, counts = scaled.rows.total(_sums_by_visit, visits)
    return totals / np.where(counts, counts, np.nan)


def _series_of(raw: RawRows, design: Design, estimates: Estimates) -> list[SeriesPart]:
    assert raw.times is not None
    model = MarginalRows(rows := scale_rows(raw, design), estimates.cov_factor)
    random_part = on_rows(rows, model.loadings, estimates.effects.mean)
    residuals = rows.y - rows.x @ estimates.coef - random_part
    return [SeriesPart.of(model, residuals, raw.times)] if len(residuals) else []


def with_series(fitted: Fitted, source: Source, response: Array | None = None) -> Fitted:
    """Add what forecasts need. ``response`` replaces that of the sorted training rows."""
    if not fitted.errors.correlation.links_rows:
        return fitted
    rows = source.rows if response is None else source.rows.map(partial(replace, response=response))
    means_alone = replace(fitted.estimates.effects, root=np.zeros(0), slope=np.zeros(0), sums=None)
    parts = rows.total(_series_of, fitted.design, replace(fitted.estimates, effects=means_alone))
    return replace(fitted, series=Series.joined(parts))


def with_covariates(fitted: Fitted, source: Source, y: Any) -> Fitted:
    """Add the name of the response, and what marginal means need of a table in memory."""
    name, summary = getattr(y, "name", None), None
    if source.given is not None:
        summary = summarize_covariates(fitted.schema, fitted.design.fixed.columns, source.given)
    return replace(
        fitted, covariates=summary, y_name=name if name and isinstance(name, str) else "y"
    )


def _path_table(selection: Selection, criterion: Criterion, method: str) -> dict[str, Array]:
    """Return the columns of ``path_``, with a row for each model that was tried."""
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


def _search_log(
    outcome: Outcome, plan: Plan, unpenalized: Model, needed_random: Array
) -> SearchLog:
    problem, selection, offered = outcome.problem, outcome.selection, outcome.scaled.design
    table, model = outcome.scaled.table, selection.final
    columns = np.arange(INTERCEPT, table.spec.schema.n_coef)
    unit = table.moments.mean_precision**0.5
    coefs = np.array([tried.coef for tried in selection.tried])
    factors = [tried.cov_factor.T * tried.sigma2**0.5 for tried in selection.tried]
    to_user_units = offered.random.to_user_units(np.eye(len(offered.random)), table.spec.random)
    sds = np.sqrt([row_dots(each.T, each.T) for each in factors])
    user_factors = [(each @ to_user_units).T for each in factors]
    in_model = table.spec.random if plan.is_unpenalized else needed_random
    return SearchLog(
        method=plan.method,
        refit=plan.refit,
        converged=bool(selection.converged),
        n_iter=model.n_iter,
        path=_path_table(selection, problem.criterion, plan.method),
        coef_path=offered.fixed.to_user_units(coefs, columns)[:, 1:],
        random_sd_path=np.sqrt([row_dots(each, each) for each in user_factors]),
        scaled_coef_path=offered.fixed.spread(coefs / unit, columns)[:, 1:],
        scaled_sd_path=offered.random.spread(sds / unit, table.spec.random),
        near_misses=[
            (offered.fixed.columns[mask], p) for mask, p in near_misses(problem, unpenalized)
        ],
        lost_strata=dropped_strata(table, offered.fixed.columns[model.fixed], in_model),
    )


def _training_sums(
    scaled: ScaledTable, model: Model, selected: ModelData, estimates: Estimates
) -> TrainingSums:
    moments, coef, factor = scaled.table.moments, estimates.coef, estimates.cov_factor
    d_gram, z_gram = _plain_grams(scaled, model, selected)
    mean_square = coef @ d_gram[:-1, :-1] @ coef / moments.weight
    mean = scaled.design.fixed.design(moments.mean[None])[0] @ model.coef
    return TrainingSums(
        n=selected.n,
        n_rows=moments.n_rows,
        information=selected.at(factor).information,
        gram=selected.d_gram,
        fixed_variance=max(float(mean_square - mean**2), 0.0),
        random_variance=float(model.sigma2 * np.vdot(factor, z_gram @ factor) / moments.weight),
        mean_precision=moments.mean_precision,
        response_sums=_response_sums(moments),
        plain_gram=None if _is_plain(scaled) else d_gram,
        z_gram=z_gram,
        row_gram=_row_gram(scaled, model.fixed),
        error_variance=None
        if scaled.design.errors.power is None
        else scaled.rows.total(_summed_variances) / selected.n,
        visit_variances=_visit_variances(scaled),
    )


def _criteria(outcome: Outcome, name: str | float) -> Criteria:
    """Gather the criteria. REML's deviance is turned from scaled columns to the user's."""
    model = outcome.selection.final
    by_ml = outcome.selection.best
    criterion = outcome.problem.criterion
    log_scales = np.log(outcome.scaled.design.fixed.scale[model.fixed]).sum()
    return Criteria(
        deviance=float(model.deviance + 2 * model.reml * log_scales),
        df=criterion.df(model),
        reml=model.reml,
        criterion_name=name.upper() if isinstance(name, str) else f"GIC({name:g})",
        criterion=float(criterion(by_ml)),
        ml_deviance=float(by_ml.deviance),
    )


def _final_penalty(problem: Problem, model: Model) -> FinalPenalty:
    parents = problem.terms.masks(problem.terms.needed_by(problem.terms_of(model)))[0]
    norm = problem.fixed.norm.on(model.fixed)
    curvature = model.penalty.fixed_curvature(model.coef[model.fixed]) if model.penalty else None
    return FinalPenalty(
        lam=float(model.lam),
        bound=float(model.bound),
        penalized=~(problem.fixed.keep | parents)[model.fixed],
        fixed_metric=norm.metric if isinstance(norm, TermNorm) else None,
        penalty_curvature=None if curvature is None else model.sigma2 * curvature,
    )


def assemble(
    outcome: Outcome,
    settings: Settings,
    coef_cov: CoefCov = model_based_cov,
    corrected: Array | None = None,
) -> Fitted:
    """Add standard errors and predicted effects to the chosen model, and keep what is needed.

    ``corrected`` is a robust fit's y* on the sorted rows, less the centre of y.
    """
    scaled, problem, model = outcome.scaled, outcome.problem, outcome.selection.final
    warn_if_unidentified(problem, scaled, model, settings.plan.lams)
    data = sums_of(problem.likelihood)
    unpenalized, unshrunk = without_penalty(problem, outcome.selection, settings.plan), None
    if unpenalized is not model:
        unshrunk = Unshrunk(
            unpenalized.coef[model.fixed], coef_cov(data, unpenalized), unpenalized.reml
        )
    uncertainty = Uncertainty(coef_cov(data, model), unshrunk)
    fitted = describe_model(outcome, settings, unpenalized, uncertainty)
    # The tests come last, since their differences move the model away from its latest factoring.
    adjusted = adjusted_tests(outcome, unpenalized, settings, corrected)
    tests = satterthwaite(outcome, unpenalized)
    return replace(fitted, uncertainty=replace(uncertainty, satterthwaite=tests, adjusted=adjusted))


def describe_model(
    outcome: Outcome, settings: Settings, unpenalized: Model, uncertainty: Uncertainty
) -> Fitted:
    """Gather the fitted state of the final model, whose uncertainty is given."""
    scaled, problem, model = outcome.scaled, outcome.problem, outcome.selection.final
    data, source, spec = sums_of(problem.likelihood), scaled.table.source, scaled.table.spec
    design = scaled.design.select(model.fixed, model.random)
    selected, coef = data.select_keeping_factors(model.fixed, model.random), model.coef[model.fixed]
    factor = full_rank(model.cov_factor[model.random], factor_of(design.random.columns))
    needed_random = _selected_random(problem, model, scaled.design.random.columns)
    effects = selected.posterior(factor, coef)
    estimates = Estimates(coef, factor, float(model.sigma2), effects, needed_random)
    return Fitted(
        schema=source.schema,
        random_candidates=spec.random,
        diagonal=not spec.covariance.has_covariances,
        design=design,
        estimates=estimates,
        uncertainty=uncertainty,
        groups=TrainingGroups(
            source.labels, source.factor_labels, source.nesting, scaled.table.scales
        ),
        sums=_training_sums(scaled, model, selected, estimates),
        criteria=_criteria(outcome, settings.criterion),
        penalty=_final_penalty(problem, model),
        search=_search_log(outcome, settings.plan, unpenalized, needed_random),
        aliases=_aliases_in(scaled, design.fixed.columns),
    )
