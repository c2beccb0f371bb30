"""Selecting a generalized model with the normal model's search.

Near a fit, the likelihood is that of a normal *working model*, whose response is the linear
predictor plus score over weight, and whose sigma is 1. The search runs on that, the selection is
fitted by Laplace's method, and so on until a selection recurs. The one with the best criterion
by Laplace's method is chosen.

Each search after the first runs on the mean of all the selections' working models. On the latest
alone it can swing for ever: a rich fit's weights understate every effect, and a poor fit's
overstate them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._design.training import ScaledTable
from .._families.distributions import Family
from .._input.factors import column_of, factor_of
from .._input.schema import INTERCEPT
from .._model.linalg import cholesky_of_gram, row_dots
from .._model.reduction import reduce_rows
from .._solvers.generalized import GeneralizedFit, GeneralizedObjective, fit_generalized, regression
from .._solvers.laplace import Mode
from .._solvers.laplace_parts import AnyMode, generalized_rows, working_rows
from .._solvers.normal import NormalLikelihood, sums_of
from .._solvers.problem import Model
from .._solvers.separation import separating_columns
from .._typing import Array
from .criteria import Problem
from .search import Selection, select_model
from .settings import Settings
from .stages import pose_problem, screen_candidates
from .unpenalized import fit_again, fit_unpenalized, objective_of, selected_random

_MOST_ROUNDS = 8
_PRIOR_SD = 2.5  # of a coefficient for each standard deviation of its column, under separation


@dataclass(frozen=True)
class Candidate:
    """One selection's unpenalized fit."""

    fixed: Array
    random: Array
    objective: GeneralizedObjective
    fit: GeneralizedFit
    separating: Array  # the fixed columns whose estimates would be infinite
    found: Selection | None = None  # the search that proposed it
    shrunk: AnyMode | None = None  # the fit under that search's penalty, unless it is refitted

    @property
    def mode_in_memory(self) -> Mode:
        """The fit's mode, for work that is refused on a table in parts."""
        assert isinstance(self.fit.mode, Mode)
        return self.fit.mode


@dataclass
class LinearizedSearch:
    """The candidates of a generalized model, and the fits of its selections."""

    scaled: ScaledTable
    family: Family
    settings: Settings
    on_progress: Callable[[], object]

    def working_table(self, *modes: AnyMode, with_logdet: bool = True) -> ScaledTable:
        """Return all the candidates with the response and the weights of a fit's working model.

        For several fits it is the mean of their working log-likelihoods.
        """
        rows = self.scaled.rows.map(working_rows, [each.on_part for each in modes], with_logdet)
        return replace(self.scaled, rows=rows)

    def pose(self, scaled: ScaledTable) -> Problem:
        """Pose a search with sigma held at 1.

        BIC charges a variance the logarithm of its groups, and not of the rows, since those are
        what it is estimated from (Delattre, Lavielle and Poursat, 2014). It never charges less than
        AIC's 2, as it would with under eight groups.
        """
        problem = pose_problem(
            scaled, reduce_rows(scaled.rows).data, self.settings, self.on_progress
        )
        criterion = replace(
            problem.criterion, n_error_parameters=int(self.family.estimated_shape is not None)
        )
        if self.settings.criterion in ("bic", "ebic") and len(
            columns := scaled.design.random.columns
        ):
            counts = np.array(scaled.table.source.group_counts)[np.maximum(factor_of(columns), 0)]
            criterion = replace(criterion, variance_costs=np.maximum(np.log(counts), 2.0))
        likelihood = NormalLikelihood(sums_of(problem.likelihood), fixed_sigma=1.0)
        return replace(problem, likelihood=likelihood, criterion=criterion)

    def objective(self, fixed: Array, random: Array, family: Family) -> GeneralizedObjective:
        """Return Laplace's objective for these effects, with no ridge."""
        data = generalized_rows(self.scaled.rows, fixed, random)
        covariance = self.scaled.covariance.on(random)
        return GeneralizedObjective(
            data, family, covariance, np.zeros(len(fixed)), 1, self.on_progress
        )

    def fit(
        self, fixed: Array, random: Array, near: Model | None = None, family: Family | None = None
    ) -> Candidate:
        """Fit these effects by Laplace's method. Separation brings a weak ridge on the slopes."""
        objective = self.objective(fixed, random, family or self.family)
        coef = regression(objective.data, self.family, objective.ridge)
        is_separating = separating_columns(objective.data, self.family, coef)
        is_slope = self.scaled.design.fixed.columns[fixed] != INTERCEPT
        objective = replace(objective, ridge=is_slope * is_separating.any() / _PRIOR_SD**2)
        if is_separating.any():
            coef = regression(objective.data, self.family, objective.ridge)
        start = objective.start(coef, None)
        if near is not None and not is_separating.any():
            # Far from its own fit, a working model can propose a wild start.
            cov = near.cov_factor[random] @ near.cov_factor[random].T
            with suppress(np.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
                start = min(start, objective.start(near.coef[fixed], cov), key=objective.value)
        fit = fit_generalized(objective, start, self.settings.control)
        return Candidate(fixed, random, objective, fit, fixed[is_separating & is_slope])

    def as_model(self, candidate: Candidate, mode: AnyMode | None = None) -> Model:
        """Lay a fit out over all the candidates. ``mode`` stands in for its own."""
        design, fit = self.scaled.design, candidate.fit
        deviance = fit.deviance if mode is None else candidate.objective.deviance(mode)
        mode = mode or fit.mode
        coef, factor = (
            np.zeros(len(design.fixed)),
            np.zeros((len(design.random), len(candidate.random))),
        )
        coef[candidate.fixed], factor[candidate.random] = mode.coef, mode.cov_factor
        factor = factor[:, factor.any(axis=0)]
        lam = 0.0 if candidate.found is None else candidate.found.best.lam
        return Model(coef, factor, 1.0, deviance, candidate.fixed, fit.converged, fit.n_iter, lam)

    def _intercepts_alone(self) -> Candidate:
        design = self.scaled.design
        fixed, random = (
            np.flatnonzero(column_of(each.columns) == INTERCEPT)
            for each in (design.fixed, design.random)
        )
        return self.fit(fixed, random)

    def run(self) -> Candidate:
        """Return the fit of the stated model, or of the chosen one."""
        plan = replace(self.settings.plan, reml=False)
        if plan.is_unpenalized:
            self.scaled = screen_candidates(self.scaled, self.settings)
            return self.fit(*self.pose(self.scaled).identified)
        latest, fits = self._intercepts_alone(), dict[tuple, Candidate]()
        screened = screen_candidates(self.working_table(latest.fit.mode), self.settings)
        problem = self.pose(screened)
        kept = np.isin(self.scaled.design.fixed.columns, screened.design.fixed.columns).nonzero()[0]
        self.scaled = replace(self.scaled.with_fixed(kept), aliases=screened.aliases)
        for _ in range(_MOST_ROUNDS):
            found = select_model(problem, plan)
            effects = found.best.fixed, selected_random(problem, found.best)
            key = tuple(tuple(each.tolist()) for each in effects)
            if key in fits:
                fits[key] = replace(fits[key], found=found)
                break
            latest = self.fit(*effects, found.best, latest.fit.mode.family)
            fits[key] = replace(latest, found=found)
            problem = self.pose(self.working_table(*(each.fit.mode for each in fits.values())))
        # A lam that was given must decide, so then it is the selection that recurred.
        is_given = plan.lams and not plan.lams[1:] and not plan.refit
        rivals = [self._with_shrinkage(fits[each]) for each in ([key] if is_given else fits)]
        return min(rivals, key=lambda each: problem.criterion(self.as_model(each, each.shrunk)))

    def _with_shrinkage(self, candidate: Candidate) -> Candidate:
        assert candidate.found is not None
        is_penalized = candidate.found.best.lam > 0 and not self.settings.plan.refit
        return replace(candidate, shrunk=self._shrunk(candidate)) if is_penalized else candidate

    def with_quadrature(self, candidate: Candidate, n_points: int) -> Candidate:
        """Go on from Laplace's optimum to that of adaptive quadrature."""
        objective = replace(candidate.objective, n_points=n_points)
        fit = fit_generalized(objective, candidate.fit.mode, self.settings.control)
        refined = replace(candidate, objective=objective, fit=fit)
        return refined if candidate.found is None else self._with_shrinkage(refined)

    def _shrunk(self, candidate: Candidate) -> AnyMode:
        """Apply a selection's penalty to its fit, by the working model at that fit.

        Each random effect shrinks by the factor that it does in the working model, and beta is that
        model's lasso there. With no penalty both are the fit's own. A working model can mislead
        far from its fit, so the search's own solution, or no shrinkage, is taken where it has a
        lower penalized deviance by Laplace's method.
        """
        assert candidate.found is not None
        model, mode = candidate.found.best, candidate.fit.mode
        problem = self.pose(self.working_table(mode))
        likelihood = problem.likelihood.select(model.fixed, model.random)
        fits = (
            fit_again(problem, model, likelihood),
            fit_unpenalized(problem, model.fixed, model.random, model),
        )
        penalized, free = (row_dots(e.cov_factor, e.cov_factor)[candidate.random] for e in fits)
        shares = np.divide(penalized, free, out=np.ones(len(free)), where=free > 0)
        factor = mode.cov_factor * np.sqrt(np.minimum(shares, 1))[:, None]
        in_model = np.isin(candidate.random, model.random)
        objective = objective_of(problem, model, likelihood)
        coef = objective.at(factor[in_model], mode.coef).coef
        searched = model.cov_factor[candidate.random]
        searched = cholesky_of_gram(searched @ searched.T + 1e-14 * np.eye(len(searched)))
        modes = [
            mode.data.mode(mode.family, *each)
            for each in [(coef, factor), (model.coef[candidate.fixed], searched)]
        ]

        def value(each: AnyMode) -> float:
            penalty, ridge = objective.penalty, candidate.objective.ridge
            sizes = penalty.random_norm.sizes(each.cov_factor[in_model])
            penalties = penalty.fixed_value(each.coef) + penalty.random_value(sizes)
            return (each.deviance + ridge @ each.coef**2) / 2 + penalties

        return min([*modes, mode], key=value)
