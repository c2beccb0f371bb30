"""What a release promises: its signatures, and what its stored objects give.

``python -m tests.compatibility.record N`` stores the objects of format version N. Run it with the
oldest supported pandas and NumPy at hand, once: the files are never rewritten. Version 2 is in
two files. ``objects_2_expressions`` holds what ``expression_objects`` gave at commit e1e1b59.
"""

import gzip
import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression

import sklmm
from sklmm.diagnostics import InfluenceDiagnostics, LeverageDiagnostics, ResidualDiagnostics
from sklmm.metrics import get_scorer
from sklmm.model_selection import WithinGroupKFold, bootstrap, cross_validate_mspe

HERE = Path(__file__).parent
FORMULA = "distance ~ poly(age, 2) + C(sex) + (1 | subject)"
MODULES = [
    "datasets",
    "diagnostics",
    "exceptions",
    "metrics",
    "model_selection",
    "plotting",
    "preprocessing",
]


def _parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Every public function, class and method, with its parameters' names, kinds and defaults."""
    result = {}
    for module in [sklmm, *(getattr(sklmm, name) for name in MODULES)]:
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            is_builtin = inspect.isclass(item) and issubclass(item, str | Exception)
            result[path] = _parameters(item) if callable(item) and not is_builtin else []
            for owner in item.__mro__ if inspect.isclass(item) else ():
                for member in vars(owner) if owner.__module__.startswith("sklmm") else ():
                    if not member.startswith(("_", "set_")):
                        value = getattr(item, member)
                        result[f"{path}.{member}"] = _parameters(value) if callable(value) else []
    return result


def dental():
    X, y = sklmm.datasets.load_dental(return_X_y=True)
    X["age_sex"] = X["age"] * X["sex"]
    X["noise"] = np.sin(np.arange(len(y)) ** 2) + 9 * (X.index == 7)  # one leverage point
    return X, y


def whole(y):
    """Counts that grow with the distance, and vary more than Poisson counts."""
    return np.rint(np.exp((y - 15) / 4))


def objects():
    X, y = dental()
    ordinary = sklmm.MixedLassoRegressor("subject").fit(X, y)
    robust = sklmm.RobustMixedLassoRegressor("subject").fit(X, y)
    small = sklmm.MixedLassoRegressor("subject", random=["age"], lam=0, reml=True)
    models = {"mixed": small, "pooled": LinearRegression()}
    return {
        "ordinary": ordinary,
        "robust": robust,
        "reml": small.fit(X, y),
        "em": sklmm.MixedLassoRegressor("subject", method="em", bound=0.4).fit(X, y),
        "formula": sklmm.select(FORMULA, X.assign(distance=y), variance_by="sex"),
        "serial": sklmm.lmer(
            FORMULA, X.assign(distance=y), time="age", correlation="ar1", robust=True
        ),
        "factors": sklmm.lmer(
            "distance ~ sex + (1 | subject) + (1 | age)",
            X.assign(distance=y + 30 * (X["subject"] == "F01")),
            robust=True,
        ),
        "unfitted": sklmm.RobustMixedLassoRegressor("subject", c=1.5),
        "summary": ordinary.summary(),
        "report": sklmm.diagnose(ordinary, X, y, time="age"),
        "robust report": sklmm.diagnose(robust, X, y),
        "report with refits": sklmm.diagnose(small, X, y, refit=True),
        "residuals": ResidualDiagnostics(small).fit(X, y),
        "leverage": LeverageDiagnostics(robust).fit(X, y),
        "influence": InfluenceDiagnostics(small, "row").fit(X, y),
        "cross-validation": cross_validate_mspe(models, X, y, cv=3),
        "bootstrap": bootstrap(small, X, y, 5, random_state=0),
        "scorer": get_scorer("neg_mspe"),
        "splitter": WithinGroupKFold(2, shuffle=True, random_state=0, group="subject"),
    }


def expression_objects():
    """Fits that store a formula's expressions, which later releases must evaluate as it did."""
    X, y = dental()
    data = X.assign(distance=y)
    terms = [
        "bs(noise, df=4) + cr(age, df=3, constraints='center')",
        "scale(noise) + center(age) + I(center(age)^2)",
        "poly(age, 2, raw=TRUE) + np.tanh(noise)",
        "I((age > 9) & (sex == 1)) + I((age > 11) + (noise > 0)) + I(age % 3)",
        "C(age, contr.sum) + relevel(sex, 1)",
        "factor(age, levels=c(14, 12, 10, 8)):noise",
    ]
    stored = {each: sklmm.lmer(f"distance ~ {each} + (age | subject)", data) for each in terms}
    shifted = data.assign(distance=y * np.where(X["sex"] == 1, 1, 1 + X["noise"].clip(-1, 1) / 4))
    unequal = sklmm.lmer("distance ~ age + sex + (1 | subject)", shifted)
    return stored | {
        "left side": sklmm.select("I(distance + 0) ~ . + (age || subject)", data),
        "nested": sklmm.lmer("distance ~ age + (1 | sex/subject)", data),
        "robust, by sex": sklmm.lmer(FORMULA, data, robust=True, variance_by="sex"),
        "formula report": sklmm.diagnose(unequal, shifted),
        "finding": sklmm.diagnose(unequal, shifted).verdict[0],
        "formula summary": sklmm.select(FORMULA, data, robust=True).summary(),
    }


def third_format_objects():
    """The kinds of fit and of result that version 3 was the first to store."""
    X, y = dental()
    data, formula = X.assign(distance=y), "distance ~ age * C(sex)"
    visits = {"group": "subject", "time": "age"}
    kinds = "compound", "toeplitz", "unstructured"
    stored = {kind: sklmm.lmer(formula, data, **visits, correlation=kind) for kind in kinds}
    for inference in ("kenward-roger", "cluster"):
        stored[inference] = sklmm.lmer(f"{formula} + (1 | subject)", data, inference=inference)
    for power in ("age", "fitted"):
        stored[f"power of {power}"] = sklmm.lmer(FORMULA, data, variance_power=power)
    # Its estimator is scikit-learn's to store, and a linear one keeps its fields between releases.
    hybrid = sklmm.MixedEffectsRegressor(
        LinearRegression(),
        mixed=sklmm.MixedLassoRegressor("subject", fixed=["sex"], random="intercept"),
        random_state=0,
    )
    counts, stated = data.assign(distance=whole(y)), "distance ~ age + (1 | subject)"
    for family in ("poisson", "negative_binomial", "gamma"):
        stored[family] = sklmm.glmer(stated, counts, family)
    stored["binomial"] = sklmm.glmer("cbind(distance, 99 - distance) ~ age", counts, "binomial")
    stored["classifier"] = sklmm.MixedLassoClassifier("subject", link="probit").fit(X, y > 24)
    return stored | {
        "count report": sklmm.diagnose(stored["poisson"], counts),
        "count means": stored["poisson"].marginal_means("age", at={"age": [8, 14]}),
        "hybrid": hybrid.fit(X, y),
        "group means": sklmm.preprocessing.GroupMeans("subject").fit(X),
        "conditioned": sklmm.lmer(FORMULA, data[8:]).condition_on(data[:8]),
        "means": stored["kenward-roger"].marginal_means("sex", by="age", at={"age": [8, 14]}),
        "visits report": sklmm.diagnose(stored["compound"], data),
    }


def plain(value):
    """A value as JSON's types; tables by column, so that a later release may add some."""
    if isinstance(value, pd.DataFrame):
        columns = {str(name): plain(column.tolist()) for name, column in value.items()}
        return {"(index)": [str(label) for label in value.index], **columns}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, BaseEstimator):
        return type(value).__name__
    return str(value) if isinstance(value, str) else value


def outputs(item):
    """The public attributes of an object, and what its methods give on the dental data."""
    X, y = dental()
    result = {name: value for name, value in vars(item).items() if not name.startswith("_")}
    if isinstance(item, sklmm.MixedLassoRegressor) and hasattr(item, "coef_"):
        result["predict"] = item.predict(X, return_std=True)
        result["predict_random_effects"] = item.predict_random_effects(X[:20], y[:20])
        result["summary"] = item.summary().fixed_effects
        result["anova"] = item.anova() if item.formula else None
        result["diagnose"] = sklmm.diagnose(item, X, y).rows
    elif isinstance(item, sklmm.MixedEffectsRegressor):
        result["predict"], result["interval"] = item.predict(X), item.predict_interval(X)
    elif isinstance(item, sklmm.MixedLassoClassifier | sklmm.GeneralizedMixedLassoRegressor):
        result["predict"], result["summary"] = item.predict(X), item.summary().fixed_effects
        result["interval"] = item.predict_interval(X, kind="mean")
    elif isinstance(item, sklmm.GeneralizedReport):
        result["findings"], result["flagged_groups"] = item.findings, item.flagged_groups
    elif isinstance(item, sklmm.MarginalMeans):
        result["pairs"] = item.pairs()
    elif isinstance(item, sklmm.Report):
        result["flagged_groups"] = item.flagged_groups
        result["semivariogram"] = item.residuals.semivariogram("age")
        result["deletion_table"] = item.influence.deletion_table(["M13"])
    elif isinstance(item, sklmm.Summary):
        result["text"], result["html"] = item, item._repr_html_()
    elif isinstance(item, LeverageDiagnostics | sklmm.preprocessing.GroupMeans):
        result["transform"] = item.transform(X)
    elif hasattr(item, "transform"):
        result["transform"] = item.transform(X, y)
    elif hasattr(item, "split"):
        result["split"] = list(item.split(X))
    elif callable(item):
        result["score"] = item(LinearRegression().fit(X[["age"]], y), X[["age"]], y)
    return plain(result)


def record_objects(stored, version):
    files = {
        f"pickles/objects_{version}.pkl.gz": pickle.dumps(stored, protocol=4),
        f"pickles/outputs_{version}.json.gz": json.dumps(
            {name: outputs(item) for name, item in stored.items()}
        ).encode(),
    }
    for name, content in files.items():
        with (HERE / name).open("xb") as file:
            file.write(gzip.compress(content, mtime=0))


def record(version):
    record_objects(objects() | expression_objects() | third_format_objects(), version)
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in signatures().items())
    with (HERE / f"signatures_{version}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(int(sys.argv[1]))
