"""The multi-step adaptive lasso: each step takes its weights from the step before."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._design.terms import Terms
from .._model.data import ModelData
from .._model.derivatives import score_at
from .._model.marginal import MarginalModel
from .._solvers.newton import Control, Minimum, minimize
from .._solvers.objective import Objective
from .._solvers.penalty import penalty_of
from .._solvers.problem import Model, Pilot
from .._typing import Array
from .criteria import Problem
from .moves import fixed_effect_tests, joint_test, removals
from .returns import AllFixed
from .unpenalized import guard_ridge

_FIRST_LAM = 0.05  # low enough to keep any effect with t above 0.5
_LAM_RATIO = 1.3  # so the t at which an effect leaves grows by 14% a rung
_DEVIANCE_PER_LAM = 4  # a fixed effect leaves the path near t^2 = 4 lam
_WORTH_A_FIT = 1.5  # a rise with all else held is seldom this many times the rise after a fit
_WORTH_ANOTHER = 1.25  # the same, once the last fit has shown how far apart the two are
_SLIGHT_LAM = 0.01  # per group; the last Hessian serves while the penalty is so small a part of it
_SAME_LAM = 1e-12  # relative
_NEGLIGIBLE = 1e-13  # a size below this many sigmas is zero


def ladder(rung: int) -> float:
    """The fixed values of lam that every walk passes through."""
    return _FIRST_LAM * _LAM_RATIO**rung


@dataclass(frozen=True)
class _Sizes:
    """What divides each candidate's penalty. A size of zero shuts the effect out."""

    fixed: Array
    random: Array

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "_Sizes":
        sd = model.sigma2**0.5 * problem.random.norm.sizes(model.cov_factor)
        return cls(problem.fixed.norm.sizes(model.coef), sd)

    def towards(self, later: "_Sizes", share: float) -> "_Sizes":
        """Part of the way to later sizes. What they shut out stays out."""
        pairs = [(self.fixed, later.fixed), (self.random, later.random)]
        return _Sizes(*((new + (1 - share) * (old - new)) * (new > 0) for old, new in pairs))

    def within(self, model: Model) -> "_Sizes":
        """With every effect shut out that the model has dropped."""
        return _Sizes(self.fixed * (model.coef != 0), self.random * model.cov_factor.any(axis=1))

    def needed(self, terms: Terms) -> frozenset[int]:
        """The terms that those in play need."""
        return (
            terms.needed_by(terms.of(self.fixed > 0, self.random > 0))
            if terms.needs
            else frozenset()
        )

    def replaced(self, terms: Terms, chosen: frozenset[int], fixed: Any, random: Any) -> "_Sizes":
        if not chosen:
            return self
        in_fixed, in_random = terms.masks(chosen)
        return _Sizes(
            np.where(in_fixed, fixed, self.fixed), np.where(in_random, random, self.random)
        )

    def sparing(self, terms: Terms) -> "_Sizes":
        """With no penalty on a term for as long as another one needs it."""
        return self.replaced(terms, self.needed(terms), np.inf, np.inf)


class _Refusal(NamedTuple):
    """The last removal that was fitted and cost too much. The next rung often suggests it again."""

    removal: tuple[bytes, bytes]  # the model's random effects, and a mask of those that were to go
    excess: float  # of the rise after the fit over that with all else held, for each parameter


@dataclass(frozen=True)
class _Stage:
    """A solution, with the data of the effects that were still in play."""

    model: Model
    fixed: Array
    random: Array
    data: ModelData
    minimum: Minimum | None = None
    refusal: _Refusal | None = None


def _carried_over(
    stage: _Stage, data: ModelData, in_fixed: Array, in_random: Array
) -> MarginalModel | None:
    """The stage's marginal model on a part of its data, if its L has not changed."""
    if stage.minimum is None:
        return None
    point = stage.minimum.point
    if data is stage.data:
        return point.marginal
    factor = stage.model.cov_factor[stage.random] * in_random[:, None]
    if not np.array_equal(factor, point.cov_factor):
        return None
    return point.marginal.narrowed(data, in_fixed.nonzero()[0])


def _solve(problem: Problem, stage: _Stage, sizes: _Sizes, lam: float, control: Control) -> _Stage:
    """The adaptive lasso with these sizes, starting from a stage."""
    model, keep_fixed, keep_random = stage.model, problem.fixed.keep, problem.random.keep
    sigma = model.sigma2**0.5
    in_fixed = sizes.fixed > _NEGLIGIBLE * sigma
    in_fixed[model.fixed] |= keep_fixed[model.fixed]
    in_fixed = in_fixed[stage.fixed]
    in_random = ((sizes.random > _NEGLIGIBLE * sigma) | keep_random)[stage.random]
    data = stage.data.select(in_fixed.nonzero()[0], in_random.nonzero()[0])
    fixed, random = stage.fixed[in_fixed], stage.random[in_random]
    penalty = penalty_of(
        lam / np.where(keep_fixed, np.inf, sizes.fixed)[fixed],
        lam / np.where(keep_random, np.inf, sizes.random)[random],
        problem.random.norm.on(random),
        problem.fixed.norm.on(fixed),
    )
    objective = Objective(data, problem.covariance.on(random), penalty, ridge=guard_ridge(data))
    factor = model.cov_factor[random]
    last = stage.minimum if data is stage.data else None
    marginal = _carried_over(stage, data, in_fixed, in_random) or data.at(factor)
    start = objective.evaluate(marginal, factor, model.coef[fixed], sigma)
    curvature = last.curvature if last and lam < _SLIGHT_LAM * data.n_groups else None
    minimum = minimize(objective, start, control, curvature)
    model = problem.embed(minimum, fixed, random, lam=lam)
    selected = penalty.on(minimum.point.lasso.active, minimum.point.norms > 0)
    problem.tick()
    return _Stage(replace(model, penalty=selected), fixed, random, data, minimum, stage.refusal)


def _underpriced(problem: Problem, model: Model, sizes: _Sizes) -> Iterator[tuple[Array, int]]:
    """The random terms that have more parameters than columns: a mask for each, and that count."""
    numbers, n_parameters, random = (
        problem.terms.random,
        problem.covariance.n_parameters,
        model.random,
    )
    total, is_free = n_parameters(random), ~problem.random.keep & np.isfinite(sizes.random)
    for term in dict.fromkeys(numbers[random[is_free[random]]].tolist()):
        rows = numbers == term
        rest = random[~rows[random]]
        if (count := total - n_parameters(rest)) > len(random) - len(rest):
            yield rows, count


def _prune(problem: Problem, stage: _Stage, sizes: _Sizes, control: Control) -> _Stage:
    """Drop the random effects that are not worth their covariances.

    One of k correlated effects costs k parameters, and the penalty prices it as one. Left to the
    penalty, a small slope would go only at a lam that also removes real fixed effects.
    """
    lam, criterion = stage.model.lam, problem.criterion
    price = min(_DEVIANCE_PER_LAM * lam, criterion.cost)
    while problem.covariance.has_covariances and (
        terms := list(_underpriced(problem, stage.model, sizes))
    ):
        assert stage.minimum is not None
        point = stage.minimum.point
        score = stage.minimum.score or score_at(
            point.marginal, problem.covariance.on(stage.random), point.coef, point.sigma, None
        )
        options = removals(point, score)
        rises = [
            options.rise(rows[stage.random] & (point.norms > 0)) / count for rows, count in terms
        ]
        rows, count = terms[int(np.argmin(rises))]
        rise, removal = min(rises), (stage.model.random.tobytes(), rows.tobytes())
        last = stage.refusal
        foreseen = rise + last.excess if last and last.removal == removal else -math.inf
        if rise > _WORTH_A_FIT * price or foreseen > _WORTH_ANOTHER * price:
            break
        factor = np.zeros_like(stage.model.cov_factor)
        factor[stage.random] = options.without(rows[stage.random] & (point.norms > 0))
        start = replace(stage, model=replace(stage.model, cov_factor=factor))
        fewer = replace(sizes, random=np.where(factor.any(axis=1), sizes.random, 0.0))
        pruned = _solve(problem, start, fewer, lam, control)
        if (fitted := pruned.model.deviance - stage.model.deviance) >= count * price:
            return replace(stage, refusal=_Refusal(removal, fitted / count - rise))
        stage = pruned
    return stage


class Path:
    """The solutions along the ladder, computed as far as they are asked for."""

    def __init__(self, problem: Problem, pilot: Pilot) -> None:
        self._problem = problem
        fixed = np.arange(problem.data.n_fixed)
        data = problem.data.select(fixed, pilot.random)
        self._start = self._last = _Stage(pilot.model, fixed, pilot.random, data)
        is_diagonal = not problem.covariance.has_covariances
        self._all_fixed = AllFixed(data, pilot.random, is_diagonal=is_diagonal)
        self._rungs: list[Model] = []
        first = replace(_Sizes.of(problem, pilot.model), fixed=pilot.coef_sizes)
        self._sizes = [first]  # for each rung
        self._passing, self.pilot = problem.passing, pilot.model

    def resumed(self, problem: Problem) -> "Path":
        """For an equal problem, which reports its progress elsewhere."""
        self._problem = replace(problem, data=self._problem.data)
        return self

    def _is_empty(self, model: Model) -> bool:
        """Whether nothing penalized is left, so that a larger lam changes nothing."""
        problem = self._problem
        return bool(problem.fixed.keep[model.fixed].all() & problem.random.keep[model.random].all())

    def _step(self, stage: _Stage, sizes: _Sizes, lam: float) -> tuple[_Stage, _Sizes]:
        """The solution at lam, and the sizes, where a term that is needed no more has its own."""
        problem, terms, in_play = self._problem, self._problem.terms, sizes
        while True:
            sparing = in_play.sparing(terms)
            stage = _prune(
                problem, _solve(problem, stage, sparing, lam, self._passing), sparing, self._passing
            )
            needed, in_play = in_play.needed(terms), in_play.within(stage.model)
            if not (freed := needed - in_play.needed(terms)):
                return stage, sizes
            own = _Sizes.of(problem, stage.model)
            sizes, in_play = (
                each.replaced(terms, freed, own.fixed, own.random) for each in (sizes, in_play)
            )

    def _next_sizes(self, before: Model, stage: _Stage) -> _Sizes:
        """The model's own sizes. When a random effect has gone, a fixed one may be needed again."""
        problem, terms, model = self._problem, self._problem.terms, stage.model
        sizes, criterion = _Sizes.of(problem, model), problem.criterion
        if len(model.random) == len(before.random) or len(model.fixed) == len(model.coef):
            return sizes
        hurdle = max(
            criterion.cost + criterion.fixed_cost, _DEVIANCE_PER_LAM * _LAM_RATIO * model.lam
        )
        is_out = self._sizes[0].fixed > 0  # of twins, the pilot has chosen one
        is_out[model.fixed] = False
        if terms.is_plain and stage.minimum is not None:
            known = stage.minimum.point.marginal, stage.fixed, stage.random
            bounds = self._all_fixed.t_squared_bounds(model, *known)
            if bounds is not None and (bounds[is_out] < hurdle).all():
                return sizes
        marginal = self._all_fixed.at(model)
        estimates, statistics = fixed_effect_tests(marginal, model)
        returning = np.abs(estimates) * (is_out & (statistics > hurdle))
        for term in () if terms.is_plain else np.unique(terms.fixed[is_out]).tolist():
            own, columns = terms.fixed == term, terms.masks(terms.with_needs([term]))[0] & is_out
            if columns.sum() > 1:
                estimates, statistic = joint_test(marginal, model, columns)
                returning[own] = problem.fixed.norm.sizes(estimates)[own] * (
                    statistic > columns.sum() * hurdle
                )
        sizes = replace(sizes, fixed=sizes.fixed + returning)
        absent = sizes.needed(terms) - terms.of(sizes.fixed > 0, sizes.random > 0)
        return sizes.replaced(terms, absent, 1.0, 0.0)  # any size will do while they are spared

    def rung(self, number: int) -> Model:
        while len(self._rungs) <= number:
            stage, sizes = self._last, self._sizes[-1]
            if np.count_nonzero(sizes.fixed) > np.count_nonzero(sizes.fixed[stage.fixed]):
                stage = self._start_from(stage.model)  # a fixed effect has returned
            self._last, self._sizes[-1] = self._step(stage, sizes, ladder(len(self._rungs)))
            self._rungs.append(self._last.model)
            self._sizes.append(self._next_sizes(stage.model, self._last))
        return self._rungs[number]

    def grid(self, bounds: tuple[float, ...] | None) -> Iterator[Model]:
        return map(self.rung, itertools.count())

    def is_exhausted(self, model: Model, is_hopeless: bool) -> bool:
        return is_hopeless or self._is_empty(model)

    def polish(self, model: Model) -> Model:
        return self.at(model.lam)

    def at(self, lam: float, *, polish: bool = True) -> Model:
        above = self._rung_above(lam)
        if math.isclose(lam, ladder(above), rel_tol=_SAME_LAM):
            model, sizes = self.rung(above), self._sizes[above]
        else:
            sizes = self._sizes_below(above, lam)
            start = self._start_from(self._rungs[above - 1]) if above else self._start
            stage, sizes = self._step(start, sizes, lam)
            model = stage.model
        if not polish:
            return model
        problem = self._problem
        sizes = sizes.within(model).sparing(problem.terms)
        return _solve(problem, self._start_from(model), sizes, lam, problem.control).model

    def _start_from(self, model: Model) -> _Stage:
        return replace(self._start, model=model)

    def _rung_above(self, lam: float) -> int:
        """Climb to the first rung that is not below lam, or to the one after an empty model."""
        number = 0
        while ladder(number) < lam * (1 - _SAME_LAM):
            number += 1
            if self._is_empty(self.rung(number - 1)):
                break
        return number

    def _sizes_below(self, rung: int, lam: float) -> _Sizes:
        """They pass from one rung's to the next one's, so that the fit does not jump at a rung."""
        if not rung:
            return self._sizes[0]
        share = min(math.log(lam / ladder(rung - 1), _LAM_RATIO), 1.0)
        return self._sizes[rung - 1].towards(self._sizes[rung], share)
