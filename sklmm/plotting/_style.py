"""Colours, text and marks that all plots share."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._display import label_of
from .._typing import Array

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9",
)  # fmt: skip
GREY = "#A6A6A6"
MOST_LABELS = 8
_FEW_LABELS = 6  # on an axis; so few short ones fit side by side


def require(module: str) -> Any:
    """Import a module that needs matplotlib, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is sklmm's plot extra. Install it with "
            'pip install ".[plot]" in a clone of sklmm, or with pip install matplotlib.'
        ) from error


def ink() -> str:
    """The colour of text, which follows the style in use."""
    return require("matplotlib").rcParams["text.color"]


def text(value: Any, most: int = 18) -> str:
    """A user's label as literal text: matplotlib would read dollar signs as mathematics."""
    label = " ".join(str(value).removesuffix(" 00:00:00").split())
    if len(label) > most:
        label = f"{label[: most - 6]}…{label[-5:]}"
    return label.replace("$", r"\$")


def line_style(number: int) -> dict[str, str]:
    return {"color": COLOURS[number % 6], "linestyle": ("-", "--", ":", "-.")[number // 6 % 4]}


def tidy(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    ax.locator_params(nbins=6)


def scatter(ax: Any, x: Array, y: Array, colour: str = BLUE) -> Any:
    """Points that get smaller and fainter as they get more numerous."""
    size, alpha = np.interp(np.log10(len(x) + 1), [1.5, 5], [5, 1.5]), 0.8 if len(x) < 300 else 0.45
    return ax.plot(x, y, "o", ms=size, mew=0, color=colour, alpha=alpha, rasterized=len(x) > 5000)[
        0
    ]


def smoother(ax: Any, x: Array, y: Array) -> Any:
    """A local straight line, with a normal kernel an eighth as wide as the range."""
    x, y = (np.asarray(each, dtype=float)[np.isfinite(y) & np.isfinite(x)] for each in (x, y))
    grid = np.linspace(x.min(), x.max(), 40) if len(np.unique(x)) > 2 else np.zeros(0)
    heights = []
    for at in grid:
        offsets = 8 * (x - at) / np.ptp(x)
        weights = np.exp(-(offsets**2) / 2)
        weights *= weights @ offsets**2 - (weights @ offsets) * offsets
        heights.append(weights @ y / max(weights.sum(), 1e-300))
    return ax.plot(grid, heights, color=GREEN, lw=1.8, zorder=4)[0]


def names_of(labels: pd.Index) -> list[str]:
    return [label_of(each, labels.name) for each in labels]


def mark(ax: Any, x: Array, y: Array, labels: Sequence[Any]) -> Any:
    """Flagged points, the first few labelled. Shape as well as colour sets them apart."""
    size = 5 if len(x) < 30 else 3
    line = ax.plot(x, y, "D", ms=size, mew=0, color=VERMILION, zorder=3)[0]
    label_points(ax, x, y, labels)
    return line


def label_points(ax: Any, x: Array, y: Array, labels: Sequence[Any]) -> None:
    first = np.flatnonzero(~pd.Index(labels).duplicated() & np.isfinite(y))[:MOST_LABELS]
    if len(first):
        names = [text(labels[j]) for j in first]
        require("sklmm.plotting._artists").PointLabels(ax, np.c_[x, y][first], names)


def cutoff_lines(ax: Any, levels: Sequence[float], style: str = "--") -> list:
    return [ax.axhline(level, color=ink(), lw=0.8, ls=style, zorder=1) for level in levels]


def group_axis(ax: Any, labels: pd.Index, *, vertical: bool = False) -> None:
    """Name as many of the groups at 0, 1, 2, ... as there is room for."""
    axis = ax.yaxis if vertical else ax.xaxis
    names = [text(label, 14) for label in labels]
    require("sklmm.plotting._artists").name_ticks(axis, names)
    is_upright = vertical or (len(labels) <= _FEW_LABELS and all(len(each) <= 4 for each in names))
    axis.set_tick_params(labelsize=8, labelrotation=0 if is_upright else 90)
    margin = 0.6 + 0.01 * len(labels)
    (ax.set_ylim if vertical else ax.set_xlim)(-margin, len(labels) - 1 + margin)


def legend(ax: Any, handles: list, labels: list[str], *, beside: bool = False) -> None:
    """A legend outside the axes, where it hides no data."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1.03), "labelspacing": 0.3}
    if not beside:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3, "columnspacing": 1}
    ax.legend(handles, labels, frameon=False, fontsize=8, borderaxespad=0.1, **place)


def note(ax: Any, message: str) -> None:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes, color=ink())
    ax.set(xticks=[], yticks=[])


def box_statistics(values: Array, codes: Array, labels: pd.Index) -> pd.DataFrame:
    """Tukey's box for each group."""
    series = pd.Series(values)[(codes >= 0) & np.isfinite(values)]
    codes = codes[series.index]
    grouped = series.groupby(codes)
    boxes = pd.DataFrame(
        {name: grouped.quantile(q) for name, q in [("q1", 0.25), ("median", 0.5), ("q3", 0.75)]}
    )
    boxes = boxes.reindex(range(len(labels)))
    q1, q3 = boxes["q1"].to_numpy()[codes], boxes["q3"].to_numpy()[codes]
    inside = series.where(series.between(q1 - 1.5 * (q3 - q1), q3 + 1.5 * (q3 - q1))).groupby(codes)
    return boxes.assign(low=inside.min(), high=inside.max()).set_axis(labels)


def draw_boxes(ax: Any, boxes: pd.DataFrame, values: Array, places: Array, flagged: Array) -> dict:
    """Boxes at 0, 1, 2, ... as a few collections, so that thousands cost no more than ten."""
    at, many = np.arange(len(boxes)), len(boxes) > 100
    colours = np.where(flagged, VERMILION, SKY)
    low, high = boxes["low"].to_numpy(), boxes["high"].to_numpy()
    far = (places >= 0) & ((values < low[places]) | (values > high[places]))
    corners = [(at - 0.36, "q1"), (at + 0.36, "q1"), (at + 0.36, "q3"), (at - 0.36, "q3")]
    shapes = np.stack([np.c_[x, boxes[y]] for x, y in corners], axis=1)
    collection = require("matplotlib.collections").PolyCollection(
        shapes, facecolors=colours, edgecolors=colours, linewidths=0.4, zorder=2
    )
    artists = {
        "whiskers": ax.vlines(
            at, low, high, color=GREY if many else ink(), lw=0.3 if many else 0.7, zorder=1
        ),
        "boxes": ax.add_collection(collection),
        "medians": ax.hlines(
            boxes["median"],
            at - 0.5 * many - 0.36,
            at + 0.5 * many + 0.36,
            color=ink(),
            lw=1.2,
            zorder=3,
        ),
        "fliers": ax.plot(
            places[far], values[far], "o", ms=1.5 if many else 3, mew=0, color=ink(), alpha=0.6
        )[0],
    }
    group_axis(ax, boxes.index)
    return artists
