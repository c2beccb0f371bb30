"""Real data that ships with the package, and a simulator."""

from ._bundled import (
    load_cbpp,
    load_dental,
    load_epilepsy,
    load_grubbs,
    load_munnell,
    load_sleepstudy,
    load_wage_panel,
)
from ._simulated import make_mixed_regression

__all__ = [
    "load_cbpp",
    "load_dental",
    "load_epilepsy",
    "load_grubbs",
    "load_munnell",
    "load_sleepstudy",
    "load_wage_panel",
    "make_mixed_regression",
]
