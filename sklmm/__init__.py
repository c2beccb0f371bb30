"""Selection of fixed and random effects in linear mixed models, for scikit-learn."""

from . import datasets, diagnostics, exceptions, metrics, model_selection, plotting
from ._estimators.ordinary import MixedLassoRegressor
from ._estimators.robust import RobustMixedLassoRegressor
from ._estimators.summary import Summary
from ._report.report import Report, diagnose

__version__ = "0.1.0"

__all__ = [
    "MixedLassoRegressor",
    "Report",
    "RobustMixedLassoRegressor",
    "Summary",
    "datasets",
    "diagnose",
    "diagnostics",
    "exceptions",
    "metrics",
    "model_selection",
    "plotting",
]

# Pickles name a class by its module, and this one will not move.
for _public in (MixedLassoRegressor, RobustMixedLassoRegressor, Report, Summary):
    _public.__module__ = __name__
