"""Showing tables and sentences as text and as HTML. Users' text is always escaped."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ._storage import record


@record("section")  # format 1 names it by this module, so it must stay importable from here
@dataclass(frozen=True)
class Section:
    title: str
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()


def figure(value: float, digits: int = 4) -> str:
    return f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def table_html(table: pd.DataFrame, *, index: bool = True) -> str:
    with pd.option_context("display.max_colwidth", None):
        markup = table.to_html(float_format=figure, na_rep="", border=0, escape=True, index=index)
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


def as_html(sections: Sequence[Section]) -> str:
    parts = []
    for section in sections:
        parts.append(f"<h4>{html.escape(section.title)}</h4>")
        if section.table is not None and section.table.size:
            parts.append(table_html(section.table))
        parts += [f"<p>{html.escape(note)}</p>" for note in section.notes]
    # The classes keep a notebook's MathJax away from dollar signs in names.
    return f'<div class="sklmm tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
