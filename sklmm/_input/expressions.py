"""Evaluating a formula's expressions, in which each column of X goes by an alias.

No column's name ever reaches Python's parser. formulaic is imported on use: it is slow to load.
"""

import ast
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import InputError
from .table import is_number_type

ALIAS = re.compile(r"\b_column(\d+)_\b")
_PLAIN_CATEGORIES = re.compile(rf"(?:C|factor|relevel)\({ALIAS.pattern}[,)]")
_HINTS = {
    r"[&|]": "Each side of & or | needs brackets and a comparison: I((a > 1) & (b == 1)).",
    r"\blog\([^()]*,": "log takes no base: write log2(x), log10(x) or I(log(x) / log(3)).",
    r"% ?%": "The remainder is x % 2.",
    r"!(?! ?=)": "For a negation write I(b == 0).",
}
_FROM_FORMULAIC = "C I np log log2 log10 exp poly cr cc center scale contr Treatment Sum Helmert"


def alias(position: int) -> str:
    return f"_column{position}_"


def sources_of(code: str) -> list[int]:
    """The positions in X of the columns that an expression reads."""
    return list(dict.fromkeys(map(int, ALIAS.findall(code))))


def quoted(name: str) -> str:
    """A column's name as a formula must have it."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def shown(code: str, names: Sequence[str]) -> str:
    """An expression with the columns' own names."""
    if bare := ALIAS.fullmatch(code):
        return names[int(bare[1])]
    return ALIAS.sub(lambda match: quoted(names[int(match[1])]), code)


def is_plain_categories(code: str) -> bool:
    """Whether it only marks a column as categorical."""
    return bool(_PLAIN_CATEGORIES.match(code))


@dataclass(frozen=True)
class Categories:
    """Values that stand for levels, and what the formula says about their coding."""

    values: Any
    contrasts: Any = None
    levels: Iterable | None = None


@cache
def functions() -> dict[str, Any]:
    """What a formula may call."""
    from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

    @stateful_transform
    def bs(x: Any, *args: Any, _state: dict, **options: Any) -> Any:
        """As in R, the end pieces carry on beyond the training range."""
        return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend", **options})

    return {name: TRANSFORMS[name] for name in _FROM_FORMULAIC.split()} | {
        "C": Categories,
        "factor": lambda values, levels=None: Categories(values, None, levels),
        "relevel": lambda values, ref: Categories(
            getattr(values, "values", values) if isinstance(values, Categories) else values,
            TRANSFORMS["contr"].treatment(ref),
        ),
        "c": lambda *items: list(items),
        "bs": bs,
        **{name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "sin", "cos", "pi")},
    }


def _operand(column: pd.Series) -> pd.Series:
    """Integers would overflow in a power, and booleans would add up as a logical or."""
    if is_number_type(column.dtype):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    return column.reset_index(drop=True)


class _CountTruths(ast.NodeTransformer):
    """A comparison counts as 0 or 1 in a sum, as in R. NumPy would take a logical or."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
        return node


@lru_cache(maxsize=256)
def _as_in_r(code: str) -> str:
    tree = ast.parse(code.strip(), mode="eval")
    if not any(isinstance(node, ast.Compare) for node in ast.walk(tree)):
        return code
    return ast.unparse(_CountTruths().visit(tree))


def spelling_hint(code: str) -> str:
    """How to write what a failed expression probably meant."""
    return "".join(f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, code))


def evaluate(code: str, name: str, columns: dict[int, pd.Series], state: dict[str, Any]) -> Any:
    """Categories, or a dict of columns by their labels, which is ``""`` for a single column.

    An empty ``state`` is filled with what bases such as ``poly`` learn, and a full one is obeyed.
    """
    from formulaic.utils.cast import as_columns
    from formulaic.utils.stateful_transforms import stateful_eval

    keep_type = is_plain_categories(code)
    scope = {alias(at): each if keep_type else _operand(each) for at, each in columns.items()}
    try:
        with np.errstate(all="ignore"):
            value = stateful_eval(_as_in_r(code), functions() | scope, None, state, None)
    except Exception as error:
        names = {at: str(column.name) for at, column in columns.items()}
        reason = ALIAS.sub(lambda match: names.get(int(match[1]), match[0]), str(error))
        raise InputError(
            f"{name} in the formula cannot be computed ({type(error).__name__}: {reason}). Check "
            "its arguments and the types of its columns." + spelling_hint(code)
        ) from error
    if isinstance(value, Categories):
        return value
    value = as_columns(value)
    if isinstance(value, dict):
        return {str(key): _as_array(each) for key, each in value.items()}
    return {"": _as_array(value)}


def _as_array(values: Any) -> Array:
    return np.asarray(getattr(values, "__wrapped__", values))
