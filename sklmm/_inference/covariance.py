"""The covariance of the fixed effects' estimates."""

from collections.abc import Callable
from dataclasses import dataclass

from .._model.linalg import invert_gram
from .._model.marginal import ModelData
from .._selection.criteria import Problem
from .._selection.search import Selection
from .._selection.settings import Plan
from .._selection.unpenalized import fit_selection
from .._solvers.problem import Model
from .._storage import record
from .._typing import Array

CoefCov = Callable[[ModelData, Model], Array]


@record("unshrunk")
@dataclass(frozen=True)
class Unshrunk:
    """The fixed effects of a penalized fit's selection, estimated with no penalty."""

    coef: Array
    coef_cov: Array
    reml: bool


def model_based_cov(data: ModelData, model: Model) -> Array:
    """Return ``sigma^2 (X' V^-1 X)^-1`` for a model's selected effects."""
    selected = data.select(model.fixed, model.random)
    information = selected.at(model.cov_factor[model.random]).information
    return model.sigma2 * invert_gram(information[:-1, :-1])


def without_penalty(problem: Problem, selection: Selection, plan: Plan) -> Model:
    """Return the fit that a model's tests and intervals rest on: itself, if it has no penalty."""
    if plan.refit or not (model := selection.final).lam:
        return selection.final
    return fit_selection(problem, model, reml=plan.reml, second=selection.pilot_if_starts_agree)
