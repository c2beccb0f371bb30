"""The summary of a fit."""

import math
from typing import Any, SupportsIndex

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._display import Section, as_html, as_text, figure
from .._input.arguments import choice, number
from .._input.schema import INTERCEPT
from .._model.linalg import correlations, invert_gram
from .._storage import Stored, reduce_by_name
from .._typing import Array
from .fitted import Fitted
from .ridge import approximate_by_ridge


class Summary(Stored, str):
    """The summary of a fit: a string that renders as HTML in a notebook.

    Attributes
    ----------
    fixed_effects : DataFrame
        ``estimate``, ``std_error``, ``lower`` and ``upper`` for the selected fixed effects. A
        penalized fit adds ``unshrunk``, the estimate with no penalty, the interval's centre.
    random_effects : DataFrame
        The ``std_dev`` of the selected random effects, then their correlations.
    icc, r2_marginal, r2_conditional : float
        The share of the unexplained variance that lies between groups; the share of all
        variance explained by the fixed effects; and by both kinds.
    singular : bool
        Whether the covariance of the selected random effects is singular.
    """

    fixed_effects: pd.DataFrame
    random_effects: pd.DataFrame
    icc: float
    r2_marginal: float
    r2_conditional: float
    singular: bool
    _sections: list[Section]

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return reduce_by_name(self, protocol, str(self))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self._sections)


def _names(fitted: Fitted, columns: Array, most: int = 30) -> str:
    names = fitted.schema.names_of(columns)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _dropped(fitted: Fitted, offered: Array, selected: Array) -> list[str]:
    dropped = offered[~np.isin(offered, selected)]
    return [f"Dropped: {_names(fitted, dropped)}."] if len(dropped) else []


def _criteria(fitted: Fitted) -> list[str]:
    """``bic_``, and ``criterion_`` with the reason wherever the two differ."""
    bic = fitted.deviance + fitted.df * math.log(fitted.n)
    likelihood = f"{'restricted ' * fitted.reml}log-likelihood = {-fitted.deviance / 2:.2f}"
    lines = [f"BIC = {bic:.2f}{' by REML (bic_)' * fitted.reml}, {likelihood}, df = {fitted.df}."]
    value = f"{fitted.criterion_name} = {fitted.criterion:.2f}"
    if fitted.reml:
        lines.append(f"{value} by ML (criterion_): use this one to compare fixed effects.")
    elif fitted.criterion_name != "BIC":
        lines.append(f"{value} (criterion_).")
    elif abs(bic - fitted.criterion) > 0.005:
        lines.append(f"{value} with the charge for gross outliers (criterion_).")
    return lines


def _overview(fitted: Fitted) -> list[str]:
    rows = f"{fitted.n_rows} rows"
    if not math.isclose(fitted.n, fitted.n_rows):
        rows += f" (total weight {fitted.n:g})"
    if fitted.schema.weight_type == "precision":
        rows += " with precision weights"
    if fitted.labels is not None:
        rows += f" in {len(fitted.labels)} groups ({fitted.schema.group_name})"
    how = "REML" if fitted.reml else "ML"
    if fitted.refit:
        how += " after stepwise selection" if fitted.refit == "stepwise" else " after selection"
    elif fitted.lam:
        how = "penalized ML"
    tuning = f"lam = {fitted.lam:.4g}"
    if not math.isnan(fitted.bound):
        tuning += f", bound = {fitted.bound:.3g}"
    if (tried := len(fitted.path["lam"])) > 1:
        tuning += f", the best of {tried} by {fitted.criterion_name}"
    lines = [
        f"{rows}, fitted by {how}.",
        f"Method {fitted.method!r}, {tuning}.",
        *_criteria(fitted),
    ]
    if fitted.robust:
        lines.append(fitted.robust.describe())
    if not fitted.converged:
        lines.append("The fit did not converge: the figures below may be off.")
    return lines


def _fixed_table(fitted: Fitted, alpha: float, ridge: bool) -> pd.DataFrame:
    unshrunk = None if ridge else fitted.unshrunk
    cov = fitted.coef_cov if ridge else fitted.sampling_cov
    if ridge:
        information = fitted.information[:-1, :-1]
        approximation = approximate_by_ridge(
            fitted.information, fitted.gram, fitted.coef, fitted.penalized, fitted.n
        )
        shrink = invert_gram(information + np.diag(approximation.diagonal)) @ information
        cov = shrink @ cov @ shrink.T
    columns = fitted.design.fixed.columns
    shown = slice(0 if INTERCEPT in columns else 1, None)
    estimate = fitted.user_coef(fitted.coef)[shown]
    error = np.sqrt(np.maximum(fitted.user_coef_cov(cov).diagonal()[shown], 0.0))
    margin = ndtri(1 - alpha / 2) * error
    centre = estimate if unshrunk is None else fitted.user_coef(unshrunk.coef)[shown]
    table = pd.DataFrame(
        {
            "estimate": estimate,
            "std_error": error,
            "lower": centre - margin,
            "upper": centre + margin,
        },
        index=fitted.schema.names_of(columns),
    )
    return table if unshrunk is None else table.assign(unshrunk=centre)


def _fixed_caveat(fitted: Fitted, alpha: float, ridge: bool) -> str:
    robust = fitted.robust and fitted.robust.c < math.inf
    errors = "Robust (sandwich) standard errors" if robust else "Standard errors"
    errors += " from the ridge approximation" * ridge
    level = f"{100 * (1 - alpha):g}%"
    if not fitted.is_selected:
        return f"{errors}, and {level} intervals."
    caveat = f"{errors} and {level} intervals are conditional on the selection."
    if fitted.unshrunk and not ridge:
        how = "REML" if fitted.unshrunk.reml else "ML"
        caveat += f" They belong to the unshrunk estimates: the same effects by {how}, unpenalized."
    return caveat


def _random_table(fitted: Fitted) -> pd.DataFrame:
    factor = fitted.user_cov_factor
    shown = factor.any(axis=1)
    cov, names = (
        factor[shown] @ factor[shown].T,
        fitted.schema.names_of(fitted.random_candidates[shown]),
    )
    values, columns = np.sqrt(cov.diagonal())[:, None], ["std_dev"]
    if fitted.spec.covariance.has_covariances and len(names) > 1:
        below = np.where(np.tri(len(names), k=-1, dtype=bool), correlations(cov), np.nan)
        values, columns = np.hstack([values, below[:, :-1]]), columns + names[:-1]
    return pd.DataFrame(values, index=names, columns=columns)


def _random_notes(fitted: Fitted, table: pd.DataFrame, singular: bool) -> list[str]:
    selected = fitted.design.random.columns
    notes = [] if len(selected) else ["None."]
    notes += _dropped(fitted, fitted.random_candidates, selected)
    if len(table) > len(selected):
        notes.append(
            "The random intercept was dropped at the means of the covariates. The one shown, at "
            "covariates of 0, comes from the slopes alone."
        )
    if singular:
        notes.append(
            f"The covariance is singular (rank {fitted.cov_factor.shape[1]} of {len(selected)}): "
            "some random effects are exact combinations of others. Predictions are sound, but do "
            "not read much into the correlations."
        )
    elif not fitted.lam and not fitted.refit and len(selected) < len(fitted.random_candidates):
        notes.append("The covariance is singular: the dropped variances were estimated as 0.")
    unit = " at weight 1" * (fitted.schema.weight_type == "precision")
    return [*notes, f"Residual standard deviation{unit}: {figure(fitted.sigma2**0.5)}."]


def summarize(fitted: Fitted, title: str, alpha: float, linearization: str) -> Summary:
    alpha = number("alpha", alpha, "between 0 and 1", lambda value: 0 < value < 1)
    ridge = choice("linearization", linearization, ("active", "ridge")) == "ridge"
    fixed, random = _fixed_table(fitted, alpha, ridge), _random_table(fitted)
    singular = fitted.cov_factor.shape[1] < len(fitted.cov_factor)
    noise = fitted.sigma2 / fitted.mean_precision
    unexplained = fitted.random_variance + noise
    total = fitted.fixed_variance + unexplained
    icc = fitted.random_variance / unexplained
    marginal, conditional = fitted.fixed_variance / total, 1 - noise / total
    has_correlations = random.shape[1] > 1
    sections = [
        Section(title, notes=_overview(fitted)),
        Section(
            "Fixed effects",
            fixed[sorted(fixed, key=lambda name: name not in ("estimate", "unshrunk"))],
            [_fixed_caveat(fitted, alpha, ridge) if len(fixed) else "None."]
            + _dropped(fitted, fitted.schema.fixed, fitted.design.fixed.columns),
        ),
        Section(
            "Random effects" + " and their correlations" * has_correlations,
            pd.concat([random.iloc[:, :1], random.iloc[:, 1:].round(2)], axis=1),
            _random_notes(fitted, random, singular),
        ),
        Section(
            "Variance explained",
            notes=[
                f"ICC = {icc:.3f}, marginal R² = {marginal:.3f}, "
                f"conditional R² = {conditional:.3f}."
            ],
        ),
    ]
    summary = Summary(as_text(sections))
    summary.fixed_effects, summary.random_effects, summary.singular = fixed, random, singular
    summary.icc, summary.r2_marginal, summary.r2_conditional = icc, marginal, conditional
    summary._sections = sections
    return summary
