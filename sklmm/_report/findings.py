"""What the diagnostics say, in plain words, the gravest first."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from scipy.special import bdtrc, chdtri

from .._display import label_of
from .._estimators.predictor import fitted_state
from .._inference.summary import group_weight_notes
from .._storage import Stored, pack
from ..diagnostics._checks import FITTED, LEVEL, Check
from ..diagnostics._diagnosis import Diagnosis
from ..diagnostics._sequence import ARBITRARY
from ..plotting import (
    GroupMeasureDisplay,
    QQDisplay,
    ResidualDisplay,
    SemivariogramDisplay,
    TrendDisplay,
)
from ..plotting._base import Display
from ..plotting._model import GroupWeightsPanel
from . import first_format
from .cures import Cures

_OUTLYING = {
    "mahalanobis_p": "Responses far from what the model expects of a group",
    "blup_p": "An unusual level or unusual slopes",
}
_INFLUENTIAL = {
    "cooks_distance": "A strong pull on the fixed effects",
    "leverage_fixed": "Extreme covariates for the fixed effects",
    "leverage_random_unconfounded": "Extreme covariates for the random slopes",
}
# Groups' own curves of this size pass for serial correlation, and take its gain.
_CLEAR_CURVE = 0.12
Picture = Callable[[], Display]
_LAST = -1e3  # the gravity of what the model already withstands


@dataclass(frozen=True)
class Finding(Stored):
    """Something that speaks against a fit.

    Attributes
    ----------
    kind : str
        ``"convergence"``, ``"curvature"``, ``"variance"``, ``"serial"``, ``"outlying groups"``,
        ``"outlying rows"``, ``"tails"``, ``"skewness"``, ``"influence"``, ``"collinearity"`` or
        ``"group weights"``.
    text : str
    cure : str
        Code that refits the model with the cure, or that shows what is at stake.
    gravity : float
        Roughly how far the cure would lower BIC.
    """

    kind: str
    text: str
    cure: str
    gravity: float
    _picture: Picture | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        """The picture needs the whole report, and is not stored."""
        return pack({name: each for name, each in vars(self).items() if name != "_picture"})

    def plot(self, ax: Any = None) -> Display | None:
        """Draw the evidence, if there is a picture of it."""
        return None if self._picture is None else self._picture().plot(ax)


def _some(report: Diagnosis, labels: list, most: int = 6) -> str:
    more = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(label_of(each, report.groups.index.name) for each in labels[:most]) + more


def _flagged(report: Diagnosis, measures: dict[str, str]) -> tuple[str, list, str]:
    """A sentence for each measure that flags, all the labels, and the first such measure."""
    flags = report.flags[report.flags["measure"].isin(measures)]
    sentences = [
        f"{measures[str(measure)]}: {_some(report, own['group'].tolist())}."
        for measure, own in flags.groupby("measure", sort=False)
    ]
    return " ".join(sentences), flags["group"].unique().tolist(), next(iter(flags["measure"]), "")


def _group_findings(report: Diagnosis, cures: Cures) -> Iterator[Finding]:
    fitted = fitted_state(report.model)
    if fitted.outlying_groups:
        weights = partial(GroupWeightsPanel._prepare, report)
        has_rows = report.model.weights_ is not None
        text = " ".join(group_weight_notes(fitted))
        yield Finding(
            "group weights", text, "model.group_weights_", 0.0, weights if has_rows else None
        )
    text, labels, measure = _flagged(report, _OUTLYING)
    if labels:
        least = report.groups.loc[labels, list(_OUTLYING)].min(axis=1).clip(1e-300)
        gravity = (chdtri(1, least) - math.log(len(report.groups))).sum()
        is_withstood = all(
            any(label in own.index for _, own in fitted.outlying_groups) for label in labels
        )
        picture = partial(GroupMeasureDisplay._of_p_values, report, measure)
        if "blup_p" not in set(report.flags["measure"]):  # heavy tails would explain them all
            gravity = min(gravity, _failed(report, "gain").get("tails", math.inf) - 1)
        gravity = _LAST if is_withstood else gravity
        yield Finding("outlying groups", text, cures.outliers(labels), gravity, picture)
    text, labels, measure = _flagged(report, _INFLUENTIAL)
    if labels:
        picture = partial(GroupMeasureDisplay._prepare, report, measure)
        yield Finding("influence", text, cures.deletions(labels), 0.0, picture)


def _failed_checks(report: Diagnosis) -> list[Check]:
    if report.checks is None:
        return list(first_format.failed_checks(report))
    return [Check(**each) for each in report.checks[report.checks["failed"]].to_dict("records")]


def _failed(report: Diagnosis, value: str) -> dict[str, float]:
    return {each.check: getattr(each, value) for each in _failed_checks(report)}


def _row_findings(report: Diagnosis, cures: Cures) -> Iterator[Finding]:
    rows = report.flags[report.flags["level"] == "row"]
    if not len(rows):
        return
    worst = rows.iloc[0]
    where = f" in {_some(report, [worst['group']])}" if report.is_grouped else ""
    lead = (
        "One row is far from the fit:"
        if len(rows) == 1
        else f"{len(rows)} rows are far from the fit. The worst is"
    )
    text = f"{lead} row {worst['row']}{where}, at {abs(worst['value']):.1f} standard deviations."
    if len(others := rows["group"].iloc[1:].dropna().unique().tolist()):
        text += f" The rest are in {_some(report, others)}."
    # Unequal variances or heavy tails bring far rows with them, and are what needs the cure.
    sizes, gains = _failed(report, "size"), _failed(report, "gain")
    gravity = (rows["value"] ** 2 / sizes.get("variance", 1.0) - rows["cutoff"] ** 2).clip(0).sum()
    gravity = min(gravity, gains.get("tails", math.inf) - 1)
    gravity = _LAST if fitted_state(report.model).robust else gravity
    picture = partial(ResidualDisplay._prepare, report)
    yield Finding("outlying rows", text, cures.outliers([]), gravity, picture)


def _curvature(report: Diagnosis, cures: Cures, check: Check) -> tuple[str, str, Picture]:
    text = (
        f"The response is curved in {check.column!r}: a bend explains {min(check.size, 1):.0%} of "
        "what the model leaves."
    )
    degrees, values = list(map(int, check.detail.split())), report.column(check.column)
    picture = partial(TrendDisplay._prepare, report, check.column)
    return text, cures.curvature(check.column, degrees, values), picture


def _variance(report: Diagnosis, cures: Cures, check: Check) -> tuple[str, str, Picture]:
    is_fit = check.column == FITTED
    where = f"the {FITTED}" if is_fit else repr(check.column)
    text = (
        f"The residuals spread more where {where} is {check.detail}, up to {check.size:.1f} times "
        "as much, so the standard errors and the prediction intervals are off."
    )
    picture = partial(TrendDisplay._prepare, report, None if is_fit else check.column, spread=True)
    if is_fit and check.detail == "high" and report.rows["y"].min() > 0:
        return (
            f"{text} The response's logarithm may spread evenly.",
            cures.logarithm(),
            picture,
        )
    return (
        text,
        cures.variance(check.column, None if is_fit else report.column(check.column)),
        picture,
    )


def _tails(report: Diagnosis, cures: Cures, check: Check) -> tuple[str, str, Picture]:
    text = (
        f"The errors have heavier tails than a normal distribution: {check.size:.1%} lie beyond 3 "
        "standard deviations, against 0.3% expected."
    )
    text += " The robust fit limits their pull." * bool(fitted_state(report.model).robust)
    return text, cures.outliers([]), partial(QQDisplay._prepare, report, "conditional_std")


def _skewness(report: Diagnosis, cures: Cures, check: Check) -> tuple[str, str, Picture]:
    side = "right" if check.size > 0 else "left"
    text = f"The errors are skewed to the {side} (skewness {check.size:.1f})."
    has_logarithm = check.size > 0 and report.rows["y"].min() > 0
    cure = cures.logarithm() if has_logarithm else cures.outliers([])
    return text, cure, partial(QQDisplay._prepare, report, "conditional_std")


def _serial(report: Diagnosis, cures: Cures, check: Check) -> tuple[str, str, Picture]:
    time = check.column if check.column in report.residuals._columns else None
    picture = partial(SemivariogramDisplay._prepare, report, time)
    return report.serial_advice, cures.serial(check.column), picture


def _collinearity(report: Diagnosis, cures: Cures, check: Check) -> tuple[str, str, Picture]:
    text = (
        f"The other columns explain {check.size:.1%} of {check.column!r}, above all "
        f"{check.detail!r}. The data can hardly tell their effects apart, so which of them is "
        "selected means little."
    )
    picture = partial(TrendDisplay, report.column(check.detail), report.column(check.column))
    return text, cures.dropping(check.column, check.detail), picture


_WORDING = {
    "curvature": _curvature,
    "variance": _variance,
    "tails": _tails,
    "skewness": _skewness,
    "serial": _serial,
    "collinearity": _collinearity,
}


def _check_findings(report: Diagnosis, cures: Cures) -> Iterator[Finding]:
    is_robust, failed = fitted_state(report.model).robust is not None, _failed_checks(report)
    for check in failed:
        text, cure, picture = _WORDING[check.check](report, cures, check)
        gravity = check.gain
        is_curve = check.check == "curvature" and check.size > _CLEAR_CURVE
        if is_curve and cures.can_bend_by_group(check.column):
            serial = ("serial", check.column)
            gravity += sum(each.gain for each in failed if (each.check, each.column) == serial)
        if check.check == "tails" and is_robust:
            gravity = _LAST
        yield Finding(check.check, text, cure, float(gravity), picture)


def _remaining_dependence(report: Diagnosis, cures: Cures) -> Iterator[Finding]:
    serial = report.groups["box_pierce_p"].dropna() < 0.05
    if report.serial_advice or not report.is_timed or serial.sum() <= 0.12 * len(serial):
        return
    if (p_value := bdtrc(serial.sum() - 1, len(serial), 0.05)) < LEVEL:
        advice, cure = (
            "Fit it with time= and correlation='auto'.",
            cures.serial(str(report.time.name)),
        )
        if fitted_state(report.model).errors.correlation:
            advice = "Look for a missing trend or season, or use the group bootstrap."
            rows = "data" if cures.table == "data" else "X, y"
            cure = f"sklmm.model_selection.bootstrap(model, {rows})"
        text = (
            f"Neighbouring rows are correlated in {serial.sum()} of {len(serial)} groups, against "
            "5% expected, beyond what the model allows. Its standard errors are probably wrong. "
            f"{advice}"
        )
        picture = partial(SemivariogramDisplay._prepare, report)
        yield Finding("serial", text, cure, chdtri(1, max(p_value, 1e-300)), picture)


def findings(report: Diagnosis) -> list[Finding]:
    cures, result = Cures(report.model), []
    if not report.model.converged_:
        cure = cures.refit(max_iter=5 * report.model.max_iter)
        text = "The fit did not converge, so all of this may be off."
        result.append(Finding("convergence", text, cure, math.inf))
    for source in (_group_findings, _row_findings, _check_findings, _remaining_dependence):
        result += source(report, cures)
    return sorted(result, key=lambda each: -each.gravity)


def _refit_remarks(report: Diagnosis) -> Iterator[str]:
    groups = report.groups
    if "fixed_changes" not in groups or not fitted_state(report.model).is_selected:
        return
    changes = (groups["fixed_changes"] + groups["random_changes"]).sort_values(
        ascending=False, kind="stable"
    )
    if labels := changes.index[changes > 0].tolist():
        which = _some(report, labels)
        yield f"The selection changes when any one of {len(labels)} group(s) is deleted: {which}."
    else:
        yield "The selection stays the same whichever group is deleted."
    if labels := groups.index[groups["df_lambda"].abs() > 2].tolist():
        yield f"The chosen lam moves most without {_some(report, labels)}."


def remarks(report: Diagnosis) -> list[str]:
    """What is worth knowing, and needs no cure."""
    notes = ["No group and no row stands out, given how many were tested."] * report.flags.empty
    if report.time.name == ARBITRARY and not report.serial_advice:
        notes.append(
            "The rows are sorted by the response, so their order was not tested for serial "
            "dependence. If they have a time, pass it as time=."
        )
    return [*notes, *_refit_remarks(report)]
