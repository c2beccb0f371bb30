"""Pickles that hold only builtins and NumPy arrays, under a format version.

To change what is stored: raise FORMAT_VERSION, give the record that changed ``renamed`` or
``upgrade``, and add a pickle of the new version to the tests. A new field needs only a default.
"""

import dataclasses
import datetime
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, SupportsIndex, TypeVar

import numpy as np
import pandas as pd

FORMAT_VERSION = 3

T = TypeVar("T", bound=type)

_RECORDS: dict[str, Callable[..., Any]] = {}
_TAGS: dict[type, str] = {}
_TAG = "__sklmm__"


def record(
    tag: str, renamed: dict[str, str] | None = None, upgrade: Callable[[dict], dict] = dict
) -> Callable[[T], T]:
    """Let a dataclass be stored. The tag is part of the format, so the class is free to move.

    ``renamed`` gives the present names of fields that older pickles hold under others. ``upgrade``
    turns any stored fields into the present ones, where more than a name has changed.
    """

    def register(kind: T) -> T:
        def build(**stored: Any) -> Any:
            return kind(
                **upgrade({(renamed or {}).get(name, name): stored[name] for name in stored})
            )

        _RECORDS[tag], _TAGS[kind] = build, tag
        return kind

    return register


def _pack_zone(zone: Any) -> Any:
    """A time zone's name, or its offset in seconds. pandas picks the library that reads it."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    shown = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.+)'\)", repr(zone))  # dateutil
    return f"dateutil/{shown[1]}" if shown else zone


def _unpack_zone(zone: Any) -> Any:
    return datetime.timezone(datetime.timedelta(seconds=zone)) if isinstance(zone, float) else zone


def _pack_scalar(value: Any) -> Any:
    """The scalars of pandas and dates with a zone; anything else as it is."""
    if value is pd.NA or value is pd.NaT:
        return {_TAG: "missing", "name": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.Timestamp) or (isinstance(value, datetime.datetime) and value.tzinfo):
        return {_TAG: "time", "utc": pd.Timestamp(value).asm8, "zone": _pack_zone(value.tzinfo)}
    if isinstance(value, pd.Timedelta):
        return {_TAG: "duration", "value": value.asm8}
    if isinstance(value, pd.Period):
        return {_TAG: "period", "ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        ends = {"left": value.left, "right": value.right}
        return {_TAG: "interval", "closed": value.closed, **_to_plain(ends)}
    return value


def _unpack_time(utc: np.datetime64, zone: Any) -> pd.Timestamp:
    time = pd.Timestamp(utc)
    return time if zone is None else time.tz_localize("UTC").tz_convert(_unpack_zone(zone))


_SCALARS: dict[str, Any] = {
    "duration": pd.Timedelta,
    "interval": pd.Interval,
    "missing": lambda name: getattr(pd, name),
    "period": pd.Period,
    "time": _unpack_time,
}


def _pack_values(values: pd.Index | pd.Series) -> dict[str, Any]:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, categories = np.asarray(values.array.codes), _pack_values(dtype.categories)
        return {"codes": codes, "categories": categories, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"values": values.array.tz_convert(None).to_numpy(), "zone": _pack_zone(dtype.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"values": values.to_numpy()}
    items = values.tolist()
    is_text = set(map(type, items)) <= {str}
    return {"values": items if is_text else _to_plain(items), "dtype": str(dtype)}


def _unpack_values(state: dict[str, Any]) -> Any:
    """An array of pandas or NumPy."""
    if "codes" in state:
        categories = _as_index(state["categories"])
        return pd.Categorical.from_codes(state["codes"], categories, state.get("ordered", False))
    values = _from_plain(state["values"])
    if "zone" in state:
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(_unpack_zone(state["zone"]))
    if isinstance(values, np.ndarray):
        return values
    if state.get("dtype", "str") != "str":  # which pandas 2 would read as NumPy's text
        with suppress(TypeError, ValueError, ImportError, NotImplementedError):
            return pd.Index(values, dtype=state["dtype"], tupleize_cols=False)
    return pd.Index(values, tupleize_cols=False)


def _as_index(state: dict[str, Any]) -> pd.Index:
    values = _unpack_values(state)
    return values if isinstance(values, pd.Index) else pd.Index(values)


def _as_series(state: dict[str, Any]) -> pd.Series:
    values = _unpack_values(state)
    return pd.Series(values, dtype=values.dtype)


def _to_plain(value: Any) -> Any:
    if type(value) in _TAGS:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {_TAG: _TAGS[type(value)], **_to_plain(fields)}
    if isinstance(value, pd.DataFrame):
        data = [_pack_values(column) for _, column in value.items()]
        return {_TAG: "frame", "data": data, **_to_plain({"axes": [value.index, value.columns]})}
    if isinstance(value, pd.Series):
        labels = _to_plain({"index": value.index, "name": value.name})
        return {_TAG: "series", "data": _pack_values(value), **labels}
    if isinstance(value, pd.Index):
        levels = [_pack_values(value.get_level_values(k)) for k in range(value.nlevels)]
        return {_TAG: "index", "levels": levels, "names": list(value.names)}
    if type(value) is dict:
        return {key: _to_plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_to_plain, value))
    return _pack_scalar(value)


def _from_plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_from_plain, value))
    if type(value) is not dict:
        return value
    tag = value.get(_TAG)
    if tag == "index":
        levels, names = [_as_index(level) for level in value["levels"]], value["names"]
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return levels[0].rename(names[0])
    if tag == "frame":
        index, columns = _from_plain(value["axes"])
        data = dict(enumerate(map(_as_series, value["data"])))
        return pd.DataFrame(data, index=range(len(index))).set_axis(index).set_axis(columns, axis=1)
    if tag == "series":
        index, name = _from_plain([value["index"], value["name"]])
        return _as_series(value["data"]).set_axis(index).rename(name)
    fields = {key: _from_plain(item) for key, item in value.items() if key != _TAG}
    return fields if tag is None else (_RECORDS | _SCALARS)[tag](**fields)


def pack(state: dict[str, Any]) -> dict[str, Any]:
    return {**_to_plain(dict(state)), "_format_version": FORMAT_VERSION}


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    # Format 1 stored reports, summaries and results with no version, as pandas objects.
    if "_format_version" not in state:
        return state
    if (version := state.pop("_format_version")) > FORMAT_VERSION:
        raise ValueError(
            f"This pickle has sklmm's format version {version}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade sklmm."
        )
    return _from_plain(state)


def reduce_by_name(item: Any, protocol: SupportsIndex, *args: Any) -> Any:
    """Pickle a public class by its name alone. A user's subclass is pickled as usual."""
    kind = type(item)
    if not kind.__module__.startswith("sklmm."):
        return object.__reduce_ex__(item, protocol)
    return sys.modules["sklmm"]._blank, (kind.__name__, *args), item.__getstate__()


class Stored:
    """A result that pickles as plain values."""

    __reduce_ex__ = reduce_by_name

    def __getstate__(self) -> dict[str, Any]:
        return pack(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unpack(state))
