"""What a search minimizes."""

import math
from dataclasses import dataclass

from .._design.spec import ModelSpec
from .._solvers.problem import FitProblem, Model

TIE = 1e-6  # criteria closer than this differ by the solver's tolerance alone


@dataclass(frozen=True)
class Criterion:
    """The deviance, plus a cost for each parameter and a further one for each effect."""

    cost: float
    fixed_cost: float
    random_cost: float
    spec: ModelSpec

    @classmethod
    def named(cls, name: str | float, spec: ModelSpec, n: float) -> "Criterion":
        cost = 2.0 if name == "aic" else math.log(n)
        extended = 2.0 * (name == "ebic")
        return cls(
            cost=cost if isinstance(name, str) else name,
            fixed_cost=extended * math.log(max(len(spec.schema.fixed), 1)),
            random_cost=extended * math.log(max(len(spec.random), 1)),
            spec=spec,
        )

    def scaled(self, factor: float) -> "Criterion":
        return Criterion(
            factor * self.cost, factor * self.fixed_cost, factor * self.random_cost, self.spec
        )

    def df(self, model: Model) -> int:
        return len(model.fixed) + self.spec.covariance.n_parameters(len(model.random))

    def n_fixed(self, model: Model) -> int:
        """The selected fixed candidates, of which the intercept is not one."""
        return len(model.fixed) - self.spec.fit_intercept

    def __call__(self, model: Model) -> float:
        extended = self.fixed_cost * self.n_fixed(model) + self.random_cost * len(model.random)
        return model.deviance + (self.cost * self.df(model) + extended)


@dataclass(frozen=True, kw_only=True)
class Problem(FitProblem):
    """What a search is given."""

    criterion: Criterion
