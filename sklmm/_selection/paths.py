"""A path from each optimum of the full model that could lead to the best selection.

A path stays with the optimum that it starts from. Where slopes within and between groups are
opposed, the full model's better optimum need not be that of the smaller models.
"""

import itertools
from collections.abc import Callable, Iterator

from .._solvers.problem import Model
from .criteria import Problem
from .path import Path
from .pilot import fit_pilot, pilot_at

_FAR = 9.0  # a squared distance between coefficients, in standard errors


def _may_lead_to_best_selection(problem: Problem, best: Model, other: Model) -> bool:
    """Tell whether another optimum has other coefficients, and is worse by less than the costs.

    Dropping terms could then make up for its deviance.
    """
    if other.deviance > problem.criterion(best):
        return False
    return problem.tests_at(best).squared_distance(other.coef - best.coef) > _FAR


class Paths:
    """The ``Method`` that a search runs on: the paths from the pilot's optima, mostly just one.

    Where there are several, each lam takes the fit with the lowest criterion.
    """

    def __init__(self, problem: Problem, start: Model | None = None) -> None:
        """Fit the pilot. With a start it has one optimum, and so there is one path."""
        pilot = fit_pilot(problem, start)
        others = [
            pilot_at(problem, each, pilot.random)
            for each in pilot.model.other_optima or ()
            if _may_lead_to_best_selection(problem, pilot.model, each)
        ]
        self.pilot, self._criterion = pilot.model, problem.criterion
        self._paths = [Path(problem, each) for each in [pilot, *others]]

    def report_to(self, on_progress: Callable[[], object]) -> None:
        """Report the progress of further rungs to another caller."""
        for path in self._paths:
            path.report_to(on_progress)

    def _best(self, models: list[Model]) -> Model:
        return min(models, key=self._criterion) if models[1:] else models[0]

    def grid(self, bounds: tuple[float, ...] | None) -> Iterator[Model]:
        return (self._best([each.rung(k) for each in self._paths]) for k in itertools.count())

    def is_exhausted(self, model: Model, is_hopeless: bool) -> bool:
        return is_hopeless or self._paths[0].is_empty(model)

    def polish(self, model: Model) -> Model:
        return self.at(model.lam)

    def at(self, lam: float, *, polish: bool = True) -> Model:
        return self._best([each.at(lam, polish=polish) for each in self._paths])
