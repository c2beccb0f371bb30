"""Spline bases as R's splines package defines them. ``_state`` keeps what the training rows fix."""

from typing import Any

import numpy as np
from formulaic.transforms import basis_spline, stateful_transform
from scipy.interpolate import BSpline

from .._typing import Array

_CUBIC = 3


def _inner_knots(knots: Any, low: float, high: float) -> list[float]:
    knots = np.sort(np.ravel(knots)).astype(float)
    if len(knots) and not low <= knots[0] <= knots[-1] <= high:
        raise ValueError(
            f"the knots must lie between {low:g} and {high:g}, unless Boundary.knots is wider"
        )
    return knots.tolist()


@stateful_transform
def bs(x: Any, df: Any = None, knots: Any = None, *args: Any, _state: dict, **options: Any) -> Any:
    """B-splines, whose end pieces carry on beyond the training range."""
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = sorted(options.pop("Boundary_knots"))
    if knots is not None and not _state:
        low, high = options.get("lower_bound", np.min(x)), options.get("upper_bound", np.max(x))
        knots = _inner_knots(knots, low, high)
    options.setdefault("extrapolation", "extend")
    return basis_spline(x, df, knots, *args, _state=_state, **options)


@stateful_transform
def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict,
) -> dict[int, Array]:
    """Natural cubic splines: those with no curvature at the boundary knots, and straight beyond."""
    x = np.asarray(x, dtype=float)
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            shares = np.linspace(0, 1, max((df or 1) - 1 - intercept, 0) + 2)[1:-1]
            knots = np.quantile(x[(low <= x) & (x <= high)], shares)
        knots = [float(low), *_inner_knots(knots, low, high), float(high)]
        if knots[0] == knots[1] or knots[-2] == knots[-1]:
            raise ValueError("a knot falls on the end of the range, so lower df or give knots")
        _state["knots"] = knots
    knots = np.pad(_state["knots"], _CUBIC, mode="edge")
    splines = BSpline(knots, np.eye(len(knots) - _CUBIC - 1)[:, int(not intercept) :], _CUBIC)
    natural = np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    inside = x.clip(knots[0], knots[-1])
    values = (splines(inside) + (x - inside)[:, None] * splines(inside, 1)) @ natural
    return dict(enumerate(values.T, start=1))
