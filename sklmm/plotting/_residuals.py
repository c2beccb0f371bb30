"""Plots of residuals."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.arguments import choice
from .._typing import Array
from ..diagnostics._diagnosis import Diagnosis
from ._base import ReportDisplay, diagnosis_of
from ._profiles import draw_lines
from ._style import (
    BLUE,
    VERMILION,
    box_statistics,
    cutoff_lines,
    draw_boxes,
    legend,
    mark,
    names_of,
    note,
    scatter,
    smoother,
    text,
)

RESIDUAL_NAMES = {
    "outlier_score": "Std. residual,\ngiven the other rows",
    "conditional_std": "Std. conditional residual",
    "marginal_std": "Std. marginal residual",
    "cholesky": "Cholesky residual",
    "least_confounded": "Least confounded residual",
    "blup": "Normal score of the EBLUP",
}


class ResidualDisplay(ReportDisplay):
    """Standardized residuals (Figures 6, 7, 9 and 10 of Garcia, 2021).

    Dotted lines are at ±2, and dashed ones at the cut-off that allows for the number of rows. Rows
    beyond it get their group's label.

    Parameters
    ----------
    residuals, fitted : Series
        The standardized residuals, and the fitted values.
    codes : ndarray
        Each row's position in ``labels``.
    labels : Index
        The groups' labels.
    cutoff : float
        The size from which a residual is flagged.
    against : str
        "fitted", "index" or "group".
    smooth : bool, default=False
        Whether to add a smoother.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> report = sklmm.diagnose(model, data)
    >>> from sklmm.plotting import ResidualDisplay
    >>> display = ResidualDisplay.from_report(report)
    """

    smooth = False

    def __init__(
        self,
        residuals: pd.Series,
        fitted: pd.Series,
        codes: Array,
        labels: pd.Index,
        cutoff: float,
        against: str,
        smooth: bool = False,
    ) -> None:
        self.smooth = smooth
        self.residuals = residuals
        self.fitted = fitted
        self.codes = codes
        self.labels = labels
        self.cutoff = cutoff
        self.against = against

    @classmethod
    def from_report(
        cls,
        report: Diagnosis,
        kind: str = "outlier_score",
        against: str = "fitted",
        smooth: bool = False,
        *,
        ax: Any = None,
    ) -> Self:
        """Draw from the result of :func:`sklmm.diagnose`.

        Parameters
        ----------
        report : Report
            The result of :func:`sklmm.diagnose`.
        kind : str, default="outlier_score"
            The residuals: "outlier_score", "conditional_std", "marginal_std" or "cholesky". The
            first two differ for a robust fit, and where the errors are correlated.
        against : {"fitted", "index", "group"}, default="fitted"
            What the horizontal axis shows.
        smooth : bool, default=False
            Whether to add a smoother.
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
        >>> from sklmm.plotting import ResidualDisplay
        >>> display = ResidualDisplay.from_report(report, against="group")
        """
        return cls._from_report(report, ax, kind, against, smooth)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        kind: str = "outlier_score",
        against: str = "fitted",
        smooth: bool = False,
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
        kind, against, smooth, ax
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
        >>> from sklmm.plotting import ResidualDisplay
        >>> display = ResidualDisplay.from_estimator(model, data)
        """
        report = diagnosis_of(estimator, X, y, options)
        return cls.from_report(report, kind, against, smooth, ax=ax)

    @classmethod
    def _prepare(
        cls,
        report: Diagnosis,
        kind: str = "outlier_score",
        against: str = "fitted",
        smooth: bool = False,
    ) -> Self:  # type: ignore[override]
        choice("kind", kind, ("outlier_score", "conditional_std", "marginal_std", "cholesky"))
        choice("against", against, ("fitted", "index", "group"))
        fitted = report.rows[
            "fitted_marginal" if kind in ("marginal_std", "cholesky") else "fitted_conditional"
        ]
        cutoff = report.cutoffs["outlier_score"]
        return cls(
            report.rows[kind], fitted, report.codes, report.groups.index, cutoff, against, smooth
        )

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, values = axes[0], self.residuals.to_numpy()
        far = np.flatnonzero(np.abs(values) > self.cutoff)
        far = far[np.argsort(-np.abs(values[far]), kind="stable")]
        if self.against == "group":
            x, name = self.codes, text(self.labels.name, 30)
            boxes = box_statistics(values, self.codes, self.labels)
            artists = draw_boxes(ax, boxes, values, self.codes, np.zeros(len(boxes), dtype=bool))
        else:
            by_index = self.against == "index"
            x = np.arange(len(values)) if by_index else self.fitted.to_numpy()
            level = str(self.fitted.name).removeprefix("fitted_").title()
            name = "Row" if by_index else f"{level} fitted value"
            artists = {"points": scatter(ax, x, values)}
            artists |= {"smoother": smoother(ax, x, values)} if self.smooth else {}
        artists["flagged"] = mark(ax, x[far], values[far], names_of(self.labels[self.codes[far]]))
        artists["cutoffs"] = cutoff_lines(ax, [-self.cutoff, self.cutoff])
        cutoff_lines(ax, [-2, 2], ":")
        if len(far):
            legend(ax, [artists["flagged"]], ["too far out for this many rows"])
        ax.margins(y=0.1)
        ax.set(xlabel=name, ylabel=RESIDUAL_NAMES[str(self.residuals.name)])
        return artists


class LeastConfoundedDisplay(ReportDisplay):
    """A line through each group's least confounded residuals (Figure 11 of Garcia, 2021).

    They should show no trend. Flagged groups are in colour.

    Parameters
    ----------
    values : DataFrame
        ``residual`` and ``code``, the group's position in ``labels``, in the order of time.
    labels : Index
        The groups' labels.
    flagged : list
        Labels to pick out.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> report = sklmm.diagnose(model, data)
    >>> from sklmm.plotting import LeastConfoundedDisplay
    >>> display = LeastConfoundedDisplay.from_report(report)
    """

    def __init__(self, values: pd.DataFrame, labels: pd.Index, flagged: list) -> None:
        self.values = values
        self.labels = labels
        self.flagged = flagged

    @classmethod
    def _prepare(cls, report: Diagnosis) -> Self:  # type: ignore[override]
        table = report.residuals.least_confounded_
        table = table[table["position"] >= 0].sort_values("position")
        table = table.iloc[report.time.iloc[table["position"]].argsort(kind="stable")]
        values = pd.DataFrame(
            {"residual": table["residual"], "code": report.codes[table["position"]]}
        )
        return cls(values, report.groups.index, report.flagged_groups)

    @classmethod
    def _prepare_all(cls, reports: list) -> list[Self]:  # type: ignore[override]
        displays = [cls._prepare(report) for report in reports]
        flagged = list(dict.fromkeys(label for each in displays for label in each.flagged))
        for each in displays:  # a group keeps its colour from one fit to the next
            each.flagged = [label for label in flagged if label in each.labels]
        return displays

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, values = axes[0], self.values
        steps = values.groupby("code").cumcount().to_numpy() + 1
        residuals, codes = values["residual"].to_numpy(), values["code"].to_numpy()
        artists = draw_lines(ax, steps, residuals, codes, self.labels, self.flagged)
        cutoff_lines(ax, [-2, 2], ":")
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="Order within the group", ylabel=RESIDUAL_NAMES["least_confounded"])
        return artists


def _local_lines(lag: Array, values: Array, counts: Array) -> Array:
    """Local linear regression. The window widens with the lag, since the curve bends near 0."""
    if len(lag) < 4:
        return values
    offsets = lag - lag[:, None]
    width = np.maximum(lag / 4, 0.6 * np.sort(np.abs(offsets), axis=1)[:, 2])
    weights = counts * np.exp(-((offsets / width[:, None]) ** 2) / 2)
    first, second = ((weights * offsets**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights = weights * (second - first * offsets)
    return weights @ values / weights.sum(axis=1)


class SemivariogramDisplay(ReportDisplay):
    """The semi-variogram with a smoother, under the curve that the model expects.

    Without a time, the lag is the number of rows between two rows of a group. Larger points rest on
    more pairs.

    Parameters
    ----------
    table : DataFrame
        ``lag``, ``semivariance``, ``n_pairs`` and, if it is not 1, ``fitted``.
    time_name : str
        What the lags are measured in.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> report = sklmm.diagnose(model, data)
    >>> from sklmm.plotting import SemivariogramDisplay
    >>> display = SemivariogramDisplay.from_report(report)
    """

    def __init__(self, table: pd.DataFrame, time_name: str) -> None:
        self.table = table
        self.time_name = time_name

    @classmethod
    def from_report(
        cls, report: Diagnosis, time: Any = None, n_bins: int = 30, *, ax: Any = None
    ) -> Self:
        """Draw from the result of :func:`sklmm.diagnose`.

        Parameters
        ----------
        report : Report
            The result of :func:`sklmm.diagnose`.
        time : str or array-like, default=None
            A column of X, or a value for each row. None is the report's own time, or else the order
            of the rows.
        n_bins : int, default=30
            With more distinct lags than this, they are binned.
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
        >>> from sklmm.plotting import SemivariogramDisplay
        >>> display = SemivariogramDisplay.from_report(report, time="age")
        """
        return cls._from_report(report, ax, time, n_bins)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        time: Any = None,
        n_bins: int = 30,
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
        time, n_bins, ax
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
        >>> from sklmm.plotting import SemivariogramDisplay
        >>> display = SemivariogramDisplay.from_estimator(model, data)
        """
        report = diagnosis_of(estimator, X, y, options | {"time": time})
        return cls.from_report(report, None, n_bins, ax=ax)

    @classmethod
    def _prepare(cls, report: Diagnosis, time: Any = None, n_bins: int = 30) -> Self:  # type: ignore[override]
        times = report.times(time)
        return cls(report.residuals.semivariogram(times, n_bins), str(times.name))

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, table = axes[0], self.table
        if table.empty:
            note(ax, "No group has two rows")
            return {}
        lag, values, counts = (
            table[name].to_numpy() for name in ("lag", "semivariance", "n_pairs")
        )
        fitted = table["fitted"].to_numpy() if "fitted" in table else np.ones(len(lag))
        ax.scatter(lag, values, 4 + 36 * counts / counts.max(), BLUE, alpha=0.6, lw=0)
        line = ax.plot(lag, values, color=BLUE, lw=0.5, alpha=0.3)[0]
        smooth = ax.plot(
            lag, _local_lines(lag, values, counts), color=BLUE, lw=1.2, label="smoothed"
        )[0]
        model = ax.plot(lag, fitted, "--", color=VERMILION, lw=1.5, label="fitted")[0]
        ax.legend(frameon=False, fontsize=8, loc="lower right")
        top = 1.15 * max(values.max(), 1.2 * fitted.max())
        ax.set(xlabel=f"Lag in {text(self.time_name, 30)}", ylabel="Semivariance", ylim=(0, top))
        return {"line": line, "smoothed": smooth, "fitted": model}
