"""Selection of fixed and random effects in linear mixed models, for scikit-learn."""

import sys

from . import datasets, diagnostics, exceptions, metrics, model_selection, plotting
from ._estimators.functions import compare, lmer, select
from ._estimators.ordinary import MixedLassoRegressor
from ._estimators.robust import RobustMixedLassoRegressor
from ._inference.summary import Summary
from ._report.findings import Finding
from ._report.report import Report, diagnose
from ._report.tables import compare_estimates, describe

__version__ = "0.2.0"

__all__ = [
    "Finding",
    "MixedLassoRegressor",
    "Report",
    "RobustMixedLassoRegressor",
    "Summary",
    "compare",
    "compare_estimates",
    "datasets",
    "describe",
    "diagnose",
    "diagnostics",
    "exceptions",
    "lmer",
    "metrics",
    "model_selection",
    "plotting",
    "select",
]


def _blank(name: str, *args: object) -> object:
    """An empty instance of a public class. Pickles call this, so classes are free to move."""
    module = next(
        each
        for each in (sys.modules[__name__], diagnostics, model_selection, metrics)
        if hasattr(each, name)
    )
    stored = getattr(module, name)
    return stored.__new__(stored, *args)
