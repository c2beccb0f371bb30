"""The cross-validated error and the time of sklmm's estimators and their rivals, on real tables.

Every model has one setting for all tables, sees the same five folds, and runs in one thread.
"""

import argparse
import contextlib
import io
import json
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import external, race, show, timed
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import GroupKFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder
from threadpoolctl import threadpool_limits

import sklmm
from sklmm.model_selection import WithinGroupKFold, cross_validate_mspe

# The file or bundled table, the response, the group, and the columns that are left out.
TABLES: dict[str, tuple[str, str, str, list[str]]] = {
    "sleepstudy": ("sleepstudy", "", "subject", []),
    "chickweight": ("chickweight.csv", "weight", "Chick", []),
    "milk": ("milk.csv", "protein", "Cow", []),
    "Munnell": ("munnell", "", "state", []),
    "CASTNet": ("castnet_annual_design.csv", "y", "site", []),
    "hsb82": ("hsb82.csv", "mAch", "school", ["ses"]),
    "wages": ("wage_panel", "", "nr", []),
    "Beijing": ("beijing_daily.csv", "pm25", "station", ["date", "pm10"]),
    "Parkinson's": ("parkinsons_telemonitoring.csv", "total_updrs", "subject", ["motor_updrs"]),
}
FURTHER_TABLES: dict[str, tuple[str, str, str, list[str]]] = {
    "dental": ("dental", "", "subject", []),
    "Beijing monthly": ("beijing_monthly_design.csv", "y", "station", []),
    "STAR": ("star_kindergarten.csv", "math", "sch", ["tch"]),
    "egsingle": ("egsingle.csv", "math", "childid", ["schoolid"]),
    "scotssec": ("scotssec.csv", "attain", "primary", ["second"]),
    "rat pups": ("ratpups.csv", "weight", "Litter", []),
    "bdf": ("bdf.csv", "langPOST", "schoolNR", ["pupilNR", "classNR"]),
    "cirrhosis": ("pbcseq.csv", "albumin", "id", []),
    "schizophrenia": ("schizophrenia.csv", "imps79", "id", ["imps79b", "imps79o"]),
}
BINARY_TABLES: dict[str, tuple[str, str, str, list[str]]] = {
    "union": ("wage_panel", "union", "nr", ["occupation", "year"]),
    "contraception": ("contraception.csv", "use", "district", []),
    "guimmun": ("guimmun.csv", "immun", "comm", ["kid", "mom"]),
    "basal": ("basal.csv", "y", "study", []),
}
BEIJING_DAYS = 4000
TARGETS = {"new rows": WithinGroupKFold, "new groups": GroupKFold}
SIMPLE = ["default", "lasso", "trees"]  # the least of their errors is the yardstick
WITH_INTERVALS = ["default", "robust", "hybrid"]


def read_table(name: str) -> tuple[pd.DataFrame, pd.Series] | None:
    """Return X, with text as dummies and the labels in the column "group", and y."""
    file, response, group, unused = (TABLES | FURTHER_TABLES)[name]
    if not response:
        X, y = getattr(sklmm.datasets, f"load_{file}")(return_X_y=True)
    elif (X := external(file)) is None:
        return None
    else:
        X = X.drop(columns=unused, errors="ignore").dropna()
        X = X.sample(BEIJING_DAYS, random_state=0) if name == "Beijing" else X
        X = X.astype({"Diet": str}) if name == "chickweight" else X
        y = X.pop(response)
    labels = X.pop(group).astype(str)
    return pd.get_dummies(X, drop_first=True).astype(float).assign(group=labels), y.astype(float)


def trees() -> HistGradientBoostingRegressor:
    return HistGradientBoostingRegressor(early_stopping=True, random_state=0)


def target_encoded() -> Any:
    encoder = TargetEncoder(target_type="continuous", random_state=0)
    return make_column_transformer((encoder, ["group"]), remainder="passthrough")


def lasso() -> Any:
    columns = make_column_transformer(
        (StandardScaler(), make_column_selector(dtype_include="number")),
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), ["group"]),
    )
    return make_pipeline(columns, LassoCV(cv=ShuffleSplit(5, test_size=0.2, random_state=0)))


class TunedGPBoost:
    """GPBoost with a random intercept, after the random search that its documentation gives.

    That is 100 settings by five-fold cross-validation, or above 2,000 rows on one validation fifth.
    It holds out rows or groups as the target does. The search takes minutes, so the first fold's
    setting serves the other four as well, though it has seen their test rows. The response is
    standardized, because a learning rate that suits one scale makes another diverge.
    """

    QUIET = {"verbose": -1, "num_threads": 1}

    def __init__(self, target: str) -> None:
        self.splitter = TARGETS[target](5, shuffle=True, random_state=0)
        self.best: dict = {}

    def _search(self, features: np.ndarray, y: np.ndarray, labels: np.ndarray) -> dict:
        import gpboost

        grid = {
            "learning_rate": [0.001, 0.01, 0.1, 1, 10],
            "min_data_in_leaf": [1, 10, 100, 1000],
            "max_depth": [-1],
            "num_leaves": 2 ** np.arange(1, 10),
            "lambda_l2": [0, 1, 10, 100],
            "max_bin": [250, 500, 1000, min(10_000, len(y))],
            "line_search_step_length": [True, False],
        }
        return gpboost.grid_search_tune_parameters(
            grid,
            gpboost.Dataset(features, y),
            gpboost.GPModel(group_data=labels),
            num_try_random=100,
            params=dict(self.QUIET),
            early_stopping_rounds=20,
            folds=list(self.splitter.split(y, groups=labels))[: 5 if len(y) <= 2000 else 1],
            metric="mse",
            verbose_eval=0,
            seed=4,
        )

    def fit(self, X: pd.DataFrame, y: pd.Series) -> "TunedGPBoost":
        import gpboost

        features, labels = X.drop(columns="group").to_numpy(), X["group"].to_numpy(dtype=str)
        self.centre, self.scale = y.mean(), y.std()
        y = (y - self.centre) / self.scale
        with contextlib.redirect_stdout(io.StringIO()):
            self.best = self.best or self._search(features, y.to_numpy(), labels)
            self.booster = gpboost.train(
                self.best["best_params"] | self.QUIET,
                gpboost.Dataset(features, y.to_numpy()),
                self.best["best_iter"],
                gp_model=gpboost.GPModel(group_data=labels),
            )
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        features, labels = X.drop(columns="group").to_numpy(), X["group"].to_numpy(dtype=str)
        predicted = self.booster.predict(features, group_data_pred=labels)["response_mean"]
        return self.centre + self.scale * predicted


def behind_means(*steps: Any) -> Any:
    return make_pipeline(sklmm.preprocessing.GroupMeans("group"), *steps)


MODELS: dict[str, Callable[[str], Any]] = {
    "default": lambda target: sklmm.MixedLassoRegressor("group"),
    "robust": lambda target: sklmm.RobustMixedLassoRegressor("group"),
    "hybrid": lambda target: behind_means(sklmm.MixedEffectsRegressor(group="group")),
    "lasso": lambda target: lasso(),
    "trees": lambda target: make_pipeline(target_encoded(), trees()),
    "trees, means": lambda target: behind_means(target_encoded(), trees()),
    "GPBoost": TunedGPBoost,
}


def cross_validate(model: str, target: str, X: pd.DataFrame, y: pd.Series, seed: int) -> dict:
    """Return the mean squared error, the seconds of a fit, and how often 95% intervals cover."""
    estimator, errors, covered, seconds = MODELS[model](target), [], [], []
    folds = TARGETS[target](5, shuffle=True, random_state=seed).split(X, groups=X["group"])
    for train, test in folds:
        fitted, time = timed(partial(estimator.fit, X.iloc[train], y.iloc[train]))
        seconds.append(time)
        errors += list(y.iloc[test] - fitted.predict(X.iloc[test]))
        if model in WITH_INTERVALS:
            lower, upper = sklmm.predict_interval(fitted, X.iloc[test]).T
            covered += list((lower <= y.iloc[test]) & (y.iloc[test] <= upper))
    return {
        "error": float(np.mean(np.square(errors))),
        "seconds": seconds[0] if model == "GPBoost" else float(np.median(seconds)),
        "covered": 100 * float(np.mean(covered)) if covered else np.nan,
    }


def cost_of_hybrid(X: pd.DataFrame, y: pd.Series) -> dict:
    """Time the hybrid beside its two parts, each fitted once to the same table."""
    X = sklmm.preprocessing.GroupMeans("group").fit_transform(X)
    hybrid, mixed, alone = race(
        [
            partial(sklmm.MixedEffectsRegressor(group="group").fit, X, y),
            partial(sklmm.MixedLassoRegressor("group").fit, X, y),
            partial(trees().fit, X.drop(columns="group"), y),
        ],
        repeats=3,
    )
    return {"hybrid": hybrid, "mixed": mixed, "trees": alone, "ratio": hybrid / (mixed + alone)}


def log_losses(name: str, seed: int) -> list[dict]:
    """Five folds, or one for each group. The rivals see the groups as their regressors do."""
    file, response, group, unused = BINARY_TABLES[name]
    is_bundled = not file.endswith(".csv")
    data = getattr(sklmm.datasets, f"load_{file}")().frame if is_bundled else external(file)
    if data is None:
        return []
    X = pd.get_dummies(data.drop(columns=[response, group, *unused]), drop_first=True, dtype=float)
    X, y = X.assign(group=data[group].astype(str)), pd.factorize(data[response], sort=True)[0]
    inner = ShuffleSplit(5, test_size=0.2, random_state=0)
    logistic = LogisticRegressionCV(
        Cs=np.logspace(-2, 1, 7), cv=inner, penalty="l1", solver="liblinear", scoring="neg_log_loss"
    )
    boosted = HistGradientBoostingClassifier(early_stopping=True, learning_rate=0.05)
    models = {
        "default": sklmm.MixedLassoClassifier("group"),
        "diagonal": sklmm.MixedLassoClassifier("group", covariance="diagonal"),
        "lasso": make_pipeline(lasso()[0], logistic.set_params(random_state=0)),
        "trees": make_pipeline(target_encoded(), boosted.set_params(random_state=0)),
    }
    for model in ("default", "diagonal"):
        print(name, model, models[model].fit(X, y).selected_formula_)
    folds = {"cv": min(5, X["group"].nunique()), "random_state": seed}
    return [
        {"table": name, "target": target}
        | dict(cross_validate_mspe(models, X, y, target=target, **folds).mspe["log_loss"])
        for target in ("new_rows", "new_groups")
    ]


def results(tables: dict, models: list[str], store: Path | None, seed: int) -> Iterator[dict]:
    """Run the models. With a store, those that are not asked for come from earlier runs."""
    for name, (X, y) in tables.items():
        for target in TARGETS:
            for model in MODELS:
                file = store and store / f"{name}, {target}, {model}, {seed}.json"
                if model in models:
                    measured = cross_validate(model, target, X, y, seed)
                    if file:
                        file.write_text(json.dumps(measured))
                elif file and file.exists():
                    measured = json.loads(file.read_text())
                else:
                    continue
                yield {"table": name, "target": target, "model": model, **measured}


def report(rows: pd.DataFrame, target: str) -> None:
    def by_model(value: str) -> pd.DataFrame:
        return rows.pivot_table(value, "table", "model", sort=False)

    errors = by_model("error")
    print(f"{target}: mean squared error\n{errors.to_string(float_format='{:.4g}'.format)}\n")
    if set(SIMPLE) <= set(errors):
        ratios = errors.div(errors[SIMPLE].min(axis=1), axis=0)
        ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean(skipna=False))
        print(f"{target}: over the best of {', '.join(SIMPLE)}\n{ratios.round(3).to_string()}\n")
    print(f"{target}: seconds for one fit\n{by_model('seconds').round(2).to_string()}\n")
    print(f"{target}: % within 95% intervals\n{by_model('covered').round(1).to_string()}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES | FURTHER_TABLES, default=TABLES)
    parser.add_argument("--further", action="store_true", help="use nine other tables")
    parser.add_argument("--binary", action="store_true", help="the log loss on four binary tables")
    parser.add_argument("--models", nargs="*", choices=MODELS, default=list(MODELS))
    parser.add_argument("--store", type=Path, help="a folder that keeps results between runs")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.binary:
        with threadpool_limits(1):
            show([row for name in BINARY_TABLES for row in log_losses(name, args.seed)])
        raise SystemExit
    if "GPBoost" in args.models and not find_spec("gpboost"):
        print("skipped: GPBoost is not installed")
        args.models.remove("GPBoost")
    if args.store:
        args.store.mkdir(parents=True, exist_ok=True)
    names = FURTHER_TABLES if args.further else args.tables
    at_hand = {name: table for name in names if (table := read_table(name))}
    with threadpool_limits(1):
        everything = pd.DataFrame(results(at_hand, args.models, args.store, args.seed))
        for target, rows in everything.groupby("target", sort=False):
            report(rows, target)
        if "hybrid" in args.models:
            show([{"table": name, **cost_of_hybrid(*table)} for name, table in at_hand.items()])
