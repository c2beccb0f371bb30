"""The line of code that refits a model with one thing changed.

It speaks of ``data`` after :func:`lmer` and :func:`select`, and else of ``model``, ``X`` and ``y``.
It needs no module but ``sklmm`` and ``np``.
"""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

from .._errors.structure import CORRELATIONS
from .._errors.visit_correlations import VisitCorrelation
from .._estimators.base import fitted_state
from .._estimators.functions import C_GROUP, stated_parameters
from .._estimators.wrappers import unwrap
from .._inference.fitted import Fitted
from .._input.expressions import quoted
from .._input.table import is_number_type
from .._input.variance_covariate import FITTED

_BAR = re.compile(r"\s*\+\s*\((?:[^()|]|\((?:[^()]|\([^()]*\))*\))*\|[^()]*\)")  # + (x | g)
_CALL_WITH_FORMULA = re.compile(r"sklmm\.(?:g?lmer|select)\(((['\"])(?:\\.|(?!\2).)*\2), data")
_LONGEST_FORMULA = 70  # characters that a cure spells out
_QUARTERS = 4
_ROWS_FOR_A_CURVE = 6  # in the average group, before a random square is proposed too


def keywords(params: dict[str, Any]) -> list[str]:
    def literal(value: Any) -> str:
        value = value.tolist() if hasattr(value, "tolist") else value
        return "float('inf')" if isinstance(value, float) and value == math.inf else repr(value)

    return [f"{name}={literal(value)}" for name, value in params.items()]


def _rounded(value: float, scale: float) -> float:
    """To the second digit of the scale; a whole number has no decimal point."""
    result = round(float(value), 1 - math.floor(math.log10(scale)))
    return int(result) if result.is_integer() else result


def note_on_wrapping(estimator: Any) -> list[str]:
    """Say what the cures' names stand for, if a Pipeline or a search was diagnosed."""
    whole = estimator.estimator if isinstance(estimator, FrozenEstimator) else estimator
    if (parts := unwrap(whole)).model is whole or parts.hybrid is whole:
        return []
    inner = type(parts.hybrid or parts.model).__name__
    return [
        f"In the cures, model is the {inner} inside the {type(whole).__name__}, and X and y are "
        "what that is fitted to, after any earlier steps."
    ]


def for_hybrid(cure: str) -> str:
    """Rewrite the cure of a mixed model for the hybrid that it is a part of."""
    tree = ast.parse(cure)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "set_params":
            for keyword in node.keywords:
                keyword.arg = f"mixed__{keyword.arg}"
    robust = r"model = (sklmm.RobustMixedLassoRegressor\(\*\*model)(\.get_params\(\)[^)]*\))"
    cure = re.sub(robust, r"model.set_params(mixed=\1.mixed_\2)", ast.unparse(tree))
    return cure.replace("model.group_weights_", "model.mixed_.group_weights_")


@dataclass(frozen=True)
class Cures:
    model: Any
    by: str | None = None  # the factor that the report's groups belong to

    @property
    def fitted(self) -> Fitted:
        return fitted_state(self.model)

    @property
    def table(self) -> str:
        return "data" if self.fitted.schema.drops_missing else "X"

    @property
    def _is_frame(self) -> bool:
        """Columns that are numbered from 0 may be an array's."""
        schema = self.fitted.schema
        return schema.named or schema.numbers not in (None, list(range(len(schema.names))))

    def _column(self, name: str) -> str:
        key = self._key(name)
        return f"{self.table}[{key!r}]" if self._is_frame else f"np.asarray(X)[:, {key}]"

    def _key(self, name: str) -> str | int:
        return self.fitted.schema.key_of(name)

    def _adding(self, name: str, values: str, earlier: int = 0) -> tuple[str, str | int]:
        """The line that adds a column after so many others, and what the column then goes by."""
        schema = self.fitted.schema
        if not self._is_frame:
            return f"X = np.column_stack([X, {values}])\n", len(schema.names) + earlier
        key = max(schema.numbers) + 1 + earlier if schema.numbers else name
        return f"{self.table}[{key!r}] = {values}\n", key

    @property
    def _metadata(self) -> list[str]:
        fitted = self.fitted
        has_groups = fitted.groups.labels is not None and not fitted.schema.group_sources
        return ["sample_weight=sample_weight"] * fitted.is_weighted + ["groups=groups"] * has_groups

    @property
    def _states_response(self) -> bool:
        response = self.fitted.schema.encoding and self.fitted.schema.encoding.response
        return bool(response and response.sources)

    def _arguments(self, y: str = "y") -> str:
        """Those of ``fit``, which ``diagnose`` and ``bootstrap`` take as well."""
        return ", ".join([self.table, *[y] * (not self._states_response), *self._metadata])

    def shortened(self, cure: str) -> str:
        """Spare the reader a long formula. Reports store their trials by the code in full."""
        call = _CALL_WITH_FORMULA.search(cure)
        return cure.replace(call[1], self._as_code(ast.literal_eval(call[1]))) if call else cure

    def _as_code(self, formula: str) -> str:
        """Write a formula out, or if it is long, as a change to the model's own."""
        known, code = self.model.formula, "model.formula"
        if len(formula) <= _LONGEST_FORMULA:
            return repr(formula)
        pairs = [(known.partition("~")[0] + "~", formula.partition("~")[0] + "~")]
        pairs += zip(_BAR.findall(known), _BAR.findall(formula), strict=False)
        for old, new in ((a.lstrip(" +"), b.lstrip(" +")) for a, b in pairs if a != b):
            known, code = known.replace(old, new), f"{code}.replace({old!r}, {new!r})"
        if not formula.startswith(known):
            return repr(formula)
        return code if formula == known else f"{code} + {formula.removeprefix(known)!r}"

    def refit(self, *, y: str = "y", robust: bool = False, **changes: Any) -> str:
        fitted = self.fitted
        if self.model.method == "em" and {"time", "variance_by", "variance_power"} & changes.keys():
            changes |= {"method": "path", "bound": None}
        if robust and self.model.inference == "kenward-roger":  # which needs normal errors
            changes["inference"] = "satterthwaite"
        if isinstance(self.model.group, int) and self.model.group < 0:  # a new column would move it
            changes["group"] = self._key(fitted.schema.group_name)
        if fitted.schema.drops_missing:
            function, params = stated_parameters(self.model)
            params |= changes | ({"robust": True} if robust else {})
            if robust:
                params.pop("c_group", None)
            arguments = [repr(params.pop("formula")), "data", *keywords(params), *self._metadata]
            return f"model = sklmm.{function}({', '.join(arguments)})"
        fit = f"fit({self._arguments(y)})"
        if robust and fitted.robust is None:
            other = (
                f" | {{'inference': {changes['inference']!r}}}" if "inference" in changes else ""
            )
            parameters = f"**model.get_params(){other}, c_group={C_GROUP}"
            return f"model = sklmm.RobustMixedLassoRegressor({parameters}).{fit}"
        changes |= {"c_group": C_GROUP} if robust else {}
        setting = f"set_params({', '.join(keywords(changes))})." if changes else ""
        return f"model.{setting}{fit}"

    def can_bend_by_group(self, name: str) -> bool:
        schema = self.fitted.schema
        is_roomy = self.fitted.sums.n >= _ROWS_FOR_A_CURVE * max(
            len(each) for _, each, _ in self.fitted.factors
        )
        return is_roomy and schema.names.index(name) in schema.sources(self.fitted.selected_random)

    def offers_random_square(self, name: str, degrees: list[int]) -> bool:
        """Tell whether a cure can give each group a curve of its own in this column."""
        return self.model.formula is not None and 2 in degrees and self.can_bend_by_group(name)

    def curvature(
        self, name: str, degrees: list[int], values: pd.Series, *, by_group: bool = False
    ) -> str:
        """Add centred powers of a column. ``by_group`` adds its square to the bars too."""
        centre = _rounded(values.mean(), values.std())
        shift = f"{'+' if centre < 0 else '-'} {abs(centre)}"
        if (formula := self.model.formula) is not None:
            word = quoted(name)
            base = f"({word} {shift})" if centre else word
            if by_group:
                bar = rf"\(([^()|]*(?<![\w.]){re.escape(word)}(?![\w.])[^()|]*?)\s*\|"
                formula = re.sub(bar, lambda at: f"({at[1]} + I({base}^2) |", formula)
            has_line = name in self.fitted.schema.names_of(self.fitted.schema.fixed)
            terms = [word] * (not has_line) + [f"I({base}^{k})" for k in degrees]
            return self.refit(formula=" + ".join([formula, *terms]))
        column = f"({self._column(name)} {shift})"
        powers = [self._adding(f"{name}^{k}", f"{column} ** {k}", j) for j, k in enumerate(degrees)]
        lines, keys = zip(*powers, strict=True)
        return "".join(lines) + self._refit_with(keys)

    def _refit_with(self, keys: Sequence) -> str:
        """Refit with new columns among the fixed candidates."""
        if (formula := self.model.formula) is not None:
            return self.refit(formula=" + ".join([formula, *map(quoted, keys)]))
        offers_all = isinstance(self.model.fixed, str) and self.model.fixed == "all"
        return self.refit() if offers_all else self.refit(fixed=[*self._fixed(), *keys])

    def _label_columns(self, factor: str | None) -> Sequence[int]:
        """Return the positions of the columns that hold a factor's labels."""
        schema = self.fitted.schema
        named = (each.sources for each in schema.factors if each.name == factor)
        return next(named, schema.group_sources)

    def group_means(self, names: Sequence[str], factor: str) -> str:
        """Add these columns' means by a factor. GroupMeans needs a label column, and no gaps."""
        schema = self.fitted.schema
        sources = self._label_columns(factor)
        labels = [self._key(schema.names[j]) for j in sources]
        if not labels:
            values = "(np.bincount(codes, {}.astype(float)) / np.bincount(codes))[codes]"
            lines = "codes = np.unique(groups, return_inverse=True)[1]\n"
        else:
            values, lines = (
                "{}.groupby(["
                + ", ".join(self._column(schema.names[j]) for j in sources)
                + "]).transform('mean')",
                "",
            )
        added = [
            self._adding(f"{name}_mean", values.replace("{}", self._column(name), 1), k)
            for k, name in enumerate(names)
        ]
        if labels and not schema.drops_missing:
            group, columns = tuple(labels) if labels[1:] else labels[0], list(map(self._key, names))
            lines = f"X = sklmm.preprocessing.GroupMeans({group!r}, {columns!r}).fit_transform(X)\n"
        else:
            lines += "".join(line for line, _ in added)
        return lines + self._refit_with([key for _, key in added])

    def _fixed(self) -> list[str | int]:
        schema = self.fitted.schema
        return [self._key(schema.names[j]) for j in schema.sources(schema.fixed)]

    def logarithm(self) -> str:
        if not self._states_response:
            return self.refit(y="np.log(y)")
        left, _, right = self.model.formula.partition("~")
        return self.refit(formula=f"log({left.strip()}) ~{right}")

    def variance(self, name: str, column: pd.Series) -> str:
        """A measurement is cut near its quartiles, so that the model can predict at any value."""
        has_few_values = not is_number_type(column.dtype) or column.nunique() <= _QUARTERS
        if has_few_values or self._is_factor(name):
            return self.refit(variance_by=self._key(name))
        quartiles = column.quantile(np.arange(1, _QUARTERS) / _QUARTERS, interpolation="lower")
        spread = (quartiles.max() - quartiles.min()) or column.std()
        cuts = sorted({_rounded(each, spread / 10) for each in quartiles})
        return self.refit(variance_by={self._key(name): [e for e in cuts if e < column.max()]})

    def _is_factor(self, name: str) -> bool:
        schema = self.fitted.schema
        variables = schema.encoding.variables if schema.encoding else []
        at = schema.names.index(name)
        return any(each.levels is not None and each.sources == [at] for each in variables)

    def serial(self, name: str) -> str:
        return self.refit(time=self._key(name))

    def power(self, name: str | None) -> str:
        """Let the variance follow a column, or with None the fitted value."""
        return self.refit(variance_power=FITTED if name is None else self._key(name))

    def _without_bars(self) -> dict[str, Any]:
        """Return the changes that leave one factor its series, and no random effects."""
        schema, formula = self.fitted.schema, self.model.formula
        if schema.has_factors or not len(schema.random):
            return {}
        kept = {"keep_random": ()} if len(schema.keep_random) else {}
        if formula is None:
            return {"random": None} | kept
        labels = tuple(self._key(schema.names[j]) for j in schema.group_sources)
        group = labels if labels[1:] else labels[0]
        return {"formula": _BAR.sub("", formula), "group": group} | kept

    def over_visits(self, name: str) -> list[str]:
        """Each covariance over a column's values, with equal variances and with one for each."""
        key, cures = self._key(name), []
        changes: dict[str, Any] = self._without_bars() | {"time": key}
        equal: dict[str, Any] = {} if self.model.variance_by is None else {"variance_by": None}
        for kind in (each for each in CORRELATIONS.values() if isinstance(each, VisitCorrelation)):
            variances = [equal] + [{"variance_by": key}] * (not kind.has_visit_variances)
            cures += [self.refit(**changes, correlation=kind.name, **each) for each in variances]
        return cures

    def dropping(self, *names: str) -> list[str]:
        """Each of these columns that is not kept, first any that the fit does without."""
        schema = self.fitted.schema
        selected = [schema.names[j] for j in schema.sources(self.fitted.design.fixed.columns)]
        kept = [schema.names[j] for j in schema.sources(schema.keep_fixed)]
        free = sorted((each for each in names if each not in kept), key=selected.__contains__)
        if self.model.formula is not None:
            terms = [name for name in free if name in schema.names_of(schema.fixed)]
            return [self.refit(formula=f"{self.model.formula} - {quoted(name)}") for name in terms]
        others = ([each for each in self._fixed() if each != self._key(name)] for name in free)
        return [self.refit(fixed=each) for each in others]

    def outliers(self, labels: list) -> str:
        """The robust fit, or if this is one already, a look at what the groups do to it."""
        if self.fitted.robust is None or (labels and self.fitted.robust.groups is None):
            return self.refit(robust=True)
        return self.deletions(labels) if labels else f"{self._report}.flags"

    @property
    def _diagnosed(self) -> str:
        by = f", by={self.by!r}" if self.fitted.schema.has_factors else ""
        return f"model, {self._arguments()}{by}"

    @property
    def _report(self) -> str:
        return f"sklmm.diagnose({self._diagnosed})"

    def deletions(self, labels: list) -> str:
        if not all(isinstance(each, str | int | float) for each in labels):
            return f"{self._report}.flags"
        if len(labels) == 1 or self.fitted.beside is not None:
            return f"{self._report}.influence.deletion_table({labels[:3]!r})"
        refit = f"sklmm.diagnostics.refit_without({self._diagnosed}, labels={labels!r})"
        return f"sklmm.compare_estimates(all=model, without={refit})"

    def checks(self) -> str:
        return f"{self._report}.checks"

    def valid_errors(self) -> str:
        """Get standard errors that hold under any covariance within the groups."""
        (_, labels, _), *others = self.fitted.factors
        can_cluster = self.fitted.beside is None and len(labels) > 1 and not others
        if can_cluster and self.model.inference != "cluster":
            return self.refit(inference="cluster")
        return self.bootstrap()

    def bootstrap(self) -> str:
        return f"sklmm.model_selection.bootstrap(model, {self._arguments()})"
