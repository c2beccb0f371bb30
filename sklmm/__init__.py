"""Selection of fixed and random effects in mixed models, for scikit-learn."""

import importlib
import typing

from . import exceptions
from ._estimators.functions import compare, glmer, lmer, select
from ._estimators.generalized import GeneralizedMixedLassoRegressor, MixedLassoClassifier
from ._estimators.ordinary import MixedLassoRegressor
from ._estimators.robust import RobustMixedLassoRegressor
from ._inference.means import MarginalMeans
from ._inference.summary import Summary

if typing.TYPE_CHECKING:
    from . import datasets, diagnostics, metrics, model_selection, plotting, preprocessing
    from ._estimators.hybrid import MixedEffectsRegressor
    from ._estimators.many import fit_many
    from ._estimators.wrapped_methods import condition_on, predict_interval
    from ._refitting.profile import confint
    from ._refitting.random_terms import ranova
    from ._refitting.selective import selective_inference
    from ._report.findings import Finding
    from ._report.generalized import GeneralizedReport
    from ._report.report import Report, diagnose
    from ._report.tables import compare_estimates, describe
    from ._versions import show_versions

__version__ = "0.2.0"

__all__ = [
    "Finding",
    "GeneralizedMixedLassoRegressor",
    "GeneralizedReport",
    "MarginalMeans",
    "MixedEffectsRegressor",
    "MixedLassoClassifier",
    "MixedLassoRegressor",
    "Report",
    "RobustMixedLassoRegressor",
    "Summary",
    "compare",
    "compare_estimates",
    "condition_on",
    "confint",
    "datasets",
    "describe",
    "diagnose",
    "diagnostics",
    "exceptions",
    "fit_many",
    "glmer",
    "lmer",
    "metrics",
    "model_selection",
    "plotting",
    "predict_interval",
    "preprocessing",
    "ranova",
    "select",
    "selective_inference",
    "show_versions",
]

# What a fit does not need is imported on first use.
_SUBMODULES = ("datasets", "diagnostics", "metrics", "model_selection", "plotting", "preprocessing")
_HOMES = {
    "fit_many": "._estimators.many",
    "show_versions": "._versions",
    "MixedEffectsRegressor": "._estimators.hybrid",
    "condition_on": "._estimators.wrapped_methods",
    "predict_interval": "._estimators.wrapped_methods",
    "confint": "._refitting.profile",
    "ranova": "._refitting.random_terms",
    "selective_inference": "._refitting.selective",
    "Finding": "._report.findings",
    "GeneralizedReport": "._report.generalized",
    "Report": "._report.report",
    "diagnose": "._report.report",
    "compare_estimates": "._report.tables",
    "describe": "._report.tables",
}

if not typing.TYPE_CHECKING:  # where it would make every misspelt name valid

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return importlib.import_module(f".{name}", __name__)
        if name in _HOMES:
            return getattr(importlib.import_module(_HOMES[name], __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _blank(name: str, *args: object) -> object:
    """An empty instance of a public class. Pickles call this, so classes are free to move."""
    homes = (".", ".diagnostics", ".model_selection", ".metrics", ".preprocessing")
    modules = (importlib.import_module(home, __name__) for home in homes)
    stored = next(getattr(module, name) for module in modules if hasattr(module, name))
    return stored.__new__(stored, *args)
