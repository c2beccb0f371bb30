"""Plots, as scikit-learn Display classes. Drawing needs the ``plot`` extra (matplotlib)."""

from ._base import side_by_side
from ._boxes import CovariateDisplay, GroupBoxDisplay
from ._correlations import CorrelationDisplay
from ._covariances import VisitCovarianceDisplay
from ._deletions import DeletionDisplay
from ._groups import GroupMeasureDisplay
from ._means import MeansDisplay
from ._model import CaterpillarDisplay, MSPEDisplay, PathDisplay, RobustWeightsDisplay
from ._profiles import ProfileDisplay
from ._quantiles import QQDisplay
from ._residuals import LeastConfoundedDisplay, ResidualDisplay, SemivariogramDisplay
from ._trends import TrendDisplay

__all__ = [
    "CaterpillarDisplay",
    "CorrelationDisplay",
    "CovariateDisplay",
    "DeletionDisplay",
    "GroupBoxDisplay",
    "GroupMeasureDisplay",
    "LeastConfoundedDisplay",
    "MSPEDisplay",
    "MeansDisplay",
    "PathDisplay",
    "ProfileDisplay",
    "QQDisplay",
    "ResidualDisplay",
    "RobustWeightsDisplay",
    "SemivariogramDisplay",
    "TrendDisplay",
    "VisitCovarianceDisplay",
    "side_by_side",
]
