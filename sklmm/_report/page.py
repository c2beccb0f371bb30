"""The report as one self-contained page of HTML."""

import base64
import html
import io
import textwrap
from collections.abc import Iterable, Iterator
from itertools import zip_longest

import pandas as pd

from .._display import label_of, table_html
from .._estimators.base import fitted_state
from ..diagnostics._diagnosis import Diagnosis
from ..plotting._base import Display
from ..plotting._style import require
from .figures import further_figures
from .findings import Finding, findings, remarks

VERDICT_SIZE = 5
_MOST_CHECKS = 15
_MOST_FLAGS = 6  # for each measure
_STYLE = """
.sklmm-report{font:15px/1.5 system-ui,sans-serif;color:#222;background:#fff;max-width:1040px;
margin:0 auto;padding:4px 14px 24px;overflow-wrap:break-word}
.sklmm-report h4{margin:1.1em 0 .3em}
.sklmm-report p{margin:.35em 0}
.sklmm-report li{margin:.35em 0}
.sklmm-report table{border-collapse:collapse;font-size:13px;font-variant-numeric:tabular-nums}
.sklmm-report th,.sklmm-report td{padding:3px 8px;text-align:right;border-bottom:1px solid #e4e4e4;
white-space:nowrap}
.sklmm-report tbody th{text-align:left}
.sklmm-report .how,.sklmm-report figcaption{color:#555;font-size:14px}
.sklmm-report h1{font-size:1.6em}
.sklmm-report .figures{columns:2 380px;column-gap:28px}
.sklmm-report figure{margin:0 0 22px;break-inside:avoid}
.sklmm-report img{width:100%;height:auto;display:block}
.sklmm-report .finding{display:grid;grid-template-columns:minmax(0,1fr) 400px;gap:4px 28px;
padding:10px 0;border-bottom:1px solid #e4e4e4;break-inside:avoid}
.sklmm-report .finding h3{margin:.2em 0;font-size:1.1em}
.sklmm-report pre{background:#f4f4f4;color:#222;padding:8px 10px;font-size:13px;
white-space:pre-wrap;overflow-wrap:anywhere}
.sklmm-report details{border-bottom:1px solid #ccc;padding:8px 0}
.sklmm-report summary{font-size:1.15em;font-weight:600;cursor:pointer}
@media (max-width:700px){.sklmm-report .finding{grid-template-columns:minmax(0,1fr)}}
@media print{.sklmm-report details::details-content{content-visibility:visible}
.sklmm-report .finding{grid-template-columns:minmax(0,1fr) 45%}.sklmm-report .figures{columns:2}}
@media (max-width:520px){.sklmm-report table{font-size:11px}.sklmm-report ul{padding-left:20px}
.sklmm-report th,.sklmm-report td{padding:3px}.sklmm-report thead th{white-space:normal}}
"""
_TITLES = {
    "serial": "Serial correlation",
    "variance": "Unequal variances",
    "tails": "Heavy tails",
    "covariance": "Covariance over the visits",
}
GROUP_COLUMNS = {
    "n": "rows",
    "cooks_distance": "Cook's distance",
    "mahalanobis_p": "p, responses",
    "blup_p": "p, effects",
    "leverage_fixed": "leverage",
    "covratio": "covariance ratio",
}


def _png(display: Display, columns: int, height: float, title: str) -> str:
    """The page is white, so it takes the user's fonts and not their colours."""
    matplotlib, buffer = require("matplotlib"), io.BytesIO()
    colours = {k: v for k, v in matplotlib.rcParamsDefault.items() if k.endswith("color")}
    with matplotlib.rc_context(colours):
        size = (4.6, height * display._grid(columns)[0])
        figure = require("matplotlib.figure").Figure(figsize=size, layout="constrained")
        display.plot(display._add_axes(figure, columns))
        figure.savefig(
            buffer, format="png", dpi=170, facecolor="white", metadata={"Software": None}
        )
    source = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/png;base64,{source}">'


def figure_html(display: Display, columns: int, height: float, caption: str) -> str:
    title, advice = caption.split(". ", 1)
    return (
        f"<figure>{_png(display, columns, height, title)}<figcaption>"
        f"<strong>{html.escape(title)}.</strong> {html.escape(advice)}</figcaption></figure>"
    )


def _finding(number: int, finding: Finding, *, figures: bool) -> str:
    title, picture = _TITLES.get(finding.kind, finding.kind.capitalize()), ""
    if figures and finding._picture is not None:
        picture = _png(finding._picture(), 1, 2.6, title)
    return (
        f'<div class="finding"><div><h3>{number}. {title}</h3><p>{html.escape(finding.text)}</p>'
        f"<pre><code>{html.escape(finding.cure)}</code></pre></div><div>{picture}</div></div>"
    )


def _list(items: list[str]) -> str:
    return f"<ul>{''.join(items)}</ul>"


def _flags(flags: pd.DataFrame, factor: object) -> str:
    parts = []
    for level in ("group", "row"):
        found, items = flags[flags["level"] == level], []
        shown = found.groupby("measure").head(_MOST_FLAGS)
        for flag in shown.itertuples():
            where = "" if flag.group is None else f" ({label_of(flag.group, factor)})"
            name = label_of(flag.group, factor) if level == "group" else f"Row {flag.row}{where}"
            items.append(
                f"<li><strong>{html.escape(str(name))}</strong>: {html.escape(flag.reason)}</li>"
            )
        if len(found) > len(shown):
            items.append(
                f"<li>The report's <code>flags</code> has {len(found) - len(shown)} more.</li>"
            )
        parts += [f"<h4>{level.title()}s</h4>", _list(items)] if items else []
    return "".join(parts)


def _how(advice: str) -> str:
    return f'<p class="how">{advice}</p>'


def verdict_html(verdict: list[Finding], rest: list[str], *, figures: bool) -> str:
    """The gravest findings with their cures and pictures, and then the rest in words."""
    parts = [_finding(k + 1, each, figures=figures) for k, each in enumerate(verdict)]
    if len(verdict) > 1:
        parts.insert(
            0, _how("Cure the first, and diagnose again: one fault often causes the others.")
        )
    elif not verdict:
        parts.append("<p><strong>No check speaks against this model.</strong></p>")
    if rest:
        parts.append(_list([f"<li>{html.escape(each)}</li>" for each in rest]))
    return "".join(parts)


def in_plain_text(title: str, findings: list[Finding], remarks: list[str]) -> str:
    """List the findings, those of the verdict with their cures, and then the remarks."""
    lines, cures = [title], [each.cure for each in findings[:VERDICT_SIZE]]
    texts = [*(each.text for each in findings), *remarks]
    for text, cure in zip_longest(texts, cures, fillvalue=""):
        lines.append(textwrap.fill(f"- {text}", 88, subsequent_indent="  "))
        lines += [f"    {line}" for line in cure.splitlines()]
    if len(findings) > VERDICT_SIZE:
        lines.append("For the cures that are not shown, apply the first and diagnose again.")
    return "\n".join(lines)


def _folded(report: Diagnosis, *, figures: bool) -> Iterator[tuple[str, str]]:
    advice = (
        "A fixed effect is the average change in the response for one unit of its column. "
        "A random effect's standard deviation says how much that differs between groups."
    )
    yield "Model", _how(advice) + report.model.summary()._repr_html_()
    if report.checks is not None and len(report.checks):
        advice = (
            "A check fails if its pattern is both clear and large, and of the variances only the "
            "best explanation does. The gain is roughly how far a cure would lower BIC. The "
            "report's <code>checks</code> has them all."
        )
        table = report.checks.drop(columns="detail").head(_MOST_CHECKS)
        table["column"] = table["column"].map(fitted_state(report.model).schema.key_of)
        yield "Checks of the model", _how(advice) + table_html(table, index=False)
    if len(report.flags):
        advice = (
            f"Each test allows for the number of groups or rows, at level {report.alpha:g}. A "
            "flag is a reason to look, not to delete."
        )
        yield (
            "Flagged groups and rows",
            _how(advice) + _flags(report.flags, report.factor_name),
        )
    if report.is_grouped:
        table = report.groups.nlargest(10, "cooks_distance")[list(GROUP_COLUMNS)]
        table.index = pd.Index([label_of(each, report.factor_name) for each in table.index])
        advice = (
            "Sorted by how far the fixed effects move without the group. A small p marks "
            "unusual responses or random effects; a covariance ratio above 1 means that "
            "the group makes the estimates more precise."
        )
        yield (
            "The most influential groups",
            _how(advice) + table_html(table.rename(columns=GROUP_COLUMNS)),
        )
    if figures:
        images = "".join(figure_html(*each) for each in further_figures(report))
        yield "Figures", f'<div class="figures">{images}</div>'
    else:
        yield "Figures", _how("Install matplotlib, sklmm's plot extra, to see them.")


def fragment(report: Diagnosis, title: str, *, figures: bool = True) -> str:
    every = findings(report)
    rest = [*(each.text for each in every[VERDICT_SIZE:]), *remarks(report)]
    verdict = verdict_html(every[:VERDICT_SIZE], rest, figures=figures)
    return layout(title, verdict, _folded(report, figures=figures))


def layout(title: str, verdict: str, folded: Iterable[tuple[str, str]]) -> str:
    """A report, with styles that touch nothing outside it."""
    parts = [
        f"<h1>{html.escape(title)}</h1>",
        f'<section class="verdict">{verdict}</section>',
        *(f"<details><summary>{name}</summary>{content}</details>" for name, content in folded),
    ]
    classes = "sklmm-report tex2jax_ignore mathjax_ignore"
    return f'<style>{_STYLE}</style><div class="{classes}">{"".join(parts)}</div>'


def page(body: str, title: str) -> str:
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<title>{html.escape(title)}</title></head><body style="margin:0">{body}</body></html>'
    )
