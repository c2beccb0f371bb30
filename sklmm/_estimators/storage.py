"""Pickles that hold only builtins and NumPy arrays, under a format version.

To change what is stored: raise FORMAT_VERSION, convert the older state in ``unpack``, and add
a pickle of the new version to the tests.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .._design.leverage import Distance, Leverage
from .._design.scaling import Design, Terms
from .._design.schema import Schema
from .._model.clipping import Anchor
from .._model.posterior import Posterior
from .fitted import Fitted, RobustState

FORMAT_VERSION = 1

# The tags are part of the format; the classes may be renamed or moved.
_RECORDS: dict[str, Any] = {
    "anchor": Anchor,
    "design": Design,
    "distance": Distance,
    "fitted": Fitted,
    "leverage": Leverage,
    "posterior": Posterior,
    "robust": RobustState,
    "schema": Schema,
    "terms": Terms,
}
_TAGS = {record: tag for tag, record in _RECORDS.items()}
_TAG = "__sklmm__"


def _pack_values(values: pd.Index | pd.Series) -> dict[str, Any]:
    index = pd.Index(values, tupleize_cols=False)
    if isinstance(index, pd.CategoricalIndex):
        return {"codes": np.asarray(index.codes), "categories": _pack_values(index.categories)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return {"values": index.tz_convert(None).to_numpy(), "zone": index.tz}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return {"values": index.to_numpy()}
    return {"values": index.tolist()}


def _unpack_values(state: dict[str, Any]) -> pd.Index:
    if "codes" in state:
        return pd.Index(
            pd.Categorical.from_codes(state["codes"], _unpack_values(state["categories"]))
        )
    index = pd.Index(state["values"], tupleize_cols=False)
    if "zone" in state:
        return pd.DatetimeIndex(index).tz_localize("UTC").tz_convert(state["zone"])
    return index


def _to_plain(value: Any) -> Any:
    if type(value) in _TAGS:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {_TAG: _TAGS[type(value)], **_to_plain(fields)}
    if isinstance(value, pd.DataFrame):
        data = [_pack_values(column) for _, column in value.items()]
        return {_TAG: "frame", "data": data, **_to_plain({"axes": [value.index, value.columns]})}
    if isinstance(value, pd.Index):
        levels = [_pack_values(value.get_level_values(k)) for k in range(value.nlevels)]
        return {_TAG: "index", "levels": levels, "names": list(value.names)}
    if type(value) is dict:
        return {key: _to_plain(item) for key, item in value.items()}
    return [_to_plain(item) for item in value] if type(value) is list else value


def _from_plain(value: Any) -> Any:
    if type(value) is list:
        return [_from_plain(item) for item in value]
    if type(value) is not dict:
        return value
    tag = value.get(_TAG)
    if tag == "index":
        levels, names = [_unpack_values(level) for level in value["levels"]], value["names"]
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return levels[0].rename(names[0])
    if tag == "frame":
        index, columns = _from_plain(value["axes"])
        data = {j: _unpack_values(column) for j, column in enumerate(value["data"])}
        return pd.DataFrame(data, index=index).set_axis(columns, axis=1)
    fields = {key: _from_plain(item) for key, item in value.items() if key != _TAG}
    return fields if tag is None else _RECORDS[tag](**fields)


def pack(state: dict[str, Any]) -> dict[str, Any]:
    return {**_to_plain(dict(state)), "_format_version": FORMAT_VERSION}


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    if (version := state.pop("_format_version")) > FORMAT_VERSION:
        raise ValueError(
            f"This pickle has sklmm's format version {version}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade sklmm."
        )
    return _from_plain(state)
