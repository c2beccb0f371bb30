"""Reading contrasts, as weights on the selected fixed effects."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._input.columns import nearest
from .._input.table import listing
from .._typing import Array
from ..exceptions import InputError
from .fitted import Fitted

_INTERCEPT_SPELLINGS = ("(Intercept)", "Intercept")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_UNKNOWN_NAME = r"[^\s*/+()-](?:\[.*?\]|\(.*?\)|[^\s*/+()-])*"
_EXAMPLE = "Write a sum of multiples of coefficients, like 'a - b' or '(a + 2 * b) / 3'."


class _Reader:
    """Reads one contrast at a time, against the names of a model's coefficients."""

    def __init__(self, fitted: Fitted) -> None:
        self.names = fitted.fixed_names
        self.places = {name: j for j, name in enumerate(self.names)}
        if "intercept" in self.places:
            self.places = (
                dict.fromkeys(_INTERCEPT_SPELLINGS, self.places["intercept"]) | self.places
            )
        self.dropped = set(fitted.schema.names_of(fitted.schema.fixed)) - set(self.places)

    def unit(self, name: Any) -> Array:
        """Return the weights that pick one coefficient by its name."""
        if name not in self.places:
            is_dropped = name in self.dropped
            why = (
                " It was dropped from the model." if is_dropped else nearest(str(name), self.names)
            )
            if any(
                each.partition("[T.")[0] == str(name).partition("[T.")[0]
                for each in self.names
                if "[T." in each
            ):
                why += " A factor's baseline level has no coefficient."
            raise InputError(
                f"The contrast names {name!r}, which is not among the model's coefficients.{why} "
                f"Choose from {listing(self.names)}."
            )
        return (np.arange(len(self.names)) == self.places[name]).astype(float)

    def _value(self, node: ast.expr, found: list[str]) -> Any:
        """Evaluate a parsed contrast to a number or to weights. The text is never run as code."""
        match node:
            case ast.Constant(int() | float() as value):
                return float(value)
            case ast.Name(name):
                return self.unit(found[int(name[1:])])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._value(operand, found) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right):
                a, b = self._value(left, found), self._value(right, found)
                if isinstance(operator, ast.Add | ast.Sub) and np.ndim(a) == np.ndim(b):
                    return a + b if isinstance(operator, ast.Add) else a - b
                if isinstance(operator, ast.Mult) and np.ndim(a) + np.ndim(b) < 2:
                    return a * b
                if isinstance(operator, ast.Div) and not np.ndim(b) and b:
                    return a / b
        raise SyntaxError

    def text(self, spec: str) -> Array:
        """Read a sum of multiples of names.

        Names hold brackets and colons, so the longest known name at each place is taken.
        """
        known = sorted(
            (name for name in [*self.places, *self.dropped] if name), key=len, reverse=True
        )
        named = "|".join(map(re.escape, known)) or "$^"
        found: list[str] = []

        def stand_in(match: re.Match) -> str:
            if match["number"]:
                return match[0]
            found.append(match[0].strip("`"))
            return f" n{len(found) - 1} "

        pattern = rf"`[^`]*`|(?:{named})(?![\w\[:.])|(?P<number>{_NUMBER})|{_UNKNOWN_NAME}"
        code = re.sub(pattern, stand_in, spec)
        for name in found:
            self.unit(name)
        try:
            weights = self._value(ast.parse(code.strip(), mode="eval").body, found)
        except SyntaxError:
            weights = 0.0
        if not np.ndim(weights):
            raise InputError(f"The contrast {spec!r} cannot be read. {_EXAMPLE}")
        return weights

    def row(self, spec: Any) -> Array:
        """Read a contrast that is given as text, as weights by name, or as a vector."""
        if isinstance(spec, str):
            return self.text(spec)
        try:
            if isinstance(spec, Mapping | pd.Series):
                return np.sum(
                    [self.unit(name) * float(weight) for name, weight in spec.items()], axis=0
                )
            weights = np.asarray(spec, dtype=float)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"The contrast {spec!r} cannot be read. {_EXAMPLE}") from error
        if weights.shape != (len(self.names),):
            raise InputError(
                f"A contrast needs a weight for each of {listing(self.names)}, the rows of "
                f"fixed_cov_; got {weights.size}. Or give the weights by name."
            )
        return weights


def _rows(spec: Any) -> dict[Any, Any]:
    """Split what the user gave into single contrasts, each under its label or position."""
    if isinstance(spec, pd.DataFrame):
        return dict(enumerate(row for _, row in spec.fillna(0.0).iterrows()))
    if isinstance(spec, Mapping) and not any(
        np.ndim(v) or isinstance(v, str | Mapping) for v in spec.values()
    ):
        return {0: spec}
    if isinstance(spec, Mapping):
        return dict(spec)
    is_list = isinstance(spec, list | tuple) or (isinstance(spec, np.ndarray) and spec.ndim > 0)
    is_several = is_list and any(np.ndim(each) or isinstance(each, str | Mapping) for each in spec)
    return dict(enumerate(spec if is_several else [spec]))


def _label(weights: Array, names: list[str]) -> str:
    """Write weights out as a sum of multiples of names."""
    parts = (
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    )
    return " ".join(parts).removeprefix("+ ")


def read_contrasts(fitted: Fitted, spec: Any) -> tuple[Array, list[str]]:
    """Return a row of weights and a label for each contrast."""
    reader, rows = _Reader(fitted), _rows(spec)
    weights = [reader.row(each) for each in rows.values()]
    if not weights or not all(np.isfinite(each).all() and each.any() for each in weights):
        raise InputError(f"A contrast needs finite weights that are not all zero. {_EXAMPLE}")
    if isinstance(spec, pd.DataFrame):
        return np.array(weights), list(map(str, spec.index))
    labels = [
        next(each for each in (key, row, _label(vector, reader.names)) if isinstance(each, str))
        for (key, row), vector in zip(rows.items(), weights, strict=True)
    ]
    return np.array(weights), labels
