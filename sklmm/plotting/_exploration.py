"""Plots of the data themselves, with or without a fit."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._design.labels import Groups, locate
from .._design.sample import read_labels
from .._design.schema import column_names, group_position
from .._design.table import as_frame, as_response, listing, read_numbers
from .._design.times import read_times
from .._memory import require_memory
from .._typing import Array
from ..diagnostics._diagnosis import Diagnosis
from ..exceptions import InputError
from ._base import Display, ReportDisplay
from ._style import (
    BLUE,
    GREY,
    INK,
    VERMILION,
    box_statistics,
    draw_boxes,
    legend,
    line_style,
    note,
    require,
    text,
)

_NUMBERS_PER_CELL = 12  # the matrix, and the copies that matplotlib makes to colour it


def _read(X: Any, group: Any, groups: Any) -> tuple[pd.DataFrame, Groups]:
    """The table without its group column, and the groups."""
    frame = as_frame(X)
    names = column_names(frame)[0]
    at = group_position(group, frame)
    name = "group" if at is None else names[at]
    found = read_labels(frame, at, groups, name)
    if found is None:
        raise InputError("The groups are unknown. Name their column with group=, or pass groups=.")
    frame = frame.set_axis(names, axis=1)
    return frame if at is None else frame.drop(columns=name), Groups(
        found.labels.rename(name), found.codes
    )


def _response(y: Any, n_rows: int) -> pd.Series:
    response = as_response(y, n_rows)
    return pd.Series(
        read_numbers(response, "y"), name="y" if response.name is None else response.name
    )


def _numeric(frame: pd.DataFrame, columns: Sequence[str] | None) -> pd.DataFrame:
    frame = frame.infer_objects()
    frame = frame.loc[:, [dtype.kind in "biuf" for dtype in frame.dtypes]]
    if unknown := [name for name in columns or () if name not in frame]:
        raise InputError(
            f"{listing(unknown)} is not a numeric column. Choose from {listing(frame)}."
        )
    return (frame if columns is None else frame[list(columns)]).astype(float).reset_index(drop=True)


def _find(labels: pd.Index, wanted: Sequence[Any]) -> Array:
    at = locate(labels, pd.Index(list(wanted)))
    if (at < 0).any():
        raise InputError(
            f"Unknown groups {listing(pd.Index(list(wanted))[at < 0])}. Choose from "
            f"{listing(labels)}."
        )
    return at


def draw_lines(
    ax: Any, x: Array, y: Array, codes: Array, labels: pd.Index, picked: Sequence[Any]
) -> dict[str, Any]:
    """A line for each group, the first few of ``picked`` in colour."""
    order = np.lexsort((x, codes))
    order = order[codes[order] >= 0]
    pieces = np.split(
        np.c_[x, y][order], np.bincount(codes[order], minlength=len(labels)).cumsum()[:-1]
    )
    colour, alpha = (
        GREY if len(picked) else BLUE,
        np.interp(np.log10(len(labels)), [1.2, 2.7], [0.7, 0.13]),
    )
    lines = require("matplotlib.collections").LineCollection(
        pieces, colors=colour, lw=0.7, alpha=alpha
    )
    ax.add_collection(lines)
    ax.autoscale_view()
    shown = _find(labels, picked[:6])
    width = 1.4 if len(order) < 100 * len(labels) else 0.5
    handles = [
        ax.plot(*pieces[code].T, lw=width, **line_style(k))[0] for k, code in enumerate(shown)
    ]
    if handles:
        legend(ax, handles, [text(label, 14) for label in labels[shown]])
    return {"lines": lines, "picked": handles}


class GroupBoxDisplay(Display):
    """Boxes of the response by group, sorted by median (Figure 1 of Garcia, 2021).

    Parameters
    ----------
    values : Series
    codes : ndarray
        Each row's position in ``labels``.
    labels : Index
    """

    _panel = (8.0, 4.0)

    def __init__(self, values: pd.Series, codes: Array, labels: pd.Index) -> None:
        self.values = values
        self.codes = codes
        self.labels = labels

    @classmethod
    def from_data(
        cls, X: Any, y: Any, *, group: Any = None, groups: Any = None, ax: Any = None
    ) -> Self:
        """Draw y by the labels in X's column ``group``, or in ``groups``."""
        frame, found = _read(X, group, groups)
        return cls(_response(y, len(frame)), found.codes, found.labels).plot(ax)

    def _draw(self, axes: list) -> dict[str, Any]:
        values = self.values.to_numpy()
        boxes = box_statistics(values, self.codes, self.labels)
        order = boxes["median"].to_numpy().argsort(kind="stable")
        axes[0].set(xlabel=text(self.labels.name, 30), ylabel=text(self.values.name, 30))
        return draw_boxes(
            axes[0],
            boxes.iloc[order],
            values,
            order.argsort()[self.codes],
            np.zeros(len(order), dtype=bool),
        )


class ProfileDisplay(ReportDisplay):
    """Each group's response over time (Figures 2, 3 and 5 of Garcia, 2021).

    From a fit, each panel is one group with its conditional and marginal fitted values. The
    options are ``time`` (a column of X or a value for each row; by default the order of the rows)
    and ``labels``, the groups to show: by default 12, the flagged ones first.

    Parameters
    ----------
    rows : DataFrame
        ``time``, ``y`` and ``code``, the group's position in ``labels``; and, from a fit,
        ``fitted_conditional`` and ``fitted_marginal``.
    labels : Index
    panels : list or None
        The groups that get a panel. None draws all of them in one.
    names : (str, str)
        Of the time and the response.
    """

    _panel = (2.1, 1.7)
    _columns = 4

    def __init__(
        self, rows: pd.DataFrame, labels: pd.Index, panels: list | None, names: tuple[str, str]
    ) -> None:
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
        ax: Any = None,
    ) -> Self:
        """Draw all groups in one panel; with ``separate`` or ``labels``, some in their own."""
        frame, found = _read(X, group, groups)
        times, response = read_times(time, frame, found.codes), _response(y, len(frame))
        rows = pd.DataFrame({"time": times, "y": response, "code": found.codes})
        panels = cls._choose(found.labels, []) if separate and labels is None else labels
        return cls(rows, found.labels, panels, (str(times.name), str(response.name))).plot(ax)

    @classmethod
    def _prepare(cls, report: Diagnosis, time: Any = None, labels: list | None = None) -> Self:  # type: ignore[override]
        times = report.times(time)
        rows = report.rows[["y", "fitted_conditional", "fitted_marginal"]].reset_index(drop=True)
        panels = (
            cls._choose(report.groups.index, report.flagged_groups) if labels is None else labels
        )
        return cls(
            rows.assign(time=times, code=report.codes),
            report.groups.index,
            panels,
            (str(times.name), report.response_name),
        )

    @classmethod
    def _prepare_all(
        cls, reports: list, time: Any = None, labels: list | None = None
    ) -> list[Self]:  # type: ignore[override]
        flagged = [label for report in reports for label in report.flagged_groups]
        labels = cls._choose(reports[0].groups.index, flagged) if labels is None else labels
        return [cls._prepare(report, time, labels) for report in reports]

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
            return draw_lines(axes[0], time, y, codes, self.labels, [])
        artists = {}
        for ax, label, code in zip(axes, self.panels, _find(self.labels, self.panels), strict=True):
            own = rows[rows["code"] == code].sort_values("time", kind="stable")
            size, width = (3, 1.2) if len(own) < 100 else (1, 0.4)
            has_fit = "fitted_marginal" in own
            drawn = {
                "observed": ax.plot(
                    own["time"],
                    own["y"],
                    "o" if has_fit else "o-",
                    ms=size,
                    mew=0,
                    lw=width / 2,
                    color=INK if has_fit else BLUE,
                    zorder=3,
                )[0]
            }
            if has_fit:
                drawn["group fit"] = ax.plot(
                    own["time"], own["fitted_conditional"], color=BLUE, lw=width
                )[0]
                drawn["population fit"] = ax.plot(
                    own["time"], own["fitted_marginal"], "--", color=VERMILION, lw=width, zorder=1
                )[0]
            ax.set_title(text(label, 16), fontsize=9)
            ax.locator_params(axis="y", nbins=3)
            ax.tick_params(labelsize=8)
            artists[label] = drawn
        figure = axes[0].figure
        key = "\ndots: observed; solid: group fit; dashed: population fit" * has_fit
        if len(axes) == 1:
            axes[0].set(xlabel=time_name + key, ylabel=y_name)
        else:
            figure.supxlabel(time_name + key, fontsize=9)
            figure.supylabel(y_name, fontsize=9)
        return artists


class CorrelationDisplay(Display):
    """The correlations of the numeric columns (Figure 4 of Garcia, 2021).

    Parameters
    ----------
    correlations : DataFrame
    """

    def __init__(self, correlations: pd.DataFrame) -> None:
        self.correlations = correlations
        side = float(np.clip(0.42 * len(correlations) + 1.4, 3.5, 10))
        self._panel = (side + 0.9, side)

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        group: Any = None,
        columns: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw y, if given, and the numeric ``columns`` of X: by default all but ``group``."""
        frame = as_frame(X)
        frame = (
            frame.set_axis(column_names(frame)[0], axis=1)
            if group is None
            else _read(X, group, None)[0]
        )
        table = _numeric(frame, columns)
        require_memory(
            _NUMBERS_PER_CELL * table.shape[1] ** 2,
            f"Drawing the correlations of {table.shape[1]} columns",
            "Choose some with columns=, such as a model's selected_fixed_.",
        )
        return cls(
            (table if y is None else pd.concat([_response(y, len(frame)), table], axis=1)).corr()
        ).plot(ax)

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, values = axes[0], self.correlations.to_numpy()
        image = ax.imshow(values, vmin=-1, vmax=1, cmap="RdBu")
        ax.figure.colorbar(image, ax=ax, shrink=0.7, label="Correlation")
        for axis in (ax.xaxis, ax.yaxis):
            require("sklmm.plotting._artists").name_ticks(
                axis, [text(name) for name in self.correlations]
            )
        ax.tick_params(axis="x", labelrotation=90)
        for (row, column), value in np.ndenumerate(
            values if len(values) <= 20 else np.zeros((0, 0))
        ):
            if np.isfinite(value):
                colour = "white" if abs(value) > 0.6 else INK
                ax.text(
                    column,
                    row,
                    f"{round(value, 2) + 0:.2f}",
                    ha="center",
                    va="center",
                    fontsize=7.5,
                    color=colour,
                )
        return {"image": image}


class CovariateDisplay(Display):
    """Boxes of each covariate in some groups, beside all the others (Figure 19 of Garcia, 2021).

    Parameters
    ----------
    values : DataFrame
        The covariates.
    places : ndarray
        Each row's position in ``names``.
    names : Index
        The chosen groups, then "others".
    """

    _panel = (2.4, 2.6)
    _columns = 4

    def __init__(self, values: pd.DataFrame, places: Array, names: pd.Index) -> None:
        self.values = values
        self.places = places
        self.names = names

    @classmethod
    def from_data(
        cls,
        X: Any,
        labels: Sequence[Any],
        *,
        group: Any = None,
        groups: Any = None,
        columns: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the groups in ``labels``, for ``columns``: by default the first 16 numeric ones."""
        frame, found = _read(X, group, groups)
        places = np.full(len(found.labels), len(labels))
        places[_find(found.labels, labels)] = np.arange(len(labels))
        values = _numeric(frame, columns).iloc[:, : None if columns else 16]
        return cls(values, places[found.codes], pd.Index([*labels, "others"], dtype=object)).plot(
            ax
        )

    def _count(self) -> int:
        return max(self.values.shape[1], 1)

    def _draw(self, axes: list) -> dict[str, Any]:
        if not self.values.shape[1]:
            note(axes[0], "No numeric columns")
        artists, chosen = {}, np.arange(len(self.names)) < len(self.names) - 1
        for ax, (name, column) in zip(axes, self.values.items(), strict=False):
            boxes = box_statistics(column.to_numpy(), self.places, self.names)
            artists[name] = draw_boxes(ax, boxes, column.to_numpy(), self.places, chosen)
            ax.set_title(text(name, 20), fontsize=9)
        return artists
