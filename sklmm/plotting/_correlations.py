"""The correlations of a table's columns."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.columns import column_names
from .._input.table import as_frame
from .._memory import require_memory
from .._typing import Array
from ._base import Display
from ._style import ink, require, text
from ._tables import numeric_columns, read_response, read_table

_NUMBERS_PER_CELL = 12  # the matrix, and the copies that matplotlib makes to colour it


def draw_correlations(ax: Any, values: Array, names: list[str], *, most_labelled: int) -> Any:
    """Draw a matrix in colours, and with its figures if it has few enough rows."""
    image = ax.imshow(values, vmin=-1, vmax=1, cmap="RdBu")
    for axis in (ax.xaxis, ax.yaxis):
        require("sklmm.plotting._artists").name_ticks(axis, names)
    ax.tick_params(axis="x", labelrotation=90)
    for (row, column), value in np.ndenumerate(values) if len(values) <= most_labelled else ():
        if np.isfinite(value):
            colour = "white" if abs(value) > 0.6 else ink()
            label = f"{round(value, 2) + 0:.2f}"
            ax.text(column, row, label, ha="center", va="center", fontsize=7.5, color=colour)
    return image


class CorrelationDisplay(Display):
    """The correlations of the numeric columns (Figure 4 of Garcia, 2021).

    Parameters
    ----------
    correlations : DataFrame
        A square table of them.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_munnell(return_X_y=True)
    >>> from sklmm.plotting import CorrelationDisplay
    >>> display = CorrelationDisplay.from_data(X, y, group="state")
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
        """Draw the correlations of a table's numeric columns.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,), default=None
            A response to show beside the columns.
        group : str or int, default=None
            The column of X that holds the group labels.
        columns : list of str, default=None
            The columns to show. None takes every numeric one but the labels.
        ax : matplotlib Axes, default=None
            Where to draw, with one for each panel. None makes a new figure.

        Returns
        -------
        Display
            The display, whose ``figure_``, ``ax_`` and ``artists_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_munnell(return_X_y=True)
        >>> from sklmm.plotting import CorrelationDisplay
        >>> display = CorrelationDisplay.from_data(X, y, group="state")
        """
        frame = as_frame(X)
        frame = (
            frame.set_axis(column_names(frame)[0], axis=1)
            if group is None
            else read_table(X, group, None)[0]
        )
        table = numeric_columns(frame, columns)
        require_memory(
            _NUMBERS_PER_CELL * table.shape[1] ** 2,
            f"Drawing the correlations of {table.shape[1]} columns",
            "Choose some with columns=, such as a model's selected_fixed_.",
        )
        if y is not None:
            table = pd.concat([read_response(y, len(frame)), table], axis=1)
        return cls(table.corr()).plot(ax)

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, names = axes[0], [text(name) for name in self.correlations]
        image = draw_correlations(ax, self.correlations.to_numpy(), names, most_labelled=20)
        ax.figure.colorbar(image, ax=ax, shrink=0.7, label="Correlation")
        return {"image": image}
