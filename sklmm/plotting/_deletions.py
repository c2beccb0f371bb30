"""The coefficients with each group deleted."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.table import listing
from ..diagnostics._diagnosis import Diagnosis
from ..exceptions import InputError
from ._base import ReportDisplay
from ._style import cutoff_lines, group_axis, legend, mark, names_of, note, scatter, text

_MOST_PANELS = 9


class DeletionDisplay(ReportDisplay):
    """Each coefficient without each group, about its estimate from all of them.

    The option ``effects`` names the panels; by default they are the nine that move most. The
    groups that the report flags for their pull are marked.

    Parameters
    ----------
    deleted : DataFrame
        Groups by effects.
    full : Series
    flagged : array of bool
    """

    _panel = (4.2, 2.8)

    def __init__(self, deleted: pd.DataFrame, full: pd.Series, flagged: Any) -> None:
        self.deleted = deleted
        self.full = full
        self.flagged = flagged

    @classmethod
    def _prepare(cls, report: Diagnosis, effects: list[str] | None = None) -> Self:  # type: ignore[override]
        influence = report.influence
        deleted = influence.coef_deleted_
        if unknown := [name for name in effects or () if name not in deleted]:
            raise InputError(f"No fixed effect {listing(unknown)}. Choose from {listing(deleted)}.")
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
