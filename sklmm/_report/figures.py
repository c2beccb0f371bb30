"""The figures that a report folds away, without those that cannot inform."""

from collections.abc import Iterator

from ..diagnostics._diagnosis import Diagnosis
from ..plotting import (
    CaterpillarDisplay,
    GroupMeasureDisplay,
    LeastConfoundedDisplay,
    PathDisplay,
    ProfileDisplay,
    QQDisplay,
    ResidualDisplay,
    RobustWeightsDisplay,
    SemivariogramDisplay,
    VisitCovarianceDisplay,
)
from ..plotting._base import Display
from ..plotting._model import random_columns

_GROUP_FIGURES = {
    "cooks_distance": "Influence. How far the fixed effects move when a group is deleted.",
    "lesaffre_verbeke": (
        "Covariance. A high value means that the model's covariance suits that group badly."
    ),
    "blup_mahalanobis": (
        "Unusual groups. How far each group's random effects lie from zero. A low group is marked "
        "if its mix of level and slopes is rare."
    ),
    "leverage_fixed": (
        "Leverage on the fixed effects. A high group has unusual covariates, and room to pull "
        "the fit."
    ),
    "leverage_random": ("Leverage on the random effects. Compare the groups with one another."),
    "df_model": (
        "Selection. Beyond ±2, deleting the group changes the selected fixed effects more than "
        "most do."
    ),
    "df_lambda": "Penalty. Beyond ±2, deleting the group changes the chosen lam more than most do.",
}


def _can_inform(report: Diagnosis, measure: str) -> bool:
    if measure in ("blup_mahalanobis", "leverage_random") and not report.model.selected_random_:
        return False
    if measure not in report.groups:
        return False
    values = report.groups[measure].astype(float)
    return bool(values.max() - values.min() > 1e-6 * values.abs().max())


def further_figures(report: Diagnosis) -> Iterator[tuple[Display, int, float, str]]:
    """Each display, with its columns of panels, a panel's height in inches, and its caption."""
    model = report.model
    yield (
        ResidualDisplay._prepare(report),
        1,
        3.3,
        "Residuals. Look for an even band about zero. Rows beyond the dashed lines are "
        "flagged, and carry their group's label.",
    )
    yield (
        QQDisplay._prepare(report),
        1,
        3.3,
        "Normality. If the errors are normal, most points stay inside the grey envelope.",
    )
    yield (
        ResidualDisplay._prepare(report, "marginal_std", "index"),
        1,
        3.3,
        "Distance from the population fit. A run of high or low rows is a group that differs "
        "from the rest.",
    )
    if report.is_grouped:
        yield (
            ResidualDisplay._prepare(report, against="group"),
            1,
            3.3,
            "Residuals by group. The boxes should be centred on zero and of like height.",
        )
    if report.is_grouped and report.is_timed:
        yield (
            SemivariogramDisplay._prepare(report),
            1,
            3.3,
            "Serial correlation. The points should follow the dashed line. A rise from well below "
            "it means that neighbouring rows are more alike than the model allows.",
        )
        yield (
            LeastConfoundedDisplay._prepare(report),
            1,
            3.3,
            "Errors, freed of the random effects. Each line is a group, and none should show a "
            "trend.",
        )
    if report.fitted_cov is not None:
        yield (
            VisitCovarianceDisplay._prepare(report),
            1,
            2.6,
            "The covariance over the visits. The fitted values should be like the empirical ones.",
        )
    if report.is_grouped:
        for measure, caption in _GROUP_FIGURES.items():
            if _can_inform(report, measure):
                display = GroupMeasureDisplay._prepare(report, measure)
                if (display.values.abs() > max(display.cutoffs, default=0.0)).mean() > 1 / 3:
                    display.cutoffs = []  # a line that so many pass says nothing
                yield display, 1, 3.6, caption
    if getattr(model, "weights_", None) is not None:
        yield (
            (weights := RobustWeightsDisplay._prepare(report)),
            1,
            3.3,
            "Robust fit. Rows below 1 have unusual covariates and count for less; crosses had "
            "their response clipped."
            + " A group below 1 stands apart as a whole."
            * bool(weights.group_weights),
        )
    for name in random_columns(model)[:2]:
        yield (
            (caterpillar := CaterpillarDisplay._prepare(report, [name])),
            1,
            caterpillar._panel[1],
            "Random effects. A group whose 95% interval misses zero differs from the population.",
        )
    if report.is_grouped and report.is_timed:
        labels = ProfileDisplay._choose(report.groups.index, report.flagged_groups)[:8]
        yield (
            ProfileDisplay._prepare(report, labels=labels),
            2,
            1.7,
            "Profiles, flagged groups first. The solid line should follow the dots.",
        )
    if len(model.path_) > 1:
        yield (
            PathDisplay._prepare(report),
            1,
            2.3,
            "The search. Effects shrink to zero as the penalty grows; the dashed line marks "
            "the lowest criterion.",
        )
