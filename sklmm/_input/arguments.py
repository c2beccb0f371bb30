"""Checking single arguments."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ..exceptions import InputError


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def choice(name: str, value: Any, options: tuple) -> Any:
    if not isinstance(value, str | bool | np.bool_ | None) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def number(name: str, value: Any, wanted: str, allowed: Callable[[float], bool]) -> float:
    if not _is_number(value) or not allowed(value):
        raise InputError(f"{name} must be {wanted}; got {value!r}.")
    return float(value)
