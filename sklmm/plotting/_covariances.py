"""The covariance over visits, as fitted and as observed."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors.visits import MOST_VISITS
from ..diagnostics._diagnosis import Diagnosis
from ..exceptions import InputError
from ._base import ReportDisplay
from ._correlations import draw_correlations
from ._style import BLUE, VERMILION, require, text


class VisitCovarianceDisplay(ReportDisplay):
    """The fitted covariance over the visits, beside the empirical one.

    Both are of the responses about the fixed effects, so random effects count too. The first panel
    has the standard deviations, and the others the correlations. The visits are the values of the
    model's ``time``, of ``time=`` in :func:`sklmm.diagnose`, or else of a covariate that looks like
    them. Where dropping out depends on the
    earlier responses, the later visits' empirical values are too small even if the model is right.
    A pair of visits that under five groups share is left blank.

    Parameters
    ----------
    fitted, empirical : DataFrame
        The covariances, visits by visits.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> from sklmm.plotting import VisitCovarianceDisplay
    >>> display = VisitCovarianceDisplay.from_estimator(model, data, time="age")
    """

    _panel = (3.9, 3.5)

    def __init__(self, fitted: pd.DataFrame, empirical: pd.DataFrame) -> None:
        self.fitted = fitted
        self.empirical = empirical

    @classmethod
    def _prepare(cls, report: Diagnosis) -> Self:  # type: ignore[override]
        if report.fitted_cov is None or report.empirical_cov is None:
            raise InputError(
                f"This plot needs groups, and a time with 2 to {MOST_VISITS} values that no group "
                "repeats. Name it in time=."
            )
        return cls(report.fitted_cov, report.empirical_cov)

    def _count(self) -> int:
        return 3

    def _draw(self, axes: list) -> dict[str, Any]:
        visits, ax, artists = self.fitted.index, axes[0], {}
        names = [
            text(f"{each:g}" if isinstance(each, float) else each) for each in visits.astype(object)
        ]
        styles = {
            "fitted": (self.fitted, {"color": VERMILION, "ls": "--", "lw": 1.5}),
            "empirical": (self.empirical, {"color": BLUE, "ls": "", "marker": "o", "ms": 4}),
        }
        for (name, (cov, style)), panel in zip(styles.items(), axes[1:], strict=True):
            sds = np.sqrt(np.diag(cov))
            artists[f"{name} sd"] = ax.plot(sds, label=name, **style)[0]
            scale = np.where(sds > 0, sds, np.nan)
            values = (cov.to_numpy() / np.outer(scale, scale)).clip(-1, 1)
            artists[name] = draw_correlations(panel, values, names, most_labelled=7)
            panel.set_title(f"{name.title()} correlations", fontsize=10)
        axes[2].figure.colorbar(artists["empirical"], ax=axes[2], shrink=0.7)
        require("sklmm.plotting._artists").name_ticks(ax.xaxis, names)
        ax.tick_params(axis="x", labelrotation=90)
        ax.set(xlabel=text(visits.name, 30), ylabel="Standard deviation")
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
        ax.legend(frameon=False, fontsize=8, loc="lower right")
        return artists
