"""Checking that an expression gives each row a value that depends on that row alone.

A mean, a quantile or a rank would be taken anew, over other rows, at every prediction. Operators,
NumPy's universal functions, the formula's own functions and the methods listed here work row by
row. Any other step in an expression has to show that it does, by itself and on every row.
"""

import ast
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._input.encoding import Variable
from .._input.expressions import ALIAS, BASES, FACTORS, compute, functions, sources_of
from .._input.table import is_number_type
from ..exceptions import InputError

_ROW_WISE_METHODS = ("abs", "between", "clip", "round", "to_numpy", "where")
_ACCESSORS = ("str", "dt", "cat")
_MAX_BASIS = 1000  # columns
_SINGLE_ROWS = 20  # that an unknown function is given alone, after it was given both halves


def _function_named(node: ast.expr) -> Any:
    """The function that a name such as ``np.log`` stands for, or None."""
    first, *rest = ast.unparse(node).split(".")
    return reduce(lambda owner, name: getattr(owner, name, None), rest, functions().get(first))


def _is_known_row_wise(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult)
    if isinstance(node, ast.Attribute):
        return node.attr in _ACCESSORS
    if not isinstance(node, ast.Call):
        return not isinstance(node, ast.Subscript)
    if isinstance(function := _function_named(node.func), np.ufunc):
        return function.signature is None
    if isinstance(node.func, ast.Attribute) and function is None:
        return node.func.attr in _ROW_WISE_METHODS
    return isinstance(node.func, ast.Name)


def _operands(node: ast.expr) -> list[ast.expr]:
    """The inner expressions that are evaluated anew at a prediction."""
    if not isinstance(node, ast.Call):
        return [each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr)]
    if ast.unparse(node.func) in (*BASES, *FACTORS) and node.args:
        return node.args[:1]  # knots, centres and levels are fixed at fit
    owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
    return [*owner, *node.args, *(each.value for each in node.keywords)]


def _agree(left: np.ndarray, right: np.ndarray) -> bool:
    if left.shape != right.shape:
        return False
    if left.dtype.kind in "biuf" and right.dtype.kind in "biuf":
        return np.allclose(left, right, rtol=1e-9, atol=0, equal_nan=True)
    return bool((left.astype(str) == right.astype(str)).all())


def _acts_row_by_row(code: str, name: str, columns: dict[int, pd.Series]) -> bool:
    """Whether it gives a value for each row, and the same one among any other rows."""
    state: dict[str, Any] = {}
    whole = np.asarray(compute(code, name, columns, state))
    count = len(next(iter(columns.values())))
    if whole.shape[:1] != (count,):
        return False
    shuffled = np.random.default_rng(0).permutation(count)
    parts = [*np.array_split(shuffled, 2), shuffled[:1].repeat(2), *shuffled[:_SINGLE_ROWS, None]]
    for rows in filter(len, parts):
        some = {j: column.iloc[rows] for j, column in columns.items()}
        try:
            if not _agree(np.asarray(compute(code, name, some, state)), whole[rows]):
                return False
        except InputError:
            return False
    return True


def _check_arguments(call: ast.Call, name: str) -> None:
    function = _function_named(call.func)
    if isinstance(function, np.ufunc) and len(call.args) > function.nin:  # NumPy would write there
        raise InputError(
            f"In {name}, {ast.unparse(call.func)} takes {function.nin} argument(s). Remove the "
            "others; a logarithm with a base is log(x, 2)."
        )
    if ast.unparse(call.func) in ("poly", "bs", "ns", "cr", "cc"):
        sizes = [*call.args[1:2], *(k.value for k in call.keywords if k.arg in ("df", "degree"))]
        numbers = [each.value for each in sizes if isinstance(each, ast.Constant)]
        if any(isinstance(each, int | float) and each > _MAX_BASIS for each in numbers):
            raise InputError(f"{name} asks for over {_MAX_BASIS} columns. Lower its df or degree.")


def _check_comparison(comparison: ast.Compare, name: str, columns: dict[int, pd.Series]) -> None:
    """R turns a number into text to compare it with text. Here the two would never be equal."""
    sides = [comparison.left, *comparison.comparators]
    has_text = any(isinstance(each, ast.Constant) and isinstance(each.value, str) for each in sides)
    for side in sides if has_text else ():
        match = ALIAS.fullmatch(ast.unparse(side))
        if match and is_number_type((column := columns[int(match[1])]).dtype):
            raise InputError(
                f"{name} compares {column.name!r}, which holds numbers, with text. Leave out "
                "the quotes."
            )


def check_expression(variable: Variable, columns: dict[int, pd.Series]) -> None:
    """Refuse an expression whose values would mean something else than it seems to say."""
    pending = [ast.parse(variable.code, mode="eval").body]
    while pending:
        pending += _operands(node := pending.pop())
        if isinstance(node, ast.Call):
            _check_arguments(node, variable.name)
        if isinstance(node, ast.Compare):
            _check_comparison(node, variable.name, columns)
        if _is_known_row_wise(node) or not sources_of(code := ast.unparse(node)):
            continue
        if not _acts_row_by_row(code, variable.name, columns):
            raise InputError(
                f"{variable.name} gives a row a value that depends on the other rows, so it would "
                "change at predict. Use center(x) or scale(x), which are fixed at fit, or add the "
                "values to X as a column."
            )
