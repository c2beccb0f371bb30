"""Plots, as scikit-learn Display classes. Drawing needs the ``plot`` extra (matplotlib)."""

from ._base import side_by_side
from ._boxes import CovariateDisplay, GroupBoxDisplay
from ._correlations import CorrelationDisplay
from ._groups import GroupMeasureDisplay
from ._model import CaterpillarDisplay, MSPEDisplay, PathDisplay, RobustWeightsDisplay
from ._profiles import ProfileDisplay
from ._residuals import LeastConfoundedDisplay, QQDisplay, ResidualDisplay, SemivariogramDisplay

__all__ = [
    "CaterpillarDisplay",
    "CorrelationDisplay",
    "CovariateDisplay",
    "GroupBoxDisplay",
    "GroupMeasureDisplay",
    "LeastConfoundedDisplay",
    "MSPEDisplay",
    "PathDisplay",
    "ProfileDisplay",
    "QQDisplay",
    "ResidualDisplay",
    "RobustWeightsDisplay",
    "SemivariogramDisplay",
    "side_by_side",
]
