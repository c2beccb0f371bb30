"""The fitted state: all that prediction, summaries, diagnostics and pickles need."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._design.leverage import Leverage
from .._design.scaling import Design
from .._design.schema import INTERCEPT, Schema
from .._model.clipping import Anchor
from .._model.likelihood import whiten
from .._model.linalg import invert_gram
from .._model.posterior import Posterior, full_rank, posterior
from .._model.sums import Reduced
from .._model.vetting import Vetting
from .._solvers.problem import Criterion, Model, Problem
from .._solvers.search import Selection, unshrink
from .._typing import Array
from .identification import warn_if_unidentified
from .parameters import Settings
from .stages import Prepared


@dataclass(frozen=True)
class RobustState:
    """How any row gets its weight and its corrected response, and what the training rows got."""

    c: float
    scale: float
    leverage: Leverage
    design: Design  # of the model about which responses are clipped
    anchor: Anchor
    n_clipped: int = 0
    n_down_weighted: int = 0
    weight_kept: float = 1.0
    weights: Array | None = None
    y_corrected: Array | None = None
    outliers: Array | None = None
    vetting: Vetting | None = None  # with it, ``leverage`` gives only the weights of a first fit


@dataclass(frozen=True)
class Unshrunk:
    """The fixed effects of a penalized fit's selection, estimated with no penalty."""

    coef: Array
    coef_cov: Array
    reml: bool


@dataclass(frozen=True)
class Fitted:
    """The selected model. Estimates are in the units of ``design``."""

    schema: Schema
    labels: pd.Index | None
    random_candidates: Array
    design: Design
    diagonal: bool
    coef: Array
    penalized: Array
    coef_cov: Array
    cov_factor: Array
    sigma2: float
    effects: Posterior
    information: Array  # D' V^-1 D
    gram: Array  # D' W D
    fixed_variance: float  # of x' beta over the rows
    random_variance: float  # of z' b, averaged over the rows
    n: float
    n_rows: int
    deviance: float
    df: int
    reml: bool
    method: str
    refit: bool | str
    criterion_name: str
    criterion: float
    lam: float
    bound: float
    converged: bool
    n_iter: int
    path: dict[str, Array]
    coef_path: Array  # over the columns of X, in the user's units
    random_sd_path: Array  # over the random candidates, in the user's units
    scaled_coef_path: Array  # the same two for scaled columns, where effects can be compared
    scaled_sd_path: Array
    robust: RobustState | None = None
    unshrunk: Unshrunk | None = None
    mean_precision: float = 1.0

    @property
    def sampling_cov(self) -> Array:
        """The covariance behind the standard errors, which a penalty must not shrink."""
        return self.coef_cov if self.unshrunk is None else self.unshrunk.coef_cov

    @property
    def is_selected(self) -> bool:
        """Whether the data had a say in which effects are in the model."""
        return bool(self.lam) or len(self.path["lam"]) > 1 or self.refit == "stepwise"

    @property
    def random_names(self) -> list[str]:
        return self.schema.names_of(self.random_candidates)

    @property
    def user_cov_factor(self) -> Array:
        """A factor of the covariance of the random candidates, in the user's units."""
        factor = self.design.random.to_user_units(self.cov_factor.T, self.random_candidates)
        return factor.T * self.sigma2**0.5

    def user_coef(self, coef: Array, *, shift: bool = True) -> Array:
        """Coefficients as the intercept, then one for each selected column."""
        columns = np.union1d(self.design.fixed.columns, INTERCEPT)
        result = self.design.fixed.to_user_units(coef, columns)
        result[..., 0] += self.design.y_centre * shift
        return result

    def user_coef_cov(self, cov: Array) -> Array:
        change = self.user_coef(np.eye(len(cov)), shift=False)
        return change.T @ cov @ change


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


def _model_based_cov(data: Reduced, model: Model) -> Array:
    selected = data.select(model.fixed, model.random)
    information = whiten(selected, model.cov_factor[model.random]).information
    return model.sigma2 * invert_gram(information[:-1, :-1])


def assemble(
    prepared: Prepared,
    problem: Problem,
    selection: Selection,
    settings: Settings,
    coef_cov: Callable[[Reduced, Model], Array] = _model_based_cov,
) -> Fitted:
    data, criterion = problem.data, problem.criterion
    found, model, offered = prepared.survey, selection.final, prepared.design
    warn_if_unidentified(problem, prepared, model, settings.plan.lams)
    unshrunk = None
    if refit := unshrink(problem, selection, settings.plan):
        unshrunk = Unshrunk(refit.coef[model.fixed], coef_cov(data, refit), refit.reml)
    design = offered.select(model.fixed, model.random)
    schema = found.source.schema
    selected = data.select(model.fixed, model.random)
    coef, cov_factor = model.coef[model.fixed], full_rank(model.cov_factor[model.random])
    information = whiten(selected, cov_factor).information
    deviance = model.deviance + 2 * model.reml * float(np.log(design.fixed.scale).sum())
    mean_square = coef @ selected.d_gram[:-1, :-1] @ coef / found.moments.weight
    mean = design.fixed.design(found.moments.mean[None])[0] @ coef

    columns = np.arange(INTERCEPT, len(schema.names))
    coefs = np.array([tried.coef for tried in selection.tried])
    factors = [tried.cov_factor.T * tried.sigma2**0.5 for tried in selection.tried]
    user_factors = [offered.random.to_user_units(factor, found.random) for factor in factors]
    sds = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    name, unit = settings.criterion, found.moments.mean_precision**0.5
    return Fitted(
        schema=schema,
        labels=found.source.labels,
        random_candidates=found.random,
        design=design,
        diagonal=settings.diagonal,
        coef=coef,
        penalized=~np.isin(design.fixed.columns, np.append(schema.keep_fixed, INTERCEPT)),
        coef_cov=coef_cov(data, model),
        cov_factor=cov_factor,
        sigma2=float(model.sigma2),
        effects=posterior(selected, cov_factor, coef),
        information=information,
        gram=selected.d_gram,
        fixed_variance=max(float(mean_square - mean**2), 0.0),
        random_variance=float(
            model.sigma2 * np.vdot(cov_factor, selected.z_gram @ cov_factor) / found.moments.weight
        ),
        n=data.n,
        n_rows=found.moments.n_rows,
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
        scaled_sd_path=offered.random.spread(sds / unit, found.random),
        unshrunk=unshrunk,
        mean_precision=found.moments.mean_precision,
    )
