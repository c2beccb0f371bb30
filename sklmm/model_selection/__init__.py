"""Cross-validation and the bootstrap for grouped data."""

from ._bootstrap import BootstrapResult, bootstrap
from ._cross_validation import MSPEResult, cross_validate_mspe
from ._split import WithinGroupKFold, WithinGroupTimeSplit

__all__ = [
    "BootstrapResult",
    "MSPEResult",
    "WithinGroupKFold",
    "WithinGroupTimeSplit",
    "bootstrap",
    "cross_validate_mspe",
]
