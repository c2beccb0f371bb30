"""Residual, leverage and influence diagnostics, as transformers."""

from ._influence import InfluenceDiagnostics
from ._leverage import LeverageDiagnostics
from ._residual_transformer import ResidualDiagnostics

__all__ = ["InfluenceDiagnostics", "LeverageDiagnostics", "ResidualDiagnostics"]

# Pickles name a class by its module, and this one will not move.
for _public in (InfluenceDiagnostics, LeverageDiagnostics, ResidualDiagnostics):
    _public.__module__ = __name__
