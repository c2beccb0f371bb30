"""What every Display does: lay out its axes, and keep computing apart from drawing."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, Self

import numpy as np

from .._estimators.wrappers import unwrap_mixed
from ..diagnostics._diagnosis import Diagnosis, Options
from ..exceptions import InputError, InputTypeError
from ._style import require, text, tidy


class Display:
    """After ``plot``, ``figure_``, ``ax_`` and the dict ``artists_`` hold what was drawn."""

    _panel = (5.6, 3.6)  # inches
    _columns = 3

    @classmethod
    def _prepare(cls, source: Any, *args: Any, **options: Any) -> Self:
        """The display of a report or a fitted model, not yet drawn."""
        raise NotImplementedError

    @classmethod
    def _prepare_all(cls, sources: list, *args: Any, **options: Any) -> list[Self]:
        """Displays whose panels correspond."""
        return [cls._prepare(source, *args, **options) for source in sources]

    def _count(self) -> int:
        return 1

    def _draw(self, axes: list) -> dict[str, Any]:
        raise NotImplementedError

    def _grid(self, columns: int | None = None) -> tuple[int, int]:
        columns = min(columns or self._columns, self._count())
        return math.ceil(self._count() / columns), columns

    def _add_axes(self, figure: Any, columns: int | None = None) -> list:
        shape = self._grid(columns)
        return [figure.add_subplot(*shape, number + 1) for number in range(self._count())]

    def plot(self, ax: Any = None) -> Self:
        """Draw the display again, or for the first time if it was built from its parts.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw, with one for each panel. None makes a new figure.

        Returns
        -------
        self
            Its ``figure_``, ``ax_`` and ``artists_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> display = sklmm.plotting.PathDisplay.from_estimator(model)
        >>> again = display.plot()
        """
        if ax is None:
            rows, columns = self._grid()
            size = (self._panel[0] * columns, self._panel[1] * rows + 0.3 * (rows > 1))
            ax = self._add_axes(
                require("matplotlib.pyplot").figure(figsize=size, layout="constrained")
            )
        axes = list(np.ravel(ax))
        if len(axes) != self._count():
            raise InputError(
                f"This plot has {self._count()} panel(s), and ax has {len(axes)}. Pass one for "
                "each."
            )
        for each in axes:
            tidy(each)
        self.artists_ = self._draw(axes)
        self.ax_ = axes[0] if len(axes) == 1 else np.array(axes, dtype=object)
        self.figure_ = axes[0].figure.figure
        return self


class ModelDisplay(Display):
    """A display that needs only the fitted model."""

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw a fitted model.

        Parameters
        ----------
        estimator : fitted estimator
            A mixed model, or a Pipeline or search that ends in one.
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
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> display = sklmm.plotting.PathDisplay.from_estimator(model)
        """
        return cls._prepare(estimator).plot(ax)


def fitted_model(source: Any) -> Any:
    return source.model if isinstance(source, Diagnosis) else unwrap_mixed(source).model


class ReportDisplay(Display):
    """A display of a fit's diagnostics."""

    @classmethod
    def _from_report(cls, report: Diagnosis, ax: Any, *options: Any) -> Self:
        if not isinstance(report, Diagnosis):
            raise InputTypeError(
                "from_report takes the result of sklmm.diagnose(model, X, y) for a normal "
                "response. For classes and counts, use report.plot() or a finding's plot()."
            )
        return cls._prepare(report, *options).plot(ax)

    @classmethod
    def from_report(cls, report: Diagnosis, *, ax: Any = None) -> Self:
        """Draw from the result of :func:`sklmm.diagnose`.

        Parameters
        ----------
        report : Report
            The result of :func:`sklmm.diagnose`.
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
        >>> display = sklmm.plotting.LeastConfoundedDisplay.from_report(report)
        """
        return cls._from_report(report, ax)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any = None, *, ax: Any = None, **options: Any
    ) -> Self:
        """Diagnose a fitted model, and draw.

        Parameters
        ----------
        estimator : fitted estimator
            A mixed model, or a Pipeline or search that ends in one.
        X, y
            Its training rows, as in :func:`sklmm.diagnose`.
        ax : matplotlib Axes, default=None
            Where to draw, with one for each panel. None makes a new figure.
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
        >>> display = sklmm.plotting.LeastConfoundedDisplay.from_estimator(model, data)
        """
        return cls.from_report(diagnosis_of(estimator, X, y, options), ax=ax)


def diagnosis_of(estimator: Any, X: Any, y: Any, options: dict[str, Any]) -> Diagnosis:
    """Diagnose a model under some keywords of :func:`sklmm.diagnose`."""
    for name in options.keys() - {field.name for field in fields(Options)}:
        raise InputTypeError(f"{name}= is no option of this plot, and no keyword of diagnose.")
    return Diagnosis.of(estimator, X, y, Options(**options))


def _share_scale(axes: list) -> None:
    for name in "xy":
        limits = np.array([getattr(ax, f"get_{name}lim")() for ax in axes])
        for ax in axes:
            getattr(ax, f"set_{name}lim")(limits.min(), limits.max())


def side_by_side(
    display: type[Display], fits: Mapping[Any, Any], *args: Any, **options: Any
) -> list:
    """Draw one kind of plot for several fits, next to each other and on the same scales.

    Parameters
    ----------
    display : a Display class
        The kind of plot.
    fits : dict
        Titles, and results of :func:`sklmm.diagnose`. The displays that need no data also take
        fitted models.
    *args, **options
        The display's options, as its ``from_report`` takes them after the report.

    Returns
    -------
    list of Display
        They share one ``figure_``.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> robust = sklmm.lmer(model.formula, data, robust=True)
    >>> fits = {"ordinary": model, "robust": robust}
    >>> displays = sklmm.plotting.side_by_side(sklmm.plotting.CaterpillarDisplay, fits)
    """
    if issubclass(display, ReportDisplay) and not all(
        isinstance(fit, Diagnosis) for fit in fits.values()
    ):
        raise InputTypeError(f"{display.__name__} needs each fit as sklmm.diagnose(model, X, y).")
    displays = display._prepare_all(list(fits.values()), *args, **options)
    columns = 3 if display._panel[0] < 2.5 else 1
    rows, columns = np.max([each._grid(columns) for each in displays], axis=0)
    size = (display._panel[0] * columns * len(fits), display._panel[1] * rows + 0.5)
    figure = require("matplotlib.pyplot").figure(figsize=size, layout="constrained")
    for each, title, part in zip(
        displays, fits, figure.subfigures(1, len(fits), squeeze=False)[0], strict=True
    ):
        part.suptitle(text(title, 40), fontweight="bold")
        each.plot(each._add_axes(part, columns))
    for axes in zip(*(np.ravel(each.ax_) for each in displays), strict=False):
        _share_scale([ax for ax in axes if ax.has_data()] or list(axes))
    return displays
