"""Marginal means with their intervals."""

import textwrap
from typing import Any, Self

import numpy as np
import pandas as pd

from .._inference.means import MarginalMeans
from ._base import Display
from ._style import COLOURS, legend, text

_MARKERS = "osD^vP"  # so that the series differ in more than their colour
_MOST_UPRIGHT = 45  # characters in all the labels of the axis, beyond which they are turned


def _joined(labels: pd.DataFrame) -> pd.Series:
    def shown(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return pd.Series([", ".join(map(shown, row)) for row in labels.itertuples(index=False)])


def _wrapped(line: str) -> list[str]:
    """Break a long title into lines of similar lengths, so that no word is left alone."""
    return textwrap.wrap(line, 40 if len(line) <= 40 else min(2 * len(line) // 3, 40))


class MeansDisplay(Display):
    """Marginal means or slopes with their intervals.

    One column's levels lie along the axis, and those of any others make a series each. The column
    on the axis is one of numbers if there is one, and else the one with the most levels.

    Parameters
    ----------
    table : DataFrame
        The ``table`` of a :class:`~sklmm.MarginalMeans`.
    quantity : str
        The title of the vertical axis.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> means = model.marginal_means("sex", at={"age": 14})
    >>> from sklmm.plotting import MeansDisplay
    >>> display = MeansDisplay.from_result(means)
    """

    def __init__(self, table: pd.DataFrame, quantity: str) -> None:
        self.table = table
        self.quantity = quantity

    @classmethod
    def _prepare(cls, source: MarginalMeans) -> Self:  # type: ignore[override]
        return cls(source.table, f"{source.quantity}\nwith {100 * (1 - source.alpha):g}% interval")

    @classmethod
    def from_result(cls, result: MarginalMeans, *, ax: Any = None) -> Self:
        """Draw the result of ``marginal_means`` or ``marginal_slopes``.

        Parameters
        ----------
        result : MarginalMeans
            The means or the slopes.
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
        >>> means = model.marginal_means("sex", at={"age": 14})
        >>> from sklmm.plotting import MeansDisplay
        >>> display = MeansDisplay.from_result(means)
        """
        return cls._prepare(result).plot(ax)

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, table, labels = axes[0], self.table, self.table.index.to_frame(index=False)
        counts = labels.nunique()
        is_scale = {
            name: column.dtype.kind in "iuf" and counts[name] > 1 for name, column in labels.items()
        }
        along = max(labels, key=lambda name: (is_scale[name], counts[name]))
        places, ticks = pd.factorize(labels[along])
        positions = ticks.to_numpy(dtype=float) if is_scale[along] else np.arange(len(ticks))
        others = labels.drop(columns=along)
        series, names = (
            pd.factorize(_joined(others)) if others.size else (0 * places, pd.Index([""]))
        )
        gap = max(np.ptp(positions), 1 if not is_scale[along] else 0) / max(len(ticks) - 1, 1)
        shifts = (np.arange(len(names)) - (len(names) - 1) / 2) * min(0.08, 0.6 / len(names)) * gap
        centres, drawn = table.get("unshrunk", table["estimate"]).to_numpy(), []
        for k, shift in enumerate(shifts):
            rows = np.flatnonzero(series == k)
            rows = rows[positions[places[rows]].argsort()]
            reach = np.abs(table[["lower", "upper"]].to_numpy()[rows].T - centres[rows])
            line = "-" if is_scale[along] or len(names) > 1 else ""
            style = {
                "fmt": _MARKERS[(k + k // 6) % 6] + line,
                "color": COLOURS[k % 6],
                "ms": 5,
                "lw": 1.2,
            }
            drawn.append(
                ax.errorbar(
                    positions[places[rows]] + shift, centres[rows], reach, capsize=3, **style
                )
            )
        if not is_scale[along] or len(ticks) <= 12:
            shown = [text(each) for each in _joined(ticks.to_frame())]
            turned = {"rotation": 45, "ha": "right"} if sum(map(len, shown)) > _MOST_UPRIGHT else {}
            ax.set_xticks(positions, shown, **turned)
        if not is_scale[along]:
            ax.set_xlim(-0.5, len(ticks) - 0.5)
        if others.size:
            legend(ax, drawn, [text(each, 24) for each in names], beside=True)
            ax.get_legend().set_title(text(", ".join(map(str, others)), 24), {"size": 9})
        ax.set_xlabel("" if table.index.names == [None] else text(along, 30))
        lines = (line for each in self.quantity.splitlines() for line in _wrapped(each))
        ax.set_ylabel("\n".join(text(line, 45) for line in lines))
        return {"means": drawn}
