"""Searches on real data: beside lme4, statsmodels and pysr3, and robust beside ordinary."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import peers
from common import external, race, real_tables, show

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor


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


def robust_against_ordinary() -> None:
    rows = []
    for name, X, y, params in real_tables():
        models = [MixedLassoRegressor(**params), RobustMixedLassoRegressor(**params)]
        ordinary, robust = race([lambda m=m, X=X, y=y: m.fit(X, y) for m in models], repeats=5)
        rows.append(
            {
                "data": name,
                "seconds": round(ordinary, 3),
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
