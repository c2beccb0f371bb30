"""Long, wide and many-effect simulated tables, and the cost of the diagnostics."""

import argparse
import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from common import RANDOM, external, long_table, race, show, timed
from sklearn.frozen import FrozenEstimator

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.datasets import make_mixed_regression
from sklmm.diagnostics import InfluenceDiagnostics, LeverageDiagnostics, ResidualDiagnostics


def alone(function: Any, *args: Any) -> dict[str, Any]:
    """Run in a new process, so that the peak memory is this job's, its data included."""
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function: Any, *args: Any) -> dict[str, Any]:
    row = function(*args)
    return {**row, "peak GiB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 2)}


def outcome(model: Any) -> dict[str, Any]:
    effects = f"{len(model.selected_fixed_)} + {len(model.selected_random_)}"
    return {"BIC": round(model.bic_), "effects": effects, "converged": model.converged_}


def long_search(n_rows: int, n_groups: int, estimator: type) -> dict[str, Any]:
    X, y = long_table(n_rows, n_groups)
    model, matrix = estimator("group", random=RANDOM), X.iloc[:, :-1].to_numpy()
    ours, theirs = race([lambda: model.fit(X, y), lambda: np.linalg.lstsq(matrix, y)], repeats=3)
    found = {"seconds": round(ours, 2), "over lstsq": round(ours / theirs, 1), **outcome(model)}
    return {"model": estimator.__name__[:6], "rows": n_rows, "groups": n_groups, **found}


def long() -> None:
    sizes = [(10**6, 20_000), (10**5, 20_000), (10**6, 2_000), (10**5, 2_000)]
    estimators = (MixedLassoRegressor, RobustMixedLassoRegressor)
    show([alone(long_search, *size, estimator) for size in sizes for estimator in estimators])


def many_candidates(name: str, shape: tuple, truth: dict, params: dict) -> dict[str, Any]:
    simulated = make_mixed_regression(*shape, coef=[1] * 5, random_state=0, **truth)
    model, seconds = timed(
        lambda: MixedLassoRegressor("group", **params).fit(simulated.data, simulated.target)
    )
    true = {*simulated.true_fixed, *(f"random {name}" for name in simulated.true_random)}
    found = {*model.selected_fixed_, *(f"random {name}" for name in model.selected_random_)}
    errors = {"missed": len(true - found), "extra": len(found - true)}
    return {"table": name, "seconds": round(seconds, 2), **outcome(model), **errors}


def wide() -> None:
    intercept, only = {"random_cov": [[4]]}, {"random": "intercept"}
    cases = [
        ("300 rows, 5,000 fixed, EBIC", (30, 10, 5000), intercept, {**only, "criterion": "ebic"}),
        ("300 rows, 5,000 fixed, BIC", (30, 10, 5000), intercept, only),
        ("200 x 100 rows, 50 random", (200, 100, 49), {}, {}),
        ("200 x 100 rows, 500 diagonal", (200, 100, 499), {}, {"covariance": "diagonal"}),
    ]
    show([alone(many_candidates, *case) for case in cases])


def diagnose(name: str, X: Any, y: Any, params: dict[str, Any]) -> dict[str, Any]:
    model = MixedLassoRegressor(**params).fit(X, y)
    frozen = FrozenEstimator(model)
    parts = [ResidualDiagnostics(frozen), LeverageDiagnostics(frozen)]
    parts += [InfluenceDiagnostics(frozen, level) for level in ("group", "row")]
    fit, measures = race([lambda: model.fit(X, y), lambda: [part.fit(X, y) for part in parts]], 3)
    page, seconds = timed(lambda: sklmm.diagnose(model, X, y).to_html())
    return {
        "data": name,
        "fit, s": round(fit, 2),
        "all measures over the fit": round(measures / fit, 1),
        "report, s": round(seconds, 1),
        "report, MB": round(len(page.encode()) / 1e6, 1),
    }


def diagnostics() -> None:
    rows = [
        alone(
            diagnose, "100,000 rows", *long_table(10**5, 2000), {"group": "group", "random": RANDOM}
        )
    ]
    if (frame := external("beijing_daily.csv")) is not None:
        X = frame.drop(columns=["date", "pm25", "pm10"])
        rows.append(
            alone(diagnose, "beijing_daily", X, np.log(frame["pm25"]), {"group": "station"})
        )
    show(rows)


if __name__ == "__main__":
    parts = {"long": long, "wide": wide, "diagnostics": diagnostics}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for part in parser.parse_args().parts:
        parts[part]()
