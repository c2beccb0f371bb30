"""Several grouping factors: growth with size, the iterative route, recovery, and kb07."""

import argparse
import json
import resource
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
from common import crossed_table, external, race, repeat, show, timed
from side_by_side.work import MODELS, table_of

import sklmm
from sklmm._model import crossing


def two_factors(outer: np.ndarray, inner: np.ndarray, n_columns: int, seed: int) -> pd.DataFrame:
    """x1 and x2 have fixed effects of 1. x1 varies by the outer factor, and x2 by the inner."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_columns, len(outer)))
    y = x[0] + x[1] + rng.normal(size=len(outer))
    for codes, column in [(outer, x[0]), (inner, x[1])]:
        effects = rng.multivariate_normal([0, 0], [[1, 0.15], [0.15, 0.25]], codes.max() + 1)
        y += effects[codes, 0] + effects[codes, 1] * column
    table = pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(n_columns)], copy=False)
    return table.assign(outer=outer, inner=inner, y=y)


def _recovered(design: str, seed: int) -> bool:
    rows = np.arange(2000 if design == "nested" else 1600)
    codes = (rows // 50, rows // 10) if design == "nested" else (rows // 40, rows % 40)
    slopes = "x1 + x2 + x3"
    formula = f"y ~ . + ({slopes} | outer) + ({slopes} | inner)"
    model = sklmm.select(formula, two_factors(*codes, 9, seed))
    truth = ["intercept | outer", "x1 | outer", "intercept | inner", "x2 | inner"]
    return (model.selected_fixed_, model.selected_random_) == (["x1", "x2"], truth)


def recovery() -> None:
    runs = {each: repeat(partial(_recovered, each), range(100)) for each in ("nested", "crossed")}
    show([{"design": name, "exact, %": 100 * np.mean(each)} for name, each in runs.items()])


def _peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def kb07() -> None:
    if (data := external("kb07.csv")) is None:
        return
    formula = "RTtrunc ~ S * P * C + (S * P * C | subj) + (S * P * C | item)"
    model, seconds = timed(lambda: sklmm.select(formula, data))
    reference = sklmm.lmer("RTtrunc ~ S + P + C + (1 | subj) + (P | item)", data)
    row = {"seconds": seconds, "BIC": model.criterion_, "reference BIC": reference.criterion_}
    show([row | {"selected": ", ".join(model.selected_fixed_ + model.selected_random_)}])


def _search(n_rows: int, n_factors: int) -> dict:
    """Classes of about 20 rows, 25 to a school; 20 fixed candidates, and 5 random ones a factor."""
    classes = np.random.default_rng(0).integers(n_rows // 20, size=n_rows)
    X = two_factors(classes // 25, classes, 20, 1)
    y, columns = X.pop("y"), list(X.columns[:20])
    model = sklmm.MixedLassoRegressor(
        ["inner", "outer"][:n_factors], fixed=columns, random=columns[:4]
    )
    seconds = timed(lambda: model.fit(X, y))[1]
    row = {"rows": n_rows, "factors": n_factors, "seconds": seconds, "peak GiB": _peak_gib()}
    return row | {"selected": len(model.selected_fixed_ + model.selected_random_)}


def _crossed(n_rows: int, is_skewed: int) -> dict:
    data, before = crossed_table(n_rows, is_skewed=bool(is_skewed)), _peak_gib()
    seconds = timed(lambda: sklmm.lmer(MODELS["crossed"].formula, data))[1]
    row = {"rows": n_rows, "levels": "Zipf" if is_skewed else "even", "seconds": seconds}
    return row | {"peak GiB": _peak_gib(), "of which the fit": _peak_gib() - before}


def _each_in_a_process(function: str, sizes: list[tuple[int, int]]) -> None:
    """A process of its own gives each fit its peak memory."""
    commands = ([sys.executable, __file__, "--one", function, *map(str, each)] for each in sizes)
    show([json.loads(subprocess.check_output(command)) for command in commands])


def nested() -> None:
    _each_in_a_process("_search", [(10**6, 1), (10**6, 2), (10**5, 2)])


def crossed() -> None:
    _each_in_a_process("_crossed", [(10**5, 0), (10**6, 0), (10**5, 1), (10**6, 1)])


def iterative() -> None:
    """InstEval by dense blocks, and with the limit on those lowered until it is not."""
    if (data := table_of("InstEval")) is None:
        return
    formula, fits, limit = MODELS["InstEval"].formula, [], crossing.MAX_BLOCK
    for crossing.MAX_BLOCK in (100, limit):
        fits.append((sklmm.lmer(formula, data), sklmm.select(formula, data).selected_formula_))
    (model, chosen), (exact, exactly_chosen) = fits
    ratios = model.variance_components_["variance"] / exact.variance_components_["variance"]
    tables = [each.summary().fixed_effects for each in (model, exact)]
    changes = (tables[0] - tables[1])[["estimate", "std_error"]].div(tables[1]["std_error"], axis=0)
    row = {"variances": (ratios - 1).abs().max(), **changes.abs().max()}
    show([row | {"same terms": chosen == exactly_chosen}])


def robust() -> None:
    if (data := table_of("egsingle")) is None:
        return
    select = partial(sklmm.select, MODELS["egsingle"].formula, data)
    ordinary, seconds = race([select, partial(select, robust=True)], repeats=3)
    show([{"ordinary": ordinary, "robust": seconds, "ratio": seconds / ordinary}])


def fixed_levels() -> None:
    """A fixed factor of 3,000 levels on 30,000 rows, beside a random one of 300."""
    rng = np.random.default_rng(0)
    data = two_factors(rng.integers(300, size=30_000), rng.integers(3000, size=30_000), 2, 0)
    show([{"seconds": timed(lambda: sklmm.lmer("y ~ x1 + C(inner) + (1 | outer)", data))[1]}])


if __name__ == "__main__":
    every = kb07, nested, crossed, iterative, robust, fixed_levels, recovery
    parts = {each.__name__: each for each in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        print(json.dumps(globals()[args.one[0]](*map(int, args.one[1:]))))
    for name in () if args.one else args.parts:
        parts[name]()
