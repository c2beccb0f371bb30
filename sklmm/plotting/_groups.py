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
from ._base import ReportDisplay, diagnosis_of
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
# Axis titles of the measures that have no customary cut-off.
_TITLES = _NAMES | {
    "n": "Rows",
    "mahalanobis_p": "Chance of such responses",
    "-log10 mahalanobis_p": "Rarity of the responses\n(−log₁₀ p)",
    "blup_p": "Chance of such a level and slopes",
    "-log10 blup_p": "Rarity of the level and slopes\n(−log₁₀ p)",
    "cooks_p": "Chance of such a pull",
    "-log10 cooks_p": "Rarity of the pull\n(−log₁₀ p)",
    "box_pierce": "Box-Pierce statistic",
    "box_pierce_p": "Chance of such serial correlation",
    "leverage": "Leverage",
    "leverage_random_confounded": "Leverage, random effects, confounded",
    "mdffits": "MDFFITS",
    "covtrace": "Covariance trace",
    "covratio": "Covariance ratio",
    "cooks_random": "Cook's distance, random effects",
    "cooks_conditional_fixed": "Conditional Cook's distance, fixed part",
    "cooks_conditional_random": "Conditional Cook's distance, random part",
    "cooks_conditional_cross": "Conditional Cook's distance, cross part",
    "press": "Squared error when left out (PRESS)",
    "cooks_variance": "Cook's distance, variances",
    "mdffits_variance": "MDFFITS, variances",
    "covtrace_variance": "Covariance trace, variances",
    "covratio_variance": "Covariance ratio, variances",
    "fixed_changes": "Changes in the fixed selection",
    "random_changes": "Changes in the random selection",
    "rvc_sigma2": "Relative change in the residual variance",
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
    "cooks_distance": "pulls the fit far",
    "leverage_fixed": "extreme covariates",
    "leverage_random_unconfounded": "extreme covariates",
}


def _title(measure: str) -> str:
    if measure.startswith("rvc_") and measure not in _TITLES:
        return f"Relative change in the variance of {text(measure.removeprefix('rvc_'))}"
    return _TITLES.get(measure, text(measure, 30))


def _needs_refits(measure: str) -> bool:
    return measure.startswith(_BY_REFITS) or measure.endswith("_variance")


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

    A flag takes more than passing the cut-off, as :doc:`diagnostics` explains. Where groups pass it
    unflagged, the legend calls it a guide.

    Figures 8 and 13 to 18 of Garcia (2021) show the measures ``"lesaffre_verbeke"``,
    ``"blup_mahalanobis"``, ``"df_model"``, ``"df_lambda"``, ``"cooks_distance"``,
    ``"leverage_fixed"`` and ``"leverage_random"``.

    Parameters
    ----------
    values : Series
        The measure, by group.
    cutoffs : list of float
        The heights of the dashed lines.
    cutoff_name : str
        Their name in the legend.
    flagged : array of bool
        The groups to mark: those that the report flags on this measure, or for df-model and
        df-lambda, those beyond ±2.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> report = sklmm.diagnose(model, data)
    >>> from sklmm.plotting import GroupMeasureDisplay
    >>> display = GroupMeasureDisplay.from_report(report)
    """

    def __init__(
        self, values: pd.Series, cutoffs: Sequence[float], cutoff_name: str, flagged: Any
    ) -> None:
        self.values = values
        self.cutoffs = cutoffs
        self.cutoff_name = cutoff_name
        self.flagged = flagged

    @classmethod
    def from_report(
        cls, report: Diagnosis, measure: str = "cooks_distance", *, ax: Any = None
    ) -> Self:
        """Draw from the result of :func:`sklmm.diagnose`.

        Parameters
        ----------
        report : Report
            The result of :func:`sklmm.diagnose`.
        measure : str, default="cooks_distance"
            Any column of the report's ``groups``.
        ax : matplotlib Axes, default=None
            Where to draw, with one for each panel. None makes a new figure.

        Returns
        -------
        Display
            The display, whose ``figure_``, ``ax_`` and ``artists_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> report = sklmm.diagnose(model, data)
        >>> from sklmm.plotting import GroupMeasureDisplay
        >>> display = GroupMeasureDisplay.from_report(report, "leverage_fixed")
        """
        return cls._from_report(report, ax, measure)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        measure: str = "cooks_distance",
        *,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Diagnose a fitted model, and draw.

        Parameters
        ----------
        estimator : fitted estimator
            A mixed model, or a Pipeline or search that ends in one.
        X, y
            Its training rows, as in :func:`sklmm.diagnose`.
        measure, ax
            As in :meth:`from_report`.
        **options
            Further keywords of :func:`sklmm.diagnose`, such as ``groups`` or ``by``.

        Returns
        -------
        Display
            The display, whose ``figure_``, ``ax_`` and ``artists_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> from sklmm.plotting import GroupMeasureDisplay
        >>> display = GroupMeasureDisplay.from_estimator(model, data)
        """
        report = diagnosis_of(estimator, X, y, {"refit": _needs_refits(measure)} | options)
        return cls.from_report(report, measure, ax=ax)

    @classmethod
    def _prepare(cls, report: Diagnosis, measure: str = "cooks_distance") -> Self:  # type: ignore[override]
        if measure not in report.groups:
            choices = f"Choose from {listing(report.groups, 40)}"
            cure = "Use diagnose(..., refit=True)" if _needs_refits(measure) else choices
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
        is_beyond = np.abs(values) > max(self.cutoffs, default=np.inf)
        caveat = ", a guide only" * bool((is_beyond & ~np.asarray(self.flagged)).any())
        keys = [(line, self.cutoff_name + caveat) for line in artists["cutoffs"][:1]]
        keys += [
            (artists["flagged"], _REASONS.get(_FLAGS.get(measure, measure), "beyond it"))
        ] * bool(len(worst))
        if keys:
            legend(ax, [handle for handle, _ in keys], [name for _, name in keys])
        ax.margins(y=0.1)
        ax.set(
            xlabel=text(self.values.index.name, 30),
            ylabel=_title(str(self.values.name)),
        )
        group_axis(ax, self.values.index)
        return artists
