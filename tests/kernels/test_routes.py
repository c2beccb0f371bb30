"""Each kernel gives what the NumPy code beside its call gives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from threadpoolctl import threadpool_limits

import sklmm
from sklmm._design.covariance import PATTERNS, BlockCovariance
from sklmm._design.rows import Rows
from sklmm._input.grouping import Grouping
from sklmm._input.moments import measure
from sklmm._input.rows import RawRows
from sklmm._model.curvature import information_changes
from sklmm._model.linalg import lower_inverse
from sklmm._model.reduction import reduce_rows
from sklmm._model.removals import Removals
from sklmm._model.stacks import inverse_root
from sklmm._model.sums import group_sums, weighted_gram
from sklmm._robust import cleaning, clipping, corrected, quantiles
from sklmm._robust.leverage import Distance
from sklmm._solvers.geometry import geometry_of
from sklmm._solvers.hessian import hessian_at
from sklmm._solvers.normal import NormalLikelihood
from sklmm._solvers.objective import Objective
from sklmm._solvers.penalty import Penalty
from sklmm.datasets import make_mixed_regression

from ..data import assert_same_fit, clinic, multilevel, panel, series

# Groups, the most rows in one, fixed and random effects. They leave every remainder of a vector
# and of a block, and lie on each side of the sizes at which a route changes or work is shared.
SHAPES = [
    (1, 9, 1, 1),
    (2, 3, 0, 2),
    (7, 150, 3, 0),
    (11, 6, 2, 3),
    (70, 4, 6, 5),
    (3001, 12, 9, 4),
    (13, 40, 7, 14),
    (261, 60, 4, 26),
    (9, 90, 70, 19),
    (6, 75, 5, 107),
    (50, 3, 66, 2),
    (36, 70, 102, 140),
]
shapes = pytest.mark.parametrize("shape", SHAPES, ids=str)


def rows_of(n_groups, size, p, q, order="F"):
    rng = np.random.default_rng(n_groups)
    sizes = np.append(size, rng.integers(1 + size // 2, size + 1, n_groups - 1))
    grouping = Grouping.from_codes(rng.permutation(np.repeat(np.arange(n_groups), sizes)))
    x, z = (np.asarray(rng.normal(size=(sizes.sum(), k)), order=order) for k in (p, q))
    y = x.sum(axis=1) + grouping.dot(z, rng.normal(size=(n_groups, q))) + rng.standard_t(2, len(x))
    frequency, weight, precision = rng.uniform(0.3, 2, (3, len(y)))
    return Rows(x, z, y, frequency, np.minimum(weight, 1), grouping, precision)


def assert_alike(quick, plain, tolerance=1e-9):
    assert quick.keys() == plain.keys()
    for name, expected in plain.items():
        assert np.shape(quick[name]) == np.shape(expected), name
        size = np.abs(expected).max(initial=1e-3)
        assert_allclose(quick[name], expected, rtol=0, atol=tolerance * size, err_msg=name)


def factor_for(q):
    return (np.eye(q) + np.random.default_rng(q).normal(size=(q, q)) / (q + 3)) / (q + 1) ** 0.5


@shapes
@pytest.mark.parametrize("order", "CF")
def test_passes_over_the_rows(both, shape, order):
    def passes():
        rows = rows_of(*shape, order)
        sums, grouping = group_sums(rows), rows.grouping
        raw = RawRows(rows.x, rows.y, rows.frequency, rows.working_weight, grouping, rows.precision)
        moments, columns = measure(raw), np.arange(shape[2])[::-1]
        distance = Distance(columns, columns / 9, 1 + columns, None, 2.0)
        return {
            "order": grouping.order,
            "zz": sums.zz.values,
            "zd": sums.zd.values,
            "dd": sums.dd,
            "gram": weighted_gram(rows.x, rows.frequency),
            "cross": grouping.cross(rows.x, rows.z),
            "apply": grouping.apply(rows.z, sums.zd.values),
            "mean": moments.mean,
            "squares": moments.squares,
            "groups": moments.groups.values,
            "distance": distance(rows.x),
            "farthest": replace(distance, largest=True)(rows.x),
        }

    assert_alike(*both(passes))


def clipped_about(rows, factor):
    full = reduce_rows(rows)
    reference = cleaning.reference_at(full.data, np.full(rows.x.shape[1], 0.9), factor)
    errors = clipping.residuals_about(rows, reference)
    return full, errors, corrected._corrected_sums(errors, 1.3, 0.8)


@shapes
def test_the_robust_passes(both, shape):
    def passes():
        _, errors, sums = clipped_about(rows_of(*shape), factor_for(shape[3])[:, :5])
        names = "fixed_part", "effects_part", "fitted", "values", "relative_sd"
        change = np.cos(np.arange(shape[0] * errors.cov_factor.shape[1])).reshape(shape[0], -1)
        shifted = clipping.shift_effects(errors, change)
        arrays = {name: np.append(getattr(errors, name), getattr(shifted, name)) for name in names}
        return arrays | {
            "reweighted": clipping._reweighted_sums(errors, 1.1).values,
            "zy": sums.response.zy.values,
            "dy": sums.response.dy,
            "pair": sums.pair.values,
            "lost": sums.lost,
        }

    assert_alike(*both(passes), tolerance=1e-7)


@pytest.mark.parametrize("shape", SHAPES[2:], ids=str)
@pytest.mark.parametrize("pattern", ["full", "diagonal", "blocks"])
@pytest.mark.parametrize("kind", ["lasso", "reml", "restored"])
@pytest.mark.slow
def test_a_newton_iteration(both, shape, pattern, kind):
    p, q = shape[2:]
    covariance = PATTERNS.get(pattern, BlockCovariance(np.arange(q) // 3))
    factor = covariance.project(factor_for(q))[:, : q if pattern == "diagonal" else 20]
    factor[1::4] = 0.0
    rates = np.arange(p + q) % 3 * (kind == "lasso") * shape[0] * shape[1] / 30
    penalty = Penalty(rates[:p], rates[p:] / 9)

    def iteration():
        full, _, sums = clipped_about(rows_of(*shape), factor)
        data = full.data
        if kind == "restored":
            data = corrected.restored_data(
                full, sums.response, sums.pair.in_label_order(), sums.lost
            )
        objective = Objective(NormalLikelihood(data, reml=kind != "lasso"), covariance, penalty)
        canonical, free = geometry_of(covariance).canonical(objective, factor)
        point = objective.at(canonical, np.linspace(-1, 1, p))
        gradient, fewer = objective.gradient(point), np.arange(q) % 5 < 3
        part = data.select(np.arange(p // 2), fewer.nonzero()[0]).at(canonical[fewer])
        first = {
            "factor": canonical,
            "free": np.array(free),
            "ranks": data.ranks,
            "coef": point.coef,
            "active": point.lasso.active,
            "root": point.lasso.root,
            "value": point.value,
            "sigma": point.sigma,
            "gradient": gradient.values,
            "selected": part.information,
            "its logdet": part.logdet,
        }
        if not len(free.rows):
            return first, {}
        removals = Removals(point.marginal, canonical, point.coef, point.sigma, gradient.score)
        in_model = np.eye(q, dtype=bool)[canonical.any(axis=1)]
        first["increases"] = np.array([removals.deviance_increase(each) for each in in_model])
        if kind != "lasso":
            first["changes"] = information_changes(
                point.marginal, canonical, lower_inverse(point.lasso.root), free
            )
        return first, {"hessian": hessian_at(objective, point, gradient, free)}

    quick, plain = both(iteration)
    assert_alike(quick[0], plain[0], tolerance=1e-6)
    assert_alike(quick[1], plain[1], tolerance=2e-5 if q > 24 else 1e-8)


def test_a_covariance_too_large_for_its_identity_still_gives_a_finite_root(both):
    half = np.random.default_rng(0).normal(size=(6, 9, 2)) * 1e11
    for root in both(lambda: inverse_root(half @ half.swapaxes(1, 2))):
        whitened = root @ half
        assert_allclose(whitened.swapaxes(1, 2) @ whitened - np.eye(2), 0, atol=1e-3)


@pytest.mark.parametrize(
    "params", [{}, {"lam": 1}, {"covariance": "diagonal", "refit": "stepwise"}]
)
@pytest.mark.slow
def test_whole_searches(both, Model, params):
    X, y = panel(n_groups=30)
    assert_same_fit(*both(lambda: Model("g", **params).fit(X, y)), rtol=1e-6)


def test_whole_searches_with_terms_and_with_series(both):
    formula, (X, y) = "y ~ week * arm + site + shift + (week + site | patient)", series()
    for fit in [
        lambda: sklmm.select(formula, clinic()),
        lambda: sklmm.MixedLassoRegressor("g", fixed=["a", "b", "c"], time="t").fit(X, y),
    ]:
        quick, plain = both(fit)
        assert_allclose(quick.coef_, plain.coef_, rtol=1e-6)
        assert_allclose(quick.coef_se_, plain.coef_se_, rtol=1e-5)


@pytest.mark.parametrize("shape", [(6000, 6, 3), (80, 40, 27)])
def test_no_result_depends_on_the_number_of_threads(shape):
    X, y = make_mixed_regression(*shape, random_state=0, return_X_y=True)
    fits = []
    for count in (1, 3):
        with threadpool_limits(count):
            fits.append(sklmm.MixedLassoRegressor("group", lam=0.5).fit(X, y))
    assert fits[0].loglik_ == fits[1].loglik_
    assert fits[0].random_cov_.equals(fits[1].random_cov_)


@pytest.mark.parametrize("size", [200_000, 200_001])
@pytest.mark.parametrize("kind", ["normal", "strided", "tied", "half tied", "sorted", "periodic"])
def test_the_median_of_many_values(size, kind):
    values, step = np.random.default_rng(0).normal(size=size), size // quantiles._SAMPLE
    values = {
        "normal": values,
        "strided": np.repeat(values, 2)[::-2],
        "tied": values.round(),
        "half tied": np.where(np.arange(size) < size // 2, -9.0, values),
        "sorted": np.sort(values),
        "periodic": values + (np.arange(size) % step == 0),  # misleads the sample
    }[kind]
    sketch = quantiles.Sketch(values, np.ones(size))
    assert sketch.median() == np.median(values)
    assert sketch.median(0.3) == np.median(abs(values - 0.3))
    is_narrowed = len(quantiles._near_the_middle(values, None)[0]) < size
    assert is_narrowed == (kind in ("normal", "strided", "sorted"))


def test_a_search_with_nested_factors(both):
    X, y = multilevel(n=400, counts=(8, 40))
    model = sklmm.MixedLassoRegressor(["outer", "inner"], fixed=["a", "b", "c"], random=["a"])
    quick, plain = both(lambda: clone(model).fit(X, y))
    assert quick.selected_random_ == plain.selected_random_
    assert_allclose(quick.coef_, plain.coef_, rtol=1e-6)
    assert_allclose(quick.coef_se_, plain.coef_se_, rtol=1e-5)
    assert_allclose(quick.predict(X), plain.predict(X), atol=1e-5)


def test_the_products_of_centred_dummies(both):
    rng = np.random.default_rng(0)
    dummies = np.eye(600)[rng.integers(600, size=1500)]
    x = np.column_stack([dummies - dummies.mean(axis=0), rng.normal(size=(1500, 2))])
    weight = rng.uniform(0.5, 2, 1500)
    for gram in both(lambda: weighted_gram(x, weight)):
        assert_allclose(gram, x.T @ (x * weight[:, None]), atol=1e-10)
