"""Trying each cure before it is offered, and refitting without the outliers.

A trial runs the very code that the user would be given, on copies of the model and the table.
"""

import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import clone

from .._estimators.base import fitted_state
from .._estimators.error_parameters import collapsed_strata
from .._inference.fitted import Fitted
from .._input.encoding import levels_may_be_missing
from .._input.table import as_frame, as_series, collected, read_weights
from .._typing import Array
from ..diagnostics._diagnosis import Diagnosis
from ..diagnostics._inputs import ModelInputs
from ..exceptions import InputError, collect_warnings
from ..model_selection._grouped_table import plain_table, take_rows
from .concerns import Concern, Proposal, concerns
from .conclusions import changed_conclusions
from .cures import Cures

_MOST_ROWS = 10_000  # on which cures are tried
_FEWEST_GROUPS = 20  # in a sample, whose groups are thinned if so many have too many rows


@dataclass(frozen=True)
class Trials:
    """A report stores these fields in a plain dict."""

    gains: dict[str, float] = field(default_factory=dict)  # by the code of each cure that ran
    deletions: dict[str, str] = field(default_factory=dict)  # a sentence, by the kind of concern
    singular: list[str] = field(default_factory=list)  # the cures that made the covariance so
    share: float = 1.0  # of the rows, on which the gains were measured

    @property
    def where(self) -> str:
        """The words before "cure" in a sentence on its gain."""
        if self.share == 1:
            return "The"
        return f"On a sample of {self.share:.0%} of the rows, the"


@dataclass(frozen=True)
class TrialTable:
    """The mixed model's own input, under the names that cures use."""

    model: Any
    X: Any
    y: pd.Series
    groups: pd.Series | None
    sample_weight: Array

    @classmethod
    def of(cls, inputs: ModelInputs, sample_weight: Any) -> "TrialTable":
        X, count = collected(inputs.X), len(inputs.frame)
        X = plain_table(X, as_frame(X))
        groups = None if inputs.groups is None else as_series(inputs.groups, "groups", count)
        y = pd.Series(np.ravel(inputs.y), dtype=float)
        return cls(inputs.model, X, y, groups, read_weights(sample_weight, count))

    def take(self, rows: Array) -> "TrialTable":
        groups = None if self.groups is None else self.groups.iloc[rows]
        X, y = take_rows(self.X, rows), self.y.iloc[rows]
        return TrialTable(self.model, X, y, groups, self.sample_weight[rows])

    def run(self, cure: str) -> Fitted | None:
        """The fit that a cure makes, unless these rows or this kind of table refuse it."""
        X = self.X.copy() if isinstance(self.X, pd.DataFrame) else self.X  # a cure may add a column
        names = vars(self) | {"model": clone(self.model), "X": X, "data": X, "y": self.y.to_numpy()}
        names |= {"sklmm": sys.modules["sklmm"], "np": np}
        try:
            with collect_warnings(), levels_may_be_missing():
                exec(cure, names)
        except (InputError, TypeError, np.linalg.LinAlgError):
            return None
        return fitted_state(names["model"])

    @property
    def log_jacobian(self) -> float:
        """What the deviance of log y must gain to be one of y."""
        used, schema = self.sample_weight > 0, fitted_state(self.model).schema
        counts = 1.0 if schema.weight_type == "precision" else self.sample_weight[used]
        return 2 * float(np.sum(counts * np.log(self.y.to_numpy()[used])))


def _sample(codes: Array) -> Array:
    """The positions of some whole groups, or of a share of their rows if they are very large."""
    rng, rows = np.random.default_rng(0), np.flatnonzero(codes >= 0)
    order = rng.permutation(codes.max() + 1)
    count = np.bincount(codes[rows])[order].cumsum().searchsorted(_MOST_ROWS, side="right")
    rows = rows[np.isin(codes[rows], order[: max(count, _FEWEST_GROUPS)])]
    return np.sort(rng.permutation(rows)[:_MOST_ROWS])


def _try_cures(
    table: TrialTable, proposals: list[Proposal], before: Fitted, trials: Trials
) -> Trials:
    """A fit that has not converged, or whose likelihood has no bound, gains nothing."""
    gains, singular = {}, []
    for cure, takes_logarithm in {each.cure: each.takes_logarithm for each in proposals}.items():
        after = table.run(cure)
        if after is not None and after.search.converged and not len(collapsed_strata(after)):
            jacobian = table.log_jacobian if takes_logarithm else 0.0
            gains[cure] = before.criteria.criterion - after.criteria.criterion - jacobian
            if after.is_singular and not before.is_singular:
                singular.append(cure)
    return replace(trials, gains=gains, singular=singular)


def _without_suspects(report: Diagnosis, table: TrialTable, concern: Concern, cures: Cures) -> str:
    is_kept = ~np.append(report.groups.index.isin(concern.whole_groups), True)[report.codes]
    is_kept[list(concern.rows)] = False
    after = table.take(np.flatnonzero(is_kept)).run(cures.refit()) if is_kept.any() else None
    if after is None:
        return "The model cannot be fitted without those rows."
    count = np.count_nonzero(~is_kept)
    omitted = "that row" if count == 1 else "those rows"
    if concern.whole_groups:
        whole = report.some_groups(list(dict.fromkeys(concern.whole_groups)))
        omitted = f"{count} rows, which include all of {whole},"
    return changed_conclusions(cures.fitted, after, report.alpha, omitted)


def run_trials(
    report: Diagnosis, inputs: ModelInputs, sample_weight: Any, is_training: bool
) -> Trials:
    every, cures, trials = concerns(report), Cures(report.model), Trials()
    table = TrialTable.of(inputs, sample_weight)
    if is_training and cures.fitted.uncertainty.satterthwaite is not None:
        for concern in (each for each in every if each.whole_groups or each.rows):
            trials.deletions[concern.kind] = _without_suspects(report, table, concern, cures)
    if not (proposals := [proposal for each in every for proposal in each.changes]):
        return trials
    if (count := np.count_nonzero(report.codes >= 0)) > _MOST_ROWS:
        table = table.take(rows := _sample(report.codes))
        trials = replace(trials, share=len(rows) / count)
    before = cures.fitted if is_training and trials.share == 1 else table.run(cures.refit())
    return trials if before is None else _try_cures(table, proposals, before, trials)
