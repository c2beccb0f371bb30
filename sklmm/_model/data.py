"""What the solvers and the search ask of a model's sums, whatever its grouping factors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._typing import Array

if TYPE_CHECKING:
    from .marginal import MarginalModel
    from .posterior import Posterior
    from .reduced import Reduced


class ModelData(ABC):
    """D is [X y]. Groups are those of the factor with the most, unless a method says otherwise."""

    n: float
    is_slow = False  # whether one evaluation can take long enough to be worth saving

    @property
    @abstractmethod
    def n_groups(self) -> int: ...

    @property
    def groups_by_effect(self) -> Array | int:
        """The number of groups in each random effect's own factor."""
        return self.n_groups

    @property
    def factor_of_effect(self) -> Array:
        """The number of each random effect's factor."""
        return np.zeros(self.n_random, dtype=int)

    @property
    @abstractmethod
    def own_information(self) -> Array:
        """What each group's rows say of each effect; of a slope, apart from the first effect.

        The groups are the levels of all factors, with zeros for the other factors' effects.
        """

    @property
    def n_fixed(self) -> int:
        return len(self.d_gram) - 1

    @property
    def n_random(self) -> int:
        return len(self.z_gram)

    @property
    @abstractmethod
    def spare_rows(self) -> float:
        """About how many rows neither kind of effect can absorb."""

    @property
    @abstractmethod
    def z_gram(self) -> Array:
        """``Z' W Z`` summed over the groups; zero between factors."""

    @property
    @abstractmethod
    def d_gram(self) -> Array:
        """``D' W D``."""

    @abstractmethod
    def select(self, fixed: Array, random: Array) -> "ModelData":
        """The same data with only these columns, given as increasing positions.

        Factors that are left with no effects may be left out.
        """

    def restricted(self, fixed: Array, random: Array) -> "ModelData":
        """The same with every factor, so that predicted effects line up with the rows' levels."""
        return self.select(fixed, random)

    @abstractmethod
    def by_factor(self) -> "list[tuple[Array, Reduced]]":
        """Each factor's random effects, and the data with those alone."""

    @abstractmethod
    def at(self, cov_factor: Array) -> "MarginalModel":
        """The marginal model with ``Var(b_i) = sigma^2 L L'``."""

    @abstractmethod
    def posterior(self, cov_factor: Array, coef: Array) -> "Posterior":
        """The random effects given the data. Each column of L belongs to one factor."""

    def effects(self, cov_factor: Array, coef: Array) -> "Posterior":
        """The same, for a caller that needs no slopes."""
        return self.posterior(cov_factor, coef)

    @abstractmethod
    def fitted_squares(self, coef: Array, effects: Array) -> float:
        """The weighted squares of ``X coef + Z effects``."""

    def reporting_to(self, tick: Callable[[], object]) -> "ModelData":
        """The same data, calling ``tick`` after each evaluation if those are slow."""
        return self
