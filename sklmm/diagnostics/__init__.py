"""Residual, leverage and influence diagnostics, as transformers."""

from ._influence import InfluenceDiagnostics
from ._leverage import LeverageDiagnostics
from ._residual_transformer import ResidualDiagnostics
from ._without import refit_without

__all__ = ["InfluenceDiagnostics", "LeverageDiagnostics", "ResidualDiagnostics", "refit_without"]
