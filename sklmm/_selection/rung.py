"""Solving one rung of the path: the adaptive lasso at one value of lam.

:func:`solve_rung` does it in three steps:

1. :func:`fit_lasso` minimizes the penalized likelihood, starting from the fit before.
2. :func:`_prune_random_effects` drops the random effects that are not worth their covariances.
3. If a term has left whose parents were exempt for its sake, they get their penalty back, and the
   first two steps are repeated.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._model.removals import Removals
from .._solvers.likelihood import Likelihood
from .._solvers.newton import Control, Minimum, minimize
from .._solvers.objective import Objective
from .._solvers.penalty import penalty_of
from .._solvers.problem import Model
from .._typing import Array
from .adaptive_weights import AdaptiveWeights
from .criteria import Problem
from .unpenalized import guard_ridge

# An estimate b that is penalized by lam over its own size satisfies b = t - lam / b, in standard
# errors. That has a solution only if t^2 >= 4 lam, so below that a fixed effect leaves the path.
DEVIANCE_PER_LAM = 4
# Removing an effect with all else held overstates the increase in the deviance, but seldom by more
# than this factor. So a removal that seems dearer than this many times its price is not fitted.
_WORTH_A_FIT = 1.5
_SLIGHT_LAM = 0.01  # per group; so small a lam hardly changes the Hessian, which is then reused
_NEGLIGIBLE = 1e-13  # a size below this many sigmas is zero


@dataclass(frozen=True)
class PathFit:
    """A fit on the path. It was made on the candidates *in play*: those not yet shut out."""

    model: Model  # over all the candidates
    fixed_in_play: Array  # as positions among all the candidates
    random_in_play: Array
    likelihood: Likelihood  # over those in play, as is ``minimum``
    minimum: Minimum | None = None  # None for a start that was not fitted on this likelihood


def solve_rung(
    problem: Problem, start: PathFit, weights: AdaptiveWeights, lam: float
) -> tuple[PathFit, AdaptiveWeights]:
    """Return a rough fit at lam, and the weights with which ``Path.at`` can polish it later.

    Those are the given weights, except that a parent whose children have left takes its size from
    the fit without them.
    """
    terms, fit = problem.terms, start
    surviving = weights  # without the effects that have left during this rung
    while True:
        parents, exempting = surviving.parents(terms), surviving.exempt_parents(terms)
        fit = fit_lasso(problem, fit, exempting, lam, problem.loose_control)
        fit = _prune_random_effects(problem, fit, exempting)
        surviving = surviving.limited_to(fit.model)
        if not (childless := parents - surviving.parents(terms)):
            return fit, weights
        latest = AdaptiveWeights.of(problem, fit.model)
        weights = weights.with_sizes(terms, childless, latest.fixed_sizes, latest.random_sizes)
        surviving = surviving.with_sizes(terms, childless, latest.fixed_sizes, latest.random_sizes)


def fit_lasso(
    problem: Problem, start: PathFit, weights: AdaptiveWeights, lam: float, control: Control
) -> PathFit:
    """Minimize ``-loglik + lam * sum(size of an effect / its earlier size)`` from a start.

    Effects that the user keeps have no penalty, and those that the weights shut out leave play.
    """
    model, sigma = start.model, start.model.sigma2**0.5
    fixed_stays, random_stays = _staying_in_play(problem, start, weights)
    likelihood = start.likelihood.select(fixed_stays.nonzero()[0], random_stays.nonzero()[0])
    fixed, random = start.fixed_in_play[fixed_stays], start.random_in_play[random_stays]
    penalty = penalty_of(
        lam / np.where(problem.fixed.keep, np.inf, weights.fixed_sizes)[fixed],
        lam / np.where(problem.random.keep, np.inf, weights.random_sizes)[random],
        problem.random.norm.on(random),
        problem.fixed.norm.on(fixed),
    )
    covariance, ridge = problem.covariance.on(random), guard_ridge(likelihood.matrices)
    objective = Objective(likelihood, covariance, penalty, ridge)
    if start.minimum and fixed_stays.all() and random_stays.all():  # only the penalty has changed
        point = objective.again_at(start.minimum.point)
        hessian = start.minimum.hessian if lam < _SLIGHT_LAM * objective.matrices.n_groups else None
    else:
        point, hessian = objective.at(model.cov_factor[random], model.coef[fixed], sigma), None
    minimum = minimize(objective, point, control, hessian)
    problem.on_progress()

    on_selected = penalty.on(minimum.point.lasso.active, minimum.point.row_norms > 0)
    model = replace(problem.embed(minimum, fixed, random, lam=lam), penalty=on_selected)
    return PathFit(model, fixed, random, likelihood, minimum)


def _staying_in_play(
    problem: Problem, start: PathFit, weights: AdaptiveWeights
) -> tuple[Array, Array]:
    """Mark the fixed and the random effects in play that have a size, or that the user keeps."""
    model, zero = start.model, _NEGLIGIBLE * start.model.sigma2**0.5
    fixed, random = weights.fixed_sizes > zero, (weights.random_sizes > zero) | problem.random.keep
    # Only the kept columns that are in the model stay: one that is aliased must not enter.
    fixed[model.fixed] |= problem.fixed.keep[model.fixed]
    return fixed[start.fixed_in_play], random[start.random_in_play]


def _prune_random_effects(problem: Problem, fit: PathFit, weights: AdaptiveWeights) -> PathFit:
    """Drop random terms, the cheapest first, while that costs less deviance than their price.

    One of k correlated effects has k parameters, and the penalty prices it as one. Left to the
    penalty, a small slope would go only at a lam that also removes real fixed effects. So a term
    must earn, for each of its parameters, what a fixed effect must at this lam, or the criterion's
    cost if that is less.
    """
    lam = fit.model.lam
    price = min(DEVIANCE_PER_LAM * lam, problem.criterion.least_variance_cost)
    while terms := list(_terms_with_covariances(problem, fit.model, weights)):
        removals, in_play = _removals_at(problem, fit), fit.random_in_play
        increases = [removals.deviance_increase(mask[in_play]) / count for mask, count in terms]
        if min(increases) > _WORTH_A_FIT * price:
            break
        mask, count = terms[int(np.argmin(increases))]
        factor = np.zeros_like(fit.model.cov_factor)
        factor[in_play] = removals.factor_without(mask[in_play])
        start = replace(fit, model=replace(fit.model, cov_factor=factor))
        stays = factor.any(axis=1) | np.isinf(weights.random_sizes)  # as a parent does, even at 0
        fewer = replace(weights, random_sizes=np.where(stays, weights.random_sizes, 0.0))
        pruned = fit_lasso(problem, start, fewer, lam, problem.loose_control)
        if pruned.model.deviance - fit.model.deviance >= count * price:
            break
        fit = pruned
    return fit


def _terms_with_covariances(
    problem: Problem, model: Model, weights: AdaptiveWeights
) -> Iterator[tuple[Array, int]]:
    """Yield the penalized random terms that have more parameters than effects.

    Each comes as a mask of its effects, and the number of parameters that would go with it.
    """
    if not problem.covariance.has_covariances:
        return
    term_of, random = problem.terms.random, model.random
    is_penalized = ~problem.random.keep & np.isfinite(weights.random_sizes)
    n_parameters = problem.covariance.n_parameters(random)
    for term in dict.fromkeys(term_of[random[is_penalized[random]]].tolist()):
        others = random[term_of[random] != term]
        count = n_parameters - problem.covariance.n_parameters(others)
        if count > len(random) - len(others):
            yield term_of == term, count


def _removals_at(problem: Problem, fit: PathFit) -> Removals:
    assert fit.minimum is not None
    point, covariance = fit.minimum.point, problem.covariance.on(fit.random_in_play)
    score = fit.minimum.score or fit.likelihood.score(point, covariance)
    return Removals(point.marginal, point.cov_factor, point.coef, point.sigma, score)
