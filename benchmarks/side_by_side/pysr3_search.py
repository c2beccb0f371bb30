"""pysr3's search by its information criterion. Reads tables and writes results as JSON."""

import json
import sys
import time
import warnings

import numpy as np
from pysr3.lme.models import L1LmeModelSR3, SCADLmeModelSR3
from pysr3.lme.problems import LMEProblem

PENALTIES = {"L1": L1LmeModelSR3, "SCAD": SCADLmeModelSR3}
LAMS = np.geomspace(1e-2, 1e2, 20)
ELL = 1  # its default of 40 does far worse on these tables
ZERO = 1e-2  # the threshold of pysr3's own select_covariates


def search(table: dict, penalty: str) -> dict:
    x, y = np.array(table["x"]), np.array(table["y"])
    data = np.column_stack([table["group"], x, np.full(len(y), table["variance"])])
    kinds = np.where(table.get("is_random", [True] * x.shape[1]), "fixed+random", "fixed")
    labels = ["group", *kinds.tolist(), "variance"]
    start = time.perf_counter()
    problem = LMEProblem.from_x_y(
        data, y, columns_labels=labels, fit_fixed_intercept=True, fit_random_intercept=True
    )
    fits = []
    for lam in LAMS:
        model = PENALTIES[penalty](
            lam=lam, ell=ELL, practical=True, logger_keys=("converged", "jones_bic")
        ).fit_problem(problem)
        fits.append((model.logger_.get("jones_bic"), model))
    criterion, best = min(fits, key=lambda fit: fit[0])
    return {
        "seconds": time.perf_counter() - start,
        "criterion": criterion,
        "fixed": (np.abs(best.coef_["beta"]) > ZERO).tolist(),
        "random": (np.abs(best.coef_["gamma"]) > ZERO).tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps([search(table, sys.argv[1]) for table in json.load(sys.stdin)]))
