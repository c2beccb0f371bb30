"""What the diagnostics say, in plain words."""

import numpy as np
from scipy.special import bdtrc, ndtr

from .._estimators.predictor import fitted_state
from .._inference.summary import group_weight_notes
from ..diagnostics._diagnosis import Diagnosis
from ..diagnostics._sequence import ARBITRARY

_LEVEL = 0.005  # for each test of the model as a whole
_GROUP_FINDINGS = {
    "mahalanobis_p": "Responses far from what the model expects of a group",
    "blup_p": "An unusual level or unusual slopes",
    "cooks_distance": "A strong pull on the fixed effects",
    "leverage_fixed": "Extreme covariates for the fixed effects",
    "leverage_random_unconfounded": "Extreme covariates for the random slopes",
}


def _some(labels: list, most: int = 6) -> str:
    more = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(map(str, labels[:most])) + more


def _flag_findings(report: Diagnosis) -> list[str]:
    flags, sentences = report.flags, []
    if flags.empty:
        return ["No group and no row stands out, given how many were tested."]
    for measure, what in _GROUP_FINDINGS.items():
        if labels := flags.loc[flags["measure"] == measure, "group"].tolist():
            sentences.append(f"{what}: {_some(labels)}.")
    if len(rows := flags[flags["level"] == "row"]):
        worst = rows.iloc[0]
        where = f" in {worst['group']}" if report.is_grouped else ""
        lead = "One row is" if len(rows) == 1 else f"{len(rows)} rows are"
        sentences.append(
            f"{lead} far from the fit{': ' if len(rows) == 1 else '. The worst is '}row "
            f"{worst['row']}{where}, at {abs(worst['value']):.1f} standard deviations."
        )
    return sentences


def _serial_findings(report: Diagnosis) -> list[str]:
    if report.serial_advice:
        return [report.serial_advice]
    if report.time.name == ARBITRARY:
        return [
            "The rows are sorted by the response, so their order was not tested for serial "
            "dependence. If they have a time, pass it as time=."
        ]
    serial = report.groups["box_pierce_p"].dropna() < 0.05
    is_clear = (
        serial.sum() > 0.12 * len(serial) and bdtrc(serial.sum() - 1, len(serial), 0.05) < _LEVEL
    )
    if not is_clear or not report.is_timed:
        return []
    cure = "Fit it with time= and correlation='auto'."
    if fitted_state(report.model).errors.correlation:
        cure = "Look for a missing trend or season, or use the group bootstrap."
    return [
        f"Neighbouring rows are correlated in {serial.sum()} of {len(serial)} groups, against 5% "
        f"expected, beyond what the model allows. Its standard errors are probably wrong. {cure}"
    ]


def _model_findings(report: Diagnosis) -> list[str]:
    """A pattern is reported only if it is both clear and large."""
    sentences, robust = [], fitted_state(report.model).robust is not None
    pure = report.residuals.least_confounded_["residual"].abs()
    far, expected = int((pure > 3).sum()), 2 * ndtr(-3)
    if far > 2 * expected * len(pure) and bdtrc(far - 1, len(pure), expected) < _LEVEL:
        cure = "The robust fit limits their pull." if robust else "Try RobustMixedLassoRegressor."
        sentences.append(
            f"The errors have heavier tails than a normal distribution: {far / len(pure):.1%} lie "
            f"beyond 3 standard deviations, against 0.3% expected. {cure}"
        )
    sentences += _serial_findings(report)
    pairs = report.rows[["fitted_conditional", "conditional_std"]].dropna()
    fitted, size = pairs["fitted_conditional"].rank(), pairs["conditional_std"].abs().rank()
    if fitted.nunique() > 1 and size.nunique() > 1:
        trend = np.corrcoef(fitted, size)[0, 1]
        if abs(trend) > 0.15 and 2 * ndtr(-abs(trend) * len(pairs) ** 0.5) < _LEVEL:
            sentences.append(
                f"The residuals spread {'more' if trend > 0 else 'less'} as the fitted value grows "
                f"(rank correlation {trend:.2f}). A transformation of the response may help."
            )
    return sentences


def _refit_findings(report: Diagnosis) -> list[str]:
    if "fixed_changes" not in report.groups or not fitted_state(report.model).is_selected:
        return []
    changes = (report.groups["fixed_changes"] + report.groups["random_changes"]).sort_values(
        ascending=False, kind="stable"
    )
    if not changes.any():
        return ["The selection stays the same whichever group is deleted."]
    labels = changes.index[changes > 0].tolist()
    return [
        f"The selection changes when any one of {len(labels)} group(s) is deleted: {_some(labels)}."
    ]


def findings(report: Diagnosis) -> list[str]:
    warning = (
        [] if report.model.converged_ else ["The fit did not converge, so all of this may be off."]
    )
    if (fitted := fitted_state(report.model)).outlying_groups:
        warning += group_weight_notes(fitted)
    return warning + _flag_findings(report) + _model_findings(report) + _refit_findings(report)
