"""The fitted state: all that prediction, summaries, diagnostics and pickles need."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._design.covariance import PATTERNS
from .._design.scaling import Design
from .._design.spec import ModelSpec
from .._input.schema import INTERCEPT, Schema
from .._model.posterior import Posterior
from .._robust.state import RobustState
from .._storage import record
from .._typing import Array
from .covariance import Unshrunk


@record("fitted")
@dataclass(frozen=True)
class Fitted:
    """The selected model. Estimates are in the units of ``design``."""

    schema: Schema
    labels: pd.Index | None
    random_candidates: Array
    design: Design
    diagonal: bool
    coef: Array
    penalized: Array
    coef_cov: Array
    cov_factor: Array
    sigma2: float
    effects: Posterior
    information: Array  # D' V^-1 D
    gram: Array  # D' W D
    fixed_variance: float  # of x' beta over the rows
    random_variance: float  # of z' b, averaged over the rows
    n: float
    n_rows: int
    deviance: float
    df: int
    reml: bool
    method: str
    refit: bool | str
    criterion_name: str
    criterion: float
    lam: float
    bound: float
    converged: bool
    n_iter: int
    path: dict[str, Array]
    coef_path: Array  # over the columns of X, in the user's units
    random_sd_path: Array  # over the random candidates, in the user's units
    scaled_coef_path: Array  # the same two for scaled columns, where effects can be compared
    scaled_sd_path: Array
    robust: RobustState | None = None
    unshrunk: Unshrunk | None = None
    mean_precision: float = 1.0

    @property
    def spec(self) -> ModelSpec:
        covariance = PATTERNS["diagonal" if self.diagonal else "full"]
        has_intercept = INTERCEPT in self.design.fixed.columns
        return ModelSpec(self.schema, self.random_candidates, covariance, has_intercept)

    @property
    def sampling_cov(self) -> Array:
        """The covariance behind the standard errors, which a penalty must not shrink."""
        return self.coef_cov if self.unshrunk is None else self.unshrunk.coef_cov

    @property
    def is_selected(self) -> bool:
        """Whether the data had a say in which effects are in the model."""
        return bool(self.lam) or len(self.path["lam"]) > 1 or self.refit == "stepwise"

    @property
    def random_names(self) -> list[str]:
        return self.schema.names_of(self.random_candidates)

    @property
    def user_cov_factor(self) -> Array:
        """A factor of the covariance of the random candidates, in the user's units."""
        factor = self.design.random.to_user_units(self.cov_factor.T, self.random_candidates)
        return factor.T * self.sigma2**0.5

    def user_coef(self, coef: Array, *, shift: bool = True) -> Array:
        """Coefficients as the intercept, then one for each selected column."""
        columns = np.union1d(self.design.fixed.columns, INTERCEPT)
        result = self.design.fixed.to_user_units(coef, columns)
        result[..., 0] += self.design.y_centre * shift
        return result

    def user_coef_cov(self, cov: Array) -> Array:
        change = self.user_coef(np.eye(len(cov)), shift=False)
        return change.T @ cov @ change
