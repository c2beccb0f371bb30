"""The line of code that refits a model with one thing changed.

It speaks of ``data`` after :func:`lmer` and :func:`select`, and else of ``model``, ``X`` and ``y``.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._estimators.functions import C_GROUP, stated_parameters
from .._estimators.predictor import fitted_state
from .._inference.fitted import Fitted
from .._input.expressions import quoted
from ..diagnostics._checks import FITTED, variance_levels

_FAR = 10  # standard deviations from zero, beyond which a column is centred before it is squared
_ROWS_FOR_A_CURVE = 6  # in the average group, before a random square is proposed too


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

    @property
    def _is_frame(self) -> bool:
        """Columns that are numbered from 0 may be an array's."""
        schema = self.fitted.schema
        return schema.named or schema.numbers not in (None, list(range(len(schema.names))))

    def _column(self, name: str) -> str:
        key = self._key(name)
        return f"{self.table}[{key!r}]" if self._is_frame else f"np.asarray(X)[:, {key}]"

    def _key(self, name: str) -> str | int:
        schema = self.fitted.schema
        if schema.named or name not in schema.names:
            return name
        return (schema.numbers or range(len(schema.names)))[schema.names.index(name)]

    def _adding(self, name: str, values: str, earlier: int = 0) -> tuple[str, str | int]:
        """The line that adds a column after so many others, and what the column then goes by."""
        schema = self.fitted.schema
        if not self._is_frame:
            return f"X = np.column_stack([X, {values}])\n", len(schema.names) + earlier
        key = max(schema.numbers) + 1 + earlier if schema.numbers else name
        return f"{self.table}[{key!r}] = {values}\n", key

    def refit(self, *, y: str = "y", robust: bool = False, **changes: Any) -> str:
        fitted = self.fitted
        more = ["sample_weight=sample_weight"] * fitted.is_weighted
        if self.model.method == "em" and {"time", "variance_by"} & changes.keys():
            changes |= {"method": "path", "bound": None}
        if isinstance(self.model.group, int) and self.model.group < 0:  # a new column would move it
            changes["group"] = self._key(fitted.schema.group_name)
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
            parameters = f"**model.get_params(), c_group={C_GROUP}"
            return f"model = sklmm.RobustMixedLassoRegressor({parameters}).{fit}"
        changes |= {"c_group": C_GROUP} if robust else {}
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

    def curvature(self, name: str, degrees: list[int], values: pd.Series) -> str:
        centre = round(float(values.mean()), 1 - math.floor(math.log10(values.std())))
        shift = f"{'+' if centre < 0 else '-'} {abs(centre)}"
        if (formula := self.model.formula) is not None:
            word = quoted(name)
            base = f"({word} {shift})" if abs(centre) > _FAR * values.std() else word
            if 2 in degrees and self.can_bend_by_group(name):
                bar = rf"\(([^()|]*(?<![\w.]){re.escape(word)}(?![\w.])[^()|]*?)\s*\|"
                formula = re.sub(bar, lambda match: f"({match[1]} + I({base}^2) |", formula)
            return self.refit(formula=" + ".join([formula, *(f"I({base}^{k})" for k in degrees)]))
        lines, keys = zip(
            *(
                self._adding(f"{name}^{k}", f"({self._column(name)} {shift}) ** {k}", count)
                for count, k in enumerate(degrees)
            ),
            strict=True,
        )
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
        """Without a column, the levels are quarters of the fitted value."""
        level = "population" if self.model.selected_fixed_ else "group"
        values = (
            f"model.predict({self.table}, level={level!r})"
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
        kept = [schema.names[j] for j in schema.sources(schema.keep_fixed)]
        free = [each for each in (name, partner) if each not in kept]
        if not free:
            return "report.checks"
        name = min(free, key=selected.__contains__)
        if self.model.formula is not None:
            return self.refit(formula=f"{self.model.formula} - {quoted(name)}")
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
