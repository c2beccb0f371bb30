"""The parts of a fitted model's state. A field with a default is absent from older pickles."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._input.group_scales import GroupScales
from .._model.posterior import Posterior
from .._robust.residual_distribution import ResidualDistribution
from .._storage import record
from .._typing import Array
from .cluster_robust import ClusterRobust
from .covariance import Unshrunk
from .kenward_roger import KenwardRoger
from .satterthwaite import Satterthwaite
from .wald import WaldTests


@record("estimates")
@dataclass(frozen=True)
class Estimates:
    """The parameters of the selected effects, for scaled columns, and the predicted effects."""

    coef: Array
    cov_factor: Array
    sigma2: float
    effects: Posterior
    needed_random: Array | None = None  # selected, and so counted, though a variance may be 0


@record("uncertainty")
@dataclass(frozen=True)
class Uncertainty:
    """What standard errors, intervals and tests are made from."""

    coef_cov: Array
    unshrunk: Unshrunk | None = None  # if the estimates are penalized
    satterthwaite: Satterthwaite | None = None
    residuals: ResidualDistribution | None = None  # if prediction intervals are not to be normal
    adjusted: KenwardRoger | ClusterRobust | WaldTests | None = None  # for tests, if given


@record("training groups")
@dataclass(frozen=True)
class TrainingGroups:
    """The groups that the model was fitted to."""

    labels: pd.Index | None  # of the factor with the most levels
    factor_labels: list[pd.Index] | None = None  # of each factor, if there are several
    nesting: list[tuple[int, int]] | None = None  # pairs of a factor and one that it lies within
    scales: GroupScales | None = None  # the predicted effects are those of Z times these
    n_later_rows: int = 0  # that ``condition_on`` added; their new groups come last in the labels


@record("training sums")
@dataclass(frozen=True)
class TrainingSums:
    """What is kept of the training rows: their number, and sums over the selected columns."""

    n: float  # counted with their frequencies
    n_rows: int
    information: Array  # D' V^-1 D, with D = [X y]
    gram: Array  # D' W D
    fixed_variance: float  # of x' beta over the rows
    random_variance: float  # of z' b, averaged over the rows
    mean_precision: float = 1.0
    response_sums: Array | None = None  # by which two fits know that they share their rows
    plain_gram: Array | None = None  # D' W D as if the errors were independent and alike
    z_gram: Array | None = None  # Z' W Z, likewise
    row_gram: Array | None = None  # X' X with no weights but frequencies, where that differs
    error_variance: float | None = None  # over sigma^2, averaged, if a power makes it differ
    visit_variances: Array | None = None  # the same for the rows at each visit


@record("criteria")
@dataclass(frozen=True)
class Criteria:
    """How well the model fits, for its number of parameters."""

    deviance: float
    df: int
    reml: bool  # whether ``deviance`` is REML's; ``criterion`` is always by ML
    criterion_name: str
    criterion: float
    ml_deviance: float = np.nan


@record("final penalty")
@dataclass(frozen=True)
class FinalPenalty:
    """The penalty at which the model was selected, as the diagnostics need it."""

    lam: float
    bound: float  # the EM algorithm's own tuning value
    penalized: Array  # a mask of the selected fixed effects
    fixed_metric: Array | None = None  # that of the terms' sizes, if a term has several columns
    penalty_curvature: Array | None = None  # in beta, times sigma^2


@record("search")
@dataclass(frozen=True)
class SearchLog:
    """How the search ran, which models it tried, and which of its losses deserve a warning."""

    method: str
    refit: bool | str
    converged: bool
    n_iter: int
    path: dict[str, Array]  # the columns of ``path_``
    coef_path: Array  # over the entries of ``coef_``, in the user's units
    random_sd_path: Array  # over the random candidates, in the user's units
    scaled_coef_path: Array  # the same two for scaled columns, where effects can be compared
    scaled_sd_path: Array
    near_misses: list[tuple[Array, float]] | None = None  # dropped columns, and their joint p-value
    lost_strata: list[tuple[str, Array]] | None = None  # as in :func:`dropped_strata`
