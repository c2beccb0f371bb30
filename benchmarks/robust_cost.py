"""The time of a robust search over that of an ordinary one, and that of a robust grid search."""

import argparse
import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from common import RANDOM, external, long_table, race, real_tables, show, timed
from sklearn.model_selection import GridSearchCV

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor
from sklmm.model_selection import WithinGroupKFold


def long_tables() -> Iterator[tuple]:
    """Uniform columns put no row far out, which spares a fit. Normal ones always put some."""
    X, y = long_table(1_000_000, 20_000)
    params = {"group": "group", "random": RANDOM}
    yield "a million rows, uniform columns", X, y, params
    rng = np.random.default_rng(0)
    idle = {f"x{j}": rng.normal(size=len(y)) for j in range(6, 21)}
    yield "a million rows, 15 normal columns", X.assign(**idle), y, params


def robust_against_ordinary() -> None:
    rows = []
    for name, X, y, params in itertools.chain(real_tables(), long_tables()):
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


def grid() -> None:
    """Ten folds of CASTNet. Run it with PYTHONPATH at another checkout to compare the two."""
    if (X := external("castnet_annual_design.csv")) is None:
        return
    y, values = X.pop("y"), {"lam": [0.25, 0.5, 1, 2, 4], "c": [1.345, 2, 3]}
    folds = WithinGroupKFold(10, shuffle=True, random_state=0)
    search = GridSearchCV(RobustMixedLassoRegressor("site"), values, cv=folds)
    seconds = timed(lambda: search.fit(X, y, groups=X["site"]))[1]
    show([{"seconds": seconds, **search.best_params_, "R²": search.best_score_}])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", action="store_true")
    warnings.filterwarnings("ignore", "The leverage weights remove")
    (grid if parser.parse_args().grid else robust_against_ordinary)()
