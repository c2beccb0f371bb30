"""Index plots of a measure for each group."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtri

from .._input.table import listing
from ..diagnostics._diagnosis import Diagnosis
from ..diagnostics._flags import peer_cutoff
from ..exceptions import InputError
from ._base import ReportDisplay
from ._style import BLUE, cutoff_lines, group_axis, legend, mark, names_of, scatter, text

_NAMES = {
    "cooks_distance": "Cook's distance",
    "cooks_conditional": "Conditional Cook's distance",
    "lesaffre_verbeke": "Lesaffre-Verbeke measure",
    "mahalanobis": "Mahalanobis distance",
    "blup_mahalanobis": "EBLUP distance",
    "leverage_fixed": "Leverage, fixed effects",
    "leverage_random": "Leverage, random effects",
    "leverage_random_unconfounded": "Leverage, random slopes",
    "df_model": "df-model",
    "df_lambda": "df-lambda",
    "likelihood_distance": "Likelihood distance",
}
_BY_REFITS = ("df_", "likelihood_distance", "rvc_", "fixed_changes", "random_changes")
# The flag that speaks of each measure.
_FLAGS = {
    "mahalanobis": "mahalanobis_p",
    "lesaffre_verbeke": "mahalanobis_p",
    "blup_mahalanobis": "blup_p",
    "leverage_random": "leverage_random_unconfounded",
}
_REASONS = {
    "mahalanobis_p": "unlikely responses",
    "blup_p": "unlikely level or slopes",
    "cooks_distance": "pulls more than chance allows",
    "leverage_fixed": "extreme covariates",
    "leverage_random_unconfounded": "extreme covariates",
}


def _cutoffs(report: Diagnosis, measure: str) -> tuple[list[float], str]:
    groups = report.groups
    if measure.startswith("df_"):
        return [-2.0, 2.0], "±2"
    if measure in report.leverage.cutoffs_:
        return [
            report.leverage.cutoffs_[measure]
        ], "2p/N" if measure == "leverage_fixed" else "2q/N"
    if measure == "cooks_distance":
        return [4 / len(groups)], "4 / groups"
    if measure == "mahalanobis" and groups["n"].nunique() == 1:
        return [chdtri(groups["n"].iloc[0], report.alpha / len(groups))], "cut-off"
    if (
        measure in _NAMES
        and measure != "mahalanobis"
        and (values := groups[measure].dropna()).any()
    ):
        return [peer_cutoff(values, report.alpha / len(groups))], "far from its peers"
    return [], ""


class GroupMeasureDisplay(ReportDisplay):
    """One measure for each group, with its customary cut-off, and the flagged groups labelled.

    The option ``measure`` is any column of the report's ``groups``, by default
    ``"cooks_distance"``. Figures 8 and 13 to 18 of Garcia (2021) are ``"lesaffre_verbeke"``,
    ``"blup_mahalanobis"``, ``"df_model"``, ``"df_lambda"``, ``"cooks_distance"``,
    ``"leverage_fixed"`` and ``"leverage_random"``.

    Parameters
    ----------
    values : Series
    cutoffs : list of float
    cutoff_name : str
    flagged : array of bool
        The groups to mark: those that the report flags on this measure, or for df-model and
        df-lambda, those beyond ±2.
    """

    def __init__(
        self, values: pd.Series, cutoffs: Sequence[float], cutoff_name: str, flagged: Any
    ) -> None:
        self.values = values
        self.cutoffs = cutoffs
        self.cutoff_name = cutoff_name
        self.flagged = flagged

    @classmethod
    def _needs_refits(cls, measure: str = "") -> bool:  # type: ignore[override]
        return measure.startswith(_BY_REFITS) or measure.endswith("_variance")

    @classmethod
    def _prepare(cls, report: Diagnosis, measure: str = "cooks_distance") -> Self:  # type: ignore[override]
        if measure not in report.groups:
            choices = f"Choose from {listing(report.groups, 40)}"
            cure = "Use diagnose(..., refit=True)" if cls._needs_refits(measure) else choices
            raise InputError(f"The report has no measure {measure!r}. {cure}.")
        values = report.groups[measure].astype(float)
        cutoffs, name = _cutoffs(report, measure)
        beyond = (values.abs() > max(cutoffs, default=np.inf)).to_numpy()
        flags = report.flags[report.flags["measure"] == _FLAGS.get(measure, measure)]
        flagged = values.index.isin(flags["group"]) | (beyond & measure.startswith("df_"))
        return cls(values, cutoffs, name, flagged)

    @classmethod
    def _of_p_values(cls, report: Diagnosis, measure: str) -> Self:
        """Unlike distances, they can be compared between groups of different sizes."""
        plain = cls._prepare(report, measure)
        values = -np.log10(plain.values.clip(1e-300)).rename(f"-log10 {measure}")
        return cls(values, [-np.log10(report.cutoffs[measure])], "cut-off", plain.flagged)

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, values, at = axes[0], self.values.to_numpy(), np.arange(len(self.values))
        if len(at) <= 100:
            ax.vlines(at, 0, values, color=BLUE, lw=0.6, alpha=0.5)
        worst = np.flatnonzero(self.flagged)
        worst = worst[np.argsort(-np.abs(values[worst]), kind="stable")]
        artists = {
            "points": scatter(ax, at, values),
            "flagged": mark(ax, worst, values[worst], names_of(self.values.index[worst])),
            "cutoffs": cutoff_lines(ax, self.cutoffs),
        }
        measure = str(self.values.name).removeprefix("-log10 ")
        keys = [(line, self.cutoff_name) for line in artists["cutoffs"][:1]]
        keys += [
            (artists["flagged"], _REASONS.get(_FLAGS.get(measure, measure), "beyond it"))
        ] * bool(len(worst))
        if keys:
            legend(ax, [handle for handle, _ in keys], [name for _, name in keys])
        ax.margins(y=0.1)
        ax.set(
            xlabel=text(self.values.index.name, 30),
            ylabel=_NAMES.get(str(self.values.name), text(self.values.name, 30)),
        )
        group_axis(ax, self.values.index)
        return artists
