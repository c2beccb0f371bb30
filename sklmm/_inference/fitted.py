"""The fitted state: all that prediction, summaries, diagnostics and pickles need."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._design.aliases import Aliases
from .._design.covariance import PATTERNS, pattern_of
from .._design.scaling import Design
from .._design.spec import ModelSpec
from .._errors.structure import ErrorStructure
from .._families.distributions import Family
from .._input.encoding import Variable
from .._input.factors import factor_of
from .._input.schema import INTERCEPT, Schema
from .._model.crossing import too_large_for
from .._robust.residual_distribution import ResidualDistribution
from .._robust.state import RobustState
from .._solvers.norms import Norm, TermNorm
from .._storage import record
from .._typing import Array
from .covariates import CovariateSummary
from .records import (
    Criteria,
    Estimates,
    FinalPenalty,
    SearchLog,
    TrainingGroups,
    TrainingSums,
    Uncertainty,
)
from .series import Series

_PARTS = {
    "estimates": Estimates,
    "uncertainty": Uncertainty,
    "groups": TrainingGroups,
    "sums": TrainingSums,
    "criteria": Criteria,
    "penalty": FinalPenalty,
    "search": SearchLog,
}


def _in_parts(stored: dict[str, Any]) -> dict[str, Any]:
    """Read formats 1 and 2, which held the fields of all the parts side by side."""
    for name, part in _PARTS.items() if "coef" in stored else ():
        present = [each.name for each in fields(part) if each.name in stored]
        stored[name] = part(**{each: stored.pop(each) for each in present})
    return stored


def _by_label(weights: Array, labels: pd.Index) -> pd.Series:
    """Label the training groups' weights. Groups that were conditioned on later have none."""
    return pd.Series(weights, labels[: len(weights)], float, "weight")


@record("fitted", upgrade=_in_parts)
@dataclass(frozen=True)
class Fitted:
    """The selected model. Its estimates are for the scaled columns of ``design``."""

    schema: Schema
    random_candidates: Array
    diagonal: bool  # whether the user asked for a diagonal covariance
    design: Design  # the selected columns, and the errors' structure
    estimates: Estimates
    uncertainty: Uncertainty
    groups: TrainingGroups
    sums: TrainingSums
    criteria: Criteria
    penalty: FinalPenalty
    search: SearchLog
    aliases: Aliases | None = None  # columns that were dropped because others imply them
    series: Series | None = None  # the training residuals, if the errors are correlated
    robust: RobustState | None = None
    beside: tuple[str, float] | None = None  # in a hybrid: the other part's class, and its weight
    covariates: CovariateSummary | None = None
    y_name: str = "y"  # unless a formula states the response
    mean_model: "Fitted | None" = None  # under variance_power="fitted", the one whose means were v
    family: Family | None = None  # with any shape, if the response is not normal; sigma is then 1
    n_points: int = 1  # of its quadrature
    laplace_caveat: str = ""  # in words, where that approximation is rough
    separation_caveat: str = ""  # in words, where a ridge keeps the coefficients finite

    def require_dense_blocks(self, work: str) -> None:
        """Refuse some work if the factors were too large to solve exactly."""
        if self.estimates.effects.is_iterative:
            names, labels, _ = zip(*self.factors, strict=True)
            raise too_large_for(work, list(names), list(map(len, labels)))

    def with_residuals(self, residuals: ResidualDistribution) -> "Fitted":
        """Return this fit with prediction intervals that follow these residuals."""
        return replace(self, uncertainty=replace(self.uncertainty, residuals=residuals))

    @property
    def is_singular(self) -> bool:
        """Whether the covariance of the selected random effects lacks full rank."""
        return self.estimates.cov_factor.shape[1] < len(self.estimates.cov_factor)

    @property
    def factors(self) -> list[tuple[str, pd.Index, Array]]:
        """Each factor's name, its labels, and a mask of its random candidates."""
        if self.groups.factor_labels is None:
            known = self.groups.labels
            labels = pd.Index([]) if known is None else known.rename(self.schema.group_name)
            return [
                (self.schema.group_name, labels, np.ones(len(self.random_candidates), dtype=bool))
            ]
        effect_factors = factor_of(self.random_candidates)
        pairs = enumerate(zip(self.schema.factors, self.groups.factor_labels, strict=True))
        return [
            (each.name, labels.rename(each.name), effect_factors == k)
            for k, (each, labels) in pairs
        ]

    @property
    def group_weights(self) -> list[pd.Series]:
        """The groups' weights, by factor. They are 1 if the fit did not weigh groups."""
        groups = self.robust and self.robust.groups
        return [
            _by_label(groups.weights[k] if groups else np.ones(len(labels)), labels)
            for k, (_, labels, _) in enumerate(self.factors)
        ]

    @property
    def outlying_groups(self) -> list[tuple[str, pd.Series]]:
        """The weights below 1, lowest first, with the factor and the reason in words."""
        if self.robust is None or (groups := self.robust.groups) is None:
            return []
        return [
            (
                f"{name!r}, for {reason}",
                _by_label(weights, labels)[weights < 1].sort_values(kind="stable"),
            )
            for k, (name, labels, _) in enumerate(self.factors)
            for reason, weights in [
                ("their random effects", groups.of_effects[k]),
                ("their noise", groups.of_noise[k]),
            ]
            if (weights < 1).any()
        ]

    @property
    def outermost(self) -> int:
        """The position of the factor with the fewest levels."""
        return int(np.argmin([len(labels) for _, labels, _ in self.factors]))

    @property
    def errors(self) -> ErrorStructure:
        return self.design.errors

    @property
    def needs_groups(self) -> bool:
        """Whether a row's group bears on its prediction."""
        return self.groups.labels is not None and (
            len(self.random_candidates) > 0 or self.series is not None
        )

    @property
    def response_mean(self) -> float:
        """The mean of the training responses. The oldest pickles have only the centre of them."""
        sums = self.sums.response_sums
        return self.design.y_centre if sums is None else float(sums[3])

    @property
    def response_name(self) -> str:
        stated = self.schema.generalized or (self.schema.encoding and self.schema.encoding.response)
        return stated.name if stated else self.y_name

    @property
    def is_beside_estimator(self) -> bool:
        """Whether a hybrid's estimator took a part out of the response."""
        return self.beside is not None and self.beside[1] > 0

    @property
    def is_weighted(self) -> bool:
        return self.sums.n != self.sums.n_rows or not math.isclose(self.sums.mean_precision, 1)

    @property
    def data_gram(self) -> Array:
        """The cross-products ``D' W D`` as they describe the columns, with no error structure."""
        return self.sums.gram if self.sums.plain_gram is None else self.sums.plain_gram

    @property
    def mean_error_variance(self) -> float:
        """The residual variance, averaged over the training rows' strata and precisions."""
        strata, ratios = self.schema.strata, self.errors.sd_ratios
        relative = 1.0 if strata is None or ratios is None else float(strata.shares @ ratios**2)
        relative = self.sums.error_variance or relative
        return self.estimates.sigma2 * relative / self.sums.mean_precision

    @property
    def strata(self) -> Variable | None:
        """The column whose levels each have a residual variance in this fit."""
        return self.schema.strata_under(self.errors.correlation)

    @property
    def user_sigma2(self) -> float:
        """The residual variance in the first stratum, where any variance covariate is 1."""
        return self.estimates.sigma2 * self.errors.variance_at_one

    @property
    def error_cov(self) -> pd.DataFrame | None:
        """The errors' covariance at a weight of 1, visits by visits."""
        visits, variances = self.schema.visits, self.sums.visit_variances
        if visits is None or variances is None:
            return None
        first, second = np.repeat(visits.times, len(visits)), np.tile(visits.times, len(visits))
        correlation = np.where(first == second, 1.0, self.errors.correlation.between(first, second))
        sds = np.sqrt(self.estimates.sigma2 * variances)
        cov = correlation.reshape(len(visits), -1) * np.outer(sds, sds)
        return pd.DataFrame(cov, visits.labels.copy(), visits.labels.copy())

    @property
    def spec(self) -> ModelSpec:
        """The candidates and the pattern of covariance that the model was chosen from."""
        covariance = PATTERNS["diagonal" if self.diagonal else "full"]
        if self.schema.blocks is not None:
            covariance = pattern_of(self.schema.blocks_of(self.random_candidates))
        has_intercept = INTERCEPT in self.design.fixed.columns
        return ModelSpec(self.schema, self.random_candidates, covariance, has_intercept)

    @property
    def sampling_cov(self) -> Array:
        """The covariance behind the standard errors, which a penalty must not shrink."""
        if self.uncertainty.adjusted is not None:
            return self.uncertainty.adjusted.cov
        return (self.uncertainty.unshrunk or self.uncertainty).coef_cov

    @property
    def is_selected(self) -> bool:
        """Whether the data had a say in which effects are in the model."""
        has_compared = len(self.search.path["lam"]) > 1 or self.search.refit == "stepwise"
        return bool(self.penalty.lam) or has_compared

    @property
    def selected_random(self) -> Array:
        """The columns of the selected random effects, with any parent whose variance is 0."""
        needed = self.estimates.needed_random
        return self.design.random.columns if needed is None else needed

    @property
    def counted_random(self) -> Array:
        """The random effects that a test counts, with stated or kept ones estimated as 0."""
        candidates = self.random_candidates
        if not self.is_selected:
            return candidates
        return candidates[np.isin(candidates, [*self.selected_random, *self.spec.kept_random])]

    @property
    def fixed_norm(self) -> Norm:
        terms = self.schema.terms_of(self.design.fixed.columns)
        metric = self.penalty.fixed_metric
        return Norm() if metric is None else TermNorm(terms, metric)

    @property
    def fixed_names(self) -> list[str]:
        """The names of the selected fixed columns, with the intercept first."""
        return self.schema.names_of(self.design.fixed.columns)

    def scaled_combinations(self, weights: Array) -> tuple[Array, Array]:
        """Turn rows of weights on ``fixed_names`` into weights on ``coef``, and a constant for
        each.
        """
        columns = self.design.fixed
        on_intercept = weights @ (columns.columns == INTERCEPT)
        return columns.combinations(weights), on_intercept * self.design.y_centre

    @cached_property
    def _with_intercept(self) -> Array:
        return np.array(sorted({INTERCEPT, *self.design.fixed.columns.tolist()}))

    def over_columns(self, values: Array) -> Array:
        """Spread values from ``user_coef`` over the intercept and all the schema's columns."""
        result = np.zeros(len(self.schema.columns) + 1)
        result[self._with_intercept + 1] = values
        return result

    @property
    def coef_and_errors(self) -> tuple[Array, Array]:
        """The coefficients and their standard errors, laid out by ``over_columns``."""
        variances = np.maximum(self.user_coef_cov(self.sampling_cov).diagonal(), 0.0)
        return self.over_columns(self.user_coef(self.estimates.coef)), self.over_columns(
            np.sqrt(variances)
        )

    @property
    def random_names(self) -> list[str]:
        return self.schema.names_of(self.random_candidates)

    @property
    def user_cov_factor(self) -> Array:
        """A factor of the covariance of the random candidates, in the user's units."""
        factor = self.design.random.to_user_units(
            self.estimates.cov_factor.T, self.random_candidates
        )
        return factor.T * self.estimates.sigma2**0.5

    def user_coef(self, coef: Array, *, shift: bool = True) -> Array:
        """Turn scaled coefficients into the user's: the intercept, then one for each selected
        column.
        """
        result = self.design.fixed.to_user_units(coef, self._with_intercept)
        result[..., 0] += self.design.y_centre * shift
        return result

    def user_coef_cov(self, cov: Array) -> Array:
        """Turn a covariance of the scaled coefficients into one of ``user_coef``."""
        return self.user_coef(self.user_coef(cov, shift=False).T, shift=False)
