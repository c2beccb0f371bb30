"""Checking the estimators' parameters."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._input.arguments import choice, number
from .._selection.settings import Plan, Settings
from .._solvers.newton import Control
from ..exceptions import InputError


def _grid(
    name: str, value: Any, wanted: str, allowed: Callable[[float], bool], *, descending: bool
) -> tuple[float, ...] | None:
    if value is None:
        return None
    value = value.tolist() if isinstance(value, np.ndarray) else value
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    wanted = f"None, {wanted}, or a non-empty sequence of such numbers"
    checked = {number(name, item, wanted, allowed) for item in values or [value]}
    return tuple(sorted(checked, reverse=descending))


def _non_negative(value: float) -> bool:
    return 0 <= value < math.inf


def read_settings(params: dict[str, Any]) -> Settings:
    inference = choice(
        "inference", params["inference"], ("satterthwaite", "kenward-roger", "cluster")
    )
    plan = Plan(
        method=choice("method", params["method"], ("path", "em")),
        lams=_grid("lam", params["lam"], "a finite number >= 0", _non_negative, descending=False),
        bounds=_grid(
            "bound", params["bound"], "a number in (0, 1]", lambda v: 0 < v <= 1, descending=True
        ),
        refit=choice("refit", params["refit"], (False, True, "stepwise")),
        reml=bool(choice("reml", params["reml"], (False, True))) or inference == "kenward-roger",
    )
    if plan.bounds and plan.method != "em":
        raise InputError("bound belongs to method='em'. Set method='em', or use lam.")
    if plan.bounds and plan.lams:
        raise InputError("lam and bound are two ways to set one penalty. Give only one of them.")
    choice("weight_type", params["weight_type"], (None, "frequency", "precision"))
    choice("handle_unknown", params["handle_unknown"], ("error", "average"))
    choice("fit_intercept", params["fit_intercept"], (False, True))
    choice("hierarchy", params["hierarchy"], (None, False, True))
    criterion = params["criterion"]
    if not (isinstance(criterion, str) and criterion in ("bic", "ebic", "aic", "gcv")):
        wanted = "'bic', 'ebic', 'aic', 'gcv' or the cost of one parameter, a number >= 0"
        criterion = number("criterion", criterion, wanted, _non_negative)
    tol = number("tol", params["tol"], "a positive number", lambda v: 0 < v < math.inf)
    max_iter = number(
        "max_iter", params["max_iter"], "a positive integer", lambda v: v >= 1 and v % 1 == 0
    )
    return Settings(plan, Control(tol, int(max_iter)), criterion, inference)
