"""Reading a generalized model's training rows again, and its deviance there for profiles."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._estimators.base import fitted_state
from .._estimators.wrappers import rows_as_fitted, unwrap_mixed
from .._inference.fitted import Fitted
from .._input.table import is_dask
from .._model.linalg import cholesky_of_gram
from .._selection.linearized import Candidate, LinearizedSearch
from .._solvers.generalized import GeneralizedObjective
from .._solvers.laplace import Mode
from .._typing import Array
from ..exceptions import InputError, collect_warnings
from .training import no_progress

_SAME_DEVIANCE = 1e-3
_AXIS = 0.03  # a small standard error, which sets the steps of any differences


@dataclass(frozen=True)
class GeneralizedTraining:
    """A fit, with all its candidates, and its own effects' objective and mode."""

    fitted: Fitted
    search: LinearizedSearch
    fixed: Array
    random: Array
    mode: Mode

    @property
    def positions(self) -> Array:
        """The place of each sorted row in the table."""
        positions = self.search.scaled.table.source.positions
        assert positions is not None
        return positions

    def unpenalized(self) -> Candidate:
        """Fit the chosen effects with no penalty."""
        candidate = self.search.fit(self.fixed, self.random, family=self.mode.family)
        n_points = self.fitted.n_points
        return self.search.with_quadrature(candidate, n_points) if n_points > 1 else candidate


def read_generalized_training(
    function: str, estimator: Any, X: Any, y: Any, groups: Any, sample_weight: Any
) -> GeneralizedTraining:
    """Check, by the deviance at its estimates, that a model was fitted on these rows."""
    if is_dask(X):
        raise InputError(f"{function} needs the rows in memory. Pass X.compute().")
    X, y, groups, sample_weight = rows_as_fitted([estimator], X, y, groups, sample_weight)
    unwrapped = unwrap_mixed(estimator)
    fitted, groups = fitted_state(unwrapped.model), unwrapped.groups_argument(groups)
    with collect_warnings():  # the fit gave them
        table = unwrapped.training_features(X, y), unwrapped.response(y), sample_weight, groups
        search = unwrapped.model._pose(*table, fitted.schema.drops_missing, no_progress)
    design, estimates = search.scaled.design, fitted.estimates
    fixed = np.flatnonzero(np.isin(design.fixed.columns, fitted.design.fixed.columns))
    random = np.flatnonzero(np.isin(design.random.columns, fitted.counted_random))
    is_active = np.isin(design.random.columns[random], fitted.design.random.columns)
    if (len(fixed), is_active.sum()) == (len(estimates.coef), len(estimates.cov_factor)):
        assert fitted.family is not None
        objective = search.objective(fixed, random, fitted.family)
        factor, cov = np.zeros((len(random),) * 2), estimates.cov_factor @ estimates.cov_factor.T
        factor[np.ix_(is_active, is_active)] = cholesky_of_gram(cov + 1e-14 * np.eye(len(cov)))
        mode = objective.data.mode(fitted.family, estimates.coef, factor)
        assert isinstance(mode, Mode)
        deviance = replace(objective, n_points=fitted.n_points).deviance(mode)
        if abs(deviance - fitted.criteria.ml_deviance) < _SAME_DEVIANCE:
            return GeneralizedTraining(fitted, search, fixed, random, mode)
    raise InputError(
        f"{function} needs the training data, and these are not the rows that the model was "
        "fitted on. Pass the same table, response, groups and sample_weight as to the fit."
    )


@dataclass(frozen=True)
class GeneralizedDeviance:
    """The deviance in the entries of L, then any log shape, then beta."""

    objective: GeneralizedObjective

    has_sigma = False
    covariate = None
    step = 1e-3

    @property
    def entries(self) -> tuple[Array, Array]:
        return self.objective.entries

    def position(self, mode: Mode) -> Array:
        packed = self.objective.pack(mode.coef, mode.cov_factor, mode.family)
        return np.roll(packed, -len(mode.coef))

    def factor(self, parameters: Array) -> Array:
        """Return L."""
        factor = np.zeros((self.objective.data.n_random,) * 2)
        factor[self.entries] = parameters[: len(self.entries[0])]
        return factor

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """Return the deviance and its gradient."""
        objective, n_fixed = self.objective, len(self.objective.ridge)
        mode = objective.mode(np.roll(parameters, n_fixed))
        axes = np.eye(len(parameters)) * _AXIS
        gradient = np.roll(objective.gradient(mode, axes), -n_fixed) / _AXIS
        return 2 * objective.value(mode), 2 * gradient
