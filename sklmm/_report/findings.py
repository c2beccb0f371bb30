"""What the diagnostics say, with the cures that stood their trial, the gravest first."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from .._estimators.base import fitted_state
from .._estimators.wrappers import unwrap
from .._input.counts import family_advice
from .._storage import Stored, pack
from ..diagnostics._diagnosis import Diagnosis
from ..diagnostics._sequence import ARBITRARY
from ..plotting._base import Display
from .concerns import Concern, Picture, concerns
from .cures import Cures, for_hybrid, note_on_wrapping
from .trials import Trials

_LEAST_GAIN = 1e-3  # criteria that are closer than this belong to one model
_MOSTLY = 0.7  # of an elaborate cure's gain, with which a plainer one is preferred
_NEED_A_GAIN = (
    "curvature",
    "between groups",
    "serial",
    "covariance",
)  # without one, they are not grave


@dataclass(frozen=True)
class Finding(Stored):
    """Something that speaks against a fit.

    Attributes
    ----------
    kind : str
        ``"convergence"``, ``"response"``, ``"curvature"``, ``"between groups"``, ``"variance"``,
        ``"serial"``, ``"covariance"``, ``"outlying groups"``, ``"outlying rows"``, ``"tails"``,
        ``"skewness"``, ``"influence"``, ``"collinearity"`` or ``"group weights"``. A generalized
        model can also have ``"overdispersion"``, ``"zeros"`` or ``"calibration"``.
    text : str
        What was found, in whole sentences.
    cure : str
        Code that refits the model with the cure, or that shows what is at stake. A change to the
        model has been tried, and lowers the criterion. A robust fit cannot be judged that way.
    gravity : float
        How far the cure lowers the criterion, or a rough equivalent where that is not measured.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> report = sklmm.diagnose(model, data)
    >>> report.verdict[0].kind
    'outlying groups'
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
        """Draw the evidence, if there is a picture of it.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw, with one for each panel. None makes a new figure.

        Returns
        -------
        Display or None
            The display, or None for a finding that has no picture.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> report = sklmm.diagnose(model, data)
        >>> display = report.verdict[0].plot()
        """
        return None if self._picture is None else self._picture().plot(ax)


def _as_it_stands(concern: Concern) -> Finding:
    """For a report that was stored before cures were tried."""
    first = (*concern.changes, concern.standing)[0]
    gravity = float(concern.gravity + concern.precedence)
    return Finding(concern.kind, first.text, first.cure, gravity, first.picture)


def _after_trial(concern: Concern, trials: Trials, criterion: str) -> Finding:
    gains = [trials.gains.get(each.cure, -math.inf) for each in concern.changes]
    merits = [
        gain * (_MOSTLY if each.is_elaborate else 1)
        for gain, each in zip(gains, concern.changes, strict=True)
    ]
    gain = gains[merits.index(max(merits))] if gains else -math.inf
    chosen, gravity = concern.standing, concern.gravity
    outcome = trials.deletions.get(concern.kind, "")
    # Dropping a column that the selection left out changes no model, and so gains nothing.
    if gain > (-_LEAST_GAIN if concern.kind == "collinearity" else _LEAST_GAIN):
        chosen = concern.changes[gains.index(gain)]
        gravity = gain / trials.share + concern.precedence
        gravity = max(gravity, concern.gravity) if chosen.is_partial else gravity
        change = (
            f"lowers {criterion} by {_rounded(gain)}" if gain > _LEAST_GAIN else "costs nothing"
        )
        scale = ", with the change of scale allowed for" * chosen.takes_logarithm
        outcome = f"{trials.where} cure {change}{scale}."
        if chosen.cure in trials.singular:
            outcome += " It leaves the random effects' covariance singular: try dropping one."
    elif gain > -math.inf:
        outcome = f"No change to the model that was tried lowers {criterion}."
        gravity = min(gravity, 0.0) if concern.kind in _NEED_A_GAIN else gravity
    text = f"{chosen.text} {outcome}".strip()
    return Finding(concern.kind, text, chosen.cure, float(gravity), chosen.picture)


def _rounded(gain: float) -> str:
    return f"{gain:,.0f}" if gain >= 10 else f"{gain:.2g}"


def findings(report: Diagnosis) -> list[Finding]:
    if report._trials is None:
        result = list(map(_as_it_stands, concerns(report)))
    else:
        trials = Trials(**report._trials)
        criterion = fitted_state(report.model).criteria.criterion_name
        result = [_after_trial(each, trials, criterion) for each in concerns(report)]
    result = [replace(each, cure=Cures(report.model).shortened(each.cure)) for each in result]
    if unwrap(report.residuals.estimator_).hybrid is not None:
        result = [replace(each, cure=for_hybrid(each.cure)) for each in result]
    return sorted(result, key=lambda each: -each.gravity)


def _refit_remarks(report: Diagnosis) -> Iterator[str]:
    groups = report.groups
    if "fixed_changes" not in groups or not fitted_state(report.model).is_selected:
        return
    changes = (groups["fixed_changes"] + groups["random_changes"]).sort_values(
        ascending=False, kind="stable"
    )
    if labels := changes.index[changes > 0].tolist():
        which = report.some_groups(labels)
        yield f"The selection changes when any one of {len(labels)} group(s) is deleted: {which}."
    else:
        yield "The selection stays the same whichever group is deleted."
    if labels := groups.index[groups["df_lambda"].abs() > 2].tolist():
        yield f"The chosen lam moves most without {report.some_groups(labels)}."


def _remarks_on_cures(report: Diagnosis) -> Iterator[str]:
    if not (cures := [each.standing.cure for each in concerns(report)]):
        return
    yield from note_on_wrapping(report.residuals.estimator_)
    has_robust_cure = Cures(report.model).refit(robust=True) in cures
    if has_robust_cure and report.model.inference == "kenward-roger":
        yield (
            "The robust fit has no Kenward-Roger tests, and takes Satterthwaite's, which can give "
            "smaller p-values by themselves. Compare it with an ordinary fit that takes them too."
        )


def remarks(report: Diagnosis) -> list[str]:
    """What is worth knowing, and needs no cure."""
    notes = ["No group and no row stands out, given how many were tested."] * report.flags.empty
    if len(values := report.rows["y"].dropna().to_numpy()) and values.max() > 1:
        notes += filter(None, [family_advice(values)])  # two values are a finding
    if report.time.name == ARBITRARY and not report.serial_advice:
        notes.append(
            "The rows are sorted by the response, so their order was not tested for serial "
            "dependence. If they have a time, pass it as time=."
        )
    if fitted_state(report.model).is_beside_estimator:
        notes.append(
            "This is the mixed part of a hybrid. The estimator was held as it is, also when the "
            "cures were tried."
        )
    return [*notes, *_remarks_on_cures(report), *_refit_remarks(report)]
