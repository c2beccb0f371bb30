"""The summary of a fit."""

import itertools
import math
from dataclasses import replace
from typing import Any, SupportsIndex

import numpy as np
import pandas as pd

from .._display import Section, as_html, as_text, figure
from .._input.arguments import choice, number
from .._input.factors import column_of
from .._input.schema import INTERCEPT
from .._model.linalg import correlations, invert_gram
from .._storage import Stored, reduce_by_name
from .._typing import Array
from .anova import anova
from .error_summary import error_sections
from .fitted import Fitted
from .hypotheses import UNADJUSTED, Sampling, for_display, method_of
from .ridge import approximate_by_ridge

_FEW_FOR_WALD = 24  # groups
_ONE_DF = (
    "A df of 1 is the least that is given. The data then say next to nothing of the variance "
    "behind that standard error, and the interval may be too narrow."
)
_NAMED = 10  # down-weighted groups


class Summary(Stored, str):
    """The summary of a fit: a string that renders as HTML in a notebook.

    Attributes
    ----------
    fixed_effects : DataFrame
        ``estimate``, ``std_error``, ``lower``, ``upper``, Satterthwaite's ``df``, ``t`` and
        ``p_value`` for the selected fixed effects. A penalized fit adds ``unshrunk``, the estimate
        with no penalty, which the interval and the test rest on. Under a logit or a log link there
        are ``odds_ratio``, ``rate_ratio`` or ``mean_ratio``, ``ratio_lower`` and ``ratio_upper``.
    random_effects : DataFrame
        The ``std_dev`` of the selected random effects, then their correlations.
    icc, r2_marginal, r2_conditional : float
        The share of the unexplained variance that lies between groups; the share of all
        variance explained by the fixed effects; and by both kinds. They are NaN unless the response
        is normal.
    singular : bool
        Whether the covariance of the selected random effects is singular, or a variance that was
        stated or kept is estimated as 0.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> summary = model.summary()
    >>> round(summary.icc, 2)
    0.63
    """

    fixed_effects: pd.DataFrame
    random_effects: pd.DataFrame
    icc: float
    r2_marginal: float
    r2_conditional: float
    singular: bool
    _sections: list[Section]
    _is_aligned = False  # a summary of the first format renders as it did

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return reduce_by_name(self, protocol, str(self))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self._sections, align=self._is_aligned)


def _names(fitted: Fitted, columns: Array, most: int = 30) -> str:
    names = fitted.schema.term_names(columns)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _dropped(fitted: Fitted, offered: Array, selected: Array, kind: str = "") -> list[str]:
    dropped = offered[~np.isin(fitted.schema.terms_of(offered), fitted.schema.terms_of(selected))]
    return [f"Dropped{kind}: {_names(fitted, dropped)}."] if len(dropped) else []


def _one_criterion(fitted: Fitted) -> list[str]:
    """Write out the criterion by ML, which can compare any two fits, and how R's BIC differs."""
    criteria, log_n = fitted.criteria, math.log(fitted.sums.n)
    name, value = criteria.criterion_name, criteria.criterion
    if fitted.family is not None:
        loglik = -criteria.deviance / 2
        line = f"{name} = {value:.2f}, log-likelihood = {loglik:.2f}, df = {criteria.df}."
        in_r = (
            f"It charges a variance the log of its groups. With log N throughout, as in lme4, it "
            f"is {criteria.deviance + criteria.df * log_n:.2f}."
        )
        return [line] + [in_r] * (name == "BIC" and len(fitted.design.random) > 0)
    is_charged = name == "BIC" and abs(criteria.ml_deviance + criteria.df * log_n - value) > 0.005
    how = " by ML" * criteria.reml + " with the charge for gross outliers" * is_charged
    likelihood = f"{'restricted ' * criteria.reml}log-likelihood = {-criteria.deviance / 2:.2f}"
    its = "its BIC by ML" if criteria.reml else "its BIC"
    in_r = f"lme4 also counts the residual variance, so {its} is {log_n:.2f} higher."
    lines = [f"{name} = {value:.2f}{how}, {likelihood}, df = {criteria.df}."]
    return lines + [in_r] * (name == "BIC" and not fitted.robust)


def _all_criteria(fitted: Fitted) -> list[str]:
    """Write out ``bic_``, and ``criterion_`` with the reason wherever the two differ."""
    criteria = fitted.criteria
    bic = criteria.deviance + criteria.df * math.log(fitted.sums.n)
    likelihood = f"{'restricted ' * criteria.reml}log-likelihood = {-criteria.deviance / 2:.2f}"
    lines = [
        f"BIC = {bic:.2f}{' by REML (bic_)' * criteria.reml}, {likelihood}, df = {criteria.df}."
    ]
    value = f"{criteria.criterion_name} = {criteria.criterion:.2f}"
    if criteria.reml:
        lines.append(f"{value} by ML (criterion_): use this one to compare fixed effects.")
    elif criteria.criterion_name != "BIC" or fitted.family is not None:
        lines.append(f"{value} (criterion_).")
    elif abs(bic - criteria.criterion) > 0.005:
        lines.append(f"{value} with the charge for gross outliers (criterion_).")
    return lines


def _formulas(fitted: Fitted) -> list[str]:
    if (formula := fitted.schema.formula) is None:
        return []
    return [f"{'Candidates' if fitted.is_selected else 'Formula'}: {formula}"]


def _hybrid_notes(fitted: Fitted) -> list[str]:
    if fitted.beside is None:
        return []
    name, weight = fitted.beside
    outcome = (
        f"which has the weight {weight:.2f}. They are not the whole effects of their columns, and "
        "the tests take the estimator as given."
        if weight
        else "which did not help on held-out rows and has the weight 0. So nothing was taken out."
    )
    return [f"Part of a hybrid: the effects are those left beside the estimator, {name}, {outcome}"]


def _family_notes(fitted: Fitted) -> list[str]:
    if (family := fitted.family) is None or (response := fitted.schema.generalized) is None:
        return []
    method = (
        "Laplace's approximation"
        if fitted.n_points == 1
        else f"quadrature with {fitted.n_points} points"
    )
    shape = "" if family.estimated_shape is None else f", shape = {figure(family.estimated_shape)}"
    method = f", by {method}" * bool(len(fitted.random_candidates))
    notes = [f"Family {family.name!r}, {family.link_name} link{shape}{method}."]
    notes += filter(None, [fitted.laplace_caveat, fitted.separation_caveat])
    name, labels, _ = min(fitted.factors, key=lambda factor: len(factor[1]))
    if len(fitted.design.random) and len(labels) < _FEW_FOR_WALD:
        notes.append(
            f"With only {len(labels)} groups of {name!r}, Wald's intervals can be too narrow. "
            "sklmm.compare gives likelihood-ratio tests."
        )
    if response.classes is not None:
        notes.append(f"The model is of the chance that {response.name} = {response.classes[1]}.")
    return notes


def _ratio_sections(fitted: Fitted, fixed: pd.DataFrame) -> list[Section]:
    """Show the odds or rate ratios, which the table of the fixed effects has as well."""
    if fitted.family is None or (name := fitted.family.ratio_name) is None:
        return []
    ratios = fixed[[name, "ratio_lower", "ratio_upper"]].set_axis(
        ["ratio", "lower", "upper"], axis=1
    )
    ratios = ratios[fitted.design.fixed.columns != INTERCEPT]
    notes = ["They compare rows with the same random effects."] * bool(len(fitted.design.random))
    return [Section(f"{name.replace('_', ' ').capitalize()}s", ratios, notes)] * bool(len(ratios))


def _nesting_notes(fitted: Fitted) -> list[str]:
    """Say which factors are nested in which, and which are crossed."""
    names, nesting, notes = [name for name, _, _ in fitted.factors], fitted.groups.nesting or [], []
    for a, b in itertools.combinations(range(len(names)), 2):
        inner, outer = (b, a) if (b, a) in nesting else (a, b)
        if (inner, outer) not in nesting:
            notes.append(f"{names[a]} is crossed with {names[b]}")
        elif not any((inner, k) in nesting and (k, outer) in nesting for k in range(len(names))):
            notes.append(f"{names[inner]} is nested in {names[outer]}")
    sentences = [f"Factors: {'; '.join(notes)}."] * bool(notes)
    if len(nesting) < len(names) * (len(names) - 1) / 2:
        sentences.append("If labels repeat between groups that they lie within, write outer/inner.")
    return sentences


def _iteration_notes(fitted: Fitted) -> list[str]:
    if not (effects := fitted.estimates.effects).is_iterative:
        return []
    return [
        "The crossed factors are too large to solve exactly, so the likelihood is estimated. The "
        f"deviance and the criteria have a standard error of {effects.logdet_error:.2g}, most of "
        "which cancels between models of these rows and factors."
    ]


def _overview(fitted: Fitted, all_criteria: bool) -> list[str]:
    """Write the summary's opening lines: the data, the method and the criteria."""
    rows = f"{fitted.sums.n_rows} rows"
    if not math.isclose(fitted.sums.n, fitted.sums.n_rows):
        rows += f" (total weight {fitted.sums.n:g})"
    if fitted.schema.weight_type == "precision":
        rows += " with precision weights"
    if fitted.groups.n_later_rows:
        rows += f", and {fitted.groups.n_later_rows} later ones that changed no parameter,"
    if fitted.groups.labels is not None:
        rows += " in " + " and ".join(
            f"{len(labels)} groups ({name})" for name, labels, _ in fitted.factors
        )
    how = "REML" if fitted.criteria.reml else "ML"
    if fitted.search.refit:
        how += (
            " after stepwise selection" if fitted.search.refit == "stepwise" else " after selection"
        )
    elif fitted.penalty.lam:
        how = "penalized ML"
    tuning = f"lam = {fitted.penalty.lam:.4g}"
    if not math.isnan(fitted.penalty.bound):
        tuning += f", bound = {fitted.penalty.bound:.3g}"
    if (tried := len(fitted.search.path["lam"])) > 1:
        tuning += f", the best of {tried} by {fitted.criteria.criterion_name}"
    lines = [
        *_hybrid_notes(fitted),
        *_formulas(fitted),
        f"{rows}, fitted by {how}.",
        *_family_notes(fitted),
        *_nesting_notes(fitted),
        *_iteration_notes(fitted),
        *[f"Method {fitted.search.method!r}, {tuning}."]
        * (fitted.is_selected or not _formulas(fitted)),
        *(
            _all_criteria
            if all_criteria or math.isnan(fitted.criteria.ml_deviance)
            else _one_criterion
        )(fitted),
    ]
    if fitted.robust:
        lines += [fitted.robust.describe(), *group_weight_notes(fitted)]
    if not fitted.search.converged:
        lines.append("The fit did not converge: the figures below may be off.")
    return lines


def fixed_table(fitted: Fitted, alpha: float, ridge: bool = False) -> pd.DataFrame:
    """Return the t tests of the selected fixed effects."""
    sampling = Sampling.of(fitted)
    if ridge:
        information = fitted.sums.information[:-1, :-1]
        shrink = invert_gram(information + approximate_by_ridge(fitted).matrix) @ information
        cov = fitted.uncertainty.coef_cov if fitted.uncertainty.adjusted is None else sampling.cov
        sampling = replace(sampling, unshrunk=None, cov=shrink @ cov @ shrink.T)
    each_alone = fitted.scaled_combinations(np.eye(len(fitted.estimates.coef)))
    table = sampling.t_tests(*each_alone, fitted.fixed_names, alpha)
    if fitted.family is None or (name := fitted.family.ratio_name) is None:
        return table
    ratios = np.exp(table[["estimate", "lower", "upper"]].clip(upper=700))
    return table.join(ratios.set_axis([name, "ratio_lower", "ratio_upper"], axis=1))


def _coding_notes(fitted: Fitted) -> list[str]:
    """Name the factors' baselines, and any columns that could not be estimated."""
    schema, notes = fitted.schema, []
    if (encoding := schema.encoding) is not None:
        columns = [encoding.columns[j] for j in fitted.design.fixed.columns if j >= 0]
        used = dict.fromkeys(k for each in columns if "[T." in each.name for k, _ in each.parts)
        variables = [encoding.variables[k] for k in used]
        if levels := [
            f"{each.name} = {each.baseline}" for each in variables if each.baseline is not None
        ]:
            notes.append(f"Baseline: {', '.join(levels)}.")
    if fitted.aliases is not None:
        notes.append(f"Not estimable: {', '.join(schema.names_of(fitted.aliases.columns))}.")
    return notes


def _df_notes(fitted: Fitted) -> list[str]:
    if fitted.uncertainty.adjusted is not None:
        return []
    if fitted.uncertainty.satterthwaite is None:
        return ["This stored fit has no degrees of freedom: refit it for tests and t intervals."]
    if not fitted.uncertainty.satterthwaite.is_exact:
        return ["The model is too large for Satterthwaite's df. These are the groups less one."]
    return []


def group_weight_notes(fitted: Fitted) -> list[str]:
    """Name the groups that a robust fit has down-weighted."""
    if fitted.robust is None or fitted.robust.groups is None:
        return []
    notes = []
    for what, weights in fitted.outlying_groups:
        named = [
            f"{label} (weight {weight:.2g})" for label, weight in weights.iloc[:_NAMED].items()
        ]
        more = f" and {len(weights) - _NAMED} more" if len(weights) > _NAMED else ""
        notes.append(f"Down-weighted groups of {what}: {', '.join(named)}{more}.")
    return notes or [f"No group is down-weighted at c_group = {fitted.robust.groups.c:g}."]


def selection_notes(fitted: Fitted) -> list[str]:
    """Name what the criterion dropped, where the study may need it."""
    return _near_miss_notes(fitted) + [
        f"{fitted.criteria.criterion_name} drops the random intercept of {factor!r}, though "
        f"{_names(fitted, columns)} varies only between its groups. The tests now count their rows "
        "as independent, and the p-values may be far too small. If those groups are units of the "
        "design, name that intercept in keep_random."
        for factor, columns in fitted.search.lost_strata or ()
    ]


def _near_miss_notes(fitted: Fitted) -> list[str]:
    if not fitted.search.near_misses:
        return []
    tests = "; ".join(
        f"{' + '.join(fitted.schema.term_names(each))} (p = {p:.1g})"
        for each, p in fitted.search.near_misses[:3]
    )
    return [
        f"{fitted.criteria.criterion_name} drops terms for the number of their parameters, "
        f"though a test finds them: {tests}. If the study is about them, name them in keep_fixed."
    ]


def _term_sections(fitted: Fitted) -> list[Section]:
    """Add F tests, if some term has more columns than a t test can cover."""
    terms = fitted.schema.terms_of(fitted.design.fixed.columns)
    if len(np.unique(terms)) == len(terms):
        return []
    title = "Type II tests of the terms" + f", which {UNADJUSTED}" * fitted.is_selected
    return [Section(title, for_display(anova(fitted)))]


def _fixed_caveat(fitted: Fitted, alpha: float, ridge: bool) -> str:
    """Say what the standard errors, the intervals and the tests do and do not allow for."""
    errors = "Standard errors" + " from the ridge approximation" * ridge
    level = f"{100 * (1 - alpha):g}%"
    if fitted.is_selected:
        method = f", with {method_of(fitted)}," * (fitted.uncertainty.adjusted is not None)
        caveat = f"{errors}, {level} intervals and tests{method} {UNADJUSTED}."
    elif _df_notes(fitted):
        caveat = f"{errors}, and {level} intervals."
    else:
        caveat = f"{errors}, {level} intervals and tests with {method_of(fitted)}."
    if fitted.is_selected and fitted.uncertainty.unshrunk and not ridge:
        how = "REML" if fitted.uncertainty.unshrunk.reml else "ML"
        caveat += f" They belong to the unshrunk estimates: the same effects by {how}, unpenalized."
    if fitted.is_selected and fitted.beside is None:
        by = (
            "model_selection.bootstrap" if fitted.robust or fitted.family else "selective_inference"
        )
        caveat += f" To allow for the selection, use sklmm.{by}."
    if fitted.robust and fitted.robust.c < math.inf:
        caveat += " The standard errors allow for the clipping and the weights."
        if fitted.uncertainty.adjusted is None:
            caveat += " They rest on the model's covariance, and are not cluster-robust."
    return caveat


def _factor_table(fitted: Fitted, factor: Array, in_factor: Array) -> pd.DataFrame:
    """Tabulate the standard deviations and the correlations of one factor's effects."""
    effects = fitted.random_candidates[in_factor]
    cov, names = factor[in_factor] @ factor[in_factor].T, fitted.schema.names_of(column_of(effects))
    values, columns = np.sqrt(cov.diagonal())[:, None], ["std_dev"]
    free = fitted.spec.covariance.on(np.flatnonzero(in_factor)).project(np.tri(len(names), k=-1))
    if free.any():
        below = np.where(free > 0, correlations(cov), np.nan)
        values, columns = np.hstack([values, below[:, :-1]]), columns + names[:-1]
    return pd.DataFrame(values, index=fitted.schema.names_of(effects), columns=columns)


def _random_table(fitted: Fitted) -> pd.DataFrame:
    factor = fitted.user_cov_factor
    tables = [
        _factor_table(fitted, factor, in_factor & factor.any(axis=1))
        for _, _, in_factor in fitted.factors
    ]
    return pd.concat([each for each in tables if len(each)] or tables[:1])


def _random_notes(fitted: Fitted, table: pd.DataFrame) -> list[str]:
    """Say which random effects were dropped, and what to beware of in their table."""
    selected = fitted.design.random.columns
    notes = [] if len(selected) else ["None."]
    notes += _dropped(fitted, fitted.random_candidates, fitted.counted_random, " as random")
    if len(at_zero := np.setdiff1d(fitted.counted_random, selected)):
        notes.append(f"Estimated as 0, so that the fit is singular: {_names(fitted, at_zero)}.")
    if len(table) > len(selected):
        notes.append(
            "The random intercept was dropped at the means of the covariates. The one shown, at "
            "covariates of 0, comes from the slopes alone."
        )
    terms = fitted.design.random
    sds = np.linalg.norm(fitted.estimates.cov_factor, axis=1) * fitted.estimates.sigma2**0.5
    at_zero_sds = dict(
        zip(fitted.random_candidates, np.linalg.norm(fitted.user_cov_factor, axis=1), strict=True)
    )
    for j in np.flatnonzero(terms.moved_intercepts):
        if math.isclose(sds[j] / terms.scale[j], at_zero_sds[selected[j]], rel_tol=0.01):
            continue
        notes.append(
            f"The standard deviation of {_names(fitted, selected[[j]])} is that at covariates of "
            f"0. At their means it is {figure(sds[j] / terms.scale[j])}."
        )
    if fitted.is_singular:
        notes.append(
            f"The covariance is singular (rank {fitted.estimates.cov_factor.shape[1]} of "
            f"{len(selected)}): some random effects are exact combinations of others. Predictions "
            "are sound, but do not read much into the correlations."
        )
    if fitted.family is not None:
        return notes
    unit = " at weight 1" * (fitted.schema.weight_type == "precision")
    if (strata := fitted.strata) is not None and strata.levels is not None:
        unit += f" where {strata.name} = {strata.levels[0]}"
    size = figure(fitted.user_sigma2**0.5)
    if (covariate := fitted.schema.power) is not None:
        size += f" times |{covariate.name}| to the power {fitted.errors.power:.3f}"
    return [*notes, f"Residual standard deviation{unit}: {size}."]


def summarize(
    fitted: Fitted, title: str, alpha: float, linearization: str, all_criteria: bool
) -> Summary:
    """Write the summary of a fit."""
    alpha = number("alpha", alpha, "between 0 and 1", lambda value: 0 < value < 1)
    options = ("active", "ridge") if fitted.family is None else ("active",)
    ridge = choice("linearization", linearization, options) == "ridge"
    fixed, random = fixed_table(fitted, alpha, ridge), _random_table(fitted)
    singular = fitted.is_singular or len(fitted.design.random) < len(fitted.counted_random)
    noise = fitted.mean_error_variance
    unexplained = fitted.sums.random_variance + noise
    total = fitted.sums.fixed_variance + unexplained
    icc = fitted.sums.random_variance / unexplained
    marginal, conditional = fitted.sums.fixed_variance / total, 1 - noise / total
    has_correlations = random.shape[1] > 1
    if not fitted.is_selected:
        penalty = "a weak ridge" if fitted.separation_caveat else "no penalty"
        title += f", with {penalty} and no selection"
    sections = [
        Section(title, notes=_overview(fitted, all_criteria)),
        Section(
            "Fixed effects",
            for_display(fixed),
            [_fixed_caveat(fitted, alpha, ridge) if len(fixed) else "None."]
            + _df_notes(fitted)
            + [_ONE_DF] * bool((fixed["df"] == 1).any())
            + _coding_notes(fitted)
            + _dropped(fitted, fitted.schema.fixed, fitted.design.fixed.columns)
            + selection_notes(fitted),
        ),
        *_ratio_sections(fitted, fixed),
        *_term_sections(fitted),
        Section(
            "Random effects" + " and their correlations" * has_correlations,
            pd.concat([random.iloc[:, :1], random.iloc[:, 1:].round(2)], axis=1),
            _random_notes(fitted, random),
        ),
        *error_sections(fitted),
        Section(
            "Variance explained",
            notes=[
                f"R² = {marginal:.3f}."
                if fitted.errors.correlation.links_rows and not len(fitted.design.random)
                else f"ICC = {icc:.3f}, marginal R² = {marginal:.3f}, "
                f"conditional R² = {conditional:.3f}."
            ],
        ),
    ]
    if fitted.family is not None:  # there is no residual variance to share with
        sections, icc, marginal, conditional = sections[:-1], math.nan, math.nan, math.nan
    summary = Summary(as_text(sections))
    summary.fixed_effects, summary.random_effects, summary.singular = fixed, random, singular
    summary.icc, summary.r2_marginal, summary.r2_conditional = icc, marginal, conditional
    summary._sections, summary._is_aligned = sections, True
    return summary
