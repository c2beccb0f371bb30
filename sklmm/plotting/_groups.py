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
from ._style import BLUE, cutoff_lines, group_axis, legend, mark, scatter, text

_NAMES = {
    "cooks_distance": "Cook's distance",
    "cooks_conditional": "Conditional Cook's distance",
    "lesaffre_verbeke": "Lesaffre-Verbeke measure",
    "mahalanobis": "Mahalanobis distance",
    "blup_mahalanobis": "EBLUP distance",
    "leverage_fixed": "Leverage, fixed effects",
    "leverage_random": "Leverage, random effects",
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
        The groups to mark: those that the report flags on this measure, and those beyond the
        cut-off unless that is most of them.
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
            cure = (
                "Use diagnose(..., refit=True)"
                if cls._needs_refits(measure)
                else f"Choose from {listing(report.groups, 40)}"
            )
            raise InputError(f"The report has no measure {measure!r}. {cure}.")
        values = report.groups[measure].astype(float)
        cutoffs, name = _cutoffs(report, measure)
        beyond = (values.abs() > max(cutoffs, default=np.inf)).to_numpy()
        flags = report.flags[report.flags["measure"] == _FLAGS.get(measure, measure)]
        flagged = values.index.isin(flags["group"]) | (beyond & (beyond.mean() <= 1 / 3))
        return cls(values, cutoffs, name, flagged)

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, values, at = axes[0], self.values.to_numpy(), np.arange(len(self.values))
        if len(at) <= 100:
            ax.vlines(at, 0, values, color=BLUE, lw=0.6, alpha=0.5)
        worst = np.flatnonzero(self.flagged)
        worst = worst[np.argsort(-np.abs(values[worst]), kind="stable")]
        artists = {
            "points": scatter(ax, at, values),
            "flagged": mark(ax, worst, values[worst], self.values.index[worst]),
            "cutoffs": cutoff_lines(ax, self.cutoffs),
        }
        keys = [(line, self.cutoff_name) for line in artists["cutoffs"][:1]]
        keys += [(artists["flagged"], "beyond it, or flagged" if keys else "flagged")] * bool(
            len(worst)
        )
        if keys:
            legend(ax, [handle for handle, _ in keys], [name for _, name in keys])
        ax.margins(y=0.1)
        ax.set(
            xlabel=text(self.values.index.name, 30),
            ylabel=_NAMES.get(str(self.values.name), text(self.values.name, 30)),
        )
        group_axis(ax, self.values.index)
        return artists
