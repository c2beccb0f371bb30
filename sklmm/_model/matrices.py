"""What the model matrices X and Z look like, whatever the response and its likelihood."""

from abc import ABC, abstractmethod

import numpy as np

from .._typing import Array


class ModelMatrices(ABC):
    """The sizes and cross-products of X and Z under the rows' weights W.

    The search uses them to tell which effects can be estimated, and the solvers to find the scale
    of a step.
    """

    n: float  # the number of rows, counted with their frequencies
    z_gram: Array  # Z' W Z summed over the groups, with zeros between different factors
    has_several_factors = False

    @property
    @abstractmethod
    def x_gram(self) -> Array:
        """The cross-products ``X' W X`` of the fixed effects' columns."""

    @property
    @abstractmethod
    def n_groups(self) -> int:
        """The number of groups in the factor that has the most."""

    @property
    @abstractmethod
    def spare_rows(self) -> float:
        """About how many rows are left once the fixed and the random effects fit all they can."""

    @property
    @abstractmethod
    def group_information(self) -> Array:
        """The sum of squares of each column of Z in each group; for a slope, about its mean there.

        The groups are the levels of all factors, with zeros for the other factors' effects.
        """

    @property
    def n_fixed(self) -> int:
        return len(self.x_gram)

    @property
    def n_random(self) -> int:
        return len(self.z_gram)

    @property
    def groups_by_effect(self) -> Array | int:
        """The number of groups in the factor of each random effect."""
        return self.n_groups

    @property
    def factor_of_effect(self) -> Array:
        """The position of each random effect's grouping factor among the factors."""
        return np.zeros(self.n_random, dtype=int)
