"""One Python package's process. It imports no other package that is being timed.

For each line of input it fits for that many seconds, at least once, and prints the median time.
"""

import json
import re
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace as Job

import numpy as np
import pandas as pd

Fit = Callable[[], dict]  # the REML or ML deviance that was reached, or the selection


class CannotStateError(Exception):
    pass


def _one_factor(job: Job) -> tuple[str, list[str]]:
    if len(job.random) > 1 or job.time or job.family:
        raise CannotStateError
    return next(iter(job.random.items()))


def numeric_columns(job: Job, data: pd.DataFrame) -> pd.DataFrame:
    """The fixed columns, for packages that take no formula. Building them is not timed."""
    columns = {}
    for term in job.fixed:
        parts = [pd.get_dummies(data[[each]], drop_first=True) for each in term.split(":")]
        block = parts[0] if len(parts) == 1 else parts[0].mul(parts[1].iloc[:, 0], axis=0)
        columns |= {term if block.shape[1] == 1 else name: block[name] for name in block}
    return pd.DataFrame(columns).astype(float)


def sklmm(job: Job, data: pd.DataFrame) -> Fit:
    import sklmm

    errors = {"time": job.time, "correlation": "ar1"} if job.time else {}

    def by_formula() -> dict:
        model = {"fit": sklmm.lmer, "step": sklmm.select}[job.task](job.formula, data, **errors)
        by_ml = model.criterion_ - model.df_ * np.log(len(data))
        return {"REML": -2 * model.loglik_, "ML": by_ml, "BIC": model.criterion_}

    if job.family:
        return lambda: {"ML": -2 * sklmm.glmer(job.formula, data, job.family).loglik_}
    if job.task != "lasso":
        return by_formula
    group, slopes = _one_factor(job)
    X = numeric_columns(job, data).assign(**{group: data[group]})
    model = sklmm.MixedLassoRegressor(group, random=slopes, covariance="diagonal")

    def search() -> dict:
        model.fit(X, data[job.response])
        return {"fixed": model.selected_fixed_, "random": model.selected_random_}

    return search


def pysr3(job: Job, data: pd.DataFrame) -> Fit:
    from pysr3_search import search

    group, slopes = _one_factor(job)
    x = numeric_columns(job, data)
    x = (x - x.mean() * ~x.columns.isin(slopes)) / x.std()  # its penalty needs columns of one size
    table = {
        "x": x,
        "y": (data[job.response] - data[job.response].mean()) / job.sigma,
        "group": pd.factorize(data[group], sort=True)[0],
        "variance": 1.0,
        "is_random": x.columns.isin(slopes),
    }

    def fit() -> dict:
        found = search(table, "L1")
        offered = np.array(["intercept", *x.columns[table["is_random"]]])
        fixed, random = x.columns[found["fixed"][1:]], offered[found["random"]]
        return {"fixed": fixed.tolist(), "random": random.tolist()}

    return fit


def statsmodels(job: Job, data: pd.DataFrame) -> Fit:
    from statsmodels.formula.api import mixedlm

    if len(job.random) > 1 and not any(job.random.values()) and not job.family:
        components = {name: f"0 + C({name})" for name in job.random}
        options = {"groups": np.zeros(len(data)), "vc_formula": components}
    else:
        group, slopes = _one_factor(job)
        options = {"groups": group, "re_formula": " + ".join(["1", *slopes])}
    return lambda: {"REML": -2 * mixedlm(job.fixed_formula, data, **options).fit().llf}


def mixedlm_rs(job: Job, data: pd.DataFrame) -> Fit:
    from mixedlm_rs import mixedlm

    group, slopes = _one_factor(job)
    options = {"groups": group, "re_formula": " + ".join(["~1", *slopes])}
    return lambda: {"REML": -2 * mixedlm(job.fixed_formula, data, **options).fit().llf}


def mixedlm(job: Job, data: pd.DataFrame) -> Fit:
    from mixedlm import families, glmer, lmer

    if job.time:
        raise CannotStateError
    if job.family:
        family = getattr(families, job.family.title())()
        return lambda: {"ML": -2 * float(glmer(job.formula, data, family).logLik())}
    return lambda: {"REML": lmer(job.formula, data).deviance}


def interlace_lme(job: Job, data: pd.DataFrame) -> Fit:
    import interlace

    if job.family:
        raise CannotStateError
    options = {"random": job.bars, "correlation": job.time and interlace.AR1(job.time)}
    return lambda: {"REML": -2 * interlace.fit(job.fixed_formula, data, **options).llf}


def lme_python(job: Job, data: pd.DataFrame) -> Fit:
    import lme_python
    import polars
    from scipy import stats

    if job.time:
        raise CannotStateError
    table = polars.from_pandas(data.astype(dict.fromkeys(job.random, str)))
    if job.family:
        y = data[job.response]  # its likelihood of counts leaves out that of the saturated model
        saturated = stats.poisson.logpmf(y, y).sum() if job.family == "poisson" else 0.0
        fit = partial(lme_python.glmer, job.formula, table, job.family)
        return lambda: {"ML": -2 * (fit().log_likelihood + saturated)}
    return lambda: {"REML": lme_python.lmer(job.formula, table).reml_criterion}


def gpboost(job: Job, data: pd.DataFrame) -> Fit:
    """It has no correlated random effects and no REML."""
    from gpboost import GPModel

    if job.time or any(job.random.values()):
        raise CannotStateError
    x, groups = numeric_columns(job, data).assign(intercept=1.0), data[list(job.random)]
    likelihood = {None: "gaussian", "binomial": "bernoulli_logit"}.get(job.family, job.family)

    def fit() -> dict:
        model = GPModel(group_data=groups, likelihood=likelihood)
        model.fit(y=data[job.response].astype(float), X=x)
        return {"ML": 2 * model.get_current_neg_log_likelihood()}

    return fit


def read(folder: Path) -> tuple[Job, pd.DataFrame]:
    job = Job(**json.loads((folder / "job.json").read_text()))
    values = np.fromfile(folder / "values").reshape(len(job.columns), -1)
    data = pd.DataFrame(dict(zip(job.columns, values, strict=True)))
    text = {name: np.array(own)[data[name].astype(int)] for name, own in job.levels.items()}
    return job, data.astype(dict.fromkeys(job.random, int)).assign(**text)


def serve(name: str, folder: Path) -> None:
    def say(message: dict) -> None:
        print("\n@" + json.dumps(message), flush=True)

    try:
        fit = globals()[name.lower().replace("-", "_")](*read(folder))
        say({})
        for line in sys.stdin:
            times: list[float] = []
            while not times or sum(times) < float(line):
                start = time.perf_counter()
                result = fit()
                times.append(time.perf_counter() - start)
            peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
            say({**result, "seconds": np.median(times), "GiB": int(peak[1]) / 2**20})
    except ImportError:
        say({"failure": "not installed"})
    except CannotStateError:
        say({"failure": "cannot state it"})
    except MemoryError:
        say({"failure": "out of memory"})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve(sys.argv[1], Path(sys.argv[2]))
