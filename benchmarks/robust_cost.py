"""The time of a robust search over that of an ordinary one, on real tables."""

import warnings

import numpy as np
from common import race, real_tables, show

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor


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
    warnings.filterwarnings("ignore", "The leverage weights remove")
    robust_against_ordinary()
