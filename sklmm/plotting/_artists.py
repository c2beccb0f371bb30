"""Labels and ticks that find their room when the figure is drawn. Imports matplotlib."""

import math
from typing import Any

from matplotlib.artist import Artist
from matplotlib.text import Text
from matplotlib.ticker import Formatter, Locator
from matplotlib.transforms import Bbox

from .._typing import Array

_DIRECTIONS = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]


class PointLabels(Artist):
    """Puts each label in the nearest free place inside the axes, or hides it if there is none."""

    def __init__(self, ax: Any, points: Array, names: list[str]) -> None:
        super().__init__()
        self.set(zorder=0, in_layout=False)
        self._ax = ax
        self._notes = [
            ax.annotate(
                name,
                point,
                xytext=(0, 0),
                textcoords="offset points",
                fontsize=8,
                zorder=5,
                in_layout=False,
                bbox={
                    "boxstyle": "square,pad=0.1",
                    "fc": ax.get_facecolor(),
                    "ec": "none",
                    "alpha": 0.8,
                },
                arrowprops={"arrowstyle": "-", "lw": 0.5, "shrinkA": 0, "shrinkB": 2},
            )
            for point, name in zip(points, names, strict=True)
        ]
        ax.add_artist(self)

    def _place(self, note: Any, taken: list[Bbox], renderer: Any) -> bool:
        frame = self._ax.bbox
        for distance in (6, 16, 28):
            for across, up in _DIRECTIONS:
                note.set_position((across * distance, up * distance))
                note.set(ha=("center", "left", "right")[across], va=("center", "bottom", "top")[up])
                note.update_positions(renderer)
                box = Text.get_window_extent(note, renderer).padded(1)
                inside = frame.contains(*box.p0) and frame.contains(*box.p1)
                if inside and not box.count_overlaps(taken):
                    taken.append(box)
                    return True
        return False

    def draw(self, renderer: Any) -> None:
        centres = self._ax.transData.transform([note.xy for note in self._notes])
        taken = [Bbox([centre, centre]).padded(renderer.points_to_pixels(3)) for centre in centres]
        for note in self._notes:
            note.set_visible(True)
            note.set_visible(self._place(note, taken, renderer))


class _EveryFew(Locator):
    def __init__(self, count: int) -> None:
        self._count = count

    def __call__(self) -> Any:
        axis: Any = self.axis
        box = axis.axes.bbox
        points = (box.width if axis.axis_name == "x" else box.height) * 72 / axis.figure.dpi
        room = max(points / 9.5, 1) if self._count <= 100 else max(points / 28, 1)
        return list(range(0, self._count, max(math.ceil(self._count / room), 1)))


class _Names(Formatter):
    def __init__(self, names: list[str]) -> None:
        self._names = names

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._names[round(x)] if 0 <= round(x) < len(self._names) else ""


def name_ticks(axis: Any, names: list[str]) -> None:
    axis.set_major_locator(_EveryFew(len(names)))
    axis.set_major_formatter(_Names(names))
