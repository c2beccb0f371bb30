"""The report on a model of classes, counts or positive amounts."""

from dataclasses import asdict, dataclass, fields
from functools import partial
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from .._display import table_html
from .._estimators.base import fitted_state
from .._estimators.wrappers import rows_as_fitted, unwrap_mixed
from .._input.arguments import number
from .._input.factors import outermost_factor, row_levels
from .._input.table import as_frame
from .._refitting.generalized import read_generalized_training
from .._storage import Stored
from .._threads import one_blas_thread
from .._typing import Array
from ..diagnostics._checks import Check, input_columns, measured_columns
from ..diagnostics._diagnosis import Options
from ..diagnostics._generalized import Measures
from ..exceptions import InputError
from ..model_selection._grouped_table import plain_table
from ..plotting import GroupMeasureDisplay, QQDisplay, TrendDisplay
from ..plotting._base import Display
from ..plotting._quantiles import normal_envelope
from ..plotting._style import require
from .cures import note_on_wrapping
from .findings import Finding
from .generalized_findings import generalized_findings
from .page import (
    GROUP_COLUMNS,
    VERDICT_SIZE,
    figure_html,
    in_plain_text,
    layout,
    page,
    verdict_html,
)
from .trials import TrialTable

_CAPTIONS = {
    "overdispersion": "Quantile residuals. They leave the envelope if the family is wrong.",
    "calibration": "Calibration. The local means should lie at 0.",
    "outlying groups": "Outlying groups. Those above the line are unlike the rest.",
    "influence": "Influence. It is how far the fixed effects move without each group.",
}


def _curve(column: pd.Series, rows: pd.DataFrame, codes: Array) -> tuple[pd.Series, pd.Series]:
    """Pair a column with residuals. Random effects absorb a curve that lies between groups."""
    by_group = (column := column.reset_index(drop=True)).groupby(codes)
    if by_group.nunique().max() > 1:
        return column, rows["quantile_residual"].rename("Quantile residual")
    residuals = (rows["y"] - rows["population"]).groupby(codes).mean()
    return by_group.first(), residuals.rename("Group's mean less population's")


@dataclass(frozen=True, repr=False, eq=False)
class GeneralizedReport(Stored):
    """What :func:`diagnose` returns for a response that is not normal.

    Its measures are those of the chosen effects, fitted with no penalty.

    Attributes
    ----------
    rows : DataFrame
        The response ``y`` as a number; its ``fitted`` mean and its ``population`` mean; and, given
        only the other rows, its ``held_out`` mean, its ``quantile_residual``, which is standard
        normal if the model is right, and any ``chance_of_zero``.
    groups : DataFrame
        By group: its rows ``n``, its ``cooks_distance``, and ``blup_p``, the chance of a level
        and slopes as unusual as its own.
    checks : DataFrame
        The tests of the whole model, as in :class:`Report`.
    findings, verdict, flagged_groups, model
        As in :class:`Report`.
    alpha : float
        The chance that a group is flagged in clean data.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_epilepsy().frame
    >>> model = sklmm.glmer("seizures ~ log(baseline) + (1 | subject)", data, "poisson")
    >>> report = sklmm.diagnose(model, data)
    >>> [finding.kind for finding in report.verdict]
    ['overdispersion']
    """

    model: Any
    rows: pd.DataFrame
    groups: pd.DataFrame
    checks: pd.DataFrame
    alpha: float
    _title: str
    _curves: dict[str, tuple[pd.Series, pd.Series]]  # the points of each finding of curvature
    _findings: list[dict[str, Any]]
    _notes_on_cures: tuple[str, ...] = ()
    _trials: Array | float = 1.0  # of each row

    @classmethod
    def _of(cls, estimator: Any, X: Any, y: Any, options: Options) -> Self:
        if options.time is not None or options.refit or options.linearization != "active":
            raise InputError(
                "time=, refit= and linearization= are for a normal response. Leave them out."
            )
        alpha = number("alpha", options.alpha, "between 0 and 1", lambda value: 0 < value < 1)
        fitted_state(unwrap_mixed(estimator).model).require_dense_blocks("Every diagnostic")
        X, y, labels, weights = rows_as_fitted(
            [estimator], X, y, options.groups, options.sample_weight
        )
        training = read_generalized_training("diagnose", estimator, X, y, labels, weights)
        unwrapped, fitted = unwrap_mixed(estimator), training.fitted
        features, positions = unwrapped.training_features(X, y), training.positions
        by = options.by
        factor = fitted.outermost if by is None else fitted.schema.factor_position(by, "by")
        sorted_rows, (name, known, _) = training.mode.data.rows, fitted.factors[factor]
        if fitted.groups.labels is None:
            codes, index = np.arange(len(positions)), pd.Index(positions, name="row")
        else:
            codes = row_levels(sorted_rows.grouping, sorted_rows.levels)[factor]
            index = known.rename(name)
        columns = input_columns(fitted, as_frame(features), positions)[0]
        with one_blas_thread():
            are_independent = factor == outermost_factor(sorted_rows.levels)
            measures = Measures(training.unpenalized().mode_in_memory, codes, are_independent)
            checks = measures.checks(measured_columns(fitted.schema, columns))
            by_group = {"n": np.bincount(codes), "cooks_distance": measures.cooks_distances()}
            groups = pd.DataFrame(by_group | {"blup_p": measures.group_p_values()}, index)
        response = pd.Series(np.zeros(0) if y is None else np.ravel(y))
        labels, plain = unwrapped.groups_argument(labels), plain_table(features, as_frame(features))
        table = TrialTable(unwrapped.model, plain, response, labels, weights)
        found = generalized_findings(table, checks, columns, groups, alpha)
        curved = [each["column"] for each in found if each["column"]]
        rows = measures.of_rows()
        curves = {each: _curve(columns[each], rows, codes) for each in curved}
        rows = rows.iloc[positions.argsort()].set_axis(as_frame(X).index[np.sort(positions)])
        tests = pd.DataFrame(map(asdict, checks), columns=[each.name for each in fields(Check)])
        tests = tests.drop(columns=["gain", "detail"]).sort_values("p_value", ignore_index=True)
        title = f"Diagnostics for the model of {fitted.response_name}"
        notes = tuple(note_on_wrapping(estimator))
        trials = training.mode.data.counts.trials[positions.argsort()]
        return cls(unwrapped.model, rows, groups, tests, alpha, title, curves, found, notes, trials)

    @property
    def _is_outlying(self) -> pd.Series:
        return self.groups["blup_p"] < self.alpha / len(self.groups)

    @property
    def _scope(self) -> str:
        """Name the checks that ran, since two classes and few distinct covariates allow few."""
        ran = [*sorted(set(self.checks["check"])), "outlying groups"]
        text = f"The checks were of {', '.join(ran)} and influence."
        for least in self.checks[self.checks["p_value"] < self.alpha][:1].to_dict("records"):
            where = f" in {least['column']!r}" if least["check"] == "curvature" else ""
            text += (
                f" There is a hint of {least['check']}{where} (p = {least['p_value']:.2g}), but a "
                "check fails only if its pattern is both clear and large."
            )
        return text

    @property
    def flagged_groups(self) -> list:
        return self.groups.index[self._is_outlying].tolist()

    @property
    def findings(self) -> list[str]:
        return [each["text"] for each in self._findings]

    @property
    def verdict(self) -> list[Finding]:
        return self._with_cures[:VERDICT_SIZE]

    @property
    def _with_cures(self) -> list[Finding]:
        return [
            Finding(kind, text, cure, float(gravity), partial(self._picture, kind, column))
            for kind, text, cure, gravity, column in map(dict.values, self._findings)
        ]

    def _picture(self, kind: str, column: str = "") -> Display:
        rows, groups = self.rows, self.groups
        residuals = rows["quantile_residual"].rename("Quantile residual")
        # Bins of a prediction that uses the group's responses would sort the rows by their own.
        predicted = (rows["population"] / self._trials).rename("Prediction for a new group")
        if kind == "overdispersion":
            expected, lower, upper = normal_envelope(len(rows))
            return QQDisplay(expected, np.sort(residuals), lower, upper, "Quantile residual")
        if kind == "curvature":
            return TrendDisplay(*self._curves[column], 0.0)
        if kind == "calibration":
            return TrendDisplay(predicted, residuals, 0.0)
        if kind == "zeros":
            excess = (rows["y"] == 0) - rows["chance_of_zero"]
            return TrendDisplay(predicted, excess.rename("Zeros, less their chance"), 0.0)
        if kind == "influence":
            distances = groups["cooks_distance"]
            return GroupMeasureDisplay(
                distances, [1.0], "rule of thumb", (distances > 1).to_numpy()
            )
        surprise = -np.log10(groups["blup_p"].clip(1e-300)).rename("-log10 blup_p")
        cutoff = -np.log10(self.alpha / len(groups))
        return GroupMeasureDisplay(surprise, [cutoff], "Bonferroni", self._is_outlying.to_numpy())

    def plot(self) -> Any:
        """Draw the four plots to look at first.

        Returns
        -------
        matplotlib Figure
            A new figure.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_epilepsy().frame
        >>> model = sklmm.glmer("seizures ~ log(baseline) + (1 | subject)", data, "poisson")
        >>> report = sklmm.diagnose(model, data)
        >>> figure = report.plot()
        """
        figure = require("matplotlib.pyplot").figure(figsize=(10, 7.5), layout="constrained")
        for kind, ax in zip(_CAPTIONS, figure.subplots(2, 2).flat, strict=True):
            self._picture(kind).plot(ax)
        return figure

    def _fragment(self, title: str, *, figures: bool) -> str:
        groups = self.groups.nlargest(10, "cooks_distance").rename(columns=GROUP_COLUMNS)
        folded = {
            "Model": self.model.summary()._repr_html_(),
            "Checks of the model": table_html(self.checks, index=False),
            "The most influential groups": table_html(groups),
        }
        if self.checks.empty:
            del folded["Checks of the model"]
        if figures:
            images = (figure_html(self._picture(k), 1, 3.0, text) for k, text in _CAPTIONS.items())
            folded["Figures"] = f'<div class="figures">{"".join(images)}</div>'
        rest = [*self.findings[VERDICT_SIZE:], *self._notes_on_cures]
        rest = rest if self.findings else [self._scope]
        verdict = verdict_html(self.verdict, rest, figures=figures)
        return layout(title, verdict, folded.items())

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
        >>> data = sklmm.datasets.load_epilepsy().frame
        >>> model = sklmm.glmer("seizures ~ log(baseline) + (1 | subject)", data, "poisson")
        >>> report = sklmm.diagnose(model, data)
        >>> page = report.to_html()
        """
        title = self._title if title is None else title
        markup = page(self._fragment(title, figures=True), title)
        if path is not None:
            Path(path).write_text(markup, encoding="utf-8")
        return markup

    def _repr_html_(self) -> str:
        return self._fragment(self._title, figures=find_spec("matplotlib") is not None)

    def __repr__(self) -> str:
        all_clear = [f"No check speaks against this model. {self._scope}"]
        remarks = list(self._notes_on_cures) if self.findings else all_clear
        return in_plain_text(self._title, self._with_cures, remarks)
