"""The robust search under given errors, and the rows that are trusted to estimate them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._design.rows import Rows
from .._design.training import ScaledTable
from .._errors.structure import INDEPENDENT, ErrorStructure
from .._input.rows import Partitioned
from .._model.reduction import AnyReduction, reduce_rows
from .._selection.criteria import Problem
from .._selection.error_search import Estimation, Outcome, pilot_errors
from .._selection.settings import Plan
from .._selection.stages import pose_problem
from .._solvers.error_profile import ErrorFit
from .._typing import Array
from ..exceptions import InputError
from .cleaning import Cleaned, cleaned_residuals
from .clipping import Residuals
from .leverage import TRUSTED
from .quantiles import MAD_TO_SD, SKETCH_SIZE, sketch
from .scale import Huber, with_usable_scale
from .search import RobustSearch, RobustSelection

T = TypeVar("T")

_TRIMMED = 4.0  # scales, for the errors' parameters only; normal noise loses 0.1% to this


@dataclass
class RobustProblem:
    """Weighted rows under given errors, ready for a robust search."""

    scaled: ScaledTable
    full: AnyReduction
    problem: Problem
    huber: Huber
    _searches: dict[Huber, RobustSearch] = field(default_factory=dict, init=False)

    def _search(self, huber: Huber) -> RobustSearch:
        search = RobustSearch(self.scaled.rows, self.full, self.problem, huber)
        return self._searches.setdefault(huber, search)  # an earlier one may have its pilot

    def run(self, task: Callable[[RobustSearch], T]) -> tuple[T, bool]:
        """Run a task on the search. Also return whether a mean had to stand in for the MAD."""
        return with_usable_scale(lambda huber: task(self._search(huber)), self.huber)


def _strata(rows: Rows) -> Array:
    strata = None if rows.layout is None else rows.layout.strata
    return np.zeros(len(rows.y), dtype=int) if strata is None else strata


def _sizes_by_stratum(residuals: Residuals, count: int, size: int | None) -> Array:
    """Summarize the absolute studentized residuals of each stratum, for their medians."""
    sizes, strata = np.abs(residuals.values) / residuals.relative_sd, _strata(residuals.rows)
    parts = np.split(sizes[strata.argsort()], np.bincount(strata, minlength=count).cumsum()[:-1])
    return np.array([sketch(part, np.ones(len(part)), size) for part in parts], dtype=object)


def trimmed_rows(residuals: Residuals, limit: float, scales: Array) -> Rows:
    """Give a frequency of 0 to rows beyond 4 scales and to leverage points, and trust the rest."""
    rows = residuals.rows
    kept = residuals.unclipped_sizes(limit) <= _TRIMMED * scales[_strata(rows)]
    kept &= rows.working_weight >= TRUSTED
    return replace(rows, frequency=rows.frequency * kept, working_weight=np.ones(len(kept)))


def trusted_rows(scaled: ScaledTable, cleaned: Cleaned) -> Partitioned[Rows]:
    """Return the observed rows without those beyond 4 scales and the leverage points.

    The errors' parameters are estimated from these, since clipped values would pass for measurement
    noise. A stratum is judged by its own spread where that is the wider, because its variance may
    be what is still to be found.
    """
    strata = scaled.table.spec.schema.strata
    if not scaled.table.spec.has_error_parameters:
        return scaled.rows
    residuals = cleaned_residuals(scaled.rows, cleaned)
    count = 1 if strata is None or strata.levels is None else len(strata.levels)
    sketches = residuals.total(
        _sizes_by_stratum, count, SKETCH_SIZE if residuals.local() is None else None
    )
    by_stratum = [MAD_TO_SD * each.median() if len(each.values) else 0.0 for each in sketches]
    scales = np.maximum(by_stratum, cleaned.scale) * (1 if cleaned.c < np.inf else np.inf)
    return residuals.map(trimmed_rows, cleaned.c * cleaned.scale, scales)


@dataclass(frozen=True)
class RobustOutcome(Outcome):
    """An outcome whose problem has y* as its response."""

    cleaned: Cleaned
    huber: Huber  # as it was used
    only_gross: bool


@dataclass
class RobustEstimation(Estimation):
    """The estimation in which every search is a robust one."""

    huber: Huber
    _latest: RobustProblem | None = field(default=None, init=False)

    def posed(self, errors: ErrorStructure) -> RobustProblem:
        """Return the robust problem under these errors. The latest is kept, with its pilot."""
        if errors.is_singular:  # no row could be judged against its neighbours
            raise InputError(
                f"Under correlation={errors.correlation.name!r} the errors' covariance runs to a "
                "singular matrix, as it does where few groups have all the visits, and the robust "
                "fit cannot go on. Use a simpler correlation, or fewer random effects."
            )
        if self._latest is None or self._latest.scaled.design.errors is not errors:
            self._latest = None  # before its successor takes memory
            scaled = self.scaled.with_errors(errors)
            full = reduce_rows(scaled.rows)
            problem = pose_problem(scaled, full.data, self.settings, self.on_progress)
            self._latest = RobustProblem(scaled, full, problem, self._huber_under(errors))
        return self._latest

    def _huber_under(self, errors: ErrorStructure) -> Huber:
        """Put the null scale into the units of sigma, which are those of the first stratum."""
        strata = self.scaled.table.spec.schema.strata
        if strata is None or strata.shares is None or errors.sd_ratios is None:
            return self.huber
        mean_precision = strata.shares @ errors.sd_ratios**-2
        return replace(self.huber, root_precision=self.huber.root_precision * mean_precision**0.5)

    @property
    def row_by_row(self) -> RobustProblem:
        """The problem with no correlation, in which each row is judged without its neighbours."""
        return self.posed(self._variances_alone)

    @cached_property
    def _variances_alone(self) -> ErrorStructure:
        schema = self.scaled.table.spec.schema
        if schema.strata is None and schema.power is None:
            return INDEPENDENT
        errors = self.first_errors(self.posed(INDEPENDENT).problem)
        return replace(errors, correlation=INDEPENDENT.correlation)

    def _run(
        self, errors: ErrorStructure, task: Callable[[RobustSearch], RobustSelection]
    ) -> RobustOutcome:
        posed = self.posed(errors)
        result, by_mean = posed.run(task)
        rows = trusted_rows(posed.scaled, result.cleaned)
        huber = replace(posed.huber, by_mean=by_mean)
        ordinary = posed.scaled, result.problem, result.selection, rows
        return RobustOutcome(*ordinary, result.cleaned, huber, result.only_gross)

    def search(self, errors: ErrorStructure, plan: Plan) -> Outcome:
        return self._run(errors, lambda search: search.run(plan))

    def first_errors(self, problem: Problem) -> ErrorStructure:
        """Estimate the errors twice, because some outliers show only against their neighbours."""
        errors = INDEPENDENT
        for _ in range(2):
            posed = self.posed(errors)
            rows = trusted_rows(posed.scaled, posed.run(lambda search: search.pilot.cleaned)[0])
            errors = pilot_errors(self.scaled, rows, problem)
        return errors

    def fit_full_model(self, problem: Problem, plan: Plan) -> None:
        return None

    def refit_chosen(
        self, outcome: Outcome, by_ml: ErrorFit, final: ErrorFit, plan: Plan
    ) -> Outcome:
        selection, alone = outcome.selection, replace(plan, lams=(outcome.selection.best.lam,))
        if not alone.is_unpenalized:
            reml = plan.reml and bool(plan.refit)
            assert isinstance(outcome, RobustOutcome)
            settled = self._run(
                final.errors,
                lambda search: search.refit_chosen(selection, outcome.problem, reml=reml),
            )
            return replace(settled, only_gross=outcome.only_gross)
        plain = self.search(final.errors, alone)
        return replace(plain, selection=replace(plain.selection, tried=selection.tried))
