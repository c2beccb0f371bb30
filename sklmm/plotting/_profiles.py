"""Each group's values over time."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._display import label_of
from .._input.arguments import choice
from .._input.labels import find_groups
from .._input.times import read_times
from .._typing import Array
from ..diagnostics._diagnosis import Diagnosis
from ._base import Display, ReportDisplay, diagnosis_of
from ._style import (
    BLUE,
    GREY,
    VERMILION,
    cutoff_lines,
    ink,
    legend,
    line_style,
    names_of,
    require,
    smoother,
    text,
)
from ._tables import read_response, read_table


def draw_lines(
    ax: Any, x: Array, y: Array, codes: Array, labels: pd.Index, picked: Sequence[Any]
) -> dict[str, Any]:
    """A line for each group, the first few of ``picked`` in colour."""
    order = np.lexsort((x, codes))
    order = order[codes[order] >= 0]
    pieces = np.split(
        np.c_[x, y][order], np.bincount(codes[order], minlength=len(labels)).cumsum()[:-1]
    )
    colour = GREY if len(picked) else BLUE
    alpha = np.interp(np.log10(len(labels)), [1.2, 2.7], [0.7, 0.13])
    lines = require("matplotlib.collections").LineCollection(
        pieces, colors=colour, lw=0.7, alpha=alpha
    )
    ax.add_collection(lines)
    ax.autoscale_view()
    shown = find_groups(labels, picked[:6])
    width = 1.4 if len(order) < 100 * len(labels) else 0.5
    handles = [
        ax.plot(*pieces[code].T, lw=width, **line_style(k))[0] for k, code in enumerate(shown)
    ]
    if handles:
        legend(ax, handles, [text(label, 14) for label in names_of(labels[shown])])
    return {"lines": lines, "picked": handles}


def _draw_mean(ax: Any, rows: pd.DataFrame) -> Any:
    """Each group counts once at a time. Times that no two groups share have no interval."""
    by_time = rows[rows["code"] >= 0].groupby(["time", "code"])["y"].mean().groupby("time")
    mean, margin = by_time.mean(), 2 * by_time.sem().fillna(0.0)
    bars = ax.errorbar(mean.index, mean, margin, fmt="o-", color=VERMILION, ms=3, lw=1.8, zorder=4)
    legend(ax, [bars], ["mean ± 2 SE"])
    return bars


class ProfileDisplay(ReportDisplay):
    """Each group's response over time (Figures 2, 3 and 5 of Garcia, 2021).

    From a fit, each panel is one group with its conditional and marginal fitted values.

    Parameters
    ----------
    rows : DataFrame
        ``time``, ``y`` and ``code``, the group's position in ``labels``; and, from a fit,
        ``fitted_conditional`` and ``fitted_marginal``.
    labels : Index
        The groups' labels.
    panels : list or None
        The groups that get a panel. None draws all of them in one.
    names : (str, str)
        Of the time and the response.
    mean, smooth : bool, default=False
        Add the mean at each time with two standard errors, or a smoother in each panel.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> from sklmm.plotting import ProfileDisplay
    >>> display = ProfileDisplay.from_data(X, y, time="days", group="subject", mean=True)
    """

    mean = smooth = False
    _panel = (2.1, 1.7)
    _columns = 4

    def __init__(
        self,
        rows: pd.DataFrame,
        labels: pd.Index,
        panels: list | None,
        names: tuple[str, str],
        mean: bool = False,
        smooth: bool = False,
    ) -> None:
        self.mean = mean
        self.smooth = smooth
        self.rows = rows
        self.labels = labels
        self.panels = panels
        self.names = names
        if panels is None or len(panels) == 1:
            self._panel = Display._panel

    @staticmethod
    def _choose(labels: pd.Index, first: list) -> list:
        spaced = labels[np.linspace(0, len(labels) - 1, min(len(labels), 12)).astype(int)]
        return list(dict.fromkeys([*first, *spaced.tolist()]))[:12]

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any,
        *,
        time: Any = None,
        group: Any = None,
        groups: Any = None,
        separate: bool = False,
        labels: list | None = None,
        mean: bool = False,
        ax: Any = None,
    ) -> Self:
        """Draw the groups' responses over time, with no fit.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,)
            The response.
        time : str or array-like, default=None
            A column of X, or a value for each row. None is the order of the rows.
        group : str or int, default=None
            The column of X that holds the group labels.
        groups : array-like of shape (n_samples,), default=None
            The labels, when they are not a column of X.
        separate : bool, default=False
            Whether some groups get a panel each, in place of one panel for all.
        labels : list, default=None
            The groups that get a panel each.
        mean : bool, default=False
            Whether the one panel shows the mean at each time, with two standard errors.
        ax : matplotlib Axes, default=None
            Where to draw, with one for each panel. None makes a new figure.

        Returns
        -------
        Display
            The display, whose ``figure_``, ``ax_`` and ``artists_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> from sklmm.plotting import ProfileDisplay
        >>> display = ProfileDisplay.from_data(X, y, time="days", group="subject", mean=True)
        """
        frame, membership = read_table(X, group, groups)
        times, response = read_times(time, frame, membership.codes), read_response(y, len(frame))
        rows = pd.DataFrame({"time": times, "y": response, "code": membership.codes})
        panels = cls._choose(membership.labels, []) if separate and labels is None else labels
        return cls(
            rows, membership.labels, panels, (str(times.name), str(response.name)), mean
        ).plot(ax)

    @classmethod
    def from_report(
        cls,
        report: Diagnosis,
        time: Any = None,
        labels: list | None = None,
        residuals: str | None = None,
        *,
        ax: Any = None,
    ) -> Self:
        """Draw from the result of :func:`sklmm.diagnose`.

        Parameters
        ----------
        report : Report
            The result of :func:`sklmm.diagnose`.
        time : str or array-like, default=None
            A column of X, or a value for each row. None is the report's own time, or else the order
            of the rows.
        labels : list, default=None
            The groups to show. None takes 12, the flagged ones first.
        residuals : str, default=None
            A column of the report's ``rows``, such as "marginal_std", to show with a smoother in
            place of the response.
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
        >>> from sklmm.plotting import ProfileDisplay
        >>> display = ProfileDisplay.from_report(report, time="age", labels=["M09", "M13"])
        """
        return cls._from_report(report, ax, time, labels, residuals)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        time: Any = None,
        labels: list | None = None,
        residuals: str | None = None,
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
        time, labels, residuals, ax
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
        >>> from sklmm.plotting import ProfileDisplay
        >>> display = ProfileDisplay.from_estimator(model, data)
        """
        report = diagnosis_of(estimator, X, y, options | {"time": time})
        return cls.from_report(report, None, labels, residuals, ax=ax)

    @classmethod
    def _prepare(
        cls,
        report: Diagnosis,
        time: Any = None,
        labels: list | None = None,
        residuals: str | None = None,
    ) -> Self:  # type: ignore[override]
        times = report.times(time)
        rows = report.rows[["y", "fitted_conditional", "fitted_marginal"]].reset_index(drop=True)
        if residuals is not None:
            choice("residuals", residuals, tuple(report.rows.columns))
            rows = pd.DataFrame({"y": report.rows[residuals].to_numpy()})
        panels = (
            cls._choose(report.groups.index, report.flagged_groups) if labels is None else labels
        )
        return cls(
            rows.assign(time=times, code=report.codes),
            report.groups.index,
            panels,
            (str(times.name), residuals or report.response_name),
            smooth=residuals is not None,
        )

    @classmethod
    def _prepare_all(
        cls,
        reports: list,
        time: Any = None,
        labels: list | None = None,
        residuals: str | None = None,
    ) -> list[Self]:  # type: ignore[override]
        flagged = [label for report in reports for label in report.flagged_groups]
        labels = cls._choose(reports[0].groups.index, flagged) if labels is None else labels
        return [cls._prepare(report, time, labels, residuals) for report in reports]

    def _count(self) -> int:
        return 1 if self.panels is None else len(self.panels)

    def _draw(self, axes: list) -> dict[str, Any]:
        rows, (time_name, y_name) = self.rows, (text(name, 30) for name in self.names)
        dates = require("matplotlib.dates")
        if is_date := rows["time"].dtype.kind == "M":
            rows = rows.assign(time=dates.date2num(rows["time"].dt.tz_localize(None)))
        for ax in axes:
            if is_date:
                ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=4))
                ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
            else:
                ax.locator_params(axis="x", nbins=3 if len(axes) > 1 else 6, integer=True)
        if self.panels is None:
            axes[0].set(xlabel=time_name, ylabel=y_name)
            time, y, codes = (rows[name].to_numpy() for name in ("time", "y", "code"))
            lines = draw_lines(axes[0], time, y, codes, self.labels, [])
            return lines | ({"mean": _draw_mean(axes[0], rows)} if self.mean else {})
        artists = {}
        for ax, label, code in zip(
            axes, self.panels, find_groups(self.labels, self.panels), strict=True
        ):
            group_rows = rows[rows["code"] == code].sort_values("time", kind="stable")
            size, width = (3, 1.2) if len(group_rows) < 100 else (1, 0.4)
            has_fit = "fitted_marginal" in group_rows
            drawn = {
                "observed": ax.plot(
                    group_rows["time"],
                    group_rows["y"],
                    "o" if has_fit or self.smooth else "o-",
                    ms=size,
                    mew=0,
                    lw=width / 2,
                    color=ink() if has_fit else BLUE,
                    zorder=3,
                )[0]
            }
            if self.smooth:
                drawn["smoother"] = smoother(
                    ax, group_rows["time"].to_numpy(), group_rows["y"].to_numpy()
                )
                cutoff_lines(ax, [0.0], ":")
            if has_fit:
                drawn["group fit"] = ax.plot(
                    group_rows["time"], group_rows["fitted_conditional"], color=BLUE, lw=width
                )[0]
                fit = group_rows["time"], group_rows["fitted_marginal"]
                drawn["population fit"] = ax.plot(*fit, "--", color=VERMILION, lw=width, zorder=1)[
                    0
                ]
            ax.set_title(text(label_of(label, self.labels.name), 16), fontsize=9)
            ax.locator_params(axis="y", nbins=3)
            ax.tick_params(labelsize=8)
            artists[label] = drawn
        figure = axes[0].figure
        key = "\ndots: observed; solid: group fit; dashed: population fit" * has_fit
        if len(axes) < len(self.labels):
            key = f" ({len(axes)} of the {len(self.labels)} groups){key}"
        if len(axes) == 1:
            axes[0].set(xlabel=time_name + key, ylabel=y_name)
        else:
            figure.supxlabel(time_name + key, fontsize=9)
            figure.supylabel(y_name, fontsize=9)
        return artists
