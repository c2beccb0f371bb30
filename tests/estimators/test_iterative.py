"""The iterative route for large crossed factors, forced onto tables that dense blocks can solve."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import logm
from threadpoolctl import threadpool_limits

import sklmm
from sklmm._model import crossing, krylov
from sklmm._model.joint import Joint
from sklmm.exceptions import InputError

from ..data import multilevel

DENSITY = sklmm.metrics.get_scorer("log_likelihood")
FORMULAS = {
    "intercepts": "y ~ a + b + (1 | outer) + (1 | inner)",
    "slopes": "y ~ a + b + (a | outer) + (a | inner)",
    "three": "y ~ a + b + (1 | outer) + (a | inner) + (1 | region)",
}


@pytest.fixture(scope="module")
def data():
    X, y = multilevel(0, "crossed", 2400, (60, 150))
    effects = np.random.default_rng(0).normal(size=6)
    return X.assign(y=y + 2 * effects[X["outer"] % 6], region=X["outer"] % 6)


@pytest.fixture
def iteratively(monkeypatch):
    def run(function, *arguments, **params):
        with monkeypatch.context() as patch:
            patch.setattr(crossing, "MAX_BLOCK", 10)
            patch.setattr(crossing, "_MOST_PROBES", 8)
            return function(*arguments, **params)

    return run


def assert_is_nearly(model, exact):
    assert model.converged_
    assert model._fitted.estimates.effects.is_iterative
    assert_allclose((model.coef_ - exact.coef_) / exact.coef_se_, 0, atol=0.02)
    assert_allclose(model.coef_se_, exact.coef_se_, rtol=0.02)
    variances = (each.variance_components_["variance"] for each in (model, exact))
    assert_allclose(*variances, rtol=0.01)
    error = model._fitted.estimates.effects.logdet_error
    assert 0 < abs(2 * (model.loglik_ - exact.loglik_)) < 4 * error < 1


@pytest.mark.parametrize("name", FORMULAS)
def test_a_fit_is_that_of_the_dense_blocks(iteratively, data, name):
    model, exact = iteratively(sklmm.lmer, FORMULAS[name], data), sklmm.lmer(FORMULAS[name], data)
    assert_is_nearly(model, exact)
    assert_allclose(model.random_effects_["outer"], exact.random_effects_["outer"], atol=0.01)
    assert_allclose(*(each.summary().fixed_effects["df"] for each in (model, exact)), rtol=0.02)
    new = data.assign(outer=np.roll(data["outer"], 1) + 1, inner=data["inner"] + 1)
    for kind in ("mean", "prediction"):
        ends = [each.predict_interval(new, kind=kind) for each in (model, exact)]
        assert_allclose(*map(np.diff, ends), rtol=0.03)
        assert_allclose(*(each.mean(axis=1) for each in ends), atol=0.01)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_generalized_fit_is_too(iteratively, data, family):
    rng, eta = np.random.default_rng(0), (data["y"] - data["y"].mean()) / 5
    y = rng.logistic(size=len(eta)) < eta if family == "binomial" else rng.poisson(np.exp(eta))
    arguments = FORMULAS["intercepts"], data.assign(y=y), family
    model, exact = iteratively(sklmm.glmer, *arguments), sklmm.glmer(*arguments)
    assert_is_nearly(model, exact)
    predict = "predict_proba" if family == "binomial" else "predict"
    assert_allclose(*(getattr(each, predict)(data) for each in (model, exact)), rtol=0.01)
    with pytest.raises(InputError, match="Every diagnostic needs a dense block"):
        sklmm.diagnose(model, arguments[1])


@pytest.mark.slow
def test_it_selects_the_same_terms(iteratively, data):
    formula = "y ~ a + b + c + (a + c | outer) + (a | inner)"
    chosen = iteratively(sklmm.select, formula, data).selected_formula_
    assert chosen == sklmm.select(formula, data).selected_formula_
    assert "c" not in chosen


@pytest.mark.parametrize("rank", [2, 1])
def test_the_gradient_is_that_of_the_estimate_itself(iteratively, data, rank):
    sums = iteratively(sklmm.lmer, FORMULAS["slopes"], data)._fitted.estimates.effects.sums
    rng, in_factor = np.random.default_rng(0), np.kron(np.eye(2), np.ones((2, 2)))
    factor, change = rng.normal(size=(2, 4, 4)) * in_factor * np.tile(np.arange(2) < rank, 2)
    above, below = (Joint.of(sums, factor + step * change).logdet for step in (1e-4, -1e-4))
    blocks = zip(Joint.of(sums, factor).level_information, sums.effects, strict=True)
    slope = sum(2 * np.vdot(each.sum(axis=0) @ factor[at], change[at]) for each, at in blocks)
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-6)


@pytest.mark.slow
def test_the_rows_variances_are_the_derivatives_of_the_estimate_in_their_weights(iteratively, data):
    model = iteratively(sklmm.lmer, FORMULAS["three"], data)
    sums, rng = model._fitted.estimates.effects.sums, np.random.default_rng(0)
    codes = [
        effects.index.get_indexer(data[name]) for name, effects in model.random_effects_.items()
    ]
    loadings = rng.normal(size=(len(data), len(sums.effect_factors)))

    def logdet(weight):
        zz, cross, row = [each.copy() for each in sums.zz], {}, loadings[7]
        for k, at in enumerate(sums.effects):
            zz[k][codes[k][7]] += weight * np.outer(row[at], row[at])
        for (a, b), cells in sums.crossing.cells.items():
            is_own = ([codes[a][7], codes[b][7]] == cells.T).all(axis=1)[:, None, None]
            product = np.outer(row[sums.effects[a]], row[sums.effects[b]])
            cross[a, b] = sums.cross[a, b] + weight * is_own * product
        return Joint.spherical(replace(sums, zz=zz, cross=cross)).logdet

    variance = Joint.spherical(sums).row_forms(codes, loadings, loadings)[7]
    assert variance == pytest.approx((logdet(1e-4) - logdet(-1e-4)) / 2e-4, rel=1e-5)


def test_quadrature_gives_a_probes_form_in_the_logarithm():
    half, probes = np.random.default_rng(0).normal(size=(2, 30, 30))
    matrix = 0.3 * np.eye(30) + half @ half.T / 40
    solution = krylov.conjugate_gradients(matrix.dot, probes[:, :2], keeps_history=True)
    assert_allclose(solution.values, np.linalg.solve(matrix, probes[:, :2]), atol=1e-6)
    expected = probes[:, 1] @ (logm(matrix) - matrix + np.eye(30)) @ probes[:, 1]
    assert krylov.lanczos_quadrature(solution, 1).value == pytest.approx(expected, rel=1e-9)


def test_iterations_that_do_not_converge_are_an_error(iteratively, data, monkeypatch):
    monkeypatch.setattr(krylov, "_MOST_STEPS", 2)
    with pytest.raises(InputError, match="not solved in 2 iterations"):
        iteratively(sklmm.lmer, FORMULAS["intercepts"], data)


def test_a_fit_repeats_exactly_says_so_and_is_stored(iteratively, data, capsys):
    with threadpool_limits(1):
        model = iteratively(sklmm.lmer, FORMULAS["intercepts"], data, verbose=1)
    assert "steps" in capsys.readouterr().err
    with threadpool_limits(2):
        assert iteratively(sklmm.lmer, FORMULAS["intercepts"], data).loglik_ == model.loglik_
    stored = pickle.loads(pickle.dumps(model))
    assert "the likelihood is estimated" in " ".join(str(stored.summary()).split())
    assert_allclose(stored.predict_interval(data), model.predict_interval(data))
    assert "is estimated" not in str(sklmm.lmer(FORMULAS["intercepts"], data).summary())


def test_further_rows_can_be_conditioned_on(iteratively, data):
    first, rest = data.iloc[:2000], data.iloc[2000:].eval("inner = inner + 20")
    model = iteratively(sklmm.lmer, FORMULAS["intercepts"], first).condition_on(rest)
    exact = sklmm.lmer(FORMULAS["intercepts"], first).condition_on(rest)
    assert_allclose(model.predict_interval(rest), exact.predict_interval(rest), atol=0.02)


@pytest.mark.parametrize(
    ("work", "name"),
    [
        (lambda fit, data: fit(robust=True), "A robust fit"),
        (lambda fit, data: fit(inference="kenward-roger"), "inference='kenward-roger'"),
        (lambda fit, data: sklmm.diagnose(fit(), data), "Every diagnostic"),
        (lambda fit, data: DENSITY(fit(), data, data["y"]), "The density of new rows"),
    ],
)
def test_what_it_cannot_give_is_refused_by_name(iteratively, data, work, name):
    fit = partial(iteratively, sklmm.lmer, FORMULAS["intercepts"], data)
    with pytest.raises(InputError, match=f"{name} needs a dense block.*'outer' has 60 levels"):
        work(fit, data)


@pytest.mark.slow
def test_a_block_beyond_the_limit_takes_it_by_itself():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers([10_000, 8500], size=(60_000, 2)), columns=["a", "b"])
    effects = rng.normal(size=(2, 10_000))
    table["y"] = effects[0, table["a"]] + 0.5 * effects[1, table["b"]] + rng.normal(size=60_000)
    model = sklmm.lmer("y ~ 1 + (1 | a) + (1 | b)", table)
    assert_allclose(model.variance_components_["std_dev"], [1, 0.5, 1], rtol=0.04)
