"""confint: profile-likelihood intervals for the standard deviations and the correlations.

An interval holds the values that a quantity takes where the ML deviance is within a chi-square
quantile of its minimum. So each end is found directly, as the least or the greatest value of the
quantity in that region (Venzon and Moolgavkar, 1988).
"""

import itertools
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import chdtri

from .._design.training import ScaledTable
from .._estimators.base import fitted_state
from .._estimators.wrappers import unwrap_mixed
from .._inference.fitted import Fitted
from .._inference.hypotheses import labelled
from .._input.arguments import number
from .._input.factors import column_of, factor_of
from .._model.linalg import cholesky_of_gram
from .._parallel import run_all
from .._selection.error_choice import coordinates_for
from .._selection.identification import variances_are_identified
from .._solvers.error_coordinates import ErrorCoordinates
from .._solvers.error_profile import ErrorProfile
from .._solvers.normal import NormalLikelihood, sums_of
from .._threads import one_blas_thread
from .._typing import Array
from ..exceptions import InputError, warn
from .generalized import GeneralizedDeviance, read_generalized_training
from .training import ChosenModel, read_training

_OFF_BOUNDARY = 0.3  # standard errors by which a start leaves a singular covariance
_ON_THE_EDGE = 1e-3  # how far an end's deviance may be from the limit
_ZERO = 1e-3  # of a standard deviation's upper end: a lower end this small is the boundary


@dataclass(frozen=True)
class Deviance:
    """The ML deviance at the best beta, in the entries of L, log sigma and the errors' own."""

    profile: ErrorProfile
    coordinates: ErrorCoordinates
    entries: tuple[Array, Array]

    has_sigma = True
    step = 1e-5  # in a parameter, for the curvature by differences

    @property
    def covariate(self) -> Any:
        return self.coordinates.covariate

    def factor(self, parameters: Array) -> Array:
        """Return L."""
        factor = np.zeros((self.profile.objective.matrices.n_random,) * 2)
        factor[self.entries] = parameters[: len(self.entries[0])]
        return factor

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """Return the deviance and its gradient."""
        count, objective = len(self.entries[0]), self.profile.objective
        sigma = float(np.exp(np.clip(parameters[count], -300, 300)))
        position = np.clip(parameters[count + 1 :], *self.coordinates.bounds.T)
        if len(position):
            objective = self.profile.objective_at(self.coordinates.structure(position))
        data = sums_of(objective.likelihood)
        objective = replace(objective, likelihood=NormalLikelihood(data, fixed_sigma=sigma))
        point = objective.at(self.factor(parameters))
        in_factor = objective.gradient(point).values[self.entries] if count else np.zeros(0)
        in_errors = (
            self.profile.gradient(self.coordinates, position, point) if len(position) else position
        )
        in_errors = in_errors * (position == parameters[count + 1 :])
        return point.deviance, 2 * np.r_[
            in_factor, data.n - point.residual_squares / sigma**2, in_errors
        ]


AnyDeviance = Deviance | GeneralizedDeviance


@dataclass(frozen=True)
class Quantity:
    """log sigma or log shape; the variance of a combination of the effects; or a correlation."""

    name: str
    combinations: Array

    def __call__(self, deviance: AnyDeviance, parameters: Array) -> tuple[float, Array]:
        """Return its value and its gradient."""
        count, gradient = len(deviance.entries[0]), np.zeros(len(parameters))
        if not len(self.combinations):
            gradient[count] = 1.0
            if (covariate := deviance.covariate) is not None:  # sigma where it is 1
                gradient[-1] = -covariate.log_mean / covariate.log_sd
            return float(parameters @ gradient), gradient
        rows = self.combinations @ deviance.factor(parameters)
        if len(rows) == 1 and not deviance.has_sigma:
            value, in_rows = float(rows[0] @ rows[0]), 2 * rows
        elif len(rows) == 1:
            sigma2 = np.exp(2 * np.clip(parameters[count], -100, 100))
            value, in_rows = sigma2 * float(rows[0] @ rows[0]), 2 * sigma2 * rows
            gradient[count] = 2 * value
        else:
            norms = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-150)
            value = float(np.vdot(*(unit := rows / norms)))
            in_rows = (unit[::-1] - value * unit) / norms
        gradient[:count] = (self.combinations.T @ in_rows)[deviance.entries]
        return value, gradient

    def in_units(self, value: float) -> float:
        """Turn a value into a standard deviation or a correlation."""
        if not np.isfinite(value):
            return value
        if len(self.combinations) == 0:
            return float(np.exp(value))
        return max(value, 0.0) ** 0.5 if len(self.combinations) == 1 else min(max(value, -1), 1)


@dataclass(frozen=True)
class Region:
    """The parameters whose deviance is within a limit of the least, in axes of standard errors."""

    deviance: AnyDeviance
    centre: Array
    least: float
    axes: Array
    limit: float

    @classmethod
    def of(cls, chosen: ChosenModel, alpha: float) -> "Region":
        """Fit a normal model by ML, and lay the region around that."""
        fit, choice = (
            chosen.fit(chosen.random, reml=False),
            chosen.choice(chosen.random, reml=False),
        )
        point, covariance = fit.minimum.point, chosen.problem.covariance.on(chosen.random)
        coordinates = coordinates_for(choice.schema, fit.errors.correlation)
        deviance = Deviance(choice.profile, coordinates, covariance.entries(len(chosen.random)))
        cov = covariance.project(point.cov_factor @ point.cov_factor.T)
        factor = cholesky_of_gram(cov + 1e-14 * np.eye(len(cov)))
        centre = np.r_[
            factor[deviance.entries], np.log(point.sigma), coordinates.position(fit.errors)
        ]
        return cls.around(deviance, centre, alpha)

    @classmethod
    def around(cls, deviance: AnyDeviance, centre: Array, alpha: float) -> "Region":
        """Measure the curvature at the minimum."""
        (least, gradient), factor = deviance(centre), deviance.factor(centre)
        sizes = np.ones(len(centre))
        sizes[: len(deviance.entries[0])] += np.linalg.norm(factor, axis=1)[deviance.entries[0]]
        hessian = np.array(
            [
                (deviance(centre + step)[1] - gradient) * sizes / deviance.step
                for step in deviance.step * np.diag(sizes)
            ]
        )
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 4)
        return cls(
            deviance,
            centre,
            least,
            sizes[:, None] * axes / np.sqrt(np.maximum(curvatures, 1.0)),
            chdtri(1, alpha),
        )

    def _off_boundary(self) -> Array:
        """Return a nearby point with no zero on the diagonal of L, where gradients would vanish."""
        at = np.flatnonzero(self.deviance.entries[0] == self.deviance.entries[1])
        change = np.zeros(len(self.centre))
        change[at] = np.maximum(
            _OFF_BOUNDARY * np.linalg.norm(self.axes[at], axis=1) - self.centre[at], 0.0
        )
        return np.linalg.solve(self.axes, change)

    def end(self, quantity: Quantity, sign: int) -> float:
        """Return the least (-1) or the greatest (1) value of a quantity, or NaN on failure."""

        @lru_cache(maxsize=1)
        def slack(place: tuple) -> tuple[float, Array]:
            value, gradient = self.deviance(self.centre + self.axes @ place)
            return (self.limit + self.least - value) / 2, -gradient @ self.axes / 2

        def target(place: Array, scale: float = 1.0) -> tuple[float, Array]:
            value, gradient = quantity(self.deviance, self.centre + self.axes @ place)
            return -sign * value * scale, -sign * gradient @ self.axes * scale

        def is_inside(place: Array) -> bool:
            return slack(tuple(place))[0] > -_ON_THE_EDGE

        inside = {
            "type": "ineq",
            "fun": lambda at: slack(tuple(at))[0],
            "jac": lambda at: slack(tuple(at))[1],
        }
        start = self._off_boundary()
        slope = target(start)[1]
        steepness = max(float(np.linalg.norm(slope)), 1e-300)
        for reach in (1.0, 0.3, 0.05):
            place = start - reach * self.limit**0.5 * slope / steepness
            while slack(tuple(place))[0] < -self.limit and np.abs(place).max() > 1e-6:
                place = place / 2
            place = place if target(place)[0] < target(start)[0] else start
            scale = self.limit**0.5 / max(float(np.linalg.norm(target(place)[1])), steepness)
            with np.errstate(all="ignore"):
                found = optimize.minimize(
                    target,
                    place,
                    (scale,),
                    "SLSQP",
                    True,
                    bounds=[(-100, 100)] * len(place),
                    constraints=inside,
                    options={"ftol": 1e-7, "maxiter": 300},
                )
            if found.status in (0, 8) and is_inside(found.x):
                return (
                    sign * np.inf
                    if np.abs(found.x).max() > 99 and len(quantity.combinations) < 2 and sign > 0
                    else -sign * target(found.x)[0]
                )
        return np.nan


def _interval(region: Region, quantity: Quantity) -> list[float]:
    with one_blas_thread():
        lower, upper = (quantity.in_units(region.end(quantity, sign)) for sign in (-1, 1))
    return [
        0.0 if len(quantity.combinations) == 1 and lower < _ZERO * upper < np.inf else lower,
        upper,
    ]


def _quantities(
    fitted: Fitted, table: ScaledTable, random: Array
) -> tuple[list[Quantity], dict[tuple[int, int], Quantity]]:
    """Return the effects' variances in the user's units, and the correlations by pair of them."""
    schema, scaled = fitted.schema, table.design.random.select(random)
    columns, count = scaled.columns, len(scaled)
    candidates = fitted.random_candidates
    rows = scaled.to_user_units(np.eye(count), candidates).T[np.isin(candidates, columns)]
    together = table.covariance.on(random).project(np.ones((count, count)))
    names = schema.names_of(column_of(columns))
    bars = [f" | {fitted.factors[max(k, 0)][0]}" for k in factor_of(columns).tolist()]
    correlations = {
        (a, b): Quantity(f"cor({names[a]}, {names[b]}{bars[a]})", rows[[a, b]])
        for a, b in itertools.combinations(range(count), 2)
        if together[a, b]
    }
    return [Quantity(f"sd({names[a]}{bars[a]})", rows[[a]]) for a in range(count)], correlations


def _estimates(fitted: Fitted, columns: Array, pairs: list[tuple[int, int]]) -> list[float]:
    """Return the model's own standard deviations and correlations."""
    factor = fitted.user_cov_factor[np.isin(fitted.random_candidates, columns)]
    sds = np.linalg.norm(factor, axis=1)
    unit = factor / np.where(sds > 0, sds, np.nan)[:, None]
    return [
        *sds,
        *(unit[a] @ unit[b] if sds[a] * sds[b] else np.nan for a, b in pairs),
    ]


def _dispersion(fitted: Fitted) -> dict[str, float]:
    """Return sigma, or any shape, under its name in the table."""
    if fitted.family is not None:
        shape = fitted.family.estimated_shape
        return {} if shape is None else {"shape": shape}
    strata = fitted.strata
    where = (
        "" if strata is None or strata.levels is None else f" | {strata.name} = {strata.levels[0]}"
    )
    return {f"sd(residual{where})": fitted.user_sigma2**0.5}


def _region(model: Any, table: tuple, alpha: float) -> tuple[Region, ScaledTable, Array]:
    """Return a model's region, with its candidates and the places of its random effects."""
    if unwrap_mixed(model).is_generalized:
        training = read_generalized_training("confint", model, *table)
        candidate = training.unpenalized()
        deviance = GeneralizedDeviance(candidate.objective)
        region = Region.around(deviance, deviance.position(candidate.mode_in_memory), alpha)
        return region, training.search.scaled, training.random
    chosen = read_training("confint", model, *table).chosen()
    tests = chosen.fitted.uncertainty.satterthwaite
    if (tests and tests.errors_unidentified) or not variances_are_identified(
        chosen.problem, chosen.random
    ):
        raise InputError(
            "These rows cannot tell the model's variances apart, as its fit warned, so they have "
            "no profiles. Use fewer random effects. For a covariance over visits, use time= with "
            "correlation='unstructured' and no random effect."
        )
    return Region.of(chosen, alpha), chosen.scaled, chosen.random


def confint(
    model: Any,
    data: Any,
    y: Any = None,
    *,
    alpha: float = 0.05,
    groups: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: int = False,
) -> pd.DataFrame:
    """Give profile-likelihood intervals for the standard deviations and the correlations.

    As in lme4, it is the ML deviance that is profiled, even after REML. The other parameters of the
    errors are estimated along the way. A robust fit is profiled without its gross
    outliers and leverage points.

    Parameters
    ----------
    model : a fitted mixed model, or a Pipeline or search that ends in one
        Its selection is held, and its penalty is left out.
    data, y, groups, sample_weight
        The training data, as the fit was given it. A formula with a left side needs no y.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    DataFrame
        The model's own ``estimate``, with ``lower`` and ``upper``, for each random effect's
        standard deviation, each correlation, and the residual's standard deviation or the family's
        shape. Where a standard deviation may be 0, its correlations may be anything.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_sleepstudy().frame
    >>> model = sklmm.lmer("reaction ~ days + (days | subject)", data)
    >>> sklmm.confint(model, data).round(1)
                                    estimate  lower  upper
    sd(intercept | subject)             24.7   14.4   37.7
    sd(days | subject)                   5.9    3.8    8.8
    cor(intercept, days | subject)       0.1   -0.5    0.7
    sd(residual)                        25.6   22.9   28.9
    """
    alpha = number("alpha", alpha, "between 0 and 1", lambda value: 0 < value < 1)
    with one_blas_thread():
        region, scaled, random = _region(model, (data, y, groups, sample_weight), alpha)
    fitted = fitted_state(unwrap_mixed(model).model)

    def intervals(quantities: list[Quantity]) -> dict[str, list[float]]:
        jobs, cure = [(region, each) for each in quantities], "Use fewer random effects."
        ends = run_all(
            _interval,
            jobs,
            n_jobs=n_jobs,
            verbose=verbose and bool(jobs),
            title="Profiles",
            cure=cure,
        )
        return {each.name: pair for each, pair in zip(quantities, ends, strict=True)}

    (sds, correlations), dispersion = _quantities(fitted, scaled, random), _dispersion(fitted)
    ends = intervals([*sds, *(Quantity(name, np.zeros((0, len(sds)))) for name in dispersion)])
    ends |= intervals(
        [each for pair, each in correlations.items() if all(ends[sds[k].name][0] for k in pair)]
    )
    names = [each.name for each in [*sds, *correlations.values()]] + [*dispersion]
    table = pd.DataFrame([ends.get(name, [-1.0, 1.0]) for name in names], names, ["lower", "upper"])
    if failed := table.index[table.isna().any(axis=1)].tolist():
        warn(
            f"An end of the profile was not found for {', '.join(failed)}, and is NaN. Use "
            "sklmm.model_selection.bootstrap, or fewer random effects."
        )
    estimates = _estimates(fitted, scaled.design.random.columns[random], list(correlations))
    table.insert(0, "estimate", [*estimates, *dispersion.values()])
    return labelled(table, fitted)
