"""Stata, SPSS, SAS and R files, whose codes may have labels."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.reading.archives import check_expansion
from rcl_torch.tables.reading.cells import LABELS, key, listing, plain, setting, tidy
from rcl_torch.tables.reading.formats import SAS, SPSS, STATA, XPORT, Format, R, opening

ValueLabels = dict[str, Mapping[Any, str]]
"""Column → code → label."""

_READSTAT = {SPSS: "read_sav", SAS: "read_sas7bdat", XPORT: "read_xport"}
_R_TIME_UNITS = {"secs": "s", "mins": "m", "hours": "h", "days": "D", "weeks": "W"}


def apply_labels(frame: pd.DataFrame, label_sets: ValueLabels, notes: list[str]) -> None:
    """Make categories, in code order, of the columns whose every value has a label."""
    for name, label_set in label_sets.items():
        codes = sorted(code for code in frame[name].dropna().unique().tolist() if code != "")
        labels = {code: label_set[code] for code in codes if code in label_set}
        if labels and len(labels) == len(codes):
            order = list(dict.fromkeys(labels.values()))
            frame[name] = pd.Categorical(frame[name].map(labels), order)
        elif labels:
            pairs = listing(f"{plain(code)} = {label}" for code, label in labels.items())
            notes.append(
                f"Only some values of column {name!r} have labels ({pairs}), so its codes were "
                "read. If a labelled code means missing, read the file with, for instance, "
                f"{setting('missing', [plain(max(labels))])}."
            )


def _described(frame: pd.DataFrame, descriptions: Mapping[str, str | None]) -> pd.DataFrame:
    """`frame` with those variable labels in its `attrs` that say more than the column's name."""
    texts = {name: tidy(text or "") for name, text in descriptions.items()}
    frame.attrs[LABELS] = {name: text for name, text in texts.items() if text not in ("", name)}
    return frame


def read_stata(data: bytes, with_labels: bool) -> tuple[pd.DataFrame, ValueLabels]:
    """A Stata file. It needs pyreadstat only if two codes of a column share a label."""
    with opening(STATA, "pyreadstat"):
        with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
            frame = _described(reader.read(), reader.variable_labels())
            if not (with_labels and reader.value_labels()):
                return frame, {}
        try:
            labelled = pd.read_stata(io.BytesIO(data))
        except ValueError:
            import pyreadstat

            about = pyreadstat.read_dta(io.BytesIO(data), metadataonly=True)[1]
            return frame, dict(about.variable_value_labels)
    label_sets: ValueLabels = {}
    for name in labelled.select_dtypes("category"):
        first = frame[name].drop_duplicates()
        pairs = zip(first, labelled[name][first.index], strict=True)
        label_sets[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return frame, label_sets


def read_spss_or_sas(
    kind: Format, data: bytes, file: Path, encoding: str | None, allowed: float
) -> tuple[pd.DataFrame, ValueLabels]:
    """An SPSS or SAS file, with its declared missing values empty.

    SAS keeps labels in a catalog, which is sought beside the file under its name or "formats".
    """
    with opening(kind, "pyreadstat"):
        import pyreadstat

        read = getattr(pyreadstat, _READSTAT[kind])
        about = read(io.BytesIO(data), encoding=encoding, metadataonly=True)[1]
        check_expansion(8 * (about.number_rows or 0) * about.number_columns, allowed)
        frame, about = read(io.BytesIO(data), encoding=encoding)
        frame = _described(frame, about.column_names_to_labels)
        catalogs = (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat"))
        if kind is SAS and (catalog := next(filter(Path.is_file, catalogs), None)):
            sets = pyreadstat.read_sas7bcat(catalog, encoding=encoding)[1].value_labels
            names = about.variable_to_label.items()
            return frame, {column: sets[name] for column, name in names if name in sets}
        return frame, about.variable_value_labels


def read_r(
    data: bytes, sheet: str | int | None, encoding: str | None
) -> tuple[pd.DataFrame, ValueLabels]:
    """The data frame in an .rds file, or the chosen or only one in an .rda file."""
    with opening(R, "rdata"), warnings.catch_warnings():
        import rdata

        # It warns of every class that it passes over, such as a tibble's.
        warnings.simplefilter("ignore", UserWarning)
        plain_frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"]

        def with_labels(columns: Any, attributes: Any) -> tuple[pd.DataFrame, ValueLabels]:
            pairs = {str(k): v if isinstance(v, tuple) else (v, None) for k, v in columns.items()}
            frame = plain_frame({name: pair[0] for name, pair in pairs.items()}, attributes)
            if frame.index.dtype.kind in "iuf":  # R numbers its rows from 1
                frame.index = pd.RangeIndex(len(frame))
            return frame, {name: pair[1] for name, pair in pairs.items() if pair[1]}

        classes: Any = {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            **_R_CLASSES,
            "data.frame": with_labels,
        }
        parsed = rdata.parser.parse_data(data)
        converter = rdata.conversion.SimpleConverter(classes, default_encoding=encoding)
        content = converter.convert(parsed)
        descriptions = _r_descriptions(parsed.object, converter.convert)
    objects = content if isinstance(content, dict) else {"": content}
    tables = {
        str(name): value
        for name, value in objects.items()
        if isinstance(value, tuple) and isinstance(value[0], pd.DataFrame)
    }
    if not tables:
        raise InputError("The R file holds no data frame. Save as.data.frame(...) of it in R.")
    if sheet is None and len(tables) > 1:
        raise InputError(
            f"The R file has {len(tables)} data frames: {listing(tables, 20)}. Choose one, as in "
            f"{setting('sheet', next(iter(tables)))}."
        )
    for number, name in enumerate(tables, 1):
        if sheet in (None, number) or key(name) == key(sheet):
            frame, labels = tables[name]
            return _described(frame, descriptions.get(name, {})), labels
    raise unknown("data frame", sheet, tables)


def _r_descriptions(node: Any, convert: Any, name: str = "") -> dict[str, dict[str, str]]:
    """Each data frame's variable labels. They are attributes that rdata's conversion drops."""
    from rdata.conversion import convert_attrs

    if node.info.type.name == "LIST":  # the named objects of an .rda file: the first, and the rest
        first, rest = node.value
        return _r_descriptions(first, convert, convert(node.tag)) | _r_descriptions(rest, convert)
    about = convert_attrs(node, convert) if node.info.type.name == "VEC" else {}
    if "data.frame" not in about.get("class", ()):
        return {}
    texts = (np.ravel(convert_attrs(column, convert).get("label", "")) for column in node.value)
    pairs = zip(about["names"], texts, strict=True)
    return {str(name): {str(column): " ".join(map(str, text)) for column, text in pairs}}


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)


def _r_times(values: Any, attributes: Mapping[str, Any]) -> Any:
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return pd.to_datetime(_floats(values), unit="s", utc=True).tz_convert(zone).array


def _r_integer64(values: Any, _: Mapping[str, Any]) -> Any:
    """R's bit64 keeps an integer in the bits of a double, and the lowest one means missing."""
    numbers = np.array(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _r_labelled(values: Any, attributes: Mapping[str, Any]) -> tuple[Any, dict[Any, str]]:
    """A column as R's haven brings it from SPSS or Stata, and its labels."""
    series = pd.Series(_floats(values) if values.dtype.kind in "iuf" else values)
    missing = series.isin(list(attributes.get("na_values", ())))
    if "na_range" in attributes:
        missing |= series.between(*attributes["na_range"])
    labels: Any = attributes.get("labels")
    names = np.ravel(labels.coords[labels.dims[0]]) if hasattr(labels, "coords") else ()
    codes = np.ravel(labels).tolist() if len(names) else ()
    return series.mask(missing).to_numpy(), dict(zip(codes, map(str, names), strict=True))


_R_CLASSES = {
    "Date": lambda values, _: pd.to_datetime(_floats(values), unit="D").array,
    "POSIXct": _r_times,
    "difftime": lambda values, attributes: (
        pd.to_timedelta(_floats(values), _R_TIME_UNITS[attributes["units"][0]]).array
    ),
    "integer64": _r_integer64,
    "haven_labelled": _r_labelled,
}
