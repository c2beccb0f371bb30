"""Testing the fixed effects that have left the path, cheaply where the random effects are many."""

from dataclasses import dataclass

import numpy as np

from .._model.data import ModelData
from .._model.linalg import contrast, invert_gram, regressions, row_dots
from .._model.marginal import MarginalModel
from .._model.reduced import Reduced
from .._model.stacks import flat
from .._solvers.geometry import MANY_EFFECTS
from .._solvers.problem import Model
from .._typing import Array

_MARGIN = 1.1  # on a bound, for rounding


@dataclass(frozen=True)
class _Floor:
    """The least information about each fixed effect, whichever others are in the model.

    It holds for these variances. If none grows more than c-fold, neither does V, and it holds
    divided by c.
    """

    information: Array
    variances: Array

    def at(self, variances: Array) -> Array:
        growth = (variances / np.maximum(self.variances, 1e-200)).max(initial=1.0)
        return self.information / growth


class AllFixed:
    """Data with every fixed candidate. Random ones that have left are cut from it now and then."""

    def __init__(self, data: ModelData, random: Array, *, is_diagonal: bool) -> None:
        self._whole = self._data, self._random = data, random
        self._is_many = len(random) > MANY_EFFECTS
        self._has_bounds = self._is_many and is_diagonal and isinstance(data, Reduced)
        self._floor: _Floor | None = None

    def at(self, model: Model) -> MarginalModel:
        if self._is_many:
            if not np.isin(model.random, self._random).all():  # a needed one has come back
                self._data, self._random = self._whole
            if 2 * len(model.random) <= len(self._random):
                kept = self._random.searchsorted(model.random)
                self._data = self._data.select(np.arange(self._data.n_fixed), kept)
                self._random = model.random
        marginal = self._data.at(model.cov_factor[self._random])
        if self._has_bounds:
            least = 1 / invert_gram(marginal.information[:-1, :-1]).diagonal()
            self._floor = _Floor(least, row_dots(model.cov_factor, model.cov_factor))
        return marginal

    def t_squared_bounds(
        self, model: Model, own: MarginalModel, fixed: Array, random: Array
    ) -> Array | None:
        """Upper bounds for the effects outside the model, if an earlier evaluation gives any.

        ``own`` is the model's marginal model on these fixed and random candidates.
        """
        if self._floor is None or not np.isin(model.random, self._random).all():
            return None
        data, chosen = self._data, fixed.searchsorted(model.fixed)
        assert isinstance(data, Reduced)
        coef, variances = np.zeros(data.n_fixed), row_dots(model.cov_factor, model.cov_factor)
        coef[model.fixed] = regressions(own.information, chosen, np.array([-1]))[:, 0]
        effects = np.zeros((data.n_groups, len(variances)))
        effects[:, random] = own.scores(coef[fixed]) * variances[random]
        explained = (data.z @ effects[:, self._random, None]).ravel() @ flat(data.d)
        pull = (self._whole[0].d_gram @ contrast(coef) - explained)[:-1]  # X' V^-1 residual
        return _MARGIN * pull**2 / np.maximum(self._floor.at(variances), 1e-100) / model.sigma2
