"""The fitted state: all that prediction, summaries, diagnostics and pickles need."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._design.aliases import Aliases
from .._design.covariance import PATTERNS, pattern_of
from .._design.errors import ErrorStructure
from .._design.scaling import Design
from .._design.spec import ModelSpec
from .._input.factors import factor_of
from .._input.group_scales import GroupScales
from .._input.schema import INTERCEPT, Schema
from .._model.posterior import Posterior
from .._robust.state import RobustState
from .._solvers.norms import Norm, TermNorm
from .._storage import record
from .._typing import Array
from .covariance import Unshrunk
from .satterthwaite import Satterthwaite
from .series import Series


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
    coef_path: Array  # over the entries of ``coef_``, in the user's units
    random_sd_path: Array  # over the random candidates, in the user's units
    scaled_coef_path: Array  # the same two for scaled columns, where effects can be compared
    scaled_sd_path: Array
    robust: RobustState | None = None
    unshrunk: Unshrunk | None = None
    mean_precision: float = 1.0
    # Format 1 lacks the rest.
    satterthwaite: Satterthwaite | None = None
    ml_deviance: float = np.nan
    response_sums: Array | None = None  # by which two fits know that they share their rows
    row_gram: Array | None = None  # X' X with no weights but frequencies, where that differs
    z_gram: Array | None = None  # Z' W Z, with the W of ``data_gram``
    aliases: Aliases | None = None
    fixed_metric: Array | None = None  # that of the penalty, if a term has several columns
    penalty_curvature: Array | None = None  # in beta, times sigma^2
    needed_random: Array | None = None  # selected, and so counted, though a variance may be 0
    near_misses: list[tuple[Array, float]] | None = None  # dropped columns, and their joint p-value
    lost_strata: list[tuple[str, Array]] | None = None  # as in :func:`dropped_strata`
    plain_gram: Array | None = None  # D' W D as if the errors were independent and alike
    series: Series | None = None
    factor_labels: list[pd.Index] | None = (
        None  # of several factors; ``labels`` are the inner one's
    )
    nesting: list[tuple[int, int]] | None = None  # pairs of a factor and one that it lies within
    scales: GroupScales | None = None  # ``effects`` are those of Z times these

    @property
    def factors(self) -> list[tuple[str, pd.Index, Array]]:
        """Each factor's name, its labels, and a mask of its random candidates."""
        if self.factor_labels is None:
            labels = (
                pd.Index([]) if self.labels is None else self.labels.rename(self.schema.group_name)
            )
            return [
                (self.schema.group_name, labels, np.ones(len(self.random_candidates), dtype=bool))
            ]
        owners = factor_of(self.random_candidates)
        pairs = enumerate(zip(self.schema.factors, self.factor_labels, strict=True))
        return [(each.name, labels.rename(each.name), owners == k) for k, (each, labels) in pairs]

    @property
    def group_weights(self) -> list[pd.Series]:
        """By factor; 1 wherever the fit did not weigh groups."""
        groups = self.robust and self.robust.groups
        return [
            pd.Series(groups.weights[k] if groups else 1.0, labels, float, "weight")
            for k, (_, labels, _) in enumerate(self.factors)
        ]

    @property
    def outlying_groups(self) -> list[tuple[str, pd.Series]]:
        """The weights below 1, lowest first, with the factor and the reason in words."""
        if self.robust is None or (groups := self.robust.groups) is None:
            return []
        return [
            (f"{name!r}, for {reason}", pd.Series(own, labels)[own < 1].sort_values(kind="stable"))
            for k, (name, labels, _) in enumerate(self.factors)
            for reason, own in [
                ("their random effects", groups.of_effects[k]),
                ("their noise", groups.of_noise[k]),
            ]
            if (own < 1).any()
        ]

    @property
    def outermost(self) -> int:
        """The factor with the fewest levels."""
        return int(np.argmin([len(labels) for _, labels, _ in self.factors]))

    @property
    def errors(self) -> ErrorStructure:
        return self.design.errors

    @property
    def needs_groups(self) -> bool:
        """Whether a row's group bears on its prediction."""
        return self.labels is not None and (
            len(self.random_candidates) > 0 or self.series is not None
        )

    @property
    def is_weighted(self) -> bool:
        return self.n != self.n_rows or not math.isclose(self.mean_precision, 1)

    @property
    def data_gram(self) -> Array:
        return self.gram if self.plain_gram is None else self.plain_gram

    @property
    def mean_error_variance(self) -> float:
        strata, ratios = self.schema.strata, self.errors.sd_ratios
        relative = 1.0 if strata is None or ratios is None else float(strata.shares @ ratios**2)
        return self.sigma2 * relative / self.mean_precision

    @property
    def spec(self) -> ModelSpec:
        covariance = PATTERNS["diagonal" if self.diagonal else "full"]
        if self.schema.blocks is not None:
            covariance = pattern_of(self.schema.blocks_of(self.random_candidates))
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
    def selected_random(self) -> Array:
        return self.design.random.columns if self.needed_random is None else self.needed_random

    @property
    def counted_random(self) -> Array:
        """The random effects that a test counts: in a stated model, even those estimated as 0."""
        return self.selected_random if self.is_selected else self.random_candidates

    @property
    def fixed_norm(self) -> Norm:
        terms = self.schema.terms_of(self.design.fixed.columns)
        return Norm() if self.fixed_metric is None else TermNorm(terms, self.fixed_metric)

    @property
    def fixed_names(self) -> list[str]:
        """Those of the selected columns, the intercept first."""
        return self.schema.names_of(self.design.fixed.columns)

    def scaled_combinations(self, weights: Array) -> tuple[Array, Array]:
        """Rows of weights on ``fixed_names``, as weights on ``coef`` and a constant for each."""
        columns = self.design.fixed
        on_intercept = weights @ (columns.columns == INTERCEPT)
        return (
            weights - on_intercept[:, None] * columns.centre
        ) / columns.scale, on_intercept * self.design.y_centre

    @cached_property
    def _with_intercept(self) -> Array:
        return np.array(sorted({INTERCEPT, *self.design.fixed.columns.tolist()}))

    def over_columns(self, values: Array) -> Array:
        """Values from ``user_coef``, spread over the intercept and all the schema's columns."""
        result = np.zeros(len(self.schema.columns) + 1)
        result[self._with_intercept + 1] = values
        return result

    @property
    def estimates(self) -> tuple[Array, Array]:
        """The coefficients and their standard errors, laid out by ``over_columns``."""
        variances = np.maximum(self.user_coef_cov(self.sampling_cov).diagonal(), 0.0)
        return self.over_columns(self.user_coef(self.coef)), self.over_columns(np.sqrt(variances))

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
        result = self.design.fixed.to_user_units(coef, self._with_intercept)
        result[..., 0] += self.design.y_centre * shift
        return result

    def user_coef_cov(self, cov: Array) -> Array:
        change = self.user_coef(np.eye(len(cov)), shift=False)
        return change.T.dot(cov).dot(change)
