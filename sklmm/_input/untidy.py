"""Recognizing what a saved table does to its header, its labels, its numbers and its dates.

Nothing here changes a value. Where a cell may mean something else than it says, the user is told.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import DataWarning, GroupsWarning, warn
from .table import NUMBER_FORMATS, are_numbers, listing, number_format

_MISSING_MARK = re.compile(
    r"\.*|[-–—_]+|\?+|n[./]?a\.?|nan|<na>|null|nil|\\n|\(?(?:missing|blank)\)?|#[a-z/0]+[!?]?"
)
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))
_PLAIN_NUMBER = re.compile(r"(-?)0*(\d+)(?:\.0*)?")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)|\d{{4}}[-/.]\d\d?[-/.]\d\d?"
    rf"|\d\d?[- ]?{_MONTH}[- ,]*\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(?:[ t]\d\d?:\d\d.*)?"
)
_MEASUREMENT = re.compile(r"[<>≤≥]=? ?[-+]?[\d.,]+|n\.?d\.?|b?lo[dq]|bl?q|bdl")  # beyond a limit
_WITH_SYMBOL = re.compile(r"[-+(]?[$€£¥] ?-?[\d.,]+\)?|[-+]?[\d.,]+ ?[%$€£¥]|−[\d.,]+|\([\d.,]+\)")
_SEPARATORS = (";", "\t", "|", ",")
_NUMERIC_DATES = {"%Y%m%d": (18000101, 21991231), "%Y%m": (180001, 219912)}
_MOSTLY = 0.8  # of the rows


def misread_header(names: Sequence[str], wanted: str) -> str:
    """The cure, after a space, if the names show that the wanted one was lost in reading a file."""
    call = " Read the file with pandas.read_csv(..., {})."
    if names and re.fullmatch(r"sep=.?", names[0]):
        return " The file's first line names its separator." + call.format("skiprows=1, sep=...")
    for separator in _SEPARATORS:
        if any(wanted in re.split(rf"[\s\"']*\{separator}[\s\"']*", each) for each in names):
            return " The columns were not split." + call.format(f"sep={separator!r}")
    if len(names) == 1 and len(words := names[0].split()) > 2 and wanted in words:
        return " The columns were not split." + call.format(r"sep=r'\s+'")
    if padded := [each for each in names if each != wanted == _visible(each)]:
        return (
            f" The column {padded[0]!r} has spaces or hidden characters around its name. Use "
            "X.columns = X.columns.str.strip(), or pandas.read_csv(..., skipinitialspace=True)."
        )
    if len(names) > 1 and 2 * sum(each.startswith("Unnamed: ") for each in names[1:]) >= len(names):
        return " A title seems to stand above the header." + call.format("skiprows=<its lines>")
    if len(names) > 1 and 2 * are_numbers(list(names)).sum() >= len(names):
        return " The header seems to be a row of data." + call.format("header=None, names=[...]")
    return ""


def _visible(text: str) -> str:
    """Text in one Unicode form, with single spaces and none around it."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def _spelling(label: Any) -> str:
    """What is left of a label without its case, its spacing, a final stop and padding zeros."""
    text = _visible(str(label)).casefold().rstrip(".,;:!? ")
    number = _PLAIN_NUMBER.fullmatch(text)
    return number[1] + number[2] if number else text


def _parts(label: Any, name: str) -> list[str]:
    """The label of a factor ``a:b`` has a part for each of its columns."""
    return str(label).split(":") if ":" in name else [str(label)]


def lookalikes(labels: list, name: str = "") -> list[list]:
    """The sets of labels that differ in their spelling alone."""
    spellings: dict[tuple, list] = {}
    for label in labels:
        spellings.setdefault(tuple(map(_spelling, _parts(label, name))), []).append(label)
    return [same for same in spellings.values() if len(same) > 1]


def warn_of_lookalikes(alike: list[list], name: str, *, are_groups: bool) -> None:
    kind, kept_as = ("group labels", "groups") if are_groups else ("levels", "levels")
    warn(
        f"Some {kind} of {name!r} differ only in case, type, spaces, Unicode form, final "
        f"punctuation or padding zeros: {'; '.join(listing(same) for same in alike[:10])}. They "
        f"are kept as separate {kept_as}. If they are the same, clean them, starting with "
        ".str.normalize('NFKC').str.strip().str.lower().",
        GroupsWarning if are_groups else DataWarning,
    )


def is_missing_mark(value: Any) -> bool:
    return isinstance(value, str) and bool(_MISSING_MARK.fullmatch(_visible(value).casefold()))


def _missing_marks(labels: list, name: str) -> list[str]:
    parts = dict.fromkeys(part for each in labels for part in _parts(each, name))
    is_sign = "+" in parts  # then a minus is the other sign
    return [each for each in parts if is_missing_mark(each) and not (is_sign and "-" in each)]


def warn_about_labels(labels: pd.Index, name: str, *, are_groups: bool = False) -> None:
    """Warn about levels or groups that saving a table may have split, merged or made up."""
    kind, category = ("group", GroupsWarning) if are_groups else ("level", DataWarning)
    if labels.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(labels.dtype).nmant + 1)
        if len(labels) and np.abs(labels).max() > exact:
            warn(
                f"The labels in {name!r} are floating-point numbers beyond {exact:.0f}, where "
                f"rounding can merge different {kind}s into one. Read them as text: "
                f"pandas.read_csv(..., dtype={{{name!r}: str}}).",
                category,
            )
    if labels.dtype.kind != "O":
        return
    if alike := lookalikes(labels.tolist(), name):
        warn_of_lookalikes(alike, name, are_groups=are_groups)
    if marks := _missing_marks(labels.tolist(), name):
        warn(
            f"{name!r} has the label(s) {listing(marks)}, which look like a missing value and are "
            f"fitted as a {kind} like any other. If the value is missing there, read the file with "
            f"pandas.read_csv(..., na_values={marks[:12]!r}).",
            category,
        )


def number_format_cure(values: list) -> str:
    """How to make numbers of text, most of which reads as numbers."""
    marks = [each for each in values if is_missing_mark(each)]
    if fault := number_format([str(each) for each in values if each not in marks]):
        return f"To get numbers, {NUMBER_FORMATS[fault]}."
    return "Convert it with pandas.to_numeric(..., errors='coerce'), which makes the rest missing."


def disguised_values(values: list, counts: Array) -> str:
    """What a text column seems to hold, with the cure, if that is numbers or dates."""
    text = [_visible(str(each)).casefold() for each in values]
    is_mark = np.array(
        [is_missing_mark(each) or bool(_MEASUREMENT.fullmatch(each)) for each in text]
    )
    n_dates = counts[[bool(_DATE.fullmatch(each)) for each in text]].sum()
    if n_dates >= _MOSTLY * counts[~is_mark].sum() > 0:
        return (
            f"It seems to hold dates, such as {listing(values[:1])}. Convert it with "
            "pandas.to_datetime, with dayfirst=True if the day comes first, and then to a number "
            "such as days since the start."
        )
    is_number = are_numbers(text) | np.array([bool(number_format([each])) for each in text])
    has_symbol = np.array([bool(_WITH_SYMBOL.fullmatch(each)) for each in text])
    if has_symbol.any() and (has_symbol | is_number | is_mark).all():
        return (
            f"It seems to hold numbers with a symbol, such as {values[has_symbol.argmax()]!r}. "
            "Replace the symbol with .str.replace, and convert it with pandas.to_numeric."
        )
    share = counts[is_number].sum() / max(counts[is_number | ~is_mark].sum(), 1)
    if is_number.sum() > 1 and share >= _MOSTLY:
        others = [each for each, number in zip(values, is_number, strict=True) if not number]
        beside = f", beside {listing(sorted(others, key=str), 5)}" if others else ""
        return f"It seems to hold numbers{beside}. {number_format_cure(values)}"
    return ""


def may_be_numeric_dates(mean: float) -> bool:
    return any(low <= mean <= high for low, high in _NUMERIC_DATES.values())


def warn_if_numeric_dates(values: Array, name: str) -> None:
    """Warn if whole numbers spell dates, like 20201231, and so jump between months or years."""
    for layout, (low, high) in _NUMERIC_DATES.items():
        if not low <= values.min() <= values.max() <= high or (values % 1).any():
            continue
        distinct = np.unique(values).astype(np.int64)
        is_date = pd.to_datetime(distinct.astype(str), format=layout, errors="coerce").notna()
        if is_date.all() and distinct[0] // 100 < distinct[-1] // 100 and (distinct % 100).all():
            warn(
                f"{name!r} seems to hold dates written as numbers, such as {distinct[0]}. As "
                "numbers they jump at the end of a month or a year. Convert them with "
                f"pandas.to_datetime(..., format={layout!r}), and for a covariate on to days."
            )
