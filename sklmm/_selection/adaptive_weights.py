"""The weights of the adaptive lasso: each effect's penalty is lam over an earlier estimate."""

from dataclasses import dataclass

import numpy as np

from .._design.terms import Terms
from .._solvers.problem import Model
from .._typing import Array
from .criteria import Problem


@dataclass(frozen=True)
class AdaptiveWeights:
    """The size of every candidate in an earlier fit. Its weight is one over that size.

    A fixed effect's size is ``|beta_j|``, and a random effect's is its standard deviation. A size
    of zero shuts an effect out of the fit, and an infinite one exempts it from the penalty.

    A term's *parents* are the terms that it needs, as an interaction needs its main effects.
    """

    fixed_sizes: Array
    random_sizes: Array

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "AdaptiveWeights":
        """Take the sizes from a model's estimates."""
        deviations = model.sigma2**0.5 * problem.random.norm.sizes(model.cov_factor)
        return cls(problem.fixed.norm.sizes(model.coef), deviations)

    def towards(self, later: "AdaptiveWeights", share: float) -> "AdaptiveWeights":
        """Move this share of the way to later sizes. An effect that they shut out stays out."""
        pairs = [(self.fixed_sizes, later.fixed_sizes), (self.random_sizes, later.random_sizes)]
        return AdaptiveWeights(
            *((new + (1 - share) * (old - new)) * (new > 0) for old, new in pairs)
        )

    def limited_to(self, model: Model) -> "AdaptiveWeights":
        """Shut out every effect that a model has dropped."""
        is_fixed, is_random = model.coef != 0, model.cov_factor.any(axis=1)
        return AdaptiveWeights(self.fixed_sizes * is_fixed, self.random_sizes * is_random)

    def terms_in_play(self, terms: Terms) -> frozenset[int]:
        """Return the terms that are not shut out."""
        return terms.of(self.fixed_sizes > 0, self.random_sizes > 0)

    def parents(self, terms: Terms) -> frozenset[int]:
        """Return the parents of the terms that are in play."""
        return terms.needed_by(self.terms_in_play(terms)) if terms.needs else frozenset()

    def with_sizes(
        self, terms: Terms, chosen: frozenset[int], fixed: Array | float, random: Array | float
    ) -> "AdaptiveWeights":
        """Give the chosen terms these other sizes."""
        if not chosen:
            return self
        is_fixed, is_random = terms.masks(chosen)
        return AdaptiveWeights(
            np.where(is_fixed, fixed, self.fixed_sizes),
            np.where(is_random, random, self.random_sizes),
        )

    def exempt_parents(self, terms: Terms) -> "AdaptiveWeights":
        """Lift the penalty from each parent, so that it cannot leave before its children do."""
        return self.with_sizes(terms, self.parents(terms), np.inf, np.inf)
