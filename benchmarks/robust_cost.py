"""The time of a robust search over that of an ordinary one, on real tables and long ones."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from common import RANDOM, long_table, race, real_tables, show

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor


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


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The leverage weights remove")
    robust_against_ordinary()
