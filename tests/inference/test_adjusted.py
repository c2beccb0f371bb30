"""Kenward-Roger and cluster-robust tests, beside R and beside N x N transcriptions."""

import pickle

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, sqrtm

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.exceptions import DataWarning, InputError

from .. import dense
from ..data import clinic_in_wards, multilevel, panel, read, reference, series, visits

IN_R = reference("means")
FORMULAS = {
    "full": "y ~ arm * week + site + (week | patient)",
    "nested": "y ~ arm * week + site + (1 | ward) + (week || patient)",
    "wards": "y ~ arm * week + site + (1 | ward) + (1 | patient)",
    "singular": "y ~ arm + site + week + (dose | patient)",
}


@pytest.mark.parametrize("name", IN_R["kenward_roger"])
def test_kenward_roger_is_pbkrtests(name):
    model = sklmm.lmer(FORMULAS[name], clinic_in_wards(), inference="kenward-roger")
    expected, table = IN_R["kenward_roger"][name], model.summary().fixed_effects
    assert_allclose(table[["std_error", "df"]], expected["errors"], rtol=1e-3)
    assert_allclose(model.anova(type=3).iloc[:, :3], expected["tests"], rtol=1e-3)
    assert_allclose(model.coef_se_, table["std_error"][1:])
    assert_allclose(np.diag(pickle.loads(pickle.dumps(model)).fixed_cov_), table["std_error"] ** 2)
    assert "Kenward and Roger" in " ".join(model.summary().split())


@pytest.mark.parametrize("name", IN_R["cr2"])
def test_cr2_is_clubsandwichs(name):
    model = sklmm.lmer(FORMULAS[name], clinic_in_wards(), inference="cluster")
    assert_allclose(
        model.summary().fixed_effects[["std_error", "df"]], IN_R["cr2"][name], rtol=1e-4
    )
    if name == "full":
        assert_allclose(model.anova().loc["site"][:3], IN_R["hotelling"], rtol=1e-4)


@pytest.mark.parametrize(
    "case", reference("inference")["cases"].values(), ids=lambda each: each["file"]
)
@pytest.mark.filterwarnings("ignore::sklmm.exceptions.DataWarning")
def test_real_tables(case):
    data = read(case["file"])
    for inference, key in [("kenward-roger", "kenward_roger"), ("cluster", "cr2")]:
        if expected := case["expected"].get(key):
            table = sklmm.lmer(case["formula"], data, inference=inference).summary().fixed_effects
            for column in ("std_error", "df"):
                assert_allclose(
                    np.sort(table[column]), sorted(each[column] for each in expected.values()), 2e-3
                )


STATED = {"fixed": ["a", "b"], "random": ["a"], "lam": 0, "reml": True, "weight_type": "precision"}
CASES = {
    "weights": (panel, "g", {}),
    "variances": (lambda: series(rho=0, ratio=2), "g", {"variance_by": "s"}),
    "noise": (
        lambda: series(rho=0.9, noise=0.3, ratio=2),
        "g",
        {"time": "t", "correlation": "ar1+noise", "variance_by": "s"},
    ),
    "negative": (lambda: series(rho=-0.6), "g", {"time": "t", "correlation": "ar1"}),
    "long": (lambda: series(n_groups=5, length=100), "g", {"time": "t", "correlation": "ar1"}),
    "nested series": (multilevel, ["outer", "inner"], {"time": "t", "correlation": "ar1"}),
    "crossed": (lambda: multilevel(kind="crossed"), ["outer", "inner"], {}),
    "visits": (lambda: visits(slope=1), "g", {"time": "t", "correlation": "unstructured"}),
    "power": (lambda: series(rho=0), "g", {"variance_power": "c"}),
}
pytestmark = pytest.mark.filterwarnings("ignore:The random 'intercept' cannot be told")


def fit_case(name, inference):
    make, group, params = CASES[name]
    X, y = make()
    weight = np.random.default_rng(0).uniform(0.5, 2, len(y))
    model = MixedLassoRegressor(group, **STATED, **params, inference=inference).fit(X, y, weight)
    return model, X, y.to_numpy(), weight, dense.columns(X, ["intercept", "a", "b"])


def derivatives(model, X, weight):
    """Those of the response's covariance in every variance parameter."""
    errors = model.sigma2_ * dense.error_cov(model, X, precision=weight)
    changes = [errors]
    for name, cov in dense.random_covs(model).items():
        z, same = dense.columns(X, cov.index), X[name].to_numpy()[:, None] == X[name].to_numpy()
        changes += [
            same * (np.outer(z[:, a], z[:, b]) + np.outer(z[:, b], z[:, a]))
            for a, b in zip(*np.triu_indices(len(cov)), strict=True)
        ]
    if model.variance_by:
        is_wide = (X["s"] == "wide").to_numpy(dtype=float)
        changes.append(errors * np.add.outer(is_wide, is_wide))
    if model.variance_power:
        changes.append(errors * np.log(X["c"].abs().to_numpy()))
    if model.correlation_ == "unstructured":
        at, same = np.eye(4)[X["t"]] / weight[:, None] ** 0.5, errors != 0
        pairs = (np.outer(at[:, j], at[:, k]) for j, k in zip(*np.triu_indices(4), strict=True))
        return changes[1:] + [same * (each + each.T) for each in pairs]
    for name in {"ar1": ["rho_"], "ar1+noise": ["rho_", "noise_share_"], None: []}[
        model.correlation_
    ]:
        value = getattr(model, name)
        setattr(model, name, value + 1e-7)
        changes.append(
            (model.sigma2_ * dense.error_cov(model, X, precision=weight) - errors) / 1e-7
        )
        setattr(model, name, value)
    return changes


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_kenward_roger_follows_its_definition(name):
    model, X, _, weight, x = fit_case(name, "kenward-roger")
    precision, changes = inv(dense.marginal_cov(model, X, weight)), derivatives(model, X, weight)
    phi, u = inv(x.T @ precision @ x), precision @ x
    projected = [(precision - u @ phi @ u.T) @ each for each in changes]
    W = inv([[np.vdot(a, b.T) / 2 for a in projected] for b in projected])
    P = [u.T @ each @ u for each in changes]
    terms = [
        [u.T @ a @ precision @ b @ u - Pa @ phi @ Pb for b, Pb in zip(changes, P, strict=True)]
        for a, Pa in zip(changes, P, strict=True)
    ]
    inflation = 2 * phi @ np.tensordot(W, terms, 2) @ phi
    slopes = np.array([np.diag(phi @ each @ phi) for each in P])
    df = 2 * np.diag(phi) ** 2 / np.diag(slopes.T @ W @ slopes)
    assert_allclose(np.diag(model.fixed_cov_ - phi), np.diag(inflation), rtol=5e-3)
    assert_allclose(model.summary().fixed_effects["df"], df, rtol=2e-3)


@pytest.mark.parametrize("name", [name for name in CASES if name != "crossed"])
def test_cr2_follows_its_definition(name):
    model, X, y, weight, x = fit_case(name, "cluster")
    labels = X["outer" if "outer" in X else "g"].to_numpy()
    order = labels.argsort()
    V, x, y = dense.marginal_cov(model, X, weight)[order][:, order], x[order], y[order]
    M, blocks = inv(x.T @ inv(V) @ x), [labels[order] == each for each in np.unique(labels)]
    roots = [np.linalg.cholesky(V[j][:, j]).T for j in blocks]
    left = V - x @ M @ x.T
    A = block_diag(
        *(D.T @ inv(sqrtm(D @ left[j][:, j] @ D.T)) @ D for D, j in zip(roots, blocks, strict=True))
    )
    by_cluster = np.array([(A @ inv(V) @ x @ M) * j[:, None] for j in blocks])
    scores = (y - x @ M @ x.T @ inv(V) @ y) @ by_cluster
    omegas = np.einsum("inp,nm,jmp->pij", by_cluster, left, by_cluster, optimize=True)
    df = [np.trace(each) ** 2 / (each**2).sum() for each in omegas]
    table = model.summary().fixed_effects
    assert_allclose(table["std_error"], np.linalg.norm(scores, axis=0), rtol=1e-3)
    assert_allclose(table["df"], df, rtol=1e-3)


@pytest.mark.parametrize("inference", ["kenward-roger", "cluster"])
def test_a_frequency_is_a_repeated_row(inference):
    X, y = series(rho=0, ratio=2)
    counts = 1 + X.index.to_numpy() % 3
    model = MixedLassoRegressor(
        "g", **STATED | {"weight_type": "frequency"}, variance_by="s", inference=inference
    )
    weighted = model.fit(X, y, counts).summary().fixed_effects
    repeated = model.fit(X.loc[X.index.repeat(counts)], y.repeat(counts)).summary().fixed_effects
    assert_allclose(weighted[["std_error", "df"]], repeated[["std_error", "df"]], rtol=1e-4)


@pytest.mark.parametrize("inference", ["kenward-roger", "cluster"])
def test_a_penalized_fit_has_the_tests_of_its_selection(table, inference):
    X, y = table
    model = MixedLassoRegressor("g", inference=inference).fit(X, y)
    stated = sklmm.lmer(
        model.selected_formula_, X.assign(y=y), inference != "cluster", inference=inference
    )
    found, expected = (
        each.summary().fixed_effects[["std_error", "df", "t"]] for each in (model, stated)
    )
    assert_allclose(found, expected, rtol=1e-4)


def test_with_no_random_effects_kenward_roger_is_least_squares(table):
    data = table[0].assign(y=table[1])
    found, expected = (
        sklmm.lmer("y ~ a + b", data, **each).summary().fixed_effects
        for each in ({"inference": "kenward-roger"}, {})
    )
    assert_allclose(found, expected, rtol=1e-6)


def test_a_robust_fit_s_cluster_errors_ignore_how_wild_an_outlier_is():
    X, y = panel(n_groups=60)
    model = RobustMixedLassoRegressor("g", **STATED, inference="cluster")
    clean, wild = (model.fit(X, y + size * (X.index == 4)).coef_se_[:2] for size in (0, 1e3))
    assert_allclose(wild, clean, rtol=0.05)
    ordinary = MixedLassoRegressor("g", **STATED, inference="cluster").fit(X, y).coef_se_[:2]
    assert_allclose(clean, ordinary, rtol=0.1)


def test_what_cannot_be_done_is_refused(table):
    X, y = multilevel(kind="crossed")
    with pytest.raises(InputError, match="'cluster' needs one factor.*are crossed"):
        MixedLassoRegressor(["outer", "inner"], inference="cluster").fit(X, y)
    with pytest.raises(InputError, match="'cluster' needs several groups"):
        MixedLassoRegressor(random=None, inference="cluster").fit(X, y)
    with pytest.raises(InputError, match="'kenward-roger' rests on normal errors"):
        RobustMixedLassoRegressor("g", inference="kenward-roger").fit(*table)
    with pytest.warns(DataWarning, match="so the fit is by REML"):
        MixedLassoRegressor("g", lam=0, inference="kenward-roger").fit(*table)


def test_a_contrast_takes_a_null_value_and_an_adjustment(table):
    model = MixedLassoRegressor("g", lam=0).fit(*table)
    plain, specs, null = model.contrast(["a", "b", "c"]), ["a", "b", "c"], [2, -1, 0]
    moved = model.contrast(specs, null=null)
    assert_allclose(moved["t"], (plain["estimate"] - null) / plain["std_error"])
    bonferroni = model.contrast(specs, null=null, adjust="bonferroni")
    assert_allclose(bonferroni["p_value"], np.minimum(3 * moved["p_value"], 1))
    assert_allclose(bonferroni["upper"], model.contrast(specs, alpha=0.05 / 3)["upper"])
    joint = model.contrast(["a", "2 * a"], joint=True, null=[2, 4])
    assert joint["F"].item() == pytest.approx(moved["t"]["a"] ** 2)
    with pytest.raises(InputError, match="follow from the others"):
        model.contrast(["a", "2 * a"], joint=True, null=2)


def test_a_cluster_test_of_more_effects_than_the_clusters_bear_is_nan():
    X, y = visits(n_groups=30, kept=1)
    data = X.assign(y=y, cell=X["g"] % 5 + 5 * (X["t"] > 1))
    model = sklmm.lmer("y ~ a + C(cell) + (1 | site)", data, inference="cluster")
    with pytest.warns(DataWarning, match="6 clusters are too few for .* 9 effects"):
        assert model.anova()["p_value"].isna().tolist() == [False, True]


def test_an_arm_of_one_cluster_is_named():
    X, y = visits(site=1)
    data = X.assign(y=y, arm=X["site"].map({0: "lone", 1: "b", 2: "b"}).fillna("a"))
    with pytest.warns(DataWarning, match=r"errors of 'arm\[T.lone\]' are too small"):
        sklmm.lmer("y ~ a + arm + (1 | site)", data, inference="cluster")
