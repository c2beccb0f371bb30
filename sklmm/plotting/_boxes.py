"""Boxes of the response and of the covariates, by group."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.labels import find_groups
from .._typing import Array
from ._base import Display
from ._style import box_statistics, draw_boxes, note, text
from ._tables import numeric_columns, read_response, read_table


class GroupBoxDisplay(Display):
    """Boxes of the response by group, sorted by median (Figure 1 of Garcia, 2021).

    Parameters
    ----------
    values : Series
        The response.
    codes : ndarray
        Each row's position in ``labels``.
    labels : Index
        The groups' labels.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> from sklmm.plotting import GroupBoxDisplay
    >>> display = GroupBoxDisplay.from_data(X, y, group="subject")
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
        """Draw the response by group.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,)
            The response.
        group : str or int, default=None
            The column of X that holds the group labels.
        groups : array-like of shape (n_samples,), default=None
            The labels, when they are not a column of X.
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
        >>> from sklmm.plotting import GroupBoxDisplay
        >>> display = GroupBoxDisplay.from_data(X, y, group="subject")
        """
        frame, membership = read_table(X, group, groups)
        return cls(read_response(y, len(frame)), membership.codes, membership.labels).plot(ax)

    def _draw(self, axes: list) -> dict[str, Any]:
        values = self.values.to_numpy()
        boxes = box_statistics(values, self.codes, self.labels)
        order = boxes["median"].to_numpy().argsort(kind="stable")
        axes[0].set(xlabel=text(self.labels.name, 30), ylabel=text(self.values.name, 30))
        codes, none_flagged = order.argsort()[self.codes], np.zeros(len(order), dtype=bool)
        return draw_boxes(axes[0], boxes.iloc[order], values, codes, none_flagged)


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

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_munnell(return_X_y=True)
    >>> from sklmm.plotting import CovariateDisplay
    >>> display = CovariateDisplay.from_data(X, ["WYOMING"], group="state")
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
        """Draw the covariates of some groups.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        labels : list
            The groups to set beside the others.
        group : str or int, default=None
            The column of X that holds the group labels.
        groups : array-like of shape (n_samples,), default=None
            The labels, when they are not a column of X.
        columns : list of str, default=None
            The covariates that get a panel. None takes the first 16 numeric ones.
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
        >>> from sklmm.plotting import CovariateDisplay
        >>> display = CovariateDisplay.from_data(X, ["WYOMING"], group="state")
        """
        frame, membership = read_table(X, group, groups)
        places = np.full(len(membership.labels), len(labels))
        places[find_groups(membership.labels, labels)] = np.arange(len(labels))
        values = numeric_columns(frame, columns).iloc[:, : None if columns else 16]
        return cls(
            values, places[membership.codes], pd.Index([*labels, "others"], dtype=object)
        ).plot(ax)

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
