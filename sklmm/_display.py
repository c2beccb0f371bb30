"""Showing tables and sentences as text and as HTML. Users' text is always escaped."""

import html
import numbers
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._storage import record

_DIGIT, _POINT = (
    "\ue000",
    "\ue001",
)  # stand-ins for spaces of those widths, which pandas would strip


@record("section")  # format 1 names it by this module, so it must stay importable from here
@dataclass(frozen=True)
class Section:
    title: str
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()


def figure(value: float, digits: int = 4) -> str:
    return f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def label_of(label: Any, factor: Any) -> str:
    """A group's label. A bare number would read as a count, so it follows its factor's name."""
    is_number = isinstance(label, numbers.Number) or str(label).isdigit()
    name = "group" if factor in (None, "groups") else factor
    return f"{name} {label}" if is_number else str(label)


def _lined_up(column: pd.Series) -> pd.Series:
    """Numbers as text, padded so that their decimal points align on the right."""
    if column.dtype.kind != "f":
        return column
    texts = ["" if np.isnan(value) else figure(value) for value in column]
    tails = [re.sub(r"^-?\d*", "", each) for each in texts]
    width = max(map(len, tails), default=0)
    padded = [
        each + _POINT * (bool(width) and not tail) + _DIGIT * (width - max(len(tail), 1))
        for each, tail in zip(texts, tails, strict=True)
    ]
    return pd.Series(padded, column.index, dtype=object)


def table_html(table: pd.DataFrame, *, index: bool = True, align: bool = True) -> str:
    if align:
        columns = {k: _lined_up(table.iloc[:, k]).to_numpy() for k in range(table.shape[1])}
        table = pd.DataFrame(columns, table.index).set_axis(table.columns, axis=1)
    with pd.option_context("display.max_colwidth", None):
        markup = table.to_html(float_format=figure, na_rep="", border=0, escape=True, index=index)
    markup = markup.replace(_DIGIT, "&numsp;").replace(_POINT, "&puncsp;")
    return f'<div style="overflow-x:auto">{markup}</div>'


def as_text(sections: Sequence[Section]) -> str:
    blocks = []
    for section in sections:
        lines = [section.title]
        if section.table is not None and section.table.size:
            lines.append(section.table.to_string(float_format=figure, na_rep=""))
        lines += [textwrap.fill(note, 88) for note in section.notes]
        blocks.append("\n".join(line.rstrip() for line in "\n".join(lines).splitlines()))
    return "\n\n".join(blocks)


class Shown:
    """A result that prints as text, and as HTML in a notebook."""

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def as_html(sections: Sequence[Section], *, align: bool = True) -> str:
    parts = []
    for section in sections:
        parts.append(f"<h4>{html.escape(section.title)}</h4>")
        if section.table is not None and section.table.size:
            parts.append(table_html(section.table, align=align))
        parts += [f"<p>{html.escape(note)}</p>" for note in section.notes]
    # The classes keep a notebook's MathJax away from dollar signs in names.
    return f'<div class="sklmm tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
