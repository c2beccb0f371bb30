"""Letting a fixed effect return to the path.

A random slope can hide the fixed effect of the same column, which then leaves early. So whenever
the number of random effects has changed, the fixed effects that are out get a score test.
"""

from dataclasses import replace

import numpy as np

from .._model.effect_tests import EffectTests
from .._solvers.geometry import MANY_EFFECTS
from .._solvers.problem import Model
from .._typing import Array
from .adaptive_weights import AdaptiveWeights
from .criteria import Problem


class Returns:
    """The tests of the fixed effects that have left one path."""

    def __init__(self, problem: Problem, may_return: Array) -> None:
        """``may_return`` is a mask of the fixed candidates that the path began with."""
        self._problem, self._may_return = problem, may_return
        # It has every fixed candidate, and of the random ones those listed here.
        self._likelihood, self._random = problem.likelihood, np.arange(problem.matrices.n_random)

    def weights_with_returns(self, model: Model, least_t_squared: float) -> AdaptiveWeights:
        """Return a model's sizes, with the estimate of each absent term that passes its test."""
        problem, terms, tests = self._problem, self._problem.terms, self._tests_at(model)
        is_out = self._may_return.copy()
        is_out[model.fixed] = False
        estimates, t_squared = tests.of_fixed_effects()
        returning = np.abs(estimates) * (is_out & (t_squared > least_t_squared))
        for term in () if terms.is_plain else np.unique(terms.fixed[is_out]).tolist():
            with_parents = terms.masks(terms.with_needs([term]))[0] & is_out
            if (count := with_parents.sum()) > 1:
                estimates, chi_square = tests.of_columns(with_parents)
                sizes = problem.fixed.norm.sizes(estimates) * (chi_square > count * least_t_squared)
                returning = np.where(terms.fixed == term, sizes, returning)
        weights = AdaptiveWeights.of(problem, model)
        weights = replace(weights, fixed_sizes=weights.fixed_sizes + returning)
        absent_parents = weights.parents(terms) - weights.terms_in_play(terms)
        return weights.with_sizes(terms, absent_parents, 1.0, 0.0)  # exempt, so any size will do

    def _tests_at(self, model: Model) -> EffectTests:
        """Test on the random effects that are left. Each halving of them makes that cheaper."""
        likelihood, fixed = self._problem.likelihood, np.arange(len(model.coef))
        if not np.isin(model.random, self._random).all():  # a parent has come back
            self._likelihood, self._random = likelihood, np.arange(len(model.cov_factor))
        if 2 * len(model.random) <= len(self._random) > MANY_EFFECTS:
            kept = self._random.searchsorted(model.random)
            self._likelihood, self._random = self._likelihood.select(fixed, kept), model.random
        working = self._likelihood.working_model(model.cov_factor[self._random], model.coef)
        return EffectTests(working, model.fixed, model.sigma2)
