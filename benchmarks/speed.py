"""Searches on real data: beside lme4, statsmodels and pysr3, and robust beside ordinary."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import peers
from common import external, race, show

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor, datasets


def against_peers() -> None:
    if (frame := external("beijing_monthly_design.csv")) is None:
        return
    frame = frame.rename(columns={"station": "group"})
    X, y = frame.drop(columns="y"), frame["y"]
    settings: dict[str, dict[str, Any]] = {
        "default search": {},
        "stepwise search": {"refit": "stepwise"},
        "em search": {"method": "em"},
        "one REML fit": {"lam": 0, "reml": True},
    }
    models = [MixedLassoRegressor("group", **params) for params in settings.values()]
    fits = [lambda model=model: model.fit(X, y) for model in models]
    times = race(fits, repeats=5)
    rows = [
        {
            "what": f"sklmm, {name}",
            "seconds": seconds,
            "converged": model.converged_,
            **({"REML": -2 * model.loglik_} if model.reml else {"BIC": model.bic_}),
        }
        for name, model, seconds in zip(settings, models, times, strict=True)
    ]

    def beside(run: Callable[[], Any]) -> tuple[Any, float]:
        """A peer's result, and the default search's time just before and after it."""
        before = race(fits[:1], repeats=9)
        return run(), float(np.mean(before + race(fits[:1], repeats=9)))

    for name, peer in [("lme4", peers.lme4), ("statsmodels", peers.statsmodels)]:
        found, ours = beside(partial(peer, frame))
        if found:
            rows.append({"what": f"{name}, one REML fit", **found, "default search": ours})
    searched, ours = beside(lambda: peers.pysr3([(frame, models[0].sigma2_)]))
    if searched:
        fit = searched[0]  # its own criterion differs, so its selection is refitted for a BIC
        fixed, random = (X.columns[1:][fit[kind][1:]].tolist() for kind in ("fixed", "random"))
        refit = MixedLassoRegressor(
            "group", fixed=fixed, random=random, covariance="diagonal", lam=0
        )
        rows.append(
            {
                "what": "pysr3, search",
                "seconds": fit["seconds"],
                "BIC": refit.fit(X, y).bic_,
                "default search": ours,
            }
        )
    show(
        [
            {**row, "ratio": round(row["seconds"] / row.get("default search", np.nan), 1)}
            for row in rows
        ]
    )


def real_tables() -> Iterator[tuple[str, pd.DataFrame, str, dict[str, Any]]]:
    """Every real data set in raw units: its name, table, response and parameters."""
    wages = datasets.load_wage_panel().frame
    yield "munnell", datasets.load_munnell().frame.drop(columns="st_abb"), "gsp", {"group": "state"}
    yield "wages", wages, "lwage", {"group": "nr"}
    yield "wages, dummies", pd.get_dummies(wages, columns=["occupation"]), "lwage", {"group": "nr"}
    yield (
        "dental",
        pd.get_dummies(datasets.load_dental().frame, columns=["sex"]),
        "distance",
        {"group": "subject"},
    )
    yield "sleepstudy", datasets.load_sleepstudy().frame, "reaction", {"group": "subject"}
    yield "grubbs", datasets.load_grubbs().frame[["D", "A"]], "D", {"random": None}
    for name, response, unused, params in [
        ("beijing_monthly_design", "y", [], {"group": "station"}),
        ("beijing_daily", "pm25", ["date", "pm10"], {"group": "station"}),
        ("castnet_annual_design", "y", [], {"group": "site"}),
        ("castnet_annual", "tno3", ["dateon", "dateoff", "no3", "hno3"], {"group": "site"}),
        ("parkinsons_telemonitoring", "total_updrs", ["motor_updrs"], {"group": "subject"}),
        ("riboflavin_v100", "log_riboflavin", [], {"group": "batch", "random": "intercept"}),
    ]:
        if (frame := external(f"{name}.csv")) is not None:
            yield name, frame.drop(columns=unused).dropna(), response, params


def robust_against_ordinary() -> None:
    rows = []
    for name, frame, response, params in real_tables():
        X, y = frame.drop(columns=response), frame[response]
        models = [MixedLassoRegressor(**params), RobustMixedLassoRegressor(**params)]
        ordinary, robust = race([lambda m=m, X=X, y=y: m.fit(X, y) for m in models], repeats=5)
        rows.append(
            {
                "data": name,
                "seconds": round(ordinary, 3),
                "BIC": round(models[0].bic_, 1),
                "stepwise BIC": round(
                    MixedLassoRegressor(refit="stepwise", **params).fit(X, y).bic_, 1
                ),
                "robust over ordinary": round(robust / ordinary, 1),
                "converged": np.all([model.converged_ for model in models]),
            }
        )
    show(rows)


if __name__ == "__main__":
    parts = {"peers": against_peers, "robust": robust_against_ordinary}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    warnings.filterwarnings("ignore", "The leverage weights remove")
    for part in parser.parse_args().parts:
        parts[part]()
