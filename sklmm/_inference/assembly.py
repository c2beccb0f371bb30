"""Turning the outcome of a search into the fitted state."""

import numpy as np

from .._design.training import ScaledTable
from .._input.schema import INTERCEPT
from .._model.posterior import full_rank, posterior
from .._selection.criteria import Criterion, Problem
from .._selection.identification import warn_if_unidentified
from .._selection.search import Selection
from .._selection.settings import Settings
from .._typing import Array
from .covariance import CoefCov, model_based_cov, unshrink
from .fitted import Fitted


def _path_table(selection: Selection, criterion: Criterion, method: str) -> dict[str, Array]:
    rows = [
        {
            "lam": model.lam,
            **({"bound": model.bound} if method == "em" else {}),
            "criterion": criterion(model),
            "loglik": -model.deviance / 2,
            "df": criterion.df(model),
            "n_fixed": criterion.n_fixed(model),
            "n_random": len(model.random),
            "sigma2": model.sigma2,
            "converged": model.converged,
            "n_iter": model.n_iter,
        }
        for model in selection.tried
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def assemble(
    scaled: ScaledTable,
    problem: Problem,
    selection: Selection,
    settings: Settings,
    coef_cov: CoefCov = model_based_cov,
) -> Fitted:
    data, criterion = problem.data, problem.criterion
    table, model, offered = scaled.table, selection.final, scaled.design
    warn_if_unidentified(problem, scaled, model, settings.plan.lams)
    design = offered.select(model.fixed, model.random)
    schema = table.source.schema
    selected = data.select(model.fixed, model.random)
    coef, cov_factor = model.coef[model.fixed], full_rank(model.cov_factor[model.random])
    information = selected.at(cov_factor).information
    deviance = model.deviance + 2 * model.reml * float(np.log(design.fixed.scale).sum())
    mean_square = coef @ selected.d_gram[:-1, :-1] @ coef / table.moments.weight
    mean = design.fixed.design(table.moments.mean[None])[0] @ coef

    columns = np.arange(INTERCEPT, len(schema.names))
    coefs = np.array([tried.coef for tried in selection.tried])
    factors = [tried.cov_factor.T * tried.sigma2**0.5 for tried in selection.tried]
    to_user_units = offered.random.to_user_units(np.eye(len(offered.random)), table.spec.random)
    user_factors = [factor @ to_user_units for factor in factors]
    sds = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    name, unit = settings.criterion, table.moments.mean_precision**0.5
    return Fitted(
        schema=schema,
        labels=table.source.labels,
        random_candidates=table.spec.random,
        design=design,
        diagonal=not settings.covariance.has_covariances,
        coef=coef,
        penalized=~np.isin(design.fixed.columns, table.spec.kept_fixed),
        coef_cov=coef_cov(data, model),
        cov_factor=cov_factor,
        sigma2=float(model.sigma2),
        effects=posterior(selected, cov_factor, coef),
        information=information,
        gram=selected.d_gram,
        fixed_variance=max(float(mean_square - mean**2), 0.0),
        random_variance=float(
            model.sigma2 * np.vdot(cov_factor, selected.z_gram @ cov_factor) / table.moments.weight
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
        random_sd_path=np.array([np.linalg.norm(factor, axis=0) for factor in user_factors]),
        scaled_coef_path=offered.fixed.spread(coefs / unit, columns)[:, 1:],
        scaled_sd_path=offered.random.spread(sds / unit, table.spec.random),
        unshrunk=unshrink(problem, model, settings.plan, coef_cov),
        mean_precision=table.moments.mean_precision,
    )
