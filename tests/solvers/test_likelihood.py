"""The solvers and the search reach a model through its likelihood alone."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sklmm._design.covariance import PATTERNS
from sklmm._design.terms import Terms
from sklmm._selection.criteria import Criterion, Problem
from sklmm._selection.search import select_model
from sklmm._selection.settings import Plan
from sklmm._solvers.geometry import geometry_of
from sklmm._solvers.hessian import hessian_at
from sklmm._solvers.newton import Control, minimize
from sklmm._solvers.objective import Objective
from sklmm._solvers.penalty import Penalty
from sklmm._solvers.problem import Candidates
from sklmm._solvers.starts import cold_start

from .. import dense
from ..model.test_marginal import normal_likelihood, panel_rows

CONTROL = Control(1e-8, 200)
LOWER = np.tril_indices(3)


def noisy_rows():
    """Their residual standard deviation is far from 1, so holding it there matters."""
    rows, labels, _ = panel_rows()
    return replace(rows, y=2.5 * rows.y), labels


def dense_deviance(rows, labels, coef, factor):
    return dense.deviance(rows.y - rows.x @ coef, rows.z, labels, factor @ factor.T, 1.0)


@pytest.mark.parametrize("weight", [0.0, 1.5])
def test_a_fit_with_sigma_held_at_one_is_the_dense_optimum(weight):
    rows, labels = noisy_rows()
    penalty = Penalty(np.array([0.0, weight, weight]), np.array([0.0, weight, 0.0]))
    objective = Objective(normal_likelihood(rows, fixed_sigma=1.0), PATTERNS["full"], penalty)
    point = minimize(objective, cold_start(objective), CONTROL).point

    def dense_objective(values):
        coef, factor = values[:3], np.zeros((3, 3))
        factor[LOWER] = values[3:]
        charge = penalty.fixed @ abs(coef) + penalty.random @ np.linalg.norm(factor, axis=1)
        return dense_deviance(rows, labels, coef, factor) / 2 + charge

    start = np.r_[np.linalg.lstsq(rows.x, rows.y, rcond=None)[0], np.eye(3)[LOWER]]
    best = optimize.minimize(dense_objective, start, method="BFGS")
    assert point.sigma == 1
    assert point.deviance == pytest.approx(
        dense_deviance(rows, labels, point.coef, point.cov_factor)
    )
    assert point.value == pytest.approx(best.fun, abs=1e-6)
    assert_allclose(point.coef, best.x[:3], atol=1e-3)
    free = replace(objective, likelihood=normal_likelihood(rows))
    assert minimize(free, cold_start(free), CONTROL).point.value < point.value - 10


@pytest.mark.parametrize("reml", [False, True])
def test_the_hessian_with_sigma_held_is_the_second_difference(reml):
    likelihood = normal_likelihood(noisy_rows()[0], fixed_sigma=1.0, reml=reml)
    objective = Objective(likelihood, PATTERNS["full"], Penalty(np.zeros(3), np.ones(3)))
    factor, free = geometry_of(objective.covariance).canonical(objective, panel_rows()[2])
    point, step = objective.at(factor), np.zeros((3, 3))
    step[free] = direction = 1e-4 * np.random.default_rng(0).normal(size=6)
    difference = objective.at(factor + step).value + objective.at(factor - step).value
    hessian = hessian_at(objective, point, objective.gradient(point), free)
    assert direction @ hessian @ direction == pytest.approx(difference - 2 * point.value, rel=1e-4)


@dataclass(frozen=True)
class Opaque:
    """A likelihood that offers the protocol and nothing else."""

    inner: object

    def __getattr__(self, name):
        if name not in (
            "matrices",
            "profile",
            "profile_again",
            "score",
            "hessian",
            "working_model",
        ):
            raise AttributeError(name)
        return getattr(self.inner, name)

    def select(self, fixed, random):
        return Opaque(self.inner.select(fixed, random))

    def with_reml(self, reml):
        return self

    def by_factor(self):
        return [(effects, Opaque(each)) for effects, each in self.inner.by_factor()]


def test_a_whole_search_runs_on_another_likelihood_and_ends_at_the_dense_deviance():
    rows, labels, _ = panel_rows()
    idle = np.random.default_rng(0).normal(size=len(labels))
    rows = replace(rows, x=np.c_[rows.x, idle])
    covariance, terms = PATTERNS["full"], Terms(np.arange(4), np.arange(4, 7), {})
    problem = Problem(
        likelihood=Opaque(normal_likelihood(rows, fixed_sigma=1.0)),
        fixed=Candidates(np.arange(4) == 0, np.arange(4)),
        random=Candidates(np.zeros(3, dtype=bool), np.arange(3)),
        covariance=covariance,
        control=CONTROL,
        criterion=Criterion(np.log(len(labels)), 0.0, 0.0, covariance, terms, True, 0),
        terms=terms,
    )
    model = select_model(problem, Plan("path", None, None, "stepwise", False)).final
    assert model.sigma2 == 1
    assert model.fixed.tolist() == [0, 1, 2]
    assert model.deviance == pytest.approx(
        dense_deviance(rows, labels, model.coef, model.cov_factor)
    )
