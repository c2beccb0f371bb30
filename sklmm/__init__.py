"""Selection of fixed and random effects in linear mixed models, for scikit-learn."""

from . import datasets, exceptions
from ._estimators.ordinary import MixedLassoRegressor
from ._estimators.robust import RobustMixedLassoRegressor
from ._estimators.summary import Summary

__version__ = "0.1.0"

__all__ = ["MixedLassoRegressor", "RobustMixedLassoRegressor", "Summary", "datasets", "exceptions"]

# Pickles name a class by its module, and this one will not move.
MixedLassoRegressor.__module__ = RobustMixedLassoRegressor.__module__ = __name__
