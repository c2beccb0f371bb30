"""What a search minimizes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._design.covariance import CovariancePattern
from .._design.terms import Terms
from .._design.training import ScaledTable
from .._model.linalg import independent_columns
from .._solvers.problem import FitProblem, Model
from .._typing import Array

TIE = 1e-6  # criteria closer than this differ by the solver's tolerance alone


@dataclass(frozen=True)
class Criterion:
    """``deviance + cost * parameters + fixed_cost * fixed terms + random_cost * random terms``.

    ``cost`` is log N for BIC and 2 for AIC. The costs of terms are zero except for EBIC.
    """

    cost: float
    fixed_cost: float
    random_cost: float
    covariance: CovariancePattern
    terms: Terms
    fit_intercept: bool
    n_error_parameters: int
    n_rows: float = math.inf  # under GCV, parameters cost more as their number nears this
    variance_costs: Array | None = None  # by random candidate, in place of ``cost``

    @classmethod
    def named(cls, name: str | float, scaled: ScaledTable) -> "Criterion":
        """Build the criterion that the user named, or gave as a cost for each parameter."""
        spec = scaled.table.spec
        cost = 2.0 if name in ("aic", "gcv") else math.log(scaled.table.moments.frequency)
        fixed_cost, random_cost = (
            2 * math.log(max(len(spec.schema.term_names(offered)), 1)) if name == "ebic" else 0.0
            for offered in (spec.schema.fixed, spec.random)
        )
        cost = cost if isinstance(name, str) else name
        costs, count = (cost, fixed_cost, random_cost), scaled.design.errors.n_parameters
        n_rows = scaled.table.moments.frequency if name == "gcv" else math.inf
        return cls(*costs, scaled.covariance, scaled.terms, spec.fit_intercept, count, n_rows)

    def scaled(self, factor: float) -> "Criterion":
        """Multiply all the costs by a factor."""
        names = ("cost", "fixed_cost", "random_cost")
        return replace(self, **{name: factor * getattr(self, name) for name in names})

    @property
    def least_variance_cost(self) -> float:
        """The least cost of a parameter of the random effects' covariance."""
        return (
            self.cost if self.variance_costs is None else self.variance_costs.min(initial=self.cost)
        )

    def df(self, model: Model) -> int:
        """Count a model's parameters, apart from sigma."""
        variances = self.covariance.n_parameters(model.random) + self.n_error_parameters
        return len(model.fixed) + variances

    def n_fixed(self, model: Model) -> int:
        """Count a model's fixed terms, apart from the intercept."""
        return len(set(self.terms.fixed[model.fixed].tolist())) - self.fit_intercept

    def n_random(self, model: Model) -> int:
        return len(set(self.terms.random[model.random].tolist()))

    def __call__(self, model: Model) -> float:
        extended = self.fixed_cost * self.n_fixed(model) + self.random_cost * self.n_random(model)
        if self.variance_costs is not None:
            costs = self.variance_costs[model.random]
            for cost in np.unique(costs).tolist():
                extended += (cost - self.cost) * self.covariance.n_parameters(
                    model.random[costs == cost]
                )
        count: float = self.df(model)
        if self.n_rows < math.inf:
            count = -self.n_rows * math.log(max(1 - count / self.n_rows, 1e-12))
        return model.deviance + (self.cost * count + extended)


@dataclass(frozen=True, kw_only=True)
class Problem(FitProblem):
    """All that a search is given: a fit's inputs, the criterion, and how columns form terms."""

    criterion: Criterion
    terms: Terms

    @cached_property
    def identified(self) -> tuple[Array, Array]:
        """The positions of the most fixed and random effects that an unpenalized fit can tell
        apart.
        """
        matrices = self.matrices
        fixed = independent_columns(matrices.x_gram, self.fixed.priority).nonzero()[0]
        if not self.covariance.has_covariances:
            return fixed, self.random.distinct(matrices.z_gram)
        within_blocks = self.covariance.project(matrices.z_gram)
        return fixed, independent_columns(within_blocks, self.random.priority).nonzero()[0]

    def terms_of(self, model: Model) -> frozenset[int]:
        """Return a model's terms, with any that it needs though their variance is zero."""
        return self.terms.with_needs(self.terms.of(model.fixed, model.random))
