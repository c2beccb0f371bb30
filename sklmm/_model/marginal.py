"""The normal mixed model with its random effects integrated out.

Group i has ``Var(y_i) = sigma^2 V_i``, with ``V_i = W_i^-1 + Z_i L L' Z_i'``. L is the relative
covariance factor, and D stands for the columns ``[X y]``. :class:`ModelData` holds sums over the
rows that do not depend on L, and gives a :class:`MarginalModel` for each L.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .._kernels import compiled
from .._typing import Array
from .linalg import residual_combination
from .matrices import ModelMatrices
from .posterior import Posterior
from .stacks import times, times_all, transposed


class ModelData(ModelMatrices):
    """The sums over the rows from which the normal likelihood follows at any L."""

    d_gram: Array  # D' W D

    @property
    def x_gram(self) -> Array:
        return self.d_gram[:-1, :-1]

    @abstractmethod
    def select(self, fixed: Array, random: Array) -> "ModelData":
        """Keep only these columns of X and Z, given as increasing positions.

        A factor that is left with no effects may be dropped.
        """

    def select_keeping_factors(self, fixed: Array, random: Array) -> "ModelData":
        """Select columns and drop no factor, so that predicted effects still match the levels."""
        return self.select(fixed, random)

    @abstractmethod
    def by_factor(self) -> "list[tuple[Array, ModelData]]":
        """List each factor's random effects, with the sums of a model that has those alone."""

    @abstractmethod
    def at(self, cov_factor: Array) -> "MarginalModel":
        """Return the marginal model in which ``Var(b_i) = sigma^2 L L'``."""

    @abstractmethod
    def posterior(self, cov_factor: Array, coef: Array) -> Posterior:
        """Return the distribution of the random effects given the data, at this L and beta.

        Each column of L must belong to one factor.
        """

    def posterior_without_slopes(self, cov_factor: Array, coef: Array) -> Posterior:
        """Return that distribution, perhaps without its costly derivatives in beta."""
        return self.posterior(cov_factor, coef)

    @abstractmethod
    def fitted_squares(self, coef: Array, effects: Array) -> float:
        """Return ``f' W f`` for the fitted values ``f = X coef + Z effects``."""

    def reporting_to(self, on_progress: Callable[[], object]) -> "ModelData":
        """Return these sums, set to report progress after each evaluation if those are slow."""
        return self


class ExtraScatter(NamedTuple):
    """Stacks that add ``left_i' right_i / sigma^2`` to each group's outer product of scores."""

    left: Array
    right: Array
    total: Array  # the sum of ``left_i' right_i`` over the groups


@dataclass(frozen=True)
class MarginalModel(ABC):
    """All that the normal likelihood needs at one L: ``log |V|`` and ``D' V^-1 D``.

    Its derivatives in L come from two stacks with a small matrix for each group, z and d.
    """

    data: ModelData
    information: Array  # D' V^-1 D
    logdet: float  # log |V|; of the weights, only precisions enter

    has_exact_hessian = True

    @property
    @abstractmethod
    def z(self) -> Array:
        """The whitened random-effect columns, with ``z_i' z_i = Z_i' V^-1 Z_i``."""

    @property
    @abstractmethod
    def d(self) -> Array:
        """The whitened columns of X and y, with ``z_i' d_i = Z_i' V^-1 D``."""

    @property
    def by_factor(self) -> list[tuple[slice, slice]]:
        """Each factor's groups and effects. Outside these blocks, z is zero."""
        return [(slice(0, len(self.z)), slice(0, self.z.shape[2]))]

    @cached_property
    def extra_scatter(self) -> ExtraScatter | None:
        """The derivative of a quadratic form that a subclass adds to the residual squares."""
        return None

    def between_groups_hessian(
        self, scores: Array, cov_factor: Array, rows: Array, columns: Array
    ) -> Array | float:
        """Return the Hessian's terms between different groups, for these entries of L."""
        return 0.0

    def residuals(self, coef: Array) -> Array:
        """Return the whitened residuals ``d_i (-coef, 1)`` as a stack of columns."""
        return times_all(self.d, residual_combination(coef)[:, None])

    def scores(self, coef: Array) -> Array:
        """Return ``Z_i' V_i^-1 (y_i - X_i coef)`` for every group."""
        return times(transposed(self.z), self.residuals(coef)[:, :, 0])

    def residual_squares(self, coef: Array) -> float:
        """Return ``r' V^-1 r`` for ``r = y - X coef``, kept above its rounding error."""
        if kernels := compiled(len(coef)):
            squares = kernels.residual_squares(self.information, coef)
        else:
            combination = residual_combination(coef)
            squares = float(combination @ self.information @ combination)
        return max(squares, 1e-14 * self.information.item(-1))

    def deviance(
        self, residual_squares: float, sigma2: float, reml_root: Array | None = None
    ) -> float:
        """Return ``log |V| + n log(2 pi sigma^2) + r' V^-1 r / sigma^2``.

        Given the Cholesky factor of ``X' V^-1 X``, it is REML's deviance: n loses the number of
        fixed effects, and ``log |X' V^-1 X|`` is added.
        """
        n = self.data.n if reml_root is None else self.data.n - len(reml_root)
        deviance = self.logdet + n * math.log(2 * math.pi * sigma2) + residual_squares / sigma2
        if reml_root is not None:
            deviance += 2 * sum(map(math.log, reml_root.diagonal().tolist()))
        return deviance
