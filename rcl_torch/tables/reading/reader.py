"""Reading a table from a file, as people really save them."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterable
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, unknown, whole
from rcl_torch.tables.reading import formats
from rcl_torch.tables.reading.cells import MISSING, NOTES, TYPED, VAGUE, key, locate, spread
from rcl_torch.tables.reading.dates import is_date, parse_dates
from rcl_torch.tables.reading.decoding import to_utf8
from rcl_torch.tables.reading.delimited import DELIMITERS, split
from rcl_torch.tables.reading.header import HEAD
from rcl_torch.tables.reading.numerals import (
    BARE,
    PADDED,
    decimal_mark,
    is_number,
    parse_numbers,
    shown_mark,
    with_unit,
)
from rcl_torch.tables.reading.values import Column

_MOST_TYPED = 100
_DECIMALS = {"point": ".", "comma": ","}
_OPTIONS = {
    "text": {"encoding", "delimiter", "header_row"},
    "Excel": {"sheet", "header_row"},
    "Parquet": set(),
    "Stata": {"value_labels"},
}
_SIGNATURES = {
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
}
_UNSUPPORTED = {".json", ".jsonl", ".sav", ".sas7bdat", ".xpt", ".rds", ".rdata", ".pkl", ".zip"}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    missing: Iterable[Any] | None = None,
    dayfirst: bool | None = None,
    value_labels: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet or Stata file, gzipped or not.

    The options are for what the file does not show. A column that cannot be converted whole,
    such as numbers with a stray word, keeps what was not understood; `prepare` refuses it if
    the study uses it. Guesses are noted in the frame's `attrs` and become the study's warnings.

    Args:
        encoding: A text file's encoding, such as "cp1250".
        delimiter: "comma", "semicolon", "tab", "pipe", "space", or the character itself.
        decimal: The decimal mark, "point" or "comma". The other may separate thousands.
        header_row: The row of the column names, counted from 1; 0 if there is none.
        sheet: A workbook's sheet, by name or counted from 1.
        missing: Further words or numbers that mean "missing", in any column.
        dayfirst: Whether 01/02/2024 is in February.
        value_labels: False reads Stata's codes instead of their labels.
    """
    delimiter, decimal = _character("delimiter", delimiter, DELIMITERS), _mark(decimal)
    if header_row is not None:
        whole("header_row", header_row, 0)
    for option, flag in {"dayfirst": dayfirst, "value_labels": value_labels}.items():
        if flag is not None and not isinstance(flag, bool):
            raise InputError(f"{option} must be true or false, not {flag!r}.")
    file = Path(str(path)).expanduser()
    folder = file.is_dir() and file.suffix.lower() == ".parquet"
    data = b"" if folder else _load(file)
    signed = (kind for kind, start in _SIGNATURES.items() if re.match(start, data))
    kind = "Parquet" if folder else next(signed, "text")
    given = {"encoding": encoding, "delimiter": delimiter, "header_row": header_row}
    for option, value in {**given, "sheet": sheet, "value_labels": value_labels}.items():
        if value is not None and option not in _OPTIONS[kind]:
            raise InputError(f"{option} does not apply to {kind} files like {file}. Leave it out.")

    notes: list[str] = []
    marks: set[str] = set()
    if kind == "text":
        data = to_utf8(data, None if encoding is None else str(encoding), notes)
        frame, delimiter, marks = split(data, delimiter, decimal, header_row, notes)
    elif kind == "Excel":
        frame = formats.read_excel(data, sheet, header_row, notes)
    elif kind == "Stata":
        frame = formats.read_stata(data, value_labels is not False, notes)
    else:
        frame = formats.read_parquet(file if folder else io.BytesIO(data))
    del data

    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    extra = [] if missing is None else list(missing) if several else [missing]
    words = frozenset(map(key, extra))
    columns = [Column(_without(series, words)) for _, series in frame.items()]
    marks |= {mark for c in columns if _is_text(c) and (mark := shown_mark(c.distinct[1])[0])}
    usual = marks.pop() if len(marks) == 1 else None
    point = delimiter != ";" and "," not in marks
    typed = kind in ("Parquet", "Stata") and decimal is None and dayfirst is None
    converted = [
        _convert(c, decimal, usual, point, dayfirst) if _is_text(c) and not typed else c.series
        for c in columns
    ]
    arrays = {i: _without(series, words).array for i, series in enumerate(converted)}
    result = pd.DataFrame(arrays, frame.index, copy=False)
    result.columns = frame.columns
    if kind in ("text", "Excel"):
        result = _without_blanks(result)
    if notes:
        result.attrs[NOTES] = notes
    spelled = zip(frame.columns, columns, converted, strict=True)
    if texts := {str(name): pairs for name, c, new in spelled if (pairs := _typed(c, new))}:
        result.attrs[TYPED] = texts
    return result


def _typed(column: Column, numbers: pd.Series) -> list[list[Any]]:
    """Each number with its text, if a few such as "5%" became numbers and may be arms."""
    if not _is_text(column) or numbers.dtype.kind not in "if":
        return []
    codes, values = column.distinct
    if len(values) > _MOST_TYPED or all(with_unit(value) is None for value in values):
        return []
    rows = np.sort(np.unique(codes, return_index=True)[1])[::-1]  # so the first spelling wins
    texts = {float(numbers.iloc[row]): values[codes[row]] for row in rows if codes[row] >= 0}
    return [[number, text] for number, text in texts.items() if not np.isnan(number)]


def _character(option: str, value: object, names: dict[str, str]) -> str | None:
    if value is None:
        return None
    text = "\t" if value == "\\t" else names.get(str(value).lower(), str(value))
    if len(text) != 1 or text in '"\r\n' or text.isalnum() or not text.isascii():
        raise unknown(option, value, names)
    return text


def _mark(decimal: object) -> str | None:
    mark = _character("decimal", decimal, _DECIMALS)
    if mark not in (None, ".", ","):
        raise unknown("decimal", decimal, _DECIMALS)
    return mark


def _load(file: Path) -> bytes:
    """The file's bytes, unzipped."""
    try:
        if file.suffix.lower() in _UNSUPPORTED and file.exists():
            raise InputError(
                f"{file.suffix} files are not supported. Unpack or save {file.name} as CSV, Excel, "
                "Parquet or Stata, or load it with pandas and call estimate_ate."
            )
        data = file.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except FileNotFoundError:
        nearest = get_close_matches(file.name, [other.name for other in file.parent.glob("*")], 1)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else "Give the path of a local file."
        raise InputError(f"There is no file {file.absolute()}. {hint}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"Cannot read {file} ({error}). Give the path of a complete file that you may read."
        ) from error


def _is_text(column: Column) -> bool:
    if column.series.dtype == object:
        return not column.series.head(HEAD).map(pd.api.types.is_list_like).any()
    return isinstance(column.series.dtype, pd.StringDtype)


def _without(series: pd.Series, words: frozenset[str]) -> pd.Series:
    """`series` with the user's own words and numbers for "missing" emptied."""
    if not words:
        return series
    column = Column(series)
    series = column.series
    if column.numeric:
        numbers = [float(word) for word in words if BARE["."].fullmatch(word)]
        return series if series.dtype.kind == "b" else series.mask(series.isin(numbers))
    if _is_text(column) or isinstance(series.dtype, pd.CategoricalDtype):
        return series.mask(column.rows_with(words))
    return series


def _convert(
    column: Column, decimal: str | None, usual: str | None, point: bool, dayfirst: bool | None
) -> pd.Series:
    """A column of text as numbers, dates, bools or tidy text."""
    codes, values = column.distinct
    cells = np.array([None if value == "" else value for value in values], dtype=object)
    # Among labels "NA" may be one too, and "none" may be a dose: that depends on the role.
    gaps = np.array([k in MISSING for k in column.keys], dtype=bool)
    if gaps.all():
        cells[:] = None
    elif {k for k in column.keys if k not in MISSING} <= {"true", "false"}:
        cells[:] = [k == "true" for k in column.keys]
        cells[gaps] = None
    elif column.kind == "number" and not any(PADDED.fullmatch(k) for k in column.keys):
        numbers = parse_numbers(values, decimal or decimal_mark(column.name, values, usual, point))
        understood = ~np.isnan(numbers)
        if (understood | gaps).all():
            result = spread(numbers, codes, np.nan)
            whole_numbers = (np.abs(result) < 2**53).all() and not (result % 1).any()
            return pd.Series(result.astype(np.int64) if whole_numbers else result)
        misfits = ~understood & np.array([is_number(value) for value in values])
        if not misfits.any():  # alone among floats, a misfit would later pass for a number
            cells[understood], cells[gaps] = numbers[understood], None
        elif decimal:
            raise InputError(
                f"{locate(column.series, spread(misfits, codes, False))}, which does not fit "
                f"decimal={decimal!r} or the column's unit. Correct it, or leave that option out."
            )
    elif column.kind == "date":
        with suppress(InputError):  # an unclear order of day and month matters only if it is used
            dates = parse_dates(column.name, values, dayfirst)
            understood = dates.notna().to_numpy()
            if (understood | gaps | [k in VAGUE for k in column.keys]).all():
                return pd.Series(spread(dates.to_numpy(), codes, np.datetime64("NaT")))
            if not any(map(is_date, cells[~understood])):
                cells[understood] = dates[understood].to_numpy(object)
    return pd.Series(spread(cells, codes, None)).infer_objects()


def _without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` without the rows, and the columns with no name, in which nothing is written."""
    filled = frame.notna().to_numpy()
    named = np.array([not name.startswith("Unnamed: ") for name in frame.columns])
    rows, columns = filled.any(axis=1), filled.any(axis=0) | named
    if not (rows.all() and columns.all()):
        frame = frame.iloc[rows, columns]
    frame.index = pd.RangeIndex(len(frame))
    return frame
