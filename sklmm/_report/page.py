"""The report as one self-contained page of HTML."""

import base64
import html
import io
from collections.abc import Iterator

import pandas as pd

from .._display import table_html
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
)
from ..plotting._base import Display
from ..plotting._model import random_columns
from ..plotting._style import require

_MOST_FLAGS = 6  # for each measure
_STYLE = """
.sklmm-report{font:15px/1.5 system-ui,sans-serif;color:#222;background:#fff;max-width:1040px;
margin:0 auto;padding:4px 14px 24px;overflow-wrap:break-word}
.sklmm-report h2{border-bottom:1px solid #ccc;margin-top:1.6em}
.sklmm-report h4{margin:1.1em 0 .3em}
.sklmm-report p{margin:.35em 0}
.sklmm-report li{margin:.35em 0}
.sklmm-report table{border-collapse:collapse;font-size:13px;font-variant-numeric:tabular-nums}
.sklmm-report th,.sklmm-report td{padding:3px 8px;text-align:right;border-bottom:1px solid #e4e4e4;
white-space:nowrap}
.sklmm-report tbody th{text-align:left}
.sklmm-report .how,.sklmm-report figcaption{color:#555;font-size:14px}
.sklmm-report .figures{display:grid;gap:24px 28px;
grid-template-columns:repeat(auto-fill,minmax(min(100%,400px),1fr))}
.sklmm-report figure{margin:0}
.sklmm-report img{width:100%;height:auto;display:block}
@media (max-width:520px){.sklmm-report table{font-size:11px}.sklmm-report ul{padding-left:20px}
.sklmm-report th,.sklmm-report td{padding:3px}.sklmm-report thead th{white-space:normal}}
"""
_GROUP_FIGURES = {
    "cooks_distance": "Influence. How far the fixed effects move when a group is deleted.",
    "lesaffre_verbeke": (
        "Covariance. A high value means that the model's covariance suits that group badly."
    ),
    "blup_mahalanobis": "Unusual groups. How far each group's random effects lie from zero.",
    "leverage_fixed": (
        "Leverage on the fixed effects. A high group has unusual covariates, and room to pull "
        "the fit."
    ),
    "leverage_random": (
        "Leverage on the random effects. Nearly every group passes this cut-off, so compare "
        "them with one another."
    ),
    "df_model": (
        "Selection. Beyond ±2, deleting the group changes the selected fixed effects more than "
        "most do."
    ),
    "df_lambda": "Penalty. Beyond ±2, deleting the group changes the chosen lam more than most do.",
}
_GROUP_COLUMNS = {
    "n": "rows",
    "cooks_distance": "Cook's distance",
    "mahalanobis_p": "p, responses",
    "blup_p": "p, effects",
    "leverage_fixed": "leverage",
    "covratio": "covariance ratio",
}


def _figures(report: Diagnosis) -> Iterator[tuple[Display, int, float, str]]:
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
        for measure, caption in _GROUP_FIGURES.items():
            if measure in report.groups and (
                model.selected_random_ or measure not in ("blup_mahalanobis", "leverage_random")
            ):
                yield GroupMeasureDisplay._prepare(report, measure), 1, 3.6, caption
    if getattr(model, "weights_", None) is not None:
        yield (
            (weights := RobustWeightsDisplay._prepare(report)),
            min(weights._count(), 2),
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
    if report.is_grouped:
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


def _image(display: Display, columns: int, height: float, caption: str) -> str:
    size = (4.6, height * display._grid(columns)[0])
    figure = require("matplotlib.figure").Figure(figsize=size, layout="constrained")
    display.plot(display._add_axes(figure, columns))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=170, facecolor="white", metadata={"Software": None})
    title, advice = (html.escape(part) for part in caption.split(". ", 1))
    source = base64.b64encode(buffer.getvalue()).decode()
    return (
        f'<figure><img alt="{title}" src="data:image/png;base64,{source}">'
        f"<figcaption><strong>{title}.</strong> {advice}</figcaption></figure>"
    )


def _list(items: list[str]) -> str:
    return f"<ul>{''.join(items)}</ul>"


def _flags(flags: pd.DataFrame) -> str:
    parts = []
    for level in ("group", "row"):
        own, items = flags[flags["level"] == level], []
        shown = own.groupby("measure").head(_MOST_FLAGS)
        for flag in shown.itertuples():
            where = "" if flag.group is None else f" ({flag.group})"
            name = flag.group if level == "group" else f"Row {flag.row}{where}"
            items.append(
                f"<li><strong>{html.escape(str(name))}</strong>: {html.escape(flag.reason)}</li>"
            )
        if len(own) > len(shown):
            items.append(
                f"<li>{len(own) - len(shown)} more are in the report's <code>flags</code>.</li>"
            )
        parts += [f"<h4>{level.title()}s</h4>", _list(items)] if items else []
    return "".join(parts)


def _how(advice: str) -> str:
    return f'<p class="how">{advice}</p>'


def fragment(report: Diagnosis, findings: list[str], title: str, *, figures: bool = True) -> str:
    """The report, with styles that touch nothing outside it."""
    parts = [
        f"<h1>{html.escape(title)}</h1><h2>Findings</h2>",
        _list([f"<li>{html.escape(finding)}</li>" for finding in findings]),
        "<h2>Model</h2>",
        _how(
            "A fixed effect is the average change in the response for one unit of its column. "
            "A random effect's standard deviation says how much that differs between groups."
        ),
        report.model.summary()._repr_html_(),
    ]
    if len(report.flags):
        advice = (
            f"Each test allows for the number of groups or rows, at level {report.alpha:g}. A "
            "flag is a reason to look, not to delete."
        )
        parts += ["<h2>What to look at</h2>", _how(advice), _flags(report.flags)]
    if report.is_grouped:
        table = report.groups.nlargest(10, "cooks_distance")[list(_GROUP_COLUMNS)]
        parts += [
            "<h2>The most influential groups</h2>",
            _how(
                "Sorted by how far the fixed effects move without the group. A small p marks "
                "unusual responses or random effects; a covariance ratio above 1 means that "
                "the group makes the estimates more precise."
            ),
            table_html(table.rename(columns=_GROUP_COLUMNS).rename_axis(None)),
        ]
    parts.append("<h2>Figures</h2>")
    if figures:
        parts += ['<div class="figures">', *(_image(*each) for each in _figures(report)), "</div>"]
    else:
        parts.append(_how("Install matplotlib, sklmm's plot extra, to see them."))
    classes = "sklmm-report tex2jax_ignore mathjax_ignore"
    return f'<style>{_STYLE}</style><div class="{classes}">{"".join(parts)}</div>'


def page(body: str, title: str) -> str:
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<title>{html.escape(title)}</title></head><body style="margin:0">{body}</body></html>'
    )
