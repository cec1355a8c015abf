"""Nested Python, NumPy and pandas values as JSON that refers to plain arrays.

A JSON object with the key "$" stands for a value of the kind that it names. Saved studies must
stay readable, so kinds can be added here but never changed. Whatever is packed unpacks: a label
of a kind that is not known here comes back as its text.
"""

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

_FROM_TEXT: dict[str, tuple[type, Any]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (pd.Timedelta, pd.Timedelta),
    "decimal": (Decimal, Decimal),
    "uuid": (UUID, UUID),
    "complex": (complex, complex),
}


def pack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON; its numeric arrays are added to `arrays`."""

    def tagged(kind: str, *parts: Any) -> dict[str, Any]:
        return {"$": kind, "of": [pack(part, arrays) for part in parts]}

    match value:
        case np.datetime64() | np.timedelta64():  # the second counts as an integer too
            return tagged("item", np.array([value]))
        case np.floating():
            return float(value)
        case np.bool_() | np.integer():
            return value.item()
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [pack(item, arrays) for item in value]
        case tuple():
            return tagged("tuple", *value)
        case dict():
            return tagged("dict", list(value), list(value.values()))
        case bytes():
            return tagged("bytes", value.hex())
        case np.ndarray() if value.dtype.kind in "biuf":
            native = np.dtype(f"{value.dtype.kind}{min(value.itemsize, 8)}")  # as safetensors needs
            arrays[name := f"array{len(arrays)}"] = np.ascontiguousarray(value, native)
            return tagged("array", name)
        case np.ndarray() if value.dtype.kind in "mM":
            value = value.astype(value.dtype.newbyteorder("="), copy=False)
            return tagged("times", value.view(np.int64), str(value.dtype))
        case np.ndarray():
            return tagged("items", value.ravel().tolist(), str(value.dtype), value.shape)
        case pd.DataFrame():
            return tagged("frame", {name: pd.Index(c) for name, c in value.items()}, value.index)
        case pd.Series():
            return tagged("series", pd.Index(value), value.index, value.name)
        case pd.Index():
            for parts in _index_forms(value):
                trial = dict(arrays)
                packed = pack(tuple(parts), trial)
                with suppress(TypeError, ValueError, NotImplementedError, OverflowError):
                    _index_from(unpack(packed, trial))
                    break
            arrays |= trial
            return {"$": "named", "of": [packed, pack(list(value.names), arrays)]}
    if value is pd.NA:
        return tagged("na")
    for kind, (cls, _) in _FROM_TEXT.items():
        if isinstance(value, cls):
            return tagged(kind, str(value))
    return str(value)  # a label of the user's own class: its text is all that can be kept


def unpack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The value that `pack` was given."""
    if isinstance(value, list):
        return [unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    kind, parts = value["$"], unpack(value["of"], arrays)
    match kind, *parts:
        case "tuple", *items:
            return tuple(items)
        case "dict", keys, values:
            return dict(zip(keys, values, strict=True))
        case "bytes", digits:
            return bytes.fromhex(digits)
        case "array", name:
            return arrays[name]
        case "times", ticks, dtype:
            return ticks.view(dtype)
        case "item", array:
            return array[0]
        case "items", items, dtype, shape:
            return np.fromiter(items, object, len(items)).astype(dtype).reshape(shape)
        case "frame", columns, index:
            return pd.DataFrame(columns).set_axis(index)
        case "series", values, index, name:
            return pd.Series(values, name=name).set_axis(index)
        case "named", index, names:
            index = _index_from(index)
            return index.set_names(names if index.nlevels == len(names) else [None])
        case ("na",):
            return pd.NA
    return _FROM_TEXT[kind][1](*parts)


def _index_forms(index: pd.Index) -> Iterator[list[Any]]:
    """Ways to store an index, from the exact one to one that always opens."""
    yield _index_parts(index)
    yield ["objects", index.tolist(), "object"]
    yield ["objects", [str(label) for label in index], "object"]


def _index_parts(index: pd.Index) -> list[Any]:
    match index:
        case pd.RangeIndex():
            return ["range", index.start, index.stop, index.step]
        case pd.MultiIndex():
            return ["multi", list(index.levels), list(index.codes)]
        case pd.CategoricalIndex():
            return ["categorical", index.codes, index.categories, index.ordered]
        case pd.IntervalIndex():
            return ["interval", index.left, index.right, index.closed]
        case pd.PeriodIndex():
            return ["period", index.asi8, index.freqstr]
        case pd.DatetimeIndex() if index.tz is not None:
            utc = index.tz_convert(None).to_numpy()
            fixed = index.dropna()[0].strftime("UTC%z") if index.notna().any() else "UTC"
            for zone in (str(index.tz), re.sub(r"(\d\d)(\d\d)$", r"\1:\2", fixed)):
                if _zoned(utc, zone).tz_localize(None).equals(index.tz_localize(None)):
                    return ["zoned", utc, zone]
            return ["objects", index.tolist(), "object"]  # each time keeps its own offset
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM":
        return ["numpy", index.to_numpy()]
    return ["objects", index.tolist(), str(index.dtype)]


def _index_from(parts: tuple[Any, ...]) -> pd.Index:
    match parts:
        case "range", start, stop, step:
            return pd.RangeIndex(start, stop, step)
        case "multi", levels, codes:
            return pd.MultiIndex(levels, codes)
        case "categorical", codes, categories, ordered:
            return pd.Index(pd.Categorical.from_codes(codes, categories, ordered))
        case "interval", left, right, closed:
            return pd.IntervalIndex.from_arrays(left, right, closed)
        case "period", ordinals, frequency:
            return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
        case "zoned", utc, zone:
            return _zoned(utc, zone)
        case "numpy", values:
            return pd.Index(values)
    _, items, dtype = parts
    with suppress(TypeError, ValueError, NotImplementedError, ImportError):
        return pd.Index(items, dtype=dtype, tupleize_cols=False)
    return pd.Index(items, dtype=object, tupleize_cols=False)  # the type has no name, or no package


def _zoned(utc: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """Times in the named zone; in UTC if this machine knows none by that name."""
    times = pd.DatetimeIndex(utc, tz="UTC")
    if file := re.fullmatch(r"tzfile\('(?:.*/zoneinfo/)?(.+)'\)", zone):  # dateutil's own text
        zone = file[1]
    with suppress(KeyError, ValueError, OSError):
        return times.tz_convert(zone)
    return times
