"""Evaluating a formula's expressions, in which each column of X goes by an alias.

No column's name ever reaches Python's parser. formulaic is imported on use: it is slow to load.
"""

import ast
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import InputError
from .table import is_number_type

ALIAS = re.compile(r"\b_column(\d+)_\b")
BASES = ("poly", "bs", "ns", "cr", "cc", "scale", "center")  # they learn from the training rows
FACTORS = ("C", "factor", "relevel")

_PLAIN_CATEGORIES = re.compile(rf"(?:(?:{'|'.join(FACTORS)})\()+{ALIAS.pattern}[,)]")
_HINTS = {r"% ?%": "The remainder is x % 2.", r"% ?/ ?%": "The whole quotient is x // 2."}
_FROM_FORMULAIC = "I np poly cr cc center scale contr Treatment Sum Helmert"
_FROM_NUMPY = "sqrt abs exp log2 log10 log1p sin cos tan tanh floor sign round pi"
_LOGICAL = {"&": "and", "|": "or", "!": "not"}  # Python's words bind as loosely as R's signs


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


def has_basis(code: str) -> bool:
    return bool(re.search(rf"(?<![\w.])({'|'.join(BASES)})\(", code))


class _LogicalSigns(ast.NodeTransformer):
    """Write and, or and not as the signs that work on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        result, *others = map(self.visit, node.values)
        for other in others:
            result = ast.BinOp(result, sign, other)
        return result

    def visit_Not(self, node: ast.Not) -> ast.AST:
        return ast.Invert()


def python_code(words: Sequence[str], names: Sequence[str]) -> str:
    """An expression in Python's own spelling, with the brackets that R's precedence implies."""
    try:
        tree = ast.parse(" ".join(_LOGICAL.get(word, word) for word in words), mode="eval")
    except SyntaxError as error:
        text = "".join(words)
        hints = "".join(f" {hint}" for sign, hint in _HINTS.items() if re.search(sign, text))
        raise InputError(
            f"{shown(text, names)!r} in the formula cannot be read: {error.msg}.{hints}"
        ) from None
    return ast.unparse(_LogicalSigns().visit(tree))


@dataclass(frozen=True)
class Categories:
    """Values that stand for levels, and what the formula says about their coding."""

    values: Any
    contrasts: Any = None
    levels: Iterable | None = None
    reference: Any = None  # the level that relevel asks for


def _categories(values: Any, contrasts: Any = None, levels: Any = None) -> Categories:
    """Values that are categories already keep whatever this call does not state."""
    if levels is not None and (isinstance(levels, str) or not isinstance(levels, Iterable)):
        raise TypeError("the levels must be a list, such as c('low', 'high')")
    inner = values if isinstance(values, Categories) else Categories(values)
    inner = inner if contrasts is None else replace(inner, contrasts=contrasts)
    return inner if levels is None else replace(inner, levels=levels, reference=None)


def _intervals(x: Any, cuts: list[float]) -> Categories:
    """Closed on the right, and named as R's cut names them."""
    ends = ["-inf", *(f"{each:.15g}" for each in cuts), "inf"]
    labels = [f"({low}, {high}]" for low, high in itertools.pairwise(ends)]
    return Categories(pd.Categorical.from_codes(np.searchsorted(cuts, x), pd.Index(labels)))


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


@cache
def functions() -> dict[str, Any]:
    """What a formula may call."""
    from formulaic.transforms import TRANSFORMS

    from .bases import bs, ns

    return {
        **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC.split()},
        **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
        "C": _categories,
        "factor": lambda values, levels=None: _categories(values, None, levels),
        "relevel": lambda values, ref: replace(_categories(values), contrasts=None, reference=ref),
        "c": lambda *items: list(items),
        "bs": bs,
        "ns": ns,
        "log": _log,
        "ceiling": np.ceil,
        "pmin": np.minimum,
        "pmax": np.maximum,
        "ifelse": lambda test, yes, no: np.where(test, yes, no),
        "offset": TRANSFORMS["I"],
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


def _numpy_call(name: str, *arguments: ast.expr) -> ast.Call:
    function = ast.Attribute(ast.Name("np", ast.Load()), name, ast.Load())
    return ast.Call(function, list(arguments), [])


class _AsInR(ast.NodeTransformer):
    """Give each basis its state, and let logical signs take any number but 0 as true."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        key = ast.unparse(node)  # stored fits hold each basis's state under this text
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and node.func.id in BASES:
            state = ast.parse(f"_states.setdefault({key!r}, {{}})", mode="eval").body
            node.keywords.append(ast.keyword("_state", state))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            name = "logical_and" if isinstance(node.op, ast.BitAnd) else "logical_or"
            return _numpy_call(name, node.left, node.right)
        if isinstance(node.op, ast.Pow) and isinstance(node.left, ast.Constant):
            node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)  # 9^9^9 would not end
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        is_negation = isinstance(node.op, ast.Invert)
        return _numpy_call("logical_not", node.operand) if is_negation else node


@lru_cache(maxsize=256)
def _compiled(code: str) -> CodeType:
    tree = ast.parse(code.strip(), mode="eval")
    if any(isinstance(node, ast.Compare) for node in ast.walk(tree)):
        tree = _CountTruths().visit(tree)
    return compile(ast.fix_missing_locations(_AsInR().visit(tree)), "<formula>", "eval")


def compute(code: str, name: str, columns: dict[int, pd.Series], state: dict[str, Any]) -> Any:
    """Whatever an expression gives on these columns.

    An empty ``state`` is filled with what bases such as ``poly`` learn, and a full one is obeyed.
    """
    keep_type = is_plain_categories(code)
    scope = {alias(at): each if keep_type else _operand(each) for at, each in columns.items()}
    try:
        with np.errstate(all="ignore"):
            return eval(
                _compiled(code), functions() | scope | {"_states": state, "_intervals": _intervals}
            )
    except Exception as error:
        names = {at: str(column.name) for at, column in columns.items()}
        reason = ALIAS.sub(lambda match: names.get(int(match[1]), match[0]), str(error))
        raise InputError(
            f"{name} in the formula cannot be computed ({type(error).__name__}: {reason}). Check "
            "its arguments and the types of its columns."
        ) from error


def evaluate(code: str, name: str, columns: dict[int, pd.Series], state: dict[str, Any]) -> Any:
    """Categories, or a dict of columns by their labels, which is ``""`` for a single column."""
    from formulaic.utils.cast import as_columns

    if isinstance(value := compute(code, name, columns, state), Categories):
        return value
    value = as_columns(value)
    if isinstance(value, dict):
        return {str(key): _as_array(each) for key, each in value.items()}
    return {"": _as_array(value)}


def _as_array(values: Any) -> Array:
    return np.asarray(getattr(values, "__wrapped__", values))
