"""The line of code that refits a model with one thing changed.

It speaks of ``data`` after :func:`lmer` and :func:`select`, and else of ``model``, ``X`` and ``y``.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._estimators.functions import stated_parameters
from .._estimators.predictor import fitted_state
from .._inference.fitted import Fitted
from ..diagnostics._checks import FITTED, variance_levels

_ROWS_FOR_A_CURVE = 6  # in the average group, before a random square is proposed too


def _in_formula(name: str) -> str:
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def _keywords(params: dict[str, Any]) -> list[str]:
    def literal(value: Any) -> str:
        value = value.tolist() if hasattr(value, "tolist") else value
        return "np.inf" if isinstance(value, float) and value == math.inf else repr(value)

    return [f"{name}={literal(value)}" for name, value in params.items()]


@dataclass(frozen=True)
class Cures:
    model: Any

    @property
    def fitted(self) -> Fitted:
        return fitted_state(self.model)

    @property
    def table(self) -> str:
        return "data" if self.fitted.schema.drops_missing else "X"

    def _column(self, name: str) -> str:
        schema = self.fitted.schema
        return f"{self.table}[{name!r}]" if schema.named else f"X[:, {schema.names.index(name)}]"

    def _key(self, name: str) -> str | int:
        schema = self.fitted.schema
        return name if schema.named or name not in schema.names else schema.names.index(name)

    def _adding(self, name: str, values: str) -> tuple[str, str | int]:
        """The line that adds a column, and what the column then goes by."""
        if self.fitted.schema.named:
            return f"{self.table}[{name!r}] = {values}\n", name
        return f"X = np.column_stack([X, {values}])\n", len(self.fitted.schema.names)

    def refit(self, *, y: str = "y", robust: bool = False, **changes: Any) -> str:
        fitted = self.fitted
        is_weighted = fitted.n != fitted.n_rows or not math.isclose(fitted.mean_precision, 1)
        more = ["sample_weight=weights"] * is_weighted
        if fitted.schema.drops_missing:
            function, params = stated_parameters(self.model)
            params |= changes | ({"robust": True} if robust else {})
            if robust:
                params.pop("c_group", None)
            arguments = [repr(params.pop("formula")), "data", *_keywords(params), *more]
            return f"model = sklmm.{function}({', '.join(arguments)})"
        more += ["groups=groups"] * (fitted.labels is not None and not fitted.schema.group_sources)
        response = fitted.schema.encoding and fitted.schema.encoding.response
        has_response = bool(response and response.sources)
        fit = f"fit({', '.join(['X', *[y] * (not has_response), *more])})"
        if robust and fitted.robust is None:
            return f"model = sklmm.RobustMixedLassoRegressor(**model.get_params(), c_group=3).{fit}"
        changes |= {"c_group": 3} if robust else {}
        return (
            f"model.set_params({', '.join(_keywords(changes))}).{fit}"
            if changes
            else f"model.{fit}"
        )

    def can_bend_by_group(self, name: str) -> bool:
        schema = self.fitted.schema
        is_roomy = self.fitted.n >= _ROWS_FOR_A_CURVE * max(
            len(each) for _, each, _ in self.fitted.factors
        )
        return is_roomy and schema.names.index(name) in schema.sources(self.fitted.selected_random)

    def curvature(self, name: str, degrees: list[int], mean: float) -> str:
        if (formula := self.model.formula) is not None:
            word = _in_formula(name)
            if 2 in degrees and self.can_bend_by_group(name):
                bar = rf"\(([^()|]*(?<![\w.]){re.escape(word)}(?![\w.])[^()|]*?)\s*\|"
                formula = re.sub(bar, lambda match: f"({match[1]} + I({word}^2) |", formula)
            return self.refit(formula=" + ".join([formula, *(f"I({word}^{k})" for k in degrees)]))
        lines, keys = [], []
        for count, k in enumerate(degrees):
            line, key = self._adding(f"{name}^{k}", f"({self._column(name)} - {mean:.4g}) ** {k}")
            lines.append(line.replace("- -", "+ "))
            keys.append(key if isinstance(key, str) else key + count)
        offers_all = isinstance(self.model.fixed, str) and self.model.fixed == "all"
        return "".join(lines) + (
            self.refit() if offers_all else self.refit(fixed=[*self._fixed(), *keys])
        )

    def _fixed(self) -> list[str | int]:
        schema = self.fitted.schema
        return [self._key(schema.names[j]) for j in schema.sources(schema.fixed)]

    def logarithm(self) -> str:
        left, tilde, right = (self.model.formula or "").partition("~")
        if tilde and left.strip():
            return self.refit(formula=f"log({left.strip()}) ~{right}")
        return self.refit(y="np.log(y)")

    def variance(self, name: str, column: pd.Series | None) -> str:
        """Without a column, the levels are quarters of the population's fitted value."""
        values = (
            f"model.predict({self.table}, level='population')"
            if column is None
            else self._column(name)
        )
        is_cut = column is None or variance_levels(column) is not column
        if is_cut:
            values = f"pd.qcut({values}, 4, labels=False, duplicates='drop')"
        if (strata := self.fitted.schema.strata) is not None:
            both = f"pd.MultiIndex.from_arrays([{self._column(strata.name)}, {values}])"
            values = f"pd.factorize({both})[0]"
        elif not is_cut:
            return self.refit(variance_by=self._key(name))
        line, key = self._adding(f"{'fit' if name == FITTED else name} level", values)
        return line + self.refit(variance_by=key)

    def serial(self, name: str) -> str:
        return self.refit(time=self._key(name))

    def dropping(self, name: str, partner: str) -> str:
        """Of two columns, the one that the fit can do without, or else the first."""
        schema = self.fitted.schema
        selected = [schema.names[j] for j in schema.sources(self.fitted.design.fixed.columns)]
        name = partner if name in selected and partner not in selected else name
        if self.model.formula is not None:
            return self.refit(formula=f"{self.model.formula} - {_in_formula(name)}")
        return self.refit(fixed=[each for each in self._fixed() if each != self._key(name)])

    def outliers(self, labels: list) -> str:
        """The robust fit, or if this is one already, a look at what the groups do to it."""
        if self.fitted.robust is None or (labels and self.fitted.robust.groups is None):
            return self.refit(robust=True)
        return self.deletions(labels) if labels else "report.flags"

    @staticmethod
    def deletions(labels: list) -> str:
        plain = all(isinstance(each, str | int | float) for each in labels)
        which = repr(labels[:3]) if plain else "report.flagged_groups"
        return f"report.influence.deletion_table({which})"
