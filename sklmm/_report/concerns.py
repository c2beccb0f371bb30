"""What the diagnostics hold against a fit, in plain words, with the cures that are worth a try."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from scipy.special import bdtrc, chdtri

from .._errors.visits import MOST_VISITS
from .._estimators.base import fitted_state
from .._inference.summary import group_weight_notes
from .._input.table import is_number_type
from ..diagnostics._checks import FITTED, LEVEL, Check, rival_variances
from ..diagnostics._diagnosis import Diagnosis
from ..plotting import (
    GroupMeasureDisplay,
    QQDisplay,
    ResidualDisplay,
    SemivariogramDisplay,
    TrendDisplay,
    VisitCovarianceDisplay,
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
_MOST_NESTED_VISITS = 8  # beside random effects, a covariance over more is too slow to try
_FIRST, _LAST = 1e12, -1e3  # the gravity of the wrong kind of model, and of what the fit withstands
_OF_NORMAL_ERRORS = ("variance", "covariance", "tails", "skewness", "outlying rows")

Picture = Callable[[], Display]


@dataclass(frozen=True)
class Proposal:
    """A fault in words, its picture, and the code that goes with it."""

    text: str
    cure: str
    picture: Picture | None = None
    takes_logarithm: bool = False  # of the response, so that criteria compare with a Jacobian
    is_partial: bool = False  # it cures a part of the fault, so its gain understates the gravity
    is_elaborate: bool = False  # it is offered only if the plainer cures gain much less


@dataclass(frozen=True)
class Concern:
    kind: str
    gravity: float  # as the diagnostics estimate it
    standing: Proposal  # it needs no trial: a robust fit, or a closer look
    changes: tuple[Proposal, ...] = ()  # to the model; one is offered if it lowers the criterion
    precedence: float = 0.0  # further gravity, from the faults that this one causes
    groups: tuple = ()  # the labels of those that it names
    whole_groups: tuple = ()  # those among them that are suspect as a whole
    rows: tuple[int, ...] = ()  # the positions of suspect rows


def _flagged(report: Diagnosis, measures: dict[str, str]) -> tuple[str, list, str]:
    """A sentence for each measure that flags, all the labels, and the first such measure."""
    flags = report.flags[report.flags["measure"].isin(measures)]
    sentences = [
        f"{measures[str(measure)]}: {report.some_groups(flagged['group'].tolist())}."
        for measure, flagged in flags.groupby("measure", sort=False)
    ]
    return " ".join(sentences), flags["group"].unique().tolist(), next(iter(flags["measure"]), "")


def _of_groups(report: Diagnosis, cures: Cures) -> Iterator[Concern]:
    fitted = fitted_state(report.model)
    lowered = [label for _, each in fitted.outlying_groups for label in each.index]
    if lowered:
        weights = partial(GroupWeightsPanel._prepare, report)
        text, has_rows = " ".join(group_weight_notes(fitted)), report.model.weights_ is not None
        look = Proposal(text, "model.group_weights_", weights if has_rows else None)
        shown = [label for label in lowered if label in report.groups.index]
        yield Concern("group weights", 0.0, look, groups=tuple(shown))
    text, labels, measure = _flagged(report, _OUTLYING)
    if labels:
        least = report.groups.loc[labels, list(_OUTLYING)].min(axis=1).clip(1e-300)
        gravity = (chdtri(1, least) - math.log(len(report.groups))).sum()
        if "blup_p" not in set(report.flags["measure"]):  # heavy tails would explain them all
            gravity = min(gravity, _failed(report, "gain").get("tails", math.inf) - 1)
        gravity = _LAST if all(label in lowered for label in labels) else gravity
        picture = partial(GroupMeasureDisplay._of_p_values, report, measure)
        proposal = Proposal(text, cures.outliers(labels), picture)
        yield Concern(
            "outlying groups", gravity, proposal, groups=tuple(labels), whole_groups=tuple(labels)
        )
    text, labels, measure = _flagged(report, _INFLUENTIAL)
    if labels:
        picture = partial(GroupMeasureDisplay._prepare, report, measure)
        look = Proposal(text, cures.deletions(labels), picture)
        yield Concern("influence", 0.0, look, groups=tuple(labels), whole_groups=tuple(labels))


def _failed_checks(report: Diagnosis) -> list[Check]:
    if report.checks is None:
        return list(first_format.failed_checks(report))
    return [Check(**each) for each in report.checks[report.checks["failed"]].to_dict("records")]


def _failed(report: Diagnosis, value: str) -> dict[str, float]:
    return {each.check: getattr(each, value) for each in _failed_checks(report)}


def _of_rows(report: Diagnosis, cures: Cures) -> Iterator[Concern]:
    rows = report.flags[report.flags["level"] == "row"]
    if not len(rows):
        return
    worst = rows.iloc[0]
    where = f" in {report.some_groups([worst['group']])}" if report.is_grouped else ""
    several = f"{len(rows)} rows are far from the fit. The worst is"
    lead = "One row is far from the fit:" if len(rows) == 1 else several
    text = (
        f"{lead} row {worst['row']}{where}, at {abs(worst['value']):.1f} standard deviations from "
        "what the other rows predict for it."
    )
    if len(others := rows["group"].iloc[1:].dropna().unique().tolist()):
        rest = "The other far row is" if len(rows) == 2 else "The other far rows are"
        text += f" {rest} in {report.some_groups(others)}."
    text += " The robust fit already limits the pull of such rows." * bool(cures.fitted.robust)
    # Unequal variances or heavy tails bring far rows with them, and are what needs the cure.
    sizes, gains = _failed(report, "size"), _failed(report, "gain")
    gravity = (rows["value"] ** 2 / sizes.get("variance", 1.0) - rows["cutoff"] ** 2).clip(0).sum()
    gravity = min(gravity, gains.get("tails", math.inf) - 1)
    yield Concern(
        "outlying rows",
        _LAST if fitted_state(report.model).robust else gravity,
        Proposal(text, cures.outliers([]), partial(ResidualDisplay._prepare, report)),
        groups=tuple(rows["group"].dropna().unique()),
        rows=tuple(rows["position"]),
    )


def _with_changes(check: Check, look: Proposal, cures: list[str]) -> Concern:
    changes = tuple(replace(look, cure=each) for each in cures)
    return Concern(check.check, check.gain, look, changes)


def _logarithm(report: Diagnosis, cures: Cures, fault: Proposal) -> list[Proposal]:
    """That of the response, if it has one and no other part stands on its present scale."""
    has_other_part = cures.fitted.schema.offset is not None or cures.fitted.is_beside_estimator
    if not report.rows["y"].min() > 0 or has_other_part:
        return []
    return [replace(fault, cure=cures.logarithm(), takes_logarithm=True)]


def _curvature(report: Diagnosis, cures: Cures, check: Check) -> Concern:
    text = (
        f"The response is curved in {report.called(check.column)}: a bend explains "
        f"{min(check.size, 1):.0%} of what the model leaves."
    )
    curved = [each.column for each in _failed_checks(report) if each.check == "curvature"]
    if curved[1:] and check.column == curved[0] and cures.fitted.beside is None:
        text += (
            f" In all, {len(curved)} columns curve. To predict, let trees fit them together: "
            "sklmm.MixedEffectsRegressor(mixed=model)."
        )
    degrees, values = list(map(int, check.detail.split())), report.column(check.column)
    look = Proposal(text, cures.checks(), partial(TrendDisplay._prepare, report, check.column))
    concern = _with_changes(check, look, [cures.curvature(check.column, degrees, values)])
    if cures.offers_random_square(check.column, degrees):
        text += " The groups bend differently, and the cure gives each a curve of its own."
        cure = cures.curvature(check.column, degrees, values, by_group=True)
        concern = replace(concern, changes=(replace(look, text=text, cure=cure), *concern.changes))
    if check.size <= _CLEAR_CURVE or not cures.can_bend_by_group(check.column):
        return concern
    serial = [each for each in _failed_checks(report) if each.check == "serial"]
    return replace(concern, precedence=sum(e.gain for e in serial if e.column == check.column))


def _between_groups(report: Diagnosis, cures: Cures, check: Check) -> Concern:
    text = (
        "Slopes differ within and between groups, above all that of "
        f"{report.called(check.column)}: the columns' group means explain {check.size:.0%} of what "
        "the model leaves between groups. The coefficients mix the two slopes, and new groups are "
        "predicted poorly. Add the group means, as sklmm.preprocessing.GroupMeans does. They use "
        "all of a group's rows, so they cannot serve a forecast from its first ones. In a trial, "
        "do not add the mean of a time, which reflects who dropped out."
    )
    look = Proposal(
        text, cures.checks(), partial(TrendDisplay._between_groups, report, check.column)
    )
    choices = dict.fromkeys([(check.column,), tuple(json.loads(check.detail))])
    return _with_changes(
        check, look, [cures.group_means(each, report.groups.index.name) for each in choices]
    )


def _spread(report: Diagnosis, cures: Cures, check: Check) -> Proposal:
    column = None if check.column == FITTED else check.column
    text = (
        f"The residuals spread more where {report.called(column) if column else f'the {FITTED}'} "
        f"is {check.detail}, up to {check.size:.1f} times as much, so the standard errors and the "
        "prediction intervals are off."
    )
    cure = cures.variance(column, report.column(column)) if column else cures.checks()
    return Proposal(text, cure, partial(TrendDisplay._prepare, report, column, spread=True))


def _part_of_spread(report: Diagnosis, cures: Cures, fault: Proposal, column: str) -> Proposal:
    """Let the variance follow one of the columns that the fitted value comes from."""
    text = f"{fault.text} The model can allow for the part that goes with {report.called(column)}."
    cure = cures.variance(column, report.column(column))
    return replace(fault, text=text, cure=cure, is_partial=True)


def _over_visits(report: Diagnosis, cures: Cures, fault: Proposal, column: str) -> list[Proposal]:
    """Propose the covariances over a column's values, if those could be visits."""
    schema = cures.fitted.schema
    if not report.is_advised or not report.is_grouped or column not in schema.names:
        return []
    if schema.time_name not in (None, column):
        return []
    values = report.time if schema.time_name else report.column(column)
    count, n_series = values.nunique(), max(len(each) for _, each, _ in cures.fitted.factors)
    most = _MOST_NESTED_VISITS if schema.has_factors else MOST_VISITS
    if count > most or count * n_series < cures.fitted.sums.n:
        return []
    text = f"{fault.text} A covariance over the values of {report.called(column)} allows for that."
    return [
        replace(fault, text=text, cure=each, is_elaborate=True)
        for each in cures.over_visits(column)
    ]


def _power(report: Diagnosis, cures: Cures, fault: Proposal, check: Check) -> list[Proposal]:
    """Propose a power of what the spread rises or falls with, if that keeps clear of 0."""
    if not report.is_advised or cures.fitted.schema.power is not None or check.detail == "middling":
        return []
    column = None if check.column == FITTED else check.column
    values = report.column(column) if column else report.rows["y"]
    if not is_number_type(values.dtype) or values.nunique() < 3 or not values.min() > 0:
        return []
    text = f"{fault.text} The spread may be a power of that value."
    return [replace(fault, text=text, cure=cures.power(column), is_elaborate=column is None)]


def _despite(cures: Cures, fault: Proposal) -> Proposal:
    """Offer tests that hold although the covariance is wrong, for when no change mends it."""
    if cures.model.inference == "cluster":
        text = f"{fault.text} The cluster-robust tests in use hold all the same."
        return replace(fault, text=text, cure=cures.checks())
    text = f"{fault.text} Cluster-robust tests, or the bootstrap, hold all the same."
    return replace(fault, text=text, cure=cures.valid_errors())


def _variance(report: Diagnosis, cures: Cures, check: Check) -> Concern:
    """The check that fails is the best explanation by itself, which a refit may not bear out."""
    fault, rivals = _spread(report, cures, check), []
    if report.is_advised:
        assert report.checks is not None
        rivals = rival_variances(report.checks)
    even = replace(fault, text=f"{fault.text} The response's logarithm may spread evenly.")
    logarithm = _logarithm(report, cures, even)
    if check.column == FITTED:
        parts = [_part_of_spread(report, cures, fault, each.column) for each in rivals]
        changes = [*logarithm * (check.detail == "high"), *parts]
    else:
        changes = [fault, *(_spread(report, cures, each) for each in rivals), *logarithm]
        if "serial" not in _failed(report, "gain"):  # or the gain would be that finding's
            changes += _over_visits(report, cures, fault, check.column)
    changes += _power(report, cures, fault, check)
    return Concern("variance", check.gain, _despite(cures, fault), tuple(changes))


def _tails(report: Diagnosis, cures: Cures, check: Check) -> Concern:
    is_robust = cures.fitted.robust is not None
    text = (
        f"The errors have heavier tails than a normal distribution: {check.size:.1%} lie beyond 3 "
        "standard deviations, against 0.3% expected."
    )
    text += " The robust fit limits their pull." * is_robust
    picture = partial(QQDisplay._prepare, report, "conditional_std")
    proposal = Proposal(text, cures.outliers([]), picture)
    return Concern("tails", _LAST if is_robust else check.gain, proposal)


def _skewness(report: Diagnosis, cures: Cures, check: Check) -> Concern:
    side = "right" if check.size > 0 else "left"
    text = f"The errors are skewed to the {side} (skewness {check.size:.1f})."
    fault = Proposal(
        text, cures.outliers([]), partial(QQDisplay._prepare, report, "conditional_std")
    )
    changes = _logarithm(report, cures, fault) if check.size > 0 else []
    return Concern("skewness", check.gain, fault, tuple(changes))


def _serial(report: Diagnosis, cures: Cures, check: Check) -> Concern:
    time = check.column if check.column in report.residuals._columns else None
    picture = partial(SemivariogramDisplay._prepare, report, time)
    look = Proposal(report.serial_advice, cures.checks(), picture)
    fault = replace(look, text=look.text.partition(" Fit it with")[0])
    changes = [replace(look, cure=cures.serial(check.column))]
    changes += _over_visits(report, cures, fault, check.column)
    return Concern("serial", check.gain, look, tuple(changes))


def _covariance(report: Diagnosis, cures: Cures, check: Check) -> Concern:
    text = (
        f"The variances and correlations over {report.called(check.column)} depart from the "
        "model's, so its standard errors are probably wrong."
    )
    fault = Proposal(text, cures.checks(), partial(VisitCovarianceDisplay._prepare, report))
    changes = _over_visits(report, cures, fault, check.column)
    if check.column in cures.fitted.schema.names and cures.fitted.schema.time is None:
        changes.append(replace(fault, cure=cures.serial(check.column)))
    return Concern("covariance", check.gain, _despite(cures, fault), tuple(changes))


def _collinearity(report: Diagnosis, cures: Cures, check: Check) -> Concern:
    text = (
        f"The other columns explain {check.size:.1%} of {report.called(check.column)}, above all "
        f"{report.called(check.detail)}. The data can hardly tell their effects apart, so which of "
        "them is selected means little."
    )
    picture = partial(TrendDisplay, report.column(check.detail), report.column(check.column))
    look = Proposal(text, cures.checks(), picture)
    return _with_changes(check, look, cures.dropping(check.column, check.detail))


_WORDING = {
    "curvature": _curvature,
    "between groups": _between_groups,
    "variance": _variance,
    "tails": _tails,
    "skewness": _skewness,
    "serial": _serial,
    "covariance": _covariance,
    "collinearity": _collinearity,
}


def _remaining_dependence(report: Diagnosis, cures: Cures) -> Iterator[Concern]:
    serial = report.groups["box_pierce_p"].dropna() < 0.05
    if report.serial_advice or not report.is_timed or serial.sum() <= 0.12 * len(serial):
        return
    if "covariance" in _failed(report, "gain"):
        return
    if (p_value := bdtrc(serial.sum() - 1, len(serial), 0.05)) >= LEVEL:
        return
    text = (
        f"Neighbouring rows are correlated in {serial.sum()} of {len(serial)} groups, against 5% "
        "expected, beyond what the model allows. Its standard errors are probably wrong."
    )
    advice = "Look for a missing trend or season, or use the group bootstrap."
    picture = partial(SemivariogramDisplay._prepare, report)
    look = Proposal(f"{text} {advice}", cures.bootstrap(), picture)
    advice, cure = "Fit it with time= and correlation='auto'.", cures.serial(str(report.time.name))
    is_serial = cures.fitted.errors.correlation.links_rows
    changes = () if is_serial else (Proposal(f"{text} {advice}", cure, picture),)
    yield Concern("serial", chdtri(1, max(p_value, 1e-300)), look, changes)


def _two_values(cures: Cures) -> Concern:
    text = (
        "The response takes only two values, so its errors cannot be normal or have one variance. "
        "The coefficients are differences in a share, predictions can fall outside its range, and "
        "the intervals are rough. The usual model is a logistic one: use sklmm.glmer or "
        "MixedLassoClassifier. The group bootstrap gives intervals that need no normal errors."
    )
    return Concern("response", _FIRST, Proposal(text, cures.bootstrap()))


def _are_on_the_same_groups(first: Concern, second: Concern) -> bool:
    """Whether over half of the groups of either are among the other's."""
    shared = len(set(first.groups) & set(second.groups))
    return 2 * shared > min(len(first.groups), len(second.groups))


def _merged(concerns: list[Concern]) -> list[Concern]:
    """The gravest of those on the same groups takes in the others' words and units."""
    result: list[Concern] = []
    for concern in concerns:
        at = next(
            (k for k, each in enumerate(result) if _are_on_the_same_groups(each, concern)), None
        )
        if at is None:
            result.append(concern)
            continue
        lead = result[at]
        text = f"{lead.standing.text} {concern.standing.text}"
        result[at] = replace(
            lead,
            standing=replace(lead.standing, text=text),
            groups=tuple(dict.fromkeys(lead.groups + concern.groups)),
            whole_groups=lead.whole_groups + concern.whole_groups,
            rows=lead.rows + concern.rows,
        )
    return result


def concerns(report: Diagnosis) -> list[Concern]:
    """A report that was stored before cures were tried keeps the findings that it had."""
    cures, result = Cures(report.model, report.groups.index.name), []
    if not report.model.converged_:
        text = "The fit did not converge, so all of this may be off."
        proposal = Proposal(text, cures.refit(max_iter=5 * report.model.max_iter))
        result.append(Concern("convergence", math.inf, proposal))
    result += [*_of_groups(report, cures), *_of_rows(report, cures)]
    result += [_WORDING[each.check](report, cures, each) for each in _failed_checks(report)]
    result += _remaining_dependence(report, cures)
    if not report.is_advised:
        return result
    if report.rows["y"].nunique() == 2:
        result = [each for each in result if each.kind not in _OF_NORMAL_ERRORS]
        result = [_two_values(cures), *(_without_robust_cure(each, cures) for each in result)]
    return _merged(sorted(result, key=lambda each: -each.gravity))


def _without_robust_cure(concern: Concern, cures: Cures) -> Concern:
    """Clipping would take the rarer of two values for outliers."""
    if concern.kind != "outlying groups":
        return concern
    look = replace(concern.standing, cure=cures.deletions(list(concern.groups)))
    return replace(concern, standing=look)
