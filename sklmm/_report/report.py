"""diagnose, and the Report that it returns."""

from dataclasses import asdict, replace
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any, Self

from .._estimators.wrappers import unwrap
from .._storage import Stored
from ..diagnostics._diagnosis import Diagnosis, Options
from ..diagnostics._inputs import ModelInputs
from ..plotting import GroupMeasureDisplay, QQDisplay, ResidualDisplay
from ..plotting._style import require
from .findings import Finding, findings, remarks
from .generalized import GeneralizedReport
from .page import VERDICT_SIZE, fragment, in_plain_text, page
from .trials import Trials, run_trials


class Report(Stored, Diagnosis):
    """The diagnostics of one fit. It prints its findings, and renders in a notebook.

    Attributes
    ----------
    flags : DataFrame
        One line for each thing to look at: its ``level`` ("group" or "row"), the ``group``
        label, the ``row`` label and ``position``, the ``measure`` with its ``value`` and
        ``cutoff``, and the ``reason`` in plain words.
    flagged_groups : list
        The groups that are flagged, or that hold a flagged row.
    findings : list of str
        The text of every finding, the gravest first, and then any remarks.
    verdict : list of Finding
        The five gravest, each with its ``kind``, its ``text``, the code of its ``cure`` and a
        ``plot()``. It is empty if nothing speaks against the fit.
    checks : DataFrame
        The tests of the whole model: the ``check``, its ``column``, ``p_value`` and ``size``,
        a rough ``gain`` in BIC from before any cure is tried, and whether it ``failed``.
    fitted_cov, empirical_cov : DataFrame or None
        The covariance of the responses over the visits, under the model and of its marginal
        residuals. They need a time, or a covariate, with up to 30 values that no group repeats.
    rows, groups : DataFrame
        Every measure, by row and by group.
    residuals, leverage, influence
        The three fitted transformers.
    model : estimator
        The fitted mixed model.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> report = sklmm.diagnose(model, data)
    >>> [finding.kind for finding in report.verdict]
    ['outlying groups']
    """

    def _completed(self, inputs: ModelInputs, sample_weight: Any, is_training: bool) -> Self:
        untried = replace(self, _trials=asdict(Trials()))
        trials = run_trials(untried, inputs, sample_weight, is_training)
        return replace(self, _trials=asdict(trials))

    @property
    def findings(self) -> list[str]:
        return [*(each.text for each in findings(self)), *remarks(self)]

    @property
    def verdict(self) -> list[Finding]:
        return findings(self)[:VERDICT_SIZE]

    @property
    def _title(self) -> str:
        return f"Diagnostics for the model of {self.response_name}"

    def plot(self) -> Any:
        """Draw the six plots to look at first.

        Returns
        -------
        matplotlib Figure
            A new figure.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> report = sklmm.diagnose(model, data)
        >>> figure = report.plot()
        """
        measures = ["cooks_distance", "lesaffre_verbeke", "leverage_fixed"]
        displays = [
            ResidualDisplay._prepare(self),
            QQDisplay._prepare(self),
            ResidualDisplay._prepare(self, against="group" if self.is_grouped else "index"),
            *(GroupMeasureDisplay._prepare(self, measure) for measure in measures),
        ]
        figure = require("matplotlib.pyplot").figure(figsize=(13, 7.5), layout="constrained")
        for display, ax in zip(displays, figure.subplots(2, 3).flat, strict=True):
            display.plot(ax)
        return figure

    def to_html(self, path: str | PathLike | None = None, *, title: str | None = None) -> str:
        """Write the report as one page that works offline.

        Parameters
        ----------
        path : str or path, default=None
            The file to write. With None the page is only returned.
        title : str, default=None
            The heading. None names the model and its response.

        Returns
        -------
        str
            The page, with its pictures inside it.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> report = sklmm.diagnose(model, data)
        >>> page = report.to_html()
        """
        title = self._title if title is None else title
        markup = page(fragment(self, title), title)
        if path is not None:
            Path(path).write_text(markup, encoding="utf-8")
        return markup

    def _repr_html_(self) -> str:
        return fragment(self, self._title, figures=find_spec("matplotlib") is not None)

    def __repr__(self) -> str:
        return in_plain_text(self._title, findings(self), remarks(self))


def diagnose(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    refit: bool = False,
    linearization: str = "active",
    alpha: float = 0.05,
    n_jobs: int | None = None,
    verbose: int = False,
    by: Any = None,
) -> Any:
    """Run the residual, leverage and influence diagnostics on a fitted model.

    Where a check fails, it refits the model with each cure, on a sample if the table is large. It
    also refits without any outliers, to see whether a conclusion changes.

    Parameters
    ----------
    model : a fitted mixed model, or a Pipeline or search that ends in one
        It must have been fitted to these rows. The cures' code calls the mixed model itself
        ``model``, and its own input ``X`` and ``y``, even where it stands inside another.
    X, y, groups, sample_weight
        As they were given to ``fit``. After :func:`lmer` or :func:`select`, pass just the data:
        the same incomplete rows are dropped, and positions count the rows that remain.
    time : str or array-like, default=None
        A column of X, or a value for each row, that orders a group's rows for the test of serial
        correlation, the Cholesky residuals and the plots. By default it is the model's own
        ``time``. Without either, every column that could be a time is tested.
    refit : bool, default=False
        Also repeat the whole fit without each group, which adds df-model, df-lambda and the
        influence on the variances. The flags do not depend on it.
    linearization : {"active", "ridge"}, default="active"
        As in :class:`~sklmm.diagnostics.ResidualDiagnostics`.
    alpha : float, default=0.05
        The chance that one of the tests flags anything in clean data.
    n_jobs, verbose
        The joblib workers and the progress bar of the refits.
    by : str, default=None
        Which of several grouping factors makes the groups; by default the one with the fewest.

    Returns
    -------
    Report or GeneralizedReport
        The second is for a response that is not normal. It needs the training rows.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_dental(return_X_y=True)
    >>> X["age_sex"] = X["age"] * X["sex"]
    >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
    >>> sklmm.diagnose(model, X, y).flagged_groups
    ['M09', 'M13']
    """
    options = Options(groups, sample_weight, time, refit, linearization, alpha, n_jobs, verbose, by)
    if unwrap(model).is_generalized:
        return GeneralizedReport._of(model, X, y, options)
    return Report.of(model, X, y, options)
