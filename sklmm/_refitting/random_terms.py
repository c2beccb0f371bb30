"""ranova: likelihood-ratio tests of the random terms."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._inference.hypotheses import labelled
from .._input.factors import column_of
from .._input.schema import INTERCEPT
from .._parallel import run_all
from .._threads import one_blas_thread
from .._typing import Array
from ..exceptions import InputError, warn
from .training import ChosenModel, read_training

_NO_GAIN = 1e-6  # in the deviance: the variance was estimated as 0


def _leaving_with(chosen: ChosenModel, term: int) -> Array:
    """Mark the model's random effects that leave with a term.

    An intercept takes its correlated slopes along, since its own variance depends on their origin.
    """
    terms, random = chosen.problem.terms, chosen.random
    in_term = terms.random[random] == term
    together = chosen.problem.covariance.on(random).project(np.ones((len(random), len(random))))
    in_block = together[in_term].any(axis=0)
    if INTERCEPT in column_of(chosen.scaled.design.random.columns[random[in_term]]):
        return in_block
    return in_block & np.isin(terms.random[random], list(terms.with_dependents(term)))


def _deviance(chosen: ChosenModel, random: Array, reml: bool) -> float:
    with one_blas_thread():
        fit = chosen.fit(random, reml=reml)
    if not fit.minimum.converged:
        warn("A refit did not converge, so its test may be off. Raise the model's max_iter.")
    return fit.deviance


def _boundary_p_value(chi2: float, df: int) -> float:
    """Return the tail of an equal mixture of chi-squares with df - 1 and df degrees of freedom."""
    if chi2 < _NO_GAIN:
        return 1.0
    return float(chdtrc(df, chi2) + (chdtrc(df - 1, chi2) if df > 1 else 0.0)) / 2


def ranova(
    model: Any,
    data: Any,
    y: Any = None,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: int = False,
) -> pd.DataFrame:
    """Test each random term by refitting without it, allowing for a variance's boundary at 0.

    The statistic is the likelihood ratio, by REML if the model asks for that. Its reference is an
    equal mixture of chi-squares with ``df - 1`` and ``df`` degrees of freedom (Stram and Lee,
    1994), so p-values can be half of lmerTest's. That is right for one effect, and conservative
    for several. A robust fit is tested without its gross outliers and leverage points.

    Parameters
    ----------
    model : a fitted mixed model, or a Pipeline or search that ends in one
        Its selection is held, and its penalty is left out.
    data, y, groups, sample_weight
        The training data, as the fit was given it. A formula with a left side needs no y.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    DataFrame
        By term: the effects that were ``dropped``, ``chi2``, ``df`` and ``p_value``. An intercept
        is dropped with the slopes that are correlated with it.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_sleepstudy().frame
    >>> model = sklmm.lmer("reaction ~ days + (days | subject)", data)
    >>> sklmm.ranova(model, data).round(2)
                       dropped    chi2  df  p_value
    intercept  intercept, days  150.04   3      0.0
    days                  days   42.84   2      0.0
    """
    training = read_training("ranova", model, data, y, groups, sample_weight)
    chosen, schema = training.chosen(), training.fitted.schema
    if not len(random := chosen.random):
        raise InputError("The model has no random term to test. Name one in keep_random.")
    columns, covariance = chosen.scaled.design.random.columns[random], chosen.problem.covariance
    leaving = [
        _leaving_with(chosen, term)
        for term in dict.fromkeys(chosen.problem.terms.random[random].tolist())
    ]
    jobs = [
        (chosen, each, training.settings.plan.reml)
        for each in [random, *(random[~mask] for mask in leaving)]
    ]
    full, *reduced = run_all(
        _deviance,
        jobs,
        n_jobs=n_jobs,
        verbose=verbose,
        title="Refits",
        cure="Use fewer random terms.",
    )
    rows = []
    for mask, deviance in zip(leaving, reduced, strict=True):
        chi2 = max(deviance - full, 0.0)
        df = covariance.n_parameters(random) - covariance.n_parameters(random[~mask])
        dropped = ", ".join(schema.term_names(column_of(columns[mask])))
        rows.append(
            {"dropped": dropped, "chi2": chi2, "df": df, "p_value": _boundary_p_value(chi2, df)}
        )
    return labelled(pd.DataFrame(rows, index=schema.term_names(columns)), training.fitted)
