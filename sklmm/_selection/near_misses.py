"""Dropped terms that a test would keep.

BIC charges log N for every column, which a factor of many levels may not repay even where its F
test is clear. That holds most for a factor that varies only between a few groups.
"""

from scipy.special import chdtrc

from .._solvers.problem import Model
from .._typing import Array
from .criteria import Problem

_LEVEL = 0.01  # for each term, however many others were dropped


def near_misses(problem: Problem, model: Model) -> list[tuple[Array, float]]:
    """List the dropped terms that a score test finds, as masks of columns with their p-values."""
    terms, current = problem.terms, problem.terms_of(model)
    dropped = () if terms.is_plain else sorted(set(terms.fixed.tolist()) - current)
    masks = [terms.masks(terms.with_needs([term]) - current)[0] for term in dropped]
    if not (masks := [mask for mask in masks if mask.sum() > 1]):
        return []
    chi_square_of = problem.tests_at(model).of_columns
    tests = [(mask, float(chdtrc(mask.sum(), chi_square_of(mask)[1]))) for mask in masks]
    return sorted((test for test in tests if test[1] < _LEVEL), key=lambda test: test[1])
