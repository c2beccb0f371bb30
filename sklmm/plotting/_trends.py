"""Residuals against a covariate, with a smoother."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.table import is_number_type
from ..diagnostics._diagnosis import Diagnosis
from ._base import ReportDisplay, diagnosis_of
from ._style import VERMILION, cutoff_lines, group_axis, legend, scatter, text

_MOST_BINS, _ROWS_IN_A_BIN = 15, 30
_MOST_POINTS = 4000  # more would only hide the smoother


class TrendDisplay(ReportDisplay):
    """Standardized residuals against a column, with their local means and two standard errors.

    The residuals are conditional, but marginal for a column that is constant within groups, whose
    curve the random intercepts would absorb.

    Parameters
    ----------
    x, y : Series
        The column and the residuals. Their names label the axes.
    level : float or None, default=None
        Where the means lie if the model is right.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> report = sklmm.diagnose(model, data)
    >>> from sklmm.plotting import TrendDisplay
    >>> display = TrendDisplay.from_report(report)
    """

    def __init__(self, x: pd.Series, y: pd.Series, level: float | None = None) -> None:
        self.x = x
        self.y = y
        self.level = level

    @classmethod
    def from_report(
        cls, report: Diagnosis, column: Any = None, spread: bool = False, *, ax: Any = None
    ) -> Self:
        """Draw from the result of :func:`sklmm.diagnose`.

        Parameters
        ----------
        report : Report
            The result of :func:`sklmm.diagnose`.
        column : str or array-like, default=None
            A column of X, or a value for each row. None is the fitted value.
        spread : bool, default=False
            Whether to draw the sizes of the residuals in place of the residuals.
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
        >>> from sklmm.plotting import TrendDisplay
        >>> display = TrendDisplay.from_report(report, "age")
        """
        return cls._from_report(report, ax, column, spread)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        column: Any = None,
        spread: bool = False,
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
        column, spread, ax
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
        >>> from sklmm.plotting import TrendDisplay
        >>> display = TrendDisplay.from_estimator(model, data)
        """
        report = diagnosis_of(estimator, X, y, options)
        return cls.from_report(report, column, spread, ax=ax)

    @classmethod
    def _prepare(cls, report: Diagnosis, column: Any = None, spread: bool = False) -> Self:  # type: ignore[override]
        rows = report.rows
        fitted = rows["fitted_conditional"].rename("Fitted value")
        x = fitted if column is None else report.column(column)
        if spread:
            sizes = rows["conditional_std"].abs().rename("Size of the std. residual")
            return cls(x, sizes, (2 / np.pi) ** 0.5)
        if report.is_grouped and x.groupby(report.codes).nunique().max() == 1:
            return cls(x, rows["marginal_std"].rename("Std. marginal residual"), 0.0)
        return cls(x, rows["conditional_std"].rename("Std. conditional residual"), 0.0)

    @classmethod
    def _between_groups(cls, report: Diagnosis, column: str) -> Self:
        """Each group's mean marginal residual, against its mean of a column."""
        used = report.codes >= 0
        x, y = (
            each[used].astype(float).groupby(report.codes[used]).mean()
            for each in (report.column(column), report.rows["marginal"])
        )
        return cls(x.rename(f"Group mean of {column}"), y.rename("Mean marginal residual"), 0.0)

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, known = axes[0], self.x.notna().to_numpy() & self.y.notna().to_numpy()
        x, y, style = self.x[known], self.y[known].to_numpy(dtype=float), "o-"
        jitter = np.zeros(len(y))
        if not is_number_type(x.dtype):
            codes, levels = pd.factorize(x.astype(str), sort=True)
            x, style = pd.Series(codes), "o"
            jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(y))
            group_axis(ax, pd.Index(levels))
            ax.tick_params(axis="x", labelrotation=0 if len(levels) < 6 else 90)
        values = x.to_numpy(dtype=float)
        # Values that differ only by rounding errors share a bin, and a bin needs several rows.
        bins = np.round(values / (np.abs(values).max(initial=0) or 1.0), 12)
        if style == "o-" and len(np.unique(bins)) > min(_MOST_BINS, max(len(y) // 2, 3)):
            count = int(np.clip(len(y) // _ROWS_IN_A_BIN, 3, _MOST_BINS))
            bins = pd.qcut(bins, count, labels=False, duplicates="drop")
        table = pd.DataFrame({"x": values, "y": y}).groupby(bins)
        shown = np.random.default_rng(0).permutation(len(y))[:_MOST_POINTS]
        points = scatter(ax, (values + jitter)[shown], y[shown])
        means = ax.errorbar(
            table["x"].mean(), table["y"].mean(), 2 * table["y"].sem().fillna(0.0),
            fmt=style, color=VERMILION, ms=4, lw=1.5, zorder=3,
        )  # fmt: skip
        keys = {"local mean ± 2 SE": means}
        if self.level is not None:
            keys["expected"] = cutoff_lines(ax, [self.level])[0]
        if len(shown) < len(y):
            keys[f"{len(shown)} of the rows"] = points
        legend(ax, list(keys.values()), list(keys))
        ax.set(xlabel=text(self.x.name, 30), ylabel=text(self.y.name, 30))
        return {"points": points, "means": means}
