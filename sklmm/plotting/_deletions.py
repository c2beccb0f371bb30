"""The coefficients with each group deleted."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.table import listing
from ..diagnostics._diagnosis import Diagnosis
from ..exceptions import InputError
from ._base import ReportDisplay, diagnosis_of
from ._style import cutoff_lines, group_axis, legend, mark, names_of, note, scatter, text

_MOST_PANELS = 9


class DeletionDisplay(ReportDisplay):
    """Each coefficient without each group, about its estimate from all of them.

    The groups that the report flags for their pull are marked.

    Parameters
    ----------
    deleted : DataFrame
        Groups by effects.
    full : Series
        The estimates from all the groups.
    flagged : array of bool
        The groups to mark.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> report = sklmm.diagnose(model, data)
    >>> from sklmm.plotting import DeletionDisplay
    >>> display = DeletionDisplay.from_report(report)
    """

    _panel = (4.2, 2.8)

    def __init__(self, deleted: pd.DataFrame, full: pd.Series, flagged: Any) -> None:
        self.deleted = deleted
        self.full = full
        self.flagged = flagged

    @classmethod
    def from_report(
        cls, report: Diagnosis, effects: list[str] | None = None, *, ax: Any = None
    ) -> Self:
        """Draw from the result of :func:`sklmm.diagnose`.

        Parameters
        ----------
        report : Report
            The result of :func:`sklmm.diagnose`.
        effects : list of str, default=None
            The fixed effects that get a panel. None takes the nine that move most.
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
        >>> from sklmm.plotting import DeletionDisplay
        >>> display = DeletionDisplay.from_report(report, ["age"])
        """
        return cls._from_report(report, ax, effects)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        effects: list[str] | None = None,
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
        effects, ax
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
        >>> from sklmm.plotting import DeletionDisplay
        >>> display = DeletionDisplay.from_estimator(model, data)
        """
        report = diagnosis_of(estimator, X, y, options)
        return cls.from_report(report, effects, ax=ax)

    @classmethod
    def _prepare(cls, report: Diagnosis, effects: list[str] | None = None) -> Self:  # type: ignore[override]
        influence = report.influence
        deleted = influence.coef_deleted_
        if unknown := [name for name in effects or () if name not in deleted]:
            raise InputError(
                f"The model has no fixed effect {listing(unknown)}. Choose from {listing(deleted)}."
            )
        most = influence.dfbetas_.abs().max().fillna(0.0).nlargest(_MOST_PANELS).index
        names = effects or [name for name in deleted if name in most]
        flagged = report.flags.loc[report.flags["measure"] == "cooks_distance", "group"]
        full = pd.Series(influence._full_coef, deleted.columns)
        return cls(deleted[names], full[names], deleted.index.isin(flagged))

    def _count(self) -> int:
        return max(self.deleted.shape[1], 1)

    def _draw(self, axes: list) -> dict[str, Any]:
        if not self.deleted.shape[1]:
            note(axes[0], "No fixed effects")
        artists, labels, far = {}, self.deleted.index, np.flatnonzero(self.flagged)
        for ax, (name, column) in zip(axes, self.deleted.items(), strict=False):
            values = column.to_numpy()
            artists[name] = scatter(ax, np.arange(len(values)), values)
            keys = {"with every group": cutoff_lines(ax, [self.full[name]])[0]}
            if len(far):
                keys["pulls more than chance allows"] = mark(
                    ax, far, values[far], names_of(labels[far])
                )
            if ax is axes[0]:
                legend(ax, list(keys.values()), list(keys))
            group_axis(ax, labels)
            ax.set(xlabel=f"Deleted {text(labels.name, 30)}", ylabel=text(name, 24))
        return artists
