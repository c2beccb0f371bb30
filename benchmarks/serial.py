"""Serial errors: recovery, intervals, diagnostics, real tables, and the time of a search."""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import example, fit_example, is_exact, race, real_tables, repeat, show

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.model_selection import cross_validate_mspe


def ar1(rng: np.random.Generator, shape: tuple[int, int], rho: float) -> np.ndarray:
    errors = rng.normal(size=shape)
    for t in range(1, shape[1]):
        errors[:, t] = rho * errors[:, t - 1] + (1 - rho**2) ** 0.5 * errors[:, t]
    return errors.ravel()


def example_2(seed: int, rho: float, outliers: float = 0.0, shape: tuple = (60, 10)) -> Any:
    """With AR(1) errors along t, an idle candidate of both kinds. Outliers move by 20."""
    changes = {"n_groups": shape[0], "group_size": shape[1], "noise": 0}
    simulated, rng = example(2, seed, **changes), np.random.default_rng(seed)
    simulated.data["t"] = np.tile(np.arange(shape[1]), shape[0])
    simulated.fixed, simulated.random = [*simulated.fixed, "t"], [*simulated.random, "t"]
    moved = rng.permutation(len(simulated.data)) < outliers * len(simulated.data)
    simulated.target += ar1(rng, shape, rho) + 20 * moved * rng.choice([-1, 1], len(moved))
    return simulated


def _recovery(estimator: type, rho: float, outliers: float, params: dict, seed: int) -> list:
    simulated = example_2(seed, rho, outliers)
    model = fit_example(estimator, simulated, **params)
    truth = simulated.coef[simulated.true_fixed]
    table = model.summary().fixed_effects.reindex(truth.index)
    covered = truth.between(table["lower"], table["upper"]).mean()
    is_right = model.correlation_ == ("ar1" if rho else None)
    return [is_exact(model, simulated), covered, is_right, model.converged_, model.rho_ / 100]


def recovery() -> None:
    timed, rows = {"time": "t"}, []
    for estimator, rho, outliers, params in [
        (MixedLassoRegressor, 0.0, 0.0, {}),
        (MixedLassoRegressor, 0.0, 0.0, timed),
        (MixedLassoRegressor, 0.6, 0.0, {}),
        (MixedLassoRegressor, 0.6, 0.0, timed),
        (MixedLassoRegressor, 0.8, 0.0, timed),
        (RobustMixedLassoRegressor, 0.6, 0.05, timed),
    ]:
        results = repeat(partial(_recovery, estimator, rho, outliers, params), range(100))
        names = ["exact, %", "covered, %", "right errors, %", "converged, %", "mean rho"]
        setting = {
            "model": estimator.__name__,
            "rho": rho,
            "outliers": outliers,
            "time": bool(params),
        }
        rows.append(setting | dict(zip(names, 100 * np.mean(results, axis=0), strict=True)))
    show(rows)


def _calibration(seed: int) -> dict[str, float]:
    simulated = example_2(seed, 0.6, shape=(60, 15))
    X, y = simulated.data, simulated.target
    past = X["t"] < 10
    simulated.data, simulated.target = X[past], y[past]
    model = fit_example(MixedLassoRegressor, simulated, time="t", refit=True, reml=True)
    mean, std = model.predict(X, return_std=True)
    covered = (np.abs(y - mean) < 1.96 * std).groupby(X["t"]).mean()
    report = sklmm.diagnose(model, X[past], y[past])
    small = (report.groups.filter(regex="_p$") < 0.05).mean().add_suffix(" < 0.05")
    return {"covered, 1 ahead": covered[10], "covered, 5 ahead": covered[14], **small}


def calibration() -> None:
    show([(100 * pd.DataFrame(repeat(_calibration, range(100))).mean()).to_dict()])


def real() -> None:
    rows = []
    for name, X, y, params in real_tables(["munnell", "castnet_annual_design"]):
        time = "yr" if "yr" in X else "year"
        models = {
            "plain": MixedLassoRegressor(refit="stepwise", **params),
            "timed": MixedLassoRegressor(refit="stepwise", time=time, **params),
        }
        errors = cross_validate_mspe(models, X, y, target="future", cv=1).mspe["mspe"]
        plain, timed = (model.fit(X, y) for model in models.values())
        row = {"data": name, "BIC without time": plain.bic_, "BIC": timed.bic_}
        row |= {"errors": timed.correlation_, "random": " ".join(timed.selected_random_)}
        rows.append(row | {"last rows' error ratio": errors["timed"] / errors["plain"]})
    show(rows)


def search_time() -> None:
    simulated, rows = example_2(0, 0.6), []
    candidates = {"group": "group", "fixed": simulated.fixed, "random": simulated.random}
    tables = [("example 2", simulated.data, simulated.target, candidates)]
    for name, X, y, params in [
        *tables,
        *real_tables(["munnell", "wages", "castnet_annual_design"]),
    ]:
        time = next(each for each in ("t", "yr", "year", "exper") if each in X)
        models = [
            MixedLassoRegressor(**params, **each)
            for each in ({}, {"time": time, "correlation": "ar1"})
        ]
        plain, timed = race([partial(model.fit, X, y) for model in models], repeats=5)
        rows.append({"data": name, "seconds": timed, "over a search without": timed / plain})
    show(rows)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (recovery, calibration, real, search_time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
